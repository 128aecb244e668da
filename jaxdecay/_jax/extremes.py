"""Extremes that keep NaN and have safe derivatives, where JAX's own do not."""

import functools
from typing import Any

import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from numpy.lib.array_utils import normalize_axis_tuple

from jaxdecay._arrays import lax, xp
from jaxdecay._jax.rules import custom_jvp
from jaxdecay._types import Values

Axes = int | tuple[int, ...] | None


def max_or_nan(x: Values, axis: Axes = None, **options: Any) -> Values:
    """Return `x.max(axis, **options)` of floats, and NaN where any of those entries is NaN.

    XLA's own reduction skips NaN on the CPU once the array, with its batch, is large. So wherever
    NaN may stand for a failed check, use this.
    """
    return _with_nan(x.max(axis, **options), x, axis, 1, **options)


def min_or_nan(x: Values, axis: Axes = None, **options: Any) -> Values:
    """Return `x.min(axis, **options)` of floats, and NaN where any of those entries is NaN."""
    return _with_nan(x.min(axis, **options), x, axis, -1, **options)


def _with_nan(
    extreme: Values,
    x: Values,
    axis: Axes,
    sign: int,
    where: Array | None = None,
    initial: float | None = None,
) -> Values:
    if not isinstance(extreme, Array):  # NumPy keeps NaN
        return extreme
    start = -sign * np.inf if initial is None else initial
    axes = normalize_axis_tuple(tuple(range(x.ndim)) if axis is None else axis, x.ndim)
    x = x if where is None else xp.where(where, x, start)
    return _keeping_nan.bind(extreme, x, axes=axes, sign=sign, start=start)


def _by_second_reduction(extreme: Array, x: Array, axes: tuple[int, ...], **_: Any) -> Array:
    """The CPU vectorises both, and would not vectorise the one below."""
    return xp.where(xp.isnan(x).any(axes), xp.nan, extreme)


def _by_one_reduction(_: Array, x: Array, axes: tuple[int, ...], sign: int, start: float) -> Array:
    """On a GPU the second reduction would often be a launch of its own."""

    def better(a: Array, b: Array) -> Array:
        return lax.select((a > b if sign > 0 else a < b) | (a != a), a, b)

    return lax.reduce(x, x.dtype.type(start), better, axes)


def _keeping_nan_batch(operands: tuple, places: tuple, axes: tuple[int, ...], **params: Any) -> Any:
    """The extreme depends on all that x does, so both are batched."""
    extreme, x = (xp.moveaxis(y, place, 0) for y, place in zip(operands, places, strict=True))
    return _keeping_nan.bind(extreme, x, axes=tuple(axis + 1 for axis in axes), **params), 0


_keeping_nan = Primitive("keeping_nan")  # of XLA's extreme, and the array that it is taken from
_keeping_nan.def_impl(_by_second_reduction)
_keeping_nan.def_abstract_eval(lambda extreme, x, **_: extreme)
mlir.register_lowering(_keeping_nan, mlir.lower_fun(_by_one_reduction, False))
mlir.register_lowering(_keeping_nan, mlir.lower_fun(_by_second_reduction, False), "cpu")
ad.defjvp2(
    _keeping_nan, lambda change, result, *_, **__: xp.where(result == result, change, 0), None
)
batching.primitive_batchers[_keeping_nan] = _keeping_nan_batch


@functools.partial(custom_jvp, nondiff_argnums=(1,))
def least(x: Array, axis: int) -> Array:
    """Return `x.min(axis)`, with a derivative that is safe.

    JAX's own is NaN if XLA computes x twice and rounds it two ways.
    """
    return min_or_nan(x, axis)


@least.defjvp
def _least_jvp(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    (change,) = tangents
    chosen = lax.broadcasted_iota(xp.int32, x.shape, axis % x.ndim) == xp.expand_dims(
        lax.argmin(x, axis % x.ndim, xp.int32), axis
    )
    return least(x, axis), xp.where(chosen, change, 0).sum(axis)


def greatest(x: Array, axis: int = -1) -> Array:
    """Return the maximum, with the derivative of `least`."""
    return -least(-x, axis)
