"""Chebyshev series whose coefficients keep their relative accuracy, with bounds on all errors."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import i0e

from jaxdecay import inequalities, quadrature
from jaxdecay._numerics import eps, hypot, log_largest, log_size, map_in_batches, polynomial, tiny
from jaxdecay._tracing import detached
from jaxdecay.functions.base import Function, Shifted
from jaxdecay.functions.domain import largest_angle, log_max_on
from jaxdecay.functions.exponential import Exp
from jaxdecay.functions.regions import Ellipse
from jaxdecay.quadrature.measures import Atoms
from jaxdecay.quadrature.rules import minimise

ELLIPSES = 16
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


def expand(f: Function, lo: Array, hi: Array, capacity: int, degree: Array | None = None) -> Series:
    """The series of a prepared function up to `capacity`, with zeros past `degree` if it is given.

    Its derivatives are in f's parameters alone.
    """
    last = jnp.asarray(capacity if degree is None else degree, lo.dtype)
    lo, hi = lax.stop_gradient((lo, hi))
    # The contour rule's number of points, and the tail that it aliases.
    points = max(256, 2 ** math.ceil(math.log2(8 * (capacity + 1))))

    def sizes() -> tuple[Array, Array]:
        degrees = jnp.stack([last, points - last - 1])
        return jax.vmap(lambda k: log_tail(f, lo, hi, k))(degrees), log_max_on(f, lo, hi)

    log_tails, log_max = detached(sizes)
    (tail, aliasing), size = jnp.exp(log_tails), jnp.exp(quadrature.round_up(log_max))
    exponential = _as_real_exponential(f)
    if exponential:
        coefficients, noise = _bessel_coefficients(*exponential, lo, hi, capacity)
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
    frame, first = quadrature.Frame.around(lo, hi), degree + 1
    least = jnp.full_like(lo, jnp.inf)
    if not _as_real_exponential(f):
        widest = largest_angle(f, lo, hi)
        least = inequalities.ellipse(lambda angle: log_max_on(f, lo, hi, angle), widest, first)[0]
    # The Laplace tail is sharper, and the only one when the spectrum ends on a singularity.
    mixture = f._laplace(lo)
    if mixture and quadrature.is_real(mixture):
        atomic = all(isinstance(piece, Atoms) for piece in mixture.pieces)
        if atomic or any(s.closed is not False for s in f._singularities()):
            log_h = jnp.log((hi - lo) / (2 * frame.unit))

            def kernel(time: inequalities.Time) -> Array:
                return jnp.minimum(inequalities.bessel_tail(time.log_real + log_h, first), 0)

            total = quadrature.laplace_integral(mixture, frame, kernel, first)
            usable = (first > mixture.order) & jnp.isinf(f._polynomial_degree())
            least = jnp.minimum(least, jnp.where(usable, total, jnp.inf))
    ended = (degree >= f._polynomial_degree()) & ((not varied) | (lo <= 0))
    return jnp.where(ended, -jnp.inf, quadrature.round_up(least))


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
    drift = jnp.concatenate([jnp.zeros(1, x.dtype), jnp.cumsum(spread + 3 * eps(x))])
    relative = jnp.expm1(jnp.minimum(drift, 30)) + eps(x) * (6 + 2 * jnp.abs(exponent))
    return coefficients, jnp.abs(coefficients) * relative + tiny(x)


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
        values = f._value(z)
        transform = jnp.fft.fft(values / points)[: degree + 1]
        # Rounding z moves f by about |z f′|, read off the samples.
        chords = (
            (hi - lo) * jnp.abs(jnp.sinh(angle + 1j * (phases + np.pi / points))) * np.pi / points
        )
        slopes = jnp.abs(jnp.roll(values, -1) - values) / chords
        moved = jnp.mean(slopes * (jnp.abs(z) + f._argument_shift()))
        finite = jnp.isfinite(log_max)
        log_max = jnp.where(finite, log_max, 0)
        ulps = 4 + jnp.abs(jnp.maximum(log_max, -log_largest(lo))) + orders * angle
        log_noise = jnp.logaddexp(log_max + jnp.log(ulps), log_size(2 * moved)) - orders * angle
        half_decay = jnp.exp(-orders * angle / 2)  # in two factors, lest it underflow alone
        noise = jnp.where(finite, 2 * eps(lo) * jnp.exp(log_noise), jnp.inf)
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
