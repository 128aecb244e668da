"""The nested dissection of a pattern, on the host: which rows each front of the elimination holds.

The graph is halved again and again. The fewest nodes that cover a cut's edges are its separator.
A front *owns* the separators of two rounds of halving, so it has four children. Its *boundary* is
the rows of its ancestors that its subtree touches. The fronts of a level are padded to one size.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from jaxdecay._types import AnyArray
from jaxdecay.factor.bisection import halved, halvings
from jaxdecay.operators.graph import Graph

LEAF = 32  # the most rows in a part that is not halved again
HALVINGS = 2  # for each level; fewer levels compile faster, and launch fewer kernels


class FrontShape(NamedTuple):
    """A level has so many fronts, each with so many rows of its own and in its boundary.

    The boundary's last place is always spare.
    """

    fronts: int
    own: int
    boundary: int

    @property
    def size(self) -> int:
        return self.own + self.boundary


class Links(NamedTuple):
    """Links join a level to the one above it. Whatever has no counterpart points to a spare place.

    `in_parent[c, k]` is where row k of child c's boundary lies in its parent's front, and
    `in_child[p, r, k]` is where row k of front p lies in the boundary of its child r.
    """

    in_parent: AnyArray
    in_child: AnyArray


class Tables(NamedTuple):
    """The tables tell how a matrix enters the fronts' panels.

    A panel is a front's own rows, and all the panels are laid end to end.

    Slot `slots[k]` takes `sources[k]` from the diagonal, the edges, their conjugates and a 1.
    `lower` holds the slot of each diagonal entry and edge; that of its conjugate if `mirrored`.
    Node i is own row `places[i]`, and own row k is node `nodes[k]`, or n if it is padding.
    """

    slots: AnyArray
    sources: AnyArray
    lower: AnyArray
    places: AnyArray
    nodes: AnyArray
    mirrored: AnyArray
    links: list[Links]


class Dissection:
    """A dissection holds the shapes and the tables of its levels, from the leaves to the root."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        n = graph.n
        depth = halvings(n, LEAF)
        parts = halved(scipy.sparse.csr_array(graph.adjacency), LEAF)
        # A node at height h separates 2^h parts.
        self._level = -(-_heights(graph, parts, depth) // HALVINGS)
        self._front = parts >> (HALVINGS * self._level)
        swapped = self._level[graph.rows] > self._level[graph.columns]
        self._early, self._late = np.where(
            swapped, (graph.columns, graph.rows), (graph.rows, graph.columns)
        )

        self.shapes: list[FrontShape] = []
        self._members: list[tuple[np.ndarray, np.ndarray]] = []  # sorted keys: front · n + node
        boundary = np.zeros(0, np.int64)
        for level in range(-(-depth // HALVINGS) + 1):
            nodes = np.flatnonzero(self._level == level)
            here = self._level[self._early] == level
            inherited = (boundary // n >> HALVINGS) * n + boundary % n
            touched = np.append(inherited, self._front[self._early[here]] * n + self._late[here])
            boundary = np.unique(touched[self._level[touched % n] > level])
            own = np.sort(self._front[nodes] * n + nodes)
            sizes = (int(np.bincount(keys // n).max(initial=0)) for keys in (own, boundary))
            count = max(2**depth >> HALVINGS * level, 1)
            self.shapes.append(FrontShape(count, max(next(sizes), 1), next(sizes) + 1))
            self._members.append((own, boundary))

    @functools.cached_property
    def tables(self) -> Tables:
        n = self.graph.n
        edges = self.graph.rows.size
        rows, columns = (np.append(np.arange(n), end) for end in (self._early, self._late))
        mirrored = np.append(np.zeros(n, bool), self._early != self.graph.rows)
        places = np.empty(n, np.int64)
        lower = np.empty(n + edges, np.int64)
        extra: list[tuple[np.ndarray, np.ndarray]] = []  # slots, and their sources
        first_row = first_slot = 0
        for level, shape in enumerate(self.shapes):
            here = np.flatnonzero(self._level[rows] == level)
            fronts = self._front[rows[here]]
            row, column = (self._position(level, fronts, end[here]) for end in (rows, columns))
            places[rows[here]] = first_row + fronts * shape.own + row
            lower[here] = first_slot + (fronts * shape.own + row) * shape.size + column
            # A front's own block holds both triangles, and ones in its padding.
            twice = (column < shape.own) & (here >= n)
            opposite = first_slot + (fronts * shape.own + column) * shape.size + row
            extra.append((opposite[twice], (here + edges * ~mirrored[here])[twice]))
            spare = np.setdiff1d(np.arange(shape.fronts * shape.own), fronts * shape.own + row)
            ones = first_slot + spare * shape.size + spare % shape.own
            extra.append((ones, np.full(ones.size, n + 2 * edges)))
            first_row += shape.fronts * shape.own
            first_slot += shape.fronts * shape.own * shape.size

        extra.append((lower, np.arange(n + edges) + edges * mirrored))
        slots, sources = map(np.concatenate, zip(*extra, strict=True))
        order = np.argsort(slots)
        nodes = np.full(first_row, n)
        nodes[places] = np.arange(n)
        small = [x.astype(np.int32) for x in (slots[order], sources[order], lower, places, nodes)]
        links = [self._links(level) for level in range(len(self.shapes) - 1)]
        return Tables._make([*small, mirrored[n:], links])

    def _position(self, level: int, fronts: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Return where each node lies in its front."""
        first = fronts * self.graph.n
        own, boundary = (
            np.searchsorted(keys, first + nodes) - np.searchsorted(keys, first)
            for keys in self._members[level]
        )
        return np.where(self._level[nodes] == level, own, self.shapes[level].own + boundary)

    def _links(self, level: int) -> Links:
        child, parent = self.shapes[level : level + 2]
        fronts, nodes = np.divmod(self._members[level][1], self.graph.n)
        below = self._position(level, fronts, nodes) - child.own
        above = self._position(level + 1, fronts >> HALVINGS, nodes)
        in_parent = np.full((child.fronts, child.boundary), parent.size - 1, np.int32)
        in_child = np.full((child.fronts, parent.size), child.boundary - 1, np.int32)
        in_parent[fronts, below] = above
        in_child[fronts, above] = below
        return Links(in_parent, in_child.reshape(parent.fronts, -1, parent.size))


@functools.lru_cache(maxsize=8)
def dissect(graph: Graph) -> Dissection:
    """Return the graph's dissection, which equal patterns share."""
    return Dissection(graph)


def _heights(graph: Graph, parts: np.ndarray, depth: int) -> np.ndarray:
    """Return for each node, the height of the cut whose separator it joins, or 0."""
    swapped = parts[graph.rows] > parts[graph.columns]
    left, right = np.where(swapped, (graph.columns, graph.rows), (graph.rows, graph.columns))
    cuts = np.frexp(parts[left] ^ parts[right])[1]
    heights = np.zeros(graph.n, np.int64)
    for height in range(depth, 0, -1):
        uncovered = (cuts == height) & (heights[left] == 0) & (heights[right] == 0)
        heights[_least_cover(left[uncovered], right[uncovered], graph.n)] = height
    return heights


def _least_cover(left: np.ndarray, right: np.ndarray, n: int) -> np.ndarray:
    """Return the fewest nodes that touch every edge of a bipartite graph, by König's theorem."""
    edges = scipy.sparse.csr_array((np.ones(left.size), (left, right)), (n, n))
    partner = csgraph.maximum_bipartite_matching(edges, perm_type="row")
    matched = np.flatnonzero(partner >= 0).astype(np.int32)
    back = scipy.sparse.csr_array((np.ones(matched.size), (matched, partner[matched])), (n, n))
    free = np.setdiff1d(left, partner[matched])
    reached = np.zeros(n, bool)
    if free.size:
        reached = np.isfinite(csgraph.dijkstra(edges + back, indices=free, min_only=True))
    return np.where(reached[matched], matched, partner[matched])
