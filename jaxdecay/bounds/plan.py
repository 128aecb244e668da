"""The plan: which of a method's inequalities take part, for each summand of f in each view.

It goes by types alone, so an inequality that does not apply, or cannot win, is never traced.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
from jax import Array

from jaxdecay._arrays import lax, on_host, xp
from jaxdecay._core import costs
from jaxdecay._core.kernels import kernel
from jaxdecay._core.rounding import round_up
from jaxdecay._types import Module, Values
from jaxdecay.bounds.flags import all_of, any_of, where_holds
from jaxdecay.bounds.integrals import each_entry
from jaxdecay.bounds.kernels.base import CauchyKernel, Detail, DirectBound, LaplaceKernel
from jaxdecay.bounds.kernels.chebyshev_heat import ChebyshevHeat
from jaxdecay.bounds.kernels.chebyshev_resolvent import ChebyshevResolvent
from jaxdecay.bounds.kernels.hopping import Hopping
from jaxdecay.bounds.kernels.norm import Norm, NormOfGrowth
from jaxdecay.bounds.kernels.walk import ChainWalk, Walk
from jaxdecay.bounds.measured import cauchy_nodes
from jaxdecay.bounds.mixtures import CauchyBound, LaplaceBound, nodes_for_each_entry
from jaxdecay.bounds.paper.cauchy_schwarz import CauchySchwarz
from jaxdecay.bounds.points import Frame
from jaxdecay.bounds.reduction import least_of, sum_of
from jaxdecay.bounds.views import Axis, Place, View
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import log_max_on
from jaxdecay.functions.measures import Mixture
from jaxdecay.functions.mirror import mirrored, side_of_pole


class NotApplicableError(Exception):
    """Raised when a method cannot apply, whatever the values."""


class Terms(Module):
    """These are the bounds on one summand c·g in one view, of which the least counts.

    Attributes:
        log_size: log |c|.
        g: The function.
        frame: That of the view.
        axes: Those of the view.
        as_one: The bounds that take the matrix as one.
        by_axes: The bounds that take a place along each of several axes.
        coordinates: Those of the view.
        side: If it is −1, all of these are for −A, since g has a pole above the spectrum.
    """

    log_size: Values
    g: Function
    frame: Frame
    axes: tuple[Axis, ...]
    as_one: tuple[Any, ...]
    by_axes: tuple[Any, ...]
    coordinates: tuple[int, ...] | None = eqx.field(static=True)
    side: Array | None

    @property
    def like(self) -> Array:
        """This is a real scalar in the precision of the bounds."""
        return self.frame.lo

    @property
    def bounds(self) -> tuple[Any, ...]:
        return self.as_one + self.by_axes

    def work(self) -> float:
        """Return the evaluations of a simple kernel that one entry takes."""
        return sum(bound.work() for bound in self.bounds)

    def changed(self, change: Callable[[Any], Any]) -> Self:
        """Return the terms with `change` of each bound, less those for which that is None."""
        as_one, by_axes = (tuple(filter(None, map(change, x))) for x in (self.as_one, self.by_axes))
        return dataclasses.replace(self, as_one=as_one, by_axes=by_axes)

    def as_one_alone(self) -> Self:
        """Return the terms that take the matrix as one, with one function and frame for them all.

        Each got copies when it passed between kernels, and forward mode would count every copy.
        """
        shared = (dataclasses.replace(bound, f=self.g, frame=self.frame) for bound in self.as_one)
        return dataclasses.replace(self, as_one=tuple(shared), by_axes=())

    def split(self) -> tuple[Self, Self]:
        """Return the terms that look at no index, and those that do."""

        def without_indices(bound: Any) -> Any:
            if bound.detail < Detail.ENTRY:
                return bound
            return None if isinstance(bound, DirectBound) else bound.without_indices()

        by_entry = self.changed(lambda bound: bound if bound.detail == Detail.ENTRY else None)
        return self.changed(without_indices), by_entry

    def place_as_one(self, places: Sequence[Place]) -> Place:
        """Return the place in the matrix taken as one, where the offset is the summed distance."""
        if len(places) == 1:
            return places[0]
        pairs = zip(self.axes, places, strict=True)
        return Place(sum_of(axis.whole_steps(place.offset) for axis, place in pairs))

    def log_bound(self, places: Sequence[Place]) -> Array:
        """Return the log of the least bound, or +inf, at places of one shape."""
        logs = [self.log_bound_as_one(self.place_as_one(places))]
        logs += [round_up(self.log_size, self._apply(bound, places)) for bound in self.by_axes]
        return least_of(logs)

    def log_bound_as_one(self, place: Place) -> Array:
        """Return the same from the bounds that take the matrix as one."""
        axis = self.axes[0] if len(self.axes) == 1 else Axis(self.like)
        d = axis.steps(place.offset)
        logs = [xp.where(d > self.g._polynomial_degree(), -xp.inf, xp.full_like(d, xp.inf))]
        logs += [self._apply(bound, [place]) for bound in self.as_one]
        return round_up(self.log_size, least_of(logs))

    def _apply(self, bound: Any, places: Sequence[Place]) -> Array:
        log = each_entry(self.g, lambda places: bound.log_bound(*places), list(places))
        return where_holds(bound.holds(), log) if isinstance(bound, DirectBound) else log


class Plan(Module):
    """A plan has the `Terms` of each summand in each view. f is the sum, and any view will do.

    Attributes:
        summands: For each, a list with its terms in every view.
        applies: Whether some view's conditions hold, for each summand.
        is_defined: Whether f and the matrix are free of NaN.
    """

    summands: list[list[Terms]]
    applies: Array
    is_defined: Array

    @property
    def like(self) -> Array:
        """This is a real scalar in the precision of the bounds."""
        return self.summands[0][0].like

    def work(self) -> float:
        """Return the evaluations of a simple kernel that one entry takes."""
        return sum(terms.work() for in_views in self.summands for terms in in_views)


def plan_for(f: Function, views: Sequence[View], method: Sequence[type]) -> Plan:
    """Return the plan for a function that has been checked against the views' spectrum."""
    return _read(f, [_reduced(view) for view in views], tuple(method))


