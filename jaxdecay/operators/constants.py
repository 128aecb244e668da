"""The coefficients of a band or a stencil, where they are the same at every point."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.kernels import in_a_few_passes, kernel
from jaxdecay._types import Module
from jaxdecay.operators.lattice import Lattice


class Constants(Module):
    """The diagonal entry, and the coupling at each of the lattice's offsets.

    An operator that was built so may have been edited since. They hold only if they `are_true`.
    """

    centre: Array
    couplings: Array
    are_true: Array
    lattice: Lattice = eqx.field(static=True)


@kernel("lattice", seconds=in_a_few_passes)
def constants_on(lattice: Lattice, coefficients: Sequence[Array]) -> Constants:
    """Read them from the diagonal and the couplings, each an array that broadcasts to a grid.

    That grid may be a corner of the lattice's.
    """
    firsts = []
    are_true = xp.asarray(True)
    for offset, array in zip(
        ((0,) * len(lattice.grid), *lattice.offsets), coefficients, strict=True
    ):
        axes = zip(array.shape, lattice.periodic, offset, strict=True)
        used = array[tuple(_used(n, 0 if is_ring else step) for n, is_ring, step in axes)]
        fixed = lax.stop_gradient(used)
        first = fixed[(0,) * used.ndim]
        are_true &= (fixed == first).all()
        firsts.append(first + (used - fixed).mean())  # the mean spreads the derivative
    couplings = xp.stack(firsts[1:]) if firsts[1:] else np.zeros(0, firsts[0].dtype)
    return Constants(firsts[0].real, xp.asarray(couplings), are_true, lattice)


def _used(n: int, step: int) -> slice:
    return slice(None) if n == 1 else slice(max(-step, 0), n - max(step, 0))
