"""The verbs `spectrum` and `gap`."""

import numpy as np
from jax.typing import ArrayLike

from jaxdecay._core.boundary import public
from jaxdecay._core.checks import as_scalar
from jaxdecay._jax.derivatives import without_slope
from jaxdecay._jax.tracing import surely
from jaxdecay._types import Interval, MatrixLike
from jaxdecay.operators.pencil import Pencil
from jaxdecay.operators.sparse import as_operator
from jaxdecay.spectra.attached import interval_of
from jaxdecay.spectra.gaps import certify_gap


@public
def spectrum(A: MatrixLike) -> Interval:
    """Return an interval that surely holds the eigenvalues of A.

    It is the interval that A carries, if any. Otherwise it is certified now, by factorisations, and
    has the derivatives of the extreme eigenvalues.

    Args:
        A: A Hermitian operator, or a NumPy or SciPy matrix.

    Returns:
        A named pair of scalars, `lo, hi`.

    Raises:
        ValueError: If an entry is not finite. Under `jit` or `vmap`, such values give NaN.

    Examples:
        >>> lo, hi = jd.spectrum(jd.Banded.toeplitz([4.0, -1.0], n=200))
        >>> print(f"{lo:.6f} {hi:.6f}")
        2.000244 5.999756
    """
    A = as_operator(A, "spectrum")
    ends = interval_of(A)
    if surely(np.isnan, ends.lo):
        A._check_entries()
    return ends


@public
def gap(A: MatrixLike, point: ArrayLike) -> Interval:
    """Return an open interval around a point that surely holds no eigenvalue of A.

    It is certified now, and reaches nearly to the eigenvalues on either side.

    Args:
        A: A Hermitian operator, or a NumPy or SciPy matrix.
        point: A real number inside the gap.

    Returns:
        A named pair of scalars, `lo, hi`.

    Raises:
        ValueError: If an eigenvalue lies at the point, to the working precision. Under `jit` or
            `vmap`, such values give NaN.

    Examples:
        >>> lo, hi = jd.gap(jd.Banded([[0.25, -0.25] * 50, [-1.0] * 100]), 0.0)
        >>> print(f"{lo:.4f} {hi:.4f}")
        -0.2519 0.2519
    """
    A = as_operator(A, "gap")
    found = certify_gap(A, as_scalar(point, "point", real=True), f="a gap")
    return Interval(*(without_slope(end, A) for end in found)) if isinstance(A, Pencil) else found
