"""For "krylov": the Laplace mixture of computed columns of e^(−τM), plus their errors."""

import math

import numpy as np
from jax import Array

from jaxdecay._arrays import checkpoint, lax, vmap, xp
from jaxdecay._core.kernels import compiled, kernel
from jaxdecay._core.numerics import LOG_INFINITY, LOG_RANGE, eps, log_size, log_sum_exp, tiny
from jaxdecay._core.quadrature import NEGLIGIBLE
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.batching import map_in_batches
from jaxdecay._jax.slopes import logaddexp
from jaxdecay.bounds import quadrature
from jaxdecay.bounds.a_priori import Bounds
from jaxdecay.bounds.kernels.setting import Place, Problem, Setting
from jaxdecay.bounds.outcome import (
    NotApplicableError,
    Outcome,
    Summands,
    exp_up,
    plans_for,
)
from jaxdecay.bounds.plan import BoundPlan, sum_of
from jaxdecay.bounds.quadrature.nodes import Time
from jaxdecay.bounds.surfaces import contraction, nodes_for
from jaxdecay.functions.base import Function
from jaxdecay.operators import Matrix
from jaxdecay.operators.kronecker import outer_sum
from jaxdecay.spectra.attached import interval_of
from jaxdecay.values.polynomial.heat import unit_heat
from jaxdecay.values.polynomial.recurrence import recurrence
from jaxdecay.values.polynomial.rounding import errors_by_distance, normalised
from jaxdecay.values.polynomial.series import expand


def on_column(problem: Problem, best: Bounds, degree: int) -> Outcome:
    """Tighten the result of `a_priori.on_column`."""

    return _on_grid(problem, best.setting, best.outcome, best.offsets, best.columns, degree)


def at_entries(problem: Problem, best: Bounds, degree: int, logarithm: bool) -> Outcome:
    """Tighten the result of `a_priori.at_entries`."""
    if best.outcome.values.size == 0:
        return best.outcome
    entries = best.offsets, best.rows, best.columns
    return _at_entries(problem, best.setting, best.outcome, *entries, degree, logarithm)


@kernel()
def applies(f: Function, setting: Setting) -> Array:
    return _is_mixture(f, setting)


def _is_mixture(f: Function, setting: Setting) -> Array:
    plans = [plan for _, plan in plans_for(f, setting, "best")]
    if not all(plan.laplace for plan in plans):
        raise NotApplicableError
    converge = [quadrature.laplace_converges(p.laplace, setting.frame) for p in plans if p.laplace]
    return xp.stack(converge).all()


