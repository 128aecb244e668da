"""A search for spikes and dips that a caller's density hides between the nodes of a rule.

Interval arithmetic leads the way, and a real value is the evidence, since an enclosure alone may be
far too wide.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdecay._core.numerics import LOG_ZERO, eps, log_abs, log_size, tiny
from jaxdecay.functions.custom.hoisted import Hoisted
from jaxdecay.functions.regions import Boxes

SUSPECTS = 64  # gaps between nodes that are searched, for each of three reasons
ZOOMS = 32  # halvings of each, towards its greatest enclosure
MARKED = 16


class Spikes(NamedTuple):
    """The share of the integral that they may hold, and a point in each of the most prominent."""

    share: Array
    points: Array


def find_spikes(function: Hoisted, points: Array, log_worth: Array) -> Spikes:
    """Between increasing points, where a unit of mass is this share of the integral."""
    values = function(points)
    count = 4 if jnp.iscomplexobj(values) else 2  # directions: up and down, in each part

    def heights(values: Array) -> Array:
        return jnp.stack([values.real, -values.real, values.imag, -values.imag][:count])

    def ceilings(left: Array, right: Array) -> Array:
        found = function.guess_ranges(Boxes(left, right, 0 * left, 0 * left), analytic=False)
        ends = jnp.stack([end for part in found for end in (part.hi, -part.lo)][:count])
        return jnp.where(jnp.isnan(ends), jnp.inf, ends)

    left, right = points[:-1], points[1:]
    highest = ceilings(left, right)
    padded = jnp.pad(heights(values), ((0, 0), (1, 1)), "edge")
    around = jnp.stack([padded[:, k : k + left.size] for k in range(4)])
    size = jnp.abs(around).max(axis=(0, 1))
    usual = 3 * around.max(axis=0) - 2 * around.min(axis=0) + 2 * eps(size) ** 0.5 * size
    log_worth += log_abs(right - left)

    def scores(excess: Array, gaps: Array | slice) -> tuple[Array, Array]:
        """Logs of its share; and of its prominence, since far entries weigh the nodes otherwise."""
        log_excess = jnp.where(excess > 8 * tiny(size), log_size(excess), LOG_ZERO)
        within_reach = log_worth[gaps] > math.log(tiny(size))
        prominence = jnp.where(within_reach, log_excess - log_size(size[gaps]), LOG_ZERO)
        return log_excess + log_worth[gaps], prominence

    # Gaps with no finite enclosure compete only with one another.
    unbounded = highest == jnp.inf
    reasons = [*scores(jnp.where(unbounded, 0, highest - usual), slice(None))]
    reasons.append(jnp.where(unbounded, log_worth + log_size(size), LOG_ZERO))
    suspects = lax.top_k(jnp.stack(reasons).reshape(3, -1), SUSPECTS)[1].ravel()
    direction, gaps = jnp.divmod(suspects, left.size)
    each = jnp.arange(suspects.size)

    def halve(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        start, end, peak, place = state
        middle = (start + end) / 2
        halves = ceilings(jnp.stack([start, middle]), jnp.stack([middle, end]))[direction, :, each]
        later = halves[:, 1] > halves[:, 0]
        height = heights(function(middle))[direction, each]
        peak, place = jnp.fmax(height, peak), jnp.where(height > peak, middle, place)
        return jnp.where(later, middle, start), jnp.where(later, end, middle), peak, place

    state = left[gaps], right[gaps], usual[direction, gaps], left[gaps]
    *_, peak, place = lax.fori_loop(0, ZOOMS, halve, state)
    log_shares, prominence = scores(peak - usual[direction, gaps], gaps)
    # Nothing is known of the other unbounded gaps, so all that they hold is in doubt.
    unsearched = unbounded.any(axis=0).at[gaps].set(False)
    share = jnp.exp(log_shares).sum() + jnp.exp(log_worth + log_abs(size)).sum(where=unsearched)
    if function.program.has_black_box:  # all its mass may lie in a spike that no range shows
        share = jnp.where((values == 0).all(), jnp.inf, share)
    return Spikes(share, place[lax.top_k(prominence, MARKED)[1]])
