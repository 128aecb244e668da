"""Planning the polynomial route to columns and products."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core import costs
from jaxdecay._core.checks import MAX_DEGREE, check_size
from jaxdecay._core.kernels import kernel
from jaxdecay._jax.derivatives import with_derivatives_of
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._jax.tracing import frozen
from jaxdecay._types import Interval, Tol, Values
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import widened
from jaxdecay.functions.exponential import Exp, as_real_exponential
from jaxdecay.spectra.attached import add_intervals
from jaxdecay.values.eigen import plan as eigen
from jaxdecay.values.polynomial.degrees import Approximand, log_tolerance, too_slow_error
from jaxdecay.values.polynomial.heat import (
    HeatKernels,
    heat_columns,
    heat_host_seconds,
    log_heat_norm,
)
from jaxdecay.values.polynomial.iterate import iterate_columns, iterate_product
from jaxdecay.values.polynomial.margins import admitted_with_margins, with_margins
from jaxdecay.values.polynomial.planner import Job, Planner
from jaxdecay.values.polynomial.scheme import Scheme
from jaxdecay.values.polynomial.timing import host_seconds, product_seconds
from jaxdecay.values.request import Request
from jaxdecay.values.result import Approximation, checked
from jaxdecay.values.route import Route
from jaxdecay.values.targets import MAX_DENSE, Columns, HeatColumns, Multiplied

# The truncation's share of the tolerance. Aliasing may double it, and Lanczos' error is certified
# through Chebyshev's.
SHARES = {"chebyshev": 1 / 4, "lanczos": 1 / 8}
SLOW_DEGREE = 2**15  # past this, and 32 n, even a caller's method gives way to eigenvectors


def for_columns(request: Request, target: Columns) -> Iterator[Route]:
    A = request.A
    admitted = _admitted(request)

    def run(scheme: Scheme) -> Approximation:
        expansion = scheme.expansion(*admitted())
        return iterate_columns(expansion, A._bare(), target.j, request.ok, scheme)

    iteration = _Iteration(
        request,
        run,
        lambda degree: product_seconds(A, degree, target.j[0].size, from_units=True),
        lambda: Approximand(*admitted()),
        host_seconds=lambda degree: host_seconds(A, degree, target.j[0].size, True, request.method),
    )
    return iteration.routes(eigen.routes(request, target))


def for_product(request: Request, target: Multiplied) -> Iterator[Route]:
    A = request.A
    columns = target.v.size // len(target.v)
    admitted = _admitted(request)

    def run(scheme: Scheme) -> Approximation:
        expansion = scheme.expansion(*admitted())
        return iterate_product(expansion, A._bare(), target.v, request.ok, scheme)

    iteration = _Iteration(
        request,
        run,
        lambda degree: product_seconds(A, degree, columns),
        lambda: Approximand(*admitted()),
        log_scale=target.log_length,
        host_seconds=lambda degree: host_seconds(A, degree, columns, False, request.method),
    )
    return iteration.routes(eigen.routes(request, target), operand_size=target.v.size)


def _admitted(request: Request) -> Callable[[], tuple[Function, Array, Array]]:
    """Give f and its interval. A traced degree has cheap coefficients, which need margins."""
    if request.is_known or request.degree is not None:
        return lambda: request.admitted
    is_exponential = as_real_exponential(request.admitted[0])
    found = request.admitted if is_exponential else admitted_with_margins(request)
    return lambda: found


def for_heat(request: Request, target: HeatColumns) -> Iterator[Route]:
    """Its route by eigenvectors is here too, since that goes factor by factor in the same way."""
    A = request.A
    taus = target.taus
    intervals = target.intervals
    columns = target.j[0].size
    has_traced_degree = not request.is_known and request.degree is None
    varies_matrix = request.differentiated and request.may_vary_matrix
    if has_traced_degree and varies_matrix and xp.iscomplexobj(taus):
        intervals = _with_margins(frozen(taus), intervals)
    kernels = HeatKernels(request.f, *intervals[0], taus=frozen(taus), intervals=intervals)

    def run(scheme: Scheme) -> Approximation:
        return heat_columns(A._bare(), intervals, taus, target.j, request.ok, scheme)

    def seconds(degree: Values) -> Values:
        adding = costs.PRODUCT_ENTRY * degree * taus.size * columns * sum(A.grid)
        return adding + sum(product_seconds(m, degree, columns, True) for m in A._factors())

    def by_eigenvectors() -> Approximation:
        kernels.check_range(log_heat_norm(kernels))
        return request.tolerance.demand(checked(request.f, run(Scheme("dense", 0))))

    dense = []
    if max(A.grid) <= MAX_DENSE:
        cubes = costs.DENSE_DERIVATIVE * taus.size * costs.eigh(A.grid)
        in_numpy = heat_host_seconds(A, taus.size, columns, 0, "dense")
        dense_seconds = request.known_seconds(2 * costs.COMPILE, cubes, in_numpy)
        dense.append(Route("eigenvectors", dense_seconds, by_eigenvectors))
    log_norm = functools.partial(log_heat_norm, kernels)
    in_steps = functools.partial(heat_host_seconds, A, taus.size, columns, method=request.method)
    iteration = _Iteration(
        request, run, seconds, lambda: kernels, log_norm=log_norm, host_seconds=in_steps
    )
    yield from iteration.routes(dense, sizes=A.grid)
    if request.is_known and request.method is None and request.degree is None:
        yield from dense


@kernel()
def _with_margins(taus: Array, intervals: list[Interval]) -> list[Interval]:
    fastest = Exp(1j * xp.abs(taus).max(initial=0))
    return with_margins(fastest, widened(*add_intervals(intervals)), intervals, None)


class _Iteration:
    """An iteration runs by Chebyshev's method or by Lanczos', as the caller chose."""

    def __init__(
        self,
        request: Request,
        run: Callable[[Scheme], Approximation],
        seconds: Callable[[Values], Values],
        approximand: Callable[[], Approximand],
        **sizing: Any,
    ) -> None:
        self.request = request
        self.run = run
        share = SHARES[request.method or "chebyshev"]
        self.planner = Planner(request, Job(self._kernel, seconds, share, approximand, **sizing))

    def routes(
        self, eigenvectors: Iterable[Route], sizes: tuple[int, ...] = (), operand_size: int = 0
    ) -> Iterator[Route]:
        """Even a caller's `method` gives way to the `eigenvectors` where its degree is hopeless.

        The iteration runs on matrices of these `sizes`, by default on A as a whole.
        """
        request = self.request
        self.sizes = sizes or request.A.shape[:1]
        self.operand_size = operand_size
        yield self.planner.route(accepts_miss=True)
        if request.method and request.is_known and request.degree is None:
            degree = self.planner.degree_for(log_tolerance(self.planner.first_known_tolerance()))
            if degree > min(max(SLOW_DEGREE, 32 * max(self.sizes)), MAX_DEGREE):
                yield from eigenvectors

    def _kernel(self, scheme: Scheme, _: Tol) -> Approximation:
        """Under a traced degree Lanczos' basis would be a shape, so the scheme is Chebyshev's."""
        if scheme.is_adaptive:
            return self.run(scheme)
        degree = scheme.known_degree
        if scheme.method == "lanczos":
            basis = (degree + 1) * max(self.operand_size, *self.sizes, 4 * degree)
            check_size(basis, "The Lanczos basis", 'Use method="chebyshev", which keeps none.')
        result = checked(self.request.f, self.run(scheme.spanning(self.sizes)))
        if scheme.method != "lanczos" or self.request.is_plain:
            return result
        differentiable = self._as_accurate(scheme, result.error).value
        return result._replace(value=with_derivatives_of(result.value, differentiable))

    def _as_accurate(self, lanczos: Scheme, error: Array) -> Approximation:
        """Return a result whose derivatives match Lanczos' value; they leave its Krylov space."""
        degree = lanczos.known_degree
        size = max(self.sizes)
        if size <= degree + 1:
            return self.run(Scheme("dense", 0))
        log_error = _log_largest(frozen(error)) - math.log(self.planner.job.share)
        needed = self.planner.degree_for(log_error)
        if not isinstance(needed, int):
            capacity = max(degree, self.request.max_degree)
            return self.planner.at_traced_degree(xp.maximum(needed, degree), capacity, True)
        if needed > max(SLOW_DEGREE, degree) and size <= MAX_DENSE:
            return self.run(Scheme("dense", 0))
        if needed > MAX_DEGREE:
            raise too_slow_error(self.request.f)
        return self.run(
            dataclasses.replace(lanczos, method="chebyshev", capacity=max(needed, degree))
        )


@kernel()
def _log_largest(errors: Array) -> Array:
    """Return NaN, which asks for the working precision, if there is no error to go by."""
    largest = max_or_nan(errors, initial=0)
    return xp.log(xp.where(largest > 0, largest, xp.nan))
