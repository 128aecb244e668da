"""A Laplace kernel from a computed column of e^(−τM), for the factors of a Kronecker sum.

Each factor's tiny entries keep their own digits, which a column of the whole sum would lose.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import checkpoint, lax, vmap, xp
from jaxdecay._core import costs
from jaxdecay._core.kernels import by_types, kernel
from jaxdecay._core.numerics import LOG_RANGE, log_size, tiny
from jaxdecay._core.rounding import round_up
from jaxdecay._types import AnyArray, Index, Interval, Values
from jaxdecay.bounds.evaluate import places_in
from jaxdecay.bounds.kernels.base import Detail, LaplaceKernel
from jaxdecay.bounds.methods import A_PRIORI, METHODS
from jaxdecay.bounds.mixtures import LaplaceBound
from jaxdecay.bounds.nodes import MOST_SHARED_NODES
from jaxdecay.bounds.plan import Plan, plan_for
from jaxdecay.bounds.points import Frame, Time
from jaxdecay.bounds.problem import Problem, views_by_moduli
from jaxdecay.bounds.reduction import exp_up, log_sum, sum_of
from jaxdecay.bounds.views import Axis, Place, View
from jaxdecay.functions.base import Function
from jaxdecay.operators.banded import Banded
from jaxdecay.operators.matrix import Matrix
from jaxdecay.values.entry_columns import planned
from jaxdecay.values.polynomial.heat import unit_heat
from jaxdecay.values.polynomial.recurrence import recurrence
from jaxdecay.values.polynomial.rounding import errors_by_distance, normalised
from jaxdecay.values.polynomial.series import expand


class ComputedHeat(LaplaceKernel):
    """The modulus of the entry, as a polynomial of this `degree` computes it, plus its error.

    It serves the rows of one column, on nodes that they share. The nodes' weights refer to the
    whole interval and the column to the factor's own `ends`, which differ by the view's `slack`.
    """

    factor: Matrix
    ends: Interval
    slack: Array
    frame: Frame
    degree: int = eqx.field(static=True)

    detail = Detail.ENTRY
    rising = False

    @classmethod
    def on(cls, view: View, axis: Axis, degree: int) -> Self:
        assert axis.index is not None
        ends = view.ends_of(axis.index)
        return cls(axis, view.factor(axis), ends, view.slack(), view.frame, degree)

    def log_bound(self, time: Time, place: Place) -> Array:
        assert place.row is not None and place.column is not None
        tau = time.value * self.frame.per_unit
        column = place.column.ravel()[0]
        heat, lo, hi, anchors = unit_heat(tau.ravel(), self.ends)
        series = vmap(lambda f: expand(f, lo, hi, self.degree))(heat)
        window, start = self.factor._window(column, self.degree)
        B, rounding = normalised(window, lo, hi)
        unit = xp.zeros(window.shape[0], window.dtype).at[column - start].set(1)
        moduli = xp.abs(recurrence(B._product(), unit, series.coefficients))
        errors = vmap(errors_by_distance, (0, None))(series, rounding.in_terms(self.degree))

        node = xp.arange(tau.size).reshape(tau.shape)
        row = place.row - start
        is_inside = (row >= 0) & (row < window.shape[0])
        modulus = xp.where(is_inside, moduli[node, xp.where(is_inside, row, 0)], 0)
        error = errors[node, xp.minimum(self.axis.whole_steps(place.offset), self.degree + 1)]
        error = xp.minimum(error + (self.degree + 1) ** 2 * tiny(lo), 2)
        # The anchors have no derivative, while the weights move with the ends.
        moved = tau.real * (xp.where(tau.real >= 0, self.ends.lo, self.ends.hi) - anchors[node])
        excess = xp.abs(tau.real) * xp.where(tau.real >= 0, self.slack[0], self.slack[1]) + moved
        log = round_up(log_size(modulus + error), excess)
        return xp.where((time.log_real < LOG_RANGE - 1) & (log < 0), log, 0)


def has_heat_kernels(problem: Problem) -> bool:
    """Return whether A is a Kronecker sum, and each summand of f has a Laplace measure."""
    is_sum = len(problem.whole.factors) > 1
    return is_sum and by_types(_are_mixtures, problem.f, problem.whole.frame.lo)


def heat_entries(problem: Problem, degree: int) -> int:
    """Return the entries that the kernels hold: for each node, a series or a factor's window."""
    windows = (
        min(m.shape[0], 2 * degree * m.bandwidth + 1) if isinstance(m, Banded) else m.shape[0]
        for m in problem.whole.factors
    )
    return MOST_SHARED_NODES * max(degree, *windows)


