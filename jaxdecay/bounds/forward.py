"""Gradients of tables that depend on a few numbers, by forward mode.

Reverse mode would compile a kernel for each sum onto a scalar, and run its loops twice.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxdecay._numerics import binary_scale
from jaxdecay._tracing import frozen, standard_numerics
from jaxdecay._types import Tree

MOST_SCALARS = 4  # past so many, reverse mode runs faster

Program: TypeAlias = Callable[[list[Array]], list[Array]]


def step_sizes(numbers: Array) -> Array:
    """Units for these numbers, in which no slope leaves the range of floats."""
    return binary_scale(jnp.sqrt(jnp.abs(frozen(numbers))), axis=())


def in_forward_mode(compute: Callable[[], Tree]) -> Tree:
    """`compute()`. If only a few real scalars in it are varied, it forms their whole Jacobian."""
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    results = _run(functools.partial(jax.core.eval_jaxpr, traced.jaxpr), list(traced.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run(program: Program, constants: list[Array]) -> list[Array]:
    return program(constants)


@functools.partial(_run.defjvp, symbolic_zeros=True)
@standard_numerics()
def _run_jvp(program: Program, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    (constants,), (changes,) = primals, tangents
    places = [k for k, x in enumerate(changes) if not isinstance(x, SymbolicZero)]
    varied, changes = [constants[k] for k in places], [changes[k] for k in places]

    def along(directions: list[Array]) -> tuple[list[Array], list[Array]]:
        def run(given: list[Array]) -> list[Array]:
            merged = dict(enumerate(constants)) | dict(zip(places, given, strict=True))
            return program(list(merged.values()))

        return jax.jvp(run, (varied,), (directions,))

    alike = all(x.shape == () and x.dtype == varied[0].dtype for x in varied)
    if not (alike and 0 < len(varied) <= MOST_SCALARS and varied[0].dtype.kind == "f"):
        return along(changes)
    units = step_sizes(jnp.stack(varied))
    values, slopes = jax.vmap(along, out_axes=(None, 0))(list(jnp.diag(units)))
    steps = jnp.stack(changes) * (1 / units)
    return values, [
        jnp.tensordot(steps, slope, 1).astype(x.dtype)
        if x.dtype.kind in "fc"
        else zero_from_primal(x)
        for x, slope in zip(values, slopes, strict=True)
    ]
