"""A polynomial for a function on both sides of a gap, as an ordinary Chebyshev series.

Scale y = (x − c)/R so that the spectrum lies in δ ≤ |y| ≤ 1. Then f = g(y²) + y h(y²), and both
g and h are analytic around [δ², 1], where their Chebyshev series converge like e^(−kθ) with
θ = 2 atanh δ. The polynomial is certified afterwards, so its construction need not be trusted.
"""

import math

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.numerics import eps, log_size, tiny
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.extremes import max_or_nan, min_or_nan
from jaxdecay._jax.loops import scan_down
from jaxdecay._jax.slopes import logaddexp
from jaxdecay.bounds.kernels.gap_ellipse import Fold, folded_ellipse
from jaxdecay.functions.gapped import Gapped, sides

GAP_NOISE = 2.0**-9  # what rounding may grow to inside the gap, as a share of the size of f
OVERSAMPLING = 4
SECANT = 4  # roundings of a node
SUMMED_ORDERS = 2048  # `log_error` sums this many computed coefficients
FFT_ULPS = 8


def _parts(fold: Fold, count: int) -> tuple[Array, Array]:
    """Return the coefficients of g and h, as two rows of `count`, and the samples' mean size."""
    half_angles = xp.asarray(np.cos(_angles(count) / 2), fold.delta.dtype)
    y = xp.sqrt(fold.delta**2 + (1 - fold.delta**2) * half_angles**2)
    x = fold.centre + fold.radius * xp.stack([y, -y])
    # The shorter side's mirror image may leave f's domain.
    defined = xp.isfinite(lax.stop_gradient(fold.f)._value(x))
    right, left = fold.f._value(xp.where(defined, x, x[::-1]))
    size = xp.mean((xp.abs(right) + xp.abs(left)) * (1 + 1 / y)) / 2
    return _interpolate(xp.stack([right + left, (right - left) / y]) / 2), size


