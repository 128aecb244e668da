"""Solving for a cluster of near columns on the patch around them, with 0 outside it.

Let X hold all those columns, and R = |I − AX|. If ε = ‖R‖₁ < 1, then A is regular, and
‖A⁻¹ − X‖₁ ≤ ‖X‖₁ ε/(1 − ε). That needs no spectrum, no symmetry and no dominance.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxdecay._core import costs
from jaxdecay._core.rounding import unit_roundoff
from jaxdecay._types import SciPyMatrix
from jaxdecay.factor.superlu import factored, moved
from jaxdecay.operators.neighbourhoods import Box, Geometry
from jaxdecay.values.patches.fractions import Fractions
from jaxdecay.values.tolerance import MEASURED, OutOfReachError, UnaffordableError

CLUSTER = 64  # columns
FIRST_STEPS = 4
WORST_RESIDUAL = 1 / 8
PIVOTING = 0.1
PILOTS = 3
TINY = float(np.finfo(float).tiny)


class Piece(NamedTuple):
    """The entries of the result at these rows and columns. Those in other rows count as 0."""

    rows: Box
    columns: Box
    values: np.ndarray


class Patch(NamedTuple):
    """Some columns of a matrix: their `inner` block, and their `outer` entries in other rows."""

    inner: scipy.sparse.csc_array
    outer: scipy.sparse.csc_array
    outer_rows: np.ndarray

    @classmethod
    def of(cls, matrix: scipy.sparse.csc_array, points: np.ndarray) -> "Patch":
        """Cut it out in a time that follows the points, which are in increasing order."""
        block = matrix[:, points]
        places = np.minimum(np.searchsorted(points, block.indices), points.size - 1)
        is_inside = points[places] == block.indices
        outer_rows, outer_places = np.unique(block.indices[~is_inside], return_inverse=True)

        def part(chosen: np.ndarray, rows: np.ndarray, count: int) -> scipy.sparse.csc_array:
            starts = np.append(0, chosen.cumsum())[block.indptr]
            index = rows.astype(np.int32), starts.astype(np.int32)
            return scipy.sparse.csc_array((block.data[chosen], *index), (count, points.size))

        inner = part(is_inside, places[is_inside], points.size)
        return cls(inner, part(~is_inside, outer_places, outer_rows.size), outer_rows)


class Attempt(NamedTuple):
    """What the solves on one patch gave, with a row for each pole.

    Attributes:
        piece: The sum of the fractions.
        sizes: The 1-norms of the solutions.
        residuals: The 1-norms of their residuals.
        leaks: The part of those that a wider patch would lessen.
        rows: The rows that have a residual.
        row_sums: Its sums along them.
        seconds: The estimate of the work.
    """

    piece: Piece
    sizes: np.ndarray
    residuals: np.ndarray
    leaks: np.ndarray
    rows: np.ndarray
    row_sums: np.ndarray
    seconds: float


class Patches:
    """This solves for every column in turn, on patches that grow until `tol` is within reach.

    It raises `UnaffordableError` once the estimate of all its work passes the `budget`.
    """

    def __init__(
        self,
        matrix: SciPyMatrix,
        geometry: Geometry,
        fractions: Fractions,
        tol: float,
        budget: float,
    ) -> None:
        dtype = np.result_type(matrix.dtype, float)
        self.matrix = scipy.sparse.csc_array(matrix, dtype=dtype)
        self.geometry = geometry
        self.fractions = fractions
        self.tol = tol
        self.budget = budget
        self.terms = int(np.bincount(self.matrix.indices, minlength=1).max()) + 4
        self.clusters = geometry.clusters(CLUSTER)
        self.steps = FIRST_STEPS
        self.sizes = np.zeros(fractions.shifts.size)
        self.residuals = np.zeros_like(self.sizes)
        self.row_sums = np.zeros((self.sizes.size, matrix.shape[0]))

    @staticmethod
    def least_seconds(n: int, poles: int) -> float:
        """Return a floor for the time, which takes no work to find."""
        return poles * math.ceil(n / CLUSTER) * costs.PATCH_CALL

    def seconds(self) -> float:
        """Return the estimate of the time, from a few clusters."""
        count = len(self.clusters)
        chosen = {(2 * k + 1) * count // (2 * PILOTS) for k in range(PILOTS)}
        return count * float(
            np.mean([self._grown(self.clusters[k], count).seconds for k in chosen])
        )

    def pieces(self) -> Iterator[Piece]:
        """Yield the columns. If `error` then misses `tol`, a second run knows the norms better."""
        self.residuals[:] = self.row_sums[:] = spent = 0.0
        for k, columns in enumerate(self.clusters):
            found = self._grown(columns, len(self.clusters) - k, spent)
            spent += found.seconds
            self.residuals = np.maximum(self.residuals, found.residuals)
            self.row_sums[:, found.rows] += found.row_sums
            yield found.piece

    def error(self, in_two_norm: bool = False) -> float:
        """Return the error of the fractions, in the 1-norm; or for a Hermitian A in the 2-norm."""
        residuals = self.residuals
        if in_two_norm:  # a normal matrix's 2-norm is its least norm
            residuals = np.sqrt(residuals * np.maximum(self.row_sums.max(axis=1), residuals))
        inverses = self.sizes / (1 - self.residuals)
        return MEASURED * self.fractions.error(inverses * residuals, inverses, self.matrix)

    def _grown(self, columns: Box, clusters_left: int, spent: float = 0.0) -> Attempt:
        weights = abs(self.fractions.weights)
        last_size = 0
        while True:
            rows = self.geometry.around(columns, self.steps)
            found = self._attempt(rows, columns)
            if (seconds := spent + clusters_left * found.seconds) > self.budget:
                raise UnaffordableError(seconds)
            is_whole = last_size == (last_size := found.piece.values.size)
            excess = math.inf
            if (found.residuals < WORST_RESIDUAL).all():
                sizes = np.maximum(self.sizes, found.sizes)
                leak, rest = (
                    weights * sizes @ x for x in (found.leaks, found.residuals - found.leaks)
                )
                excess = leak / max(self.tol / 2 - rest, rest, TINY)
            if excess <= 1:
                break
            if is_whole:
                raise OutOfReachError("No residual certifies the solves on this matrix.")
            self.steps = math.ceil(self.steps * _growth(found.leaks.max(), excess))
        self.sizes = sizes
        if excess < 1e-3:
            self.steps = max(self.steps * 7 // 8, 1)
        return found

    @np.errstate(all="ignore")
    def _attempt(self, rows: Box, columns: Box) -> Attempt:
        points = self.geometry.flat(rows)
        patch = Patch.of(self.matrix, points)
        own = np.searchsorted(points, self.geometry.flat(columns))
        values = self.fractions.line(patch.inner, own)
        measures = []
        seconds = 0.0
        for shift, weight in zip(self.fractions.shifts, self.fractions.weights, strict=True):
            x, fill = _solved(moved(patch.inner, shift) if shift else patch.inner, own)
            values = values + weight * x
            measures.append(self._measured(patch, shift, x, own))
            seconds += costs.patch(points.size, fill, own.size, self.geometry.is_straight)
        sizes, residuals, leaks, row_sums = map(np.array, zip(*measures, strict=True))
        piece = Piece(rows, columns, values.real if self.fractions.is_real else values)
        touched = np.append(points, patch.outer_rows)
        return Attempt(piece, sizes, residuals, leaks, touched, row_sums, seconds)

    def _measured(
        self, patch: Patch, shift: complex, x: np.ndarray, own: np.ndarray
    ) -> tuple[float, float, float, np.ndarray]:
        """Return the 1-norms of x, its residual and the part outside; and the residual's rows."""
        inside = patch.inner @ x
        if shift:
            inside += shift * x
        inside[own, np.arange(own.size)] -= 1
        moduli, inside, outside = abs(x), abs(inside), abs(patch.outer @ x)
        rounding = self.terms * unit_roundoff(x)
        on_diagonal = rounding * abs(shift) + self.fractions.shift_error
        sizes = [abs(part) for part in patch[:2]]
        column_sizes = rounding * sum(part.sum(axis=0) for part in sizes) + on_diagonal
        lost = rounding + self.terms * x.size * TINY
        leaks = outside.sum(axis=0)
        by_columns = inside.sum(axis=0) + leaks + column_sizes @ moduli + lost
        across = moduli.sum(axis=1)
        by_rows = [inside.sum(axis=1) + on_diagonal * across, outside.sum(axis=1)]
        row_sums = [
            own + rounding * (part @ across) for own, part in zip(by_rows, sizes, strict=True)
        ]
        row_sums[0][own] += lost
        return moduli.sum(axis=0).max(), by_columns.max(), leaks.max(), np.concatenate(row_sums)


def _solved(matrix: scipy.sparse.csc_array, own: np.ndarray) -> tuple[np.ndarray, int]:
    """Return these columns of the inverse, or NaN; and the entries in the factors."""
    units = np.zeros((matrix.shape[0], own.size), matrix.dtype, order="F")
    units[own, np.arange(own.size)] = 1
    factors = factored(matrix, PIVOTING, is_ordered=False)
    if factors is None:
        return units * np.nan, matrix.nnz
    return np.ascontiguousarray(factors.solve(units)), factors.nnz


def _growth(leak: float, excess: float) -> float:
    """Return the factor for the steps, at which an exponential leak would be small enough."""
    if not (0 < leak < WORST_RESIDUAL and excess < math.inf):
        return 2.0
    return float(np.clip(1.05 * (1 - math.log(excess) / math.log(leak)), 1.1, 2))
