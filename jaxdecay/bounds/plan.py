"""A method applied to one summand of f. It knows the kinds of inequality, and none by name."""

import functools
from collections.abc import Callable, Iterable, Sequence
from types import UnionType
from typing import Any, NamedTuple

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.checks import all_ok
from jaxdecay._core.numerics import LOG_INFINITY
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.loops import when
from jaxdecay.bounds import quadrature
from jaxdecay.bounds.kernels.base import (
    CauchyKernel,
    Detail,
    DirectBound,
    FactorBound,
    Inequality,
    LaplaceKernel,
)
from jaxdecay.bounds.kernels.setting import Axis, Hypotheses, Place, Setting
from jaxdecay.bounds.quadrature.nodes import Pole, Time
from jaxdecay.bounds.tables import per_distance
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import log_max_on
from jaxdecay.functions.measures import Mixture


class AppliedInequality(NamedTuple):
    """An inequality that suits its case, and whether it holds."""

    inequality: Any
    hypotheses: Hypotheses
    holds: Array | bool

    def log_bound(self, *where: Any, otherwise: float = LOG_INFINITY) -> Array:
        log = self.inequality.log_bound(*where, self.hypotheses)
        return log if self.holds is True else xp.where(self.holds, log, otherwise)


class BoundPlan:
    """The bounds that exist, grouped by how much of the entry they depend on.

    A bound is +inf where its conditions fail on the values at hand.
    """

    def __init__(self, f: Function, setting: Setting, method: Sequence[Inequality]) -> None:
        frame = setting.frame
        setting = setting._replace(gap=getattr(f, "gap", None))
        self.f = f
        self.setting = setting
        self.terms = []
        self.infinity = xp.full_like(frame.lo, xp.inf)
        for each in method:
            if each.name in setting.facts:
                hypotheses = Hypotheses(
                    f, each.measure(f, frame.lo), setting, setting.facts[each.name]
                )
                if each.suits(hypotheses):
                    hypotheses = each.adapted(hypotheses)
                    self.terms.append(AppliedInequality(each, hypotheses, each.holds(hypotheses)))
        self.laplace = self._mixture(LaplaceKernel | FactorBound)
        self.cauchy = self._mixture(CauchyKernel)
        self.has_factor_bound = bool(self.of(FactorBound))
        self.by_steps = not self.uses(CauchyKernel | DirectBound, Detail.OFFSET)
        # A single matrix needs no product of kernels, unless one of them looks at the offset.
        self.has_product = bool(self.of(LaplaceKernel, Detail.OFFSET)) and (
            len(setting.axes) > 1 or self.uses(LaplaceKernel, Detail.OFFSET)
        )

    @property
    def is_defined(self) -> Array:
        """Whether f and the matrix are free of NaN."""
        frame = self.setting.frame
        if self.setting.regions or not self.f._doubts():  # the interval is NaN if a parameter is
            return ~xp.isnan(frame.lo)
        return ~xp.isnan(frame.lo + self.log_max)

    @property
    def log_max(self) -> Array:
        """A bound on every entry; +inf if there is none. A branch that needs it computes it."""
        frame = self.setting.frame
        if not self.setting.regions:
            return round_up(log_max_on(self.f, frame.lo, frame.hi))
        if not self.laplace or _never_grows(self.laplace):
            return self.infinity  # nothing asks for it
        diagonal = Place(xp.int32(0))
        axis = self.setting.whole()
        direct = self.of(DirectBound, Detail.DISTANCE)
        return least_of(
            [self.infinity, *(t.log_bound(diagonal, axis, otherwise=xp.inf) for t in direct)]
        )

    def of(self, kind: type | UnionType, most: Detail = Detail.ENTRY) -> list[AppliedInequality]:
        """The terms of this kind that look at no more than `most`."""
        return [t for t in self.terms if isinstance(t[0], kind) and t.inequality.detail <= most]

    def kernels_for(self, axis: Axis, most: Detail = Detail.ENTRY) -> list[AppliedInequality]:
        """The Laplace kernels that serve this factor, and look at no more than `most`."""
        return [t for t in self.of(LaplaceKernel, most) if t.inequality.serves(axis, t.hypotheses)]

    def uses(self, kind: type | UnionType, detail: Detail) -> bool:
        """Whether a term of this kind looks at just this much."""
        return any(term.inequality.detail == detail for term in self.of(kind))

    def applies(self) -> Array | bool:
        """Whether the method gives a bound; plain False if that is clear from the types alone."""
        flags = []
        frame = self.setting.frame
        for inequality, hypotheses, holds in self.terms:
            if hypotheses.mixture and isinstance(inequality, LaplaceKernel):
                holds = all_ok(holds, quadrature.laplace_converges(hypotheses.mixture, frame))
            elif hypotheses.mixture and isinstance(inequality, CauchyKernel):
                holds = all_ok(holds, quadrature.cauchy_converges(hypotheses.mixture, frame))
            if inequality.complete:
                flags.append(holds)
        if not flags or any(flag is True for flag in flags):
            return bool(flags)
        return functools.reduce(xp.logical_or, flags)

    def by_distance(self, offset: Array, stride: int, most: Detail = Detail.OFFSET) -> Array:
        """The least of the bounds that take the matrix as one, and look at no index.

        If they look at the `DISTANCE` alone, each bounds the error of a polynomial that vanishes
        there, on the whole spectrum.
        """
        place = Place(offset)
        axis = self.setting.whole(stride)
        frame = self.setting.frame
        direct = self.of(DirectBound, most)
        logs = [term.log_bound(place, axis, otherwise=xp.inf) for term in direct]
        needs_laplace: Array | bool = True
        if self.cauchy and self.of(CauchyKernel, most):
            logs.append(self._cauchy_bound(place, axis, most))
            if self.cauchy.sharpest and self.cauchy.valid is True:
                needs_laplace = False
            elif self.cauchy.sharpest:
                needs_laplace = ~quadrature.cauchy_converges(self.cauchy, frame)
        covered = self.has_product and len(self.setting.axes) == 1 and most > Detail.DISTANCE
        if self.of(LaplaceKernel, Detail.DISTANCE) and not covered and needs_laplace is not False:
            plain = functools.partial(self._laplace_bound, [place], [axis], Detail.DISTANCE)
            logs.append(when(needs_laplace, plain, self.infinity))
        ended = axis.steps(offset) > self.f._polynomial_degree()
        return xp.where(ended, -xp.inf, least_of(logs or [self.infinity]))

    def needs_product(self) -> Array | bool:
        """False where a single matrix's Cauchy bound is surely below `by_offsets`."""
        cauchy = self.cauchy
        axis, *others = self.setting.axes
        if others or not (cauchy and cauchy.sharpest and self.laplace and self.by_steps):
            return True
        terms = self.kernels_for(axis, Detail.OFFSET)
        gains = [term.inequality.may_beat_distance(axis, term.hypotheses) for term in terms]
        if not quadrature.is_real(self.laplace) or any(gain is True for gain in gains):
            return True
        unserved = ~quadrature.cauchy_converges(cauchy, self.setting.frame)
        return functools.reduce(xp.logical_or, gains, unserved)

    def by_offsets(self, offsets: Array) -> Array:
        """The product of the factors' Laplace kernels, under one integral."""
        return self._laplace_bound([Place(o) for o in offsets], self.setting.axes, Detail.OFFSET)

    def by_factors(
        self,
        offsets: list[Array],
        spans: Sequence[int | None],
        combine: Callable[[list[Array]], Array],
    ) -> Array:
        """The least product of one term a factor, for arrays of offsets that `combine` adds up."""

        def of_factor(
            term: AppliedInequality, axis: Axis, offset: Array, span: int | None
        ) -> Array:
            return per_distance(
                lambda o: term.log_bound(Place(o), axis, otherwise=xp.inf), offset, span, None
            )

        assert self.laplace
        factors = list(zip(self.setting.axes, offsets, spans, strict=True))
        least = least_of(combine([of_factor(t, *f) for f in factors]) for t in self.of(FactorBound))
        return self.beyond_order(self.laplace, least, combine(self.setting.steps(offsets)))

    def by_entry(self, places: list[Place]) -> Array:
        """The bounds that look at the indices."""
        logs = [self.infinity]
        axis = self.setting.axes[0]
        for term in self.of(DirectBound):
            if term.inequality.detail == Detail.ENTRY and places[0].row is not None:
                logs.append(term.log_bound(places[0], axis, otherwise=xp.inf))
        if self.uses(CauchyKernel, Detail.ENTRY):
            logs.append(self._cauchy_bound(places[0], axis, Detail.ENTRY))
        if self.uses(LaplaceKernel, Detail.ENTRY):
            logs.append(self._laplace_bound(places, self.setting.axes, Detail.ENTRY))
        return least_of(logs)

    def heat_kernel(
        self, time: Time, place: Place, axis: Axis, most: Detail = Detail.OFFSET
    ) -> Array:
        """The least of the Laplace kernels, for one factor."""
        logs = [t.log_bound(time, place, axis, otherwise=0) for t in self.kernels_for(axis, most)]
        return least_of(logs or [xp.zeros_like(time.log_real + place.offset)])

    def jumps(self, offsets: Sequence[Array], axes: Sequence[Axis]) -> Array | None:
        """The times at which some factor's kernel jumps."""
        pairs = list(zip(offsets, axes, strict=True))
        times = [x for t in self.of(LaplaceKernel) for p in pairs for x in t.inequality.jumps(*p)]
        return xp.concatenate(times) if times else None

    def beyond_order(self, mixture: Mixture, log_bound: Array, d: Array) -> Array:
        """Fall back on max |f| near the diagonal of a function that grows, like log x or √x."""
        if _never_grows(mixture):
            return log_bound
        capped = xp.minimum(xp.where(d > mixture.order, log_bound, xp.inf), self.log_max)
        return xp.where((mixture.order >= 0) & mixture.valid, capped, log_bound)

    def _mixture(self, kind: type | UnionType) -> Mixture | None:
        return next((term.hypotheses.mixture for term in self.of(kind)), None)

    def _laplace_bound(self, places: list[Place], axes: Sequence[Axis], most: Detail) -> Array:
        assert self.laplace
        pairs = list(zip(places, axes, strict=True))
        offsets = [place.offset for place in places]

        def kernel(time: Time) -> Array:
            return sum_of(self.heat_kernel(time, *pair, most) for pair in pairs)

        d = sum_of(axis.steps(place.offset) for place, axis in pairs)
        far = sum_of(o.astype(d.dtype) for o in offsets)
        jumps = self.jumps(offsets, axes)
        total = quadrature.laplace_integral(self.laplace, self.setting.frame, kernel, far, jumps)
        return self.beyond_order(self.laplace, total, d)

    def _cauchy_bound(self, place: Place, axis: Axis, most: Detail) -> Array:
        assert self.cauchy
        terms = self.of(CauchyKernel, most)
        d = axis.steps(place.offset)

        def kernel(pole: Pole) -> Array:
            return least_of(term.log_bound(pole, place, axis) for term in terms)

        smooth = len(terms) == 1 and terms[0].inequality.smooth and quadrature.is_real(self.cauchy)
        total = quadrature.cauchy_integral(self.cauchy, self.setting.frame, kernel, d, smooth)
        return self.beyond_order(self.cauchy, total, d)


def _never_grows(mixture: Mixture) -> bool:
    return isinstance(mixture.order, float) and mixture.order < 0


def least_of(arrays: Iterable[Array]) -> Array:
    """The minimum, entry by entry."""
    return functools.reduce(xp.minimum, arrays)


def sum_of(arrays: Iterable[Array]) -> Array:
    """The sum, with no 0 to start it."""
    return functools.reduce(xp.add, arrays)
