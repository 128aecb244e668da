"""The square of a matrix, which is definite where the matrix is not."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._types import AnyArray
from jaxdecay.operators import Banded, Matrix, Sparse
from jaxdecay.operators.colouring import coloured
from jaxdecay.operators.graph import Graph

MAX_PROBES = 2**26  # entries in the block that reads a square


def fits(graph: Graph) -> bool:
    """Return whether few enough nodes lie within two hops of any one."""
    neighbours = graph.adjacency @ np.diff(graph.adjacency.indptr)
    return graph.n * min(int(neighbours.max()) + 1, graph.n) <= MAX_PROBES


@functools.lru_cache(maxsize=4)
def two_hops(graph: Graph) -> Graph:
    """Return the pattern of the square."""
    return Graph(graph.n, *scipy.sparse.tril(coloured(graph, 2).balls, -1, format="coo").coords)


def nodes_of(matrix: Matrix) -> AnyArray:
    """Return every index. For a band they are computed, so that the program holds no table."""
    return (np if isinstance(matrix, Sparse) else xp).arange(matrix.shape[0], dtype=np.int32)


def probed(
    matrix: Matrix, multiply: Callable[[Array], Array]
) -> Callable[[AnyArray, AnyArray], Array]:
    """Return a look-up of a linear map's entries by their rows and columns.

    The map must reach no farther than two hops of the matrix's graph.

    Columns of one colour then share no row, so one product serves them all.
    """
    n = matrix.shape[0]
    if isinstance(matrix, Sparse):
        seen = coloured(matrix._graph, 2).colours
        count = int(seen.max()) + 1
    else:
        seen = None
        count = min(4 * matrix._narrow_width() + 1, n)

    def colour(nodes: AnyArray) -> AnyArray:
        return nodes % count if seen is None else seen[nodes]

    colours = lax.optimization_barrier(colour(nodes_of(matrix)))
    block = multiply((colours[:, None] == xp.arange(count)).astype(matrix.dtype))

    def at(rows: AnyArray, columns: AnyArray) -> Array:
        places = lax.optimization_barrier(rows * count + colour(columns))  # lest XLA fold it
        return block.ravel().at[places].get(mode="fill", fill_value=0)

    return at


def with_square(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """Return the matrix and its square, both on the pattern of the square."""
    multiply = matrix._product()
    every = nodes_of(matrix)
    at = probed(matrix, lambda block: multiply(multiply(block)))
    if isinstance(matrix, Banded):
        height = min(2 * matrix.bandwidth + 1, every.size)
        square = at(xp.arange(height)[:, None] + every, every)
        wider = xp.pad(matrix.bands, ((0, height - len(matrix.bands)), (0, 0)))
        return matrix._with(bands=wider), matrix._with(bands=square.at[0].set(square[0].real))
    assert isinstance(matrix, Sparse)
    graph = two_hops(matrix._graph)
    rows, columns = graph.rows, graph.columns
    edges = xp.where(matrix._stores(rows, columns), matrix._at(rows, columns), 0)
    same = Sparse._on(graph, matrix._main, edges)
    return same, same._with(_main=at(every, every).real, _lower=at(rows, columns))
