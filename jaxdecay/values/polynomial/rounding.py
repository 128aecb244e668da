"""Bounds on the rounding of the Chebyshev recurrence, and on the error of its result."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, namespace_of, xp
from jaxdecay._core.numerics import division_ulps, eps, tiny
from jaxdecay._types import Values
from jaxdecay.operators import Operator
from jaxdecay.values.polynomial.series import Series
from jaxdecay.values.tolerance import MEASURED

LOG_MOST_GROWTH = 40  # so much growth leaves no digit


class Rounding(NamedTuple):
    """This is the error of one step of the recurrence, and of mapping the interval onto [−1, 1]."""

    step: Array
    mapping: Array

    @property
    def horizon(self) -> Array:
        """Past this order, rounding that overshoots [−1, 1] may dominate T_k, and then overflow."""
        return LOG_MOST_GROWTH / xp.sqrt(2 * self.mapping)

    def in_terms(self, degree: int) -> Array:
        """Return a bound on the error in each computed T_k(B) v, for ‖v‖ = 1.

        A step's error grows by at most U_j ≤ j + 1 in j more steps, and |T_k′| ≤ k².
        """
        k = xp.arange(degree + 1, dtype=self.step.dtype)
        overshoot = xp.cosh(xp.minimum(k * xp.sqrt(2 * self.mapping), LOG_MOST_GROWTH))
        return (self.step * k * (k + 1) / 2 + self.mapping * k * k) * overshoot


def normalised(A: Operator, lo: Array, hi: Array) -> tuple[Operator, Rounding]:
    """Return B = (A − centre)/half-width, with its spectrum in [−1, 1], and its rounding."""
    lo, hi = lax.stop_gradient((lo, hi))
    centre = (lo + hi) / 2
    half_width = (hi - lo) / 2
    B = A._affine(centre, half_width)
    unit = eps(lo) / 2
    terms = B._row_terms() + (2 if xp.issubdtype(B.dtype, xp.complexfloating) else 0)
    moduli = lax.stop_gradient(B)._row_sum()
    offset = xp.abs(centre)
    if len(A.grid) > 1:  # the shift is shared out among the factors
        offset += len(A.grid) * sum(xp.abs(factor._diagonal()[0]) for factor in A._factors())
    entries = (1 + 2 * division_ulps(lo)) * moduli  # each is shifted, then divided
    mapping = unit * (lax.stop_gradient(offset) / half_width + 1 + entries)
    return B, Rounding(unit * (2 * terms * moduli + 1), mapping)


def term_errors(series: Series, rounding: Rounding) -> Array:
    """Return the rounding error that each term brings into `recurrence`, for ‖v‖ = 1."""
    sizes = xp.abs(lax.stop_gradient(series.coefficients))
    unit = eps(sizes) / 2 * (2 if xp.iscomplexobj(series.coefficients) else 1)
    # Adding a term errs by an ulp of the sum, and never by more than the term.
    adding = xp.minimum(unit * sizes.sum(axis=-1, keepdims=True), sizes) + unit * sizes
    return sizes * rounding.in_terms(sizes.shape[-1] - 1) + adding


def errors_by_distance(series: Series, term_rounding: Array) -> Array:
    """Return the error of an entry at each distance 0, …, degree + 1 from the diagonal.

    An entry d steps out receives only the terms of degree d and more, so only their errors.
    `term_rounding[k]` bounds the error of the computed T_k(B) v, for a unit vector v.
    """
    sizes = xp.abs(lax.stop_gradient(series.coefficients))
    unit = eps(sizes) / 2 * (2 if xp.iscomplexobj(series.coefficients) else 1)
    adding = unit * (2 + xp.sum(sizes > 0))
    relative = term_rounding + adding * (1 + term_rounding)
    terms = series.noise + xp.where(sizes == 0, 0, sizes * relative)
    return lax.stop_gradient(series.tail + xp.pad(lax.cumsum(terms, reverse=True), (0, 1)))


def underflow(series: Series, n: int) -> Array:
    """Return a bound on the 2-norm of what flushing to zero can lose."""
    steps = series.coefficients.shape[-1]
    return (
        tiny(series.size)
        * n**0.5
        * steps
        * (1 + xp.minimum(series.size * steps, 1 / eps(series.size)))
    )


def clenshaw_error(
    coefficients: Values, dropped: Values, rounding: Rounding, lines: Values
) -> Values:
    """Return the error of Clenshaw's Σ c_k T_k(B), if step k dropped a norm of dropped[k].

    It bounds the 2-norm if no row of the work has more than `lines` entries. With `lines` = 1 it
    bounds each column's, for norms measured by columns.
    """
    xp = namespace_of(coefficients)
    sizes = abs(coefficients)
    dropped = MEASURED * dropped
    info = np.finfo(sizes.dtype)  # which may be wider than JAX allows
    k = xp.arange(sizes.size, dtype=sizes.dtype)
    unit = float(info.eps) / 2
    angle = xp.sqrt(rounding.step + 2 * rounding.mapping + 2 * unit)
    growth = xp.cosh(xp.minimum(k * angle, 40))
    arithmetic = rounding.step * k * (k + 1) / 2 + unit * ((k + 1) * (k + 2) + 3)
    each = dropped + rounding.mapping * k * k * sizes + lines**0.5 * arithmetic * (sizes + dropped)
    return (growth * each).sum() + 2 * lines * float(info.tiny)
