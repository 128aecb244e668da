"""The "krylov" method: the least of "best", of the computed entry plus its error, and of a mixture.

The computed entry is the sharpest down to the rounding of its column. Past that, in the far tail,
a Laplace mixture of computed columns of e^(−τM) takes over.
"""

import math

import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.checks import check_size
from jaxdecay._core.kernels import compiled
from jaxdecay._core.numerics import eps
from jaxdecay._core.rounding import ROUNDING_ULPS
from jaxdecay._jax.tracing import frozen, is_traced, known
from jaxdecay.bounds.a_priori import Bounds
from jaxdecay.bounds.kernels.setting import Problem
from jaxdecay.bounds.outcome import NotApplicableError, Outcome
from jaxdecay.bounds.quadrature.shared import MOST_SHARED_NODES
from jaxdecay.computed import entries as computed_entries
from jaxdecay.computed import mixture as computed_mixture
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import log_norm
from jaxdecay.functions.exponential import Exp
from jaxdecay.operators import Operator
from jaxdecay.spectra.attached import pinned
from jaxdecay.values.polynomial.degrees import Approximand, least_degree

DEGREES = (256, 4096)  # the range in which the degree is chosen


def tightened(
    f: Function,
    A: Operator,
    problem: Problem,
    best: Bounds,
    degree: int | None,
    logarithm: bool = False,
    on_grid: bool = False,
) -> Outcome:
    """`best`, at listed entries or on a whole column, brought down by what is computed.

    f is the caller's own: the host would take the problem's rounded parameters for exact.
    """
    outcome = best.outcome
    if outcome.values.size == 0 or known(outcome.converged) == np.False_:
        return outcome
    applies = _mixture_applies(problem, best)
    entries = None
    # For an exponential, the mixture is the computed entry.
    if not isinstance(problem.f, Exp):
        rows = best.rows
        offsets = best.offsets
        if on_grid:
            rows = _spread(rows)
            offsets = _spread(offsets)
        steps = _steps(offsets, tuple(factor._stride for factor in problem.factors))
        A = pinned(A, problem.interval)
        entries = computed_entries.at_entries(
            f, A, tuple(rows), tuple(best.columns), steps, degree, applies is True
        )
    if applies is not False and not (entries and entries.is_sharp):
        try:
            degree = _mixture_degree(problem, degree)
            mixed = (
                computed_mixture.on_column(problem, best, degree)
                if on_grid
                else computed_mixture.at_entries(problem, best, degree, logarithm)
            )
            outcome = _least(outcome, mixed.values, False)
        except ValueError:  # past its size limit
            if entries is None:
                raise
    elif entries is None:
        raise ValueError(
            'The columns for "krylov" are past the size limit. Ask for fewer columns j, or use '
            'method="best".'
        )
    return outcome if entries is None else _least(outcome, entries.bounds, logarithm)


def _spread(parts: list[Array]) -> list[Array]:
    """One vector for each factor, each along its own axis."""
    return [part.reshape((-1,) + (1,) * (len(parts) - 1 - axis)) for axis, part in enumerate(parts)]


@compiled("strides")
def _steps(offsets: list[Array], strides: tuple[int, ...]) -> Array:
    """The distances; −1 where no path joins the indices."""
    offsets = xp.broadcast_arrays(*offsets)
    total = sum(-(-offset // stride) for offset, stride in zip(offsets, strides, strict=True))
    return xp.where(xp.stack(offsets).min(axis=0) < 0, -1, total)


@compiled("take_log")
def _least(outcome: Outcome, others: Array, take_log: bool) -> Outcome:
    """NaN among the others is no bound; NaN in the outcome stays."""
    if take_log:
        others = xp.log(others)
        others += ROUNDING_ULPS * eps(others) * (1 + xp.abs(others))
    return outcome._replace(values=xp.where(others < outcome.values, others, outcome.values))


def _mixture_applies(problem: Problem, best: Bounds) -> Array | bool:
    """Whether f is a Laplace mixture on this spectrum; a plain Boolean unless that is traced."""
    try:
        flag = computed_mixture.applies(*frozen((problem.f, best.setting)))
    except NotApplicableError:
        return False
    return flag if known(flag) is None else bool(flag)


def _mixture_degree(problem: Problem, degree: int | None) -> int:
    """By default a power of two at which the series of f has fallen to the precision⁴."""
    f, (lo, hi) = frozen(problem[:2])
    if degree is None and is_traced(f, lo, hi):
        degree = DEGREES[0]
    elif degree is None:
        log_tol = float(log_norm(f, lo, hi)) + 4 * math.log(eps(lo))
        needed = least_degree(Approximand(f, lo, hi), log_tol, refuses_overflow=False)
        degree = int(np.clip(2 ** needed.bit_length(), *DEGREES))
    whole = any(factor._stride == 1 for factor in problem.factors)
    held = max(degree, *(factor.shape[0] * whole for factor in problem.factors))
    check_size(MOST_SHARED_NODES * held, 'The columns for "krylov"', "Use an a-priori method.")
    return degree
