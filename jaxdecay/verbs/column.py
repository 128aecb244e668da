"""The verb `column`."""

from jaxdecay._core.boundary import public
from jaxdecay._core.checks import as_columns, check_size
from jaxdecay._types import Indices, MatrixLike, Tol
from jaxdecay.functions.base import Function
from jaxdecay.operators.sparse import as_given_operator
from jaxdecay.values.choice import solve
from jaxdecay.values.request import TRACED_DEGREE, Request
from jaxdecay.values.result import Approximation, lengths
from jaxdecay.values.targets import Columns
from jaxdecay.values.tolerance import Tolerance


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
    """Compute the column f(A)[:, j], with a certified error.

    If rounding puts the tolerance out of reach, the result is the best that can be had. So read its
    `.error`.

    Args:
        f: The function, from `jaxdecay.functions`.
        A: Any operator, or a Hermitian NumPy or SciPy matrix.
        j: The column: an integer, or an integer array for several. On a `KroneckerSum` or a
            `Stencil` it may be a tuple with one part for each axis.
        tol: The absolute error allowed in the 2-norm of each column. By default it is the working
            precision times the size of f(A). A far smaller one, such as 1e-70, makes tiny entries
            keep their digits.
        rtol: The error allowed, relative to the 2-norm of each column. With `tol` too, either
            suffices.
        degree: Run a polynomial of this degree, whatever the tolerance. With `method="rational"` it
            is the number of poles.
        max_degree: The greatest degree that a polynomial may take under `jit` or `vmap`. Past it
            the result is NaN, unless solves can serve.
        method: `"chebyshev"`, `"lanczos"`, or `"rational"` for shifted solves. By default the
            library takes the cheapest.

    Returns:
        An `Approximation`. Its value has the shape `j.shape + (n,)`, and its error `j.shape`.

    Raises:
        ValueError: If the spectrum meets a singularity of f, or an entry is not finite. Under `jit`
            or `vmap`, such values give NaN.
        IndexError: If an index is out of range. Under `jit` or `vmap`, such values give NaN.

    Examples:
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
