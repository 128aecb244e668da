"""A banded or sparse f(A) with a certified error."""

import functools
from collections.abc import Iterator

import numpy as np
import scipy.sparse
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core import costs
from jaxdecay._core.checks import as_degree
from jaxdecay._core.kernels import in_a_few_passes, kernel
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._jax.tracing import frozen
from jaxdecay._types import AnyArray, Flag, SciPyMatrix, Tol, Values
from jaxdecay.operators import Banded, Operator, Sparse, Triangle
from jaxdecay.values.polynomial.degrees import Approximand, log_tolerance
from jaxdecay.values.polynomial.margins import admitted_with_margins
from jaxdecay.values.polynomial.matrix import budget
from jaxdecay.values.polynomial.matrix.blocks import width_as_band
from jaxdecay.values.polynomial.matrix.budget import suits_host
from jaxdecay.values.polynomial.matrix.dropping import KnownMatrix
from jaxdecay.values.polynomial.matrix.estimate import dropping_seconds, matrix_seconds
from jaxdecay.values.polynomial.matrix.probing import (
    balls_of,
    column_error,
    probed_entries,
    probes_for,
)
from jaxdecay.values.polynomial.matrix.tiles import Bands, band_form, band_polynomial
from jaxdecay.values.polynomial.matrix.widths import widened_to
from jaxdecay.values.polynomial.planner import NAME, Job, Planner
from jaxdecay.values.polynomial.scheme import Scheme
from jaxdecay.values.polynomial.series import Series
from jaxdecay.values.request import Request
from jaxdecay.values.result import Approximation, checked
from jaxdecay.values.route import Route
from jaxdecay.values.targets import Truncated
from jaxdecay.values.tolerance import (
    CUT,
    MEASURED,
    UNDROPPED_CUT,
    as_error,
)
from jaxdecay.values.trimming import as_result, from_bands, from_entries, norm_of_bands


def routes(request: Request, target: Truncated) -> Iterator[Route]:
    if request.degree is not None or target.radius is not None:
        yield Route(NAME, 0, functools.partial(_at_given_shape, request, target))
    elif request.can_fix_degree:
        yield _within_tolerance(request, target.norm)
    else:
        raise TypeError(
            "The width of the result must be static, but here it depends on values traced by jit "
            "or vmap. Pass radius=... or degree=..., for instance jd.radius(f, A, tol) on typical "
            "values outside; .error then tells what it achieved."
        )


def _within_tolerance(request: Request, norm: str) -> Route:
    A = request.A
    progress = request.progress
    admitted = functools.cache(lambda: admitted_with_margins(request))
    drops_entries = not request.may_vary or width_as_band(A) is not None
    share = CUT if drops_entries else UNDROPPED_CUT

    @functools.cache
    def series_for(degree: int, tol: float | None) -> Series:
        return budget.shortened(budget.series_of(*admitted(), degree), tol and share * tol, request)

    def run(scheme: Scheme, tol: Tol) -> Approximation:
        f, lo, hi = admitted()
        series = series_for(scheme.known_degree, tol)
        if suits_host(f, A, lo, hi):
            return _on_host(A, series, lo, hi, tol, norm, progress)
        if not request.knows_matrix or width_as_band(A) is None:
            return _of_fixed_shape(A, series, lo, hi, None, norm, progress)
        slopes = budget.slopes_of(f, A, lo, hi, series)
        return _on_device(A, series, slopes, lo, hi, tol, norm, progress)

    def from_coefficients() -> float:
        """The first estimate is that of the series alone, whose true length this one knows."""
        tol = planner.first_known_tolerance()
        series = series_for(planner.known_degree(tol), tol)
        degree = series.coefficients.size - 1
        if not request.is_plain:
            return costs.COMPILE + matrix_seconds(A, degree, diagonal=False)
        ends = admitted()[1:]
        dropping = dropping_seconds(A, ends, degree, False, tol, lambda: series)
        return request.set_up(costs.COMPILE) + dropping

    planned = budget.planned_share(request, share)
    job = Job(run, lambda _: 0.0, planned, lambda: Approximand(*admitted()))
    planner = Planner(request, job._replace(host_seconds=job.seconds))
    return planner.known_route()._replace(refine_again=from_coefficients)


