"""The diagonal and the trace of f(A), by a polynomial."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdecay import _costs as costs
from jaxdecay._checks import MAX_DEGREE, MAX_ENTRIES, as_degree, check_size
from jaxdecay._numerics import eps
from jaxdecay._rounding import summing_error, tree_sum
from jaxdecay._tracing import (
    compiled,
    eagerly,
    frozen,
    host_value,
    on_device,
    poison,
)
from jaxdecay._types import Interval, Tol, Values
from jaxdecay.functions.domain import admit, widened
from jaxdecay.operators import Banded, Matrix, Operator
from jaxdecay.routes.polynomial import degrees
from jaxdecay.routes.polynomial.margins import with_margins, with_room
from jaxdecay.routes.polynomial.matrix import budget, timing
from jaxdecay.routes.polynomial.matrix.blocks import width_as_band
from jaxdecay.routes.polynomial.matrix.budget import suits_host
from jaxdecay.routes.polynomial.matrix.dropping import KnownMatrix
from jaxdecay.routes.polynomial.matrix.moments import Measure, mean_of_sum
from jaxdecay.routes.polynomial.matrix.probing import column_error, probed_entries, probes_for
from jaxdecay.routes.polynomial.matrix.tiles import band_form, band_polynomial
from jaxdecay.routes.polynomial.matrix.widths import widened_to
from jaxdecay.routes.polynomial.recurrence import Rounding, normalised
from jaxdecay.routes.polynomial.series import Series, series_seconds
from jaxdecay.routes.request import Request
from jaxdecay.routes.result import Approximation, checked
from jaxdecay.routes.route import Route
from jaxdecay.routes.targets import Diagonal
from jaxdecay.routes.tolerance import CUT, UNDROPPED_CUT, as_error, to_tolerance
from jaxdecay.spectra.attached import add_intervals, interval_of

NARROW = 2.0**-10  # beside its size; such an interval magnifies the rounding in a factor's moments


def routes(request: Request, target: Diagonal) -> Iterator[Route]:
    A, tolerance, copies = request.A, request.tolerance, request.A.shape[0] if target.summed else 1

    def run(tol: Tol) -> Approximation:
        return _by_polynomial(request, tol, target.summed)

    def at_degree() -> Approximation:
        return Approximation(
            *(eagerly(poison, x, request.ok) for x in checked(request.f, run(None)))
        )

    def ceiling() -> float:
        return copies * request.size

    def seconds() -> float:
        log_tol = degrees.log_tolerance(tolerance.first(ceiling), 1 / (2 * copies))
        if (needed := degrees.needed_degree(*request.admitted, log_tol)) > MAX_DEGREE:
            raise degrees.too_slow_error(request.f)
        return costs.COMPILE + series_seconds(request.admitted[0], needed) + _seconds(A, needed)

    if request.degree is not None:
        yield Route("polynomials", 0, at_degree)
    elif request.is_known:
        yield Route(
            "polynomials", costs.COMPILE, lambda: to_tolerance(run, tolerance, ceiling), seconds
        )


def _by_polynomial(request: Request, tol: Tol, summed: bool) -> Approximation:
    """The diagonal of f(A), or its sum."""
    A, degree, progress = request.A, request.degree, request.progress
    if len(A.grid) > 1:
        return _from_factors(request, tol, summed)
    f, lo, hi = with_room(request, degree)
    A, copies = A._factors()[0], A.shape[0] if summed else 1
    width, on_host = width_as_band(A), degree is None and suits_host(f, A, lo, hi)
    each = None if tol is None or degree is not None else float(host_value(tol)) / copies
    share = CUT if width and width > 1 else UNDROPPED_CUT
    if degree is None:
        series = budget.series_within(f, A, lo, hi, each, share)
    else:
        series = budget.series_of(f, lo, hi, degree)
    last = series.coefficients.size - 1
    if on_host:
        return _on_host(KnownMatrix(A, lo, hi, last, "diagonal", progress), series, each, summed)
    if width is None:
        B, error, parts = _for_probing(A, series, lo, hi)
        return _finished(_probed(B, parts, progress), error, series, None, summed)
    bands, rounding, position = band_form(A, lo, hi)
    if degree is None:
        slopes = budget.slopes_of(f, A, lo, hi, series)
        result = widened_to(each, bands, rounding, series, slopes, "diagonal", progress)
    else:  # a walk that returns to its start goes at most half as far
        working = min(last // 2 * width, A.shape[0] - 1)
        result = band_polynomial(
            bands, rounding, series.coefficients, working, None, "diagonal", progress
        )
    return _finished(result.kept, result.error, series, position, summed)


def _seconds(A: Operator, degree: int) -> float:
    """Roughly the warm time of `_by_polynomial` on two CPU cores; inf past a size limit."""
    factors = A._factors()
    if len(factors) > 1 and (degree + 1) ** 3 > MAX_ENTRIES:
        return math.inf
    if len(factors) == 1:
        return timing.seconds(factors[0], degree, diagonal=True)
    # Every step of a factor's probing adds to each of its moments.
    probes = (
        n * min(degree * m._narrow_width() + 1, n) for m, n in zip(factors, A.grid, strict=True)
    )
    merging = (len(factors) - 1) * (degree + 1)
    return costs.MOMENT_ENTRY * (degree + 1) ** 2 * (merging + sum(probes))


def _on_host(B: KnownMatrix, series: Series, tol: Tol, summed: bool) -> Approximation:
    parts = budget.real_parts(series.coefficients)
    room = budget.spare(tol, series, sum(map(B.error, parts))) / len(parts)
    entries, errors = zip(*(B.diagonal(part, room) for part in parts), strict=True)
    value = np.array([[math.fsum(part)] for part in entries] if summed else entries)
    value = value[0] if len(parts) == 1 else value[0] + 1j * value[1]
    error = (float(budget.uniform_error(series)) + sum(errors)) * (B.n if summed else 1)
    stored = np.asarray(value[0] if summed else value, series.coefficients.dtype)
    return Approximation(on_device(stored), as_error(error, B.dtype))


def _from_factors(request: Request, tol: Tol, summed: bool) -> Approximation:
    f, A, degree, progress = request.admitted[0], request.A, request.degree, request.progress
    n, factors = A.shape[0], A._factors()
    # The moments fill all the factors' intervals, though the sum may carry a narrower one.
    intervals = [_widened(interval_of(frozen(factor))) for factor in factors]
    f, lo, hi = admit(f, *add_intervals(intervals))
    if request.may_vary_matrix or any(float(b - a) < NARROW * abs(float(b)) for a, b in intervals):
        intervals = with_margins(f, (lo, hi), intervals, degree)
        f, lo, hi = admit(f, *add_intervals(intervals))
    if degree is None:
        each = None if tol is None else float(host_value(tol)) / (n if summed else 1)
        degree = budget.degree_for(f, A, lo, hi, each)
    degree, cure = as_degree(degree), "Raise tol, or improve the conditioning."
    check_size((degree + 1) ** 3, f"Degree {degree:,} on a Kronecker sum", cure)
    check_size((degree + 1) * max(*A.grid, 1 if summed else n // A.grid[-1]), "The moments", cure)
    measures = [
        _measure(*pair, degree, summed, progress) for pair in zip(factors, intervals, strict=True)
    ]
    series = budget.series_of(f, lo, hi, degree)
    return _scaled(*mean_of_sum(measures, series, Interval(lo, hi)), float(n) if summed else None)


def _probed(B: Operator, coefficients: Values, progress: bool) -> Array:
    """The diagonal of Σ_k coefficients[m, k] T_k(B), for each m."""
    # Columns more than the degree apart leave no mark on each other's diagonal entries.
    hops, every = coefficients.shape[1] // 2, np.arange(B.shape[0], dtype=np.int32)
    if isinstance(B, Banded):
        colours = every % min(2 * hops * B.bandwidth + 1, every.size)
    else:
        colours = probes_for(B, hops).colours
    return probed_entries(B, coefficients, colours, every, every, progress)


def _measure(
    factor: Matrix, interval: Interval, degree: int, summed: bool, progress: bool
) -> Measure:
    B, rounding = _normalised(factor, interval)
    moments = _probed(B, np.eye(degree + 1, dtype=interval.lo.dtype), progress)
    return _as_measure(moments, interval, rounding, summed)


def _sums(rows: Array) -> Array:
    return jax.vmap(lambda row: tree_sum(jnp, row))(rows)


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
    summing = jnp.full_like(interval.lo, (summing_error(moments[0]) + eps(moments)) * summed)
    return Measure(_sums(moments)[:, None] / n if summed else moments, interval, rounding, summing)


@compiled()
def _scaled(mean: Array, error: Array, n: float | None) -> Approximation:
    if n is not None:
        mean, error = n * mean[0], n * (error + eps(error) * jnp.abs(lax.stop_gradient(mean[0])))
    return Approximation(poison(mean, ~jnp.isnan(error)), error)


@compiled()
def _for_probing(
    A: Operator, series: Series, lo: Array, hi: Array
) -> tuple[Operator, Array, Array]:
    parts = jnp.stack(budget.real_parts(series.coefficients))
    B, error = column_error(A, series, lo, hi)
    return B, len(parts) * error, parts


@compiled("summed")
def _finished(
    rows: Array | list[Array],
    errors: Array,
    series: Series,
    position: np.ndarray | None,
    summed: bool,
) -> Approximation:
    rows = jnp.asarray(rows).real.reshape(len(rows), -1)
    error, n = budget.uniform_error(series) + errors.sum(), rows.shape[1]
    if summed:
        size = len(rows) * jnp.abs(lax.stop_gradient(series.coefficients)).sum()
        error = n * (error + summing_error(rows[0]) * size)
        rows = _sums(rows)
    elif position is not None:
        rows = rows[:, position]
    value = rows[0] if len(rows) == 1 else lax.complex(*rows)
    return Approximation(poison(value, ~jnp.isnan(error)), error)
