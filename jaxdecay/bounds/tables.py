"""Evaluating a costly bound at many entries: once for each distance, and only where wanted."""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import checkpoint, lax, on_host, vmap, xp
from jaxdecay._jax.batching import in_batches, map_in_batches
from jaxdecay._types import Tree, Values

FEW = 32  # so few entries are evaluated as they come
SMALLEST_BATCH = 256  # each batch is some twenty launches on a GPU
LARGE_BATCH = 8192  # each entry takes a few hundred nodes, so this bounds the memory
BATCHES = 64
CACHED_ROWS = 32


def in_turn(
    log_bound: Callable[[Tree], Array],
    inputs: Tree,
    wanted: Array,
    like: Array,
    floor: Values = None,
) -> Array:
    """Return `log_bound` of vectors, a batch at a time; +inf in a batch with nothing wanted.

    The result has the dtype of the scalar `like`. With a `floor`, the inputs must be increasing
    distances. A bound for one distance holds for all greater ones, so once it is under the floor it
    stands for the rest.
    """
    count = wanted.size
    # NumPy pays no launches, and is faster where its arrays fit the cache.
    least = SMALLEST_BATCH if on_host() else np.clip(count // BATCHES, SMALLEST_BATCH, LARGE_BATCH)
    if count < 2 * least:
        return log_bound(inputs)
    batches = in_batches((inputs, wanted), math.ceil(count / (count // least)))

    def step(last: Array, part: tuple[Tree, Array]) -> tuple[Array, Array]:
        is_done = xp.asarray(False if floor is None else last <= floor)
        skipped = xp.full(part[1].shape, xp.where(is_done, last, xp.inf))
        values = lax.cond(part[1].any() & ~is_done, lambda: log_bound(part[0]), lambda: skipped)
        return lax.stop_gradient(values[-1]), values

    return lax.scan(checkpoint(step), xp.full_like(like, xp.inf), batches)[1].ravel()[:count]


def table_up_to(
    log_bound: Callable[[Array], Array], span: int, largest: Array, like: Array, floor: Values
) -> Array:
    """Return `log_bound` at the distances 0 … span − 1, of which none past `largest` is wanted."""
    span = min(span, int(largest) + 1) if on_host() else span
    distances = xp.arange(span, dtype=xp.int32)
    return in_turn(log_bound, distances, distances <= largest, like, floor)


def by_rows(row_at: Callable[[Array], Array], offsets: Array) -> Array:
    """Return a row for each offset. XLA's CPU code takes a few at a time, so they fit the cache."""
    if on_host():
        return row_at(offsets[:, None])
    row = jax.jit(row_at)  # traced once, for both platforms
    on_cpu = functools.partial(map_in_batches, row, batch=CACHED_ROWS)
    return lax.platform_dependent(offsets, cpu=on_cpu, default=vmap(row))
