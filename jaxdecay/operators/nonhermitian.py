"""Square matrices of any symmetry."""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.checks import all_finite, require
from jaxdecay._core.kernels import kernel
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.devices import placed_like
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._jax.loops import fold
from jaxdecay._jax.tracing import host_value, is_traced
from jaxdecay._types import AnyArray, MatrixLike, Values
from jaxdecay.operators.banded import Banded
from jaxdecay.operators.base import Operator
from jaxdecay.operators.claims import Claim
from jaxdecay.operators.convert import pack_bands, read_coordinates
from jaxdecay.operators.cures import refusal_without_symmetry
from jaxdecay.operators.digraph import Digraph, arranged
from jaxdecay.operators.graph import Graph
from jaxdecay.operators.listing import Coordinates, ThreeDiagonals, Triangle
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.products import sparse_product, take_rows
from jaxdecay.operators.sparse import Sparse, as_summand, joined

DIAGONAL_FILL = 1 / 3  # of the diagonals in use, from which slices beat gathers
DENSE_FILL, DENSE_FROM = 1 / 4, 16  # of the whole matrix, and diagonals, from which it is formed


class NonHermitian(Operator):
    """A `NonHermitian` is a square matrix of any symmetry, such as a Markov generator.

    It gets bounds, and products with its exponential, φ₁ and its resolvent. It is a band if its
    entries fill at least half of one, and distance is then the offset. Otherwise distance is the
    number of hops from the row to the column, along nonzero entries.

    Args:
        matrix: An `(n, n)` dense array, SciPy sparse matrix, `BCOO`, `BCSR` or operator. A traced
            dense array counts as full.

    Raises:
        ValueError: If the matrix is not square, or an entry is not finite. Under `jit` or `vmap`,
            bad values make every result NaN.

    Examples:
        >>> jd.NonHermitian([[-1.0, 1.0, 0.0], [3.0, -4.0, 1.0], [0.0, 3.0, -3.0]])
        NonHermitian(n=3, below=1, above=1, dtype=float64)
    """

    _main: Array
    _arcs: Array
    _claims: dict[str, Claim]
    _pattern: Array  # the mark of the graph
    _graph: Digraph = eqx.field(static=True)
    _is_band: bool = eqx.field(static=True)

    def __init__(self, matrix: MatrixLike) -> None:
        self._claims = {}
        if isinstance(matrix, NonHermitian):
            self._main = matrix._main
            self._arcs = matrix._arcs
            self._pattern = matrix._pattern
            self._graph = matrix._graph
            self._is_band = matrix._is_band
            return
        n, rows, columns, values = read_coordinates(matrix)
        if not (isinstance(matrix, Operator | Coordinates) or is_traced(values)):
            kept = np.flatnonzero(host_value(values))
            rows = rows[kept]
            columns = columns[kept]
            values = _picked(values, kept)
        self._graph, slots = arranged(n, rows, columns)
        main, arcs = _gathered(values, slots, n=n, count=self._graph.rows.size)
        ok = require(
            all_finite((main, arcs)),
            lambda: f"The matrix has NaN or infinite entries (in {main.dtype}); replace them.",
        )
        self._main, self._arcs = placed_like((poison(main, ok), arcs), [matrix])
        self._pattern = self._graph.mark(main)
        keeps_kind = isinstance(matrix, Matrix)  # and so the meaning of a distance
        self._is_band = isinstance(matrix, Banded) if keeps_kind else self._graph.is_band

    @property
    def grid(self) -> tuple[int, ...]:
        return (self._graph.n,)

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self._main.shape[:-1]

    @property
    def dtype(self) -> xp.dtype:
        return self._main.dtype

    @property
    def _is_hermitian(self) -> bool:
        return False

    @property
    def _stride(self) -> int:
        """As for a `Matrix`, and so are `_offsets` and `_greatest_offset`."""
        return max(*self._graph.widths, 1) if self._is_band else 1

    def _offsets(self, i: Values, j: Values) -> Values:
        if not self._is_band:
            return self._graph.distances(i, j)
        hops = 0 if self._graph.has_no_barrier else self._graph.distances(i, j)
        return _band_offsets(i, j, hops, widths=self._graph.widths)

    def _greatest_offset(self) -> int:
        if not self._is_band:
            return self._graph.diameter
        return self._graph.n - 1 if self._graph.rows.size else 0

    def _description(self) -> list[str]:
        below, above = self._graph.widths
        band = [f"below={below}", f"above={above}"]
        graph = [f"edges={self._graph.rows.size}"]
        return [f"n={self._graph.n}", *(band if self._is_band else graph), f"dtype={self.dtype}"]

    def _factors(self) -> tuple[Self]:
        return (self,)

    def _diagonal(self) -> Array:
        return self._main

    def _is_tridiagonal(self) -> bool:
        return self._graph.is_tridiagonal

    def _three_diagonals(self) -> ThreeDiagonals:
        above, below = self._by_diagonals(np.array([-1, 1]))
        return ThreeDiagonals(self._main, below[1:], above[:-1])

    def _comparison(self, sign: Array) -> Self:
        return self._with(_main=self._main.real, _arcs=-sign * xp.abs(self._arcs))

    def _times(self, c: Array) -> Self:
        main, arcs = _scaled(self._main, self._arcs, c)
        return self._with(_main=main, _arcs=arcs)

    def _plus(self, other: object, sign: int) -> Operator:
        is_matrix = not isinstance(other, Operator) and getattr(other, "shape", None) != ()
        is_matrix &= not np.isscalar(other)
        second = as_summand(self, NonHermitian(other) if is_matrix else other, sign)
        return NonHermitian(joined([self._coordinates(), second._coordinates()]))

    def _triangle(self) -> Triangle:
        raise refusal_without_symmetry("This call")

    def _coordinates(self) -> Coordinates:
        n = self._graph.n
        every = np.arange(self._graph.n, dtype=np.int32)
        pieces = (every, every, self._main), (*self._graph.arcs, self._arcs)
        return joined([Coordinates(n, *piece) for piece in pieces])

    def _transposed(self) -> Self:
        graph, order = self._graph.turned
        arcs = _picked(self._arcs, order)
        return self._with(_arcs=arcs, _pattern=graph.mark(self._main), _graph=graph)

    def _opposites(self) -> Array:
        """For each edge of the undirected graph, its entries below and above the diagonal."""
        return _picked(self._arcs, self._graph.undirected[1])

    def _hermitian_part(self, imaginary: bool = False) -> Matrix:
        """H, or else K, of A = H + iK. Each entry is rounded once."""
        main, lower = _halves(self._main, self._opposites(), imaginary=imaginary)
        return self._as_hermitian(self._graph.undirected[0], main, lower)

    def _dilation(self, shift: Array) -> Matrix:
        """[[0, A + shift], [(A + shift)*, 0]], whose eigenvalues are ± the singular values.

        The two halves are interleaved, so a band stays one.
        """
        graph, order, is_below = self._graph.bipartite
        main, lower = _dilated(self._main, self._arcs, shift, order, is_below)
        return self._as_hermitian(graph, main, lower)

    def _as_hermitian(self, graph: Graph, main: Array, lower: Array) -> Matrix:
        if not self._is_band:
            return Sparse._on(graph, main, lower)
        width = int((graph.rows - graph.columns).max(initial=0))
        return Banded._unchecked(pack_bands(main, lower, graph.rows, graph.columns, width=width))

    def _by_diagonals(self, diagonals: np.ndarray) -> Array:
        """Entry [m, k] is A[k, k − diagonals[m]], or 0. They must hold all the arcs."""
        return _picked(self._arcs, self._graph.by_diagonals(diagonals))

    def _product(self) -> Callable[[Array], Array]:
        graph = self._graph
        n = self._graph.n
        if graph.diagonals.size >= DENSE_FROM and graph.rows.size >= DENSE_FILL * n * n:
            dense = xp.diag(self._main).at[graph.arcs].set(self._arcs, unique_indices=True)
            return lambda v: xp.tensordot(dense, v, 1)
        if graph.rows.size >= DIAGONAL_FILL * n * graph.diagonals.size:
            return self._product_by_slices()
        return sparse_product(graph, self._main, self._arcs)

    def _product_by_slices(self) -> Callable[[Array], Array]:
        n = self._graph.n
        below, above = self._graph.widths
        table = self._by_diagonals(self._graph.diagonals)
        starts = below - self._graph.diagonals

        def multiply(v: Array) -> Array:
            spread = (n,) + (1,) * (v.ndim - 1)
            wide = xp.pad(v, [(below, above)] + [(0, 0)] * (v.ndim - 1))

            def add(m: int | Array, total: Array) -> Array:
                start = starts[m] if isinstance(m, int) else xp.asarray(starts)[m]
                return total + table[m].reshape(spread) * lax.dynamic_slice_in_dim(wide, start, n)

            return fold(add, 0, starts.size, self._main.reshape(spread) * v)

        return multiply

    def _affine(self, shift: Array, scale: Array) -> Self:
        main = (self._main - shift) / scale
        return self._with(_main=main, _arcs=(self._arcs / scale).astype(main.dtype))

    def _product_entries(self) -> float:
        return self._main.size + self._arcs.size

    def _row_terms(self) -> int:
        return self._graph.max_degree + 1

    def _row_sum(self) -> Array:
        return max_or_nan(xp.abs(self._main) + self._line_sums(xp.abs(self._arcs))[0])

    def _line_terms(self) -> Array:
        """The most nonzeros in a row or column, the diagonal included. Only they are rounded."""
        return self._line_sums((self._arcs != 0).astype(self._main.real.dtype)).max() + 1

    def _line_sums(self, weights: Array) -> Array:
        """Of one real weight for each arc, by rows and by columns: shape (2, n)."""
        zeros = xp.zeros(self._graph.n, weights.dtype)
        lines = self._graph.arcs
        return xp.stack([zeros.at[line].add(weights) for line in lax.optimization_barrier(lines)])


