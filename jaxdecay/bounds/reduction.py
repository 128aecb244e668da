"""Summing tables of kernels against the weights of their nodes.

For listed entries that is a sum of exponentials. For a grid it is one contraction,
Σ_q w_q Πₗ Kₗ(τ_q, offsetₗ). Every result is rounded upward, and +inf where the nodes fall short.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Self

import jax
from jax import Array

from jaxdecay._arrays import checkpoint, lax, xp
from jaxdecay._core.numerics import LOG_INFINITY, LOG_ZERO, eps, log_largest, log_sum_exp, tiny
from jaxdecay._core.quadrature import DEPTH, NEGLIGIBLE
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._types import Flag
from jaxdecay.bounds.nodes import Nodes
from jaxdecay.bounds.points import Time
from jaxdecay.functions.measures import rests_on_guess

WORKSPACE = 2**21  # numbers that may be held at once besides the result, or half its size if more


class Sums(NamedTuple):
    """Sums of terms over some of the nodes: plain, with alternating signs, and of the two ends."""

    plain: Array
    alternating: Array
    ends: Array

    @classmethod
    def of(cls, nodes: Nodes, terms: Array) -> Self:
        readings = xp.stack(xp.broadcast_arrays(1, nodes.signs, nodes.is_end)).astype(terms.dtype)
        return cls(*(terms * readings).sum(axis=1))

    def log_total(self, log_scale: Array, is_smooth: Flag = False) -> Array:
        """Return the log of the sum and its error, for terms in units of about the greatest.

        Halving the step quarters a kink's error, and squares that of a smooth integrand.
        """
        change = xp.abs(self.alternating)
        error = change * xp.where(is_smooth, change / self.plain, 1 / 3)
        is_open_ended = (self.ends > math.exp(NEGLIGIBLE)) & (log_scale > LOG_ZERO / 2)
        return xp.where(is_open_ended, LOG_INFINITY, log_scale + xp.log(self.plain + error))


def log_sum_over(nodes: Nodes, log_kernels: Array) -> Array:
    """Return the log of the weighted sum over the first axis; `LOG_INFINITY` stands for +inf."""
    terms = nodes.log_weights + round_up(log_kernels)
    if nodes.is_end is None:
        return log_sum_exp(xp.moveaxis(terms, 0, -1))
    peak = lax.stop_gradient(terms.max(axis=0))
    total = Sums.of(nodes, xp.exp(terms - peak)).log_total(peak)
    if nodes.guessed is not None:
        total = xp.where(rests_on_guess(terms, nodes.guessed), LOG_INFINITY, total)
    return xp.where(nodes.suffice, total, LOG_INFINITY)


def log_sum(logs: Sequence[Array]) -> Array:
    """Return the log of a sum of terms, which may be 0 or infinite."""
    if len(logs) == 1:
        return logs[0]
    stacked = xp.stack(xp.broadcast_arrays(*logs), axis=-1)
    total = log_sum_exp(xp.where(xp.isinf(stacked), LOG_ZERO, stacked))
    largest = max_or_nan(stacked, axis=-1)
    return xp.where(xp.isinf(largest), largest, round_up(total))


def least_of(arrays: Iterable[Array]) -> Array:
    """Return the minimum, entry by entry."""
    return functools.reduce(xp.minimum, arrays)


def sum_of(arrays: Iterable[Array]) -> Array:
    """Return the sum, with no 0 to start it."""
    return functools.reduce(xp.add, arrays)


def exp_up(log: Array) -> Array:
    """Return e^log, but never less than the smallest normal number, unless log is −inf."""
    small = log < math.log(tiny(log)) + 1e-3
    large = log > log_largest(log)
    value = xp.where(large, xp.inf, xp.exp(xp.where(small | large, 0, log)))
    return xp.where(small, xp.where(log == -xp.inf, 0, tiny(log)), value)


def contract(
    pieces: list[Nodes],
    log_tables: Callable[[Time], list[Array]],
    shape: tuple[int, ...],
) -> tuple[Array, Array]:
    """The sums over all pieces, of shape `shape`, rounded upward; +inf if they overflow.

    `log_tables(time)` gives each factor's log kernel, of shape `(shape[l], nodes)`. Also returns
    the least power of τ at which an integrand must vanish towards 0 for its sum to be complete: 0,
    unless the weights there overflow.
    """
    dtype = pieces[0].log_weights.dtype
    count = len(shape)
    headroom = eps(dtype) ** -1.5
    total = None
    least_power = xp.zeros((), dtype)
    for piece in pieces:
        assert piece.depth is not None
        # Scale the terms up, so that what underflows is far below any result that does not.
        body = xp.max(piece.log_weights, where=piece.depth == 0, initial=0)
        log_scale = lax.stop_gradient(body) - math.log(headroom)
        log_weights = piece.log_weights - log_scale
        lost = log_weights > 0.8 * log_largest(dtype)
        kept_depth = xp.min(piece.depth, where=lost, initial=xp.maximum(piece.depth.max(), 1e4))
        least_power = xp.maximum(least_power, DEPTH / xp.maximum(kept_depth, 1e-3))
        shares = xp.where(lost, LOG_ZERO, log_weights) / count

        scaled = _sum_over_nodes(piece.points, shares, log_tables, shape)
        nodes = shares.size
        underflow = 2 * count * nodes * tiny(dtype) * headroom ** (1 - 1 / count)
        fits = (log_scale < log_largest(dtype) - 1) & piece.suffice
        factor = xp.exp(xp.where(fits, log_scale, 0)) * (1 + (nodes + 4 * count) * eps(dtype))
        part = (scaled + underflow) * factor + xp.where(fits, 0, xp.inf).astype(dtype)
        total = part if total is None else total + part
    assert total is not None
    return total, least_power


def _sum_over_nodes(
    time: Time,
    shares: Array,
    log_tables: Callable[[Time], list[Array]],
    shape: tuple[int, ...],
) -> Array:
    # The longest factor joins last, in the matrix product, which keeps the workspace small.
    last = max(range(len(shape)), key=lambda axis: (shape[axis], axis))

    def partial_sum(time: Time, shares: Array) -> Array:
        tables = [xp.exp(table + shares) for table in log_tables(time)]
        final = tables.pop(last)
        if not tables:
            return final.sum(axis=-1)
        outer = tables[0]
        for table in tables[1:]:
            outer = outer[..., None, :] * table
        return xp.moveaxis(xp.tensordot(outer, final, axes=(-1, -1)), -1, last)

    size = math.prod(shape)
    chunk = max(max(WORKSPACE, size // 2) // (size // shape[last] + sum(shape)), 1)
    if shares.size <= chunk:
        return partial_sum(time, shares)
    chunks = -(-shares.size // chunk)
    padding = -shares.size % chunks
    time = jax.tree.map(lambda x: xp.pad(x, (0, padding), "edge").reshape(chunks, -1), time)
    shares = xp.pad(shares, (0, padding), constant_values=LOG_ZERO).reshape(chunks, -1)

    def add(total: Array, part: tuple[Time, Array]) -> tuple[Array, None]:
        return total + checkpoint(partial_sum)(*part), None

    return lax.scan(add, xp.zeros(shape, shares.dtype), (time, shares))[0]
