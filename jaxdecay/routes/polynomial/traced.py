"""A polynomial whose degree is traced: a shape must be static, but a count of steps need not."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdecay import _costs as costs
from jaxdecay._numerics import eps, log_size, real_dtype, tiny, with_derivatives_of
from jaxdecay._tracing import detached, frozen, known, poison, standard_numerics
from jaxdecay._types import Flag, Values
from jaxdecay.functions.exponential import as_real_exponential
from jaxdecay.routes.polynomial.degrees import LEAST_DEGREE, LogTolerance, log_tolerance
from jaxdecay.routes.polynomial.iterate import Scheme
from jaxdecay.routes.polynomial.series import ROOMS
from jaxdecay.routes.request import Request
from jaxdecay.routes.result import Approximation
from jaxdecay.routes.route import PATIENCE, Route
from jaxdecay.routes.tolerance import ATTEMPTS, FIRST_GUESS

SHARE = 1 / 4  # of the tolerance, for the tail; aliasing may double it
USUAL_DEGREE = 8  # a route that beats a polynomial of even this degree runs alone
QUIET_DEGREE, QUIET_ULPS = 256, 1e4  # up to this degree, rounding is about so small
DIGITS = 64  # ulps of the result's size, below which a tolerance asks for tiny entries


def at_traced_degree(
    run: Callable[[Scheme], Approximation], degree: int | Array, most: int, digits: Flag
) -> Approximation:
    """`run` of Chebyshev's scheme; NaN, and no work, if the degree is past `most`."""
    fits, flag = jnp.asarray(degree <= most), None if isinstance(digits, bool) else digits
    steps = jnp.where(fits, degree, 0).astype(jnp.int32)
    scheme = Scheme("chebyshev", most, steps, skips=True, relative=digits is True, digits=flag)
    return jax.tree.map(lambda x: poison(x, fits), run(scheme))


