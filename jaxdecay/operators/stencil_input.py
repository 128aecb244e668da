"""Reading a stencil's coefficients: from a mapping, or from a matrix."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.checks import MAX_ENTRIES, as_count, as_inexact, check_size
from jaxdecay._core.kernels import kernel
from jaxdecay._jax.tracing import host_value, is_traced
from jaxdecay._types import AnyArray, Values
from jaxdecay.operators.base import Operator
from jaxdecay.operators.kronecker import KroneckerSum
from jaxdecay.operators.lattice import Lattice, Offset, opposite

Coefficients = dict[Offset, Array]

FEW_OFFSETS = 32  # so many always make a stencil
LEAST_FILL = 1 / 8  # of the coefficients' places, for more offsets than that


def as_lattice(grid: Any, periodic: Any) -> Lattice:
    """Return the lattice with no offsets yet, from the caller's grid and flags."""
    if not isinstance(grid, Sequence) or not grid:
        raise TypeError(f"grid must be a tuple with the size of each axis; got {grid!r}.")
    sizes = tuple(as_count(n, "Each size in grid", least=1) for n in grid)
    check_size(math.prod(sizes), "A vector on this grid", "Use a KroneckerSum.")
    flags = periodic if isinstance(periodic, Sequence) else [periodic] * len(sizes)
    if len(flags) != len(sizes) or not all(isinstance(x, bool | np.bool_) for x in flags):
        raise TypeError(
            f"periodic must be True, False, or one of them for each of the {len(sizes)} axes; got "
            f"{periodic!r}."
        )
    return Lattice(sizes, tuple(map(bool, flags)))


def checked_coefficients(coefficients: object, lattice: Lattice) -> Coefficients:
    """Return the caller's coefficients as arrays, by offsets of Python integers."""
    grid = lattice.grid
    if not isinstance(coefficients, Mapping):
        raise TypeError(
            "coefficients must map offsets to values, like {(0, 0): 4.0, (1, 0): -1.0}. For a "
            "matrix use Stencil.from_matrix, and for a function Stencil.from_matvec."
        )
    checked: Coefficients = {}
    for key, value in coefficients.items():
        is_offset = isinstance(key, tuple) and all(isinstance(x, int | np.integer) for x in key)
        if not is_offset or len(key) != len(grid):
            raise TypeError(f"An offset must be a tuple of {len(grid)} integers; got {key!r}.")
        offset = tuple(map(int, key))
        if opposite(offset) in checked:
            raise ValueError(
                f"The offsets {opposite(offset)} and {offset} are opposite. Give only one; the "
                "other is its conjugate."
            )
        array = as_inexact(value, f"The coefficient at {offset}")
        sizes = zip(reversed(array.shape), reversed(grid), strict=False)
        if array.ndim > len(grid) or any(size not in (1, n) for size, n in sizes):
            raise ValueError(
                f"The coefficient at {offset} has shape {array.shape}, which does not broadcast to "
                f"the grid {grid}. Reshape it, or pad it: the places past an open end are ignored."
            )
        checked[offset] = array
    return checked


def read(A: Operator, grid: tuple[int, ...]) -> tuple[Coefficients, tuple[bool, ...]] | None:
    """Return a Hermitian operator's coefficients and periodic axes, unless it is no stencil."""
    if A.shape[0] != math.prod(grid):
        raise ValueError(f"The matrix has {A.shape[0]:,} rows, but the grid {grid} does not.")
    if isinstance(A, KroneckerSum) and A.grid == grid and len(grid) > 1:
        check_size(A.shape[0] * A._row_terms(), "This sum as a stencil", "Keep it a KroneckerSum.")
        axes = [found for factor in A.factors if (found := read(factor, factor.grid))]
        if len(axes) < len(grid):
            return None
        return _along_axes([each[0] for each in axes]), tuple(each[1][0] for each in axes)

    diagonal, values, rows, columns = A._triangle()
    kept = np.arange(rows.size) if is_traced(values) else np.flatnonzero(host_value(values))
    rows, columns = rows[kept], columns[kept]
    sizes = np.array(grid)[:, None]
    steps = np.subtract(np.unravel_index(rows, grid), np.unravel_index(columns, grid))
    wrapped = (steps + sizes // 2) % sizes - sizes // 2
    open_reach, ring_reach = (np.abs(x).max(axis=1, initial=0) for x in (steps, wrapped))
    periodic = (ring_reach < open_reach) & (2 * ring_reach < sizes[:, 0])
    steps = np.where(periodic[:, None], wrapped, steps)

    # One number for each offset, which is positive just if the offset is forward.
    spans = tuple(2 * n + 1 for n in grid)
    centre = np.ravel_multi_index(grid, spans)
    keys = np.ravel_multi_index(tuple(steps + sizes), spans) - centre
    distinct, slots = np.unique(np.abs(keys), return_inverse=True)
    places = distinct.size * diagonal.size
    if places > MAX_ENTRIES or (distinct.size > FEW_OFFSETS and rows.size < LEAST_FILL * places):
        return None
    offsets = (np.array(np.unravel_index(distinct + centre, spans)) - sizes).T
    starts = np.where(keys > 0, columns, rows)
    table = _scattered(
        diagonal, values, kept, keys < 0, slots, starts, grid=grid, count=len(offsets)
    )
    names = [(0,) * len(grid), *(tuple(map(int, offset)) for offset in offsets)]
    return dict(zip(names, table, strict=True)), tuple(map(bool, periodic))


@kernel("grid", "count")
def _scattered(
    diagonal: Array,
    values: Array,
    kept: AnyArray,
    is_turned: AnyArray,
    slots: AnyArray,
    starts: AnyArray,
    grid: tuple[int, ...],
    count: int,
) -> list[Array]:
    entries = xp.where(is_turned, values[kept].conj(), values[kept])
    table = xp.zeros((count, diagonal.size), values.dtype).at[slots, starts].add(entries)
    return [diagonal.reshape(grid), *(row.reshape(grid) for row in table)]


@kernel()
def _along_axes(axes: list[Coefficients]) -> Coefficients:
    """Return the coefficients of a Kronecker sum, from those of each factor along its own axis."""
    total: dict[Offset, Values] = {}
    for axis, coefficients in enumerate(axes):
        after = len(axes) - 1 - axis
        for (step,), values in coefficients.items():
            offset = (0,) * axis + (step,) + (0,) * after
            total[offset] = total.get(offset, 0) + values.reshape(-1, *(1,) * after)
    return total
