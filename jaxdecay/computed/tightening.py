"""The "krylov" method: the least of the a-priori bound, and of what is computed plus its error.

The cheapest route is sharp down to the rounding of its column. Past that, in the far tail, a long
polynomial takes over: an entry d steps out receives only its terms of degree d and more.
"""

import math

import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.checks import MAX_ENTRIES, check_size
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps, log_largest
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.tracing import frozen, is_traced, surely
from jaxdecay._types import Index, Interval
from jaxdecay.bounds.evaluate import Outcome
from jaxdecay.bounds.problem import Problem
from jaxdecay.computed.entries import by_entry
from jaxdecay.computed.heat import by_heat_kernels, has_heat_kernels, heat_entries
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import log_norm
from jaxdecay.functions.exponential import Exp
from jaxdecay.operators.base import Operator
from jaxdecay.spectra.attached import pinned
from jaxdecay.values.polynomial.degrees import Approximand, least_degree

LEAST_DEGREE = 256  # also that under tracing
MOST_DEGREE = 4096
WORK_ARRAYS = 8  # each as large as the columns


def tightened(
    f: Function,
    problem: Problem,
    a_priori: Outcome,
    rows: Index | None,
    columns: Index,
    degree: int | None,
    logarithm: bool,
) -> Outcome:
    """Return the bounds at these entries, or with no `rows` on a column, brought down.

    f is the caller's own: the host would take the problem's rounded parameters for exact.
    """
    assert problem.A is not None
    if a_priori.values.size == 0 or surely(np.logical_not, a_priori.converged):
        return a_priori
    lo, hi, _ = problem.whole.frame
    log_size = log_norm(*frozen((problem.f, lo, hi)))
    if surely(lambda log: log > log_largest(log) - 1, log_size):  # only the logs have a value
        return a_priori
    A = _with_intervals(problem)
    every = rows or np.ix_(*(np.arange(n, dtype=np.int32) for n in problem.A.grid))
    entries = problem.A._flat_index(every), problem.A._flat_index(columns)
    far_degree = _degree_for_far_tail(problem, log_size) if degree is None else degree
    held = A.shape[0] * WORK_ARRAYS
    fits = held <= MAX_ENTRIES
    held_by_factors = heat_entries(problem, far_degree) if has_heat_kernels(problem) else math.inf
    check_size(min(held, held_by_factors), 'The columns for "krylov"', "Use an a-priori method.")
    by_factors = held_by_factors <= MAX_ENTRIES

    found = []
    # For an exponential, the factors' kernels are the entries themselves.
    is_served = by_factors and isinstance(problem.f, Exp)
    if fits and not is_served and (near := by_entry(f, A, *entries, degree)):
        found.append(near.bounds)
        if near.is_sharp:
            return _least(a_priori, found, logarithm)
    if by_factors:
        found.append(by_heat_kernels(problem, rows, columns, far_degree))
    elif degree is None and (far := by_entry(f, A, *entries, far_degree)):
        found.append(far.bounds)
    return _least(a_priori, found, logarithm)


def _with_intervals(problem: Problem) -> Operator:
    """Return the operator as the routes take it, with the interval that the problem certified."""
    assert problem.A is not None
    return pinned(problem.A._flattened(), Interval(*problem.whole.frame[:2]))


@kernel("logarithm")
def _least(outcome: Outcome, found: list[Array], logarithm: bool) -> Outcome:
    """NaN in what was found is no bound; NaN in the outcome stays."""
    values = outcome.values
    for bounds in found:
        others = round_up(xp.log(bounds)) if logarithm else bounds
        values = xp.where(others < values, others, values)
    return outcome._replace(values=values)


def _degree_for_far_tail(problem: Problem, log_size: Array) -> int:
    """Return a power of two at which the series of f has fallen to the precision⁴."""
    f, (lo, hi, _) = frozen((problem.f, problem.whole.frame))
    if is_traced(f, lo, hi):
        return LEAST_DEGREE
    log_tol = float(log_size) + 4 * math.log(eps(lo))
    needed = least_degree(Approximand(f, lo, hi), log_tol, refuses_overflow=False)
    return int(np.clip(2 ** needed.bit_length(), LEAST_DEGREE, MOST_DEGREE))
