"""Reading a caller's matrix, in any form, as `Coordinates` or as a checked `Triangle`."""

from typing import Any

import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO, BCSR, JAXSparse
from jax.typing import DTypeLike
from scipy.sparse.linalg import LinearOperator

from jaxdecay._arrays import lax, xp
from jaxdecay._core.checks import MAX_SPARSE_ENTRIES, all_ok, as_inexact, check_size, require
from jaxdecay._core.kernels import kernel, on_device
from jaxdecay._core.numerics import eps
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.rules import custom_jvp
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._jax.tracing import host_value, is_traced, known
from jaxdecay._types import AnyArray, Flag, MatrixLike, Values
from jaxdecay.operators.base import Operator
from jaxdecay.operators.cures import for_asymmetry, refuse_other_kinds
from jaxdecay.operators.listing import Coordinates, Triangle
from jaxdecay.operators.matrix_free import read_by_products


def asymmetry_allowed(dtype: DTypeLike) -> float:
    """The relative asymmetry that counts as rounding: 2e-12 in float64, 6e-6 in float32."""
    return eps(dtype) ** 0.75


def read_triangle(matrix: MatrixLike) -> Triangle:
    """The Hermitian part of `matrix`, which must be square, finite and Hermitian to rounding."""
    if isinstance(matrix, Operator) and matrix._is_hermitian:
        return matrix._triangle()
    return _hermitian_part(matrix, *read_coordinates(matrix))


def read_coordinates(matrix: MatrixLike) -> Coordinates:
    """The entries of a square matrix, unchecked."""
    if isinstance(matrix, Operator):
        return matrix._coordinates()
    return matrix if isinstance(matrix, Coordinates) else Coordinates(*_stored_entries(matrix))


def read_band(matrix: MatrixLike, width: int) -> Triangle:
    """The same for a matrix that must have no entry further than `width` from its diagonal."""
    given = matrix
    if isinstance(matrix, LinearOperator):
        n = _size(matrix.shape)
        check_size(8 * n * min(width, n), "The bands", "Lower the bandwidth.")
        matrix = read_by_products(matrix, min(width, n - 1))
    if isinstance(matrix, Operator) and matrix._is_hermitian:
        diagonal, data, rows, columns = matrix._triangle()
        values, kept, ok = _within(data, rows, columns, width)
        triangle = Triangle(diagonal, values, rows[kept], columns[kept])
    else:
        n, rows, columns, data = read_coordinates(matrix)
        values, kept, ok = _within(data, rows, columns, width)
        triangle = _hermitian_part(given, n, rows[kept], columns[kept], values)
    diagonal = poison(triangle.diagonal, ok)
    if is_traced(data) and kept.size < data.size:
        diagonal = _watched(diagonal, data, np.abs(rows - columns) <= width)
    return triangle._replace(diagonal=diagonal)


def _within(
    data: Array, rows: AnyArray, columns: AnyArray, width: int
) -> tuple[Array, AnyArray, Flag]:
    """The entries inside the band, their places, and whether the others are 0."""
    inside = np.abs(rows - columns) <= width
    kept = np.flatnonzero(inside)
    values, empty = _split(data, kept, inside)

    def too_wide() -> str:
        widest = np.abs(rows - columns)[host_value(data) != 0].max()
        return f"The matrix has entries {widest} from its diagonal; pass bandwidth={widest}."

    return values, kept, require(empty, too_wide)


@custom_jvp
def _watched(diagonal: Array, data: Array, inside: AnyArray) -> Array:
    """Return the diagonal. Its tangent is NaN unless that of the data is 0 outside the band."""
    return diagonal


