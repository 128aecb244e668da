"""The verb `degree`."""

from jaxdecay._core.boundary import public
from jaxdecay._core.checks import MAX_DEGREE
from jaxdecay._jax.tracing import frozen, is_traced
from jaxdecay._types import MatrixLike, Tol
from jaxdecay.functions.base import Function
from jaxdecay.operators.sparse import as_operator
from jaxdecay.spectra.admission import admit_on
from jaxdecay.values.polynomial.degrees import (
    LEAST_DEGREE,
    Approximand,
    least_degree,
    log_tolerance,
    too_slow_error,
)


@public
def degree(f: Function, A: MatrixLike, tol: Tol = None) -> int:
    """Return the degree at which a polynomial gives a column of f(A) within `tol`.

    Rounding is left aside. Use it where a traced call needs a static `degree=`.

    Args:
        f: The function, from `jaxdecay.functions`.
        A: A Hermitian operator, or a NumPy or SciPy matrix.
        tol: The absolute error allowed. By default it is the working precision times the size of
            f(A).

    Returns:
        A Python integer.

    Raises:
        TypeError: Under `jit` or `vmap`. Call it outside, on typical values.
        ValueError: If the spectrum meets a singularity of f, or the degree would pass 2²⁰.

    Examples:
        >>> jd.degree(fn.exp(-4.0), jd.Banded.toeplitz([4.0, -1.0], n=200), 1e-10)
        16
    """
    A = as_operator(A, "degree")
    A._refuse_pencil("jd.degree")
    f, lo, hi = admit_on(f, A)
    if is_traced(frozen((f, lo, hi, tol))):
        raise TypeError(
            "jd.degree returns a Python integer, but here the values are traced by jit or vmap. "
            "Call it outside, on typical values; or give the verb tol, and no degree=."
        )
    least = least_degree(Approximand(f, lo, hi), log_tolerance(tol, 1 / 2), is_traced(f))
    if least > MAX_DEGREE:
        raise too_slow_error(f)
    return max(least, LEAST_DEGREE)
