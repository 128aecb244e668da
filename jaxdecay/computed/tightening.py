"""The "krylov" method: the least of the a-priori bound, and of what is computed plus its error.

The cheapest route is sharp down to the rounding of its column. Past that, in the far tail, a long
polynomial takes over: an entry d steps out receives only its terms of degree d and more.
"""

import contextlib
import math

import numpy as np
from jax import Array

from jaxdecay._core.checks import MAX_ENTRIES, check_size
from jaxdecay._core.numerics import eps, log_largest
from jaxdecay._jax.tracing import frozen, is_traced, surely
from jaxdecay._types import Index, Interval
from jaxdecay.bounds.evaluate import Outcome
from jaxdecay.bounds.problem import Problem
from jaxdecay.computed.entries import WORK_ARRAYS, Computed, by_entry, least_with
from jaxdecay.computed.heat import by_heat_kernels, has_heat_kernels, heat_entries
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import log_norm
from jaxdecay.functions.exponential import Exp
from jaxdecay.operators.base import Operator
from jaxdecay.spectra.attached import pinned
from jaxdecay.values.polynomial.degrees import Approximand, least_degree
from jaxdecay.values.tolerance import OutOfReachError

LEAST_DEGREE = 256  # also that under tracing
MOST_DEGREE = 4096


def tightened(
    f: Function,
    problem: Problem,
    a_priori: Outcome,
    rows: Index | None,
    columns: Index,
    logarithm: bool,
    degree: int | None,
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
    by_whole, by_factors = _what_fits(problem, far_degree)
    found = []
    # For an exponential, the factors' kernels are the entries themselves.
    is_served = by_factors and isinstance(problem.f, Exp)
    near = _if_in_reach(f, A, *entries, degree) if by_whole and not is_served else None
    if near:
        found.append(near.bounds)
    has_far_tail = not (near and near.is_sharp)
    if has_far_tail and by_factors:
        found.append(by_heat_kernels(problem, rows, columns, far_degree))
    elif has_far_tail and degree is None and (far := _if_in_reach(f, A, *entries, far_degree)):
        found.append(far.bounds)
    return a_priori._replace(values=least_with(a_priori.values, found, logarithm))


def _what_fits(problem: Problem, far_degree: int) -> tuple[bool, bool]:
    """Return whether a column of the whole does, and the heat kernels of its factors."""
    assert problem.A is not None
    whole = problem.A.shape[0] * WORK_ARRAYS
    factors = heat_entries(problem, far_degree) if has_heat_kernels(problem) else math.inf
    check_size(min(whole, factors), 'The columns for "krylov"', "Use an a-priori method.")
    return whole <= MAX_ENTRIES, factors <= MAX_ENTRIES


def _if_in_reach(
    f: Function, A: Operator, rows: Index, columns: Index, degree: int | None
) -> Computed | None:
    with contextlib.suppress(OutOfReachError):
        return by_entry(f, A, rows, columns, degree)
    return None


def _with_intervals(problem: Problem) -> Operator:
    """Return the operator as the routes take it, with the interval that the problem certified."""
    assert problem.A is not None
    return pinned(problem.A._flattened(), Interval(*problem.whole.frame[:2]))


def _degree_for_far_tail(problem: Problem, log_size: Array) -> int:
    """Return a power of two at which the series of f has fallen to the precision⁴."""
    f, (lo, hi, _) = frozen((problem.f, problem.whole.frame))
    if is_traced(f, lo, hi):
        return LEAST_DEGREE
    log_tol = float(log_size) + 4 * math.log(eps(lo))
    needed = least_degree(Approximand(f, lo, hi), log_tol, refuses_overflow=False)
    return int(np.clip(2 ** needed.bit_length(), LEAST_DEGREE, MOST_DEGREE))
