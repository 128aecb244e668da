"""The paper's closed form for the inverse square root."""

import math

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.numerics import LOG_2
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.slopes import logaddexp
from jaxdecay.bounds.kernels.base import Detail, DirectBound
from jaxdecay.bounds.paper.demko import demko_constant
from jaxdecay.bounds.points import real_pole
from jaxdecay.bounds.views import Axis, Place, View
from jaxdecay.functions.base import Function
from jaxdecay.functions.powers import Power


class ClosedForm(DirectBound):
    """|M^(−1/2)ᵢⱼ| ≤ (2/π)(C + 2) q^m for a > 0, with C and q those of `Demko` at s = 0."""

    detail = Detail.OFFSET

    @classmethod
    def suits(cls, f: Function, view: View, axis: Axis) -> bool:
        return isinstance(f, Power)

    def holds(self) -> Array:
        assert isinstance(self.f, Power)
        return self.f.p == -0.5

    def log_bound(self, place: Place) -> Array:
        lo, hi, _ = self.frame
        pole = real_pole(xp.log(lo), xp.log((hi - lo) / 2))
        constant = math.log(2 / math.pi) + logaddexp(demko_constant(pole), LOG_2)
        return round_up(constant - self.axis.fraction(place.offset) * pole.angle)
