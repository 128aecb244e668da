"""The step function, whose value at a matrix is a spectral projector."""

from jax import Array
from jax.typing import ArrayLike

from jaxdecay._arrays import xp
from jaxdecay._core.checks import as_scalar
from jaxdecay._core.numerics import LOG_ZERO
from jaxdecay.functions.base import Function
from jaxdecay.functions.combinations import Shifted
from jaxdecay.functions.regions import Region, Singularity


class Step(Function):
    """1 and 0 on the two sides of the line Re z = mu, which an ellipse first touches at mu."""

    mu: Array
    _has_isolated_singularity = True

    def _value(self, x: Array) -> Array:
        return ((1 + xp.sign(self.mu - x.real)) / 2).astype(x.dtype)

    def _log_max(self, region: Region) -> Array:
        boxes = region.boxes()
        jumps = (boxes.right >= self.mu) & (boxes.top > boxes.bottom)
        logs = xp.where(boxes.left > self.mu, LOG_ZERO, xp.where(jumps, -LOG_ZERO, 0))
        return logs + 0 * boxes.left  # NaN stays NaN

    def _singularities(self) -> list[Singularity]:
        return [Singularity(self.mu)]

    def _argument_shift(self, real: bool = False) -> Array:
        return xp.abs(self.mu)

    def _centred(self, height: Array | None = None) -> Function:
        return self if height is None else Shifted(self, -1j * height)


def step(mu: ArrayLike) -> Function:
    """Return the function that is 1 below `mu` and 0 above it.

    Of a matrix, it is the projector on the eigenvalues below `mu`.

    Args:
        mu: The place of the step: one real number, which may be traced.

    Returns:
        A `Function`, for a spectrum with a gap at `mu`. A verb certifies that gap, unless
        `A.with_gap` gave one.

    Raises:
        ValueError: If a parameter is not one number of the kind stated.

    Examples:
        >>> fn.step(1.0)(jnp.array([0.0, 2.0])).tolist()
        [1.0, 0.0]
    """
    return Step(as_scalar(mu, "mu", real=True))
