"""How far from the diagonal f(A) matters, by the a-priori bounds."""

import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core import costs
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import LOG_INFINITY
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.batching import in_chunks
from jaxdecay._jax.extremes import greatest
from jaxdecay._types import Values
from jaxdecay.bounds.evaluate import Outcome
from jaxdecay.bounds.kernels.agmon import Agmon
from jaxdecay.bounds.kernels.walk import Walk
from jaxdecay.bounds.mixtures import LaplaceBound
from jaxdecay.bounds.plan import Plan, Terms, plan_for
from jaxdecay.bounds.points import Time
from jaxdecay.bounds.problem import BY_WELLS, Problem, axes_alone, views_by_moduli, views_by_symbol
from jaxdecay.bounds.reduction import exp_up, least_of, log_sum
from jaxdecay.bounds.tails import Tails, beyond_radii
from jaxdecay.bounds.views import Place

PROBES = 32  # offsets tried at once, so the search narrows 32-fold a pass
FIRST_STRIDE = 8
TRIALS = 12  # of a search for one radius in norm, roughly

LogBound = Callable[[list[list[Place]]], Array]  # of one summand, at the places in its views


class Axes(eqx.Module):
    """The greatest offset along each axis, and how far a hop reaches along it.

    No path in a stencil's graph needs more hops than its `diameter`.
    """

    farthest: tuple[int, ...] = eqx.field(static=True)
    reach: tuple[int, ...] = eqx.field(static=True)
    diameter: int = eqx.field(static=True)


def radii_by_entries(problem: Problem, method: Sequence[type], log_tol: Values) -> Outcome:
    """Return the least radii beyond which each bound is within e^log_tol; −1 if there are none."""
    # A drift makes peaks too narrow for shared nodes, and a caller's density needs an entry's own.
    shares_nodes = not (problem.whole.regions or problem.f._is_callers_own())
    return _search_radii(*_planned(problem, method, shares_nodes), log_tol, shares_nodes)


def largest_beyond(problem: Problem, method: Sequence[type], radii: Array) -> Outcome:
    """Return a bound on every entry outside the box of these radii."""
    return _largest_beyond(*_planned(problem, method, shares_nodes=False), radii)


def _planned(problem: Problem, method: Sequence[type], shares_nodes: bool) -> tuple[Plan, Axes]:
    views = [view for view in views_by_moduli(problem, method) if view.only != BY_WELLS]
    alone = axes_alone(problem, method)
    if len(views) == 2 and len(alone) > 1:
        # By itself, an axis has all the depth of the wells. Without any, it gains nothing. On
        # shared nodes it meets the other walks anyway.
        only = (Agmon,) if shares_nodes else (Agmon, Walk)
        views += [dataclasses.replace(view, only=only) for view in alone if view.wells]
    bands = [view.factors[0] for view in alone] or views[0].factors
    axes = Axes(
        tuple(band._greatest_offset() for band in bands),
        tuple(band._stride for band in bands),
        views[0].factors[0]._greatest_offset(),
    )
    return plan_for(problem.f, views + views_by_symbol(problem, method), method), axes


