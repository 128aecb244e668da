"""The diagonal and the trace of f(A)."""

import functools
from typing import Any

import numpy as np

from jaxdecay._boundary import public
from jaxdecay._checks import MAX_DEGREE, as_degree, check_size
from jaxdecay._tracing import now, poison
from jaxdecay.approximate import polynomial_diagonal
from jaxdecay.approximate.sweeps import counted
from jaxdecay.functions.base import Function
from jaxdecay.krylov import Approximation, degrees, eigenvectors
from jaxdecay.krylov.requests import CURE, checked
from jaxdecay.krylov.routes import COMPILE_SECONDS, Route, cheapest
from jaxdecay.krylov.solves import Solves
from jaxdecay.krylov.task import Task
from jaxdecay.krylov.tolerance import Goal, to_tolerance
from jaxdecay.operators import as_operator


@public
def diagonal(
    f: Function,
    A: Any,
    tol: Any = None,
    *,
    rtol: Any = None,
    degree: int | None = None,
    progress: bool = False,
) -> Approximation:
    """The diagonal of f(A), of shape `(n,)`; the one `.error` bounds each entry's.

    `rtol` is relative to the largest entry. Under `jit` or `vmap`, pass `degree`, unless f has a
    real Cauchy measure and A fits a band. `progress` shows a tqdm bar.

    >>> variances = jd.diagonal(fn.inverse(), jd.Banded.toeplitz([4.0, -1.0], n=1000), 1e-9)
    >>> print(f"{variances.value[500]:.8f}")  # 1/√12
    0.28867513
    """
    A = as_operator(A)
    check_size(A.shape[0], "The diagonal", "Use jd.trace, or jd.entry for single entries.")
    return _by_best_route(Task(f, A, Goal(tol, rtol, _largest)), degree, progress, summed=False)


@public
def trace(
    f: Function,
    A: Any,
    tol: Any = None,
    *,
    rtol: Any = None,
    degree: int | None = None,
    progress: bool = False,
) -> Approximation:
    """The trace of f(A), a scalar; with `fn.log()` it is the log-determinant.

    The keywords are those of `diagonal`. The degree `jd.degree(f, A, tol / n)` reaches `tol`.

    >>> M = jd.Banded.toeplitz([4.0, -1.0], n=1000)
    >>> print(f"{jd.trace(fn.log(), jd.KroneckerSum(M, M, M), 1e-2).value:.8e}")
    2.46...e+09
    """
    task = Task(f, as_operator(A), Goal(tol, rtol, _largest))
    return _by_best_route(task, degree, progress, summed=True)


def _largest(value: Any) -> Any:
    return np.abs(np.asarray(value)).max()


def _by_best_route(task: Task, degree: int | None, progress: bool, summed: bool) -> Approximation:
    A, goal, copies = task.A, task.goal, task.A.shape[0] if summed else 1

    def by_polynomial(tol: Any, degree: int | None = None) -> Approximation:
        f, lo, hi = task.admitted if A.grid[1:] else task.with_room(degree)
        return polynomial_diagonal.by_polynomial(f, A, lo, hi, tol, degree, progress, summed)

    def ceiling() -> float:
        return copies * task.size

    def seconds() -> float:
        log_tol = degrees.log_tolerance(goal.first(ceiling), 1 / (2 * copies))
        if (needed := degrees.needed_degree(*task.admitted, log_tol)) > MAX_DEGREE:
            raise degrees.too_slow_error(task.f)
        return COMPILE_SECONDS + polynomial_diagonal.seconds(A, needed)

    if degree is not None:
        result = checked(task.f, by_polynomial(None, as_degree(degree)))
        return Approximation(*(now(poison, part, task.ok) for part in result))
    routes = [*Solves(task).for_diagonal(summed), *eigenvectors.for_diagonal(task, summed)]
    if progress and task.is_plain:
        routes = [route._replace(run=functools.partial(_with_bar, route)) for route in routes]
    if task.is_known:
        run = functools.partial(to_tolerance, by_polynomial, goal, ceiling)
        routes.append(Route("polynomials", COMPILE_SECONDS, run, seconds))
    if not routes:
        raise degrees.traced_degree_error()
    return cheapest(routes, CURE, goal.is_default)


def _with_bar(route: Route) -> Approximation:
    (result,) = [run() for run in counted([route.run], True)]
    return result
