"""Factorisations of a known sparse matrix by SuperLU, in double precision, with their errors."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import SuperLU, splu

from jaxdecay._core import costs
from jaxdecay._core.rounding import unit_roundoff
from jaxdecay._types import Flag, Pairs, SciPyMatrix, Tree, Values
from jaxdecay.factor.assembly import NO_FACTOR, System, TooLargeError
from jaxdecay.factor.host_inverse import selected_inverse
from jaxdecay.factor.interface import Cholesky, Selected, Solver
from jaxdecay.factor.symbolic import (
    MAX_FILL,
    MAX_ROWS,
    MAX_STORED,
    NO_PIVOTING,
    Elimination,
    pattern_of,
)


class Ldl(NamedTuple):
    """This is L diag(pivots) L* = M + E, where `slack` bounds the row sums of |E|."""

    solve: Callable[[np.ndarray], np.ndarray]
    lower: scipy.sparse.csc_array
    pivots: np.ndarray
    slack: np.ndarray


def in_order(matrix: SciPyMatrix, elimination: Elimination) -> scipy.sparse.csc_array:
    """Return the matrix in double precision, and in the order of elimination."""
    order = elimination.order
    return scipy.sparse.csc_array(
        matrix[order][:, order], dtype=np.result_type(matrix.dtype, float)
    )


def ldl(matrix: scipy.sparse.csc_array) -> Ldl | None:
    """Factor a Hermitian matrix in the order given, with no pivoting; None at a zero pivot.

    The slack also covers four roundings in each entry of the matrix, and two in each of L.
    """
    if (factors := factored(matrix, pivoting=0.0)) is None:
        return None
    n = matrix.shape[0]
    if (factors.perm_r != np.arange(n)).any() or (factors.perm_c != np.arange(n)).any():
        return None
    lower = scipy.sparse.csc_array(factors.L)
    upper = scipy.sparse.csc_array(factors.U)
    pivots = upper.diagonal().real
    ones = np.ones(n)
    # LU = M + Δ with |Δ| ≤ γ|L||U|, and E − Δ = L (DL* − U).
    scaled = lower.conj()
    scaled.data = scaled.data * np.repeat(pivots, np.diff(lower.indptr))
    sums = abs(lower) @ np.stack([abs(upper) @ ones, abs(scaled.T - upper) @ ones], axis=1)
    terms = np.bincount(lower.indices, minlength=n) + 12
    slack = 1.01 * (terms * unit_roundoff(lower) * sums[:, 0] + sums[:, 1])
    slack += terms * np.finfo(float).tiny
    return Ldl(factors.solve, lower, pivots, slack) if np.isfinite(slack).all() else None


def factored(
    matrix: scipy.sparse.csc_array, pivoting: float, is_ordered: bool = True
) -> SuperLU | None:
    """Return SuperLU's factors, or None if it finds the matrix singular.

    SuperLU corrupts its memory on a pattern that is singular whatever the values, and SciPy's sums
    drop zeros. So every diagonal entry is stored here, and nothing else calls it.
    """
    if not np.isfinite(matrix.data).all():
        return None
    if (zeros := np.flatnonzero(matrix.diagonal() == 0)).size:
        entries = matrix.tocoo()
        places = tuple(np.append(part, zeros).astype(np.int32) for part in entries.coords)
        matrix = scipy.sparse.csc_array(
            (np.pad(entries.data, (0, zeros.size)), places), matrix.shape
        )
    # Its workspace, rows times the panel's width, is counted in 32 bits.
    panel = None if matrix.shape[0] < MAX_ROWS // 4 else 2
    options = NO_PIVOTING | {"diag_pivot_thresh": pivoting, "panel_size": panel}
    try:
        return splu(matrix, permc_spec="NATURAL" if is_ordered else "MMD_AT_PLUS_A", **options)
    except RuntimeError:
        return None


def count_below(matrix: SciPyMatrix, shift: float) -> tuple[int, float]:
    """Return a count k and an error e, such that k eigenvalues are below shift + e.

    The others are above shift − e.

    The signs of the pivots count the eigenvalues of M + E (Sylvester), and Weyl's inequality moves
    each by at most ‖E‖. The error is infinite if the factorisation breaks down or is too large.
    """
    pattern = pattern_of(matrix)
    if pattern.fill > MAX_FILL:
        return 0, np.inf
    factor = ldl(moved(in_order(matrix, pattern.elimination), -shift))
    return (0, np.inf) if factor is None else (int((factor.pivots < 0).sum()), factor.slack.max())


class HostSolver(Solver):
    """This solver runs SuperLU, for a matrix whose values are known."""

    name = "sparse factorisations"
    pivoting = 0.01  # in an indefinite matrix, the least pivot beside the rest of its column

    def __init__(self, matrix: SciPyMatrix, shift_error: float = 0.0) -> None:
        self.matrix = scipy.sparse.csr_array(matrix, dtype=np.result_type(matrix.dtype, float))
        self.shift_error = shift_error
        self.diagonal = self.matrix.diagonal().real
        self.edges = abs(self.matrix - scipy.sparse.diags_array(self.matrix.diagonal()))
        self.terms = np.diff(self.matrix.indptr)[:, None]
        self._last: tuple[complex | None, SuperLU | None] = (None, None)

    @classmethod
    def least_seconds(cls, system: System) -> float:
        return costs.SUPERLU_ROW * system.A.shape[0]

    @classmethod
    def ordering_seconds(cls, system: System) -> float:
        """Return a floor for the ordering and one factorisation; 0 if they are refused at once."""
        pattern = pattern_of(system.on_host[0])
        if pattern.is_hopeless:
            return 0.0
        return pattern.ordering_seconds + pattern.least_factoring_seconds

    @classmethod
    def pole_seconds(cls, system: System, factorisations: int, columns: int) -> float:
        pattern = pattern_of(system.on_host[0])
        if pattern.fill == math.inf:
            raise TooLargeError(
                f"The matrix is past the size limit of a sparse factorisation: {MAX_ROWS:,} rows "
                f"and {MAX_STORED:,} entries. {NO_FACTOR}"
            )
        if pattern.fill > MAX_FILL:
            raise TooLargeError(
                f"The factorisation would take {pattern.fill:.3g} entries, past the size limit of "
                f"{MAX_FILL:,}. {NO_FACTOR}"
            )
        entries = pattern.fill + costs.RESIDUAL_ENTRIES * system.A.shape[0]
        solving = columns * costs.SOLVE_ENTRY * entries
        return factorisations * pattern.factoring_seconds() + costs.SUPERLU_CALL + solving

    @functools.cached_property
    def elimination(self) -> Elimination:
        return pattern_of(self.matrix).elimination

    @functools.cached_property
    def ordered(self) -> scipy.sparse.csc_array:
        return in_order(self.matrix, self.elimination)

    @functools.cached_property
    def place(self) -> np.ndarray:
        return np.argsort(self.elimination.order)

    def multiply(self, x: Values) -> Values:
        return self.matrix @ x

    def edges_times(self, x: Values) -> Values:
        return self.edges @ x

    def at(self, pairs: Pairs) -> Values:
        return self.matrix[pairs]

    def solve(self, shift: Values, v: Values, definite: Flag) -> Values:
        x = self.divide(shift, v, definite)
        return x if definite else x + self.divide(shift, v - self.matrix @ x - shift * x, definite)

    def divide(self, shift: Values, b: Values, definite: Flag, transposed: bool = False) -> Values:
        """Solve once by the factors of M + shift, which are kept; NaN if there are none."""
        if self._last[0] != shift:
            shifted = moved(self.ordered, shift)
            self._last = shift, factored(shifted, pivoting=0.0 if definite else self.pivoting)
        dtype = np.result_type(self.matrix.dtype, shift)
        if (factors := self._last[1]) is None:
            return np.full_like(b, np.nan, np.result_type(dtype, b))
        if np.iscomplexobj(b) and dtype.kind != "c":
            real, imag = (self.divide(shift, x, definite, transposed) for x in (b.real, b.imag))
            return real + 1j * imag
        ordered = b[self.elimination.order].astype(dtype)
        return factors.solve(ordered, "T" if transposed else "N")[self.place]

    def solve_comparison(self, shift: Values, b: Values) -> Values:
        """The factors at hand serve if M + shift is ±C. Else C is factored, if it may serve."""
        diagonal = self.diagonal + shift.real
        comparison = scipy.sparse.diags_array(abs(diagonal)) - self.edges
        signed = np.sign(diagonal[0].real) * moved(self.matrix, shift)
        if (signed != comparison).nnz == 0:
            return self.divide(shift, b, True)
        weights = abs(diagonal) ** -0.5
        is_symmetric = type(self) is HostSolver
        if is_symmetric and not weights @ (comparison @ weights) > 0:
            return np.full_like(b, np.nan)
        factors = factored(in_order(comparison, self.elimination), pivoting=0.0)
        return factors.solve(b[self.elimination.order])[self.place] if factors else b * np.nan

    def cholesky(self, shift: Values, weights: Values, sign: Values) -> Cholesky:
        order = self.elimination.order
        scaled = moved(self.ordered, (shift + 0 * weights)[order])
        weights = weights[order]
        scaled.data *= sign * weights[scaled.indices] * np.repeat(weights, np.diff(scaled.indptr))
        factor = ldl(scaled)
        if factor is None or not (factor.pivots > 0).all():
            failed = np.full_like(weights, np.nan)
            return Cholesky(
                failed,
                failed,
                lambda _, pairs: Selected(failed, failed, pairs and failed[pairs[0]]),
            )

        def invert(top: Values, pairs: Pairs | None) -> Selected:
            wanted = self.place[np.array(pairs or ([], []), int)]
            inverse, rounding, entries = selected_inverse(
                factor.lower, factor.pivots, self.elimination.subtree, top, *wanted
            )
            return Selected(inverse[self.place], rounding[self.place], entries)

        return Cholesky(factor.pivots, factor.slack[self.place], invert)

    def total(
        self, term: Callable[[Values, Values], tuple], shifts: Values, weights: Values, used: Values
    ) -> tuple:
        sums = term(shifts[0], weights[0])
        for k in np.flatnonzero(used[1:]) + 1:
            sums = tuple(map(np.add, sums, term(shifts[k], weights[k])))
        return sums

    def over_component(self, x: Values) -> Values:
        labels = csgraph.connected_components(self.edges, directed=False)[1]
        return np.bincount(labels, x)[labels]

    def precise(self, x: Values) -> Values:
        return x.astype(np.result_type(x.dtype, np.longdouble))

    def fixed(self, x: Tree) -> Tree:
        return x

    def when(self, needed: Values, compute: Callable[[], Values], otherwise: Values) -> Values:
        return compute() if needed else otherwise


def moved(matrix: scipy.sparse.csc_array, shift: Values) -> scipy.sparse.csc_array:
    """Return the matrix with a number, or one for each row, added to its diagonal."""
    return matrix + scipy.sparse.diags_array(shift + np.zeros(matrix.shape[0]), format="csc")
