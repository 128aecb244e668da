"""Whether a caller's density has a jump that moves.

Differentiating under the integral misses what such a jump sweeps over. An adaptive rule crowds its
nodes at a jump, so two neighbours straddle it, and any nudge moves it out from between them.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxdecay._core.numerics import eps, log_abs
from jaxdecay.functions.custom.hoisted import Hoisted
from jaxdecay.functions.custom.motion import Motion, Moving, all_parameters, nudged

STEEPER = 16  # a jump rises this many times more than the like steps on both its sides
NOISE_ULPS = 1e3  # of the integral; cancellation in a density makes jumps of about one

Pointwise = Callable[[Array], Array]


def misses_jumps(
    function: Hoisted, slope: Hoisted | None, motion: Motion, points: Array, log_worth: Array
) -> tuple[Array, Array]:
    """Whether the first derivative of the sum misses a moving jump; and whether the second does.

    The points increase, and `log_worth` is the share of the integral in a unit of mass between two.
    """

    def misses(part: Hoisted, moving: Moving) -> Array:
        other = None if motion.support else nudged(part, moving)
        return _has_moving_jump(part, other, points, log_worth)

    # A second derivative may be taken in any other parameter.
    every = all_parameters(function)
    second = misses(function, every)
    if slope is not None:
        second |= misses(slope, every)
    if motion.support:  # the nodes move over a kink
        second |= _has_moving_jump(
            lambda t: jax.jvp(function, (t,), (t,))[1], None, points, log_worth
        )
    return misses(function, motion.parameters), second


def _has_moving_jump(
    function: Pointwise, nearby: Pointwise | None, points: Array, log_worth: Array
) -> Array:
    """`nearby` is the function at nudged parameters. With none, every jump counts as moving."""
    heights = _heights(function, points)
    matters = log_abs(heights) + log_abs(points[1:]) + log_worth > math.log(
        NOISE_ULPS * eps(points)
    )
    return (matters if nearby is None else matters & (_heights(nearby, points) == 0)).any()


def _heights(function: Pointwise, points: Array) -> Array:
    """The height of the jump between each two points, or 0."""
    left, right = points[:-1], points[1:]
    around = jnp.stack([left - (right - left), left, right, right + (right - left)])
    values = function(jnp.clip(around, points[0], points[-1]))
    before, across, after = jnp.abs(jnp.diff(values, axis=0))
    noise = eps(points) ** 0.5 * (jnp.abs(values[1]) + jnp.abs(values[2]))
    return jnp.where(across > STEEPER * (before + after) + noise, across, 0)