def _passes(farthest: tuple[int, ...]) -> int:
    """Each pass leaves at most a 32nd of the range."""
    return max(-(-max(farthest).bit_length() // 5), 1)


def _search_seconds(plan: Plan, axes: Axes, *_: object) -> float:
    return costs.HOST_KERNEL * plan.work() * PROBES * len(axes.farthest) * _passes(axes.farthest)


@kernel("shares_nodes", seconds=_search_seconds)
def _search_radii(plan: Plan, axes: Axes, log_tol: Values, shares_nodes: bool) -> Outcome:
    farthest = axes.farthest
    summands = [
        _on_shared_nodes(views, max(farthest) + 2, log_tol)
        if shares_nodes
        else _on_own_nodes(views)
        for views in plan.summands
    ]

    def narrow(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, _ = state
        room = (high - low)[:, None]
        steps = (room // PROBES + 1) * np.arange(PROBES, dtype=np.int32)
        tried = low[:, None] + xp.minimum(steps, room)
        logs = _logs_beyond(plan, axes, summands, tried)
        outcome = Outcome.of(logs, plan, logs < xp.inf)
        enough = outcome.values <= log_tol
        high = xp.min(xp.where(enough, tried, high[:, None]), axis=1)
        low = xp.max(xp.where(enough, low[:, None], tried + 1), axis=1)
        return xp.minimum(low, high), high, outcome.converged

    start = xp.zeros(len(farthest), xp.int32), xp.asarray(farthest, xp.int32), xp.array(True)
    search = in_chunks(lambda: lax.fori_loop(0, _passes(farthest), narrow, start))
    _, radii, converged = search()
    return Outcome(xp.where(converged, radii, -1), plan.applies, converged)


@kernel()
def _largest_beyond(plan: Plan, axes: Axes, radii: Array) -> Outcome:
    farthest = np.array(axes.farthest, np.int32)
    summands = list(map(_on_own_nodes, plan.summands))
    logs = _logs_beyond(plan, axes, summands, xp.minimum(radii, farthest)[:, None])[:, 0]
    largest = greatest(xp.where(radii < farthest, logs, -xp.inf))
    return Outcome.of(exp_up(largest), plan, largest < xp.inf)


def _logs_beyond(plan: Plan, axes: Axes, summands: list[LogBound], radii: Array) -> Array:
    """Return the log bounds past radii that have a row for each axis.

    A bound is largest where the other offsets are 0, and holds for all beyond it.
    """
    hops = -(-(radii + 1) // np.array(axes.reach, np.int32)[:, None])
    numbers = np.arange(len(radii))[:, None]

    def places_in_view(terms: Terms) -> list[Place]:
        if terms.coordinates is None:
            return [Place(hops)]
        return [Place(xp.where(numbers == k, radii + 1, 0)) for k in terms.coordinates]

    places = list(map(places_in_view, plan.summands[0]))
    logs = log_sum([log_bound(places) for log_bound in summands])
    if plan.summands[0][0].coordinates is None:
        return xp.where(hops > axes.diameter, -xp.inf, logs)
    return logs


def _on_own_nodes(views: list[Terms]) -> LogBound:
    """Return one summand's log bound, as a function of the places in its views."""
    return lambda places: least_of(map(Terms.log_bound, views, places))


def _on_shared_nodes(views: list[Terms], size: int, log_tol: Values) -> LogBound:
    """Return the same from one set of nodes, which is good down to the tolerance.

    Every view's Laplace kernel bounds the same entry, so their least goes under one integral.
    """
    mixtures = [
        (k, bound)
        for k, terms in enumerate(views)
        for bound in terms.bounds
        if isinstance(bound, LaplaceBound)
    ]
    others = [t.changed(lambda b: None if isinstance(b, LaplaceBound) else b) for t in views]
    if not mixtures:
        return _on_own_nodes(views)
    log_size = views[0].log_size
    kernels = tuple(along_axis for _, bound in mixtures for along_axis in bound.kernels)
    shared = dataclasses.replace(mixtures[0][1], kernels=kernels).sharing_nodes(
        [size] * len(kernels), xp.asarray(log_tol - log_size, views[0].like.dtype)
    )

    def log_bound(places: list[list[Place]]) -> Array:
        tables = []
        for k, bound in mixtures:
            own = places[k] if len(bound.kernels) > 1 else [views[k].place_as_one(places[k])]
            tables.append((bound.serves(own), bound.product(own)))

        def log_kernel(time: Time) -> Array:
            return least_of(xp.where(serves, table(time), LOG_INFINITY) for serves, table in tables)

        by_mixture = round_up(log_size, shared.on_shared_nodes(log_kernel, ndim=2))
        return xp.minimum(by_mixture, _on_own_nodes(others)(places))

    return log_bound


@kernel(seconds=lambda tails, *_: tails.seconds() * TRIALS * (2 * len(tails.extents) - 1))
def radii_by_norm(tails: Tails, log_tol: Values) -> Outcome:
    """Return radii whose tail is within the tolerance, none of which can be lowered.

    The first round gives each axis an equal share of the tolerance. The second spends the rest.
    """
    count = len(tails.extents)
    log_shares = np.log(np.append(np.arange(1, count + 1) / count, [1.0] * (count - 1)))

    def lower_one(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        radii, has_bound = state
        axis = turn % count
        allowed = log_tol + xp.asarray(log_shares, tails.like.dtype)[turn]
        Search = tuple[Array, Array, Array, Array]  # the range, the stride, and `has_bound`

        def narrow(search: Search) -> Search:
            """Strides that double, then bisection; so the cost follows the radius, and not n."""
            low, high, stride, has_bound = search
            tried = low + xp.minimum(stride, (high - low) // 2)
            tail = beyond_radii(tails, radii.at[axis].set(tried), logarithm=True)
            enough = tail.values <= allowed
            low, high = xp.where(enough, low, tried + 1), xp.where(enough, tried, high)
            return low, high, 2 * xp.minimum(stride, 2**29), has_bound | tail.converged

        def is_open(search: Search) -> Array:
            low, high, stride, _ = search
            return (low < high) | (stride == FIRST_STRIDE)

        start = xp.int32(0), radii[axis], xp.int32(FIRST_STRIDE), has_bound
        _, found, _, has_bound = lax.while_loop(is_open, narrow, start)
        return radii.at[axis].set(found), has_bound

    farthest = xp.stack([extent.farthest for extent in tails.extents])
    radii, has_bound = lax.fori_loop(0, log_shares.size, lower_one, (farthest, xp.array(False)))
    return Outcome(xp.where(has_bound, radii, -1), tails.applies, has_bound)
