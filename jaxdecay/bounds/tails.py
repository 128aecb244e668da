"""Bounds on the 2-norm or the row sums of the tail of f(A): all that it holds beyond a radius.

Two arguments give them, and the lesser counts.

By entries. The norm of one diagonal of a band is its largest entry, so a tail is at most the sum of
the bounds at the offsets past the radius. On a Kronecker sum this is done for each factor, under
the integral of a Laplace measure.

By a polynomial. One that reaches no farther than the radius has no tail, so the tail of f is that
of their difference. Cutting a matrix off at the radius multiplies its norm by at most a constant L,
so the tail is at most 1 + L times the polynomial's error. Its row sums are at most √n times that
error.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core import costs
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import LOG_HUGE, LOG_INFINITY, LOG_ZERO, log_abs, log_sum_exp
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.elementary import log_add_exp
from jaxdecay._types import Module, Values
from jaxdecay.bounds.evaluate import Outcome
from jaxdecay.bounds.flags import all_of, any_of
from jaxdecay.bounds.integrals import each_entry, laplace_integral
from jaxdecay.bounds.kernels.chebyshev_heat import ChebyshevHeat
from jaxdecay.bounds.methods import BY_POLYNOMIAL, METHODS
from jaxdecay.bounds.mixtures import LaplaceBound
from jaxdecay.bounds.plan import NotApplicableError, Plan, plan_for
from jaxdecay.bounds.points import Time
from jaxdecay.bounds.problem import (
    BY_WALKS,
    Problem,
    axes_alone,
    described,
    views_by_moduli,
    views_by_symbol,
)
from jaxdecay.bounds.reduction import exp_up, least_of, log_sum
from jaxdecay.bounds.views import Place, View
from jaxdecay.operators.banded import Banded
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.nonhermitian import NonHermitian
from jaxdecay.operators.slabs import Slabs
from jaxdecay.operators.sparse import Sparse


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
    most_blocks: int = eqx.field(static=True)
    is_band: bool = eqx.field(static=True)
    is_ring: bool = eqx.field(static=True)

    @classmethod
    def of(cls, factor: Matrix | NonHermitian) -> "Extent":
        is_band = (
            factor._is_band if isinstance(factor, NonHermitian) else isinstance(factor, Banded)
        )
        is_band |= factor._is_tridiagonal()
        balls = factor._graph.largest_balls if isinstance(factor, Sparse) and not is_band else None
        is_ring = isinstance(factor, Slabs) and factor.is_ring
        farthest = np.int32(factor._greatest_offset())
        blocks = max(int(np.searchsorted(BLOCK_STARTS, farthest)), 1) if is_band else 1
        return cls(float(factor.shape[0]), farthest, balls, blocks, is_band, is_ring)

    def blocks(self, radius: Array, like: Array) -> tuple[Array, Array]:
        """The first offset of each block past the radius, and the log of the most entries that a
        row or a column has in that block. A graph is one block.
        """
        left = xp.maximum(self.farthest - radius, 0)
        edges = xp.minimum(BLOCK_STARTS[: self.most_blocks + 1], left)
        offsets = xp.minimum(radius, self.farthest) + xp.minimum(edges[:-1] + 1, left)
        if self.is_band:
            return offsets, log_abs(2 * xp.diff(edges).astype(like.dtype))
        return offsets, log_abs(xp.where(left > 0, self.rows, 0).astype(like.dtype))[None]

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


class Part(Module):
    """This is a plan in one view, with the `axes` of the grid that it bounds together."""

    plan: Plan
    axes: tuple[int, ...] = eqx.field(static=True)


class Tails(Module):
    """This is all that the tails of one problem need.

    Attributes:
        covers: Each gives a bound, and its parts cover all the axes. A matrix or a Kronecker sum
            takes one part. A stencil or a symbol takes one for each axis.
        extents: Those of the axes.
        polynomial: For a Hermitian matrix, the plan of the errors of polynomials.
        by_rows: Whether the norm is the greatest row sum.
    """

    covers: list[list[Part]]
    extents: list[Extent]
    polynomial: Plan | None
    by_rows: bool = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem, method: Sequence[type], by_rows: bool) -> Self:
        sees_slabs = not set(method) <= set(METHODS["pivots"])
        alone = axes_alone(problem, method) if sees_slabs else []
        own = alone or [described(problem, problem.whole, method)]
        extents = [Extent.of(factor) for view in own for factor in view.factors]
        choices = [own]
        if by_rows and alone:  # the norm of a slab's block says little of its row sums
            choices += [[v] for v in views_by_moduli(problem, method) if v.only == BY_WALKS]
        tilted = views_by_symbol(problem, method)
        if len(tilted) == sum(extent.farthest > 0 for extent in extents) > 0:
            choices.append(tilted)
        covers = []
        for views in choices:
            with contextlib.suppress(NotApplicableError):
                plans = [plan_for(problem.f, [view], method) for view in views]
                covers.append(
                    [Part(p, v.coordinates or (0,)) for p, v in zip(plans, views, strict=True)]
                )
        if not covers:
            raise NotApplicableError
        polynomial = None
        if set(BY_POLYNOMIAL) <= set(method) and not problem.whole.regions:
            polynomial = plan_for(problem.f, [View(problem.whole.frame)], BY_POLYNOMIAL)
        return cls(covers, extents, polynomial, by_rows)

    @property
    def like(self) -> Array:
        """This is a real scalar in the precision of the bounds."""
        return self.covers[0][0].plan.like

    @property
    def applies(self) -> Array:
        return any_of(all_of(part.plan.applies for part in cover) for cover in self.covers)

    def seconds(self) -> float:
        """Return NumPy's time for one bound."""
        return costs.HOST_KERNEL * sum(
            part.plan.work() * self.extents[k].most_blocks
            for cover in self.covers
            for part in cover
            for k in part.axes
        )

    def log_rows(self, without: tuple[int, ...] = ()) -> Array:
        """Return the log of the number of rows, or of the points in a slab across some axes."""
        others = (extent.rows for k, extent in enumerate(self.extents) if k not in without)
        return sum(
            (xp.log(xp.asarray(n, self.like.dtype)) for n in others), xp.zeros_like(self.like)
        )


