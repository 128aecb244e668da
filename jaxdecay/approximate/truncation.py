"""A banded or sparse f(A) with a certified error."""

import functools
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxdecay._boundary import public
from jaxdecay._checks import MAX_SPARSE_ENTRIES, Flag, as_count, as_degree, check_size
from jaxdecay._numerics import eps, real_dtype
from jaxdecay._tracing import compiled, frozen, is_traced, poison
from jaxdecay.approximate import budget
from jaxdecay.approximate.blocks import skewed, width_as_band
from jaxdecay.approximate.dropping import KnownMatrix, suits_host
from jaxdecay.approximate.pair import ComplexPair
from jaxdecay.approximate.probing import balls_of, column_error, probed_entries, probes_for
from jaxdecay.approximate.sweeps import counted
from jaxdecay.approximate.tiles import Bands, band_form, band_polynomial, widened_to
from jaxdecay.approximate.timing import seconds
from jaxdecay.approximate.trimming import (
    from_bands,
    from_entries,
    norm_of_bands,
    with_bands,
)
from jaxdecay.functions.base import Function
from jaxdecay.krylov import Approximation
from jaxdecay.krylov.columns import block_routes
from jaxdecay.krylov.eigenvectors import MAX_DENSE
from jaxdecay.krylov.requests import checked, lengths
from jaxdecay.krylov.routes import COMPILE_SECONDS, Route, cheapest
from jaxdecay.krylov.series import Series
from jaxdecay.krylov.task import Task
from jaxdecay.krylov.tolerance import Goal, to_tolerance
from jaxdecay.operators import Banded, Operator, Sparse, Triangle, as_operator
from jaxdecay.operators.solvers import stored_entries

POWER_STEPS = 4  # for the size that `rtol` refers to


@public
def truncate(
    f: Function,
    A: Any,
    tol: Any = None,
    *,
    rtol: Any = None,
    norm: int | str = 2,
    degree: int | None = None,
    radius: Any = None,
    progress: bool = False,
) -> Approximation:
    """An `(n, n)` operator within `tol` of f(A): `Banded` if A is, else `Sparse`.

    The error is in the 2-norm; with `norm="max"` it is each entry's, which keeps fewer. If f takes
    complex values, the result is a pair `real + 1j * imag` that multiplies and converts in the
    same way. Under `jit` or `vmap`, pass `degree`, or a `radius` in the units of `jd.radius`, or
    both; `.error` then tells what they achieved. `progress` shows a tqdm bar.

    >>> root = jd.truncate(fn.power(-0.5), jd.Banded.toeplitz([4.0, -1.0], n=1000), 1e-8)
    >>> root.value, bool(root.error <= 1e-8)
    (Banded(n=1000, bandwidth=..., dtype=float64), True)
    """
    if not isinstance(norm, int | str) or norm not in (2, "2", "max"):
        raise ValueError(f'Unknown norm {norm!r}; choose 2, or "max" for each entry.')
    A, kind = as_operator(A), str(norm)
    task = Task(f, A, Goal(tol, rtol, lambda value: _size(value.to_scipy(), kind)))
    A, goal, n = A._factors()[0] if len(A.grid) == 1 else A, task.goal, A.shape[0]
    if len(A.grid) > 1:
        check_size(stored_entries(A) / 2, "The sparse result", budget.CURE, MAX_SPARSE_ENTRIES)
    if degree is not None or radius is not None:
        degree, radius = _shape_for(A, degree, radius)
        (f, lo, hi), ok = task.with_room(degree), task.ok
        series = budget.series_of(f, lo, hi, degree)
        series = _poisoned(series, ok) if is_traced(frozen((series, ok))) else series
        return checked(f, _of_fixed_shape(A, series, lo, hi, radius, kind, progress))

    if not task.is_known and (
        rtol is not None or goal.is_traced or is_traced(frozen(task.admitted))
    ):
        raise TypeError(
            "The width of the result must be static, but here it depends on values traced by jit "
            "or vmap. Pass radius=... or degree=..., for instance jd.radius(f, A, tol) on typical "
            "values outside; .error then tells what it achieved."
        )

    def by_polynomial(tol: Any) -> Approximation:
        f, lo, hi = task.with_room()
        on_host = suits_host(f, A, lo, hi)
        share = budget.CUT if on_host or width_as_band(A) is not None else budget.UNDROPPED_CUT
        series = budget.series_within(f, A, lo, hi, tol, share)
        if on_host:
            return _on_host(A, series, lo, hi, tol, kind, progress)
        return _on_device(
            A, series, budget.slopes_of(f, lo, hi, series), lo, hi, tol, kind, progress
        )

    def estimate() -> float:
        f, lo, hi = task.admitted
        degree = budget.degree_for(f, A, lo, hi, goal.first(lambda: task.size))
        return COMPILE_SECONDS + seconds(A, degree, diagonal=False)

    run = functools.partial(to_tolerance, by_polynomial, goal, lambda: task.size)
    routes = [Route("polynomials", COMPILE_SECONDS, run, estimate)]
    if task.is_plain and n <= MAX_DENSE:
        # The columns' errors add up to a Frobenius norm, and leave most of `tol` for trimming.
        spread = (n**0.5 if kind == "2" else 1) / budget.DROPPED
        finish = functools.partial(_from_dense, task, A, kind, progress)
        routes += itertools.chain(
            *block_routes(task, lambda: np.eye(n, dtype=real_dtype(A.dtype)), n, spread, finish)
        )
    return cheapest(
        routes, 'Raise tol, pass norm="max", or use jd.apply or jd.entry.', goal.is_default
    )


