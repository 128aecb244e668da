"""Kronecker sums, and the way from any matrix to an operator."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdecay._boundary import public
from jaxdecay._checks import MAX_SPARSE_ENTRIES, check_precision, check_size
from jaxdecay._numerics import eps, real_dtype
from jaxdecay._tracing import hosted, house_rules, is_traced, known, now
from jaxdecay.linalg.enclosure import Interval
from jaxdecay.operators.base import Operator, Triangle
from jaxdecay.operators.claims import Claim
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.sparse import Sparse


class KroneckerSum(Operator):
    """M1 ⊗ I + I ⊗ M2 + …, in the order of `numpy.kron`, for factors of any size and kind.

    `grid` is the factors' sizes and `factors` the factors; a nested sum is flattened.

    >>> M = jd.Banded.toeplitz([4.0, -1.0], n=1024)
    >>> A = jd.KroneckerSum(M, M)
    >>> A.shape, A.grid
    ((1048576, 1048576), (1024, 1024))
    """

    factors: tuple[Matrix, ...]
    _claims: dict[str, Claim]

    def __init__(self, *factors: Any) -> None:
        if not factors:
            raise ValueError("KroneckerSum needs at least one factor: KroneckerSum(M1, M2, ...).")
        flat = [part for factor in factors for part in as_operator(factor)._factors()]
        widest = np.result_type(*(real_dtype(factor.dtype) for factor in flat))
        self.factors = tuple(
            factor
            if real_dtype(factor.dtype) == widest
            else now(Matrix._in_precision, factor, widest)
            for factor in flat
        )
        self._claims = {}

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(factor.grid[0] for factor in self.factors)

    @property
    def dtype(self) -> jnp.dtype:
        return np.result_type(*(factor.dtype for factor in self.factors))

    def _description(self) -> list[str]:
        return [repr(factor) for factor in self.factors]

    def _factors(self) -> tuple[Matrix, ...]:
        return self.factors

    def _bare(self) -> Self:
        return self._with(factors=tuple(factor._bare() for factor in self.factors))

    def _times(self, c: Array) -> Self:
        return self._with(factors=self._for_each_factor(lambda factor: factor._times(c)))

    def _for_each_factor(self, compute: Callable[[Matrix], Matrix]) -> tuple[Matrix, ...]:
        """`compute` of each factor, once for one that appears twice."""
        results: list[Matrix] = []
        for k, factor in enumerate(self.factors):
            twin = next((j for j in range(k) if _same(factor, self.factors[j])), None)
            results.append(compute(factor) if twin is None else results[twin])
        return tuple(results)

    def _pinned_factors(self, suffices: Any = None) -> tuple[Matrix, ...]:
        if len(self.factors) == 1:
            return (self.factors[0]._pinned(self._spectrum()),)
        return self._for_each_factor(lambda factor: factor._pinned(factor._spectrum()))

    def _enclose(self, suffices: Any = None) -> Interval:
        pinned = self._for_each_factor(lambda factor: factor._pinned(factor._spectrum()))
        return add_intervals([factor._spectrum() for factor in pinned])

    def _certified(self) -> Self:
        def attach(factor: Matrix) -> Matrix:
            bare = factor._bare()
            return bare._carrying(spectrum=Claim.sealed(bare._enclose(), bare))

        return self._with(factors=self._for_each_factor(attach))

    def _product(self) -> Callable[[Array], Array]:
        products = [factor._product() for factor in self.factors]

        def multiply(v: Array) -> Array:
            block = v.reshape(self.grid + v.shape[1:])
            terms = [
                jnp.moveaxis(product(jnp.moveaxis(block, axis, 0)), 0, axis)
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

    def _row_terms(self) -> int:
        return max(factor._row_terms() for factor in self.factors) + len(self.factors) - 1

    def _row_sum(self) -> Array:
        return jnp.stack([factor._row_sum() for factor in self.factors]).sum()

    def _triangle(self) -> Triangle:
        triangles = [factor._triangle() for factor in self.factors]
        n = self.shape[0]
        stored = n + sum(t.rows.size * (n // t.diagonal.size) for t in triangles)
        check_size(stored, "The assembled sum", "Work with the operator.", MAX_SPARSE_ENTRIES)
        rows, columns, copies = [], [], []
        for axis, triangle in enumerate(triangles):
            step = math.prod(self.grid[axis + 1 :])
            bases = np.arange(n).reshape(-1, self.grid[axis], step)[:, 0].ravel()
            rows.append((triangle.rows[:, None] * np.int64(step) + bases).ravel())
            columns.append((triangle.columns[:, None] * np.int64(step) + bases).ravel())
            copies.append(bases.size)

        @house_rules()
        def assemble(diagonals: list[Array], values: list[Array]) -> tuple[Array, Array]:
            repeated = [jnp.repeat(v, count) for v, count in zip(values, copies, strict=True)]
            return outer_sum(diagonals).ravel(), jnp.concatenate(repeated)

        entries = now(assemble, [t.diagonal for t in triangles], [t.values for t in triangles])
        return Triangle(*entries, np.concatenate(rows), np.concatenate(columns))


def _same(first: Matrix, second: Matrix) -> bool:
    """Whether two factors have the same leaves, or equal ones that nothing differentiates."""
    (left, structure), (right, other) = jax.tree.flatten(first), jax.tree.flatten(second)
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


@hosted()
def add_intervals(xp: Any, intervals: list[Interval]) -> Interval:
    """The sum of intervals, rounded outward."""
    los, his = (xp.stack(ends) for ends in zip(*intervals, strict=True))
    rounding = (len(intervals) - 1) * eps(los)
    return Interval(
        los.sum() - rounding * xp.abs(los).sum(), his.sum() + rounding * xp.abs(his).sum()
    )


def as_operator(matrix: Any) -> Operator:
    """An operator as it is; any other matrix through `Sparse.from_matrix`."""
    operator = matrix if isinstance(matrix, Operator) else Sparse.from_matrix(matrix)
    check_precision(operator.dtype, "The operator")
    return operator


@public
def spectrum(A: Any) -> Interval:
    """An interval that surely holds the eigenvalues of `A`: two scalars, `lo, hi`.

    It is the interval that `A` carries, if any. Otherwise it is certified now.

    >>> lo, hi = jd.spectrum(jd.Banded.toeplitz([4.0, -1.0], n=200))
    >>> print(f"{lo:.6f} {hi:.6f}")
    2.000244 5.999756
    """
    A = as_operator(A)
    ends = A._spectrum()
    if (lo := known(ends.lo)) is not None and np.isnan(lo):
        A._check_entries()
    return ends
