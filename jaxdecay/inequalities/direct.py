"""Bounds on f(M) that need no integral."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxdecay._numerics import (
    LOG_2,
    log1mexp,
    log_size,
)
from jaxdecay.inequalities.arguments import Axis
from jaxdecay.inequalities.cauchy import demko
from jaxdecay.quadrature.nodes import real_pole
from jaxdecay.quadrature.rules import minimise


def inverse_sqrt(lo: Array, offset: Array, axis: Axis) -> Array:
    """|M^(−1/2)ᵢⱼ| ≤ (2/π)(C + 2) q^m for a > 0, with C and q those of `demko` at s = 0."""
    pole = real_pole(jnp.log(lo), jnp.log(axis.half_width))
    constant = jnp.logaddexp(demko(pole, jnp.zeros_like(offset), axis), LOG_2)
    return math.log(2 / math.pi) + constant - axis.fraction(offset) * pole.angle


def ellipse(log_max: Callable[[Array], Array], widest: Array, d: Array) -> tuple[Array, Array]:
    """For f analytic in the Bernstein ellipses up to χ = e^widest, and one d (Benzi and Golub):

    |f(M)ᵢⱼ| ≤ Σ_{k ≥ d} |c_k| ≤ 2χ/(χ − 1) · max |f| · χ^(−d), with c_k f's Chebyshev coefficients.

    `log_max(θ)` bounds log |f| on the ellipse χ = e^θ. Returns the least bound and its θ.
    """
    log_widest = log_size(widest)

    def angle_at(z: Array) -> Array:
        return widest * jax.nn.sigmoid(z)

    def cost(z: Array) -> Array:
        angle = angle_at(z)
        return LOG_2 - log1mexp(angle) + log_max(angle) - d * angle

    # Stop short of the singularity by more than the rounding of the ellipse's coordinates.
    last = jnp.full_like(widest, math.floor(-0.8 * math.log(jnp.finfo(widest.dtype).eps)))
    z, least = minimise(cost, -24 - jnp.maximum(log_widest, 0), last)
    return jnp.where(widest > 0, least, jnp.inf), angle_at(z)
