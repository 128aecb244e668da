"""The a-priori bounds for a whole column of a Kronecker sum."""

import functools
import math
from collections.abc import Callable

import jax
from jax import Array

from jaxdecay._arrays import lax, vmap, xp
from jaxdecay._core.kernels import compiled
from jaxdecay._core.numerics import eps, tiny
from jaxdecay._core.rounding import ROUNDING_ULPS, round_up
from jaxdecay._jax.batching import map_in_batches
from jaxdecay._jax.forward import in_forward_mode
from jaxdecay._jax.fusion import stored
from jaxdecay.bounds import quadrature
from jaxdecay.bounds.contraction import contract
from jaxdecay.bounds.kernels.base import Detail, LaplaceKernel
from jaxdecay.bounds.kernels.setting import Axis, Place, Setting
from jaxdecay.bounds.outcome import Outcome, exp_up, outcome, plans_for
from jaxdecay.bounds.plan import AppliedInequality, BoundPlan, least_of, sum_of
from jaxdecay.bounds.quadrature.nodes import Time
from jaxdecay.bounds.tables import table_up_to
from jaxdecay.functions.base import Function
from jaxdecay.operators.kronecker import outer_sum

PROBE_FRACTIONS = (0, 1 / 1024, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1)
CACHED_ROWS = 32


@compiled("method", "spans", "in_bands")
def on_grid(
    f: Function,
    setting: Setting,
    offsets: list[Array],
    column: list[Array] | None,
    method: str,
    spans: tuple[int, ...],
    in_bands: tuple[int, ...] = (),
) -> Outcome:
    """Bounds on the grid, given each factor's offsets from the `column`, all below `spans`.

    Along the axes `in_bands`, the offsets are |i − j| for every row i in turn.
    """
    apart = outer_sum([(offset < 0).astype(xp.int8) for offset in offsets]) > 0
    offsets = [xp.maximum(offset, 0) for offset in offsets]
    plans = plans_for(f, setting, method)
    spread = []
    if column and any(plan.uses(LaplaceKernel, Detail.ENTRY) for _, plan in plans):
        places = [
            Place(o, xp.arange(o.size), xp.broadcast_to(j, o.shape))
            for o, j in zip(offsets, column, strict=True)
        ]
    else:
        # Work on distinct offsets, then spread them out. The first factor keeps its rows, to shard.
        spread = [axis for axis in range(1, len(spans)) if spans[axis] < offsets[axis].size]
        places = [
            Place(xp.arange(spans[axis], dtype=xp.int32) if axis in spread else o)
            for axis, o in enumerate(offsets)
        ]
    sizes = tuple(offset.size for offset in offsets)
    is_last_distinct = len(spans) - 1 in spread
    parts = [
        _surface(plan, places, spans, sizes, log_size, is_last_distinct) for log_size, plan in plans
    ]
    total = sum_of(part for part, _ in parts)
    for axis in spread:
        total = (_mirrored if axis in in_bands else _gathered)(total, offsets[axis], axis)
    converged = xp.stack([flag for _, flag in parts]).all()
    return outcome(xp.where(apart, 0, total), plans, converged)


def _gathered(by_offset: Array, offsets: Array, axis: int) -> Array:
    return xp.take(by_offset, offsets, axis=axis, mode="clip")


def _mirrored(by_offset: Array, offsets: Array, axis: int) -> Array:
    """The same for a band, by slices, whose gradient needs no scatter and no transposition."""
    span = by_offset.shape[axis]
    before = xp.flip(lax.slice_in_dim(by_offset, 1, span, axis=axis), axis)
    both_sides = xp.concatenate([before, by_offset], axis)
    return lax.dynamic_slice_in_dim(both_sides, span - 1 - offsets[0], offsets.size, axis)


def _at_distances(table: Array, steps: list[Array], stride: int, is_last_distinct: bool) -> Array:
    """The table at the sum of the factors' steps.

    If the last factor's offsets are 0, 1, 2, …, each row is a window of the table. A gradient then
    adds up whole rows, which is far faster than single entries.
    """
    if not is_last_distinct:
        return table.at[outer_sum(steps)].get(mode="promise_in_bounds")
    starts = outer_sum(steps[:-1])
    length = steps[-1].size
    repeated = xp.repeat(table, stride)
    rows = vmap(lambda k: lax.dynamic_slice_in_dim(repeated, (k + 1) * stride - 1, length))
    return rows(starts.ravel()).reshape(*starts.shape, length)


def _surface(
    plan: BoundPlan,
    places: list[Place],
    spans: tuple[int, ...],
    sizes: tuple[int, ...],
    log_size: Array | float,
    is_last_distinct: bool,
) -> tuple[Array, Array]:
    """One summand's bounds on the grid, and whether every entry has one."""
    offsets = [place.offset for place in places]
    steps = plan.setting.steps(offsets)
    largest = xp.stack([step.max() for step in steps]).sum()
    floor = math.log(tiny(plan.infinity)) - log_size
    table = in_forward_mode(
        lambda: table_up_to(
            lambda d: plan.by_distance(d, 1), plan.setting.span(spans), largest, floor
        )
    )
    bounded = xp.all(table < xp.inf, where=xp.arange(table.size) <= largest)
    distances = outer_sum(steps)
    stride = plan.setting.axes[-1].stride
    least = _at_distances(exp_up(round_up(log_size, table)), steps, stride, is_last_distinct)
    if plan.has_factor_bound:
        logs = plan.by_factors(offsets, spans, outer_sum)
        least = xp.minimum(least, exp_up(round_up(log_size, logs)))
        bounded |= (logs < xp.inf).all()
    if plan.of(LaplaceKernel):

        def log_tables(time: Time) -> list[Array]:
            factors = zip(places, spans, plan.setting.axes, strict=True)
            return [_kernel_table(plan, time, *factor) for factor in factors]

        pieces = in_forward_mode(lambda: nodes_for(plan, sizes, floor))
        product, converged = contraction(plan, pieces, log_tables, distances, log_size)
        least = xp.where(least < product, least, product)
        bounded = bounded | converged
    return least, bounded


