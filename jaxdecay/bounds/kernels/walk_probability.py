"""Bounds on Q, the probability that a tilted random walk ends at an offset."""

import math
from collections.abc import Callable

import jax
import numpy as np
import scipy.special
from jax import Array

from jaxdecay._arrays import lax, on_host, vmap, xp
from jaxdecay._core.numerics import eps
from jaxdecay._jax import elementary
from jaxdecay._jax.loops import fold
from jaxdecay.bounds.kernels.hopping import LOG_GREATEST_TERM, Jumps

SUMMED_NODES = 17  # of the trapezoidal rule, nearest to φ = 0; the others are bounded together
NODES_PER_DEVIATION = 3.5  # the nearest aliases then add about 0.4 % to Q
WIDEST_FOR_NODES = 32  # a wider band gets Bessel's bound alone, which costs a tenth as much
LOG_GREATEST_VARIANCE = 30.0  # past it Bessel's bound stands alone too
NODE_ULPS = 64  # of each node's phase and damping, whose rates come from logarithms
BESSEL_SCALE = 3.0

# The tilted rates at jump number k: the sum of those forward and backward, and their difference.
TiltedRates = Callable[[int | Array], tuple[Array, Array]]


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
