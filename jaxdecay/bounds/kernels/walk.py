"""The Laplace kernel of a random walk, which is the entry itself inside a Toeplitz band.

Expand e^(−τM) in the entries off the diagonal, take moduli, and extend the band to the whole line.
If w_k is the largest modulus on diagonal k and δ the least diagonal entry, then for τ ≥ 0

    |e^(−τM)ᵢⱼ| ≤ e^(−τ(δ − Σ w_k)) · P(S = i − j),

where k runs over both sides, and the walk S jumps by k at the rate τ w_k. For τ < 0 the same holds
for −M. Tilting the walk by e^(θk) takes out the exponent of `Hopping`, and leaves the probability
Q that the tilted walk ends at i − j.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import jax
from jax import Array

from jaxdecay._arrays import lax, vmap, xp
from jaxdecay._core.numerics import LOG_2, LOG_RANGE, eps, log_size, log_sum_exp, tiny
from jaxdecay._core.rounding import round_up
from jaxdecay._jax import elementary
from jaxdecay._jax.extremes import max_or_nan, min_or_nan
from jaxdecay._jax.loops import fold
from jaxdecay._jax.rules import custom_jvp
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._types import Interval
from jaxdecay.bounds.kernels.base import Detail, LaplaceKernel
from jaxdecay.bounds.kernels.hopping import (
    LOG_GREATEST_TERM,
    Jumps,
    best_hopping_angle,
    hopping_of,
)
from jaxdecay.bounds.kernels.walk_probability import log_bessel, log_probability
from jaxdecay.bounds.points import Frame, Time
from jaxdecay.bounds.views import Axis, Place, View
from jaxdecay.functions.base import Function
from jaxdecay.operators import Banded
from jaxdecay.operators.slabs import Slabs

SMALL_LEAD = 0.3  # off the diagonal the walk is at most 1/4, so with this lead it is below 1/2


class Rates(NamedTuple):
    """These are one factor's log w_k at its `jumps`, in the frame's unit.

    The `excess` is how much faster than the frame's interval the walk's bound may grow, for τ > 0
    and for τ < 0. An axis of a stencil also says whether it `has_walk`, and its excess is a share
    of the stencil's.
    """

    log_w: Array
    jumps: Jumps
    excess: Array
    has_walk: Array | None = None


class Walk(LaplaceKernel):
    """For real τ and a Hermitian band, with θ and the exponent E of `Hopping`:

    e^E · min{1, e^(τ(a − δ + 2Σ w_k)) · Q}.

    Q is bounded by `log_bessel`, and in a band wider than one by `log_by_nodes` too. Along an axis
    of a stencil, it also pays for what the `others` leave.
    """

    rates: Rates
    others: tuple[Rates, ...] = ()

    detail = Detail.OFFSET
    real_only = True
    rising = False

    @classmethod
    def suits(cls, f: Function, view: View, axis: Axis) -> bool:
        return isinstance(view.factor(axis), Banded)

    @classmethod
    def read(cls, f: Function, view: View, axis: Axis) -> Self:
        assert axis.index is not None
        frame = view.frame
        if view.is_by_slabs:
            each = list(_rates_of_slabs(view.factors, frame))
            return cls(axis, each.pop(axis.index), tuple(each))
        band = view.factor(axis)
        w, jumps = hopping_of(band)
        excess = excess_over(view.ends_of(axis.index), band._diagonal(), 2 * w) + view.slack()
        scaled = in_units(excess, frame.per_unit, w.size)
        return cls(axis, Rates(log_size(w * frame.per_unit), jumps, scaled))

    def work(self) -> float:
        width = self.rates.log_w.size
        return 1.0 if width == 1 else 6 + 2 * width

    def log_bound(self, time: Time, place: Place) -> Array:
        own = self.rates
        lead = lead_at(time, own.excess)
        if own.has_walk is not None:
            lead += sum(_overshoot(time, rates) for rates in self.others)
            lead = xp.where(own.has_walk, lead, math.exp(LOG_RANGE))
        offset = place.offset.astype(own.log_w.dtype)
        return _hermitian(time.log_real, own.log_w, lead, offset, own.jumps)


class ChainWalk(Walk):
    """The same for a long tridiagonal Toeplitz matrix, and at most 1/2 off the diagonal.

    With that constant polynomial's error, it lies below `ChebyshevHeat` at every time.
    """

    def log_bound(self, time: Time, place: Place) -> Array:
        kernel = super().log_bound(time, place)
        return xp.where((place.offset > 0) & (kernel > -LOG_2), -LOG_2, kernel)

    def is_smooth_until(self, time: Time) -> Array:
        """Return whether neither cap can bind before this time, which is positive."""
        return lead_at(time, self.rates.excess) < SMALL_LEAD


def _rates_of_slabs(slabs: Sequence[Slabs], frame: Frame) -> Iterator[Rates]:
    """The axes share the stencil's excess, in proportion to their rates. A ring takes none."""
    hopping, jumps = zip(*map(hopping_of, slabs), strict=True)
    whole = Interval(frame.lo, frame.hi)
    excess = excess_over(whole, slabs[0].diagonal_ends, 2 * xp.concatenate(hopping))
    weights = [
        0.0 if band.is_ring else w.sum() * frame.per_unit + eps(w)
        for band, w in zip(slabs, hopping, strict=True)
    ]
    total = sum(weights) if any(not band.is_ring for band in slabs) else 1.0
    for band, w, offsets, weight in zip(slabs, hopping, jumps, weights, strict=True):
        share = weight / total * (1 + 4 * len(slabs) * eps(w))
        own = in_units(excess * share, frame.per_unit, w.size)
        yield Rates(log_size(w * frame.per_unit), offsets, own, band.has_walk)


