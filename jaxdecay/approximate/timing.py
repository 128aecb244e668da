"""Rough times of polynomials of a matrix on two CPU cores, for the choice of a route."""

import math

import numpy as np

from jaxdecay.approximate.blocks import NARROW, width_as_band
from jaxdecay.approximate.probing import shell_sizes
from jaxdecay.approximate.windows import CLUSTER
from jaxdecay.operators import Operator

# Seconds for a product and a sum: elementwise, in a dense block, and in a sparse matrix.
ELEMENTWISE, IN_BLOCK, IN_SPARSE = 7e-10, 6e-11, 5e-10
STEP_SECONDS = 3e-5  # that Python takes for one step of one window


def seconds(A: Operator, degree: int, diagonal: bool) -> float:
    """The time for all columns. The width that they need is a guess, on the large side."""
    n, width, steps = A.shape[0], width_as_band(A), degree / (1 + diagonal)
    if width is None:
        rows = np.minimum(np.cumsum(shell_sizes(A, math.ceil(steps))) + CLUSTER, n)
        mean = (rows.sum() + rows[-1] * (steps + 1 - rows.size)) / (steps + 1)
        terms = 3 + shell_sizes(A, 1)[:2].sum()
        return degree * n * (mean * terms * IN_SPARSE + STEP_SECONDS / CLUSTER)
    # The entries of a wide band mostly fall with their offset, and then spread more slowly.
    rows = min(2 * width + steps * (width if width < NARROW else math.sqrt(width)), 2 * n)
    each = (2 * width + 1) * (ELEMENTWISE if width < NARROW else IN_BLOCK) + ELEMENTWISE
    return degree * (n * rows * each + STEP_SECONDS)
