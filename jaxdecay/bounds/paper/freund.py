"""Freund's bound."""

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.numerics import LOG_2, log1mexp
from jaxdecay.bounds.kernels.base import CauchyKernel, Detail
from jaxdecay.bounds.points import Pole
from jaxdecay.bounds.views import Place


class Freund(CauchyKernel):
    """For any −s off the interval, with R = e^angle:

    4R³ / (h (R² − 1)²) · R^(−m) off the diagonal, and 1 / dist(−s, [a, b]) on it.
    """

    detail = Detail.OFFSET

    def log_bound(self, pole: Pole, place: Place) -> Array:
        decayed = freund_constant(pole) - self.axis.fraction(place.offset) * pole.angle
        return xp.where(place.offset == 0, -pole.log_gap, decayed)


def freund_constant(pole: Pole) -> Array:
    """The log of the factor before R^(−m)."""
    return 2 * LOG_2 - pole.log_half_width - pole.angle - 2 * log1mexp(2 * pole.angle)
