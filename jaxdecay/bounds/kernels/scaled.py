"""The Cauchy kernel of the Jacobi-scaled matrix."""

from typing import NamedTuple

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.numerics import eps, log_size
from jaxdecay._jax import elementary
from jaxdecay._jax.extremes import max_or_nan, min_or_nan
from jaxdecay._types import Interval
from jaxdecay.bounds import quadrature
from jaxdecay.bounds.kernels.base import CauchyKernel, Detail
from jaxdecay.bounds.kernels.chebyshev_resolvent import ChebyshevResolvent
from jaxdecay.bounds.kernels.setting import Axis, Hypotheses, Place, Problem, Setting
from jaxdecay.bounds.quadrature.nodes import Pole, real_pole
from jaxdecay.functions.base import Function
from jaxdecay.functions.gapped import Gapped
from jaxdecay.operators import Matrix
from jaxdecay.spectra.attached import scaled_interval

SHORTEST_TABLE = 1024  # the diagonal is padded to a power of two, so that sizes share a program


class Scaling(NamedTuple):
    """The diagonal D with its extremes, and the spectrum [lo, hi] of D^(−1/2) M D^(−1/2)."""

    diagonal: Array
    least: Array
    largest: Array
    lo: Array
    hi: Array


class Scaled(CauchyKernel):
    """For s ≥ 0 and one matrix with a positive diagonal D, whose largest entry is D₊:

    (D₊ + s) / √((Dᵢ + s)(Dⱼ + s)) · `ChebyshevResolvent` on the interval D₊·[lo, hi].
    """

    detail = Detail.ENTRY
    real_only = True
    serves_slabs = False

    def needs(self, problem: Problem, alone: bool) -> tuple[Matrix, Interval] | None:
        if len(problem.factors) != 1 or not self.has_measure(problem):
            return None
        (matrix,) = problem.factors
        # On a constant diagonal this is `ChebyshevResolvent` again, and it needs M ≥ 0.
        if not alone and (matrix._has_constant_diagonal() or _is_indefinite(problem)):
            return None
        return matrix._bare(), scaled_interval(matrix)

    def read(self, needed: tuple[Matrix, Interval], f: Function, setting: Setting) -> Scaling:
        matrix, scaled = needed
        frame = setting.frame
        diagonal = matrix._diagonal() * frame.per_unit
        least = min_or_nan(diagonal)
        largest = max_or_nan(diagonal)
        # x*Mx ≥ a x*x ≥ (a/D₊) x*Dx, which keeps a semidefinite matrix semidefinite.
        implied = (
            frame.lo * frame.per_unit / xp.where(largest > 0, largest, 1) * (1 - 4 * eps(least))
        )
        lo = xp.where(frame.lo >= 0, xp.maximum(scaled.lo, implied), scaled.lo)
        padding = max(2 ** (diagonal.size - 1).bit_length(), SHORTEST_TABLE) - diagonal.size
        return Scaling(xp.pad(diagonal, (0, padding)), least, largest, lo, scaled.hi)

    def holds(self, hypotheses: Hypotheses) -> Array:
        assert hypotheses.mixture
        scalable = (hypotheses.facts.least > 0) & (hypotheses.facts.lo >= 0)
        return scalable & quadrature.is_nonnegative(hypotheses.mixture) & super().holds(hypotheses)

    def log_bound(self, pole: Pole, place: Place, axis: Axis, hypotheses: Hypotheses) -> Array:
        diagonal, least, largest, lo, hi = hypotheses.facts
        log_s = pole.log_shift
        assert log_s is not None

        def log_plus_s(value: Array) -> Array:
            return elementary.log_add_exp(log_size(value), log_s)

        log_lo = xp.where(lo > 0, log_plus_s(lo * largest), log_s)
        inner = real_pole(log_lo, log_size((hi - lo) * largest / 2))
        local = [log_plus_s(least if k is None else diagonal[k]) for k in (place.row, place.column)]
        factor = log_plus_s(largest) - (local[0] + local[1]) / 2
        return ChebyshevResolvent().log_bound(inner, place, axis, hypotheses) + factor


def _is_indefinite(problem: Problem) -> bool:
    return isinstance(problem.f, Gapped) and problem.f.needed
