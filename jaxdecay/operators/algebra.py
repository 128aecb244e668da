"""Congruences and Kronecker products, with traced values on a pattern that is worked out once."""

import functools
import itertools
import operator
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO, BCSR

from jaxdecay._boundary import public
from jaxdecay._checks import MAX_SPARSE_ENTRIES, all_finite, as_inexact, check_size, require
from jaxdecay._tracing import compiled, hosted, is_traced, known
from jaxdecay._types import AnyArray, MatrixLike, Values
from jaxdecay.operators.banded import Banded
from jaxdecay.operators.base import Operator, Triangle
from jaxdecay.operators.convert import added_at
from jaxdecay.operators.graph import Graph
from jaxdecay.operators.kronecker import KroneckerSum
from jaxdecay.operators.lattice import Lattice, Offset, is_forward, opposite
from jaxdecay.operators.sparse import Sparse, as_given_operator
from jaxdecay.operators.stencil import Stencil

BAND_FILL = 1 / 2  # a band's congruence stays a band if it fills so much of one


@public
def kron(A: MatrixLike, B: MatrixLike) -> Operator:
    """The Kronecker product A ⊗ B of two Hermitian operators, in the order of `numpy.kron`.

    Args:
        A: An operator, or a NumPy or SciPy matrix. Its values may be traced.
        B: The same.

    Returns:
        A `Stencil` on the grid `A.grid + B.grid`, if each is a band, a stencil or a Kronecker sum
        of bands. Otherwise a `Sparse`. Nothing is attached to it.

    Raises:
        ValueError: If either is not Hermitian, or the product is past the size limit.

    Examples:
        >>> T = jd.Banded.toeplitz([4.0, -1.0], n=50)
        >>> jd.kron(T, T)
        Stencil(grid=(50, 50), points=9, dtype=float64)
    """
    first = as_given_operator(A)
    second = as_given_operator(B)
    for given in (first, second):
        given._check_usable("jd.kron")
    left, right = (_as_stencil(given, given.grid) for given in (first, second))
    if left is None or right is None:
        return _sparse_kron(first, second)
    coefficients = _stencil_kron(left, right)
    return Stencil(coefficients, left.grid + right.grid, left.periodic + right.periodic)


def congruence(A: Operator, B: object) -> Operator:
    """Return B* A B in the narrowest kind that holds it."""
    A._check_usable("congruence")
    if isinstance(B, Operator):
        _check_rows(A, B.shape)
        if isinstance(A, Banded) and isinstance(B, Banded):
            width = min(A.bandwidth + 2 * B.bandwidth, A.shape[0] - 1)
            check_size((2 * width + 1) * A.shape[0], "The congruence", "Use narrower bands.")
            return Banded(_band_congruence(A._bare(), B._bare(), width))
        grid = max(A.grid, B.grid, key=len)
        inner = _as_stencil(A, grid)
        outer = _as_stencil(B, grid)
        if inner is not None and outer is not None:
            periodic = tuple(map(operator.or_, inner.periodic, outer.periodic))
            lattice = Lattice(grid, periodic)
            return Stencil(_stencil_congruence(inner, outer, lattice=lattice), grid, periodic)
    result = _sparse_congruence(A, _entries_of(B))
    offsets = result._graph.rows - result._graph.columns
    places = int(offsets.max(initial=0)) * result.shape[0]
    if isinstance(A, Banded) and offsets.size >= BAND_FILL * places:
        return Banded.from_matrix(result)
    return result


Operator._congruence_with = congruence


