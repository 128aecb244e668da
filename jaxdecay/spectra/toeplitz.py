"""The ends of a Toeplitz band's spectrum, from formulas.

A band that was built as a Toeplitz matrix may have been edited since, so each formula comes with a
check that its diagonals are still constant.
"""

import math
from typing import NamedTuple, TypeGuard

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps, real_dtype, tiny
from jaxdecay._jax.extremes import max_or_nan, min_or_nan
from jaxdecay._jax.tracing import frozen
from jaxdecay._types import Interval, Values
from jaxdecay.operators import Banded, Matrix

MOST_SAMPLES = 8192  # of the symbol


class SymbolEnds(NamedTuple):
    """These are a sure interval and one that the spectrum spans, if the matrix `is_toeplitz`."""

    outer: Interval
    inner: Interval
    is_toeplitz: Array


def was_built_toeplitz(matrix: Matrix) -> TypeGuard[Banded]:
    """Return whether the matrix came from one column, and has more than its main diagonal."""
    return isinstance(matrix, Banded) and matrix._toeplitz and matrix.bandwidth > 0


def is_toeplitz(bands: Values) -> Values:
    """Return whether each diagonal is constant, and so free of NaN."""
    unused = np.add.outer(*map(np.arange, bands.shape)) >= bands.shape[1]
    return ((bands == bands[:, :1]) | unused).all()


@kernel("n")
def tridiagonal_ends(bands: Array, n: int) -> tuple[Interval, Array]:
    """Return δ ± 2|w| cos(π/(n + 1)), rounded outward, and whether these bands are Toeplitz.

    They may be those of a corner of the matrix.
    """
    diagonal = bands[0, 0].real
    total = 2 * xp.abs(bands[1, 0])
    # The verbs cannot use an end that rounding the diagonal would move.
    size = frozen(xp.maximum(4 * xp.abs(diagonal), xp.abs(diagonal) + 3 * total))
    rounding = eps(total) * size * (total > 0) + 4 * tiny(total)
    reach = total * math.cos(math.pi / (n + 1)) + rounding.astype(total.dtype)
    return Interval(diagonal - reach, diagonal + reach), is_toeplitz(bands)


def tridiagonal_lowest_vector(bands: Array) -> Array:
    """Return the lowest unit eigenvector: half a sine wave, with the entry's phase."""
    n = bands.shape[1]
    entry = bands[1, 0]
    rows = np.arange(1, n + 1)
    wave = (np.sin(np.pi * rows / (n + 1)) * (2 / (n + 1)) ** 0.5).astype(real_dtype(bands))
    if xp.iscomplexobj(entry):
        return wave * xp.exp(1j * xp.angle(-entry) * rows.astype(wave.dtype))
    return xp.where((entry > 0) & (rows % 2 == 1), -wave, wave)


@kernel("n")
def symbol_ends(bands: Array, n: int) -> SymbolEnds:
    """Return the ends of the symbol δ + 2 Re Σ t_k e^(−ikφ), whose range holds the spectrum.

    Between samples at a spacing s, the symbol passes an extreme by at most s²/8 times its second
    derivative. The inner ends are Rayleigh quotients of waves under half a sine. The bands may be
    those of a corner of the matrix, which has n rows.
    """
    height, length = bands.shape
    real = bands.real
    offsets = np.arange(height)
    # The mean of a diagonal spreads the derivative over its entries. Its value is the first's.
    used = np.add.outer(offsets, np.arange(length)) < length
    changes = xp.where(used, bands - lax.stop_gradient(bands), 0).sum(axis=1)
    column = lax.stop_gradient(bands[:, 0]) + changes / (length - offsets).astype(real.dtype)
    column = column * np.where(offsets > 0, 2, 1).astype(real.dtype)

    samples = min(4 * n, MOST_SAMPLES)
    spacing = (2 if xp.iscomplexobj(bands) else 1) * np.pi / samples
    phases = np.outer(np.arange(samples + 1) * spacing, offsets)

    def extremes(column: Array) -> Interval:
        values = np.cos(phases).astype(real.dtype) @ column.real
        if xp.iscomplexobj(column):
            values += np.sin(phases).astype(real.dtype) @ column.imag
        return Interval(min_or_nan(values), max_or_nan(values))

    sizes = xp.abs(column)
    margin = sizes @ (offsets**2 * spacing**2 / 8).astype(real.dtype)
    margin += (2 * height + 6) * (eps(sizes) * lax.stop_gradient(sizes.sum()) + tiny(sizes))
    lo, hi = extremes(column)
    angles = offsets * np.pi / (n + 1)
    overlaps = (n + 1 - offsets) * np.cos(angles) + np.sin(angles) / np.tan(np.pi / (n + 1))
    inner = extremes(lax.stop_gradient(column) * (overlaps / (n + 1)).astype(real.dtype))
    return SymbolEnds(Interval(lo - margin, hi + margin), inner, is_toeplitz(bands))
