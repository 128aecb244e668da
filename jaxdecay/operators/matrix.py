"""What a single matrix offers beyond any operator."""

import abc
from collections.abc import Callable
from typing import Self

import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.numerics import binary_scale
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._types import Values
from jaxdecay.operators.base import Operator
from jaxdecay.operators.listing import ThreeDiagonals


class Matrix(Operator):
    """One `Banded` or `Sparse` matrix.

    Each places its indices at integer *offsets* from one another. One product with the matrix
    moves by at most `_stride` of them, so an offset of s is a graph distance of ⌈s/stride⌉ or more.
    """

    def _factors(self) -> tuple[Self]:
        return (self,)

    def _has_constant_diagonal(self) -> bool:
        """Whether it was built so. The leaves may have been edited since, so this is a hint."""
        return False

    def _toeplitz_corner(self) -> Self | None:
        """Its first bandwidth + 1 rows and columns, if it still knows the column that built it.

        They hold all its distinct entries, with their derivatives. So a batch that reads them does
        no work in n.
        """
        return None

    def _is_surely_toeplitz(self) -> bool:
        """Whether it is a band that knows its column, or whose known diagonals are constant.

        In the second case a derivative may still vary along a diagonal.
        """
        return False

    def _extremes(self) -> Self:
        """The least matrix at hand that has the same extreme entries on each diagonal."""
        return self._toeplitz_corner() or self._bare()

    def _extended(self, n: int) -> Self:
        """The matrix of n rows whose `_extremes` these are."""
        return self

    def _divided(self, scale: Array) -> Self:
        return jax.tree.map(lambda x: x / scale, self._bare())

    def _comparison(self, sign: Array) -> Self:
        diagonal, below = self._entries()
        return self._with_entries(diagonal, -sign * xp.abs(below))

    def _edge_moduli(self) -> Callable[[Array], Array]:
        """The product with |M| less its diagonal."""
        edges = self._with_diagonal(xp.zeros_like(self._diagonal()))
        return jax.tree.map(xp.abs, edges)._product()

    def _radii(self) -> Array:
        """Those of Gershgorin's discs."""
        return self._edge_moduli()(xp.ones_like(self._diagonal()))

    def _scale(self) -> Array:
        """A power of two near the largest entry."""
        return binary_scale(xp.stack([abs(x).max(initial=0) for x in self._entries()]))

    def _row_sum(self) -> Array:
        moduli = jax.tree.map(xp.abs, self._bare())
        return max_or_nan(moduli._product()(xp.ones_like(self._diagonal())))

    @property
    @abc.abstractmethod
    def _stride(self) -> int:
        """The largest offset of a stored entry, and at least 1."""

    @abc.abstractmethod
    def _offsets(self, i: Values, j: Values) -> Values:
        """The offsets between broadcast indices; −1 where no path joins them."""

    @abc.abstractmethod
    def _greatest_offset(self) -> int:
        """No two indices that a path joins are farther apart than this."""

    @abc.abstractmethod
    def _hopping(self) -> Array:
        """Numbers w[k−1], for k = 1…stride: twice w[k−1] bounds the norm of |M| at offset k."""

    @abc.abstractmethod
    def _diagonal(self) -> Array:
        """The real diagonal."""

    @abc.abstractmethod
    def _with_diagonal(self, diagonal: Array) -> Self:
        """The matrix with this real diagonal."""

    @abc.abstractmethod
    def _entries(self) -> tuple[Array, Array]:
        """The diagonal, and the stored entries below it in a shape of the kind's own."""

    @abc.abstractmethod
    def _with_entries(self, diagonal: Array, below: Array) -> Self:
        """Return the matrix on this pattern that has these `_entries`."""

    @abc.abstractmethod
    def _three_diagonals(self) -> ThreeDiagonals:
        """The entries of a matrix that `_is_tridiagonal`."""

    @abc.abstractmethod
    def _stores(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Which of these positions are on the pattern."""

    @abc.abstractmethod
    def _at(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        """The entries at positions on the pattern."""

    @abc.abstractmethod
    def _congruence(self, weights: Array) -> Self:
        """diag(weights) M diag(weights)."""

    @abc.abstractmethod
    def _narrow_width(self) -> int:
        """The bandwidth of `_banded`."""

    @abc.abstractmethod
    def _banded(self) -> tuple[Array, np.ndarray | None]:
        """The bands in a narrow order; and each index's position in it, if that is another."""

    @abc.abstractmethod
    def _window(self, j: Array, degree: int) -> tuple[Self, Array]:
        """A principal submatrix that holds all walks of `degree` steps from j, and its start."""
