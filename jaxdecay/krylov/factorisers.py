"""The two ways to run shifted solves: SuperLU for plain values, block Cholesky for any others."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdecay._checks import Flag
from jaxdecay._numerics import real_dtype
from jaxdecay._tracing import compiled, frozen, poison
from jaxdecay.krylov import rational
from jaxdecay.krylov.rational import Part, Spectrum
from jaxdecay.krylov.result import Approximation
from jaxdecay.krylov.routes import COMPILE_SECONDS
from jaxdecay.krylov.tolerance import OutOfReachError
from jaxdecay.linalg.band_solver import MAX_BAND
from jaxdecay.linalg.superlu import HostSolver
from jaxdecay.linalg.symbolic import MAX_FILL, MAX_ROWS, MAX_STORED, pattern_of
from jaxdecay.operators import Matrix, Operator, solvers

HOST_ROW_SECONDS = 2e-6  # ordering on the host, for each row
CALL_SECONDS = 5e-4  # SciPy's overhead in each factorisation
SOLVE_SECONDS = 1e-8  # one column and its residual, for each entry of the factor
RESIDUAL_ENTRIES = 8  # what a residual adds to those, for each row
BLOCK_ENTRIES = 2**22


class OnHost:
    """SuperLU in double precision, with the results rounded to the caller's."""

    name = "sparse factorisations"

    def __init__(self, A: Operator) -> None:
        self.A, self.floor = A, HOST_ROW_SECONDS * A.shape[0]

    @functools.cached_property
    def _assembled(self) -> tuple[Any, float]:
        return solvers.on_host(self.A)

    @property
    def matrix(self) -> Any:
        return self._assembled[0]

    def ordering_seconds(self) -> float:
        return pattern_of(self.matrix).ordering_seconds

    def pole_seconds(self, factorisations: int, columns: int) -> float:
        """The rough time for one pole."""
        pattern = pattern_of(self.matrix)
        if pattern.fill == math.inf:
            raise OutOfReachError(
                f"The matrix is past the size limit of a sparse factorisation: {MAX_ROWS:,} rows "
                f"and {MAX_STORED:,} entries. Pass degree=... for a polynomial, which needs none."
            )
        if pattern.fill > MAX_FILL:
            raise _too_large(pattern.fill, MAX_FILL)
        solving = columns * SOLVE_SECONDS * (pattern.fill + RESIDUAL_ENTRIES * self.A.shape[0])
        return factorisations * pattern.factoring_seconds() + CALL_SECONDS + solving

    def times_block(self, parts: list[Part], spectrum: Spectrum, v: Any) -> Sequence[Array]:
        """f(A) v, the error of each column, and that of each entry."""
        value, whole, each = self._run(rational.times_block, parts, spectrum, v)
        dtype = np.result_type(_dtype(self.A, parts), v.dtype)
        lengths = np.hypot.reduce(abs(value), initial=0)
        return _rounded(value, dtype, (whole, lengths), (each, abs(value)))

    def diagonal(
        self, parts: list[Part], spectrum: Spectrum, enough: Any, ok: Flag, summed: bool
    ) -> Approximation:
        """The diagonal or the trace, from the factors. Known values have passed `ok` already."""
        result = self._run(rational.on_diagonal, parts, spectrum, summed, float(enough))
        return self._as_diagonal(parts, *map(np.asarray, result))

    def diagonal_by_columns(
        self, parts: list[Part], spectrum: Spectrum, summed: bool
    ) -> Approximation:
        """The same from every column, which also serves complex poles and gaps."""
        n, values, errors = self.A.shape[0], [], []
        width = max(BLOCK_ENTRIES // n, 1)
        for first in range(0, n, width):
            units = np.eye(n, min(width, n - first), -first)
            block, _, each = self._run(rational.times_block, parts, spectrum, units)
            values.append(block.diagonal(-first).copy())
            errors.append(each.diagonal(-first).copy())
        value, error = np.concatenate(values), np.concatenate(errors)
        if summed:
            total = np.array(math.fsum(value.real) + 1j * math.fsum(value.imag))
            return self._as_diagonal(parts, total, error.sum())
        return self._as_diagonal(parts, value, error.max())

    def _as_diagonal(self, parts: list[Part], value: np.ndarray, error: Any) -> Approximation:
        dtype = _dtype(self.A, parts, on_diagonal=True)
        return Approximation(*_rounded(value, dtype, (error, np.abs(value).max())))

    @functools.cached_property
    def _solver(self) -> HostSolver:
        solver = HostSolver(self.matrix, pattern_of(self.matrix).elimination)
        solver.slip = self._assembled[1]
        return solver

    def _run(self, compute: Callable[..., Any], *inputs: Any) -> Any:
        def widened(x: Any) -> Any:
            inexact = isinstance(x, Array) and x.dtype.kind in "fc"
            return np.asarray(x, np.result_type(x.dtype, float)) if inexact else x

        with np.errstate(all="ignore"):
            return compute(self._solver, *jax.tree.map(widened, inputs))


class InBand:
    """Block Cholesky on the reordered band, which can be traced. A pole off the axis squares it."""

    name = "band factorisations"

    def __init__(self, A: Operator, real_poles: bool) -> None:
        self.A, self.real_poles = A, real_poles
        self.floor = COMPILE_SECONDS + solvers.band_seconds(min(A.shape[0], MAX_BAND), 0)

    def pole_seconds(self, factorisations: int, columns: int) -> float:
        """The rough time for one pole."""
        n, width = self.A.shape[0], self._assembled[0]._narrow_width()
        width *= 1 if self.real_poles else 2
        if n * (width + 1) > MAX_BAND:
            raise _too_large(n * (width + 1), MAX_BAND)
        solving = columns * SOLVE_SECONDS * n * (width + 1)
        return factorisations * solvers.band_seconds(n, width) + solving

    def times_block(self, parts: list[Part], spectrum: Spectrum, v: Any) -> Sequence[Array]:
        """f(A) v, the error of each column, and that of each entry."""
        return _band_block(*self._assembled, parts, spectrum, v)

    def diagonal(
        self, parts: list[Part], spectrum: Spectrum, enough: Any, ok: Flag, summed: bool
    ) -> Approximation:
        """The diagonal or the trace, from the factors."""
        return _band_diagonal(*self._assembled, parts, spectrum, enough, ok, summed)

    @functools.cached_property
    def _assembled(self) -> tuple[Matrix, Array]:
        A = self.A._bare()
        return solvers.assembled(A), solvers.assembly_error(frozen(A))


Factoriser = OnHost | InBand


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
    ok: Flag,
    summed: bool,
) -> Approximation:
    value, error = rational.on_diagonal(
        solvers.band_solver(A, slip), parts, spectrum, summed, enough
    )
    ok = ok & jnp.isfinite(error)
    return Approximation(poison(_narrowed(value, _dtype(A, parts, True)), ok), poison(error, ok))
