"""Log-determinants and inverses of a matrix on its range, with the derivatives of P M P.

Write G for the matrix that is factored, R for its inverse, and Δ = Z Y* + Y Z* for what the
projection takes off it. Y is 0 but for its derivatives, so to second order

    (G − Δ)⁻¹ = R + RΔR + RΔRΔR,     log det (G − Δ) = log det G − tr RΔ − tr (RΔ)²/2.
"""

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._jax.derivatives import up_to_order, with_derivatives_of
from jaxdecay._types import Pairs, Values
from jaxdecay.factor.traced_solver import Ends, TracedSolver
from jaxdecay.operators import Matrix
from jaxdecay.operators.projection import Projection


class ProjectedSolver(TracedSolver):
    """This solver has the values of a `TracedSolver`, and the derivatives of P M P."""

    def __init__(self, matrix: Matrix, shift_error: Values, projection: Projection) -> None:
        super().__init__(matrix, shift_error)
        self.space = projection.space
        self.Z = projection.space.basis
        self.Y = up_to_order(2, projection.coupling(matrix))
        taken_off = self._entries_of(None, (self.Z, self.Y), (self.Y, self.Z)).real
        self.diagonal = with_derivatives_of(self.diagonal, self.diagonal - taken_off)

    def log_determinant(
        self, shift: Array, shift_error: Array, ends: Ends, enough: Values
    ) -> tuple[Array, Array]:
        value, error = super().log_determinant(shift, shift_error, ends, enough)
        RZ, RY = self._solved(shift)
        ZRZ = self._inner(self.Z, RZ)
        ZRY = self._inner(self.Z, RY)
        YRY = self._inner(self.Y, RY)
        first = 2 * xp.trace(ZRY, axis1=1, axis2=2).sum()
        second = (ZRY * ZRY.mT + ZRZ * YRY.mT).sum()
        return with_derivatives_of(value, value - (first + second).real), error

    def inverse(
        self, shift: Array, shift_error: Array, ends: Ends, pairs: Pairs | None
    ) -> tuple[Array, Array]:
        value, errors = super().inverse(shift, shift_error, ends, pairs)
        RZ, RY = self._solved(shift)
        adjoint_RZ, adjoint_RY = self._solved(shift.conj()) if xp.iscomplexobj(shift) else (RZ, RY)

        def once_more(x: Array) -> Array:
            """Return (R + RΔR) u, from x = R u."""
            along_z = self.space.combined(RZ, self._inner(self.Y, x))
            return x + along_z + self.space.combined(RY, self._inner(self.Z, x))

        change = self._entries_of(pairs, (once_more(RZ), adjoint_RY), (once_more(RY), adjoint_RZ))
        change = change if xp.iscomplexobj(value) else change.real
        return with_derivatives_of(value, value + change), errors

    def _solved(self, shift: Array) -> list[Array]:
        """Return RZ and RY."""
        both = self.solve(shift, xp.hstack([self.Z, self.Y]), not xp.iscomplexobj(shift))
        return xp.split(both, 2, axis=1)

    def _inner(self, left: Array, right: Array) -> Array:
        return self.space.inner_products(left, right)

    @staticmethod
    def _entries_of(pairs: Pairs | None, *products: tuple[Array, Array]) -> Array:
        """Return entries of Σ U V* over the products (U, V); each pair lies within one group."""
        i, j = pairs or (slice(None), slice(None))
        return xp.stack([(U[i] * V[j].conj()).sum(axis=1) for U, V in products]).sum(axis=0)
