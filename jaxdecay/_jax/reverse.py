"""Reverse derivatives of `while_loop`s, for which JAX has none.

A `custom_vjp` would forbid forward mode. So the loop is a primitive whose derivative is another
such primitive, and the transpose of that one is the caller's own sweep backwards.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.interpreters import ad

from jaxdecay._arrays import on_host
from jaxdecay._jax.calls import call_primitive, replaced, with_zeros
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._types import Result, Tree

Flat = Callable[..., Sequence[Any]]  # from arrays to a list of arrays


class _Rules(NamedTuple):
    """The other forms of a primitive's program, which its derivatives use.

    Attributes:
        reversible: The same function, in a form that JAX can differentiate in reverse.
        pull_back: For the operands that vary, this maps operands, results and the results'
            cotangents to those operands' cotangents.
        transpose: This maps the other operands and the results' cotangents to the cotangents of
            the last `linear` operands.
        linear: The number of operands, at the end, in which the program is linear.
    """

    reversible: Flat
    pull_back: Callable[[Sequence[int]], Flat] | None = None
    transpose: Flat | None = None
    linear: int = 0


def with_pull_back(
    run: Callable[[Tree], Result],
    reversible: Callable[[Tree], Result],
    pull_back: Callable[[Tree, Result, Result, Tree], Tree],
    inputs: Tree,
) -> Result:
    """Return `run(inputs)`, with every kind of derivative. No function may close over a tracer.

    Args:
        run: A function with floating results, which JAX can differentiate in forward mode.
        reversible: The same function in a form that JAX can differentiate in reverse. Only a
            reverse derivative of another derivative uses it.
        pull_back: It takes the inputs, the result, the result's cotangent, and a Boolean for each
            input that varies. It returns the cotangents of those inputs, and None for the others.
        inputs: A pytree of arrays.
    """
    if on_host():
        return run(inputs)
    leaves, structure = jax.tree.flatten(inputs)
    program, shapes = jax.make_jaxpr(run, return_shape=True)(inputs)
    result_structure = jax.tree.structure(shapes)
    count = len(leaves)

    def flat_reversible(*operands: Array) -> list[Array]:
        return jax.tree.leaves(reversible(jax.tree.unflatten(structure, operands)))

    def flat_pull_back(varied: Sequence[int]) -> Flat:
        is_varied = jax.tree.unflatten(structure, [k in varied for k in range(count)])

        def sweep(*operands: Array) -> list[Array]:
            middle = count + len(program.out_avals)
            given = jax.tree.unflatten(structure, operands[:count])
            result = jax.tree.unflatten(result_structure, operands[count:middle])
            cotangent = jax.tree.unflatten(result_structure, operands[middle:])
            found = jax.tree.leaves(
                pull_back(given, result, cotangent, is_varied), is_leaf=lambda x: x is None
            )
            return [found[k] for k in varied]

        return sweep

    results = _call.bind(*leaves, program=program, rules=_Rules(flat_reversible, flat_pull_back))
    return jax.tree.unflatten(result_structure, results)


def hoisted(function: Callable[..., Result], *args: Any) -> tuple[Callable[..., Result], list]:
    """Return the function with a first argument for all that it closes over, and that argument."""
    if on_host():
        return lambda _, *given: function(*given), []
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    program = traced.jaxpr
    structure = jax.tree.structure(shapes)

    def explicit(constants: Sequence[Array], *given: Any) -> Result:
        leaves = jax.core.eval_jaxpr(program, constants, *jax.tree.leaves(given))
        return jax.tree.unflatten(structure, leaves)

    return explicit, list(traced.consts)


def in_reverse(
    advance: Callable[[Array, Tree], Tree],
    start: Tree,
    count: Array,
    capacity: int,
    slots: int,
    visit: Callable[[Array, Tree, Result], Result],
    sums: Result,
) -> Result:
    """Fold `visit(k, state, sums)` over k = count − 1, …, 0, with the state after k steps.

    Only `slots` states are stored, and the others are computed again from those. They stand where
    Griewank's binomial rule puts them, so with s slots each step runs about count^(1/s) times.
    """
    reach = jnp.asarray(_binomial_reach(capacity, slots))

    def stride(length: Array, free: Array) -> Array:
        """Return how many of `length` states precede the next stored one."""
        repeats = (reach[free + 1] < length).sum()
        return jnp.minimum(reach[free + 1, repeats - 1], length - reach[free, repeats - 1])

    def visit_one(sweep: tuple) -> tuple:
        k, used, places, stack, sums = sweep

        def walk_on(walk: tuple) -> tuple:
            at, state, used, places, stack = walk
            stop = at + stride(k - at + 1, slots - used)
            state = lax.fori_loop(at, stop, advance, state)
            is_stored = stop < k
            slot = jnp.minimum(used, slots - 1)
            stack = jax.tree.map(
                lambda held, x: held.at[slot].set(jnp.where(is_stored, x, held[slot])), stack, state
            )
            places = places.at[used + 1].set(stop, mode="drop")
            return stop, state, used + is_stored, places, stack

        latest = jax.tree.map(lambda held, x: jnp.where(used > 0, held[used - 1], x), stack, start)
        walk = places[used], latest, used, places, stack
        _, state, used, places, stack = lax.while_loop(lambda walk: walk[0] < k, walk_on, walk)
        return k - 1, used - (places[used] == k), places, stack, visit(k, state, sums)

    stack = jax.tree.map(lambda x: jnp.broadcast_to(jnp.zeros_like(x), (slots, *x.shape)), start)
    first = count - 1, jnp.int32(0), jnp.zeros(slots + 1, jnp.int32), stack, sums
    return lax.while_loop(lambda sweep: sweep[0] >= 0, visit_one, first)[-1]


def _binomial_reach(capacity: int, slots: int) -> np.ndarray:
    """Return the most states that s stored ones can serve if no step runs more than t times."""
    stored = np.arange(slots + 2)[:, None]
    repeats = np.arange(math.isqrt(2 * capacity) + 3)
    reach = np.rint(scipy.special.comb(stored + repeats, stored)).clip(max=2**30)
    reach[1, -1] = 2**30  # with no free slot, the walk goes all the way
    return reach.astype(np.int32)


def _bind(run: Flat, rules: _Rules, *operands: Array) -> list[Array]:
    program = jax.make_jaxpr(standard_numerics()(run))(*operands)
    return _call.bind(*operands, program=program, rules=rules)


def _jvp(primals: Sequence, tangents: Sequence, program: ClosedJaxpr, rules: _Rules) -> Any:
    results = _call.bind(*primals, program=program, rules=rules)
    varied = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    count = len(primals)

    def linearised(function: Flat) -> Flat:
        def changes(*operands: Array) -> Sequence[Array]:
            given = operands[:count]
            return jax.jvp(
                lambda *moved: list(function(*replaced(given, varied, moved))),
                [given[k] for k in varied],
                list(operands[-len(varied) :]),
            )[1]

        return changes

    transpose = rules.pull_back and rules.pull_back(varied)
    linear = _Rules(linearised(rules.reversible), None, transpose, len(varied))
    operands = *primals, *results, *(tangents[k] for k in varied)
    return with_zeros(results, _bind(linearised(jaxpr_as_fun(program)), linear, *operands))


def _transpose(cotangents: Sequence, *operands: Any, program: ClosedJaxpr, rules: _Rules) -> Any:
    unknown = [k for k, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    known = [k for k in range(len(operands)) if k not in unknown]
    types = [operands[k].aval for k in unknown]
    count = len(operands)
    first_linear = count - rules.linear

    def by_jax(*given: Array) -> Sequence[Array]:
        others = replaced([None] * count, known, given)
        zeros = [jnp.zeros(each.shape, each.dtype) for each in types]
        _, pull_back = jax.vjp(
            lambda *x: list(rules.reversible(*replaced(others, unknown, x))), *zeros
        )
        return pull_back(list(given[len(known) :]))

    def by_rule(*given: Array) -> Sequence[Array]:
        assert rules.transpose
        found = rules.transpose(*given[:first_linear], *given[len(known) :])
        return [found[k - first_linear] for k in unknown]

    run = by_rule if rules.transpose and unknown[0] >= first_linear else by_jax
    given = *(operands[k] for k in known), *map(ad.instantiate_zeros, cotangents)
    return replaced([None] * count, unknown, _bind(run, _Rules(by_jax), *given))


def _batch(operands: Sequence, axes: Sequence, program: ClosedJaxpr, rules: _Rules) -> Any:
    """Linear operands are broadcast, so that the transpose need not sum over the batch."""
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    first_linear = len(operands) - rules.linear
    stacks = []
    stack_axes: list[int | None] = []
    for k, (x, axis) in enumerate(zip(operands, axes, strict=True)):
        if axis is None and k >= first_linear:
            x = jnp.broadcast_to(x, (size, *x.shape))
            axis = 0
        stacks.append(x if axis is None else jnp.moveaxis(x, axis, 0))
        stack_axes.append(None if axis is None else 0)
    on_results = [0] * len(program.out_avals)

    def mapped(function: Flat, *in_axes: int | None) -> Flat:
        return jax.vmap(function, in_axes, axis_size=size)

    def pull_back(varied: Sequence[int]) -> Flat:
        assert rules.pull_back
        each = mapped(rules.pull_back(varied), *stack_axes, *on_results, *on_results)
        shared = [stack_axes[k] is None for k in varied]
        return lambda *given: [
            x.sum(axis=0) if is_shared else x
            for x, is_shared in zip(each(*given), shared, strict=True)
        ]

    batched = _Rules(
        mapped(rules.reversible, *stack_axes),
        rules.pull_back and pull_back,
        rules.transpose and mapped(rules.transpose, *stack_axes[:first_linear], *on_results),
        rules.linear,
    )
    return _bind(mapped(jaxpr_as_fun(program), *stack_axes), batched, *stacks), on_results


_call = call_primitive("with_pull_back", jvp=_jvp, transpose=_transpose, batch=_batch)
