"""The combinations aK + bM of a known pencil, in double precision and in one order."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse

from jaxdecay.factor import superlu
from jaxdecay.factor.assembly import TooLargeError
from jaxdecay.factor.symbolic import MAX_FILL, pattern_of
from jaxdecay.operators.pencil import ScaledPair

PIVOTING = 0.1


class HostPair:
    """A `ScaledPair` for SciPy."""

    def __init__(self, pair: ScaledPair) -> None:
        dtype = np.result_type(pair.K.dtype, float)
        self.K, self.M = (matrix.to_scipy().astype(dtype) for matrix in pair[:2])
        self.weights = np.asarray(pair.weights, float)
        self.terms = pair.K._row_terms()
        self._sizes = list(map(float, pair.row_sums()))
        self._pair = pair

    def size(self, a: complex, b: complex) -> float:
        """Return a bound on the norm of |a||K| + |b||M|."""
        return abs(a) * self._sizes[0] + abs(b) * self._sizes[1]

    @functools.cached_property
    def local_sizes(self) -> list[np.ndarray]:
        """As for a `ScaledPair`."""
        return [np.asarray(sizes, float) for sizes in self._pair.local_sizes()]

    def ordered(self, a: complex, b: complex) -> scipy.sparse.csc_array:
        """Return aK + bM in the order of elimination."""
        return a * self._in_order[0] + b * self._in_order[1]

    def divider(
        self, a: complex, b: complex, is_definite: bool
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return the division of a block by aK + bM; it gives NaN if that is singular."""
        matrix = self.ordered(a, b)
        factors = superlu.factored(matrix, 0.0 if is_definite else PIVOTING)
        order, place = self._order, np.argsort(self._order)

        def divide(block: np.ndarray) -> np.ndarray:
            if factors is None:
                return block * np.nan
            if np.iscomplexobj(block) and matrix.dtype.kind != "c":
                return divide(block.real) + 1j * divide(block.imag)
            return factors.solve(block[order].astype(matrix.dtype, copy=False))[place]

        return divide

    @functools.cached_property
    def _order(self) -> np.ndarray:
        pattern = pattern_of(abs(self.K) + abs(self.M))
        if pattern.fill > MAX_FILL:
            raise TooLargeError(
                f"A Pencil must be factored, and this one is past the size limit of {MAX_FILL:,} "
                "entries in a factor. Lump its mass matrix, and scale K by that."
            )
        return pattern.elimination.order

    @functools.cached_property
    def _in_order(self) -> list[scipy.sparse.csc_array]:
        return [scipy.sparse.csc_array(x[self._order][:, self._order]) for x in (self.K, self.M)]
