"""Derivatives of results that depend on a few numbers, from their whole Jacobian by forward mode.

Reverse mode would compile a kernel for each sum onto a scalar, and run each loop twice.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree

from jaxdecay._arrays import on_host
from jaxdecay._jax.calls import noting_motion, replaced
from jaxdecay._jax.rules import custom_jvp
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._jax.tracing import frozen
from jaxdecay._types import Tree

MOST_VARIED = 4  # numbers; past so many, reverse mode is faster

Program = Callable[[list[Array]], list[Array]]


def in_forward_mode(compute: Callable[[], Tree]) -> Tree:
    """Return `compute()`, with a Jacobian in the few traced numbers that it reads."""
    if on_host():
        return compute()
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    program = functools.partial(jax.core.eval_jaxpr, traced.jaxpr)
    return jax.tree.unflatten(jax.tree.structure(shapes), _run(program, list(traced.consts)))


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _run(program: Program, leaves: list[Array]) -> list[Array]:
    return program(leaves)


@functools.partial(_run.defjvp, symbolic_zeros=True)
@standard_numerics()
def _run_jvp(program: Program, primals: tuple, tangents: tuple) -> tuple[list, list]:
    (leaves,) = primals
    places = [k for k, x in enumerate(tangents[0]) if not isinstance(x, SymbolicZero)]
    varied = [leaves[k] for k in places]
    changes = [tangents[0][k] for k in places]

    def of_varied(given: list[Array]) -> list[Array]:
        return program(replaced(leaves, places, given))

    if not _are_few(varied):
        return jax.jvp(of_varied, (varied,), (changes,))
    numbers, unflatten = _as_reals(varied)
    # In these units, which are powers of two, no slope leaves the range of floats.
    units = jnp.ldexp(jnp.ones_like(numbers), jnp.frexp(frozen(numbers))[1] // 2)
    moving: set[int] = set()

    def along(step: Array) -> tuple[list[Array], dict[int, Array]]:
        results, slopes = jax.jvp(
            lambda x: noting_motion(of_varied(unflatten(x)), moving), (numbers,), (step,)
        )
        return results, {k: slopes[k] for k in moving}

    results, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.diag(units))
    steps = _as_reals(changes)[0] * (1 / units)
    return results, [
        jnp.tensordot(steps, slopes[k], 1).astype(result.dtype)
        if k in slopes
        else zero_from_primal(result, symbolic_zeros=True)
        for k, result in enumerate(results)
    ]


def _are_few(varied: list[Array]) -> bool:
    precisions = {jnp.finfo(x.dtype).dtype for x in varied}
    count = sum(x.size * (2 if jnp.iscomplexobj(x) else 1) for x in varied)
    return len(precisions) == 1 and 0 < count <= MOST_VARIED


def _as_reals(arrays: list[Array]) -> tuple[Array, Callable[[Array], list[Array]]]:
    """Return all the real and imaginary parts as one vector, and the map back from it."""
    numbers, unflatten = ravel_pytree(
        [(x.real, x.imag) if jnp.iscomplexobj(x) else x for x in arrays]
    )

    def restore(numbers: Array) -> list[Array]:
        return [lax.complex(*x) if isinstance(x, tuple) else x for x in unflatten(numbers)]

    return numbers, restore
