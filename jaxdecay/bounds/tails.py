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
from jaxdecay.bounds.flags import all_of
from jaxdecay.bounds.integrals import each_entry, laplace_integral
from jaxdecay.bounds.kernels.chebyshev_heat import ChebyshevHeat
from jaxdecay.bounds.methods import BEST, BY_POLYNOMIAL, METHODS
from jaxdecay.bounds.mixtures import LaplaceBound
from jaxdecay.bounds.plan import Plan, Terms, plan_for
from jaxdecay.bounds.points import Time
from jaxdecay.bounds.problem import Problem, axes_alone, described
from jaxdecay.bounds.reduction import exp_up, least_of, log_sum, sum_of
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
        balls = factor._graph.largest_balls if isinstance(factor, Sparse) else None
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
    """This is a plan in one view, with the extents of the axes that it bounds together."""

    plan: Plan
    extents: list[Extent]


class Tails(Module):
    """This is all that the tails of one problem need.

    Attributes:
        parts: One for a matrix or a Kronecker sum, and one for each axis of a stencil.
        polynomial: For a Hermitian matrix, the plan of the errors of polynomials.
    """

    parts: list[Part]
    polynomial: Plan | None

    @classmethod
    def of(cls, problem: Problem) -> Self:
        best = METHODS[BEST]
        views = axes_alone(problem, best) or [described(problem, problem.whole, best)]
        parts = [
            Part(plan_for(problem.f, [view], best), list(map(Extent.of, view.factors)))
            for view in views
        ]
        if problem.whole.regions:
            return cls(parts, None)
        return cls(parts, plan_for(problem.f, [View(problem.whole.frame)], BY_POLYNOMIAL))

    @property
    def extents(self) -> list[Extent]:
        return [extent for part in self.parts for extent in part.extents]

    def seconds(self) -> float:
        """Return NumPy's time for one bound."""
        work = sum(p.plan.work() * sum(e.most_blocks for e in p.extents) for p in self.parts)
        return costs.HOST_KERNEL * work


@kernel("logarithm", seconds=lambda tails, *_, **__: tails.seconds())
def beyond_radii(tails: Tails, radii: Array, logarithm: bool = False) -> Outcome:
    """Return the bound, or its log, for one radius along each axis.

    What lies outside a stencil's box is the sum of each axis's tail, cut along the axes before it.
    """
    like = tails.parts[0].plan.like
    log_cuts = xp.zeros_like(like)
    logs = []
    oks = []
    for k, part in enumerate(tails.parts):
        own = radii[k : k + len(part.extents)]
        logs.append(_of_part(part, tails.polynomial, own) + log_cuts)
        oks.append(part.plan.applies)
        log_cuts += xp.log(part.extents[0].cutting_constant(own[0], like))
    total = log_sum(logs)
    converged = all_of(oks) & (total < xp.inf)
    return Outcome.of(total if logarithm else exp_up(total), tails.parts[0].plan, converged)


def _of_part(part: Part, polynomial: Plan | None, radii: Array) -> Array:
    logs = []
    for k, (terms,) in enumerate(part.plan.summands):
        errors = polynomial.summands[k][0] if polynomial else None
        logs.append(_log_tail(terms, errors, part.extents, radii))
    is_empty = (radii >= xp.stack([extent.farthest for extent in part.extents])).all()
    return xp.where(is_empty, -xp.inf, log_sum(logs))


def _log_tail(
    terms: Terms, polynomial: Terms | None, extents: Sequence[Extent], radii: Array
) -> Array:
    """Return the log bound for one summand. Only a Hermitian matrix has a `polynomial`."""
    like = terms.like
    each = list(zip(terms.axes, extents, radii, strict=True))
    # No entry of the tail is fewer steps than this from the diagonal.
    steps = xp.stack([axis.whole_steps(xp.minimum(r, e.farthest) + 1) for axis, e, r in each])
    has_tail = radii < xp.stack([extent.farthest for extent in extents])
    nearest = Place(xp.min(steps, where=has_tail, initial=steps.max()))
    logs = []
    if polynomial:
        cuts = (extent.cutting_constant(radius, like) for _, extent, radius in each)
        log_factor = xp.log1p(functools.reduce(xp.multiply, cuts))
        logs.append(round_up(log_factor, polynomial.log_bound([nearest])))
    elif len(each) > 1:
        log_rows = sum_of(xp.log(xp.asarray(extent.rows, like.dtype)) for extent in extents)
        logs.append(round_up(log_rows, terms.log_bound_as_one(nearest)))
    if len(each) == 1:
        offsets, log_counts = extents[0].blocks(radii[0], like)
        by_block = round_up(log_counts, _finite(terms.log_bound([Place(offsets)])))
        logs.append(log_sum_exp(xp.where(log_counts > -LOG_HUGE, by_block, LOG_ZERO)))
    for product in terms.by_axes:
        total = round_up(terms.log_size, _by_axes(product, extents, radii, polynomial is not None))
        logs.append(xp.where(nearest.offset > product.mixture().order, total, xp.inf))
    least = least_of(map(_finite, logs))
    return xp.where(xp.abs(least) > LOG_HUGE, xp.where(least > 0, xp.inf, -xp.inf), least)


def _finite(log: Array) -> Array:
    """With large numbers for infinities, so that sums and derivatives stay finite."""
    return xp.clip(log, LOG_ZERO, LOG_INFINITY)


def _by_axes(
    product: LaplaceBound, extents: Sequence[Extent], radii: Array, is_hermitian: bool
) -> Array:
    """Return the log of what lies outside a box, as a sum with one term for each axis.

    That is the tail along it, times the parts inside the radius along those before it, times the
    whole exponentials of those after it. Each term has one peak in τ, and so nodes of its own.
    """
    like = product.frame.lo
    numbers = range(len(extents))
    tails = [_tail_table(product, k, extents[k], radii[k], is_hermitian) for k in numbers]
    # Without symmetry, the frame may refer to another norm than the 2-norm.
    norms = [None if is_hermitian else _norm_table(product, k, extents[k]) for k in numbers]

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
    product: LaplaceBound, k: int, extent: Extent, radius: Array, is_hermitian: bool
) -> Callable[[Time], Array]:
    """Return the kernel for the norm of one factor's exponential beyond the radius."""
    like = product.frame.lo
    offsets, log_counts = extent.blocks(radius, like)
    in_blocks = product.table(k, Place(offsets))
    polynomial = ChebyshevHeat(product.kernels[k][0].axis)
    log_factor = xp.log1p(extent.cutting_constant(radius, like))

    def log_kernel(time: Time) -> Array:
        by_entries = log_sum_exp(in_blocks(jax.tree.map(lambda x: x[..., None], time)) + log_counts)
        if not is_hermitian:
            return by_entries
        return xp.minimum(by_entries, log_factor + polynomial.log_bound(time, Place(offsets[0])))

    return log_kernel


def _norm_table(product: LaplaceBound, k: int, extent: Extent) -> Callable[[Time], Array]:
    """Return the kernel for its whole norm, from the diagonal and all that lies beyond it."""
    zero = xp.zeros((), xp.int32)
    on_diagonal = product.table(k, Place(zero))
    beyond = _tail_table(product, k, extent, zero, is_hermitian=False)
    return lambda time: log_add_exp(on_diagonal(time), beyond(time))
