"""Band matrices as diagonals of square blocks, for the windows on the host and for the tiles.

In an array X of shape (2h + 1, count, m, m), X[a, t] is the block in block column t that lies
a − h blocks below the diagonal. Its *level* is |a − h|. A narrow band has m = 1.
"""

from typing import Any

from jaxdecay._arrays import namespace_of
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._types import AnyArray
from jaxdecay.operators import Banded, Operator
from jaxdecay.operators.bands import skewed
from jaxdecay.operators.colouring import graph_of

NARROW = 8  # below this bandwidth, single diagonals multiply faster than blocks
LEAST_BLOCK = 16
GOOD_BLOCK = 32
LARGEST_BLOCK = 128
FILL = 8  # a pattern counts as a band if that holds at most this many times its entries


def width_as_band(A: Operator) -> int | None:
    """Return a single matrix's bandwidth in its best order, unless that band is mostly empty."""
    if isinstance(A, Banded):
        return A.bandwidth
    if len(A.grid) > 1:
        return None
    graph = graph_of(A)
    width = graph.narrow_order[1]
    return width if (2 * width + 1) * graph.n <= FILL * (2 * graph.rows.size + graph.n) else None


def block_shape(width: int) -> tuple[int, int]:
    """Return the size of the blocks for this bandwidth, and the highest level of the band."""
    if width < NARROW:
        return 1, width
    levels = max(min(-(-width // GOOD_BLOCK), 4), -(-width // LARGEST_BLOCK))
    return max(-(-width // levels), LEAST_BLOCK), levels


def as_block_diagonals(bands: AnyArray, before: int, after: int) -> AnyArray:
    """Return band storage as block diagonals, between so many block columns of zeros."""
    xp = namespace_of(bands)
    width = bands.shape[0] - 1
    n = bands.shape[1]
    m, levels = block_shape(width)
    count = -(-n // m)
    inside = xp.where(xp.arange(n) < n - xp.arange(width + 1)[:, None], bands, 0)
    lower = xp.pad(inside, ((0, 0), (0, count * m - n)))
    upper = skewed(xp.pad(lower[:0:-1].conj(), ((0, 0), (width, 0))), count * m)
    if m == 1:
        return xp.pad(xp.concatenate([upper, lower]), ((0, 0), (before, after)))[..., None, None]
    margin = (levels + 1) * m - 1 - width
    columns = xp.pad(xp.concatenate([upper, lower]), ((margin, margin), (0, 0)))
    # Row r of column j holds the offset r − j: reverse both, and that is the skew again.
    reversed_ = columns.T.reshape(count, m, -1)[:, ::-1]
    panels = skewed(reversed_, (2 * levels + 1) * m)[:, ::-1]
    blocks = panels.reshape(count, m, -1, m).transpose(2, 0, 3, 1)
    return xp.pad(blocks, ((0, 0), (before, after), (0, 0), (0, 0)))


def as_diagonals(X: AnyArray) -> Any:
    """Split the blocks into diagonals: row w + r holds the entries (c + r, c), for |r| ≤ w."""
    xp = namespace_of(X)
    height, count, m, _ = X.shape
    if m == 1:
        return X[:, :, 0, 0]
    columns = X.transpose(1, 3, 0, 2).reshape(count, m, height * m)
    padded = xp.pad(columns, ((0, 0), (0, 0), (m - 1, m - 1)))
    return skewed(padded, (height + 1) * m - 1).reshape(count * m, -1).T


def level_norms(X: Any) -> Any:
    """Bound the 2-norm of each block diagonal of X by the largest of its blocks' norms."""
    xp = namespace_of(X)
    if X.shape[-1] == 1:
        return max_or_nan(abs(X), axis=(1, 2, 3))
    return xp.sqrt(max_or_nan(xp.einsum("atij,atij->ati", X, X.conj()).real.sum(axis=2), axis=1))