@kernel("n", "count")
def _gathered(values: Array, slots: AnyArray, n: int, count: int) -> tuple[Array, Array]:
    total = xp.zeros(n + count, values.dtype).at[slots].add(values)
    return total[:n], total[n:]


@kernel()
def _picked(arcs: Array, places: AnyArray) -> Array:
    padded = xp.pad(arcs, (0, 1))
    # The barrier keeps the compiler from folding what depends on the pattern alone.
    return take_rows(padded, lax.optimization_barrier(places))


@kernel()
def _scaled(main: Array, arcs: Array, c: Array) -> tuple[Array, Array]:
    dtype = np.result_type(main.dtype, np.complex64) if xp.iscomplexobj(c) else main.dtype
    return (main * c).astype(dtype), (arcs * c).astype(dtype)


@kernel("imaginary")
def _halves(main: Array, pairs: Array, imaginary: bool) -> tuple[Array, Array]:
    below, above = pairs[0] / 2, pairs[1].conj() / 2
    if imaginary:
        return xp.array(main.imag), (below - above) * np.complex64(-1j)
    return xp.array(main.real), below + above


@kernel()
def _dilated(
    main: Array, arcs: Array, shift: Array, order: AnyArray, is_below: AnyArray
) -> tuple[Array, Array]:
    values = xp.concatenate([main + shift, arcs])[order]
    return xp.zeros(2 * main.size, main.real.dtype), xp.where(is_below, values, values.conj())


@kernel("widths")
def _band_offsets(i: Array, j: Array, hops: Array | int, widths: tuple[int, int]) -> Array:
    apart = (hops < 0) | ((i > j) & (widths[0] == 0)) | ((i < j) & (widths[1] == 0))
    return xp.asarray(xp.where(apart, -1, abs(i - j)), np.int32)
