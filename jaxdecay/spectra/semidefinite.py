"""Telling a singular matrix from an indefinite one, for a function that allows the first.

The certified end of a singular matrix lies a little below 0, by the rounding of its largest rows.
A small row may hide a true negative eigenvalue behind that. So each diagonal entry is raised by a
share of its own row, and the matrix counts as semidefinite only if that makes it so.
"""

import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.checks import require
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps
from jaxdecay._jax.extremes import max_or_nan, min_or_nan
from jaxdecay._jax.loops import when
from jaxdecay._jax.tracing import frozen, host_value, is_traced, known, surely
from jaxdecay._types import Flag
from jaxdecay.functions.base import Function
from jaxdecay.functions.powers import Power
from jaxdecay.functions.terms import parts_of_kind
from jaxdecay.operators import Matrix, Operator
from jaxdecay.operators.pencil import Pencil, ScaledPair
from jaxdecay.spectra import ends
from jaxdecay.spectra.known_ends import BAND_WORK
from jaxdecay.spectra.rough_ends import band_work
from jaxdecay.spectra.traced_ends import gershgorin


def check_semidefinite(f: Function, A: Operator, lo: Array, start: Array) -> Flag:
    """Check that A − start·I is semidefinite, if the certified end `lo` was raised to `start`."""
    f, A, lo, start = frozen((f, A._bare(), lo, start))
    if all(surely(lambda p: p <= 0, power.p) for power in parts_of_kind(f, Power)):
        return True
    if not is_traced(lo, start) and not host_value(start) > host_value(lo):
        return True
    inputs = (list(A._factors()), lo, start)
    lifted, goal, is_in_doubt = _lifted(
        *(_as_matrix(A, lo, start) if isinstance(A, Pencil) else inputs)
    )

    def by_search() -> Array:
        return _reach([ends.certify(matrix).lo for matrix in lifted], goal)

    if known(is_in_doubt) is not None:
        ok = by_search() if is_in_doubt else np.True_
    elif _is_worth_tracing_a_search(lifted):
        ok = when(is_in_doubt, by_search, xp.array(True))
    else:
        ok = ~is_in_doubt
    return require(
        ok,
        lambda: (
            f"The spectrum passes the singularity of {f!r} at {float(start):.6g}: λmin can be "
            f"certified only down to {float(lo):.6g}, and rounding in {lo.dtype} does not explain "
            "that. Check the matrix, or shift the function with "
            f"f.shift({2 * float(start - lo):.3g})."
        ),
    )


@kernel()
def _as_matrix(pencil: Pencil, lo: Array, start: Array) -> tuple[list[Matrix], Array, Array]:
    """The same question about K − start·M."""
    pair = ScaledPair.of(pencil)
    return [pair.combined(1, -start)], (lo - start) * pair.sizes()(0, 1), xp.zeros_like(lo)


def _is_worth_tracing_a_search(factors: list[Matrix]) -> bool:
    """Among rows that are alike it shows no more, and a large one reserves its memory in vain."""
    are_alike = all(matrix._has_constant_diagonal() for matrix in factors)
    return not are_alike and max(map(band_work, factors)) <= BAND_WORK


@kernel()
def _lifted(factors: list[Matrix], lo: Array, start: Array) -> tuple[list[Matrix], Array, Array]:
    """Raise the factors' diagonals.

    Returns:
        The raised factors.
        The number that their least eigenvalues must add up to.
        Whether that is still in doubt, after the end `lo` and Gershgorin's discs.
    """
    share = eps(lo) ** (2 / 3)
    lifted = []
    by_end = lo
    by_discs = by_diagonal = xp.zeros_like(lo)
    for matrix in factors:
        diagonal = matrix._diagonal()
        radii = matrix._radii()
        terms = matrix._row_terms()
        sizes = xp.abs(diagonal) + radii
        lift = share * xp.minimum(sizes, terms * (xp.abs(diagonal) + xp.abs(start)))
        by_end += min_or_nan(lift)
        by_discs += gershgorin(diagonal + lift, radii, terms).lo
        by_diagonal += min_or_nan(diagonal + lift)
        # An empty row has no factorisation, and only its diagonal entry matters.
        lift = xp.where(sizes > 0, lift, max_or_nan(lift))
        lifted.append(matrix._with_diagonal(diagonal + lift))
    goal = start - share * xp.abs(start)
    is_in_doubt = (start > lo) & (by_end < goal) & (by_discs < goal)
    return lifted, xp.where(by_diagonal < goal, xp.inf, goal), is_in_doubt


@kernel()
def _reach(lower_ends: list[Array], goal: Array) -> Array:
    return xp.stack(lower_ends).sum() >= goal