@kernel("logarithm", seconds=lambda tails, *_, **__: tails.seconds())
def beyond_radii(tails: Tails, radii: Array, logarithm: bool = False) -> Outcome:
    """Return the bound, or its log, for one radius along each axis."""
    total = least_of(_of_cover(tails, cover, radii) for cover in tails.covers)
    plan = dataclasses.replace(tails.covers[0][0].plan, applies=tails.applies)
    return Outcome.of(total if logarithm else exp_up(total), plan, total < xp.inf)


def _of_cover(tails: Tails, cover: list[Part], radii: Array) -> Array:
    """What lies outside a box is the sum of each part's tail, cut along the axes before it."""
    log_cuts = xp.zeros_like(tails.like)
    logs = []
    for part in cover:
        own = xp.stack([radii[k] for k in part.axes])
        extents = [tails.extents[k] for k in part.axes]
        summands = [
            _log_tail(tails, part, number, extents, own)
            for number in range(len(part.plan.summands))
        ]
        is_empty = (own >= xp.stack([extent.farthest for extent in extents])).all()
        logs.append(xp.where(is_empty, -xp.inf, log_sum(summands)) + log_cuts)
        if not tails.by_rows:
            log_cuts += xp.log(extents[0].cutting_constant(own[0], tails.like))
    return log_sum(logs)


