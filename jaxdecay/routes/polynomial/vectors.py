"""Planning the polynomial route to columns and products."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdecay import _costs as costs
from jaxdecay._checks import MAX_DEGREE, check_size
from jaxdecay._numerics import eps, log_size, norm, with_derivatives_of
from jaxdecay._tracing import compiled, frozen
from jaxdecay._types import Tol
from jaxdecay.factor.assembly import stored_entries
from jaxdecay.functions.domain import check_range
from jaxdecay.operators import Banded, Operator
from jaxdecay.routes.eigen import plan as eigen
from jaxdecay.routes.polynomial import degrees
from jaxdecay.routes.polynomial.degrees import LogTolerance
from jaxdecay.routes.polynomial.heat import heat_columns, heat_degree
from jaxdecay.routes.polynomial.iterate import Scheme, iterate_columns, iterate_product
from jaxdecay.routes.request import Request
from jaxdecay.routes.result import Approximation, checked
from jaxdecay.routes.route import Route
from jaxdecay.routes.targets import MAX_DENSE, Columns, HeatColumns, Multiplied
from jaxdecay.routes.tolerance import OutOfReachError, to_tolerance

# Each iteration's share of the tolerance for truncation. Lanczos is certified through Chebyshev.
TRUNCATION_SHARE = {"chebyshev": 1 / 2, "lanczos": 1 / 8}
TRACED_DEGREE = 4096
SLOW_DEGREE = 2**15  # past this, and 32 n, even a caller's method gives way to eigenvectors
ORDINARY_ROUNDING = 1e4  # in ulps of the result; no other route would do much better


def product_seconds(A: Operator, degree: int, columns: int, from_units: bool = False) -> float:
    """The rough time of a recurrence. That from a unit vector stays in a window of each band."""
    entries = stored_entries(A) + 2 * A.shape[0]
    for factor in A._factors():
        if from_units and isinstance(factor, Banded):
            entries *= min((2 * degree + 1) * factor._stride / factor.shape[0], 1)
    return costs.chebyshev(degree, entries * columns)


class _Iteration(NamedTuple):
    """A verb's polynomial route, on matrices of these `sizes`, for a result of at most `ceiling()`.

    `run(scheme)` iterates; `needed(log_tol)` is the degree, and `seconds(degree)` the rough time.
    """

    run: Callable[[Scheme], Approximation]
    needed: Callable[[LogTolerance], Any]
    seconds: Callable[[int], float]
    ceiling: Callable[[], float]
    sizes: tuple[int, ...]
    operand_size: int = 0


def for_columns(request: Request, target: Columns) -> Iterator[Route]:
    A, j = request.A, target.j

    def run(scheme: Scheme) -> Approximation:
        return iterate_columns(
            scheme.expansion(*request.admitted), A._bare(), j, request.ok, scheme
        )

    iteration = _Iteration(
        run,
        lambda log_tol: degrees.needed_degree(*request.admitted, log_tol, request.may_vary),
        lambda degree: product_seconds(A, degree, j[0].size, from_units=True),
        lambda: request.size,
        A.shape[:1],
    )
    return _Polynomial(request, iteration).routes(eigen.routes(request, target))


def for_product(request: Request, target: Multiplied) -> Iterator[Route]:
    A, v, length = request.A, target.v, target.length

    def run(scheme: Scheme) -> Approximation:
        return iterate_product(
            scheme.expansion(*request.admitted), A._bare(), v, request.ok, scheme
        )

    def needed(log_tol: LogTolerance) -> int | Array:
        if log_tol is not None:
            log_tol -= math.log(length) if length else log_size(norm(v, axis=0).max(initial=0))
        return degrees.needed_degree(*request.admitted, log_tol, request.may_vary)

    iteration = _Iteration(
        run,
        needed,
        lambda degree: product_seconds(A, degree, v.size // len(v)),
        lambda: request.size * (length or 1.0),
        A.shape[:1],
        v.size,
    )
    return _Polynomial(request, iteration).routes(eigen.routes(request, target))


def for_heat(request: Request, target: HeatColumns) -> Iterator[Route]:
    """Its route by eigenvectors is here too, since that goes factor by factor in the same way."""
    A, taus, js, intervals = request.A, target.taus, target.j, target.intervals
    factors, may_vary = tuple(m._bare() for m in A._factors()), target.may_vary

    def run(scheme: Scheme) -> Approximation:
        return heat_columns(factors, intervals, taus, js, request.ok, scheme)

    def search(log_tol: LogTolerance) -> tuple[int | Array, Array]:
        least, log_sizes = heat_degree(
            frozen(taus), intervals, math.nan if log_tol is None else log_tol, may_vary
        )
        check_range(request.f, log_sizes)
        return degrees.as_integer(least), log_sizes

    @functools.cache
    def ceiling() -> float:
        return float(np.exp(np.max(np.asarray(search(None)[1], float), initial=-np.inf)))

    def seconds(degree: int) -> float:
        adding = costs.PRODUCT_ENTRY * degree * taus.size * js[0].size * sum(A.grid)
        return adding + sum(product_seconds(m, degree, js[0].size, True) for m in factors)

    def by_eigenvectors() -> Approximation:
        ceiling()
        return request.tolerance.demand(checked(request.f, run(Scheme("dense", 0))))

    cubes = costs.DENSE_DERIVATIVE * taus.size * costs.eigh(A.grid)
    dense = [Route("eigenvectors", 2 * costs.COMPILE + cubes, by_eigenvectors)]
    dense *= max(A.grid) <= MAX_DENSE
    iteration = _Iteration(run, lambda log_tol: search(log_tol)[0], seconds, ceiling, A.grid)
    yield from _Polynomial(request, iteration).routes(dense)
    if request.is_known and request.method is None and request.degree is None:
        yield from dense


class _Polynomial:
    def __init__(self, request: Request, iteration: _Iteration) -> None:
        self.request, self.method, self.iteration = (
            request,
            request.method or "chebyshev",
            iteration,
        )
        self._needed = functools.cache(iteration.needed)

    def routes(self, eigenvectors: Iterable[Route]) -> Iterator[Route]:
        """Even a caller's `method` gives way to `eigenvectors` where its degree is hopeless."""
        if (degree := self.request.degree) is not None:
            yield Route("polynomials", 0, lambda: self.at_degree(degree))
        elif self.request.is_known:
            yield Route("polynomials", costs.COMPILE, self.run, self.seconds)
            if self.request.method and self.is_hopeless():
                yield from eigenvectors

    def at_degree(self, degree: int) -> Approximation:
        sizes = self.iteration.sizes
        if self.method == "lanczos":
            basis = (degree + 1) * max(self.iteration.operand_size, *sizes, 4 * degree)
            check_size(basis, "The Lanczos basis", 'Use method="chebyshev", which keeps none.')
        scheme = Scheme(self.method, degree, sizes, reusable=self.request.is_plain)
        result = checked(self.request.f, self.iteration.run(scheme))
        if self.method != "lanczos" or self.request.is_plain:
            return result
        lender = self.iteration.run(self._as_accurate(degree, result.error)).value
        return result._replace(value=with_derivatives_of(result.value, lender))

    def _as_accurate(self, degree: int, error: Array) -> Scheme:
        """A scheme whose derivatives match Lanczos' value, for they leave its Krylov space."""
        if max(self.iteration.sizes) <= degree + 1:
            return Scheme("dense", 0)
        needed = self.iteration.needed(_log_largest(frozen(error)))
        if not isinstance(needed, int):
            return Scheme.of_traced_degree(jnp.maximum(needed, degree), max(degree, TRACED_DEGREE))
        if needed > max(SLOW_DEGREE, degree) and max(self.iteration.sizes) <= MAX_DENSE:
            return Scheme("dense", 0)
        if needed > MAX_DEGREE:
            raise degrees.too_slow_error(self.request.f)
        return Scheme("chebyshev", max(needed, degree))

    def run(self) -> Approximation:
        tolerance, ceiling = self.request.tolerance, self.iteration.ceiling
        try:
            return to_tolerance(lambda tol: self.at_degree(self._degree(tol)), tolerance, ceiling)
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
        return self.request.tolerance.first(self.iteration.ceiling)

    def _unchecked_degree(self, tol: Tol) -> int:
        log_tol = degrees.log_tolerance(tol, TRUNCATION_SHARE[self.method])
        return max(self._needed(log_tol), degrees.LEAST_DEGREE)

    def _degree(self, tol: Tol) -> int:
        if (degree := self._unchecked_degree(tol)) > MAX_DEGREE:
            raise degrees.too_slow_error(self.request.f)
        return degree


@compiled(brief=True)
def _log_largest(errors: Array) -> Array:
    """NaN, which asks for the working precision, if there is no error to go by."""
    largest = errors.max(initial=0)
    return jnp.log(jnp.where(largest > 0, largest, jnp.nan))
