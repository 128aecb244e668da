"""f(A) to second order in a change of A's factors, where eigenvalues may be equal.

A rotation U of a factor's eigenvectors removes the change between eigenvalues that lie apart. What
is left, D, joins close ones, whose divided differences are means of f's derivatives. So with Fₖ the
k-th derivative at the eigenvalues,

    f(A) = U Σ Dᵃ Fₐ₊ᵦ Dᵇ U* / (a + b + 1)!,   over a + b ≤ 2.

For a Kronecker sum, U is the product of the factors' own, and D their sum. All is in units in
which nothing underflows.
"""

import copy
import functools
from collections.abc import Sequence
from typing import Self

import jax
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.numerics import binary_scale, eps, tiny
from jaxdecay._jax.derivatives import poison_derivatives, up_to_order
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._types import AnyArray
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import largest_angle
from jaxdecay.operators import Matrix


def along(axis: int, matrix: AnyArray, x: Array) -> Array:
    """Return the product of a matrix with one axis of x."""
    return xp.moveaxis(xp.tensordot(matrix, x, (1, axis)), 0, axis)


def along_all(matrices: Sequence[AnyArray], x: Array) -> Array:
    """Return the product of a Kronecker product with the leading axes of x."""
    for axis, matrix in enumerate(matrices):
        x = along(axis, matrix, x)
    return x


class Change:
    """This is the change of one factor, in the basis of its eigenvectors.

    It is 0 but for its derivatives.
    """

    def __init__(
        self, factor: Matrix, vectors: Array, gaps: Array, close: Array, unit: Array, ok: Array
    ) -> None:
        image = up_to_order(2, poison_derivatives(factor._product()(vectors), ok))
        self.whole = vectors.conj().T @ ((image - lax.stop_gradient(image)) * (1 / unit))
        self.vectors = vectors
        self.close = close
        self.pushes = xp.where(close, 0, -1 / xp.where(close, 1, gaps))
        self.turn = self.pushes * self.whole
        self.mean = xp.where(close, self.whole, self.whole / 2)

    def rotated(self) -> tuple[Array, Array]:
        """Return the rotated eigenvectors U, and the change D left among close eigenvalues."""
        half = self.mean @ self.turn
        second = half + half.conj().T
        turn = self.turn + self.pushes * second + self.turn @ self.turn / 2
        return self.vectors + self.vectors @ turn, xp.where(self.close, self.whole + second, 0)

    def on_diagonal(self) -> list[Array]:
        """Return the weights of F₀, F₁ and F₂ in each diagonal entry."""
        U, D = self.rotated()
        once = U @ D
        products = [
            (x * y.conj()).real for x, y in ((U, U), (U, once), (U, once @ D), (once, once))
        ]
        return [*products[:2], (2 * products[2] + products[3]) / 6]

    def in_trace(self) -> list[Array]:
        """Return those weights summed over the diagonal, which needs no products of matrices."""
        first = (self.whole.diagonal() + 2 * (self.mean * self.turn.T).sum(axis=1)).real
        second = xp.where(self.close, self.whole * self.whole.conj(), 0).real.sum(axis=1) / 2
        return [xp.ones_like(first)[None], first[None], second[None]]


