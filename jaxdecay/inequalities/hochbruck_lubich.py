"""The paper's Laplace kernel."""

import math

import jax.numpy as jnp
from jax import Array

from jaxdecay._numerics import LOG_2
from jaxdecay.inequalities.base import Detail, LaplaceKernel
from jaxdecay.inequalities.setting import Axis, Hypotheses, Place
from jaxdecay.quadrature.nodes import Time


class HochbruckLubich(LaplaceKernel):
    """With y = |τ| h/2, for real τ and m ≥ 2 (Benzi and Simoncini, Theorem 4.2):

    10 exp(−m²/(5y)) if 2√y ≤ m ≤ 2y;  (10/y) e^(−y) (e y/m)^m if m ≥ 2y;  otherwise 1.
    """

    detail = Detail.OFFSET
    real_only = True

    def log_bound(self, time: Time, place: Place, axis: Axis, hypotheses: Hypotheses) -> Array:
        m = axis.fraction(place.offset)
        log_m = jnp.log(jnp.maximum(m, 2))
        log_y = time.log_real + jnp.log(axis.half_width / 2)
        y = jnp.exp(jnp.minimum(log_y, log_m))
        far = -log_y - y + m * (1 + log_y - log_m)
        middle = -jnp.exp(2 * log_m - jnp.maximum(log_y, 0)) / 5
        decayed = math.log(10) + jnp.where(log_y + LOG_2 <= log_m, far, middle)
        return jnp.where((m < 2) | (2 * log_m < log_y + 2 * LOG_2), 0, decayed)

    def jumps(self, offset: Array, axis: Axis) -> list[Array]:
        m = axis.fraction(offset).ravel()
        return [jnp.concatenate([m, m * m / 2]) / axis.half_width]
