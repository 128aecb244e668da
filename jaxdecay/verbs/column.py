"""The verb `column`."""

from jaxdecay._boundary import public
from jaxdecay._checks import as_columns, check_size
from jaxdecay._types import Indices, MatrixLike, Tol
from jaxdecay.functions.base import Function
from jaxdecay.operators.sparse import as_given_operator
from jaxdecay.routes.choice import solve
from jaxdecay.routes.request import TRACED_DEGREE, Request
from jaxdecay.routes.result import Approximation, lengths
from jaxdecay.routes.targets import Columns
from jaxdecay.routes.tolerance import Tolerance


@public
def column(
    f: Function,
    A: MatrixLike,
    j: Indices,
    *,
    tol: Tol = None,
    rtol: Tol = None,
    degree: int | None = None,
    max_degree: int = TRACED_DEGREE,
    method: str | None = None,
) -> Approximation:
    """The column f(A)[:, j], of shape `(n,)`; an array `j` adds its shape in front.

    `tol` is an absolute error in the 2-norm, by default the precision times the size of f(A).
    A far smaller one resolves tiny entries, each to relative accuracy. `rtol` is relative to the
    column's norm. `method` is "chebyshev", "lanczos" or "rational", or left to the library. Under
    `jit` or `vmap`, a polynomial runs the steps that it needs, and gives NaN past `max_degree`.

    >>> T = jd.Banded.toeplitz([4.0, -1.0], n=200)
    >>> print(f"{jd.column(fn.exp(-4.0), T, 126, tol=1e-70).value[66]:.8e}")
    2.33553616e-53
    """
    given = as_given_operator(A)
    A = given._flattened()
    j, in_range = as_columns(j, given.grid, "j")
    j = given._flat_index(j)
    check_size(j[0].size * A.shape[0], "The columns", "Ask for fewer, or use jd.bound.")
    tolerance = Tolerance(tol, rtol, lambda value: lengths(value, -1))
    request = Request(
        f,
        A,
        tolerance,
        degree=degree,
        max_degree=max_degree,
        method=method,
        operands=j,
        checks=in_range,
    )
    return solve(request, Columns(j))
