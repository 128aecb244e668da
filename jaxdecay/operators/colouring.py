"""Balls in a graph, and colours that keep them apart, so one product reads many columns."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxdecay._core.checks import MAX_SPARSE_ENTRIES, check_size
from jaxdecay.operators.base import Operator
from jaxdecay.operators.graph import Graph
from jaxdecay.operators.sparse import Sparse


class Probes(NamedTuple):
    """A colour for each node, such that balls of one colour are disjoint; and the largest ball."""

    balls: scipy.sparse.csr_array
    colours: np.ndarray
    largest: int


def balls_in(graph: Graph, hops: int) -> scipy.sparse.csr_array:
    balls = frontier = scipy.sparse.eye_array(graph.n, dtype=bool, format="csr")
    for _ in range(hops):
        frontier = (frontier @ graph.adjacency) > balls
        if frontier.nnz == 0:
            break
        check_size(
            balls.nnz + frontier.nnz, "The pattern", "Ask for fewer hops.", MAX_SPARSE_ENTRIES
        )
        balls = balls + frontier
    return balls


@functools.lru_cache(maxsize=2)
def coloured(graph: Graph, hops: int) -> Probes:
    balls = balls_in(graph, hops)
    colours = greedy_colours(balls, balls, graph.n)
    assert colours is not None
    return Probes(balls, colours, int(np.diff(balls.indptr).max()))


def greedy_colours(
    inner: scipy.sparse.csr_array, outer: scipy.sparse.csr_array, most: int
) -> np.ndarray | None:
    """Return colours such that no node's `inner` ball meets the `outer` one of another like it.

    Return None if that takes more than `most` colours.
    """
    n = inner.shape[0]
    # There is one bit for each colour whose balls already cover a node.
    covered = np.zeros((n, int(np.diff(inner.indptr).max()) // 64 + 1), "<u8")
    colours = np.empty(n, np.int32)
    for node in range(n):
        seen = outer.indices[outer.indptr[node] : outer.indptr[node + 1]]
        taken = int.from_bytes(np.bitwise_or.reduce(covered[seen]).tobytes(), "little")
        colours[node] = free = (~taken & (taken + 1)).bit_length() - 1
        if free >= most:
            return None
        if free // 64 == covered.shape[1]:
            covered = np.hstack([covered, np.zeros_like(covered)])
        ball = inner.indices[inner.indptr[node] : inner.indptr[node + 1]]
        covered[ball, free // 64] |= np.uint64(1 << free % 64)
    return colours


def graph_of(A: Operator) -> Graph:
    """The pattern of any operator."""
    if isinstance(A, Sparse):
        return A._graph
    triangle = A._triangle()
    return Graph(A.shape[0], triangle.rows, triangle.columns)
