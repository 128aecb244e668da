"""Cholesky factorisation of a band matrix by cyclic reduction of its blocks.

Each level eliminates every second block at once, so N blocks take log₂ N vectorised steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.numerics import division_ulps, eps
from jaxdecay._core.rounding import unit_roundoff
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay.factor.dense_blocks import (
    divide_by_adjoint,
    eliminate,
    identities,
    inverse_adjoint,
    times,
)
from jaxdecay.factor.interface import Factors, takahashi
from jaxdecay.operators import Banded
from jaxdecay.operators.bands import as_blocks, block_size, skewed

# The first levels run at their true, halving sizes. The rest share one loop body of fixed size,
# which keeps the program short.
SHRINKING_LEVELS = 5
SMALL_WORK = 2**14


class Level(NamedTuple):
    """A level holds the factors L of its eliminated blocks, and L⁻¹ times their couplings.

    The coupling to the left comes first.
    """

    factor: Array
    couplings: Array


class CyclicReduction(Factors):
    """Cyclic reduction holds its first levels at their true sizes, and the rest in one loop."""

    def __init__(self, matrix: Banded, state: Any = None) -> None:
        self.matrix = matrix
        if state is not None:
            self._inverted = state
            self.size = block_size(matrix.bandwidth, matrix.shape[0])
            self.count = -(-matrix.shape[0] // self.size)
            return
        diagonal, below = as_blocks(matrix.bands)
        self.count, self.size = count, size = diagonal.shape[:2]
        past = (xp.arange(count * size) >= matrix.shape[0]).reshape(count, size, 1)
        diagonal = xp.where(past & xp.eye(size, dtype=bool), 1, diagonal)
        levels = count.bit_length()
        self.shrinking: list[Level] = []
        for _ in range(min(SHRINKING_LEVELS, levels - 1) if count * size**3 > SMALL_WORK else 0):
            level, diagonal, below = _reduce(diagonal, below)
            self.shrinking.append(level)
        fixed = diagonal.shape[0]

        def step(blocks: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Level]:
            level, *smaller = _reduce(*blocks)
            return filled(*smaller, count=fixed), level

        self.looped = lax.scan(step, (diagonal, below), length=levels - len(self.shrinking))[1]

    def roots(self) -> Array:
        factors = (level.factor for level in (*self.shrinking, self.looped))
        return xp.concatenate([xp.diagonal(x, axis1=-2, axis2=-1).real.ravel() for x in factors])

    def slack(self) -> Array:
        own = []
        passed_on = []
        for level in lax.stop_gradient((*self.shrinking, self.looped)):
            factor = xp.abs(level.factor)
            couplings = xp.abs(level.couplings)
            columns = factor.sum(axis=-2) + couplings.sum(axis=-1)
            own.append(max_or_nan((factor * columns[..., None, :]).sum(axis=-1)))
            passed_on.append(
                max_or_nan((couplings * columns[..., None]).sum(axis=-2), axis=(-2, -1)).sum()
            )
        roundings = self.size + 2 * self.count.bit_length() + 14 + 4 * division_ulps(own[0])
        sums = max_or_nan(xp.stack(own)) + 2 * xp.stack(passed_on).sum()
        return xp.full(self.matrix.grid, roundings * unit_roundoff(self.matrix) * sums)

    def prepare_to_divide(self) -> None:
        def inverted(level: Level) -> Level:
            blocks = level.factor.reshape(-1, self.size, self.size)
            return level._replace(factor=inverse_adjoint(blocks).reshape(level.factor.shape))

        self._inverted = [*map(inverted, self.shrinking)], inverted(self.looped)

    def state(self) -> Any:
        return self._inverted

    def divide(self, b: Array) -> Array:
        return self._sweeps(b, _forward)

    def divide_by_adjoint(self, b: Array) -> Array:
        return self._sweeps(b, lambda _, rhs: alternate(padded(rhs, 0, len(rhs) % 2)))

    def _sweeps(self, b: Array, forward: Callable[[Level, Array], tuple[Array, Array]]) -> Array:
        shrinking, looped = self._inverted
        eliminated = []
        rhs = xp.pad(b, ((0, -len(b) % self.size), (0, 0))).reshape(self.count, self.size, -1)
        for level in shrinking:
            count = rhs.shape[0]
            part, rhs = forward(level, rhs)
            eliminated.append((level, part, count))
        fixed = rhs.shape[0]

        def down(rest: Array, level: Level) -> tuple[Array, Array]:
            part, rest = forward(level, rest)
            return padded(rest, 0, fixed - rest.shape[0]), part

        def up(solved: Array, stage: tuple[Level, Array]) -> tuple[Array, None]:
            level, part = stage
            return _backward(level, part, solved[: part.shape[0]])[:fixed], None

        _, parts = lax.scan(down, rhs, looped)
        solution, _ = lax.scan(up, xp.zeros_like(rhs), (looped, parts), reverse=True)
        for level, part, count in reversed(eliminated):
            solution = _backward(level, part, solution)[:count]
        return solution.reshape(-1, b.shape[1])[: len(b)]

    def invert(self, top: Array) -> tuple[Banded, Array]:
        State = tuple[Array, Array, Array]  # the diagonal blocks, those below, the rounding

        def restore(state: State, level: Level) -> State:
            count = level.factor.shape[0]
            odd = state[0][:count]
            link = padded(state[1][: count - 1], 1, 0)
            outer = xp.block([[padded(odd[:-1], 1, 0), link.mT.conj()], [link, odd]])
            sides = xp.concatenate([identities(odd), level.couplings], axis=2)
            solved = divide_by_adjoint(level.factor, sides)
            even, across, rounding = takahashi(solved, outer, 2 * self.size)
            left, right = xp.split(across, 2, axis=2)
            below = interleave(right.mT.conj(), padded(left[1:], 0, 1))
            # Each odd block has two even neighbours.
            error = state[2] + 2 * max_or_nan(lax.stop_gradient(rounding(top)))
            return interleave(even, odd), below, error

        empty = xp.zeros((2 * self.looped.factor.shape[1], self.size, self.size), self.matrix.dtype)
        start = empty, empty, xp.zeros_like(top)
        state = lax.scan(lambda *a: (restore(*a), None), start, self.looped, reverse=True)[0]
        for level in reversed(self.shrinking):
            state = restore(state, level)
        height, n = self.matrix.bands.shape
        columns = xp.concatenate(state[:2], axis=1).mT
        bands = xp.asarray(skewed(columns, height)).reshape(-1, height)[:n].T
        return self.matrix._with(bands=bands), xp.full(n, state[2])


def backward_error(matrix: Banded) -> float:
    """Return the share of the diagonal that bounds the backward error.

    An entry of the factor sums a block's products, and two updates for each level.

    Each of its columns reaches three blocks.
    """
    size = block_size(matrix.bandwidth, matrix.shape[0])
    levels = (-(-matrix.shape[0] // size)).bit_length()
    roundings = size + 2 * levels + 2 + 4 * division_ulps(matrix.dtype)
    return (1 + (matrix.dtype.kind == "c")) * 3 * size * roundings * eps(matrix.dtype) / 2


def _reduce(diagonal: Array, below: Array) -> tuple[Level, Array, Array]:
    """Eliminate the even blocks; return their factors and the Schur complement on the odd ones."""
    even_count = diagonal.shape[0] + diagonal.shape[0] % 2
    diagonal, below = filled(diagonal, below, count=even_count)
    even, odd = alternate(diagonal)
    below_even, below_odd = alternate(below)
    size = even.shape[-1]
    sides = xp.concatenate([padded(below_odd[:-1], 1, 0), below_even.mT.conj()], axis=2)
    factor, couplings = eliminate(even, sides)
    fill = _inner(couplings, couplings)
    from_next = padded(fill[1:, :, :size], 0, 1)
    remaining = odd - fill[:, size:, size:] - from_next[:, :size]
    return Level(factor, couplings), remaining, -from_next[:, size:]


def _forward(level: Level, rhs: Array) -> tuple[Array, Array]:
    even, odd = alternate(padded(rhs, 0, rhs.shape[0] % 2))
    part = _inner(level.factor, even)
    left, right = xp.split(_inner(level.couplings, part), 2, axis=1)
    return part, odd - right - padded(left[1:], 0, 1)


def _backward(level: Level, part: Array, odd: Array) -> Array:
    rest = part - level.couplings @ xp.concatenate([padded(odd[:-1], 1, 0), odd], axis=1)
    return interleave(times(level.factor, rest), odd)


def interleave(even: Array, odd: Array) -> Array:
    """Return the blocks of both in turn."""
    return xp.stack([even, odd], axis=1).reshape(-1, *odd.shape[1:])


def filled(diagonal: Array, below: Array, *, count: int) -> tuple[Array, Array]:
    """Append uncoupled identity blocks, up to `count`."""
    missing = count - diagonal.shape[0]
    size = diagonal.shape[1]
    identity = xp.broadcast_to(xp.eye(size, dtype=diagonal.dtype), (missing, size, size))
    return xp.concatenate([diagonal, identity]), padded(below, 0, missing)


def padded(blocks: Array, before: int, after: int) -> Array:
    """Return the blocks between so many blocks of zeros."""
    return xp.pad(blocks, ((before, after), (0, 0), (0, 0)))


def alternate(blocks: Array) -> tuple[Array, Array]:
    """Return the even blocks, and the odd ones."""
    pairs = blocks.reshape(-1, 2, *blocks.shape[1:])
    return pairs[:, 0], pairs[:, 1]


def _inner(x: Array, y: Array) -> Array:
    return times(x.mT.conj(), y)
