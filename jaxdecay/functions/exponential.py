"""The exponential and the functions made of it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdecay._arrays import xp
from jaxdecay._core.checks import as_scalar
from jaxdecay._core.numerics import log_abs, log_size, tiny
from jaxdecay._jax.elementary import polynomial
from jaxdecay._jax.slopes import hypot
from jaxdecay._jax.tracing import surely
from jaxdecay.functions.base import Function
from jaxdecay.functions.combinations import Shifted
from jaxdecay.functions.measures import Atoms, Density, Mixture
from jaxdecay.functions.regions import Region, Singularity
from jaxdecay.functions.step import step

PHI1_SERIES = [1 / math.factorial(k + 1) for k in range(16)]
# The poles of the Fermi function in blocks: the first twenty singly, then blocks that grow by 1/4.
POLE_BLOCKS = np.concatenate([np.arange(20.0), np.floor(20 * 1.25 ** np.arange(140))])


class Exp(Function):
    scale: Array

    def _value(self, x: Array) -> Array:
        return xp.exp(self.scale * x)

    def _log_max(self, region: Region) -> Array:
        return region.greatest_real(self.scale)

    def _laplace(self, like: Array) -> Mixture:
        return Mixture((Atoms(-self.scale[None], xp.zeros(1, like.dtype)),))

    def _direction(self, centre: Array) -> Array | None:
        return _direction_of(self.scale, centre)

    def _needs_ellipse(self, lo: Array) -> bool:
        return xp.iscomplexobj(self.scale)


class Phi1(Function):
    scale: Array

    def _value(self, x: Array) -> Array:
        return phi1_value(self.scale * x)

    def _log_max(self, region: Region) -> Array:
        # |φ₁(z)| ≤ φ₁(Re z) = e^(Re z) φ₁(−Re z)
        exponent = region.greatest_real(self.scale)
        rising = exponent > 0
        falling = xp.where(rising, -exponent, exponent)
        return xp.where(rising, exponent, 0) + log_size(phi1_value(falling))

    def _laplace(self, like: Array) -> Mixture | None:
        if xp.iscomplexobj(self.scale):
            return None
        length = xp.maximum(xp.abs(self.scale), tiny(like) ** 0.75)
        start = xp.minimum(-self.scale, 0)
        return Mixture((Density(start, lambda t: t - xp.log(length), length),))

    def _direction(self, centre: Array) -> Array | None:
        return _direction_of(self.scale, centre)

    def _needs_ellipse(self, lo: Array) -> bool:
        return xp.iscomplexobj(self.scale)


class Sin(Function):
    scale: Array

    def _value(self, x: Array) -> Array:
        return xp.sin(self.scale * x)

    def _weights(self) -> Array:
        return self.scale

    def _with_slopes(self) -> Function:
        return Cos(self.scale)  # times x, which the extra terms of a derivative cover

    def _log_max(self, region: Region) -> Array:
        return _log_max_wave(self.scale, region, xp.sin, crest=np.pi / 2)

    def _laplace(self, like: Array) -> Mixture:
        return _two_waves(self.scale, like)


class Cos(Function):
    scale: Array

    def _value(self, x: Array) -> Array:
        return xp.cos(self.scale * x)

    def _log_max(self, region: Region) -> Array:
        return _log_max_wave(self.scale, region, xp.cos, crest=0.0)

    def _laplace(self, like: Array) -> Mixture:
        return _two_waves(self.scale, like)


class FermiDirac(Function):
    mu: Array
    beta: Array
    _has_isolated_singularity = True

    def _value(self, x: Array) -> Array:
        z = self.beta * (x - self.mu)
        empty = z.real > 0
        small = xp.exp(xp.where(empty, -z, z))
        return xp.where(empty, small, 1) / (1 + small)

    def _log_max(self, region: Region) -> Array:
        # |1 + e^(u+iv)|² = (e^u + cos v)² + sin² v falls as |v| grows to π.
        boxes = region.shifted(-self.mu).boxes()
        v = xp.minimum(xp.abs(self.beta) * boxes.greatest_imag(), np.pi)
        least = -boxes.greatest_real(-self.beta)
        greatest = boxes.greatest_real(self.beta)
        u = xp.clip(log_abs(xp.maximum(-xp.cos(v), 0)), least, greatest)
        large = xp.maximum(u, 0)
        real = xp.exp(u - large) + xp.exp(-large) * xp.cos(v)
        imag = xp.where(v < np.pi, xp.exp(-large) * xp.sin(v), 0)
        return -large - log_abs(hypot(real, imag))

    def _singularities(self) -> list[Singularity]:
        first = 1j * np.pi / self._steepness()
        return [Singularity(self.mu + first), Singularity(self.mu - first)]

    def _cauchy(self, like: Array) -> Mixture:
        # f = 1/2 − Σ 1/(β (x − μ − iω)) over ω = ±(2n + 1)π/β. Each block of poles is moved to
        # its nearest one, which can only raise a kernel. The last block stands for all the rest.
        counts = np.append(np.diff(POLE_BLOCKS), 4 * POLE_BLOCKS[-1])
        heights = xp.asarray((2 * POLE_BLOCKS + 1) * np.pi, like.dtype) / self._steepness()
        log_weights = xp.asarray(np.log(counts), like.dtype) - xp.log(self._steepness())
        poles = (Atoms(-self.mu + side * 1j * heights, log_weights) for side in (1, -1))
        return Mixture(tuple(poles), order=0.0, in_place=False)

    def _argument_shift(self, real: bool = False) -> Array:
        return xp.abs(self.mu)

    def _centred(self, height: Array | None = None) -> Function:
        if height is None:
            return self
        period = 2 * np.pi / self._steepness()
        return Shifted(self, -1j * period * xp.round(height / period))

    def _steepness(self) -> Array:
        return xp.maximum(xp.abs(self.beta), tiny(self.beta) ** 0.5)


def phi1_value(z: Array) -> Array:
    """(e^z − 1)/z, with its derivatives accurate near 0."""
    small = xp.abs(z) < 0.5
    large = xp.where(small, 1, z)
    return xp.where(small, polynomial(PHI1_SERIES, xp.where(small, z, 0)), xp.expm1(large) / large)


def _direction_of(scale: Array, like: Array) -> Array | None:
    return None if xp.iscomplexobj(scale) else xp.where(scale > 0, -1, xp.ones_like(like))


def _two_waves(scale: Array, like: Array) -> Mixture:
    positions = 1j * xp.stack([scale, -scale])
    return Mixture((Atoms(positions, xp.full(2, -math.log(2), like.dtype)),))


def _log_max_wave(
    scale: Array, region: Region, wave: Callable[[Array], Array], crest: float
) -> Array:
    """From |wave(u + iv)|² = wave(u)² + sinh² v, for wave = sin or cos."""
    boxes = region.boxes()
    first = -boxes.greatest_real(-scale)
    last = boxes.greatest_real(scale)
    v = xp.maximum(region.greatest_real(1j * scale), region.greatest_real(-1j * scale))
    v = xp.maximum(v, 0)
    has_crest = xp.floor((last - crest) / np.pi) >= xp.ceil((first - crest) / np.pi)
    rounding = 2 * xp.finfo(v.dtype).eps * xp.maximum(xp.abs(first), xp.abs(last))
    at_ends = xp.maximum(xp.abs(wave(first)), xp.abs(wave(last))) + rounding
    height = xp.where(has_crest, 1, xp.minimum(at_ends, 1))
    return v + log_size(hypot(height * xp.exp(-v), xp.expm1(-2 * v) / 2))


def exp(scale: ArrayLike = 1.0) -> Function:
    """Return the function e^(scale·x).

    The heat kernel is `exp(-tau)`, communicability is `exp(1.0)`, and a propagator is `exp(-1j *
    t)`.

    Args:
        scale: One real or complex number, which may be traced.

    Returns:
        A `Function`, for any spectrum.

    Raises:
        ValueError: If a parameter is not one number.

    Examples:
        >>> print(f"{fn.exp(-2.0)(0.5):.6f}")
        0.367879
    """
    return Exp(as_scalar(scale, "scale"))


def phi1(scale: ArrayLike = 1.0) -> Function:
    """Return the function (e^(scale·x) − 1)/(scale·x) of exponential integrators.

    Args:
        scale: One real or complex number, which may be traced.

    Returns:
        A `Function`, for any spectrum.

    Raises:
        ValueError: If a parameter is not one number.

    Examples:
        >>> float(fn.phi1(-1.0)(0.0))
        1.0
    """
    return Phi1(as_scalar(scale, "scale"))


def sin(scale: ArrayLike = 1.0) -> Function:
    """Return the function sin(scale·x).

    Args:
        scale: One real or complex number, which may be traced.

    Returns:
        A `Function`, for any spectrum.

    Raises:
        ValueError: If a parameter is not one number.

    Examples:
        >>> print(f"{fn.sin(2.0)(0.25):.6f}")
        0.479426
    """
    return Sin(as_scalar(scale, "scale"))


def cos(scale: ArrayLike = 1.0) -> Function:
    """Return the function cos(scale·x).

    Args:
        scale: One real or complex number, which may be traced.

    Returns:
        A `Function`, for any spectrum.

    Raises:
        ValueError: If a parameter is not one number.

    Examples:
        >>> print(f"{fn.cos(2.0)(0.25):.6f}")
        0.877583
    """
    return Cos(as_scalar(scale, "scale"))


def fermi_dirac(mu: Any, beta: Any) -> Function:
    """Return the occupation 1/(1 + e^(beta·(x − mu))).

    Args:
        mu: The chemical potential: one real number, which may be traced.
        beta: The inverse temperature: one real number, which may be traced. With `inf` the function
            is `step(mu)`.

    Returns:
        A `Function`, for any spectrum. A verb uses a gap at `mu`, if there is one.

    Raises:
        ValueError: If a parameter is not one number of the kind stated.

    Examples:
        >>> float(fn.fermi_dirac(1.0, 20.0)(1.0))
        0.5
    """
    if np.ndim(beta) == 0 and surely(lambda b: b in (math.inf, -math.inf), beta):
        return step(mu) if beta > 0 else exp(0.0) - step(mu)
    return FermiDirac(as_scalar(mu, "mu", real=True), as_scalar(beta, "beta", real=True))


def as_real_exponential(f: Function) -> tuple[Array, Array | float] | None:
    """(scale, c) if f is e^(scale·(x + c)) with both real."""
    inner, shift = (f.function, f.amount) if isinstance(f, Shifted) else (f, 0.0)
    if isinstance(inner, Exp) and not (xp.iscomplexobj(inner.scale) or xp.iscomplexobj(shift)):
        return inner.scale, shift
    return None
