"""The pattern of a stencil, and its product by slices.

A coefficient at offset o is an array that broadcasts to the grid, with c[k] = A[k + o, k]. On an
open axis, the places where k + o leaves the grid are unused.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.kernels import kernel
from jaxdecay._types import Values
from jaxdecay.operators.graph import Graph

Offset: TypeAlias = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Lattice:
    """A grid, its periodic axes, and one of each opposite pair of nonzero offsets."""

    grid: tuple[int, ...]
    periodic: tuple[bool, ...]
    offsets: tuple[Offset, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.grid)

    @property
    def reach(self) -> tuple[int, ...]:
        """The largest offset along each axis."""
        axes = range(len(self.grid))
        return tuple(max((abs(o[axis]) for o in self.offsets), default=0) for axis in axes)

    @property
    def has_corners(self) -> bool:
        """Some offset moves along several axes at once."""
        return any(np.count_nonzero(offset) > 1 for offset in self.offsets)

    @property
    def is_simple(self) -> bool:
        """No two offsets meet around a periodic axis, so each entry is stored once."""
        axes = zip(self.grid, self.periodic, self.reach, strict=True)
        return all(n > 2 * reach for n, is_ring, reach in axes if is_ring)

    def has_entries(self, offset: Offset) -> bool:
        """Return whether any point has a neighbour at this offset."""
        axes = zip(self.grid, self.periodic, offset, strict=True)
        return all(is_ring or abs(step) < n for n, is_ring, step in axes)

    def is_loop(self, offset: Offset) -> bool:
        """Return whether this offset leads each point around the rings, and back to itself."""
        axes = zip(self.grid, self.periodic, offset, strict=True)
        return all((step % n if is_ring else step) == 0 for n, is_ring, step in axes)

    def used(self, offset: Offset) -> tuple[slice, ...]:
        """Return the points k for which k + offset lies on the grid."""
        return tuple(
            slice(0, n) if is_ring else slice(max(-step, 0), n - max(step, 0))
            for n, is_ring, step in zip(self.grid, self.periodic, offset, strict=True)
        )

    def shape_at(self, offset: Offset) -> list[int]:
        """Return the shape of the `used` points."""
        return [part.stop - part.start for part in self.used(offset)]

    def masked(self, coefficient: Values, offset: Offset) -> Values:
        """Return the coefficient with zeros in its unused places."""
        for axis, (n, used) in enumerate(zip(self.grid, self.used(offset), strict=True)):
            if used != slice(0, n):
                points = xp.arange(n).reshape(-1, *(1,) * (len(self.grid) - 1 - axis))
                coefficient = xp.where(
                    (points >= used.start) & (points < used.stop), coefficient, 0
                )
        return coefficient

    def shifted(self, x: Values, offset: Offset) -> Values:
        """Return the array whose entry k is x[k − offset], or 0 if that is off the grid.

        An axis of length 1 stands for equal entries, and stays as it is.
        """
        for axis, step in enumerate(offset):
            if step == 0 or x.shape[axis] == 1:
                continue
            if self.periodic[axis]:
                x = xp.roll(x, step, axis)
            else:  # a negative padding cuts
                padding = [(step, -step, 0) if k == axis else (0, 0, 0) for k in range(x.ndim)]
                x = lax.pad(x, x.dtype.type(0), padding)
        return x

    def product(self, diagonal: Array, couplings: Sequence[Array]) -> Callable[[Array], Array]:
        """Return the map v ↦ A v along the first axis of v."""

        def multiply(v: Array) -> Array:
            block = v.reshape(self.grid + v.shape[1:])
            spread = (..., *(None,) * (v.ndim - 1))
            total = diagonal[spread] * block
            for offset, coupling in zip(self.offsets, couplings, strict=True):
                total += self.shifted(coupling[spread] * block, offset)
                total += coupling.conj()[spread] * self.shifted(block, opposite(offset))
            return total.reshape(v.shape)

        return multiply

    def ends(self, offset: Offset) -> tuple[np.ndarray, np.ndarray]:
        """Return the flat rows and columns of the entries at this offset."""
        index = np.arange(self.size, dtype=np.int32).reshape(self.grid)
        ahead = np.roll(index, opposite(offset), tuple(range(len(self.grid))))
        return ahead[self.used(offset)].ravel(), index[self.used(offset)].ravel()

    def separations(self, axis: int, i: Values, j: Values) -> Values:
        """Return the offsets between coordinates along one axis, the short way round a ring."""
        apart = abs(i - j)
        return xp.minimum(apart, self.grid[axis] - apart) if self.periodic[axis] else apart


def opposite(offset: Offset) -> Offset:
    return tuple(-step for step in offset)


def is_forward(offset: Offset) -> bool:
    """Return whether the first step that is not 0 is positive."""
    return offset > opposite(offset)


def forward_offsets(reach: Sequence[int], corners: bool) -> tuple[Offset, ...]:
    """Return one of each pair of offsets within the reach: a box, or without `corners` a star."""
    box = itertools.product(*(range(-steps, steps + 1) for steps in reach))
    return tuple(o for o in box if is_forward(o) and (corners or np.count_nonzero(o) == 1))


class LatticeGraph(Graph):
    """The graph of a simple lattice. It lists its edges only if it is asked to.

    The edges come offset by offset. A `Sparse` on it multiplies by slices.
    """

    def __init__(self, lattice: Lattice, has_constant_diagonal: bool) -> None:
        self.n = lattice.size
        self.lattice = lattice
        self.has_constant_diagonal = has_constant_diagonal
        self._key = type(self), lattice, has_constant_diagonal
        present = {max(offset, opposite(offset)) for offset in lattice.offsets}
        # Counting suffices, and a list of all the offsets within a long reach would not fit.
        self._is_star = not lattice.has_corners and len(present) == sum(lattice.reach)
        self._is_box = len(present) == math.prod(2 * steps + 1 for steps in lattice.reach) // 2

    @functools.cached_property
    def _ends(self) -> np.ndarray:
        pieces = [np.stack(self.lattice.ends(offset)) for offset in self.lattice.offsets]
        return np.concatenate([np.zeros((2, 0), np.int32), *pieces], axis=1)

    @functools.cached_property
    def rows(self) -> np.ndarray:  # type: ignore[override]
        return self._ends.max(axis=0)

    @functools.cached_property
    def columns(self) -> np.ndarray:  # type: ignore[override]
        return self._ends.min(axis=0)

    @functools.cached_property
    def max_degree(self) -> int:
        return 2 * len(self.lattice.offsets)

    def packed(self, couplings: Sequence[Values], dtype: np.dtype) -> Values:
        """Return the entries at the edges, from the coefficients."""
        lattice = self.lattice
        pieces = [
            xp.broadcast_to(coupling, lattice.grid)[lattice.used(offset)].ravel()
            for offset, coupling in zip(lattice.offsets, couplings, strict=True)
        ]
        return self._oriented(xp.concatenate([xp.zeros(0, dtype), *pieces]))

    def pieces(self, values: Array) -> list[Array]:
        sizes = [math.prod(self.lattice.shape_at(offset)) for offset in self.lattice.offsets]
        ends = list(itertools.accumulate(sizes, initial=0))
        return [values[start:stop] for start, stop in itertools.pairwise(ends)] or [values]

    def at_ends(self, x: Array) -> tuple[Array, Array]:
        lattice = self.lattice
        x = x.reshape(lattice.grid)
        ahead = [lattice.shifted(x, opposite(offset)) for offset in lattice.offsets]
        return self.packed(ahead, x.dtype), self.packed([x] * len(ahead), x.dtype)

    def product(self, main: Array, values: Array) -> Callable[[Array], Array]:
        """Return the product with the matrix that has this diagonal and these edges' values."""
        lattice = self.lattice
        couplings = []
        pieces = self.pieces(self._oriented(values))
        for offset, piece in zip(lattice.offsets, pieces, strict=False):
            used = lattice.used(offset)
            padding = [
                (part.start, n - part.stop) for part, n in zip(used, lattice.grid, strict=True)
            ]
            couplings.append(xp.pad(piece.reshape(lattice.shape_at(offset)), padding))
        return lattice.product(main.astype(values.dtype).reshape(lattice.grid), couplings)

    def _oriented(self, values: Values) -> Values:
        """Conjugate the entries that lie above the diagonal, since a graph keeps those below."""
        lattice = self.lattice
        is_below = not any(lattice.periodic) and all(map(is_forward, lattice.offsets))
        if values.dtype.kind != "c" or is_below:
            return values
        return xp.where(self._ends[0] < self._ends[1], values.conj(), values)

    def distances(self, i: Values, j: Values) -> Values:
        if not (self._is_star or self._is_box):
            return super().distances(i, j)
        return _hops(i, j, lattice=self.lattice, is_star=self._is_star)

    @functools.cached_property
    def diameter(self) -> int:
        if not (self._is_star or self._is_box):
            return super().diameter
        axes = zip(self.lattice.grid, self.lattice.periodic, self.lattice.reach, strict=True)
        steps = [-(-(n // 2 if ring else n - 1) // reach) for n, ring, reach in axes if reach]
        return sum(steps) if self._is_star else max(steps, default=0)


@functools.lru_cache(maxsize=8)
def graph_on(lattice: Lattice, has_constant_diagonal: bool) -> LatticeGraph:
    """Return the lattice's graph, which equal stencils share with its orders and tables."""
    return LatticeGraph(lattice, has_constant_diagonal)


@kernel("lattice", "is_star")
def _hops(i: Values, j: Values, lattice: Lattice, is_star: bool) -> Values:
    """A star moves along one axis at a time, and a box along all at once."""
    total = xp.zeros(np.broadcast_shapes(i.shape, j.shape), np.int32)
    is_apart = False
    for axis in reversed(range(len(lattice.grid))):
        i, row = xp.divmod(i, lattice.grid[axis])
        j, column = xp.divmod(j, lattice.grid[axis])
        offset = lattice.separations(axis, row, column)
        if reach := lattice.reach[axis]:
            steps = -(-offset // reach)
            total = total + steps if is_star else xp.maximum(total, steps)
        else:
            is_apart = is_apart | (offset > 0)
    return xp.where(is_apart, -1, total).astype(np.int32)
