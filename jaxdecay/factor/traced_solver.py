"""Solves, log-determinants and inverses in traced code, with their errors and derivatives."""

import functools
import math
from collections.abc import Callable

import jax
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core import costs
from jaxdecay._core.numerics import binary_scale, eps
from jaxdecay._core.rounding import unit_roundoff
from jaxdecay._jax.derivatives import detached, held_unless, poison
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._jax.loops import either
from jaxdecay._jax.rules import custom_jvp
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._types import Flag, Pairs, Tree, Values
from jaxdecay.factor import squares
from jaxdecay.factor.assembly import NO_FACTOR, System, TooLargeError
from jaxdecay.factor.elimination import TwoSided, eliminated
from jaxdecay.factor.interface import Cholesky, Factors, Selected, Solver
from jaxdecay.factor.refinement import refined
from jaxdecay.factor.traced import (
    MAX_BAND,
    NARROW,
    divider,
    factorise,
    footprint,
    is_definite,
    is_narrow,
)
from jaxdecay.operators import Matrix
from jaxdecay.operators.projection import Projection

Ends = tuple[Values, Values]
Divide = Callable[[Array], Array]


def is_narrow_system(system: System) -> bool:
    """Return whether it is factored as a band, with no analysis."""
    A = system.A
    return A.shape[0] <= NARROW * max(A.grid) if A.grid[1:] else is_narrow(A._factors()[0])


