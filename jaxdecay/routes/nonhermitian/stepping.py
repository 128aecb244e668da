"""e^M v and φ₁(M) v by steps of a Faber series, with bounds on their errors."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdecay._loops import bounded_loop
from jaxdecay._numerics import (
    binary_scale,
    division_ulps,
    eps,
    log_size,
    logaddexp,
    max_or_nan,
    norm,
    tiny,
)
from jaxdecay._tracing import compiled
from jaxdecay._types import Flag
from jaxdecay.operators import NonHermitian
from jaxdecay.routes.nonhermitian.schedule import (
    CAPACITY,
    ELLIPSE_CAPACITY,
    Exponent,
    Schedule,
    amplification,
    schedule,
)
from jaxdecay.routes.polynomial.coefficients import FFT_ULPS
from jaxdecay.routes.result import BlockResult
from jaxdecay.routes.tolerance import MEASURED
from jaxdecay.spectra.numerical_range import weights_of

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


@compiled("is_phi1", "degree", "max_degree")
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
    to_length = jnp.array([math.sqrt(n + is_phi1), 1, 1], dtype)
    fixed = jnp.abs(lax.stop_gradient(v))
    norms = MEASURED * jnp.stack([max_or_nan(fixed, axis=0), fixed.sum(axis=0), norm(v, axis=0)])
    log_lengths = jnp.maximum(
        log_size(2**is_phi1 * to_length * max_or_nan(norms, axis=1)), log_length
    )
    capacity = max_degree, STEPS_WORTH * max_degree
    log_tol = jnp.asarray(log_tol, dtype)
    plan = schedule(facts, log_tol, log_lengths.astype(dtype), differentiated, degree, capacity)
    plan = plan._replace(fits=plan.fits & ~jnp.asarray(is_skipped))

    contour = plan.contour
    own = norms[plan.contour.norm]
    units = binary_scale(own, axis=())
    multiply = M._affine(contour.centre, contour.radius)._product()
    start = (v * (1 / units)).astype(jnp.result_type(main, v))
    if is_phi1:  # it is the corner of the exponential of [[M, v], [0, 0]]
        multiply = _bordered(multiply, start / contour.radius, -contour.centre / contour.radius)
        start = jnp.zeros((n + 1, v.shape[1]), start.dtype).at[n].set(1)
        own = units
    weights, noise = _weights(plan)
    value = _stepped(multiply, start, weights, plan, capacity[1] // 2)[:n] * units

    monotone = facts.monotone & contour.is_circle
    positive = False if jnp.iscomplexobj(v) else monotone & (v >= 0).all(axis=0)
    lengths = own * to_length[contour.norm]
    by_column, by_entry = _errors(
        lax.stop_gradient(value), lengths, units, positive, weights, noise, plan, facts
    )
    failed = jnp.where(jnp.isnan(norms[0] + facts.box.sum()), jnp.nan, jnp.inf)
    by_column, by_entry = (
        jnp.where(plan.fits & ~jnp.isnan(error), jnp.where(norms[0] == 0, 0, error), failed)
        for error in (by_column, by_entry)
    )
    return BlockResult(value, by_column, by_entry), plan.fits


def _exponent(
    A: NonHermitian, M: NonHermitian, measures: Measures, scale: Array, shift: Array
) -> Exponent:
    size = jnp.abs(scale)
    turns = np.array([1, -1, -1j, 1j], np.complex64)
    weights = weights_of(scale * turns)
    moved = (scale * shift * turns).real
    box = weights @ measures.box + moved
    box += 4 * eps(size) * (weights @ jnp.abs(measures.box) + size * jnp.abs(shift))
    monotone = jnp.array(False) if jnp.iscomplexobj(M._arcs) else (M._arcs >= 0).all()
    diagonal_error = size * (
        3 * eps(size) * (jnp.abs(A._main).max() + jnp.abs(shift)) + measures.slack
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
        return jnp.vstack([top, corner * block[-1:]]).reshape(x.shape)

    return product


def _weights(plan: Schedule) -> tuple[Array, Array]:
    """Return a step's coefficients, divided by e^(top/steps), and a bound on the sum of their
    errors.

    On a circle, that bound also holds for the relative error of each.
    """
    length = plan.contour.radius / plan.steps
    squash = plan.contour.squash
    unit = eps(length)
    orders = jnp.arange(CAPACITY + 2, dtype=length.dtype)
    # Poisson's weights, by their ratios, outward from the largest.
    rising = jnp.minimum(length / jnp.maximum(orders, 1), 1).at[0].set(1)
    ratios = jnp.stack([rising, jnp.minimum((orders + 1) / length, 1)[::-1]])
    products = lax.associative_scan(jnp.multiply, ratios, axis=1)
    poisson = products[0] * products[1, ::-1]
    spread = plan.degree + length + 10 * jnp.sqrt(length) + 40  # no term past it moves the sum
    poisson_noise = unit * (division_ulps(length) + 1) * spread

    phases = 2 * np.pi * np.fft.fftfreq(POINTS)
    falls, swings = (x.astype(length.dtype) for x in (-2 * np.sin(phases / 2) ** 2, np.sin(phases)))
    exponents = lax.complex(length * (1 + squash) * falls, length * (1 - squash) * swings)
    samples = jnp.exp(exponents)
    faber = jnp.fft.fft(samples / POINTS).real
    errors = unit * (4 + 4 * jnp.abs(exponents)) * jnp.abs(samples)
    faber_noise = jnp.sqrt(plan.degree + 1) * (FFT_ULPS * unit + norm(errors) / POINTS**0.5)

    weights = jnp.where(plan.contour.is_circle, poisson / poisson.sum(), faber[: CAPACITY + 2])
    noise = jnp.where(plan.contour.is_circle, poisson_noise, faber_noise)
    return jnp.where(orders <= plan.degree, weights, 0), noise


def _stepped(
    multiply: Callable[[Array], Array], v: Array, weights: Array, plan: Schedule, capacity: int
) -> Array:
    """Run all the steps as one loop, of two terms at a time."""
    contour = plan.contour
    ends = contour.centre + contour.radius * (1 + contour.squash)
    weights = weights * jnp.exp(jnp.where(plan.fits, ends / plan.steps, 0))
    pairs = jnp.where(plan.fits, plan.degree // 2, 1).astype(jnp.int32)
    count = jnp.where(plan.fits, plan.steps, 0).astype(jnp.int32) * pairs

    def step(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        odd, even, total = state
        place = lax.rem(k, pairs)
        active = k < count
        first = place == 0
        own = jnp.where(active, lax.dynamic_slice(weights, [2 * place + 1], [2]), 0)
        odd = multiply(even) - jnp.where(first, 0, contour.squash) * odd
        even = multiply(odd) - jnp.where(first, 2, 1) * contour.squash * even
        total = jnp.where(first & active, weights[0], 1) * total + own[0] * odd + own[1] * even
        return odd, jnp.where(place == pairs - 1, total, even), total

    x = v[:, 0] if v.shape[1] == 1 else v  # a trailing axis of length 1 defeats XLA's vectoriser
    start: tuple[Array, ...] = jnp.zeros_like(x), x, x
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
    orders = jnp.arange(weights.size, dtype=weights.dtype)
    sizes = jnp.abs(weights)
    inherited = contour.rounding * amplification(orders, contour.squash)
    in_terms = jnp.where(inherited < 1 / 2, 2 * inherited / (1 - inherited), jnp.inf)
    adding = 4 * jnp.minimum(unit * sizes.sum(), sizes).sum() + 8 * unit * sizes.sum()
    # The step's length and its leading factor are rounded, which changes the exponent.
    drift = unit * (4 * (jnp.abs(contour.centre) + 2 * contour.radius) / steps + 4)
    rounding = jnp.sum(sizes * in_terms, where=sizes > 0) + adding + 2 * noise + 2 * drift
    rounding *= jnp.exp(jnp.maximum(contour.top - contour.growth, 0) / steps)
    # Sampling aliases the tail, and its mirror image, onto the coefficients.
    log_tail = plan.log_tail + jnp.where(contour.is_circle, 0, math.log(3))

    def in_all(log_share: Array) -> Array:
        log_sum = jnp.log(steps) + log_share + steps * jnp.exp(log_share)
        return jnp.exp(log_sum + contour.growth + log_size(lengths)) * MEASURED

    operations = len(value) * (facts.terms + 4) * steps * plan.degree
    operations *= jnp.where(contour.is_circle, 4, 4 * plan.degree * math.exp(5))
    log_flushed = jnp.log(operations) + math.log(tiny(value)) + jnp.maximum(contour.growth, 0)
    flushed = jnp.exp(log_flushed + jnp.log(units)) + len(value) * tiny(value)
    anyhow = in_all(logaddexp(log_tail, jnp.log(rounding)))
    anyhow = jnp.minimum(
        anyhow, MEASURED * (norm(value, axis=0) + jnp.exp(contour.growth) * lengths)
    )

    each_step = unit * plan.degree * (facts.terms / 2 + 2 + division_ulps(value)) + noise + drift
    share = jnp.expm1(MEASURED * (steps * each_step + 2 * facts.diagonal_error))
    missing = (1 + share) * in_all(log_tail)

    def error_of(sizes: Array) -> Array:
        sharp = jnp.where(positive & (share < 1), MEASURED * share * sizes + missing, jnp.inf)
        return jnp.minimum(anyhow, sharp) + flushed * jnp.where(
            positive, 1 + jnp.minimum(share, 1), 2
        )

    return error_of(norm(value, axis=0)), error_of(jnp.abs(value))