def _from_dense(
    task: Task, A: Operator, norm: str, progress: bool, block: Approximation
) -> Approximation:
    """All of f(A), with an error for each column, trimmed."""
    (whole, errors), n, goal = map(np.asarray, block), A.shape[0], task.goal
    each = errors.astype(float) + 2 * eps(errors) * lengths(whole, 0)
    error = float(lengths(each, 0) if norm == "2" else each.max())
    if not np.isfinite(error):
        return block
    parts = [whole / 2 + whole.conj().T / 2]
    if np.iscomplexobj(whole) and (
        A.dtype.kind != "c" or _complex_values(*task.admitted) is not None
    ):
        parts.append((whole / 2 - whole.conj().T / 2) / 1j)
    size = (
        0 if goal.rtol is None else max(_size(scipy.sparse.csr_array(whole), norm) / 2 - error, 0)
    )
    room = error if goal.is_default else (goal.absolute(size) - error) / budget.MEASURED
    matrices = []
    for part in counted(parts, progress):
        square = part if A.dtype.kind == "c" else part.real
        bands = skewed(np, np.pad(square.T, ((0, 0), (0, n))), n).T
        matrix, cut = from_bands(A, bands, None, room / len(parts), norm)
        matrices.append(matrix)
        error += cut
    return _result(matrices, budget.as_error(error, A.dtype))


@compiled()
def _complex_values(f: Function, lo: Array, hi: Array) -> tuple[()] | None:
    """() if f takes complex values. The answer is a pytree's structure, so static."""
    return () if jnp.iscomplexobj(f._prepared(lo, hi)._value(lo[None])) else None


def _size(matrix: Any, norm: str) -> float:
    """A lower bound on the norm."""
    sizes = abs(matrix)
    largest = float(sizes.max())
    if norm == "max" or largest == 0:
        return largest
    unit, v = matrix / largest, np.zeros(matrix.shape[0])
    v[sizes.indices[sizes.data.argmax()]] = 1
    for _ in range(POWER_STEPS):
        v = unit.conj().T @ (unit @ v)
        v /= np.linalg.norm(v)
    return largest * float(np.linalg.norm(unit @ v))