def _reduced(view: View) -> View:
    """Leave out the entries that nothing reads, so that a Toeplitz band costs nothing in n."""
    if view.regions or view.scaled or view.is_by_slabs or view.is_tridiagonal:
        return view
    factors = (m._bare() if k in view.wells else m._extremes() for k, m in enumerate(view.factors))
    return dataclasses.replace(view, factors=tuple(factors))


def _reading_seconds(f: Function, views: list[View], method: tuple[type, ...]) -> float:
    """Only the pivots take more than a few passes over the matrix."""
    rows = views[0].factors[0].shape[0] if views[0].is_tridiagonal else 0
    return costs.HOST_PIVOT * rows * (cauchy_nodes(f, views[0].frame.lo.dtype) if rows else 0)


@kernel("method", seconds=_reading_seconds)
def _read(f: Function, views: list[View], method: tuple[type, ...]) -> Plan:
    lo, hi, _ = views[0].frame
    summands = []
    applies = []
    is_defined = ~xp.isnan(lo)  # the interval is NaN if a parameter is
    for log_size, g in f._prepared(lo, hi)._summands():
        summands.append([_terms(log_size, g, view, method) for view in views])
        complete = [b for terms in summands[-1] for b in terms.bounds if b.complete]
        if not complete:
            raise NotApplicableError
        applies.append(any_of(bound.holds() for bound in complete))
        if g._doubts() and not views[0].regions:
            is_defined &= ~xp.isnan(log_max_on(g, lo, hi))
    return Plan(summands, all_of(applies), is_defined)


