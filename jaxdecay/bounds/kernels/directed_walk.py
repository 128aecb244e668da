"""The walk kernel for a band that is not Hermitian, where each side has its own rates."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.numerics import eps, log_size, log_sum_exp
from jaxdecay._core.rounding import round_up
from jaxdecay._jax import elementary
from jaxdecay._jax.extremes import least, max_or_nan
from jaxdecay.bounds.kernels import walk
from jaxdecay.bounds.kernels.base import Detail, LaplaceKernel
from jaxdecay.bounds.kernels.directed_hopping import DirectedHopping
from jaxdecay.bounds.kernels.hopping import Jumps
from jaxdecay.bounds.kernels.setting import Axis, Hypotheses, Place, Problem, Setting
from jaxdecay.bounds.quadrature.nodes import Time
from jaxdecay.functions.base import Function
from jaxdecay.functions.measures import Atoms, Mixture
from jaxdecay.operators import NonHermitian
from jaxdecay.spectra.numerical_range import Regions

NEWTON_STEPS = 5
LOG_LATEST = 30.0  # of τ; later, the terms of the exponent could overflow as they cancel
LOG_GREATEST_RATE = 70.0


class DirectedRates(NamedTuple):
    """Of one factor: log w_k below the diagonal and above it, and the excess as for `Walk`."""

    log_w: Array
    excess: Array


class DirectedWalk(LaplaceKernel):
    """For real τ and a band, with f_k the largest moduli on the entry's side, b_k those on the
    other, δ the least real part on the diagonal, m the offset, and any θ ≥ 0:

    exp(τ (a − δ + Σ f_k e^(kθ) + Σ b_k e^(−kθ)) − θm) · Q,

    with Q as for `Walk`. For τ < 0 the same holds for −A.
    """

    hermitian = False
    detail = Detail.ENTRY
    real_only = True
    rising = False

    def needs(self, problem: Problem, alone: bool) -> object:
        bands = [A if _is_served(A) else None for A in problem.general]
        served = [band is not None for band in bands]
        if not (all(served) if alone else any(served)) or not self.has_measure(problem):
            return None
        return bands, problem.regions

    def read(
        self, needed: tuple[list[NonHermitian | None], list[Regions]], f: Function, setting: Setting
    ) -> list[DirectedRates | None]:
        per_unit = setting.frame.per_unit

        def rates(A: NonHermitian, regions: Regions) -> DirectedRates:
            offsets = np.arange(1, A._stride + 1)
            w = max_or_nan(xp.abs(A._by_diagonals(np.append(-offsets[::-1], offsets))), axis=1)
            above, below = xp.split(w, 2)
            excess = walk.excess_over(regions.real, A._main.real, w)
            log_w = log_size(xp.stack([below, above[::-1]]) * per_unit)
            return DirectedRates(log_w, walk.in_units(excess, per_unit, offsets.size))

        return [None if A is None else rates(A, each) for A, each in zip(*needed, strict=True)]

    def measure(self, f: Function, like: Array) -> Mixture | None:
        return DirectedHopping().measure(f, like)

    def suits(self, hypotheses: Hypotheses) -> bool:
        """A drift makes the peak in τ too narrow for the nodes that a surface shares."""
        if not super().suits(hypotheses):
            return False
        assert hypotheses.mixture
        is_atomic = all(isinstance(piece, Atoms) for piece in hypotheses.mixture.pieces)
        return is_atomic or len(hypotheses.setting.axes) == 1

    def serves(self, axis: Axis, hypotheses: Hypotheses) -> bool:
        return hypotheses.facts[axis.index] is not None

    def log_bound(self, time: Time, place: Place, axis: Axis, hypotheses: Hypotheses) -> Array:
        log_w, excess = hypotheses.facts[axis.index]
        offset = xp.asarray(place.offset).astype(log_w.dtype)
        log_time = xp.minimum(time.log_real, LOG_LATEST)
        if place.row is None or place.column is None:
            sides = [_one_side(log_time, log_w[k], log_w[1 - k], offset) for k in range(2)]
            log_probability = xp.maximum(*sides)
        else:
            forward, backward = xp.where(place.row < place.column, log_w[::-1], log_w)
            log_probability = _one_side(log_time, forward, backward, offset)
        kernel = round_up(log_probability, walk.lead_at(time, excess))
        return xp.where(time.log_real < LOG_LATEST, xp.minimum(kernel, 0), 0)


def _is_served(A: NonHermitian) -> bool:
    return A._is_band and A._graph.rows.size > 0 and A._stride <= walk.WIDEST_FOR_NODES


def _one_side(log_time: Array, log_forward: Array, log_backward: Array, offset: Array) -> Array:
    """The log of a bound on the probability that the walk ends at this offset, or at one beyond."""
    angle = _best_angle(log_time, log_forward, log_backward, offset)
    phases = angle[..., None] * np.arange(1, log_forward.size + 1, dtype=angle.dtype)
    log_time = log_time[..., None]
    forward = xp.exp(xp.minimum(log_time + log_forward + phases, LOG_GREATEST_RATE))
    backward = xp.exp(log_time + log_backward)
    fall = -xp.expm1(-phases)
    gained = (forward * fall).sum(axis=-1)
    lost = (backward * fall).sum(axis=-1)
    backward = backward * xp.exp(-phases)

    def tilted(k: int | Array) -> tuple[Array, Array]:
        return forward[..., k] + backward[..., k], forward[..., k] - backward[..., k]

    log_q = walk.log_probability(tilted, Jumps.up_to(log_forward.size), angle, offset)
    sizes = (gained + lost) * (1 + phases[..., -1])
    log_w = xp.maximum(log_forward, log_backward)
    rounding = walk.rounding_of(sizes, log_time[..., 0], log_w, offset)
    return round_up(gained, -lost, -angle * offset, log_q) + rounding


def _best_angle(log_time: Array, log_forward: Array, log_backward: Array, offset: Array) -> Array:
    """The θ at which the tilted walk's mean is the offset, or 0 if its drift alone passes that.

    Newton's method solves log Σ k f_k e^(kθ) = log(m/τ + Σ k b_k e^(−kθ)), which is nearly linear.
    """
    k = np.arange(1, log_forward.size + 1, dtype=log_forward.dtype)
    log_speed = elementary.log(xp.maximum(offset, eps(offset))) - log_time

    def newton(angle: Array, _: None) -> tuple[Array, None]:
        ahead = log_forward + np.log(k) + k * angle[..., None]
        behind = log_backward + np.log(k) - k * angle[..., None]
        log_ahead = log_sum_exp(ahead)
        log_behind = elementary.log_add_exp(log_sum_exp(behind), log_speed)
        shares = xp.exp(ahead - log_ahead[..., None]) + xp.exp(behind - log_behind[..., None])
        following = angle - (log_ahead - log_behind) / (shares * k).sum(axis=-1)
        return xp.maximum(following, 0), None

    start = xp.maximum(least((log_speed[..., None] - log_forward) / k, -1), 0)
    return lax.scan(newton, start, length=NEWTON_STEPS)[0]
