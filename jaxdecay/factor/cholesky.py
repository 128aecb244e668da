"""Cholesky factorisation of a block tridiagonal matrix by cyclic reduction.

Each level eliminates every second block at once, so N blocks take log₂ N vectorised steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdecay._numerics import division_ulps, eps
from jaxdecay._rounding import unit_roundoff
from jaxdecay.factor.dense_blocks import (
    divide_by_adjoint,
    eliminate,
    identities,
    inverse_adjoint,
    times,
)
from jaxdecay.factor.interface import takahashi

# The first levels run at their true, halving sizes. The rest share one loop body of fixed size,
# which keeps the program short.
SHRINKING_LEVELS = 5
SMALL_WORK = 2**14


class Level(NamedTuple):
    """The factors L of the eliminated blocks, and L⁻¹ times their couplings [left, right]."""

    factor: Array
    couplings: Array


class Factorisation(NamedTuple):
    definite: Array
    shrinking: list[Level]
    looped: Level


def backward_error(count: int, size: int, dtype: jnp.dtype) -> float:
    """A number c such that the computed factors are exact for some M + Δ with |x*Δx| ≤ c x*Dx.

    D is the diagonal of M. Each entry of the factor sums `size` products and two updates a
    level, and each of its columns has at most 3 `size` entries.
    """
    complex_cost = 2 if jnp.issubdtype(dtype, jnp.complexfloating) else 1
    roundings = size + 2 * count.bit_length() + 2 + 4 * division_ulps(dtype)
    return complex_cost * 3 * size * roundings * eps(dtype) / 2


def factorise(diagonal: Array, below: Array) -> Factorisation:
    """Factor the matrix with these (N, m, m) blocks. `definite` tells whether that succeeded."""
    count, size = diagonal.shape[:2]
    levels = count.bit_length()
    shrinking = []
    for _ in range(min(SHRINKING_LEVELS, levels - 1) if count * size**3 > SMALL_WORK else 0):
        level, diagonal, below = _reduce(diagonal, below)
        shrinking.append(level)
    fixed = diagonal.shape[0]

    def step(blocks: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Level]:
        level, *smaller = _reduce(*blocks)
        return _fill(*smaller, count=fixed), level

    _, looped = lax.scan(step, (diagonal, below), length=levels - len(shrinking))
    roots = [jnp.diagonal(level.factor, axis1=-2, axis2=-1) for level in (*shrinking, looped)]
    definite = jnp.stack([(root.real > 0).all() for root in roots]).all()
    return Factorisation(definite, shrinking, looped)


def inverted(factors: Factorisation) -> Factorisation:
    """The factorisation with L⁻* in place of each block L, so that a solve only multiplies."""

    def invert(level: Level) -> Level:
        blocks = level.factor.reshape(-1, *level.factor.shape[-2:])
        return level._replace(factor=inverse_adjoint(blocks).reshape(level.factor.shape))

    return Factorisation(
        factors.definite, [*map(invert, factors.shrinking)], invert(factors.looped)
    )


def solve(factors: Factorisation, rhs: Array) -> Array:
    """Solve with an `inverted` factorisation; `rhs` has shape (N, m, k)."""
    eliminated = []
    for level in factors.shrinking:
        count = rhs.shape[0]
        part, rhs = _forward(level, rhs)
        eliminated.append((level, part, count))
    fixed = rhs.shape[0]

    def down(rest: Array, level: Level) -> tuple[Array, Array]:
        part, rest = _forward(level, rest)
        return _pad(rest, 0, fixed - rest.shape[0]), part

    def up(solved: Array, stage: tuple[Level, Array]) -> tuple[Array, None]:
        level, part = stage
        return _backward(level, part, solved[: part.shape[0]])[:fixed], None

    _, parts = lax.scan(down, rhs, factors.looped)
    solution, _ = lax.scan(up, jnp.zeros_like(rhs), (factors.looped, parts), reverse=True)
    for level, part, count in reversed(eliminated):
        solution = _backward(level, part, solution)[:count]
    return solution


def pivots(factors: Factorisation) -> Array:
    """The squares of the factor's diagonal, in no order, among the ones of the padding."""
    levels = (*factors.shrinking, factors.looped)
    roots = [jnp.diagonal(level.factor, axis1=-2, axis2=-1).real.ravel() for level in levels]
    return jnp.concatenate(roots) ** 2


