"""The diagonal and the trace of f(A)."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdecay._checks import check_size
from jaxdecay._numerics import eps
from jaxdecay._tracing import compiled, poison
from jaxdecay.approximate.budget import Polynomial, polynomial, series_of, within_tolerance
from jaxdecay.approximate.moments import Measure, mean_of_sum
from jaxdecay.approximate.probing import probed_entries, probes_for
from jaxdecay.approximate.tiles import band_polynomials
from jaxdecay.functions.base import Function, as_function
from jaxdecay.functions.domain import admit, widened
from jaxdecay.krylov import Approximation
from jaxdecay.krylov.admission import admit_on
from jaxdecay.krylov.chebyshev import Rounding, normalised
from jaxdecay.operators import Banded, Interval, Matrix, Operator, as_operator
from jaxdecay.operators.kronecker import add_intervals

RADIX = 8  # sums run as a tree of this many branches, which bounds their rounding


def diagonal(
    f: Function, A: Any, tol: Any = None, *, degree: int | None = None, progress: bool = False
) -> Approximation:
    """The diagonal of f(A), of shape `(n,)`; the one `.error` bounds each entry's.

    Under `jit` or `vmap`, pass `degree`. `progress` shows a tqdm bar.

    >>> variances = jd.diagonal(fn.inverse(), jd.Banded.toeplitz([4.0, -1.0], n=1000), 1e-9)
    >>> print(f"{variances.value[500]:.8f}")  # 1/√12
    0.28867513
    """
    A = as_operator(A)
    check_size(A.shape[0], "The diagonal", "Use jd.trace, or jd.column for single entries.")
    return _on_diagonal(f, A, tol, degree, progress, summed=False)


def trace(
    f: Function, A: Any, tol: Any = None, *, degree: int | None = None, progress: bool = False
) -> Approximation:
    """The trace of f(A), a scalar; with `fn.log()` it is the log-determinant.

    Under `jit` or `vmap`, pass `degree`: `jd.degree(f, A, tol / n)` reaches `tol`.

    >>> M = jd.Banded.toeplitz([4.0, -1.0], n=1000)
    >>> print(f"{jd.trace(fn.log(), jd.KroneckerSum(M, M, M), 1e-2).value:.8e}")
    2.46...e+09
    """
    return _on_diagonal(f, as_operator(A), tol, degree, progress, summed=True)


def _on_diagonal(
    f: Function, A: Operator, tol: Any, degree: int | None, progress: bool, summed: bool
) -> Approximation:
    n, factors = A.shape[0], A._factors()
    copies = n if summed else 1
    if len(factors) > 1:
        intervals = [_widened(factor._spectrum()) for factor in factors]
        f, lo, hi = admit(as_function(f), *add_intervals(intervals))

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
        f, lo, hi = admit_on(f, A)

        def plan(degree: int) -> tuple[Polynomial, Array]:
            p = polynomial(f, factors[0], lo, hi, degree)
            return p, _entry_error(p, copies)

        p, error, ok = within_tolerance(plan, f, lo, hi, tol, degree, copies)
        entries = _diagonals(p.B, _as_row(p.coefficients), progress)
        value = _finish(entries, p.coefficients, summed)
    return Approximation(*_poisoned(value, error, ok))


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
