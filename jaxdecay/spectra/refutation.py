"""Trying to refute an interval or a gap that the caller gave, for far less than certifying it.

Lanczos' values lie within the spectrum's ends, so one outside the interval refutes it. The same
holds for (A − c)², which is at least r² if the gap (c − r, c + r) is true.
"""

from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike

from jaxdecay._arrays import xp
from jaxdecay._core.checks import require
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps
from jaxdecay._jax.tracing import frozen, host_value, is_traced, known
from jaxdecay._types import Flag, Interval, SciPyMatrix
from jaxdecay.factor import assembly
from jaxdecay.operators import Operator, Stencil
from jaxdecay.spectra import gaps
from jaxdecay.spectra.known_ends import EPS, ritz_estimates

WORK = 2**24  # products of two numbers that the steps may take, within the next two limits
FEWEST_STEPS, MOST_STEPS = 24, 256
MOST_ENTRIES = 2**24  # in a matrix that is tested
ENTRY_ULPS = 8  # of the norm: the claim may be about the entries before they were rounded
NOISE = 1024 * EPS  # in Lanczos' values, for a norm of 1


def check_diagonal(A: Operator, given: Interval, shown: tuple[ArrayLike, ArrayLike]) -> Flag:
    """Refuse an interval that misses a diagonal entry. `shown` has its ends before rounding."""
    holds, least, greatest = _holds_diagonal([factor._bare() for factor in A._factors()], given)
    return require(
        holds,
        lambda: (
            f"[{host_value(shown[0])}, {host_value(shown[1])}] cannot hold the spectrum: the "
            f"diagonal entries span [{host_value(least)}, {host_value(greatest)}]. Widen it, or "
            "call with_spectrum() to have one certified."
        ),
    )


@kernel()
def _holds_diagonal(factors: list[Any], ends: Interval) -> tuple[Array, Array, Array]:
    diagonals = [factor._diagonal() for factor in factors]
    least, greatest = xp.array([(d.min(), d.max()) for d in diagonals]).sum(axis=0)
    slack = 2 * eps(least) * sum(xp.abs(d).max() for d in diagonals) * (len(diagonals) - 1)
    return (ends.lo <= least + slack) & (greatest - slack <= ends.hi), least, greatest


def check_interval(A: Operator, given: Interval) -> Flag:
    """Refuse an interval that the spectrum is seen to leave. A traced or huge matrix passes."""
    A, given = frozen((A._bare(), given))
    if not _can_read(A):
        return True
    factors = [assembly.on_host(factor)[0] for factor in A._factors()]
    lo, hi = np.sum([_discs(factor) for factor in factors], axis=0)
    slack = ENTRY_ULPS * eps(given.lo) * max(-lo, hi)
    if not is_traced(given) and float(given.lo) <= lo + slack and hi - slack <= float(given.hi):
        return True
    least, greatest = map(float, np.sum([_spanned(factor) for factor in factors], axis=0))
    first, last = (end if is_traced(end) else host_value(end) for end in given)
    return require(
        (first <= least + float(slack)) & (greatest - float(slack) <= last),
        lambda: (
            f"[{first:.9g}, {last:.9g}] cannot hold the spectrum, which spans at least "
            f"[{least:.9g}, {greatest:.9g}]. Widen it, or call with_spectrum() to have one "
            "certified."
        ),
    )


def check_gap(A: Operator, given: Interval) -> Flag:
    """Refuse a gap that is seen to hold an eigenvalue, unless it is traced or the matrix huge."""
    A, given = frozen((A._bare(), given))
    if is_traced(given) or not _can_read(A):
        return True
    A = A._flattened()
    lo, hi = map(float, given)
    centre = lo / 2 + hi / 2
    size = float(_row_sum(A))
    slack = ENTRY_ULPS * eps(given.lo) * size
    distance = _distance_to_spectrum(A, centre, size + abs(centre))
    if distance + slack < hi / 2 - lo / 2:
        raise ValueError(
            f"({lo:.9g}, {hi:.9g}) is not a gap: an eigenvalue lies within {distance:.3g} of its "
            "centre. Leave out with_gap, and each call finds its own; or find one with "
            "jd.gap(A, point)."
        )
    return True


@kernel()
def _row_sum(A: Operator) -> Array:
    return A._row_sum()


def _can_read(A: Operator) -> bool:
    """Return whether the entries are known to this process, and few enough to copy to its host."""
    if isinstance(A, Stencil):  # its leaves may be single numbers
        entries: float = A.shape[0] * A._row_terms()
    else:
        entries = max(map(assembly.stored_entries, A._factors()))
    return entries <= MOST_ENTRIES and all(known(leaf) is not None for leaf in jax.tree.leaves(A))


def _distance_to_spectrum(A: Operator, point: float, size: float) -> float:
    """Return a bound from above, given one on the `size` of A − point."""
    if gaps.has_small_factors(A):
        return float(gaps.on_host(A, point).nearest.min()) + NOISE * size
    if not (assembly.stored_entries(A) <= MOST_ENTRIES and 0 < size < np.inf):
        return np.inf
    matrix = assembly.on_host(A)[0]
    moved = (matrix - point * scipy.sparse.eye_array(A.shape[0])).tocsr() / size
    steps = _steps(2 * moved.nnz)
    least = ritz_estimates(lambda v: moved @ (moved @ v), A.shape[0], moved.dtype, steps)[0][0]
    return size * (least + NOISE) ** 0.5


def _spanned(matrix: SciPyMatrix) -> np.ndarray:
    """Return the ends of an interval that the spectrum spans."""
    size = abs(matrix.data).max(initial=np.finfo(float).tiny)
    unit = matrix / size
    values = ritz_estimates(unit.dot, unit.shape[0], unit.dtype, _steps(unit.nnz))[0]
    return (values + NOISE * abs(values).max()) * [size, -size]


def _discs(matrix: SciPyMatrix) -> np.ndarray:
    diagonal = matrix.diagonal().real
    radii = abs(matrix).sum(axis=1) - abs(diagonal)
    return np.array([(diagonal - radii).min(), (diagonal + radii).max()])


def _steps(entries: int) -> int:
    return int(np.clip(WORK // max(entries, 1), FEWEST_STEPS, MOST_STEPS))
