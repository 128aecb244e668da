"""The verb `radius`."""

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.boundary import public
from jaxdecay._core.checks import as_degree, as_norm, check_tolerance
from jaxdecay._jax.tracing import frozen, known
from jaxdecay._types import MatrixLike, Tol
from jaxdecay.bounds.refusals import check_method
from jaxdecay.computed.radii import Radii, width_by
from jaxdecay.functions.base import Function
from jaxdecay.operators.sparse import as_given_operator


@public
def radius(
    f: Function,
    A: MatrixLike,
    tol: Tol,
    *,
    method: str = "best",
    degree: int | None = None,
    norm: str | float = "max",
) -> int | Array | tuple[int | Array, ...]:
    """Return how wide f(A) is: the least radius beyond which its bounds are within `tol`.

    Args:
        f: The function, from `jaxdecay.functions`.
        A: Any operator, or a Hermitian NumPy or SciPy matrix.
        tol: The absolute size that may be left out.
        method: `"best"` takes inequalities where they are sharp, and else computes f(A) if that is
            affordable. `"a-priori"` never computes, and `"krylov"` does at any cost in time. Any
            single inequality of `bound` serves too.
        degree: Only for `method="krylov"`: the degree of the polynomial that computes the entries.
        norm: With `"max"`, each entry beyond the radius is at most `tol`. With 2, all of them
            together are, in the 2-norm. With `np.inf`, their sum in each row is.

    Returns:
        An offset for a band, and a number of hops for any other single matrix. For a `KroneckerSum`
        or a `Stencil` it is a tuple with one for each axis. Each is a Python integer, or under
        `jit` and `vmap` an int32 scalar.

    Raises:
        ValueError: If `tol` is not positive, or the spectrum meets a singularity of f. Under `jit`
            or `vmap`, such values give −1.

    Warns:
        RuntimeWarning: If computing is not affordable, and the a-priori radius is the whole matrix.

    Examples:
        >>> jd.radius(fn.power(-0.5), jd.Banded.toeplitz([4.0, -1.0], n=1000), 1e-8)
        12
        >>> jd.radius(fn.power(-0.5), jd.Banded.toeplitz([4.0, -1.0], n=1000), 1e-8, norm=2)
        12
    """
    check_method(method, degree)
    A = as_given_operator(A)
    ok = check_tolerance(tol)
    seen = known(tol)
    question = Radii(as_norm(norm), frozen(tol) if seen is None else float(seen))
    radii = width_by(
        method, *frozen((f, A)), question, None if degree is None else as_degree(degree)
    )
    radii = radii if ok is True else xp.where(ok, radii, -1)
    seen = known(radii)
    each = tuple(radii if seen is None else map(int, seen))
    return each if A._has_axes else each[0]
