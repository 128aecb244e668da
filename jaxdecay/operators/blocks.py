"""The block of a matrix on a set of points: cut out on the host, or cut off by a mask."""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._jax.settings import standard_numerics
from jaxdecay.operators.base import Operator
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.nonhermitian import NonHermitian
from jaxdecay.operators.pencil import Pencil
from jaxdecay.operators.sparse import Sparse


class Blocks(NamedTuple):
    """Some blocks along one diagonal, and for each of their rows whether it lost an entry."""

    matrix: scipy.sparse.csr_array
    is_cut: np.ndarray

    @classmethod
    def of(cls, matrix: scipy.sparse.csr_array, keys: np.ndarray) -> Self:
        """Point p of block k has the key k·n + p. The keys are in order."""
        points = keys % matrix.shape[0]
        rows = matrix[points]
        counts = np.diff(rows.indptr)
        wanted = np.repeat(keys - points, counts) + rows.indices
        places = np.minimum(np.searchsorted(keys, wanted), keys.size - 1)
        is_inside = keys[places] == wanted
        starts = np.append(0, is_inside.cumsum())[rows.indptr]
        parts = rows.data[is_inside], places[is_inside].astype(np.int32), starts.astype(np.int32)
        return cls(scipy.sparse.csr_array(parts, (keys.size,) * 2), np.diff(starts) < counts)

    def transposed(self) -> Self:
        return self._replace(matrix=self.matrix.T)

    def like(self, A: Operator) -> Operator:
        """Return them as an operator with the symmetry of A."""
        return Sparse.from_matrix(self.matrix) if A._is_hermitian else NonHermitian(self.matrix)


@standard_numerics()
def cut_off(A: Operator, inside: Array, beyond: Array | None = None) -> Operator:
    """Return the block on a flat mask, beside a diagonal matrix on all other points.

    That is A's own diagonal, or for a Hermitian A the number `beyond`. A pencil gets that as its
    eigenvalue there.
    """
    if isinstance(A, Pencil):
        assert beyond is not None
        masses = A.M._factors()[0]._diagonal()
        return A._with(K=cut_off(A.K, inside, beyond * masses), M=cut_off(A.M, inside))
    if not A._is_hermitian:
        A = NonHermitian(A)
        is_kept = inside[A._graph.rows] & inside[A._graph.columns]
        return A._with(_arcs=xp.where(is_kept, A._arcs, 0))
    matrix = A._bare() if isinstance(A, Matrix) else Sparse(A._triangle())
    diagonal = matrix._diagonal()
    block = matrix._congruence(inside.astype(diagonal.dtype))
    return block._with_diagonal(diagonal if beyond is None else xp.where(inside, diagonal, beyond))