class TracedPolynomial:
    """`run(scheme)` at the degree `needed(log_tol)`, for a result of at most e^`log_ceiling`.

    With `by_entry`, a relative tolerance is each entry's, however small that is.
    """

    def __init__(
        self,
        request: Request,
        run: Callable[[Scheme], Approximation],
        needed: Callable[[LogTolerance], Any],
        log_ceiling: Array,
        by_entry: bool = False,
        most: int | None = None,
    ) -> None:
        self.request, self.run, self.needed, self.log_ceiling = request, run, needed, log_ceiling
        self.by_entry, self.most = by_entry, request.max_degree if most is None else most
        self.dtype, (tol, rtol, _) = real_dtype(request.A.dtype), request.tolerance
        # The coefficients that keep digits are slow to compile, so decide early where possible.
        self.digits: bool | None = None
        seen = known(log_ceiling)
        are_cheap = tol is not None and seen is None and as_real_exponential(request.f)
        if not (request.tolerance.is_traced or (by_entry and (rtol is not None or are_cheap))):
            noise = math.log(eps(self.dtype)) + (0 if seen is None else float(seen))
            self.digits = tol is not None and rtol is None and math.log(frozen(tol)) < noise

    def route(self, seconds: Callable[[Any], Any]) -> Route:
        """`seconds(degree)` is the rough time. No other route keeps the digits of tiny entries."""

        @standard_numerics()
        def estimate() -> Array | float:
            # For known f and A, no ordinary tolerance needs more than the working precision.
            most = None if self.digits is not False else self.needed(None)
            degree = most if isinstance(most, int) and most <= self.most else self._first_degree
            time: Values = self.request.charge(costs.COMPILE)
            if not self.digits:
                time = (time + seconds(degree)) * (1 + (PATIENCE - 1) * self._drowns(degree))
            if self.digits is None:
                time = jnp.where(self._may_be_tiny(degree, time), 0, time)
            if isinstance(degree, int):
                return time if degree <= self.most else math.inf
            return jnp.where(degree <= self.most, time, jnp.inf)

        floor = max(costs.BRANCHING, seconds(USUAL_DEGREE))
        if self.digits or (self.digits is None and floor < costs.TINY_ENTRIES):
            floor = 0.0
        return Route("polynomials", floor, self._to_tolerance, when_run=estimate)

    def _may_be_tiny(self, degree: int | Array, seconds: Values) -> Flag:
        """Whether the tolerance may ask for digits, which are within reach and worth their time."""
        is_relative = self.by_entry and self.request.tolerance.rtol is not None
        wanted = is_relative or self._needs_digits(self._first_tolerance)
        return wanted & (degree <= ROOMS[-1]) & (seconds < costs.TINY_ENTRIES)

    def _drowns(self, degree: int | Array) -> bool | Array:
        """Whether its rounding, which grows with the degree's square, may pass the tolerance."""
        noisy, log_tol = degree > QUIET_DEGREE, self._first_tolerance
        if log_tol is None or noisy is False:
            return noisy
        log_rounding = 2 * jnp.log(degree / QUIET_DEGREE) + math.log(QUIET_ULPS * eps(self.dtype))
        if self.request.tolerance.rtol is not None:  # the result may be far below its ceiling
            log_rounding += jnp.log(degree)
        return noisy & (log_rounding + self.log_ceiling > log_tol)

    @functools.cached_property
    def _first_tolerance(self) -> LogTolerance:
        tol, rtol = map(log_tolerance, self.request.tolerance[:2])
        if rtol is None:
            return tol
        guess = (rtol + math.log(FIRST_GUESS) + self.log_ceiling).astype(self.dtype)
        return guess if tol is None else jnp.maximum(tol, guess).astype(self.dtype)

    @functools.cached_property
    def _first_degree(self) -> int | Array:
        return self._degree(self._first_tolerance)

    def _needs_digits(self, log_tol: Any) -> Flag:
        if self.digits is not None:
            return self.digits
        return log_tol < self.log_ceiling + math.log(DIGITS * eps(self.dtype))

    def _degree(self, log_tol: LogTolerance) -> int | Array:
        if log_tol is not None:
            log_tol += math.log(SHARE)
            if self.digits is False:  # NaN asks for the working precision
                useful = log_tol > self.log_ceiling + math.log(eps(self.dtype) / 2)
                log_tol = jnp.where(useful, log_tol, jnp.nan)
        degree = self.needed(log_tol)
        least = min(LEAST_DEGREE, self.most)
        return max(degree, least) if isinstance(degree, int) else jnp.maximum(degree, least)

    def _at(self, log_tol: LogTolerance, degree: int | Array | None = None) -> Approximation:
        degree = self._degree(log_tol) if degree is None else degree
        return at_traced_degree(self.run, degree, self.most, self._needs_digits(log_tol))

    @standard_numerics()
    def _to_tolerance(self) -> Approximation:
        """A result's size is known only afterwards. The search for it has no derivative."""
        first = self._first_tolerance
        if self.request.tolerance.rtol is None:
            return self._at(first, self._first_degree)
        result, log_tol = detached(lambda: self._repeated(jnp.asarray(first)))
        return result._replace(value=with_derivatives_of(result.value, self._at(log_tol).value))

    def _repeated(self, first: Array) -> tuple[Approximation, Array]:
        """The result that meets `rtol`, or that rounding allows; and the tolerance that gave it."""
        tol, rtol, size = self.request.tolerance
        assert rtol is not None
        # The result, its tolerance and the next one; the attempts that are left.
        State = tuple[Approximation, Array, Array, Array]

        def attempt(state: State) -> State:
            last, _, log_tol, left = state
            value, error = result = self._at(log_tol)
            allowed = jnp.maximum(0 if tol is None else tol, rtol * (size(value) - error))
            missed = error > allowed
            # A result that is lost in its error has shown only that it is smaller than that.
            share = jnp.minimum(jnp.log(rtol), log_size(error) - self.log_ceiling)
            lost = jnp.maximum(log_size(error) + share, math.log(tiny(error)))
            wanted = jnp.where(allowed > 0, log_size(allowed), lost).astype(first.dtype)
            following = jnp.min(wanted, where=missed, initial=log_tol) - math.log(2)
            gains = (missed & (error > tiny(error)) & (error <= last.error / 2)).any()
            return result, log_tol, following, jnp.where(gains, left - 1, 0)

        empty = jax.tree.map(lambda x: jnp.full_like(x, jnp.inf), jax.eval_shape(self._at, first))
        start = empty, first, first, jnp.int32(ATTEMPTS)
        return lax.while_loop(lambda state: state[-1] > 0, attempt, start)[:2]
