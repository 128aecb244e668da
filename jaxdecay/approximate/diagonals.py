"""The diagonal and the trace of f(A)."""

from typing import Any

from jaxdecay._checks import check_size
from jaxdecay._tracing import poison
from jaxdecay.approximate.polynomial_diagonal import by_polynomial
from jaxdecay.functions.base import Function
from jaxdecay.krylov import Approximation
from jaxdecay.krylov.admission import admit_on
from jaxdecay.krylov.tolerance import Goal
from jaxdecay.operators import Operator, as_operator


def diagonal(
    f: Function, A: Any, tol: Any = None, *, degree: int | None = None, progress: bool = False
) -> Approximation:
    """The diagonal of f(A), of shape `(n,)`; the one `.error` bounds each entry's.

    Under `jit` or `vmap`, pass `degree`. `progress` shows a tqdm bar.

    >>> variances = jd.diagonal(fn.inverse(), jd.Banded.toeplitz([4.0, -1.0], n=1000), 1e-9)
    >>> print(f"{variances.value[500]:.8f}")  # 1/√12
    0.28867513
    """
    A = as_operator(A)
    check_size(A.shape[0], "The diagonal", "Use jd.trace, or jd.column for single entries.")
    return _on_diagonal(f, A, tol, degree, progress, summed=False)


def trace(
    f: Function, A: Any, tol: Any = None, *, degree: int | None = None, progress: bool = False
) -> Approximation:
    """The trace of f(A), a scalar; with `fn.log()` it is the log-determinant.

    Under `jit` or `vmap`, pass `degree`: `jd.degree(f, A, tol / n)` reaches `tol`.

    >>> M = jd.Banded.toeplitz([4.0, -1.0], n=1000)
    >>> print(f"{jd.trace(fn.log(), jd.KroneckerSum(M, M, M), 1e-2).value:.8e}")
    2.46...e+09
    """
    return _on_diagonal(f, as_operator(A), tol, degree, progress, summed=True)


def _on_diagonal(
    f: Function, A: Operator, tol: Any, degree: int | None, progress: bool, summed: bool
) -> Approximation:
    goal = Goal(tol, None, abs)
    ok = goal.checked()
    f, lo, hi = admit_on(f, A)
    result = by_polynomial(f, A, lo, hi, tol, degree, progress, summed)
    result = goal.demand(result) if degree is None else result
    return Approximation(poison(result.value, ok), poison(result.error, ok))
