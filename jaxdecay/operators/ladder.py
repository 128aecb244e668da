"""Colourings in which two nodes of one colour lie more than some number of hops apart.

A grid or a band gets a linear colouring, Σ a_l k_l mod m, which needs no search of its graph. Any
other pattern is coloured greedily.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.checks import MAX_DEGREE
from jaxdecay._types import AnyArray
from jaxdecay.operators.banded import Banded
from jaxdecay.operators.colouring import balls_in, greedy_colours
from jaxdecay.operators.graph import Graph
from jaxdecay.operators.lattice import Lattice, LatticeGraph
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.sparse import Sparse

EVERY_HOP = MAX_DEGREE  # the hops of the colouring that gives each node its own colour
LEAST_HOPS = 3  # exact moments serve a lower degree
MOST_COLOURS = 1024
CANDIDATES = 2048  # linear colourings that are tried for each number of colours
FEW_DIAGONALS = 16  # a pattern on so few is coloured as a band with gaps
BALL_ENTRIES = 2**25  # the most that a greedy colouring may hold
SAMPLED_NODES = 8
GREEDY_WASTE = 1.25  # its colours, beside the nodes in a ball of half the distance, at least


class Rung(NamedTuple):
    """A rung is one colouring. Its `key` is the a_l of a linear one, or else each node's colour."""

    hops: int
    colours: int
    key: np.ndarray


class Ladder(eqx.Module):
    """A ladder is some colourings of one matrix, stacked so that traced code can pick one."""

    hops: AnyArray
    colours: AnyArray
    keys: AnyArray
    grid: tuple[int, ...] | None = eqx.field(static=True)  # None if the keys list every node

    def colouring(self, rung: Array) -> Array:
        """Return each node's colour."""
        key = xp.asarray(self.keys)[rung]
        if self.grid is None:
            return key.astype(xp.int32)
        count = xp.asarray(self.colours)[rung]
        coordinates = xp.indices(self.grid, xp.int32, sparse=True)
        terms = [k % count * factor for k, factor in zip(coordinates, key, strict=True)]
        return functools.reduce(xp.add, terms).ravel() % count


def ladder_up_to(matrix: Matrix, most: int) -> Ladder:
    """Return colourings of at most so many colours. The first has one, and the hops rise."""
    pattern = _pattern_of(matrix)
    rungs = [_one_colour(pattern)]
    for hops in _spaced_hops():
        if hops >= matrix.shape[0] or (rung := _rung(pattern, hops, most)) is None:
            break
        rungs.append(rung)
    if matrix.shape[0] <= most:
        rungs.append(_own_colours(pattern))
    return _stacked(rungs, pattern)


def widest_within(matrix: Matrix, most: int) -> Ladder:
    """Return the one colouring of at most so many colours that keeps nodes farthest apart."""
    pattern = _pattern_of(matrix)
    if matrix.shape[0] <= most:
        return _stacked([_own_colours(pattern)], pattern)
    most = min(most, MOST_COLOURS)
    hops = LEAST_HOPS - 1
    while hops < most and _least_colours(pattern, hops + 1, most) <= most:
        hops += 1 + hops // 16
    rungs = (_rung(pattern, fewer, most) for fewer in range(hops, LEAST_HOPS - 1, -1))
    return _stacked([next(filter(None, rungs), None) or _one_colour(pattern)], pattern)


def is_greedy(matrix: Matrix) -> bool:
    """Return whether a colouring takes a pass over the nodes in Python."""
    return isinstance(_pattern_of(matrix), Graph)


