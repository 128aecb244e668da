"""An interval that surely holds the spectrum of a known matrix, found on the host.

Each end is found as the least eigenvalue of M or of −M. Estimates lie above it and only guide
the search; a Cholesky factorisation of M − σI proves that σ lies below.
"""

import math
import sys
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg
import scipy.sparse
from jax.typing import DTypeLike

from jaxdecay._core import costs
from jaxdecay._core.rounding import unit_roundoff
from jaxdecay._types import SciPyMatrix
from jaxdecay.factor import superlu
from jaxdecay.factor.iterative import CONJUGATE_STEPS, conjugate_gradients
from jaxdecay.factor.symbolic import pattern_of
from jaxdecay.functions.sufficiency import Suffices
from jaxdecay.spectra.search import (
    COARSE_ACCURACY,
    EXACT_SEARCH_ENTRIES,
    Bracket,
    Search,
    Trial,
    accuracy_for,
)

Ends = tuple[float, float]

EPS = sys.float_info.epsilon
TINY = sys.float_info.min
NARROW = 16  # up to this bandwidth a factorisation costs no more than a few products
BAND_WORK = 2**31  # n · bandwidth² up to which LAPACK's band factorisation is used
QUICK_WORK = 2**26  # and up to which a search is too quick to skip
SPARSE_ACCURACY = 4e-3
WINDOW = 256
INVERSE_ITERATES, CLOSE = 4, 0.8  # a verb stops them at this share of the estimate
FEW_STEPS = 16
MANY_STEPS = 96


def enclose_band(bands: np.ndarray, suffices: Suffices | None = None) -> Ends:
    """Return both ends for a matrix in band storage, with zeros in its unused tails."""
    width = bands.shape[0] - 1
    n = bands.shape[1]
    if not np.isfinite(bands).all():
        return math.nan, math.nan
    if width > NARROW and bands.size > EXACT_SEARCH_ENTRIES:
        lower = scipy.sparse.dia_array((bands[1:], -np.arange(1, width + 1)), (n, n)).tocsr()
        return enclose_sparse(lower + lower.conj().T + scipy.sparse.diags_array(bands[0]), suffices)
    moduli = np.abs(bands[1:], dtype=float)
    radii = moduli.sum(axis=0)
    for k, band in enumerate(moduli, 1):
        radii[k:] += band[: n - k]
    scale = _unit(max(radii.max(), np.abs(bands[0]).max()))
    precision = max(float(np.finfo(bands.dtype).eps) / 8, EPS)

    def least(sign: int) -> float:
        unit = np.multiply(bands, sign / scale, dtype=np.result_type(bands.dtype, float), order="F")
        unit[0] = diagonal = _lowered(unit[0].real, radii, bands.dtype)
        discs = _discs(diagonal, radii / scale, 2 * width)
        estimate = min(diagonal.min(), _near(unit, int(discs.argmin()), discs.min()))
        spread = np.ptp(diagonal) + moduli.max(initial=0) / scale
        search = _search_for(diagonal, spread, accuracy_for(bands.size, precision))
        sure = discs.min()
        stride = 0.0 if bands.size > EXACT_SEARCH_ENTRIES else math.inf
        found = search.one_at_a_time(
            _in_band(unit, sure), Bracket(sure, estimate, sure, stride)
        ).sure
        plain = _lowered(sign * bands[0].real.astype(float), radii, bands.dtype)
        return _unscaled(found, scale, plain, radii, 2 * width)

    return least(1), -least(-1)


