"""e^M v and φ₁(M) v by steps of a Faber series, with bounds on their errors."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.numerics import binary_scale, division_ulps, eps, log_size, norm, tiny
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._jax.loops import bounded_loop
from jaxdecay._jax.slopes import logaddexp
from jaxdecay._types import Flag
from jaxdecay.operators import NonHermitian
from jaxdecay.spectra.numerical_range import weights_of
from jaxdecay.values.nonhermitian.schedule import (
    CAPACITY,
    ELLIPSE_CAPACITY,
    Exponent,
    Schedule,
    amplification,
    schedule,
)
from jaxdecay.values.polynomial.coefficients import FFT_ULPS
from jaxdecay.values.result import BlockResult
from jaxdecay.values.tolerance import MEASURED

POINTS = 4 * (ELLIPSE_CAPACITY + 2)
STEPS_WORTH = 16  # all the steps together take at most so many times `max_degree` products


class Measures(NamedTuple):
    """These are the measures of A that every exponential of it needs.

    Attributes:
        radii: The moduli off the diagonal, summed by rows and by columns.
        box: The extents of its numerical range.
        terms: The most terms in a row or a column.
        coupling: A bound on the norm of the Hermitian part of the entries off the diagonal.
        slack: The diagonal that is meant, with its shift, lies within this of the one given.
    """

    radii: Array
    box: Array
    terms: Array
    coupling: Array
    slack: Array | float = 0.0


def exponential_times(
    A: NonHermitian,
    measures: Measures,
    scale: Array,
    shift: Array,
    v: Array,
    log_tol: Array | float,
    log_length: Array | float,
    differentiated: Flag,
    is_skipped: Flag,
    is_phi1: bool,
    degree: int | None,
    max_degree: int,
) -> tuple[BlockResult, Array]:
    """Return e^M v or φ₁(M) v for M = scale·(A + shift), and whether the work was done.

    It is not done if it does not fit, or `is_skipped`. The error is then infinite.

    The tolerance is met for vectors of up to the greater of v's length and e^log_length.
    """
    n = len(v)
    dtype = measures.box.dtype
    main = scale * (A._main + shift)
    M = A._with(_main=main, _arcs=(scale * A._arcs).astype(main.dtype))
    facts = _exponent(*lax.stop_gradient((A, M, measures, scale, shift)))
    facts = facts.bordered() if is_phi1 else facts
    to_length = xp.array([math.sqrt(n + is_phi1), 1, 1], dtype)
    fixed = xp.abs(lax.stop_gradient(v))
    norms = MEASURED * xp.stack([max_or_nan(fixed, axis=0), fixed.sum(axis=0), norm(v, axis=0)])
    log_lengths = xp.maximum(
        log_size(2**is_phi1 * to_length * max_or_nan(norms, axis=1)), log_length
    )
    capacity = max_degree, STEPS_WORTH * max_degree
    log_tol = xp.asarray(log_tol, dtype)
    plan = schedule(facts, log_tol, log_lengths.astype(dtype), differentiated, degree, capacity)
    plan = plan._replace(fits=plan.fits & ~xp.asarray(is_skipped))

    contour = plan.contour
    own = norms[plan.contour.norm]
    units = binary_scale(own, axis=())
    multiply = M._affine(contour.centre, contour.radius)._product()
    start = (v * (1 / units)).astype(xp.result_type(main, v))
    if is_phi1:  # it is the corner of the exponential of [[M, v], [0, 0]]
        multiply = _bordered(multiply, start / contour.radius, -contour.centre / contour.radius)
        start = xp.zeros((n + 1, v.shape[1]), start.dtype).at[n].set(1)
        own = units
    weights, noise = _weights(plan)
    value = _stepped(multiply, start, weights, plan, capacity[1] // 2)[:n] * units

    monotone = facts.monotone & contour.is_circle
    positive = False if xp.iscomplexobj(v) else monotone & (v >= 0).all(axis=0)
    lengths = own * to_length[contour.norm]
    by_column, by_entry = _errors(
        lax.stop_gradient(value), lengths, units, positive, weights, noise, plan, facts
    )
    failed = xp.where(xp.isnan(norms[0] + facts.box.sum()), xp.nan, xp.inf)
    by_column, by_entry = (
        xp.where(plan.fits & ~xp.isnan(error), xp.where(norms[0] == 0, 0, error), failed)
        for error in (by_column, by_entry)
    )
    return BlockResult(value, by_column, by_entry), plan.fits


def _exponent(
    A: NonHermitian, M: NonHermitian, measures: Measures, scale: Array, shift: Array
) -> Exponent:
    size = xp.abs(scale)
    turns = np.array([1, -1, -1j, 1j], np.complex64)
    weights = weights_of(scale * turns)
    moved = (scale * shift * turns).real
    box = weights @ measures.box + moved
    box += 4 * eps(size) * (weights @ xp.abs(measures.box) + size * xp.abs(shift))
    monotone = xp.array(False) if xp.iscomplexobj(M._arcs) else (M._arcs >= 0).all()
    diagonal_error = size * (
        3 * eps(size) * (xp.abs(A._main).max() + xp.abs(shift)) + measures.slack
    )
    coupling = size * measures.coupling * (1 + 4 * eps(size))
    return Exponent(
        M._main, size * measures.radii, box, measures.terms, monotone, coupling, diagonal_error
    )


def _bordered(
    multiply: Callable[[Array], Array], border: Array, corner: Array
) -> Callable[[Array], Array]:
    def product(x: Array) -> Array:
        block = x.reshape(len(x), -1)
        top = multiply(x[:-1]).reshape(border.shape) + border * block[-1]
        return xp.vstack([top, corner * block[-1:]]).reshape(x.shape)

    return product


def _weights(plan: Schedule) -> tuple[Array, Array]:
    """Return a step's coefficients over e^(top/steps), and a bound on the sum of their errors.

    On a circle, that bound also holds for the relative error of each.
    """
    length = plan.contour.radius / plan.steps
    squash = plan.contour.squash
    unit = eps(length)
    orders = xp.arange(CAPACITY + 2, dtype=length.dtype)
    # Poisson's weights, by their ratios, outward from the largest.
    rising = xp.minimum(length / xp.maximum(orders, 1), 1).at[0].set(1)
    ratios = xp.stack([rising, xp.minimum((orders + 1) / length, 1)[::-1]])
    products = lax.associative_scan(xp.multiply, ratios, axis=1)
    poisson = products[0] * products[1, ::-1]
    spread = plan.degree + length + 10 * xp.sqrt(length) + 40  # no term past it moves the sum
    poisson_noise = unit * (division_ulps(length) + 1) * spread

    phases = 2 * np.pi * np.fft.fftfreq(POINTS)
    falls, swings = (x.astype(length.dtype) for x in (-2 * np.sin(phases / 2) ** 2, np.sin(phases)))
    exponents = lax.complex(length * (1 + squash) * falls, length * (1 - squash) * swings)
    samples = xp.exp(exponents)
    faber = xp.fft.fft(samples / POINTS).real
    errors = unit * (4 + 4 * xp.abs(exponents)) * xp.abs(samples)
    faber_noise = xp.sqrt(plan.degree + 1) * (FFT_ULPS * unit + norm(errors) / POINTS**0.5)

    weights = xp.where(plan.contour.is_circle, poisson / poisson.sum(), faber[: CAPACITY + 2])
    noise = xp.where(plan.contour.is_circle, poisson_noise, faber_noise)
    return xp.where(orders <= plan.degree, weights, 0), noise


def _stepped(
    multiply: Callable[[Array], Array], v: Array, weights: Array, plan: Schedule, capacity: int
) -> Array:
    """Run all the steps as one loop, of two terms at a time."""
    contour = plan.contour
    ends = contour.centre + contour.radius * (1 + contour.squash)
    weights = weights * xp.exp(xp.where(plan.fits, ends / plan.steps, 0))
    pairs = xp.where(plan.fits, plan.degree // 2, 1).astype(xp.int32)
    count = xp.where(plan.fits, plan.steps, 0).astype(xp.int32) * pairs

    def step(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        odd, even, total = state
        place = lax.rem(k, pairs)
        active = k < count
        first = place == 0
        own = xp.where(active, lax.dynamic_slice(weights, [2 * place + 1], [2]), 0)
        odd = multiply(even) - xp.where(first, 0, contour.squash) * odd
        even = multiply(odd) - xp.where(first, 2, 1) * contour.squash * even
        total = xp.where(first & active, weights[0], 1) * total + own[0] * odd + own[1] * even
        return odd, xp.where(place == pairs - 1, total, even), total

    x = v[:, 0] if v.shape[1] == 1 else v  # a trailing axis of length 1 defeats XLA's vectoriser
    start: tuple[Array, ...] = xp.zeros_like(x), x, x
    return bounded_loop(step, count, capacity, start)[2].reshape(v.shape)


def _errors(
    value: Array,
    lengths: Array,
    units: Array,
    positive: Flag,
    weights: Array,
    noise: Array,
    plan: Schedule,
    facts: Exponent,
) -> tuple[Array, Array]:
    """If each step errs by a share η of its bound, all of them err by (1 + η)^steps − 1 of theirs.

    In a `positive` column nothing cancels, so its rounding is a share of each entry.
    """
    contour = plan.contour
    steps = plan.steps
    unit = eps(weights)
    orders = xp.arange(weights.size, dtype=weights.dtype)
    sizes = xp.abs(weights)
    inherited = contour.rounding * amplification(orders, contour.squash)
    in_terms = xp.where(inherited < 1 / 2, 2 * inherited / (1 - inherited), xp.inf)
    adding = 4 * xp.minimum(unit * sizes.sum(), sizes).sum() + 8 * unit * sizes.sum()
    # The step's length and its leading factor are rounded, which changes the exponent.
    drift = unit * (4 * (xp.abs(contour.centre) + 2 * contour.radius) / steps + 4)
    rounding = xp.sum(sizes * in_terms, where=sizes > 0) + adding + 2 * noise + 2 * drift
    rounding *= xp.exp(xp.maximum(contour.top - contour.growth, 0) / steps)
    # Sampling aliases the tail, and its mirror image, onto the coefficients.
    log_tail = plan.log_tail + xp.where(contour.is_circle, 0, math.log(3))

    def in_all(log_share: Array) -> Array:
        log_sum = xp.log(steps) + log_share + steps * xp.exp(log_share)
        return xp.exp(log_sum + contour.growth + log_size(lengths)) * MEASURED

    operations = len(value) * (facts.terms + 4) * steps * plan.degree
    operations *= xp.where(contour.is_circle, 4, 4 * plan.degree * math.exp(5))
    log_flushed = xp.log(operations) + math.log(tiny(value)) + xp.maximum(contour.growth, 0)
    flushed = xp.exp(log_flushed + xp.log(units)) + len(value) * tiny(value)
    anyhow = in_all(logaddexp(log_tail, xp.log(rounding)))
    anyhow = xp.minimum(anyhow, MEASURED * (norm(value, axis=0) + xp.exp(contour.growth) * lengths))

    each_step = unit * plan.degree * (facts.terms / 2 + 2 + division_ulps(value)) + noise + drift
    share = xp.expm1(MEASURED * (steps * each_step + 2 * facts.diagonal_error))
    missing = (1 + share) * in_all(log_tail)

    def error_of(sizes: Array) -> Array:
        sharp = xp.where(positive & (share < 1), MEASURED * share * sizes + missing, xp.inf)
        return xp.minimum(anyhow, sharp) + flushed * xp.where(positive, 1 + xp.minimum(share, 1), 2)

    return error_of(norm(value, axis=0)), error_of(xp.abs(value))
