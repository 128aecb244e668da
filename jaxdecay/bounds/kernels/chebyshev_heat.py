"""The Laplace kernel that knows only the spectrum and the distance."""

import math

import jax
import numpy as np
import scipy.special
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.minimise import minimise
from jaxdecay._core.numerics import LOG_2, LOG_RANGE, asinh_exp, log1mexp, log_largest, log_size
from jaxdecay._jax import elementary
from jaxdecay._jax.rules import custom_jvp
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._jax.slopes import hypot, logaddexp
from jaxdecay.bounds.kernels.base import LaplaceKernel
from jaxdecay.bounds.points import Time
from jaxdecay.bounds.views import Place

LOG_LEAST_ANGLE = -20  # where a search for θ starts; less gains nothing within 2³¹ steps


def _bessel_fit() -> list[float]:
    """A polynomial in 2/s − 1 that lies above √(2πs) e^(−s) I₀(s) for s ≥ 1, by at most 4e-5."""
    inverse = np.linspace(1e-9, 1, 2001)
    exact = np.sqrt(2 * np.pi / inverse) * scipy.special.i0e(1 / inverse)
    fit = np.polynomial.Polynomial.fit(inverse, exact, 12, domain=(0, 1))
    return [float(c) for c in (fit + 1.01 * (exact - fit(inverse)).max()).coef]


BESSEL_FIT = _bessel_fit()  # far cheaper than i0e, whose derivative also cancels at large s


class ChebyshevHeat(LaplaceKernel):
    """With x = |τ| h, s = √(x² + d²) and θ = asinh(d/x), for real τ and d ≥ 1:

    min{1/2, 2 exp(s − x − dθ) · min{1, e^(−s) I₀(s) / (1 − e^(−θ))}}.

    This bounds the tail of the Chebyshev series. For complex τ see `_chebyshev_wave`.
    """

    def log_bound(self, time: Time, place: Place) -> Array:
        d = xp.maximum(self.axis.steps(place.offset), 1)
        log_h = xp.log(self.axis.half_width)
        if time.log_imag is None:
            kernel = xp.minimum(bessel_tail(time.log_real + log_h, d), -LOG_2)
        else:
            kernel = _chebyshev_wave(time.log_real + log_h, time.log_imag + log_h, d)
        return xp.where(place.offset == 0, 0, kernel)


@custom_jvp
def bessel_tail(log_x: Array, d: Array) -> Array:
    """2 e^(−x) Σ_{k ≥ d} I_k(x) is at most the second term of `ChebyshevHeat`, for d ≥ 1."""
    return _bessel_tail(log_x, d)


@bessel_tail.defjvp
@standard_numerics()
def _bessel_tail_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # One slope for each entry: reverse mode then stores one array, not every intermediate.
    log_x, d = primals
    value, slope = jax.jvp(lambda t: _bessel_tail(t, d), (log_x,), (xp.ones_like(log_x),))
    return value, slope * tangents[0]


def walk_exponent(log_x: Array, d: Array) -> tuple[Array, Array, Array]:
    """The least x (cosh θ − 1) − dθ over θ, which is s − x − dθ; with tanh(θ/2) and 1/s there."""
    log_ratio = elementary.log(d) - log_x
    ratio = xp.exp(xp.clip(log_ratio, -LOG_RANGE, LOG_RANGE))
    root = xp.sqrt(1 + ratio * ratio)
    half_tanh = ratio / (1 + root)
    angle = elementary.log1p(ratio + ratio * half_tanh) + xp.maximum(log_ratio - LOG_RANGE, 0)
    return d * (half_tanh - angle), half_tanh, ratio / (d * root)


def _bessel_tail(log_x: Array, d: Array) -> Array:
    exponent, half_tanh, inverse_s = walk_exponent(log_x, d)
    peak = elementary.polynomial(BESSEL_FIT, 2 * inverse_s - 1) * xp.sqrt(inverse_s / (2 * math.pi))
    return exponent + elementary.log(xp.minimum(peak * (1 + half_tanh) / half_tanh, 2))


def _chebyshev_wave(log_x: Array, log_y: Array, d: Array) -> Array:
    """For τh = x + iy, the least of 1, of the tail from |I_k(z)| ≤ I_k(|z|), and over θ > 0 of

    2 exp(√(x² cosh² θ + y² sinh² θ) − |x| − dθ) / (1 − e^(−θ)).
    """
    x = xp.exp(log_x)
    log_modulus = logaddexp(2 * log_x, 2 * log_y) / 2

    def excess(log_side: Array) -> Array:  # √(x² + side²) − x
        side = xp.exp(xp.minimum(log_side, 0.4 * log_largest(x) + xp.maximum(log_x, 0)))
        return side * xp.exp(log_side - log_size(hypot(x, side) + x))

    def cost(log_angle: Array) -> Array:
        angle = xp.exp(log_angle)
        growth = excess(log_modulus + angle + log1mexp(2 * angle) - LOG_2)
        return LOG_2 + growth - d * angle - log1mexp(angle)

    last = log_angle_limit(log_modulus, d)
    on_ellipse = minimise(cost, xp.full_like(last, LOG_LEAST_ANGLE), last)[1]
    return xp.minimum(xp.minimum(on_ellipse, excess(log_y) + bessel_tail(log_modulus, d)), 0)


def log_angle_limit(log_rate: Array, distance: Array) -> Array:
    """The log of a θ past the minimiser of rate · sinh θ − distance · θ."""
    return xp.log(asinh_exp(xp.log(distance + 1) - log_rate) + 1)
