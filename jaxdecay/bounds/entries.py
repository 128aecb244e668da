"""The a-priori bounds for listed entries."""

import functools
import math
from collections.abc import Callable

import jax
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.kernels import compiled
from jaxdecay._core.numerics import LOG_ZERO, log_sum_exp, tiny
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.batching import in_chunks
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._jax.loops import either
from jaxdecay._jax.tracing import frozen, is_traced
from jaxdecay.bounds import shortcut
from jaxdecay.bounds.kernels.base import Detail, Inequality
from jaxdecay.bounds.kernels.setting import Place, Setting
from jaxdecay.bounds.outcome import Outcome, exp_up, outcome, plans_for
from jaxdecay.bounds.plan import BoundPlan, least_of, sum_of
from jaxdecay.bounds.surfaces import on_grid
from jaxdecay.bounds.tables import FEW, per_distance, per_row, where_wanted
from jaxdecay.functions.base import Function

Spans = tuple[int | None, ...]
EntryIndices = tuple[list[Array], list[Array]]  # the rows and the columns, in each factor

QUICK = 4  # entries
CHUNKED = 32  # entries, past which a whole batch could not hold their quadrature nodes
MANY, DENSE = 4096, 1 / 16  # past this count and this share of a grid, its whole surface is cheaper


def at_entries(
    f: Function,
    setting: Setting,
    offsets: list[Array],
    grid: Spans,
    method: str,
    logarithm: bool,
    indices: EntryIndices | None = None,
) -> Outcome:
    """Bounds, or their logs, at these offsets in each factor; a negative one means no path.

    With no `indices`, each bound holds for every entry at its offsets or beyond.
    """
    count = math.prod(xp.broadcast_shapes(*(offset.shape for offset in offsets)))
    # A few entries need no table, so one program serves matrices of every size.
    grid = grid if count > FEW else (None,) * len(grid)
    # A plain call spends its time compiling, which a shortcut would only add to.
    may_cut_short = method == "best" and count <= FEW and is_traced(frozen((f, setting)))
    inputs = (f, setting, offsets, indices)
    static = (grid, method, logarithm, may_cut_short)
    if count > CHUNKED and is_traced(frozen((f, setting))):
        return in_chunks(lambda: _at_entries(*inputs, *static))()
    return _at_entries(*inputs, *static)


@compiled("grid", "method", "logarithm", "may_cut_short")
def _at_entries(
    f: Function,
    setting: Setting,
    offsets: list[Array],
    indices: EntryIndices | None,
    grid: Spans,
    method: str,
    logarithm: bool,
    may_cut_short: bool,
) -> Outcome:
    offsets = xp.broadcast_arrays(*offsets)
    apart = functools.reduce(xp.logical_or, [offset < 0 for offset in offsets])
    offsets = [xp.maximum(offset, 0) for offset in offsets]
    plans = plans_for(f, setting, method)
    if apart.size == 0:
        return outcome(xp.zeros(apart.shape, setting.frame.lo.dtype), plans, True)
    sizes = tuple(size for size in grid if size)
    if len(sizes) > 1 and not logarithm and apart.size > max(MANY, math.prod(sizes) * DENSE):
        every = [xp.arange(size, dtype=xp.int32) for size in sizes]
        if not any(plan.uses(Inequality, Detail.ENTRY) for _, plan in plans):
            whole = on_grid(f, setting, every, None, method, sizes)
            values = xp.where(apart & whole.converged, 0, whole.values[tuple(offsets)])
            return whole._replace(values=values)
        if indices and all(part.size == 1 for part in indices[1]):
            rows = [xp.broadcast_to(row, apart.shape) for row in indices[0]]
            listed = [e.at[r].set(o) for e, r, o in zip(every, rows, offsets, strict=True)]
            whole = on_grid(f, setting, listed, [j.reshape(()) for j in indices[1]], method, sizes)
            values = xp.where(apart & whole.converged, 0, whole.values[tuple(rows)])
            return whole._replace(values=values)
    logs = []
    for log_size, plan in plans:
        floor = None if logarithm else math.log(tiny(plan.infinity)) - log_size
        in_full = functools.partial(log_bounds, plan, offsets, indices, grid, floor)
        is_short = may_cut_short and shortcut.is_offered(plan)
        logs.append(
            round_up(log_size, _cut_short(plan, offsets, in_full) if is_short else in_full())
        )
    total = xp.where(apart, -xp.inf, log_sum(logs))
    return outcome(total if logarithm else exp_up(total), plans, total < xp.inf)


def _cut_short(plan: BoundPlan, offsets: list[Array], in_full: Callable[[], Array]) -> Array:
    quick, stands = shortcut.by_walk_alone(plan, offsets)
    # A bad element of a batch is NaN anyway, and must not slow the others.
    is_needed = ~stands.all() & plan.is_defined
    return xp.where(stands, quick, either(is_needed, in_full, lambda: xp.zeros_like(quick)))


def log_sum(logs: list[Array]) -> Array:
    """The log of a sum of terms, which may be 0 or infinite; rounded upward."""
    if len(logs) == 1:
        return logs[0]
    stacked = xp.stack(logs, axis=-1)
    total = log_sum_exp(xp.where(xp.isinf(stacked), LOG_ZERO, stacked))
    largest = max_or_nan(stacked, axis=-1)
    return xp.where(xp.isinf(largest), largest, round_up(total))


def log_bounds(
    plan: BoundPlan,
    offsets: list[Array],
    indices: EntryIndices | None,
    grid: Spans,
    floor: Array | float | None,
) -> Array:
    """One summand's log bounds. Work stops at the `floor`, so none need lie far below it."""
    setting = plan.setting
    shape = offsets[0].shape
    single = len(offsets) == 1
    if single and not plan.by_steps:
        distances = offsets[0]
        stride = setting.axes[0].stride
        span = grid[0]
    else:
        distances = sum_of(setting.steps(offsets))
        stride = 1
        span = setting.span([size for size in grid if size]) if all(grid) else None
    logs = [per_distance(lambda d: plan.by_distance(d, stride), distances, span, floor)]
    if plan.has_factor_bound:
        logs.append(plan.by_factors(offsets, grid, sum_of))
    if plan.has_product and single:
        product = functools.partial(
            per_distance, lambda o: plan.by_offsets(o[None]), offsets[0], grid[0], floor
        )
        logs.append(either(plan.needs_product(), product, lambda: xp.full(shape, plan.infinity)))
    elif plan.has_product:
        rows = xp.stack([offset.ravel() for offset in offsets], axis=1)
        logs.append(per_row(plan.by_offsets, rows).reshape(shape))
    least = least_of(logs)
    if not plan.uses(Inequality, Detail.ENTRY):
        return least
    places = [Place(*parts) for parts in zip(offsets, *(indices or ()), strict=True)]
    places = jax.tree.map(lambda part: xp.broadcast_to(part, shape).ravel(), places)
    wanted = least.ravel() > (-xp.inf if floor is None else floor)
    return xp.minimum(least, where_wanted(plan.by_entry, places, wanted).reshape(shape))