class Perturbed:
    """This expands f around the `sums` of the factors' eigenvalues, which lie in [lo, hi].

    It is 0 at the sums that are not `kept`.
    """

    def __init__(
        self,
        f: Function,
        factors: Sequence[Matrix],
        values: Sequence[Array],
        vectors: Sequence[Array],
        sums: Array,
        ends: tuple[Array, Array],
        kept: Array | None,
    ) -> None:
        lo, hi = ends
        inside = xp.where(sums > lo, sums, lo + eps(lo) * (hi - lo))  # f′ may be infinite at lo
        inside = xp.where(largest_angle(lax.stop_gradient(f), lo, hi) > 0, sums, inside)
        unit = binary_scale(xp.concatenate(list(values)))
        if kept is None:  # on a range, the step down to the null space is as wide as the matrix
            unit = _unit_for(*lax.stop_gradient((f, inside)), unit)
        derivatives = _derivatives(f, inside, unit)
        # A derivative that is not finite must not spoil the others; but the one in A needs f′.
        has_slope = xp.isfinite(derivatives[0]).all(where=kept)
        self.orders = [f._value(sums), *(xp.where(xp.isfinite(x), x, 0) for x in derivatives)]
        if kept is not None:
            self.orders = [xp.where(kept, order, 0) for order in self.orders]
        self.unit = unit
        self.sums = sums
        self.kept = kept
        self.changes = []
        for axis, (factor, own, basis) in enumerate(zip(factors, values, vectors, strict=True)):
            gaps = (own[:, None] - own) * (1 / unit)
            close = _are_close(*lax.stop_gradient((f, self.orders)), sums, axis, gaps, unit)
            self.changes.append(Change(factor, basis, gaps, close, unit, has_slope))

    def conjugated(self) -> Self:
        """Return the expansion of the complex conjugate of f, which gives the adjoint."""
        other = copy.copy(self)
        other.orders = [order.conj() for order in self.orders]
        return other

    def times(self, v: Array) -> Array:
        """Return f(A) v, for v on the grid with one more axis."""
        rotations, mixings = zip(*(change.rotated() for change in self.changes), strict=True)

        def mixed(x: Array) -> Array:
            return functools.reduce(xp.add, (along(k, D, x) for k, D in enumerate(mixings)))

        value, first, second = (order[..., None] for order in self.orders)
        x = along_all([U.conj().T for U in rotations], v)
        once = mixed(x)
        outer = second * x / 6
        middle = first * x / 2 + second * once / 6 + mixed(outer)
        return along_all(
            rotations, value * x + first * once / 2 + second * mixed(once) / 6 + mixed(middle)
        )

    def diagonal(self, summed: bool) -> Array:
        """Return the diagonal on the grid, or its sum as one entry."""
        orders = self.orders
        for axis, change in enumerate(self.changes):
            weights = change.in_trace() if summed else change.on_diagonal()
            orders = [
                functools.reduce(xp.add, map(functools.partial(along, axis), weights, orders[k:]))
                for k in range(len(orders))
            ]
        return orders[0]


def _derivatives(f: Function, x: Array, unit: Array) -> tuple[Array, Array]:
    """Return f′ · unit and f″ · unit²."""

    def slope(x: Array) -> Array:
        return jax.jvp(f._value, (x,), (xp.full_like(x, unit),))[1]

    return jax.jvp(slope, (x,), (xp.full_like(x, unit),))


def _unit_for(f: Function, x: Array, size: Array) -> Array:
    """Return the `size` of the matrix or, up to 1, the greater length over which f changes.

    In a smaller unit, f's derivatives could underflow.
    """
    wide = xp.maximum(size, 1)
    peak, slope, bend = (max_or_nan(xp.abs(y)) for y in (f._value(x), *_derivatives(f, x, wide)))
    rate = xp.maximum(slope / peak, xp.sqrt(bend / peak))
    length = wide / binary_scale(xp.maximum(rate, 1 / 2))
    return xp.where(xp.isfinite(rate) & (length > size), length, size)


def _are_close(
    f: Function, orders: list[Array], sums: Array, axis: int, gaps: Array, unit: Array
) -> Array:
    """Return which pairs of a factor's eigenvalues take divided differences from f's slopes.

    Equal values of f do not show that: the derivatives must also agree with the quotients, to
    within the rounding of those. The other factors are averaged out, with irregular weights.
    """

    def by_own(x: Array) -> Array:
        return xp.moveaxis(x, axis, 0).reshape(len(gaps), -1)

    def summed(x: Array) -> Array:
        return x[:, None] + x

    others = sums.size // len(gaps)
    weights = (1 + xp.sin(xp.arange(others, dtype=sums.dtype) ** 1.5) / 2) / others
    sizes = xp.abs(orders[0]) + xp.abs(orders[1]) * (1 + f._argument_shift() / unit)
    at, first, second, size = (by_own(x) @ weights for x in (*orders, sizes))
    clearance = xp.full_like(gaps[0], xp.inf)
    near = eps(unit) ** (1 / 4)
    for s in f._singularities():
        clearance = xp.minimum(clearance, by_own(xp.abs(sums - s.point)).min(axis=1) * (1 / unit))

    noise = 64 * eps(unit) * summed(size) + tiny(unit)
    rises = at[:, None] - at
    bends = first[:, None] - first
    smooth = xp.abs(rises - gaps * summed(first) / 2) <= noise
    smooth &= xp.abs(gaps * (bends - gaps * summed(second) / 2)) <= noise
    smooth &= xp.abs(gaps) <= near * xp.minimum(clearance[:, None], clearance)
    # Far pairs agree too where f is flat. That counts only if the whole spectrum is tiny for f.
    narrow = smooth.all() & (first != 0).any()
    return (xp.abs(gaps) <= 16 * eps(unit)) | (smooth & (xp.abs(gaps) <= near)) | narrow
