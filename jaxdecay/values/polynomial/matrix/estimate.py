"""The time that a polynomial takes for all the columns of a matrix."""

import math
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxdecay._core import costs
from jaxdecay._core.numerics import eps
from jaxdecay._types import Tol
from jaxdecay.operators import Operator
from jaxdecay.values.polynomial.matrix.blocks import NARROW, width_as_band
from jaxdecay.values.polynomial.matrix.probing import shell_sizes
from jaxdecay.values.polynomial.matrix.windows import CLUSTER
from jaxdecay.values.polynomial.series import Series
from jaxdecay.values.tolerance import DROPPED

TRIAL_COLUMNS = 3
FEW_ROWS = 32  # a column of a long series hardly has fewer, and the trial costs about as many
THREADS = 2  # that share the windows, on the machine that the costs describe


def matrix_seconds(A: Operator, degree: int, diagonal: bool, most_rows: float = math.inf) -> float:
    """Return the rough time for all columns, if none needs more than `most_rows`.

    Short of that, the width that they need is a generous guess.
    """
    n = A.shape[0]
    width = width_as_band(A)
    steps = degree / (1 + diagonal)
    if width is None:
        balls = np.minimum(np.cumsum(shell_sizes(A, math.ceil(steps))), most_rows)
        rows = np.minimum(balls + CLUSTER, n)
        mean = (rows.sum() + rows[-1] * (steps + 1 - rows.size)) / (steps + 1)
        terms = 3 + shell_sizes(A, 1)[:2].sum()
        return degree * n * (mean * terms * costs.IN_SPARSE + costs.WINDOW_STEP / CLUSTER)
    # The entries of a wide band mostly fall with their offset, and then spread more slowly.
    spread = steps * (width if width < NARROW else math.sqrt(width))
    rows = min(2 * width + min(spread, most_rows), 2 * n)
    each = (2 * width + 1) * (
        costs.ELEMENTWISE if width < NARROW else costs.IN_BLOCK
    ) + costs.ELEMENTWISE
    return degree * (n * rows * each + costs.WINDOW_STEP)


def dropping_seconds(
    A: Operator,
    ends: tuple[Array, Array],
    degree: int,
    diagonal: bool,
    tol: Tol,
    series: Callable[[], Series],
) -> float:
    """Return the same for plain values, whose small entries are dropped.

    The entries may fall far sooner than the degree suggests. So before a guess leads to a warning,
    a few columns are tried, unless even the narrowest would take long.
    """
    if (guess := matrix_seconds(A, degree, diagonal)) <= costs.LONG_CALL:
        return guess
    if (least := matrix_seconds(A, degree, diagonal, FEW_ROWS) / THREADS) > costs.LONG_CALL:
        return least
    found = series()
    allowed = eps(found.size) * float(found.size) if tol is None else float(tol)
    rows = _mean_rows(A, ends, found.coefficients, DROPPED * allowed / found.coefficients.size)
    return matrix_seconds(A, degree, diagonal, rows) / THREADS


def _mean_rows(
    A: Operator, ends: tuple[Array, Array], coefficients: Array, allowance: float
) -> float:
    """Return how many rows of a column pass the allowance, in a step of Clenshaw's recurrence."""
    lo, hi = map(float, ends)
    matrix = A.to_scipy()
    n = A.shape[0]
    columns = np.arange(TRIAL_COLUMNS)
    sources = (columns + 1) * n // (TRIAL_COLUMNS + 1)
    current = np.zeros((n, TRIAL_COLUMNS), np.result_type(A.dtype, coefficients.dtype, float))
    previous = current
    total = 0
    for coefficient in np.asarray(coefficients)[::-1]:
        following = (matrix @ current - (lo + hi) / 2 * current) * (4 / (hi - lo)) - previous
        following[sources, columns] += coefficient
        # On a bipartite graph, every other row of one term may be 0.
        total += int(np.count_nonzero(np.maximum(abs(following), abs(current)) > allowance))
        current, previous = following, current
    return total / (TRIAL_COLUMNS * coefficients.size)