def _at_given_shape(request: Request, target: Truncated) -> Approximation:
    """Within a band's radius, a degree that meets the tolerance still improves the entries.

    The radius limits the accuracy anyway, so a degree past `max_degree` stops there.
    """
    least, radius = _shape_for(request.A, request.degree, target.radius)
    may_rise = request.degree is None and radius is not None and not request.tolerance.is_default
    f, lo, hi = admitted_with_margins(request, None if may_rise else least)

    def run(scheme: Scheme, _: Tol) -> Approximation:
        steps = None
        if scheme.is_adaptive:
            series = scheme.expansion(f, lo, hi).series
            steps = xp.asarray(scheme.degree)
        else:
            series = budget.series_of(f, lo, hi, scheme.known_degree)
        series = series if request.is_known else _poisoned(series, request.ok)
        shape = radius, target.norm, request.progress, steps
        return checked(f, _of_fixed_shape(request.A, series, lo, hi, *shape))

    planner = Planner(request, Job(run, lambda _: 0.0, CUT, lambda: Approximand(f, lo, hi)))
    most = max(least, request.max_degree)
    if not may_rise:
        return run(planner.fixed_scheme(least), None)
    if request.is_known:
        needed = planner.degree_for(log_tolerance(planner.first_known_tolerance()))
        return run(planner.fixed_scheme(min(max(least, needed), most)), None)
    with standard_numerics():
        needed = planner.degree_for(planner.first_log_tolerance)
        degree = xp.where(xp.isnan(lo), 0, xp.clip(needed, least, most))
    return run(planner.adaptive_scheme(degree, most, False), None)


