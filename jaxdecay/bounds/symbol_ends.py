"""Sparing a traced Toeplitz band the search for its ends, where that could hardly move a bound."""

import functools
from collections.abc import Callable
from typing import TypeGuard

import jax
from jax import Array

from jaxdecay._arrays import vmap, xp
from jaxdecay._core.kernels import compiled
from jaxdecay._jax.loops import either
from jaxdecay._jax.tracing import frozen, is_traced
from jaxdecay._types import Interval, Values
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import largest_angle, log_max_on, widened
from jaxdecay.operators import Banded, KroneckerSum, Matrix, Operator
from jaxdecay.spectra import ends
from jaxdecay.spectra.attached import add_intervals, interval_of, pinned
from jaxdecay.spectra.toeplitz import symbol_ends, was_built_toeplitz

NEGLIGIBLE_CHANGE = 0.005  # in the logarithm of a bound


def with_symbol_ends(f: Function, A: Operator, distance: Callable[[], Values]) -> Operator:
    """A with intervals on its factors, for bounds up to `distance()` steps from the diagonal.

    A wide Toeplitz factor gets the range of its symbol, unless a search might tighten the bounds.
    If A has no such factor that is traced, it is returned as it is.
    """
    factors = [factor for factor in A._factors() if isinstance(factor, Matrix)]
    symbols = [
        symbol_ends(M._extremes().bands, n=M.shape[0]) if _has_symbol(M) else None for M in factors
    ]
    if not any(symbols):
        return A
    pairs = list(zip(factors, symbols, strict=True))
    outer = [symbol.outer if symbol else interval_of(M) for M, symbol in pairs]
    inner = [symbol.inner if symbol else own for own, symbol in zip(outer, symbols, strict=True)]
    flags = [symbol.is_toeplitz for symbol in symbols if symbol]
    suffice = _suffice(*frozen((f._specialised(), outer, inner, distance(), flags)))
    carrying = [
        pinned(M, _searched_unless(suffice, own, M._bare()) if symbol else own)
        for (M, symbol), own in zip(pairs, outer, strict=True)
    ]
    return A._with(factors=tuple(carrying)) if isinstance(A, KroneckerSum) else carrying[0]


def _has_symbol(matrix: Matrix) -> TypeGuard[Banded]:
    """A tridiagonal matrix has exact ends, and known values are searched quickly on the host."""
    if not was_built_toeplitz(matrix) or matrix.bandwidth == 1 or "spectrum" in matrix._claims:
        return False
    return is_traced(frozen(matrix))


@compiled()
def _suffice(
    f: Function, outer: list[Interval], inner: list[Interval], distance: Values, flags: list[Array]
) -> Array:
    """Whether the outer intervals give nearly the bound that the inner ones would.

    A bound falls by e^(−θ) with each step, for the θ of f's largest ellipse. For an entire f it
    falls at most like a power of each width. It is also proportional to the size of f.
    """
    f = f._in_precision(outer[0].lo.dtype)._centred()

    def measures(intervals: list[Interval]) -> tuple[Array, Array, Array]:
        lo, hi = widened(*add_intervals(intervals))
        log_widths = xp.log(xp.stack([each.hi - each.lo for each in intervals]))
        return largest_angle(f, lo, hi), log_widths, log_max_on(f._prepared(lo, hi), lo, hi)

    both = jax.tree.map(lambda *each: xp.stack(each), outer, inner)
    angles, log_widths, log_sizes = vmap(measures)(both)
    widening = xp.nan_to_num(log_widths[0] - log_widths[1], posinf=1).max()
    for_each_step = xp.maximum(angles[1] - angles[0], widening)
    change = (distance + 1) * for_each_step + 2 * (log_sizes[0] - log_sizes[1])
    return xp.stack(flags).all() & (angles[0] > 0) & (change <= NEGLIGIBLE_CHANGE)


@compiled()
def _searched_unless(suffices: Array, outer: Interval, matrix: Matrix) -> Interval:
    searched = either(~suffices, lambda: ends.certify(matrix), lambda: outer)
    return jax.tree.map(functools.partial(xp.where, suffices), outer, searched)
