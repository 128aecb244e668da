"""The bound of Benzi and Golub, from a Bernstein ellipse."""

import functools
import math
from collections.abc import Callable

from jax import Array

from jaxdecay._arrays import special, xp
from jaxdecay._core.minimise import minimise
from jaxdecay._core.numerics import LOG_2, eps, log1mexp, log_size
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.loops import when
from jaxdecay.bounds.kernels.base import DirectBound
from jaxdecay.bounds.views import Axis, Place, View
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import largest_angle, log_max_on

ELLIPSE_WORK = 1500  # forty ellipses, each in 128 boxes
LOG_THINNEST = -24  # where the search for θ starts; less gains nothing within 2³¹ steps


class Bernstein(DirectBound):
    """The bound of `ellipse`, for f analytic around [a, b]."""

    def work(self) -> float:
        return ELLIPSE_WORK

    def holds(self) -> Array | bool:
        return largest_angle(self.f, *self.frame[:2]) > 0

    def log_bound(self, place: Place) -> Array:
        f = self.f
        lo, hi, _ = self.frame
        d = self.axis.steps(place.offset)
        widest = largest_angle(f, lo, hi)
        least, angle = ellipse(lambda a: round_up(log_max_on(f, lo, hi, a)), widest, d)
        return round_up(least + d * angle, -d * angle)


class BernsteinAsFallback(Bernstein):
    """The same, skipped for a function whose mixtures always beat it."""

    @classmethod
    def suits(cls, f: Function, view: View, axis: Axis) -> bool:
        return f._needs_ellipse(view.frame.lo) is not False

    def log_bound(self, place: Place) -> Array:
        search = functools.partial(super().log_bound, place)
        infinite = xp.full(place.offset.shape, xp.inf, self.frame.lo.dtype)
        return when(self.f._needs_ellipse(self.frame.lo), search, infinite)


def ellipse(
    log_max: Callable[[Array], Array], widest: Array, d: Array, search: Callable = minimise
) -> tuple[Array, Array]:
    """For f analytic in the Bernstein ellipses up to χ = e^widest:

    |f(M)ᵢⱼ| ≤ Σ_{k ≥ d} |c_k| ≤ 2χ/(χ − 1) · max |f| · χ^(−d), with c_k f's Chebyshev coefficients.

    `log_max(θ)` bounds log |f| on the ellipse χ = e^θ. Returns the least bound that the `search`
    finds, and its θ.
    """
    log_widest = log_size(widest)

    def angle_at(z: Array) -> Array:
        return widest * special.expit(z)

    def cost(z: Array) -> Array:
        angle = angle_at(z)
        return LOG_2 - log1mexp(angle) + log_max(angle) - d * angle

    # Stop short of the singularity by more than the rounding of the ellipse's coordinates.
    first = xp.broadcast_arrays(LOG_THINNEST - xp.maximum(log_widest, 0), d)[0]
    z, least = search(cost, first, xp.full_like(first, math.floor(-0.8 * math.log(eps(widest)))))
    return xp.where(widest > 0, least, xp.inf), angle_at(z)
