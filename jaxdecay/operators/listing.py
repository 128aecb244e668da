"""An operator's entries as lists, and the arrays that are assembled from those."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core import costs
from jaxdecay._core.kernels import kernel
from jaxdecay._types import AnyArray


class Triangle(NamedTuple):
    """A Hermitian matrix as its real diagonal and the entries below it; indices are on the host."""

    diagonal: Array
    values: Array
    rows: np.ndarray
    columns: np.ndarray


class ThreeDiagonals(NamedTuple):
    """A tridiagonal matrix has `below[k]` at (k + 1, k), and `above[k]` at (k, k + 1)."""

    diagonal: Array
    below: Array
    above: Array


class Coordinates(NamedTuple):
    """Any matrix as a list of entries, which add up where a position repeats."""

    n: int
    rows: np.ndarray
    columns: np.ndarray
    values: Array


@kernel()
def flat_diagonal(factors: list[Any]) -> Array:
    """Return the diagonal of the Kronecker sum of these factors."""
    total = xp.array(factors[0]._diagonal())
    for factor in factors[1:]:
        total = (total[:, None] + factor._diagonal()).ravel()
    return total


@kernel()
def both_sides(diagonal: Array, values: Array) -> Array:
    """Return a triangle's entries below the diagonal, then on it, then above it."""
    return xp.concatenate([values, diagonal, values.conj()])


@kernel("n", seconds=lambda *_, n: costs.ELEMENTWISE * n * n)
def dense_from_coordinates(rows: AnyArray, columns: AnyArray, values: Array, n: int) -> Array:
    return xp.zeros((n, n), values.dtype).at[rows, columns].add(values)


@kernel(seconds=lambda diagonal, *_: costs.ELEMENTWISE * diagonal.size**2)
def dense_from_triangle(diagonal: Array, values: Array, rows: AnyArray, columns: AnyArray) -> Array:
    dense = xp.diag(diagonal).astype(values.dtype)
    return dense.at[rows, columns].set(values).at[columns, rows].set(values.conj())
