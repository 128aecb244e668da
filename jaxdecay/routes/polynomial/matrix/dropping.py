"""A polynomial of a known matrix, on the host and in float64, as wide as its entries need."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from jax import Array

from jaxdecay._checks import MAX_SPARSE_ENTRIES, check_size
from jaxdecay._numerics import eps, tiny
from jaxdecay._types import SciPyMatrix
from jaxdecay.operators import Operator
from jaxdecay.routes.polynomial.matrix.blocks import as_diagonals, width_as_band
from jaxdecay.routes.polynomial.matrix.budget import CURE
from jaxdecay.routes.polynomial.matrix.sweeps import in_threads
from jaxdecay.routes.polynomial.matrix.windows import (
    BandWindow,
    BandWindows,
    GraphWindow,
    GraphWindows,
    clenshaw,
)
from jaxdecay.routes.polynomial.rounding import Rounding, clenshaw_error
from jaxdecay.routes.tolerance import DROPPED, MEASURED

ALIGNMENT = 64  # bytes, at which JAX takes over an array from the host without a copy


class KnownMatrix:
    """B = (A − centre)/half-width in windows: of a band, if A reorders to one, or of a graph.

    Errors are in the `norm` "2", "max" or "diagonal". Each method takes real coefficients and the
    `room` that it may spend a share of on dropping. It returns Σ c_k T_k(B), and the error.
    """

    def __init__(
        self, A: Operator, lo: Array, hi: Array, degree: int, norm: str, progress: bool
    ) -> None:
        centre, half = float(lo) / 2 + float(hi) / 2, float(hi) / 2 - float(lo) / 2
        self.n, self.dtype, self.norm, self.progress = A.shape[0], A.dtype, norm, progress
        self.position: np.ndarray | None = None  # of each row, in the band
        width, wide = width_as_band(A), np.result_type(A.dtype, np.float64)
        self.windows: Any
        self.is_band = width is not None
        if width is None:
            B = A.to_scipy().astype(wide)
            B = (B - centre * scipy.sparse.eye_array(self.n, format="csr")) / half
            self.windows, terms = GraphWindows(B), int(np.diff(B.indptr).max())
        else:
            given, self.position = A._factors()[0]._banded()
            bands, stored = np.array(given, wide), self.n * (norm != "diagonal")
            bands[0] = bands[0].real - centre
            self.windows, terms = BandWindows(bands / half, degree, stored), 2 * width + 1
        unit, moduli = np.finfo(float).eps / 2, self.windows.row_sum
        step = unit * (2 * (terms + 2 * (wide.kind == "c")) * moduli + 1)
        mapping = unit * (abs(centre) / half + 1 + 3 * moduli)
        if len(A.grid) > 1:  # the factors' diagonals were added in their own precision
            sizes = sum(float(np.abs(factor._diagonal()).max()) for factor in A._factors())
            mapping += len(A.grid) * eps(A.dtype) * sizes / half
        self.rounding = Rounding(step, mapping)  # type: ignore[arg-type]

    def error(
        self, coefficients: np.ndarray, dropped: np.ndarray | float = 0.0, lines: int = 1
    ) -> float:
        """`clenshaw_error`, and that of storing the result in the caller's precision."""
        stored = lines**0.5 * 2 * eps(self.dtype) * np.abs(coefficients).sum()
        computed = clenshaw_error(np, coefficients.astype(float), dropped, self.rounding, lines)
        return float(computed + stored + 2 * lines * tiny(self.dtype))

    def _columns(
        self, coefficients: np.ndarray, room: float, dropped: np.ndarray
    ) -> Iterator[tuple[Any, np.ndarray]]:
        """Each window with its columns. Fills in a bound on the norm dropped in each step."""
        scale = 2.0 ** math.frexp(np.abs(coefficients).max())[1]  # so that no square underflows
        spread = scale * (self.windows.overlap**0.5 if self.norm == "2" else 1)
        allowance = DROPPED * room / (coefficients.size * spread)

        def work(window: BandWindow | GraphWindow) -> tuple[object, np.ndarray, np.ndarray]:
            X, lost = clenshaw(
                window, coefficients.astype(float) / scale, allowance, self.norm == "diagonal"
            )
            return window, np.multiply(X, scale, out=X), spread * lost

        for window, X, lost in in_threads(work, self.windows, self.progress):
            np.maximum(dropped, lost, out=dropped)
            yield window, X

    def diagonal(self, coefficients: np.ndarray, room: float) -> tuple[np.ndarray, float]:
        """The diagonal, and a bound on each entry's error."""
        entries, dropped = np.empty(self.n), np.zeros(coefficients.size)
        for window, X in self._columns(coefficients, room, dropped):
            if not self.is_band:
                entries[window.columns] = X.diagonal().real
            else:
                run = np.einsum("tii->ti", X[len(X) // 2]).real.ravel()[: self.n - window.first]
                entries[window.first : window.first + run.size] = run
        ordered = entries if self.position is None else entries[self.position]
        return ordered, self.error(coefficients, dropped)

    def bands(self, coefficients: np.ndarray, room: float) -> tuple[np.ndarray, float]:
        """The Hermitian part in band storage, from the windows of a band."""
        bands, dropped = np.zeros((0, self.n), self.dtype), np.zeros(coefficients.size)
        for window, X in self._columns(coefficients, room, dropped):
            halves, first = as_diagonals(np, X)[:, : self.n - window.first], window.first
            halves /= 2
            middle, last = len(halves) // 2, first + halves.shape[1]
            width = min(middle, self.n - 1)
            if width >= len(bands):
                bands = _widened(bands, width + 1, last)
            bands[: width + 1, first:last] += halves[middle : middle + width + 1]
            for r in range(min(width + 1, last)):
                bands[r, max(first - r, 0) : last - r] += halves[
                    middle - r, max(r - first, 0) :
                ].conj()
        lines = min(2 * len(bands) + 2 * self.windows.width, self.n) if self.norm == "2" else 1
        return bands, self.error(coefficients, dropped, lines)

    def entries(self, coefficients: np.ndarray, room: float) -> tuple[SciPyMatrix, float, float]:
        """The lower triangle from the windows of a graph, less its small entries.

        Also returns the norm of those, which the error leaves out.
        """
        dropped, pieces, stored, done = np.zeros(coefficients.size), [], 0.0, 0
        lines, row_sums, lost = np.zeros(self.n, int), np.zeros(self.n), 0.0
        for window, X in self._columns(coefficients, room, dropped):
            rows, sizes = window.nodes[: len(X)], np.abs(X)
            if self.norm == "max":
                keep = sizes > room * (1 - MEASURED * DROPPED)
                lost = max(lost, (sizes * ~keep).max())
                keep &= rows[:, None] >= window.columns
            else:  # the 2-norm is at most the largest sum in a row or a column
                keep = sizes > DROPPED * room / len(X)
                sums = row_sums[rows] + (sizes * ~keep).sum(axis=1)
                full = sums > DROPPED * room
                keep[full], row_sums[rows[~full]] = True, sums[~full]
                lost = max(lost, (sizes * ~keep).sum(axis=0).max(), row_sums[rows].max())
                lines[window.nodes] += X.shape[1]
            at, column = np.divmod(np.flatnonzero(keep), X.shape[1])
            pieces.append((X[at, column].astype(self.dtype), rows[at], window.columns[column]))
            done += X.shape[1]
            stored += at.size / (1 if self.norm == "max" else 2)
            expected = stored * self.n / done
            check_size(expected, "The sparse result", CURE, MAX_SPARSE_ENTRIES)
        values, *places = map(np.concatenate, zip(*pieces, strict=True))
        pieces.clear()
        matrix = scipy.sparse.csr_array((values, places), (self.n, self.n))
        if self.norm == "2":
            matrix = scipy.sparse.tril(matrix / 2 + matrix.conj().T / 2, format="csr")
        return matrix, self.error(coefficients, dropped, int(np.clip(lines.max(), 1, self.n))), lost


def _widened(bands: np.ndarray, height: int, filled: int) -> np.ndarray:
    """More bands, of zeros. Only the first `filled` columns hold anything yet."""
    length = height * bands.shape[1] * bands.itemsize
    memory = np.zeros(length + ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % ALIGNMENT
    wider = memory[start : start + length].view(bands.dtype).reshape(height, -1)
    wider[: len(bands), :filled] = bands[:, :filled]
    return wider
