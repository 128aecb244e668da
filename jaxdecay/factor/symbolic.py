"""A fill-reducing order for a sparse pattern, and the size of its factor, before that is made."""

import functools
import hashlib
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from jaxdecay._core import costs
from jaxdecay._types import SciPyMatrix
from jaxdecay.factor.bisection import is_dense_row
from jaxdecay.operators.graph import narrow_order

NO_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
MAX_FILL = 2**27  # entries of a triangular factor; SuperLU then peaks near 8 GB
MAX_ROWS, MAX_STORED = 2**24, 2**26  # past these, SuperLU's 32-bit sizes overflow
TANGLE = 32  # a graph that no order makes narrower than w fills in about w²/TANGLE entries, or more


class Elimination(NamedTuple):
    """This lists the nodes in the order of elimination, with every subtree in one run.

    For each place in it: the size of its subtree, and the entries in that column of the factor.
    """

    order: np.ndarray
    subtree: np.ndarray
    counts: np.ndarray


class Pattern:
    """A pattern holds the positions of a Hermitian SciPy matrix's entries.

    Each of its orders is found when it is first asked for.
    """

    def __init__(self, matrix: SciPyMatrix) -> None:
        matrix = scipy.sparse.csr_array(matrix)
        stored = np.ones(matrix.nnz, bool), matrix.indices.copy(), matrix.indptr.copy()
        self.marks = scipy.sparse.csr_array(stored, matrix.shape)
        self._key = tuple(hashlib.blake2b(part.data).digest() for part in stored[1:])

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    @functools.cached_property
    def narrow_order(self) -> tuple[np.ndarray, int]:
        return narrow_order(self.marks)

    @functools.cached_property
    def elimination(self) -> Elimination:
        return _analyse(self.marks)

    @property
    def is_hopeless(self) -> bool:
        """The factor is past its size limit, as far as can be told without an order."""
        return self._least_fill > MAX_FILL

    @property
    def fill(self) -> float:
        """This counts the entries of the factor.

        A hopeless graph is not even ordered, which is slow too.
        """
        if self.marks.shape[0] > MAX_ROWS or self.marks.nnz > MAX_STORED:
            return math.inf
        return self._least_fill if self.is_hopeless else float(self.elimination.counts.sum())

    @property
    def ordering_seconds(self) -> float:
        """This is the rough time that `elimination` takes."""
        return costs.SUPERLU_ENTRY * (3 * self.marks.nnz + self._least_fill)

    @property
    def least_factoring_seconds(self) -> float:
        """This is a rough floor for `factoring_seconds`, known before the pattern is ordered."""
        entries = self._least_fill
        return costs.sparse_factorisation(entries, (2 * entries) ** 1.5 / 3)

    def factoring_seconds(self, patience: float = math.inf) -> float:
        """Return the rough time of one factorisation; inf if too large, or too slow to order."""
        if self.ordering_seconds > patience or self.fill > MAX_FILL:
            return math.inf
        operations = np.square(self.elimination.counts, dtype=float).sum()
        return costs.sparse_factorisation(self.fill, operations)

    @functools.cached_property
    def _least_fill(self) -> float:
        """The fill follows the bandwidth, unless the graph has few cycles: a tree does not fill."""
        edges = (self.marks.nnz - self.marks.diagonal().sum()) / 2
        return min(self.narrow_order[1], max(edges - self.marks.shape[0], 0)) ** 2 / TANGLE


def pattern_of(matrix: SciPyMatrix) -> Pattern:
    """Return the matrix's pattern, shared with recent equal ones so that it is ordered once."""
    return _shared(Pattern(matrix))


@functools.lru_cache(maxsize=4)
def _shared(pattern: Pattern) -> Pattern:
    return pattern


