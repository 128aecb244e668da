"""A banded or sparse f(A) with a certified error."""

import functools
from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxdecay import _costs as costs
from jaxdecay._checks import as_degree
from jaxdecay._numerics import max_or_nan
from jaxdecay._tracing import compiled, frozen, host_value, poison, standard_numerics
from jaxdecay._types import AnyArray, Flag, SciPyMatrix, Tol, Values
from jaxdecay.functions.base import Function
from jaxdecay.operators import Banded, Operator, Sparse, Triangle
from jaxdecay.routes.polynomial.degrees import log_tolerance, needed_degree
from jaxdecay.routes.polynomial.iterate import Scheme
from jaxdecay.routes.polynomial.margins import with_room
from jaxdecay.routes.polynomial.matrix import budget
from jaxdecay.routes.polynomial.matrix.blocks import width_as_band
from jaxdecay.routes.polynomial.matrix.budget import suits_host
from jaxdecay.routes.polynomial.matrix.dropping import KnownMatrix
from jaxdecay.routes.polynomial.matrix.probing import (
    balls_of,
    column_error,
    probed_entries,
    probes_for,
)
from jaxdecay.routes.polynomial.matrix.tiles import Bands, band_form, band_polynomial
from jaxdecay.routes.polynomial.matrix.timing import seconds
from jaxdecay.routes.polynomial.matrix.widths import widened_to
from jaxdecay.routes.polynomial.series import Series, series_seconds
from jaxdecay.routes.request import Request
from jaxdecay.routes.result import Approximation, checked
from jaxdecay.routes.route import Route
from jaxdecay.routes.targets import Truncated
from jaxdecay.routes.tolerance import (
    CUT,
    MEASURED,
    UNDROPPED_CUT,
    as_error,
    to_tolerance,
)
from jaxdecay.routes.trimming import as_result, from_bands, from_entries, norm_of_bands


def routes(request: Request, target: Truncated) -> Iterator[Route]:
    A, tolerance, norm, progress = request.A, request.tolerance, target.norm, request.progress

    def of_fixed_shape() -> Approximation:
        degree, radius = _shape_for(A, request.degree, target.radius)
        # Within a band's radius, a higher degree still improves the entries.
        may_rise = request.degree is None and radius is not None and not tolerance.is_default
        f, lo, hi = with_room(request, None if may_rise else degree)

        def run(series: Series, steps: Array | None = None) -> Approximation:
            series = series if request.is_known else _poisoned(series, request.ok)
            return checked(f, _of_fixed_shape(A, series, lo, hi, radius, norm, progress, steps))

        if may_rise and not request.is_known:
            return _at_traced_degree(request, f, lo, hi, degree, run)
        if may_rise:
            tol = tolerance.first(lambda: request.size)
            needed = needed_degree(f, lo, hi, log_tolerance(tol, CUT), request.may_vary)
            degree = max(degree, min(needed, request.max_degree))
        return run(budget.series_of(f, lo, hi, degree))

    @functools.cache
    def series_for(tol: float | None) -> tuple[Function, Array, Array, Series]:
        f, lo, hi = with_room(request, keeps_known=True)
        drops = suits_host(f, A, lo, hi) or width_as_band(A) is not None
        return f, lo, hi, budget.series_within(f, A, lo, hi, tol, CUT if drops else UNDROPPED_CUT)

    def within(tol: Tol) -> Approximation:
        f, lo, hi, series = series_for(_as_number(tol))
        if suits_host(f, A, lo, hi):
            return _on_host(A, series, lo, hi, tol, norm, progress)
        if not request.knows_matrix or width_as_band(A) is None:
            return _of_fixed_shape(A, series, lo, hi, None, norm, progress)
        return _on_device(
            A, series, budget.slopes_of(f, A, lo, hi, series), lo, hi, tol, norm, progress
        )

    def first_tolerance() -> float | None:
        return _as_number(tolerance.first(lambda: request.size))

    def series_alone() -> float:
        f, lo, hi = request.admitted
        degree = budget.degree_for(f, A, lo, hi, first_tolerance()) if series_seconds(f, 1) else 0
        return costs.COMPILE + series_seconds(f, degree)

    def estimate() -> float:
        series = series_for(first_tolerance())[-1]
        return costs.COMPILE + seconds(A, series.coefficients.size - 1, diagonal=False)

    if request.degree is not None or target.radius is not None:
        yield Route("polynomials", 0, of_fixed_shape)
    elif request.can_fix_degree:
        run = functools.partial(to_tolerance, within, tolerance, lambda: request.size)
        yield Route("polynomials", costs.COMPILE, run, series_alone, estimate)
    else:
        raise TypeError(
            "The width of the result must be static, but here it depends on values traced by jit "
            "or vmap. Pass radius=... or degree=..., for instance jd.radius(f, A, tol) on typical "
            "values outside; .error then tells what it achieved."
        )


