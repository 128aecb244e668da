"""The "krylov" method: the Laplace mixture of computed columns of e^(−τM), plus their errors."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdecay import quadrature
from jaxdecay._numerics import eps, log_size, log_sum_exp, map_in_batches, tiny
from jaxdecay._tracing import compiled
from jaxdecay.bounds.methods import Plan, Setting
from jaxdecay.bounds.outcome import Outcome, Summands, exp_up, outcome, plans_for
from jaxdecay.bounds.problems import Problem
from jaxdecay.bounds.surfaces import contraction, nodes_for
from jaxdecay.inequalities import Time
from jaxdecay.krylov.chebyshev import normalised, recurrence
from jaxdecay.krylov.heat import unit_heat
from jaxdecay.krylov.series import expand
from jaxdecay.operators import Matrix
from jaxdecay.operators.kronecker import outer_sum
from jaxdecay.quadrature import round_up
from jaxdecay.quadrature.rules import NEGLIGIBLE


class HeatColumns:
    """One factor's column j at every node, with an error bound for each entry.

    An entry d steps out receives only the terms of degree d and more, so only their errors.
    """

    def __init__(self, factor: Matrix, taus: Array, j: Array, degree: int) -> None:
        heat, lo, hi, self.anchors = unit_heat(taus, factor._spectrum())
        series = jax.vmap(lambda f: expand(f, lo, hi, degree))(heat)
        window, self.start = factor._window(j, degree)
        B, rounding = normalised(window, lo, hi)
        unit = jnp.zeros(window.shape[0], window.dtype).at[j - self.start].set(1)
        self.moduli = jnp.abs(recurrence(B._product(), unit, series.coefficients)).T
        relative = rounding.in_terms(degree) + (degree + 2) * eps(lo)
        errors = jnp.abs(series.coefficients) * relative + series.noise + degree * tiny(lo)
        errors = jnp.concatenate([errors, series.tail[:, None]], axis=1).T
        self.errors = lax.stop_gradient(lax.cumsum(errors, reverse=True))
        self.stride = factor._stride

    def log_bounds(self, rows: Array, offsets: Array) -> Array:
        """For each row, over the nodes: log of a bound on |e^(−τ(M − anchor))| there."""
        place = rows - self.start
        inside = (place >= 0) & (place < self.moduli.shape[0])
        moduli = jnp.where(inside[..., None], self.moduli[jnp.where(inside, place, 0)], 0)
        steps = jnp.minimum(-(-offsets // self.stride), self.errors.shape[0] - 1)
        return log_size(moduli + jnp.minimum(self.errors[steps], 2))


def _plans(problem: Problem, setting: Setting) -> Summands:
    """The method needs a Laplace mixture, as "hopping" does, and caps its kernels by the best."""
    plans_for(problem.f, setting, "hopping")
    return plans_for(problem.f, setting, "best")


def _tightened(problem: Problem, setting: Setting, a_priori: Outcome, values: Array) -> Outcome:
    least = jnp.minimum(a_priori.values, values)
    return outcome(least, plans_for(problem.f, setting, "hopping"), ~jnp.isnan(least))


def _log_kernels(
    plan: Plan, columns: list[HeatColumns], time: Time, rows: list[Array], offsets: list[Array]
) -> list[Array]:
    """Each factor's computed kernel, or its a-priori one where that is less."""
    frame, tau = plan.setting.frame, time.value.real / plan.setting.frame.unit
    # The nodes' weights refer to the whole interval, and the columns to the factors' own.
    mismatch = tau * (jnp.where(tau >= 0, frame.lo, frame.hi) - sum(c.anchors for c in columns))
    mismatch += (
        eps(tau) * jnp.abs(tau) * sum(jnp.abs(c.anchors) for c in columns) * (len(columns) - 1)
    )
    usable = (mismatch < 1) & (time.log_real < 39)
    logs = []
    for column, row, offset, axis in zip(columns, rows, offsets, plan.setting.axes, strict=True):
        a_priori = plan.heat_kernel(time, offset[..., None], axis)
        computed = jnp.minimum(column.log_bounds(row, offset), a_priori) + mismatch / len(columns)
        logs.append(round_up(jnp.where(usable, computed, a_priori)))
    return logs


def _columns(
    problem: Problem, plan: Plan, time: Time, j: list[Array], degree: int
) -> list[HeatColumns]:
    taus = time.value / plan.setting.frame.unit
    return [
        HeatColumns(factor, taus, index, degree)
        for factor, index in zip(problem.factors, j, strict=True)
    ]


@compiled("degree")
def on_grid(
    problem: Problem,
    setting: Setting,
    a_priori: Outcome,
    offsets: list[Array],
    j: list[Array],
    degree: int,
) -> Outcome:
    """Tighten the bounds for all of column j."""
    offsets = [jnp.maximum(offset, 0) for offset in offsets]
    shape = tuple(offset.size for offset in offsets)
    distances = outer_sum(setting.steps(offsets))

    def surface(log_size: Array | float, plan: Plan) -> Array:
        def log_tables(time: Time) -> list[Array]:
            columns = _columns(problem, plan, time, j, degree)
            return _log_kernels(plan, columns, time, [jnp.arange(n) for n in shape], offsets)

        return contraction(plan, log_tables, shape, distances, log_size, degree)[0]

    parts = [surface(*pair) for pair in _plans(problem, setting)]
    return _tightened(problem, setting, a_priori, sum(parts[1:], parts[0]))


@compiled("degree", "logarithm")
def at_entries(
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
    shape = jnp.broadcast_shapes(*(part.shape for part in (*i, *j)))
    own = jnp.broadcast_shapes((1,) * len(shape), *(part.shape for part in j))
    order = sorted(range(len(shape)), key=lambda axis: own[axis] == 1)

    def grouped(part: Array) -> Array:
        return jnp.broadcast_to(part, shape).transpose(order).reshape(math.prod(own), -1)

    def summand(log_size: Array | float, plan: Plan) -> Array:
        pieces = nodes_for(plan, tuple(factor.shape[0] for factor in problem.factors))

        def one_column(group: tuple[list[Array], list[Array], list[Array]]) -> Array:
            index, rows, offsets = group
            sums = [
                _piece_sum(problem, plan, piece, index, rows, offsets, degree) for piece in pieces
            ]
            total = log_sum_exp(jnp.stack(sums, axis=-1))
            d = jnp.stack(setting.steps(offsets)).sum(axis=0)
            assert plan.laplace
            return plan.beyond_order(plan.laplace, total, d)

        groups = (
            [grouped(part)[:, 0] for part in j],
            [grouped(part) for part in i],
            [grouped(jnp.maximum(part, 0)) for part in offsets],
        )
        # The nodes resolve nothing below the smallest float.
        logs = log_size + lax.map(jax.checkpoint(one_column), groups)
        return jnp.logaddexp(logs, math.log(tiny(logs)) + jnp.maximum(log_size, 0))

    total = round_up(
        log_sum_exp(jnp.stack([summand(*pair) for pair in _plans(problem, setting)], axis=-1))
    )
    total = total.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))
    return _tightened(problem, setting, a_priori, total if logarithm else exp_up(total))


def _piece_sum(
    problem: Problem,
    plan: Plan,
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
        return jnp.where(piece.converged & ~open_ended, total, 1e30)

    return map_in_batches(entry, (rows, offsets), batch=4096)
