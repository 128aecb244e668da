"""From F, which is f of a changed matrix without its least eigenvalues, to f(PMP) on the range.

P projects off the null space that the matrix had. To second order, F also holds the paths that
pass through that space, and f(PMP) does not. With W the change from the null space into the range,
h = f/x, and everything in the old eigenvectors,

    f(PMP) = P F P − C,     Cᵢⱼ = h[λᵢ, λⱼ] (W W*)ᵢⱼ.

In a Kronecker sum, W is a sum over the axes. Each term moves along its own axis, and stays in the
other factors' least eigenspaces.
"""

import itertools

from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.numerics import eps
from jaxdecay.operators.base import Operator
from jaxdecay.operators.subspace import Subspace
from jaxdecay.values.eigen.perturbation import Perturbed, along, along_all


def times(F: Perturbed, space: Subspace | None, v: Array) -> Array:
    """Return f(PMP) v, for v on the grid with one more axis. With no null space it is F v."""
    if space is None:
        return F.times(v)

    def on_range(x: Array) -> Array:
        block = x.reshape(-1, x.shape[-1])
        return (block - space.part_of(block)).reshape(x.shape)

    product = on_range(F.times(on_range(v)))
    return product - _Detours(F).times(v) if F.changes[1:] else product


def change_of_diagonal(F: Perturbed, space: Subspace) -> Array:
    """Return the diagonal of f(PMP) − F."""
    Z = space.basis
    grid = F.orders[0].shape
    FZ = F.times(Z.reshape(*grid, -1)).reshape(Z.shape)
    # If f is complex, Z*F is not (FZ)*.
    ZF = F.conjugated().times(Z.reshape(*grid, -1)).reshape(Z.shape).conj()
    projecting = ((space.part_of(FZ) - FZ) * Z.conj() - Z * ZF).sum(axis=1)
    return projecting - _Detours(F).diagonal().ravel()


class _Detours:
    """This is C, for a Kronecker sum."""

    def __init__(self, F: Perturbed) -> None:
        assert F.kept is not None
        self.F = F
        self.axes = axes = range(F.kept.ndim)
        self.vectors = [change.vectors for change in F.changes]
        self.is_least = [~F.kept.all(tuple(k for k in axes if k != axis)) for axis in axes]
        self.leaving = [
            xp.where(~least[:, None] & least, change.whole, 0)
            for least, change in zip(self.is_least, F.changes, strict=True)
        ]

    def times(self, v: Array) -> Array:
        """Return C v."""
        x = along_all([V.conj().T for V in self.vectors], v)
        terms = []
        for first, second in itertools.product(self.axes, repeat=2):
            W = self.leaving[first]
            differences = self._differences(first, second)
            if first == second:
                term = along(first, differences * (W @ W.conj().T), x)
            else:
                weights = self._on_grid(differences, first, second)[..., None]
                term = along(second, self.leaving[second].conj().T, weights * along(first, W, x))
            terms.append(term * self._across(self.is_least, first, second)[..., None])
        return along_all(self.vectors, sum(terms[1:], terms[0]))

    def diagonal(self) -> Array:
        """Return the diagonal of C, on the grid."""
        pairs = list(zip(self.vectors, self.is_least, self.leaving, strict=True))
        null_weights = [(xp.abs(V) ** 2 * least).sum(axis=1) for V, least, _ in pairs]
        legs = [V * (V.conj() @ W.T) for V, _, W in pairs]
        terms = []
        for first, second in itertools.product(self.axes, repeat=2):
            V, _, W = pairs[first]
            differences = self._differences(first, second)
            if first == second:
                own = (V @ (differences * (W @ W.conj().T)) * V.conj()).sum(axis=1)
                term = self._on_grid(own, first)
            else:
                term = self._on_grid(
                    legs[first] @ differences @ legs[second].conj().T, first, second
                )
            terms.append(term * self._across(null_weights, first, second))
        return sum(terms[1:], terms[0])

    def _differences(self, first: int, second: int) -> Array:
        """Return h[x, y], between the lines of eigenvalues that leave 0 along these two axes."""
        (x, at_x, slope_x), (y, at_y, slope_y) = self._line(first), self._line(second)
        gaps = x[:, None] - y
        close = xp.abs(gaps) <= eps(x) ** (1 / 3) * y
        quotients = (at_x[:, None] - at_y) / xp.where(close, 1, gaps)
        return xp.where(close, (slope_x[:, None] + slope_y) / 2, quotients)

    def _line(self, axis: int) -> tuple[Array, Array, Array]:
        """Return x, h and h′ along an axis, where each other factor is at its least eigenvalue."""
        line = tuple(slice(None) if k == axis else 0 for k in self.axes)
        x = self.F.sums[line] * (1 / self.F.unit)
        h = self.F.orders[0][line] / x
        return x, h, (self.F.orders[1][line] - h) / x

    def _on_grid(self, x: Array, *axes: int) -> Array:
        """Return an array whose own axes are these axes of the grid."""
        padded = x.reshape(x.shape + (1,) * (len(self.axes) - x.ndim))
        return xp.moveaxis(padded, range(x.ndim), axes)

    def _across(self, vectors: list[Array], *skipped: int) -> Array:
        """Return the outer product of the vectors of all the other axes."""
        product = xp.ones((1,) * len(self.axes), self.F.unit.dtype)
        for axis in (axis for axis in self.axes if axis not in skipped):
            product = product * self._on_grid(vectors[axis], axis)
        return product


def change_of_trace(F: Perturbed, space: Subspace, A: Operator) -> Array:
    """Return tr f(PMP) − tr F, to second order.

    With w the part of MZ along an eigenvector, the null space pushes that eigenvalue up by |w|²/λ.
    """
    image = A._product()(space.basis)
    image = (image - lax.stop_gradient(image)) * (1 / F.unit)
    adjoints = [change.vectors.conj().T for change in F.changes]
    parts = along_all(adjoints, image.reshape(*F.sums.shape, -1))
    pushes = (parts * parts.conj()).real.sum(axis=-1) * (F.unit / F.sums)
    return -(F.orders[1] * pushes).sum()
