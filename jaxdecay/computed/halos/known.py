"""Halos for known values. Each patch is cut out, so the work follows the patches."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Protocol

import jax
import numpy as np

from jaxdecay._arrays import xp
from jaxdecay._core import costs
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps
from jaxdecay._jax.tracing import host_value
from jaxdecay._types import Interval, Tol
from jaxdecay.computed.budget import has_only_poles
from jaxdecay.computed.halos.differences import apart, row_sums
from jaxdecay.computed.halos.search import Guess, Search, searching
from jaxdecay.computed.halos.subject import Local
from jaxdecay.computed.majorant import Majorant
from jaxdecay.functions.sufficiency import is_entire
from jaxdecay.operators.blocks import Blocks
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.padding import padded_sets
from jaxdecay.spectra.attached import interval_of, pinned
from jaxdecay.spectra.ends import by_discs
from jaxdecay.values.request import RATIONAL
from jaxdecay.values.result import Approximation
from jaxdecay.values.tolerance import OutOfReachError, UnaffordableError

ERROR_SHARE = 1 / 256  # of the tolerance, for each computed part
POOL = 2**16  # points in the patches that share one product

Tile = np.ndarray  # its flat points, in order


class Gauge(Protocol):
    """It gives the error of each tile, with the widths in the same row."""

    def __call__(self, tiles: Sequence[Tile], widths: np.ndarray) -> np.ndarray: ...


def least_widths(local: Local, tiles: Sequence[Tile], tol: float) -> np.ndarray:
    """Return a row of widths for each tile."""
    ceiling = local.reach.least(tol)[0] if local.reach else local.geometry.farthest
    widths = np.tile(ceiling, (len(tiles), 1))
    allowed, guess = ERROR_SHARE * tol, Guess()
    if local.is_exact and (gauge := _by_products(local, allowed, len(tiles))):
        return _searched(gauge, tiles, guess, ceiling, tol, True)
    left = []
    for k, tile in enumerate(tiles):
        if gauge := _by_rows(local, tile, allowed):
            (widths[k],) = _searched(gauge, [tile], guess, ceiling, tol, False)
        else:
            left.append(k)
    if left and (gauge := _by_products(local, allowed, len(left))):
        widths[left] = _searched(gauge, [tiles[k] for k in left], guess, ceiling, tol, True)
    return widths


def error_of(local: Local, tile: Tile, widths: np.ndarray) -> float:
    """Return the bound for one tile, which is infinite if there is none."""
    gauge = _by_products(local, None, 1) if local.is_exact else None
    gauge = gauge or _by_rows(local, tile, None) or _by_products(local, None, 1)
    if (widths >= local.geometry.farthest).all():
        return 0.0
    computed = gauge([tile], widths[None])[0] if gauge else math.inf
    return float(
        np.fmin(computed, host_value(local.reach.error(widths)) if local.reach else np.nan)
    )


def _searched(
    gauge: Gauge,
    tiles: Sequence[Tile],
    guess: Guess,
    ceiling: np.ndarray,
    tol: float,
    is_monotonic: bool,
) -> np.ndarray:
    """Run the searches side by side. Few start before the first ends, and tells the size."""
    answers = np.tile(ceiling, (len(tiles), 1))
    running: dict[int, tuple[Search, np.ndarray]] = {}
    waiting = list(range(len(tiles)))[::-1]

    def advance(k: int, search: Search, error: float | None) -> None:
        try:
            running[k] = search, search.send(error)  # type: ignore[arg-type]
        except StopIteration as end:
            running.pop(k, None)
            answers[k] = end.value

    def points_in(k: int) -> float:
        return np.prod(tiles[k].size ** (1 / ceiling.size) + 2.0 * running[k][1])

    while waiting or running:
        load = sum(map(points_in, running))
        while waiting and load < POOL and 2 * len(running) <= len(tiles) - len(waiting):
            advance(k := waiting.pop(), searching(guess, ceiling, tol, is_monotonic), None)
            load += points_in(k) if k in running else 0
        if asked := list(running):
            errors = gauge([tiles[k] for k in asked], np.array([running[k][1] for k in asked]))
            for k, error in zip(asked, errors.tolist(), strict=True):
                advance(k, running[k][0], error)
    return answers


def _by_products(local: Local, tol: Tol, count: int) -> Gauge | None:
    """One product with the whole matrix serves all tiles, and one with their blocks each round."""
    majorant = local.majorant
    if majorant is None:
        return None
    try:
        whole = _on_host(row_sums(majorant, tol, count * costs.AFFORDABLE))
    except OutOfReachError:
        return None
    if not np.isfinite(whole.error).all():
        return None
    limit = _limit_of_sums(majorant)
    matrix, n = majorant.C.to_scipy(), majorant.C.shape[0]

    def errors(tiles: Sequence[Tile], widths: np.ndarray) -> np.ndarray:
        own = np.concatenate([k * n + tile for k, tile in enumerate(tiles)])
        keys = padded_sets(local.geometry, own, widths)
        blocks = Blocks.of(matrix, keys)
        found = np.full(len(tiles), np.inf)
        with contextlib.suppress(OutOfReachError):
            budget = len(tiles) * costs.AFFORDABLE
            value, error = _on_host(row_sums(_of_blocks(majorant, blocks), tol, budget))
            rows = Approximation(value[np.searchsorted(keys, own)], error)
            each = host_value(apart(Approximation(whole.value[own % n], whole.error), rows))
            each = np.minimum(each, host_value(apart(limit, rows))) if limit else each
            found = np.maximum.reduceat(each, np.searchsorted(own, n * np.arange(len(tiles))))
        return np.where(np.bincount(keys // n, blocks.is_cut) > 0, found, 0)

    return errors


def _limit_of_sums(majorant: Majorant) -> Approximation | None:
    """Return one number that no row sum of g(C) passes. For a generator they all equal it.

    The computed row sums carry the rounding of the stiffest rows, however far those lie from a
    tile. This number does not, so a block's sums are compared with both.
    """
    if is_entire(majorant.g):
        with contextlib.suppress(ValueError):  # it may overflow
            return _on_host(row_sums(majorant.on_slowest_row(), None, math.inf))
    return None


def _of_blocks(majorant: Majorant, blocks: Blocks) -> Majorant:
    """Small blocks are factored sooner than a polynomial for a pole could even be planned."""
    C = blocks.like(majorant.C)
    if not isinstance(C, Matrix):
        return majorant._replace(C=C)
    method = RATIONAL if has_only_poles(majorant.g, C) else None
    ends = _common(interval_of(majorant.C), by_discs(C))
    return majorant._replace(C=pinned(C, ends), method=method)


@kernel()
def _common(whole: Interval, own: Interval) -> Interval:
    """Blocks that are far from a stiff spot need not pay for it."""
    return Interval(xp.maximum(whole.lo, own.lo), xp.minimum(whole.hi, own.hi))


def _by_rows(local: Local, tile: Tile, tol: float | None) -> Gauge | None:
    """Compare the rows on the tile's rim, within a patch that stands in for the whole matrix.

    A row that lies deeper than the a-priori reach errs by at most its bound.
    """
    pad: Callable = functools.partial(_padded, local)
    reach, left_out = local.geometry.farthest, 0.0
    if local.reach:
        reach, left_out = local.reach.least(tol or eps(local.A.dtype) * local.size)
    beside = np.setdiff1d(pad(tile, local.geometry.strides), tile, assume_unique=True)
    if beside.size == 0:
        local.check()
        return lambda tiles, widths: np.zeros(1)
    rim = np.intersect1d(tile, pad(beside, reach), assume_unique=True) if left_out else tile
    if rim.size == 0:
        return lambda tiles, widths: np.full(1, left_out)
    around = pad(rim, reach) if local.reach else np.arange(local.A.shape[0])
    try:
        whole = local.columns(around, rim, tol)
    except OutOfReachError as refusal:
        if local.reach or isinstance(refusal, UnaffordableError):
            return None
        raise  # the matrix itself may be singular

    def errors(tiles: Sequence[Tile], widths: np.ndarray) -> np.ndarray:
        patch = pad(tile, widths[0])
        if np.array_equal(patch, np.union1d(patch, local.rows[patch].indices)):
            return np.zeros(1)
        points = np.intersect1d(patch, around, assume_unique=True)
        try:
            value, error = _on_host(local.columns(points, rim, tol))
        except ValueError:  # a block may have an eigenvalue where the whole matrix has a gap
            return np.full(1, np.inf)
        spread = np.zeros(whole.value.shape, value.dtype)
        spread[:, np.searchsorted(around, points)] = value
        each = host_value(apart(whole, Approximation(spread, error)))
        return each.max(keepdims=True) + 2 * left_out

    return errors


def _padded(local: Local, points: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return padded_sets(local.geometry, points, widths[None])


def _on_host(found: Approximation) -> Approximation:
    return jax.tree.map(host_value, found)
