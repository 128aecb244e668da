"""The fixed pattern of a sparse matrix, and distances in its graph."""

import functools
import hashlib

import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse import csgraph

from jaxdecay._arrays import lax, xp
from jaxdecay._core.kernels import compiled
from jaxdecay._jax.tracing import is_traced
from jaxdecay._types import AnyArray, Values
from jaxdecay.operators.marks import mark_of

SEARCH_ENTRIES = 2**24  # distances held at once, while searching from many columns


class Graph:
    """Edges (rows[k], columns[k]) with row > column. Equal graphs share compiled code."""

    has_constant_diagonal = False  # a hint, from a matrix that was built so

    def __init__(self, n: int, rows: np.ndarray, columns: np.ndarray) -> None:
        self.n = n
        self.rows = np.ascontiguousarray(rows, np.int32)
        self.columns = np.ascontiguousarray(columns, np.int32)
        digest = hashlib.blake2b(self.rows.data)
        digest.update(self.columns.data)
        self._key: tuple = (type(self), n, digest.digest())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self._key == other._key

    def __repr__(self) -> str:
        return f"Graph({self.n} nodes, {self.rows.size} edges)"

    def mark(self, diagonal: Array) -> Array:
        """Return the graph's mark, for a matrix, or a batch of them, with this diagonal."""
        return mark_of(self._key[1:], diagonal.dtype, diagonal.shape[:-1])

    @property
    def arcs(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the entries: each edge in both directions."""
        return np.append(self.rows, self.columns), np.append(self.columns, self.rows)

    def on_arcs(self, values: Array) -> list[Array]:
        """Pieces that join to the entries at the `arcs`, from those at the edges."""
        return [values, values.conj()]

    def pieces(self, values: Array) -> list[Array]:
        """Return the edges' values in the pieces that a product reads, which XLA keeps apart."""
        return [values]

    def at_ends(self, x: Array) -> tuple[Array, Array]:
        """Return a real vector at one end of each edge, and at the other."""
        return x[self.rows], x[self.columns]

    @property
    def reverse(self) -> "Graph":
        """With every arc turned round."""
        return self

    @functools.cached_property
    def adjacency(self) -> scipy.sparse.csr_array:
        """The Boolean matrix of the arcs."""
        edges = np.ones(self.rows.size, bool)
        lower = scipy.sparse.csr_array((edges, (self.rows, self.columns)), (self.n, self.n))
        return lower + lower.T

    @functools.cached_property
    def max_degree(self) -> int:
        """The most neighbours that a node has."""
        return int(np.diff(self.adjacency.indptr).max())

    @functools.cached_property
    def is_tridiagonal(self) -> bool:
        """Whether it has edges, and each joins two nodes whose numbers are neighbours."""
        return 0 < self.max_degree <= 2 and bool((abs(self.rows - self.columns) == 1).all())

    @functools.cached_property
    def narrow_order(self) -> tuple[np.ndarray, int]:
        """A new position for each node that keeps the bandwidth small, and that bandwidth."""
        return narrow_order(self.adjacency)

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where each pair stands among the n nodes, then the edges; −1 if it is neither."""
        edges = self.rows.astype(np.int64) * self.n + self.columns
        keys = np.append(np.arange(self.n) * (self.n + 1), edges)
        wanted = np.maximum(rows, columns).astype(np.int64) * self.n + np.minimum(rows, columns)
        order = np.argsort(keys)
        found = order[np.searchsorted(keys, wanted, sorter=order)]
        return np.where(keys[found] == wanted, found, -1).astype(np.int32)

    def search(self, sources: np.ndarray, limit: float = np.inf) -> np.ndarray:
        """Hops from each source to every node, or −1 if there is no path within `limit`."""
        hops = csgraph.dijkstra(self.adjacency, indices=sources, unweighted=True, limit=limit)
        return np.where(np.isfinite(hops), hops, -1).astype(np.int32)

    @functools.cached_property
    def diameter(self) -> int:
        """The greatest finite distance; on a large graph, an upper bound."""
        if self.is_tridiagonal and self.rows.size >= self.n - 1:
            return self.n - 1
        if self.n**2 <= SEARCH_ENTRIES:
            return max(
                int(self.search(part).max())
                for part in np.array_split(range(self.n), min(self.n, 16))
            )
        if self.reverse is not self:
            return self.n - 1
        labels = csgraph.connected_components(self.adjacency, directed=False)[1]
        roots = np.unique(labels, return_index=True)[1]
        hops = csgraph.dijkstra(self.adjacency, indices=roots, unweighted=True, min_only=True)
        return min(2 * int(hops.max()), self.n - 1)

    @functools.cached_property
    def largest_balls(self) -> np.ndarray:
        """For r = 0, 1, …, the most nodes within r hops of one node; the last serves all greater r.

        On a large graph these are upper bounds, from its degrees and its bandwidth.
        """
        if self.n**2 <= SEARCH_ENTRIES:
            counts = np.zeros((self.n, self.diameter + 2), np.int32)
            for part in np.array_split(range(self.n), min(self.n, 16)):
                for node, hops in zip(part, self.search(part), strict=True):
                    counts[node] = np.bincount(hops + 1, minlength=self.diameter + 2)
            return counts[:, 1:].cumsum(axis=1).max(axis=0).astype(np.int32)
        hops = np.arange(self.diameter + 1)
        # Each node that is reached has one neighbour that was reached before it.
        with np.errstate(over="ignore"):
            spheres = self.max_degree * max(self.max_degree - 1.0, 0.0) ** hops[:-1]
            by_degree = 1 + np.append(0, np.minimum(spheres, self.n).cumsum())
        by_bandwidth = 2.0 * self.narrow_order[1] * hops + 1
        return np.minimum(np.minimum(by_degree, by_bandwidth), self.n).astype(np.int32)

    def distances(self, i: Values, j: Values) -> Values:
        """Hops from i to j, broadcast, by one search from each index of the smaller side."""
        if not is_traced(i, j):
            return self._known_distances(*np.broadcast_arrays(i, j))
        graph, sources, targets = (self, i, j) if i.size < j.size else (self.reverse, j, i)
        which = np.arange(sources.size, dtype=np.int32).reshape(sources.shape)
        if not is_traced(sources) and sources.size * self.n <= SEARCH_ENTRIES:
            return _look_up(graph.search(sources.ravel()), which, targets)
        return _traced_distances(graph, sources.ravel(), which, targets)

    def _known_distances(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        hops = np.zeros(i.shape, np.int32)
        apart = i != j
        sides = [np.unique(side[apart], return_inverse=True) for side in (i, j)]
        from_i = sides[0][0].size < sides[1][0].size
        (sources, which), targets = (sides[0], j[apart]) if from_i else (sides[1], i[apart])
        found = np.empty(targets.size, np.int32)
        batch = max(SEARCH_ENTRIES // self.n, 1)
        for start in range(0, sources.size, batch):
            here = (which >= start) & (which < start + batch)
            table = (self if from_i else self.reverse).search(sources[start : start + batch])
            found[here] = table[which[here] - start, targets[here]]
        hops[apart] = found
        return hops


@compiled()
def _look_up(table: AnyArray, which: AnyArray, targets: Array) -> Array:
    return table[which, targets]


@compiled("graph")
def _traced_distances(graph: Graph, sources: Array, which: AnyArray, targets: Array) -> Array:
    """Breadth-first search as a loop of vectorised steps, one for each hop."""
    tails, heads = map(xp.asarray, graph.arcs)

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        hops, level = state
        reached = xp.zeros(graph.n, bool).at[heads].max(hops[tails] == level)
        return xp.where(reached & (hops < 0), level + 1, hops), level + 1

    def record(k: Array, found: Array) -> Array:
        start = xp.full(graph.n, -1, xp.int32).at[sources[k]].set(0), xp.int32(0)
        hops, _ = lax.while_loop(lambda state: (state[0] == state[1]).any(), spread, start)
        return xp.where(which == k, hops[targets], found)

    shape = xp.broadcast_shapes(which.shape, targets.shape)
    return lax.fori_loop(0, sources.size, record, xp.zeros(shape, xp.int32))


def narrow_order(marks: scipy.sparse.csr_array) -> tuple[np.ndarray, int]:
    """A new position for each node that keeps the bandwidth small, and that bandwidth."""
    rows, columns = marks.nonzero()
    natural = np.arange(marks.shape[0], dtype=np.int32)
    reordered = np.empty_like(natural)
    reordered[csgraph.reverse_cuthill_mckee(marks, symmetric_mode=True)] = natural
    orders = [
        (position, int(np.abs(position[rows] - position[columns]).max(initial=0)))
        for position in (natural, reordered)
    ]
    return min(orders, key=lambda order: order[1])


@functools.lru_cache(maxsize=4)
def union(first: Graph, second: Graph) -> tuple[Graph, np.ndarray | None, np.ndarray | None]:
    """The graph of both, and the places of each one's edges in it; None if they are all of it."""
    if first == second:
        return first, None, None
    if 0 in (first.rows.size, second.rows.size):
        nowhere = np.zeros(0, np.int32)
        return (first, None, nowhere) if first.rows.size else (second, nowhere, None)
    keys = np.concatenate([g.rows.astype(np.int64) * g.n + g.columns for g in (first, second)])
    edges, places = np.unique(keys, return_inverse=True)
    graph = Graph(first.n, *np.divmod(edges, first.n))
    return graph, places[: first.rows.size], places[first.rows.size :]