def _overshoot(time: Time, rates: Rates) -> Array:
    """Return how far another axis's walk may pass its own cap, in the logarithm.

    The walk bounds a stencil along all its axes at once. An axis that falls back on the cap leaves
    this much unpaid, so the others pay it.
    """
    assert rates.has_walk is not None
    log_rate = time.log_real + LOG_2 + log_sum_exp(rates.log_w)
    rate = xp.exp(xp.minimum(log_rate, LOG_RANGE)) * (1 - 4 * LOG_RANGE * eps(log_rate))
    overshoot = lead_at(time, rates.excess) + log_bessel(rate)
    return xp.where((overshoot > 0) & rates.has_walk, overshoot, 0)


def excess_over(interval: Interval, diagonal: Array, rates: Array) -> Array:
    """How far the walk's interval reaches past this one, down and up; rounded upward.

    It is at least 0, so that the kernel cannot fall exponentially with |τ|.
    """
    inside = xp.stack([interval.lo - min_or_nan(diagonal), max_or_nan(diagonal) - interval.hi])
    total = rates.sum()
    rounding = eps(total) / 2 * lax.stop_gradient(xp.abs(inside) + (rates.size + 4) * total)
    return xp.maximum(inside + total + rounding, 0)


def in_units(excess: Array, per_unit: Array, width: int) -> Array:
    """The excess in the frame's units, with the rates that are raised to the least normal float."""
    return excess * per_unit * (1 + 4 * eps(excess)) + 4 * width * tiny(excess)


def lead_at(time: Time, excess: Array) -> Array:
    """|τ| times the excess for τ's sign, rounded upward. It is capped where it surely rules."""
    log_excess = xp.where(time.value < 0, log_size(excess[1]), log_size(excess[0]))
    return xp.exp(xp.minimum(round_up(time.log_real, log_excess), LOG_RANGE))


def rounding_of(sizes: Array, log_time: Array, log_w: Array, offset: Array) -> Array:
    """The error in terms of these total sizes, which are exponentials of sums of logarithms."""
    logs = xp.abs(log_time) + xp.abs(log_w).min() + elementary.log1p(offset) + log_w.size + 4
    return lax.stop_gradient(2 * eps(sizes) * logs * (1 + sizes))


