"""A semidefinite matrix with its null space moved into the rest of its spectrum."""

from collections.abc import Callable
from typing import Self

import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.kernels import kernel
from jaxdecay._core.rounding import unit_roundoff
from jaxdecay._jax.tracing import frozen
from jaxdecay.operators.base import Operator
from jaxdecay.operators.claims import Claim
from jaxdecay.operators.convert import read_triangle
from jaxdecay.operators.listing import Triangle
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.sparse import as_summand, sparse_sum
from jaxdecay.operators.subspace import Subspace


class Deflated(Operator):
    """P M P + level · (I − P), where P projects off the `null` space. It never leaves the package.

    A polynomial for the rest of the spectrum would grow fast at 0.
    """

    matrix: Matrix
    null: Subspace
    level: Array
    _claims: dict[str, Claim]

    @property
    def grid(self) -> tuple[int, ...]:
        return self.matrix.grid

    @property
    def dtype(self) -> xp.dtype:
        return self.null.basis.dtype

    def _description(self) -> list[str]:
        return [repr(self.matrix)]

    def _plus(self, other: object, sign: int) -> Operator:
        return sparse_sum(self, as_summand(self, other, sign))

    def _factors(self) -> tuple[Self]:
        return (self,)

    def _triangle(self) -> Triangle:
        return read_triangle(self @ np.eye(self.shape[0], dtype=self.dtype))

    def _product(self) -> Callable[[Array], Array]:
        product = self.matrix._product()

        def multiply(v: Array) -> Array:
            block = v.reshape(len(v), -1)
            inside = self.null.part_of(block)
            image = product(block - inside)
            return (image - self.null.part_of(image) + self.level * inside).reshape(v.shape)

        return multiply

    def _affine(self, shift: Array, scale: Array) -> Self:
        return self._with(
            matrix=self.matrix._affine(shift, scale), level=(self.level - shift) / scale
        )

    def _row_terms(self) -> int:
        return self.matrix._row_terms() + 3 * self.null.roundings

    def _row_sum(self) -> Array:
        """The sum also covers the basis' defect, which acts like a rounding."""
        share = 6 * self.null.defect / (self._row_terms() * unit_roundoff(self.level))
        return (self.matrix._row_sum() + xp.abs(self.level)) * (1 + share)


def deflated(matrix: Matrix, null: Subspace, grounded: Matrix) -> Deflated:
    """Return the matrix with its null space moved into the grounded one's spectrum."""
    return Deflated(matrix=matrix, null=null, level=_level(grounded), _claims={})


@kernel()
def _level(grounded: Matrix) -> Array:
    """A diagonal entry lies within the spectrum's ends."""
    return frozen(grounded._diagonal()).max()
