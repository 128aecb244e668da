"""The bound of Demko, Moss and Smith."""

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay.bounds.kernels.base import CauchyKernel, Detail
from jaxdecay.bounds.kernels.chebyshev_resolvent import real_pole_constant
from jaxdecay.bounds.points import Pole
from jaxdecay.bounds.views import Place


class Demko(CauchyKernel):
    """For real s with M + s definite, and q = e^(−angle):

    max{1/(a + s), ((a + s)^(−1/2) + (b + s)^(−1/2))² / 2} · q^m.
    """

    detail = Detail.OFFSET
    real_only = True

    def log_bound(self, pole: Pole, place: Place) -> Array:
        return demko_constant(pole) - self.axis.fraction(place.offset) * pole.angle


def demko_constant(pole: Pole) -> Array:
    """The log of the bound at m = 0."""
    return xp.maximum(-pole.log_gap, real_pole_constant(pole))
