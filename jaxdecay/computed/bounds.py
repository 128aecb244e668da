"""The bounds at entries by each method. The default chooses by the structure and the shapes."""

import contextlib
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdecay._core import costs
from jaxdecay._core.checks import MAX_ENTRIES
from jaxdecay._types import Index
from jaxdecay.bounds.a_priori import a_priori, by_pivots_or, pivots_suffice
from jaxdecay.bounds.constant import is_walk_sharp
from jaxdecay.bounds.evaluate import Outcome, at_entries, on_column
from jaxdecay.bounds.methods import A_PRIORI, BEST, KRYLOV, METHODS
from jaxdecay.bounds.plan import NotApplicableError
from jaxdecay.bounds.problem import Problem, pose
from jaxdecay.bounds.refusals import explained
from jaxdecay.computed.budget import has_values
from jaxdecay.computed.entries import WORK_ARRAYS, by_entry, least_with
from jaxdecay.computed.far_tail import FarTail
from jaxdecay.computed.pencils import pencil_bounds
from jaxdecay.computed.precision import in_double_precision
from jaxdecay.computed.tightening import tightened
from jaxdecay.functions.base import Function, as_function
from jaxdecay.operators.base import Operator
from jaxdecay.operators.pencil import Pencil


class Wanted(NamedTuple):
    """Entries on an operator's grid, or with no `rows` all of one column; or their logarithms."""

    rows: Index | None
    columns: Index
    logarithm: bool

    def answer(self, problem: Problem, method: Sequence[type]) -> Outcome:
        """Return the a-priori bounds."""
        if self.rows is None:
            return on_column(problem, self.columns, method)
        return at_entries(problem, self.rows, self.columns, method, self.logarithm)

    def farthest(self, A: Operator) -> tuple[Index, Index]:
        """Return rows and columns, among which are those farthest apart."""
        return self.rows or tuple(np.array([0, n - 1], np.int32) for n in A.grid), self.columns

    def flat(self, A: Operator) -> tuple[Index, Index]:
        """Return the rows and the columns as the routes take them."""
        rows = self.rows or np.ix_(*(np.arange(n, dtype=np.int32) for n in A.grid))
        return A._flat_index(rows), A._flat_index(self.columns)


def bounds_by(method: str, f: Function, A: Operator, wanted: Wanted, degree: int | None) -> Array:
    """Return the bounds by the method of this name."""
    f = as_function(f)
    if isinstance(A, Pencil):
        return pencil_bounds(method, f, A, wanted.flat(A), wanted.logarithm, degree)
    if method == KRYLOV:
        return in_double_precision(lambda A: _by_krylov(f, A, wanted, degree), f, A, wanted[:2])
    if method != BEST or is_walk_sharp(f, A):
        return _a_priori(A_PRIORI if method == BEST else method, f, A, wanted)
    computed = functools.partial(_computed_if_affordable, f, A, wanted)
    return by_pivots_or(computed, f, A, wanted.answer) if pivots_suffice(f, A) else computed()


def _a_priori(method: str, f: Function, A: Operator, wanted: Wanted) -> Array:
    return a_priori(f, A, method, wanted.answer, wanted.farthest(A))


def _computed_if_affordable(f: Function, A: Operator, wanted: Wanted) -> Array:
    is_empty = any(part.size == 0 for part in (*(wanted.rows or ()), *wanted.columns))
    if has_values(f, A) and not is_empty and A.shape[0] * WORK_ARRAYS <= MAX_ENTRIES:
        # The inequalities may serve what the routes refuse. If not, they say why.
        with contextlib.suppress(ValueError):
            return in_double_precision(lambda A: _computed(f, A, wanted), f, A, wanted[:2])
    return _a_priori(A_PRIORI, f, A, wanted)


def _computed(f: Function, A: Operator, wanted: Wanted) -> Array:
    tail = FarTail.of(f, A)
    near = by_entry(tail.f, tail.A._flattened(), *wanted.flat(A), None, costs.AFFORDABLE)
    far = None if near.is_sharp else _optional(tail.posed(), wanted, tail.method)
    return least_with(far, [near.bounds], wanted.logarithm)


def _optional(problem: Problem, wanted: Wanted, method: Sequence[type]) -> Array | None:
    """Return a-priori bounds, with NaN where there are none; or None."""
    with contextlib.suppress(NotApplicableError):
        return wanted.answer(problem, method).values
    return None


def _by_krylov(f: Function, A: Operator, wanted: Wanted, degree: int | None) -> Array:
    method = METHODS[A_PRIORI]
    if not A._is_hermitian:
        near = by_entry(f, A, *wanted.flat(A), degree)
        return least_with(_optional(pose(f, A), wanted, method), [near.bounds], wanted.logarithm)
    problem = pose(f, A, method, wanted.farthest(A))

    def run() -> Outcome:
        outcome = wanted.answer(problem, method)
        if pivots_suffice(f, A):  # alone, they take nodes of their own
            outcome = outcome._replace(values=_a_priori(A_PRIORI, f, A, wanted))
        return tightened(f, problem, outcome, *wanted, degree)

    return explained(run, problem, KRYLOV)
