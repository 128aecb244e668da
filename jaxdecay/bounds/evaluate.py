"""A method's bounds at listed entries, or on a whole column.

Each is the sum over the summands of f, of the least over the views of A.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core import costs
from jaxdecay._core.kernels import kernel
from jaxdecay._jax.batching import in_chunks
from jaxdecay._jax.tracing import frozen, is_traced, known
from jaxdecay._types import Index
from jaxdecay.bounds.flags import all_of, any_of
from jaxdecay.bounds.levels import LEVELS, by_levels
from jaxdecay.bounds.listed import DENSE, log_bounds
from jaxdecay.bounds.plan import Plan, Terms, plan_for
from jaxdecay.bounds.problem import LARGE_GRID, Problem, views_for
from jaxdecay.bounds.reduction import exp_up, least_of, log_sum, sum_of
from jaxdecay.bounds.surfaces import on_grid
from jaxdecay.bounds.tables import FEW
from jaxdecay.bounds.views import Place, View
from jaxdecay.operators.banded import Banded
from jaxdecay.operators.base import Operator
from jaxdecay.operators.kronecker import outer_sum
from jaxdecay.operators.slabs import Slabs


class Outcome(NamedTuple):
    """Bounds, NaN where there is none; whether the method applies, and whether all are there."""

    values: Array
    applies: Array
    converged: Array

    @classmethod
    def of(cls, values: Array, plan: Plan, converged: Array) -> Self:
        """Return the values, with NaN wherever they cannot be trusted."""
        ok = plan.applies & plan.is_defined & converged
        return cls(xp.where(ok, values, xp.nan), plan.applies, ok.all())


def at_entries(
    problem: Problem, rows: Index, columns: Index, method: Sequence[type], logarithm: bool
) -> Outcome:
    """Return the bounds, or their logs, at indices on the operator's grid that broadcast."""
    assert problem.A is not None
    count = math.prod(np.broadcast_shapes(*(part.shape for part in (*rows, *columns))))
    is_one_column = all(part.size == 1 for part in columns) and len(columns) > 1
    if is_one_column and not logarithm and count > max(FEW, DENSE * problem.A.shape[0]):
        column = tuple(part.reshape(()) for part in columns)
        return _picked(on_column(problem, column, method), rows, columns)
    views = views_for(problem, method)
    places = [places_in(view, problem.A, rows, columns) for view in views]
    spans = tuple(map(_spans, views, places))
    return at_places(plan_for(problem.f, views, method), places, spans, logarithm)


def at_places(
    plan: Plan,
    places: list[list[Place]],
    spans: tuple[tuple[int, ...] | None, ...],
    logarithm: bool,
) -> Outcome:
    """Return the same at the places in each view; a negative offset means that no path leads there.

    With no indices, each bound holds for every entry at its offsets or beyond.
    """
    if _count(places) <= FEW:  # they need no table, so one program serves matrices of every size
        return _at_places(plan, places, (None,) * len(spans), logarithm)
    run = functools.partial(_at_places, plan, places, spans, logarithm)
    # A whole batch could not hold the nodes of so many entries.
    return in_chunks(run)() if is_traced(frozen(plan)) else run()


def on_column(problem: Problem, column: Index, method: Sequence[type]) -> Outcome:
    """Return the bounds on all of one column, in the shape of the grid."""
    A = problem.A
    assert A is not None
    views = views_for(problem, method)
    every = tuple(np.arange(n, dtype=np.int32) for n in A.grid)
    places = [
        places_in(view, A, every if view.coordinates else np.ix_(*every), column) for view in views
    ]
    is_traced_call = is_traced(frozen((problem.f, A)))
    spans = tuple(map(_spans if is_traced_call else _round_spans, views, places))
    in_bands = tuple(tuple(k for k, m in enumerate(v.factors) if _is_open_band(m)) for v in views)
    whole = views[0]
    is_tabulated = whole.scaled and whole.coordinates is None and A.shape[0] > LARGE_GRID
    diagonal = whole.factors[0]._diagonal() if is_tabulated else None
    plan = plan_for(problem.f, views, method)
    return _on_column(plan, places, diagonal, A.grid, spans, in_bands)


def places_in(view: View, A: Operator, rows: Index, columns: Index) -> list[Place]:
    """Return the places of entries along the view's axes."""
    if view.coordinates is None:
        rows, columns = A._flat_index(rows), A._flat_index(columns)
    else:
        rows, columns = (tuple(index[k] for k in view.coordinates) for index in (rows, columns))
    indices: Any = zip(view.factors, rows, columns, strict=True)
    return [Place(factor._offsets(i, j), i, j) for factor, i, j in indices]


def _least_log_bounds(
    plan: Plan,
    places: Sequence[Sequence[Place]],
    spans: Sequence[Sequence[int] | None],
    above_underflow: bool,
) -> Array:
    """Return the log bounds: −inf where no path leads, and +inf where there is none."""
    apart = [place.offset < 0 for in_view in places for place in in_view]
    places = [_reachable(in_view) for in_view in places]
    options = itertools.repeat(above_underflow)
    logs = [least_of(map(log_bounds, views, places, spans, options)) for views in plan.summands]
    return xp.where(any_of(apart), -xp.inf, log_sum(logs))


def _reachable(places: Sequence[Place]) -> list[Place]:
    return [place._replace(offset=xp.maximum(place.offset, 0)) for place in places]


