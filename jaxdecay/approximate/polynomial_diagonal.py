"""The diagonal and the trace of f(A), by a polynomial."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdecay._checks import MAX_ENTRIES, check_size
from jaxdecay._numerics import eps
from jaxdecay._tracing import compiled, poison
from jaxdecay.approximate.budget import Polynomial, polynomial, series_of, within_tolerance
from jaxdecay.approximate.moments import Measure, mean_of_sum
from jaxdecay.approximate.probing import probed_entries, probes_for
from jaxdecay.approximate.tiles import band_polynomials
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import widened
from jaxdecay.krylov import Approximation
from jaxdecay.krylov.chebyshev import Rounding, normalised
from jaxdecay.operators import Banded, Interval, Matrix, Operator

RADIX = 8  # sums run as a tree of this many branches, which bounds their rounding


def by_polynomial(
    f: Function,
    A: Operator,
    lo: Array,
    hi: Array,
    tol: Any,
    degree: int | None,
    progress: bool,
    summed: bool,
) -> Approximation:
    """The diagonal of f(A), or its sum, for an f admitted on [lo, hi]."""
    n, factors = A.shape[0], A._factors()
    copies = n if summed else 1
    if len(factors) > 1:
        intervals = [_widened(factor._spectrum()) for factor in factors]

        def from_factors(degree: int) -> tuple[Array, Array]:
            cure = "Raise tol, or improve the conditioning."
            check_size((degree + 1) ** 3, f"Degree {degree:,} on a Kronecker sum", cure)
            check_size(
                (degree + 1) * max(*A.grid, 1 if summed else n // A.grid[-1]), "The moments", cure
            )
            measures = [
                _measure(*pair, degree, summed, progress)
                for pair in zip(factors, intervals, strict=True)
            ]
            value, error = mean_of_sum(measures, series_of(f, lo, hi, degree), Interval(lo, hi))
            return _times(value, error, float(n)) if summed else (value, error)

        value, error, ok = within_tolerance(from_factors, f, lo, hi, tol, degree, copies)
    else:

        def plan(degree: int) -> tuple[Polynomial, Array]:
            p = polynomial(f, factors[0], lo, hi, degree)
            return p, _entry_error(p, copies)

        p, error, ok = within_tolerance(plan, f, lo, hi, tol, degree, copies)
        entries = _diagonals(p.B, _as_row(p.coefficients), progress)
        value = _finish(entries, p.coefficients, summed)
    return Approximation(*_poisoned(value, error, ok))


def seconds(A: Operator, degree: int) -> float:
    """Roughly the warm time of `by_polynomial` on two CPU cores; inf past a size limit."""
    factors, total = A._factors(), 0.0
    if len(factors) > 1:
        if (degree + 1) ** 3 > MAX_ENTRIES:
            return math.inf
        total = 1e-10 * (degree + 1) ** 3 * len(factors)
    for factor in factors:
        n = factor.shape[0]
        width = factor.bandwidth if isinstance(factor, Banded) else factor._graph.narrow_order[1]
        terms = 2 * width + 1 if isinstance(factor, Banded) else 1 + 2 * factor._lower.size / n
        total += 1e-9 * n * min(degree * width + 1, n) * degree * terms
    return total


def _diagonals(B: Operator, coefficients: Any, progress: bool) -> Array:
    """The diagonal of Σ_k coefficients[m, k] T_k(B), for each m."""
    if isinstance(B, Banded):
        return band_polynomials(B.bands, coefficients, None, progress)[0]
    # Columns more than the degree apart leave no mark on each other's diagonal entries.
    probes, every = probes_for(B, coefficients.shape[1] // 2), np.arange(B.shape[0], dtype=np.int32)
    return probed_entries(B, coefficients, probes.colours, every, every, progress)


def _measure(
    factor: Matrix, interval: Interval, degree: int, summed: bool, progress: bool
) -> Measure:
    B, rounding = _normalised(factor, interval)
    moments = _diagonals(B, np.eye(degree + 1, dtype=interval.lo.dtype), progress)
    return _as_measure(moments, interval, rounding, summed)


def _tree_depth(n: int) -> int:
    return math.ceil(math.log(max(n, 1), RADIX) - 1e-9)


def _tree_sum(x: Array) -> Array:
    while x.shape[-1] > 1:
        x = jnp.pad(x, [(0, 0), (0, -x.shape[-1] % RADIX)]).reshape(len(x), -1, RADIX).sum(axis=-1)
    return x


@compiled()
def _widened(interval: Interval) -> Interval:
    return Interval(*widened(*interval))


@compiled()
def _normalised(factor: Matrix, interval: Interval) -> tuple[Operator, Rounding]:
    return normalised(factor, *interval)


@compiled("summed")
def _as_measure(rows: Array, interval: Interval, rounding: Rounding, summed: bool) -> Measure:
    moments = rows.real
    n = moments.shape[1]
    summing = jnp.full_like(interval.lo, (RADIX * _tree_depth(n) + 1) * eps(moments) / 2 * summed)
    return Measure(_tree_sum(moments) / n if summed else moments, interval, rounding, summing)


@compiled()
def _times(mean: Array, error: Array, n: float) -> tuple[Array, Array]:
    return n * mean[0], n * (error + eps(error) * jnp.abs(lax.stop_gradient(mean[0])))


@compiled()
def _as_row(coefficients: Array) -> Array:
    return coefficients[None]


@compiled("copies")
def _entry_error(p: Polynomial, copies: int) -> Array:
    size = jnp.abs(lax.stop_gradient(p.coefficients)).sum()
    summing = (RADIX - 1) * _tree_depth(copies) * eps(size) / 2 * size
    return float(copies) * (p.uniform + p.rounding + summing)


@compiled("summed")
def _finish(rows: Array, coefficients: Array, summed: bool) -> Array:
    entries = rows if jnp.iscomplexobj(coefficients) else rows.real
    return _tree_sum(entries)[0, 0] if summed else entries[0]


@compiled()
def _poisoned(value: Array, error: Array, ok: Array | bool) -> tuple[Array, Array]:
    ok = ok & ~jnp.isnan(error)
    return poison(value, ok), poison(error, ok)
