"""The two ways to the error of a local solve, which is a row sum of |f(A) − f(A_W)|.

That difference is a sum over the paths that leave the patch W. With G the majorant, its row sums
are at most |G 1 − G_W 1|, with equality where nothing cancels. Otherwise the rows are computed.
"""

import math

import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.kernels import in_a_few_passes, kernel, on_device
from jaxdecay._core.numerics import eps, real_dtype, tiny
from jaxdecay._types import Tol
from jaxdecay.computed.budget import solve_within_budget
from jaxdecay.computed.majorant import Majorant
from jaxdecay.functions.base import Function
from jaxdecay.operators.base import Operator
from jaxdecay.values.request import Request
from jaxdecay.values.result import Approximation, lengths
from jaxdecay.values.targets import MAX_BLOCK, Columns
from jaxdecay.values.tolerance import Tolerance, UnaffordableError


def row_sums(majorant: Majorant, tol: Tol, budget: float) -> Approximation:
    """Return G 1, of shape `(n, 1)`."""
    n = majorant.C.shape[0]
    ones = on_device(np.ones((n, 1), real_dtype(majorant.C.dtype)))
    return majorant.times(ones, math.sqrt(n), tol, budget)


def columns_of(
    f: Function, A: Operator, points: np.ndarray, tol: Tol, budget: float
) -> Approximation:
    """Return these columns of f(A) as rows, each with its error in the sum of moduli."""
    if points.size * A.shape[0] > MAX_BLOCK:
        raise UnaffordableError(math.inf)
    root = math.sqrt(A.shape[0])
    tolerance = Tolerance(None if tol is None else tol / root, None, lambda x: lengths(x, -1))
    j = tuple(part.astype(np.int32) for part in np.unravel_index(points, A.grid))
    request = Request(f, A, tolerance, operands=j, budget=budget)
    value, error = solve_within_budget(request, Columns(j), points.size)
    return Approximation(value, _scaled(error, root))


@kernel(seconds=in_a_few_passes)
def apart(first: Approximation, second: Approximation) -> Array:
    """Return for each row a bound on the sum of the exact differences' moduli; inf for NaN."""
    sums = xp.abs(first.value - second.value).sum(axis=1) + first.error + second.error
    sums = sums * (1 + (first.value.shape[1] + 8) * eps(sums)) + tiny(sums)
    return xp.where(xp.isnan(sums), xp.inf, sums)


@kernel()
def _scaled(error: Array, root: float) -> Array:
    return error * root
