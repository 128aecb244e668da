"""Which columns to compute for a list of entries."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxdecay._arrays import namespace_of
from jaxdecay._jax.tracing import is_traced
from jaxdecay._types import Index


class EntryColumns(NamedTuple):
    """Column `sources[p]` gives the entries at `targets[p]`; each index has a part for each factor.

    `places` says where each entry that was asked for lies among those, flattened.
    """

    sources: Index
    targets: Index
    places: np.ndarray


def planned(
    rows: Index, columns: Index, shape: tuple[int, ...], either: bool
) -> tuple[EntryColumns, str]:
    """Return the plan with the fewest sources, and their kind: "columns", "rows" or "diagonal"."""

    def distinct(index: Any) -> tuple[Any, np.ndarray]:
        found: Any
        if is_traced(index):
            index = jnp.broadcast_arrays(*index)
            found = [part.ravel() for part in index]
            which = np.arange(index[0].size)
        else:
            index = np.broadcast_arrays(*index)
            found, which = np.unique(
                np.reshape(index, (len(index), -1)), axis=1, return_inverse=True
            )
        return found, np.broadcast_to(which.reshape(index[0].shape), shape).ravel()

    choices = {"columns": (*distinct(columns), rows), "rows": (*distinct(rows), columns)}
    side = min(choices, key=lambda name: len(choices[name][0][0])) if either else "columns"
    sources, which, targets = choices[side]
    if not is_traced(rows, columns) and all(
        np.all(a == b) for a, b in zip(rows, columns, strict=True)
    ):
        return EntryColumns(
            tuple(sources), tuple(part[:, None] for part in sources), which.reshape(shape)
        ), "diagonal"
    # Every column serves equally many entries, so one with more than its share is repeated.
    counts = np.bincount(which)
    order = np.argsort(which, kind="stable")
    length = max(-(-which.size // max(counts.size, 1)), 1)
    length = int(counts.max(initial=1)) if counts.max(initial=1) <= 4 * length else length
    repeats = -(-counts // length)
    places = np.empty(which.size, int)
    shifts = (np.cumsum(repeats) - repeats) * length - (np.cumsum(counts) - counts)
    places[order] = np.arange(which.size) + shifts[which[order]]
    asked = np.zeros(repeats.sum() * length, int)
    asked[places] = np.arange(which.size)
    spread = (namespace_of(part).broadcast_to(part, shape).ravel() for part in targets)
    return EntryColumns(
        tuple(part[np.repeat(np.arange(counts.size), repeats)] for part in sources),
        tuple(part[asked.reshape(-1, length)] for part in spread),
        places.reshape(shape),
    ), side
