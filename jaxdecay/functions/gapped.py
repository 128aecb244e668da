"""A function together with a gap in the spectrum that it is applied to."""

import functools
from collections.abc import Callable

import equinox as eqx
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps
from jaxdecay._jax.extremes import greatest
from jaxdecay._jax.tracing import surely
from jaxdecay._types import Interval
from jaxdecay.functions.base import Function, Moved
from jaxdecay.functions.combinations import Sum
from jaxdecay.functions.domain import log_max_on, widened
from jaxdecay.functions.measures import Mixture
from jaxdecay.functions.powers import Power
from jaxdecay.functions.regions import Ellipse, Region, Singularity
from jaxdecay.functions.terms import parts_of_kind, terms_of


class Gapped(Function):
    """`function`, singular at or above `point`, on a spectrum with no eigenvalue inside `gap`.

    Unless the gap is known to be `needed`, it may be empty, or gain nothing.
    """

    function: Function
    gap: Interval
    point: Array
    needed: bool = eqx.field(static=True)

    def __repr__(self) -> str:
        return repr(self.function)

    def _value(self, x: Array) -> Array:
        return self.function._value(x)

    def _rounded(self, x: Array, moved: Moved = lambda _: 0.0) -> tuple[Array, Array]:
        return self.function._rounded(x, moved)

    def _log_max(self, region: Region) -> Array:
        """On an interval itself, the gap is left out."""
        whole = self.function._log_max(region)
        if not isinstance(region, Ellipse):
            return whole
        pieces = sides(self.gap, region.lo, region.hi)
        outside = greatest(log_max_on(self.function, *pieces), axis=0)
        return xp.where(region.angle == 0, outside, whole)

    def _singularities(self) -> list[Singularity]:
        lo, hi = self.gap
        return [
            s._replace(in_gap=(lo < s.point.real) & (s.point.real < hi) & ~xp.asarray(s.cut))
            for s in self.function._singularities()
        ]

    def _laplace(self, like: Array) -> Mixture | None:
        return None if self.needed else self.function._laplace(like)

    def _cauchy(self, like: Array) -> Mixture | None:
        return self.function._cauchy(like)

    def _direction(self, centre: Array) -> Array | None:
        return None if self.needed else self.function._direction(centre)

    def _needs_ellipse(self, lo: Array) -> Array | bool:
        return not self.needed and self.function._needs_ellipse(lo)

    def _summands(self) -> list[tuple[Array | float, Function]]:
        parts = self.function._summands()
        return [(log, Gapped(g, self.gap, self.point, self.needed)) for log, g in parts]


def sides(gap: Interval, lo: Array, hi: Array) -> tuple[Array, Array]:
    """The starts and the ends of the two pieces of [lo, hi]; an empty one repeats the other."""
    starts = xp.stack([lo, xp.clip(gap.hi, lo, hi)])
    ends = xp.stack([xp.clip(gap.lo, lo, hi), hi])
    empty = xp.stack([gap.lo < lo, gap.hi > hi])
    return widened(xp.where(empty, starts[::-1], starts), xp.where(empty, ends[::-1], ends))


def with_gaps(f: Function, wrap: Callable[[Function], Function]) -> Function:
    """f with `wrap` of each term that a gap may serve. Each can have a gap of its own."""
    if parts_of_kind(f, Gapped) or not _may_use_gap(f):
        return f
    terms = terms_of(f)
    wrapped = [wrap(term) if _may_use_gap(term) and not term._doubts() else term for term in terms]
    changed = any(isinstance(term, Gapped) for term in wrapped)
    return functools.reduce(Sum, wrapped) if changed else f


def _may_use_gap(f: Function) -> bool:
    if isinstance(f, Power):
        return surely(lambda p: p < 0 and p % 1 == 0, f.p)
    return f._has_isolated_singularity or any(map(_may_use_gap, f._parts()))


@kernel()
def nearest_singularity(f: Function, lo: Array, hi: Array) -> tuple[Array, Array]:
    """Of the isolated ones over [lo, hi], the real part and the height; inf if there is none."""
    f = f._in_precision(lo.dtype)._centred()
    listed = f._singularities()
    rounding = eps(lo) * f._argument_shift(real=True)
    points = xp.array([s.point.real for s in listed], lo.dtype)
    heights = [xp.where(s.cut | s.removable, xp.inf, xp.abs(s.point.imag)) for s in listed]
    start, end = widened(lo - rounding, hi + rounding)
    over = xp.where((start <= points) & (points <= end), xp.array(heights, lo.dtype), xp.inf)
    return points[over.argmin()], over.min()


@kernel("needed")
def gapped(f: Function, gap: Interval, point: Array, needed: bool) -> Gapped:
    """The gap is drawn in by the rounding of f's shifts. One that misses the point is empty."""
    rounding = 2 * eps(point) * xp.asarray(f._argument_shift(real=True), point.dtype)
    lo, hi = gap.lo + rounding, gap.hi - rounding
    misses = (point <= lo) | (hi <= point)
    gap = Interval(xp.where(misses, point, lo), xp.where(misses, point, hi))
    return Gapped(f, gap, point, needed)
