"""The least widths whose error is within a tolerance: all together, and then each axis alone."""

import dataclasses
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
SECANT_STEPS = 5  # after so many, every second step halves the bracket


@dataclasses.dataclass
class Guess:
    """The searches of one call learn from each other: a width, and how fast log errors fall."""

    width: int = 4
    rate: float = 0.5


def searching(guess: Guess, ceiling: np.ndarray, tol: float, is_monotonic: bool) -> Search:
    """Search with few evaluations. The `ceiling` is known to pass."""
    widths, error = ceiling, math.nan
    axes = np.eye(ceiling.size, dtype=bool)
    for turn, moving in enumerate([axes.any(axis=0), *axes[: ceiling.size * (ceiling.size > 1)]]):
        passing = int(widths[moving].max())
        samples: list[Sample] = [] if math.isnan(error) else [(passing, error)]
        width = min(guess.width, passing - 1) if turn == 0 else passing - 1
        while width >= 0:
            trial = np.where(moving, np.minimum(width, widths), widths)
            found = yield trial
            samples.append((width, found))
            if found <= tol:
                widths, passing, error = trial, width, found
            failing = max((w for w, _ in samples if w < passing), default=-1)
            if passing - failing > 1:
                others = _of_other_axes(samples, guess.rate) if turn else 0.0
                own = [(w, e - others) for w, e in samples]
                width = _next(own, failing, passing, tol - others, guess.rate)
            elif not is_monotonic and all(w != passing - 2 for w, _ in samples):
                width = passing - 2  # an error that oscillates may pass below one that fails
            else:
                break
        if turn == 0:
            guess.width, guess.rate = passing, _rate(samples) or guess.rate
    return widths


def _of_other_axes(samples: list[Sample], rate: float) -> float:
    """Estimate the part of the error that stays, from the first step down along one axis."""
    rise = samples[1][1] - samples[0][1] if samples[1:] else math.inf
    return max(samples[0][1] - rise / math.expm1(min(rate, 20)), 0.0) if rise > 0 else 0.0


def _rate(samples: list[Sample]) -> float | None:
    """Return the fall of the log error for each step, between the last two samples."""
    if len(samples) < 2 or not all(0 < error < math.inf for _, error in samples[-2:]):
        return None
    (first, first_error), (second, second_error) = samples[-2:]
    rate = (math.log(first_error) - math.log(second_error)) / (second - first)
    return rate if rate > 0 else None


def _next(samples: list[Sample], failing: int, passing: int, tol: float, rate: float) -> int:
    """Errors fall about exponentially. A wide patch is dear, so the width at most doubles."""
    width, error = samples[-1]
    slope = _rate(samples) if samples[1:] else rate
    aim = (failing + passing) / 2
    if slope and 0 < min(error, tol) <= error < math.inf:
        is_secant = len(samples) <= SECANT_STEPS or len(samples) % 2
        aim = width + (math.log(error) - math.log(tol)) / slope if is_secant else aim
    highest = min(passing - 1, 2 * max(w for w, _ in samples) + 4)
    return math.ceil(max(min(aim, highest), failing + 1))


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
