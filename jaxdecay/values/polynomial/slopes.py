"""What the series must know of ∂f/∂p, where that is harder to approximate than f itself.

An example is sin(px) at p = 0. Only a plan for derivatives asks for any of this.
"""

import math

import jax
from jax import Array
from jax.typing import DTypeLike

from jaxdecay._arrays import vmap, xp
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps
from jaxdecay._jax.derivatives import poison_derivatives
from jaxdecay._jax.tracing import frozen, is_traced
from jaxdecay._types import Values
from jaxdecay.functions.base import Function
from jaxdecay.functions.combinations import Multiple, Shifted, Sum
from jaxdecay.functions.powers import Power
from jaxdecay.functions.terms import parts_of_kind


def with_unit_multipliers(f: Function, log_tol: Array | float | None, dtype: DTypeLike) -> Function:
    """Return f with no derivative, and with each small traced multiplier raised.

    The derivative of c·g in c is g, however small c is.
    """
    if not is_traced(f):
        return f
    if not isinstance(f, Multiple) or not is_traced(f.factor):
        return frozen(f._map_parts(lambda part: with_unit_multipliers(part, log_tol, dtype)))
    least = _raised(*frozen((f.factor, 0.0 if log_tol is None else log_tol)), math.log(eps(dtype)))
    return Multiple(with_unit_multipliers(f.function, log_tol, dtype), least)


@kernel()
def _raised(factor: Values, log_tol: Values, log_eps: float) -> Array:
    least = xp.exp(xp.minimum(log_tol - log_eps, 0))  # more would ask for digits past rounding
    return xp.maximum(xp.abs(factor), least).astype(factor.dtype)


def with_exponents_pinned(f: Function, lo: Array) -> Function:
    """Return f with NaN derivatives in each whole p of x^p, if x reaches 0.

    Its series then ends at degree p, while x^p log x has no series that converges fast, or at all.
    """
    if isinstance(f, Shifted):
        return Shifted(with_exponents_pinned(f.function, lo + f.amount), f.amount)
    if type(f) is not Power:
        return f._map_parts(lambda part: with_exponents_pinned(part, lo))
    return Power(poison_derivatives(f.p, (f.p != xp.round(f.p)) | (lo.real > 0) | (lo.imag != 0)))


def log_slope_excess(f: Function) -> Array | float:
    """Return the log of the factor by which the measure of ∂f/∂p may exceed that of f.

    The measure of x^p is proportional to sin πp, so it vanishes as p nears 0, 1, 2, …, while that
    of x^p log x does not. Only exponents that are traced count.
    """
    exponents = [power.p for power in parts_of_kind(f, Power) if is_traced(power.p)]
    if not exponents:
        return 0.0
    return _log_inverse_sines(frozen(exponents))


@kernel()
def _log_inverse_sines(exponents: list[Array]) -> Array:
    """A whole p is left out, since its measure is not used."""
    p = xp.stack(exponents)
    sines = xp.abs(xp.sin(math.pi * (p - xp.round(p))))
    counts = (p > -0.5) & (sines > 0)
    return -xp.log(xp.where(counts, sines, 1).min())


def inner_weights(f: Function) -> list[Array]:
    """Return the parameters that may act as multipliers inside a function, like t in sin(tx)."""
    own = jax.tree.leaves(f._weights())
    found = [leaf for leaf in own if xp.issubdtype(leaf.dtype, xp.inexact)]
    return found + [leaf for part in f._parts() for leaf in inner_weights(part)]


def standing_for_slopes(f: Function) -> Function:
    """Return f with each part that has traced `inner_weights` replaced by one as hard as its slope.

    Each small traced multiplier becomes 1, since a second derivative may be taken in it too.
    """
    if is_traced(f._weights()):
        return f._with_slopes()
    if isinstance(f, Multiple) and is_traced(f.factor):
        return Multiple(standing_for_slopes(f.function), _raised(frozen(f.factor), 0.0, 0.0))
    return f._map_parts(standing_for_slopes)


def all_weights(f: Function) -> list[Array]:
    """Return the `inner_weights`, and the multipliers of the terms of a sum."""
    multiples = parts_of_kind(f, Multiple) if parts_of_kind(f, Sum) else []
    return inner_weights(f) + [multiple.factor for multiple in multiples]


def log_slopes(f: Function, z: Array) -> Array | None:
    """Return a row for each of `all_weights`, with log max |∂f| over the last axis of z."""
    if not (weights := [weight for weight in all_weights(f) if is_traced(weight)]):
        return None
    largest = xp.abs(_slopes(f, weights, frozen(z).ravel())).reshape(-1, *z.shape).max(axis=-1)
    return xp.where(xp.isnan(largest), xp.inf, xp.log(largest))


def _slopes(f: Function, weights: list[Array], z: Array) -> Array:
    """Return ∂f(z) in each of these leaves of f, as rows with no derivative.

    An array moves as one. Where the first derivative is 0, the second stands in.
    """

    def values(given: list[Array]) -> Array:
        stand_ins = dict(zip(map(id, weights), given, strict=True))
        return jax.tree.map(lambda leaf: stand_ins.get(id(leaf), frozen(leaf)), f)._value(z)

    def along(choice: Array) -> Array:
        pairs = zip(weights, choice, strict=True)
        steps = [(chosen * _uneven(weight.shape)).astype(weight.dtype) for weight, chosen in pairs]

        def slope(given: list[Array]) -> Array:
            return jax.jvp(values, (given,), (steps,))[1]

        first, second = jax.jvp(slope, (frozen(weights),), (steps,))
        return xp.where(first == 0, second, first)

    return vmap(along)(xp.eye(len(weights), dtype=z.real.dtype))


def _uneven(shape: tuple[int, ...]) -> Array:
    """Return unequal numbers, lest the slopes in an array's entries cancel."""
    return 2 + xp.sin(xp.arange(math.prod(shape))).reshape(shape)
