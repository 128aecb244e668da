"""Calls that `vmap` runs a few elements at a time.

JAX's `custom_vmap` has no reverse derivative, so they are a primitive that holds the function.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.export import is_symbolic_dim
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params

from jaxdecay._arrays import lax, on_host, vmap, xp
from jaxdecay._jax.calls import (
    as_function_of,
    bind_call,
    call_primitive,
)
from jaxdecay._types import Result, Tree

CHUNK_ENTRIES = 2**21  # in the largest array of the elements that run together


def in_chunks(function: Callable[..., Result]) -> Callable[..., Result]:
    """Wrap the function, so that its memory under `vmap` is that of one chunk of the batch.

    The size of a chunk follows from the function's largest array. As with `jax.checkpoint`, a
    reverse derivative saves only the inputs, and computes the rest again.
    """

    def call(*args: Any) -> Result:
        return bind_call(_chunked, function, *args, singly=False)

    return call


def unbatched_on_cpu(function: Callable[..., Result]) -> Callable[..., Result]:
    """Wrap the function, so that the CPU runs it on one element of a batch at a time.

    A batched LAPACK call of jaxlib waits for the thread pool that it runs in, so two at once can
    hang the process. An accelerator keeps the batch.
    """
    in_turn = functools.partial(bind_call, _chunked, function, singly=True)
    return lambda *args: lax.platform_dependent(*args, cpu=in_turn, default=function)


def _chunked_batch(operands: Sequence, axes: Sequence, program: ClosedJaxpr, singly: bool) -> Any:
    """The loop over chunks is such a call itself, so an outer `vmap` is limited too."""
    batched = [k for k, axis in enumerate(axes) if axis is not None]
    stacks = [jnp.moveaxis(operands[k], axes[k], 0) for k in batched]
    function = as_function_of(batched, operands, program)

    def whole_batch() -> list[Array]:
        chunk = 1 if singly else CHUNK_ENTRIES // _largest_array(program.jaxpr)
        if chunk <= 1:
            return lax.map(lambda element: function(*element), stacks)
        in_turn = _map_any_count if is_symbolic_dim(stacks[0].shape[0]) else map_in_batches
        return in_turn(lambda element: function(*element), stacks, chunk)

    results = bind_call(_chunked, whole_batch, singly=singly)
    return results, [0] * len(results)


def _map_any_count(function: Callable[[list], Result], stacks: list[Array], chunk: int) -> Result:
    """Run `map_in_batches` for a count that `jax.export` leaves open, and that no test can read."""
    count = stacks[0].shape[0]
    rows = jax.core.min_dim(count, chunk)
    firsts = jnp.arange((count + chunk - 1) // chunk, dtype=jnp.int32) * chunk

    def from_row(first: Array) -> Result:
        places = first + jnp.arange(rows, dtype=jnp.int32)
        return jax.vmap(function)([x.at[places].get(mode="clip") for x in stacks])

    places = jnp.divmod(jnp.arange(count, dtype=jnp.int32), chunk)
    return jax.tree.map(lambda y: y[places], lax.map(from_row, firsts))


def _largest_array(program: Jaxpr) -> int:
    """Return the most entries in any array that a program makes. An open size fills a chunk."""
    largest = 1
    waiting = [program]
    seen: set[int] = set()
    while waiting:
        for equation in waiting.pop().eqns:
            sizes = (getattr(x.aval, "size", 1) for x in equation.outvars)
            largest = max([largest, *(CHUNK_ENTRIES if is_symbolic_dim(s) else s for s in sizes)])
            inner = [each for each in jaxprs_in_params(equation.params) if id(each) not in seen]
            seen.update(map(id, inner))
            waiting.extend(inner)
    return largest


_chunked = call_primitive("in_chunks", batch=_chunked_batch)


def map_in_batches(function: Callable[[Tree], Result], inputs: Tree, batch: int) -> Result:
    """Run `vmap` over the leading axis, `batch` rows at a time, with `function` compiled once."""
    count = jax.tree.leaves(inputs)[0].shape[0]
    if on_host() or count <= batch:
        return vmap(function)(inputs)
    outputs = lax.map(vmap(function), in_batches(inputs, batch))
    return jax.tree.map(lambda y: lax.collapse(y, 0, 2)[:count], outputs)


def in_batches(inputs: Tree, batch: int) -> Tree:
    """Split the leading axis into equal batches of at most `batch`, repeating the last row."""

    def split(x: Array) -> Array:
        batches = -(-x.shape[0] // batch)
        rows = -(-x.shape[0] // batches)
        padding = [(0, batches * rows - x.shape[0])] + [(0, 0)] * (x.ndim - 1)
        return xp.pad(x, padding, mode="edge").reshape(batches, rows, *x.shape[1:])

    return jax.tree.map(split, inputs)
