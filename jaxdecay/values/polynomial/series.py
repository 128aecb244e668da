"""Chebyshev series whose coefficients keep their relative accuracy, with bounds on all errors."""

import functools
import math
from typing import NamedTuple

import jax
from jax import Array

from jaxdecay._arrays import lax, vmap, xp
from jaxdecay._core import costs
from jaxdecay._core.kernels import kernel
from jaxdecay._core.minimise import minimise_roughly
from jaxdecay._core.numerics import LOG_2, LOG_INFINITY, LOG_ZERO, eps, log1mexp, log_sum_exp
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.derivatives import detached
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._jax.forward import in_forward_mode
from jaxdecay._jax.loops import at_least_capacity, either
from jaxdecay._types import Flag, Values
from jaxdecay.bounds.integrals import cauchy_integral, laplace_integral
from jaxdecay.bounds.kernels.bernstein import ellipse
from jaxdecay.bounds.kernels.chebyshev_heat import bessel_tail
from jaxdecay.bounds.points import Frame, Pole, Time
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import largest_angle, log_max_on
from jaxdecay.functions.exponential import as_real_exponential
from jaxdecay.functions.gapped import Gapped, sides
from jaxdecay.functions.measures import Atoms
from jaxdecay.functions.terms import complex_poles, parts_of_kind, terms_of
from jaxdecay.values.polynomial import even_odd
from jaxdecay.values.polynomial.coefficients import (
    bessel_coefficients,
    contour_coefficients,
    interval_coefficients,
)
from jaxdecay.values.polynomial.slopes import with_exponents_pinned

CAPACITIES = (63, 511)  # a traced degree within one of these does no work for a higher one


class Series(NamedTuple):
    """A series gives f ≈ Σ coefficients[k] T_k on an interval.

    `noise[k]` bounds the error of each coefficient, `tail` the sum of the moduli of those left
    out, and `size` the modulus of f.
    """

    coefficients: Array
    noise: Array
    tail: Array
    size: Array

    def cut(self, degree: int) -> "Series":
        """Return the series without its zeros past this degree."""
        kept = (x[..., : degree + 1] for x in (self.coefficients, self.noise))
        return Series(next(kept), next(kept), self.tail, self.size)


def capacity_for(degree: int) -> int:
    """Return a length of series that many degrees share, so that they share compiled code."""
    return 2 ** max(degree.bit_length(), 5) - 1


def series_seconds(f: Function, degree: Values) -> Values:
    """Return the rough time of `expand`, which counts only across a gap: there it is quadratic."""
    terms = len(parts_of_kind(f, Gapped))
    return terms and costs.GAP_SERIES * terms * degree * degree


def series_host_seconds(f: Function, capacity: int) -> float:
    """Return NumPy's time for `expand`. An exponential's coefficients take a step each."""
    each = costs.HOST_STEP if as_real_exponential(f) else costs.HOST_SERIES / 1024
    return each * capacity + series_seconds(f, capacity)


@kernel(
    "capacity",
    "relative",
    "varies_weights",
    seconds=lambda f, lo, hi, degree, capacity, *_: series_host_seconds(f, capacity),
)
def padded_series(
    f: Function,
    lo: Array,
    hi: Array,
    degree: int | Array | None,
    capacity: int,
    relative: bool,
    varies_weights: bool = False,
) -> Series:
    """Run `expand` as one program, which every verb and every matrix shares."""
    return expand(f._prepared(lo, hi), lo, hi, capacity, degree, relative, False, varies_weights)


