"""Columns of e^(−τA) for many τ, factor by factor."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
from jax import Array

from jaxdecay._arrays import lax, vmap, xp
from jaxdecay._core import costs
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps, norm, tiny
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._types import Flag, Index, Interval
from jaxdecay.functions.base import Function
from jaxdecay.functions.combinations import Shifted
from jaxdecay.functions.domain import check_range, widened
from jaxdecay.functions.exponential import Exp
from jaxdecay.operators import Operator
from jaxdecay.values.polynomial.degrees import Approximand
from jaxdecay.values.polynomial.iterate import Family, placed
from jaxdecay.values.polynomial.scheme import Scheme
from jaxdecay.values.polynomial.series import log_tail
from jaxdecay.values.polynomial.timing import STEPS_TO_START, host_seconds
from jaxdecay.values.result import Approximation, finished


def unit_heat(taus: Array, interval: Interval) -> tuple[Function, Array, Array, Array]:
    """Return the stack of e^(−τ(x − anchor)), each of size 1; its interval; and the anchors."""
    lo, hi = widened(*lax.stop_gradient(interval))
    anchors = xp.where(taus.real >= 0, lo, hi)
    return Shifted(Exp(-taus), -anchors), lo, hi, anchors


class HeatKernels(Approximand):
    """These are the exponentials for all `taus`, as products over the factors' `intervals`.

    The function `f` only names them in a message.
    """

    taus: Array = eqx.field(kw_only=True)
    intervals: list[Interval] = eqx.field(kw_only=True)

    def measured(self) -> tuple[Array, Callable[[Array], Array]]:
        factors = [unit_heat(self.taus.ravel(), interval) for interval in self.intervals]
        log_sizes = -self.taus.ravel().real * sum(anchors for *_, anchors in factors)
        for_each_time = vmap(log_tail, (0, None, None, None))

        def log_tails(degree: Array) -> Array:
            tails = xp.stack([for_each_time(f, lo, hi, degree) for f, lo, hi, _ in factors])
            return log_sizes + max_or_nan(tails, axis=0) + math.log(len(factors))

        return log_sizes, log_tails

    def host_seconds(self) -> float:
        return self.taus.size * len(self.intervals) * costs.HOST_SERIES

    def check_range(self, log_size: Array) -> None:
        check_range(self.f, log_size)


@kernel()
def log_heat_norm(kernels: HeatKernels) -> Array:
    """Return the log of the largest of their norms."""
    return max_or_nan(kernels.measured()[0], initial=-xp.inf)


def heat_host_seconds(
    A: Operator, times: int, columns: int, degree: int, method: str | None
) -> float:
    """Return NumPy's time for `heat_columns`, which takes its series and its columns in turn."""
    series = times * len(A.grid) * costs.host_products(degree + 4 * STEPS_TO_START, 0)
    each = sum(host_seconds(factor, degree, 1, True, method) for factor in A._factors())
    if method in ("lanczos", "dense"):
        each += times * len(A.grid) * costs.HOST_SERIES
    adding = costs.host_products(1, degree * sum(A.grid) + A.shape[0])
    return series + columns * (each + times * adding)


def _host_seconds(
    A: Operator, intervals: object, taus: Array, js: Index, ok: Flag, scheme: Scheme
) -> float:
    return heat_host_seconds(A, taus.size, js[0].size, scheme.known_degree, scheme.method)


@kernel(seconds=_host_seconds)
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
    anchors = xp.stack([anchor for *_, anchor in heats])
    sizes = xp.exp(-times * anchors.sum(axis=0))
    ulps = len(factors) * (2 + xp.abs(times) * xp.abs(anchors).sum(axis=0))

    def one(capacity: int, index: tuple[Array, ...]) -> tuple[tuple[Array, list[Array]], Array]:
        product = sizes
        length = xp.abs(sizes)
        corner = []
        error = ulps * eps(times) * length
        for family, factor, j in zip(families, factors, index, strict=True):
            window, own_error, start = family.within(capacity).column(factor, (j,))
            product = product[..., None] * xp.expand_dims(window, tuple(range(1, product.ndim)))
            own_length = norm(window, axis=1)
            error = error * (own_length + own_error) + length * own_error
            length = length * own_length
            corner += start
        return (product, corner), error + tiny(times) * math.prod(grid) ** 0.5

    def at_capacity(capacity: int) -> tuple[Array, Array]:
        each = vmap(functools.partial(one, capacity), out_axes=((1, 0), 1))
        (windows, corners), errors = each(tuple(xp.ravel(j) for j in js))
        place = vmap(vmap(lambda w, c: placed(w, c, grid)), (0, None))
        return place(windows, corners), errors

    value, errors = scheme.at_least_capacity(at_capacity, A)
    return finished(
        value.reshape(*shape, math.prod(grid)), lax.stop_gradient(errors).reshape(shape), ok
    )
