"""Hermitian matrices of any sparsity pattern: what any other matrix, and any mixed sum, becomes."""

from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.boundary import public
from jaxdecay._core.checks import check_precision
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import binary_scale, eps
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._types import AnyArray, MatrixLike, Values
from jaxdecay.operators.base import Operator
from jaxdecay.operators.claims import Claim
from jaxdecay.operators.convert import pack_bands, read_triangle
from jaxdecay.operators.graph import Graph, union
from jaxdecay.operators.lattice import LatticeGraph
from jaxdecay.operators.listing import Coordinates, ThreeDiagonals, Triangle
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.products import sparse_product, take_rows

POWER_STEPS = 8


class Sparse(Matrix):
    """A Hermitian sparse matrix, with a static pattern and differentiable values.

    Build one with `Sparse.from_matrix`. Distance is the number of hops in its graph.

    Examples:
        >>> jd.Sparse.from_matrix([[2, 0, 1], [0, 2, 0], [1, 0, 2]])
        Sparse(n=3, edges=1, dtype=float64)
    """

    _main: Array
    _lower: Array
    _claims: dict[str, Claim]
    _pattern: Array  # the mark of the graph
    _graph: Graph = eqx.field(static=True)

    def __init__(self, triangle: Triangle) -> None:
        if not isinstance(triangle, Triangle):
            raise TypeError("Build a sparse operator with Sparse.from_matrix(matrix).")
        self._main = triangle.diagonal
        self._lower = triangle.values
        self._claims = {}
        self._graph = Graph(triangle.diagonal.size, triangle.rows, triangle.columns)
        self._pattern = self._graph.mark(self._main)

    @classmethod
    @public
    def from_matrix(cls, matrix: MatrixLike) -> Self:
        """Read a sparse matrix from another form.

        Args:
            matrix: An `(n, n)` dense array, SciPy sparse matrix, `BCOO`, `BCSR` or operator. Known
                zeros are not edges. But every entry of a dense array under `jit`, `vmap` or `grad`
                is one. So trace the operator itself, or the data of a `BCOO`.

        Returns:
            The sparse matrix.

        Raises:
            ValueError: If the matrix is not square, not Hermitian to rounding, or not finite. Under
                `jit` or `vmap`, bad values make every result NaN.

        Examples:
            >>> import scipy.sparse
            >>> jd.Sparse.from_matrix(scipy.sparse.eye_array(4))
            Sparse(n=4, edges=0, dtype=float64)
        """
        return cls(read_triangle(matrix))

    @classmethod
    def _on(cls, graph: Graph, main: Array, lower: Array) -> Self:
        matrix = object.__new__(cls)
        fields = {"_main": main, "_lower": lower, "_claims": {}, "_graph": graph}
        for name, value in (fields | {"_pattern": graph.mark(main)}).items():
            object.__setattr__(matrix, name, value)
        return matrix

    @property
    def grid(self) -> tuple[int, ...]:
        return (self._graph.n,)

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self._main.shape[:-1]

    @property
    def dtype(self) -> xp.dtype:
        return self._lower.dtype

    @property
    def _stride(self) -> int:
        return 1

    def _description(self) -> list[str]:
        return [f"n={self._graph.n}", f"edges={self._graph.rows.size}", f"dtype={self.dtype}"]

    def _plus(self, other: object, sign: int) -> Operator:
        return sparse_sum(self, as_summand(self, other, sign))

    def _has_constant_diagonal(self) -> bool:
        return self._graph.has_constant_diagonal

    def _diagonal(self) -> Array:
        return self._main

    def _with_diagonal(self, diagonal: Array) -> Self:
        return self._with(_main=diagonal)

    def _entries(self) -> tuple[Array, Array]:
        return self._main, self._lower

    def _with_entries(self, diagonal: Array, below: Array) -> Self:
        return self._with(_main=diagonal, _lower=below)

    def _is_tridiagonal(self) -> bool:
        return self._graph.is_tridiagonal

    def _three_diagonals(self) -> ThreeDiagonals:
        below = xp.zeros(self._graph.n - 1, self.dtype).at[self._graph.columns].set(self._lower)
        return ThreeDiagonals(self._main, below, below.conj())

    def _stores(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._graph.places(rows, columns) >= 0

    def _at(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        below = take_rows(
            xp.concatenate(self._entries()), self._graph.places(rows, columns).clip(0)
        )
        return xp.where(rows < columns, below.conj(), below)

    def _triangle(self) -> Triangle:
        return Triangle(self._main, self._lower, self._graph.rows, self._graph.columns)

    def _product(self) -> Callable[[Array], Array]:
        if isinstance(self._graph, LatticeGraph):
            return self._graph.product(self._main, self._lower)
        return sparse_product(self._graph, self._main, self._lower)

    def _affine(self, shift: Array, scale: Array) -> Self:
        lower = xp.concatenate([piece / scale for piece in self._graph.pieces(self._lower)])
        return self._with(_main=(self._main - shift) / scale, _lower=lower)

    def _congruence(self, weights: Array) -> Self:
        at_rows, at_columns = self._graph.at_ends(weights)
        lower = self._lower * at_rows * at_columns
        return self._with(_main=self._main * weights * weights, _lower=lower)

    def _product_entries(self) -> float:
        return self._main.size + 2 * self._lower.size

    def _row_terms(self) -> int:
        return self._graph.max_degree + 1

    def _offsets(self, i: Values, j: Values) -> Values:
        return self._graph.distances(i, j)

    def _greatest_offset(self) -> int:
        return self._graph.diameter

    def _window(self, j: Array, degree: int) -> tuple[Self, Array]:
        return self, xp.zeros_like(j)

    def _hopping(self) -> Array:
        """Half of max_k (N v)_k / v_k, which for any v > 0 is at least the norm of N = |edges|.

        v = 1 gives the largest row sum. Power steps bring it down to the norm, far lower at hubs.
        """
        scale = binary_scale(self._lower)
        multiply = self._edge_moduli()

        def step(v: Array, _: None) -> tuple[Array, Array]:
            image = multiply(v) / scale
            ratio = max_or_nan(image / v)
            return (image + (ratio / 4 + eps(v)) * v) / (ratio + eps(v)), ratio

        ratios = lax.scan(step, xp.ones_like(self._main), length=POWER_STEPS)[1]
        return ratios[-1:] * scale * (1 + (self._row_terms() + 4) * eps(scale)) / 2

    def _narrow_width(self) -> int:
        return self._graph.narrow_order[1]

    def _banded(self) -> tuple[Array, np.ndarray]:
        position, width = self._graph.narrow_order
        rows, columns = position[self._graph.rows], position[self._graph.columns]
        entries = _reordered(self._main, self._lower, np.argsort(position), rows > columns)
        below = np.maximum(rows, columns), np.minimum(rows, columns)
        return pack_bands(*entries, *below, width=width), position


@kernel()
def _reordered(main: Array, lower: Array, order: AnyArray, stays: AnyArray) -> tuple[Array, Array]:
    return main[order], xp.where(stays, lower, lower.conj())


def _as_operator_or_batch(matrix: MatrixLike) -> Operator:
    """Convert a matrix, and let a batch of operators pass, since batches of graphs can be added."""
    operator = matrix if isinstance(matrix, Operator) else Sparse.from_matrix(matrix)
    check_precision(operator.dtype, "The operator")
    return operator


def as_given_operator(matrix: MatrixLike) -> Operator:
    """Return an operator as it is, and any other matrix through `Sparse.from_matrix`."""
    operator = _as_operator_or_batch(matrix)
    operator._check_single()
    return operator


def as_any_operator(matrix: MatrixLike) -> Operator:
    """Return the same as the routes take it: a stencil becomes a `Sparse` on its lattice."""
    return as_given_operator(matrix)._flattened()


def as_operator(matrix: MatrixLike, verb: str) -> Operator:
    """The same, for a verb that needs it to be Hermitian."""
    operator = as_any_operator(matrix)
    operator._check_usable(f"jd.{verb}")
    return operator


def as_summand(first: Operator, other: object, sign: int) -> Operator:
    """± other, as an operator that can be added to `first`."""
    if np.isscalar(other) or getattr(other, "shape", None) == ():
        raise TypeError(
            "A number cannot be added to an operator. For A + cI with a real c, write "
            "A + jd.Banded([c * jnp.ones(n)]). Or shift the function, by any c: f.shift(c)."
        )
    second = _as_operator_or_batch(other) if sign > 0 else -_as_operator_or_batch(other)
    if first.shape != second.shape:
        raise ValueError(f"The shapes {first.shape} and {second.shape} differ; make them equal.")
    return second


def joined(summands: list[Coordinates]) -> Coordinates:
    """The entries of a sum."""
    _, rows, columns, values = zip(*summands, strict=True)
    return Coordinates(summands[0].n, np.concatenate(rows), np.concatenate(columns), _join(values))


@kernel()
def _join(pieces: Sequence[Array]) -> Array:
    return xp.concatenate(pieces)


def sparse_sum(first: Operator, second: Operator) -> Operator:
    """The sum on the union of the patterns, whatever cancels."""
    if not (first._is_hermitian and second._is_hermitian):
        from jaxdecay.operators.nonhermitian import NonHermitian  # it is built on this module

        return NonHermitian(first) + second
    left, right = (A if isinstance(A, Sparse) else Sparse(A._triangle()) for A in (first, second))
    graph, *places = union(left._graph, right._graph)
    main, lower = _added_entries(
        (left._main, right._main), (left._lower, right._lower), places, count=graph.rows.size
    )
    return Sparse._on(graph, main, lower)


@kernel("count")
def _added_entries(
    mains: tuple[Array, Array],
    lowers: tuple[Array, Array],
    places: Sequence[np.ndarray | None],
    count: int,
) -> tuple[Array, Array]:
    total = xp.zeros(count, np.result_type(*(values.dtype for values in lowers)))
    for values, at in zip(lowers, places, strict=True):
        total = total + values if at is None else total.at[at].add(values)
    return mains[0] + mains[1], total
