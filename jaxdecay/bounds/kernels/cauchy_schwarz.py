"""Hölder's inequality on the product of the paper's Laplace kernels."""

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay.bounds import quadrature
from jaxdecay.bounds.kernels.base import FactorBound
from jaxdecay.bounds.kernels.hochbruck_lubich import HochbruckLubich
from jaxdecay.bounds.kernels.setting import Axis, Hypotheses, Place, Problem
from jaxdecay.bounds.quadrature import Frame
from jaxdecay.bounds.quadrature.nodes import Time


class CauchySchwarz(FactorBound):
    """For k ≥ 2 factors, Πₗ (∫ (‖e^(−τ[aₗ, bₗ])‖ Φₗ)^k |dα|)^(1/k), with Φ `HochbruckLubich`."""

    real_only = True

    def needs(self, problem: Problem, alone: bool) -> tuple[()] | None:
        return () if len(problem.factors) > 1 else None

    def holds(self, hypotheses: Hypotheses) -> Array:
        assert hypotheses.mixture
        return xp.stack(
            [quadrature.laplace_converges(hypotheses.mixture, f) for f in _frames(hypotheses)]
        ).all()

    def log_bound(self, place: Place, axis: Axis, hypotheses: Hypotheses) -> Array:
        assert hypotheses.mixture
        count = len(hypotheses.setting.axes)
        frame = _frames(hypotheses)[axis.index]
        paper = HochbruckLubich()
        axis = Axis(axis.half_width * (hypotheses.setting.frame.unit * frame.per_unit), axis.stride)

        def kernel(time: Time) -> Array:
            return count * paper.log_bound(time, place, axis, hypotheses)

        far = count * axis.steps(place.offset)
        jumps = paper.jumps(place.offset, axis)[0]
        return quadrature.laplace_integral(hypotheses.mixture, frame, kernel, far, jumps) / count


def _frames(hypotheses: Hypotheses) -> list[Frame]:
    frames = hypotheses.setting.factor_frames
    return [Frame.around(len(frames) * each.lo, len(frames) * each.hi) for each in frames]
