"""Chebyshev series whose coefficients keep their relative accuracy, with bounds on all errors."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdecay import inequalities, quadrature
from jaxdecay._numerics import (
    LOG_2,
    LOG_INFINITY,
    LOG_ZERO,
    eps,
    log1mexp,
    log_sum_exp,
)
from jaxdecay._tracing import compiled, detached
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import largest_angle, log_max_on
from jaxdecay.functions.exponential import Exp, as_real_exponential
from jaxdecay.functions.gapped import Gapped, sides
from jaxdecay.functions.terms import parts_of_kind, terms_of
from jaxdecay.quadrature.measures import Atoms
from jaxdecay.quadrature.nodes import Pole
from jaxdecay.routes.polynomial import even_odd
from jaxdecay.routes.polynomial.coefficients import (
    bessel_coefficients,
    contour_coefficients,
    interval_coefficients,
)


class Series(NamedTuple):
    """f ≈ Σ coefficients[k] T_k on an interval.

    `noise[k]` bounds the error of each coefficient, `tail` the sum of the moduli of those left
    out, and `size` the modulus of f.
    """

    coefficients: Array
    noise: Array
    tail: Array
    size: Array


def capacity_for(degree: int) -> int:
    """A length of series that many degrees share, so that they share compiled code."""
    return 2 ** max(degree.bit_length(), 5) - 1


def _is_brief(
    f: Function, lo: Array, hi: Array, degree: int | Array | None, capacity: int, relative: bool
) -> bool:
    return f._is_cheap() and capacity < 256 and (not relative or isinstance(f, Exp))


@compiled("capacity", "relative", brief=_is_brief)
def padded_series(
    f: Function, lo: Array, hi: Array, degree: int | Array | None, capacity: int, relative: bool
) -> Series:
    """`expand`, as one program for every verb and every matrix."""
    return expand(f._prepared(lo, hi), lo, hi, capacity, degree, relative)


def expand(
    f: Function,
    lo: Array,
    hi: Array,
    capacity: int,
    degree: int | Array | None = None,
    relative: bool = True,
) -> Series:
    """The series of a prepared function up to `capacity`, with zeros past `degree` if it is given.

    Its derivatives are in f's parameters alone. Unless `relative`, the coefficients come from the
    interval alone, which is far cheaper, and are accurate only beside the size of f.
    """
    last = jnp.asarray(capacity if degree is None else degree, lo.dtype)
    lo, hi = lax.stop_gradient((lo, hi))
    if parts_of_kind(f, Gapped):
        terms = terms_of(f, through=())  # each has one gap or none
        each = [_expand_term(term, lo, hi, capacity, last, relative) for term in terms]
        total = jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *each)
        sizes = sum(jnp.abs(lax.stop_gradient(series.coefficients)) for series in each)
        return total._replace(noise=total.noise + (len(each) - 1) * eps(lo) * sizes)
    # The contour rule's number of points, and the tail that it aliases.
    points = max(256, 2 ** math.ceil(math.log2(8 * (capacity + 1))))

    def tails_and_size() -> tuple[Array, Array]:
        degrees = jnp.stack([last, points - last - 1]) if relative else last[None]
        return jax.vmap(lambda k: log_tail(f, lo, hi, k))(degrees), log_max_on(f, lo, hi)

    log_tails, log_max = detached(tails_and_size)
    tail, aliasing = jnp.exp(log_tails[0]), jnp.exp(log_tails[-1])
    size = jnp.exp(quadrature.round_up(log_max))
    exponential = as_real_exponential(f)
    if exponential:
        coefficients, noise = bessel_coefficients(*exponential, lo, hi, capacity)
    elif not relative:
        coefficients, noise = interval_coefficients(f, lo, hi, capacity, size)
        tail += aliasing
    else:
        coefficients, noise = contour_coefficients(f, lo, hi, capacity, last, points, aliasing)
    coefficients, noise = (
        jnp.where(jnp.arange(capacity + 1) <= last, x, 0) for x in (coefficients, noise)
    )
    return Series(
        coefficients, *lax.stop_gradient((noise, tail + f._relative_error() * size, size))
    )


def log_tail(f: Function, lo: Array, hi: Array, degree: Array, varied: bool = False) -> Array:
    """log of a bound on Σ_{k > degree} |c_k|.

    If `varied`, it also holds roughly for nearby parameters, so a polynomial gets no credit.
    """
    if parts_of_kind(f, Gapped):
        logs = [_log_error(term, lo, hi, degree, varied) for term in terms_of(f, through=())]
        return log_sum_exp(jnp.stack(logs))
    frame, first = quadrature.Frame.around(lo, hi), degree + 1
    least = jnp.full_like(lo, jnp.inf)
    if not as_real_exponential(f):
        widest = largest_angle(f, lo, hi)
        least = inequalities.ellipse(lambda angle: log_max_on(f, lo, hi, angle), widest, first)[0]
    # The Laplace tail is sharper, and the only one when the spectrum ends on a singularity.
    mixture, closed = f._laplace(lo), any(s.closed is not False for s in f._singularities())
    if mixture and quadrature.is_real(mixture):
        atomic = all(isinstance(piece, Atoms) for piece in mixture.pieces)
        if atomic or closed:
            log_h = jnp.log((hi - lo) / 2 * frame.per_unit)

            def kernel(time: inequalities.Time) -> Array:
                return jnp.minimum(inequalities.bessel_tail(time.log_real + log_h, first), 0)

            total = quadrature.laplace_integral(mixture, frame, kernel, first)
            usable = (first > mixture.order) & jnp.isinf(f._polynomial_degree())
            least = jnp.minimum(least, jnp.where(usable, total, jnp.inf))
    # A product with a polynomial has only its Cauchy mixture there.
    poles = f._cauchy(lo) if closed else None
    if poles and quadrature.is_real(poles) and not poles.sharpest:

        def resolvent_tail(pole: Pole) -> Array:
            """The coefficients of 1/(x + s) are 2 e^(−kθ)/√((lo + s)(hi + s))."""
            log_leading = LOG_2 - (pole.log_to_lo + pole.log_to_hi) / 2
            # 1/(1 − e^(−θ)) ≤ 1 + 1/θ, and θ may underflow.
            log_angle = jnp.minimum((pole.log_gap - pole.log_half_width) / 2, 0)
            log_sum = jnp.where(log_angle < -8, LOG_2 / 2 - log_angle, -log1mexp(pole.angle))
            return log_leading - first * pole.angle + log_sum

        total = quadrature.cauchy_integral(poles, frame, resolvent_tail, first, smooth=False)
        least = jnp.minimum(least, jnp.where(first > poles.order, total, jnp.inf))
    ended = (degree >= f._polynomial_degree()) & ((not varied) | (lo <= 0))
    return jnp.where(ended, -jnp.inf, quadrature.round_up(least))


def _expand_term(
    f: Function, lo: Array, hi: Array, capacity: int, last: Array, relative: bool
) -> Series:
    """Across a gap, the `tail` bounds the error outside it, and the polynomial is exact."""
    if not isinstance(f, Gapped):
        return expand(f, lo, hi, capacity, last, relative)
    coefficients = even_odd.coefficients(f, lo, hi, capacity, last)

    def errors() -> tuple[Array, Array]:
        room = jnp.asarray(capacity, lo.dtype)
        tails = jax.vmap(lambda a, b: log_tail(f.function, a, b, room))(*sides(f.gap, lo, hi))
        size = jnp.exp(quadrature.round_up(log_max_on(f, lo, hi)))
        misfit = even_odd.misfit(f, lo, hi, coefficients, jnp.exp(tails.max()))
        return jnp.fmin(misfit, size + jnp.abs(coefficients).sum()), size

    tail, size = detached(errors)
    across = Series(coefficients, jnp.zeros(capacity + 1, lo.dtype), tail, size)
    if f.needed:
        return across
    # With a singularity on the interval, the plain series is kept away from it, and unused.
    clear = largest_angle(lax.stop_gradient(f), lo, hi) > 0
    starts, ends = sides(lax.stop_gradient(f.gap), lo, hi)
    start, end = jnp.where(clear, lo, starts[0]), jnp.where(clear, hi, ends[0])
    plain = expand(f.function, start, end, capacity, last, relative)
    better = clear & ~(tail < plain.tail + plain.noise.sum())
    return jax.tree.map(lambda a, b: jnp.where(better, a, b), plain._replace(size=size), across)


def _log_error(f: Function, lo: Array, hi: Array, degree: Array, varied: bool) -> Array:
    if not isinstance(f, Gapped):
        return jnp.clip(log_tail(f, lo, hi, degree, varied), LOG_ZERO, LOG_INFINITY)
    across = even_odd.log_error(f, lo, hi, degree)
    if not f.needed:  # only the plain series resolves entries below the rounding of the largest
        floor = log_max_on(f, lo, hi) + math.log(eps(lo) / 8)
        across = jnp.fmin(jnp.maximum(across, floor), log_tail(f.function, lo, hi, degree, varied))
    return jnp.minimum(across, LOG_INFINITY)
