"""Extremes that keep NaN and have safe derivatives, where JAX's own do not."""

import functools
from typing import Any

from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._jax.rules import custom_jvp
from jaxdecay._types import Values


def max_or_nan(x: Values, axis: int | tuple[int, ...] | None = None, **options: Any) -> Values:
    """Return `x.max(axis, **options)`, and NaN where any of those entries is NaN.

    XLA's own reduction skips NaN on the CPU once the array, with its batch, is large. So wherever
    NaN may stand for a failed check, use this.
    """
    return _with_nan(x.max(axis, **options), x, axis, options.get("where"))


def min_or_nan(x: Values, axis: int | tuple[int, ...] | None = None, **options: Any) -> Values:
    """Return `x.min(axis, **options)`, and NaN where any of those entries is NaN."""
    return _with_nan(x.min(axis, **options), x, axis, options.get("where"))


def _with_nan(
    extreme: Values, x: Values, axis: int | tuple[int, ...] | None, where: Array | None
) -> Values:
    if not isinstance(extreme, Array):  # NumPy keeps NaN
        return extreme
    return xp.where(xp.isnan(x).any(axis, where=where), xp.nan, extreme)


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