def _spaced_hops() -> Iterator[int]:
    """An odd distance takes the fewest colours for what it gains."""
    hops = LEAST_HOPS
    while True:
        yield hops
        hops += 2 * (1 + hops // 7)


def _stacked(rungs: Iterable[Rung], pattern: Lattice | Graph) -> Ladder:
    hops, colours, keys = (np.array(part, np.int32) for part in zip(*rungs, strict=True))
    return Ladder(hops, colours, keys, pattern.grid if isinstance(pattern, Lattice) else None)


def _pattern_of(matrix: Matrix) -> Lattice | Graph:
    if isinstance(matrix, Banded):
        return _line(matrix.shape[0], range(1, matrix.bandwidth + 1))
    assert isinstance(matrix, Sparse)
    return _structure_of(matrix._graph)


@functools.lru_cache(maxsize=4)
def _structure_of(graph: Graph) -> Lattice | Graph:
    if isinstance(graph, LatticeGraph):
        return graph.lattice
    offsets = np.flatnonzero(np.bincount(graph.rows - graph.columns))
    return _line(graph.n, offsets) if offsets.size <= FEW_DIAGONALS else graph


def _line(n: int, offsets: Iterable[int]) -> Lattice:
    return Lattice((n,), (False,), tuple((int(offset),) for offset in offsets))


def _one_colour(pattern: Lattice | Graph) -> Rung:
    return Rung(0, 1, np.zeros(len(pattern.grid) if isinstance(pattern, Lattice) else pattern.n))


def _own_colours(pattern: Lattice | Graph) -> Rung:
    if isinstance(pattern, Graph):
        return Rung(EVERY_HOP, pattern.n, np.arange(pattern.n))
    strides = [math.prod(pattern.grid[axis + 1 :]) for axis in range(len(pattern.grid))]
    return Rung(EVERY_HOP, pattern.size, np.array(strides))


@functools.lru_cache(maxsize=64)
def _rung(pattern: Lattice | Graph, hops: int, most: int) -> Rung | None:
    least = _least_colours(pattern, hops, most)
    if least > most:
        return None
    if isinstance(pattern, Lattice):
        return _linear(pattern, hops, int(least), most)
    colours = greedy_colours(balls_in(pattern, hops // 2), balls_in(pattern, -(-hops // 2)), most)
    return None if colours is None else Rung(hops, int(colours.max()) + 1, colours)


def _least_colours(pattern: Lattice | Graph, hops: int, most: int) -> float:
    """The nodes in a ball of half the distance all need colours of their own."""
    if isinstance(pattern, Lattice):
        if len(pattern.offsets) >= most:
            return math.inf
        ball = _ball(pattern, hops // 2)
        if hops % 2 and pattern.offsets:
            ball = np.unique(np.concatenate([ball, ball + pattern.offsets[0]]), axis=0)
        low = -((np.array(pattern.grid) - 1) // 2)
        return ((ball >= low) & (ball < low + pattern.grid)).all(axis=1).sum()
    if pattern.max_degree >= most:
        return math.inf
    sources = np.linspace(0, pattern.n - 1, SAMPLED_NODES).astype(int)
    found = pattern.search(sources, limit=-(-hops // 2))
    if pattern.n * (found >= 0).sum(axis=1).mean() > BALL_ENTRIES:
        return math.inf
    return GREEDY_WASTE * ((found >= 0) & (found <= hops // 2)).sum(axis=1).max()


@functools.lru_cache(maxsize=256)
def _ball(lattice: Lattice, hops: int) -> np.ndarray:
    """Return the offsets that so many hops can reach, one in each row."""
    zero = np.zeros((1, len(lattice.grid)), int)
    if hops == 0 or not lattice.offsets:
        return zero
    if lattice == _line(lattice.size, range(1, len(lattice.offsets) + 1)):
        farthest = min(hops * len(lattice.offsets), lattice.size - 1)
        return np.arange(-farthest, farthest + 1)[:, None]
    ball = zero
    steps = np.concatenate([zero, lattice.offsets, np.negative(lattice.offsets)])
    for _ in range(hops):
        reached = (ball[:, None] + steps).reshape(-1, zero.size)
        reached = np.where(lattice.periodic, np.fmod(reached, lattice.grid), reached)
        reached = reached[(np.abs(reached) < lattice.grid).all(axis=1)]
        keys = np.ravel_multi_index((reached + lattice.grid).T, 2 * np.array(lattice.grid))
        ball = reached[np.unique(keys, return_index=True)[1]]
    return ball


def _differences(lattice: Lattice, hops: int) -> np.ndarray:
    """Return the differences k − k′ between points within so many hops, the nearest first."""
    ball = _ball(lattice, hops)
    ball = ball[np.argsort(np.abs(ball).sum(axis=1), kind="stable")][1:]
    # A path may cross the seam of a ring.
    seams = itertools.product(*([0, 1] if is_ring else [0] for is_ring in lattice.periodic))
    return np.concatenate([ball - np.sign(ball) * lattice.grid * crossed for crossed in seams])


def _linear(lattice: Lattice, hops: int, least: int, most: int) -> Rung | None:
    """Search for few colours m, and factors a with a·δ ≠ 0 mod m for every such difference δ."""
    differences = _differences(lattice, hops)
    free = len(lattice.grid) - 1
    rng = np.random.default_rng(0)
    count = least
    while count <= most:
        if count**free <= CANDIDATES:
            others = np.indices((count,) * free).reshape(free, count**free)
        else:
            others = rng.integers(count, size=(free, CANDIDATES))
        factors = np.vstack([np.ones(others.shape[1], int), others])
        for start in range(0, len(differences), count):
            factors = factors[:, (differences[start : start + count] @ factors % count).all(axis=0)]
        if factors.size:
            return Rung(hops, count, factors[:, 0])
        count += 1 + (count // 48 if free else 0)
    return None
