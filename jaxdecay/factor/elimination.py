"""Block elimination of a matrix with no symmetry, in the orders that Cholesky's factors use.

Pivoting stays inside each block. That cannot break down if the matrix is diagonally dominant, or if
some multiple of it has a definite Hermitian part, as M − z has for Im z ≠ 0. Nothing here has a
derivative or an error bound: a residual certifies what it solves.
"""

import abc
from typing import NamedTuple

from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay.factor import cyclic
from jaxdecay.factor.dense_blocks import identities, solve_blocks, times
from jaxdecay.factor.fronts import FrontTree, merged
from jaxdecay.operators import Banded, Matrix, Sparse
from jaxdecay.operators.bands import as_blocks

SHRINKING_LEVELS = 6  # run at their true sizes; the rest share one loop body
FEW_BLOCKS = 32

Blocks = tuple[Array, Array, Array]  # those on the diagonal, below it and above it


class TwoSided(NamedTuple):
    """This is a matrix A on a symmetric pattern, in the form of `for_factoring`.

    Attributes:
        diagonal: Its diagonal.
        lower: A matrix that stores A[i, j] at each position i > j.
        upper: A matrix that stores A[j, i] there.
    """

    diagonal: Array
    lower: Matrix
    upper: Matrix


class BlockStep(NamedTuple):
    """For blocks [[D, U], [L, ·]] whose D is eliminated, a step holds D⁻¹, D⁻¹U and L."""

    inverse: Array
    solved: Array
    below: Array

    @classmethod
    def of(cls, own: Array, right: Array, below: Array) -> "BlockStep":
        both = solve_blocks(own, xp.concatenate([identities(own), right], axis=2))
        return cls(both[..., : own.shape[1]], both[..., own.shape[1] :], below)

    def down(self, b: Array, transposed: bool) -> tuple[Array, Array]:
        """Return what the own rows keep of b, and what is taken from the other rows."""
        if transposed:
            return b, times(self.solved.mT, b)
        kept = times(self.inverse, b)
        return kept, times(self.below, kept)

    def up(self, kept: Array, others: Array, transposed: bool) -> Array:
        """Return the solution on the own rows, given that on the other rows."""
        if transposed:
            return times(self.inverse.mT, kept - times(self.below.mT, others))
        return kept - times(self.solved, others)


class BlockLu(abc.ABC):
    """These are the factors of a matrix A."""

    @abc.abstractmethod
    def divide(self, b: Array, transposed: bool = False) -> Array:
        """Return roughly A⁻¹b, or A⁻ᵀb, for a block of A's dtype."""


def eliminated(matrix: TwoSided) -> BlockLu:
    """Return the factors of the matrix."""
    return _ByFronts(matrix) if isinstance(matrix.lower, Sparse) else _ByHalving(matrix)


