"""Hermitian band matrices."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.boundary import public
from jaxdecay._core.checks import all_ok, as_count, as_inexact, check_size, require
from jaxdecay._core.kernels import in_a_few_passes, kernel
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._jax.tracing import is_traced, surely
from jaxdecay._types import AnyArray, MatrixLike, Numbers, Values
from jaxdecay.operators.bands import band_product, without_tails
from jaxdecay.operators.base import Operator
from jaxdecay.operators.claims import Claim
from jaxdecay.operators.constants import Constants, constants_on
from jaxdecay.operators.convert import (
    asymmetry_allowed,
    pack_bands,
    read_band,
    read_triangle,
)
from jaxdecay.operators.lattice import Lattice
from jaxdecay.operators.listing import ThreeDiagonals, Triangle
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.products import take_rows
from jaxdecay.operators.sparse import as_summand, sparse_sum


class Banded(Matrix):
    """A `Banded` is a Hermitian band matrix.

    Its bounds tell near diagonals from far ones, and its columns cost nothing in n. Distance is the
    offset |i − j|.

    Args:
        bands: An array of shape `(bandwidth + 1, n)` with `bands[k, j] = M[j + k, j]`. This is the
            layout of `scipy.linalg.eig_banded(lower=True)`. The unused end of each row is ignored.
            The values may be traced.

    Raises:
        ValueError: If the array does not have two axes, its diagonal is not real, or an entry is
            not finite. Under `jit` or `vmap`, bad values make every result NaN.

    Examples:
        >>> jd.Banded([[4, 5, 6], [-1, -2, 0]])
        Banded(n=3, bandwidth=1, dtype=float64)
    """

    bands: Array
    """The diagonals, as the constructor takes them."""
    _claims: dict[str, Claim]
    _toeplitz: bool = eqx.field(static=True)

    # The bands of `_toeplitz_corner`. A slot is no part of the pytree, so whatever takes the leaves
    # apart forgets it: an edit, or the boundary of a transformation. It can never be stale.
    __slots__ = ("_corner",)

    def __init__(self, bands: Numbers) -> None:
        bands = as_inexact(bands, "bands")
        if bands.ndim != 2 or bands.size == 0:
            raise ValueError(
                f"bands must have shape (bandwidth + 1, n); got {bands.shape}. "
                "For a whole matrix use Banded.from_matrix."
            )
        bands, finite, real = _clean(bands)
        ok = all_ok(
            require(finite, lambda: "The bands hold NaN or infinite entries; replace them."),
            require(real, lambda: "The matrix is not Hermitian: make its diagonal, row 0, real."),
        )
        self.bands = poison(bands, ok)
        self._claims = {}
        self._toeplitz = False

    @classmethod
    def toeplitz(cls, column: Numbers, n: int) -> Self:
        """Build a Hermitian Toeplitz band matrix.

        Its bounds are cheaper than those of the same matrix given by its bands.

        Args:
            column: The leading entries of the first column, from the diagonal down. They may be
                traced.
            n: The number of rows.

        Returns:
            The `(n, n)` matrix.

        Raises:
            ValueError: If the diagonal is not real, or an entry is not finite. Under `jit` or
                `vmap`, bad values make every result NaN.

        Examples:
            >>> jd.Banded.toeplitz([4.0, -1.0, -0.5], n=200)
            Banded(n=200, bandwidth=2, dtype=float64)
        """
        column = as_inexact(column, "column")
        n = as_count(n, "n", least=1)
        if column.ndim != 1 or column.size == 0:
            raise ValueError(f"column must have shape (bandwidth + 1,); got {column.shape}.")
        check_size(min(column.size, n) * n, "The bands", "For a grid use KroneckerSum.")
        corner = cls(_toeplitz_bands(column, n=min(column.size, n))).bands
        return cls._unchecked(_toeplitz_bands(corner, n=n), _toeplitz=True)._knowing(corner)

    @classmethod
    @public
    def from_matrix(cls, matrix: MatrixLike, bandwidth: int | None = None) -> Self:
        """Read a band matrix from another form.

        Args:
            matrix: An `(n, n)` dense array, SciPy sparse matrix, `BCOO`, `BCSR` or operator. With
                `bandwidth` it may be a SciPy `LinearOperator`, which 2·bandwidth + 2 products read
                and check.
            bandwidth: The number of diagonals below the main one. By default it is that of the
                nonzeros. A traced dense array hides those, so it then counts as full.

        Returns:
            The band matrix.

        Raises:
            ValueError: If the matrix is not square, not Hermitian to rounding, or not finite. Also
                if an entry lies beyond `bandwidth`. Under `jit` or `vmap`, bad values make every
                result NaN.

        Examples:
            >>> jd.Banded.from_matrix([[2, 1, 0], [1, 2, 1], [0, 1, 2]])
            Banded(n=3, bandwidth=1, dtype=float64)
        """
        width = None if bandwidth is None else as_count(bandwidth, "bandwidth")
        triangle = read_triangle(matrix) if width is None else read_band(matrix, width)
        n = triangle.diagonal.size
        offsets = triangle.rows - triangle.columns
        width = int(offsets.max(initial=0)) if width is None else min(width, n - 1)
        check_size((width + 1) * n, "The bands", "Use Sparse.from_matrix.")
        return cls(pack_bands(*triangle, width=width))

    @classmethod
    def _unchecked(cls, bands: Array, **fields: object) -> Self:
        matrix = object.__new__(cls)
        for name, value in ({"bands": bands, "_claims": {}, "_toeplitz": False} | fields).items():
            object.__setattr__(matrix, name, value)
        return matrix

    @property
    def bandwidth(self) -> int:
        """The number of stored diagonals below the main one."""
        return self.bands.shape[-2] - 1

    @property
    def grid(self) -> tuple[int, ...]:
        return (self.bands.shape[-1],)

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.bands.shape[:-2]

    @property
    def dtype(self) -> xp.dtype:
        return self.bands.dtype

    @property
    def _stride(self) -> int:
        return max(self.bandwidth, 1)

    def _description(self) -> list[str]:
        return [f"n={self.grid[0]}", f"bandwidth={self.bandwidth}", f"dtype={self.dtype}"]

    def _plus(self, other: object, sign: int) -> Operator:
        second = as_summand(self, other, sign)
        if not isinstance(second, Banded):
            return sparse_sum(self, second)
        bands = _added_bands(self.bands, second.bands)
        total = self._with(bands=bands, _toeplitz=self._toeplitz and second._toeplitz)
        corners = self._known_corner(), second._known_corner()
        return total if any(x is None for x in corners) else total._knowing(_added_corners(corners))

    def _times(self, c: Array) -> Self:
        multiple = super()._times(c)
        if (corner := self._known_corner()) is None:
            return multiple
        return multiple._knowing(self._with(bands=corner)._times(c).bands)

    def _with(self, **fields: object) -> Self:
        return super()._with(**fields)._knowing(None if "bands" in fields else self._known_corner())

    def _knowing(self, corner: Array | None) -> Self:
        """Give a matrix that has just been made the bands of its corner."""
        object.__setattr__(self, "_corner", corner)
        return self

    def _built_like(self, original: Self) -> Self:
        """Restore the corner if it is traced.

        Known bands can be seen to be Toeplitz without it, and may have moved to another device.
        """
        corner = original._known_corner()
        return self._knowing(corner if is_traced(corner) else None)

    def _known_corner(self) -> Array | None:
        return getattr(self, "_corner", None)

    def __getstate__(self) -> dict[str, object]:
        """Leave the slot out of a copy or a pickle, which could not set it on a frozen class."""
        return self.__dict__

    def _has_constant_diagonal(self) -> bool:
        return self._toeplitz

    def _toeplitz_corner(self) -> Self | None:
        corner = self._known_corner()
        return None if corner is None else self._with(bands=corner)._knowing(corner)

    def _is_surely_toeplitz(self) -> bool:
        return self._known_corner() is not None or surely(_has_constant_rows, self.bands)

    def _is_tridiagonal(self) -> bool:
        return self.bandwidth == 1

    def _three_diagonals(self) -> ThreeDiagonals:
        below = self.bands[1, :-1]
        return ThreeDiagonals(self._diagonal(), below, below.conj())

    def _constants(self) -> Constants | None:
        if is_traced(self.bands) and not self._toeplitz:
            return None
        offsets = tuple((k,) for k in range(1, self.bandwidth + 1))
        found = _band_constants(self._extremes().bands, Lattice(self.grid, (False,), offsets))
        return None if surely(np.logical_not, found.are_true) else found

    def _extended(self, n: int) -> Self:
        if n == self.grid[0]:
            return self
        return self._with(bands=_toeplitz_bands(self.bands, n=n))

    def _diagonal(self) -> Array:
        return self.bands[0].real

    def _with_diagonal(self, diagonal: Array) -> Self:
        return self._with(bands=self.bands.at[0].set(diagonal.astype(self.dtype)))

    def _entries(self) -> tuple[Array, Array]:
        return self._diagonal(), without_tails(self.bands)[1:]

    def _with_entries(self, diagonal: Array, below: Array) -> Self:
        return self._with(bands=xp.vstack([diagonal, below]))

    def _stores(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return abs(rows - columns) <= self.bandwidth

    def _at(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        places = abs(rows - columns) * self.grid[0] + np.minimum(rows, columns)
        below = take_rows(self.bands.ravel(), places)
        return xp.where(rows < columns, below.conj(), below)

    def _triangle(self) -> Triangle:
        n = self.grid[0]
        band, columns = np.nonzero(np.arange(1, self.bandwidth + 1)[:, None] + np.arange(n) < n)
        diagonal, values = _unpack(self.bands, band + 1, columns)
        return Triangle(diagonal, values, columns + band + 1, columns)

    def _product(self) -> Callable[[Array], Array]:
        return band_product(self.bands)

    def _affine(self, shift: Array, scale: Array) -> Self:
        return self._with(bands=self.bands.at[0].add(-shift) / scale)

    def _congruence(self, weights: Array) -> Self:
        rows = xp.arange(self.bandwidth + 1)[:, None] + xp.arange(self.grid[0])
        return self._with(bands=self.bands * weights * weights.at[rows].get(mode="clip"))

    def _row_terms(self) -> int:
        return min(2 * self.bandwidth + 1, self.grid[0])

    def _narrow_width(self) -> int:
        return self.bandwidth

    def _banded(self) -> tuple[Array, None]:
        return self.bands, None

    def _offsets(self, i: Values, j: Values) -> Values:
        return _separation(i, j, coupled=self.bandwidth > 0)

    def _greatest_offset(self) -> int:
        return self.grid[0] - 1 if self.bandwidth else 0

    def _hopping(self) -> Array:
        if self.bandwidth == 0:
            return xp.zeros(1, self.bands.real.dtype)
        return max_or_nan(xp.abs(without_tails(self.bands)[1:]), axis=1)

    def _window(self, j: Array, degree: int) -> tuple[Self, Array]:
        n = self.grid[0]
        reach = degree * self.bandwidth
        size = min(2 * reach + self.bandwidth + 1, n)
        start = xp.clip(j - min(reach, n), 0, n - size)
        return self._with(bands=lax.dynamic_slice_in_dim(self.bands, start, size, axis=1)), start


class Packed(NamedTuple):
    """An operator with the corners of its Toeplitz factors among the leaves.

    In this form the library takes them across a transformation of its own, which edits nothing.
    """

    operator: Operator
    corners: list[Array | None]

    @classmethod
    def of(cls, A: Operator) -> Self:
        return cls(A, [m._known_corner() if isinstance(m, Banded) else None for m in A._factors()])

    def unpacked(self) -> Operator:
        A = self.operator
        if not self.corners:
            return A
        factors = tuple(
            m if corner is None else m._carrying()._knowing(corner)
            for m, corner in zip(A._factors(), self.corners, strict=True)
        )
        return factors[0] if A._factors()[0] is A else A._with(factors=factors, _claims=A._claims)


def _has_constant_rows(bands: np.ndarray) -> bool:
    n = bands.shape[-1]
    return all((band[: n - k] == band[0]).all() for k, band in enumerate(bands))


@kernel("lattice", seconds=in_a_few_passes)
def _band_constants(bands: Array, lattice: Lattice) -> Constants:
    return constants_on(lattice, list(bands))


@kernel()
def _unpack(bands: Array, band: AnyArray, columns: AnyArray) -> tuple[Array, Array]:
    return bands[0].real, bands[band, columns]


@kernel("n")
def _toeplitz_bands(first: Array, n: int) -> Array:
    """Return the bands of n rows, from their first column or from other bands that start so."""
    column = first.reshape(len(first), -1)[:n, :1]
    return without_tails(xp.broadcast_to(column, (len(column), n)))


@kernel()
def _added_corners(corners: tuple[Any, Any]) -> Array:
    column = _added_bands(*(corner[:, :1] for corner in corners))
    return _toeplitz_bands(column, n=len(column))


@kernel()
def _clean(bands: Array) -> tuple[Array, Array, Array]:
    """Zeros outside the matrix and a real diagonal; whether it is finite, and was real."""
    n = bands.shape[1]
    bands = xp.where(xp.arange(min(len(bands), n))[:, None] + xp.arange(n) < n, bands[:n], 0)
    if bands.dtype.kind != "c":
        return bands.astype(bands.dtype), xp.isfinite(bands).all(), xp.asarray(True)
    allowed = asymmetry_allowed(bands.dtype) * xp.abs(bands).max(axis=0)
    real = ~(xp.abs(bands[0].imag) > allowed).any()
    return xp.vstack([bands[0].real, bands[1:]]), xp.isfinite(bands).all(), real


@kernel("coupled")
def _separation(i: Array, j: Array, coupled: bool) -> Array:
    return xp.asarray(abs(i - j) if coupled else -xp.asarray(i != j, np.int32))


@kernel()
def _added_bands(first: Array, second: Array) -> Array:
    height = max(len(first), len(second))
    return xp.add(*(xp.pad(bands, ((0, height - len(bands)), (0, 0))) for bands in (first, second)))
