"""Elementary functions whose derivatives in JAX 0.10 overflow, or are wrong at a point."""

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxdecay._arrays import xp
from jaxdecay._jax import elementary
from jaxdecay._jax.rules import HostSafeJVP, custom_jvp, keeping_rules


@custom_jvp
def reciprocal(x: Array) -> Array:
    """Return 1/x. JAX's own derivative squares x, which overflows at a scale of 1e160."""
    return 1 / x


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = reciprocal(*primals)
    return value, -(tangents[0] * value) * value


@HostSafeJVP
def logarithm(x: Array) -> Array:
    """Return log x, whose second derivative squares nothing either."""
    return elementary.log(xp.asarray(x))


@logarithm.defjvp
def _logarithm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return logarithm(*primals), tangents[0] * reciprocal(*primals)


@keeping_rules
def logaddexp(x: ArrayLike, y: ArrayLike) -> Array:
    """Return log(e^x + e^y). Without JAX's own rule, the slopes at a tie are wrong."""
    return xp.logaddexp(x, y)


def softplus(x: Array) -> Array:
    """Return log(1 + e^x)."""
    return logaddexp(x, 0)


@custom_jvp
def hypot(x: Array, y: Array) -> Array:
    """Return √(x² + y²).

    That of `jax.numpy` has a NaN derivative at the origin, and at tiny scales.
    """
    x, y = xp.broadcast_arrays(x, y)
    zero = (x == 0) & (y == 0)
    return xp.where(zero, 0, xp.hypot(xp.where(zero, 1, x), y))


@hypot.defjvp
def _hypot_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value = hypot(*primals)
    flat = (value == 0) | (value == xp.inf)
    inverse = reciprocal(xp.where(flat, 1, value))
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        along = (xp.where(flat, 0, x) * inverse * t for x, t in zip(primals, tangents, strict=True))
        return value, xp.add(*along)
