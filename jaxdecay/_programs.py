"""The library's compiled programs, which are released before they exhaust the process.

Each program holds hundreds of memory maps, and Linux kills a process that has too many. A loop over
new patterns or sizes compiles without end, so the maps are counted while it does.
"""

import functools
import gc
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

MAPS = Path("/proc/self/maps")
MAP_LIMIT = Path("/proc/sys/vm/max_map_count")
# Shares of the limit on maps. Past the first, the library releases its own programs. If the maps
# then remain past the second, JAX releases all of them. Either kind compiles again when called.
OWN_SHARE, JAX_SHARE = 0.5, 0.7
LEAST_GROWTH = 0.1  # the share by which the maps must grow between two releases
COUNTING_INTERVAL = 1.0  # seconds; a count takes some milliseconds


class Programs:
    """This keeps one `jax.jit` for each function and set of options,
    and can drop them all at once.
    """

    def __init__(self) -> None:
        self._jitted: dict[tuple[Callable, bool], Callable] = {}
        self._lock = threading.Lock()
        self._counted_at = 0.0
        self._left_by_release = 0.0

    def jitted(
        self, function: Callable, static: tuple[str, ...], options: dict[str, Any] | None
    ) -> Callable:
        """Return the function under `jax.jit`, with these static arguments and compiler options."""
        key = function, options is None
        if (found := self._jitted.get(key)) is not None:
            return found

        # JAX keys its caches weakly on this wrapper, so they go when it does.
        @functools.wraps(function)
        def traced(*args: object, **kwargs: object) -> object:
            self._release_if_crowded()
            return function(*args, **kwargs)

        found = jax.jit(traced, static_argnames=static, compiler_options=options)
        self._jitted[key] = found
        return found

    def _release_if_crowded(self) -> None:
        with self._lock:
            if time.monotonic() < self._counted_at + COUNTING_INTERVAL:
                return
            self._counted_at = time.monotonic()
            if share_of_maps() <= max(OWN_SHARE, self._left_by_release + LEAST_GROWTH):
                return
            self._jitted.clear()
            gc.collect()
            if share_of_maps() > JAX_SHARE:
                jax.clear_caches()
                gc.collect()
            self._left_by_release = share_of_maps()


def share_of_maps() -> float:
    """Return the share of its allowed memory maps that the process holds, or 0 if the system has no
    limit.
    """
    try:
        return MAPS.read_bytes().count(b"\n") / int(MAP_LIMIT.read_text())
    except OSError:
        return 0.0


PROGRAMS = Programs()
