"""Choosing the degree that reaches a tolerance."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdecay._checks import MAX_DEGREE, check_tolerance, require
from jaxdecay._numerics import eps, log_largest, tiny
from jaxdecay._tracing import compiled, frozen, is_traced, known
from jaxdecay.functions.base import Function, is_cheap
from jaxdecay.functions.combinations import Multiple
from jaxdecay.functions.domain import log_max_on
from jaxdecay.krylov.admission import admit_on
from jaxdecay.krylov.series import log_tail
from jaxdecay.krylov.tolerance import OutOfReachError
from jaxdecay.operators import as_operator

LEAST_DEGREE = 3  # on a very narrow spectrum the value needs less, but two derivatives need this


def log_tolerance(tol: Any, share: float) -> float | None:
    """log(tol · share) on the host, where a float32 cannot underflow; None for the default."""
    if tol is None:
        return None
    check_tolerance(tol)
    seen = known(tol)
    if seen is None:
        raise traced_degree_error()
    return math.log(seen) + math.log(share)


def traced_degree_error() -> TypeError:
    """The error for a degree that would depend on traced values."""
    return TypeError(
        "The degree fixes a shape, but here it depends on values traced by jit or vmap. Pass "
        "degree=..., for instance jd.degree(f, A, tol) on typical values outside; "
        ".error then tells what it achieved."
    )


def needed_degree(
    f: Function, lo: Array, hi: Array, log_tol: float | None, strict: bool = True
) -> int:
    """The least degree whose truncation is within e^log_tol; past the limit, the limit plus 1.

    The default is the precision times the size of f. If `strict`, an f that overflows is refused.
    """
    fixed = frozen((f, lo, hi))
    if is_traced(fixed):
        raise traced_degree_error()
    least, log_size, converged = _search(
        *fixed, math.nan if log_tol is None else log_tol, is_traced(f)
    )
    require(converged, f._divergence_message)
    if strict:
        check_range(f, log_size)
    return int(least)


def check_range(f: Function, log_size: Array) -> None:
    """Refuse a result that overflows."""
    seen = known(log_size)
    if seen is not None and (seen > log_largest(seen) - 1).any():
        raise ValueError(
            f"{f!r} reaches e^{seen.max():.4g} on the spectrum, which overflows {seen.dtype}. "
            "Scale the matrix down, or shift the function with f.shift(c)."
        )


def too_slow_error(f: Function) -> OutOfReachError:
    """The error for a degree past the limit."""
    return OutOfReachError(
        f"{f!r} needs a degree past the limit of {MAX_DEGREE:,} on this spectrum. Raise tol, "
        "improve the conditioning, or pass degree=... and read .error."
    )


def degree(f: Function, A: Any, tol: Any = None) -> int:
    """The Krylov degree at which a column of f(A) is within `tol`, rounding aside.

    Pass it as `degree=` to a verb under `jit` or `vmap`. The values here must be concrete.

    >>> jd.degree(fn.exp(-4.0), jd.Banded.toeplitz([4.0, -1.0], n=200), 1e-10)
    16
    """
    f, lo, hi = admit_on(f, as_operator(A))
    least = needed_degree(f, lo, hi, log_tolerance(tol, 1 / 2))
    if least > MAX_DEGREE:
        raise too_slow_error(f)
    return max(least, LEAST_DEGREE)


def bisect_degree(reached: Any) -> Array:
    """The least degree for which `reached(degree)` holds, or the limit plus 1."""

    def halve(_: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (span[0] + span[1] + 1) // 2
        enough = reached(middle)
        return jnp.where(enough, span[0], middle), jnp.where(enough, middle, span[1])

    start = jnp.int32(-1), jnp.int32(MAX_DEGREE + 1)
    return lax.fori_loop(0, MAX_DEGREE.bit_length() + 1, halve, start)[1]


@compiled("varied", brief=is_cheap)
def _search(
    f: Function, lo: Array, hi: Array, log_tol: Array | float, varied: bool
) -> tuple[Array, Array, Array]:
    f = (_without_zero_multipliers(f) if varied else f)._prepared(lo, hi)
    log_size = log_max_on(f, lo, hi)
    default = jnp.maximum(log_size + math.log(eps(lo) / 2), math.log(tiny(lo)))
    log_tol = jnp.where(jnp.isnan(log_tol), default, log_tol).astype(lo.dtype)
    least = bisect_degree(lambda k: log_tail(f, lo, hi, k.astype(lo.dtype), varied) <= log_tol)
    return least, log_size, ~jnp.isnan(log_size)


def _without_zero_multipliers(f: Function) -> Function:
    """The derivative of c·g in c is g, also where c is 0."""
    f = f._map_parts(_without_zero_multipliers)
    return Multiple(f.function, f.factor + (f.factor == 0)) if isinstance(f, Multiple) else f
