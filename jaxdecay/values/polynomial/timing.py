"""The time of a recurrence, compiled and in NumPy."""

from jaxdecay._core import costs
from jaxdecay._types import Values
from jaxdecay.factor.assembly import stored_entries
from jaxdecay.operators import Banded, Operator

STEPS_TO_START = 10  # as long as it takes to normalise a matrix, and to bound the rounding


def product_seconds(A: Operator, degree: Values, columns: int, from_units: bool = False) -> Values:
    """Return the rough time of a recurrence.

    From a unit vector, it stays in a window of each band.
    """
    return costs.chebyshev(degree, _entries_read(A, degree, from_units) * columns)


def host_seconds(
    A: Operator, degree: int, columns: int, from_units: bool = False, method: str | None = None
) -> float:
    """Return the same for NumPy, by a scheme of this `method`."""
    steps = (degree + STEPS_TO_START) * len(A.grid)
    if from_units and not prefers_block(A, degree):
        seconds = columns * costs.host_products(steps, _entries_read(A, degree, True) / len(A.grid))
    else:
        seconds = costs.host_products(
            steps, _entries_read(A, degree, False) * columns / len(A.grid)
        )
    if method == "lanczos":
        orthogonalising = 4 * costs.ELEMENTWISE * degree**2 * A.shape[0] + costs.eigh((degree,))
        return seconds + columns * (
            costs.HOST_SERIES + 4 * steps * costs.HOST_STEP + orthogonalising
        )
    return seconds + (costs.eigh(A.grid) if method == "dense" else 0)


def prefers_block(A: Operator, degree: int) -> bool:
    """Return whether NumPy should take unit vectors as one block, and not each on its window.

    It has no `vmap`, so a window must save more than the overhead of a loop of its own.
    """
    saved = _entries_read(A, degree, False) - _entries_read(A, degree, True)
    return bool(costs.HOST_ENTRY * saved < costs.HOST_STEP)


def _entries_read(A: Operator, degree: Values, from_units: bool) -> Values:
    entries = stored_entries(A) + 2 * A.shape[0]
    for factor in A._factors():
        if from_units and isinstance(factor, Banded):
            share = (2.0 * degree + 1) * factor._stride / factor.shape[0]
            entries *= share + (1 - share) * (share > 1)
    return entries