@_watched.defjvp
@standard_numerics()
def _watched_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The test must be linear: three huge factors make all but 0 overflow, and 0 · inf is NaN.

    Reverse mode meets the 0 first, and so takes the band as given. It has to: NaN passed back to
    the entries outside would also spoil the gradient of t * M, for an M within the band.
    """
    outside = xp.where(primals[2], 0, xp.stack([tangents[1].real, tangents[1].imag]))
    # A loop, since XLA would merge the factors of a plain product.
    outside = lax.fori_loop(0, 3, lambda _, x: x * xp.finfo(x.dtype).max, outside)
    return _watched(*primals), tangents[0] + 0 * outside.sum()


@kernel()
def entries_at(values: Array, places: AnyArray) -> Array:
    """Return `values[places]`, with nothing compiled for known values."""
    return values[places]


@kernel()
def _split(data: Array, kept: AnyArray, inside: AnyArray) -> tuple[Array, Values]:
    return data[kept], (inside | (data == 0)).all()


def _as_it_is(n: int, rows: np.ndarray, columns: np.ndarray, data: Array) -> Triangle | None:
    """The triangle of a plain matrix that is finite and exactly Hermitian. It needs no sorting."""
    matrix = scipy.sparse.csr_array((np.asarray(data), (rows, columns)), (n, n))
    mirror = matrix.T.tocsr()
    pairs = zip(
        (matrix.indptr, matrix.indices, matrix.data),
        (mirror.indptr, mirror.indices, mirror.data.conj()),
        strict=True,
    )
    if not (all(np.array_equal(*pair) for pair in pairs) and np.isfinite(matrix.data).all()):
        return None
    entries = matrix.tocoo(copy=False)
    edges = np.flatnonzero((entries.row > entries.col) & (entries.data != 0))
    diagonal, values = on_device((matrix.diagonal().real.copy(), entries.data[edges]))
    return Triangle(diagonal, values, *(x[edges].astype(np.int32) for x in entries.coords))


def _hermitian_part(
    given: MatrixLike, n: int, rows: np.ndarray, columns: np.ndarray, data: Array
) -> Triangle:
    """Return the triangle of these entries. A refusal words its cure for the `given` matrix."""
    if not is_traced(data) and (triangle := _as_it_is(n, rows, columns, data)):
        return triangle
    # One slot for each diagonal entry, then one for each pair {(i, j), (j, i)}.
    off = rows != columns
    pair_keys = np.maximum(rows, columns)[off].astype(np.int64) * n + np.minimum(rows, columns)[off]
    keys, pair = np.unique(pair_keys, return_inverse=True)
    slots = rows.astype(np.int32)
    slots[off] = n + pair
    low, high = (
        np.concatenate([np.arange(n), part]).astype(np.int32) for part in (keys // n, keys % n)
    )
    mean, gaps, hermitian, finite = _average(
        data, slots, rows >= columns, rows <= columns, low, high, n=n
    )

    def non_finite() -> str:
        k = np.flatnonzero(~np.isfinite(host_value(data)))[0]
        return (
            f"The matrix has a NaN or infinite entry (in {data.dtype}) at "
            f"({rows[k]}, {columns[k]}); replace it."
        )

    def asymmetric() -> str:
        excess = host_value(gaps)
        k = excess.argmax()
        places = tuple(np.array([rows, columns], np.int32))
        entries = scipy.sparse.csr_array((host_value(data), places), (n, n))
        cure = for_asymmetry(given, entries, is_traced(data))
        return (
            f"The matrix is not Hermitian: entry ({low[k]}, {high[k]}) differs from the conjugate "
            f"of entry ({high[k]}, {low[k]}) by {excess[k]:.3g}. {cure}"
        )

    ok: Flag = all_ok(require(finite, non_finite), require(hermitian, asymmetric))
    mean = poison(mean, ok)
    if is_traced(mean):
        return Triangle(mean[:n].real, mean[n:], low[n:], high[n:])
    host = np.asarray(mean)
    edges = n + np.flatnonzero(host[n:])
    diagonal, values = on_device((host[:n].real.copy(), host[edges]))
    return Triangle(diagonal, values, low[edges], high[edges])


def _stored_entries(matrix: Any) -> tuple[int, np.ndarray, np.ndarray, Array]:
    """The size, then the rows, columns and values of the entries; a position may repeat."""
    refuse_other_kinds(matrix)
    if scipy.sparse.issparse(matrix):
        n = _size(matrix.shape)
        entries = matrix.tocsr(copy=True)
        entries.sum_duplicates()
        entries.eliminate_zeros()
        entries = entries.tocoo()
        return n, entries.row, entries.col, as_inexact(entries.data, "The matrix")
    if isinstance(matrix, JAXSparse):
        return _jax_entries(matrix)
    dense = as_inexact(matrix, "The matrix")
    n = _size(dense.shape)
    if is_traced(dense):  # a zero may have a derivative, or be another number in the next call
        check_size(16 * n * n, "A traced dense matrix", "Trace an operator, or a BCOO's data.")
        rows, columns = np.indices(dense.shape).reshape(2, -1)
        return n, rows, columns, dense.ravel()
    host = np.asarray(dense)
    rows, columns = np.nonzero(host)
    return n, rows, columns, on_device(host[rows, columns])


def _jax_entries(matrix: JAXSparse) -> tuple[int, np.ndarray, np.ndarray, Array]:
    n = _size(matrix.shape)
    if not isinstance(matrix, BCOO | BCSR) or matrix.n_sparse != 2:
        raise TypeError(
            f"Got {matrix!r}; pass a BCOO or BCSR with no batch or dense dimensions, such as "
            "BCOO.fromdense(matrix.todense())."
        )
    indices: Any = known(matrix.indices)
    starts: Any = known(matrix.indptr) if isinstance(matrix, BCSR) else ()
    if indices is None or starts is None:
        raise TypeError(
            "The pattern must be known, but this matrix's indices are traced, as they are in an "
            "argument of jit. Outside jit, write A = jd.Sparse.from_matrix(matrix), and pass A. "
            "Inside jit even NumPy indices are traced. Outside jit, write indices = "
            "jnp.asarray(indices), and close over that."
        )
    if isinstance(matrix, BCSR):
        rows = np.searchsorted(starts, np.arange(indices.size), side="right") - 1
        indices = np.stack([rows, indices], axis=1)
    kept = np.flatnonzero((indices < n).all(axis=1))  # both pad with indices out of range
    data = entries_at(as_inexact(matrix.data, "The matrix"), kept)
    return n, indices[kept, 0], indices[kept, 1], data


def _size(shape: tuple[int, ...]) -> int:
    if len(shape) > 2 and shape[-1] == shape[-2]:
        raise ValueError(
            f"Got a stack of matrices, of shape {tuple(shape)}. Take one at a time, or map the "
            "call over them: jax.vmap(lambda A: jd.column(f, A, 0, degree=30))(stack)."
        )
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(f"The matrix must be square and not empty; got shape {tuple(shape)}.")
    check_size(
        shape[0], "The matrix's diagonal", "For a grid use KroneckerSum.", MAX_SPARSE_ENTRIES
    )
    return int(shape[0])


@kernel("n")
def _average(
    data: Array,
    slots: AnyArray,
    is_lower: AnyArray,
    is_upper: AnyArray,
    low: AnyArray,
    high: AnyArray,
    n: int,
) -> tuple[Array, Array, Array, Array]:
    """For each slot, the mean of both sides, and their distance if that is past rounding.

    Then whether none is, and whether all are finite.
    """
    lower, upper = (
        xp.zeros(low.size, data.dtype).at[slots].add(xp.where(side, data, 0))
        for side in (is_lower, is_upper)
    )
    size = xp.maximum(xp.abs(lower), xp.abs(upper))
    gap = xp.abs(lower - upper.conj())
    row_size = xp.zeros(n, size.dtype).at[low].max(size)
    row_size = xp.sqrt(row_size.at[high].max(size))
    faulty = gap > asymmetry_allowed(data.dtype) * row_size[low] * row_size[high]
    mean = lower + (upper.conj() - lower) / 2
    return mean, xp.where(faulty, gap, 0), ~faulty.any(), xp.isfinite(data).all()


@kernel("width")
def pack_bands(
    diagonal: Array, values: Array, rows: AnyArray, columns: AnyArray, width: int
) -> Array:
    """Band storage from a diagonal and the entries below it."""
    below = xp.zeros((width, diagonal.size), values.dtype)
    return xp.vstack([diagonal, below.at[rows - columns - 1, columns].add(values)])
