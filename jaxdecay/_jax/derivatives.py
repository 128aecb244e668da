"""Derivatives that are planned apart from the value, held constant, or cut off with NaN."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxdecay._arrays import on_host, xp
from jaxdecay._jax.rules import custom_jvp
from jaxdecay._jax.settings import standard_numerics, without_debugging
from jaxdecay._jax.tracing import frozen, is_traced
from jaxdecay._types import Result, Tree


def with_planned_derivative(run: Callable[[Tree, bool], Result], inputs: Tree) -> Result:
    """Return `run(inputs, False)`, whose derivative is that of `run(inputs, True)`.

    Under `jit`, JAX may ask for the derivative long after this call has returned. So `run` must not
    close over a tracer. It sees the leaves of `inputs` that are not tracers as they are.
    """
    leaves, structure = jax.tree.flatten(inputs)
    tracers = {id(leaf): leaf for leaf in leaves if is_traced(leaf)}
    places = {k: list(tracers).index(id(x)) for k, x in enumerate(leaves) if is_traced(x)}
    others = [None if k in places else leaf for k, leaf in enumerate(leaves)]

    def call(given: list[Array], differentiated: bool) -> Result:
        merged = [given[places[k]] if k in places else leaf for k, leaf in enumerate(others)]
        with jax.transfer_guard("allow"), without_debugging():
            return run(jax.tree.unflatten(structure, merged), differentiated)

    @custom_jvp
    def value(given: list[Array]) -> Result:
        return call(given, False)

    @functools.partial(value.defjvp, symbolic_zeros=True)
    def derivative(primals: tuple[list], tangents: tuple[list]) -> tuple[Result, Result]:
        changes = {
            k: change
            for k, change in enumerate(tangents[0])
            if not isinstance(change, SymbolicZero) and change.dtype.kind in "fc"
        }

        def of_varied(varied: dict[int, Array]) -> Result:
            return call(list((dict(enumerate(primals[0])) | varied).values()), True)

        return jax.jvp(of_varied, ({k: primals[0][k] for k in changes},), (changes,))

    return value(list(tracers.values()))


def detached(compute: Callable[[], Result]) -> Result:
    """Return `compute()` with all that it closes over held constant."""
    if on_host():
        return compute()
    converted, captured = jax.closure_convert(compute)
    return converted(*frozen(captured))


def held_unless(is_free: Array, tree: Tree) -> Tree:
    """Return the same values, with derivatives only where `is_free`.

    The NaN of a computation whose result is not used then cannot reach a gradient.
    """
    return jax.tree.map(lambda x: xp.where(is_free, x, frozen(x)) if is_traced(x) else x, tree)


def poison(value: Array, ok: Array | bool) -> Array:
    """Return `value` where `ok`, and elsewhere NaN with NaN derivatives."""
    if ok is True or (isinstance(ok, np.ndarray | np.bool_) and ok.all()):
        return value
    factor = xp.where(ok, 1.0, xp.nan).astype(value.dtype)
    return value * xp.broadcast_to(factor, value.shape)


@custom_jvp
def poison_derivatives(value: Array, ok: Array) -> Array:
    """Return `value`, with NaN derivatives unless `ok`."""
    return xp.where(ok, value, value)  # so that a batch of flags gives a batch of values


poison_derivatives.defjvp(lambda xs, ts: (poison_derivatives(*xs), poison(ts[0], xs[1])))


@custom_jvp
def nan_with_derivatives(value: Array, read: Array, inputs: list[Array]) -> Array:
    """Return `value`, whose derivatives in all the `inputs` are NaN where `read` is.

    JAX gives a derivative of 0 to a NaN that a mask has chosen, or that no input leads to.
    """
    return value


@functools.partial(nan_with_derivatives.defjvp, symbolic_zeros=True)
@standard_numerics()
def _nan_jvp(
    primals: tuple[Array, Array, list[Array]], tangents: tuple[Any, Any, list[Any]]
) -> tuple[Array, Array]:
    value = nan_with_derivatives(*primals)
    bad = xp.isnan(primals[1])
    change = xp.zeros_like(value) if isinstance(tangents[0], SymbolicZero) else tangents[0]
    moved = sum(xp.sum(xp.real(t)) for t in tangents[2] if not isinstance(t, SymbolicZero))
    spoiled = (xp.where(bad.any(), xp.nan, 0) * moved).astype(value.dtype)
    return value, change + xp.where(bad, spoiled, 0)


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def up_to_order(order: int, x: Array) -> Array:
    """Return `x`, with NaN derivatives past this order, for an expansion that stops there."""
    return x


@up_to_order.defjvp
def _up_to_order_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return up_to_order(order, *primals), tangents[0] * _constant(1, order - 1, *primals)


def without_slope(value: Array, inputs: object) -> Array:
    """Return the value, with NaN derivatives in the traced inputs, where 0 would be wrong."""
    for x in filter(is_traced, jax.tree.leaves(inputs)):
        value = value + _constant(0, 0, x.real.sum()).astype(value.dtype)
    return value


@functools.partial(custom_jvp, nondiff_argnums=(0, 1))
def _constant(value: int, order: int, x: Array) -> Array:
    """Return the value, as a function of x whose derivatives are 0 up to this order, then NaN."""
    return xp.where(x == 0, value, value).astype(x.dtype)  # so that a batch gives a batch


@_constant.defjvp
def _constant_jvp(value: int, order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    slope = _constant(0, order - 1, *primals) if order else xp.nan
    return _constant(value, order, *primals), tangents[0] * slope


@custom_jvp
def with_derivatives_of(value: Array, other: Array) -> Array:
    """Return `value`, with the derivatives of `other`.

    Under `jit`, `other` is computed only if they are taken.
    """
    return value


with_derivatives_of.defjvp(lambda primals, tangents: (with_derivatives_of(*primals), tangents[1]))
