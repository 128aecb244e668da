"""Elementary functions to a few ulps, where XLA's own are slow or inaccurate on the CPU.

In float64, XLA calls the C library for each logarithm and sine, which keeps the whole fused loop
scalar. In JAX 0.10 its log1p errs by 128 ulps near −0.41, and both complex logarithms inherit that.
Its sinh x and cosh x err by up to |x| ulps; those of JAX 0.12 do not.
"""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxdecay._arrays import lax, on_host, xp
from jaxdecay._jax.rules import HostSafeJVP

# atanh(s)/s as a series in s², for |s| ≤ (√2 − 1)/(√2 + 1).
ATANH_SERIES = [1 / (2 * k + 1) for k in range(10)]
# sin(x)/x and cos(x) as series in x², for |x| ≤ π/2.
SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
COSINE_SERIES = [(-1) ** k / math.factorial(2 * k) for k in range(11)]
SINH_SERIES = [1 / math.factorial(2 * k + 1) for k in range(9)]  # sinh(x)/x, for |x| ≤ 1
ROOT_HALF_BITS = np.float64(0.5**0.5).view(np.int64)
MANTISSA_BITS = 52


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Return Σ coefficients[k] x^k, in the dtype of x."""
    total = xp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def log(x: Array) -> Array:
    """Return log x."""
    return xp.log(x) if on_host() else _log.bind(x)


def log1p(x: Array) -> Array:
    """Return log(1 + x)."""
    return xp.log1p(x) if on_host() else _log1p.bind(x)


@HostSafeJVP
def log_add_exp(x: Array, y: Array) -> Array:
    """Return log(e^x + e^y), for finite x and y."""
    larger, smaller = xp.where(x > y, x, y), xp.where(x > y, y, x)  # with true slopes at a tie
    return larger + log1p(xp.exp(smaller - larger))


@log_add_exp.defjvp
def _log_add_exp_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        total = log_add_exp(*primals)
        first, second = (t * xp.exp(x - total) for x, t in zip(primals, tangents, strict=True))
        return total, first + second


def versine_and_sine(x: Array) -> tuple[Array, Array]:
    """Return 1 − cos x and sin x, for |x| ≤ π. Near 0 both keep their relative accuracy."""
    half = x / 2
    sine = half * polynomial(SINE_SERIES, half * half)
    cosine = polynomial(COSINE_SERIES, half * half)
    return 2 * sine * sine, 2 * sine * cosine


def cosh(x: Array) -> Array:
    """Return cosh x, for a real array. It overflows where e^|x| does."""
    return (xp.exp(x) + xp.exp(-x)) / 2


def sinh(x: Array) -> Array:
    """Return sinh x, for a real array. It overflows where e^|x| does."""
    if on_host():
        return xp.sinh(x)
    is_small = xp.abs(x) < 1
    small = xp.where(is_small, x, 0)
    series = small * polynomial(SINH_SERIES, small * small)
    return xp.where(is_small, series, (xp.exp(x) - xp.exp(-x)) / 2)


def _log_by_series(x: Array, less_one: Array) -> Array:
    """Write x = 2^e m with m near 1. Then log m = 2 atanh((m − 1)/(m + 1))."""
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - ROOT_HALF_BITS) >> MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << MANTISSA_BITS), x.dtype)
    excess = xp.where(exponent == 0, less_one, mantissa - 1)
    s = excess / (2 + excess)
    # AVX2 converts only 32-bit integers.
    whole = exponent.astype(np.int32).astype(x.dtype) * math.log(2)
    value = whole + 2 * s * polynomial(ATANH_SERIES, s * s)
    special = xp.where(x == 0, -xp.inf, xp.where(x > 0, x, xp.nan))
    return xp.where((x > 0) & (x < xp.inf), value, special)


def _complex_log(z: Array, offset: float) -> Array:
    """Return log(z + offset), for an offset of 0 or 1, from the real logarithms."""
    x, y = z.real + offset, z.imag
    larger = xp.maximum(xp.abs(x), xp.abs(y))
    smaller = xp.minimum(xp.abs(x), xp.abs(y))
    excess = xp.where(smaller == larger, 1, (smaller / larger) ** 2)
    if offset:  # the sum has rounded away the digits of a small z
        is_small = xp.maximum(xp.abs(z.real), xp.abs(y)) < 0.5
        larger = xp.where(is_small, 1, larger)
        excess = xp.where(is_small, z.real * (2 + z.real) + y * y, excess)
    return lax.complex(log(larger) + log1p(excess) / 2, xp.arctan2(y, x))


def _logarithm(name: str, exact: Callable[[Array], Array], offset: float) -> Primitive:
    """Return the primitive for `exact`, which is the logarithm of x + offset."""

    def on_cpu(x: Array) -> Array:
        if x.dtype == np.complex128:
            return _complex_log(x, offset)
        if x.dtype != np.float64:
            return exact(x)
        return _log_by_series(x + offset, x + (offset - 1))

    primitive = Primitive(name)
    primitive.def_impl(lambda x: on_cpu(x) if offset or xp.iscomplexobj(x) else exact(x))
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, mlir.lower_fun(exact, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), "cpu")
    ad.defjvp(primitive, lambda change, x: change / (x + offset))
    batching.defvectorized(primitive)
    return primitive


_log = _logarithm("vectorised_log", lax.log, 0.0)
_log1p = _logarithm("vectorised_log1p", lax.log1p, 1.0)