class TracedSolver(Solver):
    """This solver takes a matrix in the form of `for_factoring`, and can be traced.

    (M + s)⁻¹ is (M + s̄) times the inverse of a definite matrix, on the pattern of M². That serves
    solves at a real shift where M + s is indefinite. It also serves entries of the inverse at a
    complex shift, and at such a real one if the solver `may_square`.
    With a `projection`, solves have the derivatives of the projected matrix.
    """

    name = "factorisations in JAX"

    def __init__(
        self,
        matrix: Matrix,
        shift_error: Values,
        may_square: bool = False,
        projection: Projection | None = None,
    ) -> None:
        self.matrix = matrix
        self.shift_error = shift_error
        self.may_square = may_square
        self.diagonal = matrix._diagonal()
        self.terms = matrix._row_terms()
        self._multiply = matrix._product()
        self._varying_product = self._multiply if projection is None else projection.product(matrix)
        self._edges_times = lax.stop_gradient(matrix)._edge_moduli()

    @classmethod
    def least_seconds(cls, system: System) -> float:
        n = system.A.shape[0]
        if is_narrow_system(system):
            return costs.band_cholesky(min(n, MAX_BAND), 0)
        return costs.FRONT_ROW * n

    @classmethod
    def pole_seconds(cls, system: System, factorisations: int, columns: int) -> float:
        entries, seconds = footprint(system.in_jax[0], squared=not (system.real_shifts or columns))
        seconds *= 1 if system.real_shifts or not columns else costs.COMPLEX_ELIMINATION
        if seconds == math.inf:
            raise TooLargeError(f"The factorisation is past its size limit. {NO_FACTOR}")
        return factorisations * seconds + columns * costs.SOLVE_ENTRY * entries

    def multiply(self, x: Array) -> Array:
        return self._multiply(x)

    def edges_times(self, x: Array) -> Array:
        return self._edges_times(x)

    def at(self, pairs: Pairs) -> Array:
        return self.matrix._at(*pairs)

    def solve(self, shift: Array, v: Array, definite: Flag) -> Array:
        scale, unit, lift = lax.stop_gradient(self._in_units(shift))
        if xp.iscomplexobj(shift):
            divide, divide_transposed = _dividers_off_axis(unit, lift)
        else:
            divide = _divider_on_axis(unit, definite)

            def divide_transposed(b: Array) -> Array:
                return divide(b.conj()).conj()

        return lax.custom_linear_solve(
            lambda x: self._varying_product(x) + shift * x,
            v.astype(xp.result_type(self.matrix.dtype, shift, v)),
            lambda _, b: divide(b) / scale,
            lambda _, b: divide_transposed(b) / scale,
        )

    def solve_comparison(self, shift: Array, b: Array) -> Array:
        moved = lax.stop_gradient(_moved(self.matrix, shift.real))
        comparison = moved._with_diagonal(xp.abs(moved._diagonal()))._comparison(
            xp.ones_like(shift.real)
        )
        scale = comparison._scale()
        return divider(comparison._divided(scale))(b) / scale

    def cholesky(self, shift: Array, weights: Array, sign: Array) -> Cholesky:
        scaled = _moved(self.matrix, shift)._congruence(weights)._divided(sign)
        return as_cholesky(factorise(scaled))

    def log_determinant(
        self, shift: Array, shift_error: Array, ends: Ends, enough: Values
    ) -> tuple[Array, Array]:
        return _log_determinant(self.matrix, shift, *lax.stop_gradient((shift_error, ends, enough)))

    def inverse(
        self, shift: Array, shift_error: Array, ends: Ends, pairs: Pairs | None
    ) -> tuple[Array, Array]:
        if xp.iscomplexobj(shift):
            return self._inverse_by_square(shift, shift_error, pairs)
        if not self.may_square:
            return super().inverse(shift, shift_error, ends, pairs)
        # A failed factorisation is NaN, which must not reach the gradient of the other one.
        matrix, own_shift = _held_unless_definite(self.matrix, shift)
        value, errors = TracedSolver(matrix, 0.0).inverse(own_shift, shift_error, ends, pairs)
        failed = ~xp.isfinite(value).all()

        def by_square() -> tuple[Array, Array]:
            matrix, own_shift = held_unless(failed, (self.matrix, shift))
            second = TracedSolver(matrix, 0.0)._inverse_by_square(own_shift, shift_error, pairs)
            return xp.where(failed, second[0], value), xp.where(failed, second[1], errors)

        return either(failed, by_square, lambda: (value, errors))

    def total(
        self, term: Callable[[Array, Array], tuple], shifts: Array, weights: Array, used: Array
    ) -> tuple:
        if shifts.size == 1:
            return term(shifts[0], weights[0])
        term = jax.jit(term)  # traced once, for its shape and for the loop
        zeros = jax.tree.map(xp.zeros_like, jax.eval_shape(term, shifts[0], weights[0]))

        @jax.checkpoint  # the gradient then holds one factorisation at a time
        def unless_unused(shift: Array, weight: Array, is_used: Array) -> tuple:
            return lax.cond(is_used, term, lambda *_: zeros, shift, weight)

        def add(sums: tuple, pole: tuple[Array, ...]) -> tuple[tuple, None]:
            return jax.tree.map(xp.add, sums, unless_unused(*pole)), None

        return lax.scan(add, zeros, (shifts, weights, used))[0]

    def fixed(self, x: Tree) -> Tree:
        return lax.stop_gradient(x)

    def when(self, needed: Array, compute: Callable[[], Array], otherwise: Array) -> Array:
        return detached(lambda: either(needed, compute, lambda: otherwise))

    def _in_units(self, shift: Array) -> tuple[Array, Matrix, Array]:
        """Return a power of two s, and (M + Re shift)/s and Im shift/s."""
        moved = _moved(self.matrix, shift.real)
        scale = binary_scale(xp.maximum(moved._scale() / 2, xp.abs(shift.imag)))
        per = 1 / scale
        # XLA would square a constant's two factors apart, and one of them may overflow.
        lift = lax.optimization_barrier(shift.imag * per)
        return scale, jax.tree.map(lambda x: x * per, moved), lift

    def _inverse_by_square(
        self, shift: Array, shift_error: Array, pairs: Pairs | None
    ) -> tuple[Array, Array]:
        """Return entries of the inverse as those of (N − ib)(N² + b²)⁻¹.

        Here N = M + Re shift and b = Im shift.
        """
        scale, unit, lift = self._in_units(shift)
        fixed, height = lax.stop_gradient((unit, xp.abs(lift)))
        row_sum = fixed._row_sum() + height
        entry_error = shift_error * (1 / scale) + (self.terms + 4) * unit_roundoff(unit) * row_sum
        square = TracedSolver(_squared(unit, lift), 0.0)
        zero = xp.zeros_like(scale)
        scaled = square._scaled(
            zero, entry_error * (2 * row_sum + entry_error), (height**2, xp.inf), zero + 1
        )
        selected = scaled.factor.invert(scaled.top, None)
        times_inverse = selected.entries._congruence(scaled.weights)._product()

        def multiply(block: Array) -> Array:
            image = times_inverse(block)
            return unit._product()(image) - (1j * lift * image if xp.iscomplexobj(shift) else 0)

        i, j = pairs or (squares.nodes_of(unit),) * 2
        relative, sizes = square._errors(scaled, selected)
        spread = fixed._edge_moduli()(sizes) + (xp.abs(fixed._diagonal()) + height) * sizes
        errors = (max_or_nan(relative) * spread + 2 * entry_error * max_or_nan(sizes))[i] * sizes[j]
        value = squares.probed(unit, multiply)(i, j)
        value = value if pairs or xp.iscomplexobj(shift) else value.real
        return value * (1 / scale), 1.01 * errors * (1 / scale)


def as_cholesky(factors: Factors) -> Cholesky:
    """Return the factors with their slack. With no pairs, their inverse's entries are a matrix."""

    def invert(top: Array, pairs: Pairs | None) -> Selected:
        inverse, rounding = factors.invert(lax.stop_gradient(top))
        entries = inverse if pairs is None else inverse._at(*pairs)
        return Selected(inverse._diagonal(), rounding, entries)

    roots = factors.roots()
    definite = xp.where((roots > 0).all(), 1, xp.nan)
    return Cholesky(roots**2 * definite, factors.slack() * definite, invert)


