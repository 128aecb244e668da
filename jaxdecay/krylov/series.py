"""Chebyshev series whose coefficients keep their relative accuracy, with bounds on all errors."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import i0e

from jaxdecay import inequalities, quadrature
from jaxdecay._numerics import (
    LOG_2,
    LOG_INFINITY,
    LOG_ZERO,
    eps,
    hypot,
    log1mexp,
    log_largest,
    log_size,
    log_sum_exp,
    map_in_batches,
    polynomial,
    tiny,
)
from jaxdecay._tracing import compiled, detached
from jaxdecay.functions.base import Function, Shifted, Sum
from jaxdecay.functions.domain import largest_angle, log_max_on
from jaxdecay.functions.exponential import Exp
from jaxdecay.functions.gapped import Gapped, parts_of_kind, sides
from jaxdecay.functions.regions import Ellipse
from jaxdecay.krylov import even_odd
from jaxdecay.quadrature.measures import Atoms
from jaxdecay.quadrature.nodes import Pole
from jaxdecay.quadrature.rules import minimise

ELLIPSES = 16
FFT_ULPS = 4  # of the largest sample, in each coefficient
RATIO_ULPS = 5  # a step of the Bessel recurrence, whose division may err by 2
LEADING_ULPS = 16  # 8 for i0e, and the rest for exp and the products
I0_SERIES = [1 / (4**k * math.factorial(k) ** 2) for k in range(10)]


class Series(NamedTuple):
    """f ≈ Σ coefficients[k] T_k on an interval.

    `noise[k]` bounds the error of each coefficient, `tail` the sum of the moduli of those left
    out, and `size` the modulus of f.
    """

    coefficients: Array
    noise: Array
    tail: Array
    size: Array


def capacity_for(degree: int) -> int:
    """A length of series that many degrees share, so that they share compiled code."""
    return 2 ** max(degree.bit_length(), 5) - 1


def _is_brief(
    f: Function, lo: Array, hi: Array, degree: Any, capacity: int, relative: bool
) -> bool:
    return f._is_cheap() and capacity < 256 and (not relative or isinstance(f, Exp))


@compiled("capacity", "relative", brief=_is_brief)
def padded_series(
    f: Function, lo: Array, hi: Array, degree: Any, capacity: int, relative: bool
) -> Series:
    """`expand`, as one program for every verb and every matrix."""
    return expand(f._prepared(lo, hi), lo, hi, capacity, degree, relative)


def expand(
    f: Function,
    lo: Array,
    hi: Array,
    capacity: int,
    degree: Array | None = None,
    relative: bool = True,
) -> Series:
    """The series of a prepared function up to `capacity`, with zeros past `degree` if it is given.

    Its derivatives are in f's parameters alone. Unless `relative`, the coefficients come from the
    interval alone, which is far cheaper, and are accurate only beside the size of f.
    """
    last = jnp.asarray(capacity if degree is None else degree, lo.dtype)
    lo, hi = lax.stop_gradient((lo, hi))
    if parts_of_kind(f, Gapped):
        each = [_expand_term(term, lo, hi, capacity, last, relative) for term in _terms(f)]
        total = jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *each)
        sizes = sum(jnp.abs(lax.stop_gradient(series.coefficients)) for series in each)
        return total._replace(noise=total.noise + (len(each) - 1) * eps(lo) * sizes)
    # The contour rule's number of points, and the tail that it aliases.
    points = max(256, 2 ** math.ceil(math.log2(8 * (capacity + 1))))

    def tails_and_size() -> tuple[Array, Array]:
        degrees = jnp.stack([last, points - last - 1]) if relative else last[None]
        return jax.vmap(lambda k: log_tail(f, lo, hi, k))(degrees), log_max_on(f, lo, hi)

    log_tails, log_max = detached(tails_and_size)
    tail, aliasing = jnp.exp(log_tails[0]), jnp.exp(log_tails[-1])
    size = jnp.exp(quadrature.round_up(log_max))
    exponential = _as_real_exponential(f)
    if exponential:
        coefficients, noise = _bessel_coefficients(*exponential, lo, hi, capacity)
    elif not relative:
        coefficients, noise = _interval_coefficients(f, lo, hi, capacity, size)
        tail += aliasing
    else:
        coefficients, noise = _contour_coefficients(f, lo, hi, capacity, last, points, aliasing)
    coefficients, noise = (
        jnp.where(jnp.arange(capacity + 1) <= last, x, 0) for x in (coefficients, noise)
    )
    return Series(
        coefficients, *lax.stop_gradient((noise, tail + f._relative_error() * size, size))
    )


def log_tail(f: Function, lo: Array, hi: Array, degree: Array, varied: bool = False) -> Array:
    """log of a bound on Σ_{k > degree} |c_k|.

    If `varied`, it also holds roughly for nearby parameters, so a polynomial gets no credit.
    """
    if parts_of_kind(f, Gapped):
        return log_sum_exp(jnp.stack([_log_error(g, lo, hi, degree, varied) for g in _terms(f)]))
    frame, first = quadrature.Frame.around(lo, hi), degree + 1
    least = jnp.full_like(lo, jnp.inf)
    if not _as_real_exponential(f):
        widest = largest_angle(f, lo, hi)
        least = inequalities.ellipse(lambda angle: log_max_on(f, lo, hi, angle), widest, first)[0]
    # The Laplace tail is sharper, and the only one when the spectrum ends on a singularity.
    mixture, closed = f._laplace(lo), any(s.closed is not False for s in f._singularities())
    if mixture and quadrature.is_real(mixture):
        atomic = all(isinstance(piece, Atoms) for piece in mixture.pieces)
        if atomic or closed:
            log_h = jnp.log((hi - lo) / (2 * frame.unit))

            def kernel(time: inequalities.Time) -> Array:
                return jnp.minimum(inequalities.bessel_tail(time.log_real + log_h, first), 0)

            total = quadrature.laplace_integral(mixture, frame, kernel, first)
            usable = (first > mixture.order) & jnp.isinf(f._polynomial_degree())
            least = jnp.minimum(least, jnp.where(usable, total, jnp.inf))
    # A product with a polynomial has only its Cauchy mixture there.
    poles = f._cauchy(lo) if closed else None
    if poles and quadrature.is_real(poles) and not poles.sharpest:

        def resolvent_tail(pole: Pole) -> Array:
            """The coefficients of 1/(x + s) are 2 e^(−kθ)/√((lo + s)(hi + s))."""
            log_leading = LOG_2 - (pole.log_to_lo + pole.log_to_hi) / 2
            # 1/(1 − e^(−θ)) ≤ 1 + 1/θ, and θ may underflow.
            log_angle = jnp.minimum((pole.log_gap - pole.log_half_width) / 2, 0)
            log_sum = jnp.where(log_angle < -8, LOG_2 / 2 - log_angle, -log1mexp(pole.angle))
            return log_leading - first * pole.angle + log_sum

        total = quadrature.cauchy_integral(poles, frame, resolvent_tail, first, smooth=False)
        least = jnp.minimum(least, jnp.where(first > poles.order, total, jnp.inf))
    ended = (degree >= f._polynomial_degree()) & ((not varied) | (lo <= 0))
    return jnp.where(ended, -jnp.inf, quadrature.round_up(least))


def _terms(f: Function) -> list[Function]:
    """The terms of a sum, each of which has one gap or none."""
    return _terms(f.first) + _terms(f.second) if isinstance(f, Sum) else [f]


def _expand_term(
    f: Function, lo: Array, hi: Array, capacity: int, last: Array, relative: bool
) -> Series:
    """Across a gap, the `tail` bounds the error outside it, and the polynomial is exact."""
    if not isinstance(f, Gapped):
        return expand(f, lo, hi, capacity, last, relative)
    coefficients = even_odd.coefficients(f, lo, hi, capacity, last)

    def errors() -> tuple[Array, Array]:
        room = jnp.asarray(capacity, lo.dtype)
        tails = jax.vmap(lambda a, b: log_tail(f.function, a, b, room))(*sides(f.gap, lo, hi))
        size = jnp.exp(quadrature.round_up(log_max_on(f, lo, hi)))
        misfit = even_odd.misfit(f, lo, hi, coefficients, jnp.exp(tails.max()))
        return jnp.fmin(misfit, size + jnp.abs(coefficients).sum()), size

    tail, size = detached(errors)
    across = Series(coefficients, jnp.zeros(capacity + 1, lo.dtype), tail, size)
    if f.needed:
        return across
    # With a singularity on the interval, the plain series is kept away from it, and unused.
    clear = largest_angle(lax.stop_gradient(f), lo, hi) > 0
    starts, ends = sides(lax.stop_gradient(f.gap), lo, hi)
    start, end = jnp.where(clear, lo, starts[0]), jnp.where(clear, hi, ends[0])
    plain = expand(f.function, start, end, capacity, last, relative)
    better = clear & ~(tail < plain.tail + plain.noise.sum())
    return jax.tree.map(lambda a, b: jnp.where(better, a, b), plain._replace(size=size), across)


def _log_error(f: Function, lo: Array, hi: Array, degree: Array, varied: bool) -> Array:
    if not isinstance(f, Gapped):
        return jnp.clip(log_tail(f, lo, hi, degree, varied), LOG_ZERO, LOG_INFINITY)
    across = even_odd.log_error(f, lo, hi, degree)
    if not f.needed:  # only the plain series resolves entries below the rounding of the largest
        floor = log_max_on(f, lo, hi) + math.log(eps(lo) / 8)
        across = jnp.fmin(jnp.maximum(across, floor), log_tail(f.function, lo, hi, degree, varied))
    return jnp.minimum(across, LOG_INFINITY)


def _as_real_exponential(f: Function) -> tuple[Array, Array | float] | None:
    """(scale, c) if f is e^(scale·(x + c)) with both real."""
    inner, shift = (f.function, f.amount) if isinstance(f, Shifted) else (f, 0.0)
    if isinstance(inner, Exp) and not (jnp.iscomplexobj(inner.scale) or jnp.iscomplexobj(shift)):
        return inner.scale, shift
    return None


def _bessel_coefficients(
    scale: Array, shift: Array | float, lo: Array, hi: Array, degree: int
) -> tuple[Array, Array]:
    """c_k = 2 e^(scale·centre) I_k(scale·h), from the ratios I_k / I_(k−1), recurring backward."""
    x = scale * (hi - lo) / 2
    start = degree + 16

    def step(ratios: Array, k: Array) -> tuple[Array, Array]:
        ratios = x / (2 * k + x * ratios)
        return ratios, ratios

    # Amos's bounds enclose the first ratio, and the recurrence keeps the true ratios between them.
    halves = jnp.array([[start + 0.5, start + 1.5], [start + 0.5, start + 0.5]], x.dtype)
    first = x / (halves[:, 0] + hypot(halves[:, 1], x))
    ratios = lax.scan(step, first, jnp.arange(1, start + 1, dtype=x.dtype), reverse=True)[1][
        :degree
    ]

    small = jnp.abs(x) < 1  # i0e has a kink at 0, which would spoil the derivatives
    exponent = scale * jnp.where(small, (lo + hi) / 2 + shift, jnp.where(x > 0, hi, lo) + shift)
    series = polynomial(I0_SERIES, jnp.where(small, x, 0) ** 2)
    leading = jnp.exp(exponent) * jnp.where(small, series, i0e(jnp.where(small, 1, x)))
    products = lax.scan(lambda c, r: (c * r, c * r), 2 * leading, ratios[:, 0])[1]
    coefficients = jnp.concatenate([leading[None], products])

    spread = jnp.abs(ratios[:, 1] - ratios[:, 0]) / jnp.maximum(
        jnp.abs(ratios).min(axis=1), tiny(x)
    )
    drift = jnp.concatenate([jnp.zeros(1, x.dtype), jnp.cumsum(spread + RATIO_ULPS * eps(x))])
    relative = jnp.expm1(jnp.minimum(drift, 30)) + eps(x) * (LEADING_ULPS + 2 * jnp.abs(exponent))
    return coefficients, jnp.abs(coefficients) * relative + tiny(x)


def _sampled(f: Function, z: Array, chords: Array) -> tuple[Array, Array]:
    """f at points around a closed contour, `chords` apart; and the mean of its errors there."""
    reach = 2 * eps(z) * (jnp.abs(z) + lax.stop_gradient(f._argument_shift()))

    def moved(values: Array) -> Array:
        """Rounding z moves f by about |z f′|."""
        return jnp.abs(jnp.roll(values, -1) - values) * (reach / chords)

    values, errors = f._rounded(z, moved)
    # Dividing by the number of points may flush every sample.
    return values, lax.stop_gradient(errors).mean() + z.size * tiny(z)


def _interval_coefficients(
    f: Function, lo: Array, hi: Array, degree: int, size: Array
) -> tuple[Array, Array]:
    """The coefficients of the interpolant. Each c_k left out is aliased to at most one of them."""
    points = 2 * 2 ** degree.bit_length()
    phases = jnp.asarray(2 * np.pi * np.fft.fftfreq(points), lo.dtype)
    x = Ellipse(lo, hi, jnp.zeros_like(lo)).coordinates(phases)[0]
    chords = (hi - lo) * jnp.abs(jnp.sin(phases + np.pi / points)) * math.sin(np.pi / points)
    values, error = _sampled(f, x, chords)
    coefficients = (2 * jnp.fft.fft(values / points)[: degree + 1]).at[0].multiply(0.5)
    noise = jnp.full(degree + 1, 2 * (FFT_ULPS * eps(lo) * size + error))
    return coefficients if jnp.iscomplexobj(values) else coefficients.real, noise


def _contour_coefficients(
    f: Function, lo: Array, hi: Array, degree: int, last: Array, points: int, aliasing: Array
) -> tuple[Array, Array]:
    """Each c_k by the trapezoidal rule on the ellipse that suits it best.

    On the ellipse χ the rounding in c_k is eps · max |f| · χ^(−k), which near the best χ is a
    small multiple of eps · |c_k|. The interval itself is always among the candidates.
    """
    # An ellipse this much wider, with f still analytic on it, puts aliasing below rounding.
    gap = -math.log(eps(lo)) / (points - degree)
    orders = jnp.arange(degree + 1, dtype=lo.dtype)
    phases = jnp.asarray(2 * np.pi * np.fft.fftfreq(points), lo.dtype)

    def choose_ellipses() -> tuple[Array, Array]:
        room = largest_angle(f, lo, hi) * (1 - 16 * eps(lo)) - gap

        def for_order(k: Array) -> tuple[Array, Array]:
            def cost(z: Array) -> Array:
                angle = jnp.maximum(room, 0) * jax.nn.sigmoid(z)
                log_max = log_max_on(f, lo, hi, angle + gap)
                overflows = log_max > 0.8 * log_largest(lo)
                return jnp.where(overflows, jnp.inf, log_max - k * angle - log_size(angle))

            z, least = minimise(cost, jnp.full_like(lo, -24), jnp.full_like(lo, 4))
            angle = jnp.where((room > 0) & (least < jnp.inf), room * jax.nn.sigmoid(z), 0)
            return angle, jnp.where(angle > 0, log_max_on(f, lo, hi, angle + gap), jnp.inf)

        aimed = last * jnp.linspace(0, 1, ELLIPSES, dtype=lo.dtype)[1:] ** 2
        angles, log_maxima = jax.vmap(for_order)(jnp.ceil(aimed))
        log_maxima = jnp.append(log_maxima, log_max_on(f, lo, hi))
        return jnp.append(angles, 0), log_maxima

    angles, log_maxima = detached(choose_ellipses)

    def on_ellipse(choice: tuple[Array, Array]) -> tuple[Array, Array]:
        angle, log_max = choice
        z = lax.complex(*Ellipse(lo, hi, angle).coordinates(phases))
        chords = (
            (hi - lo) * jnp.abs(jnp.sinh(angle + 1j * (phases + np.pi / points))) * np.pi / points
        )
        values, error = _sampled(f, z, chords)
        transform = jnp.fft.fft(values / points)[: degree + 1]
        finite = jnp.isfinite(log_max)
        log_rounding = jnp.where(finite, log_max, 0) + jnp.log(
            eps(lo) * (FFT_ULPS + orders * angle)
        )
        log_noise = jnp.logaddexp(log_rounding, jnp.log(error)) - orders * angle
        half_decay = jnp.exp(-orders * angle / 2)  # in two factors, lest it underflow alone
        noise = jnp.where(finite, 2 * jnp.exp(log_noise), jnp.inf)
        return 2 * transform * half_decay * half_decay, lax.stop_gradient(noise)

    candidates, noise = map_in_batches(on_ellipse, (angles, log_maxima), max(2**20 // points, 1))
    on_interval = jnp.arange(ELLIPSES) == ELLIPSES - 1
    scores = noise + jnp.where(on_interval, aliasing / (degree + 1), 0)[:, None]
    best = jnp.argmin(jnp.where(jnp.isnan(scores), jnp.inf, scores)[::-1], axis=0)
    best = ELLIPSES - 1 - best  # ties go to the interval
    coefficients = jnp.take_along_axis(candidates, best[None], axis=0)[0].at[0].multiply(0.5)
    noise = jnp.take_along_axis(noise, best[None], axis=0)[0] + tiny(lo)
    # The aliasing of all the interval's coefficients together: charge it to the last of them.
    final = jnp.max(orders, where=(best == ELLIPSES - 1) & (orders <= last), initial=-1)
    noise += jnp.where(orders == final, aliasing, 0)
    is_complex = jnp.iscomplexobj(jax.eval_shape(f._value, lo[None]))
    return coefficients if is_complex else coefficients.real, noise
