"""Clenshaw's recurrence for a few columns of a known matrix, on the rows that they need.

The rows of a window are sorted into levels by their distance from its columns. Each product
reaches further out; a new level is dropped if it is small, and otherwise joins the window.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import csgraph

from jaxdecay._core.checks import check_size
from jaxdecay._types import SciPyMatrix
from jaxdecay.values.polynomial.matrix.blocks import as_block_diagonals, block_shape, level_norms
from jaxdecay.values.polynomial.matrix.budget import CURE

CACHED_ENTRIES = 2**16  # in one array of a band's window, so that the recurrence stays in cache
LEAST_COLUMNS = 512  # of a band's window
CLUSTER = 64  # columns of a graph's window, on average
DENSE = 1 / 8  # a window's matrix that is this full multiplies faster as a dense array


def clenshaw(
    window: "BandWindow | GraphWindow", coefficients: np.ndarray, allowance: float, diagonal: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the window's columns of Σ c_k T_k(B), and each step's drop, within `allowance`.

    If only the `diagonal` is wanted, levels too far out to return to it are dropped for free.
    """
    dropped = np.zeros(coefficients.size)
    level = 0
    earlier = 0
    current = window.zeros()
    previous = window.zeros()
    window.add_identity(current, coefficients[-1])
    for k in reversed(range(coefficients.size - 1)):
        following = window.twice_product(current, level)
        top = level + window.stride
        if k == 0:
            following /= 2
        window.within(following, earlier)[...] -= previous
        window.add_identity(following, coefficients[k])
        top = min(top, window.reach(k)) if diagonal else top
        while top > level and (total := dropped[k] + window.norm(following, top)) <= allowance:
            dropped[k] = total
            top = top - 1
        current, previous, level, earlier = window.within(following, top), current, top, level
    return current, dropped


