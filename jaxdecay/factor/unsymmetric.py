"""SuperLU for a known matrix of any symmetry, with the residuals that certify it."""

import math

import numpy as np
import scipy.sparse

from jaxdecay._rounding import unit_roundoff
from jaxdecay._types import SciPyMatrix
from jaxdecay.factor.superlu import factored, in_order
from jaxdecay.factor.symbolic import MAX_FILL, pattern_of

PIVOTING = 0.1  # a diagonal entry is the pivot if it is this large beside its column


class Unsymmetric:
    """A matrix in double precision, and its LU factors unless it is singular or too large."""

    def __init__(self, matrix: SciPyMatrix) -> None:
        self.matrix = scipy.sparse.csr_array(matrix, dtype=np.result_type(matrix.dtype, float))
        self.moduli = abs(self.matrix)
        pattern, self.factors = pattern_of(self.moduli + self.moduli.T), None
        self.terms = int(np.diff(pattern.marks.indptr).max()) + 4
        if pattern.fill <= MAX_FILL:
            self.order = pattern.elimination.order
            self.factors = factored(in_order(self.matrix, pattern.elimination), PIVOTING)

    def divide(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Near A⁻¹ b; NaN if there are no factors."""
        x = np.full(b.shape, np.nan, np.result_type(self.matrix.dtype, b))
        if np.iscomplexobj(b) and not np.iscomplexobj(self.matrix):
            return self.divide(b.real, transposed) + 1j * self.divide(b.imag, transposed)
        if self.factors is not None:
            ordered = b[self.order].astype(x.dtype)
            x[self.order] = self.factors.solve(ordered, "T" if transposed else "N")
        return x

    def solve(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Near A⁻¹ v for a block, and a bound on each entry of its residual."""
        x = self.divide(v)
        x += self.divide(v - self.matrix @ x)
        residual = v - self.matrix @ x.astype(np.result_type(x.dtype, np.longdouble))
        rounding = self.terms * unit_roundoff(residual) * (abs(v) + self.moduli @ abs(x))
        return x, 1.001 * abs(residual).astype(float) + rounding + self.terms * np.finfo(float).tiny

    def dominance(self) -> float:
        """A number below the least singular value, or 0. For an M-matrix it is nearly sharp.

        Let C have the moduli of A's diagonal, less the other moduli. If C w ≥ m > 0 for some w > 0,
        then ‖A⁻¹‖ ≤ max w / m in the ∞-norm. The transpose gives the 1-norm.
        """
        n, diagonal = self.matrix.shape[0], self.moduli.diagonal()
        allowance = 2 * self.terms * unit_roundoff(self.matrix)

        def margin(transposed: bool) -> float:
            moduli, found = self.moduli.T if transposed else self.moduli, 0.0
            for weights in (np.ones(n), abs(self.divide(np.ones(n), transposed))):
                weights = weights / weights.max()
                lead = (2 - allowance) * diagonal * weights - (1 + allowance) * (moduli @ weights)
                found = np.fmax(found, lead.min() - self.terms * np.finfo(float).tiny)
            return found

        rows, columns = margin(False), margin(True)
        both = math.sqrt(rows) * math.sqrt(columns)
        return 0.999 * max(both, max(rows, columns) / math.sqrt(n))