def _tridiagonal(log_time: Array, log_w: Array, offset: Array) -> tuple[Array, Array, Array]:
    """The exponent, log Q and the growth, from the best θ in closed form."""
    log_x = log_time + log_w[0] + LOG_2
    x = xp.exp(xp.clip(log_x, -LOG_RANGE, LOG_RANGE))
    total = xp.sqrt(x * x + offset * offset)
    growth = offset * offset / (total + x)
    angle = elementary.log1p((offset + growth) * (1 / x)) + xp.maximum(-LOG_RANGE - log_x, 0)
    exponent = xp.where(log_x < LOG_RANGE, growth - angle * offset, 0)
    return exponent, log_bessel(total), growth


def _wide(log_time: Array, log_w: Array, offset: Array, jumps: Jumps) -> tuple[Array, Array, Array]:
    """The same from a table of the best θ."""
    angle = best_hopping_angle(elementary.log(xp.maximum(offset, 1)) - log_time, log_w, jumps)
    angle = xp.where(offset == 0, 0, angle)

    def forward(k: int | Array) -> tuple[Array, Array]:
        """The rate τ w_k e^(kθ), and 1 − e^(−kθ)."""
        phase = jumps[k] * angle
        rate = xp.exp(xp.minimum(log_time + log_w[k] + phase, LOG_GREATEST_TERM - 8))
        half_tanh = xp.tanh(phase / 2)  # which vectorises, unlike expm1
        return rate, 2 * half_tanh / (1 + half_tanh)

    def tilted(k: int | Array) -> tuple[Array, Array]:
        rate, fall = forward(k)
        difference = rate * fall * (2 - fall)
        return 2 * rate - difference, difference

    def add_growth(k: int | Array, growth: Array) -> Array:
        rate, fall = forward(k)
        return growth + rate * fall * fall

    growth = fold(add_growth, 0, log_w.size, xp.zeros_like(angle))
    return growth - angle * offset, log_probability(tilted, jumps, angle, offset), growth


def _kernel(
    log_time: Array, log_w: Array, lead: Array, offset: Array, jumps: Jumps
) -> tuple[Array, Array]:
    """The kernel, and where the walk's bound is the lesser of its two."""
    parts = _tridiagonal if log_w.size == 1 else functools.partial(_wide, jumps=jumps)
    exponent, log_q, growth = parts(log_time, log_w, offset)
    with_walk = lead + log_q * (1 - 4 * eps(log_q)) + rounding_of(growth, log_time, log_w, offset)
    kernel = exponent + xp.where(with_walk > 0, 0, with_walk)
    return xp.where(kernel > 0, 0, kernel), (with_walk <= 0) & (kernel <= 0)


@custom_jvp
def _hermitian(log_time: Array, log_w: Array, lead: Array, offset: Array, jumps: Jumps) -> Array:
    return _kernel(log_time, log_w, lead, offset, jumps)[0]


@_hermitian.defjvp
@standard_numerics()
def _hermitian_jvp(
    primals: tuple[Array, Array, Array, Array, Jumps], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """One slope for each entry and rate; reverse mode then stores no other intermediate."""
    log_time, log_w, lead, offset, jumps = primals
    time_change, rate_changes, lead_change = tangents[:3]

    def along(direction: Array) -> tuple[Array, Array, Array]:
        kernel = functools.partial(_kernel, log_time, lead=lead, offset=offset, jumps=jumps)
        return jax.jvp(kernel, (log_w,), (direction,), has_aux=True)

    directions = xp.eye(log_w.size, dtype=log_w.dtype)
    value, slopes, has_lead = vmap(along, out_axes=(None, 0, None))(directions)
    # The kernel depends on τ and w_k through their product.
    changes = rate_changes.reshape(-1, *(1,) * value.ndim) + time_change
    return value, (slopes * changes).sum(axis=0) + xp.where(has_lead, lead_change, 0)
