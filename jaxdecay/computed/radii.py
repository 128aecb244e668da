"""Radii and tails by each method. The default chooses by the structure and the shapes."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core import costs
from jaxdecay._core.checks import MAX_ENTRIES
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps, tiny
from jaxdecay._jax.tracing import frozen, host_value, is_traced, surely
from jaxdecay._types import Values
from jaxdecay.bounds.a_priori import a_priori, by_pivots_or, pivots_suffice
from jaxdecay.bounds.constant import is_walk_sharp
from jaxdecay.bounds.evaluate import Outcome
from jaxdecay.bounds.methods import A_PRIORI, BEST, KRYLOV
from jaxdecay.bounds.problem import Problem
from jaxdecay.bounds.reach import largest_beyond, radii_by_entries, radii_by_norm
from jaxdecay.bounds.tails import Tails, beyond_radii
from jaxdecay.computed.budget import has_only_poles, has_values
from jaxdecay.computed.entries import WORK_ARRAYS, by_entry
from jaxdecay.computed.majorant import Majorant
from jaxdecay.computed.pencils import a_priori_profile, check_pencil_method
from jaxdecay.computed.precision import in_double_precision
from jaxdecay.computed.profiles import Profile, radii_within, tail_at
from jaxdecay.computed.slab_sums import by_slabs
from jaxdecay.computed.sources import by_columns, by_patches, by_truncating
from jaxdecay.functions.base import Function, as_function
from jaxdecay.operators.base import Operator
from jaxdecay.operators.cures import refusal_without_symmetry
from jaxdecay.operators.neighbourhoods import Geometry
from jaxdecay.operators.pencil import Pencil
from jaxdecay.values.route import warn
from jaxdecay.values.tolerance import OutOfReachError, UnaffordableError

ERROR_SHARE = 1 / 64  # of a tolerance or a tail, for the error of the computed entries
DENSE_ROWS = 512  # up to so many, every entry is computed


class Found(NamedTuple):
    """An answer from a profile. If it `is_final`, no a-priori one could improve on it by much."""

    answer: Array
    is_final: Values


class Radii(NamedTuple):
    """The question for the least radii whose tail is within `tol`, in "max", "2" or "inf"."""

    norm: str
    tol: Values

    def answer(self, problem: Problem, method: Sequence[type]) -> Outcome:
        log_tol = xp.log(self.tol) if is_traced(self.tol) else math.log(self.tol)
        if self.norm == "max":
            return radii_by_entries(problem, method, log_tol)
        return radii_by_norm(Tails.of(problem, method, self.norm == "inf"), log_tol)

    def error_allowed(self, f: Function, A: Operator, geometry: Geometry) -> Values:
        return None if is_traced(self.tol) else ERROR_SHARE * self.tol

    def read(self, sides: list[Profile]) -> Found:
        radii = radii_within(sides, self.tol, self.norm != "max")
        return Found(radii, _is_resolved([side.error for side in sides], self.tol))

    def better(self, first: Array, second: Array) -> Array:
        return _narrower(first, second, self.norm == "max")


class Tail(NamedTuple):
    """The question for the tail outside the box of these `radii`, in such a norm."""

    norm: str
    radii: Values

    def answer(self, problem: Problem, method: Sequence[type]) -> Outcome:
        if self.norm == "max":
            return largest_beyond(problem, method, self.radii)
        return beyond_radii(Tails.of(problem, method, self.norm == "inf"), self.radii)

    def error_allowed(self, f: Function, A: Operator, geometry: Geometry) -> Values:
        """A share of the tail in the middle column, or of that column's rounding if it is less."""
        middle = tuple(np.array([n // 2], np.int32) for n in A.grid)
        rows = np.ix_(*(axis.astype(np.int32) for axis in geometry.whole))
        entries = A._flat_index(rows), A._flat_index(middle)
        column = host_value(by_entry(f, A._flattened(), *entries, None, costs.AFFORDABLE).bounds)
        offsets = np.ix_(*(table[:, 0] for table in geometry.offsets(geometry.whole, middle)))
        is_outside = functools.reduce(
            np.logical_or, map(np.greater, offsets, host_value(self.radii))
        )
        size = column.max(where=is_outside, initial=eps(column) ** 0.7 * column.max())
        return ERROR_SHARE * float(size) + tiny(column)

    def read(self, sides: list[Profile]) -> Found:
        tail = tail_at(sides, self.radii, self.norm != "max")
        return Found(tail, _is_resolved([side.error for side in sides], frozen(tail)))

    def better(self, first: Array, second: Array) -> Array:
        return _lesser(first, second)


def width_by(
    method: str, f: Function, A: Operator, question: Radii | Tail, degree: int | None
) -> Array:
    """Return the answer by the method of this name."""
    f = as_function(f)
    is_pencil = isinstance(A, Pencil)
    if method not in (BEST, KRYLOV) or (method == BEST and not is_pencil and is_walk_sharp(f, A)):
        return _a_priori(A_PRIORI if method == BEST else method, f, A, question)
    if method == KRYLOV and not has_values(f, A):
        raise refusal_without_symmetry(f'For {f!r}, method="krylov"')
    budget = math.inf if method == KRYLOV else costs.AFFORDABLE
    computed = functools.partial(_computed_or_a_priori, f, A, question, budget, degree)
    if method != BEST or not pivots_suffice(f, A):
        return computed()
    if _is_hidden(f, A) and A.shape[0] > DENSE_ROWS:  # slabs would fail wherever the pivots do
        return _a_priori(A_PRIORI, f, A, question)
    # Sums of the greatest entries at each offset are looser than a small or a known matrix allows.
    return by_pivots_or(computed, f, A, question.answer) if question.norm == "max" else computed()


def _a_priori(method: str, f: Function, A: Operator, question: Radii | Tail) -> Array:
    if not isinstance(A, Pencil):
        return a_priori(f, A, method, question.answer)
    check_pencil_method(method)
    return question.read([a_priori_profile(f, A, question.norm != "max")]).answer


def _is_hidden(*inputs: object) -> bool:
    return is_traced(frozen(inputs))


def _computed_or_a_priori(
    f: Function, A: Operator, question: Radii | Tail, budget: float, degree: int | None
) -> Array:
    def read(A: Operator) -> Found:
        return question.read(_profiles(f, A, question, budget, degree))

    found = seconds = None
    try:
        found = in_double_precision(read, f, A, question[1:])
    except UnaffordableError as refusal:
        seconds = refusal.seconds
    except ValueError:  # the inequalities may serve what the routes refuse; if not, they say why
        pass
    if found and surely(bool, found.is_final):
        return found.answer
    if not found:
        answer = _a_priori(A_PRIORI, f, A, question)
        if seconds and isinstance(question, Radii):
            _warn_if_whole(answer, A, seconds)
        return answer
    try:
        return question.better(_a_priori(A_PRIORI, f, A, question), found.answer)
    except ValueError:
        if surely(lambda x: not ((x >= 0) & (x < np.inf)).all(), found.answer):
            raise
    return question.better(found.answer, found.answer)


def _profiles(
    f: Function, A: Operator, question: Radii | Tail, budget: float, degree: int | None
) -> list[Profile]:
    """Return the profile of the rows, and for the 2-norm that of the columns if it may differ."""
    if not has_values(f, A) or A.shape[0] * WORK_ARRAYS > MAX_ENTRIES:
        raise OutOfReachError("No route serves.")
    turned = A._turned() if question.norm == "2" else A
    sides = [A] if turned is A else [A, turned]
    return [_of_rows(f, side, question, budget / len(sides), degree) for side in sides]


def _of_rows(
    f: Function, A: Operator, question: Radii | Tail, budget: float, degree: int | None
) -> Profile:
    """Return the profile from the first source that can give it within the budget."""
    refusals: list[ValueError] = [OutOfReachError("No source serves.")]
    for source in _sources(f, A, question, budget, degree):
        try:
            return source()
        except ValueError as refusal:
            refusals.append(refusal)
    raise min(reversed(refusals), key=lambda refusal: getattr(refusal, "seconds", math.inf))


def _sources(
    f: Function, A: Operator, question: Radii | Tail, budget: float, degree: int | None
) -> Iterator[Callable[[], Profile]]:
    geometry = Geometry(A)
    by_sums = question.norm != "max"
    allowed = functools.cache(lambda: question.error_allowed(f, A, geometry))

    @functools.cache
    def by_rows() -> tuple[Function, Operator, Geometry, bool]:
        """The columns of the transpose are the rows."""
        turned = A._turned()
        return f, turned, Geometry(turned), by_sums

    def from_slabs() -> Profile:
        tol = allowed() if isinstance(question, Radii) else None
        return by_slabs(Majorant.of(f, A), geometry, by_sums, tol, budget)

    is_plain = not is_traced(f, A, question[1:])
    if degree is not None and A._is_hermitian:
        yield lambda: by_truncating(*by_rows(), allowed() if is_plain else None, budget, degree)
    elif A.shape[0] <= DENSE_ROWS:
        yield lambda: by_columns(*by_rows(), budget)
    elif not is_plain:
        if geometry.is_straight and Majorant.exists(f, A):
            yield from_slabs
    else:
        has_slabs = geometry.is_straight and Majorant.is_exact(f, A)
        if has_slabs and len(A.grid) > 1:
            yield from_slabs
        if has_only_poles(f, A):
            yield lambda: by_patches(*by_rows(), allowed(), budget)
        if A._is_hermitian:
            yield lambda: by_truncating(*by_rows(), allowed(), budget)
        if has_slabs and len(A.grid) == 1:
            yield from_slabs
        if not A._is_hermitian:
            yield lambda: by_columns(*by_rows(), budget)


def _warn_if_whole(radii: Array, A: Operator, seconds: float) -> None:
    axes = A._pattern_holder._slabs(together=False) or A._pattern_holder._factors()
    farthest = [axis._greatest_offset() for axis in axes]
    if any(farthest) and surely(lambda seen: (seen >= farthest).all(), radii):
        warn(
            "The a-priori radius is the whole matrix, and computing it is past what the default "
            f'spends. method="krylov" computes it, in {seconds:,.0f} seconds or more on a CPU.'
        )


@kernel()
def _is_resolved(errors: list[Values | None], size: Values) -> Array:
    """An error that is part of each entry may be all that a profile shows."""
    return xp.stack(
        [xp.asarray(e is not None and e <= 8 * ERROR_SHARE * size) for e in errors]
    ).all()


@kernel("each_axis_alone")
def _narrower(first: Array, second: Array, each_axis_alone: bool) -> Array:
    """Either may be −1, for none. In a norm of sums, only a whole box is an answer."""
    is_less = second < first if each_axis_alone else second.sum() < first.sum()
    return xp.where((first < 0) | ((second >= 0) & is_less), second, first)


@kernel()
def _lesser(first: Array, second: Array) -> Array:
    """Either may be NaN or infinite, for none."""
    least = xp.where(xp.isnan(first) | (second < first), second, first)
    return xp.where(xp.isnan(first) & xp.isinf(second), xp.nan, least)
