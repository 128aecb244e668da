"""The a-priori bounds for a whole column of a Kronecker sum."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxdecay import quadrature
from jaxdecay._numerics import eps, stored, tiny
from jaxdecay._tracing import compiled
from jaxdecay.bounds.contraction import contract
from jaxdecay.bounds.methods import Plan, Setting
from jaxdecay.bounds.outcome import Outcome, exp_up, outcome, plans_for
from jaxdecay.bounds.tables import table_up_to
from jaxdecay.functions.base import Function
from jaxdecay.inequalities import Axis, Time, hopping
from jaxdecay.operators.kronecker import outer_sum
from jaxdecay.quadrature import round_up

PROBE_FRACTIONS = (0, 1 / 1024, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1)


@compiled("method", "spans")
def on_grid(
    f: Function, setting: Setting, offsets: list[Array], method: str, spans: tuple[int, ...]
) -> Outcome:
    """Bounds on the grid, given the offsets along each factor, all below `spans`."""
    apart = outer_sum([(offset < 0).astype(jnp.int8) for offset in offsets]) > 0
    offsets = [jnp.maximum(offset, 0) for offset in offsets]
    # Work on distinct offsets, then spread them out. The first factor keeps its rows, to shard.
    spread = [axis for axis in range(1, len(spans)) if spans[axis] < offsets[axis].size]
    compact = [
        jnp.arange(spans[axis], dtype=jnp.int32) if axis in spread else o
        for axis, o in enumerate(offsets)
    ]
    plans = plans_for(f, setting, method)
    sizes = tuple(offset.size for offset in offsets)
    parts = [_surface(plan, compact, spans, sizes, log_size) for log_size, plan in plans]
    total = sum((part for part, _ in parts[1:]), parts[0][0])
    for axis in spread:
        total = jnp.take(total, offsets[axis], axis=axis, mode="clip")
    converged = jnp.stack([flag for _, flag in parts]).all()
    return outcome(jnp.where(apart, 0, total), plans, converged)


def _surface(
    plan: Plan,
    offsets: list[Array],
    spans: tuple[int, ...],
    sizes: tuple[int, ...],
    log_size: Array | float,
) -> tuple[Array, Array]:
    """One summand's bounds on the grid, and whether every entry has one."""
    steps = plan.setting.steps(offsets)
    largest = jnp.stack([step.max() for step in steps]).sum()
    floor = math.log(tiny(plan.infinity)) - log_size
    table = table_up_to(lambda d: plan.by_distance(d, 1), plan.setting.span(spans), largest, floor)
    bounded = jnp.all(table < jnp.inf, where=jnp.arange(table.size) <= largest)
    distances = outer_sum(steps)
    least = exp_up(round_up(log_size, table)).at[distances].get(mode="promise_in_bounds")
    if plan.has_product and plan.method.hoelder:
        logs = plan.by_hoelder(offsets, spans, outer_sum)
        return jnp.minimum(least, exp_up(round_up(log_size, logs))), (logs < jnp.inf).all()
    if plan.has_product:

        def log_tables(time: Time) -> list[Array]:
            pairs = zip(offsets, spans, plan.setting.axes, strict=True)
            return [_kernel_table(plan, time, *pair) for pair in pairs]

        product, converged = contraction(plan, log_tables, sizes, distances, log_size)
        return jnp.minimum(least, product), bounded | converged
    return least, bounded


def contraction(
    plan: Plan,
    log_tables: Callable[[Time], list[Array]],
    sizes: tuple[int, ...],
    distances: Array,
    log_size: Array | float,
    rows_held: int = 0,
) -> tuple[Array, Array]:
    """The Laplace mixture of tabulated kernels on a grid, and whether it converged."""
    mixture, setting = plan.laplace, plan.setting
    assert mixture
    pieces, shape = nodes_for(plan, sizes), distances.shape
    pieces = [piece._replace(log_weights=piece.log_weights + log_size) for piece in pieces]
    total, least_power = contract(pieces, log_tables, shape, rows_held + sum(shape))
    converges = quadrature.laplace_converges(mixture, setting.frame)
    # Near the diagonal of a function that grows, max |f| takes over.
    grows = (mixture.order >= 0) & mixture.valid
    nearest = jnp.where(grows, mixture.order + least_power, jnp.where(converges, -1, jnp.inf))
    cap = jnp.where(grows, exp_up(round_up(log_size, plan.log_max)), jnp.inf)
    total = jnp.where(distances > nearest, jnp.maximum(total, tiny(total)), jnp.inf)
    converged = jnp.stack([piece.converged for piece in pieces]).all()
    return jnp.minimum(total, cap), (converges & converged) | grows


def nodes_for(plan: Plan, sizes: tuple[int, ...]) -> list[quadrature.SharedNodes]:
    """Nodes that serve every entry of a grid of these sizes."""
    assert plan.laplace
    axes = plan.setting.axes

    def probes(time: Time) -> Array:
        offsets = [
            jnp.array([[math.ceil(part * (n - 1))] for part in PROBE_FRACTIONS]) for n in sizes
        ]
        logs = [plan.heat_kernel(time, *pair) for pair in zip(offsets, axes, strict=True)]
        return sum(logs[1:], logs[0])

    jumps = plan.jumps([jnp.arange(n) for n in sizes], axes)
    return quadrature.shared_nodes(plan.laplace, plan.setting.frame, probes, max(sizes), jumps)


def _kernel_table(plan: Plan, time: Time, offsets: Array, span: int, axis: Axis) -> Array:
    """The least log kernel at each offset and node, each evaluated once for each distance."""
    fine = [
        k for k in plan.heat_kernels if k is hopping or plan.method.fractional or axis.stride == 1
    ]
    coarse = [kernel for kernel in plan.heat_kernels if kernel not in fine]
    distinct = jnp.arange(span, dtype=offsets.dtype) if span < offsets.size else offsets

    def rows_of(table: Array, rows: Array) -> Array:
        return stored(
            jnp.take(stored(table, axis.half_width), rows, axis=0, mode="clip"), axis.half_width
        )

    logs = [kernel(time, distinct[:, None], axis) for kernel in fine]
    for kernel in coarse:
        table = kernel(time, jnp.arange(0, span + axis.stride - 1, axis.stride)[:, None], axis)
        logs.append(rows_of(table, -(-distinct // axis.stride)))
    least = functools.reduce(jnp.minimum, logs) * (
        1 - quadrature.ROUNDING_ULPS * eps(time.log_real)
    )
    return rows_of(least, offsets) if span < offsets.size else least