def enclose_sparse(
    matrix: SciPyMatrix, suffices: Suffices | None = None, may_factor: bool = True
) -> Ends:
    """Return both ends for a SciPy matrix. `suffices(outer, inner)` may accept a cheap interval.

    Unless it `may_factor`, weighted discs stand in for a sparse factorisation.
    """
    if not np.isfinite(matrix.data).all():
        return math.nan, math.nan
    pattern = pattern_of(matrix)
    n = matrix.shape[0]
    position, width = pattern.narrow_order
    if width <= NARROW or n * (width + 1) <= EXACT_SEARCH_ENTRIES:
        return enclose_band(_as_bands(matrix, position, width))
    scale = _unit(np.abs(matrix.data).max())
    given = matrix.dtype
    matrix = matrix.astype(np.result_type(given, float))
    plain = matrix.diagonal().real
    plain_radii = abs(matrix - scipy.sparse.diags_array(plain)) @ np.ones(n)
    matrix = matrix / scale
    diagonal = matrix.diagonal().real
    off = matrix - scipy.sparse.diags_array(diagonal)
    edges = abs(off)
    terms = int(np.diff(matrix.indptr).max())
    radii = edges @ np.ones(n)
    diagonals = [_lowered(sign * diagonal, radii, given) for sign in (1, -1)]
    sure = np.array([_discs(d, radii, terms).min() for d in diagonals])
    accuracy = COARSE_ACCURACY if suffices or n * width**2 <= BAND_WORK else SPARSE_ACCURACY

    def in_given_units(ends: np.ndarray) -> Ends:
        lo, negated = (
            _unscaled(end, scale, _lowered(sign * plain, plain_radii, given), plain_radii, terms)
            for end, sign in zip(ends, (1, -1), strict=True)
        )
        return lo, -negated

    # A constant vector is the lowest mode of a Laplacian, to which Lanczos converges slowly.
    mean = matrix.data.sum().real / n
    estimates = np.array([min(diagonal.min(), mean), -max(diagonal.max(), mean)])

    for steps in (FEW_STEPS, MANY_STEPS):
        ritz, uncertainties = ritz_estimates(matrix.dot, n, matrix.dtype, steps)
        estimates = np.minimum(estimates, ritz)
        searches = [_search_for(d, -estimates.sum(), accuracy) for d in diagonals]
        slow_sides = [0, 1]
        if (
            n * width**2 > QUICK_WORK
            and steps == FEW_STEPS
            and searches[0].is_open(sure[0], estimates[0])
        ):
            for weights in _inverse_iterates(diagonals[0], edges):
                sure[0] = max(
                    sure[0], _discs(diagonals[0], edges @ weights / weights, terms + 1).min()
                )
                estimates[0] = min(
                    estimates[0], (weights @ (matrix @ weights)).real / (weights @ weights)
                )
                if not searches[0].is_open(sure[0], estimates[0]) or (
                    suffices and sure[0] > CLOSE * estimates[0]
                ):
                    slow_sides = [1]
                    break
        for side in slow_sides:
            goal = estimates[side] - searches[side].allowed(estimates[side])
            sure[side] = _weighted_discs(diagonals[side], edges, terms, sure[side], goal, steps)
        outer = in_given_units(sure)
        inner = (estimates[0] * scale, -estimates[1] * scale)
        if not any(map(Search.is_open, searches, sure, estimates)) or (
            suffices and n * width**2 > QUICK_WORK and suffices(outer, inner)
        ):
            return outer

    for side, sign in enumerate((1, -1)):
        if not searches[side].is_open(sure[side], estimates[side]):
            continue
        signed = sign * off + scipy.sparse.diags_array(diagonals[side])
        if n * width**2 <= BAND_WORK:
            trial = _in_band(_as_bands(signed, position, width), sure[side])
        elif may_factor and pattern.factoring_seconds(costs.OPTIONAL_ENDS) < costs.OPTIONAL_ENDS:
            trial = _in_sparse(superlu.in_order(signed, pattern.elimination))
        else:
            sure[side] = _weighted_discs(
                diagonals[side], edges, terms, sure[side], estimates[side], 8 * MANY_STEPS
            )
            continue
        start = Bracket(sure[side], estimates[side], sure[side], uncertainties[side])
        sure[side] = searches[side].one_at_a_time(trial, start).sure
    return in_given_units(sure)


def _unscaled(
    end: float, scale: float, diagonal: np.ndarray, radii: np.ndarray, terms: int
) -> float:
    """Return a lower end for M from one for M/scale, whose least entries may have underflowed."""
    if np.min(radii, where=radii > 0, initial=np.inf) < TINY * scale:
        end -= EPS * abs(end)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.fmax(
            (end - (terms + 1) * TINY) * scale - TINY, _discs(diagonal, radii, terms).min()
        )


