"""Reading a band matrix from its products with vectors."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from jaxdecay._core.numerics import eps


def read_by_products(operator: LinearOperator, width: int) -> scipy.sparse.coo_array:
    """Columns 2 width + 1 apart share no row, so one product reads them all. One more checks."""
    n = operator.shape[0]
    period = min(2 * width + 1, n)
    index = np.arange(n)
    real = np.finfo(np.result_type(operator.dtype, np.float32)).dtype
    combs = ((index % period == k).astype(real) for k in range(period))
    images = np.array([np.array(operator @ comb) for comb in combs])
    rows, columns = _band_places(n, width)
    matrix = scipy.sparse.coo_array((images[columns % period, rows], (rows, columns)), (n, n))
    probe = np.random.default_rng(0).uniform(-1, 1, n).astype(real)
    misfit = np.abs(operator @ probe - matrix @ probe.astype(float))
    allowed = (period + 4) * eps(images) * (abs(matrix) @ np.ones(n))
    if (misfit > allowed).any():
        row = int(np.argmax(misfit - allowed))
        raise ValueError(
            f"The operator is wider than bandwidth={width}, or not linear: row {row} of a test "
            f"product differs from the band's by {misfit[row]:.3g}. Raise the bandwidth."
        )
    return matrix


def _band_places(n: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the entries at most `width` from the diagonal."""
    rows = np.arange(-width, width + 1)[:, None] + np.arange(n)
    inside = (rows >= 0) & (rows < n)
    return rows[inside], np.nonzero(inside)[1]
