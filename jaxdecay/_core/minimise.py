"""The least value of a function of one variable that falls and then rises."""

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, on_host, xp
from jaxdecay._core.numerics import eps, leading
from jaxdecay._core.quadrature import whole_numbers
from jaxdecay._jax.derivatives import detached

GRIDS, GRID_POINTS = 4, 24


def minimise(cost: Callable[[Array], Array], left: Array, right: Array) -> tuple[Array, Array]:
    """A near-minimiser of a unimodal function on [left, right], and its cost.

    The ends have one shape, with an element for each search, and `cost` broadcasts over further
    leading axes. It may be infinite towards the right. Bisection on the slope ends in one parabolic
    step, which alone carries derivatives.
    """
    left, right = whole_numbers((left, right))
    spacing = _spacing(left)[0]
    centre = detached(lambda: _bisect_slope(cost, left, right)[0])
    costs = cost(centre + leading(np.array([-spacing, 0, spacing]), centre))
    before, here, after = xp.where(xp.isfinite(costs).all(axis=0), costs, 0)
    bend = before - 2 * here + after
    convex = bend > 16 * eps(bend) * xp.abs(here)
    move = xp.where(convex, xp.clip((before - after) / xp.where(convex, 2 * bend, 1), -1, 1), 0)
    best = centre + spacing * move
    return best, cost(best)


def minimise_roughly(
    cost: Callable[[Array], Array], left: Array, right: Array
) -> tuple[Array, Array]:
    """Do the same with no derivative and no parabolic step, which compiles a third as much."""
    if on_host() and left.size == 1:
        return _by_grids(cost, left, right)
    _, best, least = detached(lambda: _bisect_slope(cost, *whole_numbers((left, right))))
    return best, least


def _by_grids(cost: Callable[[Array], Array], left: Array, right: Array) -> tuple[Array, Array]:
    """NumPy takes a whole grid in the time of one point, so this is four times as fast there."""
    for _ in range(GRIDS):
        points = left + (right - left) * leading(np.linspace(0, 1, GRID_POINTS), left)
        costs = cost(points)
        k = int(xp.argmin(xp.where(xp.isnan(costs), xp.inf, costs)))
        left, right = points[max(k - 1, 0)], points[min(k + 1, GRID_POINTS - 1)]
    return points[k], costs[k]


def _spacing(like: Array) -> tuple[float, int]:
    """Return the step of the differences, and the number of halvings that get down to it."""
    return (0.01, 14) if like.dtype == xp.float32 else (0.001, 17)


def _bisect_slope(cost: Callable[[Array], Array], left: Array, right: Array) -> tuple[Array, ...]:
    """Return the last point at which the cost falls, the best point tried, and the cost there."""
    spacing, halvings = _spacing(left)
    pair = leading(np.array([-spacing, spacing]), left)

    def halve(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        left, right, best, least = state
        middle = (left + right) / 2
        before, after = cost(middle + pair)
        falling = after < before
        here = xp.where(falling, after, before)
        is_better = (here < least) | xp.isnan(least)
        return (
            xp.where(falling, middle, left),
            xp.where(falling, right, middle),
            xp.where(is_better, middle + xp.where(falling, pair[1], pair[0]), best),
            xp.where(is_better, here, least),
        )

    start: tuple[Array, ...] = left, right, left, xp.full_like(left, xp.nan)
    left, _, best, least = lax.fori_loop(0, halvings, halve, start)
    return left, best, least
