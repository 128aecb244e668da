"""One band for each axis of a stencil, whose entries majorise the stencil's.

A *slab* is the points with one coordinate in common. Taken slab by slab, a stencil is a block band
matrix, and the band of its blocks' norms bounds it along that axis. docs/methods.md has the proofs.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps, tiny
from jaxdecay._jax.extremes import max_or_nan, min_or_nan
from jaxdecay._types import Values
from jaxdecay.operators.banded import Banded
from jaxdecay.operators.lattice import Lattice, Offset


class Slabs(Banded):
    """This band stands for a stencil along one axis. It never leaves the package.

    Unlike other bands it stores only the offsets that are present, since they may lie far apart.
    Row 0 of `bands` is `discs[0]`, and `bands[m + 1, s]` bounds the coupling of slab s to slab
    s + `steps[m]`.

    Attributes:
        discs: For each slab, the least left end of Gershgorin's discs, and the greatest right one.
        diagonal_ends: The least and the greatest diagonal entry. If the axis stands alone, they
            also cover the couplings within a slab.
        has_walk: Whether the walk along this axis is independent of those along the others.
        steps: The offsets that are present, in increasing order.
        lattice: The stencil's.
        axis: Which axis this is.
        axes: How many axes bound an entry together: all of them, or this one alone.
    """

    discs: Array
    diagonal_ends: Array
    has_walk: Array
    steps: tuple[int, ...] = eqx.field(static=True)
    lattice: Lattice = eqx.field(static=True)
    axis: int = eqx.field(static=True)
    axes: int = eqx.field(static=True)

    @property
    def bandwidth(self) -> int:
        return max(self.steps, default=0)

    @property
    def is_ring(self) -> bool:
        return self.lattice.periodic[self.axis]

    @property
    def shares_steps(self) -> bool:
        """One product may move along several of the axes, so their distances do not add up."""
        return self.axes > 1 and self.lattice.has_corners

    def _times(self, c: Array) -> Self:
        """Only for c = ±1. The couplings are moduli, and stay."""
        discs, ends = (xp.where(c < 0, -x[::-1], x) for x in (self.discs, self.diagonal_ends))
        return self._with(bands=self.bands.at[0].set(discs[0]), discs=discs, diagonal_ends=ends)

    def _hopping(self) -> Array:
        """Around a ring, the last places of a band are used too."""
        largest = max_or_nan(self.bands[1:], axis=1)
        return xp.zeros(self._stride, self.dtype).at[np.array(self.steps, int) - 1].set(largest)

    def _banded(self) -> tuple[Array, None]:
        return _filled(self.bands, steps=self.steps), None

    def _offsets(self, i: Values, j: Values) -> Values:
        if not (self.is_ring and self.bandwidth):
            return super()._offsets(i, j)
        return _around_ring(i, j, lattice=self.lattice, axis=self.axis)

    def _greatest_offset(self) -> int:
        farthest = super()._greatest_offset()
        return (farthest + 1) // 2 if self.is_ring else farthest


@kernel("steps")
def _filled(bands: Array, steps: tuple[int, ...]) -> Array:
    rows = np.array([0, *steps])
    return xp.zeros((rows[-1] + 1, bands.shape[1]), bands.dtype).at[rows].add(bands)


@kernel("lattice", "axis")
def _around_ring(i: Array, j: Array, lattice: Lattice, axis: int) -> Array:
    return xp.asarray(lattice.separations(axis, i, j))


@kernel("lattice", "together")
def slabs_of(
    centre: Array, couplings: Sequence[Array], lattice: Lattice, together: bool
) -> tuple[Slabs, ...]:
    """Return the band of each axis, for bounds by all the axes `together`, or by each alone.

    Together, an offset that moves along m axes is split among them by convexity: each gets 1/m of
    its weight, at m times its step.
    """
    axes = range(len(lattice.grid))
    moduli = dict(zip(lattice.offsets, map(xp.abs, couplings), strict=True))
    largest = {offset: max_or_nan(x) for offset, x in moduli.items()}
    zero = xp.zeros((), centre.dtype)
    rounding = (2 * len(moduli) + 4) * eps(centre)

    def widened(radius: Array) -> Array:
        return radius + rounding * (radius + xp.abs(centre)) + 2 * len(moduli) * tiny(centre)

    def by_slab(reduce: Callable[..., Array], x: Array, axis: int) -> Array:
        others = tuple(k for k in axes if k != axis)
        return xp.broadcast_to(reduce(x, axis=others), lattice.grid[axis])

    greatest = functools.partial(by_slab, max_or_nan)
    least = functools.partial(by_slab, min_or_nan)
    sides = (x + lattice.shifted(x, offset) for offset, x in moduli.items())
    radii = widened(sum(sides, zero))
    corners = [largest[offset] == 0 for offset in moduli if np.count_nonzero(offset) > 1]
    are_independent = xp.array([True, *corners]).all() | (not together)

    def along(axis: int) -> Slabs:
        n = lattice.grid[axis]
        weights: dict[int, Array] = {}
        for offset in (offset for offset in moduli if offset[axis]):
            parts = int(np.count_nonzero(offset)) if together else 1
            if parts > 1 or lattice.periodic[axis]:
                weight = xp.full(n, largest[offset] / parts)
            else:
                weight = _from_lower_slab(greatest(moduli[offset], axis), offset, axis)
            step = parts * abs(offset[axis])
            weights[step] = weights.get(step, 0) + weight
        within = [2 * largest[offset] for offset in moduli if not (together or offset[axis])]
        spread = widened(sum(within, zero)) if within else zero
        discs = xp.stack([least(centre - radii, axis), greatest(centre + radii, axis)])
        steps = tuple(sorted(weights))
        scale = 1 + rounding if lattice.has_corners else 1
        is_uniform = all(x.shape[axis] == 1 for x in (centre, *moduli.values()))
        return Slabs._unchecked(
            xp.stack([discs[0], *(weights[step] * scale for step in steps)]),
            discs=discs,
            diagonal_ends=xp.stack([min_or_nan(centre - spread), max_or_nan(centre + spread)]),
            has_walk=are_independent & (not lattice.periodic[axis]),
            steps=steps,
            lattice=lattice,
            axis=axis,
            axes=len(axes) if together else 1,
            _toeplitz=is_uniform,
        )

    return tuple(map(along, axes))


def _from_lower_slab(weights: Array, offset: Offset, axis: int) -> Array:
    """A coefficient stands at its column's slab, and a band's entry at the lower of the two."""
    return xp.roll(weights, offset[axis]) if offset[axis] < 0 else weights