def _count(places: object) -> int:
    return math.prod(np.broadcast_shapes(*(part.shape for part in jax.tree.leaves(places))))


def _spans(view: View, places: list[Place] | None) -> tuple[int, ...]:
    """Return one more than the greatest offset along each axis, of the places if they are known."""
    seen = [known(places[k].offset) if places else None for k in range(len(view.factors))]
    return tuple(
        1 + int(factor._greatest_offset() if offsets is None else offsets.max(initial=0))
        for factor, offsets in zip(view.factors, seen, strict=True)
    )


def _round_spans(view: View, places: list[Place]) -> tuple[int, ...]:
    """Return spans that many columns share, and so one program. A graph's diameter is costly."""
    return tuple(
        1 + factor._greatest_offset() if isinstance(factor, Banded) else 2 ** span.bit_length()
        for factor, span in zip(view.factors, _spans(view, places), strict=True)
    )


def _is_open_band(factor: object) -> bool:
    """Return whether the offsets in this factor are |i − j|."""
    is_ring = isinstance(factor, Slabs) and factor.is_ring
    return isinstance(factor, Banded) and factor.bandwidth > 0 and not is_ring


def _listed_seconds(
    plan: Plan, places: list[list[Place]], spans: Sequence[Sequence[int] | None], *_: object
) -> float:
    """Return NumPy's time. It is less where the bounds underflow, which shows only as they run."""
    work = 0.0
    for views in plan.summands:
        for terms, in_view, sizes in zip(views, places, spans, strict=True):
            index_free, by_entry = terms.split()
            count = _count(in_view)
            distinct = min(count, math.prod(sizes or [count]))
            work += index_free.work() * distinct + by_entry.work() * count
    return costs.HOST_KERNEL * work


@kernel("spans", "logarithm", seconds=_listed_seconds)
def _at_places(
    plan: Plan, places: list[list[Place]], spans: tuple[Any, ...], logarithm: bool
) -> Outcome:
    if _count(places) == 0:
        shape = xp.broadcast_shapes(*(part.shape for part in jax.tree.leaves(places)))
        return Outcome.of(xp.zeros(shape, plan.like.dtype), plan, xp.array(True))
    logs = _least_log_bounds(plan, places, spans, above_underflow=not logarithm)
    return Outcome.of(logs if logarithm else exp_up(logs), plan, logs < xp.inf)


def _column_seconds(
    plan: Plan,
    places: list[list[Place]],
    diagonal: Array | None,
    grid: tuple[int, ...],
    spans: Sequence[Sequence[int]],
    *_: object,
) -> float:
    work = math.prod(grid) * float(len(places) * len(plan.summands))
    for views in plan.summands:
        for terms, in_view, sizes in zip(views, places, spans, strict=True):
            index_free, by_entry = terms.split()
            rows = sum(place.offset.size for place in in_view)
            if diagonal is not None and terms.coordinates is None:
                rows = LEVELS * sizes[0]
            work += index_free.work() * sum(sizes) + by_entry.work() * rows
    return costs.HOST_KERNEL * work


@kernel("grid", "spans", "in_bands", seconds=_column_seconds)
def _on_column(
    plan: Plan,
    places: list[list[Place]],
    diagonal: Array | None,
    grid: tuple[int, ...],
    spans: tuple[tuple[int, ...], ...],
    in_bands: tuple[tuple[int, ...], ...],
) -> Outcome:
    def in_view(
        terms: Terms, places: list[Place], spans: tuple[int, ...], in_bands: tuple[int, ...]
    ) -> tuple[Array, Array]:
        """Return the bounds in a shape that broadcasts to the grid, and whether all are there."""
        apart = outer_sum([(place.offset.ravel() < 0).astype(xp.int8) for place in places]) > 0
        places = [_as_vector(place) for place in _reachable(places)]
        if len(places) > 1:
            values, is_bounded = on_grid(terms, places, spans, in_bands)
        elif diagonal is not None and terms.coordinates is None:
            values = by_levels(terms, diagonal, places[0], spans[0])
            is_bounded = (values < xp.inf).all()
        else:
            logs = in_chunks(lambda: log_bounds(terms, places, spans, above_underflow=True))()
            values, is_bounded = exp_up(logs), (apart | (logs < xp.inf)).all()
        axes = terms.coordinates or range(len(grid))
        shape = [n if k in axes else 1 for k, n in enumerate(grid)]
        return xp.where(apart, 0, values).reshape(shape), is_bounded

    totals = []
    flags = []
    for views in plan.summands:
        values, are_bounded = zip(*map(in_view, views, places, spans, in_bands), strict=True)
        totals.append(functools.reduce(_lesser, values))
        flags.append(any_of(are_bounded))
    return Outcome.of(xp.broadcast_to(sum_of(totals), grid), plan, all_of(flags))


def _lesser(first: Array, second: Array) -> Array:
    """A view that fails with NaN leaves the first to say so."""
    return xp.where(second < first, second, first)


def _as_vector(place: Place) -> Place:
    return jax.tree.map(lambda part: xp.broadcast_to(part, place.offset.shape).ravel(), place)


@kernel()
def _picked(surface: Outcome, rows: Index, columns: Index) -> Outcome:
    rows = tuple(xp.broadcast_arrays(*rows, *columns)[: len(rows)])
    return surface._replace(values=surface.values[rows])
