"""The diagonal and the trace of f(A), by a polynomial."""

import functools
import math
from collections.abc import Iterator

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, vmap, xp
from jaxdecay._core import costs
from jaxdecay._core.checks import MAX_ENTRIES, check_size
from jaxdecay._core.kernels import eagerly, in_a_few_passes, kernel, on_device
from jaxdecay._core.numerics import eps
from jaxdecay._core.rounding import summing_error, tree_sum
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.tracing import frozen
from jaxdecay._types import Interval, Tol, Values
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import admit, widened
from jaxdecay.operators import Banded, Matrix, Operator
from jaxdecay.spectra.attached import add_intervals, interval_of
from jaxdecay.values.polynomial.degrees import Approximand
from jaxdecay.values.polynomial.margins import admitted_with_margins, with_margins
from jaxdecay.values.polynomial.matrix import budget
from jaxdecay.values.polynomial.matrix.blocks import width_as_band
from jaxdecay.values.polynomial.matrix.budget import suits_host
from jaxdecay.values.polynomial.matrix.dropping import KnownMatrix
from jaxdecay.values.polynomial.matrix.estimate import dropping_seconds, matrix_seconds
from jaxdecay.values.polynomial.matrix.moments import Measure, mean_of_sum
from jaxdecay.values.polynomial.matrix.probing import column_error, probed_entries, probes_for
from jaxdecay.values.polynomial.matrix.tiles import band_form, band_polynomial
from jaxdecay.values.polynomial.matrix.widths import widened_to
from jaxdecay.values.polynomial.planner import Job, Planner
from jaxdecay.values.polynomial.rounding import Rounding, normalised
from jaxdecay.values.polynomial.scheme import Scheme
from jaxdecay.values.polynomial.series import Series
from jaxdecay.values.request import Request
from jaxdecay.values.result import Approximation, checked
from jaxdecay.values.route import Route
from jaxdecay.values.targets import Diagonal
from jaxdecay.values.tolerance import CUT, UNDROPPED_CUT, as_error

NARROW = 2.0**-10  # beside its size; such an interval magnifies the rounding in a factor's moments


def routes(request: Request, target: Diagonal) -> Iterator[Route]:
    """A probed polynomial's degree is a shape, so it must be given or known."""
    if request.degree is None and not request.is_known:
        return
    A = request.A
    copies = A.shape[0] if target.summed else 1
    is_sum = len(A.grid) > 1
    share = CUT if is_sum or (width_as_band(A._factors()[0]) or 0) > 1 else UNDROPPED_CUT
    intervals = functools.cache(lambda: _factor_intervals(request))

    @functools.cache
    def admitted() -> tuple[Function, Array, Array]:
        if is_sum:
            return admit(request.admitted[0], *add_intervals(intervals()))
        return admitted_with_margins(request, request.degree)

    def run(scheme: Scheme, tol: Tol) -> Approximation:
        degree = scheme.known_degree
        if is_sum:
            result = _from_factors(request, admitted(), intervals(), degree, target.summed)
        else:
            each = None if tol is None else float(tol) / copies
            series = budget.series_of(*admitted(), degree)
            series = budget.shortened(series, each and share * each, request)
            result = _of_one_matrix(request, admitted(), series, each, target.summed)
        if request.degree is None:
            return result
        return Approximation(*(eagerly(poison, x, request.ok) for x in checked(request.f, result)))

    @functools.cache  # it may try columns
    def seconds(degree: int) -> float:
        if is_sum or not request.is_plain:
            return _seconds(A, degree)
        tol = planner.first_known_tolerance()
        series = functools.partial(budget.series_of, *admitted(), degree)
        each = None if tol is None else tol / copies
        return dropping_seconds(A._factors()[0], admitted()[1:], degree, True, each, series)

    job = Job(
        run,
        seconds,
        share if is_sum else budget.planned_share(request, share),
        lambda: Approximand(*admitted()),
        log_scale=math.log(copies),
        host_seconds=functools.partial(_host_seconds, A) if is_sum else seconds,
    )
    planner = Planner(request, job)
    yield planner.route()


