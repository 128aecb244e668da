"""Columns of e^(−τA) for many τ, factor by factor."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdecay._numerics import eps, norm, real_dtype, tiny
from jaxdecay._tracing import compiled
from jaxdecay._types import Flag, Index, Interval
from jaxdecay.functions.base import Function
from jaxdecay.functions.combinations import Shifted
from jaxdecay.functions.domain import widened
from jaxdecay.functions.exponential import Exp
from jaxdecay.operators import Operator
from jaxdecay.routes.polynomial import degrees
from jaxdecay.routes.polynomial.iterate import Family, Scheme, placed
from jaxdecay.routes.polynomial.series import log_tail
from jaxdecay.routes.result import Approximation, finished


def unit_heat(taus: Array, interval: Interval) -> tuple[Function, Array, Array, Array]:
    """The functions e^(−τ(x − anchor)) of size 1, stacked; the interval to use; and the anchors."""
    lo, hi = widened(*lax.stop_gradient(interval))
    anchors = jnp.where(taus.real >= 0, lo, hi)
    return Shifted(Exp(-taus), -anchors), lo, hi, anchors


@compiled(brief=lambda taus, *_: taus.size <= 64)
def heat_degree(
    taus: Array, intervals: list[Interval], log_tol: Array | float, differentiated: Flag
) -> tuple[Array, Array]:
    taus, dtype = taus.ravel(), real_dtype(taus)
    factors = [unit_heat(taus, interval) for interval in intervals]
    log_sizes = -taus.real * sum(anchors for *_, anchors in factors)
    default = jnp.maximum(math.log(eps(dtype) / 2), math.log(tiny(dtype)) - log_sizes)
    allowed = jnp.where(jnp.isnan(log_tol), default, log_tol - log_sizes) - math.log(len(factors))

    def reached(k: Array) -> Array:
        tails = [
            jax.vmap(log_tail, (0, None, None, None))(f, lo, hi, k.astype(dtype))
            for f, lo, hi, _ in factors
        ]
        most = degrees.tail_allowed(allowed, default, k.astype(dtype), differentiated)
        return (jnp.stack(tails) <= most).all()

    return degrees.bisect_degree(reached) + jnp.int32(
        degrees.DERIVATIVES
    ) * differentiated, log_sizes.max(initial=-jnp.inf)


@compiled()
def heat_columns(
    A: Operator,
    intervals: list[Interval],
    taus: Array,
    js: Index,
    ok: Flag,
    scheme: Scheme,
) -> Approximation:
    shape, times, factors, grid = taus.shape + js[0].shape, taus.ravel(), A._factors(), A.grid
    heats = [unit_heat(times, interval) for interval in intervals]
    families = [Family.of_stack(f, lo, hi, scheme) for f, lo, hi, _ in heats]
    anchors = jnp.stack([anchor for *_, anchor in heats])
    sizes = jnp.exp(-times * anchors.sum(axis=0))
    ulps = len(factors) * (2 + jnp.abs(times) * jnp.abs(anchors).sum(axis=0))

    def one(room: int, index: tuple[Array, ...]) -> tuple[tuple[Array, list[Array]], Array]:
        product, length, corner = sizes, jnp.abs(sizes), []
        error = ulps * eps(times) * length
        for family, factor, j in zip(families, factors, index, strict=True):
            window, own_error, start = family.within(room).column(factor, (j,))
            product = product[..., None] * jnp.expand_dims(window, range(1, product.ndim))
            own_length = norm(window, axis=1)
            error, length = (
                error * (own_length + own_error) + length * own_error,
                length * own_length,
            )
            corner += start
        return (product, corner), error + tiny(times) * math.prod(grid) ** 0.5

    def in_room(room: int) -> tuple[Array, Array]:
        each = jax.vmap(functools.partial(one, room), out_axes=((1, 0), 1))
        (windows, corners), errors = each(tuple(jnp.ravel(j) for j in js))
        place = jax.vmap(jax.vmap(lambda w, c: placed(w, c, grid)), (0, None))
        return place(windows, corners), errors

    value, errors = scheme.in_least_room(in_room, A)
    return finished(
        jnp, value.reshape(*shape, math.prod(grid)), lax.stop_gradient(errors).reshape(shape), ok
    )
