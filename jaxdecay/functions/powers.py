"""Powers, the inverse and the logarithm."""

import functools
import math

import jax
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike, DTypeLike

from jaxdecay._arrays import lax, special, xp
from jaxdecay._core.checks import as_scalar
from jaxdecay._core.kernels import kernel, on_device
from jaxdecay._core.numerics import LOG_ZERO, eps, log_abs, log_size, real_dtype, tiny
from jaxdecay._jax.extremes import greatest
from jaxdecay._jax.rules import custom_jvp
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._jax.slopes import hypot, logaddexp, logarithm, reciprocal, softplus
from jaxdecay._jax.tracing import is_traced, known
from jaxdecay._types import Values
from jaxdecay.functions.base import MAX_CAUCHY_ORDER, Function
from jaxdecay.functions.measures import Atoms, Density, Mixture
from jaxdecay.functions.regions import Boxes, Region, Singularity

EXPONENT_SLACK = 1e-5  # a change this small is within the margin of every integral
NEARLY_INVERSE = -0.999  # below this exponent, a part of the Cauchy measure becomes an atom
LOG_SPLIT = 24.0  # that part lies so far below the spectrum that no kernel tells it from 0
LEAST_SINE = 1e-12  # the logarithm of a density of 0 would have no slope in p


class Inverse(Function):
    _has_isolated_singularity = True

    def _value(self, x: Array) -> Array:
        return reciprocal(x)

    def _log_max(self, region: Region) -> Array:
        return -log_abs(region.boxes().least_modulus())

    def _singularities(self) -> list[Singularity]:
        return [Singularity(xp.asarray(0.0))]

    def _laplace(self, like: Array) -> Mixture:
        return Mixture((Density.on_half_line(like, lambda t: t),))

    def _cauchy(self, like: Array) -> Mixture:
        zero = xp.zeros(1, like.dtype)
        return Mixture((Atoms(zero, zero),), sharpest=True)

    def _direction(self, centre: Array) -> Array:
        return xp.sign(centre)

    def _needs_ellipse(self, lo: Array) -> bool:
        return False


class Power(Function):
    p: Array

    def _value(self, x: Array) -> Array:
        if not xp.iscomplexobj(x):
            return _real_power(x, self.p)
        return xp.where(x == 0, self.p == 0, xp.exp(self.p * logarithm(xp.where(x == 0, 1, x))))

    def _log_max(self, region: Region) -> Array:
        boxes = region.boxes()
        worst = xp.where(self.p < 0, boxes.least_modulus(), boxes.greatest_modulus())
        return self.p * log_abs(worst)

    def _singularities(self) -> list[Singularity]:
        whole = self.p == xp.round(self.p)
        origin = xp.zeros_like(self.p)
        return [Singularity(origin, ~whole, ~whole & (self.p > 0), whole & (self.p >= 0))]

    def _laplace(self, like: Array) -> Mixture:
        # The density is τ^(−1−p) / Γ(−p), and 1/Γ(−p) = −Γ(1 + p) sin(πp)/π.
        p = self.p
        log_factor = xp.where(
            p < 0,
            -special.gammaln(xp.where(p < 0, -p, 1)),
            special.gammaln(1 + xp.abs(p)) + self._log_sine(),
        )
        return Mixture((Density.on_half_line(like, lambda t: log_factor - p * t),), order=p)

    def _cauchy(self, like: Array) -> Mixture:
        # The density is |sin πp|/π · s^p. As p falls to −1 its mass runs off towards log s = −∞,
        # where no rule can follow. So there the share c/(c + s) of it goes to an atom at 0, for a
        # tiny c. That share weighs c^(1 + p), and moving it can only raise a kernel.
        p = self.p
        zero = xp.zeros_like(like)
        is_split = p < NEARLY_INVERSE
        log_cut = log_size(lax.stop_gradient(like)) - LOG_SPLIT
        sine = xp.sin(math.pi * (p - xp.round(p))) / math.pi
        log_factor = log_size(sine + xp.where(is_split, LEAST_SINE, 0))

        def log_mass(t: Array) -> Array:
            return log_factor + (1 + p) * t - xp.where(is_split, softplus(log_cut - t), 0)

        density = Density(zero, log_mass, log_scale=xp.where(is_split, log_cut, xp.nan))
        atom = Atoms(zero[None], xp.where(is_split, (1 + p) * log_cut, LOG_ZERO)[None])
        valid = (p >= -1) & (p < MAX_CAUCHY_ORDER)
        return Mixture((density, atom), order=p, valid=valid, sharpest=True)

    def _direction(self, centre: Array) -> Array:
        return xp.where(self.p < 1, xp.sign(centre), 0)

    def _needs_ellipse(self, lo: Array) -> Array:
        return (self.p >= 0) | (lo <= 0)

    def _polynomial_degree(self) -> Array | float:
        return xp.where((self.p == xp.round(self.p)) & (self.p >= 0), self.p, xp.inf)

    def _specialised(self) -> Function:
        p = known(self.p)
        if p == -1 and not is_traced(self.p):
            return Inverse()
        return InverseRoot(self.p) if p is not None and NEARLY_INVERSE < p < -0.001 else self

    def _joined(self, other: Function) -> Function | None:
        return PowerLog(self.p) if isinstance(other, Log) else None

    def _in_precision(self, dtype: DTypeLike) -> Function:
        return type(self)(_as_exponent(self.p, real_dtype(dtype)))

    def _log_sine(self) -> Array:
        return log_size(xp.sin(math.pi * (self.p - xp.round(self.p))) / math.pi)


