"""Computing bounds in double precision for a matrix in single.

In float32 the error of a computed entry would hide all below 1e-6 of the largest.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.kernels import by_types, in_a_few_passes, kernel
from jaxdecay._core.numerics import eps, is_single, tiny
from jaxdecay._jax.double import in_double
from jaxdecay._jax.tracing import is_traced
from jaxdecay._types import Tree
from jaxdecay.functions.base import Function
from jaxdecay.operators.base import Operator


def in_double_precision(
    compute: Callable[[Operator], Tree], f: Function, A: Operator, operands: object = ()
) -> Tree:
    """Return `compute(A)`, whose floats are upper bounds, in the precision of A.

    `operands` is all else that it closes over.
    """
    if not is_single(A.dtype) or f._is_callers_own() or by_types(_may_touch, f._specialised()):
        return compute(A)

    def widely() -> Tree:
        return jax.tree.map(_rounded_up, compute(A._in_precision(np.dtype(np.float64))))

    if is_traced(f, A, operands):
        return in_double(widely)
    with jax.enable_x64(True):
        return widely()


def _may_touch(f: Function) -> bool:
    """Whether the spectrum may end on a singularity, where only its own rounding is forgiven."""
    return any(singularity.closed is not False for singularity in f._singularities())


def _rounded_up(x: Array) -> Array:
    return _in_single(x) if x.dtype == np.float64 else x


@kernel(seconds=in_a_few_passes)
def _in_single(x: Array) -> Array:
    least = tiny(np.float32)
    raised = x * xp.where(x > 0, 1 + eps(np.float32), 1 - eps(np.float32))
    return xp.where((x > 0) & (x < least), least, raised).astype(np.float32)
