"""The walk kernel for a band that is not Hermitian, where each side has its own rates."""

import functools
from typing import Self

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.numerics import eps, log_size, log_sum_exp
from jaxdecay._core.rounding import round_up
from jaxdecay._jax import elementary
from jaxdecay._jax.extremes import least, max_or_nan
from jaxdecay.bounds.kernels import walk
from jaxdecay.bounds.kernels.base import Detail, LaplaceKernel
from jaxdecay.bounds.kernels.directed_hopping import with_clear_ends
from jaxdecay.bounds.kernels.hopping import Jumps
from jaxdecay.bounds.kernels.walk_probability import WIDEST_FOR_NODES, log_probability
from jaxdecay.bounds.points import Frame, Time
from jaxdecay.bounds.views import Axis, Place, View
from jaxdecay.functions.base import Function
from jaxdecay.functions.measures import Mixture

NEWTON_STEPS = 5
LOG_LATEST = 30.0  # of τ; later, the terms of the exponent could overflow as they cancel
LOG_GREATEST_RATE = 70.0


class DirectedWalk(LaplaceKernel):
    """For real τ and a band, with f_k the largest moduli on the entry's side, b_k those on the
    other, δ the least real part on the diagonal, m the offset, and any θ ≥ 0:

    exp(τ (a − δ + Σ f_k e^(kθ) + Σ b_k e^(−kθ)) − θm) · Q,

    with Q as for `Walk`. For τ < 0 the same holds for −A.
    """

    log_w: Array  # below the diagonal, and above it
    excess: Array

    hermitian = False
    detail = Detail.ENTRY
    real_only = True
    rising = False

    @classmethod
    def suits(cls, f: Function, view: View, axis: Axis) -> bool:
        """A drift makes the peak in τ too narrow for the nodes that a surface shares."""
        A = view.factor(axis)
        mixture = f._laplace(view.frame.lo)
        if A is None or not mixture or not (mixture.is_atomic or len(view.factors) == 1):
            return False
        return A._is_band and A._graph.rows.size > 0 and A._stride <= WIDEST_FOR_NODES

    @classmethod
    def read(cls, f: Function, view: View, axis: Axis) -> Self:
        assert axis.index is not None
        A = view.factor(axis)
        per_unit = view.frame.per_unit
        offsets = np.arange(1, A._stride + 1)
        w = max_or_nan(xp.abs(A._by_diagonals(np.append(-offsets[::-1], offsets))), axis=1)
        above, below = xp.split(w, 2)
        excess = walk.excess_over(view.regions[axis.index].real, A._main.real, w)
        log_w = log_size(xp.stack([below, above[::-1]]) * per_unit)
        return cls(axis, log_w, walk.in_units(excess, per_unit, offsets.size))

    def work(self) -> float:
        return 6.0 * self.log_w.size

    def adapted(self, mixture: Mixture, frame: Frame) -> Mixture:
        return with_clear_ends(mixture, frame)

    def log_bound(self, time: Time, place: Place) -> Array:
        offset = place.offset.astype(self.log_w.dtype)
        log_time = xp.minimum(time.log_real, LOG_LATEST)
        on_side = functools.partial(_one_side, log_time, self.log_w, offset)
        if place.row is None or place.column is None:
            log_probability = xp.maximum(on_side(0), on_side(1))
        else:
            log_probability = on_side((place.row < place.column).astype(xp.int32))
        kernel = round_up(log_probability, walk.lead_at(time, self.excess))
        return xp.where(time.log_real < LOG_LATEST, xp.minimum(kernel, 0), 0)


def _one_side(log_time: Array, log_w: Array, offset: Array, side: Array | int) -> Array:
    """The log of a bound on the probability that the walk ends at this offset, or at one beyond."""
    width = log_w.shape[1]
    log_forward, log_backward = log_w[side], log_w[1 - side]
    angle = _best_angle(log_time, log_forward, log_backward, offset)
    phases = angle[..., None] * np.arange(1, width + 1, dtype=angle.dtype)
    log_time = log_time[..., None]
    forward = xp.exp(xp.minimum(log_time + log_forward + phases, LOG_GREATEST_RATE))
    backward = xp.exp(log_time + log_backward)
    fall = -xp.expm1(-phases)
    gained = (forward * fall).sum(axis=-1)
    lost = (backward * fall).sum(axis=-1)
    backward = backward * xp.exp(-phases)

    def tilted(k: int | Array) -> tuple[Array, Array]:
        return forward[..., k] + backward[..., k], forward[..., k] - backward[..., k]

    log_q = log_probability(tilted, Jumps.up_to(width), angle, offset)
    sizes = (gained + lost) * (1 + phases[..., -1])
    rounding = walk.rounding_of(sizes, log_time[..., 0], log_w.max(axis=0), offset)
    return round_up(gained, -lost, -angle * offset, log_q) + rounding


def _best_angle(log_time: Array, log_forward: Array, log_backward: Array, offset: Array) -> Array:
    """The θ at which the tilted walk's mean is the offset, or 0 if its drift alone passes that.

    Newton's method solves log Σ k f_k e^(kθ) = log(m/τ + Σ k b_k e^(−kθ)), which is nearly linear.
    """
    k = np.arange(1, log_forward.shape[-1] + 1, dtype=log_forward.dtype)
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
