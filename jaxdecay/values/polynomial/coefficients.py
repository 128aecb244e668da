"""Chebyshev coefficients, each with a bound on its error."""

import math

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, special, xp
from jaxdecay._core.minimise import minimise_roughly
from jaxdecay._core.numerics import eps, log_largest, log_size, norm, tiny
from jaxdecay._jax.batching import map_in_batches
from jaxdecay._jax.derivatives import detached, with_derivatives_of
from jaxdecay._jax.elementary import polynomial
from jaxdecay._jax.loops import batch_maximum, bounded_loop
from jaxdecay._jax.slopes import hypot, logaddexp
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import largest_angle, log_max_on
from jaxdecay.functions.regions import Ellipse
from jaxdecay.values.polynomial.slopes import log_slopes

ELLIPSES = 17  # the last two are a modest one and the interval
POINTS_AT_ONCE = 2**14  # on the ellipses that are sampled together
MODEST = 32  # its width, beside the size of the spectrum
SLOPE_NOISE = 256  # the most rounding in a slope, beside that on the interval
FFT_ULPS = 4  # of the largest sample, in each coefficient
RATIO_ULPS = 5  # a step of the Bessel recurrence, whose division may err by 2
EXTRA_RATIOS = 16  # past the degree, so that the first guess is forgotten
LEADING_ULPS = 16  # 8 for i0e, and the rest for exp and the products
I0_SERIES = [1 / (4**k * math.factorial(k) ** 2) for k in range(10)]