def contraction(
    plan: BoundPlan,
    pieces: list[quadrature.SharedNodes],
    log_tables: Callable[[Time], list[Array]],
    distances: Array,
    log_size: Array | float,
    rows_held: int = 0,
) -> tuple[Array, Array]:
    """The Laplace mixture of tabulated kernels on a grid, and whether it converged."""
    mixture = plan.laplace
    setting = plan.setting
    shape = distances.shape
    assert mixture
    pieces = [piece._replace(log_weights=piece.log_weights + log_size) for piece in pieces]
    total, least_power = contract(pieces, log_tables, shape, rows_held + sum(shape))
    converges = quadrature.laplace_converges(mixture, setting.frame)
    # Near the diagonal of a function that grows, max |f| takes over.
    grows = (mixture.order >= 0) & mixture.valid
    nearest = xp.where(grows, mixture.order + least_power, xp.where(converges, -1, xp.inf))
    cap = xp.where(grows, exp_up(round_up(log_size, plan.log_max)), xp.inf)
    total = xp.where(distances > nearest, xp.maximum(total, tiny(total)), xp.inf)
    converged = xp.stack([piece.converged for piece in pieces]).all()
    return xp.minimum(total, cap), xp.where(grows, plan.log_max < xp.inf, converges & converged)


def nodes_for(
    plan: BoundPlan, sizes: tuple[int, ...], floor: Array | float, rising: bool = True
) -> list[quadrature.SharedNodes]:
    """Nodes that serve every entry above e^floor, on a grid of these sizes."""
    assert plan.laplace
    axes = plan.setting.axes

    def probes(time: Time) -> Array:
        offsets = [
            xp.array([[math.ceil(part * (n - 1))] for part in PROBE_FRACTIONS]) for n in sizes
        ]
        pairs = zip(offsets, axes, strict=True)
        return sum_of(plan.heat_kernel(time, Place(offset), axis) for offset, axis in pairs)

    jumps = plan.jumps([xp.arange(n) for n in sizes], axes)
    kinked = any(term.inequality.kinked for term in plan.of(LaplaceKernel))
    rising = rising and all(term.inequality.rising for term in plan.of(LaplaceKernel))
    return quadrature.shared_nodes(
        plan.laplace, plan.setting.frame, probes, max(sizes), floor, jumps, rising, kinked
    )


def _kernel_table(plan: BoundPlan, time: Time, place: Place, span: int, axis: Axis) -> Array:
    """The least log kernel at each row and node, each evaluated once for each distinct value."""
    offsets = place.offset
    distinct = xp.arange(span, dtype=offsets.dtype) if span < offsets.size else offsets

    def rows_of(table: Array, rows: Array) -> Array:
        return stored(
            xp.take(stored(table, axis.half_width), rows, axis=0, mode="clip"), axis.half_width
        )

    def table(terms: list[AppliedInequality], places: Place) -> Array:
        def row(each: Place) -> Array:
            return least_of(term.log_bound(time, each, axis, otherwise=0) for term in terms)

        return _in_cached_batches(row, places)

    # One table for each amount of detail. With a stride of 1, the distance is the offset.
    groups: dict[Detail, list[AppliedInequality]] = {}
    for term in plan.kernels_for(axis):
        least_detail = Detail.OFFSET if axis.stride == 1 else Detail.DISTANCE
        groups.setdefault(max(term.inequality.detail, least_detail), []).append(term)
    by_offset = []
    by_row = []
    if terms := groups.get(Detail.DISTANCE):
        steps = table(terms, Place(xp.arange(0, span + axis.stride - 1, axis.stride)))
        by_offset.append(rows_of(steps, -(-distinct // axis.stride)))
    if terms := groups.get(Detail.OFFSET):
        by_offset.append(table(terms, Place(distinct)))
    if terms := groups.get(Detail.ENTRY):
        by_row.append(table(terms, place))
    shrink = 1 - ROUNDING_ULPS * eps(time.log_real)
    logs = [log * shrink for log in by_row]
    if by_offset:
        least = least_of(by_offset) * shrink
        logs.append(rows_of(least, offsets) if span < offsets.size else least)
    return least_of(logs)


def _in_cached_batches(row: Callable[[Place], Array], places: Place) -> Array:
    """Tabulate a kernel. The CPU takes a few rows at a time, so that its work fits the cache."""
    rows = jax.jit(row)  # traced once, for both platforms
    on_cpu = functools.partial(map_in_batches, rows, batch=CACHED_ROWS)
    return lax.platform_dependent(places, cpu=on_cpu, default=vmap(rows))
