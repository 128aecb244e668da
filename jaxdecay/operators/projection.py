"""P M P, for the projection P off a null space of M, as it matters to derivatives.

M and P M P are equal, but a change of M need not keep the null space. With Z its basis,

    P M P = M − Z Y* − Y Z*,     Y = M Z − Z (Z* M Z)/2,

for every M. So a result for M needs a correction of low rank, which is 0 but for its derivatives.
"""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import numpy as np
from jax import Array

from jaxdecay._arrays import lax
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.subspace import Subspace


class Projection(eqx.Module):
    """The null `space` of M. The matrices that its methods take are M + diag(`added`).

    No stored entry may join two groups of the space.
    """

    space: Subspace
    added: Array

    def reordered(self, order: np.ndarray) -> Self:
        """The same for the matrix whose rows are those of this one in this order."""
        return type(self)(self.space.reordered(order), self.added[order])

    def product(self, matrix: Matrix) -> Callable[[Array], Array]:
        """The product of P M P + diag(added) with a block."""
        multiply = matrix._product()
        added = self.added[:, None]

        def projected_product(x: Array) -> Array:
            on_range = x - self.space.part_of(x)
            image = multiply(on_range) - added * on_range
            return image - self.space.part_of(image) + added * x

        return projected_product

    def coupling(self, matrix: Matrix) -> Array:
        """Y, in the layout of the basis. It is exactly 0, but has Y's derivatives."""
        basis = self.space.basis
        image = matrix._product()(basis) - self.added[:, None] * basis
        image = image - lax.stop_gradient(image)
        return image - self.space.part_of(image) / 2
