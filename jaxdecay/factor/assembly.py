"""An operator as the one matrix that a factorisation needs, on the host or in JAX."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
import scipy.sparse

from jaxdecay._arrays import xp
from jaxdecay._core.checks import MAX_SPARSE_ENTRIES
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps
from jaxdecay._jax.tracing import frozen
from jaxdecay._types import Values
from jaxdecay.operators.base import Operator
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.projection import Projection
from jaxdecay.operators.sparse import Sparse

NO_FACTOR = "Pass degree=... for a polynomial, which needs none; .error tells what it achieved."


class TooLargeError(ValueError):
    """A factorisation would pass its size limit."""


@dataclasses.dataclass
class System:
    """A system is an operator that is to be solved at some shifts. It is assembled when asked.

    Attributes:
        A: The operator.
        slack: The matrix that is meant may lie this far from A.
        projection: If it is given, solves have the derivatives of P A P.
        real_shifts: Whether all the shifts are real.
        least_shift: It gives the least of them, for plain values. Iterations are slowest there.
        needs_double: Whether a solver in JAX works in float64 although A is in float32.
    """

    A: Operator
    slack: Values
    projection: Projection | None
    real_shifts: bool
    least_shift: Callable[[], float]
    needs_double: bool

    @functools.cached_property
    def on_host(self) -> tuple[scipy.sparse.csr_array, float]:
        """This is the matrix in double precision, and how far its diagonal may err."""
        matrix, error = on_host(self.A)
        return matrix, error + float(self.slack)

    @functools.cached_property
    def in_jax(self) -> tuple[Matrix, Values]:
        """This is the matrix as one operator, and how far its diagonal may err."""
        bare = self.A._bare()
        return assembled(bare), assembly_error(frozen(bare), self.slack)


def stored_entries(A: Operator) -> float:
    """Return the entries that a product with A reads, counting both triangles."""
    factors = A._factors()
    rows = [sum(leaf.size for leaf in jax.tree.leaves(m._bare())) / m.shape[0] for m in factors]
    return A.shape[0] * (2 * sum(rows) - len(rows))


def can_assemble(A: Operator) -> bool:
    """Return whether A fits in memory as one sparse matrix."""
    return stored_entries(A) <= MAX_SPARSE_ENTRIES / 2


def assembled(A: Operator) -> Matrix:
    """Return A as one matrix. Its diagonal entries may err by `assembly_error`."""
    return A._factors()[0]._bare() if len(A.grid) == 1 else Sparse.from_matrix(A)


@kernel()
def assembly_error(A: Operator, slack: Values = 0.0) -> Values:
    """Return the rounding in the sum of the factors' diagonals, and any other `slack`."""
    sizes = [xp.abs(factor._diagonal()).max() for factor in A._factors()]
    return (len(sizes) - 1) * eps(sizes[0]) * sum(sizes) + slack


def on_host(A: Operator) -> tuple[scipy.sparse.csr_array, float]:
    """Return a known A in double precision, and how far its diagonal may err."""
    double = np.result_type(A.dtype, float)
    factors = [factor.to_scipy().astype(double, copy=False) for factor in A._factors()]
    matrix = functools.reduce(lambda a, b: scipy.sparse.kronsum(b, a, format="csr"), factors)
    sizes = sum(np.abs(factor.diagonal()).max() for factor in factors)
    return scipy.sparse.csr_array(matrix), (len(factors) - 1) * np.finfo(float).eps * sizes
