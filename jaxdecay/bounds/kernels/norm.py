"""No entry exceeds the norm."""

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.rounding import round_up
from jaxdecay.bounds.flags import any_of
from jaxdecay.bounds.kernels.base import DirectBound
from jaxdecay.bounds.points import Frame
from jaxdecay.bounds.views import Axis, Place, View
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import log_max_on
from jaxdecay.functions.measures import Mixture


class Norm(DirectBound):
    """|f(M)ᵢⱼ| ≤ max |f| on [a, b]."""

    def log_bound(self, place: Place) -> Array:
        return round_up(log_max_on(self.f, self.frame.lo, self.frame.hi))


class NormOnDiagonal(Norm):
    """The same for i = j alone, where a polynomial of degree below d has nothing to offer."""

    complete = False

    def log_bound(self, place: Place) -> Array:
        return xp.where(place.offset == 0, super().log_bound(place), xp.inf)


class NormOfGrowth(Norm):
    """The same for a function that grows, like log x. Its mixtures miss the nearest entries."""

    complete = False

    @classmethod
    def suits(cls, f: Function, view: View, axis: Axis) -> bool:
        return not all(mixture.never_grows for mixture in _mixtures(f, view.frame))

    def holds(self) -> Array:
        return any_of((m.order >= 0) & m.valid for m in _mixtures(self.f, self.frame))


def _mixtures(f: Function, frame: Frame) -> list[Mixture]:
    return [mixture for mixture in (f._laplace(frame.lo), f._cauchy(frame.lo)) if mixture]
