"""Kronecker sums."""

import math
import operator
from collections.abc import Callable
from typing import Self

import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.checks import MAX_SPARSE_ENTRIES, check_size
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import real_dtype
from jaxdecay._jax.tracing import is_traced, known
from jaxdecay._types import MatrixLike
from jaxdecay.operators.base import Operator
from jaxdecay.operators.claims import Claim
from jaxdecay.operators.cures import refusal_without_symmetry
from jaxdecay.operators.listing import Coordinates, Triangle
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.nonhermitian import NonHermitian
from jaxdecay.operators.sparse import as_any_operator, as_summand, joined, sparse_sum


class KroneckerSum(Operator):
    """A `KroneckerSum` is M1 ⊗ I + I ⊗ M2 + …, in the order of `numpy.kron`.

    It is never formed. Its `grid` holds the sizes of its `factors`, and an index may be a tuple
    with one part for each.

    Args:
        *factors: Operators, or NumPy or SciPy matrices, of any sizes. A nested sum is flattened.

    Raises:
        ValueError: If there is no factor, or one is not a valid matrix.

    Examples:
        >>> M = jd.Banded.toeplitz([4.0, -1.0], n=1024)
        >>> A = jd.KroneckerSum(M, M)
        >>> A.shape, A.grid
        ((1048576, 1048576), (1024, 1024))
    """

    factors: tuple[Matrix, ...]
    """The summands M1, M2, …, as operators."""
    _claims: dict[str, Claim]
    _has_axes = True

    def __init__(self, *factors: MatrixLike) -> None:
        if not factors:
            raise ValueError("KroneckerSum needs at least one factor: KroneckerSum(M1, M2, ...).")
        operators = list(map(as_any_operator, factors))
        for each in operators:
            each._refuse_pencil("jd.KroneckerSum")
        flat = [part for each in operators for part in each._factors()]
        widest = np.result_type(*(real_dtype(factor.dtype) for factor in flat))
        self.factors = tuple(_as_factor(matrix, widest) for matrix in flat)
        self._claims = {}

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(factor.grid[0] for factor in self.factors)

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return max(factor._batch_shape for factor in self.factors)

    @property
    def dtype(self) -> xp.dtype:
        return np.result_type(*(factor.dtype for factor in self.factors))

    @property
    def _is_hermitian(self) -> bool:
        return all(factor._is_hermitian for factor in self.factors)

    def _description(self) -> list[str]:
        return [repr(factor) for factor in self.factors]

    def _factors(self) -> tuple[Matrix, ...]:
        return self.factors

    def _built_like(self, original: Self) -> Self:
        pairs = zip(self.factors, original.factors, strict=True)
        factors = tuple(copy._built_like(factor) for copy, factor in pairs)
        return self._with(factors=factors, _claims=self._claims)

    def _bare(self) -> Self:
        return self._with(factors=tuple(factor._bare() for factor in self.factors))

    def _plus(self, other: object, sign: int) -> Operator:
        second = as_summand(self, other, sign)
        if self.grid != second.grid or len(second._factors()) != len(self.factors):
            return sparse_sum(self, second)
        return KroneckerSum(*map(operator.add, self.factors, second._factors()))

    def _times(self, c: Array) -> Self:
        kind: Callable = NonHermitian if xp.iscomplexobj(c) else lambda factor: factor
        return self._with(factors=self._for_each_factor(lambda factor: kind(factor)._times(c)))

    def _is_tridiagonal(self) -> bool:
        return len(self.factors) == 1 and self.factors[0]._is_tridiagonal()

    def _comparison(self, sign: Array) -> Self:
        return self._with(factors=tuple(factor._comparison(sign) for factor in self.factors))

    def _transposed(self) -> Self:
        return self._with(factors=tuple(factor._transposed() for factor in self.factors))

    def _for_each_factor(self, compute: Callable[[Matrix], Matrix]) -> tuple[Matrix, ...]:
        """`compute` of each factor, once for one that appears twice."""
        results: list[Matrix] = []
        for k, factor in enumerate(self.factors):
            twin = next((j for j in range(k) if _same(factor, self.factors[j])), None)
            results.append(compute(factor) if twin is None else results[twin])
        return tuple(results)

    def _product(self) -> Callable[[Array], Array]:
        products = [factor._product() for factor in self.factors]

        def multiply(v: Array) -> Array:
            block = v.reshape(self.grid + v.shape[1:])
            terms = [
                xp.moveaxis(product(xp.moveaxis(block, axis, 0)), 0, axis)
                for axis, product in enumerate(products)
            ]
            return sum(terms[1:], terms[0]).reshape(v.shape)

        return multiply

    def _affine(self, shift: Array, scale: Array) -> Self:
        # Each factor gives up its own centre, and the first takes what is left of the shift.
        centres = [factor._diagonal()[0] for factor in self.factors]
        left = shift
        for centre in centres[1:]:
            left = left - centre
        shifts = [left, *centres[1:]]
        moved = (factor._affine(c, scale) for factor, c in zip(self.factors, shifts, strict=True))
        return self._with(factors=tuple(moved))

    def _product_entries(self) -> float:
        return sum(m._product_entries() * (self.shape[0] // m.shape[0]) for m in self.factors)

    def _row_terms(self) -> int:
        return max(factor._row_terms() for factor in self.factors) + len(self.factors) - 1

    def _row_sum(self) -> Array:
        return xp.stack([factor._row_sum() for factor in self.factors]).sum()

    def _spread(
        self, axis: int, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where a factor's entries stand in the sum, with the copies of each in a row."""
        step = math.prod(self.grid[axis + 1 :])
        bases = np.arange(self.shape[0]).reshape(-1, self.grid[axis], step)[:, 0].ravel()
        spread = ((index[:, None] * np.int64(step) + bases).ravel() for index in (rows, columns))
        return next(spread), next(spread)

    def _copies(self, counts: list[int]) -> list[int]:
        """Of each factor, if the sum of factors with so many entries may be assembled."""
        copies = [self.shape[0] // size for size in self.grid]
        stored = self.shape[0] + sum(map(operator.mul, counts, copies))
        check_size(stored, "The assembled sum", "Work with the operator.", MAX_SPARSE_ENTRIES)
        return copies

    def _coordinates(self) -> Coordinates:
        if self._is_hermitian:
            return super()._coordinates()
        parts = [factor._coordinates() for factor in self.factors]
        copies = self._copies([part.rows.size for part in parts])
        return joined(
            [
                Coordinates(n * count, *self._spread(axis, *places), _repeated(values, count=count))
                for axis, ((n, *places, values), count) in enumerate(
                    zip(parts, copies, strict=True)
                )
            ]
        )

    def _triangle(self) -> Triangle:
        if not self._is_hermitian:
            raise refusal_without_symmetry("This call")
        triangles = [factor._triangle() for factor in self.factors]
        copies = self._copies([triangle.rows.size for triangle in triangles])
        places = [self._spread(axis, t.rows, t.columns) for axis, t in enumerate(triangles)]
        diagonals, values = [t.diagonal for t in triangles], [t.values for t in triangles]
        entries = _assembled(diagonals, values, copies=tuple(copies))
        return Triangle(*entries, *map(np.concatenate, zip(*places, strict=True)))


def _as_factor(matrix: Matrix, dtype: np.dtype) -> Matrix:
    """Return the matrix in this precision. What a stencil carried is sealed to its new leaves."""
    is_open = any(claim.seal is None and claim.vectors is None for claim in matrix._claims.values())
    if real_dtype(matrix.dtype) == dtype and not is_open:
        return matrix
    return matrix._in_precision(dtype)


@kernel("copies")
def _assembled(
    diagonals: list[Array], values: list[Array], copies: tuple[int, ...]
) -> tuple[Array, Array]:
    repeated = [xp.repeat(v, count) for v, count in zip(values, copies, strict=True)]
    return outer_sum(diagonals).ravel(), xp.concatenate(repeated)


@kernel("count")
def _repeated(values: Array, count: int) -> Array:
    return xp.repeat(values, count)


def _same(first: Matrix, second: Matrix) -> bool:
    """Whether two factors have the same leaves, or equal ones that nothing differentiates."""
    left, structure = jax.tree.flatten(first)
    right, other = jax.tree.flatten(second)
    return structure == other and all(  # type: ignore[operator]
        a is b or (not is_traced(a, b) and known(a) is not None and np.array_equal(a, known(b)))  # type: ignore[arg-type]
        for a, b in zip(left, right, strict=True)
    )


def outer_sum(vectors: list[Array]) -> Array:
    """The array whose entry (i, j, …) is vectors[0][i] + vectors[1][j] + …."""
    total = vectors[0]
    for vector in vectors[1:]:
        total = total[..., None] + vector
    return total
