"""Cholesky factors and triangular solves for a batch of dense blocks.

On the CPU, each batched LAPACK call of jaxlib waits for the thread pool that it runs in, so two
at once can hang a machine with two cores. Here LAPACK gets one block at a time, under `vmap` too,
and derivatives are matrix products.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxdecay._tracing import house_rules


def _block_by_block(compute: Callable[..., Any], *blocks: Array) -> Any:
    def in_turn(*blocks: Array) -> Any:
        return lax.map(lambda each: jax.custom_batching.sequential_vmap(compute)(*each), blocks)

    return lax.platform_dependent(*blocks, cpu=in_turn, default=compute)


@jax.custom_jvp
def eliminate(blocks: Array, sides: Array) -> tuple[Array, Array]:
    """The Cholesky factors C of the blocks, NaN where there is none, and C⁻¹ sides."""
    if blocks.shape[-1] == 1:
        factor = jnp.sqrt(blocks.real).astype(blocks.dtype)
        return factor, sides / factor

    def compute(block: Array, side: Array) -> tuple[Array, Array]:
        factor = lax.linalg.cholesky(block, symmetrize_input=False)
        return factor, solve_triangular(factor, side, lower=True)

    return _block_by_block(compute, blocks, sides)


@eliminate.defjvp
@house_rules()
def _eliminate_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    factor, solved = eliminate(*primals)
    adjoint = inverse_adjoint(factor)
    change = times(times(adjoint.mT.conj(), tangents[0]), adjoint)
    # C⁻¹ dC is the lower triangle of that, with half of its diagonal.
    lower = (jnp.tril(change) + jnp.tril(change, -1)) / 2
    moved = times(adjoint.mT.conj(), tangents[1]) - times(lower, solved)
    return (factor, solved), (times(factor, lower), moved)


@jax.custom_jvp
def divide_by_adjoint(factor: Array, sides: Array) -> Array:
    """C⁻* sides, for lower triangular blocks C."""
    if factor.shape[-1] == 1:
        return sides / factor
    return _block_by_block(
        lambda c, b: solve_triangular(c, b, lower=True, trans="C"), factor, sides
    )


@divide_by_adjoint.defjvp
@house_rules()
def _divide_by_adjoint_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    solved = divide_by_adjoint(*primals)
    rest = tangents[1] - times(tangents[0].mT.conj(), solved)
    return solved, times(inverse_adjoint(primals[0]), rest)


def inverse_adjoint(factor: Array) -> Array:
    """C⁻* itself."""
    return divide_by_adjoint(factor, identities(factor))


def identities(like: Array) -> Array:
    """An identity matrix for each block."""
    return jnp.broadcast_to(jnp.eye(like.shape[-1], dtype=like.dtype), like.shape)


def times(x: Array, y: Array) -> Array:
    """x @ y, which XLA fuses if it sums nothing."""
    return x * y if x.shape[-1] == 1 else x @ y
