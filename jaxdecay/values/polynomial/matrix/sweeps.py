"""A long loop over pieces of work: compiled or on the host, with a progress bar if asked."""

import collections
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array

from jaxdecay._arrays import checkpoint, lax
from jaxdecay._core.kernels import kernel
from jaxdecay._types import Result, Tree
from jaxdecay.values.route import counted

UPDATES = 50
MAX_THREADS = 4  # NumPy's calls are short, so more would only queue for the interpreter

Inputs = TypeVar("Inputs")
Static = TypeVar("Static")


class Work(NamedTuple):
    """This is the number of pieces, and the time that NumPy would take for them all."""

    pieces: int
    host_seconds: float


def sweep(
    empty: Callable[[Inputs, Static], Tree],
    piece: Callable[[Array, Inputs, Static], Result],
    store: Callable[[Tree, Array, Result, Inputs, Static], Tree],
    inputs: Inputs,
    layout: Static,
    work: Work,
    progress: bool,
) -> Tree:
    """Run `store` on the pieces 0, 1, …, from `empty(inputs, layout)`. `layout` is static."""
    count, seconds = work
    steps = (empty, piece, store)
    if not progress:
        return _run(None, 0, inputs, steps, layout, count, seconds)
    total: Any = None
    stride = -(-count // UPDATES)
    for first in counted(range(0, count, stride), progress):
        length = min(stride, count - first)
        total = jax.block_until_ready(_run(total, first, inputs, steps, layout, length, seconds))
    return total


def in_threads(work: Callable[[Tree], Result], pieces: Any, progress: bool) -> Iterator[Result]:
    """Yield `work` of each piece on the host, in order, with only a few results held at once."""
    if len(pieces) == 1:
        yield from map(work, counted(pieces, progress))
        return
    workers = min(os.cpu_count() or 1, MAX_THREADS)
    waiting: collections.deque[Future] = collections.deque()
    with ThreadPoolExecutor(workers) as pool:
        for piece in counted(pieces, progress):
            waiting.append(pool.submit(work, piece))
            if len(waiting) > workers:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


@kernel("steps", "layout", "length", seconds=lambda *args: args[-1])
def _run(
    total: Tree | None,
    first: int,
    inputs: object,
    steps: tuple[Callable, ...],
    layout: object,
    length: int,
    _host_seconds: float,
) -> Tree:
    empty, piece, store = steps

    def step(k: int | Array, total: Tree) -> Tree:
        # Recomputing a piece for the gradient keeps the memory linear in the result.
        result = checkpoint(piece, static_argnums=2)(first + k, inputs, layout)
        return store(total, first + k, result, inputs, layout)

    return lax.fori_loop(0, length, step, empty(inputs, layout) if total is None else total)