def _analyse(pattern: scipy.sparse.csr_array) -> Elimination:
    """Return the minimum-degree elimination of a symmetric pattern."""
    n = pattern.shape[0]
    edges = scipy.sparse.csc_array(pattern != 0).astype(float)
    place = _minimum_degree(edges)
    ends = scipy.sparse.tril(edges, -1, format="coo").coords
    parent = _tree(_lower(place[ends[0]], place[ends[1]], n))
    renumbered, subtree = _postorder(parent)
    place = renumbered[place]
    by_place = np.argsort(renumbered)
    parent = np.append(renumbered, n)[parent[by_place]]
    subtree = subtree[by_place]
    counts = _column_counts(_lower(place[ends[0]], place[ends[1]], n), parent, subtree)
    return Elimination(np.argsort(place), subtree, counts)


def _minimum_degree(edges: scipy.sparse.csc_array) -> np.ndarray:
    """Return each node's place in the order.

    Hubs go last unexamined, or the search would be quadratic.
    """
    is_hub = is_dense_row(edges.T)
    ordinary = np.flatnonzero(~is_hub)
    hubs = np.flatnonzero(is_hub)
    place = np.empty(is_hub.size, np.int32)
    place[hubs] = ordinary.size + np.arange(hubs.size)
    if ordinary.size == 0:
        return place
    if hubs.size:
        edges = edges[:, ordinary][ordinary]
    dominant = (edges + scipy.sparse.diags_array(np.diff(edges.indptr) + 1.0)).tocsc()
    # SciPy gives the order only with a factor; this one drops every entry.
    place[ordinary] = spilu(
        dominant,
        drop_tol=1e9,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        panel_size=1,
        **NO_PIVOTING,
    ).perm_c
    return place


def _lower(first: np.ndarray, second: np.ndarray, n: int) -> scipy.sparse.csr_array:
    """Return the edges below the diagonal, each weighted by its row."""
    rows = np.maximum(first, second).astype(np.int32)
    columns = np.minimum(first, second).astype(np.int32)
    return scipy.sparse.csr_array((rows.astype(float), (rows, columns)), (n, n))


def _tree(lower: scipy.sparse.csr_array) -> np.ndarray:
    """Return each node's parent in the elimination tree; n for a root."""
    n = lower.shape[0]
    # A least spanning forest joins the same nodes at every stage, with only n − 1 edges.
    first, second = csgraph.minimum_spanning_tree(lower).nonzero()
    forest = _lower(first, second, n).nonzero()
    parent = [n] * n
    ancestor = [n] * n
    for row, node in zip(*(part.tolist() for part in forest), strict=True):
        while (above := ancestor[node]) < n:
            ancestor[node] = row
            node = above
        ancestor[node] = parent[node] = row
    return np.array(parent)


def _postorder(parent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a number for each node, after those of its subtree; and that subtree's size."""
    n = parent.size
    parents = parent.tolist()
    size = [1] * (n + 1)
    free = [n] * (n + 1)
    for node, above in enumerate(parents):
        size[above] += size[node]
    number = [0] * n
    for node in reversed(range(n)):
        number[node] = free[node] = free[parents[node]] - 1
        free[parents[node]] -= size[node]
    return np.array(number), np.array(size[:n])


def _column_counts(
    lower: scipy.sparse.csr_array, parent: np.ndarray, subtree: np.ndarray
) -> np.ndarray:
    """A row of the factor is the union of the paths up to it from its entries in the matrix.

    Each path adds 1 to the columns above its start, until it meets the next (Gilbert, Ng, Peyton).
    """
    n = parent.size
    full = lower + scipy.sparse.eye_array(n, format="csr")
    full.sort_indices()
    columns = full.indices
    follows = np.delete(np.arange(columns.size), full.indptr[:-1])
    first = columns[follows - 1]
    last = columns[follows]
    # Two paths meet at the highest parent between their starts.
    levels = np.frexp(last - first)[1] - 1
    highest = parent
    change = np.bincount(columns, minlength=n + 1) - np.bincount(parent, minlength=n + 1)
    for level in range(levels.max(initial=-1) + 1):
        here = levels == level
        span = 2**level
        meeting = np.maximum(highest[first[here]], highest[last[here] - span])
        change -= np.bincount(meeting, minlength=n + 1)
        highest = np.maximum(highest[:-span], highest[span:])
    total = np.append(0, np.cumsum(change[:n]))
    return total[1:] - total[np.arange(1, n + 1) - subtree]
