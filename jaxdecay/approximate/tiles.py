"""Polynomials of a band matrix, in band storage, one cache-sized tile of columns at a time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdecay._checks import check_size
from jaxdecay._numerics import fold
from jaxdecay.approximate.sweeps import sweep
from jaxdecay.krylov.chebyshev import recurrence
from jaxdecay.linalg.bands import upper_bands, without_tails

TILE_ENTRIES = 2**13  # past this, XLA splits each step over threads, at a loss


class Layout(NamedTuple):
    """The recurrence spans `reach` diagonals a side, sums `summed` bands and keeps `kept`."""

    reach: int
    summed: int
    kept: int
    tile: int


def band_polynomials(
    bands: Array, coefficients: Array, radius: int | None, progress: bool
) -> tuple[Array, Array]:
    """The bands of Σ_k coefficients[m, k] T_k(B) up to `radius`, for one m after another.

    Also returns the largest modulus on each band past it. With no radius, the diagonal alone.
    """
    width, n = bands.shape[0] - 1, bands.shape[1]
    degree = coefficients.shape[1] - 1
    # A walk that returns to its start goes at most half as far.
    reach = min((degree // 2 if radius is None else degree) * width, n - 1)
    tile = min(max(TILE_ENTRIES // (2 * reach + 1), 4 * reach, 32), n)
    work = (2 * reach + 1) * min(tile + 2 * reach, n)
    check_size(work, "The work array", "f(A) is not sparse at this tolerance: raise tol.")
    layout = Layout(reach, 1 if radius is None else reach + 1, min(radius or 0, reach) + 1, tile)
    return sweep(_empty, _tile, _store, (bands, coefficients), layout, -(-n // tile), progress)


def _empty(inputs: tuple[Array, Array], layout: Layout) -> tuple[Array, Array]:
    bands, coefficients = inputs
    count, dtype = coefficients.shape[0], jnp.result_type(bands, coefficients)
    dropped = jnp.zeros((count, layout.summed - layout.kept), bands.real.dtype)
    return jnp.zeros((count * layout.kept, bands.shape[1]), dtype), dropped


def _first_column(number: Array, n: int, layout: Layout) -> Array:
    return jnp.minimum(number * layout.tile, n - layout.tile)


def _tile(number: Array, inputs: tuple[Array, Array], layout: Layout) -> Array:
    (bands, coefficients), (reach, summed, _, tile) = inputs, layout
    width, n = bands.shape[0] - 1, bands.shape[1]
    first, size = _first_column(number, n, layout), min(tile + 2 * reach + width, n)
    start = jnp.clip(first - reach, 0, n - size)
    lower = without_tails(lax.dynamic_slice_in_dim(bands, start, size, axis=1))
    upper, shape = upper_bands(lower), (2 * reach + 1, size)

    def multiply(X: Array) -> Array:  # X ↦ X B, where X[reach + r, c] is the entry (c + r, c)
        wide = jnp.pad(X, width)

        def add_band(k: Any, total: Array) -> Array:
            right = lax.dynamic_slice(wide, (width - k, width + k), shape)
            left = lax.dynamic_slice(wide, (width + k, width - k), shape)
            return total + right * lower[k] + left * upper[k]

        return fold(add_band, 1, width + 1, X * lower[0])

    identity = jnp.zeros(shape, bands.dtype).at[reach].set(1)
    result = recurrence(multiply, identity, coefficients, lambda X: X[reach : reach + summed])
    return lax.dynamic_slice_in_dim(result, first - start, tile, axis=2)


def _store(
    total: tuple[Array, Array], number: Array, result: Array, inputs: Any, layout: Layout
) -> tuple[Array, Array]:
    first = _first_column(number, inputs[0].shape[1], layout)
    kept = result[:, : layout.kept].reshape(-1, layout.tile)
    updated = lax.dynamic_update_slice_in_dim(total[0], kept, first, axis=1)
    left_out = jnp.abs(lax.stop_gradient(result[:, layout.kept :])).max(axis=2)
    return updated, jnp.maximum(total[1], left_out)
