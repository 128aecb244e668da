"""The paper's other completely monotonic and Cauchy–Stieltjes functions."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, i1e
from jax.typing import ArrayLike

from jaxdecay._checks import as_scalar, require
from jaxdecay._elementary import log1p, polynomial
from jaxdecay._numerics import (
    LOG_ZERO,
    eps,
    hypot,
    log_abs,
    log_size,
    logaddexp,
    modulus_plus_real,
    reciprocal,
    tiny,
)
from jaxdecay._tracing import eagerly, poison
from jaxdecay.functions.base import Function
from jaxdecay.functions.exponential import phi1_value
from jaxdecay.functions.powers import InverseRoot
from jaxdecay.functions.regions import Region, Singularity
from jaxdecay.quadrature.measures import Atoms, Density, Mixture

LOG1P_SERIES = [(-1) ** k / (k + 1) for k in range(18)]
E1_SERIES = [0.0] + [(-1) ** (k + 1) / (k * math.factorial(k)) for k in range(1, 24)]
SINE_LOBES = 24


class Log1pInverse(Function):
    def _value(self, x: Array) -> Array:
        return log1p(reciprocal(x))

    def _log_max(self, region: Region) -> Array:
        point, log_factor = cut_majorant(region)
        return log_size(self._value(point)) + log_factor

    def _singularities(self) -> list[Singularity]:
        return [Singularity(jnp.asarray(0.0), cut=True)]

    def _laplace(self, like: Array) -> Mixture:
        def log_mass(t: Array) -> Array:  # 1 − e^(−τ)
            return jnp.log(-jnp.expm1(-jnp.exp(jnp.clip(t, -40, 5)))) + jnp.minimum(t + 40, 0)

        return Mixture((Density(jnp.zeros_like(like), log_mass, log_scale=0.0),))

    def _cauchy(self, like: Array) -> Mixture:
        density = Density(jnp.zeros_like(like), lambda t: t, jnp.ones_like(like))
        return Mixture((density,), sharpest=True)

    def _needs_ellipse(self, lo: Array) -> bool:
        return False


class ExpInverse(Function):
    _has_isolated_singularity = True

    def _value(self, x: Array) -> Array:
        return jnp.exp(reciprocal(x))

    def _log_max(self, region: Region) -> Array:
        boxes = region.boxes()
        inverse = jnp.exp(jnp.minimum(-log_abs(boxes.least_modulus()), math.log(-LOG_ZERO)))
        return jnp.where(boxes.right > 0, inverse, 0)

    def _singularities(self) -> list[Singularity]:
        return [Singularity(jnp.asarray(0.0))]

    def _laplace(self, like: Array) -> Mixture:
        def log_mass(t: Array) -> Array:  # √τ I₁(2√τ)
            root = jnp.exp(jnp.clip(t, -40, 100) / 2)
            return jnp.log(root * i1e(2 * root)) + 2 * root + jnp.minimum(t + 40, 0)

        zero = jnp.zeros_like(like)
        return Mixture((Atoms(zero[None], zero[None]), Density(zero, log_mass, log_scale=0.0)))

    def _needs_ellipse(self, lo: Array) -> Array:
        return lo <= 0


class Log1pRatio(Function):
    def _value(self, x: Array) -> Array:
        small = jnp.abs(x) < 0.1
        large = jnp.where(small, 1, x)
        series = polynomial(LOG1P_SERIES, jnp.where(small, x, 0))
        return jnp.where(small, series, log1p(large) / large)

    def _log_max(self, region: Region) -> Array:
        point, log_factor = cut_majorant(region.shifted(jnp.ones_like(region.lo)))
        return log_size(self._value(point - 1)) + log_factor

    def _singularities(self) -> list[Singularity]:
        return [Singularity(jnp.asarray(-1.0), cut=True)]

    def _laplace(self, like: Array) -> Mixture:
        zero = jnp.zeros_like(like)
        return Mixture((Density(zero, lambda t: t + _log_scaled_e1(t), rate=1.0, log_scale=0.0),))

    def _cauchy(self, like: Array) -> Mixture:
        density = Density(jnp.ones_like(like), lambda t: -logaddexp(0, -t), log_scale=0.0)
        return Mixture((density,), sharpest=True)

    def _needs_ellipse(self, lo: Array) -> bool:
        return False


class ExpSqrtRatio(Function):
    t: Array

    def _value(self, x: Array) -> Array:
        root = jnp.sqrt(x)
        return -self.t / root * phi1_value(-self.t * root)

    def _weights(self) -> Array:
        return self.t

    def _with_slopes(self) -> Function:
        return self + InverseRoot(
            eagerly(jnp.asarray, -0.5, dtype=self.t.dtype)
        )  # the slope at t = 0

    def _log_max(self, region: Region) -> Array:
        # |f(z)| = t |φ₁(−t√z)| / √|z|, and |φ₁(−w)| is at most φ₁(−Re w) and 2/|w|.
        boxes = region.boxes()
        root = jnp.exp(log_abs(boxes.least_modulus()) / 2)
        real_root = jnp.exp(log_abs(modulus_plus_real(boxes.left, boxes.least_imag()) / 2) / 2)
        log_phi1 = jnp.minimum(
            log_size(phi1_value(-self.t * real_root)), math.log(2) - log_size(self.t * root)
        )
        return self._log_t() - log_abs(root) + log_phi1

    def _singularities(self) -> list[Singularity]:
        return [Singularity(jnp.zeros_like(self.t), cut=True)]

    def _laplace(self, like: Array) -> Mixture:
        log_half = self._log_t() - math.log(2)

        def log_mass(t: Array) -> Array:  # τ erf(t/(2√τ))
            z = log_half - t / 2
            return t + jnp.log(erf(jnp.exp(jnp.clip(z, -20, 3)))) + jnp.minimum(z + 20, 0)

        return Mixture((Density(jnp.zeros_like(like), log_mass, log_scale=2 * log_half),))

    def _cauchy(self, like: Array) -> Mixture:
        log_t = self._log_t()
        last = math.log(SINE_LOBES * math.pi)

        def log_mass(t: Array) -> Array:
            # |sin(t√s)|/π. Past the first lobes the mean of |sin| serves, which errs upward
            # against a kernel that is convex and falling.
            z = log_t + t / 2
            lobes = log_size(jnp.sin(jnp.exp(jnp.clip(z, -20, last)))) + jnp.minimum(z + 20, 0)
            return jnp.where(z < last, lobes, math.log(2 / math.pi)) - math.log(math.pi)

        phases = jnp.asarray(np.arange(1, 3 * SINE_LOBES + 1) * np.pi / 3, like.dtype)
        kinks = jnp.exp(jnp.minimum(2 * (jnp.log(phases) - log_t), 80))
        zero = jnp.zeros_like(like)
        return Mixture(
            (Density(zero, log_mass, log_scale=-2 * log_t, kinks=kinks),), in_place=False
        )

    def _needs_ellipse(self, lo: Array) -> bool:
        return False

    def _log_t(self) -> Array:
        """Raised clear of underflow, so that at t = 0 a bound has its slope from the right."""
        return log_size(self.t + tiny(self.t) / eps(self.t))


def cut_majorant(region: Region) -> tuple[Array, Array]:
    """A point x > 0 and log c for each box, with c |z + s| ≥ x + s for all s ≥ 0 and z in it.

    So a Cauchy mixture is at most c times its total variation's value at x. Around the real
    axis this is |z + s| ≥ Re z + s, and elsewhere |z + s| ≥ (|z| + s) cos(arg z / 2).
    """
    boxes = region.boxes()
    right = (boxes.left > 0) & (region.lift == 0)
    corner = boxes.left, boxes.least_imag()
    log_cosine = (log_abs(modulus_plus_real(*corner)) - log_size(2 * hypot(*corner))) / 2
    point = jnp.where(right, boxes.left, jnp.exp(log_size(boxes.least_modulus())))
    return point, jnp.where(right, 0, -log_cosine)


def _log_scaled_e1(t: Array) -> Array:
    """log(e^τ E₁(τ)) at τ = e^t: the series up to τ = 2, then the continued fraction."""
    near = t < math.log(2)
    small_t = jnp.where(near, t, 0)
    small = jnp.exp(small_t)
    series = small + jnp.log(polynomial(E1_SERIES, small) - np.euler_gamma - small_t)
    large = jnp.exp(jnp.where(near, 1, jnp.minimum(t, 40)))
    fraction = large + 61
    for k in range(30, 0, -1):
        fraction = large + (2 * k - 1) - k * k / fraction
    return jnp.where(near, series, -jnp.log(fraction) - jnp.maximum(t - 40, 0))


def log1p_inverse() -> Function:
    """Return the function log(1 + 1/x).

    Returns:
        A `Function`, for a positive definite matrix.

    Examples:
        >>> print(f"{fn.log1p_inverse()(1.0):.6f}")
        0.693147
    """
    return Log1pInverse()


def exp_inverse() -> Function:
    """Return the function e^(1/x).

    Returns:
        A `Function`, for a matrix that is positive or negative definite.

    Examples:
        >>> print(f"{fn.exp_inverse()(1.0):.6f}")
        2.718282
    """
    return ExpInverse()


def log1p_ratio() -> Function:
    """Return the function log(1 + x)/x.

    Returns:
        A `Function`, for a spectrum above −1.

    Examples:
        >>> float(fn.log1p_ratio()(0.0))
        1.0
    """
    return Log1pRatio()


def exp_sqrt_ratio(t: ArrayLike) -> Function:
    """Return the function (e^(−t√x) − 1)/x.

    Args:
        t: One real number from 0, which may be traced.

    Returns:
        A `Function`, for a positive definite matrix.

    Raises:
        ValueError: If a parameter is not one number of the kind stated.

    Examples:
        >>> print(f"{fn.exp_sqrt_ratio(1.0)(2.0):.5f}")
        -0.37844
    """
    t = as_scalar(t, "t", real=True)
    ok = require(eagerly(jnp.greater_equal, t, 0), lambda: f"t must be 0 or more; got {t}.")
    return ExpSqrtRatio(poison(t, ok))
