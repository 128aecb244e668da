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
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
import scipy.special
from jax import Array

from jaxdecay._arrays import lax, on_host, vmap, xp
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
from jaxdecay.bounds.points import Frame, Time
from jaxdecay.bounds.views import Axis, Place, View
from jaxdecay.functions.base import Function
from jaxdecay.operators import Banded
from jaxdecay.operators.slabs import Slabs

SUMMED_NODES = 17  # of the trapezoidal rule, nearest to φ = 0; the others are bounded together
NODES_PER_DEVIATION = 3.5  # the nearest aliases then add about 0.4 % to Q
WIDEST_FOR_NODES = 32  # a wider band gets Bessel's bound alone, which costs a tenth as much
LOG_GREATEST_VARIANCE = 30.0  # past it Bessel's bound stands alone too
NODE_ULPS = 64  # of each node's phase and damping, whose rates come from logarithms
BESSEL_SCALE = 3.0
SMALL_LEAD = 0.3  # off the diagonal the walk is at most 1/4, so with this lead it is below 1/2

# The tilted rates at jump number k: the sum of those forward and backward, and their difference.
TiltedRates = Callable[[int | Array], tuple[Array, Array]]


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


def _bessel_fit() -> list[float]:
    """A polynomial in 2u − 1 above (e^(−s) I₀(s))²/u, for u = 1/(1 + s/BESSEL_SCALE) and s ≥ 0."""
    u = np.sin(np.linspace(1e-6, np.pi / 2, 4001)) ** 2
    exact = scipy.special.i0e(BESSEL_SCALE * (1 / u - 1)) ** 2 / u
    fit = np.polynomial.Polynomial.fit(u, exact, 12, domain=(0, 1), w=1 / exact)
    return [float(c) for c in (fit * (1.01 * (exact / fit(u) - 1).max() + 1 + 4e-6)).coef]


BESSEL_FIT = _bessel_fit()


def log_bessel(total_rate: Array) -> Array:
    """Q ≤ e^(−s) I₀(s), where s is the sum of the tilted rates, by Hölder's inequality."""
    u = BESSEL_SCALE / (BESSEL_SCALE + total_rate)
    return elementary.log(u * elementary.polynomial(BESSEL_FIT, 2 * u - 1)) / 2


def log_by_nodes(tilted: TiltedRates, width: int, angle: Array, offset: Array) -> Array:
    """With A_k and B_k the sum and the difference of the tilted rates, and m the offset,

        Q = (1/2π) ∫ exp(−Σ A_k (1 − cos kφ)) cos(Σ B_k sin kφ − mφ) dφ.

    The trapezoidal rule on any N nodes lies above Q, since its aliases are probabilities too.
    Without the cosine it lies above Q at every offset. The greater of the first and e^(−θ) times
    the second is taken, so that the kernel also holds for all offsets beyond m.
    """

    totals, differences = vmap(tilted)(xp.arange(width, dtype=xp.int32))

    def add_variance(k: int | Array, variance: Array) -> Array:
        return variance + (k + 1) ** 2 * totals[k]

    variance = lax.stop_gradient(fold(add_variance, 0, width, xp.zeros_like(angle)))
    is_usable = variance < math.exp(LOG_GREATEST_VARIANCE)
    totals = xp.where(is_usable, totals, 0)
    differences = xp.where(is_usable, differences, 0)
    count = xp.ceil(NODES_PER_DEVIATION * xp.sqrt(xp.where(is_usable, variance, 0)))
    count = xp.maximum(count, SUMMED_NODES)
    spacing = 2 * math.pi / count
    share = (NODE_ULPS + 4 * width) * eps(angle)

    def at_node(index: Array) -> tuple[Array, Array]:
        """The integrand with its cosine, and without it."""
        node = index * spacing
        first_versine, first_sine = elementary.versine_and_sine(node)

        def add_offset(k: int | Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            versine, sine, damping, phase = state
            return (
                versine + first_versine * (1 - versine) + sine * first_sine,
                sine * (1 - first_versine) + first_sine * (1 - versine),
                damping + totals[k] * versine,
                phase + differences[k] * sine,
            )

        start: tuple[Array, ...] = first_versine, first_sine, xp.zeros_like(node), -offset * node
        damping, phase = fold(add_offset, 0, width, start)[2:]
        modulus = xp.exp(-damping * (1 - share))
        phase -= 2 * math.pi * xp.round(phase * (1 / (2 * math.pi)))
        cosine = 1 - elementary.versine_and_sine(phase)[0]
        cosine += share * (1 + node * (offset + variance) + lax.stop_gradient(damping))
        return modulus * xp.minimum(cosine, 1), modulus

    with_cosines, without = _sum_over(at_node, SUMMED_NODES // 2, angle)
    nearest_left_out = xp.minimum((SUMMED_NODES // 2 + 1) * spacing, math.pi)
    least_damping = totals[0] * elementary.versine_and_sine(nearest_left_out)[0]
    others = 1 + (count - SUMMED_NODES) * xp.exp(-least_damping * (1 - share))
    at_offset = others + 2 * with_cosines
    beyond = (others + 2 * without) * xp.exp(-angle)
    log_mean = elementary.log((xp.maximum(at_offset, beyond) + share) / count)
    return xp.where(is_usable, log_mean, 0)


def _sum_over(
    terms: Callable[[Array], tuple[Array, Array]], count: int, like: Array
) -> tuple[Array, Array]:
    """Sum the terms for 1, …, count. The CPU takes them in turn, so that they fit its cache."""
    indices = np.arange(1, count + 1, dtype=like.dtype)
    terms = terms if on_host() else jax.jit(terms)  # traced once, for both platforms

    def in_turn() -> tuple[Array, Array]:
        def add(sums: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
            return jax.tree.map(xp.add, sums, terms(index)), None

        return lax.scan(add, (xp.zeros_like(like),) * 2, xp.asarray(indices))[0]

    def at_once() -> tuple[Array, Array]:
        return jax.tree.map(lambda each: each.sum(axis=0), vmap(terms)(xp.asarray(indices)))

    return lax.platform_dependent(cpu=in_turn, default=at_once)


def log_probability(tilted: TiltedRates, jumps: Jumps, angle: Array, offset: Array) -> Array:
    """The least bound on log Q, for this offset and, after e^(−θ) for each step, those beyond."""
    width = len(jumps.offsets)
    total = fold(lambda k, total: total + tilted(k)[0], 0, width, xp.zeros_like(angle))
    by_bessel = log_bessel(xp.minimum(total, math.exp(LOG_GREATEST_TERM - 4)))
    if not (jumps.is_full and 1 < width <= WIDEST_FOR_NODES):
        return by_bessel
    return xp.minimum(by_bessel, log_by_nodes(tilted, width, angle, offset))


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