def lowest_vector(bands: np.ndarray, end: float, iterations: int) -> np.ndarray:
    """Return the unit eigenvector of the least eigenvalue, which lies above a sure `end`.

    A coarse end is first raised to the last digit, since it would mix the eigenvectors near it.
    """
    if not np.isfinite(end):
        return np.full_like(bands[0], np.nan)
    scale = _unit(np.abs(bands).max())
    shifted = np.multiply(bands, 1 / scale, dtype=np.result_type(bands.dtype, float))
    end /= scale
    if bands.size > EXACT_SEARCH_ENTRIES:
        search = _search_for(shifted[0].real, math.inf, 2 * EPS)
        start = Bracket(end, shifted[0].real.min(), end)
        end = search.one_at_a_time(_in_band(shifted, end), start).sure
    shifted[0] -= end - 4 * EPS * abs(end) - EPS**2
    shifted[0] *= 1 + 2 * _band_margin(shifted)
    factor = scipy.linalg.cholesky_banded(shifted, lower=True)
    vector = _start(bands.shape[1])
    for _ in range(iterations):
        vector = scipy.linalg.cho_solve_banded((factor, True), vector)
        vector /= scipy.linalg.norm(vector)
    return vector.astype(bands.dtype)


def _start(n: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-0.9, 1.1, n)


def _band_margin(bands: np.ndarray) -> float:
    """A band's computed factor is exact for a change of at most this share of its diagonal."""
    return (2 * len(bands) - 1) * (len(bands) + 3) * unit_roundoff(bands)


def _search_for(diagonal: np.ndarray, spread: float, accuracy: float) -> Search:
    sizes = np.abs(diagonal)
    floor = EPS * max(float(np.min(sizes, where=sizes > 0, initial=1)), TINY**0.5)
    return Search(EPS, accuracy, float(spread), floor, floor * (1 if accuracy < 1e-9 else 1024))


def _in_band(bands: np.ndarray, sure: float) -> Trial:
    width = bands.shape[0] - 1
    n = bands.shape[1]
    factor, solve = scipy.linalg.get_lapack_funcs(("pbtrf", "pbtrs"), (bands,))
    margin = _band_margin(bands)
    diagonal = bands[0].real.copy()
    work = np.empty_like(bands, order="F")

    def trial(shift: float) -> tuple[float, float, float]:
        work[:] = bands
        work[0] = (diagonal - shift) * (1 - margin) - TINY / EPS
        lower, failed_at = factor(work, lower=1, overwrite_ab=1)
        if failed_at:
            return -math.inf, _near(bands, failed_at, sure), 0.0
        if width <= NARROW or bands.size <= EXACT_SEARCH_ENTRIES:
            return shift, math.inf, 0.0
        return shift, *_by_inverse(lambda v: solve(lower, v, lower=1)[0], n, bands.dtype, shift)

    return trial


def _near(bands: np.ndarray, row: int, sure: float) -> float:
    """Return the least eigenvalue of the rows around one, where that is cheap beside the whole."""
    if bands.size <= EXACT_SEARCH_ENTRIES or bands.shape[0] > NARROW + 1:
        return math.inf
    window = bands[:, max(row - WINDOW, 0) : row + WINDOW]
    search = _search_for(window[0].real, 1.0, COARSE_ACCURACY / 16)
    return search.one_at_a_time(
        _in_band(window, sure), Bracket(sure, window[0].real.min(), sure)
    ).above


def _in_sparse(matrix: scipy.sparse.csc_array) -> Trial:
    diagonal = matrix.diagonal().real
    n = matrix.shape[0]

    def trial(shift: float) -> tuple[float, float, float]:
        factor = superlu.ldl(superlu.moved(matrix, -shift))
        if factor is None or not (factor.pivots > 0).all() or not (diagonal > shift).all():
            return -math.inf, math.inf, 0.0
        proved = shift - factor.slack.max() - EPS * abs(shift)
        return proved, *_by_inverse(factor.solve, n, matrix.dtype, shift)

    return trial


