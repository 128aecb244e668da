"""The paper's Laplace kernel."""

import math

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.numerics import LOG_2
from jaxdecay.bounds.kernels.base import Detail, LaplaceKernel
from jaxdecay.bounds.points import Time
from jaxdecay.bounds.views import Place


class HochbruckLubich(LaplaceKernel):
    """With y = |τ| h/2, for real τ and m ≥ 2 (Benzi and Simoncini, Theorem 4.2):

    10 exp(−m²/(5y)) if 2√y ≤ m ≤ 2y;  (10/y) e^(−y) (e y/m)^m if m ≥ 2y;  otherwise 1.
    """

    detail = Detail.OFFSET
    real_only = True

    def log_bound(self, time: Time, place: Place) -> Array:
        m = self.axis.fraction(place.offset)
        log_m = xp.log(xp.maximum(m, 2))
        log_y = time.log_real + xp.log(self.axis.half_width / 2)
        y = xp.exp(xp.minimum(log_y, log_m))
        far = -log_y - y + m * (1 + log_y - log_m)
        middle = -xp.exp(2 * log_m - xp.maximum(log_y, 0)) / 5
        decayed = math.log(10) + xp.where(log_y + LOG_2 <= log_m, far, middle)
        return xp.where((m < 2) | (2 * log_m < log_y + 2 * LOG_2), 0, decayed)

    def jumps(self, offset: Array) -> list[Array]:
        m = self.axis.fraction(offset)
        return [m / self.axis.half_width, m * m / 2 / self.axis.half_width]
