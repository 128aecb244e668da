"""Bounds for a stencil: the least of its bound as a graph, and of those that see each axis.

The walk's kernel and Agmon's rest on different arguments, so one axis cannot take the first while
another takes the second. Each gets its own integral, and its own contraction on a surface.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.kernels import compiled, kernel
from jaxdecay._core.numerics import eps
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.extremes import max_or_nan, min_or_nan
from jaxdecay._jax.tracing import frozen, host_value, is_traced
from jaxdecay._types import Index, Interval, Values
from jaxdecay.bounds import a_priori, entries
from jaxdecay.bounds.kernels.agmon import Agmon
from jaxdecay.bounds.kernels.hopping import Hopping
from jaxdecay.bounds.kernels.norm import Norm
from jaxdecay.bounds.kernels.setting import Problem, Setting
from jaxdecay.bounds.kernels.walk import Walk
from jaxdecay.bounds.outcome import NotApplicableError, Outcome, exp_up
from jaxdecay.bounds.problems import pose, setting_for
from jaxdecay.bounds.tails import Extent
from jaxdecay.functions.base import Function
from jaxdecay.operators import Operator, Sparse, Stencil, Triangle
from jaxdecay.operators.claims import Claim
from jaxdecay.operators.lattice import LatticeGraph
from jaxdecay.operators.slabs import slabs_of
from jaxdecay.spectra import ends
from jaxdecay.spectra.attached import interval_of, pinned

LARGE = 2**16  # points, past which the "scaled" bound is tabulated and not computed for each entry
LEVELS = 3  # of the diagonal, in that table
BY_AXES_ALONE = ("walk", "agmon")  # the methods that a graph does not have


class View(NamedTuple):
    """A view is a problem that bounds a stencil's entries by their coordinates on these axes."""

    problem: Problem
    axes: tuple[int, ...]

    def of(self, index: Sequence[Values]) -> list[Values]:
        return [index[axis] for axis in self.axes]


def as_graph(A: Stencil) -> Sparse:
    """Return the stencil as the `Sparse` that bounds it by distance. Known zeros are no edges."""
    flat = A._flattened()
    if A.shape[0] > LARGE and "spectrum" in flat._claims and "scaled" not in flat._claims:
        # A search would cost far more than the bounds, and the caller has asked for none.
        flat = flat._carrying(scaled=Claim(ends.scaled_by_discs(flat._bare())))
    if is_traced(flat._lower) or (is_edge := host_value(flat._lower) != 0).all():
        return flat
    diagonal, values, rows, columns = flat._triangle()
    kept = Triangle(
        diagonal, _kept(values, np.flatnonzero(is_edge)), rows[is_edge], columns[is_edge]
    )
    return Sparse(kept)._carrying(**flat._claims)


@kernel()
def _kept(values: Array, places: np.ndarray) -> Array:
    return values[places]


def posed(f: Function, A: Stencil) -> Problem:
    """Return the problem of the stencil as a graph. Every view shares its f and its interval."""
    return pose(f, as_graph(A))


def each_axis(problem: Problem, A: Stencil) -> list[View]:
    """Return the views that take one axis alone. Their bounds hold for whole blocks, in norm."""
    return [
        View(problem._replace(factors=(band,)), (axis,))
        for axis, band in enumerate(_bands(problem, A, together=False))
    ]


def all_axes(problem: Problem, A: Stencil, *kinds: type) -> View:
    """Return the view that multiplies one kernel of these kinds for each axis."""
    bands = _bands(problem, A, together=True)
    return View(problem._replace(factors=bands, only=kinds), tuple(range(len(bands))))


def _bands(problem: Problem, A: Stencil, together: bool) -> tuple:
    whole: Interval = interval_of(problem.factors[0])
    return tuple(pinned(band, whole) for band in slabs_of(A._bare(), together))


def views(problem: Problem, A: Stencil, method: str) -> Iterator[View]:
    """Yield the views that this method adds to the graph's bound."""
    if method in BY_AXES_ALONE:
        yield all_axes(problem, A, Walk, Agmon)
    if method not in ("best", "hopping") or not Hopping().has_measure(problem):
        return
    if len(A.grid) > 1:
        # The norm bounds a term that has no measure, so that a view is never NaN by itself.
        by_walk = all_axes(problem, A, Walk, Hopping, Norm)
        yield by_walk
        by_agmon = by_walk._replace(problem=by_walk.problem._replace(only=(Agmon, Hopping, Norm)))
        if method == "best" and Agmon().needs(by_agmon.problem, alone=False):
            yield by_agmon
    if len(A.grid) == 1 or (method == "best" and A._lattice.has_corners):
        yield from each_axis(problem, A)


