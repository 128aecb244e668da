"""Answering a question by an a-priori method. Pivots that are exact need no spectrum at all."""

from collections.abc import Callable, Sequence

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.checks import all_finite
from jaxdecay._core.kernels import in_a_few_passes, kernel
from jaxdecay._core.numerics import binary_scale
from jaxdecay._jax.batching import in_chunks
from jaxdecay._jax.loops import planned_either
from jaxdecay._jax.tracing import frozen, is_traced, known
from jaxdecay._types import Index
from jaxdecay.bounds.evaluate import Outcome
from jaxdecay.bounds.kernels.gap_resolvent import GapHopping
from jaxdecay.bounds.kernels.pivots import Pivots, are_exact
from jaxdecay.bounds.measured import cauchy_nodes, is_stieltjes
from jaxdecay.bounds.methods import A_PRIORI, BY_POLYNOMIAL, METHODS
from jaxdecay.bounds.points import Frame
from jaxdecay.bounds.problem import Problem, affords_pivots, pose, takes_pivots
from jaxdecay.bounds.refusals import explained
from jaxdecay.bounds.views import View
from jaxdecay.functions.base import Function
from jaxdecay.operators.base import Operator

Question = Callable[[Problem, Sequence[type]], Outcome]  # what a verb asks of some inequalities

# Where the pivots of a Hermitian matrix fail, it is indefinite, and only these can hold.
BESIDE_PIVOTS = [Pivots, *BY_POLYNOMIAL, GapHopping]


def a_priori(
    f: Function,
    A: Operator,
    name: str,
    question: Question,
    entries: tuple[Index, Index] | None = None,
) -> Array:
    """Return the answer by the method of this name. The `entries` are as for `pose`."""
    method = METHODS[name]
    is_alone = Pivots in method and pivots_suffice(f, A)
    if name == A_PRIORI:
        is_alone = is_alone and takes_pivots(f, A._factors()[0])
        method = BESIDE_PIVOTS if is_alone and A._is_hermitian else method

    def in_full() -> Array:
        problem = pose(f, A, method, entries)
        return explained(lambda: question(problem, method), problem, name)

    if is_alone and name != A_PRIORI and is_traced(frozen((f, A))):
        return _by_pivots(_without_spectrum(f, A), question)
    return by_pivots_or(in_full, f, A, question) if is_alone else in_full()


def pivots_suffice(f: Function, A: Operator) -> bool:
    """Return whether the types let the pivots give the entries themselves, at a fair price."""
    if not A._is_tridiagonal():
        return False
    f = f._specialised()
    return is_stieltjes(f, A.dtype) and affords_pivots(f, A)


def by_pivots_or(
    otherwise: Callable[[], Array], f: Function, A: Operator, question: Question
) -> Array:
    """Return the answer by pivots where they are exact, and else `otherwise()`."""
    problem = _without_spectrum(f, A)
    fixed = frozen(problem)
    has_cut = cauchy_nodes(problem.f, A.dtype) > 1
    if has_cut and A._is_hermitian and is_traced(fixed):  # where they fail, f(A) does not exist
        return _by_pivots(problem, question)
    is_inexact, is_finite = _flags(fixed.f, fixed.whole.factors[0], fixed.whole.frame)
    if (seen := known(is_inexact)) is not None:
        return otherwise() if seen else _by_pivots(problem, question)
    # Bad input is NaN either way, and must not slow its batch.
    return planned_either(is_inexact & is_finite, otherwise, lambda: _by_pivots(problem, question))


def _by_pivots(problem: Problem, question: Question) -> Array:
    def answer() -> Array:
        return question(problem, [Pivots]).values

    # A batch could not hold the tables of all its nodes.
    return in_chunks(answer)() if is_traced(frozen(problem)) else answer()


def _without_spectrum(f: Function, A: Operator) -> Problem:
    """The frame gives only a unit. It is NaN for bad input, as that of `pose` is."""
    graph = A._as_graph()
    (factor,) = graph._factors()
    ends = [frozen(each)._claimed("spectrum") for each in (graph, factor)]
    f, frame = _in_frame(f._specialised(), factor._bare(), ends)
    coordinates = (0,) if graph is A else None
    return Problem(f, A, View(frame, (factor._bare(),), coordinates=coordinates))


@kernel(seconds=in_a_few_passes)
def _in_frame(f: Function, matrix: Operator, attached: object) -> tuple[Function, Frame]:
    entries = frozen(matrix._factors()[0]._three_diagonals())
    unit = binary_scale(xp.stack([xp.abs(part).max() for part in entries]))
    f = f._in_precision(unit.dtype)
    end = xp.where(all_finite(frozen((f, entries, attached))), unit, xp.nan)
    return f, Frame(-end, end, unit)


@kernel(seconds=in_a_few_passes)
def _flags(f: Function, matrix: Operator, frame: Frame) -> tuple[Array, Array]:
    is_finite = ~xp.isnan(frame.lo)
    entries = matrix._factors()[0]._three_diagonals()
    return ~(are_exact(f, entries, frame.per_unit) & is_finite), is_finite
