"""The verb `truncate`."""

from jaxdecay._core.boundary import public
from jaxdecay._core.checks import MAX_SPARSE_ENTRIES, as_count, check_size
from jaxdecay._types import MatrixLike, Tol
from jaxdecay.factor.assembly import stored_entries
from jaxdecay.functions.base import Function, as_function
from jaxdecay.operators.kronecker import KroneckerSum
from jaxdecay.operators.sparse import as_given_operator, as_operator
from jaxdecay.operators.stencil import Stencil
from jaxdecay.values.choice import solve
from jaxdecay.values.polynomial.matrix import budget
from jaxdecay.values.request import TRACED_DEGREE, Request
from jaxdecay.values.result import Approximation
from jaxdecay.values.targets import Truncated
from jaxdecay.values.tolerance import Tolerance
from jaxdecay.values.trimming import lower_norm


@public
def truncate(
    f: Function,
    A: MatrixLike,
    tol: Tol = None,
    *,
    rtol: Tol = None,
    norm: int | str = 2,
    degree: int | None = None,
    max_degree: int = TRACED_DEGREE,
    radius: int | tuple[int, ...] | None = None,
    progress: bool = False,
) -> Approximation:
    """Compute a sparse operator that is within `tol` of f(A).

    Under `jit` or `vmap` its shape must be static. So pass a `radius` or a `degree` there, and read
    from `.error` what it achieved.

    Args:
        f: The function, from `jaxdecay.functions`.
        A: A Hermitian operator, or a NumPy or SciPy matrix.
        tol: The absolute error allowed. By default it is the working precision times the size of
            f(A).
        rtol: The error allowed, relative to the norm of f(A). With `tol` too, either suffices.
        norm: The norm of the error: 2, or `"max"` for that of each entry, which keeps fewer
            entries.
        degree: Run a polynomial of this degree, whatever the tolerance.
        max_degree: With a `radius`, the greatest degree to which the tolerance may raise the
            polynomial.
        radius: Keep only the entries within this radius, in the units of `jd.radius`. On a grid,
            the radii become one number of hops, the largest that any axis needs.
        progress: Whether a plain call shows a tqdm bar.

    Returns:
        An `Approximation` whose value is an `(n, n)` operator: `Banded` if A is, and otherwise
        `Sparse`. If f takes complex values, it is a pair `real + 1j * imag` that multiplies and
        converts in the same way.

    Raises:
        ValueError: If the spectrum meets a singularity of f, rounding makes `tol` impossible, or
            f(A) is not sparse enough to fit the size limits. Under `jit` or `vmap` the first gives
            NaN.

    Examples:
        >>> root = jd.truncate(fn.power(-0.5), jd.Banded.toeplitz([4.0, -1.0], n=1000), 1e-8)
        >>> root.value, bool(root.error <= 1e-8)
        (Banded(n=1000, bandwidth=..., dtype=float64), True)
    """
    if not isinstance(norm, int | str) or norm not in (2, "2", "max"):
        raise ValueError(f'Unknown norm {norm!r}; choose 2, or "max" for each entry.')
    f = as_function(f)
    given = as_given_operator(A)
    A = as_operator(given, "truncate")
    if A.grid[1:]:
        check_size(stored_entries(A) / 2, "The sparse result", budget.CURE, MAX_SPARSE_ENTRIES)
    elif isinstance(A, KroneckerSum):
        A = A.factors[0]._carrying(**A._claims)
    tolerance = Tolerance(tol, rtol, lambda value: lower_norm(value.to_scipy(), str(norm)))
    request = Request(
        f,
        A,
        tolerance,
        degree=degree,
        max_degree=max_degree,
        progress=progress,
        needs_polynomial=True,
    )
    radii = _as_radii(radius, given.grid)
    if radii is not None and isinstance(given, Stencil):
        axes = zip(radii, given._lattice.reach, strict=True)
        radii = (max(-(-offset // max(reach, 1)) for offset, reach in axes),)
    return solve(request, Truncated(str(norm), radii))


def _as_radii(
    radius: int | tuple[int, ...] | None, grid: tuple[int, ...]
) -> tuple[int, ...] | None:
    if radius is None:
        return None
    parts = radius if isinstance(radius, tuple) else (radius,) * len(grid)
    if len(parts) != len(grid):
        raise ValueError(f"radius must be one integer, or one for each factor of {grid}.")
    return tuple(as_count(part, "radius") for part in parts)
