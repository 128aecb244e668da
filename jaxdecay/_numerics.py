"""Small array routines that stay finite, with finite derivatives, at zero and at the extremes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxdecay import _elementary as elementary
from jaxdecay._rules import custom_jvp, keeping_rules
from jaxdecay._types import Result, Tree, Values

LOG_2 = math.log(2)
LOG_INFINITY = 1e30  # stands for log ∞; unlike inf it can be added, scaled and differentiated
LOG_ZERO = -LOG_INFINITY
LOG_HUGE = LOG_INFINITY / 10  # a logarithm past this is infinite, whatever was added to it
LOG_RANGE = 40  # e^(−40) is below any rounding of 1, and the square of e^40 fits in float32
UNROLLED_STEPS = 8  # loops this short are written out, so that XLA fuses them


def _limits(x: Any) -> jnp.finfo:
    """Values on the host keep their precision, even one that JAX has switched off."""
    on_host = isinstance(x, np.ndarray | np.generic) and x.dtype.kind in "fc"
    return jnp.finfo(x.dtype if on_host else jnp.result_type(x))


def eps(x: ArrayLike | DTypeLike) -> float:
    """Return the spacing of floats at 1, for an array or a dtype."""
    return float(_limits(x).eps)


def is_single(x: ArrayLike | DTypeLike) -> bool:
    """Return whether an array or a dtype has single precision."""
    return _limits(x).bits == 32


def tiny(x: ArrayLike | DTypeLike) -> float:
    """Return the smallest normal number, for an array or a dtype."""
    return float(_limits(x).tiny)


def division_ulps(x: ArrayLike | DTypeLike) -> float:
    """Return how many ulps a quotient or a square root may err by.

    In float32, NVIDIA's are approximate.
    """
    return 2.0 if real_dtype(x) == jnp.float32 else 0.5


def real_dtype(x: ArrayLike | DTypeLike) -> np.dtype:
    """Return the real dtype of the same precision."""
    return jnp.finfo(jnp.result_type(x)).dtype


def in_precision(x: Array, dtype: DTypeLike) -> Array:
    """Return `x` in the precision of `dtype`, real or complex as it was."""
    real = real_dtype(dtype)
    if jnp.iscomplexobj(x):
        return jnp.asarray(x, jnp.complex64 if real == jnp.float32 else jnp.complex128)
    return jnp.asarray(x, real)


@custom_jvp
def reciprocal(x: Array) -> Array:
    """Return 1/x. JAX's own derivative squares x, which overflows at a scale of 1e160."""
    return 1 / x


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = reciprocal(*primals)
    return value, -(tangents[0] * value) * value


@jax.custom_jvp  # its body has the same slope, should a loop drop the rule
def logarithm(x: Array) -> Array:
    """Return log x, whose second derivative squares nothing either."""
    return elementary.log(jnp.asarray(x))


@logarithm.defjvp
def _logarithm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return logarithm(*primals), tangents[0] * reciprocal(*primals)


def log_abs(x: Array) -> Array:
    """Return log |x|, and `LOG_ZERO` at 0."""
    zero = x == 0
    return jnp.where(zero, LOG_ZERO, logarithm(jnp.abs(jnp.where(zero, 1, x))))


def log_size(x: Array) -> Array:
    """Return log |x|, rounded up to the log of the smallest normal number."""
    small = jnp.abs(x) < tiny(x)
    return logarithm(jnp.abs(jnp.where(small, tiny(x), x)))


def log1mexp(x: Array) -> Array:
    """Return log(1 − e^(−x)) for x ≥ 0, held finite at 0."""
    return log_size(jnp.expm1(-x))


def asinh_exp(t: Array) -> Array:
    """Return asinh(e^t), for any t. Once e^(−2t) is below rounding, it is linear."""
    bend = LOG_RANGE / 2
    x = jnp.exp(jnp.minimum(t, bend))
    return elementary.log1p(x + x * x / (1 + jnp.sqrt(1 + x * x))) + jnp.maximum(t - bend, 0)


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
    if not isinstance(extreme, Array):
        return extreme
    return jnp.where(jnp.isnan(x).any(axis, where=where), jnp.nan, extreme)


def binary_scale(x: Array, axis: int | tuple[()] | None = None) -> Array:
    """Return a power of two near the largest modulus in `x`. Dividing by it is exact."""
    largest = jnp.max(jnp.abs(lax.stop_gradient(x)), axis=axis, initial=0)
    info = jnp.finfo(largest.dtype)
    size = jnp.where(largest > 0, jnp.clip(largest, 8 * info.tiny, info.max / 16), 1)
    bits = lax.bitcast_convert_type(size, jnp.dtype(f"uint{info.bits}"))
    return 2 * lax.bitcast_convert_type(bits >> info.nmant << info.nmant, size.dtype)


