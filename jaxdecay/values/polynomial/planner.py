"""The one planner of polynomials, which goes from a tolerance to a degree, plain or traced."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core import costs
from jaxdecay._core.checks import MAX_DEGREE
from jaxdecay._core.numerics import eps, real_dtype
from jaxdecay._jax.derivatives import poison, with_derivatives_of
from jaxdecay._jax.loops import in_own_program
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._jax.tracing import frozen, host_value, is_traced, known
from jaxdecay._types import Flag, Tol, Values
from jaxdecay.functions.exponential import as_real_exponential
from jaxdecay.values.polynomial.degrees import (
    LEAST_DEGREE,
    Approximand,
    LogTolerance,
    least_degree,
    log_tolerance,
    too_slow_error,
)
from jaxdecay.values.polynomial.scheme import Scheme, Switch
from jaxdecay.values.polynomial.series import CAPACITIES, series_host_seconds, series_seconds
from jaxdecay.values.polynomial.slopes import all_weights
from jaxdecay.values.request import Mode, Request
from jaxdecay.values.result import Approximation
from jaxdecay.values.route import PATIENCE, Route
from jaxdecay.values.tolerance import (
    FIRST_GUESS,
    OutOfReachError,
    to_tolerance,
    to_traced_tolerance,
)

NAME = "polynomials"
TINY_ULPS = 64  # of the result's size; a tolerance below that asks for tiny entries
ORDINARY_ULPS = 1e4  # of the result's size; no other route would round much less
QUIET_DEGREE = 256  # up to this degree, the rounding is ordinary
USUAL_DEGREE = 8  # a traced route that beats a polynomial of even this degree runs alone


class Job(NamedTuple):
    """A job is all that a target tells the planner.

    Attributes:
        kernel: It computes the target by a scheme. It also gets the absolute tolerance if that is
            known, in case it can spend what the series leaves.
        seconds: The rough time of the kernel at a degree, without that of the coefficients.
        share: The share of the tolerance that the series' truncation may take.
        approximand: It gives the function and the interval that the kernel expands it on.
        log_scale: The log of the factor from the series' error to the result's, such as ‖v‖.
        log_norm: It gives the log of a bound on ‖f(A)‖, if that is not the request's.
        by_entry: Whether a relative tolerance is each entry's own, however small that is.
        host_seconds: The same as `seconds` for NumPy, if the kernel can run there.
    """

    kernel: Callable[[Scheme, Tol], Approximation]
    seconds: Callable[[Values], Values]
    share: float
    approximand: Callable[[], Approximand]
    log_scale: Values = 0.0
    log_norm: Callable[[], Array] | None = None
    by_entry: bool = False
    host_seconds: Callable[[int], float] | None = None


class Planner:
    """The planner runs a job at the caller's degree, or at the least that meets the tolerance."""

    def __init__(self, request: Request, job: Job, max_degree: int | None = None) -> None:
        self.request = request
        self.job = job
        self.max_degree = request.max_degree if max_degree is None else max_degree
        self.log_eps = math.log(eps(request.A.dtype))
        self.known_degree = functools.cache(self._known_degree)

    def route(self, accepts_miss: bool = False) -> Route:
        """Return the route that suits the request's mode."""
        if (degree := self.request.degree) is not None:
            return Route(NAME, 0, lambda: self.job.kernel(self.fixed_scheme(degree), None))
        return self.known_route(accepts_miss) if self.request.is_known else self._traced_route()

    def degree_for(self, log_tol: LogTolerance) -> Any:
        """Return the degree for an absolute tolerance on the result; an integer if it is known."""
        if log_tol is not None:
            log_tol = log_tol + math.log(self.job.share) - self.job.log_scale
        degree = least_degree(self.job.approximand(), log_tol, self.request.differentiated)
        least = LEAST_DEGREE if self.request.may_vary else 0
        if not self.request.is_known:
            least = min(least, self.max_degree)
        return max(degree, least) if isinstance(degree, int) else xp.maximum(degree, least)

    def fixed_scheme(self, degree: int, relative: bool = True, tiny_entries: bool = True) -> Scheme:
        """Return the scheme for a known degree."""
        request = self.request
        scheme = Scheme(
            request.method or "chebyshev",
            degree,
            relative=Switch(relative),
            tiny_entries=Switch(tiny_entries or request.is_plain),
            varies_weights=self._varies_weights,
        )
        is_repeated = request.mode == Mode.EAGER and request.degree is None
        return scheme.reusable() if request.is_plain or is_repeated else scheme

    def at_traced_degree(self, degree: int | Array, capacity: int, digits: Flag) -> Approximation:
        """Run Chebyshev's scheme. Past the capacity it does no work, and gives NaN."""
        fits = xp.asarray(degree <= capacity)
        scheme = self.adaptive_scheme(xp.where(fits, degree, 0), capacity, digits)
        return jax.tree.map(lambda x: poison(x, fits), self.job.kernel(scheme, None))

    def adaptive_scheme(self, degree: Array, capacity: int, digits: Flag) -> Scheme:
        """Return the scheme for a traced degree. Tiny entries may keep their `digits`."""
        return Scheme(
            "chebyshev",
            capacity,
            degree.astype(xp.int32),
            relative=Switch(digits),
            tiny_entries=Switch(digits),
            is_adaptive=True,
            varies_weights=self._varies_weights,
        )

    @property
    def _varies_weights(self) -> bool:
        return self.request.differentiated and is_traced(all_weights(self.request.f))

    @functools.cached_property
    def _log_ceiling(self) -> Values:
        """This is the log of a bound on the result's size, in which a hidden v counts as 1."""
        log_norm = self.job.log_norm() if self.job.log_norm else self.request.log_size
        if not self.request.is_known:
            return log_norm + self.job.log_scale
        return float(log_norm) + (0 if is_traced(self.job.log_scale) else float(self.job.log_scale))

    def _seconds(self, degree: Values) -> Values:
        return series_seconds(self.job.approximand().f, degree) + self.job.seconds(degree)

    # A known degree.

    def known_route(self, accepts_miss: bool = False) -> Route:
        """Return the route for a tolerance, a function and an interval that are all known."""
        request, job = self.request, self.job

        def seconds() -> float:
            degree = self.known_degree(self.first_known_tolerance())
            in_numpy = math.inf
            if job.host_seconds and request.counts_host_time:
                in_numpy = series_host_seconds(job.approximand().f, degree) + job.host_seconds(
                    degree
                )
            return request.known_seconds(costs.COMPILE, self._seconds(degree), in_numpy)

        floor = request.set_up(costs.COMPILE) if request.counts_host_time else costs.COMPILE
        return Route(NAME, floor, functools.partial(self._run_known, accepts_miss), seconds)

    def first_known_tolerance(self) -> float | None:
        """Return the absolute tolerance of the first attempt."""
        return _as_number(self.request.tolerance.first(self._ceiling))

    def _ceiling(self) -> float:
        with np.errstate(over="ignore"):
            return float(np.exp(float(self._log_ceiling)))

    def _known_degree(self, tol: float | None) -> int:
        if (degree := self.degree_for(log_tolerance(tol))) > MAX_DEGREE:
            raise too_slow_error(self.request.f)
        return degree

    def _attempt_known(self, given: Tol) -> Approximation:
        request = self.request
        tol = _as_number(given)
        degree = self.known_degree(tol)
        is_tiny = tol is not None and tol < TINY_ULPS * eps(request.A.dtype) * self._ceiling()
        # Coefficients that keep their digits are slow to compile. Derivatives need them too.
        is_free = request.method or as_real_exponential(request.f)
        relative = is_tiny or self.job.by_entry or bool(is_free) or not request.is_plain
        return self.job.kernel(self.fixed_scheme(degree, relative, is_tiny), tol)

    def _run_known(self, accepts_miss: bool) -> Approximation:
        tolerance = self.request.tolerance
        try:
            return to_tolerance(self._attempt_known, tolerance, self._ceiling)
        except OutOfReachError as miss:
            if miss.result is None or not accepts_miss:
                raise
            # Rounding has passed the tolerance. Only polynomials keep the digits of tiny entries.
            noise = eps(miss.result.error) * self._ceiling()
            is_ordinary = host_value(miss.result.error).max() <= ORDINARY_ULPS * noise
            if is_ordinary or np.min(tolerance.allowed(miss.result)) <= noise / ORDINARY_ULPS:
                return miss.result
            raise

    # A traced degree. A shape must be static, but a count of steps need not be.

    def _traced_route(self) -> Route:
        keeps_digits = self._keeps_digits
        floor = max(costs.BRANCHING, self._seconds(USUAL_DEGREE))
        route = Route(NAME, floor, self._run_traced, when_run=self._traced_seconds)
        if keeps_digits or (keeps_digits is None and floor < costs.TINY_ENTRIES):
            return route._replace(for_digits=self._seconds_for_digits)
        return route

    @functools.cached_property
    def _keeps_digits(self) -> bool | None:
        """Whether tiny entries keep their digits is decided early if it can be, and else is None.

        The coefficients that keep digits are slow to compile.
        """
        tolerance = self.request.tolerance
        log_ceiling = known(self._log_ceiling)
        has_tol = tolerance.tol is not None
        are_cheap = has_tol and log_ceiling is None and as_real_exponential(self.request.f)
        if tolerance.is_traced or (self.job.by_entry and (tolerance.rtol is not None or are_cheap)):
            return None
        if tolerance.tol is None or tolerance.rtol is not None:
            return False
        log_noise = self.log_eps + (0 if log_ceiling is None else float(log_ceiling))
        return math.log(frozen(tolerance.tol)) < log_noise

    def _needs_digits(self, log_tol: Any) -> Flag:
        if self._keeps_digits is not None:
            return self._keeps_digits
        return log_tol < self._log_ceiling + self.log_eps + math.log(TINY_ULPS)

    @functools.cached_property
    def first_log_tolerance(self) -> LogTolerance:
        """This is the log of the absolute tolerance of the first attempt."""
        tol, rtol = map(log_tolerance, self.request.tolerance[:2])
        if rtol is None:
            return tol
        guess = xp.asarray(rtol + math.log(FIRST_GUESS) + self._log_ceiling)
        first = guess if tol is None else xp.maximum(tol, guess)
        return first.astype(real_dtype(self.request.A.dtype))

    @functools.cached_property
    def _first_degree(self) -> int | Array:
        return self._traced_degree(self.first_log_tolerance)

    def _traced_degree(self, log_tol: LogTolerance) -> int | Array:
        if log_tol is not None and self._keeps_digits is False:
            log_noise = self._log_ceiling + self.log_eps - math.log(2 * self.job.share)
            log_tol = xp.where(log_tol > log_noise, log_tol, xp.nan)
        return self.degree_for(log_tol)

    @standard_numerics()
    def _traced_seconds(self) -> Array | float:
        # For known f and A, no ordinary tolerance needs more than the working precision.
        most = self.degree_for(None) if self._keeps_digits is False else None
        degree = most if isinstance(most, int) and most <= self.max_degree else self._first_degree
        time = self.request.charge(costs.COMPILE) + self._seconds(degree)
        if self._keeps_digits is not False and not as_real_exponential(self.request.f):
            time += costs.CONTOURS * self._wants_digits()
        penalty = 1 + (PATIENCE - 1) * self._rounding_may_dominate(degree)
        return self._if_it_fits(degree, time * penalty)

    @standard_numerics()
    def _seconds_for_digits(self) -> Array | float:
        """Return no time at all where tiny entries need the polynomial, and can afford it."""
        degree = self._first_degree
        if self._keeps_digits:
            return self._if_it_fits(degree, 0.0)
        time = self._traced_seconds()
        is_affordable = (degree <= CAPACITIES[-1]) & (time < costs.TINY_ENTRIES)
        return xp.where(self._wants_digits() & is_affordable, 0, time)

    def _wants_digits(self) -> Flag:
        is_relative = self.job.by_entry and self.request.tolerance.rtol is not None
        return is_relative or self._needs_digits(self.first_log_tolerance)

    def _if_it_fits(self, degree: int | Array, time: float | Array) -> Array | float:
        if isinstance(degree, int):
            return time if degree <= self.max_degree else math.inf
        return xp.where(degree <= self.max_degree, time, xp.inf)

    def _rounding_may_dominate(self, degree: int | Array) -> Flag:
        """Return whether the rounding, which grows like degree², may pass the tolerance."""
        is_high = degree > QUIET_DEGREE
        if self.first_log_tolerance is None or is_high is False:
            return is_high
        log_rounding = 2 * xp.log(degree / QUIET_DEGREE) + math.log(ORDINARY_ULPS) + self.log_eps
        if self.request.tolerance.rtol is not None:  # the result may be far below its ceiling
            log_rounding += xp.log(degree)
        return is_high & (log_rounding + self._log_ceiling > self.first_log_tolerance)

    def _attempt_traced(self, log_tol: Array) -> Approximation:
        degree = self._traced_degree(log_tol)
        return self.at_traced_degree(degree, self.max_degree, self._needs_digits(log_tol))

    @standard_numerics()
    def _run_traced(self) -> Approximation:
        """A result's size is known only afterwards. The search for it has no derivative."""
        tolerance = self.request.tolerance
        first = self.first_log_tolerance
        if tolerance.rtol is None:
            digits = self._needs_digits(first)
            return self.at_traced_degree(self._first_degree, self.max_degree, digits)
        result, log_tol = in_own_program(
            lambda: to_traced_tolerance(
                self._attempt_traced, tolerance, xp.asarray(first), self._log_ceiling
            ),
            is_detached=True,
        )
        differentiable = self._attempt_traced(log_tol).value
        return result._replace(value=with_derivatives_of(result.value, differentiable))


def _as_number(tol: Tol) -> float | None:
    return None if tol is None else float(frozen(tol))
