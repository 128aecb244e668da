"""Hölder's inequality on the product of the paper's Laplace kernels."""

import jax.numpy as jnp
from jax import Array

from jaxdecay import quadrature
from jaxdecay.inequalities.base import FactorBound
from jaxdecay.inequalities.hochbruck_lubich import HochbruckLubich
from jaxdecay.inequalities.setting import Axis, Case, Place, Problem
from jaxdecay.quadrature import Frame
from jaxdecay.quadrature.nodes import Time


class CauchySchwarz(FactorBound):
    """For k ≥ 2 factors, Πₗ (∫ (‖e^(−τ[aₗ, bₗ])‖ Φₗ)^k |dα|)^(1/k), with Φ `HochbruckLubich`."""

    real_only = True

    def needs(self, problem: Problem, alone: bool) -> tuple[()] | None:
        return () if len(problem.factors) > 1 else None

    def holds(self, case: Case) -> Array:
        assert case.mixture
        return jnp.stack(
            [quadrature.laplace_converges(case.mixture, f) for f in _frames(case)]
        ).all()

    def log_bound(self, place: Place, axis: Axis, case: Case) -> Array:
        assert case.mixture
        count, frame, paper = len(case.setting.axes), _frames(case)[axis.index], HochbruckLubich()
        axis = Axis(axis.half_width * (case.setting.frame.unit * frame.per_unit), axis.stride)

        def kernel(time: Time) -> Array:
            return count * paper.log_bound(time, place, axis, case)

        far, jumps = count * axis.steps(place.offset), paper.jumps(place.offset, axis)[0]
        return quadrature.laplace_integral(case.mixture, frame, kernel, far, jumps) / count


def _frames(case: Case) -> list[Frame]:
    frames = case.setting.factor_frames
    return [Frame.around(len(frames) * each.lo, len(frames) * each.hi) for each in frames]
