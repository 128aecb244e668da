"""The fixed pattern of a matrix that is not Hermitian."""

import functools

import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse import csgraph

from jaxdecay.operators.graph import Graph

BAND_FILL = 1 / 2  # of the places between its outermost diagonals, which makes a pattern a band


class Digraph(Graph):
    """Arcs from rows[k] to columns[k], off the diagonal, each once, sorted by row and column.

    Indices are kept in int32: JAX remembers an int64 array's type across a switch of precision.
    """

    @property
    def arcs(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rows, self.columns

    def on_arcs(self, values: Array) -> list[Array]:
        return [values]

    @functools.cached_property
    def reverse(self) -> "Digraph":
        return self.turned[0]

    @functools.cached_property
    def turned(self) -> tuple["Digraph", np.ndarray]:
        """The `reverse`, and where each of its arcs stands among these."""
        order = np.argsort(self.columns, kind="stable").astype(np.int32)
        return Digraph(self.n, self.columns[order], self.rows[order]), order

    @functools.cached_property
    def adjacency(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((np.ones(self.rows.size, bool), self.arcs), (self.n,) * 2)

    @functools.cached_property
    def diagonals(self) -> np.ndarray:
        """The values of row − column that occur, in increasing order."""
        return np.flatnonzero(np.bincount(self.rows - self.columns + self.n)) - self.n

    @property
    def widths(self) -> tuple[int, int]:
        """The bandwidths below and above the diagonal."""
        return int(self.diagonals.max(initial=0)), -int(self.diagonals.min(initial=0))

    @property
    def is_band(self) -> bool:
        places = sum(w * self.n - w * (w + 1) // 2 for w in self.widths)
        return self.rows.size >= BAND_FILL * places

    @functools.cached_property
    def has_no_barrier(self) -> bool:
        """Whether a path joins every pair of nodes in each direction in which the band has arcs."""
        steps = self.rows - self.columns
        sides = [side for side, width in zip((1, -1), self.widths, strict=True) if width]
        if all((steps == side).sum() == self.n - 1 for side in sides):
            return True
        return csgraph.connected_components(self.adjacency, connection="strong")[0] == 1

    def by_diagonals(self, diagonals: np.ndarray) -> np.ndarray:
        """For each of these diagonals and each row, the arc there; or with none, their count."""
        places = np.full((diagonals.size, self.n), self.rows.size, np.int32)
        which = np.searchsorted(diagonals, self.rows - self.columns)
        places[which, self.rows] = np.arange(self.rows.size)
        return places

    @functools.cached_property
    def undirected(self) -> tuple[Graph, np.ndarray]:
        """The graph of the edges; and each one's arcs below and above, as in `by_diagonals`."""
        low, high = np.maximum(*self.arcs), np.minimum(*self.arcs)
        edges, which = np.unique(low.astype(np.int64) * self.n + high, return_inverse=True)
        places = np.full((2, edges.size), self.rows.size, np.int32)
        places[(self.rows < self.columns).astype(int), which] = np.arange(self.rows.size)
        return Graph(self.n, *np.divmod(edges, self.n)), places

    @functools.cached_property
    def bipartite(self) -> tuple[Graph, np.ndarray, np.ndarray]:
        """The graph that joins row k, as node 2k, to each of its columns l, as node 2l + 1.

        Then each edge's place among the n nodes and the arcs, and whether its row comes last.
        """
        rows, columns = (2 * np.append(np.arange(self.n), index) for index in self.arcs)
        low, high = np.maximum(rows, columns + 1), np.minimum(rows, columns + 1)
        order = np.lexsort((high, low)).astype(np.int32)
        return Graph(2 * self.n, low[order], high[order]), order, (rows > columns)[order]

    @property
    def is_two_way(self) -> bool:
        """Whether every arc has its opposite."""
        return self.rows.size == 2 * self.undirected[0].rows.size


def arranged(n: int, rows: np.ndarray, columns: np.ndarray) -> tuple[Digraph, np.ndarray]:
    """The pattern of some entries, and each one's slot: among the n nodes, then the arcs."""
    off = rows != columns
    slots = rows.astype(np.int32)
    keys, which = np.unique(rows[off].astype(np.int64) * n + columns[off], return_inverse=True)
    slots[off] = n + which
    return shared(Digraph(n, *np.divmod(keys, n))), slots


@functools.lru_cache(maxsize=8)
def shared(graph: Digraph) -> Digraph:
    """The first of the equal patterns, which keeps what has been worked out about it."""
    return graph
