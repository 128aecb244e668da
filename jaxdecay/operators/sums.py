"""The sum of two operators, in the narrowest kind that holds it."""

import functools
from typing import Any

import numpy as np
from jax import Array

from jaxdecay._tracing import hosted
from jaxdecay.operators.banded import Banded
from jaxdecay.operators.base import Operator
from jaxdecay.operators.convert import added_at
from jaxdecay.operators.graph import Graph
from jaxdecay.operators.kronecker import KroneckerSum, as_operator
from jaxdecay.operators.sparse import Sparse


def add(first: Operator, other: Any, sign: int = 1) -> Operator:
    """first ± other, with nothing attached. The pattern is the union, whatever cancels."""
    if np.isscalar(other) or getattr(other, "shape", None) == ():
        raise TypeError(
            "A number cannot be added to an operator. For A + cI write "
            "A + Banded([c * jnp.ones(n)]), or shift the function: f.shift(c)."
        )
    second = as_operator(other) if sign > 0 else -as_operator(other)
    if first.shape != second.shape:
        raise ValueError(f"The shapes {first.shape} and {second.shape} differ; make them equal.")
    if isinstance(first, Banded) and isinstance(second, Banded):
        bands = _added_bands(first.bands, second.bands)
        return first._with(bands=bands, _toeplitz=first._toeplitz and second._toeplitz)
    if isinstance(first, KroneckerSum) and first.grid == second.grid:
        return KroneckerSum(*map(add, first.factors, second._factors()))
    left, right = (A if isinstance(A, Sparse) else Sparse(A._triangle()) for A in (first, second))
    graph, *places = _union(left._graph, right._graph)
    main, lower = _added_entries(
        (left._main, right._main), (left._lower, right._lower), places, count=graph.rows.size
    )
    return left._with(_main=main, _lower=lower, _graph=graph)


@functools.lru_cache(maxsize=4)
def _union(first: Graph, second: Graph) -> tuple[Graph, Any, Any]:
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


@hosted()
def _added_bands(xp: Any, first: Array, second: Array) -> Array:
    height = max(len(first), len(second))
    return xp.add(*(xp.pad(bands, ((0, height - len(bands)), (0, 0))) for bands in (first, second)))


@hosted("count")
def _added_entries(
    xp: Any, mains: Any, lowers: Any, places: Any, count: int
) -> tuple[Array, Array]:
    total = xp.zeros(count, xp.result_type(*lowers))
    for values, at in zip(lowers, places, strict=True):
        total = total + values if at is None else added_at(xp, total, at, values)
    return mains[0] + mains[1], total