def _are_mixtures(f: Function, like: Array) -> bool:
    return all(g._laplace(like) for _, g in f._summands())


def by_heat_kernels(problem: Problem, rows: Index | None, columns: Index, degree: int) -> Array:
    """Return bounds at these entries, or with no `rows` on all of one column; +inf for none."""
    A = problem.A
    assert A is not None
    (view,) = views_by_moduli(problem, METHODS[A_PRIORI])
    plan = plan_for(problem.f, [view], METHODS[A_PRIORI])
    view = dataclasses.replace(view, factors=tuple(factor._bare() for factor in view.factors))
    if rows is None:
        every = tuple(np.arange(n, dtype=np.int32) for n in A.grid)
        return _on_column(plan, view, places_in(view, A, every, columns), degree)
    shape = np.broadcast_shapes(*(part.shape for part in (*rows, *columns)))
    sources, targets, order = planned(rows, columns, shape, either=False)[0]
    by_columns = places_in(view, A, targets, tuple(part[:, None] for part in sources))
    return _at_entries(plan, view, by_columns, order, degree)


def _products(plan: Plan, view: View, degree: int) -> Iterator[tuple[Values, LaplaceBound]]:
    """Yield each summand's log size and product of kernels, with the computed one on each axis."""
    sizes = [factor.shape[0] for factor in view.factors]
    for (terms,) in plan.summands:
        own_view = view if terms.side is None else view.mirrored(terms.side)
        computed = [ComputedHeat.on(own_view, axis, degree) for axis in own_view.axes()]
        (product,) = terms.by_axes
        kernels = tuple((*own, extra) for own, extra in zip(product.kernels, computed, strict=True))
        floor = math.log(tiny(terms.like)) - terms.log_size
        yield (
            terms.log_size,
            dataclasses.replace(product, kernels=kernels).sharing_nodes(sizes, floor),
        )


def _filled(place: Place) -> Place:
    """An entry that no path reaches has the bound 0 already, so any offset serves for it."""
    offset, row, column = xp.broadcast_arrays(*jax.tree.leaves(place))
    return Place(xp.maximum(offset, 0), row, column)


def _seconds(plan: Plan, view: View, places: list[Place], *others: Any) -> float:
    degree = others[-1]
    nodes = sum(terms.by_axes[0].nodes_each for (terms,) in plan.summands)
    columns = math.prod(places[0].offset.shape[:-1])
    return costs.HOST_STEP * nodes * degree * columns * len(places)


@kernel("degree", seconds=_seconds)
def _on_column(plan: Plan, view: View, places: list[Place], degree: int) -> Array:
    places = list(map(_filled, places))
    sizes = [place.offset.size for place in places]
    return sum_of(
        product.on_grid(places, sizes, log_size)[0]
        for log_size, product in _products(plan, view, degree)
    )


@kernel("degree", seconds=_seconds)
def _at_entries(plan: Plan, view: View, places: list[Place], order: AnyArray, degree: int) -> Array:
    """The places have a row for each column."""
    products = list(_products(plan, view, degree))

    def in_column(places: list[Place]) -> Array:
        return log_sum([round_up(size, product.log_bound(*places)) for size, product in products])

    logs = lax.map(checkpoint(in_column), list(map(_filled, places)))
    # The nodes resolve nothing below the smallest float.
    return exp_up(logs).ravel()[order] + len(products) * tiny(logs)
