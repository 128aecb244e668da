"""Cutting a known Hermitian matrix down to the entries that a norm can tell from zero."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import Array

from jaxdecay._core.kernels import eagerly
from jaxdecay._core.numerics import eps
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._types import AnyArray, SciPyMatrix
from jaxdecay.functions.domain import takes_complex_values
from jaxdecay.operators import Banded, Matrix, Operator, Sparse, Triangle
from jaxdecay.operators.bands import skewed
from jaxdecay.operators.pair import ComplexPair
from jaxdecay.values.request import Request
from jaxdecay.values.result import Approximation, lengths
from jaxdecay.values.tolerance import DROPPED, MEASURED, as_error

POWER_STEPS = 4  # for the size that `rtol` refers to
BISECTIONS = 6  # of the logarithm of a threshold


def norm_of_bands(maxima: AnyArray, norm: str) -> Array:
    """Bound the norm of off-diagonal bands and their mirror images, from their maxima."""
    return 2 * maxima.sum(axis=-1) if norm == "2" else max_or_nan(maxima, axis=-1, initial=0)


def bands_to_keep(maxima: np.ndarray, error_budget: float, norm: str) -> int:
    """Return the least bandwidth past which the bands have a norm within `error_budget`."""
    outermost = maxima[:0:-1].astype(float)
    norms = 2 * np.cumsum(outermost) if norm == "2" else np.maximum.accumulate(outermost)
    return maxima.size - 1 - int(np.sum(norms <= error_budget))


def from_bands(
    A: Operator, bands: np.ndarray, position: np.ndarray | None, error_budget: float, norm: str
) -> tuple[Matrix, float]:
    """Return an operator of A's kind, and the norm that was cut.

    Row i is the band's `position[i]`.
    """
    maxima = np.array([np.abs(band).max() for band in bands], float)
    share = 1 if isinstance(A, Banded) or norm == "max" else DROPPED
    kept = bands_to_keep(maxima, share * error_budget, norm)
    lost = float(norm_of_bands(maxima[kept + 1 :], norm))
    bands = bands[: kept + 1]
    if isinstance(A, Banded):
        return Banded._unchecked(eagerly(jax.device_put, bands, may_alias=True)), lost
    lower = scipy.sparse.dia_array((bands, -np.arange(kept + 1)), A.shape).tocoo()
    rows, columns = lower.coords
    values = lower.data
    if position is not None:
        order = np.argsort(position).astype(np.int32)
        rows, columns = order[rows], order[columns]
        values = np.where(rows < columns, values.conj(), values)
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
    return from_entries(
        scipy.sparse.csr_array((values, (rows, columns)), A.shape), error_budget, norm, lost
    )


def from_entries(
    lower: SciPyMatrix, error_budget: float, norm: str, lost: float
) -> tuple[Sparse, float]:
    """Return a lower triangle less its smallest entries, and the norm of all that was cut.

    That norm includes what was `lost` before.
    """
    n = lower.shape[0]
    entries = lower.tocoo()
    rows, columns = entries.coords
    sizes = np.abs(entries.data)
    keep = rows > columns
    if norm == "max":
        threshold = error_budget
        cut = max(lost, sizes[keep & (sizes <= error_budget)].max(initial=0))
    else:
        small = np.flatnonzero(keep & (sizes <= error_budget))
        ends = (rows[small], columns[small])
        moduli = sizes[small]
        threshold, cut, span = 0.0, lost, [0.0, np.log(n)]  # of log(error_budget / threshold)
        for trial in range(BISECTIONS + 1):
            middle = span[1] if trial == 0 else sum(span) / 2
            tried = max(error_budget - lost, 0) * np.exp(-middle)
            weights = np.where(moduli <= tried, moduli, 0)
            # The 2-norm of a Hermitian matrix is at most its largest row sum.
            total = lost + sum(np.bincount(end, weights, n) for end in ends).max()  # type: ignore[union-attr]
            if total <= error_budget:
                threshold = tried
                cut = total
            span[int(total <= error_budget)] = middle
    keep &= sizes > threshold
    diagonal, values = eagerly(jax.device_put, (lower.diagonal().real.copy(), entries.data[keep]))
    return Sparse(Triangle(diagonal, values, rows[keep], columns[keep])), float(cut)


def from_dense(request: Request, norm: str, block: Approximation) -> Approximation:
    """Trim all of f(A), which comes with an error for each column."""
    A = request.A
    tolerance = request.tolerance
    n = request.A.shape[0]
    whole, errors = map(np.asarray, block)
    each = errors.astype(float) + 2 * eps(errors) * lengths(whole, 0)
    error = float(lengths(each, 0) if norm == "2" else each.max())
    if not np.isfinite(error):
        return block
    parts = _hermitian_parts(request, whole)
    size = (
        0
        if tolerance.rtol is None
        else max(lower_norm(scipy.sparse.csr_array(whole), norm) / 2 - error, 0)
    )
    error_budget = error if tolerance.is_default else (tolerance.absolute(size) - error) / MEASURED
    matrices = []
    for part in parts:
        bands = np.asarray(skewed(np.pad(part.T, ((0, 0), (0, n))), n)).T
        matrix, cut = from_bands(A, bands, None, error_budget / len(parts), norm)
        matrices.append(matrix)
        error += cut
    return as_result(matrices, as_error(error, A.dtype))


def from_sparse(request: Request, norm: str, whole: SciPyMatrix, error: float) -> Approximation:
    """Trim a sparse f(A) that is within `error` in the norm."""
    A = request.A._pattern_holder
    size = 0 if request.tolerance.rtol is None else max(lower_norm(whole, norm) / 2 - error, 0)
    parts = _hermitian_parts(request, whole)
    error *= len(parts)
    error_budget = (request.tolerance.absolute(size) - error) / MEASURED / len(parts)
    matrices = []
    for part in parts:
        lower = scipy.sparse.tril(part, format="coo").astype(A.dtype)
        if isinstance(A, Banded):
            offsets = lower.row - lower.col
            bands = np.zeros((offsets.max(initial=0) + 1, A.shape[0]), A.dtype)
            bands[offsets, lower.col] = lower.data
            matrix, cut = from_bands(A, bands, None, error_budget, norm)
        else:
            matrix, cut = from_entries(lower, error_budget, norm, 0.0)
        matrices.append(matrix)
        error += cut
    return as_result(matrices, as_error(error, A.dtype))


def _hermitian_parts(request: Request, whole: Any) -> list[Any]:
    """Return the one or two Hermitian matrices that make up a dense or a sparse f(A)."""
    is_real = request.A.dtype.kind != "c"
    parts = [whole / 2 + whole.conj().T / 2]
    if np.iscomplexobj(whole) and (is_real or takes_complex_values(*request.admitted)):
        parts.append((whole / 2 - whole.conj().T / 2) / 1j)
    return [part.real if is_real else part for part in parts]


def lower_norm(matrix: SciPyMatrix, norm: str) -> float:
    """Return a lower bound on the norm."""
    sizes = abs(matrix)
    largest = float(sizes.max())
    if norm == "max" or largest == 0:
        return largest
    unit = matrix / largest
    v = np.zeros(matrix.shape[0])
    v[sizes.indices[sizes.data.argmax()]] = 1
    for _ in range(POWER_STEPS):
        v = unit.conj().T @ (unit @ v)
        v /= np.linalg.norm(v)
    return largest * float(np.linalg.norm(unit @ v))


def as_result(parts: Sequence[Matrix], error: Array) -> Approximation:
    return Approximation(parts[0] if len(parts) == 1 else ComplexPair(*parts), error)
