"""The a-priori bounds for listed entries."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxdecay._batching import in_chunks
from jaxdecay._forward import with_known_jacobian
from jaxdecay._loops import either
from jaxdecay._numerics import LOG_ZERO, log_sum_exp, max_or_nan, tiny
from jaxdecay._tracing import compiled, frozen, is_traced
from jaxdecay.bounds import shortcut
from jaxdecay.bounds.outcome import Outcome, exp_up, outcome, plans_for
from jaxdecay.bounds.plan import BoundPlan, least_of, sum_of
from jaxdecay.bounds.surfaces import on_grid
from jaxdecay.bounds.tables import FEW, per_distance, per_row, where_wanted
from jaxdecay.functions.base import Function
from jaxdecay.inequalities.base import Detail, Inequality
from jaxdecay.inequalities.setting import Place, Setting
from jaxdecay.quadrature import round_up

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
    count = math.prod(jnp.broadcast_shapes(*(offset.shape for offset in offsets)))
    # A few entries need no table, so one program serves matrices of every size.
    grid = grid if count > FEW else (None,) * len(grid)
    # A plain call spends its time compiling, which a shortcut would only add to.
    may_cut_short = method == "best" and count <= FEW and is_traced(frozen((f, setting)))
    inputs = (f, setting, offsets, indices)
    static = (grid, method, logarithm, may_cut_short)
    if _is_quick(*inputs):
        return with_known_jacobian(_at_entries, inputs, static)
    if count > CHUNKED and is_traced(frozen((f, setting))):
        return in_chunks(lambda: _at_entries(*inputs, *static))()
    return _at_entries(*inputs, *static)


def _is_quick(f: Function, setting: Setting, offsets: list[Array], *_: object) -> bool:
    count = math.prod(jnp.broadcast_shapes(*(offset.shape for offset in offsets)))
    return count <= QUICK and f._is_cheap()


@compiled("grid", "method", "logarithm", "may_cut_short", quick=_is_quick)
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
    offsets = jnp.broadcast_arrays(*offsets)
    apart = functools.reduce(jnp.logical_or, [offset < 0 for offset in offsets])
    offsets = [jnp.maximum(offset, 0) for offset in offsets]
    plans = plans_for(f, setting, method)
    if apart.size == 0:
        return outcome(jnp.zeros(apart.shape, setting.frame.lo.dtype), plans, True)
    sizes = tuple(size for size in grid if size)
    if len(sizes) > 1 and not logarithm and apart.size > max(MANY, math.prod(sizes) * DENSE):
        every = [jnp.arange(size, dtype=jnp.int32) for size in sizes]
        if not any(plan.uses(Inequality, Detail.ENTRY) for _, plan in plans):
            whole = on_grid(f, setting, every, None, method, sizes)
            values = jnp.where(apart & whole.converged, 0, whole.values[tuple(offsets)])
            return whole._replace(values=values)
        if indices and all(part.size == 1 for part in indices[1]):
            rows = [jnp.broadcast_to(row, apart.shape) for row in indices[0]]
            listed = [e.at[r].set(o) for e, r, o in zip(every, rows, offsets, strict=True)]
            whole = on_grid(f, setting, listed, [j.reshape(()) for j in indices[1]], method, sizes)
            values = jnp.where(apart & whole.converged, 0, whole.values[tuple(rows)])
            return whole._replace(values=values)
    logs = []
    for log_size, plan in plans:
        floor = None if logarithm else math.log(tiny(plan.infinity)) - log_size
        in_full = functools.partial(log_bounds, plan, offsets, indices, grid, floor)
        is_short = may_cut_short and shortcut.is_offered(plan)
        logs.append(
            round_up(log_size, _cut_short(plan, offsets, in_full) if is_short else in_full())
        )
    total = jnp.where(apart, -jnp.inf, log_sum(logs))
    return outcome(total if logarithm else exp_up(total), plans, total < jnp.inf)


def _cut_short(plan: BoundPlan, offsets: list[Array], in_full: Callable[[], Array]) -> Array:
    quick, stands = shortcut.by_walk_alone(plan, offsets)
    # A bad element of a batch is NaN anyway, and must not slow the others.
    is_needed = ~stands.all() & plan.is_defined
    return jnp.where(stands, quick, either(is_needed, in_full, lambda: jnp.zeros_like(quick)))


def log_sum(logs: list[Array]) -> Array:
    """The log of a sum of terms, which may be 0 or infinite; rounded upward."""
    if len(logs) == 1:
        return logs[0]
    stacked = jnp.stack(logs, axis=-1)
    total = log_sum_exp(jnp.where(jnp.isinf(stacked), LOG_ZERO, stacked))
    largest = max_or_nan(stacked, axis=-1)
    return jnp.where(jnp.isinf(largest), largest, round_up(total))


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
        logs.append(either(plan.needs_product(), product, lambda: jnp.full(shape, plan.infinity)))
    elif plan.has_product:
        rows = jnp.stack([offset.ravel() for offset in offsets], axis=1)
        logs.append(per_row(plan.by_offsets, rows).reshape(shape))
    least = least_of(logs)
    if not plan.uses(Inequality, Detail.ENTRY):
        return least
    places = [Place(*parts) for parts in zip(offsets, *(indices or ()), strict=True)]
    places = jax.tree.map(lambda part: jnp.broadcast_to(part, shape).ravel(), places)
    wanted = least.ravel() > (-jnp.inf if floor is None else floor)
    return jnp.minimum(least, where_wanted(plan.by_entry, places, wanted).reshape(shape))
