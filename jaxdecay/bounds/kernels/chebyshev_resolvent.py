"""The Cauchy kernel that knows only the spectrum and the distance."""

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.numerics import LOG_2, log1mexp
from jaxdecay._jax import elementary
from jaxdecay.bounds.kernels.base import CauchyKernel
from jaxdecay.bounds.paper.freund import freund_constant
from jaxdecay.bounds.points import Pole
from jaxdecay.bounds.views import Place


class ChebyshevResolvent(CauchyKernel):
    """For d ≥ 1 and real s, the error of the best polynomial of degree d − 1 for 1/(x + s):

    ((a + s)^(−1/2) + (b + s)^(−1/2))² / 2 · q^d,   q = e^(−angle).

    For complex s, the least of Freund's bound, of 1 / dist(−s, [a, b]) and of the Chebyshev
    tail 2 q^d / ((1 − q) √|(a + s)(b + s)|). That distance alone bounds the diagonal.
    """

    smooth = True

    def log_bound(self, pole: Pole, place: Place) -> Array:
        decay = -self.axis.steps(place.offset) * pole.angle
        if pole.is_real:
            decayed = real_pole_constant(pole) + decay
        else:
            tail = LOG_2 - (pole.log_to_lo + pole.log_to_hi) / 2 - log1mexp(pole.angle)
            decayed = xp.minimum(xp.minimum(tail, freund_constant(pole)) + decay, -pole.log_gap)
        return xp.where(place.offset == 0, -pole.log_gap, decayed)


def real_pole_constant(pole: Pole) -> Array:
    """The log of the factor before q^d."""
    root = xp.exp(pole.log_gap - (pole.log_to_lo + pole.log_to_hi) / 2)
    return 2 * elementary.log1p(root) - pole.log_gap - LOG_2