def coefficients(
    f: Gapped, lo: Array, hi: Array, capacity: int, degree: Array, is_adaptive: bool
) -> Array:
    """Return the Chebyshev coefficients on [lo, hi] at this degree, padded with zeros."""
    f = Gapped(f.function, *lax.stop_gradient((f.gap, f.point)), f.needed)
    fold = Fold.of(f, lo, hi)
    count = 2 ** max(capacity.bit_length(), 5)
    orders = xp.arange(capacity // 2 + 1, dtype=lo.dtype)
    # Inside the gap the term of order k magnifies its own rounding by e^(kθ). So stop early, or,
    # if f needs more terms, pretend that the gap is narrower.
    growth = math.log(GAP_NOISE / eps(lo))
    sizes = xp.abs(_parts(lax.stop_gradient(fold), count)[0]).sum(axis=0)[: orders.size]
    needed = xp.max(orders, where=sizes > sizes.max() * math.exp(-growth), initial=1)
    # Where f vanishes at its parameter, only the degree tells what its slope needs.
    needed = xp.where(sizes.max() > tiny(lo) / eps(lo) ** 2, needed, xp.inf)
    last = xp.minimum(degree / 2, xp.maximum(needed, growth / (2 * xp.arctanh(fold.delta))))
    fold = fold._replace(delta=xp.minimum(fold.delta, xp.tanh(growth / (2 * last))))
    kept = (orders <= last) & (2 * orders + xp.array([[0], [1]]) <= degree)
    parts = xp.where(kept, _parts(fold, count)[0][:, : orders.size], 0)

    y = ((lo + hi) / 2 - fold.centre + (hi - lo) / 2 * _nodes(count, lo)) / fold.radius
    squares = 2 * (y - fold.delta) * (y + fold.delta) / (1 - fold.delta**2) - 1
    even, odd = _clenshaw(parts, squares, degree / 2 if is_adaptive else None)
    series = _interpolate(even + y * odd)[: capacity + 1]
    return xp.where(xp.arange(capacity + 1) <= degree, series, 0)


def misfit(
    f: Gapped, lo: Array, hi: Array, series: Array, tail: Array, degree: Array | None
) -> Array:
    """Bound |p − f| outside the gap, if on each side some q of p's degree is within `tail`.

    On N Chebyshev nodes, a polynomial p − q of degree K reaches cos(Kπ/2N) of its maximum or more
    (Ehlich and Zeller).
    """
    starts, ends = (side[:, None] for side in sides(f.gap, lo, hi))
    nodes = _nodes(OVERSAMPLING * series.size, lo)
    x = xp.clip((starts + ends) / 2 + (ends - starts) / 2 * nodes, starts, ends).ravel()
    rounding_error = 4 * eps(lo) * xp.maximum(-lo, hi)  # of a node, and of its image in [−1, 1]
    p = _clenshaw(series[None], xp.clip((x - (lo + hi) / 2) / ((hi - lo) / 2), -1, 1), degree)[0]
    values, rounding = f._rounded(x)
    # Rounding a node moves f by at most twice its slope. Secants over a few roundings give that,
    # on whichever side f is defined.
    stride = SECANT * (rounding_error + eps(lo) * f._argument_shift())
    rises = xp.abs(f._value(xp.stack([x - stride, x + stride])) - values)
    rounding += 2 / SECANT * xp.fmax(*rises)
    # Clenshaw's b_k is at most Σ (j − k + 1) |c_j| and brings three roundings; and |T_k′| ≤ k².
    k = xp.arange(series.size, dtype=lo.dtype)
    weights = 2 * eps(lo) * (k + 1) * (k + 2) + k * k * rounding_error / ((hi - lo) / 2)
    at_nodes = (
        max_or_nan(xp.abs(p - values) + rounding) + xp.abs(series) @ weights + 0 * p.real.sum()
    )
    return (at_nodes + tail + series.size**2 * tiny(lo)) / math.cos(
        math.pi / 2 / OVERSAMPLING
    ) + tail


def log_error(f: Gapped, lo: Array, hi: Array, degree: Array) -> Array:
    """Bound the log of the error of the exact series of g and h, cut at this degree in x."""
    fold = Fold.of(f, lo, hi)
    first = xp.floor((degree + 1) / 2)
    log_all, angle = folded_ellipse(fold, first)
    delta = fold.delta

    # That overestimates the first terms left out, so sum those as computed. With y² at angle φ,
    # |y| = |a + b e^(iφ)|, and multiplying h's tail by that lets its neighbours cancel.
    (even, odd), size = _parts(fold, 2 * SUMMED_ORDERS)
    k = xp.arange(SUMMED_ORDERS, dtype=lo.dtype)
    a = (1 + delta) / 2
    b = (1 - delta) / 2
    terms = xp.abs(even[:-1]) + xp.abs(a * odd[1:] + b * odd[:-1]) + FFT_ULPS * eps(lo) * size
    terms = terms[: k.size] + xp.where(k == first, a * xp.abs(odd[: k.size]), 0)
    log_rest = log_all - (k + 1 - first) * angle + math.log(4)  # with its edge, and the aliases
    sums = logaddexp(log_size(xp.cumsum(xp.where(k >= first, terms, 0))), log_rest)
    return round_up(xp.fmin(log_all, min_or_nan(sums, where=k >= first, initial=xp.inf)))


def _angles(count: int) -> np.ndarray:
    return np.pi * (np.arange(count) + 0.5) / count


def _nodes(count: int, like: Array) -> Array:
    return xp.asarray(np.cos(_angles(count)), like.dtype)


def _interpolate(values: Array) -> Array:
    """Return Chebyshev coefficients from the values at `_nodes`, along the last axis."""
    count = values.shape[-1]
    transform = xp.fft.fft(xp.concatenate([values, values[..., ::-1]], axis=-1) / count)
    turns = np.exp(-0.5j * np.pi * np.arange(count) / count) * np.where(np.arange(count), 1, 0.5)
    series = transform[..., :count] * turns.astype(transform.dtype)
    return series if xp.iscomplexobj(values) else series.real


def _clenshaw(rows: Array, t: Array, degree: Array | None) -> Array:
    """Return Σ_k rows[m, k] T_k(t), for each m.

    The zeros past the `degree`, if given, are skipped.
    """

    def step(state: tuple[Array, Array], c: Array) -> tuple[tuple[Array, Array], None]:
        return (c[:, None] + 2 * t * state[0] - state[1], state[0]), None

    start = (xp.zeros((len(rows), t.size), rows.dtype),) * 2
    inputs = rows.T[1:]
    if degree is None:
        first, second = lax.scan(step, start, inputs, reverse=True)[0]
    else:
        first, second = scan_down(step, start, inputs, degree)[0]
    return rows[:, :1] + t * first - second