def _by_inverse(
    solve: Callable[[np.ndarray], np.ndarray], n: int, dtype: DTypeLike, shift: float
) -> tuple[float, float]:
    """Return an estimate from Lanczos' iteration with (M − shift)⁻¹, and its uncertainty."""
    (_, negated), (_, uncertainty) = ritz_estimates(solve, n, dtype, FEW_STEPS)
    return shift - 1 / negated, uncertainty / negated**2


def ritz_estimates(
    multiply: Callable[[np.ndarray], np.ndarray],
    n: int,
    dtype: DTypeLike,
    steps: int,
    metric: Callable[[np.ndarray], np.ndarray] = lambda v: v,
) -> tuple[np.ndarray, np.ndarray]:
    """Return estimates of the least eigenvalues of M and −M, and how far each moved of late.

    M is self-adjoint in the inner product of the `metric`.
    """

    def length(v: np.ndarray) -> float:
        return math.sqrt(abs(np.vdot(v, metric(v))))

    current = _start(n).astype(dtype)
    current /= length(current)
    previous = current
    alphas = []
    betas = [0.0]
    for _ in range(steps):
        image = multiply(current) - betas[-1] * previous
        alphas.append(np.vdot(metric(current), image).real)
        image -= alphas[-1] * current
        betas.append(length(image))
        if not betas[-1] > EPS**0.5 * abs(alphas[-1]):
            break
        previous = current
        current = image / betas[-1]
    late, early = (
        scipy.linalg.eigvalsh_tridiagonal(alphas[:k], betas[1:k])[[0, -1]] * [1, -1]
        for k in (len(alphas), max(len(alphas) // 2, 1))
    )
    return late, np.abs(early - late)


def _discs(diagonal: np.ndarray, radii: np.ndarray, terms: int) -> np.ndarray:
    """Return the left ends of Gershgorin's discs, rounded down."""
    return diagonal - (radii + EPS * ((terms + 2) * radii + (radii > 0) * np.abs(diagonal)))


def _weighted_discs(
    diagonal: np.ndarray, edges: SciPyMatrix, terms: int, sure: float, goal: float, steps: int
) -> float:
    """Raise `sure` by the discs of V⁻¹MV, with V > 0 nearing a Perron vector, as hubs need."""
    weights = np.ones_like(diagonal)
    lift = (diagonal.max() - diagonal) + (diagonal.max() - sure) / 64
    for _ in range(steps):
        if sure >= goal:
            break
        image = edges @ weights
        sure = max(sure, _discs(diagonal, image / weights, terms + 1).min())
        weights = image + lift * weights
        weights = np.maximum(weights / weights.max(), TINY**0.25)
    return sure


def _inverse_iterates(diagonal: np.ndarray, edges: SciPyMatrix) -> Iterator[np.ndarray]:
    """Yield positive weights near the lowest mode of the matrix that has these moduli.

    That matrix is negative off its diagonal.

    Their discs nearly reach the least eigenvalue of a Laplacian, with no factorisation.
    """
    weights = np.ones((diagonal.size, 1))
    for _ in range(INVERSE_ITERATES * (diagonal.min() > 0)):
        with np.errstate(all="ignore"):
            weights, _, left = conjugate_gradients(
                lambda x: diagonal[:, None] * x - edges @ x,
                diagonal,
                weights,
                CONJUGATE_STEPS,
                1e-6,
            )
        if not (left <= 1e-6 and TINY**0.25 * weights.max() < weights.min()):
            return
        weights /= weights.max()
        yield weights[:, 0]


def _lowered(diagonal: np.ndarray, radii: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """In single precision, the verbs cannot use an end that rounding the diagonal would move."""
    eps = float(np.finfo(dtype).eps)
    return diagonal - 4 * eps * np.abs(diagonal) * (radii > 0) if eps > EPS else diagonal


def _unit(size: float) -> float:
    return 2.0 ** min(max(math.frexp(size)[1], -1000), 1000)


def _as_bands(matrix: SciPyMatrix, position: np.ndarray, width: int) -> np.ndarray:
    entries = matrix.tocoo()
    rows, columns = position[entries.row], position[entries.col]
    bands = np.zeros((width + 1, position.size), matrix.dtype, order="F")
    below = rows >= columns
    bands[(rows - columns)[below], columns[below]] = entries.data[below]
    return bands