def expand(
    f: Function,
    lo: Array,
    hi: Array,
    capacity: int,
    degree: int | Array | None = None,
    relative: Flag = True,
    is_adaptive: bool = False,
    varies_weights: bool = False,
) -> Series:
    """Return the series of a prepared function. Its derivatives are in f's parameters alone.

    Args:
        f: The function.
        lo: The lower end of the interval.
        hi: Its upper end.
        capacity: The static length of the arrays, less 1.
        degree: The last term that is not 0, which may be traced. By default it is the capacity.
        relative: Whether each coefficient keeps its own digits. If not, they come from the
            interval alone, which is far cheaper. It may be traced only if `is_adaptive`.
        is_adaptive: Whether the degree may lie far below the capacity, so the work must follow it.
        varies_weights: Whether a derivative is taken in a weight of f.
    """
    last = xp.asarray(capacity if degree is None else degree, lo.dtype)
    lo, hi = lax.stop_gradient((lo, hi))
    f = with_exponents_pinned(f, lo)
    if parts_of_kind(f, Gapped):
        terms = terms_of(f, through=())  # each has one gap or none
        options = relative, is_adaptive, varies_weights
        each = [_expand_term(term, lo, hi, capacity, last, *options) for term in terms]
        total = jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *each)
        sizes = sum(xp.abs(lax.stop_gradient(series.coefficients)) for series in each)
        return total._replace(noise=total.noise + (len(each) - 1) * eps(lo) * sizes)

    def points_for(length: int) -> int:
        """Return the number of points in the contour rule."""
        return max(256, 2 ** math.ceil(math.log2(8 * (length + 1))))

    capacities = [*(length for length in CAPACITIES if is_adaptive and length < capacity), capacity]
    usual_capacity = min(capacity, CAPACITIES[-1]) if is_adaptive else capacity

    def tails_and_size() -> tuple[Array, Array]:
        aliased = xp.maximum(points_for(usual_capacity), 8 * (last + 1)) - last - 1
        degrees = last[None] if relative is False else xp.stack([last, aliased])
        return vmap(lambda k: log_tail(f, lo, hi, k))(degrees), log_max_on(f, lo, hi)

    log_tails, log_max = detached(tails_and_size)
    tail = xp.exp(log_tails[0])
    aliasing = xp.exp(log_tails[-1])
    size = xp.exp(round_up(log_max))
    exponential = as_real_exponential(f)

    def computed(on_contours: bool, length: int) -> tuple[Array, Array, Array]:
        if on_contours:
            found = contour_coefficients(
                f, lo, hi, length, last, points_for(length), aliasing, varies_weights
            )
            left_out = tail
        else:
            found = interval_coefficients(f, lo, hi, length, last, size)
            left_out = 2 * tail
        return (
            xp.pad(found[0], (0, capacity - length)),
            xp.pad(found[1], (0, capacity - length)),
            left_out,
        )

    def on_interval() -> tuple[Array, Array, Array]:
        return at_least_capacity(functools.partial(computed, False), last, capacities)

    if exponential:
        terms_run = capacity if degree is None else last
        coefficients, noise = in_forward_mode(
            lambda: bessel_coefficients(*exponential, lo, hi, capacity, terms_run)
        )
    elif relative is False:
        coefficients, noise, tail = on_interval()
    elif relative is True:
        contours = functools.partial(computed, True)
        coefficients, noise, tail = at_least_capacity(contours, last, [usual_capacity, capacity])
    else:
        fits = relative & (last <= usual_capacity)
        plain = on_interval()

        def with_digits() -> tuple[Array, Array, Array]:
            """A whole batch runs this, if any of it must."""
            return jax.tree.map(
                functools.partial(xp.where, fits), computed(True, usual_capacity), plain
            )

        coefficients, noise, tail = either(fits, with_digits, lambda: plain)
    coefficients, noise = (
        xp.where(xp.arange(capacity + 1) <= last, x, 0) for x in (coefficients, noise)
    )
    return Series(
        coefficients, *lax.stop_gradient((noise, tail + f._relative_error() * size, size))
    )


