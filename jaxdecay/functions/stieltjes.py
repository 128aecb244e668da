"""The paper's other completely monotonic and Cauchy–Stieltjes functions."""

import math

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdecay._arrays import special, xp
from jaxdecay._core.checks import as_scalar, is_at_least, require
from jaxdecay._core.kernels import on_device
from jaxdecay._core.numerics import LOG_ZERO, eps, log_abs, log_size, modulus_plus_real, tiny
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.elementary import log1p, polynomial
from jaxdecay._jax.slopes import hypot, logaddexp, reciprocal
from jaxdecay.functions.base import Function
from jaxdecay.functions.exponential import phi1_value
from jaxdecay.functions.measures import Atoms, Density, Mixture
from jaxdecay.functions.powers import InverseRoot
from jaxdecay.functions.regions import Region, Singularity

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
        return [Singularity(xp.asarray(0.0), cut=True)]

    def _direction(self, centre: Array) -> Array:
        return xp.ones_like(centre)

    def _laplace(self, like: Array) -> Mixture:
        def log_mass(t: Array) -> Array:  # 1 − e^(−τ)
            return xp.log(-xp.expm1(-xp.exp(xp.clip(t, -40, 5)))) + xp.minimum(t + 40, 0)

        return Mixture((Density(xp.zeros_like(like), log_mass, log_scale=0.0),))

    def _cauchy(self, like: Array) -> Mixture:
        density = Density(xp.zeros_like(like), lambda t: t, xp.ones_like(like))
        return Mixture((density,), sharpest=True)

    def _needs_ellipse(self, lo: Array) -> bool:
        return False


class ExpInverse(Function):
    _has_isolated_singularity = True

    def _value(self, x: Array) -> Array:
        return xp.exp(reciprocal(x))

    def _log_max(self, region: Region) -> Array:
        boxes = region.boxes()
        inverse = xp.exp(xp.minimum(-log_abs(boxes.least_modulus()), math.log(-LOG_ZERO)))
        return xp.where(boxes.right > 0, inverse, 0)

    def _singularities(self) -> list[Singularity]:
        return [Singularity(xp.asarray(0.0))]

    def _direction(self, centre: Array) -> Array:
        return xp.maximum(xp.sign(centre), 0)

    def _laplace(self, like: Array) -> Mixture:
        def log_mass(t: Array) -> Array:  # √τ I₁(2√τ)
            root = xp.exp(xp.clip(t, -40, 100) / 2)
            return xp.log(root * special.i1e(2 * root)) + 2 * root + xp.minimum(t + 40, 0)

        zero = xp.zeros_like(like)
        return Mixture((Atoms(zero[None], zero[None]), Density(zero, log_mass, log_scale=0.0)))

    def _needs_ellipse(self, lo: Array) -> Array:
        return lo <= 0


class Log1pRatio(Function):
    def _value(self, x: Array) -> Array:
        small = xp.abs(x) < 0.1
        large = xp.where(small, 1, x)
        series = polynomial(LOG1P_SERIES, xp.where(small, x, 0))
        return xp.where(small, series, log1p(large) / large)

    def _log_max(self, region: Region) -> Array:
        point, log_factor = cut_majorant(region.shifted(xp.ones_like(region.lo)))
        return log_size(self._value(point - 1)) + log_factor

    def _singularities(self) -> list[Singularity]:
        return [Singularity(xp.asarray(-1.0), cut=True)]

    def _direction(self, centre: Array) -> Array:
        return xp.ones_like(centre)

    def _laplace(self, like: Array) -> Mixture:
        zero = xp.zeros_like(like)
        return Mixture((Density(zero, lambda t: t + _log_scaled_e1(t), rate=1.0, log_scale=0.0),))

    def _cauchy(self, like: Array) -> Mixture:
        density = Density(xp.ones_like(like), lambda t: -logaddexp(0, -t), log_scale=0.0)
        return Mixture((density,), sharpest=True)

    def _needs_ellipse(self, lo: Array) -> bool:
        return False


class ExpSqrtRatio(Function):
    t: Array

    def _value(self, x: Array) -> Array:
        root = xp.sqrt(x)
        return -self.t / root * phi1_value(-self.t * root)

    def _weights(self) -> Array:
        return self.t

    def _with_slopes(self) -> Function:
        return self + InverseRoot(on_device(self.t.dtype.type(-0.5)))  # the slope at t = 0

    def _log_max(self, region: Region) -> Array:
        # |f(z)| = t |φ₁(−t√z)| / √|z|, and |φ₁(−w)| is at most φ₁(−Re w) and 2/|w|.
        boxes = region.boxes()
        root = xp.exp(log_abs(boxes.least_modulus()) / 2)
        real_root = xp.exp(log_abs(modulus_plus_real(boxes.left, boxes.least_imag()) / 2) / 2)
        log_phi1 = xp.minimum(
            log_size(phi1_value(-self.t * real_root)), math.log(2) - log_size(self.t * root)
        )
        return self._log_t() - log_abs(root) + log_phi1

    def _singularities(self) -> list[Singularity]:
        return [Singularity(xp.zeros_like(self.t), cut=True)]

    def _direction(self, centre: Array) -> Array:
        return xp.ones_like(centre)

    def _laplace(self, like: Array) -> Mixture:
        log_half = self._log_t() - math.log(2)

        def log_mass(t: Array) -> Array:  # τ special.erf(t/(2√τ))
            z = log_half - t / 2
            return t + xp.log(special.erf(xp.exp(xp.clip(z, -20, 3)))) + xp.minimum(z + 20, 0)

        return Mixture((Density(xp.zeros_like(like), log_mass, log_scale=2 * log_half),))

    def _cauchy(self, like: Array) -> Mixture:
        log_t = self._log_t()
        last = math.log(SINE_LOBES * math.pi)

        def log_mass(t: Array) -> Array:
            # |sin(t√s)|/π. Past the first lobes the mean of |sin| serves, which errs upward
            # against a kernel that is convex and falling.
            z = log_t + t / 2
            lobes = log_size(xp.sin(xp.exp(xp.clip(z, -20, last)))) + xp.minimum(z + 20, 0)
            return xp.where(z < last, lobes, math.log(2 / math.pi)) - math.log(math.pi)

        phases = xp.asarray(np.arange(1, 3 * SINE_LOBES + 1) * np.pi / 3, like.dtype)
        kinks = xp.exp(xp.minimum(2 * (xp.log(phases) - log_t), 80))
        zero = xp.zeros_like(like)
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
    point = xp.where(right, boxes.left, xp.exp(log_size(boxes.least_modulus())))
    return point, xp.where(right, 0, -log_cosine)


def _log_scaled_e1(t: Array) -> Array:
    """log(e^τ E₁(τ)) at τ = e^t: the series up to τ = 2, then the continued fraction."""
    near = t < math.log(2)
    small_t = xp.where(near, t, 0)
    small = xp.exp(small_t)
    series = small + xp.log(polynomial(E1_SERIES, small) - np.euler_gamma - small_t)
    large = xp.exp(xp.where(near, 1, xp.minimum(t, 40)))
    fraction = large + 61
    for k in range(30, 0, -1):
        fraction = large + (2 * k - 1) - k * k / fraction
    return xp.where(near, series, -xp.log(fraction) - xp.maximum(t - 40, 0))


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
    ok = require(is_at_least(t, 0.0), lambda: f"t must be 0 or more; got {t}.")
    return ExpSqrtRatio(poison(t, ok))
