"""The verb `entry`."""

from jaxdecay._arrays import xp
from jaxdecay._core.boundary import public
from jaxdecay._core.checks import all_ok, as_entries
from jaxdecay._jax.tracing import frozen, is_traced
from jaxdecay._types import Flag, Indices, Interval, MatrixLike, Tol
from jaxdecay.functions.base import Function, as_function
from jaxdecay.operators.base import Operator
from jaxdecay.operators.pencil import Pencil
from jaxdecay.operators.sparse import as_given_operator
from jaxdecay.spectra.attached import attached, interval_of, pinned
from jaxdecay.values.choice import solve
from jaxdecay.values.request import TRACED_DEGREE, Request
from jaxdecay.values.result import Approximation
from jaxdecay.values.targets import Entries
from jaxdecay.values.tolerance import Tolerance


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
    """Compute the entries f(A)[i, j], each with a certified error.

    A `vmap` over functions shares a polynomial's products with A. Entries of an inverse that lie on
    A's own pattern cost about as much, all together, as its diagonal, if the indices are not
    traced.

    Args:
        f: The function, from `jaxdecay.functions`.
        A: Any operator, or a Hermitian NumPy or SciPy matrix.
        i: The rows: an integer or an integer array, counted from 0. On a `KroneckerSum` or a
            `Stencil` it may be a tuple with one part for each axis.
        j: The columns, given in the same way.
        tol: The absolute error allowed in each entry. By default it is the working precision times
            the size of f(A). A far smaller one, such as 1e-70, makes tiny entries keep their
            digits.
        rtol: The error allowed, relative to each entry. With `tol` too, either suffices.
        degree: Run a polynomial of this degree, whatever the tolerance.
        max_degree: The greatest degree that a polynomial may take under `jit` or `vmap`. Past it
            the result is NaN, unless solves can serve.

    Returns:
        An `Approximation` of two arrays, of the shape to which `i` and `j` broadcast.

    Raises:
        ValueError: If the spectrum meets a singularity of f, an entry is not finite, or no
            route reaches the tolerance. Under `jit` or `vmap`, the first two give NaN.
        IndexError: If an index is out of range. Under `jit` or `vmap`, such values give NaN.

    Examples:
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
    if is_traced(frozen(f)) and A._is_hermitian and not (on_range or isinstance(A, Pencil)):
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
    return A._claims["spectrum"].interval, ~xp.isnan(ends.lo)