def _log_tail(
    tails: Tails, part: Part, number: int, extents: Sequence[Extent], radii: Array
) -> Array:
    """Return the log bound for the summand of this number."""
    (terms,) = part.plan.summands[number]
    like = terms.like
    each = list(zip(terms.axes, extents, radii, strict=True))
    # No entry of the tail is fewer steps than this from the diagonal.
    steps = xp.stack([axis.whole_steps(xp.minimum(r, e.farthest) + 1) for axis, e, r in each])
    has_tail = radii < xp.stack([extent.farthest for extent in extents])
    nearest = Place(xp.min(steps, where=has_tail, initial=steps.max()))

    logs = []
    if tails.polynomial:
        cuts = (extent.cutting_constant(radius, like) for _, extent, radius in each)
        log_factor = xp.log1p(functools.reduce(xp.multiply, cuts))
        errors = tails.polynomial.summands[number][0].log_bound([nearest])
        logs.append(round_up(tails.log_rows() / 2 if tails.by_rows else log_factor, errors))
    elif len(each) > 1:
        logs.append(round_up(tails.log_rows(), terms.log_bound_as_one(nearest)))
    if len(each) == 1:
        offsets, log_counts = extents[0].blocks(radii[0], like)
        log_slab = tails.log_rows(without=part.axes) / 2 * tails.by_rows
        by_block = round_up(log_counts, log_slab, _finite(terms.log_bound([Place(offsets)])))
        logs.append(log_sum_exp(xp.where(log_counts > -LOG_HUGE, by_block, LOG_ZERO)))
    is_normal = tails.polynomial is not None and not tails.by_rows
    for product in terms.by_axes:
        if isinstance(product, LaplaceBound):
            total = round_up(terms.log_size, _by_axes(product, extents, radii, is_normal))
            logs.append(xp.where(nearest.offset > product.mixture().order, total, xp.inf))
    least = least_of(map(_finite, logs))
    return xp.where(xp.abs(least) > LOG_HUGE, xp.where(least > 0, xp.inf, -xp.inf), least)


def _finite(log: Array) -> Array:
    """With large numbers for infinities, so that sums and derivatives stay finite."""
    return xp.clip(log, LOG_ZERO, LOG_INFINITY)


def _by_axes(
    product: LaplaceBound, extents: Sequence[Extent], radii: Array, is_normal: bool
) -> Array:
    """Return the log of what lies outside a box, as a sum with one term for each axis.

    That is the tail along it, times the parts inside the radius along those before it, times the
    whole exponentials of those after it. Each term has one peak in τ, and so nodes of its own.
    """
    like = product.frame.lo
    numbers = range(len(extents))
    tails = [_tail_table(product, k, extents[k], radii[k], is_normal) for k in numbers]
    # Only for the 2-norm of a Hermitian matrix does the frame give the whole exponentials.
    norms = [None if is_normal else _norm_table(product, k, extents[k]) for k in numbers]

    def integral(inputs: tuple[Array, Array]) -> Array:
        own, far = inputs

        def log_kernel(time: Time) -> Array:
            logs = []
            for k, (tail_at, norm_at) in enumerate(zip(tails, norms, strict=True)):
                tail = tail_at(time)
                norm = norm_at(time) if norm_at else xp.zeros_like(tail)
                inside = xp.where(k < own, log_add_exp(norm, tail), norm)
                logs.append(xp.where(k == own, tail, inside))
            return round_up(*logs)

        return laplace_integral(product.mixture(), product.frame, log_kernel, far)

    farthest = xp.stack([extent.farthest for extent in extents])
    far = xp.minimum(radii, farthest).astype(like.dtype) + 1
    totals = each_entry(product.f, integral, (xp.arange(len(extents)), far))
    return round_up(log_sum_exp(xp.where(radii < farthest, _finite(totals), LOG_ZERO)))


def _tail_table(
    product: LaplaceBound, k: int, extent: Extent, radius: Array, is_normal: bool
) -> Callable[[Time], Array]:
    """Return the kernel for the norm of one factor's exponential beyond the radius."""
    like = product.frame.lo
    offsets, log_counts = extent.blocks(radius, like)
    in_blocks = product.table(k, Place(offsets))
    polynomial = ChebyshevHeat(product.kernels[k][0].axis)
    log_factor = xp.log1p(extent.cutting_constant(radius, like))

    def log_kernel(time: Time) -> Array:
        by_entries = log_sum_exp(in_blocks(jax.tree.map(lambda x: x[..., None], time)) + log_counts)
        if not is_normal:
            return by_entries
        return xp.minimum(by_entries, log_factor + polynomial.log_bound(time, Place(offsets[0])))

    return log_kernel


def _norm_table(product: LaplaceBound, k: int, extent: Extent) -> Callable[[Time], Array]:
    """Return the kernel for its whole norm, from the diagonal and all that lies beyond it."""
    zero = xp.zeros((), xp.int32)
    on_diagonal = product.table(k, Place(zero))
    beyond = _tail_table(product, k, extent, zero, is_normal=False)
    return lambda time: log_add_exp(on_diagonal(time), beyond(time))
