"""Arithmetic on band storage: `bands[k, j] = M[j + k, j]`, with M Hermitian."""

from collections.abc import Callable

from jax import Array

from jaxdecay._arrays import lax, namespace_of, on_host, vmap, xp
from jaxdecay._jax.loops import fold
from jaxdecay._types import AnyArray

# Dense blocks beat diagonals from this bandwidth; on XLA's CPU, only from this many vectors too.
WIDE, MANY = 16, 4


def without_tails(bands: Array) -> Array:
    """`bands` with zeros in the places that lie outside the matrix."""
    count, n = bands.shape
    inside = xp.arange(count)[:, None] + xp.arange(n)[None, :] < n
    return xp.where(inside, bands, 0)


def band_product(bands: Array) -> Callable[[Array], Array]:
    """The map v ↦ M v, along the first axis of v. Slices only: gathers are far slower."""
    width = bands.shape[0] - 1
    n = bands.shape[1]
    diagonal = bands[0].real.astype(bands.dtype)
    padded = xp.pad(without_tails(bands)[1:], ((0, 0), (width, 0)))
    if width >= WIDE:
        main, below = as_blocks(bands.at[0].set(bands[0].real))
        before = xp.pad(below[:-1], ((1, 0), (0, 0), (0, 0)))
        panels = xp.concatenate([before, main, below.mT.conj()], axis=2)

    def multiply(v: Array) -> Array:
        if width < WIDE or v.size == 0:
            return by_bands(v)
        if on_host() or v.size >= MANY * n:
            return by_blocks(v)
        return lax.platform_dependent(v, cpu=by_bands, default=by_blocks)

    def by_blocks(v: Array) -> Array:
        count, size, _ = panels.shape
        wide = xp.pad(v.reshape(n, -1), ((size, (count + 1) * size - n), (0, 0)))
        rows = wide.reshape(count + 2, size, -1)
        product = panels @ xp.concatenate([rows[:-2], rows[1:-1], rows[2:]], axis=1)
        return product.reshape(count * size, -1)[:n].reshape(v.shape)

    def by_bands(v: Array) -> Array:
        spread = (n,) + (1,) * (v.ndim - 1)
        wide = xp.pad(v, [(width, width)] + [(0, 0)] * (v.ndim - 1))

        def add_band(k: int | Array, total: Array) -> Array:
            band = padded[k - 1]
            below = lax.dynamic_slice_in_dim(band, width - k, n).reshape(spread)
            above = band[width:].conj().reshape(spread)
            before = lax.dynamic_slice_in_dim(wide, width - k, n)
            after = lax.dynamic_slice_in_dim(wide, width + k, n)
            return total + below * before + above * after

        return fold(add_band, 1, width + 1, diagonal.reshape(spread) * v)

    return multiply


def upper_bands(bands: Array) -> Array:
    """The other triangle, by columns: entry [k, j] is M[j − k, j], or 0 outside the matrix."""
    count, n = bands.shape
    padded = xp.pad(bands.conj(), ((0, 0), (count, 0)))
    shift = vmap(lambda band, k: lax.dynamic_slice_in_dim(band, count - k, n))
    return shift(padded, xp.arange(count))


def as_blocks(bands: Array) -> tuple[Array, Array]:
    """M as a block tridiagonal matrix: the diagonal blocks, and the block below each.

    The last block is filled up with zeros.
    """
    width = bands.shape[0] - 1
    n = bands.shape[1]
    size = block_size(width, n)
    count = -(-n // size)
    padded = xp.pad(without_tails(bands), ((0, 2 * size - width), (0, count * size - n)))
    # Reading each column one place shorter than it is stored shifts column c down by c rows.
    columns = padded.T.reshape(count, -1)[:, : 2 * size * size].reshape(count, size, 2 * size)
    panel = columns.mT
    lower = panel[:, :size]
    return lower + xp.tril(lower, -1).mT.conj(), panel[:, size:]


def block_size(width: int, n: int) -> int:
    """The size of the blocks of `as_blocks`."""
    return n if n <= 2 * width else max(width, 1)


def skewed(x: AnyArray, length: int) -> AnyArray:
    """The array whose entry [..., r, c] is x[..., r, r + c], for c < length; r + c must exist."""
    *batch, rows, columns = x.shape
    if rows <= 1:
        return x[..., :length]
    flat = namespace_of(x).pad(x.reshape(*batch, -1), [(0, 0)] * len(batch) + [(0, rows)])
    return flat.reshape(*batch, rows, columns + 1)[..., :length]
