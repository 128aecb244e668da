"""Congruences and Kronecker products, with traced values on a pattern that is worked out once."""

import functools
import itertools
import math
import operator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO, BCSR

from jaxdecay._arrays import xp
from jaxdecay._core import costs
from jaxdecay._core.boundary import public
from jaxdecay._core.checks import MAX_SPARSE_ENTRIES, all_finite, as_inexact, check_size, require
from jaxdecay._core.kernels import kernel, on_device
from jaxdecay._jax.tracing import is_traced, known
from jaxdecay._types import MatrixLike, Values
from jaxdecay.operators.banded import Banded
from jaxdecay.operators.base import Operator
from jaxdecay.operators.convert import entries_at
from jaxdecay.operators.cures import refuse_other_kinds
from jaxdecay.operators.graph import Graph
from jaxdecay.operators.kronecker import KroneckerSum
from jaxdecay.operators.lattice import Lattice, Offset, is_forward, opposite
from jaxdecay.operators.listing import Triangle
from jaxdecay.operators.sparse import Sparse, as_given_operator
from jaxdecay.operators.sparse_matmul import Positions, marks_of_product, matmul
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
    if _is_stencil(first, first.grid) and _is_stencil(second, second.grid):
        _check_stencil_kron(first, second)
        left, right = (Stencil._fitted(given, given.grid) for given in (first, second))
        if left is not None and right is not None:
            coefficients = _stencil_kron(left, right)
            return Stencil(coefficients, left.grid + right.grid, left.periodic + right.periodic)
    return _sparse_kron(first, second)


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
        if _is_stencil(A, grid) and _is_stencil(B, grid):
            _check_stencil_congruence(A, B, grid)
            inner, outer = Stencil._fitted(A, grid), Stencil._fitted(B, grid)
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