def _of_one_matrix(
    request: Request,
    admitted: tuple[Function, Array, Array],
    series: Series,
    tol: Tol,
    summed: bool,
) -> Approximation:
    """Return the diagonal of the series, or its sum. The tolerance is each entry's."""
    f, lo, hi = admitted
    A = request.A._factors()[0]
    progress = request.progress
    width = width_as_band(A)
    degree = series.coefficients.size - 1
    if request.degree is None and suits_host(f, A, lo, hi):
        return _on_host(KnownMatrix(A, lo, hi, degree, "diagonal", progress), series, tol, summed)
    if width is None:
        B, error, parts = _for_probing(A, series, lo, hi)
        return _finished(_probed(B, parts, progress), error, series, None, summed)
    bands, rounding, position = band_form(A, lo, hi)
    if request.degree is None:
        slopes = budget.slopes_of(f, A, lo, hi, series)
        result = widened_to(tol, bands, rounding, series, slopes, "diagonal", progress)
    else:  # a walk that returns to its start goes at most half as far
        working = min(degree // 2 * width, A.shape[0] - 1)
        result = band_polynomial(
            bands, rounding, series.coefficients, working, None, "diagonal", progress
        )
    return _finished(result.kept, result.error, series, position, summed)


def _seconds(A: Operator, degree: int) -> float:
    """Return the rough warm time of the kernel on two CPU cores, or inf past a size limit."""
    factors = A._factors()
    if len(factors) > 1 and (degree + 1) ** 3 > MAX_ENTRIES:
        return math.inf
    if len(factors) == 1:
        return matrix_seconds(factors[0], degree, diagonal=True)
    # Every step of a factor's probing adds to each of its moments.
    probes = (
        n * min(degree * m._narrow_width() + 1, n) for m, n in zip(factors, A.grid, strict=True)
    )
    merging = (len(factors) - 1) * (degree + 1)
    return costs.MOMENT_ENTRY * (degree + 1) ** 2 * (merging + sum(probes))


def _host_seconds(A: Operator, degree: int) -> float:
    return costs.host_products(len(A.grid) * degree, 0) + costs.HOST_SLOWNESS * _seconds(A, degree)


def _on_host(B: KnownMatrix, series: Series, tol: Tol, summed: bool) -> Approximation:
    parts = budget.real_parts(series.coefficients)
    error_budget = budget.remaining(tol, series, sum(map(B.error, parts))) / len(parts)
    entries, errors = zip(*(B.diagonal(part, error_budget) for part in parts), strict=True)
    value = np.array([[math.fsum(part)] for part in entries] if summed else entries)
    value = value[0] if len(parts) == 1 else value[0] + 1j * value[1]
    error = (float(budget.uniform_error(series)) + sum(errors)) * (B.n if summed else 1)
    stored = np.asarray(value[0] if summed else value, series.coefficients.dtype)
    return Approximation(on_device(stored), as_error(error, B.dtype))


def _factor_intervals(request: Request) -> list[Interval]:
    """The moments fill all the factors' intervals, though the sum may carry a narrower one."""
    intervals = [_widened(interval_of(frozen(factor))) for factor in request.A._factors()]
    if request.may_vary_matrix or any(
        float(hi) - float(lo) < NARROW * abs(float(hi)) for lo, hi in intervals
    ):
        f, lo, hi = admit(request.admitted[0], *add_intervals(intervals))
        return with_margins(f, (lo, hi), intervals, request.degree)
    return intervals


def _from_factors(
    request: Request,
    admitted: tuple[Function, Array, Array],
    intervals: list[Interval],
    degree: int,
    summed: bool,
) -> Approximation:
    f, lo, hi = admitted
    A = request.A
    n = A.shape[0]
    cure = "Raise tol, or improve the conditioning."
    check_size((degree + 1) ** 3, f"Degree {degree:,} on a Kronecker sum", cure)
    check_size((degree + 1) * max(*A.grid, 1 if summed else n // A.grid[-1]), "The moments", cure)
    measures = [
        _measure(*pair, degree, summed, request.progress)
        for pair in zip(A._factors(), intervals, strict=True)
    ]
    series = budget.series_of(f, lo, hi, degree)
    return _scaled(*mean_of_sum(measures, series, Interval(lo, hi)), float(n) if summed else None)


def _probed(B: Operator, coefficients: Values, progress: bool) -> Array:
    """Return the diagonal of Σ_k coefficients[m, k] T_k(B), for each m."""
    # Columns more than the degree apart leave no mark on each other's diagonal entries.
    hops = coefficients.shape[1] // 2
    every = np.arange(B.shape[0], dtype=np.int32)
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
    return vmap(lambda row: tree_sum(row))(rows)


@kernel()
def _widened(interval: Interval) -> Interval:
    return Interval(*widened(*interval))


@kernel(seconds=in_a_few_passes)
def _normalised(factor: Matrix, interval: Interval) -> tuple[Operator, Rounding]:
    return normalised(factor, *interval)


@kernel("summed", seconds=in_a_few_passes)
def _as_measure(rows: Array, interval: Interval, rounding: Rounding, summed: bool) -> Measure:
    moments = rows.real
    n = moments.shape[1]
    summing = xp.full_like(interval.lo, (summing_error(moments[0]) + eps(moments)) * summed)
    return Measure(_sums(moments)[:, None] / n if summed else moments, interval, rounding, summing)


@kernel(seconds=in_a_few_passes)
def _scaled(mean: Array, error: Array, n: float | None) -> Approximation:
    if n is not None:
        mean, error = n * mean[0], n * (error + eps(error) * xp.abs(lax.stop_gradient(mean[0])))
    return Approximation(poison(mean, ~xp.isnan(error)), error)


@kernel(seconds=in_a_few_passes)
def _for_probing(
    A: Operator, series: Series, lo: Array, hi: Array
) -> tuple[Operator, Array, Array]:
    parts = xp.stack(budget.real_parts(series.coefficients))
    B, error = column_error(A, series, lo, hi)
    return B, len(parts) * error, parts


@kernel("summed", seconds=in_a_few_passes)
def _finished(
    rows: Array | list[Array],
    errors: Array,
    series: Series,
    position: np.ndarray | None,
    summed: bool,
) -> Approximation:
    rows = xp.asarray(rows).real.reshape(len(rows), -1)
    error = budget.uniform_error(series) + errors.sum()
    n = rows.shape[1]
    if summed:
        size = len(rows) * xp.abs(lax.stop_gradient(series.coefficients)).sum()
        error = n * (error + summing_error(rows[0]) * size)
        rows = _sums(rows)
    elif position is not None:
        rows = rows[:, position]
    value = rows[0] if len(rows) == 1 else lax.complex(*rows)
    return Approximation(poison(value, ~xp.isnan(error)), error)
