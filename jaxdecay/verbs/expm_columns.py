"""The verb `expm_columns`."""

from jaxdecay._core.boundary import public
from jaxdecay._core.checks import (
    all_finite,
    as_columns,
    as_inexact,
    check_finite,
    check_size,
    require,
    to_precision,
)
from jaxdecay._jax.tracing import frozen
from jaxdecay._types import Indices, Interval, MatrixLike, Numbers, Tol
from jaxdecay.functions.exponential import exp
from jaxdecay.operators import Operator
from jaxdecay.operators.sparse import as_given_operator
from jaxdecay.spectra.attached import interval_of, pinned_factors
from jaxdecay.values.choice import solve
from jaxdecay.values.request import TRACED_DEGREE, Request
from jaxdecay.values.result import Approximation, lengths
from jaxdecay.values.targets import HeatColumns
from jaxdecay.values.tolerance import Tolerance


@public
def expm_columns(
    A: MatrixLike,
    taus: Numbers,
    js: Indices,
    *,
    tol: Tol = None,
    rtol: Tol = None,
    degree: int | None = None,
    max_degree: int = TRACED_DEGREE,
    method: str | None = None,
) -> Approximation:
    """Compute columns of e^(−τA) at many times τ, which share their products with A.

    On a Kronecker sum, each column is the product of the factors' columns.

    Args:
        A: Any operator, or a Hermitian NumPy or SciPy matrix.
        taus: The times, which may be negative or complex.
        js: The columns: integers, or on a grid a tuple with one part for each axis.
        tol: The absolute error allowed in the 2-norm of each column. By default it is the working
            precision times the size of e^(−τA). A far smaller one, such as 1e-70, makes tiny
            entries keep their digits.
        rtol: The error allowed, relative to the 2-norm of each column. With `tol` too, either
            suffices.
        degree: Run a polynomial of this degree, whatever the tolerance.
        max_degree: The greatest degree under `jit` or `vmap`. Past it the result is NaN.
        method: `"chebyshev"`, which is the default, or `"lanczos"`.

    Returns:
        An `Approximation`. Its value has the shape `taus.shape + js.shape + (n,)`, and its error
        `taus.shape + js.shape`.

    Raises:
        ValueError: If a time or an entry is not finite, or the result overflows. Under `jit` or
            `vmap`, such values give NaN.
        IndexError: If an index is out of range. Under `jit` or `vmap`, such values give NaN.

    Examples:
        >>> T = jd.Banded.toeplitz([4.0, -1.0], n=200)
        >>> heat = jd.expm_columns(T, [0.0, 0.5, 4.0], [10, 126])
        >>> heat.value.shape, heat.error.shape
        ((3, 2, 200), (3, 2))
    """
    given = as_given_operator(A)
    given._refuse_pencil("jd.expm_columns")
    A = given._flattened()
    taus = to_precision(as_inexact(taus, "taus"), A.dtype)
    check_finite(taus, "taus")
    js, in_range = as_columns(js, given.grid, "js")
    js = given._flat_index(js)
    check_size(
        taus.size * js[0].size * A.shape[0], "The columns", "Ask for fewer τ or columns at a time."
    )
    tolerance = Tolerance(tol, rtol, lambda value: lengths(value, -1))
    request = Request(
        exp(-1.0),
        A,
        tolerance,
        degree=degree,
        max_degree=max_degree,
        method=method,
        operands=(taus, js),
        parameters=taus,
        checks=in_range,
    )
    intervals = _intervals(frozen(A)) if A._is_hermitian else []
    return solve(request, HeatColumns(taus, js, intervals))


def _intervals(A: Operator) -> list[Interval]:
    intervals = [interval_of(factor) for factor in pinned_factors(A)]
    require(all_finite(intervals), lambda: "The matrix holds NaN or infinite values; replace them.")
    return intervals
