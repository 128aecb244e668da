"""The Laplace kernel that looks at the sizes of the off-diagonal entries."""

import math
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import checkpoint, lax, xp
from jaxdecay._core.minimise import minimise
from jaxdecay._core.numerics import (
    LOG_2,
    LOG_RANGE,
    asinh_exp,
    log1mexp,
    log_size,
    log_sum_exp,
)
from jaxdecay._jax.extremes import least
from jaxdecay._jax.fusion import stored
from jaxdecay._jax.loops import UNROLLED_STEPS, fold
from jaxdecay._jax.rules import custom_jvp
from jaxdecay._jax.settings import standard_numerics
from jaxdecay.bounds.kernels.base import Detail, LaplaceKernel
from jaxdecay.bounds.kernels.chebyshev_heat import LOG_LEAST_ANGLE, log_angle_limit, walk_exponent
from jaxdecay.bounds.points import Time
from jaxdecay.bounds.views import Axis, Place, View
from jaxdecay.functions.base import Function
from jaxdecay.operators import Matrix
from jaxdecay.operators.slabs import Slabs

# log(rate / Σ 2 w_k k²) at which the best θ of the hopping bound is tabulated.
HOPPING_TABLE = np.linspace(-8, 48, 641)
# A cap that fits in float32. There even the least θ, e^(−LOG_RANGE), gives a kernel above 1.
LOG_GREATEST_TERM = 2 * LOG_RANGE + 4
WIDEST_IN_FULL = 32  # along a stencil's axis with a longer reach, absent offsets are left out


class Jumps(eqx.Module):
    """The offsets k that have a weight w_k. They rise from 1, so a single one is 1."""

    offsets: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def up_to(cls, width: int) -> Self:
        return cls(tuple(range(1, width + 1)))

    @property
    def is_full(self) -> bool:
        """No offset is left out."""
        return len(self.offsets) == self.offsets[-1]

    def __getitem__(self, place: int | Array) -> int | Array:
        if isinstance(place, int):
            return self.offsets[place]
        return place + 1 if self.is_full else xp.asarray(self.offsets)[place]


def hopping_of(factor: Matrix) -> tuple[Array, Jumps]:
    """The weights w_k of a factor, and their offsets."""
    w = factor._hopping()
    if isinstance(factor, Slabs) and factor.bandwidth > WIDEST_IN_FULL:
        offsets = tuple(sorted({1, *factor.steps}))
        return w[np.array(offsets) - 1], Jumps(offsets)
    return w, Jumps.up_to(w.size)


class Hopping(LaplaceKernel):
    """For every θ ≥ 0 (the Combes–Thomas argument), if 2 w_k bounds the norm of |M| at offset k:

    exp(−θ·offset + |Re τ| Σ 2 w_k (cosh kθ − 1) + |Im τ| Σ 2 w_k sinh kθ).

    Any θ is valid, so a rough minimiser costs only tightness.
    """

    log_w: Array
    offsets: Jumps

    detail = Detail.OFFSET

    @classmethod
    def suits(cls, f: Function, view: View, axis: Axis) -> bool:
        return axis.index is not None

    @classmethod
    def read(cls, f: Function, view: View, axis: Axis) -> Self:
        w, jumps = hopping_of(view.factor(axis))
        return cls(axis, log_size(w * view.frame.per_unit), jumps)

    def work(self) -> float:
        return self.log_w.size

    def log_bound(self, time: Time, place: Place) -> Array:
        distance = xp.maximum(place.offset, 1).astype(self.log_w.dtype)
        if time.log_imag is None:
            kernel = _real_hopping(time.log_real, self.log_w, distance, self.offsets)
        else:
            kernel = self._searched(time.log_real, time.log_imag, distance)
        return xp.where(place.offset == 0, 0, xp.minimum(kernel, 0))

    def _searched(self, log_real: Array, log_imag: Array, distance: Array) -> Array:
        def cost(log_angle: Array) -> Array:
            angle = xp.exp(log_angle)
            growth = _hopping_growth(angle, log_real, log_imag, self.log_w, self.offsets)
            return growth - angle * distance

        last = log_angle_limit(xp.maximum(log_real, log_imag) + self.log_w.max(), distance)
        return minimise(cost, xp.full_like(last, LOG_LEAST_ANGLE), last)[1]