def log_tail(
    f: Function, lo: Array, hi: Array, degree: Array, varied: bool = False, log_excess: Values = 0.0
) -> Array:
    """Return the log of a bound on Σ_{k > degree} |c_k|.

    If `varied`, it also holds roughly for nearby parameters, so a polynomial gets no credit. The
    bounds that come from f's measure are raised by e^`log_excess`.
    """
    if parts_of_kind(f, Gapped):
        logs = [
            _log_error(term, lo, hi, degree, varied, log_excess) for term in terms_of(f, through=())
        ]
        return log_sum_exp(xp.stack(logs))
    frame = Frame.around(lo, hi)
    first = degree + 1
    least = xp.full_like(lo, xp.inf)
    poles = f._cauchy(lo)

    def resolvent_tail(pole: Pole) -> Array:
        """The coefficients of 1/(x + s) have the moduli 2 e^(−kθ)/√|(lo + s)(hi + s)|."""
        log_leading = LOG_2 - (pole.log_to_lo + pole.log_to_hi) / 2
        log_sum = -log1mexp(pole.angle)
        if pole.is_real:  # 1/(1 − e^(−θ)) ≤ 1 + 1/θ, and θ may underflow
            log_angle = xp.minimum((pole.log_gap - pole.log_half_width) / 2, 0)
            log_sum = xp.where(log_angle < -8, LOG_2 / 2 - log_angle, log_sum)
        return log_leading - first * pole.angle + log_sum

    if poles and complex_poles(f):
        total = cauchy_integral(poles, frame, resolvent_tail, first, smooth=False)
        return xp.where(largest_angle(f, lo, hi) > 0, round_up(total), xp.inf)
    if not as_real_exponential(f):
        widest = largest_angle(f, lo, hi)
        log_max = functools.partial(log_max_on, f, lo, hi)
        least = ellipse(log_max, widest, first, minimise_roughly)[0]
    # The Laplace tail is sharper, and the only one when the spectrum ends on a singularity.
    mixture = f._laplace(lo)
    closed = any(s.closed is not False for s in f._singularities())
    if mixture and mixture.is_real:
        atomic = all(isinstance(piece, Atoms) for piece in mixture.pieces)
        if atomic or closed:
            log_h = xp.log((hi - lo) / 2 * frame.per_unit)

            def heat_tail(time: Time) -> Array:
                return xp.minimum(bessel_tail(time.log_real + log_h, first), 0)

            total = laplace_integral(mixture, frame, heat_tail, first)
            usable = (first > mixture.order) & xp.isinf(f._polynomial_degree())
            least = xp.minimum(least, xp.where(usable, total + log_excess, xp.inf))
    # A product with a polynomial has only its Cauchy mixture there.
    if closed and poles and poles.is_real and not poles.sharpest:
        total = cauchy_integral(poles, frame, resolvent_tail, first, smooth=False)
        least = xp.minimum(least, xp.where(first > poles.order, total + log_excess, xp.inf))
    ended = (degree >= f._polynomial_degree()) & ((not varied) | (lo <= 0))
    return xp.where(ended, -xp.inf, round_up(least))


def _expand_term(
    f: Function,
    lo: Array,
    hi: Array,
    capacity: int,
    last: Array,
    relative: Flag,
    is_adaptive: bool,
    varies_weights: bool,
) -> Series:
    """Across a gap, the `tail` bounds the error outside it, and the polynomial is exact."""
    if not isinstance(f, Gapped):
        return expand(f, lo, hi, capacity, last, relative, is_adaptive, varies_weights)
    coefficients = even_odd.coefficients(f, lo, hi, capacity, last, is_adaptive)

    def errors() -> tuple[Array, Array]:
        length = xp.asarray(capacity, lo.dtype)
        tails = vmap(lambda a, b: log_tail(f.function, a, b, length))(*sides(f.gap, lo, hi))
        size = xp.exp(round_up(log_max_on(f, lo, hi)))
        misfit = even_odd.misfit(
            f, lo, hi, coefficients, xp.exp(max_or_nan(tails)), last if is_adaptive else None
        )
        return xp.fmin(misfit, size + xp.abs(coefficients).sum()), size

    tail, size = detached(errors)
    across = Series(coefficients, xp.zeros(capacity + 1, lo.dtype), tail, size)
    if f.needed:
        return across
    # With a singularity on the interval, the plain series is kept away from it, and unused.
    clear = largest_angle(lax.stop_gradient(f), lo, hi) > 0
    starts, ends = sides(lax.stop_gradient(f.gap), lo, hi)
    start = xp.where(clear, lo, starts[0])
    end = xp.where(clear, hi, ends[0])
    plain = expand(f.function, start, end, capacity, last, relative, is_adaptive, varies_weights)
    better = clear & ~(tail < plain.tail + plain.noise.sum())
    return jax.tree.map(lambda a, b: xp.where(better, a, b), plain._replace(size=size), across)


def _log_error(
    f: Function, lo: Array, hi: Array, degree: Array, varied: bool, log_excess: Values
) -> Array:
    if not isinstance(f, Gapped):
        return xp.clip(log_tail(f, lo, hi, degree, varied, log_excess), LOG_ZERO, LOG_INFINITY)
    across = even_odd.log_error(f, lo, hi, degree)
    if not f.needed:  # only the plain series resolves entries below the rounding of the largest
        floor = log_max_on(f, lo, hi) + math.log(eps(lo) / 8)
        across = xp.fmin(
            xp.maximum(across, floor), log_tail(f.function, lo, hi, degree, varied, log_excess)
        )
    return xp.minimum(across, LOG_INFINITY)