def _divider_on_axis(matrix: Matrix, definite: Flag) -> Divide:
    """Return the division by a Hermitian matrix. Only an indefinite one is squared."""
    product = matrix._product()
    sign = xp.sign(matrix._diagonal()[0])

    def as_it_is() -> Divide:
        inverse = divider(matrix._divided(sign))
        return lambda b: lax.fori_loop(
            0, 2, lambda _, x: x + sign * inverse(b - product(x)), xp.zeros_like(b)
        )

    def by_square() -> Divide:
        inverse = divider(_squared(matrix, xp.zeros_like(sign)))
        sizes = matrix._row_sum(), matrix._row_terms()
        return lambda b: poison(
            *refined(lambda x: b - product(x), lambda r: product(inverse(r)), b, *sizes, fewest=3)
        )

    if isinstance(definite, bool):
        return as_it_is() if definite else by_square()
    first = as_it_is()

    def divide(b: Array) -> Array:
        x = first(b)
        return either(~definite, lambda: xp.where(definite, x, by_square()(b)), lambda: x)

    return divide


def _dividers_off_axis(matrix: Matrix, lift: Array) -> tuple[Divide, Divide]:
    """Return the divisions by M + i·lift and by its transpose, for a matrix of norm near 1.

    The factors are those for a lift of at least √ε, which bounds their growth.
    """
    least = xp.where(lift < 0, -1, 1) * xp.maximum(xp.abs(lift), eps(lift) ** 0.5)
    factors = eliminated(TwoSided(matrix._diagonal() + 1j * least, matrix, matrix._transposed()))
    sizes = matrix._row_sum() + xp.abs(lift), matrix._row_terms()

    def dividing(transposed: bool) -> Divide:
        product = (matrix._transposed() if transposed else matrix)._product()
        correction = functools.partial(factors.divide, transposed=transposed)
        return lambda b: poison(
            *refined(lambda x: b - product(x) - 1j * lift * x, correction, b, *sizes, fewest=2)
        )

    return dividing(False), dividing(True)


def trace_of_product(first: Matrix, second: Matrix) -> Array:
    """Return the trace of the product of two Hermitian matrices on one pattern."""
    diagonal, edges = first._entries()
    on_diagonal, on_edges = second._entries()
    return (diagonal * on_diagonal).sum() + 2 * (edges.conj() * on_edges).real.sum()


def _moved(matrix: Matrix, shift: Array) -> Matrix:
    return matrix._with_diagonal(matrix._diagonal() + shift)


def _squared(matrix: Matrix, lift: Array) -> Matrix:
    return _moved(squares.with_square(matrix)[1], lift**2)


@custom_jvp
def _held_unless_definite(matrix: Matrix, shift: Array) -> tuple[Matrix, Array]:
    """Return the arguments, with derivatives only if M + shift is definite, of either sign."""
    return matrix, shift


@_held_unless_definite.defjvp
@standard_numerics()
def _held_jvp(
    primals: tuple[Matrix, Array], tangents: tuple[Matrix, Array]
) -> tuple[tuple[Matrix, Array], tuple[Matrix, Array]]:
    moved = _moved(*lax.stop_gradient(primals))
    sign = xp.sign(moved._diagonal()[0])
    weights = 1 / xp.sqrt(sign * moved._diagonal())
    definite = is_definite(moved._congruence(weights)._divided(sign))
    kept = jax.tree.map(lambda x: xp.where(definite, x, 0), tangents)
    return _held_unless_definite(*primals), kept


@custom_jvp
def _log_determinant(
    matrix: Matrix, shift: Array, shift_error: Array, ends: Ends, enough: Values
) -> tuple[Array, Array]:
    solver = TracedSolver(matrix, 0.0)
    scaled = solver._scaled(shift, shift_error, ends, xp.ones_like(shift))
    return solver._logs(scaled, enough, inverts=False)


@_log_determinant.defjvp
@standard_numerics()
def _log_determinant_jvp(
    primals: tuple[Matrix, Array, Array, Ends, Values],
    tangents: tuple[Matrix, Array, Array, Ends, Values],
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The derivative is tr(M⁻¹ dM), which takes the inverse on the pattern alone."""
    matrix, shift, shift_error, ends, enough = primals
    solver = TracedSolver(matrix, 0.0)
    scaled = solver._scaled(shift, shift_error, ends, xp.ones_like(shift))
    selected = scaled.factor.invert(scaled.top, None)
    known = scaled.factor._replace(invert=lambda *_: selected)
    value, error = solver._logs(scaled._replace(factor=known), enough)
    inverse = selected.entries._congruence(scaled.weights)
    slope = trace_of_product(inverse, _moved(tangents[0], tangents[1]))
    return (value, error), (slope, xp.zeros_like(error))
