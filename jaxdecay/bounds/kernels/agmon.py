"""The Laplace kernel that sees wells on the diagonal, and hopping that varies along a band."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, vmap, xp
from jaxdecay._core.checks import check_size
from jaxdecay._core.numerics import LOG_RANGE, eps, log_size
from jaxdecay._jax import elementary
from jaxdecay._jax.batching import in_chunks
from jaxdecay._jax.extremes import least
from jaxdecay._jax.loops import fold
from jaxdecay._jax.tracing import known
from jaxdecay.bounds.kernels.base import Detail, LaplaceKernel
from jaxdecay.bounds.points import Time
from jaxdecay.bounds.views import Axis, Place, View
from jaxdecay.functions.base import Function
from jaxdecay.operators import Banded
from jaxdecay.operators.bands import upper_bands, without_tails
from jaxdecay.operators.slabs import Slabs

DEPTHS = np.geomspace(2.0**-7, 2.0**6, 24)  # a − E, in units of the mean Gershgorin radius
LEAST_BUDGET = 1 / 16  # the share of a − E that every row keeps
NEWTON_STEPS = 3
MOST_ENTRIES = 2**17  # below the diagonal of a factor, up to which "best" pays for the tables


class Distances(NamedTuple):
    """For each energy: φ at each index, log(a − E), and φ's rounding per step.

    There are two choices of φ. Their arrays stay apart, since the CPU vectorises no loop that also
    joins them.
    """

    potentials: list[Array]
    log_depth: Array
    roundings: list[Array]


class Agmon(LaplaceKernel):
    """For real τ > 0 and a band M ≥ diag(V), with any E and φ such that in every row

    Σ_l |M_kl| (cosh(φ_k − φ_l) − 1) ≤ V_k − E:    exp(−|φᵢ − φⱼ| + τ (a − E)).

    For a measure on τ < 0 the same holds with −M in place of M.
    """

    backward: Array
    table: Distances

    detail = Detail.ENTRY
    real_only = kinked = True

    @classmethod
    def suits(cls, f: Function, view: View, axis: Axis) -> bool:
        return axis.index in view.wells

    @classmethod
    def read(cls, f: Function, view: View, axis: Axis) -> Self:
        per_unit = view.frame.per_unit
        mixture = f._laplace(view.frame.lo)
        assert mixture and axis.index is not None
        backward = ~mixture.is_nonnegative()
        lo, hi = view.ends_of(axis.index)
        end = xp.where(backward, -hi, lo)
        band = view.factor(axis)
        moduli = xp.exp(log_size(band._banded()[0] * per_unit))
        slack = view.slack()[backward.astype(xp.int32)] * per_unit
        if isinstance(band, Slabs):  # each axis has the whole interval, and a share of the wells
            discs = xp.where(backward, -band.discs[1], band.discs[0]) - end
            return cls(axis, backward, _distances(discs * per_unit, moduli, slack, band.axes))
        heights = xp.where(backward, -band._diagonal(), band._diagonal()) - end
        return cls(axis, backward, _distances(heights * per_unit, moduli, slack))

    def log_bound(self, time: Time, place: Place) -> Array:
        return self.at(place)(time)

    def at(self, place: Place) -> Callable[[Time], Array]:
        table = self.table

        def distance(potential: Array, rounding: Array) -> Array:
            if place.row is None:
                each = vmap(_least_apart, (None, 0))(potential, place.offset.ravel())
                apart = each.reshape(*place.offset.shape, -1)
            else:
                apart = xp.abs(potential[place.row] - potential[place.column])
            return apart - place.offset[..., None].astype(apart.dtype) * rounding

        apart = xp.maximum(*map(distance, table.potentials, table.roundings))

        def log_kernel(time: Time) -> Array:
            # One exponential for each node; past the cut-off even the least depth gives over 1.
            scale = table.log_depth[0]
            cost = xp.exp(xp.minimum(time.log_real + scale, LOG_RANGE))
            lines = cost[..., None] * xp.exp(table.log_depth - scale) - apart
            return xp.where((time.value < 0) == self.backward, xp.minimum(least(lines, -1), 0), 0)

        return log_kernel


def has_wells(factor: object, by_name: bool) -> bool:
    """Return whether a factor gets the tables.

    Unless they are asked for `by_name`, it does not if it is large, or if its rows are all alike.
    """
    if not isinstance(factor, Banded):
        return False
    # φ must be single-valued, and an entry's cost must depend on one axis alone.
    if isinstance(factor, Slabs) and (factor.is_ring or factor.shares_steps):
        return False
    n = factor.shape[0]
    width = factor.bandwidth
    if by_name:
        size = 2 * DEPTHS.size * (width + 1) * n
        check_size(size, 'The tables for "agmon"', 'Use method="best".')
        return True
    if factor._has_constant_diagonal() or not 0 < n * width <= MOST_ENTRIES:
        return False
    bands = known(factor._banded()[0])
    if bands is None or n <= 2 * width + 1:
        return True
    rows = [bands[0, width:-width].real, *(abs(bands[k, :-k]) for k in range(1, width + 1))]
    return any(np.ptp(row) > 0 for row in rows)


def _distances(heights: Array, moduli: Array, slack: Array, axes: int | None = None) -> Distances:
    """Return the tables, from the diagonal of M − a and the moduli of the bands.

    For one of so many `axes` of a stencil, the `heights` are the left ends of the discs instead.
    Arrays end in (row, energy).
    """
    if moduli.shape[0] == 1:
        moduli = xp.pad(moduli, ((0, 1), (0, 0)))
    width = moduli.shape[0] - 1
    ulp = eps(heights)
    # Raising an entry is safe, and keeps every length finite.
    below = without_tails(xp.maximum(moduli, ulp**2))
    sides = xp.stack([below[1:], upper_bands(below)[1:]])
    radii = sides.sum(axis=(0, 1)) * (1 + (2 * width + 2 * LOG_RANGE) * ulp)
    depths = xp.maximum(radii.mean(), ulp) * DEPTHS.astype(heights.dtype)
    # V mixes Gershgorin's diagonal with a: as much of the first as stays above E, if it helps.
    discs = heights - 2 * ulp * xp.abs(heights) - (0 if axes else radii)
    free = (1 - LEAST_BUDGET) * depths
    share = xp.where(discs.mean() > 0, free / xp.maximum(-least(discs, 0), free), 0)
    share = xp.minimum(share, (1 - 2 * ulp) / axes) if axes else share
    budget = (depths + share * discs[:, None]) * (1 - 4 * ulp / LEAST_BUDGET)
    slopes = _row_slopes(xp.maximum(sides.sum(axis=0), ulp**2), budget)
    portions = budget / xp.maximum((sides > ulp**2).sum(axis=(0, 1)) + width * ulp, 1)[:, None]
    slopes, portions = (xp.pad(x, ((0, width), (0, 0)), "edge") for x in (slopes, portions))

    def for_both_ends(limits: Array, offset: int | Array) -> Array:
        n = heights.size
        return xp.minimum(limits[:n], lax.dynamic_slice_in_dim(limits, offset, n))

    def by_slopes(offset: int | Array) -> Array:
        return for_both_ends(slopes, offset)

    def by_portions(offset: int | Array) -> Array:
        size = xp.maximum(below[offset], ulp**2)[:, None]
        # The entries that were raised share one more part in 1/ulp of the budget.
        share = xp.where(size > ulp**2, 1 - 4 * width * ulp, ulp)
        return _acosh1p(for_both_ends(portions, offset) * (share / size)) / offset

    potentials, roundings = zip(
        *(_potential(x, width) for x in (by_slopes, by_portions)), strict=True
    )
    return Distances(list(potentials), xp.log(depths + slack), list(roundings))


def _potential(lengths: Callable[[int | Array], Array], width: int) -> tuple[Array, Array]:
    """φ and its rounding, from the `lengths` per step that the entries at an offset allow."""

    def span(k: int | Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Entries at offset width − k or more, from column c, span step c + width − k − 1."""
        longer, steps = state
        longer = xp.minimum(longer, lengths(width - k))
        return longer, xp.minimum(longer, xp.concatenate([steps[:1], steps[:-1]]))

    steps = fold(span, 1, width, (lengths(width),) * 2)[1][:-1]
    steps *= 1 - 16 * eps(steps)
    potential = xp.pad(xp.cumsum(steps, axis=0), ((1, 0), (0, 0)))
    rounding = xp.abs(xp.diff(potential, axis=0) - steps).max(axis=0, initial=0)
    return potential, lax.stop_gradient(rounding)


