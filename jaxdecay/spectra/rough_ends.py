"""An interval that surely holds the spectrum, for the cost of a few dozen products.

It serves a route that is itself far cheaper than a factorisation.
"""

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.kernels import kernel
from jaxdecay._jax.loops import batch_maximum, planned_either
from jaxdecay._jax.tracing import frozen, is_traced, known
from jaxdecay._types import Interval
from jaxdecay.functions.sufficiency import Suffices
from jaxdecay.operators import Matrix, Sparse
from jaxdecay.operators.lattice import LatticeGraph
from jaxdecay.spectra import ends
from jaxdecay.spectra.known_ends import FEW_STEPS, QUICK_WORK

MANY_MORE_TERMS = 4.0  # an interval that costs more than this factor is worth a search
SEARCH_WORK = 2**38  # n · bandwidth² up to which traced code holds such a search
MODE_ACCURACY = 1e-3  # of the weights, whose discs are sure whatever they are


def may_factor(matrix: Matrix) -> bool:
    """Return whether a factorisation is within reach, without ordering the matrix for one."""
    return band_work(matrix) <= SEARCH_WORK


def certify_roughly(
    matrix: Matrix, suffices: Suffices, guess: Array | None = None, may_search: bool = True
) -> Interval:
    """Return an interval with no derivative. It is the same for a whole batch of functions.

    Args:
        matrix: A matrix that carries no interval.
        suffices: The test of whether an interval serves the function.
        guess: Positive weights that are like the lowest mode. By default they are all 1.
        may_search: Whether factorisations may improve an interval that serves badly.
    """
    matrix, guess = frozen((matrix, guess))
    may_ask = is_traced(matrix) or not is_traced(frozen(suffices.f))
    if may_search and (band_work(matrix) <= QUICK_WORK or (may_factor(matrix) and not may_ask)):
        return ends.certify(matrix)
    first = _by_guess(matrix, guess)
    outer, inner = planned_either(
        _fails(suffices, *first) if may_ask else True,
        lambda: ends.by_lowest_mode(matrix, *first, guess, MODE_ACCURACY),
        lambda: first,
    )
    if not (may_search and may_ask):
        return outer
    is_poor = _fails(suffices._replace(more_terms=MANY_MORE_TERMS), outer, inner)
    if not is_traced(matrix):
        return ends.certify(matrix, suffices) if is_poor else outer
    if may_factor(matrix) and ends.can_factor(matrix):
        return ends.search_unless(xp.logical_not(is_poor), outer, matrix)
    return outer


def _fails(suffices: Suffices, outer: Interval, inner: Interval) -> Array | bool:
    is_enough = suffices(outer, inner)
    seen = known(is_enough)
    return batch_maximum(~is_enough) if seen is None else not seen


def band_work(matrix: Matrix) -> float:
    """Return n · bandwidth². A grid needs no ordering to tell that."""
    n = matrix.shape[0]
    if isinstance(matrix, Sparse) and isinstance(matrix._graph, LatticeGraph):
        lattice = matrix._graph.lattice
        return n * (n / max(lattice.grid) * max(lattice.reach) * (1 + any(lattice.periodic))) ** 2
    return n * float(matrix._narrow_width()) ** 2


@kernel(seconds=ends.products_seconds(FEW_STEPS))
def _by_guess(matrix: Matrix, guess: Array | None) -> tuple[Interval, Interval]:
    """Return a sure interval, and one that the spectrum spans."""
    weights = xp.ones_like(matrix._diagonal()) if guess is None else guess
    return ends.by_weights(matrix, ends.by_discs(matrix), ends.by_ritz(matrix), weights)
