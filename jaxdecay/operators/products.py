"""The product of a sparse matrix with a block of vectors, by gathers.

Each row's first few entries lie in a padded table. What is left of the longer rows is cut into
pieces, which lie in a second table. So a hub costs neither padding nor a longer program.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import numpy as np
import scipy.sparse
from jax import Array

from jaxdecay._arrays import lax, on_host, xp
from jaxdecay._arrays.host_array import applied
from jaxdecay._types import AnyArray
from jaxdecay.operators.graph import Graph

WIDEST = 8  # slots in a row of a table; the sum over them is written out
PADDING = 1.5  # slots for each entry that the first table holds, at most
FREE_SLOTS = 2**12  # so few cost less than compiling a second table


class Gathers(eqx.Module):
    """A pattern. A table has shape (2, width, rows): where to read v, and which weight to take.

    Piece p belongs to row `owners[p]`, and no row has more than 2^`doublings` pieces.
    """

    head: AnyArray
    pieces: AnyArray
    owners: AnyArray
    doublings: int = eqx.field(static=True)


def sparse_product(graph: Graph, main: Array, values: Array) -> Callable[[Array], Array]:
    """The map v ↦ M v along the first axis, for M with this diagonal and these edges' values."""
    if on_host():
        return _product_by_scipy(graph, xp.concatenate([main, *graph.on_arcs(values)]))
    # Where XLA honours it, the barrier keeps the compiler from folding gathers of the pattern.
    pattern = lax.optimization_barrier(gathers_for(graph))
    weights = xp.concatenate([*graph.on_arcs(values), xp.zeros(1, values.dtype)])
    head, pieces = ((t[0], take_rows(weights, t[1])) for t in (pattern.head, pattern.pieces))

    def terms(sources: Array, factors: Array, v: Array) -> list[Array]:
        # On the CPU, XLA's reduction over a gather is many times slower than a sum of gathers.
        return [_spread(factors[k], v) * take_rows(v, sources[k]) for k in range(len(sources))]

    def scattered(total: Array, parts: Array) -> Array:
        return total.at[pattern.owners].add(
            parts, indices_are_sorted=True, mode="promise_in_bounds"
        )

    def in_fixed_order(total: Array, parts: Array) -> Array:
        # A GPU adds colliding updates in any order, so first sum each row's pieces into one.
        owners = xp.asarray(pattern.owners)

        def double(k: Array, parts: Array) -> Array:
            later = xp.arange(owners.size) + (1 << k)
            same = owners.at[later].get(mode="fill", fill_value=-1) == owners
            return parts + xp.where(_spread(same, parts), parts.at[later].get(mode="clip"), 0)

        parts = lax.fori_loop(0, pattern.doublings, double, parts)
        first = _spread(xp.diff(owners, prepend=-1) > 0, parts)
        return scattered(total, xp.where(first, parts, 0))

    def multiply(v: Array) -> Array:
        total = sum(terms(*head, v), _spread(main.astype(values.dtype), v) * v)
        if pattern.owners.size == 0:
            return total
        parts = functools.reduce(xp.add, terms(*pieces, v))
        return lax.platform_dependent(total, parts, cpu=scattered, default=in_fixed_order)

    return multiply


def _product_by_scipy(graph: Graph, entries: Array) -> Callable[[Array], Array]:
    """NumPy fuses nothing, so the gathers would take ten times as long."""
    every = np.arange(graph.n, dtype=np.int32)
    places = tuple(np.append(every, ends) for ends in graph.arcs)
    matrix = scipy.sparse.csr_array((np.asarray(entries), places), (graph.n, graph.n))

    def multiply(_: np.ndarray, v: np.ndarray) -> np.ndarray:
        return (matrix @ v.reshape(graph.n, -1)).reshape(v.shape)

    return functools.partial(applied, multiply, entries)  # they count towards the precision


@functools.lru_cache(maxsize=4)
def gathers_for(graph: Graph) -> Gathers:
    """The pattern of the arcs. Its weights are their entries, and 0."""
    rows, columns = graph.arcs
    slots = np.argsort(rows, kind="stable")
    lengths = np.bincount(rows, minlength=graph.n)
    starts = np.cumsum(lengths) - lengths

    def table(owners: np.ndarray, skipped: np.ndarray | int, width: int) -> np.ndarray:
        places = np.arange(width)[:, None] + skipped
        used = places < lengths[owners]
        chosen = slots[np.where(used, starts[owners] + places, 0)]
        padded = np.where(used, columns[chosen], owners), np.where(used, chosen, rows.size)
        return np.array(padded, np.int32)

    width = min(graph.max_degree, WIDEST)
    while width * graph.n > PADDING * np.minimum(lengths, width).sum() + FREE_SLOTS:
        width -= 1
    counts = -(-np.maximum(lengths - width, 0) // WIDEST)
    owners = np.repeat(np.arange(graph.n, dtype=np.int32), counts)
    skipped = width + WIDEST * (np.arange(owners.size) - (np.cumsum(counts) - counts)[owners])
    pieces = table(owners, skipped, min(graph.max_degree - width, WIDEST))
    doublings = max(int(counts.max()) - 1, 0).bit_length()
    return Gathers(table(np.arange(graph.n), 0, width), pieces, owners, doublings)


def take_rows(v: Array, indices: AnyArray) -> Array:
    return xp.asarray(v).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _spread(factors: Array, v: Array) -> Array:
    return factors.reshape((-1,) + (1,) * (v.ndim - 1))
