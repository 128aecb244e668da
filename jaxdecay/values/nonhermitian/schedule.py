"""Choosing the ellipse, the steps and the degree for e^M. Nothing here has a derivative.

The ellipse is centre + radius · (w + squash/w) for |w| = 1. A step takes e^(M/steps) as a series
in its Faber polynomials, whose norms are at most 2. At squash = 1 they are Chebyshev's; at 0 they
are powers, and the series is Poisson's.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.numerics import LOG_2, eps, log_largest, log_size, tiny
from jaxdecay._jax.extremes import max_or_nan, min_or_nan
from jaxdecay._types import Flag
from jaxdecay.spectra.numerical_range import (
    COLUMNS,
    ROWS,
    SPECTRAL,
    disc_extents,
    enclosing_radii,
    middle,
)

SHAPES = np.arctan(np.exp(np.arange(-7, 3.1, 0.5)))  # the phase at which it meets the box's corner
OVERSHOOTS = np.array([5.0, 2.0, 0.7])  # a step loses a factor of e to this power to rounding
LOG_LEVELS = np.geomspace(0.05, 12, 32)  # of |w|, on which Cauchy's estimate bounds the tail
LEAST_RADIUS = 1 / 8  # a narrower ellipse would leave no digits for derivatives
# The most terms in one step, and the longest step that they cover.
CAPACITY, LONGEST = 4094, 1536
ELLIPSE_CAPACITY = 1022
ELLIPSE_LONGEST = 512
LOOSEST = 1e-3  # the most that truncation may take of the result's bound
DERIVATIVES = 2  # each order takes one more term
# Poisson's series keeps the digits of a matrix with no negative entry off its diagonal. An ellipse
# replaces it only past so many products, and if it is so many times as fast.
STIFF, WORTHWHILE = 4096, 4


class Exponent(NamedTuple):
    """This is what is known of the exponent M.

    Attributes:
        diagonal: Its diagonal.
        radii: Its other moduli, summed by rows and by columns.
        box: The extents of its numerical range.
        terms: How many terms a product sums.
        monotone: Whether no entry off the diagonal is negative.
        coupling: If so, a bound on the numerical radius of those entries.
        diagonal_error: A bound on the rounding of the diagonal.
    """

    diagonal: Array
    radii: Array
    box: Array
    terms: Array
    monotone: Array
    coupling: Array
    diagonal_error: Array

    def bordered(self) -> "Exponent":
        """Return what is then known of [[M, v], [0, 0]], for v of at most unit length."""
        return self._replace(
            diagonal=xp.pad(self.diagonal, (0, 1)),
            radii=xp.pad(self.radii, ((0, 0), (0, 1))) + 1,
            box=xp.maximum(self.box, 0) + 0.5,
            terms=self.terms + 1,
            coupling=self.coupling + 0.5,
        )


class Contour(NamedTuple):
    """A contour is an ellipse that serves in one `norm`, in which ‖e^(tM)‖ ≤ e^(t·growth).

    A product with (M − centre)/radius errs by at most `rounding` times the vector's norm.
    """

    centre: Array
    radius: Array
    squash: Array
    norm: Array
    growth: Array
    rounding: Array
    is_circle: Array

    @property
    def top(self) -> Array:
        """This is the contour's greatest real part."""
        return self.centre.real + self.radius * (1 + self.squash)


class Schedule(NamedTuple):
    """A schedule is so many steps of one even degree.

    Each step leaves out at most e^(log_tail + growth/steps).
    """

    contour: Contour
    steps: Array
    degree: Array
    log_tail: Array
    fits: Array


