"""Choosing the degree that reaches a tolerance."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxdecay._checks import MAX_DEGREE, check_tolerance, require
from jaxdecay._numerics import eps, tiny
from jaxdecay._tracing import compiled, frozen, is_differentiated, is_traced, known, surely
from jaxdecay._types import Flag, Tol
from jaxdecay.functions.base import Function, is_cheap
from jaxdecay.functions.domain import check_range, log_max_on
from jaxdecay.routes.polynomial.series import log_tail
from jaxdecay.routes.polynomial.vanishing import (
    degree_of_slopes,
    inner_weights,
    log_slope_excess,
    with_unit_multipliers,
)
from jaxdecay.routes.tolerance import OutOfReachError

LogTolerance: TypeAlias = Array | float | None  # None asks for the working precision

DERIVATIVES = 2  # each order takes one more term, as it does of a Taylor series
LEAST_DEGREE = 3  # on a very narrow spectrum the value needs less, but two derivatives need this


def log_tolerance(tol: Tol, share: float = 1.0) -> LogTolerance:
    """log(tol · share); on the host if it is known, since there a float32 cannot underflow."""
    if tol is None:
        return None
    check_tolerance(tol)
    seen = known(tol)
    return (jnp.log(frozen(tol) + 0.0) if seen is None else math.log(seen)) + math.log(share)


def needed_degree(
    f: Function,
    lo: Array,
    hi: Array,
    log_tol: LogTolerance,
    may_vary: Flag = False,
    strict: bool = True,
) -> Any:
    """The least degree whose truncation is within e^log_tol; past the limit, the limit plus 1.

    The default is the precision times the size of f. If `strict`, an f that overflows is refused.
    If f or the matrix `may_vary`, the degree serves the derivatives too. It is an integer if the
    values are known.
    """
    least, log_size, converged = _search(
        with_unit_multipliers(f, log_tol, lo.dtype),
        *frozen((lo, hi, math.nan if log_tol is None else log_tol)),
        is_traced(f),
        may_vary if isinstance(may_vary, Array) else may_vary or is_traced(f),
        is_differentiated(weights) if is_traced(weights := inner_weights(f)) else None,
        log_slope_excess(f),
    )
    require(converged, f._divergence_message)
    if strict:
        check_range(f, log_size, (lo, hi))
    return as_integer(least)


def as_integer(degree: Array) -> int | Array:
    """A known degree can fix a shape."""
    return degree if known(degree) is None else int(degree)


def shared_degree(degree: int, differentiated: Flag) -> int:
    """Under `grad` each known degree has its own program, so it is rounded up to four an octave."""
    step = 2 ** max(degree.bit_length() - 3, 0) if surely(bool, differentiated) else 1
    return min(-(-degree // step) * step, MAX_DEGREE)


def too_slow_error(f: Function) -> OutOfReachError:
    """The error for a degree past the limit."""
    return OutOfReachError(
        f"{f!r} needs a degree past the limit of {MAX_DEGREE:,} on this spectrum. Raise tol, "
        "improve the conditioning, or pass degree=... and read .error."
    )


def bisect_degree(reached: Callable[[Array], Array]) -> Array:
    """The least degree for which `reached(degree)` holds, or the limit plus 1."""

    def halve(_: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (span[0] + span[1] + 1) // 2
        enough = reached(middle)
        return jnp.where(enough, span[0], middle), jnp.where(enough, middle, span[1])

    start = jnp.int32(-1), jnp.int32(MAX_DEGREE + 1)
    return lax.fori_loop(0, MAX_DEGREE.bit_length() + 1, halve, start)[1]


def tail_allowed(log_tol: Array, log_rounding: Array, degree: Array, differentiated: Flag) -> Array:
    """By Markov's inequality, a derivative's truncation is up to k² times the value's."""
    finer = jnp.minimum(log_tol, jnp.maximum(log_tol - 2 * jnp.log1p(degree), log_rounding))
    return jnp.where(differentiated, finer, log_tol)


@compiled("varied", brief=is_cheap)
def _search(
    f: Function,
    lo: Array,
    hi: Array,
    log_tol: Array | float,
    varied: bool,
    differentiated: Flag,
    weights_vary: Flag | None,
    log_excess: Array | float,
) -> tuple[Array, Array, Array]:
    f = f._prepared(lo, hi)
    log_size = log_max_on(f, lo, hi)
    default = jnp.maximum(log_size + math.log(eps(lo) / 2), math.log(tiny(lo)))
    log_tol = jnp.where(jnp.isnan(log_tol), default, log_tol).astype(lo.dtype)

    def reached(degree: Array) -> Array:
        k = degree.astype(lo.dtype)
        tail = log_tail(f, lo, hi, k, varied, jnp.asarray(log_excess, lo.dtype))
        return tail <= tail_allowed(log_tol, default, k, differentiated)

    degree = bisect_degree(reached)
    if weights_vary is not None:
        share = jnp.exp(log_tol - jnp.maximum(log_size, 0))
        degree = jnp.maximum(degree, jnp.where(weights_vary, degree_of_slopes(f, lo, hi, share), 0))
    return degree + jnp.int32(DERIVATIVES) * differentiated, log_size, ~jnp.isnan(log_size)
