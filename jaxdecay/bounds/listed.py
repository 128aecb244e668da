"""One summand's bounds in one view, at listed entries."""

import math
from collections.abc import Sequence

import jax
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.numerics import tiny
from jaxdecay._core.rounding import round_up
from jaxdecay.bounds.plan import Terms
from jaxdecay.bounds.surfaces import on_grid
from jaxdecay.bounds.tables import FEW, in_turn, table_up_to
from jaxdecay.bounds.views import Place

DENSE = 1 / 16  # past this share of a grid of offsets, its whole surface is cheaper


def log_bounds(
    terms: Terms, places: Sequence[Place], spans: Sequence[int] | None, above_underflow: bool
) -> Array:
    """Return the log bounds at places that broadcast, whose offsets are below any `spans`.

    If only those `above_underflow` matter, the work stops there.
    """
    shape = xp.broadcast_shapes(*(part.shape for part in jax.tree.leaves(places)))
    places = jax.tree.map(lambda part: xp.broadcast_to(part, shape), list(places))
    if math.prod(shape) <= FEW:
        return terms.log_bound(places)
    like = terms.like
    floor = math.log(tiny(like)) if above_underflow else None
    places = jax.tree.map(xp.ravel, places)
    index_free, by_entry = terms.split()
    logs = _by_offsets(index_free, [place.offset for place in places], spans, floor)
    if by_entry.bounds:
        wanted = logs > (-xp.inf if floor is None else floor)
        logs = xp.minimum(logs, in_turn(by_entry.log_bound, places, wanted, like))
    return logs.reshape(shape)


def _by_offsets(
    terms: Terms, offsets: list[Array], spans: Sequence[int] | None, floor: float | None
) -> Array:
    """Look the bounds up in a table of all the offsets, if that is smaller than their list."""
    like = terms.like
    count = offsets[0].size

    def at(offsets: list[Array]) -> Array:
        return terms.log_bound([Place(offset) for offset in offsets])

    if spans and len(spans) == 1 and count >= spans[0]:
        return table_up_to(lambda x: at([x]), spans[0], offsets[0].max(), like, floor)[offsets[0]]
    if spans and len(spans) > 1 and floor is not None and count > DENSE * math.prod(spans):
        every = [Place(xp.arange(span, dtype=xp.int32)) for span in spans]
        return round_up(xp.log(on_grid(terms, every, spans)[0][tuple(offsets)]))
    if spans and count >= math.prod(spans):
        grid = [part.ravel() for part in xp.indices(spans, xp.int32)]
        return in_turn(at, grid, xp.ones(grid[0].shape, bool), like).reshape(spans)[tuple(offsets)]
    return in_turn(at, offsets, xp.ones(count, bool), like)
