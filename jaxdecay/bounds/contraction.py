"""A Kronecker sum's whole surface as one contraction, Σ_q w_q Πₗ Kₗ(τ_q, offsetₗ)."""

import math
from collections.abc import Callable

import jax
from jax import Array

from jaxdecay._arrays import checkpoint, lax, xp
from jaxdecay._core.numerics import LOG_ZERO, eps, log_largest, tiny
from jaxdecay._core.quadrature import DEPTH
from jaxdecay.bounds.quadrature import SharedNodes
from jaxdecay.bounds.quadrature.nodes import Time

WORKSPACE = 2**21  # numbers that may be held at once besides the result, or half its size if more


def contract(
    pieces: list[SharedNodes],
    log_tables: Callable[[Time], list[Array]],
    shape: tuple[int, ...],
    rows_held: int,
) -> tuple[Array, Array]:
    """The sums over all pieces, of shape `shape`, rounded upward; +inf if they overflow.

    `log_tables(time)` gives each factor's log kernel, of shape `(shape[l], nodes)`, and holds up
    to `rows_held` rows at once. Also returns the least power of τ at which an integrand must
    vanish towards 0 for its sum to be complete: 0, unless the weights there overflow.
    """
    dtype = pieces[0].log_weights.dtype
    count = len(shape)
    headroom = eps(dtype) ** -1.5
    total = None
    least_power = xp.zeros((), dtype)
    for piece in pieces:
        # Scale the terms up, so that what underflows is far below any result that does not.
        body = xp.max(piece.log_weights, where=piece.depth == 0, initial=0)
        log_scale = lax.stop_gradient(body) - math.log(headroom)
        log_weights = piece.log_weights - log_scale
        lost = log_weights > 0.8 * log_largest(dtype)
        kept_depth = xp.min(piece.depth, where=lost, initial=xp.maximum(piece.depth.max(), 1e4))
        least_power = xp.maximum(least_power, DEPTH / xp.maximum(kept_depth, 1e-3))
        shares = xp.where(lost, LOG_ZERO, log_weights) / count

        scaled = _sum_over_nodes(piece.time, shares, log_tables, shape, rows_held)
        nodes = shares.size
        underflow = 2 * count * nodes * tiny(dtype) * headroom ** (1 - 1 / count)
        fits = (log_scale < log_largest(dtype) - 1) & piece.converged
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
    rows_held: int,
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
    chunk = max(max(WORKSPACE, size // 2) // (size // shape[last] + rows_held), 1)
    if shares.size <= chunk:
        return partial_sum(time, shares)
    chunks = -(-shares.size // chunk)
    padding = -shares.size % chunks
    time = jax.tree.map(lambda x: xp.pad(x, (0, padding), "edge").reshape(chunks, -1), time)
    shares = xp.pad(shares, (0, padding), constant_values=LOG_ZERO).reshape(chunks, -1)

    def add(total: Array, part: tuple[Time, Array]) -> tuple[Array, None]:
        return total + checkpoint(partial_sum)(*part), None

    return lax.scan(add, xp.zeros(shape, shares.dtype), (time, shares))[0]