def _check_rows(A: Operator, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != A.shape[0] or shape[1] == 0:
        raise ValueError(
            f"In A.congruence(B), B must have shape ({A.shape[0]}, k); got {shape}. For B A B*, "
            "pass the conjugate transpose of B."
        )


def _as_stencil(A: Operator, grid: tuple[int, ...]) -> Stencil | None:
    """Return A as a stencil if its kind says that it is one on this grid."""
    if isinstance(A, KroneckerSum):
        fits = A.grid == grid and all(isinstance(factor, Banded) for factor in A.factors)
    elif isinstance(A, Banded):
        fits = A.grid == grid or A.bandwidth == 0
    else:
        fits = isinstance(A, Stencil) and A.grid == grid
    return Stencil._fitted(A, grid) if fits else None


@compiled("width")
def _band_congruence(A: Banded, B: Banded, width: int) -> Array:
    """Columns 2 width + 1 apart share no row, so one product reads them all."""
    n = A.shape[0]
    period = min(2 * width + 1, n)
    columns = jnp.arange(n)
    combs = (columns[:, None] % period == jnp.arange(period)).astype(
        jnp.result_type(A.dtype, B.dtype)
    )
    outer = B._product()
    images = outer(A._product()(outer(combs)))
    rows = jnp.arange(width + 1)[:, None] + columns
    bands = images.at[rows, columns % period].get(mode="fill", fill_value=0)
    return bands.at[0].set(bands[0].real)


def _both_ways(xp: ModuleType, A: Stencil, lattice: Lattice) -> dict[Offset, Values]:
    """Return the coefficients at all offsets, each 0 where its entry leaves the grid."""
    found = {}
    for offset, coefficient in A._forward(xp, lattice.periodic).items():
        found[offset] = lattice.masked(xp, coefficient, offset)
        found[opposite(offset)] = lattice.shifted(xp, found[offset], offset).conj()
    return found


@hosted("lattice")
def _stencil_congruence(
    xp: ModuleType, A: Stencil, B: Stencil, lattice: Lattice
) -> dict[Offset, Array]:
    def product(left: dict[Offset, Values], right: dict[Offset, Values]) -> dict[Offset, Values]:
        total: dict[Offset, Values] = {}
        for (second, outer), (first, inner) in itertools.product(left.items(), right.items()):
            offset = tuple(map(operator.add, first, second))
            term = lattice.shifted(xp, outer, opposite(first)) * inner
            total[offset] = total.get(offset, 0) + term
        return {offset: x for offset, x in total.items() if lattice.has_entries(offset)}

    outer = _both_ways(xp, B, lattice)
    whole = product(outer, product(_both_ways(xp, A, lattice), outer))
    centre = (0,) * len(lattice.grid)
    return {centre: whole[centre].real} | {o: x for o, x in whole.items() if is_forward(o)}


@hosted()
def _stencil_kron(xp: ModuleType, A: Stencil, B: Stencil) -> dict[Offset, Array]:
    found = {}
    right = _both_ways(xp, B, B._lattice)
    for first, outer in A._forward(xp, A.periodic).items():
        for second, inner in right.items():
            if is_forward(first + second) or not any(first + second):
                found[first + second] = outer[(..., *(None,) * len(second))] * inner
    return found


def _sparse_kron(A: Operator, B: Operator) -> Sparse:
    """Below the diagonal lie A's edges times all of B, and A's diagonal times B's edges."""
    left = A._triangle()
    right = B._triangle()
    whole = B._coordinates()
    count = left.rows.size * whole.rows.size + A.shape[0] * right.rows.size
    check_size(
        count + A.shape[0] * whole.n, "The product", "Use smaller factors.", MAX_SPARSE_ENTRIES
    )
    every = np.arange(A.shape[0])

    def places(edges: np.ndarray, entries: np.ndarray, own: np.ndarray) -> np.ndarray:
        return np.append(edges[:, None] * whole.n + entries, every[:, None] * whole.n + own)

    rows = places(left.rows, whole.rows, right.rows)
    columns = places(left.columns, whole.columns, right.columns)
    return Sparse(Triangle(*_kron_values(left[:2], right[:2], whole.values), rows, columns))


@hosted()
def _kron_values(
    xp: ModuleType, left: tuple[Array, Array], right: tuple[Array, Array], whole: Array
) -> tuple[Array, Array]:
    edges = xp.append(xp.outer(left[1], whole), xp.outer(left[0], right[1]))
    return xp.outer(left[0], right[0]).ravel().astype(edges.real.dtype), edges


class _Rectangle(NamedTuple):
    """These are the entries of a matrix of any shape. They add up where a position repeats."""

    shape: tuple[int, ...]
    rows: np.ndarray
    columns: np.ndarray
    values: Array


def _entries_of(B: Any) -> _Rectangle:
    if isinstance(B, Operator):
        return _Rectangle(B.shape, *B._coordinates()[1:])
    if isinstance(B, BCOO | BCSR):
        B = B.to_bcoo() if isinstance(B, BCSR) else B
        if B.n_sparse != 2 or (indices := known(B.indices)) is None:
            raise TypeError(
                "The pattern of B must be known, with no batch or dense dimensions. Outside jit, "
                "write indices = jnp.asarray(indices), and close over that."
            )
        kept = np.flatnonzero((indices < B.shape).all(axis=1))
        rows, columns = indices[kept].T
        return _Rectangle(B.shape, rows, columns, _picked(as_inexact(B.data, "B"), kept))
    if is_traced(B):  # a zero may have a derivative
        B = as_inexact(B, "B")
        rows, columns = np.divmod(np.arange(B.size), B.shape[-1])
        return _Rectangle(B.shape, rows, columns, B.ravel())
    if np.ndim(B) != 2:
        raise ValueError(f"B must be an operator or a matrix; got shape {np.shape(B)}.")
    entries = scipy.sparse.coo_array(B)
    return _Rectangle(entries.shape, entries.row, entries.col, as_inexact(entries.data, "B"))


@hosted()
def _picked(xp: ModuleType, values: Array, places: AnyArray) -> Array:
    return values[places]


class _Sums(NamedTuple):
    """In a sparse product, entry `slots[k]` gains left[`left[k]`] times right[`right[k]`]."""

    left: AnyArray
    right: AnyArray
    slots: AnyArray


def _sparse_congruence(A: Operator, B: _Rectangle) -> Sparse:
    _check_rows(A, B.shape)
    require(all_finite(B.values), lambda: "B holds NaN or infinite entries; replace them.")
    n, rows, columns, values = A._coordinates()
    size = B.shape[1]
    first, second, graph = _plans(Graph(n, rows, columns), Graph(size, B.rows, B.columns))
    counts = int(first.slots.max(initial=-1)) + 1, size, graph.rows.size
    return Sparse._on(graph, *_two_products(values, B.values, first, second, counts=counts))


@functools.lru_cache(maxsize=4)
def _plans(A: Graph, B: Graph) -> tuple[_Sums, _Sums, Graph]:
    """Return the sums of C = A B and of the lower triangle of B* C, and that triangle's graph.

    The two graphs only list positions, so that equal patterns share the plans.
    """
    size = B.n
    left, right = _matches(A.columns, B.rows, A.n)
    keys = A.rows[left].astype(np.int64) * size + B.columns[right]
    positions, slots = np.unique(keys, return_inverse=True)
    first = _Sums(left, right, slots)

    left, right = _matches(B.rows, positions // size, A.n)
    rows, columns = B.columns[left].astype(np.int64), positions[right] % size
    lower = np.flatnonzero(rows >= columns)
    rows, columns = rows[lower], columns[lower]
    is_edge = rows > columns
    edges, slots = np.unique(rows[is_edge] * size + columns[is_edge], return_inverse=True)
    rows[is_edge] = size + slots
    second = _Sums(left[lower], right[lower], rows)
    first, second = (_Sums(*(x.astype(np.int32) for x in sums)) for sums in (first, second))
    return first, second, Graph(size, *np.divmod(edges, size))


def _matches(left: np.ndarray, right: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return all the pairs of places at which two lists of indices below n are equal."""
    counts = np.bincount(right, minlength=n)
    repeats = counts[left]
    total = int(repeats.sum())
    check_size(total, "The congruence", "Use sparser matrices.", MAX_SPARSE_ENTRIES)
    starts = (np.cumsum(counts) - counts)[left] - (np.cumsum(repeats) - repeats)
    order = np.argsort(right, kind="stable")
    partners = order[np.repeat(starts, repeats) + np.arange(total)]
    return np.repeat(np.arange(left.size), repeats), partners


@hosted("counts")
def _two_products(
    xp: ModuleType, A: Array, B: Array, first: _Sums, second: _Sums, counts: tuple[int, int, int]
) -> tuple[Array, Array]:
    inner, size, edges = counts

    def summed(left: Array, right: Array, sums: _Sums, count: int) -> Array:
        terms = left[sums.left] * right[sums.right]
        return added_at(xp, xp.zeros(count, terms.dtype), sums.slots, terms)

    lower = summed(B.conj(), summed(A, B, first, inner), second, size + edges)
    return xp.array(lower[:size].real), lower[size:]
