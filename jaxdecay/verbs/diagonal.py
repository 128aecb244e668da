"""The diagonal and the trace of f(A)."""

import numpy as np

from jaxdecay._boundary import public
from jaxdecay._checks import check_size
from jaxdecay._types import AnyArray, MatrixLike, Tol
from jaxdecay.functions.base import Function
from jaxdecay.operators.sparse import as_operator
from jaxdecay.routes.choice import solve
from jaxdecay.routes.request import Request
from jaxdecay.routes.result import Approximation
from jaxdecay.routes.targets import Diagonal
from jaxdecay.routes.tolerance import Tolerance


@public
def diagonal(
    f: Function,
    A: MatrixLike,
    tol: Tol = None,
    *,
    rtol: Tol = None,
    degree: int | None = None,
    progress: bool = False,
) -> Approximation:
    """The diagonal of f(A), of shape `(n,)`; the one `.error` bounds each entry's.

    `rtol` is relative to the largest entry. Under `jit` or `vmap`, pass `degree` if f has no
    Cauchy measure and A is too large to diagonalise. `progress` shows a tqdm bar.

    >>> variances = jd.diagonal(fn.inverse(), jd.Banded.toeplitz([4.0, -1.0], n=1000), 1e-9)
    >>> print(f"{variances.value[500]:.8f}")  # 1/√12
    0.28867513
    """
    A = as_operator(A, "diagonal")
    check_size(A.shape[0], "The diagonal", "Use jd.trace, or jd.entry for single entries.")
    request = Request(f, A, Tolerance(tol, rtol, _largest), degree=degree, progress=progress)
    return solve(request, Diagonal(summed=False))


@public
def trace(
    f: Function,
    A: MatrixLike,
    tol: Tol = None,
    *,
    rtol: Tol = None,
    degree: int | None = None,
    progress: bool = False,
) -> Approximation:
    """The trace of f(A), a scalar; with `fn.log()` it is the log-determinant.

    The keywords are those of `diagonal`. The degree `jd.degree(f, A, tol / n)` reaches `tol`.

    >>> M = jd.Banded.toeplitz([4.0, -1.0], n=1000)
    >>> print(f"{jd.trace(fn.log(), jd.KroneckerSum(M, M, M), 1e-2).value:.8e}")
    2.46...e+09
    """
    tolerance = Tolerance(tol, rtol, _largest)
    request = Request(f, as_operator(A, "trace"), tolerance, degree=degree, progress=progress)
    return solve(request, Diagonal(summed=True))


def _largest(value: AnyArray) -> float:
    return np.abs(np.asarray(value)).max()
