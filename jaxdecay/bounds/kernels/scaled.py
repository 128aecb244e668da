"""The Cauchy kernel of the Jacobi-scaled matrix."""

from typing import Self

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.numerics import eps, log_size
from jaxdecay._jax import elementary
from jaxdecay._jax.extremes import max_or_nan, min_or_nan
from jaxdecay._types import Interval
from jaxdecay.bounds.kernels.base import CauchyKernel, Detail
from jaxdecay.bounds.kernels.chebyshev_resolvent import ChebyshevResolvent
from jaxdecay.bounds.points import Pole, real_pole
from jaxdecay.bounds.views import Axis, Place, View
from jaxdecay.functions.base import Function
from jaxdecay.functions.measures import Mixture


class Scaled(CauchyKernel):
    """For s ≥ 0 and one matrix with a positive diagonal D, whose largest entry is D₊:

    (D₊ + s) / √((Dᵢ + s)(Dⱼ + s)) · `ChebyshevResolvent` on the interval D₊·[lo, hi],

    where [lo, hi] holds the spectrum of D^(−1/2) M D^(−1/2).
    """

    diagonal: Array
    least: Array
    largest: Array
    scaled: Interval

    detail = Detail.ENTRY
    real_only = True

    @classmethod
    def suits(cls, f: Function, view: View, axis: Axis) -> bool:
        return view.scaled is not None

    @classmethod
    def read(cls, f: Function, view: View, axis: Axis) -> Self:
        assert view.scaled
        frame = view.frame
        diagonal = view.factors[0]._diagonal() * frame.per_unit
        least = min_or_nan(diagonal)
        largest = max_or_nan(diagonal)
        # x*Mx ≥ a x*x ≥ (a/D₊) x*Dx, which keeps a semidefinite matrix semidefinite.
        implied = frame.lo * frame.per_unit / xp.where(largest > 0, largest, 1)
        implied *= 1 - 4 * eps(least)
        lo = xp.where(frame.lo >= 0, xp.maximum(view.scaled.lo, implied), view.scaled.lo)
        return cls(axis, diagonal, least, largest, Interval(lo, view.scaled.hi))

    def holds(self, mixture: Mixture) -> Array:
        return (self.least > 0) & (self.scaled.lo >= 0) & mixture.is_nonnegative()

    def log_bound(self, pole: Pole, place: Place) -> Array:
        lo, hi = self.scaled
        log_s = pole.log_shift
        assert log_s is not None

        def log_plus_s(value: Array) -> Array:
            return elementary.log_add_exp(log_size(value), log_s)

        log_lo = xp.where(lo > 0, log_plus_s(lo * self.largest), log_s)
        inner = real_pole(log_lo, log_size((hi - lo) * self.largest / 2))
        at_row, at_column = (
            log_plus_s(self.least if k is None else self.diagonal[k])
            for k in (place.row, place.column)
        )
        factor = log_plus_s(self.largest) - (at_row + at_column) / 2
        return ChebyshevResolvent(self.axis).log_bound(inner, place) + factor