def _check_rows(A: Operator, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != A.shape[0] or shape[1] == 0:
        raise ValueError(
            f"In A.congruence(B), B must have shape ({A.shape[0]}, k); got {shape}. For B A B*, "
            "pass the conjugate transpose of B."
        )


def _is_stencil(A: Operator, grid: tuple[int, ...]) -> bool:
    """Return whether A's kind says that it is a stencil on this grid."""
    if isinstance(A, KroneckerSum):
        return A.grid == grid and all(isinstance(factor, Banded) for factor in A.factors)
    if isinstance(A, Banded):
        return A.grid == grid or A.bandwidth == 0
    return isinstance(A, Stencil) and A.grid == grid


class _Outline(NamedTuple):
    """What sets the size of a stencil's products.

    Attributes:
        offsets: All of them, in both directions.
        shape: The one to which its coefficients broadcast.
        masked: The same, once each is 0 where its entry leaves the grid.
    """

    offsets: set[Offset]
    shape: tuple[int, ...]
    masked: tuple[int, ...]


def _outline(A: Operator, grid: tuple[int, ...]) -> _Outline | None:
    """Return the outline of A as a stencil. A Kronecker sum's is found without filling its grid."""
    if isinstance(A, KroneckerSum):
        forward = [
            (0,) * axis + (step,) + (0,) * (len(grid) - 1 - axis)
            for axis, factor in enumerate(A.factors)
            for step in range(factor._narrow_width() + 1)
        ]
        return _Outline({*forward, *map(opposite, forward)}, grid, grid)
    if (stencil := Stencil._fitted(A, grid)) is None:
        return None
    coefficients = stencil.coefficients
    shape = np.broadcast_shapes(*(x.shape for x in coefficients.values()))
    axes = zip(shape, grid, stencil.periodic, stencil._lattice.reach, strict=True)
    masked = tuple(n if reach and not is_ring else size for size, n, is_ring, reach in axes)
    return _Outline({*coefficients, *map(opposite, coefficients)}, shape, masked)


def _check_stencil_kron(A: Operator, B: Operator) -> None:
    left, right = _outline(A, A.grid), _outline(B, B.grid)
    if left is not None and right is not None:
        count = (len(left.offsets) * len(right.offsets) + 1) // 2
        each = math.prod(left.shape + right.masked)
        check_size(count * each, "The product", "Use smaller factors.")


def _check_stencil_congruence(A: Operator, B: Operator, grid: tuple[int, ...]) -> None:
    inner, outer = _outline(A, grid), _outline(B, grid)
    if inner is not None and outer is not None:
        offsets = inner.offsets
        for _ in range(2):
            offsets = {tuple(map(operator.add, x, y)) for x in offsets for y in outer.offsets}
        each = math.prod(map(max, inner.masked, outer.masked))
        check_size(len(offsets) * each, "The congruence", "Use a smaller grid.")


def _band_congruence_seconds(A: Banded, B: Banded, width: int) -> float:
    return costs.ELEMENTWISE * (2 * width + 1) * (A._product_entries() + 2 * B._product_entries())


@kernel("width", seconds=_band_congruence_seconds)
def _band_congruence(A: Banded, B: Banded, width: int) -> Array:
    """Columns 2 width + 1 apart share no row, so one product reads them all."""
    n = A.shape[0]
    period = min(2 * width + 1, n)
    columns = xp.arange(n)
    combs = (columns[:, None] % period == xp.arange(period)).astype(
        np.result_type(A.dtype, B.dtype)
    )
    outer = B._product()
    images = outer(A._product()(outer(combs)))
    rows = xp.arange(width + 1)[:, None] + columns
    bands = images.at[rows, columns % period].get(mode="clip")  # `Banded` clears the tails
    return bands.at[0].set(bands[0].real)


def _both_ways(A: Stencil, lattice: Lattice) -> dict[Offset, Values]:
    """Return the coefficients at all offsets, each 0 where its entry leaves the grid."""
    found = {}
    for offset, coefficient in A._forward(lattice.periodic).items():
        found[offset] = lattice.masked(coefficient, offset)
        found[opposite(offset)] = lattice.shifted(found[offset], offset).conj()
    return found


@kernel("lattice")
def _stencil_congruence(A: Stencil, B: Stencil, lattice: Lattice) -> dict[Offset, Array]:
    def product(left: dict[Offset, Values], right: dict[Offset, Values]) -> dict[Offset, Values]:
        total: dict[Offset, Values] = {}
        for (second, outer), (first, inner) in itertools.product(left.items(), right.items()):
            offset = tuple(map(operator.add, first, second))
            term = lattice.shifted(outer, opposite(first)) * inner
            total[offset] = total.get(offset, 0) + term
        return {offset: x for offset, x in total.items() if lattice.has_entries(offset)}

    outer = _both_ways(B, lattice)
    whole = product(outer, product(_both_ways(A, lattice), outer))
    centre = (0,) * len(lattice.grid)
    return {centre: whole[centre].real} | {o: x for o, x in whole.items() if is_forward(o)}


@kernel()
def _stencil_kron(A: Stencil, B: Stencil) -> dict[Offset, Array]:
    found = {}
    right = _both_ways(B, B._lattice)
    for first, outer in A._forward(A.periodic).items():
        for second, inner in right.items():
            if is_forward(first + second) or not any(first + second):
                found[first + second] = outer[(..., *(None,) * len(second))] * inner
    return found


def _sparse_kron(A: Operator, B: Operator) -> Sparse:
    """Below the diagonal lie A's edges times all of B, and A's diagonal times B's edges."""
    n = A.shape[0] * B.shape[0]  # checked first, since a factor may itself be large to assemble
    check_size(n, "The product's diagonal", "Use smaller factors.", MAX_SPARSE_ENTRIES)
    left = A._triangle()
    right = B._triangle()
    whole = B._coordinates()
    count = left.rows.size * whole.rows.size + A.shape[0] * right.rows.size
    check_size(count + n, "The product", "Use smaller factors.", MAX_SPARSE_ENTRIES)
    every = np.arange(A.shape[0])

    def places(edges: np.ndarray, entries: np.ndarray, own: np.ndarray) -> np.ndarray:
        return np.append(edges[:, None] * whole.n + entries, every[:, None] * whole.n + own)

    rows = places(left.rows, whole.rows, right.rows)
    columns = places(left.columns, whole.columns, right.columns)
    return Sparse(Triangle(*_kron_values(left[:2], right[:2], whole.values), rows, columns))


@kernel()
def _kron_values(
    left: tuple[Array, Array], right: tuple[Array, Array], whole: Array
) -> tuple[Array, Array]:
    edges = xp.append(xp.outer(left[1], whole), xp.outer(left[0], right[1]))
    return xp.outer(left[0], right[0]).ravel().astype(edges.real.dtype), edges


class _Rectangle(NamedTuple):
    """The entries of a matrix of any shape. They add up where a position repeats."""

    shape: tuple[int, ...]
    rows: np.ndarray
    columns: np.ndarray
    values: Array


def _entries_of(B: Any) -> _Rectangle:
    if isinstance(B, Operator):
        return _Rectangle(B.shape, *B._coordinates()[1:])
    refuse_other_kinds(B)
    if isinstance(B, BCOO | BCSR):
        B = B.to_bcoo() if isinstance(B, BCSR) else B
        if B.n_sparse != 2:
            raise TypeError("B has batch or dense dimensions; pass BCOO.fromdense(B.todense()).")
        if (indices := known(B.indices)) is None:
            raise TypeError(
                "The pattern of B must be known, but its indices are traced. Outside jit, write "
                "indices = jnp.asarray(indices), and close over that."
            )
        kept = np.flatnonzero((indices < B.shape).all(axis=1))
        rows, columns = indices[kept].T
        return _Rectangle(B.shape, rows, columns, entries_at(as_inexact(B.data, "B"), kept))
    if is_traced(B):  # a zero may have a derivative
        B = as_inexact(B, "B")
        rows, columns = np.divmod(np.arange(B.size), B.shape[-1])
        return _Rectangle(B.shape, rows, columns, B.ravel())
    if np.ndim(B) != 2:
        raise ValueError(f"B must be an operator or a matrix; got shape {np.shape(B)}.")
    entries = scipy.sparse.coo_array(B)
    return _Rectangle(entries.shape, entries.row, entries.col, as_inexact(entries.data, "B"))


def _sparse_congruence(A: Operator, B: _Rectangle) -> Sparse:
    _check_rows(A, B.shape)
    check_size(B.shape[1], "The congruence", "Pass fewer columns.", MAX_SPARSE_ENTRIES)
    require(all_finite(B.values), lambda: "B holds NaN or infinite entries; replace them.")
    _, rows, columns, values = A._coordinates()
    inner = Positions.of(A.shape, rows, columns)
    outer = Positions.of(B.shape, B.rows, B.columns)
    middle, lower, graph = _patterns(inner, outer)
    a, b = known(values), known(B.values)
    if is_traced(values, B.values) or a is None or b is None:
        product = matmul(inner, values, outer, B.values, middle)
        entries = matmul(outer.transposed, _conjugate(B.values), middle, product, lower)
    else:
        right = outer.matrix(b)
        whole = (right.T.conj().tocsr() @ (inner.matrix(a) @ right)).tocsc()  # sorts the indices
        entries = on_device(whole[lower.listed.rows, lower.listed.columns])
    return Sparse._on(graph, *_diagonal_and_edges(entries, n=graph.n))


@functools.lru_cache(maxsize=4)
def _patterns(A: Positions, B: Positions) -> tuple[Positions, Positions, Graph]:
    """Return the positions of A B; those of the diagonal and the edges of B* A B; and its graph.

    They follow the patterns alone, so an entry that cancels is kept, with its derivative.
    """
    size = B.shape[1]
    outer = B.marks()
    middle = marks_of_product(A.marks(), outer)
    # The pattern is symmetric, and SciPy sorts it as it turns it.
    rows, columns = marks_of_product(outer.T.tocsr(), middle).T.tocsr().tocoo().coords
    graph = Graph(size, rows[rows > columns], columns[rows > columns])
    lower = (np.append(np.arange(size), ends) for ends in (graph.rows, graph.columns))
    return Positions.of(B.shape, *middle.tocoo().coords), Positions.of((size, size), *lower), graph


@kernel()
def _conjugate(values: Array) -> Array:
    return values.conj()


@kernel("n")
def _diagonal_and_edges(entries: Array, n: int) -> tuple[Array, Array]:
    return xp.array(entries[:n].real), entries[n:]