def least_outcome(
    first: Callable[[], Outcome], others: Sequence[Callable[[], Outcome]], method: str
) -> Outcome:
    """Return the least of the bounds. The graph's comes `first`, and says where there is none."""
    outcomes = [] if method in BY_AXES_ALONE else [first()]
    for other in others:
        try:
            outcomes.append(other())
        except NotApplicableError:
            if not outcomes:
                raise
    return functools.reduce(_lesser, outcomes)


@compiled()
def _lesser(first: Outcome, second: Outcome) -> Outcome:
    return first._replace(
        values=xp.where(second.values < first.values, second.values, first.values)
    )


def view_at_entries(
    view: View, rows: Index, columns: Index, method: str, logarithm: bool
) -> Outcome:
    """Return a view's bounds, in a shape that broadcasts to that of the entries."""
    return a_priori.at_entries(
        view.problem, view.of(rows), view.of(columns), method, logarithm
    ).outcome


def view_on_column(view: View, column: Index, grid: tuple[int, ...], method: str) -> Outcome:
    """Return a view's bounds on a column, in a shape that broadcasts to the grid."""
    outcome = a_priori.on_column(view.problem, view.of(column), method).outcome
    return reshaped(outcome, tuple(n if k in view.axes else 1 for k, n in enumerate(grid)))


@kernel("shape")
def reshaped(outcome: Outcome, shape: tuple[int, ...]) -> Outcome:
    return outcome._replace(values=outcome.values.reshape(shape))


def graph_on_column(problem: Problem, column: Values, method: str) -> Outcome:
    """Return the graph's bounds on a flat column, from a table if the grid is large.

    The bound depends on a row only through its distance and its diagonal entry D. It falls with D,
    and no faster than D^(−1/2). So the table's two nearest levels each give a bound.
    """
    (matrix,) = problem.factors
    assert isinstance(matrix, Sparse)
    if matrix.shape[0] <= LARGE or not isinstance(matrix._graph, LatticeGraph):
        return a_priori.on_column(problem, [column], method).outcome
    span = matrix._greatest_offset() + 1
    levels = _level_rows(frozen(matrix._diagonal()))
    distances: list[Values] = [np.indices((span, LEVELS), np.int32)[0]]
    setting = setting_for(problem, method)
    table = entries.at_entries(
        problem.f, setting, distances, (span,), method, True, ([levels], [column])
    )
    return _interpolated(table, matrix._bare(), levels, column)


@compiled()
def _level_rows(diagonal: Array) -> Array:
    """Return rows whose diagonal entries rise from the least to the greatest, in equal ratios."""
    least = min_or_nan(diagonal)
    greatest = max_or_nan(diagonal)
    levels = xp.where(least > 0, xp.geomspace(least, greatest, LEVELS)[1:-1], least)
    inner = [xp.abs(diagonal - level).argmin() for level in levels]
    return xp.stack([diagonal.argmin(), *inner, diagonal.argmax()]).astype(xp.int32)


@compiled()
def _interpolated(table: Outcome, matrix: Sparse, level_rows: Array, column: Array) -> Outcome:
    diagonal = matrix._diagonal()
    levels = diagonal[level_rows]
    hops = matrix._offsets(xp.arange(diagonal.size, dtype=xp.int32), column)
    lower = sum((diagonal >= level).astype(xp.int32) for level in levels[1:-1])
    bounds = exp_up(round_up(table.values)).ravel()
    place = xp.maximum(hops, 0) * LEVELS + lower
    is_scaled = (levels[0] > 0) & (bounds[place + 1] < bounds[place])
    rise = xp.sqrt(xp.where(is_scaled, levels[lower + 1], 1) / xp.where(is_scaled, diagonal, 1))
    from_above = bounds[place + 1] * rise * (1 + 4 * eps(rise))
    values = xp.where(is_scaled & (from_above < bounds[place]), from_above, bounds[place])
    return table._replace(values=xp.where((hops < 0) & table.converged, 0, values))


def tail_inputs(f: Function, A: Operator) -> tuple[Problem, Setting | list[Setting], list[Extent]]:
    """Return the problem of any operator, and what `beyond_radii` takes for it."""
    if not isinstance(A, Stencil):
        problem = pose(f, A)
        return problem, setting_for(problem, "best"), list(map(Extent.of, problem.patterns))
    problem = pose(f, A._flattened())
    axes = [view.problem for view in each_axis(problem, A)]
    settings = [setting_for(axis, "best") for axis in axes]
    return problem, settings, [Extent.of(axis.factors[0]) for axis in axes]
