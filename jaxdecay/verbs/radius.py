"""The verb `radius`."""

import contextlib
import math

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.boundary import public
from jaxdecay._core.checks import check_tolerance, require
from jaxdecay._jax.tracing import frozen, known
from jaxdecay._types import MatrixLike, Tol
from jaxdecay.bounds.methods import BEST, METHODS
from jaxdecay.bounds.plan import NotApplicableError
from jaxdecay.bounds.problem import pose
from jaxdecay.bounds.reach import radii_by_entries, radii_by_norm
from jaxdecay.bounds.refusals import why_not
from jaxdecay.bounds.tails import Tails
from jaxdecay.computed.radii import radii_of_truncated
from jaxdecay.functions.base import Function
from jaxdecay.operators.sparse import as_given_operator
from jaxdecay.values.tolerance import OutOfReachError
from jaxdecay.verbs.truncate import truncate

ERROR_SHARE = 1 / 16  # of `tol`, for the error of the computed entries


@public
def radius(
    f: Function,
    A: MatrixLike,
    tol: Tol,
    *,
    method: str = "best",
    degree: int | None = None,
    norm: str | int = "max",
) -> int | Array | tuple[int | Array, ...]:
    """Return how wide f(A) is: the least radius beyond which its bounds are within `tol`.

    Args:
        f: The function, from `jaxdecay.functions`.
        A: Any operator, or a Hermitian NumPy or SciPy matrix.
        tol: The absolute size that may be left out.
        method: `"best"` uses the a-priori bounds. `"krylov"` also computes the entries, which sees
            cancellation and costs a `truncate`.
        degree: Only for `method="krylov"`: the degree of the polynomial that computes the entries.
            Under `jit` or `vmap` it is needed.
        norm: With `"max"`, each entry beyond the radius is at most `tol`. With 2, all of them
            together are, in the 2-norm, which is what a halo needs.

    Returns:
        An offset for a band, and a number of hops for any other single matrix. For a `KroneckerSum`
        or a `Stencil` it is a tuple with one for each axis. Each is a Python integer, or under
        `jit` and `vmap` an int32 scalar.

    Raises:
        ValueError: If `tol` is not positive, or the spectrum meets a singularity of f. Under `jit`
            or `vmap`, such values give −1.

    Examples:
        >>> jd.radius(fn.power(-0.5), jd.Banded.toeplitz([4.0, -1.0], n=1000), 1e-8)
        12
        >>> jd.radius(fn.power(-0.5), jd.Banded.toeplitz([4.0, -1.0], n=1000), 1e-8, norm=2)
        12
    """
    if method not in ("best", "krylov"):
        raise ValueError(f'Unknown method {method!r}; choose "best" or "krylov".')
    if degree is not None and method != "krylov":
        raise ValueError(f'degree applies only to method="krylov", not to {method!r}.')
    if norm not in ("max", 2, "2"):
        raise ValueError(f'Unknown norm {norm!r}; choose "max" or 2.')
    if method == "krylov" and norm != "max":
        raise ValueError(
            'method="krylov" serves only norm="max". Leave out method=, or use jd.truncate.'
        )
    A = as_given_operator(A)
    if method == "krylov":
        A._check_usable('method="krylov"')
    ok = check_tolerance(tol)
    seen = known(tol)
    log_tol = xp.log(xp.asarray(tol)) if seen is None else math.log(seen)
    f, A = frozen((f, A))
    problem = pose(f, A, METHODS[BEST] if norm == "max" else ())
    try:
        if norm == "max":
            radii, converged = radii_by_entries(problem, log_tol, ok)
        else:
            radii, converged = radii_by_norm(Tails.of(problem), log_tol, ok)
    except NotApplicableError:
        raise ValueError(why_not(problem)) from None
    require(converged, lambda: why_not(problem))
    if method == "krylov":
        finer = frozen(tol) if seen is None else float(seen) * ERROR_SHARE
        with contextlib.suppress(OutOfReachError):  # rounding hides entries this small
            found = truncate(f, A, finer, norm="max", degree=degree)
            radii = radii_of_truncated(found, A, frozen(tol), radii)
    seen = known(radii)
    each = tuple(radii if seen is None else map(int, seen))
    return each if A._has_axes else each[0]
