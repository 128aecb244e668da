"""Powers, the inverse and the logarithm."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxdecay._checks import as_scalar
from jaxdecay._numerics import LOG_ZERO, hypot, log_abs, log_size
from jaxdecay._tracing import known, now
from jaxdecay.functions.base import Function
from jaxdecay.functions.regions import Ellipse, Singularity
from jaxdecay.quadrature.measures import Atoms, Density, Mixture


class Inverse(Function):
    def _value(self, x: Array) -> Array:
        return 1 / x

    def _log_max(self, ellipse: Ellipse) -> Array:
        return -log_abs(ellipse.boxes().least_modulus())

    def _singularities(self) -> list[Singularity]:
        return [Singularity(jnp.asarray(0.0))]

    def _laplace(self, like: Array) -> Mixture:
        return Mixture((Density(jnp.zeros_like(like), lambda t: t),))

    def _cauchy(self, like: Array) -> Mixture:
        zero = jnp.zeros(1, like.dtype)
        return Mixture((Atoms(zero, zero),), sharpest=True)

    def _needs_ellipse(self, lo: Array) -> bool:
        return False


class Power(Function):
    p: Array

    def _value(self, x: Array) -> Array:
        if not jnp.iscomplexobj(x):
            return x**self.p
        return jnp.where(x == 0, self.p == 0, jnp.exp(self.p * jnp.log(jnp.where(x == 0, 1, x))))

    def _log_max(self, ellipse: Ellipse) -> Array:
        boxes = ellipse.boxes()
        worst = jnp.where(self.p < 0, boxes.least_modulus(), boxes.greatest_modulus())
        return self.p * log_abs(worst)

    def _singularities(self) -> list[Singularity]:
        whole = self.p == jnp.round(self.p)
        origin = jnp.zeros_like(self.p)
        return [Singularity(origin, ~whole, ~whole & (self.p > 0), whole & (self.p >= 0))]

    def _laplace(self, like: Array) -> Mixture:
        # The density is τ^(−1−p) / Γ(−p), and 1/Γ(−p) = −Γ(1 + p) sin(πp)/π.
        p = self.p
        log_factor = jnp.where(
            p < 0,
            -gammaln(jnp.where(p < 0, -p, 1)),
            gammaln(1 + jnp.abs(p)) + self._log_sine(),
        )
        return Mixture((Density(jnp.zeros_like(like), lambda t: log_factor - p * t),), order=p)

    def _cauchy(self, like: Array) -> Mixture:
        # The density |sin πp|/π · s^p tends to an atom at 0 as p falls to −1.
        p, zero = self.p, jnp.zeros_like(like)
        is_inverse = p == -1
        log_factor = jnp.where(is_inverse, LOG_ZERO, self._log_sine())
        density = Density(zero, lambda t: log_factor + (1 + p) * t)
        valid = (p >= -1) & (p < 32)  # a higher power's integrand is too sharp for the Cauchy rule
        atom = Atoms(zero[None], jnp.where(is_inverse, zero, LOG_ZERO)[None])
        return Mixture((density, atom), order=p, valid=valid, sharpest=True)

    def _needs_ellipse(self, lo: Array) -> Array:
        return (self.p >= 0) | (lo <= 0)

    def _polynomial_degree(self) -> Array:
        return jnp.where((self.p == jnp.round(self.p)) & (self.p >= 0), self.p, jnp.inf)

    def _specialised(self) -> Function:
        p = known(self.p)
        return InverseRoot(self.p) if p is not None and -0.999 < p < -0.001 else self

    def _log_sine(self) -> Array:
        return log_size(jnp.sin(math.pi * (self.p - jnp.round(self.p))) / math.pi)


class InverseRoot(Power):
    """x^p with p known to lie in (−1, 0). With no cases left to decide, it compiles much faster."""

    def _singularities(self) -> list[Singularity]:
        return [Singularity(jnp.zeros_like(self.p), cut=True)]

    def _laplace(self, like: Array) -> Mixture:
        log_factor = -gammaln(-self.p)
        return Mixture((Density(jnp.zeros_like(like), lambda t: log_factor - self.p * t),))

    def _cauchy(self, like: Array) -> Mixture:
        return Mixture(super()._cauchy(like).pieces[:1], sharpest=True)

    def _needs_ellipse(self, lo: Array) -> bool:  # type: ignore[override]
        return False

    def __repr__(self) -> str:
        return repr(Power(self.p))


class Log(Function):
    def _value(self, x: Array) -> Array:
        return jnp.log(x)

    def _log_max(self, ellipse: Ellipse) -> Array:
        boxes = ellipse.boxes()
        least, greatest = boxes.least_modulus(), boxes.greatest_modulus()
        real = jnp.maximum(-log_size(least), log_size(greatest))
        imag = jnp.where(boxes.left > 0, boxes.greatest_imag(), boxes.least_imag())
        unit = lax.stop_gradient(jnp.where(least > 0, least, 1))  # the derivative squares both
        widest_arg = jnp.arctan2(imag / unit, jnp.where(least > 0, boxes.left / unit, 1))
        return jnp.where(least > 0, log_size(hypot(real, widest_arg)), -LOG_ZERO)

    def _singularities(self) -> list[Singularity]:
        return [Singularity(jnp.asarray(0.0), cut=True)]

    def _laplace(self, like: Array) -> Mixture:
        return Mixture((Density(jnp.zeros_like(like), jnp.zeros_like),), order=0.0)

    def _cauchy(self, like: Array) -> Mixture:
        return Mixture((Density(jnp.zeros_like(like), lambda t: t),), order=0.0, sharpest=True)


def inverse() -> Function:
    """1/x, for a matrix that is positive or negative definite.

    >>> float(fn.inverse()(4.0))
    0.25
    """
    return Inverse()


def resolvent(z: Any) -> Function:
    """1/(x − z), for one real or complex `z` outside the interval of the spectrum.

    >>> complex(fn.resolvent(1j)(1.0))
    (0.5+0.5j)
    """
    return Inverse().shift(now(jnp.negative, as_scalar(z, "z")))


def power(p: Any) -> Function:
    """x^p, for one real `p`.

    The matrix must be positive definite for p < 0 and semidefinite for p > 0. An integer
    p < 0 also allows a negative definite matrix, and an integer p ≥ 0 any.

    >>> float(fn.power(-0.5)(4.0))
    0.5
    """
    return Power(as_scalar(p, "p", real=True))


def log() -> Function:
    """log x, for a positive definite matrix.

    >>> float(fn.log()(1.0))
    0.0
    """
    return Log()