class BandWindows:
    """These are the columns of a band B, in runs, of which `overlap` may share a row.

    A width is refused if that many bands of `stored` columns would pass the size limit.
    """

    def __init__(self, bands: np.ndarray, degree: int, stored: int) -> None:
        self.width = bands.shape[0] - 1
        n = bands.shape[1]
        self.stored = stored
        self.size, stride = block_shape(self.width)
        self.count = -(-n // self.size)
        self.margin = min(degree * stride, self.count) + stride
        columns = max(CACHED_ENTRIES // (2 * self.margin * self.size + 1), LEAST_COLUMNS)
        self.run = -(-self.count // -(-n // columns))
        self.twice = np.ascontiguousarray(
            as_block_diagonals(2 * bands, self.margin, self.margin + self.run)
        )
        self.row_sum = np.abs(self.twice).sum(axis=(0, 2)).max() / 2
        self.overlap = min(len(self), 2 * -(-self.margin // self.run) + 1)

    def __len__(self) -> int:
        return -(-self.count // self.run)

    def __iter__(self) -> Iterator["BandWindow"]:
        runs = np.moveaxis(sliding_window_view(self.twice, self.run, axis=1), -1, 2)
        for first in range(0, self.count, self.run):
            yield BandWindow(
                runs[:, first : first + 2 * self.margin + 1], first, self.width, self.stored
            )


class BandWindow:
    """A band's window works on block diagonals: twice[s, a, t] is that s of 2B, at row a of t."""

    def __init__(self, twice: np.ndarray, first: int, width: int, stored: int) -> None:
        self.twice = twice
        self.width = width
        self.size = twice.shape[-1]
        self.first = first * self.size
        self.stride = len(twice) // 2
        self.stored = stored

    def zeros(self) -> np.ndarray:
        return np.zeros((1, *self.twice.shape[2:]), self.twice.dtype)

    def reach(self, steps: int) -> int:
        return -(-steps * self.width // self.size)

    def within(self, X: np.ndarray, level: int) -> np.ndarray:
        return X[len(X) // 2 - level : len(X) // 2 + level + 1]

    def add_identity(self, X: np.ndarray, factor: float) -> None:
        np.einsum("tii->ti", X[len(X) // 2])[...] += factor

    def norm(self, X: np.ndarray, level: int) -> float:
        return level_norms(self.within(X, level)[:: 2 * level]).sum()

    def twice_product(self, X: np.ndarray, level: int) -> np.ndarray:
        width = level * self.size
        check_size(width * self.stored, f"f(A) with bandwidth {width:,}", CURE)
        times: Any = np.multiply if self.size == 1 else np.matmul
        middle = self.twice.shape[1] // 2
        height = len(X)
        factors = self.twice[:, middle - level : middle + level + 1]
        total = np.empty((height + 2 * self.stride, *X.shape[1:]), X.dtype)
        term = np.empty_like(X)
        times(factors[0], X, out=total[:height])
        total[height:] = 0
        for s in range(1, len(factors)):
            total[s : s + height] += times(factors[s], X, out=term)
        return total


class GraphWindows:
    """These are the columns of a sparse B, in clusters of near nodes.

    Norms are those of one column.
    """

    def __init__(self, B: scipy.sparse.csr_array) -> None:
        self.twice = scipy.sparse.csr_array(2 * B.T)
        self.overlap = B.shape[0]
        n = B.shape[0]
        links = abs(B)
        self.row_sum = links.sum(axis=1).max()
        # Each node joins its nearest seed. A small cell joins another, and a large one is split.
        seeds = np.random.default_rng(0).permutation(n)[::CLUSTER]
        cells = csgraph.dijkstra(
            links, indices=seeds, unweighted=True, min_only=True, return_predecessors=True
        )[2]
        order = csgraph.reverse_cuthill_mckee(links, symmetric_mode=True)
        order = order[np.argsort(cells[order], kind="stable")]
        _, starts, sizes = np.unique(cells[order], return_index=True, return_counts=True)
        groups = np.split(order, starts[(starts > 0) & (sizes > CLUSTER // 3)])
        self.clusters = [c for g in groups for c in np.array_split(g, 1 + g.size // (2 * CLUSTER))]

    def __len__(self) -> int:
        return len(self.clusters)

    def __iter__(self) -> Iterator["GraphWindow"]:
        return (GraphWindow(self.twice, columns) for columns in self.clusters)


class GraphWindow:
    """In a graph's window, row i is `nodes[i]` and a level is a hop.

    Row j of `twice` is 2B's column.
    """

    stride = 1

    def __init__(self, twice: SciPyMatrix, columns: np.ndarray) -> None:
        self.twice = twice
        self.columns = columns
        self.nodes = columns
        # Each node's row, counted from 1. Zeros cost nothing until they are touched.
        self.places = np.zeros(twice.shape[0], np.int32)
        self.places[columns] = 1 + np.arange(columns.size)
        self.ends = [0, columns.size]  # level h is the rows from ends[h] to ends[h + 1]
        self.matrices: list[
            SciPyMatrix | np.ndarray
        ] = []  # each maps the rows up to one level to those up to the next
        self.entries = twice.data[:0], self.places[:0], np.zeros(1, np.int32)

    def zeros(self) -> np.ndarray:
        return np.zeros((self.columns.size,) * 2, self.twice.dtype)

    def reach(self, steps: int) -> int:
        return steps

    def within(self, X: np.ndarray, level: int) -> np.ndarray:
        return X[: self.ends[level + 1]]

    def add_identity(self, X: np.ndarray, factor: float) -> None:
        np.einsum("ii->i", X[: X.shape[1]])[...] += factor

    def norm(self, X: np.ndarray, level: int) -> float:
        rim = X[self.ends[level] : self.ends[level + 1]]
        return np.einsum("ij,ij->j", rim, rim.conj()).real.max() ** 0.5

    def twice_product(self, X: np.ndarray, level: int) -> np.ndarray:
        if level == len(self.matrices):
            self._explore()
        return self.matrices[level] @ X

    def _explore(self) -> None:
        rim = self.nodes[self.ends[-2] :]
        start = self.ends[-1]
        data, rows, pointers = self.entries
        firsts = self.twice.indptr[rim]
        lasts = self.twice.indptr[rim + 1]
        ends = np.cumsum(lasts - firsts, dtype=pointers.dtype)
        slots = np.repeat(lasts - ends, lasts - firsts) + np.arange(ends[-1])
        reached = self.twice.indices[slots]
        found = np.unique(reached[self.places[reached] == 0])
        self.places[found] = 1 + np.arange(start, start + found.size)
        self.nodes = np.concatenate([self.nodes, found])
        self.ends.append(self.nodes.size)
        self.entries = (
            np.concatenate([data, self.twice.data[slots]]),
            np.concatenate([rows, self.places[reached] - 1]),
            np.concatenate([pointers, pointers[-1] + ends]),
        )
        matrix = scipy.sparse.csc_array(self.entries, (self.nodes.size, start))
        self.matrices.append(
            matrix.toarray() if matrix.nnz > DENSE * self.nodes.size * start else matrix
        )
