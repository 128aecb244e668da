"""Small array routines that stay finite, with finite derivatives, at zero and at the extremes."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxdecay._arrays import lax, xp
from jaxdecay._core import costs
from jaxdecay._core.kernels import kernel
from jaxdecay._jax import elementary
from jaxdecay._jax.slopes import hypot, logarithm, reciprocal
from jaxdecay._types import AnyArray, Tree

LOG_2 = math.log(2)
LOG_INFINITY = 1e30  # stands for log ∞; unlike inf it can be added, scaled and differentiated
LOG_ZERO = -LOG_INFINITY
LOG_HUGE = LOG_INFINITY / 10  # a logarithm past this is infinite, whatever was added to it
LOG_RANGE = 40  # e^(−40) is below any rounding of 1, and the square of e^40 fits in float32


def _limits(x: Any) -> xp.finfo:
    """Values on the host keep their precision, even one that JAX has switched off."""
    is_numpy = isinstance(x, np.ndarray | np.generic) and x.dtype.kind in "fc"
    return xp.finfo(x.dtype if is_numpy else xp.result_type(x))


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
    return 2.0 if real_dtype(x) == xp.float32 else 0.5


def leading(x: np.ndarray, like: Array) -> Array:
    """Return a constant vector in the dtype of `like`, along a new axis before those of `like`."""
    return xp.asarray(x.reshape(-1, *(1,) * like.ndim), like.dtype)


def real_dtype(x: ArrayLike | DTypeLike) -> np.dtype:
    """Return the real dtype of the same precision."""
    return xp.finfo(xp.result_type(x)).dtype


def in_precision(x: AnyArray, dtype: DTypeLike) -> Array:
    """Return `x` in the precision of `dtype`, real or complex as it was."""
    real = real_dtype(dtype)
    if xp.iscomplexobj(x):
        return xp.asarray(x, xp.complex64 if real == xp.float32 else xp.complex128)
    return xp.asarray(x, real)


@kernel("dtype", seconds=lambda x, dtype: costs.ELEMENTWISE * x.size)
def converted(x: AnyArray, dtype: DTypeLike) -> Array:
    """Return `in_precision` from outside a kernel, with nothing compiled for a known array."""
    return in_precision(x, dtype)


def on_host_in_double(tree: Tree) -> Tree:
    """Return known values as NumPy's, with every inexact one in double precision."""

    def widened(x: np.ndarray) -> np.ndarray:
        return x.astype(np.result_type(x, float))[()] if x.dtype.kind in "fc" else x

    return jax.tree.map(lambda leaf: widened(np.asarray(leaf)), tree)


def log_abs(x: Array) -> Array:
    """Return log |x|, and `LOG_ZERO` at 0."""
    zero = x == 0
    return xp.where(zero, LOG_ZERO, logarithm(xp.abs(xp.where(zero, 1, x))))


def log_size(x: Array) -> Array:
    """Return log |x|, rounded up to the log of the smallest normal number."""
    small = xp.abs(x) < tiny(x)
    return logarithm(xp.abs(xp.where(small, tiny(x), x)))


def log1mexp(x: Array) -> Array:
    """Return log(1 − e^(−x)) for x ≥ 0, held finite at 0."""
    return log_size(xp.expm1(-x))


def asinh_exp(t: Array) -> Array:
    """Return asinh(e^t), for any t. Once e^(−2t) is below rounding, it is linear."""
    bend = LOG_RANGE / 2
    x = xp.exp(xp.minimum(t, bend))
    return elementary.log1p(x + x * x / (1 + xp.sqrt(1 + x * x))) + xp.maximum(t - bend, 0)


def binary_scale(x: Array, axis: int | tuple[()] | None = None) -> Array:
    """Return a power of two near the largest modulus in `x`. Dividing by it is exact."""
    largest = xp.max(xp.abs(lax.stop_gradient(x)), axis=axis, initial=0)
    info = xp.finfo(largest.dtype)
    size = xp.where(largest > 0, xp.clip(largest, 8 * info.tiny, info.max / 16), 1)
    bits = lax.bitcast_convert_type(size, np.dtype(f"uint{info.bits}"))
    return 2 * lax.bitcast_convert_type(bits >> info.nmant << info.nmant, size.dtype)


def norm(x: Array, axis: int | None = None) -> Array:
    """Return the 2-norm (Frobenius with no axis), free of overflow and underflow.

    It has no derivative.
    """
    x = lax.stop_gradient(x)
    scale = binary_scale(x, axis)
    unit = x / (scale if axis is None else xp.expand_dims(scale, axis))
    return scale * xp.sqrt(xp.sum(xp.abs(unit) ** 2, axis=axis))


def log_sum_exp(terms: Array) -> Array:
    """Return log Σ e^terms over the last axis, for terms above −inf."""
    if terms.shape[-1] == 1:
        return terms[..., 0]
    peak = lax.stop_gradient(terms.max(axis=-1))
    return peak + xp.log(xp.exp(terms - peak[..., None]).sum(axis=-1))


def log_largest(x: ArrayLike | DTypeLike) -> float:
    """Return the log of the largest finite number, for an array or a dtype."""
    return math.log(xp.finfo(xp.result_type(x)).max)


def modulus_plus_real(real: Array, imag: Array) -> Array:
    """Return |z| + Re z, with no cancellation when z is near the negative axis."""
    total = hypot(real, imag) + xp.abs(real)
    return xp.where(real >= 0, total, imag * (imag * reciprocal(xp.where(total > 0, total, 1))))
