"""A polynomial of a known matrix, on the host and in float64, as wide as its entries need."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from jax import Array

from jaxdecay._core.checks import MAX_SPARSE_ENTRIES, check_size
from jaxdecay._core.numerics import eps, tiny
from jaxdecay._types import SciPyMatrix
from jaxdecay.operators import Operator
from jaxdecay.values.polynomial.matrix.blocks import as_diagonals, width_as_band
from jaxdecay.values.polynomial.matrix.budget import CURE
from jaxdecay.values.polynomial.matrix.sweeps import in_threads
from jaxdecay.values.polynomial.matrix.windows import (
    BandWindow,
    BandWindows,
    GraphWindow,
    GraphWindows,
    clenshaw,
)
from jaxdecay.values.polynomial.rounding import Rounding, clenshaw_error
from jaxdecay.values.tolerance import DROPPED, MEASURED

ALIGNMENT = 64  # bytes, at which JAX takes over an array from the host without a copy


class KnownMatrix:
    """This holds B = (A − centre)/half-width in windows: of a band if it is one, else of a graph.

    Errors are in the `norm` "2", "max" or "diagonal". Each method takes real coefficients and the
    `error_budget` that it may spend a share of on dropping. It returns Σ c_k T_k(B), and the error.
    """

    def __init__(
        self, A: Operator, lo: Array, hi: Array, degree: int, norm: str, progress: bool
    ) -> None:
        centre = float(lo) / 2 + float(hi) / 2
        half = float(hi) / 2 - float(lo) / 2
        self.n = A.shape[0]
        self.dtype = A.dtype
        self.norm = norm
        self.progress = progress
        self.position: np.ndarray | None = None  # of each row, in the band
        width = width_as_band(A)
        wide = np.result_type(A.dtype, np.float64)
        self.windows: Any
        self.is_band = width is not None
        if width is None:
            B = A.to_scipy().astype(wide)
            B = (B - centre * scipy.sparse.eye_array(self.n, format="csr")) / half
            self.windows = GraphWindows(B)
            terms = int(np.diff(B.indptr).max())
        else:
            given, self.position = A._factors()[0]._banded()
            bands = np.array(given, wide)
            stored = self.n * (norm != "diagonal")
            bands[0] = bands[0].real - centre
            self.windows = BandWindows(bands / half, degree, stored)
            terms = 2 * width + 1
        unit = np.finfo(float).eps / 2
        moduli = self.windows.row_sum
        step = unit * (2 * (terms + 2 * (wide.kind == "c")) * moduli + 1)
        mapping = unit * (abs(centre) / half + 1 + 3 * moduli)
        if len(A.grid) > 1:  # the factors' diagonals were added in their own precision
            sizes = sum(float(abs(factor.to_scipy().diagonal()).max()) for factor in A._factors())
            mapping += len(A.grid) * eps(A.dtype) * sizes / half
        self.rounding = Rounding(step, mapping)  # type: ignore[arg-type]

    def error(
        self, coefficients: np.ndarray, dropped: np.ndarray | float = 0.0, lines: int = 1
    ) -> float:
        """Return `clenshaw_error`, plus that of storing the result in the caller's precision."""
        stored = lines**0.5 * 2 * eps(self.dtype) * np.abs(coefficients).sum()
        computed = clenshaw_error(coefficients.astype(float), dropped, self.rounding, lines)
        return float(computed + stored + 2 * lines * tiny(self.dtype))

    def _columns(
        self, coefficients: np.ndarray, error_budget: float, dropped: np.ndarray
    ) -> Iterator[tuple[Any, np.ndarray]]:
        """Yield each window with its columns, and fill in the norm `dropped` in each step."""
        scale = 2.0 ** math.frexp(np.abs(coefficients).max())[1]  # so that no square underflows
        spread = scale * (self.windows.overlap**0.5 if self.norm == "2" else 1)
        allowance = DROPPED * error_budget / (coefficients.size * spread)

        def work(window: BandWindow | GraphWindow) -> tuple[object, np.ndarray, np.ndarray]:
            X, lost = clenshaw(
                window, coefficients.astype(float) / scale, allowance, self.norm == "diagonal"
            )
            return window, np.multiply(X, scale, out=X), spread * lost

        for window, X, lost in in_threads(work, self.windows, self.progress):
            np.maximum(dropped, lost, out=dropped)
            yield window, X

    def diagonal(self, coefficients: np.ndarray, error_budget: float) -> tuple[np.ndarray, float]:
        """Return the diagonal, and a bound on each entry's error."""
        entries = np.empty(self.n)
        dropped = np.zeros(coefficients.size)
        for window, X in self._columns(coefficients, error_budget, dropped):
            if not self.is_band:
                entries[window.columns] = X.diagonal().real
            else:
                run = np.einsum("tii->ti", X[len(X) // 2]).real.ravel()[: self.n - window.first]
                entries[window.first : window.first + run.size] = run
        ordered = entries if self.position is None else entries[self.position]
        return ordered, self.error(coefficients, dropped)

    def bands(self, coefficients: np.ndarray, error_budget: float) -> tuple[np.ndarray, float]:
        """Return the Hermitian part in band storage, from the windows of a band."""
        bands = np.zeros((0, self.n), self.dtype)
        dropped = np.zeros(coefficients.size)
        for window, X in self._columns(coefficients, error_budget, dropped):
            halves = as_diagonals(X)[:, : self.n - window.first]
            first = window.first
            halves /= 2
            middle = len(halves) // 2
            last = first + halves.shape[1]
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

    def entries(
        self, coefficients: np.ndarray, error_budget: float
    ) -> tuple[SciPyMatrix, float, float]:
        """Return the lower triangle from the windows of a graph, less its small entries.

        Also returns the norm of those, which the error leaves out.
        """
        dropped = np.zeros(coefficients.size)
        pieces = []
        stored = 0.0
        done = 0
        lines = np.zeros(self.n, int)
        row_sums = np.zeros(self.n)
        lost = 0.0
        for window, X in self._columns(coefficients, error_budget, dropped):
            rows = window.nodes[: len(X)]
            sizes = np.abs(X)
            if self.norm == "max":
                keep = sizes > error_budget * (1 - MEASURED * DROPPED)
                lost = max(lost, (sizes * ~keep).max())
                keep &= rows[:, None] >= window.columns
            else:  # the 2-norm is at most the largest sum in a row or a column
                keep = sizes > DROPPED * error_budget / len(X)
                sums = row_sums[rows] + (sizes * ~keep).sum(axis=1)
                full = sums > DROPPED * error_budget
                keep[full] = True
                row_sums[rows[~full]] = sums[~full]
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
            matrix = scipy.sparse.tril(matrix * 0.5 + matrix.conj().T * 0.5, format="csr")
        return matrix, self.error(coefficients, dropped, int(np.clip(lines.max(), 1, self.n))), lost


def _widened(bands: np.ndarray, height: int, filled: int) -> np.ndarray:
    """Add bands of zeros. Only the first `filled` columns hold anything yet."""
    length = height * bands.shape[1] * bands.itemsize
    memory = np.zeros(length + ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % ALIGNMENT
    wider = memory[start : start + length].view(bands.dtype).reshape(height, -1)
    wider[: len(bands), :filled] = bands[:, :filled]
    return wider
