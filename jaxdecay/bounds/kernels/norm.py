"""No entry exceeds the norm."""

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.rounding import round_up
from jaxdecay.bounds.kernels.base import DirectBound
from jaxdecay.bounds.kernels.setting import Axis, Hypotheses, Place
from jaxdecay.functions.domain import log_max_on


class Norm(DirectBound):
    """|f(M)ᵢⱼ| ≤ max |f| on [a, b]."""

    def log_bound(self, place: Place, axis: Axis, hypotheses: Hypotheses) -> Array:
        frame = hypotheses.setting.frame
        return round_up(log_max_on(hypotheses.f, frame.lo, frame.hi))


class NormOnDiagonal(Norm):
    """The same for i = j alone, where a polynomial of degree below d has nothing to offer."""

    complete = False

    def log_bound(self, place: Place, axis: Axis, hypotheses: Hypotheses) -> Array:
        return xp.where(place.offset == 0, super().log_bound(place, axis, hypotheses), xp.inf)
