"""What the verbs that return vectors share: the route by polynomials, and the result's checks."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdecay._checks import MAX_DEGREE, Flag, as_degree, as_index, check_size
from jaxdecay._numerics import eps, with_derivatives_of
from jaxdecay._tracing import compiled, frozen, known, poison
from jaxdecay.functions.base import Function
from jaxdecay.krylov import degrees
from jaxdecay.krylov.eigenvectors import MAX_DENSE
from jaxdecay.krylov.iterate import Scheme
from jaxdecay.krylov.result import Approximation
from jaxdecay.krylov.routes import COMPILE_SECONDS, Route, cheapest
from jaxdecay.krylov.task import Task
from jaxdecay.krylov.tolerance import OutOfReachError, to_tolerance
from jaxdecay.operators import Banded, Operator
from jaxdecay.operators.solvers import stored_entries

RATIONAL = "rational"
# Each iteration's share of the tolerance for truncation. Lanczos is certified through Chebyshev.
TRUNCATION_SHARE = {"chebyshev": 1 / 2, "lanczos": 1 / 8}
TRACED_DEGREE = 4096
SLOW_DEGREE = 2**15  # past this, and 32 n, even a caller's method gives way to eigenvectors
STEP_SECONDS, PRODUCT_SECONDS = 2e-6, 1e-9  # for each term, and for each entry that it reads
ORDINARY_ROUNDING = 1e4  # in ulps of the result; no other route would do much better
CURE = "Raise tol, pass degree=... and read .error, or improve the conditioning."


def as_columns(j: Any, A: Operator, name: str) -> tuple[tuple[Any, ...], Flag]:
    """`as_index`, with the parts broadcast."""
    parts, in_range = as_index(j, A.grid, name)
    on_host = all(isinstance(part, np.ndarray) for part in parts)
    return tuple((np if on_host else jnp).broadcast_arrays(*parts)), in_range


def lengths(value: Any, axis: int) -> np.ndarray:
    """The 2-norms of known vectors, free of overflow."""
    moduli = np.abs(np.asarray(value)).astype(float)
    peak = np.maximum(moduli.max(axis, keepdims=True, initial=0), np.finfo(float).tiny)
    return peak.squeeze(axis) * np.linalg.norm(moduli / peak, axis=axis)


def product_seconds(A: Operator, degree: int, columns: int, from_units: bool = False) -> float:
    """The rough time of a recurrence. That from a unit vector stays in a window of each band."""
    entries = stored_entries(A) + 2 * A.shape[0]
    for factor in A._factors():
        if from_units and isinstance(factor, Banded):
            entries *= min((2 * degree + 1) * factor._stride / factor.shape[0], 1)
    return degree * (STEP_SECONDS + PRODUCT_SECONDS * entries * columns)


class Iteration(NamedTuple):
    """A verb's polynomial route, on matrices of these `sizes`, for a result of at most `ceiling()`.

    `run(scheme)` iterates; `needed(log_tol)` is the degree, and `seconds(degree)` the rough time.
    """

    run: Callable[[Scheme], Approximation]
    needed: Callable[[Any], Any]
    seconds: Callable[[int], float]
    ceiling: Callable[[], float]
    sizes: tuple[int, ...]
    operand_size: int = 0


def by_best_route(
    task: Task,
    method: str | None,
    degree: int | None,
    iteration: Iteration,
    solves: Iterable[Route],
    eigenvectors: Iterable[Route],
) -> Approximation:
    """Vectors by the caller's `method` or `degree`, or else by the cheapest route."""
    if method not in (None, RATIONAL, *TRUNCATION_SHARE):
        raise ValueError(f'Unknown method {method!r}; choose "chebyshev", "lanczos" or "rational".')
    polynomial = _Polynomial(task, method or "chebyshev", iteration)
    if degree is not None and method != RATIONAL:
        return polynomial.at_degree(as_degree(degree))
    routes = list(solves) if method in (None, RATIONAL) else []
    if method == RATIONAL and not routes:
        raise ValueError(
            'method="rational" needs a function with a Cauchy measure, like fn.power(-0.5), and a '
            f'matrix that can be assembled; got {task.f!r}. Use method="chebyshev".'
        )
    if method != RATIONAL and task.is_known:
        routes.append(Route("polynomials", COMPILE_SECONDS, polynomial.run, polynomial.seconds))
        if method is None or polynomial.is_hopeless():
            routes += eigenvectors
    if not routes:
        raise degrees.traced_degree_error()
    return cheapest(routes, CURE, settle=True)