@custom_jvp
def _real_hopping(log_time: Array, log_w: Array, distance: Array, jumps: Jumps) -> Array:
    if log_w.size == 1:
        return walk_exponent(log_time + log_w[0] + LOG_2, distance)[0]
    angle = best_hopping_angle(xp.log(distance) - log_time, log_w, jumps)
    return _hopping_growth(angle, log_time, None, log_w, jumps) - angle * distance


@_real_hopping.defjvp
@standard_numerics()
def _real_hopping_jvp(
    primals: tuple[Array, Array, Array, Jumps], tangents: tuple[Array, Array, Array, Jumps]
) -> tuple[Array, Array]:
    # At the best θ, a change of θ has no first-order effect.
    log_time, log_w, distance, jumps = primals
    if log_w.size == 1:
        value, half_tanh, _ = walk_exponent(log_time + log_w[0] + LOG_2, distance)
        return value, distance * half_tanh * (tangents[0] + tangents[1][0])
    angle = best_hopping_angle(xp.log(distance) - log_time, log_w, jumps)
    growth, change = jax.jvp(
        lambda t, w: _hopping_growth(angle, t, None, w, jumps), primals[:2], tangents[:2]
    )
    return growth - angle * distance, change


def _hopping_growth(
    angle: Array, log_real: Array, log_imag: Array | None, log_w: Array, jumps: Jumps
) -> Array:
    def add(k: Array, total: Array) -> Array:
        phase = jumps[k] * angle
        fall = -xp.expm1(-phase)
        total += xp.exp(xp.minimum(log_real + log_w[k] + phase, LOG_GREATEST_TERM)) * (fall * fall)
        if log_imag is not None:
            total += xp.exp(xp.minimum(log_imag + log_w[k] + phase, LOG_GREATEST_TERM)) * (
                fall * (2 - fall)
            )
        return total

    step = checkpoint(add) if log_w.size > UNROLLED_STEPS else add
    return fold(step, 0, log_w.size, xp.zeros_like(angle))


def best_hopping_angle(log_rate: Array, log_w: Array, jumps: Jumps) -> Array:
    """The θ with Σ 2 w_k k sinh kθ = rate, from a table."""
    k = xp.asarray(jumps.offsets, log_w.dtype)
    log_terms = log_w + xp.log(2 * k)
    log_slope = log_sum_exp(log_terms + xp.log(k))
    knots = xp.asarray(HOPPING_TABLE, log_w.dtype)

    def newton(angles: Array, _: None) -> tuple[Array, None]:
        # The log of the sum is convex in log θ, so the steps fall monotonically onto the root.
        phases = k * angles[:, None]
        logs = log_terms + phases + log1mexp(2 * phases) - LOG_2
        total = log_sum_exp(logs)
        slope = xp.sum(xp.exp(logs - total[:, None]) * phases / xp.tanh(phases), axis=1)
        return angles * xp.exp((knots + log_slope - total) / slope), None

    start = least(asinh_exp(xp.minimum(knots[:, None] + log_slope - log_terms, 1e4)) / k, 1)
    table = lax.scan(newton, start, length=6)[0]
    place = log_rate - log_slope
    inside = xp.clip(place, knots[0], knots[-1])
    position = stored((inside - knots[0]) / (knots[1] - knots[0]), log_slope)
    cell = xp.clip(position.astype(xp.int32) - 1, 0, knots.size - 4)
    angle = xp.zeros_like(position)
    for order in (3, 2, 1, 0):  # the cubic through four knots, in Newton's form
        difference = (
            xp.diff(table, order)
            .at[cell]
            .get(mode="promise_in_bounds", wrap_negative_indices=False)
        )
        angle = difference + (position - cell - order) / (order + 1) * angle
    angle = stored(angle, log_slope)
    # Below the table θ is proportional to the rate; above it, it grows at least this fast.
    below = xp.exp(xp.clip(place - inside, -LOG_RANGE, 0))
    angle = xp.maximum(angle * below, math.exp(-LOG_RANGE))
    return angle + xp.maximum(place - inside, 0) / jumps[-1]
