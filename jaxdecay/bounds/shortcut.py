"""The walk's bound alone, on a coarse rule, for a few entries where no other bound can gain.

Every other inequality that takes part here sees only the factors' intervals. If those are nearly
the walk's own, an endless Toeplitz band has them too, and all the others must cover its entries.
Off the diagonal they lie at least 1.5 times above the walk's bound, so they need not be computed.
"""

import functools

import jax
from jax import Array

from jaxdecay._arrays import lax, vmap, xp
from jaxdecay.bounds import quadrature
from jaxdecay.bounds.kernels.base import Detail, Inequality
from jaxdecay.bounds.kernels.setting import Place
from jaxdecay.bounds.kernels.walk import Walk
from jaxdecay.bounds.plan import BoundPlan, sum_of
from jaxdecay.bounds.quadrature.nodes import Time

MOST_LOST = 0.3  # in the logarithm, to the difference between the intervals


def is_offered(plan: BoundPlan) -> bool:
    """Whether the types allow it: tridiagonal factors, and a measure like that of x^(−1/2)."""
    rates = plan.setting.facts.get(Walk().name)
    if not rates or not all(
        each and each.log_w.size == 1 and each.has_walk is None for each in rates
    ):
        return False
    if plan.uses(Inequality, Detail.ENTRY) or not (plan.cauchy and plan.cauchy.sharpest):
        return False
    return plan.laplace is not None and quadrature.suits_coarse_rule(plan.laplace)


def by_walk_alone(plan: BoundPlan, offsets: list[Array]) -> tuple[Array, Array]:
    """The log bounds at these offsets, and for each whether it stands for the least of all."""
    (walk,) = (term for term in plan.terms if type(term.inequality) is Walk)
    setting = plan.setting

    def at_entry(*offsets: Array) -> tuple[Array, Array]:
        def kernel(time: Time) -> Array:
            pairs = zip(offsets, setting.axes, strict=True)
            return sum_of(walk.log_bound(time, Place(offset), axis) for offset, axis in pairs)

        assert plan.laplace
        distance = sum_of(offsets).astype(plan.infinity.dtype)
        total, latest = quadrature.coarse_integral(plan.laplace, setting.frame, kernel, distance)
        lost = sum_of(
            # The walk's interval has the width 4w, of which the excesses are too much.
            latest * rates.excess[0] + offset * rates.excess.sum() * xp.exp(-rates.log_w[0]) / 4
            for offset, rates in zip(offsets, lax.stop_gradient(walk.hypotheses.facts), strict=True)
        )
        return total, (total < xp.inf) & (lost <= MOST_LOST) & (plan.laplace.order < 0)

    shape = offsets[0].shape
    flat = [offset.ravel() for offset in offsets]
    return jax.tree.map(functools.partial(xp.reshape, shape=shape), vmap(at_entry)(*flat))
