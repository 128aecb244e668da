"""The product of a sparse matrix with a block of vectors."""

from collections.abc import Callable

from jax import Array, lax

from jaxdecay.operators.graph import Graph


def sparse_product(graph: Graph, main: Array, values: Array) -> Callable[[Array], Array]:
    """The map v ↦ M v along the first axis, for M with this diagonal and these edges' values."""
    # Where XLA honours it, the barrier keeps the compiler from folding gathers of the pattern.
    rows, columns = lax.optimization_barrier((graph.rows, graph.columns))

    def multiply(v: Array) -> Array:
        spread = (-1,) + (1,) * (v.ndim - 1)
        lower = values.reshape(spread)
        total = main.astype(values.dtype).reshape(spread) * v
        return total.at[rows].add(lower * v[columns]).at[columns].add(lower.conj() * v[rows])

    return multiply