def schedule(
    M: Exponent,
    log_tol: Array,
    log_lengths: Array,
    differentiated: Flag,
    degree: int | None,
    capacity: tuple[int, int],
) -> Schedule:
    """Return the schedule with the fewest products whose rounding fits within e^log_tol.

    NaN asks for the working precision.

    `log_lengths[norm]` turns an error in that norm into one of the result. The `capacity` is the
    most terms in a step and in all.
    """
    dtype = M.box.dtype
    each = jax.tree.map(lambda x: xp.repeat(x, OVERSHOOTS.size), _contours(M))
    limits = xp.asarray(np.resize(OVERSHOOTS, each.radius.size), dtype)
    overshoot = xp.maximum(each.top - each.growth, 0)
    height = each.radius * (1 - each.squash)
    spans = xp.where(
        each.is_circle,
        xp.maximum(each.radius / LONGEST, each.top / (log_largest(dtype) / 4)),
        xp.maximum(height, each.radius) / ELLIPSE_LONGEST,
    )
    steps = xp.ceil(xp.maximum(xp.maximum(overshoot / limits, spans), 1))
    log_steps = xp.log(steps)
    log_bound = each.growth + log_lengths[each.norm]

    keeps_digits = M.monotone & each.is_circle
    is_default = xp.isnan(log_tol)
    log_eps = math.log(eps(dtype) / 4)
    finest = xp.where(keeps_digits, math.log(tiny(dtype)) - xp.maximum(each.growth, 0), log_eps)
    share = log_tol - log_bound - xp.where(differentiated, 2 * xp.log1p(2 * each.radius), 0)
    share = xp.where(is_default, finest, xp.clip(share - LOG_2, finest, math.log(LOOSEST)))

    levels = xp.asarray(LOG_LEVELS, dtype)
    rises = xp.expm1(levels) + each.squash[:, None] * xp.expm1(-levels)
    log_sizes = (overshoot / steps)[:, None] + (each.radius / steps)[:, None] * rises
    log_sizes += LOG_2 - xp.log(-xp.expm1(-levels))
    needed = min_or_nan((log_sizes + (log_steps - share)[:, None]) / levels, axis=1) - 1
    degrees = 2 * xp.ceil((xp.maximum(needed, 1) + DERIVATIVES) / 2)
    products = steps * degrees
    if degree is not None:
        degrees = xp.full_like(degrees, min(max(degree + degree % 2, 2), CAPACITY))
        degrees = xp.where(each.is_circle, degrees, xp.minimum(degrees, ELLIPSE_CAPACITY))
    log_tails = min_or_nan(log_sizes - (degrees + 1)[:, None] * levels, axis=1)

    log_rounding = log_bound + log_steps + overshoot / steps + _log_rounding(each, steps)
    fits = xp.isfinite(steps) & (degrees <= xp.where(each.is_circle, CAPACITY, ELLIPSE_CAPACITY))
    stiff = xp.min(products, where=keeps_digits, initial=xp.inf) > STIFF
    fits &= ~M.monotone | each.is_circle | (stiff & (log_rounding < log_tol - LOG_2))
    least = xp.min(log_rounding, where=fits, initial=xp.inf)
    fits &= log_rounding <= xp.fmax(log_tol - LOG_2, least + 2 * LOG_2)
    costs = products * xp.where(M.monotone & ~each.is_circle, WORTHWHILE, 1)
    fits &= (degrees <= capacity[0]) & (steps * degrees <= capacity[1])
    best = xp.argmin(xp.where(fits, costs, xp.inf))
    found = Schedule(each, steps, degrees, log_tails * (1 - 64 * eps(dtype)) + 0.01, fits)
    return jax.tree.map(lambda x: x[best], found)


def _contours(M: Exponent) -> Contour:
    """Return the ellipses through the corners of the box, and a circle for each norm."""
    dtype = M.box.dtype
    unit = eps(M.box)
    slack = M.diagonal_error + 8 * unit * max_or_nan(xp.abs(M.box))
    half = xp.maximum((M.box[::2] + M.box[1::2]) / 2 + slack, LEAST_RADIUS)
    width = half[0] / np.cos(SHAPES).astype(dtype)
    height = half[1] / np.sin(SHAPES).astype(dtype)
    # The thin axis must not shrink when it is read back from the rounded radius and squash.
    width, height = (axis + 8 * unit * (width + height) for axis in (width, height))

    discs = disc_extents(M.diagonal, M.radii, M.terms + 2) + M.diagonal_error
    spectral = max_or_nan(M.diagonal.real) + M.coupling + slack
    growths = xp.append(discs[:, 0], spectral)
    lowest = min_or_nan(M.diagonal.real) - 2 * M.diagonal_error - LEAST_RADIUS
    centres = xp.where(M.monotone, lowest, xp.append(middle(discs), 0))
    centres = xp.append(xp.full(SHAPES.size, middle(M.box)), centres)
    centres = centres if xp.iscomplexobj(M.diagonal) else centres.real
    around = enclosing_radii(M.diagonal, M.radii, centres[-3:-1], M.terms + 2) + M.diagonal_error
    radii = xp.where(M.monotone, (growths - lowest) * (1 + 2 * unit), xp.append(around, xp.inf))

    norms = np.array([SPECTRAL] * SHAPES.size + [ROWS, COLUMNS, SPECTRAL])
    radius = xp.append((width + height) / 2, xp.maximum(radii, LEAST_RADIUS))
    sums = max_or_nan(M.radii, axis=1)
    sums = xp.append(sums, xp.sqrt(sums[0]) * xp.sqrt(sums[1]))[norms]
    apart = max_or_nan(xp.abs(M.diagonal - centres[0]))
    moduli = (xp.where(np.arange(norms.size) < SHAPES.size, apart, radius) + sums) / radius
    operations = (M.terms + 6) * (2 if xp.iscomplexobj(M.diagonal) else 1)
    return Contour(
        centres,
        radius,
        xp.pad((width - height) / (width + height), (0, 3)),
        xp.asarray(norms),
        xp.append(xp.full(SHAPES.size, M.box[0] + slack), growths),
        unit / 2 * (operations * moduli + 6) + M.diagonal_error / radius,
        xp.arange(norms.size) >= SHAPES.size,
    )


def amplification(order: Array, squash: Array) -> Array:
    """Return the sum of the norms by which the earlier terms' errors reach this order's."""
    return 2 * order * xp.minimum(order / 2 + 1, 1 / (1 - xp.abs(squash)))


def _log_rounding(contour: Contour, steps: Array) -> Array:
    """Estimate the rounding of one step, beside the largest exponential on the contour."""
    length = contour.radius / steps
    squash = contour.squash
    usual = length * (1 - squash) + xp.sqrt(length * (1 + xp.abs(squash))) + 1
    weights = 1 + xp.sqrt(2 * length * xp.maximum(-squash, 0))
    return log_size(weights * contour.rounding * (2 * amplification(usual, squash) + 16 + length))
