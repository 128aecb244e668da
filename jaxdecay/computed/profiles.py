"""How much of a computed f(A) lies beyond each offset, and the radii and tails read off that."""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.kernels import in_a_few_passes, kernel
from jaxdecay._core.numerics import eps, tiny
from jaxdecay._jax.extremes import greatest
from jaxdecay._jax.slopes import logarithm
from jaxdecay._types import AnyArray, Values


class Profile(NamedTuple):
    """Bounds on the largest entry, or the greatest sum in one line, beyond each offset.

    Attributes:
        beyond: A table for each axis, whose entry r is for the offsets past r along it. The last
            entry serves all greater r.
        error: What the tables may miss, all together. With None, each entry has its error in it.
    """

    beyond: list[Array]
    error: Values | None


@kernel("lengths", "by_sums", seconds=in_a_few_passes)
def of_block(
    values: Values, offsets: Sequence[AnyArray], lengths: tuple[int, ...], by_sums: bool
) -> list[Array]:
    """Return the tables for the columns of a block between two boxes.

    Each axis has a table of `offsets` between its own rows and columns, all below its length.
    """
    count = len(offsets)
    shape = [table.shape[side] for side in (0, 1) for table in offsets]
    moduli = xp.abs(values).reshape(shape)
    tables = []
    for axis, (table, length) in enumerate(zip(offsets, lengths, strict=True)):
        others = tuple(k for k in range(count) if k != axis)
        along = (moduli.sum(others) if by_sums else moduli.max(others)) if others else moduli
        spread = table.reshape(len(table), *(-1 if k == axis else 1 for k in range(count)))
        columns = xp.arange(along[0].size, dtype=np.int32).reshape(along.shape[1:])
        tables.append(of_entries(along, columns, spread, columns.size, length, by_sums))
    return tables


@kernel("count", "length", "by_sums", seconds=in_a_few_passes)
def of_entries(
    moduli: Array, lines: AnyArray, offsets: AnyArray, count: int, length: int, by_sums: bool
) -> Array:
    """Return one axis's table, from entries in so many lines. Their offsets are below `length`.

    If any entry has no bound, the input may be bad, and not even the empty tail gets one.
    """
    if by_sums:
        places = (lines * (length + 1) + offsets).ravel()
        sums = xp.zeros(count * (length + 1), moduli.dtype).at[places].add(moduli.ravel())
        table = greatest(outward(sums.reshape(count, -1), True), 0)[1:]
        table = table * (1 + (moduli.size // count + length + 4) * eps(table))
    else:
        places = xp.broadcast_to(offsets, moduli.shape).ravel()
        table = outward(xp.zeros(length + 1, moduli.dtype).at[places].max(moduli.ravel()), False)[
            1:
        ]
    return xp.where((moduli < xp.inf).all(), table, xp.inf)


def outward(by_offset: Array, by_sums: bool) -> Array:
    """Return the sum, or the greatest, of each entry and all after it along the last axis."""
    accumulate = lax.cumsum if by_sums else lax.cummax
    return accumulate(by_offset, axis=by_offset.ndim - 1, reverse=True)


def greatest_of(blocks: Iterable[list[Array]]) -> list[Array]:
    """Return the tables of all the known blocks together."""

    def joined(first: AnyArray, second: AnyArray) -> np.ndarray:
        length = max(first.size, second.size)
        return np.maximum(*(np.pad(np.asarray(x), (0, length - x.size)) for x in (first, second)))

    return functools.reduce(lambda found, tables: list(map(joined, found, tables)), blocks)  # type: ignore[arg-type]


@kernel("by_sums")
def tail_at(sides: Sequence[Profile], radii: Array, by_sums: bool) -> Array:
    """Return the bound outside a box. For two `sides`, rows and columns, it is on the 2-norm."""
    return _tail(sides, list(radii), by_sums)


@kernel("by_sums")
def radii_within(sides: Sequence[Profile], tol: Values, by_sums: bool) -> Array:
    """Return radii whose tail is within `tol`, none of which can be lowered; −1 if there are none.

    For sums, a first round gives each axis an equal share. A second spends the rest.
    """
    lengths = [max(side.beyond[k].size for side in sides) for k in range(len(sides[0].beyond))]
    radii = [xp.int32(length - 1) for length in lengths]
    count = len(radii)
    floor = _tail(sides, radii, by_sums)
    shares = [(k + 1) / count if by_sums else 1.0 for k in range(count)]
    for turn, share in enumerate(shares + [1.0] * (count - 1) * by_sums):
        axis = turn % count
        tried = xp.arange(lengths[axis], dtype=xp.int32)
        tails = _tail(sides, [*radii[:axis], tried, *radii[axis + 1 :]], by_sums)
        allowed = tol - (1 - share) * (tol - floor)
        radii[axis] = xp.min(tried, where=tails <= allowed, initial=radii[axis])
    return xp.where(floor <= tol, xp.stack(radii), -1).astype(xp.int32)


def _tail(sides: Sequence[Profile], radii: list[Array], by_sums: bool) -> Array:
    tails = []
    for beyond, error in sides:
        parts = (
            table[xp.minimum(r, table.size - 1)] for table, r in zip(beyond, radii, strict=True)
        )
        total = functools.reduce(xp.add if by_sums else xp.maximum, parts)
        tails.append(total if error is None else total + error)
    if len(tails) == 1:
        return tails[0] * (1 + 8 * eps(tails[0]))
    logs = sum(logarithm(tail + tiny(tail)) for tail in tails)
    return xp.exp(logs / 2) * (1 + 2048 * eps(tails[0]))
