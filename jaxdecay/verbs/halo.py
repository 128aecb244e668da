"""The verbs `halo` and `halo_error`."""

import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.boundary import public
from jaxdecay._core.checks import all_ok, as_radii, check_tolerance, require
from jaxdecay._core.kernels import on_device
from jaxdecay._core.numerics import real_dtype
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.tracing import frozen, host_value, is_traced, known
from jaxdecay._types import Flag, Indices, MatrixLike, Numbers, Tol, Values
from jaxdecay.computed.halos import known as on_patches
from jaxdecay.computed.halos import masked
from jaxdecay.computed.halos.subject import Local
from jaxdecay.computed.precision import in_double_precision
from jaxdecay.functions.base import Function, as_function
from jaxdecay.operators.base import Operator
from jaxdecay.operators.sparse import as_given_operator


@public
def halo(
    f: Function, A: MatrixLike, tiles: Numbers, tol: Tol
) -> int | Array | tuple[int | Array, ...]:
    """Return the least pad around a tile, such that a solve on the padded block is within `tol`.

    Take the block of A on the padded tile, and apply f of it to that part of v. On the tile, each
    entry is then within `tol` · max|v| of f(A) v.

    Args:
        f: Any function that `apply` serves.
        A: Any operator, or a Hermitian NumPy or SciPy matrix.
        tiles: An array of shape `A.grid`. A Boolean one is a single tile, of any form, and may be
            traced. Integers label k tiles from 0 to k − 1, with −1 for a point in none.
        tol: The absolute error allowed, for data of modulus at most 1.

    Returns:
        The pad in the units of `radius`: an offset for a band, hops from the tile's rows for a
        graph, and one for each axis of a `KroneckerSum` or a `Stencil`. It wraps around a periodic
        axis. One tile gets an integer, or a tuple of them; under `jit` and `vmap` they are int32
        scalars. Labels get an array of shape `(k,)`, or `(k, axes)`.

    Raises:
        ValueError: If the tiles have the wrong shape, one is empty, `tol` is not positive, or the
            spectrum meets a singularity of f. Under `jit` or `vmap`, such values give −1.
        TypeError: If labels are traced, or come with traced values.

    Examples:
        >>> T = jd.Banded.toeplitz([4.0, -1.0], n=1000)
        >>> jd.halo(fn.inverse(), T, jnp.arange(1000) // 100 == 3, 1e-8)
        13
        >>> jd.halo(fn.inverse(), T, jnp.arange(1000) // 250, 1e-8).tolist()
        [13, 13, 13, 13]
    """
    A = as_given_operator(A)
    f, A, tol = frozen((as_function(f, on_range=True), A, tol))
    tiles = _on_grid(tiles, A, "tiles")
    is_one = tiles.dtype == bool
    ok = all_ok(check_tolerance(tol), _is_not_empty(tiles) if is_one else True)
    if not is_traced(f, A, tiles, tol):
        sets = [np.flatnonzero(tiles)] if is_one else _labelled(np.asarray(tiles))
        widths = in_double_precision(
            lambda A: on_patches.least_widths(Local(f, A), sets, float(host_value(tol))), f, A
        )
        if not is_one:
            return on_device((widths if A._has_axes else widths[:, 0]).astype(np.int32))
        each = tuple(widths[0].tolist())
    elif is_one:
        found = in_double_precision(
            lambda A: masked.least_widths(Local(f, A), tiles, tol), f, A, (tiles, tol)
        )
        each = tuple(xp.where(ok, found, -1))
    else:
        raise TypeError(
            "Labels need known values. Under jit or vmap, take one tile at a time, as in "
            "jax.vmap(lambda k: jd.halo(f, A, labels == k, tol))(jnp.arange(count))."
        )
    return each if A._has_axes else each[0]


@public
def halo_error(f: Function, A: MatrixLike, tile: Numbers, width: Indices) -> Array:
    """Return an upper bound on the error of a solve on a padded tile, as `halo` describes it.

    Args:
        f: Any function that `apply` serves.
        A: Any operator, or a Hermitian NumPy or SciPy matrix.
        tile: A Boolean array of shape `A.grid`, which may be traced.
        width: The pad, an integer from 0, which may be traced. A `KroneckerSum` or a `Stencil`
            takes one for all its axes, or a tuple with one for each.

    Returns:
        A scalar, for data of modulus at most 1, with derivatives in the entries of A and the
        parameters of f. It is infinite if f of the block may not exist. Under `jit` or `vmap`, bad
        input gives NaN.

    Raises:
        TypeError: If the tile is not Boolean, or a width is not an integer.
        ValueError: If the tile has the wrong shape or is empty, a width is negative, or the
            spectrum meets a singularity of f.

    Examples:
        >>> T = jd.Banded.toeplitz([4.0, -1.0], n=1000)
        >>> print(f"{jd.halo_error(fn.inverse(), T, jnp.arange(1000) // 100 == 3, 13):.2e}")
        4.92e-09
    """
    f, A = as_function(f, on_range=True), as_given_operator(A)
    tile = _on_grid(tile, A, "tile")
    if tile.dtype != bool:
        raise TypeError(f"tile must be Boolean; got {tile.dtype}. For a label k, pass labels == k.")
    widths, in_range = as_radii(width, len(A.grid), "width")
    ok = all_ok(in_range, _is_not_empty(tile))

    def bound(A: Operator) -> Array:
        if is_traced(f, A, tile, widths):
            return masked.error_of(Local(f, A), tile, widths)
        error = on_patches.error_of(Local(f, A), np.flatnonzero(tile), host_value(widths))
        return on_device(np.asarray(error, real_dtype(A.dtype)))

    return poison(in_double_precision(bound, f, A, (tile, widths)), ok)


def _on_grid(tiles: Numbers, A: Operator, name: str) -> Values:
    seen = known(tiles)
    tiles = xp.asarray(tiles) if seen is None else seen
    if tiles.shape != A.grid:
        raise ValueError(
            f"{name} must have the shape A.grid, {A.grid}; got {tiles.shape}. It marks each point, "
            "so reshape a flat mask, and turn a list of points into a mask."
        )
    if tiles.dtype.kind not in "biu":
        raise TypeError(
            f"{name} must be Boolean, or integer labels; got {tiles.dtype}. Use astype."
        )
    return tiles


def _is_not_empty(tile: Values) -> Flag:
    return require(tile.any(), lambda: "The tile is empty; mark at least one point with True.")


def _labelled(labels: np.ndarray) -> list[np.ndarray]:
    """Return the flat points of each tile."""
    labels = labels.ravel()
    used = np.unique(labels)
    if used[0] < -1 or used[-1] < 0:
        raise ValueError(
            f"Labels count from 0, with −1 for a point in no tile; got {used[0]} to {used[-1]}."
        )
    used = used[used >= 0]
    if used[-1] >= used.size:
        raise ValueError(
            f"No point has the label {np.argmax(used != np.arange(used.size))}, but they go up "
            f"to {used[-1]}. Number them without holes, as in np.where(labels < 0, -1, "
            "np.searchsorted(np.unique(labels[labels >= 0]), labels))."
        )
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], used))[1:]
