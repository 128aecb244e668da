"""The step and the Fermi–Dirac function, across a gap."""

import math
from typing import Any

import numpy as np
from jax import Array

from jaxdecay._arrays import vmap, xp
from jaxdecay._core.numerics import (
    LOG_2,
    LOG_INFINITY,
    LOG_RANGE,
    LOG_ZERO,
    eps,
    log_size,
    log_sum_exp,
)
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.slopes import logaddexp
from jaxdecay.bounds import quadrature
from jaxdecay.bounds.kernels import gap_resolvent as kernels
from jaxdecay.bounds.kernels.base import Detail, DirectBound
from jaxdecay.bounds.kernels.setting import Axis, Hypotheses, Place, Problem, Setting
from jaxdecay.bounds.quadrature.nodes import real_pole
from jaxdecay.functions.base import Function
from jaxdecay.functions.combinations import Shifted
from jaxdecay.functions.exponential import FermiDirac
from jaxdecay.functions.gapped import Gapped
from jaxdecay.functions.step import Step
from jaxdecay.operators import Matrix

POLES = 16  # pairs of the Fermi function's poles that are summed; an integral bounds the rest


class Occupation(DirectBound):
    """For μ in the gap, with y = x − c for any c in it, step(x) = 1/2 − (1/π) ∫₀^∞ y/(y² + t²) dt.

    The kernel k(t) is the least of `hopping_in_gap` at c + it and, if δ ≤ |y| ≤ R, of

    max |y|/(y² + t²) / T_m(1 + 2(δ² + t²)/(R² − δ²)),   m = ⌊d/2⌋.

    The Fermi function is within e^(−|β| dist(μ, spectrum)) of the step. It also has (2/β) Σ k(ω)
    over ω = (2n + 1)π/β in place of the integral, with c = μ. Off the diagonal 1/2 bounds both.
    """

    serves_slabs = False
    detail = Detail.OFFSET

    def needs(self, problem: Problem, alone: bool) -> list[Matrix] | None:
        return [m._extremes() for m in problem.factors] if problem.has_gap else None

    def read(self, needed: list[Matrix], f: Function, setting: Setting) -> Array | None:
        return kernels.hopping_weights(needed, setting) if needed else None

    def suits(self, hypotheses: Hypotheses) -> bool:
        return isinstance(hypotheses.f, Gapped) and _edge(hypotheses.f.function) is not None

    def log_bound(self, place: Place, axis: Axis, hypotheses: Hypotheses) -> Array:
        assert isinstance(hypotheses.f, Gapped)
        f, mu, rounding = _edge(hypotheses.f.function)
        alpha, beta = kernels.gap_in_units(hypotheses.setting)
        unit = hypotheses.setting.frame.unit
        mu = mu * (1 / unit)
        d = axis.steps(place.offset)
        clear = xp.minimum(mu - alpha, beta - mu) - rounding * (1 / unit)
        middle = (alpha + beta) / 2
        half_gap = xp.minimum(middle - alpha, beta - middle)

        def integral(centre: Array, room: Array, log_start: Array) -> Array:
            def kernel(log_t: Array) -> Array:
                return _kernel(log_t, centre, room, place, axis, hypotheses)

            core = log_size(room) - xp.log1p(d) - 4, xp.maximum(log_start, 0) + 5
            return quadrature.ray_integral(kernel, log_start, core) - math.log(math.pi)

        from_zero = xp.full_like(mu, LOG_ZERO)
        if isinstance(f, Step):
            log = xp.where(
                clear > -2 * rounding * (1 / unit), integral(middle, half_gap, from_zero), 0
            )
        else:
            steepness = xp.clip(f._steepness() * unit, 1 / kernels.FAR, math.exp(LOG_RANGE))
            log_heights = xp.log(np.arange(1, 2 * POLES, 2, dtype=mu.dtype) * math.pi / steepness)
            lines = (middle, mu), (half_gap, clear), (from_zero, log_heights[-1])
            step, rest = vmap(integral)(*map(xp.stack, lines))
            poles = _kernel(log_heights, mu, clear, place, axis, hypotheses) + xp.log(2 / steepness)
            summed = logaddexp(log_sum_exp(poles), rest)
            summed = xp.where(f._steepness() * unit == steepness, summed, 0)
            warm = -xp.minimum(f._steepness() * unit * xp.maximum(clear, 0), LOG_INFINITY)
            log = xp.where(clear > 0, xp.minimum(summed, logaddexp(step, warm)), 0)
        log = xp.minimum(round_up(xp.where(d < 2, 0, log)), -LOG_2 + eps(mu))
        return xp.where(d == 0, 0, log)


def _edge(f: Function) -> Any:
    """The function under any real shifts, where its edge lies, and the rounding in that."""
    if isinstance(f, Step | FermiDirac):
        return f, f.mu, 0.0
    inner = isinstance(f, Shifted) and not xp.iscomplexobj(f.amount) and _edge(f.function)
    if not inner:
        return None
    mu = inner[1] - f.amount  # type: ignore[attr-defined]
    return inner[0], mu, inner[2] + eps(mu) * xp.abs(mu)


def _kernel(
    log_t: Array, centre: Array, room: Array, place: Place, axis: Axis, hypotheses: Hypotheses
) -> Array:
    """log k(t), for a spectrum that keeps `room` away from the centre."""
    lo, hi, unit = hypotheses.setting.frame
    room = xp.maximum(room, eps(room) ** 2) * (1 - 2 * eps(room))
    reach = xp.maximum(xp.maximum(centre - lo * (1 / unit), hi * (1 / unit) - centre), room)
    reach *= 1 + 4 * eps(room)
    log_near = logaddexp(2 * xp.log(room), 2 * log_t)
    angle = real_pole(log_near, xp.log((reach - room) * (reach + room) / 2)).angle
    log_y = xp.clip(log_t, xp.log(room), xp.log(reach))
    m = xp.maximum(xp.floor(axis.steps(place.offset) / 2), 1)
    log = log_y - logaddexp(2 * log_y, 2 * log_t) - kernels.log_cosh(m * angle)
    if hypotheses.facts is None:
        return log
    distance = xp.exp(xp.minimum(log_near / 2, LOG_RANGE)) * (1 - 2 * LOG_RANGE * eps(room))
    return xp.minimum(log, kernels.hopping_in_gap(distance, place.offset, hypotheses.facts))
