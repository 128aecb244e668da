"""Whether a caller's density has a jump that moves.

Differentiating under the integral misses what such a jump sweeps over. An adaptive rule crowds its
nodes at a jump, so two neighbours straddle it, and any nudge moves it out from between them.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxdecay._numerics import eps, log_abs

STEEPER = 16  # a jump rises this many times more than the like steps on both its sides
NOISE_ULPS = 1e3  # of the integral; cancellation in a density makes jumps of about one

Pointwise = Callable[[Array], Array]


def has_moving_jump(
    function: Pointwise, nudged: Pointwise | None, points: Array, log_worth: Array
) -> Array:
    """Between increasing points, where a unit of mass is this share of the integral.

    `nudged` is the function at nearby parameters. With none, every jump counts as moving.
    """
    heights = _heights(function, points)
    matters = log_abs(heights) + log_abs(points[1:]) + log_worth > math.log(
        NOISE_ULPS * eps(points)
    )
    return (matters if nudged is None else matters & (_heights(nudged, points) == 0)).any()


def _heights(function: Pointwise, points: Array) -> Array:
    """The height of the jump between each two points, or 0."""
    left, right = points[:-1], points[1:]
    around = jnp.stack([left - (right - left), left, right, right + (right - left)])
    values = function(jnp.clip(around, points[0], points[-1]))
    before, across, after = jnp.abs(jnp.diff(values, axis=0))
    noise = eps(points) ** 0.5 * (jnp.abs(values[1]) + jnp.abs(values[2]))
    return jnp.where(across > STEEPER * (before + after) + noise, across, 0)
