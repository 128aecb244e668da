"""Cholesky factors and triangular solves for a batch of dense blocks.

On the CPU, each batched LAPACK call of jaxlib waits for the thread pool that it runs in, so two
at once can hang a machine with two cores. Here LAPACK gets one block at a time, under `vmap` too,
and derivatives are matrix products.
"""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.scipy.linalg import solve_triangular

from jaxdecay._arrays import lax, xp
from jaxdecay._jax.settings import standard_numerics

Blocks = Sequence[Array]


def eliminate(blocks: Array, sides: Array) -> Blocks:
    """Return the Cholesky factors C of the blocks, NaN where there is none, and C⁻¹ sides."""
    if blocks.shape[-1] == 1:
        factor = xp.sqrt(blocks.real).astype(blocks.dtype)
        return factor, sides / factor
    return _eliminate.bind(blocks, sides)


def divide_by_adjoint(factor: Array, sides: Array) -> Array:
    """Return C⁻* sides, for lower triangular blocks C."""
    return sides / factor if factor.shape[-1] == 1 else _divide.bind(factor, sides)[0]


def inverse_adjoint(factor: Array) -> Array:
    """Return C⁻* for lower triangular blocks C."""
    return divide_by_adjoint(factor, identities(factor))


def solve_blocks(blocks: Array, sides: Array) -> Array:
    """Return D⁻¹ sides for any square blocks D, with pivoting inside each."""
    return sides / blocks if blocks.shape[-1] == 1 else _solve.bind(blocks, sides)[0]


def identities(like: Array) -> Array:
    """Return an identity matrix for each block."""
    return xp.broadcast_to(xp.eye(like.shape[-1], dtype=like.dtype), like.shape)


def times(x: Array, y: Array) -> Array:
    """Return x @ y, which XLA fuses if it is written out for the blocks of a tridiagonal matrix."""
    if x.shape[-1] == 2 and x.shape[-2] == 1:
        return x[..., :1] * y[..., :1, :] + x[..., 1:] * y[..., 1:, :]
    return x * y if x.shape[-1] == 1 else x @ y


def _blockwise(
    compute: Callable[[Array, Array], Blocks],
    slopes: Callable[[Blocks, Blocks, Blocks], Blocks],
    results: int,
) -> Primitive:
    """Return a primitive that runs `compute` on stacks of blocks.

    Its results have the shapes of its last arguments.
    """
    primitive = Primitive(compute.__name__)
    primitive.multiple_results = True

    def in_turn(*stacks: Array) -> Blocks:
        return lax.map(lambda blocks: compute(*blocks), stacks)

    def as_one_stack(stacks: Blocks, axes: Sequence[int | None]) -> tuple[Blocks, list[int]]:
        size = next(x.shape[a] for x, a in zip(stacks, axes, strict=True) if a is not None)
        stacks = [
            xp.broadcast_to(x, (size, *x.shape)) if a is None else xp.moveaxis(x, a, 0)
            for x, a in zip(stacks, axes, strict=True)
        ]
        flat = primitive.bind(*(lax.collapse(x, 0, 2) for x in stacks))
        return [y.reshape(*stacks[0].shape[:2], *y.shape[1:]) for y in flat], [0] * results

    @standard_numerics()
    def jvp(primals: Blocks, tangents: Sequence[Any]) -> tuple[Blocks, Blocks]:
        values = primitive.bind(*primals)
        return values, slopes(primals, values, [*map(ad.instantiate_zeros, tangents)])

    primitive.def_impl(in_turn)
    primitive.def_abstract_eval(lambda *types: types[-results:])
    mlir.register_lowering(primitive, mlir.lower_fun(compute))
    mlir.register_lowering(primitive, mlir.lower_fun(in_turn), platform="cpu")
    batching.primitive_batchers[primitive] = as_one_stack
    ad.primitive_jvps[primitive] = jvp
    return primitive


def _factor_and_solve(block: Array, side: Array) -> Blocks:
    factor = lax.linalg.cholesky(block, symmetrize_input=False)
    return factor, solve_triangular(factor, side, lower=True)


def _factor_slopes(_: Blocks, values: Blocks, tangents: Blocks) -> Blocks:
    factor, solved = values
    adjoint = inverse_adjoint(factor)
    change = adjoint.mT.conj() @ tangents[0] @ adjoint
    # C⁻¹ dC is the lower triangle of that, with half of its diagonal.
    lower = (xp.tril(change) + xp.tril(change, -1)) / 2
    return factor @ lower, adjoint.mT.conj() @ tangents[1] - lower @ solved


def _solve_adjoint(factor: Array, side: Array) -> Blocks:
    return [solve_triangular(factor, side, lower=True, trans="C")]


def _solve_slopes(primals: Blocks, values: Blocks, tangents: Blocks) -> Blocks:
    return [inverse_adjoint(primals[0]) @ (tangents[1] - tangents[0].mT.conj() @ values[0])]


def _solve_general(block: Array, side: Array) -> Blocks:
    return [xp.linalg.solve(block, side)]


def _general_slopes(primals: Blocks, values: Blocks, tangents: Blocks) -> Blocks:
    inverse = solve_blocks(primals[0], identities(primals[0]))
    return [inverse @ (tangents[1] - tangents[0] @ values[0])]


_solve = _blockwise(_solve_general, _general_slopes, results=1)
_eliminate = _blockwise(_factor_and_solve, _factor_slopes, results=2)
_divide = _blockwise(_solve_adjoint, _solve_slopes, results=1)
