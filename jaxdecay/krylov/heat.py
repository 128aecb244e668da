"""Columns of e^(−τA) for many τ, factor by factor."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdecay._boundary import public
from jaxdecay._checks import (
    Flag,
    as_inexact,
    check_finite,
    check_size,
    require,
)
from jaxdecay._numerics import eps, in_precision, norm, real_dtype, tiny
from jaxdecay._tracing import both, compiled, frozen, is_traced, known, now
from jaxdecay.functions.base import Function
from jaxdecay.functions.combinations import Shifted
from jaxdecay.functions.domain import widened
from jaxdecay.functions.exponential import Exp
from jaxdecay.krylov import degrees
from jaxdecay.krylov.eigenvectors import CUBIC_SECONDS, DERIVATIVE_COST, MAX_DENSE
from jaxdecay.krylov.iterate import Family, Scheme
from jaxdecay.krylov.requests import (
    PRODUCT_SECONDS,
    Iteration,
    as_columns,
    by_best_route,
    checked,
    finished,
    lengths,
    placed,
    product_seconds,
)
from jaxdecay.krylov.result import Approximation
from jaxdecay.krylov.routes import COMPILE_SECONDS, Route
from jaxdecay.krylov.series import log_tail
from jaxdecay.krylov.task import Task
from jaxdecay.krylov.tolerance import Goal
from jaxdecay.operators import Interval, Matrix, as_operator


@public
def expm_columns(
    A: Any,
    taus: Any,
    js: Any,
    *,
    tol: Any = None,
    rtol: Any = None,
    degree: int | None = None,
    method: str | None = None,
) -> Approximation:
    """Columns of e^(−τA), of shape `(len(taus), len(js), n)`, with an error for each.

    One basis serves all τ, which may be negative or complex. On a Kronecker sum each column is
    the product of the factors' columns. The keywords are those of `column`.

    >>> T = jd.Banded.toeplitz([4.0, -1.0], n=200)
    >>> heat = jd.expm_columns(T, [0.0, 0.5, 4.0], [10, 126])
    >>> heat.value.shape, heat.error.shape
    ((3, 2, 200), (3, 2))
    """
    A = as_operator(A)
    taus = now(in_precision, as_inexact(taus, "taus"), A.dtype)
    check_finite(taus, "taus")
    js, in_range = as_columns(js, A, "js")
    count = taus.size * js[0].size
    check_size(count * A.shape[0], "The columns", "Ask for fewer τ or columns at a time.")
    f = Exp(-1.0)  # type: ignore[arg-type]
    task = Task(f, A, Goal(tol, rtol, lambda value: lengths(value, -1)), (taus, js))
    task.is_known &= not is_traced(frozen(taus))
    factors = tuple(factor._bare() for factor in A._factors())
    intervals = [factor._spectrum() for factor in frozen(A)._pinned_factors()]
    require(
        True if is_traced(intervals) else np.isfinite(intervals),
        lambda: "The matrix holds NaN or infinite values; replace them.",
    )

    def run(scheme: Scheme) -> Approximation:
        return _heat_columns(factors, intervals, taus, js, both(in_range, task.ok), scheme)

    def search(log_tol: Any) -> tuple[Any, Array]:
        least, log_sizes = _heat_degree(
            frozen(taus), intervals, math.nan if log_tol is None else log_tol, is_traced(A, taus)
        )
        degrees.check_range(f, log_sizes)
        return least if known(least) is None else int(least), log_sizes

    @functools.cache
    def ceiling() -> float:
        return float(np.exp(np.max(np.asarray(search(None)[1], float), initial=-np.inf)))

    def seconds(degree: int) -> float:
        adding = PRODUCT_SECONDS * degree * count * sum(A.grid)
        return adding + sum(product_seconds(m, degree, js[0].size, True) for m in factors)

    def by_eigenvectors() -> Approximation:
        ceiling()
        return task.goal.demand(checked(f, run(Scheme("dense", 0))))

    cubes = DERIVATIVE_COST * taus.size * sum(float(n) ** 3 for n in A.grid)
    dense = 2 * COMPILE_SECONDS + CUBIC_SECONDS * cubes if max(A.grid) <= MAX_DENSE else math.inf
    iteration = Iteration(run, lambda t: search(t)[0], seconds, ceiling, A.grid)
    return by_best_route(
        task, method, degree, iteration, (), [Route("eigenvectors", dense, by_eigenvectors)]
    )


def unit_heat(taus: Array, interval: Interval) -> tuple[Function, Array, Array, Array]:
    """The functions e^(−τ(x − anchor)) of size 1, stacked; the interval to use; and the anchors."""
    lo, hi = widened(*lax.stop_gradient(interval))
    anchors = jnp.where(taus.real >= 0, lo, hi)
    return Shifted(Exp(-taus), -anchors), lo, hi, anchors


@compiled("differentiated", brief=lambda taus, *_: taus.size <= 64)
def _heat_degree(
    taus: Array, intervals: list[Interval], log_tol: Array | float, differentiated: bool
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

    return degrees.bisect_degree(reached) + degrees.DERIVATIVES * differentiated, log_sizes


@compiled()
def _heat_columns(
    factors: tuple[Matrix, ...],
    intervals: list[Interval],
    taus: Array,
    js: tuple[Array, ...],
    ok: Flag,
    scheme: Scheme,
) -> Approximation:
    shape, times = taus.shape + js[0].shape, taus.ravel()
    heats = [unit_heat(times, interval) for interval in intervals]
    families = [Family.of_stack(f, lo, hi, scheme) for f, lo, hi, _ in heats]
    anchors = jnp.stack([anchor for *_, anchor in heats])
    sizes = jnp.exp(-times * anchors.sum(axis=0))
    ulps = len(factors) * (2 + jnp.abs(times) * jnp.abs(anchors).sum(axis=0))
    grid = tuple(factor.shape[0] for factor in factors)

    def one(index: tuple[Array, ...]) -> tuple[tuple[Array, list[Array]], Array]:
        product, length, corner = sizes, jnp.abs(sizes), []
        error = ulps * eps(times) * length
        for family, factor, j in zip(families, factors, index, strict=True):
            window, own_error, start = family.column(factor, (j,))
            product = product[..., None] * jnp.expand_dims(window, range(1, product.ndim))
            own_length = norm(window, axis=1)
            error, length = (
                error * (own_length + own_error) + length * own_error,
                length * own_length,
            )
            corner += start
        return (product, corner), error + tiny(times) * math.prod(grid) ** 0.5

    (windows, corners), errors = jax.vmap(one, out_axes=((1, 0), 1))(tuple(j.ravel() for j in js))
    value = jax.vmap(jax.vmap(lambda w, c: placed(w, c, grid)), (0, None))(windows, corners)
    return finished(
        value.reshape(*shape, math.prod(grid)), lax.stop_gradient(errors).reshape(shape), ok
    )
