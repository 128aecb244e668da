"""A pencil's function times a block, with its error. The same code runs on the host and traced.

For a definite P = aK + bM and any other combination Q, P⁻¹Q is self-adjoint in P's inner product.
So Chebyshev's recurrence and its errors hold in that norm. Each solve's residual is measured.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxdecay._arrays import namespace_of
from jaxdecay._core.rounding import unit_roundoff
from jaxdecay._jax.tracing import frozen
from jaxdecay._types import Flag, Interval, Values
from jaxdecay.values.polynomial.series import Series
from jaxdecay.values.rational.sums import column_norms

Loop = Callable[[Callable[[Any, Any], Any], Any], Any]  # it runs `step(k, state)` from a state


class Combination(NamedTuple):
    """aK + bM: its product, its `ScaledPair.local_sizes`, and perhaps a rough solve."""

    multiply: Callable[[Values], Values]
    sizes: Values
    terms: int
    divide: Callable[[Values], Values] | None = None

    def solved(self, b: Values) -> tuple[Values, Values]:
        """Return a solution, and for each column a bound on the norm of its exact residual."""
        assert self.divide
        x = self.divide(b)
        residual = _lengths(b - self.multiply(x))
        return x, 1.01 * residual + self.rounding(x) + 2 * unit_roundoff(x) * _lengths(b)

    def rounding(self, x: Values) -> Values:
        """Return a bound on the error of the product with each column."""
        lost = len(x) ** 0.5 * np.finfo(x.dtype).tiny * (1 + self.sizes.max())
        return (self.terms + 6) * (unit_roundoff(x) * _lengths(self.sizes * abs(frozen(x))) + lost)


class Fraction(NamedTuple):
    """weight/(x + shift), whose pole lies at least `distance` from every eigenvalue."""

    weight: Values
    shift: Values
    distance: Values
    is_definite: Flag
    moved: Values  # how far the shift may lie from the true one


def by_series(
    P: Combination,
    Q: Combination,
    least: Values,
    ends: tuple[Values, Values],
    series: Series,
    v: Values,
    loop: Loop,
) -> tuple[Values, Values]:
    """Return φ(P⁻¹Q) P⁻¹ v for the series of φ on those `ends`, if P is at least `least`.

    An error in term j grows by at most k − j + 1 on its way to term k.
    """
    xp = namespace_of(v)
    coefficients = series.coefficients
    # Two divisions by P could leave the range, so Q is taken in units of the interval.
    per_unit = xp.ldexp(xp.ones_like(ends[1]), -xp.frexp(frozen(ends[1] - ends[0]))[1])
    centre, half_width = (ends[0] + ends[1]) / 2 * per_unit, (ends[1] - ends[0]) / 2 * per_unit
    moduli = xp.abs(frozen(coefficients))
    beyond = xp.cumsum(moduli[::-1])
    growth = xp.cumsum(beyond)[::-1]
    root, unit = xp.sqrt(least), unit_roundoff(v)
    roots = xp.sqrt(P.sizes)

    def in_norm(x: Values) -> Values:
        """Return a bound on P's norm of any vector whose moduli are at most those of x."""
        return _lengths(roots * abs(frozen(x)))

    def step(k: Any, state: tuple) -> tuple:
        earlier, term, total, error = state
        image, residual = P.solved(per_unit * Q.multiply(term))
        factor = xp.where(k == 0, 1, 2).astype(root.dtype) / half_width
        following = factor * (image - centre * term) - earlier
        sizes = in_norm(image) + (abs(centre) + half_width) * in_norm(term)
        own = factor * ((residual + per_unit * Q.rounding(term)) / root + 8 * unit * sizes)
        own = own + 2 * unit * in_norm(following)
        total = total + coefficients[k + 1] * following
        adding = 2 * unit * root * (_lengths(total) + 2 * moduli[k + 1] * _lengths(following))
        return (
            term,
            following,
            total,
            error + xp.where(growth[k + 1] > 0, growth[k + 1] * own + adding, 0),
        )

    first, residual = P.solved(v)
    total = coefficients[0] * first
    error = beyond[-1] * residual / root + 4 * unit * root * _lengths(total)
    _, _, total, error = loop(step, (xp.zeros_like(first), first, total, error))
    left_out = (series.tail + series.noise.sum()) * _lengths(v) / root
    return total, 1.01 * (error + left_out) / root


def by_solve(N: Combination, mass: Interval, f: Fraction, v: Values) -> tuple[Values, Values]:
    """Return the fraction's product, for N = K + shift · M. `mass` holds M's spectrum."""
    x, residual = N.solved(v)
    error = (residual + f.moved * mass.hi * _lengths(x)) / (mass.lo * f.distance)
    error = error + 16 * unit_roundoff(x) * _lengths(x)
    return f.weight * x, 1.01 * abs(frozen(f.weight)) * error


def _lengths(block: Values) -> Values:
    return column_norms(abs(frozen(block)))
