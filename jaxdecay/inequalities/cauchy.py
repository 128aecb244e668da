"""Cauchy kernels."""

import jax.numpy as jnp
from jax import Array

from jaxdecay._numerics import (
    LOG_2,
    log1mexp,
    log_size,
)
from jaxdecay.inequalities.arguments import Axis, Scaling
from jaxdecay.quadrature.nodes import Pole, real_pole


def demko(pole: Pole, offset: Array, axis: Axis) -> Array:
    """For real s with M + s definite (Demko, Moss and Smith), and q = e^(−angle):

    max{1/(a + s), ((a + s)^(−1/2) + (b + s)^(−1/2))² / 2} · q^m.
    """
    constant = jnp.maximum(-pole.log_gap, _real_pole_constant(pole))
    return constant - axis.fraction(offset) * pole.angle


def freund(pole: Pole, offset: Array, axis: Axis) -> Array:
    """For any −s off the interval, with R = e^angle (Freund):

    4R³ / (h (R² − 1)²) · R^(−m) off the diagonal, and 1 / dist(−s, [a, b]) on it.
    """
    decayed = _freund_constant(pole) - axis.fraction(offset) * pole.angle
    return jnp.where(offset == 0, -pole.log_gap, decayed)


def chebyshev_resolvent(pole: Pole, offset: Array, axis: Axis) -> Array:
    """For d ≥ 1 and real s, the error of the best polynomial of degree d − 1 for 1/(x + s):

    ((a + s)^(−1/2) + (b + s)^(−1/2))² / 2 · q^d,   q = e^(−angle).

    For complex s, the least of Freund's bound, of 1 / dist(−s, [a, b]) and of the Chebyshev
    tail 2 q^d / ((1 − q) √|(a + s)(b + s)|). That distance alone bounds the diagonal.
    """
    decay = -axis.steps(offset) * pole.angle
    if pole.is_real:
        return jnp.where(offset == 0, -pole.log_gap, _real_pole_constant(pole) + decay)
    tail = LOG_2 - (pole.log_to_lo + pole.log_to_hi) / 2 - log1mexp(pole.angle)
    decayed = jnp.minimum(tail, _freund_constant(pole)) + decay
    return jnp.where(offset == 0, -pole.log_gap, jnp.minimum(decayed, -pole.log_gap))


def _real_pole_constant(pole: Pole) -> Array:
    root = jnp.exp(pole.log_gap - (pole.log_to_lo + pole.log_to_hi) / 2)
    return 2 * jnp.log1p(root) - pole.log_gap - LOG_2


def _freund_constant(pole: Pole) -> Array:
    return 2 * LOG_2 - pole.log_half_width - pole.angle - 2 * log1mexp(2 * pole.angle)


def jacobi_scaled(log_s: Array, offset: Array, axis: Axis, scaling: Scaling) -> Array:
    """For s ≥ 0 and a positive diagonal D, with D₊ its largest entry:

    (D₊ + s) / √((Dᵢ + s)(Dⱼ + s)) · `chebyshev_resolvent` on the interval D₊·[lo, hi].
    """

    def log_plus_s(value: Array) -> Array:
        return jnp.logaddexp(log_size(value), log_s)

    log_lo = jnp.where(scaling.lo > 0, log_plus_s(scaling.lo * scaling.largest), log_s)
    pole = real_pole(log_lo, log_size((scaling.hi - scaling.lo) * scaling.largest / 2))
    local = (log_plus_s(scaling.at_row) + log_plus_s(scaling.at_column)) / 2
    return chebyshev_resolvent(pole, offset, axis) + (log_plus_s(scaling.largest) - local)
