"""The bound of Benzi and Golub, from a Bernstein ellipse."""

import math
from collections.abc import Callable

from jax import Array

from jaxdecay._arrays import special, xp
from jaxdecay._core.minimise import minimise
from jaxdecay._core.numerics import LOG_2, eps, log1mexp, log_size
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.loops import when
from jaxdecay.bounds.kernels.base import DirectBound
from jaxdecay.bounds.kernels.setting import Axis, Hypotheses, Place
from jaxdecay.functions.domain import largest_angle, log_max_on

LOG_THINNEST = -24  # where the search for θ starts; less gains nothing within 2³¹ steps


class Bernstein(DirectBound):
    """The bound of `ellipse`, for f analytic around [a, b]."""

    def holds(self, hypotheses: Hypotheses) -> Array | bool:
        return largest_angle(hypotheses.f, *hypotheses.setting.frame[:2]) > 0

    def log_bound(self, place: Place, axis: Axis, hypotheses: Hypotheses) -> Array:
        f = hypotheses.f
        lo, hi, _ = hypotheses.setting.frame
        d = axis.steps(place.offset)
        widest = largest_angle(f, lo, hi)
        least, angle = ellipse(lambda a: round_up(log_max_on(f, lo, hi, a)), widest, d)
        return round_up(least + d * angle, -d * angle)


class BernsteinAsFallback(Bernstein):
    """The same, skipped for a function whose mixtures always beat it."""

    def suits(self, hypotheses: Hypotheses) -> bool:
        return hypotheses.f._needs_ellipse(hypotheses.setting.frame.lo) is not False

    def log_bound(self, place: Place, axis: Axis, hypotheses: Hypotheses) -> Array:
        lo = hypotheses.setting.frame.lo
        search = super().log_bound
        needed = hypotheses.f._needs_ellipse(lo)
        return when(needed, lambda: search(place, axis, hypotheses), xp.full_like(lo, xp.inf))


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