class InverseRoot(Power):
    """x^p with p known to lie in (−1, 0). With no cases left to decide, it compiles much faster."""

    def _singularities(self) -> list[Singularity]:
        return [Singularity(xp.zeros_like(self.p), cut=True)]

    def _laplace(self, like: Array) -> Mixture:
        log_factor = -special.gammaln(-self.p)
        return Mixture((Density.on_half_line(like, lambda t: log_factor - self.p * t),))

    def _cauchy(self, like: Array) -> Mixture:
        log_factor = self._log_sine()
        density = Density.on_half_line(like, lambda t: log_factor + (1 + self.p) * t)
        return Mixture((density,), sharpest=True)

    def _needs_ellipse(self, lo: Array) -> bool:  # type: ignore[override]
        return False

    def _polynomial_degree(self) -> float:
        return math.inf

    def __repr__(self) -> str:
        return repr(Power(self.p))


class Log(Function):
    def _value(self, x: Array) -> Array:
        return logarithm(x)

    def _log_max(self, region: Region) -> Array:
        boxes = region.boxes()
        least = boxes.least_modulus()
        largest = boxes.greatest_modulus()
        real = xp.maximum(-log_size(least), log_size(largest))
        return xp.where(least > 0, log_size(hypot(real, _widest_arg(boxes))), -LOG_ZERO)

    def _singularities(self) -> list[Singularity]:
        return [Singularity(xp.asarray(0.0), cut=True)]

    def _laplace(self, like: Array) -> Mixture:
        return Mixture((Density.on_half_line(like, xp.zeros_like),), order=0.0)

    def _cauchy(self, like: Array) -> Mixture:
        return Mixture((Density.on_half_line(like, lambda t: t),), order=0.0, sharpest=True)

    def _direction(self, centre: Array) -> Array:
        return xp.ones_like(centre)


class PowerLog(Function):
    """x^p log x, the derivative of x^p in p. For p > 0 it is continuous at 0."""

    p: Array

    def __repr__(self) -> str:
        return f"{Power(self.p)!r} * log()"

    def _value(self, x: Array) -> Array:
        inside = xp.where((x == 0) & (self.p > 0), 1, x)
        return Power(self.p)._value(inside) * logarithm(inside)

    def _log_max(self, region: Region) -> Array:
        # r^p |log r| is greatest at an end of a range of r, or where log r = −1/p.
        boxes = region.boxes()
        least = log_size(boxes.least_modulus())
        largest = log_size(boxes.greatest_modulus())
        crest = xp.clip(-1 / xp.where(self.p == 0, 1, self.p), least, largest)
        logs = xp.stack([least, crest, largest])
        real = greatest(self.p * logs + log_size(logs), axis=0)
        imag = greatest(self.p * logs, axis=0) + log_abs(_widest_arg(boxes))
        # A box that reaches 0 holds the crest, even one too near 0 for a float.
        reaches_zero = boxes.least_modulus() < tiny(least)
        at_zero = xp.where(self.p > 0, -1 - log_size(self.p), -LOG_ZERO)
        real = xp.where(reaches_zero & (self.p * least >= -1), xp.maximum(real, at_zero), real)
        return logaddexp(2 * real, 2 * imag) / 2

    def _singularities(self) -> list[Singularity]:
        return [Singularity(xp.zeros_like(self.p), cut=True, closed=self.p > 0)]

    def _laplace(self, like: Array) -> Mixture:
        # The density is τ^(−1−p) Γ(1 + p) (cos πp + (ψ(1 + p) − log τ) sin(πp)/π), up to sign.
        valid = self.p > -1
        p = xp.where(valid, self.p, 0)

        def log_mass(t: Array) -> Array:
            return special.gammaln(1 + p) - p * t + self._log_wave(special.digamma(1 + p) - t)

        return Mixture((Density.on_half_line(like, log_mass),), order=self.p, valid=valid)

    def _cauchy(self, like: Array) -> Mixture:
        # The density is s^p (cos πp + log s · sin(πp)/π), up to sign.
        density = Density.on_half_line(like, lambda t: (1 + self.p) * t + self._log_wave(t))
        valid = (self.p > -1) & (self.p < MAX_CAUCHY_ORDER)
        return Mixture((density,), order=self.p, valid=valid)

    def _log_wave(self, t: Array) -> Array:
        """A smooth upper bound on log |cos πp + t sin(πp)/π|."""
        phase = math.pi * (self.p - xp.round(self.p))
        return xp.log(
            xp.abs(xp.cos(phase)) + xp.abs(xp.sin(phase)) / math.pi * hypot(t, xp.ones_like(t))
        )