def norm(x: Array, axis: int | None = None) -> Array:
    """Return the 2-norm (Frobenius with no axis), free of overflow and underflow.

    It has no derivative.
    """
    x = lax.stop_gradient(x)
    scale = binary_scale(x, axis)
    unit = x / (scale if axis is None else jnp.expand_dims(scale, axis))
    return scale * jnp.sqrt(jnp.sum(jnp.abs(unit) ** 2, axis=axis))


def fold(step: Callable[[Any, Tree], Tree], start: int, stop: int, carry: Tree) -> Tree:
    """Run `lax.fori_loop`, but write it out when it is short."""
    if stop - start > UNROLLED_STEPS:
        return lax.fori_loop(start, stop, step, carry)
    for k in range(start, stop):
        carry = step(k, carry)
    return carry


@custom_jvp
def with_derivatives_of(value: Array, other: Array) -> Array:
    """Return `value`, with the derivatives of `other`,
    which `jit` computes only if they are taken.
    """
    return value


with_derivatives_of.defjvp(lambda primals, tangents: (with_derivatives_of(*primals), tangents[1]))


def map_in_batches(function: Callable[[Tree], Result], inputs: Tree, batch: int) -> Result:
    """Run `vmap` over the leading axis, `batch` rows at a time, with `function` compiled once."""
    count = jax.tree.leaves(inputs)[0].shape[0]
    if count <= batch:
        return jax.vmap(function)(inputs)
    outputs = lax.map(jax.vmap(function), in_batches(inputs, batch))
    return jax.tree.map(lambda y: lax.collapse(y, 0, 2)[:count], outputs)


def in_batches(inputs: Tree, batch: int) -> Tree:
    """Split the leading axis into equal batches of at most `batch`, repeating the last row."""

    def split(x: Array) -> Array:
        batches = -(-x.shape[0] // batch)
        rows = -(-x.shape[0] // batches)
        padding = [(0, batches * rows - x.shape[0])] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode="edge").reshape(batches, rows, *x.shape[1:])

    return jax.tree.map(split, inputs)


logaddexp = keeping_rules(jnp.logaddexp)  # without its rule, the slopes at a tie are wrong


def softplus(x: Array) -> Array:
    """Return log(1 + e^x)."""
    return logaddexp(x, 0)


def log_sum_exp(terms: Array) -> Array:
    """Return log Σ e^terms over the last axis, for terms above −inf."""
    if terms.shape[-1] == 1:
        return terms[..., 0]
    peak = lax.stop_gradient(terms.max(axis=-1))
    return peak + jnp.log(jnp.exp(terms - peak[..., None]).sum(axis=-1))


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
    chosen = lax.broadcasted_iota(jnp.int32, x.shape, axis % x.ndim) == jnp.expand_dims(
        lax.argmin(x, axis % x.ndim, jnp.int32), axis
    )
    return least(x, axis), jnp.where(chosen, change, 0).sum(axis)


def greatest(x: Array, axis: int = -1) -> Array:
    """Return the maximum, with the derivative of `least`."""
    return -least(-x, axis)


def log_largest(x: ArrayLike | DTypeLike) -> float:
    """Return the log of the largest finite number, for an array or a dtype."""
    return math.log(jnp.finfo(jnp.result_type(x)).max)


@custom_jvp
def hypot(x: Array, y: Array) -> Array:
    """Return √(x² + y²).

    That of `jax.numpy` has a NaN derivative at the origin, and at tiny scales.
    """
    x, y = jnp.broadcast_arrays(x, y)
    zero = (x == 0) & (y == 0)
    return jnp.where(zero, 0, jnp.hypot(jnp.where(zero, 1, x), y))


@hypot.defjvp
def _hypot_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value = hypot(*primals)
    flat = (value == 0) | (value == jnp.inf)
    inverse = reciprocal(jnp.where(flat, 1, value))
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        along = (
            jnp.where(flat, 0, x) * inverse * t for x, t in zip(primals, tangents, strict=True)
        )
        return value, jnp.add(*along)


def modulus_plus_real(real: Array, imag: Array) -> Array:
    """Return |z| + Re z, with no cancellation when z is near the negative axis."""
    total = hypot(real, imag) + jnp.abs(real)
    return jnp.where(real >= 0, total, imag * (imag * reciprocal(jnp.where(total > 0, total, 1))))


def stored(x: Array, witness: Array) -> Array:
    """Return `x`, which the CPU writes to memory. The scalar `witness` is NaN only if x is.

    On the CPU, XLA fuses a gather with the arithmetic around it, which then neither vectorises
    nor runs once for each distinct row. It ignores barriers there, but not a conditional.
    """

    def behind_branch(x: Array) -> Array:
        return lax.cond(jnp.isnan(witness), lambda x: x * jnp.nan, lambda x: x, x)

    return lax.platform_dependent(x, cpu=behind_branch, default=lambda x: x)
