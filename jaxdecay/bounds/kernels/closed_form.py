"""The paper's closed form for the inverse square root."""

import math

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.numerics import LOG_2
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.slopes import logaddexp
from jaxdecay.bounds.kernels.base import Detail, DirectBound
from jaxdecay.bounds.kernels.demko import demko_constant
from jaxdecay.bounds.kernels.setting import Axis, Hypotheses, Place
from jaxdecay.bounds.quadrature.nodes import real_pole
from jaxdecay.functions.powers import Power


class ClosedForm(DirectBound):
    """|M^(−1/2)ᵢⱼ| ≤ (2/π)(C + 2) q^m for a > 0, with C and q those of `Demko` at s = 0."""

    detail = Detail.OFFSET

    def suits(self, hypotheses: Hypotheses) -> bool:
        return isinstance(hypotheses.f, Power)

    def holds(self, hypotheses: Hypotheses) -> Array:
        assert isinstance(hypotheses.f, Power)
        return hypotheses.f.p == -0.5

    def log_bound(self, place: Place, axis: Axis, hypotheses: Hypotheses) -> Array:
        lo, hi, _ = hypotheses.setting.frame
        pole = real_pole(xp.log(lo), xp.log((hi - lo) / 2))
        constant = math.log(2 / math.pi) + logaddexp(demko_constant(pole), LOG_2)
        return round_up(constant - axis.fraction(place.offset) * pole.angle)
