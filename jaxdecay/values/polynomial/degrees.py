"""The one search for the degree at which a Chebyshev series reaches a tolerance."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import equinox as eqx
from jax import Array

from jaxdecay._arrays import lax, on_host, xp
from jaxdecay._core import costs
from jaxdecay._core.checks import MAX_DEGREE, check_tolerance, require
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps, tiny
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._jax.tracing import frozen, is_traced, known
from jaxdecay._types import Tol, Values
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import check_range, log_max_on
from jaxdecay.values.polynomial import slopes
from jaxdecay.values.polynomial.series import log_tail
from jaxdecay.values.tolerance import OutOfReachError

LogTolerance: TypeAlias = Array | float | None  # None, or NaN, asks for the working precision

DERIVATIVES = 2  # each order takes one more term, as it does of a Taylor series
LEAST_DEGREE = 3  # on a very narrow spectrum the value needs less, but two derivatives need this
FIRST_TRIAL, LONGEST_STRIDE = 16, 8  # a degree, and the most that one trial multiplies it by
MOST_SECANTS = 12  # after so many trials, the rest are halvings


class Approximand(eqx.Module):
    """An approximand is a function with the interval on which a polynomial must match it.

    Attributes:
        log_excess: The log of the factor by which the measure of ∂f/∂p may exceed that of f.
        is_varied: Whether the polynomial must also serve nearby parameters of f.
        slopes: If those include one like p in sin(px), a function that stands for ∂f/∂p.
    """

    f: Function
    lo: Array
    hi: Array
    log_excess: Values = 0.0
    is_varied: bool = eqx.field(static=True, default=False)
    slopes: Function | None = None

    def for_derivatives(self, log_tol: LogTolerance) -> Self:
        """Return one whose polynomial also serves the derivatives in f's traced parameters."""
        varies_weights = is_traced(slopes.inner_weights(self.f))
        return dataclasses.replace(
            self,
            f=slopes.with_unit_multipliers(self.f, log_tol, self.lo.dtype),
            log_excess=slopes.log_slope_excess(self.f),
            is_varied=is_traced(self.f),
            slopes=slopes.standing_for_slopes(self.f) if varies_weights else None,
        )

    def measured(self) -> tuple[Array, Callable[[Array], Array]]:
        """Return the log of a bound on |f|, and the log of the series' tail past a degree."""
        f = self.f._prepared(self.lo, self.hi)
        excess = xp.asarray(self.log_excess, self.lo.dtype)
        log_size = log_max_on(f, self.lo, self.hi)
        return log_size, lambda k: log_tail(f, self.lo, self.hi, k, self.is_varied, excess)

    def host_seconds(self) -> float:
        """Return NumPy's time to find a degree."""
        return costs.HOST_SERIES

    def check_range(self, log_size: Array) -> None:
        """Refuse a function of this size if it overflows."""
        check_range(self.f, log_size, (self.lo, self.hi))


def log_tolerance(tol: Tol, share: float = 1.0) -> LogTolerance:
    """Return log(tol · share); on the host if it is known, where a float32 cannot underflow."""
    if tol is None:
        return None
    check_tolerance(tol)
    seen = known(tol)
    return (xp.log(frozen(tol) + 0.0) if seen is None else math.log(seen)) + math.log(share)


def least_degree(
    approximand: Approximand,
    log_tol: LogTolerance,
    differentiated: bool = False,
    refuses_overflow: bool = True,
) -> Any:
    """Return the least degree whose truncation is within e^log_tol, or else the limit plus 1.

    The default tolerance is the precision times the size of f. If the polynomial is
    `differentiated`, the degree serves the derivatives too. It is an integer if it is known.
    """
    searched = approximand.for_derivatives(log_tol) if differentiated else approximand
    inputs = frozen((searched, math.nan if log_tol is None else log_tol))
    degree, log_size, converged = _search(*inputs, differentiated)
    require(converged, approximand.f._divergence_message)
    if refuses_overflow:
        approximand.check_range(log_size)
    return degree if known(degree) is None else int(degree)


