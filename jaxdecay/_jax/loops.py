"""Loops and branches that do only the work needed, under `vmap` and `grad` too."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import lax, on_host, xp
from jaxdecay._jax.batching import in_chunks
from jaxdecay._jax.reverse import hoisted, in_reverse, with_pull_back
from jaxdecay._jax.tracing import frozen
from jaxdecay._types import Flag, Result, Tree

UNROLLED_STEPS = 8  # loops this short are written out, so that XLA fuses them
SHORT_LOOP = 48  # steps whose states a gradient may all keep
BLOCK_STEPS = 8  # in each leaf of the tree of `reversible_loop`
BRANCHES = 16  # at each of its nodes


def batch_maximum(count: Array) -> Array:
    """Return the count, or under `vmap` its maximum, so that a branch on it is still skipped.

    Equinox's `unvmap_max` does the same, but raises on an empty batch.
    """
    return count if on_host() else _batch_maximum(count)


_batch_maximum = jax.custom_batching.custom_vmap(lambda count: count)

_batch_maximum.def_vmap(lambda _, __, counts: (batch_maximum(counts.max(axis=0, initial=0)), False))


def either(rare: Flag, seldom: Callable[[], Tree], usual: Callable[[], Tree]) -> Tree:
    """Return `seldom()` if `rare`, else `usual()`.

    A batch runs the first only if any of it must.
    """
    if not isinstance(rare, jax.core.Tracer):
        return seldom() if rare else usual()
    # A skipped branch still reserves memory for its batch, and for the residuals of a gradient.
    return lax.cond(batch_maximum(rare), in_chunks(seldom), usual)


def planned_either(rare: Flag, seldom: Callable[[], Tree], usual: Callable[[], Tree]) -> Tree:
    """Do the same outside a compiled kernel, where JAX would otherwise keep both branches."""
    if not isinstance(rare, jax.core.Tracer):
        return either(rare, seldom, usual)
    return in_own_program(lambda: either(rare, seldom, usual))


def in_own_program(compute: Callable[[], Result], is_detached: bool = False) -> Result:
    """Return `compute()`, compiled as a program that goes when the call returns.

    Under `vmap` with no `jit`, JAX compiles a loop or a branch by itself, and caches it with all
    the programs that it calls. No release reaches those, and a new closure never finds them again.
    `detached` would keep them too, so this can hold constant all that `compute` closes over.
    """
    if on_host():
        return compute()
    explicit, constants = hoisted(compute)
    return jax.jit(explicit)(frozen(constants) if is_detached else constants)


def when(needed: Flag, compute: Callable[[], Array], otherwise: Array) -> Array:
    """Return `compute()` where `needed`, else `otherwise`.

    A batch runs it only if any of it must.
    """
    if isinstance(needed, bool) or on_host():
        return compute() if needed else otherwise
    return xp.where(needed, lax.cond(batch_maximum(needed), compute, lambda: otherwise), otherwise)


def at_least_capacity(
    compute: Callable[[int], Result], needed: Array, capacities: Sequence[int]
) -> Result:
    """Return `compute(capacity)` for the least capacity that holds `needed`, or the greatest."""
    first, *larger = (functools.partial(compute, each) for each in sorted(set(capacities)))
    if not larger:
        return first()
    index = (batch_maximum(needed) > np.unique(capacities)[:-1]).sum()
    return lax.switch(index, [first, *map(in_chunks, larger)])


def bounded_loop(
    step: Callable[[Array, Tree], Tree], steps: int | Array, capacity: int, carry: Tree
) -> Tree:
    """Run `lax.fori_loop` for so many `steps`, which may be traced, up to the `capacity`.

    It has a reverse derivative, which stores a few states and computes the others again. A batch
    runs its longest count, and a second derivative runs whole blocks. So `step` must be harmless
    up to `BLOCK_STEPS` past the capacity.
    """
    if on_host() or (isinstance(steps, int) and steps <= SHORT_LOOP):
        return lax.fori_loop(0, steps, step, carry)
    count = batch_maximum(xp.minimum(steps, capacity).astype(xp.int32))
    explicit, constants = hoisted(step, count, carry)

    def run(inputs: tuple) -> Tree:
        count, constants, carry = inputs
        return lax.fori_loop(xp.int32(0), count, functools.partial(explicit, constants), carry)

    def reversible(inputs: tuple) -> Tree:
        count, constants, carry = inputs
        return reversible_loop(functools.partial(explicit, constants), count, capacity, carry)

    def pull_back(inputs: tuple, _: Tree, cotangent: Tree, varied: tuple) -> tuple:
        count, constants, carry = inputs
        moving, held = eqx.partition(constants, varied[1])

        def visit(k: Array, state: Tree, sums: tuple) -> tuple:
            _, back = jax.vjp(lambda c, x: explicit(eqx.combine(c, held), k, x), moving, state)
            on_constants, on_state = back(sums[1])
            return jax.tree.map(xp.add, sums[0], on_constants), on_state

        advance = functools.partial(explicit, constants)
        start = jax.tree.map(xp.zeros_like, moving), cotangent
        slots = capacity.bit_length() + 1
        return None, *in_reverse(advance, carry, count, capacity, slots, visit, start)

    return with_pull_back(run, reversible, pull_back, (count, constants, carry))


def bounded_sum(term: Callable[[Array], Array], count: Array, capacity: int) -> Array:
    """Return the sum of `term(k)` over k < `count`, which may be traced, up to the `capacity`.

    A reverse derivative holds the work of one term at a time. A batch runs its longest count, and a
    second derivative runs whole blocks. So the terms past the count must be 0.
    """
    if capacity == 1:
        return term(xp.int32(0))
    count = batch_maximum(xp.minimum(count, capacity).astype(xp.int32))
    if on_host():
        return lax.fori_loop(1, count, lambda k, total: total + term(k), term(xp.int32(0)))
    explicit, constants = hoisted(term, count)
    like = jax.eval_shape(explicit, constants, count)

    def adding(constants: list) -> Callable[[Array, Array], Array]:
        return lambda k, total: total + explicit(constants, k)

    def run(inputs: tuple) -> Array:
        count, constants = inputs
        return lax.fori_loop(xp.int32(0), count, adding(constants), xp.zeros_like(like))

    def reversible(inputs: tuple) -> Array:
        count, constants = inputs
        return reversible_loop(adding(constants), count, capacity, xp.zeros_like(like))

    def pull_back(inputs: tuple, _: Array, cotangent: Array, varied: tuple) -> tuple:
        count, constants = inputs
        moving, held = eqx.partition(constants, varied[1])

        def add(k: Array, sums: list) -> list:
            back = jax.vjp(lambda given: explicit(eqx.combine(given, held), k), moving)[1]
            return jax.tree.map(xp.add, sums, *back(cotangent))

        return None, lax.fori_loop(xp.int32(0), count, add, jax.tree.map(xp.zeros_like, moving))

    return with_pull_back(run, reversible, pull_back, (count, constants))


def scan_down(
    step: Callable[[Tree, Any], tuple[Tree, Result]], carry: Tree, inputs: object, last: Array
) -> tuple[Tree, Result]:
    """Run a reversed `lax.scan` that starts near the traced index `last`.

    The inputs past it are zeros, which must leave the carry as it is. So are the outputs there.
    """
    length = len(jax.tree.leaves(inputs)[0])
    if on_host():
        used = max(min(int(last) + 1, length), 1)
        carry, found = lax.scan(step, carry, jax.tree.map(lambda x: x[:used], inputs), reverse=True)
        return carry, jax.tree.map(lambda x: _padded(x, length - used), found)
    block = 2 * BLOCK_STEPS
    inputs = jax.tree.map(lambda x: _padded(x, block), inputs)
    count = (batch_maximum(xp.minimum(last, length - 1).astype(xp.int32)) // block + 1) * block

    def two_steps(k: Array, state: tuple[Tree, Result]) -> tuple[Tree, Result]:
        for at in (count - 2 * k - 1, count - 2 * k - 2):
            carry, output = step(state[0], jax.tree.map(operator.itemgetter(at), inputs))
            state = carry, jax.tree.map(lambda xs, x, at=at: xs.at[at].set(x), state[1], output)
        return state

    output = jax.eval_shape(step, carry, jax.tree.map(operator.itemgetter(0), inputs))[1]
    empty = jax.tree.map(lambda x: xp.zeros((length + block, *x.shape), x.dtype), output)
    carry, outputs = bounded_loop(two_steps, count // 2, (length + block) // 2, (carry, empty))
    return carry, jax.tree.map(lambda x: x[:length], outputs)


def _padded(x: Array, rows: int) -> Array:
    return xp.pad(x, [(0, rows)] + [(0, 0)] * (x.ndim - 1))


def reversible_loop(
    step: Callable[[Array, Tree], Tree], steps: Array, capacity: int, carry: Tree
) -> Tree:
    """Run at least so many steps, in whole blocks, in a form that JAX can differentiate in reverse.

    The blocks form a tree, whose idle branches are skipped and whose others are computed again.
    Equinox's bounded `while_loop` has no blocks, and so branches at every step. Its second
    derivatives reserve 1.5 to 4 times the memory.
    """
    if on_host():
        return lax.fori_loop(0, steps, step, carry)

    def run(first: Array, carry: Tree, size: int) -> Tree:
        part = 1 if size <= BLOCK_STEPS else BLOCK_STEPS
        while part * BRANCHES < size:
            part *= BRANCHES

        def single(carry: Tree, k: Array) -> tuple[Tree, None]:
            return step(k, carry), None

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def branch(carry: Tree, start: Array) -> tuple[Tree, None]:
            return lax.cond(start < steps, lambda c: run(start, c, part), lambda c: c, carry), None

        starts = first + np.arange(0, size, part, dtype=np.int32)
        return lax.scan(single if part == 1 else branch, carry, starts)[0]

    return run(xp.int32(0), carry, capacity)


def fold(step: Callable[[Any, Tree], Tree], start: int, stop: int, carry: Tree) -> Tree:
    """Run `lax.fori_loop`, but write it out when it is short."""
    if stop - start > UNROLLED_STEPS:
        return lax.fori_loop(start, stop, step, carry)
    for k in range(start, stop):
        carry = step(k, carry)
    return carry