def measured_error(factors: Factorisation) -> Array:
    """A bound on ‖LL* − M‖ from the row sums of |L||L*|, with room for scaling M first."""
    size = factors.looped.factor.shape[-1]
    own, passed_on = [], []
    for level in (*factors.shrinking, factors.looped):
        factor, couplings = jnp.abs(level.factor), jnp.abs(level.couplings)
        columns = factor.sum(axis=-2) + couplings.sum(axis=-1)
        own.append((factor * columns[..., None, :]).sum(axis=-1).max())
        passed_on.append((couplings * columns[..., None]).sum(axis=-2).max(axis=(-2, -1)).sum())
    depth = len(factors.shrinking) + factors.looped.factor.shape[0]
    rounding = (size + 2 * depth + 14 + 4 * division_ulps(own[0])) * unit_roundoff(level.factor)
    return rounding * (jnp.stack(own).max() + 2 * jnp.stack(passed_on).sum())


def inverse_diagonal(factors: Factorisation, top: Array) -> tuple[Array, Array]:
    """The diagonal of (LL*)⁻¹, padded, and its relative rounding; for ‖LL*‖ ≤ top."""
    size, half = factors.looped.factor.shape[-1], factors.looped.factor.shape[1]
    State = tuple[Array, Array, Array]  # the inverse's diagonal blocks, those below, the rounding

    def restore(state: State, level: Level) -> State:
        count = level.factor.shape[0]
        odd, link = state[0][:count], _pad(state[1][: count - 1], 1, 0)
        outer = jnp.block([[_pad(odd[:-1], 1, 0), link.mT.conj()], [link, odd]])
        sides = jnp.concatenate([identities(odd), level.couplings], axis=2)
        solved = divide_by_adjoint(level.factor, sides)
        even, across, rounding = takahashi(jnp, solved, outer, 2 * size)
        left, right = jnp.split(across, 2, axis=2)
        below = _interleave(right.mT.conj(), _pad(left[1:], 0, 1))
        # Each odd block has two even neighbours.
        return _interleave(even, odd), below, state[2] + 2 * lax.stop_gradient(rounding(top)).max()

    empty = jnp.zeros((2 * half, size, size), factors.looped.factor.dtype)
    start = empty, empty, jnp.zeros_like(top)
    state = lax.scan(lambda *a: (restore(*a), None), start, factors.looped, reverse=True)[0]
    for level in reversed(factors.shrinking):
        state = restore(state, level)
    return jnp.diagonal(state[0], axis1=-2, axis2=-1).real.ravel(), state[2]


def _reduce(diagonal: Array, below: Array) -> tuple[Level, Array, Array]:
    """Eliminate the even blocks; return their factors and the Schur complement on the odd ones."""
    even_count = diagonal.shape[0] + diagonal.shape[0] % 2
    diagonal, below = _fill(diagonal, below, count=even_count)
    (even, odd), (below_even, below_odd) = _alternate(diagonal), _alternate(below)
    size = even.shape[-1]
    sides = jnp.concatenate([_pad(below_odd[:-1], 1, 0), below_even.mT.conj()], axis=2)
    factor, couplings = eliminate(even, sides)
    fill = _inner(couplings, couplings)
    from_next = _pad(fill[1:, :, :size], 0, 1)
    remaining = odd - fill[:, size:, size:] - from_next[:, :size]
    return Level(factor, couplings), remaining, -from_next[:, size:]


def _forward(level: Level, rhs: Array) -> tuple[Array, Array]:
    even, odd = _alternate(_pad(rhs, 0, rhs.shape[0] % 2))
    part = _inner(level.factor, even)
    left, right = jnp.split(_inner(level.couplings, part), 2, axis=1)
    return part, odd - right - _pad(left[1:], 0, 1)


def _backward(level: Level, part: Array, odd: Array) -> Array:
    rest = part - level.couplings @ jnp.concatenate([_pad(odd[:-1], 1, 0), odd], axis=1)
    return _interleave(times(level.factor, rest), odd)


def _interleave(even: Array, odd: Array) -> Array:
    return jnp.stack([even, odd], axis=1).reshape(-1, *odd.shape[1:])


def _fill(diagonal: Array, below: Array, *, count: int) -> tuple[Array, Array]:
    """Append uncoupled identity blocks, up to `count`."""
    missing, size = count - diagonal.shape[0], diagonal.shape[1]
    identity = jnp.broadcast_to(jnp.eye(size, dtype=diagonal.dtype), (missing, size, size))
    return jnp.concatenate([diagonal, identity]), _pad(below, 0, missing)


def _pad(blocks: Array, before: int, after: int) -> Array:
    return jnp.pad(blocks, ((before, after), (0, 0), (0, 0)))


def _alternate(blocks: Array) -> tuple[Array, Array]:
    pairs = blocks.reshape(-1, 2, *blocks.shape[1:])
    return pairs[:, 0], pairs[:, 1]


def _inner(x: Array, y: Array) -> Array:
    return times(x.mT.conj(), y)
