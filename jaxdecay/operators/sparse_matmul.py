"""The product of two sparse matrices whose values may be traced, on a pattern known beforehand.

The matrices are cut into dense tiles, and a table lists the pairs of tiles that meet. For short
rows a tile is one entry. For long rows that table would dwarf the result, so the tiles are larger.
"""

import functools
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
import scipy.sparse
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.checks import MAX_SPARSE_ENTRIES, check_size
from jaxdecay._core.kernels import compiled
from jaxdecay._types import AnyArray
from jaxdecay.operators.graph import Graph

SAMPLED_ROWS = 32  # of a product that may be too large, to estimate its size
FEW_PAIRS = 8  # for each stored entry; up to there no larger tile is tried
# In units of one number moved: the planning of a pair of tiles, and one multiplication.
PAIR_COST, MULTIPLICATION_COST = 32, 1 / 32

Shape = tuple[int, int]


class Positions(NamedTuple):
    """Where the entries of a matrix of any shape lie. They add up where a position repeats."""

    shape: Shape
    listed: Graph  # only as a list that can be hashed, so that equal patterns share their plans

    @classmethod
    def of(cls, shape: tuple[int, ...], rows: np.ndarray, columns: np.ndarray) -> Self:
        return cls((shape[0], shape[1]), Graph(0, rows, columns))

    @property
    def transposed(self) -> Self:
        return self.of(self.shape[::-1], self.listed.columns, self.listed.rows)

    def matrix(self, values: np.ndarray) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((values, (self.listed.rows, self.listed.columns)), self.shape)

    def marks(self, tile: Shape = (1, 1)) -> scipy.sparse.csr_array:
        """Return the Boolean matrix of the tiles that hold an entry."""
        places = self.listed.rows // tile[0], self.listed.columns // tile[1]
        shape = tuple(-(-n // side) for n, side in zip(self.shape, tile, strict=True))
        return scipy.sparse.csr_array((np.ones(places[0].size, bool), places), shape)


def marks_of_product(
    left: scipy.sparse.csr_array, right: scipy.sparse.csr_array
) -> scipy.sparse.csr_array:
    """Return the product of two Boolean matrices, or refuse it before it is formed."""
    most = np.minimum(left @ np.diff(right.indptr).astype(float), right.shape[1])  # in each row
    if (total := most.sum()) > MAX_SPARSE_ENTRIES:
        # Rows are sampled in proportion to that bound, so a few full ones cannot hide.
        rows = np.searchsorted(
            most.cumsum(), (np.arange(SAMPLED_ROWS) + 0.5) / SAMPLED_ROWS * total
        )
        share = np.mean([(left[[row]] @ right).nnz / most[row] for row in rows])
        check_size(share * total, "The product", "Use sparser matrices.", MAX_SPARSE_ENTRIES)
    return left @ right


def matmul(left: Positions, a: Array, right: Positions, b: Array, wanted: Positions) -> Array:
    """Return the `wanted` entries of the product of the matrices that have the values a and b."""
    return _multiplied(a, b, _plan(left, right, wanted))


class _Tiles(eqx.Module):
    """A stack of dense tiles of this shape, and where each entry lies in it, counted flat."""

    places: AnyArray
    shape: tuple[int, int, int] = eqx.field(static=True)

    def filled(self, values: Array) -> Array:
        flat = xp.zeros(np.prod(self.shape), values.dtype)
        return flat.at[self.places].add(values).reshape(self.shape)


class _Plan(NamedTuple):
    """For each column (i, j, k) of `pairs`, wanted tile k gains left tile i times right tile j."""

    left: _Tiles
    right: _Tiles
    wanted: _Tiles
    pairs: AnyArray


@compiled()
def _multiplied(a: Array, b: Array, plan: _Plan) -> Array:
    i, j, k = plan.pairs
    left, right = plan.left.filled(a)[i], plan.right.filled(b)[j]
    terms = left * right if left.shape[2] == 1 else left @ right
    return xp.zeros(plan.wanted.shape, terms.dtype).at[k].add(terms).ravel()[plan.wanted.places]


@functools.lru_cache(maxsize=8)
def _plan(left: Positions, right: Positions, wanted: Positions) -> _Plan:
    height, depth, width = _best_sides(left, right, wanted)
    first, rows, inner = _tiled(left, (height, depth))
    second, matching, columns = _tiled(right, (depth, width))
    result, wanted_rows, wanted_columns = _tiled(wanted, (height, width))
    i, j = _matches(inner, matching, left.shape[1])
    keys = rows[i] * wanted.shape[1] + columns[j]
    wanted_keys = np.append(wanted_rows * wanted.shape[1] + wanted_columns, -1)
    k = np.searchsorted(wanted_keys[:-1], keys)
    return _Plan(first, second, result, np.array([i, j, k], np.int32)[:, wanted_keys[k] == keys])


def _best_sides(left: Positions, right: Positions, wanted: Positions) -> tuple[int, ...]:
    """Return the cheapest height and depth of the left's tiles, and width of the right's."""
    sizes = (*left.shape, right.shape[1])

    @functools.cache
    def count_pairs(height: int, depth: int, width: int) -> float:
        in_rows = np.diff(right.marks((depth, width)).indptr)
        return float(in_rows[left.marks((height, depth)).indices].sum(dtype=np.int64))

    def area(height: int, depth: int, width: int) -> int:
        return height * depth + depth * width + height * width

    def cost(sides: tuple[int, ...]) -> float:
        each = PAIR_COST + area(*sides) + MULTIPLICATION_COST * np.prod(sides, dtype=float)
        return count_pairs(*sides) * each

    choices: list[tuple[int, ...]] = [(1, 1, 1)]
    if count_pairs(1, 1, 1) > FEW_PAIRS * sum(x.listed.rows.size for x in (left, right, wanted)):
        sides = [-(-max(sizes) // 2**k) for k in range(max(sizes).bit_length() - 2)]
        choices += [tuple(min(side, n) for n in sizes) for side in sides]
    best = min(choices, key=cost)
    cure = "Use sparser matrices, or form it from known values, outside jit, vmap and grad."
    check_size(count_pairs(*best) * area(*best) / 3, "A traced product", cure, MAX_SPARSE_ENTRIES)
    return best


def _tiled(positions: Positions, tile: Shape) -> tuple[_Tiles, np.ndarray, np.ndarray]:
    """Return the tiles that hold an entry, and the row and the column of each, in sorted order."""
    rows, down = np.divmod(positions.listed.rows.astype(np.int64), tile[0])
    columns, across = np.divmod(positions.listed.columns, tile[1])
    keys, which = np.unique(rows * positions.shape[1] + columns, return_inverse=True)
    places = ((which * tile[0] + down) * tile[1] + across).astype(np.int32)
    return _Tiles(places, (keys.size, *tile)), *np.divmod(keys, positions.shape[1])


def _matches(left: np.ndarray, right: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return all the pairs of places at which two lists of indices below n are equal.

    The second list is sorted.
    """
    counts = np.bincount(right, minlength=n)
    repeats = counts[left]
    starts = (np.cumsum(counts) - counts)[left] - (np.cumsum(repeats) - repeats)
    partners = np.repeat(starts, repeats) + np.arange(repeats.sum())
    return np.repeat(np.arange(left.size), repeats), partners