def bessel_coefficients(
    scale: Array, shift: Array | float, lo: Array, hi: Array, capacity: int, degree: int | Array
) -> tuple[Array, Array]:
    """Return c_k = 2 e^(scale·(centre + shift)) I_k(scale·h) up to the degree, and their errors.

    They come from the ratios I_k / I_(k−1), recurring backward. Past the degree they mean nothing.
    """
    x = scale * (hi - lo) / 2
    degree = degree if isinstance(degree, int) else batch_maximum(degree.astype(xp.int32))
    start = degree + EXTRA_RATIOS
    length = capacity + EXTRA_RATIOS + 1

    def descend(done: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        k = xp.maximum(start - done, 0)
        ratios = x / (2 * xp.maximum(k, 1).astype(x.dtype) + x * state[0])
        return ratios, lax.dynamic_update_index_in_dim(state[1], ratios, k, 0)

    # Amos's bounds enclose the first ratio, and the recurrence keeps the true ratios between them.
    order = xp.asarray(start, x.dtype) + 0.5
    first = x / (order + hypot(order + xp.array([1, 0], x.dtype), x))
    ratios = bounded_loop(descend, start, length, (first, xp.zeros((length, 2), x.dtype)))[1]

    small = xp.abs(x) < 1  # i0e has a kink at 0, which would spoil the derivatives
    exponent = scale * xp.where(small, (lo + hi) / 2 + shift, xp.where(x > 0, hi, lo) + shift)
    series = polynomial(I0_SERIES, xp.where(small, x, 0) ** 2)
    leading = xp.exp(exponent) * xp.where(small, series, special.i0e(xp.where(small, 1, x)))
    leading_error = eps(x) * (LEADING_ULPS + 2 * xp.abs(lax.stop_gradient(exponent)))

    def with_error(coefficient: Array, drift: Array) -> Array:
        relative = xp.expm1(xp.minimum(drift, 30)) + leading_error
        return xp.stack([coefficient, lax.stop_gradient(xp.abs(coefficient) * relative)])

    def ascend(done: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        coefficient, drift, table = state
        bounds = ratios[done + 1]
        below, above = lax.stop_gradient(bounds)
        spread = xp.abs(above - below) / xp.maximum(xp.minimum(abs(below), abs(above)), tiny(x))
        coefficient = coefficient * bounds[0]
        drift = drift + spread + RATIO_ULPS * eps(x)
        row = with_error(coefficient, drift)
        return coefficient, drift, lax.dynamic_update_index_in_dim(table, row, done + 1, 0)

    zero = xp.zeros_like(leading)
    table = xp.zeros((length, 2), x.dtype).at[0].set(with_error(leading, zero))
    state: tuple[Array, ...] = 2 * leading, zero, table
    table = bounded_loop(ascend, degree, capacity, state)[2][: capacity + 1]
    return table[:, 0], table[:, 1] + tiny(x)


def _sampled(f: Function, z: Array, chords: Array) -> tuple[Array, Array]:
    """Return f at points around a closed contour, `chords` apart, and its errors there."""
    reach = 2 * eps(z) * (xp.abs(z) + lax.stop_gradient(f._argument_shift()))

    def moved(values: Array) -> Array:
        """Rounding z moves f by about |z f′|."""
        return xp.abs(xp.roll(values, -1) - values) * (reach / chords)

    values, errors = f._rounded(z, moved)
    # Dividing by the number of points may flush every sample.
    return values, lax.stop_gradient(errors) + z.size * tiny(z)


def interval_coefficients(
    f: Function, lo: Array, hi: Array, degree: int, last: Array, size: Array
) -> tuple[Array, Array]:
    """Return the coefficients of the interpolant.

    Each c_k left out is aliased to at most one of them.

    By Parseval's identity, the errors of those up to the `last` have a sum that grows only with
    the root of their number. Where that is less, it is all charged to the last.
    """
    points = 2 * 2 ** degree.bit_length()
    phases = xp.asarray(2 * np.pi * np.fft.fftfreq(points), lo.dtype)
    x = Ellipse(lo, hi, xp.zeros_like(lo)).coordinates(phases)[0]
    chords = (hi - lo) * xp.abs(xp.sin(phases + np.pi / points)) * math.sin(np.pi / points)
    values, errors = _sampled(f, x, chords)
    coefficients = (2 * xp.fft.fft(values / points)[: degree + 1]).at[0].multiply(0.5)
    each = 2 * (FFT_ULPS * eps(lo) * size + errors.mean())
    total = xp.sqrt(2 * (last + 1)) * (FFT_ULPS * eps(lo) * size + norm(errors) / points**0.5)
    noise = xp.where(total < (last + 1) * each, total * (xp.arange(degree + 1) == last), each)
    return coefficients if xp.iscomplexobj(values) else coefficients.real, noise


def contour_coefficients(
    f: Function,
    lo: Array,
    hi: Array,
    degree: int,
    last: Array,
    points: int,
    aliasing: Array,
    varies_weights: bool,
) -> tuple[Array, Array]:
    """Return each c_k by the trapezoidal rule on the ellipse that suits it best.

    On the ellipse χ the rounding in c_k is eps · max |f| · χ^(−k), which near the best χ is a
    small multiple of eps · |c_k|. The interval itself is always among the candidates. If a
    derivative `varies_weights` of f, it may come from another ellipse than the value.
    """
    # An ellipse this much wider, with f still analytic on it, puts aliasing below rounding.
    gap = -math.log(eps(lo)) / (points - degree)
    orders = xp.arange(degree + 1, dtype=lo.dtype)
    phases = xp.asarray(2 * np.pi * np.fft.fftfreq(points), lo.dtype)

    def choose_ellipses() -> tuple[Array, Array]:
        widest = largest_angle(f, lo, hi) * (1 - 16 * eps(lo)) - gap
        aimed = xp.ceil(last * xp.linspace(0, 1, ELLIPSES - 1, dtype=lo.dtype)[1:] ** 2)

        def cost(z: Array) -> Array:
            angle = xp.maximum(widest, 0) * special.expit(z)
            log_max = log_max_on(f, lo, hi, angle + gap)
            overflows = log_max > 0.8 * log_largest(lo)
            return xp.where(overflows, xp.inf, log_max - aimed * angle - log_size(angle))

        z, least = minimise_roughly(cost, xp.full_like(aimed, -24), xp.full_like(aimed, 4))
        angles = xp.where((widest > 0) & (least < xp.inf), widest * special.expit(z), 0)
        log_maxima = xp.where(angles > 0, log_max_on(f, lo, hi, angles + gap), xp.inf)
        size = xp.maximum(xp.maximum(-lo, hi), 1)
        modest = xp.minimum(angles[0], xp.arcsinh(MODEST * size / (hi - lo)))
        log_maxima = xp.append(log_maxima, xp.stack([log_maxima[0], log_max_on(f, lo, hi)]))
        return xp.append(angles, xp.stack([modest, 0])), log_maxima

    angles, log_maxima = detached(choose_ellipses)
    coarse = Ellipse(lo, hi, angles[:, None]).coordinates(phases[:: points // 64])
    slopes = log_slopes(f, lax.complex(*coarse)) if varies_weights else None
    if slopes is not None:  # an overflow would make a gradient NaN, even on an unused ellipse
        overflows = (slopes > 0.8 * log_largest(lo)).any(axis=0) & (angles > 0)
        angles = xp.where(overflows, 0, angles)
        log_maxima = xp.where(overflows, xp.inf, log_maxima)

    def on_ellipse(choice: tuple[Array, Array]) -> tuple[Array, Array]:
        angle, log_max = choice
        z = lax.complex(*Ellipse(lo, hi, angle).coordinates(phases))
        chords = (
            (hi - lo) * xp.abs(xp.sinh(angle + 1j * (phases + np.pi / points))) * np.pi / points
        )
        values, errors = _sampled(f, z, chords)
        transform = xp.fft.fft(values / points)[: degree + 1]
        finite = xp.isfinite(log_max)
        log_rounding = xp.where(finite, log_max, 0) + xp.log(eps(lo) * (FFT_ULPS + orders * angle))
        log_noise = logaddexp(log_rounding, xp.log(errors.mean())) - orders * angle
        half_decay = xp.exp(-orders * angle / 2)  # in two factors, lest it underflow alone
        noise = xp.where(finite, 2 * xp.exp(log_noise), xp.inf)
        return 2 * transform * half_decay * half_decay, lax.stop_gradient(noise)

    candidates, noise = map_in_batches(
        on_ellipse, (angles, log_maxima), max(POINTS_AT_ONCE // points, 1)
    )
    on_interval = xp.arange(ELLIPSES) == ELLIPSES - 1
    scores = noise + xp.where(on_interval, aliasing / (degree + 1), 0)[:, None]
    best = xp.argmin(xp.where(xp.isnan(scores), xp.inf, scores)[::-1], axis=0)
    best = ELLIPSES - 1 - best  # ties go to the interval
    # Where f is nearly constant the best ellipse is vast, and so is the rounding in ∂²c₁/∂p².
    vast = (orders <= 1) & (angles[best] > angles[-2]) & (angles[-2] < angles[0])
    for_slopes = xp.where(vast, -2, best)
    if slopes is not None:  # where a term vanishes, an ellipse that suits f may not suit its slope
        noisy = slopes[:, for_slopes] - orders * angles[for_slopes] > slopes[:, -1:] + math.log(
            SLOPE_NOISE
        )
        for_slopes = xp.where(noisy.any(axis=0), -1, for_slopes)
    chosen = (xp.take_along_axis(candidates, k[None], axis=0)[0] for k in (best, for_slopes))
    coefficients = with_derivatives_of(*chosen).at[0].multiply(0.5)
    noise = xp.take_along_axis(noise, best[None], axis=0)[0] + tiny(lo)
    # The aliasing of all the interval's coefficients together: charge it to the last of them.
    final = xp.max(orders, where=(best == ELLIPSES - 1) & (orders <= last), initial=-1)
    noise += xp.where(orders == final, aliasing, 0)
    is_complex = xp.iscomplexobj(f._value(lo[None]))
    return coefficients if is_complex else coefficients.real, noise
