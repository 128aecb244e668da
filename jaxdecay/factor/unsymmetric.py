"""SuperLU for a known matrix of any symmetry, with a bound on its least singular value."""

import functools
import math

import numpy as np

from jaxdecay._core.rounding import unit_roundoff
from jaxdecay._types import SciPyMatrix
from jaxdecay.factor.assembly import NO_FACTOR, TooLargeError
from jaxdecay.factor.superlu import HostSolver
from jaxdecay.factor.symbolic import MAX_FILL, Elimination, pattern_of


class UnsymmetricSolver(HostSolver):
    """This solver only solves, since its matrix has LU factors but no Cholesky factor."""

    pivoting = 0.1

    def __init__(self, matrix: SciPyMatrix) -> None:
        super().__init__(matrix)
        self.diagonal = self.matrix.diagonal()
        self.moduli = abs(self.matrix)
        self.pattern = pattern_of(self.moduli + self.moduli.T)
        self.terms = int(np.diff(self.pattern.marks.indptr).max()) + 4

    @functools.cached_property
    def elimination(self) -> Elimination:
        if self.pattern.fill > MAX_FILL:
            raise TooLargeError(f"The factorisation is past its size limit. {NO_FACTOR}")
        return self.pattern.elimination

    def dominance(self) -> float:
        """Return a number below the least singular value, or 0. For an M-matrix it is nearly sharp.

        Let C have the moduli of A's diagonal, less the other moduli. If C w ≥ m > 0 for some w > 0,
        then ‖A⁻¹‖ ≤ max w / m in the ∞-norm. The transpose gives the 1-norm.
        """
        n = self.matrix.shape[0]
        diagonal = self.moduli.diagonal()
        allowance = 2 * self.terms * unit_roundoff(self.matrix)

        def margin(transposed: bool) -> float:
            moduli = self.moduli.T if transposed else self.moduli
            found = 0.0
            for weights in (np.ones(n), abs(self.divide(0.0, np.ones(n), False, transposed))):
                weights = weights / weights.max()
                lead = (2 - allowance) * diagonal * weights - (1 + allowance) * (moduli @ weights)
                found = np.fmax(found, lead.min() - self.terms * np.finfo(float).tiny)
            return found

        rows, columns = margin(False), margin(True)
        both = math.sqrt(rows) * math.sqrt(columns)
        return 0.999 * max(both, max(rows, columns) / math.sqrt(n))