def too_slow_error(f: Function) -> OutOfReachError:
    """Return the error for a degree past the limit."""
    return OutOfReachError(
        f"{f!r} needs a degree past the limit of {MAX_DEGREE:,} on this spectrum. Raise tol, "
        "improve the conditioning, or pass degree=... and read .error."
    )


@kernel("differentiated", seconds=lambda approximand, *_: approximand.host_seconds())
def _search(
    approximand: Approximand, log_tol: Array | float, differentiated: bool
) -> tuple[Array, Array, Array]:
    """Return the degree, the log of the function's size, and whether that size is a number."""
    lo = approximand.lo
    log_size, log_tail_past = approximand.measured()
    log_rounding = xp.maximum(log_size + math.log(eps(lo) / 2), math.log(tiny(lo)))
    log_tol = xp.where(xp.isnan(log_tol), log_rounding, log_tol).astype(lo.dtype)
    degree = _bisect(log_tail_past, log_tol, log_rounding if differentiated else None)
    largest = max_or_nan(log_size, initial=-xp.inf)
    converged = ~xp.isnan(largest)
    if approximand.slopes is not None:
        for_slopes = dataclasses.replace(approximand, f=approximand.slopes)
        log_slope, log_tail_past = for_slopes.measured()
        # Where f vanishes, its tolerance may lie far below the rounding of its slope.
        log_floor = xp.minimum(log_slope, 0) + math.log(eps(lo) / 2)
        log_tol, log_rounding = (xp.maximum(x, log_floor) for x in (log_tol, log_rounding))
        degree = xp.maximum(degree, _bisect(log_tail_past, log_tol, log_rounding))
        converged &= ~xp.isnan(log_slope)
    return degree + DERIVATIVES * differentiated, largest, converged


def _bisect(
    log_tail_past: Callable[[Array], Array], log_tol: Array, log_rounding: Array | None
) -> Array:
    """Return the least degree whose tail is within the tolerance.

    Given the `log_rounding`, it serves a derivative too, down to that.
    """

    def tails_and_allowed(degree: Array) -> tuple[Array, Array]:
        k = degree.astype(log_tol.dtype)
        allowed = log_tol
        if log_rounding is not None:  # by Markov's inequality, its tail is up to k² times as large
            allowed = xp.minimum(log_tol, xp.maximum(log_tol - 2 * xp.log1p(k), log_rounding))
        return log_tail_past(k), allowed

    if on_host():
        return xp.asarray(_by_secants(tails_and_allowed), xp.int32)

    def halve(_: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (span[0] + span[1] + 1) // 2
        enough = xp.less_equal(*tails_and_allowed(middle)).all()
        return xp.where(enough, span[0], middle), xp.where(enough, middle, span[1])

    start = xp.int32(-1), xp.int32(MAX_DEGREE + 1)
    return lax.fori_loop(0, MAX_DEGREE.bit_length() + 1, halve, start)[1]


def _by_secants(tails_and_allowed: Callable[[Array], tuple[Array, Array]]) -> int:
    """Find the same degree in a few trials, since a tail's logarithm is nearly linear in it.

    A compiled loop gains nothing by that: a batch, and a GPU, need a fixed count of steps.
    """
    low, high = -1, MAX_DEGREE + 1
    degree = FIRST_TRIAL
    trials: list[tuple[int, float]] = []
    while high - low > 1:
        tails, allowed = tails_and_allowed(xp.asarray(degree, xp.int32))
        low, high = (low, degree) if (tails <= allowed).all() else (degree, high)
        trials.append((degree, float(xp.max(tails - allowed, initial=-xp.inf))))
        guess = (low + high + 1) // 2 if high <= MAX_DEGREE else LONGEST_STRIDE * low
        if 2 <= len(trials) <= MOST_SECANTS:
            (before, earlier), (_, excess) = trials[-2:]
            slope = (excess - earlier) / (degree - before)
            if -math.inf < slope < 0 and low <= (root := degree - excess / slope) <= high:
                guess = min(math.ceil(root), LONGEST_STRIDE * max(low, FIRST_TRIAL))
        degree = min(max(guess, low + 1), high - 1)
    return high
