"""From a function and an operator to the checked input of the compiled bounds."""

from typing import Any

from jaxdecay._tracing import compiled
from jaxdecay.functions.base import Function, as_function
from jaxdecay.functions.domain import admit, widened
from jaxdecay.inequalities import METHODS
from jaxdecay.inequalities.base import Inequality
from jaxdecay.inequalities.setting import Axis, Problem, Setting
from jaxdecay.operators import Interval, Operator
from jaxdecay.operators.kronecker import add_intervals
from jaxdecay.quadrature import Frame


def pose(f: Function, A: Operator) -> Problem:
    """Certify the spectra that the bounds need, and check f against them."""
    f, whole, factors = as_function(f), A._attached(), A._pinned_factors()
    intervals = [factor._spectrum() for factor in factors]
    f, lo, hi = admit(f, *(whole or (add_intervals(intervals) if factors[1:] else intervals[0])))
    return Problem(f, Interval(lo, hi), factors)


def setting_for(problem: Problem, *methods: str) -> Setting:
    """What the inequalities of these methods need to know."""
    needs = {}
    for method in map(METHODS.__getitem__, methods):
        for each in method:
            if (needed := each.needs(problem, alone=len(method) == 1)) is not None:
                needs[each.name] = each, needed
    f, interval, factors, gap = problem
    spectra = [factor._spectrum() for factor in factors] if factors[1:] else None
    strides = tuple(factor._stride for factor in factors) or (1,)
    readers, needed = zip(*needs.values(), strict=True) if needs else ((), ())
    return _describe(f, interval, spectra, gap, needed, readers, strides)


@compiled("readers", "strides")
def _describe(
    f: Function,
    interval: Interval,
    spectra: list[Interval] | None,
    gap: Interval | None,
    needed: tuple[Any, ...],
    readers: tuple[Inequality, ...],
    strides: tuple[int, ...],
) -> Setting:
    frame = Frame.around(*interval)
    frames = tuple(Frame.around(*widened(*each)) for each in spectra) if spectra else (frame,)
    axes = tuple(
        Axis((each.hi - each.lo) / (2 * frame.unit), stride, index)
        for index, (each, stride) in enumerate(zip(frames, strides, strict=True))
    )
    setting = Setting(frame, axes, frames, gap, {})
    pairs = zip(readers, needed, strict=True)
    return setting._replace(facts={each.name: each.read(raw, f, setting) for each, raw in pairs})
