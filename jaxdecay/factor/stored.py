"""A Cholesky factorisation that an operator carries, and the solver and the draws that use it.

The stored arrays have no derivatives. First derivatives of solves and of log det need only their
values. Any other derivative factors the matrix again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._jax.rules import custom_jvp
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._types import Flag, Pairs, Values
from jaxdecay.factor.traced import by_parts, factorise
from jaxdecay.factor.traced_solver import Ends, TracedSolver, trace_of_product
from jaxdecay.operators import Matrix


class TriangularFactor(NamedTuple):
    """This is the factor L with LL* = H = W M W, for a definite matrix M in the form for factoring.

    Attributes:
        levels: The arrays that hold L.
        weights: The diagonal of W, which gives H a unit diagonal.
    """

    levels: Any
    weights: Array

    def draw(self, matrix: Matrix, noise: Array) -> Array:
        """Return W L⁻* noise for a block. Its covariance is M⁻¹, and it has derivatives in M."""
        return _draw(matrix, lax.stop_gradient((self, noise)))


class Stored(NamedTuple):
    """This is all that one factorisation tells of that matrix M.

    Attributes:
        triangle: The factor.
        log_determinant: That of M, and its error.
        inverse: The diagonal of M⁻¹, and its entries on the pattern.
        relative_errors: Entry (i, j) of M⁻¹ errs by the greater of these, times `sizes` at i and j.
        sizes: The roots of that diagonal.
        scaled_lo: A number below the spectrum of H.
    """

    triangle: TriangularFactor
    log_determinant: tuple[Array, Array]
    inverse: tuple[Array, Array]
    relative_errors: Array
    sizes: Array
    scaled_lo: Array


class StoredSolver(TracedSolver):
    """This solver serves only the shift 0, and factors nothing."""

    name = "the attached factor"

    def __init__(self, matrix: Matrix, shift_error: Values, stored: Stored) -> None:
        super().__init__(matrix, shift_error)
        self.stored = lax.stop_gradient(stored)

    def solve(self, shift: Array, v: Array, definite: Flag) -> Array:
        fixed = lax.stop_gradient(self.matrix)
        weights = self.stored.triangle.weights[:, None]
        product = fixed._product()
        by_factors = by_parts(factorise(fixed, self.stored.triangle.levels).divide, fixed)

        def divide(_: object, b: Array) -> Array:
            def refine(_: Array, x: Array) -> Array:
                return x + weights * by_factors(weights * (b - product(x)))

            return lax.fori_loop(0, 2, refine, xp.zeros_like(b))

        return lax.custom_linear_solve(
            self.multiply,
            v.astype(xp.result_type(self.matrix.dtype, v)),
            divide,
            lambda _, b: divide(_, b.conj()).conj(),
        )

    def log_determinant(
        self, shift: Array, shift_error: Array, ends: Ends, enough: Values
    ) -> tuple[Array, Array]:
        return _log_determinant(self.matrix, self.stored), self.stored.log_determinant[1]

    def inverse(
        self, shift: Array, shift_error: Array, ends: Ends, pairs: Pairs | None
    ) -> tuple[Array, Array]:
        inverse = _inverse(self.matrix, self.stored)
        relative = self.stored.relative_errors
        sizes = self.stored.sizes
        if pairs is None:
            return inverse._diagonal(), relative * sizes * sizes
        i, j = pairs
        return inverse._at(i, j), xp.maximum(relative[i], relative[j]) * sizes[i] * sizes[j]


def _slopes_by(recompute: Callable[[Matrix, Any], Any], stored_result: Callable) -> Callable:
    """Return the rule that differentiates `recompute`. A value alone then never traces that."""

    @standard_numerics()
    def rule(primals: tuple[Matrix, Any], tangents: tuple[Matrix, Any]) -> tuple[Any, Any]:
        matrix, stored = primals
        slopes = jax.jvp(lambda moved: recompute(moved, stored), (matrix,), tangents[:1])[1]
        return stored_result(matrix, stored), slopes

    return rule


@custom_jvp
def _draw(matrix: Matrix, given: tuple[TriangularFactor, Array]) -> Array:
    (levels, weights), noise = given
    return weights[:, None] * factorise(matrix, levels).divide_by_adjoint(noise)


def _new_draw(matrix: Matrix, given: tuple[TriangularFactor, Array]) -> Array:
    _, noise = given
    weights = lax.rsqrt(matrix._diagonal())
    factors = factorise(matrix._congruence(weights))
    factors.prepare_to_divide()
    return weights[:, None] * factors.divide_by_adjoint(noise)


_draw.defjvp(_slopes_by(_new_draw, _draw))


@custom_jvp
def _inverse(matrix: Matrix, stored: Stored) -> Matrix:
    return matrix._with_entries(*stored.inverse)


def _new_inverse(matrix: Matrix, stored: Stored) -> Matrix:
    weights = stored.triangle.weights
    scaled = factorise(matrix._congruence(weights)).invert(stored.scaled_lo)[0]
    return matrix._with_entries(*scaled._congruence(weights)._entries())


_inverse.defjvp(_slopes_by(_new_inverse, _inverse))


@custom_jvp
def _log_determinant(matrix: Matrix, stored: Stored) -> Array:
    return stored.log_determinant[0]


@_log_determinant.defjvp
@standard_numerics()
def _log_determinant_jvp(
    primals: tuple[Matrix, Stored], tangents: tuple[Matrix, Stored]
) -> tuple[Array, Array]:
    return _log_determinant(*primals), trace_of_product(_inverse(*primals), tangents[0])
