"""The routes by shifted solves: SuperLU for plain values, block Cholesky for any others."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdecay._checks import as_count
from jaxdecay._numerics import eps, real_dtype, tiny
from jaxdecay._tracing import compiled, frozen, known, poison
from jaxdecay.functions.gapped import Gapped, parts_of_kind
from jaxdecay.functions.powers import Log
from jaxdecay.krylov import rational
from jaxdecay.krylov.fractions import fitted, terms_of
from jaxdecay.krylov.rational import Part, Spectrum
from jaxdecay.krylov.result import Approximation
from jaxdecay.krylov.routes import COMPILE_SECONDS, Route
from jaxdecay.krylov.task import Task
from jaxdecay.krylov.tolerance import OutOfReachError, to_tolerance
from jaxdecay.linalg.band_solver import MAX_BAND
from jaxdecay.linalg.superlu import HostSolver
from jaxdecay.linalg.symbolic import MAX_FILL, pattern_of
from jaxdecay.operators import Matrix, Operator, solvers

HOST_ROW_SECONDS = 2e-6  # ordering on the host, for each row
SOLVE_SECONDS = 1e-8  # one column and its residual, for each entry of the factor
INVERSE_COST = 4  # the diagonal of an inverse, in factorisations
BADLY_SCALED = 100  # past this spread of the diagonal, errors are weighted by it
USELESS = 0.1  # an error of this share of the result's greatest size is not settled for
BLOCK_ENTRIES = 2**22


class Solves:
    """The routes for one task; there are none unless f has a Cauchy measure.

    `poles` fixes how many a fitted function gets.
    """

    def __init__(self, task: Task, poles: int | None = None) -> None:
        self.task, self.poles = task, None if poles is None else as_count(poles, "degree")
        self.terms = terms_of(task.f._specialised()) or []

    def for_block(
        self,
        v: Callable[[], Any],
        columns: int,
        length: float,
        finish: Callable[[Approximation], Approximation],
    ) -> Iterator[Route]:
        """To `finish` of f(A) v, for the block `v()`, whose longest column has this `length`."""

        def run(on_host: bool, tol: Any) -> Approximation:
            parts = self._parts(None if tol is None else tol / length)
            return finish(Approximation(*self._block(on_host, parts, self._spectrum(), v())[:2]))

        return self._routes(run, 1, columns, length)

    def for_entries(
        self, v: Callable[[], Any], columns: int, finish: Callable[[Approximation], Approximation]
    ) -> Iterator[Route]:
        """To `finish` of f(A) v, with an error for each entry."""

        def run(on_host: bool, tol: Any) -> Approximation:
            value, _, errors = self._block(on_host, self._parts(tol), self._spectrum(True), v())
            return finish(Approximation(value, errors))

        return self._routes(run, 1, columns, 1.0)

    def for_diagonal(self, summed: bool) -> Iterator[Route]:
        """To the diagonal or the trace: from the factors, or else from every column."""
        task, n = self.task, self.task.A.shape[0]
        copies = n if summed else 1

        def from_factors(on_host: bool, tol: Any) -> Approximation:
            parts = self._parts(None if tol is None else tol / copies, summed)
            exact = all(part.fit is None for part in parts)
            # In single precision, the inverse alone cannot prove a large matrix definite.
            unaided = exact and (on_host or eps(task.A.dtype) < 1e-10)
            spectrum = Spectrum(-math.inf, math.inf) if unaided else self._spectrum()
            enough = n * eps(task.A.dtype) ** 0.4 if tol is None else tol
            if not on_host:
                return _band_diagonal(*self._for_bands, parts, spectrum, enough, task.ok, summed)
            result = self._on_host(rational.on_diagonal, parts, spectrum, summed, float(enough))
            value, error = (np.asarray(x) for x in result)
            return Approximation(
                *_rounded(value, _dtype(task.A, parts, True), (error, np.abs(value).max()))
            )

        def from_columns(_: bool, tol: Any) -> Approximation:
            parts, spectrum = self._parts(None if tol is None else tol / copies), self._spectrum()
            width, values, errors = max(BLOCK_ENTRIES // n, 1), [], []
            for first in range(0, n, width):
                units = np.eye(n, min(width, n - first), -first)
                block, _, each = self._on_host(rational.times_block, parts, spectrum, units)
                values.append(block.diagonal(-first).copy())
                errors.append(each.diagonal(-first).copy())
            value, error = np.concatenate(values), np.concatenate(errors)
            if summed:
                value = np.array(math.fsum(value.real) + 1j * math.fsum(value.imag))
                error = error.sum()
            sizes = error.max(), np.abs(value).max()
            return Approximation(*_rounded(np.asarray(value), _dtype(task.A, parts, True), sizes))

        if all(term.is_real for term in self.terms):
            logs = summed and all(isinstance(term.leaf, Log) for term in self.terms)
            yield from self._routes(from_factors, 1 if logs else INVERSE_COST, 0, copies, summed)
        yield from self._routes(from_columns, 1, n, copies, in_band=False)

    def _routes(
        self,
        run: Callable[[bool, Any], Approximation],
        factorisations: int,
        columns: int,
        scale: Any,
        summed: bool = False,
        in_band: bool = True,
    ) -> Iterator[Route]:
        """`run(on_host, tol)` both ways. The result is at most `scale` times ‖f(A)‖."""
        task, n = self.task, self.task.A.shape[0]
        if not self.terms or not solvers.can_assemble(task.A):
            return
        exact = all(term.is_exact(summed) for term in self.terms)
        # An exact result is made once, so a rough tolerance only says how well to bound its error.
        ceiling = (lambda: 0.0) if exact else (lambda: scale * task.size)

        missed_on_host: list[bool] = []

        def unresolved(error: np.ndarray) -> str:
            if task.f._doubts():
                return task.f._divergence_message()
            return (
                f"Shifted solves cannot resolve {task.admitted[0]!r} on this matrix in "
                f'{error.dtype}. Use float64, or method="chebyshev".'
            )

        def attempt(on_host: bool, tol: Any) -> Approximation:
            result = run(on_host, tol)
            error = known(result.error)
            if error is not None and not np.isfinite(error).all():
                raise OutOfReachError(unresolved(error))
            missed_on_host.append(on_host)
            # A fit can fail, and squaring the matrix loses digits.
            doubtful = not exact or (columns > 0 and not on_host)
            if doubtful and error is not None and task.is_known and self.poles is None:
                share = error.max(initial=0) / (scale * task.size + tiny(error))
                if share > USELESS and (task.goal.is_default or not task.goal.met_by(result)):
                    raise OutOfReachError(unresolved(error))
                if share > eps(error) ** 0.5 and task.goal.is_default:
                    raise OutOfReachError("Another route may be more accurate.", result)
            return result

        def meeting_goal(on_host: bool) -> Approximation:
            once = functools.partial(attempt, on_host)
            if self.poles is not None or not task.is_known:
                return once(task.goal.tol if task.goal.rtol is None else None)
            return (
                task.goal.demand(once(task.goal.first(ceiling)))
                if exact
                else to_tolerance(once, task.goal, ceiling)
            )

        def count() -> int:
            if exact or not task.is_known:
                return len(self.terms)
            tol = task.goal.first(ceiling)
            parts = frozen(self._parts(None if tol is None else tol / scale, summed))
            return sum(
                1 if p.fit is None else int(np.count_nonzero(np.asarray(p.fit.used))) for p in parts
            )

        def by_superlu() -> float:
            pattern = pattern_of(self._matrix)
            if pattern.fill > MAX_FILL:
                raise _too_large(pattern.fill, MAX_FILL)
            each = factorisations * pattern.factoring_seconds() + 5e-4
            return floor + count() * (each + columns * SOLVE_SECONDS * (pattern.fill + 8 * n))

        def by_band() -> float:
            if any(missed_on_host):  # bands would do no better
                return math.inf
            width = self._for_bands[0]._narrow_width() * (
                1 if all(t.is_real for t in self.terms) else 2
            )
            if n * (width + 1) > MAX_BAND:
                raise _too_large(n * (width + 1), MAX_BAND)
            each = factorisations * solvers.band_seconds(n, width)
            return compiling + count() * (each + columns * SOLVE_SECONDS * n * (width + 1))

        fitting = 0 if exact else 1.2 * COMPILE_SECONDS
        floor, compiling = fitting + HOST_ROW_SECONDS * n, fitting + COMPILE_SECONDS
        if task.is_plain:
            yield Route(
                "sparse factorisations",
                floor,
                lambda: meeting_goal(True),
                lambda: floor + pattern_of(self._matrix).ordering_seconds,
                by_superlu,
            )
        if in_band:
            floor_in_band = compiling + solvers.band_seconds(min(n, MAX_BAND), 0)
            yield Route("band factorisations", floor_in_band, lambda: meeting_goal(False), by_band)

    @functools.cached_property
    def _for_bands(self) -> tuple[Matrix, Array]:
        A = self.task.A._bare()
        return solvers.assembled(A), solvers.assembly_error(frozen(A))

    @functools.cached_property
    def _for_host(self) -> tuple[Any, float]:
        return solvers.on_host(self.task.A)

    @property
    def _matrix(self) -> Any:
        return self._for_host[0]

    @functools.cached_property
    def _host(self) -> HostSolver:
        solver = HostSolver(self._matrix, pattern_of(self._matrix).elimination)
        solver.slip = self._for_host[1]
        return solver

    def _on_host(self, compute: Callable[..., Any], *inputs: Any) -> Any:
        def widened(x: Any) -> Any:
            inexact = isinstance(x, Array) and x.dtype.kind in "fc"
            return np.asarray(x, np.result_type(x.dtype, float)) if inexact else x

        with np.errstate(all="ignore"):
            return compute(self._host, *jax.tree.map(widened, inputs))

    def _parts(self, tol: Any, summed: bool = False) -> list[Part]:
        parts = []
        for term in self.terms:
            fit = None
            if not term.is_exact(summed):
                sizes = [abs(c if (seen := known(c)) is None else seen) for c in term.multipliers]
                sizes = [size + (size == 0) for size in sizes]  # the derivative is not 0
                own = (
                    None
                    if tol is None
                    else tol / (len(self.terms) * frozen(math.prod(sizes)) + tiny(np.float32))
                )
                fit = fitted(term, *frozen(self.task.admitted[1:]), own, self.poles)
            logs = () if fit is None and isinstance(term.leaf, Log) else None
            parts.append(Part(term.multipliers, term.shifts, fit, logs))
        return parts

    def _spectrum(self, scaled: bool = False) -> Spectrum:
        f, lo, hi = frozen(self.task.admitted)
        matrix, *others = frozen(self.task.A)._factors()
        if not scaled and self.task.is_plain:
            diagonal = self._matrix.diagonal().real
            scaled = 0 < BADLY_SCALED * diagonal.min() < diagonal.max()
        scaled = scaled and not others and any(term.is_real for term in self.terms)
        gaps = tuple(term.gap for term in parts_of_kind(f, Gapped))
        return Spectrum(lo, hi, gaps, matrix._scaled_spectrum().lo if scaled else None)

    def _block(self, on_host: bool, parts: list[Part], spectrum: Spectrum, v: Any) -> Any:
        if not on_host:
            return _band_block(*self._for_bands, parts, spectrum, v)
        value, whole, each = self._on_host(rational.times_block, parts, spectrum, v)
        dtype = np.result_type(_dtype(self.task.A, parts), v.dtype)
        return _rounded(
            value, dtype, (whole, np.hypot.reduce(abs(value), initial=0)), (each, abs(value))
        )


def _too_large(entries: float, limit: int) -> OutOfReachError:
    return OutOfReachError(
        f"The factorisation would take {entries:.3g} entries, past the size limit of {limit:,}. "
        "Pass degree=... for a polynomial, which needs none; .error tells what it achieved."
    )


def _dtype(A: Operator, parts: list[Part], on_diagonal: bool = False) -> Any:
    """Poles come in conjugate pairs, so the result is real unless f or A is not."""
    numbers = [(p.multipliers, p.shifts, p.fit and p.fit.like) for p in parts]
    plain = real_dtype(A.dtype) if on_diagonal else A.dtype
    is_complex = any(map(jnp.iscomplexobj, jax.tree.leaves(numbers)))
    return np.result_type(plain, np.complex64) if is_complex else plain


def _narrowed(value: Any, dtype: Any) -> Any:
    return (value if np.dtype(dtype).kind == "c" else value.real).astype(dtype)


def _rounded(value: np.ndarray, dtype: Any, *errors: tuple[Any, Any]) -> list[Array]:
    """A result from the host in the caller's precision; each error comes with the value's size."""
    info = np.finfo(dtype)
    lost = info.tiny * value.size**0.5
    with np.errstate(over="ignore", under="ignore"):
        bounds = [
            (e + info.eps * size + lost * (e > 0)) * (1 + 2 * float(info.eps)) for e, size in errors
        ]
        value = _narrowed(value, dtype)
        overflow = 0 if np.isfinite(value).all() else np.inf
        return jax.device_put([value, *(np.asarray(b + overflow, info.dtype) for b in bounds)])


@compiled()
def _band_block(A: Matrix, slip: Array, parts: list[Part], spectrum: Spectrum, v: Array) -> Any:
    value, whole, each = rational.times_block(solvers.band_solver(A, slip), parts, spectrum, v)
    ok = jnp.isfinite(whole)
    value = _narrowed(value, jnp.result_type(_dtype(A, parts), v))
    return poison(value, ok), poison(whole, ok), poison(each, ok)


@compiled("summed")
def _band_diagonal(
    A: Matrix,
    slip: Array,
    parts: list[Part],
    spectrum: Spectrum,
    enough: Any,
    ok: Any,
    summed: bool,
) -> Approximation:
    value, error = rational.on_diagonal(
        solvers.band_solver(A, slip), parts, spectrum, summed, enough
    )
    ok = ok & jnp.isfinite(error)
    return Approximation(poison(_narrowed(value, _dtype(A, parts, True)), ok), poison(error, ok))
