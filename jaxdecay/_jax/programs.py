"""The library's compiled programs, which are released before they exhaust the process.

Each program holds hundreds of memory maps, and Linux kills a process that has too many. A loop over
new patterns or sizes compiles without end, so the maps are counted while it does. The caller's
programs and JAX's own caches are never touched.
"""

import functools
import gc
import threading
import time
from collections.abc import Callable
from pathlib import Path

import jax

MAPS = Path("/proc/self/maps")
MAP_LIMIT = Path("/proc/sys/vm/max_map_count")
OWN_SHARE = 0.5  # of the limit on maps; past it the programs go, and compile again when called
LEAST_GROWTH = 0.25  # the share of the free maps that must be used up between two releases
COUNTING_INTERVAL = 1.0  # seconds; a count takes some milliseconds


class Programs:
    """One `jax.jit` for each function. All can be dropped at once."""

    def __init__(self) -> None:
        self._jitted: dict[Callable, Callable] = {}
        self._lock = threading.Lock()
        self._counted_at = 0.0
        self._left_by_release = 0.0

    def jitted(self, function: Callable, static: tuple[str, ...]) -> Callable:
        """Return the function under `jax.jit`, with these static arguments."""
        if (found := self._jitted.get(function)) is not None:
            return found

        # JAX keys its caches weakly on this wrapper, so they go when it does.
        @functools.wraps(function)
        def traced(*args: object, **kwargs: object) -> object:
            self._release_if_crowded()
            return function(*args, **kwargs)

        found = jax.jit(traced, static_argnames=static)
        self._jitted[function] = found
        return found

    def release(self) -> None:
        """Drop every program."""
        self._jitted.clear()
        gc.collect()

    def _release_if_crowded(self) -> None:
        with self._lock:
            if time.monotonic() < self._counted_at + COUNTING_INTERVAL:
                return
            self._counted_at = time.monotonic()
            share = share_of_maps()
            # What a release leaves is the caller's, who may since have freed some.
            left = self._left_by_release = min(self._left_by_release, share)
            if share > max(OWN_SHARE, left + LEAST_GROWTH * (1 - left)):
                self.release()
                self._left_by_release = share_of_maps()


def share_of_maps() -> float:
    """Return the share of its allowed memory maps that the process holds; 0 with no limit."""
    try:
        return MAPS.read_bytes().count(b"\n") / int(MAP_LIMIT.read_text())
    except OSError:
        return 0.0


PROGRAMS = Programs()
