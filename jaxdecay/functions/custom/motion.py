"""The slopes of a caller's callable in its parameters, as callables of their own.

They plan and check a derivative, and do not compute it. So one direction stands for all: each
parameter moves at a speed of its own, lest their slopes cancel.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxdecay._core.kernels import eagerly
from jaxdecay._core.numerics import eps
from jaxdecay._jax.tracing import frozen, is_traced
from jaxdecay.functions.custom.hoisted import Hoisted

Moving = tuple[bool, ...]  # a flag for each leaf of a callable


class Motion(NamedTuple):
    """What a derivative moves: some of a density's parameters, or an end of its support."""

    parameters: Moving
    support: bool


def all_parameters(function: Hoisted) -> Moving:
    """Which leaves could have a derivative."""
    return tuple(map(_is_inexact, jax.tree.leaves(function)))


def traced_parameters(function: Hoisted | None) -> Moving:
    """Which of those are traced."""
    return tuple(is_traced(leaf) and _is_inexact(leaf) for leaf in jax.tree.leaves(function))


def slope_of(function: Hoisted, moving: Moving) -> Hoisted:
    """The derivative of a density in the moving parameters."""
    return Hoisted(Partial(_slope, _held(function), moving), float, "density")


def with_slopes(function: Hoisted, moving: Moving) -> Hoisted:
    """An analytic function plus its first two derivatives, which vanishes only if all three do."""
    total = Hoisted(Partial(_with_slopes, _held(function), moving), complex, "function")
    # A derivative is analytic if the function is, however JAX's rules write it.
    total.program.may_be_analytic = function.program.may_be_analytic
    return total


def nudged(function: Hoisted, moving: Moving) -> Hoisted:
    """The callable at parameters that are surely other ones, even beside a term of size 1."""
    return _moved(function, moving, lambda leaf: eps(leaf) ** 0.25 * jnp.maximum(abs(leaf), 1))


def _is_inexact(leaf: Array) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


def _held(function: Hoisted) -> Hoisted:
    """With no derivative, and with arrays for leaves: a plain number would be compiled in."""
    return jax.tree.map(lambda leaf: eagerly(jnp.asarray, leaf), frozen(function))


def _slope(function: Hoisted, moving: Moving, x: Array) -> Array:
    return _and_slope(_along(function, moving, x), jnp.zeros(()))[1]


def _with_slopes(function: Hoisted, moving: Moving, x: Array) -> Array:
    def once(step: Array) -> Array:
        return jnp.add(*_and_slope(_along(function, moving, x), step))

    return jnp.add(*_and_slope(once, jnp.zeros(())))


def _and_slope(curve: Callable[[Array], Array], step: Array) -> tuple[Array, Array]:
    return jax.jvp(curve, (step,), (jnp.ones_like(step),))


def _along(function: Hoisted, moving: Moving, x: Array) -> Callable[[Array], Array]:
    return lambda step: _moved(function, moving, lambda _: step).at(x)


def _moved(function: Hoisted, moving: Moving, step: Callable[[Array], Array]) -> Hoisted:
    leaves, structure = jax.tree.flatten(function)
    first = 1
    for k in np.flatnonzero(moving):
        leaf = jnp.asarray(leaves[k])
        speeds = 1 + jnp.sin(jnp.arange(first, first + leaf.size, dtype=float)) / 2
        leaves[k] = leaf + (step(leaf) * speeds.reshape(leaf.shape)).astype(leaf.dtype)
        first += leaf.size
    return jax.tree.unflatten(structure, leaves)
