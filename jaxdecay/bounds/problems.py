"""From a function and an operator to the checked input of the compiled bounds."""

import jax

from jaxdecay._tracing import compiled, frozen, is_traced, known
from jaxdecay._types import Interval, Values
from jaxdecay.functions.base import Function, as_function
from jaxdecay.functions.domain import widened
from jaxdecay.functions.sufficiency import Suffices
from jaxdecay.inequalities import METHODS
from jaxdecay.inequalities.base import Inequality
from jaxdecay.inequalities.setting import Axis, Problem, Setting
from jaxdecay.operators import Operator, Sparse
from jaxdecay.quadrature import Frame
from jaxdecay.spectra.admission import admit_within
from jaxdecay.spectra.attached import add_intervals, attached, interval_of, pinned_factors
from jaxdecay.spectra.known_ends import BAND_WORK

SMALL = 2**13  # numbers


def pose(f: Function, A: Operator) -> Problem:
    """Certify the spectra that the bounds need, and check f against them."""
    f, whole = as_function(f), attached(A)
    factors = pinned_factors(A, Suffices(f, A.dtype) if _is_wide(A) else None)
    intervals = [interval_of(factor) for factor in factors]
    whole = whole or (add_intervals(intervals) if factors[1:] else intervals[0])
    f, lo, hi = admit_within(f, A, whole)
    return Problem(f, Interval(lo, hi), factors)


def _is_wide(A: Operator) -> bool:
    """Whether its spectrum may cost far more than the bounds."""
    if not isinstance(A, Sparse) or "spectrum" in A._claims or is_traced(A):
        return False
    return A.shape[0] * A._narrow_width() ** 2 > BAND_WORK


def setting_for(problem: Problem, *methods: str) -> Setting:
    """What the inequalities of these methods need to know."""
    needs = {}
    for method in map(METHODS.__getitem__, methods):
        for each in method:
            if (needed := each.needs(problem, alone=len(method) == 1)) is not None:
                needs[each.name] = each, needed
    f, interval, factors = problem
    spectra = [interval_of(factor) for factor in factors] if factors[1:] else None
    strides = tuple(factor._stride for factor in factors) or (1,)
    readers, needed = zip(*needs.values(), strict=True) if needs else ((), ())
    return _describe(f, interval, spectra, needed, readers, strides)


def _is_small(*inputs: object) -> bool:
    return sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(inputs)) <= SMALL


@compiled("readers", "strides", brief=_is_small)
def _describe(
    f: Function,
    interval: Interval,
    spectra: list[Interval] | None,
    needed: tuple[object, ...],
    readers: tuple[Inequality, ...],
    strides: tuple[int, ...],
) -> Setting:
    frame = Frame.around(*interval)
    frames = tuple(Frame.around(*widened(*each)) for each in spectra) if spectra else (frame,)
    axes = tuple(
        Axis((each.hi - each.lo) / 2 * frame.per_unit, stride, index)
        for index, (each, stride) in enumerate(zip(frames, strides, strict=True))
    )
    setting = Setting(frame, axes, frames, {})
    pairs = zip(readers, needed, strict=True)
    return setting._replace(facts={each.name: each.read(raw, f, setting) for each, raw in pairs})


def spans_of(problem: Problem, offsets: list[Values]) -> tuple[int, ...]:
    """One more than each factor's greatest offset. A plain call's shapes ignore the column."""
    seen = [known(offset) if is_traced(frozen(problem)) else None for offset in offsets]
    return tuple(
        o.size if s is None else int(s.max()) + 1 for o, s in zip(offsets, seen, strict=True)
    )