@custom_jvp
def _real_power(x: Array, p: Array) -> Array:
    """x^p, differentiated in the units of x: x^(p − 2) may overflow where x^p does not."""
    return x**p


@functools.partial(_real_power.defjvp, symbolic_zeros=True)
@standard_numerics()
def _real_power_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Below 0 there is no slope in p, and that must not spoil the one in x."""
    x, p = primals
    dx, dp = tangents
    value = _real_power(x, p)
    size = xp.abs(lax.stop_gradient(x))
    change = xp.zeros_like(value)
    if not isinstance(dx, SymbolicZero):
        unit = xp.where((size > tiny(size)) & (size < 1 / tiny(size)), size, 1)
        lowered = _real_power(x * (1 / unit), xp.where((p == 0) & (x == 0), 0, p - 1))
        change += unit**p * (p * lowered * (dx * (1 / unit)))
    if not isinstance(dp, SymbolicZero):
        change += value * (logarithm(xp.where(x == 0, 1, x)) * dp)
    return value, change


def _widest_arg(boxes: Boxes) -> Array:
    """The greatest |arg z| in each box."""
    least = boxes.least_modulus()
    imag = xp.where(boxes.left > 0, boxes.greatest_imag(), boxes.least_imag())
    unit = lax.stop_gradient(xp.where(least > 0, least, 1))  # the derivative squares both
    arg = xp.arctan2(imag / unit, xp.where(least > 0, boxes.left / unit, 1))
    on_axis = (boxes.greatest_imag() == 0) & (boxes.left >= 0)
    return xp.where((least > 0) | on_axis, arg, math.pi)


def _as_exponent(p: Array, dtype: DTypeLike) -> Array:
    """p in `dtype`, never rounded towards a whole number: far entries scale with the gap."""
    if p.dtype == dtype or p.dtype != jax.dtypes.canonicalize_dtype(p.dtype):
        return p.astype(dtype)
    rounded = p.astype(dtype)
    gap = p - xp.round(p)
    shrunk = xp.abs(rounded - xp.round(p)) < xp.abs(gap) * (1 - EXPONENT_SLACK)
    step = xp.sign(gap).astype(dtype) * (eps(dtype) * xp.abs(rounded) + tiny(dtype))
    return xp.where(shrunk, rounded + step, rounded)


@kernel()
def _in_single(p: Values) -> Array:
    return _as_exponent(p, np.float32)


@kernel()
def _negated(z: Array) -> Array:
    return -z


def inverse() -> Function:
    """Return the function 1/x.

    Returns:
        A `Function`, for a matrix that is definite, or whose spectrum has a gap at 0.

    Examples:
        >>> float(fn.inverse()(4.0))
        0.25
    """
    return Inverse()


def resolvent(z: ArrayLike) -> Function:
    """Return the function 1/(x − z).

    Args:
        z: The pole: one real or complex number, which may be traced.

    Returns:
        A `Function`, for a spectrum that is clear of `z`.

    Raises:
        ValueError: If a parameter is not one number.

    Examples:
        >>> complex(fn.resolvent(1j)(1.0))
        (0.5+0.5j)
    """
    return Inverse().shift(_negated(as_scalar(z, "z")))


def power(p: ArrayLike) -> Function:
    """Return the function x^p.

    Args:
        p: The exponent: one real number, which may be traced.

    Returns:
        A `Function`. The matrix must be positive definite for p < 0, and semidefinite for p > 0. A
        whole p < 0 allows any matrix that is invertible, and a whole p ≥ 0 any at all.

    Raises:
        ValueError: If a parameter is not one number of the kind stated.

    Examples:
        >>> float(fn.power(-0.5)(4.0))
        0.5
    """
    exponent = as_scalar(p, "p", real=True)
    if isinstance(p, float) and exponent.dtype == np.float32:
        with jax.enable_x64(True):
            rounded = float(_in_single(p))
        exponent = on_device(rounded)
    return Power(exponent)


def log() -> Function:
    """Return the function log x. Its trace is the log-determinant.

    Returns:
        A `Function`, for a positive definite matrix.

    Examples:
        >>> float(fn.log()(1.0))
        0.0
    """
    return Log()
