"""One summand's bounds in one view, on a whole column of a grid."""

import math
from collections.abc import Sequence
from typing import Any

from jax import Array

from jaxdecay._arrays import lax, on_host, vmap, xp
from jaxdecay._core.numerics import tiny
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.forward import in_forward_mode
from jaxdecay.bounds.kernels.base import Detail
from jaxdecay.bounds.mixtures import LaplaceBound
from jaxdecay.bounds.plan import Terms
from jaxdecay.bounds.reduction import exp_up
from jaxdecay.bounds.tables import table_up_to
from jaxdecay.bounds.views import Place
from jaxdecay.operators.kronecker import outer_sum


def on_grid(
    terms: Terms, places: Sequence[Place], spans: Sequence[int], in_bands: tuple[int, ...] = ()
) -> tuple[Array, Array]:
    """Return the bounds on the grid of the places, and whether every entry has one.

    Each place is a vector, with offsets below its span. Along the axes `in_bands`, the offsets are
    |i − j| for every row i in turn.
    """
    offsets = [place.offset for place in places]
    sizes = [offset.size for offset in offsets]
    # Work on distinct offsets, then spread them out. The first factor keeps its rows, to shard.
    spread = []
    if not any(bound.detail == Detail.ENTRY for bound in terms.by_axes):
        spread = [axis for axis in range(1, len(spans)) if spans[axis] < sizes[axis]]
        places = [
            Place(xp.arange(spans[axis], dtype=xp.int32) if axis in spread else offset)
            for axis, offset in enumerate(offsets)
        ]
    least, is_bounded = _by_distance(terms.as_one_alone(), places, spans, len(spans) - 1 in spread)
    floor = math.log(tiny(least)) - terms.log_size
    for bound in terms.by_axes:
        if isinstance(bound, LaplaceBound):
            shared = bound.sharing_nodes(sizes, floor)
            values, converged = shared.on_grid(places, spans, terms.log_size)
        else:
            logs = _on_open_grid(bound, [place.offset for place in places])
            values, converged = exp_up(round_up(terms.log_size, logs)), (logs < xp.inf).all()
        least = xp.where(least < values, least, values)
        is_bounded |= converged
    for axis in spread:
        least = (_mirrored if axis in in_bands else _gathered)(least, offsets[axis], axis)
    return least, is_bounded


def _by_distance(
    terms: Terms, places: Sequence[Place], spans: Sequence[int], is_last_distinct: bool
) -> tuple[Array, Array]:
    """Return the bounds that take the matrix as one, from a table of the distances."""
    like = terms.like
    steps = [axis.whole_steps(p.offset) for axis, p in zip(terms.axes, places, strict=True)]
    span = 1 + sum(axis.whole_steps(n - 1) for axis, n in zip(terms.axes, spans, strict=True))
    largest = xp.stack([step.max() for step in steps]).sum()

    def log_bound(distances: Array) -> Array:
        return terms.log_bound_as_one(Place(distances))

    if not terms.as_one and terms.g._polynomial_degree() is math.inf:
        return xp.full_like(like, xp.inf), xp.array(False)
    logs = in_forward_mode(
        lambda: table_up_to(log_bound, span, largest, like, math.log(tiny(like)))
    )
    is_bounded = xp.all(logs < xp.inf, where=xp.arange(logs.size) <= largest)
    by_windows = is_last_distinct and terms.axes[-1].counts and not on_host()
    return _at_distances(exp_up(logs), steps, terms.axes[-1].stride, by_windows), is_bounded


def _on_open_grid(bound: Any, offsets: list[Array]) -> Array:
    """Return the logs of a bound that is a product, with one term for each axis."""
    parts = [x.reshape(-1, *(1,) * (len(offsets) - 1 - axis)) for axis, x in enumerate(offsets)]
    return bound.log_bound(*map(Place, parts))


def _gathered(by_offset: Array, offsets: Array, axis: int) -> Array:
    return xp.take(by_offset, offsets, axis=axis, mode="clip")


def _mirrored(by_offset: Array, offsets: Array, axis: int) -> Array:
    """The same for a band, by slices, whose gradient needs no scatter and no transposition."""
    span = by_offset.shape[axis]
    before = xp.flip(by_offset[(slice(None),) * axis + (slice(1, None),)], axis)
    both_sides = xp.concatenate([before, by_offset], axis)
    return lax.dynamic_slice_in_dim(both_sides, span - 1 - offsets[0], offsets.size, axis)


def _at_distances(table: Array, steps: list[Array], stride: int, by_windows: bool) -> Array:
    """The table at the sum of the factors' steps.

    If the last factor's offsets are 0, 1, 2, …, each row is a window of the table. `by_windows`, a
    gradient adds up whole rows, which is far faster than single entries.
    """
    if not by_windows:
        return table.at[outer_sum(steps)].get(mode="promise_in_bounds")
    starts = outer_sum(steps[:-1])
    length = steps[-1].size
    repeated = xp.repeat(table, stride)
    rows = vmap(lambda k: lax.dynamic_slice_in_dim(repeated, (k + 1) * stride - 1, length))
    return rows(starts.ravel()).reshape(*starts.shape, length)
