"""Columns of e^(−τA) for many τ, factor by factor."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdecay._numerics import eps, max_or_nan, norm, tiny
from jaxdecay._tracing import compiled
from jaxdecay._types import Flag, Index, Interval
from jaxdecay.functions.base import Function
from jaxdecay.functions.combinations import Shifted
from jaxdecay.functions.domain import check_range, widened
from jaxdecay.functions.exponential import Exp
from jaxdecay.operators import Operator
from jaxdecay.routes.polynomial.degrees import Approximand
from jaxdecay.routes.polynomial.iterate import Family, Scheme, placed
from jaxdecay.routes.polynomial.series import log_tail
from jaxdecay.routes.result import Approximation, finished

FEW_TIMES = 64  # the search for so few does not repay optimising


def unit_heat(taus: Array, interval: Interval) -> tuple[Function, Array, Array, Array]:
    """Return the stacked functions e^(−τ(x − anchor)) of size 1, their interval,
    and the anchors.
    """
    lo, hi = widened(*lax.stop_gradient(interval))
    anchors = jnp.where(taus.real >= 0, lo, hi)
    return Shifted(Exp(-taus), -anchors), lo, hi, anchors


class HeatKernels(Approximand):
    """These are the exponentials for all `taus`, as products over the factors' `intervals`.

    The function `f` only names them in a message.
    """

    taus: Array = eqx.field(kw_only=True)
    intervals: list[Interval] = eqx.field(kw_only=True)

    def is_cheap(self) -> bool:
        return self.taus.size <= FEW_TIMES

    def measured(self) -> tuple[Array, Callable[[Array], Array]]:
        factors = [unit_heat(self.taus.ravel(), interval) for interval in self.intervals]
        log_sizes = -self.taus.ravel().real * sum(anchors for *_, anchors in factors)
        for_each_time = jax.vmap(log_tail, (0, None, None, None))

        def log_tails(degree: Array) -> Array:
            tails = jnp.stack([for_each_time(f, lo, hi, degree) for f, lo, hi, _ in factors])
            return log_sizes + max_or_nan(tails, axis=0) + math.log(len(factors))

        return log_sizes, log_tails

    def check_range(self, log_size: Array) -> None:
        check_range(self.f, log_size)


@compiled(quick=True)
def log_heat_norm(kernels: HeatKernels) -> Array:
    """Return the log of the largest of their norms."""
    return max_or_nan(kernels.measured()[0], initial=-jnp.inf)


@compiled()
def heat_columns(
    A: Operator,
    intervals: list[Interval],
    taus: Array,
    js: Index,
    ok: Flag,
    scheme: Scheme,
) -> Approximation:
    shape = taus.shape + js[0].shape
    times = taus.ravel()
    factors = A._factors()
    grid = A.grid
    heats = [unit_heat(times, interval) for interval in intervals]
    families = [Family.of_stack(f, lo, hi, scheme) for f, lo, hi, _ in heats]
    anchors = jnp.stack([anchor for *_, anchor in heats])
    sizes = jnp.exp(-times * anchors.sum(axis=0))
    ulps = len(factors) * (2 + jnp.abs(times) * jnp.abs(anchors).sum(axis=0))

    def one(capacity: int, index: tuple[Array, ...]) -> tuple[tuple[Array, list[Array]], Array]:
        product = sizes
        length = jnp.abs(sizes)
        corner = []
        error = ulps * eps(times) * length
        for family, factor, j in zip(families, factors, index, strict=True):
            window, own_error, start = family.within(capacity).column(factor, (j,))
            product = product[..., None] * jnp.expand_dims(window, range(1, product.ndim))
            own_length = norm(window, axis=1)
            error = error * (own_length + own_error) + length * own_error
            length = length * own_length
            corner += start
        return (product, corner), error + tiny(times) * math.prod(grid) ** 0.5

    def at_capacity(capacity: int) -> tuple[Array, Array]:
        each = jax.vmap(functools.partial(one, capacity), out_axes=((1, 0), 1))
        (windows, corners), errors = each(tuple(jnp.ravel(j) for j in js))
        place = jax.vmap(jax.vmap(lambda w, c: placed(w, c, grid)), (0, None))
        return place(windows, corners), errors

    value, errors = scheme.at_least_capacity(at_capacity, A)
    return finished(
        jnp, value.reshape(*shape, math.prod(grid)), lax.stop_gradient(errors).reshape(shape), ok
    )