def _terms(log_size: Values, g: Function, view: View, method: Sequence[type]) -> Terms:
    if (side := side_of_pole(g, view.frame.centre)) is not None and not (on_host() and side > 0):
        g, view = mirrored(g, side), view.mirrored(side)
    frame = view.frame
    axes = view.axes()
    whole = axes[0] if len(axes) == 1 else view.whole()
    laplace, cauchy = g._laplace(frame.lo), g._cauchy(frame.lo)
    listed = [kind for kind in method if issubclass(kind, view.only)]

    def suited(base: type, axis: Axis) -> list[Any]:
        """Return the listed inequalities of one kind that the types allow along this axis."""
        mixture = laplace if base is LaplaceKernel else cauchy
        if mixture is None and base is not DirectBound:
            return []
        kinds: list[Any] = [kind for kind in listed if issubclass(kind, base)]
        return [
            kind
            for kind in kinds
            if kind.hermitian != bool(view.regions)
            and (not kind.real_only or (mixture and mixture.is_real))
            and kind.suits(g, view, axis)
        ]

    of_whole = suited(LaplaceKernel, whole) if len(axes) > 1 else []
    choice = Choice(
        along_axes=[suited(LaplaceKernel, axis) for axis in axes],
        by_distance=[kind for kind in of_whole if kind.detail == Detail.DISTANCE],
        cauchy=suited(CauchyKernel, whole),
        direct=suited(DirectBound, whole),
    ).without_losers(view, cauchy)

    def read(kinds: list[Any], axis: Axis) -> tuple[Any, ...]:
        return tuple(kind.read(g, view, axis) for kind in kinds)

    as_one: list[Any] = list(read(choice.direct, whole))
    by_axes: list[Any] = []
    if laplace and choice.by_distance:
        by_distance = (read(choice.by_distance, whole),)
        as_one.append(LaplaceBound(g, frame, by_distance, nodes_for_each_entry(laplace)))
    if laplace and all(choice.along_axes):
        along_axes = tuple(map(read, choice.along_axes, axes))
        product = LaplaceBound(g, frame, along_axes, nodes_for_each_entry(laplace))
        (by_axes if len(axes) > 1 else as_one).append(product)
    if cauchy and choice.cauchy:
        may_win = _is_nearly_singular(cauchy, product) if choice.is_cauchy_rare else None
        kernels = read(choice.cauchy, whole)
        as_one.append(CauchyBound(g, frame, kernels, nodes_for_each_entry(cauchy), may_win))
    if CauchySchwarz in listed and view.ends[1:] and laplace and laplace.is_real:
        by_axes.append(CauchySchwarz.read(g, view))
    has_mixture = by_axes or len(as_one) > len(choice.direct)
    lacks_norm = Norm not in method and not view.regions
    if has_mixture and lacks_norm and NormOfGrowth.suits(g, view, whole):
        as_one.append(NormOfGrowth.read(g, view, whole))
    return Terms(log_size, g, frame, axes, tuple(as_one), tuple(by_axes), view.coordinates, side)


class Choice(NamedTuple):
    """These are the classes of inequality for one summand in one view.

    The Laplace kernels serve either `along_axes`, or `by_distance` for the matrix taken as one.
    """

    along_axes: list[list[type]]
    by_distance: list[type]
    cauchy: list[type]
    direct: list[type]
    is_cauchy_rare: bool = False  # it can win only beside a singularity, or below one

    def without_losers(self, view: View, cauchy: Mixture | None) -> "Choice":
        """Return the choice without those that another surely beats. docs/methods.md says why."""
        along_axes = [
            _along_axis(kinds, k in view.chains) for k, kinds in enumerate(self.along_axes)
        ]
        choice = self._replace(along_axes=along_axes)
        has_best_polynomial = (
            cauchy and cauchy.is_always_sharpest and ChebyshevResolvent in self.cauchy
        )

        # The best polynomial for each pole beats the series of each exponential.
        if has_best_polynomial:
            choice = choice._replace(by_distance=[])
        if has_best_polynomial and along_axes == [[ChebyshevHeat]]:
            choice = choice._replace(along_axes=[[]])

        # On long chains the walks give the entries of an endless one, which any other bound covers.
        if all(kinds == [ChainWalk] for kinds in along_axes):
            choice = choice._replace(by_distance=[], is_cauchy_rare=bool(has_best_polynomial))
            if has_best_polynomial and cauchy and cauchy.never_grows:
                choice = choice._replace(direct=[kind for kind in self.direct if kind is not Norm])
        return choice


def _is_nearly_singular(cauchy: Mixture, product: LaplaceBound) -> Array:
    """Return whether a pole lies above the chains' spectrum, or near that of endless chains."""
    first = least_of(place.min(initial=xp.inf) for place in cauchy.places)
    distance = (product.frame.lo + first) * product.frame.per_unit
    walks: Any = product.kernels
    return lax.stop_gradient(distance < 2 * sum_of(walk.rates.excess[0] for (walk,) in walks))


def _along_axis(kinds: list[type], is_chain: bool) -> list[type]:
    if Walk in kinds and ChebyshevHeat in kinds and is_chain:
        return [ChainWalk]
    if Walk in kinds:  # it is the hopping kernel times a probability
        return [kind for kind in kinds if kind is not Hopping]
    return kinds