class _ByHalving(BlockLu):
    """This is cyclic reduction: each level eliminates every second block of a band."""

    def __init__(self, matrix: TwoSided) -> None:
        assert isinstance(matrix.lower, Banded) and isinstance(matrix.upper, Banded)
        dtype = matrix.diagonal.dtype
        lower, below = as_blocks(matrix.lower.bands.astype(dtype))
        upper, above = as_blocks(matrix.upper.bands.astype(dtype))
        self.count, self.size = lower.shape[:2]
        padding = self.count * self.size - matrix.diagonal.size
        diagonal = xp.pad(matrix.diagonal, (0, padding), constant_values=1)
        own = identities(lower) * diagonal.reshape(self.count, self.size, 1)
        blocks = own + xp.tril(lower, -1) + xp.tril(upper, -1).mT, below, above.mT

        self.shrinking: list[BlockStep] = []
        while len(blocks[0]) > FEW_BLOCKS and len(self.shrinking) < SHRINKING_LEVELS:
            step, blocks = _halved(*blocks)
            self.shrinking.append(step)
        fixed = len(blocks[0])

        def level(blocks: Blocks, _: None) -> tuple[Blocks, BlockStep]:
            step, smaller = _halved(*blocks)
            return _filled(*smaller, count=fixed), step

        self.looped = lax.scan(level, blocks, length=fixed.bit_length())[1]

    def divide(self, b: Array, transposed: bool = False) -> Array:
        def forward(step: BlockStep, rhs: Array) -> tuple[Array, Array]:
            even, odd = cyclic.alternate(cyclic.padded(rhs, 0, len(rhs) % 2))
            kept, taken = step.down(even, transposed)
            left, right = xp.split(taken, 2, axis=1)
            return kept, odd - right - cyclic.padded(left[1:], 0, 1)

        def backward(step: BlockStep, kept: Array, odd: Array) -> Array:
            neighbours = xp.concatenate([cyclic.padded(odd[:-1], 1, 0), odd], axis=1)
            return cyclic.interleave(step.up(kept, neighbours, transposed), odd)

        rhs = xp.pad(b, ((0, -len(b) % self.size), (0, 0))).reshape(self.count, self.size, -1)
        stages = []
        for step in self.shrinking:
            count = len(rhs)
            kept, rhs = forward(step, rhs)
            stages.append((step, kept, count))
        fixed = len(rhs)

        def down(rest: Array, step: BlockStep) -> tuple[Array, Array]:
            kept, rest = forward(step, rest)
            return cyclic.padded(rest, 0, fixed - len(rest)), kept

        def up(solved: Array, stage: tuple[BlockStep, Array]) -> tuple[Array, None]:
            return backward(*stage, solved[: len(stage[1])])[:fixed], None

        parts = lax.scan(down, rhs, self.looped)[1]
        solution = lax.scan(up, xp.zeros_like(rhs), (self.looped, parts), reverse=True)[0]
        for step, kept, count in reversed(stages):
            solution = backward(step, kept, solution)[:count]
        return solution.reshape(-1, b.shape[1])[: len(b)]


def _halved(own: Array, below: Array, above: Array) -> tuple[BlockStep, Blocks]:
    """Eliminate the even blocks. Block k of `below` and of `above` joins blocks k and k + 1."""
    blocks = _filled(own, below, above, count=len(own) + len(own) % 2)
    (even, odd), (below_even, below_odd), (above_even, above_odd) = map(cyclic.alternate, blocks)
    right = xp.concatenate([cyclic.padded(below_odd[:-1], 1, 0), above_even], axis=2)
    under = xp.concatenate([cyclic.padded(above_odd[:-1], 1, 0), below_even], axis=1)
    step = BlockStep.of(even, right, under)
    size = own.shape[1]
    fill = times(step.below, step.solved)
    from_next = cyclic.padded(fill[1:], 0, 1)
    remaining = odd - fill[:, size:, size:] - from_next[:, :size, :size]
    return step, (remaining, -from_next[:, size:, :size], -from_next[:, :size, size:])


def _filled(own: Array, below: Array, above: Array, *, count: int) -> Blocks:
    return *cyclic.filled(own, below, count=count), cyclic.padded(above, 0, count - len(own))


class _ByFronts(BlockLu):
    """This is nested dissection: each level eliminates the own rows of a batch of fronts."""

    def __init__(self, matrix: TwoSided) -> None:
        assert isinstance(matrix.lower, Sparse) and isinstance(matrix.upper, Sparse)
        self.tree = tree = FrontTree(matrix.lower._graph)
        below = matrix.lower._lower
        above = matrix.upper._lower
        rows = tree.panels(matrix.diagonal, below, above)
        columns = tree.panels(matrix.diagonal, above, below)
        self.steps: list[BlockStep] = []
        update = xp.zeros(())
        for k, (_, own, _) in enumerate(tree.shapes):
            panel = rows[k]
            under = columns[k][..., own:].mT
            rest = xp.zeros((), panel.dtype)
            if k:
                where = tree.tables.links[k - 1].in_child
                panel += merged(update, where[..., :own], where)
                under += merged(update, where[..., own:], where[..., :own])
                rest = merged(update, where[..., own:], where[..., own:])
            self.steps.append(BlockStep.of(panel[..., :own], panel[..., own:], under))
            update = rest - under @ self.steps[k].solved

    def divide(self, b: Array, transposed: bool = False) -> Array:
        return self.tree.sweep(
            b,
            lambda k, own: self.steps[k].down(own, transposed),
            lambda k, kept, others: self.steps[k].up(kept, others, transposed),
        )
