"""The least widths whose error is within a tolerance: all together, and then each axis alone."""

import math
from collections.abc import Callable, Generator

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._jax.loops import in_own_program
from jaxdecay._types import Values

# It yields widths, is sent their error, and returns the least that pass.
Search = Generator[np.ndarray, float, np.ndarray]
Sample = tuple[int, float]  # a width and its error
SECANT_STEPS = 4  # after so many, every second step halves the bracket


def searching(start: int, ceiling: np.ndarray, tol: float, is_monotonic: bool) -> Search:
    """Search with few evaluations, from a guess. The `ceiling` is known to pass."""
    widths, error = ceiling, math.nan
    axes = np.eye(ceiling.size, dtype=bool)
    for moving in [axes.any(axis=0), *axes[: ceiling.size * (ceiling.size > 1)]]:
        failing, passing = -1, int(widths[moving].max())
        samples: list[Sample] = [] if math.isnan(error) else [(passing, error)]
        width = min(passing - 1 if samples else start, passing - 1)
        while width >= 0:
            trial = np.where(moving, np.minimum(width, widths), widths)
            found = yield trial
            samples.append((width, found))
            if found <= tol:
                widths, passing, error = trial, width, found
            failing = max((w for w, _ in samples if w < passing), default=-1)
            if passing - failing > 1:
                width = _next(samples, failing, passing, tol)
            elif not is_monotonic and all(w != passing - 2 for w, _ in samples):
                width = passing - 2  # an error that oscillates may pass below one that fails
            else:
                break
    return widths


def _next(samples: list[Sample], failing: int, passing: int, tol: float) -> int:
    """Errors fall about exponentially. A wide patch is dear, so the width at most doubles."""
    width, error = samples[-1]
    guess = (failing + passing) / 2
    if len(samples) == 1:
        guess = width - 1 if error <= tol else width + 1
    elif len(samples) <= SECANT_STEPS or len(samples) % 2:
        other, other_error = samples[-2]
        if min(error, other_error) > 0 and max(error, other_error) < math.inf:
            rate = (math.log(other_error) - math.log(error)) / (width - other)
            if rate > 0:
                guess = width + (math.log(error) - math.log(tol)) / rate
    highest = min(passing - 1, 2 * max(w for w, _ in samples) + 4)
    return math.ceil(max(min(guess, highest), failing + 1))


def bisected(error_at: Callable[[Array], Array], ceiling: np.ndarray, tol: Values) -> Array:
    """Search by bisection, in a program that holds `error_at` once."""
    axes = np.arange(ceiling.size, dtype=np.int32)

    def lowered(turn: Array, widths: Array) -> Array:
        moving = (turn == 0) | (axes == turn - 1)

        def capped(width: Array) -> Array:
            return xp.where(moving, xp.minimum(width, widths), widths)

        def halved(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) // 2
            passes = error_at(capped(middle)) <= tol
            return xp.where(passes, ends[0], middle), xp.where(passes, middle, ends[1])

        start = xp.int32(-1), xp.where(moving, widths, 0).max()
        return capped(lax.while_loop(lambda ends: ends[1] - ends[0] > 1, halved, start)[1])

    turns = np.int32(0), np.int32(1 + ceiling.size * (ceiling.size > 1))
    return in_own_program(lambda: lax.fori_loop(*turns, lowered, xp.asarray(ceiling, np.int32)))