class ComputedHeat:
    """This holds one factor's column j at every node, with an error bound for each entry."""

    def __init__(self, factor: Matrix, taus: Array, j: Array, degree: int) -> None:
        heat, lo, hi, self.anchors = unit_heat(taus, interval_of(factor))
        series = vmap(lambda f: expand(f, lo, hi, degree))(heat)
        window, self.start = factor._window(j, degree)
        B, rounding = normalised(window, lo, hi)
        unit = xp.zeros(window.shape[0], window.dtype).at[j - self.start].set(1)
        self.moduli = xp.abs(recurrence(B._product(), unit, series.coefficients)).T
        errors = vmap(errors_by_distance, (0, None))(series, rounding.in_terms(degree))
        self.errors = errors.T + (degree + 1) ** 2 * tiny(lo)
        self.stride = factor._stride

    def log_bounds(self, rows: Array, offsets: Array) -> Array:
        """For each row, over the nodes: log of a bound on |e^(−τ(M − anchor))| there."""
        place = rows - self.start
        inside = (place >= 0) & (place < self.moduli.shape[0])
        moduli = xp.where(inside[..., None], self.moduli[xp.where(inside, place, 0)], 0)
        steps = xp.minimum(-(-offsets // self.stride), self.errors.shape[0] - 1)
        return log_size(moduli + xp.minimum(self.errors[steps], 2))


def _plans(problem: Problem, setting: Setting) -> Summands:
    """The computed kernels are capped by the best."""
    return plans_for(problem.f, setting, "best")


def _tightened(problem: Problem, setting: Setting, a_priori: Outcome, values: Array) -> Outcome:
    usable = _is_mixture(problem.f, setting) & (values < a_priori.values)
    return a_priori._replace(values=xp.where(usable, values, a_priori.values))


def _log_kernels(
    plan: BoundPlan,
    columns: list[ComputedHeat],
    time: Time,
    rows: list[Array],
    offsets: list[Array],
) -> list[Array]:
    """Each factor's computed kernel, or its a-priori one where that is less."""
    frame = plan.setting.frame
    tau = time.value.real * plan.setting.frame.per_unit
    # The nodes' weights refer to the whole interval, and the columns to the factors' own.
    mismatch = tau * (xp.where(tau >= 0, frame.lo, frame.hi) - sum(c.anchors for c in columns))
    mismatch += (
        eps(tau) * xp.abs(tau) * sum(xp.abs(c.anchors) for c in columns) * (len(columns) - 1)
    )
    usable = (mismatch < 1) & (time.log_real < LOG_RANGE - 1)
    logs = []
    for column, row, offset, axis in zip(columns, rows, offsets, plan.setting.axes, strict=True):
        a_priori = plan.heat_kernel(time, Place(offset[..., None]), axis)
        computed = xp.minimum(column.log_bounds(row, offset), a_priori) + mismatch / len(columns)
        logs.append(round_up(xp.where(usable, computed, a_priori)))
    return logs


def _nodes(
    problem: Problem, plan: BoundPlan, log_size: Array | float
) -> list[quadrature.SharedNodes]:
    """A computed kernel may fall with |τ|, as it does where the diagonal is large."""
    sizes = tuple(factor.shape[0] for factor in problem.factors)
    return nodes_for(plan, sizes, math.log(tiny(plan.infinity)) - log_size, rising=False)


def _columns(
    problem: Problem, plan: BoundPlan, time: Time, j: list[Array], degree: int
) -> list[ComputedHeat]:
    taus = time.value * plan.setting.frame.per_unit
    return [
        ComputedHeat(factor, taus, index, degree)
        for factor, index in zip(problem.factors, j, strict=True)
    ]


@compiled("degree")
def _on_grid(
    problem: Problem,
    setting: Setting,
    a_priori: Outcome,
    offsets: list[Array],
    j: list[Array],
    degree: int,
) -> Outcome:
    """Tighten the bounds for all of column j."""
    offsets = [xp.maximum(offset, 0) for offset in offsets]
    shape = tuple(offset.size for offset in offsets)
    distances = outer_sum(setting.steps(offsets))

    def surface(log_size: Array | float, plan: BoundPlan) -> Array:
        def log_tables(time: Time) -> list[Array]:
            columns = _columns(problem, plan, time, j, degree)
            return _log_kernels(plan, columns, time, [xp.arange(n) for n in shape], offsets)

        pieces = _nodes(problem, plan, log_size)
        return contraction(plan, pieces, log_tables, distances, log_size, degree)[0]

    parts = [surface(*pair) for pair in _plans(problem, setting)]
    return _tightened(problem, setting, a_priori, sum_of(parts))


@compiled("degree", "logarithm")
def _at_entries(
    problem: Problem,
    setting: Setting,
    a_priori: Outcome,
    offsets: list[Array],
    i: list[Array],
    j: list[Array],
    degree: int,
    logarithm: bool,
) -> Outcome:
    """Tighten the bounds at broadcast entries. Each element of `j` costs one set of columns."""
    shape = xp.broadcast_shapes(*(part.shape for part in (*i, *j)))
    own = xp.broadcast_shapes((1,) * len(shape), *(part.shape for part in j))
    order = sorted(range(len(shape)), key=lambda axis: own[axis] == 1)

    def grouped(part: Array) -> Array:
        return xp.broadcast_to(part, shape).transpose(order).reshape(math.prod(own), -1)

    def summand(log_size: Array | float, plan: BoundPlan) -> Array:
        pieces = _nodes(problem, plan, log_size)

        def one_column(group: tuple[list[Array], list[Array], list[Array]]) -> Array:
            index, rows, offsets = group
            sums = [
                _piece_sum(problem, plan, piece, index, rows, offsets, degree) for piece in pieces
            ]
            total = log_sum_exp(xp.stack(sums, axis=-1))
            d = xp.stack(setting.steps(offsets)).sum(axis=0)
            assert plan.laplace
            return plan.beyond_order(plan.laplace, total, d)

        groups = (
            [grouped(part)[:, 0] for part in j],
            [grouped(part) for part in i],
            [grouped(xp.maximum(part, 0)) for part in offsets],
        )
        # The nodes resolve nothing below the smallest float.
        logs = log_size + lax.map(checkpoint(one_column), groups)
        return logaddexp(logs, math.log(tiny(logs)))

    total = round_up(
        log_sum_exp(xp.stack([summand(*pair) for pair in _plans(problem, setting)], axis=-1))
    )
    total = total.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))
    return _tightened(problem, setting, a_priori, total if logarithm else exp_up(total))


def _piece_sum(
    problem: Problem,
    plan: BoundPlan,
    piece: quadrature.SharedNodes,
    j: list[Array],
    rows: list[Array],
    offsets: list[Array],
    degree: int,
) -> Array:
    columns = _columns(problem, plan, piece.time, j, degree)

    def entry(where: tuple[list[Array], list[Array]]) -> Array:
        terms = sum(_log_kernels(plan, columns, piece.time, *where), piece.log_weights)
        total = log_sum_exp(terms)
        open_ended = (piece.depth[0] > 0) & (terms[0] > total + NEGLIGIBLE)
        return xp.where(piece.converged & ~open_ended, total, LOG_INFINITY)

    return map_in_batches(entry, (rows, offsets), batch=4096)
