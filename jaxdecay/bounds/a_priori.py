"""The bounds of one method for a posed problem: at listed entries, or on a whole column."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdecay._tracing import frozen, is_traced, known
from jaxdecay.bounds import entries, surfaces
from jaxdecay.bounds.outcome import Outcome
from jaxdecay.bounds.problems import setting_for
from jaxdecay.inequalities.setting import Problem, Setting


class Bounds(NamedTuple):
    """The result, with what "krylov" needs to tighten it. Each list has one item a factor."""

    outcome: Outcome
    setting: Setting
    offsets: list[Any]
    rows: list[Any]
    columns: list[Any]


def at_entries(
    problem: Problem, rows: Sequence[Any], columns: Sequence[Any], method: str, logarithm: bool
) -> Bounds:
    """The bounds, or their logs, at broadcast indices."""
    indices = list(rows), list(columns)
    offsets = [m._offsets(*pair) for m, *pair in zip(problem.factors, *indices, strict=True)]
    setting, grid = setting_for(problem, method), tuple(m.shape[0] for m in problem.factors)
    outcome = entries.at_entries(problem.f, setting, offsets, grid, method, logarithm, indices)
    return Bounds(outcome, setting, offsets, *indices)


def on_column(problem: Problem, column: Sequence[Any], method: str) -> Bounds:
    """The bounds on all of one column, in the shape of the grid."""
    rows = [np.arange(m.shape[0], dtype=np.int32) for m in problem.factors]
    if len(rows) == 1:
        return at_entries(problem, rows, column, method, logarithm=False)
    offsets = [m._offsets(*pair) for m, *pair in zip(problem.factors, rows, column, strict=True)]
    # Each span is one more than the greatest offset. A plain call's shapes ignore the column.
    seen = [known(offset) if is_traced(frozen(problem)) else None for offset in offsets]
    spans = tuple(
        o.size if s is None else int(s.max()) + 1 for o, s in zip(rows, seen, strict=True)
    )
    setting = setting_for(problem, method)
    outcome = surfaces.on_grid(problem.f, setting, offsets, list(column), method, spans)
    return Bounds(outcome, setting, offsets, rows, list(column))
