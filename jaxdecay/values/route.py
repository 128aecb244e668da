"""What a route is, and the race between those that can serve a call."""

import contextlib
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdecay._core import costs
from jaxdecay._jax.loops import planned_either
from jaxdecay._jax.tracing import host_value
from jaxdecay._types import Tree
from jaxdecay.values.result import Approximation
from jaxdecay.values.tolerance import OutOfReachError, UnaffordableError

PATIENCE = 8.0  # a verb that accepts a miss tries other routes up to this many times as dear


class Route(NamedTuple):
    """A route is one way to a result, with its rough time on two CPU cores.

    The time is infinite where it does not apply.

    If the estimate is costly itself, `seconds` is only a floor and `refine()` gives it; that is
    called only when no other route is cheaper, as is `refine_again` after it. Each of these may
    raise `OutOfReachError`. A polynomial of traced degree knows its time only `when_run`. Another
    route is then compiled beside it, if that takes less than `rivals` seconds. After a route that
    `stands_alone`, no other is even planned.

    Where tiny entries may have to keep their digits, such a polynomial counts its time as
    `for_digits()`, unless its rival `keeps_digits` too.
    """

    name: str
    seconds: float
    run: Callable[[], Approximation]
    refine: Callable[[], float] | None = None
    refine_again: Callable[[], float] | None = None
    when_run: Callable[[], Array | float] | None = None
    rivals: float = math.inf
    stands_alone: bool = False
    for_digits: Callable[[], Array | float] | None = None
    keeps_digits: bool = False
    family: str | None = None  # that of the listing which offered it

    def refined(self) -> "Route":
        """Return the same route with its next estimate."""
        assert self.refine is not None
        return self._replace(seconds=self.refine(), refine=self.refine_again, refine_again=None)

    def delayed(self, seconds: float) -> "Route":
        """Return the same route, with so much added to each estimate made before it runs."""

        def later(estimate: Callable[[], float] | None) -> Callable[[], float] | None:
            return estimate and (lambda: estimate() + seconds)

        refine = later(self.refine)
        again = later(self.refine_again)
        return self._replace(seconds=self.seconds + seconds, refine=refine, refine_again=again)


def cheapest(
    routes: Iterable[Route], cure: str, accepts_miss: bool = False, budget: float = math.inf
) -> Approximation:
    """Return the result of the cheapest route that meets its tolerance.

    `cure` tells how to save time, and no route past the `budget` is tried.
    If none meets it, the closest miss is raised; or returned, if the caller `accepts_miss`.
    """
    waiting = [route for route in routes if route.seconds < math.inf]
    misses: list[OutOfReachError] = []
    spent = 0.0
    has_warned = False
    while waiting:
        route = waiting.pop(min(range(len(waiting)), key=lambda k: waiting[k].seconds))
        near = any(miss.result is not None for miss in misses)
        patience = (
            max(PATIENCE * spent, 0 if accepts_miss else costs.LONG_CALL) if near else math.inf
        )
        if route.seconds > budget and not near:
            raise UnaffordableError(route.seconds)
        if route.seconds > min(patience, budget):
            break
        # No other route is cheaper than this one's floor, and refining that may take long too.
        has_warned = has_warned or warn_if_long(route.name, route.seconds, cure)
        try:
            if route.refine is None:
                spent += max(route.seconds, costs.COMPILE)
                return route.run()
            if (route := route.refined()).seconds < math.inf:
                waiting.append(route)
        except OutOfReachError as miss:
            misses.append(miss)
    closest = min(misses, key=_shortfall, default=None)
    if closest is None:
        raise OutOfReachError(f"Every route to this result is past a size limit of its own. {cure}")
    if accepts_miss and closest.result is not None:
        return closest.result
    raise closest


def cheapest_when_run(adaptive: Route, others: list[Route], budget: float) -> Approximation:
    """Return the result of `adaptive`, or of the best of the others wherever that turns out faster.

    Both are then compiled, unless the other is below the floor that `adaptive.seconds` gives.
    """
    assert adaptive.when_run is not None
    limit = min(max(adaptive.rivals, adaptive.seconds), budget)

    def rank(route: Route) -> tuple[bool, float]:
        serves = route.keeps_digits and route.seconds < costs.TINY_ENTRIES
        return bool(adaptive.for_digits) and not serves, route.seconds

    while others := sorted((r for r in others if r.seconds < limit), key=rank):
        best = others.pop(0)
        if best.refine is not None:
            with contextlib.suppress(OutOfReachError):
                others.append(best.refined())
        elif adaptive.for_digits and not best.keeps_digits:
            return planned_either(adaptive.for_digits() > best.seconds, best.run, adaptive.run)
        elif best.seconds < adaptive.seconds:
            return best.run()
        else:
            return planned_either(adaptive.when_run() > best.seconds, best.run, adaptive.run)
    return adaptive.run()


def _shortfall(miss: OutOfReachError) -> float:
    if miss.result is None:
        return math.inf
    return float(np.nan_to_num(host_value(miss.result.error).max(), nan=math.inf))


def warn_if_long(name: str, seconds: float, cure: str) -> bool:
    """Warn of a route that is about to take long, and return whether it is."""
    if is_long := seconds > costs.LONG_CALL:
        minutes = f"{seconds / 60:,.0f} minutes"
        warn(f"This call may take {minutes} or more on a CPU, even by {name}. {cure}")
    return is_long


def warn(message: str) -> None:
    """Warn at the caller's own line."""
    package = os.path.dirname(os.path.dirname(__file__))
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(package + os.sep):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def counted(pieces: Iterable[Tree], progress: bool) -> Iterable[Tree]:
    """Return the pieces, behind a progress bar if one is wanted."""
    if not progress:
        return pieces
    try:
        from tqdm.auto import tqdm
    except ImportError as missing:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from missing
    return tqdm(pieces, unit="block")
