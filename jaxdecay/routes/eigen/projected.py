"""From F, which is f of a changed matrix without its least eigenvalues, to f(PMP) on the range.

P projects off the null space that the matrix had. P F P agrees with f(PMP) to first order in the
change, and to every order if the change keeps the null space.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxdecay.operators.base import Operator
from jaxdecay.operators.subspace import Subspace
from jaxdecay.routes.eigen.perturbation import Perturbed, along_all


def times(F: Perturbed, space: Subspace | None, v: Array) -> Array:
    """Return P F P v, for v on the grid with one more axis. With no null space it is F v."""
    if space is None:
        return F.times(v)

    def on_range(x: Array) -> Array:
        block = x.reshape(-1, x.shape[-1])
        return (block - space.part_of(jnp, block)).reshape(x.shape)

    return on_range(F.times(on_range(v)))


def change_of_diagonal(F: Perturbed, space: Subspace) -> Array:
    """Return the diagonal of P F P − F, to first order."""
    Z = space.basis
    grid = F.orders[0].shape
    FZ = F.times(Z.reshape(*grid, -1)).reshape(Z.shape)
    # If f is complex, Z*F is not (FZ)*.
    ZF = F.conjugated().times(Z.reshape(*grid, -1)).reshape(Z.shape).conj()
    return ((space.part_of(jnp, FZ) - FZ) * Z.conj() - Z * ZF).sum(axis=1)


def change_of_trace(F: Perturbed, space: Subspace, A: Operator, eigenvalues: Array) -> Array:
    """Return tr f(PMP) − tr F, to second order.

    With w the part of MZ along an eigenvector, the null space pushes that eigenvalue up by |w|²/λ.
    """
    image = A._product()(space.basis)
    image = (image - lax.stop_gradient(image)) * (1 / F.unit)
    adjoints = [change.vectors.conj().T for change in F.changes]
    parts = along_all(adjoints, image.reshape(*eigenvalues.shape, -1))
    pushes = (parts * parts.conj()).real.sum(axis=-1) * (F.unit / eigenvalues)
    return -(F.orders[1] * pushes).sum()
