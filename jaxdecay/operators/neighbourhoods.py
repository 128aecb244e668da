"""Which points lie near others, in the units of `radius`. The work follows the points in hand."""

import abc
import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from jaxdecay.operators.banded import Banded
from jaxdecay.operators.base import Operator
from jaxdecay.operators.graph import Graph
from jaxdecay.operators.stencil import Stencil

Box = tuple[np.ndarray, ...]  # some points along each axis, in increasing order


class Metric(abc.ABC):
    """The offsets between the n points of one axis. A step covers at most `stride` of them."""

    n: int
    stride: int = 1
    is_ring: bool = False

    @property
    def farthest(self) -> int:
        return self.n // 2 if self.is_ring else self.n - 1

    @abc.abstractmethod
    def clusters(self, size: int) -> list[np.ndarray]:
        """Split the points into groups of near ones, each of at most this size."""

    @abc.abstractmethod
    def around(self, points: np.ndarray, radius: int) -> np.ndarray:
        """Return the rows within the radius of any of these columns."""

    def reaching(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return these columns and rows, with any others on the shortest paths between them."""
        return np.union1d(points, rows)

    @abc.abstractmethod
    def offsets(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return a table of offsets, or 0 where no path leads. The rows hold the columns.

        It counts only paths through those rows, which can only raise an offset.
        """


class AlongLine(Metric):
    """Points on a line or around a ring."""

    def __init__(self, n: int, stride: int, is_ring: bool = False) -> None:
        self.n = n
        self.stride = stride
        self.is_ring = is_ring

    def clusters(self, size: int) -> list[np.ndarray]:
        return np.array_split(np.arange(self.n), -(-self.n // size))

    def around(self, points: np.ndarray, radius: int) -> np.ndarray:
        found = np.arange(points[0] - min(radius, self.n), points[-1] + min(radius, self.n) + 1)
        return np.unique(found % self.n) if self.is_ring else found[(found >= 0) & (found < self.n)]

    def offsets(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        apart = abs(rows[:, None].astype(np.int32) - columns.astype(np.int32))
        return np.minimum(apart, self.n - apart) if self.is_ring else apart


class InGraph(Metric):
    """The nodes of a graph, with the hops from a row to a column."""

    def __init__(self, graph: Graph) -> None:
        self.n = graph.n
        self.towards_rows = graph.reverse.adjacency

    def clusters(self, size: int) -> list[np.ndarray]:
        edges = self.towards_rows + self.towards_rows.T
        return list(_halved(scipy.sparse.csr_array(edges), np.arange(self.n), size))

    def around(self, points: np.ndarray, radius: int) -> np.ndarray:
        return np.sort(np.concatenate(list(itertools.islice(self.shells(points), radius + 1))))

    def reaching(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """A path from one of the columns may pass a little beyond the farthest row."""
        found, missing = [rows], rows.size
        for shell in self.shells(points):
            found.append(shell)
            if missing == 0:
                break
            missing -= np.isin(shell, rows).sum()
        return np.unique(np.concatenate(found))

    def shells(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the rows at 0, 1, 2, … hops from the nearest of these columns."""
        starts, heads = self.towards_rows.indptr, self.towards_rows.indices
        is_seen = np.zeros(self.n, bool)
        while points.size:
            yield points
            is_seen[points] = True
            counts = starts[points + 1] - starts[points]
            places = np.repeat(starts[points + 1] - counts.cumsum(), counts)
            reached = heads[places + np.arange(places.size)]
            points = np.unique(reached[~is_seen[reached]])

    def offsets(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        arcs = self.towards_rows[rows][:, rows]
        hops = csgraph.dijkstra(arcs, indices=np.searchsorted(rows, columns), unweighted=True)
        is_found = np.isfinite(hops)
        # Among only some of the rows, a path that is not found may still exist.
        unfound = 0 if rows.size == self.n else self._hops_by_detours(rows, columns, is_found)
        return np.where(is_found, hops, unfound).T.astype(np.int32)

    def _hops_by_detours(
        self, rows: np.ndarray, columns: np.ndarray, is_found: np.ndarray
    ) -> np.ndarray:
        hops = np.zeros(is_found.shape)
        if (lost := ~is_found.all(axis=1)).any():
            hops[lost] = csgraph.dijkstra(
                self.towards_rows, indices=columns[lost], unweighted=True
            )[:, rows]
        return np.where(np.isfinite(hops), hops, 0)


class Geometry:
    """An operator's grid, with a metric along each axis."""

    def __init__(self, A: Operator) -> None:
        A = A._pattern_holder
        self.grid = A.grid
        self.metrics: list[Metric]
        if isinstance(A, Stencil):
            self.metrics = list(map(AlongLine, A.grid, A._lattice.reach, A.periodic))
        else:
            self.metrics = list(map(_metric_of, A._factors()))

    @property
    def is_straight(self) -> bool:
        """No axis is a graph."""
        return all(isinstance(metric, AlongLine) for metric in self.metrics)

    @property
    def strides(self) -> np.ndarray:
        """The greatest offset of one step along each axis, and at least 1."""
        return np.array([max(metric.stride, 1) for metric in self.metrics], np.int32)

    @property
    def farthest(self) -> np.ndarray:
        """Offsets that no two points pass."""
        return np.array([metric.farthest for metric in self.metrics], np.int32)

    def clusters(self, size: int) -> list[Box]:
        """Split the grid into boxes of about this many points."""
        side = math.ceil(size ** (1 / len(self.grid)) - 1e-9)
        return list(itertools.product(*(metric.clusters(side) for metric in self.metrics)))

    def around(self, box: Box, steps: int) -> Box:
        """Return the box that holds every walk of so many steps to this one."""
        return tuple(m.around(x, steps * m.stride) for m, x in zip(self.metrics, box, strict=True))

    def reaching(self, box: Box, rows: Box) -> Box:
        """Return a box around this one that holds the points with these coordinates."""
        return tuple(
            m.reaching(x, np.unique(i)) for m, x, i in zip(self.metrics, box, rows, strict=True)
        )

    def flat(self, box: Box) -> np.ndarray:
        """Return the box's flat indices, in increasing order."""
        return np.ravel_multi_index(np.ix_(*box), self.grid).ravel()

    def offsets(self, rows: Box, columns: Box) -> list[np.ndarray]:
        """Return for each axis the table of offsets between its own rows and columns."""
        return [m.offsets(i, j) for m, i, j in zip(self.metrics, rows, columns, strict=True)]

    @functools.cached_property
    def whole(self) -> Box:
        return tuple(map(np.arange, self.grid))


def _metric_of(factor: Operator) -> Metric:
    (matrix,) = factor._factors()
    if isinstance(matrix, Banded) or getattr(matrix, "_is_band", False):
        return AlongLine(matrix.shape[0], matrix._stride)
    return InGraph(matrix._graph)


def _halved(edges: scipy.sparse.csr_array, nodes: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """Cut a breadth-first order in the middle, and go on with each half."""
    if nodes.size <= size:
        yield nodes
        return
    order = csgraph.reverse_cuthill_mckee(edges, symmetric_mode=True)
    for half in map(np.sort, np.array_split(order, 2)):
        yield from _halved(edges[half][:, half], nodes[half], size)
