"""The diagonal and the trace of a polynomial of a Kronecker sum, from its factors' moments.

A diagonal entry of p(M₁ ⊕ M₂) is the mean of p(x + y), with x and y drawn from the spectral
measures of the two rows. Weights on K + 1 Chebyshev points that match a measure's first K moments
stand in for it exactly, if p has degree K.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core import costs
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps, tiny
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._types import Interval
from jaxdecay.values.polynomial.recurrence import recurrence
from jaxdecay.values.polynomial.rounding import Rounding, term_errors
from jaxdecay.values.polynomial.series import Series


class Measure(NamedTuple):
    """A measure is given by its moments on `interval`, of shape (K + 1, *rows)."""

    moments: Array
    interval: Interval
    rounding: Rounding
    summing: Array


def _host_seconds(measures: list[Measure], series: Series, _: Interval) -> float:
    terms = series.coefficients.size
    rows = math.prod(measure.moments.size // terms for measure in measures)
    return costs.host_products(len(measures) * terms, terms**2) + costs.IN_BLOCK * terms * rows


@kernel(seconds=_host_seconds)
def mean_of_sum(measures: list[Measure], series: Series, whole: Interval) -> tuple[Array, Array]:
    """Return the mean of the series on `whole`, for each row of the sum, and its error."""
    coefficients = series.coefficients
    degree = coefficients.size - 1
    dtype = series.size.dtype
    unit = eps(dtype) / 2
    orders = xp.arange(degree + 1, dtype=dtype)
    scalar_step = xp.asarray(3 * unit, dtype)
    angles = np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1)
    points = xp.asarray(np.cos(angles), dtype)
    phases = np.outer(np.arange(degree + 1), 2 * np.arange(degree + 1) + 1) % (4 * degree + 4)
    transform = np.cos(np.pi * phases / (2 * degree + 2)) * 2 / (degree + 1)
    transform[0] /= 2

    # The constant term is added exactly, so every error below scales with the other terms only.
    sizes = xp.abs(lax.stop_gradient(coefficients)).at[0].set(0)
    # T_k(x + y), as a series in x, has coefficients that sum to at most √(2k + 2).
    sensitivity = sizes * xp.sqrt(2 * orders + 2)
    error = series.tail + series.noise.sum() + tiny(dtype)
    for measure in measures:
        error += sensitivity @ (measure.rounding.in_terms(degree) + measure.summing)

    def weigh(moments: Array) -> tuple[Array, Array, Array]:
        rows = moments.reshape(degree + 1, -1)
        weights = rows.T @ xp.asarray(transform, dtype)
        rounding_error = 2 * (degree + 3) * unit * max_or_nan(xp.abs(rows).sum(axis=0))
        return weights, *lax.stop_gradient(
            (max_or_nan(xp.abs(weights).sum(axis=1)), rounding_error)
        )

    whole, intervals = lax.stop_gradient((whole, [measure.interval for measure in measures]))
    halves = [(hi - lo) / 2 for lo, hi in intervals]
    centres = xp.stack([(lo + hi) / 2 for lo, hi in intervals])
    moments = measures[0].moments
    half = halves[0]
    for count, (measure, own_half) in enumerate(zip(measures[1:], halves[1:], strict=True), 2):
        (left, left_mass, left_error), (right, right_mass, right_error) = map(
            weigh, (moments, measure.moments)
        )
        spread = half * points[:, None] + own_half * points
        half = half + own_half
        rounding_error = left_mass * right_mass * (2 * degree + 4) * unit
        rounding_error += left_error * right_mass + right_error * left_mass
        if count < len(measures):
            moments = _merged(spread / half, left, right)
            drift = Rounding(scalar_step, 2 * scalar_step).in_terms(degree)
            error += sensitivity @ (rounding_error + left_mass * right_mass * drift)
    half = (whole.hi - whole.lo) / 2
    z = (spread + (centres.sum() - (whole.lo + whole.hi) / 2)) / half
    varying = series._replace(coefficients=coefficients.at[0].set(0))
    values = recurrence(lambda term: z * term, xp.ones_like(z), varying.coefficients[None])[0]
    mapping = unit * (6 + (len(measures) + 2) * xp.abs(centres).sum() / half)
    evaluation = term_errors(varying, Rounding(scalar_step, mapping)).sum()
    error += (
        sizes.sum() * rounding_error + left_mass * right_mass * evaluation + 2 * unit * series.size
    )
    return (coefficients[0] + left @ values @ right.T).ravel(), lax.stop_gradient(error)


def _merged(z: Array, left: Array, right: Array) -> Array:
    """Return the moments of a sum of two variables, whose value at each pair of points is z."""

    def step(terms: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        current, following = terms
        return (following, 2 * z * following - current), left @ current @ right.T

    return lax.scan(step, (xp.ones_like(z), z), length=z.shape[0])[1]
