"""Halos for traced values. The patch is a mask, so every shape is that of the whole grid."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core import costs
from jaxdecay._jax.derivatives import held_unless
from jaxdecay._jax.extremes import greatest
from jaxdecay._jax.tracing import frozen, is_traced, known
from jaxdecay._types import Values
from jaxdecay.computed.halos.differences import apart, columns_of, row_sums
from jaxdecay.computed.halos.search import bisected
from jaxdecay.computed.halos.subject import Local
from jaxdecay.computed.radii import DENSE_ROWS
from jaxdecay.functions.sufficiency import is_entire
from jaxdecay.operators.blocks import cut_off
from jaxdecay.operators.padding import padded_mask
from jaxdecay.spectra.attached import interval_of, pinned
from jaxdecay.values.tolerance import OutOfReachError

FEW_ENTRIES = 2**22  # in the rows of a tile


class Compared(NamedTuple):
    """The tile's error for a flat mask of its patch, and whether the whole matrix's part holds."""

    error: Callable[[Array], Array]
    holds: Array


def error_of(local: Local, tile: Values, widths: Values) -> Array:
    """Return the bound, or NaN."""
    error_at, holds = _gauge(local, tile)
    return xp.where(holds, error_at(xp.asarray(widths)), xp.nan)


def least_widths(local: Local, tile: Values, tol: Values) -> Array:
    """Return the widths, or −1."""
    error_at, holds = _gauge(local, tile)
    return xp.where(holds, bisected(error_at, local.geometry.farthest, tol), -1)


def _gauge(local: Local, tile: Values) -> tuple[Callable[[Array], Array], Array]:
    compared, is_sharp = _compared(local, tile)
    reach = None if is_sharp else local.reach
    if compared is None and reach is None:
        raise OutOfReachError(
            f"Under tracing, the rows of this tile are too many to compute, and {local.f!r} has no "
            "a-priori halo on this matrix. Call with known values, or pass a known, smaller tile."
        )

    def error_at(widths: Array) -> Array:
        patch = padded_mask(local.geometry, xp.asarray(tile), widths).ravel()
        error = compared.error(patch) if compared else xp.inf
        if reach:
            a_priori = reach.error(widths)
            error = xp.where(a_priori < error, a_priori, error)
        return xp.where(patch.all(), 0, error)

    holds = compared.holds if compared else xp.asarray(False)
    if reach:
        holds |= ~xp.isnan(frozen(reach.error(local.geometry.farthest)))
    return error_at, holds


def _compared(local: Local, tile: Values) -> tuple[Compared | None, bool]:
    """Return the comparison that the types favour, and whether it needs no a-priori bound."""
    n, seen = local.A.shape[0], known(tile)
    points = np.arange(n) if seen is None else np.flatnonzero(seen)
    is_hidden = is_traced(frozen((local.f, local.A)))
    # Signs seldom cancel between nearest neighbours on a grid.
    is_plain_grid = local.geometry.is_straight and local.geometry.strides.max() == 1
    prefers_products = local.is_exact or (
        is_hidden and n > DENSE_ROWS and (is_plain_grid or points.size * n > FEW_ENTRIES)
    )
    ways = [_by_products, _by_rows] if prefers_products else [_by_rows, _by_products]
    for way in ways:
        with contextlib.suppress(OutOfReachError):
            if compared := way(local, xp.ravel(tile), points):
                cannot_fail = is_plain_grid and is_entire(local.of_block._specialised())
                return compared, way is _by_rows or local.is_exact or cannot_fail
    return None, False


def _by_products(local: Local, tile: Array, points: np.ndarray) -> Compared | None:
    if local.majorant is None:
        return None
    majorant = held_unless(local.majorant.direction != 0, local.majorant)
    whole = row_sums(majorant, None, costs.AFFORDABLE)

    def error(patch: Array) -> Array:
        C = cut_off(majorant.C, patch)
        C = pinned(C, interval_of(majorant.C)) if C._is_hermitian else C
        sums = row_sums(majorant._replace(C=C), None, math.inf)
        return greatest(xp.where(tile, apart(whole, sums), 0), 0)

    return Compared(error, xp.isfinite(whole.error).all())


def _by_rows(local: Local, tile: Array, points: np.ndarray) -> Compared:
    turned = local.turned._flattened()
    # Outside the patch, an end of the spectrum keeps clear of any gap.
    beyond = frozen(local.ends.hi) if turned._is_hermitian else None
    whole = columns_of(local.f, turned, points, None, costs.AFFORDABLE)

    def error(patch: Array) -> Array:
        block = cut_off(turned, patch, beyond)
        rows = columns_of(local.of_block, block, points, None, math.inf)
        return greatest(xp.where(tile[points], apart(whole, rows), 0), 0)

    return Compared(error, xp.isfinite(whole.error).all())
