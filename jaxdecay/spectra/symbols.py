"""The symbol of an operator with constant coefficients, along one axis, enclosed cell by cell."""

import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps, real_dtype, tiny
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.elementary import cosh, sinh
from jaxdecay._jax.extremes import greatest, least
from jaxdecay._types import Interval, Module
from jaxdecay.functions.regions import Boxes
from jaxdecay.operators.constants import Constants

CELLS = 1024  # around the circle, and 16 for each offset of a wider band
CROSS_SAMPLES = 64  # of the other axes' angles together, if an offset moves along several axes


class AxisSymbol(Module):
    """For every angle across the axis, the symbol is nearly a mean of some of these:

    centres + 2 Re Σ_k couplings[k] e^(−i steps[k] φ).

    Attributes:
        centres: One for each sample across the axis. With no corners, two ends suffice.
        couplings: A row for each step, and a column for each sample or for all.
        slack: How far the centre, and then each coupling, may lie from such a mean.
        is_wanted: False if the coefficients are no longer constant, or nothing can be gained.
        steps: The offsets along the axis.
        ring: The number of points around a periodic axis, or 0.
        has_walk: Whether the axis is open, and no offset moves along several axes.
    """

    centres: Array
    couplings: Array
    slack: Array
    is_wanted: Array
    steps: tuple[int, ...] = eqx.field(static=True)
    ring: int = eqx.field(static=True)
    has_walk: bool = eqx.field(static=True)

    def cells(self, angles: Array) -> Boxes:
        """Return boxes that cover a(φ ± iθ), for equal ranges of φ along a first axis.

        Within a cell of length h, a function passes its ends by at most h²/8 times its curvature.
        That is found in the same way, since it may be far below its greatest value.
        """
        dtype = angles.dtype
        count = max(CELLS // (8 if self.couplings.shape[1] > 1 else 1), 16 * max(self.steps))
        steps = np.array(self.steps)
        turns = np.outer(np.arange(count + 1), steps) % count * (2 * np.pi / count)
        cosines, sines = (wave(turns).astype(dtype)[:, None] for wave in (np.cos, np.sin))
        real, imag = self.couplings.real.T, self.couplings.imag.T
        phases = steps.astype(dtype)[:, None] * angles.ravel()
        bends = ((steps * 2 * np.pi / count) ** 2 / 8).astype(dtype)
        sizes = greatest(xp.abs(self.couplings), 1)
        rounding = (len(steps) + 16 + 2 * phases) * eps(dtype) * lax.stop_gradient(sizes)[:, None]
        doubts = (self.slack[1:] + bends**2 * sizes)[:, None] + rounding + tiny(dtype)

        def enclosed(waves: Array, gains: Array, level: Array | float) -> tuple[Array, Array]:
            values = level + waves @ gains
            margins = _of_ends(xp.maximum, xp.abs((waves * bends) @ gains))
            margins += (doubts * gains).sum(axis=0)
            lower = least(_of_ends(xp.minimum, values) - margins, 1)
            return lower, greatest(_of_ends(xp.maximum, values) + margins, 1)

        left, right = enclosed(
            cosines * real + sines * imag, 2 * cosh(phases), self.centres[:, None]
        )
        bottom, top = enclosed(cosines * imag - sines * real, 2 * sinh(phases), 0.0)
        top = xp.maximum(top, -bottom)
        doubt = self.slack[0] + 4 * eps(dtype) * lax.stop_gradient(xp.abs(self.centres).max())
        sides = left - doubt, right + doubt, -top, top
        return Boxes(*(side.reshape(count, *angles.shape) for side in sides))

    def may_beat_walk(self, direction: Array) -> Array:
        """Return whether the walk misses cancellation, for times of this sign, or is not there."""
        signed = self.couplings * direction.astype(self.couplings.dtype)
        return ((signed.real > 0) | (signed.imag != 0)).any() | (not self.has_walk)

    def mirrored(self, sign: Array) -> Self:
        """Return the symbol of the operator times ±1."""
        changed = self.centres * sign, self.couplings * sign.astype(self.couplings.dtype)
        return eqx.tree_at(lambda symbol: (symbol.centres, symbol.couplings), self, changed)


@kernel("axis")
def symbol_along(constants: Constants, axis: int, others: Interval | None = None) -> AxisSymbol:
    """Return the symbol along an axis that has couplings.

    For a factor of a Kronecker sum, `others` holds the spectrum of the other factors' sum.
    """
    lattice = constants.lattice
    dtype = real_dtype(constants.centre)
    offsets = np.array(lattice.offsets)
    steps = tuple(sorted(set(map(int, abs(offsets[:, axis]))) - {0}))
    if lattice.has_corners:
        centres, couplings, slack = _sampled_across(constants, axis, steps)
    else:
        centres, couplings = _separate(constants, axis, steps)
        slack = xp.zeros(len(steps) + 1, dtype)
        for other in range(len(lattice.grid)):
            if other != axis and lattice.reach[other]:
                own = tuple(sorted(set(map(int, abs(offsets[:, other]))) - {0}))
                alone = _separate(constants, other, own)[1]
                idle = xp.zeros(len(own) + 1, dtype)
                part = AxisSymbol(idle[:1], alone, idle, constants.are_true, own, 0, True)
                centres += xp.stack(_range_of(part))
    if others is not None:
        centres += xp.stack(others)
    sizes = xp.abs(constants.centre) + xp.abs(constants.couplings).sum()
    slack += (
        4 * (len(offsets) + 8) * eps(dtype) * lax.stop_gradient(sizes) * (len(lattice.grid) > 1)
    )
    ring = lattice.grid[axis] * lattice.periodic[axis]
    has_walk = not (ring or lattice.has_corners)
    return AxisSymbol(centres, couplings, slack, constants.are_true, steps, ring, has_walk)


@kernel()
def symbol_range(constants: Constants) -> Interval:
    """Return an interval that holds the spectrum; NaN unless the coefficients are constant."""
    symbol = symbol_along(constants, int(np.argmax(constants.lattice.reach)))
    return Interval(*(poison(end, symbol.is_wanted) for end in _range_of(symbol)))


def _range_of(symbol: AxisSymbol) -> Interval:
    cells = symbol.cells(xp.zeros((), symbol.slack.dtype))
    return Interval(least(cells.left, 0), greatest(cells.right, 0))


def _of_ends(combine: Callable[[Array, Array], Array], samples: Array) -> Array:
    return combine(samples[:-1], samples[1:])


def _forward(constants: Constants, axis: int) -> tuple[np.ndarray, Array]:
    """Return the offsets and their couplings, turned so that none moves back along the axis."""
    offsets = np.array(constants.lattice.offsets)
    is_back = offsets[:, axis] < 0
    couplings = xp.where(is_back, constants.couplings.conj(), constants.couplings)
    return np.where(is_back[:, None], -offsets, offsets), couplings


def _separate(constants: Constants, axis: int, steps: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the centre, and the couplings along an axis that no offset shares with another."""
    offsets, couplings = _forward(constants, axis)
    places = [int(np.flatnonzero(offsets[:, axis] == step)[0]) for step in steps]
    return constants.centre[None], couplings[np.array(places)][:, None]


def _sampled_across(
    constants: Constants, axis: int, steps: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """Return the centres and couplings on a grid of the other angles, and their slack."""
    offsets, couplings = _forward(constants, axis)
    dtype = real_dtype(couplings)
    across = np.delete(offsets, axis, axis=1)
    count = math.ceil(CROSS_SAMPLES ** (1 / across.shape[1]))
    samples = np.indices((count,) * across.shape[1]).reshape(across.shape[1], -1)
    complex_dtype = np.result_type(dtype, np.complex64)
    waves = np.exp(-2j * np.pi / count * (across @ samples % count)).astype(complex_dtype)
    belongs = (np.array([0, *steps])[:, None] == offsets[:, axis]).astype(dtype)
    sums = belongs.astype(complex_dtype) @ (couplings.astype(complex_dtype)[:, None] * waves)
    bends = ((across * 2 * np.pi / count) ** 2 / 8).sum(axis=1).astype(dtype)
    slack = belongs @ (bends * xp.abs(couplings))
    return constants.centre + 2 * sums[0].real, sums[1:], slack.at[0].multiply(2)
