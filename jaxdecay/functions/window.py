"""The Gaussian: a smooth window on the spectrum."""

from jax import Array
from jax.typing import ArrayLike

from jaxdecay._arrays import xp
from jaxdecay._core.checks import as_scalar, is_at_least, require
from jaxdecay._core.numerics import eps, tiny
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.elementary import sinh
from jaxdecay._jax.slopes import reciprocal
from jaxdecay._jax.tracing import host_value
from jaxdecay.functions.base import Function
from jaxdecay.functions.regions import Boxes, Region

FARTHEST = 1e15  # in widths; its square still fits a float32, and counts as unbounded


class Gaussian(Function):
    centre: Array
    width: Array

    def _value(self, x: Array) -> Array:
        return xp.exp(-(((x - self.centre) * reciprocal(self.width)) ** 2) / 2)

    def _log_max(self, region: Region) -> Array:
        # log |f| = (v² − u²)/2 at u + iv, measured from the centre in widths.
        moved = region.shifted(-self.centre)
        boxes = moved.boxes()
        in_boxes = self._log_size(
            xp.maximum(xp.maximum(boxes.left, -boxes.right), 0), boxes.greatest_imag()
        )
        if isinstance(moved, Boxes):
            return in_boxes
        lo, hi, angle, lift = moved
        # On the curve it is a concave parabola in the cosine of the phase. Its vertex is
        # tighter than the boxes, which are many widths across if the window is narrow.
        middle = (lo + hi) / 2
        half = (hi - lo) / 2
        share = xp.tanh(angle) ** 2
        height = self._in_widths(half * sinh(angle))
        offset = xp.minimum(self._in_widths(xp.abs(middle)), FARTHEST / 10)
        rise = (height + self._in_widths(xp.abs(lift))) ** 2 * (1 + 8 * eps(lo))
        vertex = (rise - offset**2 * share / (1 + share) * (1 - 8 * eps(lo))) / 2
        return xp.where(angle > 0, xp.minimum(in_boxes, vertex), in_boxes)

    def _argument_shift(self, real: bool = False) -> Array:
        return xp.abs(self.centre)

    def _log_size(self, real: Array, imag: Array) -> Array:
        u = xp.minimum(self._in_widths(real), FARTHEST / 10)
        v = self._in_widths(imag)
        return (v * v * (1 + 8 * eps(v)) - u * u * (1 - 8 * eps(u))) / 2

    def _in_widths(self, length: Array) -> Array:
        return xp.minimum(length, FARTHEST * self.width) / self.width


def gaussian(centre: ArrayLike, width: ArrayLike) -> Function:
    """Return the window e^(−(x − centre)²/(2 width²)).

    Divided by width·√(2π), its diagonal entries are a broadened local density of states.

    Args:
        centre: The energy: one real number, which may be traced.
        width: The broadening: one positive real number, which may be traced.

    Returns:
        A `Function`, for any spectrum.

    Raises:
        ValueError: If a parameter is not one number of the kind stated.

    Examples:
        >>> print(f"{fn.gaussian(1.0, 0.5)(1.5):.6f}")
        0.606531
    """
    centre = as_scalar(centre, "centre", real=True)
    width = as_scalar(width, "width", real=True)
    ok = require(
        is_at_least(width, tiny(width)), lambda: f"width must be positive; got {host_value(width)}."
    )
    return Gaussian(centre, poison(width, ok))
