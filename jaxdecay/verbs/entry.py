"""The verb `entry`."""

import jax.numpy as jnp

from jaxdecay._boundary import public
from jaxdecay._checks import as_entries
from jaxdecay._tracing import all_ok, frozen, is_traced
from jaxdecay._types import Flag, Indices, Interval, MatrixLike, Tol
from jaxdecay.functions.base import Function, as_function
from jaxdecay.operators.base import Operator
from jaxdecay.operators.sparse import as_given_operator
from jaxdecay.routes.choice import solve
from jaxdecay.routes.request import TRACED_DEGREE, Request
from jaxdecay.routes.result import Approximation
from jaxdecay.routes.targets import Entries
from jaxdecay.routes.tolerance import Tolerance
from jaxdecay.spectra.attached import attached, interval_of, pinned


@public
def entry(
    f: Function,
    A: MatrixLike,
    i: Indices,
    j: Indices,
    *,
    tol: Tol = None,
    rtol: Tol = None,
    degree: int | None = None,
    max_degree: int = TRACED_DEGREE,
) -> Approximation:
    """The values f(A)[i, j], in the shape to which `i` and `j` broadcast, each with its `.error`.

    Indices are as in `bound`. `rtol` is relative to each entry. A `vmap` over functions shares a
    polynomial's products with A. Known entries on A's own pattern of an inverse cost about as
    much, all together, as its diagonal.

    >>> T = jd.Banded.toeplitz([4.0, -1.0], n=200)
    >>> print(f"{jd.entry(fn.exp(-4.0), T, 66, 126, rtol=1e-9).value:.8e}")
    2.33553616e-53
    """
    given = as_given_operator(A)
    A = given._flattened()
    rows, columns, shape, ok = as_entries(i, j, given.grid)
    rows, columns = given._flat_index(rows), given._flat_index(columns)
    shared = None
    on_range = as_function(f, on_range=True)._mentions_range()
    if is_traced(frozen(f)) and A._is_hermitian and not on_range:
        shared, whole = _shared_interval(frozen(A))
        A = pinned(A, shared)
        ok = all_ok(ok, whole)
    tolerance = Tolerance(tol, rtol, abs)
    request = Request(
        f, A, tolerance, degree=degree, max_degree=max_degree, operands=(rows, columns), checks=ok
    )
    return solve(request, Entries(rows, columns, shape, shared))


def _shared_interval(A: Operator) -> tuple[Interval, Flag]:
    """An interval that depends on neither f nor a seal, so that a batch shares its products.

    The flag tells whether the seal stands.
    """
    ends = interval_of(A)
    if not is_traced(ends) or attached(A) is None:
        return ends, True
    return A._claims["spectrum"].interval, ~jnp.isnan(ends.lo)