def _as_number(tol: Tol) -> float | None:
    return None if tol is None else float(host_value(tol))


def _at_traced_degree(
    request: Request,
    f: Function,
    lo: Array,
    hi: Array,
    least: int,
    run: Callable[[Series, Array], Approximation],
) -> Approximation:
    """The radius limits the accuracy anyway, so a degree past `max_degree` stops there."""
    most, (tol, rtol, _) = max(least, request.max_degree), request.tolerance
    with standard_numerics():
        logs = [
            x + y
            for x, y in ((log_tolerance(tol, CUT), 0), (log_tolerance(rtol, CUT), request.log_size))
            if x is not None
        ]
        needed = needed_degree(
            f, lo, hi, functools.reduce(jnp.maximum, logs), request.differentiated
        )
        steps = jnp.where(jnp.isnan(lo), 0, jnp.clip(needed, least, most)).astype(jnp.int32)
    scheme = Scheme("chebyshev", most, steps, skips=True, relative=False)
    return run(scheme.expansion(f, lo, hi).series, steps)


def _shape_for(
    A: Operator, degree: int | None, radii: tuple[int, ...] | None
) -> tuple[int, int | None]:
    """The degree, and the radius as an offset in a `Banded` or else in hops."""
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
    room = budget.spare(tol, series, sum(map(B.error, parts))) / len(parts)
    matrices, total = [], float(budget.uniform_error(series))
    for part in parts:
        if B.is_band:
            bands, error = B.bands(part, room)
            matrix, cut = from_bands(A, bands, B.position, room + B.error(part) - error, norm)
        else:
            lower, error, lost = B.entries(part, room)
            matrix, cut = from_entries(lower, room + B.error(part) - error, norm, lost)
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
    """For a band whose values are known, but do not suit the host."""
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
    n, degree, width = A.shape[0], series.coefficients.size - 1, width_as_band(A)
    if width is None:
        probes = probes_for(A, degree)
        B, error, coefficients = _for_probing(A, series, lo, hi, probes.largest, norm)
        below = scipy.sparse.tril(probes.balls, -1, format="coo").coords
        rows, columns = (np.concatenate([np.arange(n, dtype=np.int32), part]) for part in below)
        entries = probed_entries(B, coefficients, probes.colours, rows, columns, progress)
        return as_result([Sparse(Triangle(*part, *below)) for part in _split(entries, n)], error)
    reach, banded = min(degree * width, n - 1), isinstance(A, Banded)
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
    """The bands as an operator of A's kind; for a `Sparse`, their entries in `pattern`."""
    if isinstance(A, Banded):
        error = _error(result.error, result.beyond, series, norm)
        return as_result([Banded._unchecked(part) for part in result.kept], error)
    below = scipy.sparse.tril(pattern, -1, format="coo").coords
    parts, beyond = _picked(result, position, *(position[end] for end in below))
    error = _error(result.error, beyond, series, norm)
    return as_result([Sparse(Triangle(*part, *below)) for part in parts], error)


@compiled("norm")
def _error(errors: Array, beyond: Array, series: Series, norm: str) -> Array:
    return budget.uniform_error(series) + (errors + norm_of_bands(beyond, norm)).sum()


@compiled()
def _picked(
    result: Bands, position: AnyArray, rows: AnyArray, columns: AnyArray
) -> tuple[list[tuple[Array, Array]], Array]:
    """The diagonal and these entries of each part, and the largest that is left on each band."""
    bands = jnp.stack(result.kept)
    at = slice(None), abs(rows - columns), jnp.minimum(rows, columns)
    values = jnp.where(rows > columns, bands[at], bands[at].conj())
    left = MEASURED * max_or_nan(jnp.abs(frozen(bands).at[at].set(0)), axis=2)[:, 1:]
    parts = list(zip(bands[:, 0, position].real, values, strict=True))
    return parts, jnp.concatenate([left, result.beyond], axis=1)


@compiled()
def _poisoned(series: Series, ok: Flag) -> Series:
    """Bad input shows in every entry, if it shows in the coefficients."""
    ok = ok & ~jnp.isnan(budget.uniform_error(series))
    return series._replace(coefficients=poison(series.coefficients, ok))


@compiled("norm")
def _for_probing(
    A: Operator, series: Series, lo: Array, hi: Array, longest: int, norm: str
) -> tuple[Operator, Array, Array]:
    """A triangle whose lines have errors ≤ e in the 2-norm, and ≤ w entries, has norm ≤ e√w."""
    B, rounding = column_error(A, series, lo, hi)
    parts = jnp.stack(budget.real_parts(series.coefficients))
    triangles = 2 * jnp.sqrt(jnp.asarray(longest, rounding.dtype)) if norm == "2" else 1
    return B, budget.uniform_error(series) + len(parts) * triangles * rounding, parts


@compiled("n")
def _split(entries: Array, n: int) -> list[tuple[Array, Array]]:
    return [(part[:n].real, part[n:]) for part in entries]
