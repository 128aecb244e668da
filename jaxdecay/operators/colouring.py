"""Balls in a graph, and colours that keep them apart, so one product reads many columns."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxdecay._checks import MAX_SPARSE_ENTRIES, check_size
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
    largest = int(np.diff(balls.indptr).max())
    # Greedily, with one bit for each colour whose balls already cover a node.
    covered = np.zeros((graph.n, largest // 64 + 1), "<u8")
    colours = np.empty(graph.n, np.int32)
    for node in range(graph.n):
        ball = balls.indices[balls.indptr[node] : balls.indptr[node + 1]]
        taken = int.from_bytes(np.bitwise_or.reduce(covered[ball]).tobytes(), "little")
        colours[node] = free = (~taken & (taken + 1)).bit_length() - 1
        if free // 64 == covered.shape[1]:
            covered = np.hstack([covered, np.zeros_like(covered)])
        covered[ball, free // 64] |= np.uint64(1 << free % 64)
    return Probes(balls, colours, largest)


def graph_of(A: Operator) -> Graph:
    """The pattern of any operator."""
    if isinstance(A, Sparse):
        return A._graph
    triangle = A._triangle()
    return Graph(A.shape[0], triangle.rows, triangle.columns)
