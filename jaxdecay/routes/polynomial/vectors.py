"""Planning the polynomial route to columns and products."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdecay import _costs as costs
from jaxdecay._checks import MAX_DEGREE, check_size
from jaxdecay._numerics import eps, max_or_nan, with_derivatives_of
from jaxdecay._tracing import compiled, frozen
from jaxdecay._types import Interval, Tol, Values
from jaxdecay.factor.assembly import stored_entries
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import check_range, widened
from jaxdecay.functions.exponential import Exp, as_real_exponential
from jaxdecay.operators import Banded, Operator
from jaxdecay.routes.eigen import plan as eigen
from jaxdecay.routes.polynomial import degrees
from jaxdecay.routes.polynomial.degrees import LogTolerance
from jaxdecay.routes.polynomial.heat import heat_columns, heat_degree
from jaxdecay.routes.polynomial.iterate import Scheme, iterate_columns, iterate_product
from jaxdecay.routes.polynomial.margins import with_margins, with_room
from jaxdecay.routes.polynomial.series import series_seconds
from jaxdecay.routes.polynomial.traced import DIGITS, TracedPolynomial, at_traced_degree
from jaxdecay.routes.request import Request
from jaxdecay.routes.result import Approximation, checked
from jaxdecay.routes.route import Route
from jaxdecay.routes.targets import MAX_DENSE, Columns, HeatColumns, Multiplied
from jaxdecay.routes.tolerance import OutOfReachError, to_tolerance
from jaxdecay.spectra.attached import add_intervals

# Each iteration's share of the tolerance for truncation. Lanczos is certified through Chebyshev.
TRUNCATION_SHARE = {"chebyshev": 1 / 2, "lanczos": 1 / 8}
SLOW_DEGREE = 2**15  # past this, and 32 n, even a caller's method gives way to eigenvectors
ORDINARY_ROUNDING = 1e4  # in ulps of the result; no other route would do much better


def product_seconds(A: Operator, degree: Values, columns: int, from_units: bool = False) -> Values:
    """The rough time of a recurrence. That from a unit vector stays in a window of each band."""
    entries = stored_entries(A) + 2 * A.shape[0]
    for factor in A._factors():
        if from_units and isinstance(factor, Banded):
            share = (2.0 * degree + 1) * factor._stride / factor.shape[0]
            entries *= share + (1 - share) * (share > 1)
    return costs.chebyshev(degree, entries * columns)


class _Iteration(NamedTuple):
    """A verb's polynomial route, on matrices of these `sizes`.

    `run(scheme)` iterates; `needed(log_tol)` is the degree, and `seconds(degree)` the rough time.
    The result is at most e^`log_ceiling()`.
    """

    run: Callable[[Scheme], Approximation]
    needed: Callable[[LogTolerance], Any]
    seconds: Callable[[Values], Values]
    log_ceiling: Callable[[], Values]
    sizes: tuple[int, ...]
    operand_size: int = 0


def for_columns(request: Request, target: Columns) -> Iterator[Route]:
    A, j, admitted = request.A, target.j, _admitted(request)

    def run(scheme: Scheme) -> Approximation:
        return iterate_columns(scheme.expansion(*admitted()), A._bare(), j, request.ok, scheme)

    iteration = _Iteration(
        run,
        lambda log_tol: degrees.needed_degree(*admitted(), log_tol, request.differentiated),
        lambda k: series_seconds(admitted()[0], k) + product_seconds(A, k, j[0].size, True),
        lambda: request.log_size,
        A.shape[:1],
    )
    return _Polynomial(request, iteration).routes(eigen.routes(request, target))


def for_product(request: Request, target: Multiplied) -> Iterator[Route]:
    A, v, log_length, admitted = request.A, target.v, target.log_length, _admitted(request)

    def run(scheme: Scheme) -> Approximation:
        return iterate_product(scheme.expansion(*admitted()), A._bare(), v, request.ok, scheme)

    def needed(log_tol: LogTolerance) -> int | Array:
        log_tol = None if log_tol is None else log_tol - log_length
        return degrees.needed_degree(*admitted(), log_tol, request.differentiated)

    def log_ceiling() -> Values:
        if not request.is_known:
            return request.log_size + log_length
        return float(request.log_size) + (0 if isinstance(log_length, Array) else log_length)

    iteration = _Iteration(
        run,
        needed,
        lambda k: series_seconds(admitted()[0], k) + product_seconds(A, k, v.size // len(v)),
        log_ceiling,
        A.shape[:1],
        v.size,
    )
    return _Polynomial(request, iteration).routes(eigen.routes(request, target))


def _admitted(request: Request) -> Callable[[], tuple[Function, Array, Array]]:
    """f and its interval. A traced degree comes with cheap coefficients, which need room."""
    if request.is_known or request.degree is not None:
        return lambda: request.admitted
    found = request.admitted if as_real_exponential(request.admitted[0]) else with_room(request)
    return lambda: found


def for_heat(request: Request, target: HeatColumns) -> Iterator[Route]:
    """Its route by eigenvectors is here too, since that goes factor by factor in the same way."""
    A, taus, js, intervals = request.A, target.taus, target.j, target.intervals
    traced = not request.is_known and request.degree is None
    if traced and request.may_vary_matrix and jnp.iscomplexobj(taus):
        intervals = _with_room(frozen(taus), intervals)

    def run(scheme: Scheme) -> Approximation:
        return heat_columns(A._bare(), intervals, taus, js, request.ok, scheme)

    def search(log_tol: LogTolerance) -> tuple[int | Array, Array]:
        least, log_size = heat_degree(
            frozen(taus), intervals, math.nan if log_tol is None else log_tol, target.differentiated
        )
        check_range(request.f, log_size)
        return degrees.as_integer(least), log_size

    def seconds(degree: Values) -> Values:
        adding = costs.PRODUCT_ENTRY * degree * taus.size * js[0].size * sum(A.grid)
        return adding + sum(product_seconds(m, degree, js[0].size, True) for m in A._factors())

    def by_eigenvectors() -> Approximation:
        log_ceiling()
        return request.tolerance.demand(checked(request.f, run(Scheme("dense", 0))))

    log_ceiling = functools.cache(lambda: search(None)[1])
    cubes = costs.DENSE_DERIVATIVE * taus.size * costs.eigh(A.grid)
    dense = [Route("eigenvectors", 2 * costs.COMPILE + cubes, by_eigenvectors)]
    dense *= max(A.grid) <= MAX_DENSE
    iteration = _Iteration(run, lambda log_tol: search(log_tol)[0], seconds, log_ceiling, A.grid)
    yield from _Polynomial(request, iteration).routes(dense)
    if request.is_known and request.method is None and request.degree is None:
        yield from dense


@compiled()
def _with_room(taus: Array, intervals: list[Interval]) -> list[Interval]:
    fastest = Exp(1j * jnp.abs(taus).max(initial=0))
    return with_margins(fastest, widened(*add_intervals(intervals)), intervals, None)


class _Polynomial:
    def __init__(self, request: Request, iteration: _Iteration) -> None:
        self.request, self.iteration = request, iteration
        self.method, self._needed = request.method or "chebyshev", functools.cache(iteration.needed)

    def routes(self, eigenvectors: Iterable[Route]) -> Iterator[Route]:
        """Even a caller's `method` gives way to `eigenvectors` where its degree is hopeless."""
        request, (run, needed, seconds, log_ceiling, *_) = self.request, self.iteration
        if (degree := request.degree) is not None:
            yield Route("polynomials", 0, lambda: self.at_degree(degree))
        elif not request.is_known:  # Lanczos' basis would be a shape, so Chebyshev stands in
            yield TracedPolynomial(request, run, needed, log_ceiling()).route(seconds)
        else:
            yield Route("polynomials", costs.COMPILE, self.run, self.seconds)
            if request.method and self.is_hopeless():
                yield from eigenvectors

    def ceiling(self) -> float:
        with np.errstate(over="ignore"):
            return float(np.exp(float(self.iteration.log_ceiling())))

    def at_degree(self, degree: int, relative: bool = True) -> Approximation:
        sizes = self.iteration.sizes
        if self.method == "lanczos":
            basis = (degree + 1) * max(self.iteration.operand_size, *sizes, 4 * degree)
            check_size(basis, "The Lanczos basis", 'Use method="chebyshev", which keeps none.')
        scheme = Scheme.of(self.method, degree, sizes, reusable=self.request.is_plain)
        scheme = dataclasses.replace(scheme, relative=relative)
        result = checked(self.request.f, self.iteration.run(scheme))
        if self.method != "lanczos" or self.request.is_plain:
            return result
        lender = self._as_accurate(degree, result.error).value
        return result._replace(value=with_derivatives_of(result.value, lender))

    def _as_accurate(self, degree: int, error: Array) -> Approximation:
        """A result whose derivatives match Lanczos' value, for they leave its Krylov space."""
        run, size = self.iteration.run, max(self.iteration.sizes)
        if size <= degree + 1:
            return run(Scheme("dense", 0))
        needed = self.iteration.needed(_log_largest(frozen(error)))
        if not isinstance(needed, int):
            most = max(degree, self.request.max_degree)
            return at_traced_degree(run, jnp.maximum(needed, degree), most, True)
        if needed > max(SLOW_DEGREE, degree) and size <= MAX_DENSE:
            return run(Scheme("dense", 0))
        if needed > MAX_DEGREE:
            raise degrees.too_slow_error(self.request.f)
        return run(Scheme("chebyshev", max(needed, degree)))

    def run(self) -> Approximation:
        tolerance, ceiling = self.request.tolerance, self.ceiling
        try:
            return to_tolerance(
                lambda tol: self.at_degree(self._degree(tol), self._needs_digits(tol)),
                tolerance,
                ceiling,
            )
        except OutOfReachError as miss:
            if miss.result is None:
                raise
            # Rounding has passed the tolerance. Only polynomials keep the digits of tiny entries.
            noise, allowed = (
                eps(miss.result.error) * ceiling(),
                np.min(tolerance.allowed(miss.result)),
            )
            error = np.max(frozen(miss.result.error))
            if error > ORDINARY_ROUNDING * noise and allowed > noise / ORDINARY_ROUNDING:
                raise
            return miss.result

    def seconds(self) -> float:
        return costs.COMPILE + self.iteration.seconds(self._degree(self._first_tolerance()))

    def is_hopeless(self) -> bool:
        limit = max(SLOW_DEGREE, 32 * max(self.iteration.sizes))
        return self._unchecked_degree(self._first_tolerance()) > min(limit, MAX_DEGREE)

    def _first_tolerance(self) -> Tol:
        return self.request.tolerance.first(self.ceiling)

    def _needs_digits(self, tol: Tol) -> bool:
        """Coefficients that keep their digits are slow to compile. Derivatives need them too."""
        request = self.request
        if not request.is_plain or request.method or as_real_exponential(request.f):
            return True
        return tol is not None and float(tol) < DIGITS * eps(request.A.dtype) * self.ceiling()

    def _unchecked_degree(self, tol: Tol) -> int:
        aliased = 1 if self._needs_digits(tol) else 2
        log_tol = degrees.log_tolerance(tol, TRUNCATION_SHARE[self.method] / aliased)
        return max(self._needed(log_tol), degrees.LEAST_DEGREE)

    def _degree(self, tol: Tol) -> int:
        if (degree := self._unchecked_degree(tol)) > MAX_DEGREE:
            raise degrees.too_slow_error(self.request.f)
        return degrees.shared_degree(degree, self.request.differentiated)


@compiled(brief=True)
def _log_largest(errors: Array) -> Array:
    """NaN, which asks for the working precision, if there is no error to go by."""
    largest = max_or_nan(errors, initial=0)
    return jnp.log(jnp.where(largest > 0, largest, jnp.nan))
