"""The verb `tail_bound`."""

from jax import Array

from jaxdecay._core.boundary import public
from jaxdecay._core.checks import as_degree, as_norm, as_radii
from jaxdecay._jax.derivatives import poison
from jaxdecay._types import Indices, MatrixLike
from jaxdecay.bounds.refusals import check_method
from jaxdecay.computed.radii import Tail, width_by
from jaxdecay.functions.base import Function
from jaxdecay.operators.sparse import as_given_operator


@public
def tail_bound(
    f: Function,
    A: MatrixLike,
    radius: Indices,
    *,
    method: str = "best",
    degree: int | None = None,
    norm: str | float = 2,
) -> Array:
    """Return an upper bound on the norm of all that f(A) holds beyond a radius.

    So if f(A) is cut off there, its product with v errs by at most this bound times ‖v‖.
    `jd.radius` in the same norm is the least radius at which it is within a tolerance.

    Args:
        f: The function, from `jaxdecay.functions`.
        A: Any operator, or a Hermitian NumPy or SciPy matrix.
        radius: An integer from 0, which may be traced. It is an offset for a band, and a number of
            hops for any other matrix. A `KroneckerSum` or a `Stencil` takes one for all its axes,
            or a tuple with one for each; the tail is then what lies outside that box.
        method: As for `radius`.
        degree: Only for `method="krylov"`: the degree of the polynomial that computes the entries.
        norm: 2; or `np.inf` for the greatest sum in a row, which bounds the error at each point for
            data of modulus at most 1; or `"max"` for the largest entry.

    Returns:
        A scalar, with derivatives in the entries of A and the parameters of f. It is 0 only if the
        tail is exactly 0. Under `jit` or `vmap`, bad input gives NaN.

    Raises:
        TypeError: If a radius is not an integer.
        ValueError: If a radius is negative, or the spectrum reaches a singularity of f.

    Examples:
        >>> T = jd.Banded.toeplitz([4.0, -1.0], n=1000)
        >>> print(f"{jd.tail_bound(fn.inverse(), T, 10):.2e}")  # the norm is 4.03e-07
        4.08e-07
    """
    A = as_given_operator(A)
    radii, in_range = as_radii(radius, len(A.grid), "radius")
    check_method(method, degree)
    degree = None if degree is None else as_degree(degree)
    return poison(width_by(method, f, A, Tail(as_norm(norm), radii), degree), in_range)