def _shape_for(
    A: Operator, degree: int | None, radii: tuple[int, ...] | None
) -> tuple[int, int | None]:
    """Return the degree, and the radius as an offset in a `Banded` or else in hops."""
    if radii is None:
        return degree or 0, None
    width = width_as_band(A)
    if width is None:
        hops = max(-(-r // factor._stride) for r, factor in zip(radii, A._factors(), strict=True))
        return (hops if degree is None else min(degree, hops)), None
    offset = radii[0] if isinstance(A, Banded) else max(min(radii[0] * width, A.shape[0]), radii[0])
    return (as_degree(offset) if degree is None else degree), radii[0]


def _on_host(
    A: Operator, series: Series, lo: Array, hi: Array, tol: Tol, norm: str, progress: bool
) -> Approximation:
    parts = budget.real_parts(series.coefficients)
    B = KnownMatrix(A, lo, hi, parts[0].size - 1, norm, progress)
    error_budget = budget.remaining(tol, series, sum(map(B.error, parts))) / len(parts)
    matrices = []
    total = float(budget.uniform_error(series))
    for part in parts:
        if B.is_band:
            bands, error = B.bands(part, error_budget)
            matrix, cut = from_bands(
                A, bands, B.position, error_budget + B.error(part) - error, norm
            )
        else:
            lower, error, lost = B.entries(part, error_budget)
            matrix, cut = from_entries(lower, error_budget + B.error(part) - error, norm, lost)
        matrices.append(matrix)
        total += error + cut
    return as_result(matrices, as_error(total, A.dtype))


def _on_device(
    A: Operator,
    series: Series,
    slopes: list[np.ndarray] | None,
    lo: Array,
    hi: Array,
    tol: Tol,
    norm: str,
    progress: bool,
) -> Approximation:
    """Truncate a band whose values are known, but do not suit the host."""
    bands, rounding, position = band_form(A, lo, hi)
    result = widened_to(tol, bands, rounding, series, slopes, norm, progress)
    kept = len(result.kept[0]) - 1
    pattern = None
    if not isinstance(A, Banded):
        band = scipy.sparse.dia_array(
            (np.ones((kept, A.shape[0]), bool), -1 - np.arange(kept)), A.shape
        )
        pattern = (band + band.T).tocsr()[position][:, position]
    return _from_band(A, result, series, position, pattern, norm)


def _of_fixed_shape(
    A: Operator,
    series: Series,
    lo: Array,
    hi: Array,
    radius: int | None,
    norm: str,
    progress: bool,
    steps: Array | None = None,
) -> Approximation:
    """The pattern depends on no value, so this can be traced."""
    n = A.shape[0]
    degree = series.coefficients.size - 1
    width = width_as_band(A)
    if width is None:
        probes = probes_for(A, degree)
        B, error, coefficients = _for_probing(A, series, lo, hi, probes.largest, norm)
        below = scipy.sparse.tril(probes.balls, -1, format="coo").coords
        rows, columns = (np.concatenate([np.arange(n, dtype=np.int32), part]) for part in below)
        entries = probed_entries(B, coefficients, probes.colours, rows, columns, progress)
        return as_result([Sparse(Triangle(*part, *below)) for part in _split(entries, n)], error)
    reach = min(degree * width, n - 1)
    banded = isinstance(A, Banded)
    kept = reach if radius is None else min(radius if banded else radius * width, reach)
    pattern = None if banded else balls_of(A, degree if radius is None else min(degree, radius))
    bands, rounding, position = band_form(A, lo, hi)
    working = min(2 * (kept + width), reach)
    result = band_polynomial(
        bands, rounding, series.coefficients, working, kept, norm, progress, steps
    )
    return _from_band(A, result, series, position, pattern, norm)


def _from_band(
    A: Operator, result: Bands, series: Series, position: Values, pattern: SciPyMatrix, norm: str
) -> Approximation:
    """Return the bands as an operator of A's kind. A `Sparse` gets their entries in `pattern`."""
    if isinstance(A, Banded):
        error = _error(result.error, result.beyond, series, norm)
        return as_result([Banded._unchecked(part) for part in result.kept], error)
    below = scipy.sparse.tril(pattern, -1, format="coo").coords
    parts, beyond = _picked(result, position, *(position[end] for end in below))
    error = _error(result.error, beyond, series, norm)
    return as_result([Sparse(Triangle(*part, *below)) for part in parts], error)


@kernel("norm")
def _error(errors: Array, beyond: Array, series: Series, norm: str) -> Array:
    return budget.uniform_error(series) + (errors + norm_of_bands(beyond, norm)).sum()


@kernel(seconds=in_a_few_passes)
def _picked(
    result: Bands, position: AnyArray, rows: AnyArray, columns: AnyArray
) -> tuple[list[tuple[Array, Array]], Array]:
    """Return each part's diagonal and these entries, and the largest left on each band."""
    bands = xp.stack(result.kept)
    at = slice(None), abs(rows - columns), xp.minimum(rows, columns)
    values = xp.where(rows > columns, bands[at], bands[at].conj())
    left = MEASURED * max_or_nan(xp.abs(frozen(bands).at[at].set(0)), axis=2)[:, 1:]
    parts = list(zip(bands[:, 0, position].real, values, strict=True))
    return parts, xp.concatenate([left, result.beyond], axis=1)


@kernel()
def _poisoned(series: Series, ok: Flag) -> Series:
    """Bad input shows in every entry, if it shows in the coefficients."""
    ok = ok & ~xp.isnan(budget.uniform_error(series))
    return series._replace(coefficients=poison(series.coefficients, ok))


@kernel("norm", seconds=in_a_few_passes)
def _for_probing(
    A: Operator, series: Series, lo: Array, hi: Array, longest: int, norm: str
) -> tuple[Operator, Array, Array]:
    """Return B, the error and the coefficients for probing.

    A triangle whose lines have errors ≤ e in the 2-norm, and ≤ w entries, has norm ≤ e√w.
    """
    B, rounding = column_error(A, series, lo, hi)
    parts = xp.stack(budget.real_parts(series.coefficients))
    triangles = 2 * xp.sqrt(xp.asarray(longest, rounding.dtype)) if norm == "2" else 1
    return B, budget.uniform_error(series) + len(parts) * triangles * rounding, parts


@kernel("n", seconds=in_a_few_passes)
def _split(entries: Array, n: int) -> list[tuple[Array, Array]]:
    return [(part[:n].real, part[n:]) for part in entries]
