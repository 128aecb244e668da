"""The bounds of one method for a posed problem: at listed entries, or on a whole column."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdecay._types import Values
from jaxdecay.bounds import entries, surfaces
from jaxdecay.bounds.kernels.setting import Problem, Setting
from jaxdecay.bounds.outcome import Outcome
from jaxdecay.bounds.problems import setting_for, spans_of
from jaxdecay.operators import Banded, Matrix
from jaxdecay.operators.slabs import Slabs


class Bounds(NamedTuple):
    """The result, with what "krylov" needs to tighten it. Each list has one item a factor."""

    outcome: Outcome
    setting: Setting
    offsets: list[Array]
    rows: list[Values]
    columns: list[Values]


def at_entries(
    problem: Problem,
    rows: Sequence[Values],
    columns: Sequence[Values],
    method: str,
    logarithm: bool,
) -> Bounds:
    """The bounds, or their logs, at broadcast indices."""
    indices = list(rows), list(columns)
    offsets = [m._offsets(*pair) for m, *pair in zip(problem.patterns, *indices, strict=True)]
    setting = setting_for(problem, method)
    grid = tuple(m.shape[0] for m in problem.patterns)
    outcome = entries.at_entries(problem.f, setting, offsets, grid, method, logarithm, indices)
    return Bounds(outcome, setting, offsets, *indices)


def on_column(problem: Problem, column: Sequence[Values], method: str) -> Bounds:
    """The bounds on all of one column, in the shape of the grid."""
    rows = [np.arange(m.shape[0], dtype=np.int32) for m in problem.patterns]
    if len(rows) == 1:
        return at_entries(problem, rows, column, method, logarithm=False)
    offsets = [m._offsets(*pair) for m, *pair in zip(problem.patterns, rows, column, strict=True)]
    spans = spans_of(problem, offsets)
    setting = setting_for(problem, method)
    in_bands = tuple(k for k, m in enumerate(problem.factors) if _is_open_band(m))
    outcome = surfaces.on_grid(problem.f, setting, offsets, list(column), method, spans, in_bands)
    return Bounds(outcome, setting, offsets, rows, list(column))


def _is_open_band(factor: Matrix) -> bool:
    """Return whether the offsets in this factor are |i − j|."""
    is_ring = isinstance(factor, Slabs) and factor.is_ring
    return isinstance(factor, Banded) and factor.bandwidth > 0 and not is_ring