class _Polynomial:
    def __init__(self, task: Task, method: str, iteration: Iteration) -> None:
        self.task, self.method, self.iteration = task, method, iteration
        self._needed = functools.cache(iteration.needed)

    def at_degree(self, degree: int) -> Approximation:
        sizes = self.iteration.sizes
        if self.method == "lanczos":
            basis = (degree + 1) * max(self.iteration.operand_size, *sizes, 4 * degree)
            check_size(basis, "The Lanczos basis", 'Use method="chebyshev", which keeps none.')
        scheme = Scheme(self.method, degree, sizes, reusable=self.task.is_plain)
        result = checked(self.task.f, self.iteration.run(scheme))
        if self.method != "lanczos" or self.task.is_plain:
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
            raise degrees.too_slow_error(self.task.f)
        return Scheme("chebyshev", max(needed, degree))

    def run(self) -> Approximation:
        goal, ceiling = self.task.goal, self.iteration.ceiling
        try:
            return to_tolerance(lambda tol: self.at_degree(self._degree(tol)), goal, ceiling)
        except OutOfReachError as miss:
            if miss.result is None:
                raise
            # Rounding has passed the tolerance. Only polynomials keep the digits of tiny entries.
            noise, allowed = eps(miss.result.error) * ceiling(), np.min(goal.allowed(miss.result))
            error = np.max(frozen(miss.result.error))
            if error > ORDINARY_ROUNDING * noise and allowed > noise / ORDINARY_ROUNDING:
                raise
            return miss.result

    def seconds(self) -> float:
        return COMPILE_SECONDS + self.iteration.seconds(self._degree(self._first_tolerance()))

    def is_hopeless(self) -> bool:
        limit = max(SLOW_DEGREE, 32 * max(self.iteration.sizes))
        return self._unchecked_degree(self._first_tolerance()) > min(limit, MAX_DEGREE)

    def _first_tolerance(self) -> Any:
        return self.task.goal.first(self.iteration.ceiling)

    def _unchecked_degree(self, tol: Any) -> int:
        log_tol = degrees.log_tolerance(tol, TRUNCATION_SHARE[self.method])
        return max(self._needed(log_tol), degrees.LEAST_DEGREE)

    def _degree(self, tol: Any) -> int:
        if (degree := self._unchecked_degree(tol)) > MAX_DEGREE:
            raise degrees.too_slow_error(self.task.f)
        return degree


@compiled(brief=True)
def _log_largest(errors: Array) -> Array:
    """NaN, which asks for the working precision, if there is no error to go by."""
    largest = errors.max(initial=0)
    return jnp.log(jnp.where(largest > 0, largest, jnp.nan))


def checked(f: Function, result: Approximation) -> Approximation:
    """The result, unless it is known to be infinite or NaN."""
    error = known(result.error)
    if error is not None and not np.isfinite(error).all():
        raise ValueError(f._failure_message(error))
    return result


def finished(value: Array, error: Array, ok: Flag) -> Approximation:
    """Spread the flags, whose shape is that of `error`, over the vectors."""
    ok = ok & ~jnp.isnan(error)
    return Approximation(poison(value, ok[..., None]), poison(error, ok))


def placed(window: Array, corner: list[Array], grid: tuple[int, ...]) -> Array:
    """The flat column that is zero outside the window."""
    return lax.dynamic_update_slice(jnp.zeros(grid, window.dtype), window, corner).ravel()
