"""Polynomials of a sparse operator, by probing with columns that are too far apart to mix."""

import functools
from typing import TypeAlias

import numpy as np
import scipy.sparse
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core import costs
from jaxdecay._core.checks import MAX_SPARSE_ENTRIES, check_size
from jaxdecay._types import AnyArray
from jaxdecay.factor.assembly import stored_entries
from jaxdecay.operators import Operator
from jaxdecay.operators.colouring import Probes, balls_in, coloured, graph_of
from jaxdecay.operators.graph import Graph
from jaxdecay.values.polynomial.matrix.budget import CURE
from jaxdecay.values.polynomial.matrix.sweeps import Work, sweep
from jaxdecay.values.polynomial.recurrence import recurrence
from jaxdecay.values.polynomial.rounding import normalised, term_errors, underflow
from jaxdecay.values.polynomial.series import Series

SAMPLED_NODES = 16
BLOCK_ENTRIES = 2**20


# B, the coefficients, each node's colour, and the rows and colours of the entries wanted.
Probing: TypeAlias = tuple[Operator, Array, np.ndarray, AnyArray, np.ndarray]


def probes_for(A: Operator, hops: int) -> Probes:
    """Return the probes for balls of radius `hops`, unless these would pass the size limit."""
    _check_balls(A, hops)
    return coloured(graph_of(A), hops)


def balls_of(A: Operator, hops: int) -> scipy.sparse.csr_array:
    """Return the pattern of the pairs at most `hops` apart, unless it would pass the size limit."""
    _check_balls(A, hops)
    return balls_in(graph_of(A), hops)


def shell_sizes(A: Operator, hops: int) -> np.ndarray:
    """Return the mean number of nodes at each distance up to `hops`, from a sample."""
    # These multiply out over the factors like polynomials.
    each = [_shell_sizes(graph_of(factor), hops) for factor in A._factors()]
    return functools.reduce(np.convolve, each)[: hops + 1]


def column_error(A: Operator, series: Series, lo: Array, hi: Array) -> tuple[Operator, Array]:
    """Return A mapped to [−1, 1], and the rounding in one column of the series."""
    B, rounding = normalised(A, lo, hi)
    return B, term_errors(series, rounding).sum() + underflow(series, A.shape[0])


def probed_entries(
    B: Operator,
    coefficients: Array,
    colours: np.ndarray,
    rows: AnyArray,
    columns: AnyArray,
    progress: bool,
) -> Array:
    """Return the entries (rows, columns) of Σ_k coefficients[m, k] T_k(B), for each m."""
    count = int(colours.max()) + 1
    blocks = -(-count // int(np.clip(BLOCK_ENTRIES // (colours.size * len(coefficients)), 8, 64)))
    inputs = (B, coefficients, colours, rows, colours[columns])
    width = -(-count // blocks)
    entries = (stored_entries(B) + 2 * len(coefficients) * colours.size) * width
    work = Work(blocks, costs.host_products(blocks * coefficients.shape[1], entries))
    return sweep(_empty, _probe, _store, inputs, width, work, progress)


def _check_balls(A: Operator, hops: int) -> None:
    entries = A.shape[0] * shell_sizes(A, hops).sum()
    check_size(entries, f"The pattern out to {hops} hops", CURE, MAX_SPARSE_ENTRIES)


@functools.lru_cache(maxsize=4)
def _shell_sizes(graph: Graph, hops: int) -> np.ndarray:
    sources = np.unique(np.linspace(0, graph.n - 1, SAMPLED_NODES).astype(int))
    counts = np.zeros(min(hops, graph.n) + 1)
    for source in sources:
        found = graph.search(np.array([source]), limit=hops)[0]
        counts += np.bincount(found[found >= 0], minlength=counts.size)
    return counts / sources.size


def _empty(inputs: Probing, width: int) -> Array:
    B, coefficients, _, rows, _ = inputs
    return xp.zeros((len(coefficients), rows.size), xp.result_type(B.dtype, coefficients))


def _probe(number: Array, inputs: Probing, width: int) -> Array:
    B, coefficients, colours, _, _ = inputs
    block = colours[:, None] == number * width + xp.arange(width)
    return recurrence(B._product(), block.astype(B.dtype), coefficients, tiny_entries=False)


def _store(total: Array, number: Array, block: Array, inputs: Probing, width: int) -> Array:
    *_, rows, colours = inputs
    return xp.where(colours // width == number, block[:, rows, colours % width], total)
