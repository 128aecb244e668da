"""Profiles from products with the indicators of slabs, for a function whose measure has one sign.

With C the comparison matrix, |f(A)| ≤ |f(C)| off the diagonal, where f(C) has one sign. So its
product with the indicator of a set bounds each entry in that set, and their sum. Slabs that lie far
apart share a vector, and thicker ones bound what lies beyond those. All shapes are static.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core import costs
from jaxdecay._core.checks import MAX_ENTRIES
from jaxdecay._core.kernels import in_a_few_passes, kernel
from jaxdecay._core.numerics import eps
from jaxdecay._jax.extremes import greatest, max_or_nan
from jaxdecay._jax.tracing import is_traced
from jaxdecay._types import Tol
from jaxdecay.computed.entries import WORK_ARRAYS
from jaxdecay.computed.majorant import Majorant
from jaxdecay.computed.profiles import Profile, outward
from jaxdecay.operators.neighbourhoods import AlongLine, Geometry
from jaxdecay.values.tolerance import UnaffordableError

VECTORS = (128, 64, 32)  # for each level; fewer if those are not affordable
BLOCK_ENTRIES = 2**24  # past this, known levels take turns


class Slicing(NamedTuple):
    """Slabs of one thickness along an axis, in so many groups that share their vectors."""

    axis: int
    n: int
    is_ring: bool
    thickness: int
    groups: int

    @property
    def slabs(self) -> int:
        return -(-self.n // self.thickness)

    @property
    def vectors(self) -> int:
        return -(-self.slabs // self.groups)

    @property
    def reach(self) -> int:
        """Within so many slabs of any point, no two share a vector."""
        if self.groups > 1:
            return (self.slabs // self.groups - 1) // 2
        return self.slabs // 2 if self.is_ring else self.slabs - 1

    def colours(self) -> np.ndarray:
        """Return the vector of each slab."""
        starts = np.arange(self.groups) * self.slabs // self.groups
        slabs = np.arange(self.slabs)
        return (slabs - starts[np.searchsorted(starts, slabs, "right") - 1]).astype(np.int32)


def by_slabs(
    majorant: Majorant, geometry: Geometry, by_sums: bool, tol: Tol, budget: float
) -> Profile:
    """Return the profile of the rows, with an error of about `tol` if that is known."""
    for vectors in VECTORS[:-1]:
        try:
            return _with_vectors(vectors, majorant, geometry, by_sums, tol, budget)
        except UnaffordableError:
            continue
    return _with_vectors(VECTORS[-1], majorant, geometry, by_sums, tol, budget)


def _with_vectors(
    vectors: int, majorant: Majorant, geometry: Geometry, by_sums: bool, tol: Tol, budget: float
) -> Profile:
    grid = geometry.grid
    axes = [list(_levels(axis, metric, vectors)) for axis, metric in enumerate(geometry.metrics)]  # type: ignore[arg-type]
    every = sorted((level for levels in axes for level in levels), key=lambda level: -level.vectors)
    total = sum(level.vectors for level in every)
    each_tol = None if tol is None else tol / (2 * total if by_sums else 1)
    n = math.prod(grid)
    is_one_block = is_traced(majorant) or n * total <= BLOCK_ENTRIES
    blocks = [every] if is_one_block else [[level] for level in every]
    longest = math.sqrt(n / every[-1].vectors)
    tables: dict[Slicing, Array] = {}
    errors = []
    for levels in map(tuple, blocks):  # only the first, which is the largest, may be refused
        share = sum(level.vectors for level in levels) / total
        if WORK_ARRAYS * n * total * share > MAX_ENTRIES:
            raise UnaffordableError(total * costs.host_products(WORK_ARRAYS**2, n))
        indicators = _indicators(levels, grid, majorant.direction)
        try:
            sums, error = majorant.times(
                indicators, longest, each_tol, math.inf if tables else budget * share
            )
        except UnaffordableError as refusal:
            raise UnaffordableError(refusal.seconds / share) from None
        tables |= zip(levels, _by_distances(sums, levels, grid, by_sums), strict=True)
        errors.append(error)
    beyond = [
        _joined([tables[level] for level in levels], tuple(levels), by_sums) for levels in axes
    ]
    return Profile(beyond, _total(errors, by_sums))


def _levels(axis: int, metric: AlongLine, vectors: int) -> Iterator[Slicing]:
    """Yield ever thicker slabs, until each has a vector of its own."""
    thickness = 1
    while True:
        groups = max(round(-(-metric.n // thickness) / vectors), 1)
        yield Slicing(axis, metric.n, metric.is_ring, thickness, groups)
        if groups == 1:
            return
        thickness *= max(vectors // 16, 4)


@kernel("levels", "grid")
def _indicators(levels: tuple[Slicing, ...], grid: tuple[int, ...], like: Array) -> Array:
    """They follow a scalar that may be traced, or else XLA would fold them as huge constants."""
    one = lax.optimization_barrier(xp.where(like == 0, 1, xp.ones_like(like)))
    return xp.concatenate([_of_level(level, grid, one) for level in levels], axis=1)


def _of_level(level: Slicing, grid: tuple[int, ...], one: Array) -> Array:
    colours = xp.asarray(np.repeat(level.colours(), level.thickness)[: level.n])
    along = xp.where(colours[:, None] == xp.arange(level.vectors, dtype=np.int32), one, 0)
    spread = along.reshape(level.n, *(1,) * (len(grid) - 1 - level.axis), level.vectors)
    return xp.broadcast_to(spread, (*grid, level.vectors)).reshape(-1, level.vectors)


@kernel("levels", "grid", "by_sums", seconds=in_a_few_passes)
def _by_distances(
    sums: Array, levels: tuple[Slicing, ...], grid: tuple[int, ...], by_sums: bool
) -> list[Array]:
    blocks = xp.split(xp.abs(sums), np.cumsum([level.vectors for level in levels[:-1]]), axis=1)
    return [_by_distance(*pair, grid, by_sums) for pair in zip(blocks, levels, strict=True)]


def _by_distance(sums: Array, level: Slicing, grid: tuple[int, ...], by_sums: bool) -> Array:
    """Return the table whose entry s covers the slabs s + 1 to `reach` from a row's own."""
    rows = xp.moveaxis(sums.reshape(*grid, -1), level.axis, 0).reshape(level.n, -1, level.vectors)
    rows = rows if by_sums else max_or_nan(rows, axis=1)[:, None]
    own = xp.arange(level.n, dtype=np.int32)[:, None] // level.thickness

    def on_side(sign: int) -> Array:
        slabs = own + sign * np.arange(1, level.reach + 2, dtype=np.int32)
        is_there = level.is_ring | ((slabs >= 0) & (slabs < level.slabs))
        is_there &= np.arange(level.reach + 1) < level.reach
        if level.is_ring and sign < 0:  # the opposite slab counts once
            is_there &= 2 * np.arange(1, level.reach + 2) < level.slabs
        colours = xp.asarray(level.colours())[slabs % level.slabs]
        return xp.where(is_there[:, None], xp.take_along_axis(rows, colours[:, None], axis=2), 0)

    both = (xp.add if by_sums else xp.maximum)(on_side(1), on_side(-1))
    table = greatest(outward(both, by_sums).reshape(-1, level.reach + 1), 0)
    return table * (1 + (level.reach + 4) * eps(table))


@kernel("levels", "by_sums")
def _joined(tables: list[Array], levels: tuple[Slicing, ...], by_sums: bool) -> Array:
    """Return the table for each offset. Each level takes what lies past its reach from the next."""
    radii = np.arange(levels[0].n // 2 + 1 if levels[0].is_ring else levels[0].n)
    least = xp.full(radii.size, xp.inf, tables[0].dtype)
    coarser = None
    for table, level in reversed(list(zip(tables, levels, strict=True))):
        if coarser is not None:
            first = (level.reach + 1) * level.thickness // coarser[1].thickness
            table = (xp.add if by_sums else xp.maximum)(
                table, coarser[0][min(first - 1, coarser[1].reach)]
            )
        coarser = table, level
        nearest = np.minimum((radii + 1) // level.thickness, level.reach + 1)
        least = xp.where(nearest > 0, xp.minimum(least, table[nearest - 1]), least)
    return least


@kernel("by_sums")
def _total(errors: list[Array], by_sums: bool) -> Array:
    """Each vector errs by its own error in any entry, and counts at most twice in a sum."""
    every = xp.concatenate(errors)
    return 2 * every.sum() if by_sums else max_or_nan(every)
