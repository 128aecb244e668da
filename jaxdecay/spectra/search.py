"""The one search for the last shift at which a Cholesky factorisation succeeds.

It finds each end of a spectrum, and each side of a traced gap. It knows its factoriser only as a
`Trial`, and runs on Python's floats or in a traced loop.
"""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeAlias

from jax import Array

from jaxdecay._arrays import lax, vmap, xp

# Up to this many stored entries the search runs to the last digit, so that its result is a smooth
# function of the matrix. Past it the search stops at the relative accuracy below.
EXACT_SEARCH_ENTRIES = 2**15
COARSE_ACCURACY = 5e-4
MAX_STEPS = 100
MOST_SHIFTS = 15
BATCH_ENTRIES = 2**23  # in the copies of a band that are factored at once

Number: TypeAlias = Any  # a float on the host, else a traced scalar
# At a shift: the bound that it proves, or −inf; and an estimate from above, with its uncertainty.
Trial: TypeAlias = Callable[[Number], tuple[Number, Number, Number]]

# A step on floats is a hundred times as fast as one on arrays.
ON_FLOATS = SimpleNamespace(
    where=lambda condition, yes, no: yes if condition else no,
    maximum=max,
    minimum=min,
    arcsinh=math.asinh,
    sinh=math.sinh,
)


class Bracket(NamedTuple):
    """A bracket is the state of a search.

    Attributes:
        below: A shift at which the factorisation succeeds.
        above: One at which it fails, or an estimate from above.
        sure: The best bound that is proved.
        stride: How far below `above` to try next.
        steps: The trials so far.
    """

    below: Number
    above: Number
    sure: Number
    stride: Number = math.inf
    steps: Number = 0


class Search(NamedTuple):
    """A search ends within `accuracy` of the lesser of two lengths, or within `noise`.

    One is the `spread`, and the other the answer's distance from the `origin`.

    Far from the `floor` it divides on a log scale, which finds an end near zero in a few steps.
    """

    eps: float
    accuracy: float
    spread: Number
    floor: Number
    noise: Number
    origin: Number = 0.0

    @property
    def _namespace(self) -> Any:
        return ON_FLOATS if isinstance(self.floor, float) else xp

    def allowed(self, above: Number) -> Number:
        xp = self._namespace
        relative = self.accuracy * xp.minimum(abs(above - self.origin), self.spread)
        return xp.maximum(relative, 2 * self.eps * abs(above) + self.noise)

    def is_open(self, below: Number, above: Number) -> Number:
        return above - below > self.allowed(above)

    def one_at_a_time(self, trial: Trial, start: Bracket) -> Bracket:
        """Bisect, but jump to just below each new estimate. That is the least work."""
        xp = self._namespace

        def step(state: Bracket) -> Bracket:
            below, above, sure, stride, steps = state
            stride = xp.maximum(stride, self.allowed(above) / 4)
            shift = xp.maximum(self._between(below, above, 0.5), above - stride)
            proved, estimate, uncertainty = trial(shift)
            passed = proved > -math.inf
            below, above = xp.where(passed, shift, below), xp.where(passed, above, shift)
            stride = xp.where(estimate < above, uncertainty, 8 * stride)
            above = xp.where(estimate < above, estimate, above)
            return Bracket(below, above, xp.maximum(sure, proved), stride, steps + 1)

        return self._run(step, start)

    def many_at_once(self, trial: Trial, start: Bracket, entries: int) -> Bracket:
        """Try several shifts in each pass, for a matrix of so many entries.

        That is the fewest launches on a GPU.
        """
        count = min(max(BATCH_ENTRIES // entries, 1), MOST_SHIFTS)
        shares = xp.arange(1, count + 1, dtype=start.sure.dtype) / (count + 1)

        def step(state: Bracket) -> Bracket:
            shifts = self._between(state.below, state.above, shares)
            proved = vmap(lambda shift: trial(shift)[0])(shifts)
            return state._replace(
                below=xp.where(proved > -xp.inf, shifts, state.below).max(),
                above=xp.where(proved > -xp.inf, state.above, shifts).min(),
                sure=xp.maximum(state.sure, proved.max()),
                steps=state.steps + 1,
            )

        return self._run(step, start)

    def _run(self, step: Callable[[Bracket], Bracket], state: Bracket) -> Bracket:
        def unfinished(state: Bracket) -> Number:
            return self.is_open(state.below, state.above) & (state.steps < MAX_STEPS)

        if self._namespace is xp:
            stride = xp.asarray(state.stride, state.sure.dtype)
            return lax.while_loop(unfinished, step, state._replace(stride=stride))
        state = Bracket(*map(float, state))  # several times as fast as NumPy's scalars
        while unfinished(state):
            state = step(state)
        return state

    def _between(self, below: Number, above: Number, share: Number) -> Number:
        xp = self._namespace
        first = xp.arcsinh(below / self.floor)
        last = xp.arcsinh(above / self.floor)
        geometric = self.floor * xp.sinh(first + (last - first) * share)
        far_apart = above - below > xp.maximum(abs(above), abs(below)) / 2
        return xp.where(far_apart, geometric, below + (above - below) * share)


def accuracy_for(entries: int, eps: float) -> float:
    """Return the relative accuracy that a search on a band of this size is worth."""
    return 2 * eps if entries <= EXACT_SEARCH_ENTRIES else COARSE_ACCURACY


def traced_trial(succeeds: Callable[[Array], Array]) -> Trial:
    """Return a trial that proves the shift itself, and estimates nothing."""
    return lambda shift: (xp.where(succeeds(shift), shift, -xp.inf), math.inf, 0.0)
