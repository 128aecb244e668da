"""The step and the Fermi–Dirac function, across a gap."""

import functools
import math
from typing import Any, Self

import numpy as np
from jax import Array

from jaxdecay._arrays import vmap, xp
from jaxdecay._core.numerics import (
    LOG_2,
    LOG_INFINITY,
    LOG_RANGE,
    LOG_ZERO,
    eps,
    leading,
    log_size,
    log_sum_exp,
)
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.slopes import logaddexp
from jaxdecay.bounds.integrals import ray_integral
from jaxdecay.bounds.kernels.base import Detail, DirectBound
from jaxdecay.bounds.kernels.gap_resolvent import (
    FAR,
    Gap,
    hopping_in_gap,
    hopping_weights,
    log_cosh,
)
from jaxdecay.bounds.nodes import OWN_NODES
from jaxdecay.bounds.points import real_pole
from jaxdecay.bounds.views import Axis, Place, View
from jaxdecay.functions.base import Function
from jaxdecay.functions.combinations import Shifted
from jaxdecay.functions.exponential import FermiDirac
from jaxdecay.functions.gapped import Gapped
from jaxdecay.functions.step import Step

POLES = 16  # pairs of the Fermi function's poles that are summed; an integral bounds the rest


class Occupation(DirectBound):
    """For μ in the gap, with y = x − c for any c in it, step(x) = 1/2 − (1/π) ∫₀^∞ y/(y² + t²) dt.

    The kernel k(t) is the least of `hopping_in_gap` at c + it and, if δ ≤ |y| ≤ R, of

    max |y|/(y² + t²) / T_m(1 + 2(δ² + t²)/(R² − δ²)),   m = ⌊d/2⌋.

    The Fermi function is within e^(−|β| dist(μ, spectrum)) of the step. It also has (2/β) Σ k(ω)
    over ω = (2n + 1)π/β in place of the integral, with c = μ. Off the diagonal 1/2 bounds both.
    """

    w: Array | None

    detail = Detail.OFFSET

    @classmethod
    def suits(cls, f: Function, view: View, axis: Axis) -> bool:
        return isinstance(f, Gapped) and _edge(f.function) is not None and not view.is_by_slabs

    @classmethod
    def read(cls, f: Function, view: View, axis: Axis) -> Self:
        return cls(axis, f, view.frame, hopping_weights(view) if view.factors else None)

    def work(self) -> float:
        return 6.0 * OWN_NODES

    def log_bound(self, place: Place) -> Array:
        assert isinstance(self.f, Gapped)
        f, mu, rounding = _edge(self.f.function)
        _, alpha, beta, _ = Gap.of(self.f, self.frame)
        mu, rounding = mu * self.frame.per_unit, rounding * self.frame.per_unit
        d = self.axis.steps(place.offset)
        clear = xp.minimum(mu - alpha, beta - mu) - rounding
        middle = (alpha + beta) / 2
        half_gap = xp.minimum(middle - alpha, beta - middle)

        def integral(centre: Array, room: Array, log_start: Array) -> Array:
            kernel = functools.partial(self._kernel, centre, room, place)
            core = log_size(room) - xp.log1p(d) - 4, xp.maximum(log_start, 0) + 5
            return ray_integral(kernel, log_start, core) - math.log(math.pi)

        from_zero = xp.full_like(mu, LOG_ZERO)
        if isinstance(f, Step):
            log = xp.where(clear > -2 * rounding, integral(middle, half_gap, from_zero), 0)
        else:
            exact = f._steepness() * self.frame.unit
            steepness = xp.clip(exact, 1 / FAR, math.exp(LOG_RANGE))
            log_heights = xp.log(leading(np.arange(1, 2 * POLES, 2), d) * math.pi / steepness)
            lines = (middle, mu), (half_gap, clear), (from_zero, log_heights.ravel()[-1])
            step, rest = vmap(integral)(*map(xp.stack, lines))
            poles = self._kernel(mu, clear, place, log_heights) + xp.log(2 / steepness)
            summed = logaddexp(log_sum_exp(xp.moveaxis(poles, 0, -1)), rest)
            summed = xp.where(exact == steepness, summed, 0)
            warm = -xp.minimum(exact * xp.maximum(clear, 0), LOG_INFINITY)
            log = xp.where(clear > 0, xp.minimum(summed, logaddexp(step, warm)), 0)
        log = xp.minimum(round_up(xp.where(d < 2, 0, log)), -LOG_2 + eps(mu))
        return xp.where(d == 0, 0, log)

    def _kernel(self, centre: Array, room: Array, place: Place, log_t: Array) -> Array:
        """log k(t), for a spectrum that keeps `room` away from the centre."""
        lo, _, _, hi = Gap.of(self.f, self.frame)
        room = xp.maximum(room, eps(room) ** 2) * (1 - 2 * eps(room))
        reach = xp.maximum(xp.maximum(centre - lo, hi - centre), room) * (1 + 4 * eps(room))
        log_near = logaddexp(2 * xp.log(room), 2 * log_t)
        angle = real_pole(log_near, xp.log((reach - room) * (reach + room) / 2)).angle
        log_y = xp.clip(log_t, xp.log(room), xp.log(reach))
        m = xp.maximum(xp.floor(self.axis.steps(place.offset) / 2), 1)
        log = log_y - logaddexp(2 * log_y, 2 * log_t) - log_cosh(m * angle)
        if self.w is None:
            return log
        distance = xp.exp(xp.minimum(log_near / 2, LOG_RANGE)) * (1 - 2 * LOG_RANGE * eps(room))
        return xp.minimum(log, hopping_in_gap(distance, place.offset, self.w))


def _edge(f: Function) -> Any:
    """The function under any real shifts, where its edge lies, and the rounding in that."""
    if isinstance(f, Step | FermiDirac):
        return f, f.mu, 0.0
    inner = isinstance(f, Shifted) and not xp.iscomplexobj(f.amount) and _edge(f.function)
    if not inner:
        return None
    mu = inner[1] - f.amount  # type: ignore[attr-defined]
    return inner[0], mu, inner[2] + eps(mu) * xp.abs(mu)
