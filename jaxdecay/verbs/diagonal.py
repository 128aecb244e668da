"""The diagonal and the trace of f(A)."""

import numpy as np
from jax import Array

from jaxdecay._core.boundary import public
from jaxdecay._core.checks import as_count, as_scalar, check_size, require
from jaxdecay._jax.tracing import known
from jaxdecay._types import AnyArray, Flag, MatrixLike, Tol, Values
from jaxdecay.functions.base import Function
from jaxdecay.operators.sparse import as_operator
from jaxdecay.values.choice import solve
from jaxdecay.values.request import Request
from jaxdecay.values.result import Approximation
from jaxdecay.values.sampled.signs import spent
from jaxdecay.values.targets import Diagonal, Sampling
from jaxdecay.values.tolerance import Tolerance

MAX_PROBES = 2**24


@public
def diagonal(
    f: Function,
    A: MatrixLike,
    tol: Tol = None,
    *,
    rtol: Tol = None,
    degree: int | None = None,
    key: Array | None = None,
    probes: int | None = None,
    failure: float | Array = 1e-6,
    progress: bool = False,
) -> Approximation:
    """Compute the diagonal of f(A), such as the variances of a Gaussian field.

    Under `jit` or `vmap`, pass `degree` or `key` if f has no Cauchy measure and A is too large to
    diagonalise.

    Args:
        f: The function, from `jaxdecay.functions`.
        A: A Hermitian operator, or a NumPy or SciPy matrix.
        tol: The absolute error allowed in each entry. By default it is the working precision.
        rtol: The error allowed, relative to the largest entry.
        degree: Run a polynomial of this degree, whatever the tolerance.
        key: A JAX random key, which allows sampling where that is cheapest. A vector of keys shares
            the probes among its members, and so among their devices.
        probes: Sample with at most so many vectors, whatever the tolerance. It needs `key`.
        failure: The probability with which the `.error` of a sampled result may be too small.
        progress: Whether a plain call shows a tqdm bar.

    Returns:
        An `Approximation` whose value has shape `(n,)`. Its one `.error` bounds every entry's.

    Raises:
        ValueError: If the spectrum meets a singularity of f, or no route reaches the tolerance.
            Under `jit` or `vmap` the first gives NaN.

    Examples:
        >>> variances = jd.diagonal(fn.inverse(), jd.Banded.toeplitz([4.0, -1.0], n=1000), 1e-9)
        >>> print(f"{variances.value[500]:.8f}")  # 1/√12
        0.28867513
    """
    A = as_operator(A, "diagonal")
    check_size(A.shape[0], "The diagonal", "Use jd.trace, or jd.entry for single entries.")
    sampling, ok = _as_sampling(key, probes, failure)
    tolerance = Tolerance(tol, rtol, _largest)
    request = Request(
        f, A, tolerance, degree=degree, progress=progress, operands=sampling, checks=ok
    )
    return solve(request, Diagonal(summed=False, sampling=sampling))


@public
def trace(
    f: Function,
    A: MatrixLike,
    tol: Tol = None,
    *,
    rtol: Tol = None,
    degree: int | None = None,
    key: Array | None = None,
    probes: int | None = None,
    failure: float | Array = 1e-6,
    progress: bool = False,
) -> Approximation:
    """Compute the trace of f(A). With `fn.log()` it is the log-determinant.

    Under `jit` or `vmap`, pass `degree` or `key` if f has no Cauchy measure and A is too large to
    diagonalise.

    Args:
        f: The function, from `jaxdecay.functions`.
        A: A Hermitian operator, or a NumPy or SciPy matrix.
        tol: The absolute error allowed. By default it is the working precision.
        rtol: The error allowed, relative to the trace.
        degree: Run a polynomial of this degree, whatever the tolerance. The degree
            `jd.degree(f, A, tol / n)` reaches `tol`.
        key: A JAX random key, which allows sampling where that is cheapest. A vector of keys shares
            the probes among its members, and so among their devices.
        probes: Sample with at most so many vectors, whatever the tolerance. It needs `key`.
        failure: The probability with which the `.error` of a sampled result may be too small.
        progress: Whether a plain call shows a tqdm bar.

    Returns:
        An `Approximation` of two scalars.

    Raises:
        ValueError: If the spectrum meets a singularity of f, or no route reaches the tolerance.
            Under `jit` or `vmap` the first gives NaN.

    Examples:
        >>> M = jd.Banded.toeplitz([4.0, -1.0], n=1000)
        >>> print(f"{jd.trace(fn.log(), jd.KroneckerSum(M, M, M), 1e-2).value:.8e}")
        2.46...e+09
    """
    A = as_operator(A, "trace")
    sampling, ok = _as_sampling(key, probes, failure)
    tolerance = Tolerance(tol, rtol, _largest)
    request = Request(
        f, A, tolerance, degree=degree, progress=progress, operands=sampling, checks=ok
    )
    return solve(request, Diagonal(summed=True, sampling=sampling))


def _as_sampling(
    key: Array | None, probes: int | None, failure: float | Array
) -> tuple[Sampling | None, Flag]:
    """Return the checked keywords, and a flag for a traced `failure`."""
    if key is None and probes is not None:
        raise TypeError("probes= draws random vectors; pass key=jax.random.key(0) too.")
    if key is None:
        return None, True
    if probes is not None and (probes := as_count(probes, "probes", least=1)) > MAX_PROBES:
        raise ValueError(f"probes = {probes:,} is past the limit of {MAX_PROBES:,}; lower it.")
    chance = as_scalar(failure, "failure", real=True)
    seen: Values = chance if known(chance) is None else known(chance)
    ok = require((seen > 0) & (seen < 1), lambda: f"failure must lie between 0 and 1; got {seen}.")
    return Sampling(spent(key), probes, chance), ok


def _largest(value: AnyArray) -> float:
    return np.abs(np.asarray(value)).max()