def _shape_for(A: Operator, degree: Any, radius: Any) -> tuple[int, int | None]:
    """The degree, and the radius as an offset in a `Banded` or else in hops."""
    degree = None if degree is None else as_degree(degree)
    if radius is None:
        return degree, None  # type: ignore[return-value]
    parts = radius if isinstance(radius, tuple) else (radius,) * len(A.grid)
    if len(parts) != len(A.grid):
        raise ValueError(f"radius must be one integer, or one for each factor of {A.grid}.")
    radii, width = [as_count(part, "radius") for part in parts], width_as_band(A)
    if width is None:
        hops = max(-(-r // factor._stride) for r, factor in zip(radii, A._factors(), strict=True))
        return (hops if degree is None else min(degree, hops)), None
    # A higher degree still improves the entries that are kept.
    offset = radii[0] if isinstance(A, Banded) else max(min(radii[0] * width, A.shape[0]), radii[0])
    return (as_degree(offset) if degree is None else degree), radii[0]


def _on_host(
    A: Operator, series: Series, lo: Array, hi: Array, tol: Any, norm: str, progress: bool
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
    return _result(matrices, budget.as_error(total, A.dtype))


def _on_device(
    A: Operator,
    series: Series,
    slopes: Any,
    lo: Array,
    hi: Array,
    tol: Any,
    norm: str,
    progress: bool,
) -> Approximation:
    """For values that are known, but do not suit the host; or for a known interval."""
    width = width_as_band(A)
    if width is None or is_traced(frozen(A)):
        return _of_fixed_shape(A, series, lo, hi, None, norm, progress)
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
) -> Approximation:
    """The pattern depends on no value, so this can be traced."""
    n, degree, width = A.shape[0], series.coefficients.size - 1, width_as_band(A)
    if width is None:
        probes = probes_for(A, degree)
        B, error, coefficients = _for_probing(A, series, lo, hi, probes.largest, norm)
        below = scipy.sparse.tril(probes.balls, -1, format="coo").coords
        rows, columns = (np.concatenate([np.arange(n, dtype=np.int32), part]) for part in below)
        entries = probed_entries(B, coefficients, probes.colours, rows, columns, progress)
        return _result([Sparse(Triangle(*part, *below)) for part in _split(entries, n)], error)
    reach, banded = min(degree * width, n - 1), isinstance(A, Banded)
    kept = reach if radius is None else min(radius if banded else radius * width, reach)
    pattern = None if banded else balls_of(A, degree if radius is None else min(degree, radius))
    bands, rounding, position = band_form(A, lo, hi)
    working = min(2 * (kept + width), reach)
    result = band_polynomial(bands, rounding, series.coefficients, working, kept, norm, progress)
    return _from_band(A, result, series, position, pattern, norm)


def _from_band(
    A: Operator, result: Bands, series: Series, position: Any, pattern: Any, norm: str
) -> Approximation:
    """The bands as an operator of A's kind; for a `Sparse`, their entries in `pattern`."""
    if isinstance(A, Banded):
        error = _error(result.error, result.beyond, series, norm)
        return _result([with_bands(A, part) for part in result.kept], error)
    below = scipy.sparse.tril(pattern, -1, format="coo").coords
    parts, beyond = _picked(result, position, *(position[end] for end in below))
    error = _error(result.error, beyond, series, norm)
    return _result([Sparse(Triangle(*part, *below)) for part in parts], error)


def _result(parts: list[Any], error: Array) -> Approximation:
    return Approximation(parts[0] if len(parts) == 1 else ComplexPair(*parts), error)


@compiled("norm")
def _error(errors: Array, beyond: Array, series: Series, norm: str) -> Array:
    return budget.uniform_error(series) + (errors + norm_of_bands(beyond, norm)).sum()


@compiled()
def _picked(result: Bands, position: Any, rows: Any, columns: Any) -> tuple[Any, Array]:
    """The diagonal and these entries of each part, and the largest that is left on each band."""
    bands = jnp.stack(result.kept)
    at = slice(None), abs(rows - columns), jnp.minimum(rows, columns)
    values = jnp.where(rows > columns, bands[at], bands[at].conj())
    left = budget.MEASURED * jnp.abs(frozen(bands).at[at].set(0)).max(axis=2)[:, 1:]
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
