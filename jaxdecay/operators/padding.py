"""Padding sets of points along each axis in turn: as lists on the host, or as a mask."""

import math

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._types import AnyArray
from jaxdecay.operators.neighbourhoods import AlongLine, Geometry, InGraph, Metric


def padded_sets(geometry: Geometry, keys: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return the keys of the padded sets, in order. Point p of set k has the key k·n + p.

    `widths` has a row for each set. The work follows the points, whatever the grid's size.
    """
    n = math.prod(geometry.grid)
    for axis, metric in enumerate(geometry.metrics):
        spacing = math.prod(geometry.grid[axis + 1 :])
        points = keys // spacing % metric.n
        lines = keys - points * spacing
        order = np.argsort(lines, kind="stable")
        lines, points = _on_lines(
            metric, lines[order], points[order], widths[lines[order] // n, axis]
        )
        keys = np.sort(lines + points * spacing)
        keys = keys[np.diff(keys, prepend=-1) > 0]
    return keys


def _on_lines(
    metric: Metric, lines: np.ndarray, points: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pad the points of each line by itself. The lines are in order, and so are their points."""
    is_first = np.diff(lines, prepend=-1) > 0
    if not isinstance(metric, AlongLine):
        firsts = np.flatnonzero(is_first)
        found = list(map(metric.around, np.split(points, firsts[1:]), widths[firsts]))
        return np.repeat(lines[firsts], list(map(len, found))), np.concatenate(found)
    firsts = np.flatnonzero(is_first | (np.diff(points, prepend=0) > 2 * widths + 1))
    starts = points[firsts] - widths[firsts]
    stops = points[np.append(firsts[1:], points.size) - 1] + widths[firsts] + 1
    if not metric.is_ring:
        starts, stops = np.maximum(starts, 0), np.minimum(stops, metric.n)
    counts = np.minimum(stops - starts, metric.n)
    runs = np.repeat(starts + counts - counts.cumsum(), counts) + np.arange(counts.sum())
    return np.repeat(lines[firsts], counts), runs % metric.n


def padded_mask(geometry: Geometry, mask: Array, widths: Array) -> Array:
    """Return the same for one mask in the shape of the grid. Both it and `widths` may be traced."""
    for axis, metric in enumerate(geometry.metrics):
        spread = _along_line if isinstance(metric, AlongLine) else _in_graph
        mask = xp.moveaxis(spread(metric, xp.moveaxis(mask, axis, 0), widths[axis]), 0, axis)  # type: ignore[arg-type]
    return mask


def _along_line(metric: AlongLine, mask: Array, width: Array) -> Array:
    """A point is in if the window around it holds any, by running counts."""
    n = metric.n
    counts = xp.cumsum(xp.concatenate([xp.zeros_like(mask[:1]), mask]), axis=0, dtype=np.int32)
    width, points = xp.minimum(width, n), np.arange(n, dtype=np.int32)

    def before(ends: AnyArray) -> Array:
        if not metric.is_ring:
            return counts[xp.clip(ends, 0, n)]
        return counts[ends % n] + (ends // n).reshape(-1, *[1] * (mask.ndim - 1)) * counts[n:]

    return before(points + width + 1) > before(points - width)


def _in_graph(metric: InGraph, mask: Array, width: Array) -> Array:
    tails, heads = metric.towards_rows.nonzero()

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, mask = state
        wider = mask.at[heads].max(mask[tails])
        return xp.where((wider == mask).all(), 0, left - 1), wider

    return lax.while_loop(lambda state: state[0] > 0, step, (width, mask))[1]
