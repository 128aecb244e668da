"""Loops and branches that do only the work needed, under `vmap` and `grad` too."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxdecay._batching import in_chunks
from jaxdecay._tracing import standard_numerics
from jaxdecay._types import Flag, Result, Tree

SHORT_LOOP = 48  # steps whose states a gradient may all keep
BLOCK_STEPS, BRANCHES = 8, 16
FEW_STEPS = 16  # a gradient of so few is spared the tree, whose saved states would cost the most


@jax.custom_batching.custom_vmap
def batch_maximum(count: Array) -> Array:
    """The count; under `vmap` its maximum, so that a branch on it is still skipped."""
    return count


batch_maximum.def_vmap(lambda _, __, counts: (batch_maximum(counts.max(axis=0, initial=0)), False))


def either(rare: Flag, seldom: Callable[[], Tree], usual: Callable[[], Tree]) -> Tree:
    """`seldom()` if `rare`, else `usual()`. A batch runs the first only if any of it must."""
    if not isinstance(rare, jax.core.Tracer):
        return seldom() if rare else usual()
    # A skipped branch still reserves memory for its batch, and for the residuals of a gradient.
    return lax.cond(batch_maximum(rare), in_chunks(seldom), usual)


def when(needed: Flag, compute: Callable[[], Array], otherwise: Array) -> Array:
    """`compute()` where `needed`, else `otherwise`. A batch runs it only if any of it must."""
    if isinstance(needed, bool):
        return compute() if needed else otherwise
    return jnp.where(needed, lax.cond(batch_maximum(needed), compute, lambda: otherwise), otherwise)


def in_least_room(compute: Callable[[int], Result], needed: Array, rooms: Sequence[int]) -> Result:
    """`compute(room)`, for the first of the `rooms` that is at least `needed`, or the last."""
    first, *larger = (functools.partial(compute, room) for room in sorted(set(rooms)))
    if not larger:
        return first()
    index = (batch_maximum(needed) > np.unique(rooms)[:-1]).sum()
    return lax.switch(index, [first, *map(in_chunks, larger)])


def bounded_loop(
    step: Callable[[Array, Tree], Tree], steps: int | Array, capacity: int, carry: Tree
) -> Tree:
    """`lax.fori_loop` over so many `steps`, which may be traced, up to the `capacity`.

    It has a reverse derivative, which holds a few dozen states. That runs whole blocks, and a batch
    runs its longest count, so `step` must be harmless up to `BLOCK_STEPS` past the capacity.
    """
    if isinstance(steps, int) and steps <= SHORT_LOOP:
        return lax.fori_loop(0, steps, step, carry)
    may_be_few = not isinstance(steps, int)
    steps = batch_maximum(jnp.minimum(steps, capacity).astype(jnp.int32))
    # A rule of differentiation sees only its arguments, so all that `step` closes over becomes one.
    traced, structure = jax.make_jaxpr(step)(steps, carry), jax.tree.structure(carry)
    program = traced.jaxpr

    def explicit(constants: Sequence[Array], k: Array, carry: Tree) -> Tree:
        leaves = jax.core.eval_jaxpr(program, constants, k, *jax.tree.leaves(carry))
        return jax.tree.unflatten(structure, leaves)

    return _loop(
        explicit, (FEW_STEPS,) * may_be_few + (capacity,), steps, list(traced.consts), carry
    )


def scan_down(
    step: Callable[[Tree, Any], tuple[Tree, Result]], carry: Tree, inputs: object, last: Array
) -> tuple[Tree, Result]:
    """A reversed `lax.scan` that starts near the traced index `last`.

    The inputs past it are zeros, which must leave the carry as it is. So are the outputs there.
    """
    length, block = len(jax.tree.leaves(inputs)[0]), 2 * BLOCK_STEPS
    inputs = jax.tree.map(lambda x: jnp.pad(x, [(0, block)] + [(0, 0)] * (x.ndim - 1)), inputs)
    count = (batch_maximum(jnp.minimum(last, length - 1).astype(jnp.int32)) // block + 1) * block

    def two_steps(k: Array, state: tuple[Tree, Result]) -> tuple[Tree, Result]:
        for at in (count - 2 * k - 1, count - 2 * k - 2):
            carry, output = step(state[0], jax.tree.map(operator.itemgetter(at), inputs))
            state = carry, jax.tree.map(lambda xs, x, at=at: xs.at[at].set(x), state[1], output)
        return state

    output = jax.eval_shape(step, carry, jax.tree.map(operator.itemgetter(0), inputs))[1]
    empty = jax.tree.map(lambda x: jnp.zeros((length + block, *x.shape), x.dtype), output)
    carry, outputs = bounded_loop(two_steps, count // 2, (length + block) // 2, (carry, empty))
    return carry, jax.tree.map(lambda x: x[:length], outputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _loop(
    step: Callable[..., Tree], rooms: tuple[int, ...], steps: Array, constants: list, carry: Tree
) -> Tree:
    return lax.fori_loop(jnp.int32(0), steps, functools.partial(step, constants), carry)


@functools.partial(_loop.defjvp, symbolic_zeros=True)
@standard_numerics()
def _loop_jvp(
    step: Callable[..., Tree], rooms: tuple[int, ...], primals: tuple, tangents: tuple
) -> tuple[Tree, Tree]:
    (leaves, structure), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    varied = [k for k, x in enumerate(changes) if not isinstance(x, SymbolicZero)]

    def run(*given: Array) -> Tree:
        merged = dict(enumerate(leaves)) | dict(zip(varied, given, strict=True))
        steps, constants, carry = jax.tree.unflatten(structure, merged.values())
        tree = functools.partial(_as_tree, functools.partial(step, constants), steps, carry)
        return in_least_room(tree, steps, [min(room, rooms[-1]) for room in rooms])

    return jax.jvp(run, [leaves[k] for k in varied], [changes[k] for k in varied])


def _as_tree(step: Callable[[Array, Tree], Tree], steps: Array, carry: Tree, room: int) -> Tree:
    """The blocks form a tree, whose idle branches are skipped and whose others are recomputed."""
    few, recomputed = room <= FEW_STEPS, functools.partial(jax.checkpoint, prevent_cse=False)
    block = BLOCK_STEPS // (1 + few)

    def run(first: Array, carry: Tree, size: int) -> Tree:
        part = 1 if size <= block else block
        while part * BRANCHES < size:
            part *= BRANCHES

        def branch(carry: Tree, start: Array) -> tuple[Tree, None]:
            if part == 1:
                return step(start, carry), None
            return lax.cond(start < steps, lambda c: run(start, c, part), lambda c: c, carry), None

        starts = first + np.arange(0, size, part, dtype=np.int32)
        return lax.scan(recomputed(branch) if few == (part == 1) else branch, carry, starts)[0]

    return run(jnp.int32(0), carry, room)
