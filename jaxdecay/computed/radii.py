"""Radii from a sparse f(A), with its error in each entry."""

import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps
from jaxdecay._jax.tracing import is_traced, known
from jaxdecay._types import AnyArray, Tol, Values
from jaxdecay.operators.banded import Banded
from jaxdecay.operators.base import Operator
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.pair import ComplexPair
from jaxdecay.values.result import Approximation


def radii_of_truncated(found: Approximation, A: Operator, tol: Tol, ceiling: AnyArray) -> Array:
    """Return the greatest offsets where an entry plus its error passes `tol`, up to a ceiling."""
    value, error = found
    parts = [value.real, value.imag] if isinstance(value, ComplexPair) else [value]
    entries: list[Values]
    if len(parts) > 1 and not is_traced(value):  # whose patterns may differ
        listed = value.to_scipy().tocoo()  # both triangles, whose moduli differ too
        entries, ends = [listed.data], listed.coords
    else:
        triangles = [part._triangle() for part in parts]
        entries, ends = [triangle.values for triangle in triangles], triangles[0][2:]
    is_large = _may_pass(entries, error, tol)
    if (seen := known(is_large)) is not None:  # so that a graph is searched only for those
        ends, is_large = [end[seen] for end in ends], np.True_
    rows, columns = (np.unravel_index(end, A.grid) for end in ends)
    axes = A._slabs(together=False) or A._factors()
    offsets = [_offsets(*each) for each in zip(axes, rows, columns, strict=True)]
    return _greatest(offsets, is_large, error, tol, ceiling)


@kernel()
def _may_pass(entries: list[Array], error: Array, tol: Values) -> Values:
    return sum(map(xp.abs, entries)) * (1 + 2 * eps(error)) + error >= tol


def _offsets(factor: Matrix, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return abs(rows - columns) if type(factor) is Banded else factor._offsets(rows, columns)


@kernel()
def _greatest(
    offsets: list[np.ndarray], is_large: Values, error: Array, tol: Values, ceiling: AnyArray
) -> Array:
    found = xp.stack([xp.where(is_large, offset, 0).max(initial=0) for offset in offsets])
    return xp.where(error <= tol, xp.minimum(found.astype(xp.int32), ceiling), ceiling)
