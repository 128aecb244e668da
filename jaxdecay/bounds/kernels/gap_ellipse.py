"""Bernstein's bound for any function across a gap, from the square of the spectrum."""

from typing import NamedTuple

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.numerics import eps
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.extremes import greatest, min_or_nan
from jaxdecay.bounds.kernels.base import DirectBound
from jaxdecay.bounds.kernels.bernstein import ELLIPSE_WORK, ellipse
from jaxdecay.bounds.views import Axis, Place, View
from jaxdecay.functions.base import Function
from jaxdecay.functions.combinations import Product
from jaxdecay.functions.domain import largest_angle, log_max_on
from jaxdecay.functions.gapped import Gapped
from jaxdecay.functions.powers import Power
from jaxdecay.functions.step import Step
from jaxdecay.functions.terms import parts_of_kind

WIDEST_GAP = 0.9  # δ is held below 1, so that [δ², 1] stays an interval


class GapEllipse(DirectBound):
    """With δ ≤ |y| ≤ 1 on the spectrum, write f = g(y²) + y h(y²). Then |f(M)ᵢⱼ| is at most the
    tails of the Chebyshev series of g and h on [δ², 1], from the term ⌊d/2⌋ on.
    """

    @classmethod
    def suits(cls, f: Function, view: View, axis: Axis) -> bool:
        # A pole, a step or the Fermi function alone has sharper bounds.
        return isinstance(f, Gapped) and bool(parts_of_kind(f, Product | Power))

    def work(self) -> float:
        return 2 * ELLIPSE_WORK

    def holds(self) -> Array:
        assert isinstance(self.f, Gapped)
        lo, hi, _ = self.frame
        return Fold.of(self.f, lo, hi).delta > eps(lo) ** 0.5

    def log_bound(self, place: Place) -> Array:
        assert isinstance(self.f, Gapped)
        f, centre, radius, delta = Fold.of(self.f, *self.frame[:2])
        slack = 4 * eps(radius) * (radius + xp.abs(centre))
        fold = Fold(f, centre, radius + slack, xp.maximum(delta - 2 * slack / radius, 0))
        return round_up(folded_ellipse(fold, xp.floor(self.axis.steps(place.offset) / 2))[0])


class Fold(NamedTuple):
    """A function, with the c, R and δ of its spectrum."""

    f: Function
    centre: Array
    radius: Array
    delta: Array

    @classmethod
    def of(cls, f: Gapped, lo: Array, hi: Array) -> "Fold":
        """Centred on the singularity, lest the polynomial be huge inside the gap."""
        below, above = f.gap
        point = f.point
        function = f.function
        centre = point
        if parts_of_kind(function, Step) and len(function._singularities()) == 1:
            # The spectrum cannot tell where in the gap a step is, and the middle is best.
            centre = (xp.maximum(below, 2 * lo - hi) + xp.minimum(above, 2 * hi - lo)) / 2
            function = _steps_moved(function, centre - point)
        centre = xp.where(below < above, centre, (lo + hi) / 2)
        radius = xp.maximum(hi - centre, centre - lo)
        delta = xp.minimum(centre - below, above - centre) / radius
        return cls(function, centre, radius, xp.clip(delta, eps(lo), WIDEST_GAP))


def folded_ellipse(fold: Fold, first: Array) -> tuple[Array, Array]:
    """`ellipse` for |g| + |h|, from the term `first` on.

    The ellipse around [δ², 1] with left end r² lies within the square of that around [δ, 1] with
    left end r. If |f| ≤ M on the latter and its mirror image, then |g| + |h| ≤ M (1 + 1/r).
    """
    g, centre, radius, delta = fold
    starts = centre + radius * xp.stack([delta, -xp.ones_like(delta)])
    ends = centre + radius * xp.stack([xp.ones_like(delta), -delta])

    def log_max(angle: Array) -> Array:
        inward = (1 - delta**2) * xp.sinh(angle / 2) ** 2
        r = xp.sqrt(xp.maximum(delta**2 - inward, 0))
        outer = 2 * xp.arcsinh(xp.sqrt(inward / ((delta + r) * (1 - delta))))
        return greatest(log_max_on(g, starts, ends, outer[..., None])) + xp.log1p(1 / r)

    room = min_or_nan(largest_angle(g, starts, ends))
    reach = xp.minimum((1 - delta) * xp.sinh(room / 2) ** 2, delta)
    widest = 2 * xp.arcsinh(xp.sqrt(reach * (2 * delta - reach) / (1 - delta**2)))
    return ellipse(log_max, widest, first)


def _steps_moved(f: Function, distance: Array) -> Function:
    if isinstance(f, Step):
        return Step(f.mu + distance)
    return f._map_parts(lambda part: _steps_moved(part, distance))
