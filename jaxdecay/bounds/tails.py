"""Bounds on the 2-norm of the tail of f(A): all that it holds beyond a radius.

Two arguments give them, and the lesser counts.

By entries. The norm of one diagonal of a band is its largest entry, so a tail is at most the sum of
the bounds at the offsets past the radius. On a Kronecker sum this is done for each factor, under
the integral of a Laplace measure.

By a polynomial. One that reaches no farther than the radius has no tail, so the tail of f is that
of their difference. Cutting a matrix off at the radius multiplies its norm by at most a constant L,
so the tail is at most 1 + L times the polynomial's error.
"""

import functools
import math
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jax import Array

from jaxdecay._arrays import vmap, xp
from jaxdecay._core.kernels import compiled
from jaxdecay._core.numerics import LOG_HUGE, LOG_INFINITY, LOG_ZERO, log_abs, log_sum_exp
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.elementary import log_add_exp
from jaxdecay._types import Values
from jaxdecay.bounds import quadrature
from jaxdecay.bounds.entries import log_bounds, log_sum
from jaxdecay.bounds.kernels.base import Detail, LaplaceKernel
from jaxdecay.bounds.kernels.setting import Axis, Place, Setting
from jaxdecay.bounds.outcome import Outcome, exp_up, outcome, plans_for
from jaxdecay.bounds.plan import BoundPlan, least_of, sum_of
from jaxdecay.bounds.quadrature.nodes import Time
from jaxdecay.functions.base import Function
from jaxdecay.operators import Banded, Matrix, NonHermitian, Sparse
from jaxdecay.operators.slabs import Slabs


def _block_starts() -> np.ndarray:
    """Blocks of offsets, counted from the radius. They grow fastest where tails matter least."""
    starts = list(range(9))
    while (last := starts[-1]) < 2**31 - 1:
        growth = 1.25 if last < 200 else 1.5 if last < 10_000 else 3
        starts.append(min(math.ceil(growth * last), 2**31 - 1))
    return np.array(starts, np.int32)


BLOCK_STARTS = _block_starts()


class Extent(eqx.Module):
    """A factor's rows and its greatest offset. For a Hermitian graph, `balls[r]` is at least the
    number of nodes within r hops of any one; its last entry serves all greater r.
    """

    rows: Values
    farthest: Values
    balls: Values | None
    is_band: bool = eqx.field(static=True)
    is_ring: bool = eqx.field(static=True)

    @classmethod
    def of(cls, factor: Matrix | NonHermitian) -> "Extent":
        is_band = (
            factor._is_band if isinstance(factor, NonHermitian) else isinstance(factor, Banded)
        )
        balls = factor._graph.largest_balls if isinstance(factor, Sparse) else None
        is_ring = isinstance(factor, Slabs) and factor.is_ring
        farthest = np.int32(factor._greatest_offset())
        return cls(float(factor.shape[0]), farthest, balls, is_band, is_ring)

    def blocks(self, radius: Array, like: Array) -> tuple[Array, Array]:
        """The first offset of each block past the radius, and the log of the most entries that a
        row or a column has in that block. A graph is one block.
        """
        left = xp.maximum(self.farthest - radius, 0)
        edges = xp.minimum(BLOCK_STARTS, left)
        offsets = xp.minimum(radius, self.farthest) + xp.minimum(edges[:-1] + 1, left)
        if self.is_band:
            return offsets, log_abs(2 * xp.diff(edges).astype(like.dtype))
        return offsets[:1], log_abs(xp.where(left > 0, self.rows, 0).astype(like.dtype))[None]

    def cutting_constant(self, radius: Array, like: Array) -> Array:
        """L: for a band, above the Lebesgue constant of Dirichlet's kernel; for a graph, the root
        of the most entries that a row keeps.
        """
        if self.is_ring:
            constant = 2 + xp.log(2 * radius.astype(like.dtype) + 1)
        elif self.balls is None:
            constant = 1.44 + 4 / math.pi**2 * xp.log(2 * radius.astype(like.dtype) + 1)
        else:
            constant = xp.sqrt(xp.take(self.balls, radius, mode="clip").astype(like.dtype))
        return xp.where(radius < self.farthest, constant, 1)


@compiled("logarithm")
def beyond_radii(
    f: Function,
    setting: Setting | list[Setting],
    extents: Sequence[Extent],
    radii: Array,
    logarithm: bool = False,
) -> Outcome:
    """Return the bound, or its log, for one radius in each factor.

    A stencil has a setting for each of its axes.
    """
    if isinstance(setting, list):
        return _beyond_box(f, setting, extents, radii, logarithm)
    plans = plans_for(f, setting, "best")
    logs = [round_up(log_size, _log_tail(plan, extents, radii)) for log_size, plan in plans]
    is_empty = (radii >= xp.stack([extent.farthest for extent in extents])).all()
    total = xp.where(is_empty, -xp.inf, log_sum(logs))
    return outcome(total if logarithm else exp_up(total), plans, total < xp.inf)


