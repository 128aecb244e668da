"""Rough times of polynomials of a matrix on two CPU cores, for the choice of a route."""

import math

import numpy as np

from jaxdecay import _costs as costs
from jaxdecay.operators import Operator
from jaxdecay.routes.polynomial.matrix.blocks import NARROW, width_as_band
from jaxdecay.routes.polynomial.matrix.probing import shell_sizes
from jaxdecay.routes.polynomial.matrix.windows import CLUSTER


def seconds(A: Operator, degree: int, diagonal: bool) -> float:
    """The time for all columns. The width that they need is a guess, on the large side."""
    n, width, steps = A.shape[0], width_as_band(A), degree / (1 + diagonal)
    if width is None:
        rows = np.minimum(np.cumsum(shell_sizes(A, math.ceil(steps))) + CLUSTER, n)
        mean = (rows.sum() + rows[-1] * (steps + 1 - rows.size)) / (steps + 1)
        terms = 3 + shell_sizes(A, 1)[:2].sum()
        return degree * n * (mean * terms * costs.IN_SPARSE + costs.WINDOW_STEP / CLUSTER)
    # The entries of a wide band mostly fall with their offset, and then spread more slowly.
    rows = min(2 * width + steps * (width if width < NARROW else math.sqrt(width)), 2 * n)
    each = (2 * width + 1) * (
        costs.ELEMENTWISE if width < NARROW else costs.IN_BLOCK
    ) + costs.ELEMENTWISE
    return degree * (n * rows * each + costs.WINDOW_STEP)