def _row_slopes(weights: Array, budget: Array) -> Array:
    """For each row, a t just below the root of Σ_k weights[k − 1] (cosh kt − 1) = budget."""
    k = xp.arange(1, weights.shape[0] + 1, dtype=budget.dtype)[:, None, None]
    shares = weights[..., None] / budget
    if k.size == 1:
        return _acosh1p(1 / shares[0])
    start = least(_acosh1p(1 / shares) / k, 0)

    def newton(t: Array, _: None) -> tuple[Array, Array]:
        rise = xp.expm1(k * t)
        fall = rise / (1 + rise)
        used = xp.sum(shares * rise * fall, axis=0) / 2
        power = t * xp.sum(k * shares * (rise + fall), axis=0) / (2 * used)
        # The sum holds only powers of t from 2 up, so t/√used surely fits.
        safe = t * lax.rsqrt(xp.maximum(used * (1 + (k.size + 4) * eps(t)), 1))
        return t * used ** (-1 / power), safe

    return lax.scan(newton, start, length=NEWTON_STEPS + 1)[1][-1]


def _acosh1p(x: Array) -> Array:
    return elementary.log1p(x + xp.sqrt(x) * xp.sqrt(x + 2))


@in_chunks
def _least_apart(potential: Array, offset: Array) -> Array:
    """The least distance between any two indices this far apart; a few offsets at a time."""
    n = potential.shape[0]
    offset = xp.minimum(offset, n - 1)
    inside = (xp.arange(n) < n - offset)[:, None]
    ahead = xp.roll(potential, -offset, axis=0)
    return least(xp.where(inside, ahead - potential, xp.inf), 0)