def _beyond_box(
    f: Function, settings: list[Setting], extents: Sequence[Extent], radii: Array, logarithm: bool
) -> Outcome:
    """What lies outside a box is the sum of each axis's tail, cut along the axes before it."""
    like = settings[0].frame.lo
    log_cuts = xp.zeros_like(like)
    tails = []
    logs = []
    for setting, extent, radius in zip(settings, extents, radii, strict=True):
        tails.append(beyond_radii(f, setting, [extent], radius[None], logarithm=True))
        logs.append(tails[-1].values + log_cuts)
        log_cuts += xp.log(extent.cutting_constant(radius, like))
    total = log_sum(logs)
    applies = xp.stack([tail.applies for tail in tails]).all()
    converged = xp.stack([tail.converged for tail in tails]).all()
    return Outcome(poison(total if logarithm else exp_up(total), converged), applies, converged)


def _log_tail(plan: BoundPlan, extents: Sequence[Extent], radii: Array) -> Array:
    like = plan.infinity
    axes = plan.setting.axes
    # No entry of the tail is fewer steps than this from the diagonal.
    first_offsets = [xp.minimum(r, e.farthest) + 1 for r, e in zip(radii, extents, strict=True)]
    steps = xp.stack(plan.setting.steps(first_offsets))
    has_tail = radii < xp.stack([extent.farthest for extent in extents])
    distance = xp.min(steps, where=has_tail, initial=steps.max())

    logs = []
    if plan.setting.regions is None:
        cuts = (e.cutting_constant(r, like) for r, e in zip(radii, extents, strict=True))
        log_factor = xp.log1p(functools.reduce(xp.multiply, cuts))
        logs.append(round_up(log_factor, plan.by_distance(distance, 1, Detail.DISTANCE)))
    if len(axes) == 1:
        offsets, log_counts = extents[0].blocks(radii[0], like)
        each = _finite(log_bounds(plan, [offsets], None, (None,), None))
        logs.append(
            log_sum_exp(xp.where(log_counts > -LOG_HUGE, round_up(log_counts, each), LOG_ZERO))
        )
    elif plan.of(LaplaceKernel):
        assert plan.laplace
        total = _by_factors(plan, extents, radii)
        logs.append(xp.where(distance > plan.laplace.order, total, xp.inf))
    if len(axes) > 1 and plan.setting.regions is not None:
        log_rows = sum_of(xp.log(xp.asarray(extent.rows, like.dtype)) for extent in extents)
        logs.append(round_up(log_rows, plan.by_distance(distance, 1)))
    least = least_of(map(_finite, logs))
    return xp.where(xp.abs(least) > LOG_HUGE, xp.where(least > 0, xp.inf, -xp.inf), least)


def _finite(log: Array) -> Array:
    """With large numbers for infinities, so that sums and derivatives stay finite."""
    return xp.clip(log, LOG_ZERO, LOG_INFINITY)


def _by_factors(plan: BoundPlan, extents: Sequence[Extent], radii: Array) -> Array:
    """What lies outside a box is a sum over the axes: the tail along one, times the parts inside
    the radius along those before it, times the whole exponentials of those after it.

    Each term has one peak in τ, and so its own integral.
    """
    assert plan.laplace
    factors = list(zip(plan.setting.axes, extents, radii, strict=True))

    def term(place: int) -> Array:
        def kernel(time: Time) -> Array:
            logs = [_factor_tail(plan, time, *factors[place])]
            for axis, extent, radius in factors[:place]:
                tail = _factor_tail(plan, time, axis, extent, radius)
                logs.append(log_add_exp(_factor_norm(plan, time, axis, extent), tail))
            logs += [_factor_norm(plan, time, *each[:2]) for each in factors[place + 1 :]]
            return round_up(*logs)

        assert plan.laplace
        _, extent, radius = factors[place]
        far = xp.minimum(radius, extent.farthest).astype(plan.infinity.dtype) + 1
        total = quadrature.laplace_integral(plan.laplace, plan.setting.frame, kernel, far)
        return xp.where(radius < extent.farthest, _finite(total), LOG_ZERO)

    return round_up(log_sum_exp(xp.stack([term(place) for place in range(len(factors))])))


def _factor_tail(plan: BoundPlan, time: Time, axis: Axis, extent: Extent, radius: Array) -> Array:
    """The kernel for the norm of one factor's exponential beyond the radius."""
    offsets, log_counts = extent.blocks(radius, plan.infinity)

    def at_offset(offset: Array) -> Array:
        return plan.heat_kernel(time, Place(offset), axis, Detail.ENTRY)

    by_entries = log_sum_exp(vmap(at_offset, out_axes=-1)(offsets) + log_counts)
    if plan.setting.regions is not None:
        return by_entries
    log_factor = xp.log1p(extent.cutting_constant(radius, plan.infinity))
    error = plan.heat_kernel(time, Place(offsets[0]), axis, Detail.DISTANCE)
    return xp.minimum(by_entries, log_factor + error)


def _factor_norm(plan: BoundPlan, time: Time, axis: Axis, extent: Extent) -> Array:
    """The kernel for its whole norm. Without symmetry, the frame may refer to another norm."""
    if plan.setting.regions is None:
        return xp.zeros_like(time.log_real)
    zero = xp.int32(0)
    on_diagonal = plan.heat_kernel(time, Place(zero), axis, Detail.ENTRY)
    return log_add_exp(on_diagonal, _factor_tail(plan, time, axis, extent, zero))
