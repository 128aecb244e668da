"""The derivatives of a matrix's extreme eigenvalues."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import lax, vmap, xp
from jaxdecay._core.kernels import compiled, eagerly
from jaxdecay._core.numerics import eps, norm
from jaxdecay._jax.derivatives import up_to_order
from jaxdecay._jax.loops import either
from jaxdecay._jax.rules import custom_jvp
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._jax.tracing import frozen, is_traced
from jaxdecay._types import Interval
from jaxdecay.factor.traced import divider, for_factoring, safely_shifted
from jaxdecay.operators import Banded, Matrix
from jaxdecay.spectra.known_ends import lowest_vector
from jaxdecay.spectra.toeplitz import is_toeplitz, tridiagonal_lowest_vector, was_built_toeplitz
from jaxdecay.spectra.traced_ends import start_vector

INVERSE_ITERATIONS = 6
MAX_PASSES = 64  # each at least halves the distance to the eigenvalue
RESOLUTION = 0.7  # a shift is near enough within this power of ε, beside the diagonal

Squares = tuple[Matrix, Matrix]  # M and M², on one pattern


def end_slopes(matrix: Matrix, interval: Interval, change: Matrix) -> Interval:
    """Return the derivatives of the extreme eigenvalues, which lie just inside the interval."""
    lo, hi = frozen(interval)
    matrix = for_factoring(matrix)[0]
    change = for_factoring(change)[0]
    if is_traced(matrix, lo) or not isinstance(matrix, Banded):
        return _slopes(list(_traced_vectors(matrix, lo, hi)), change)
    bands = without_unused(matrix.bands)
    ends = (bands, float(lo)), (-bands, -float(hi))
    vectors = [lowest_vector(*end, INVERSE_ITERATIONS) for end in ends]
    return _slopes(eagerly(jax.device_put, vectors), change)


@compiled()
def _traced_vectors(matrix: Matrix, lo: Array, hi: Array) -> Array:
    at_end = vmap(lambda sign, end: nearest_vector(matrix._divided(sign), sign * end, None))
    return at_end(xp.array([1, -1], lo.dtype), xp.stack([lo, hi]))


@compiled()
def _slopes(vectors: list[Array], change: Matrix) -> Interval:
    block = xp.stack(vectors, axis=1)
    return Interval(*xp.sum(block.conj() * change._product()(block), axis=0).real)


def without_unused(bands: Array | np.ndarray) -> np.ndarray:
    """Return the bands, with zeros in their unused tails."""
    host = np.asarray(bands)
    tails = [host[k, host.shape[1] - k :] for k in range(1, len(host))]
    if any(tail.any() for tail in tails):
        return np.where(np.add.outer(*map(np.arange, host.shape)) < host.shape[1], host, 0)
    return host


class _Approach(NamedTuple):
    """This is the state of inverse iterations whose shift rises towards an eigenvalue.

    Attributes:
        vector: The last iterate.
        below: The shift that gave it.
        is_first: Whether that is still the certified end.
        above: A shift that failed, or Rayleigh's quotient.
        trial: The shift to try next.
        is_open: Whether the eigenvalue may lie too far from the shift.
        passes: The factorisations so far.
    """

    vector: Array
    below: Array
    is_first: Array
    above: Array
    trial: Array
    is_open: Array
    passes: Array


def quadratic(squares: Squares, t: Array) -> Matrix:
    """Return M² − tM."""
    return jax.tree.map(lambda x, y: y - t * x, *squares)


def _resolvent(
    matrix: Matrix, shift: Array, is_proved: Array, squares: Squares | None
) -> Callable[[Array], Array]:
    """Return the map v ↦ s (M − shift·I)⁻¹ v, with s the matrix's `_scale`.

    It is NaN unless M − shift·I is definite or, with `squares`, M (M − shift·I) is.
    """
    if squares is not None:
        definite = quadratic(squares, shift)
        inner = _resolvent(definite, xp.zeros_like(shift), is_proved, None)
        multiply = matrix._product()
        return lambda v: inner(multiply(v)) * (matrix._scale() / definite._scale())
    shift = shift / matrix._scale()
    shift = shift - 4 * eps(shift) * xp.abs(shift) - eps(shift) ** 2
    divide = divider(safely_shifted(matrix._divided(matrix._scale()), shift, is_proved))
    return lambda v: divide(v[:, None])[:, 0]


def _approach(matrix: Matrix, end: Array, squares: Squares | None) -> _Approach:
    """Iterate at the end, and then at nearer shifts, since a coarse end would mix eigenvectors."""
    scale = matrix._scale()
    unit = matrix._divided(scale)
    multiply = unit._product()

    def one_pass(state: _Approach) -> _Approach:
        is_first = state.passes == 0
        resolvent = _resolvent(matrix, state.trial, is_first, squares)

        def iterate(_: Array, v: Array) -> Array:
            v = resolvent(v)
            return v / norm(v)

        v = lax.fori_loop(0, INVERSE_ITERATIONS, iterate, state.vector)
        image = multiply(v)
        quotient = xp.vdot(v, image).real
        residual = norm(image - quotient * v) * scale
        succeeded = ~xp.isnan(quotient)
        below = xp.where(succeeded, state.trial, state.below)
        above = xp.fmin(state.above, xp.where(succeeded, quotient * scale, state.trial))
        v = xp.where(succeeded | is_first, v, state.vector)
        size = xp.abs(v) ** 2 @ xp.abs(matrix._diagonal()) + xp.abs(above)
        if squares is not None:  # rounding the square moves an eigenvalue λ by ε‖M‖²/λ
            size = scale * (scale / above)
        resolution = eps(end) ** RESOLUTION * size
        trial = xp.fmax((below + above) / 2, above - 2 * residual - resolution / 2)
        is_open = above - below > resolution
        is_first = xp.where(succeeded, is_first, state.is_first)
        return _Approach(v, below, is_first, above, trial, is_open, state.passes + 1)

    yes = xp.array(True)
    infinite = xp.full_like(end, xp.inf)
    start = _Approach(start_vector(matrix), end, yes, infinite, end, yes, xp.int32(0))
    return lax.while_loop(lambda s: s.is_open & (s.passes < MAX_PASSES), one_pass, start)


def nearest_vector(matrix: Matrix, end: Array, squares: Squares | None) -> Array:
    """Return the unit eigenvector of the least eigenvalue above a certified end."""
    fixed, end, squares = lax.stop_gradient((matrix, end, squares))

    def by_inverse_iteration() -> tuple[Array, Array, Array]:
        return _approach(fixed, end, squares)[:3]

    def by_formula() -> tuple[Array, Array, Array]:
        assert isinstance(fixed, Banded)
        return tridiagonal_lowest_vector(fixed.bands), end, xp.array(True)

    if squares is None and was_built_toeplitz(fixed) and fixed.bandwidth == 1:
        found = either(~is_toeplitz(fixed.bands), by_inverse_iteration, by_formula)
    else:
        found = by_inverse_iteration()
    return _turning(jax.tree.map(lambda x: up_to_order(1, x), matrix), *found, squares)


@custom_jvp
def _turning(
    matrix: Matrix, vector: Array, shift: Array, is_proved: Array, squares: Squares | None
) -> Array:
    """Return the eigenvector, with its first derivative in the matrix."""
    return vector


@_turning.defjvp
@standard_numerics()
def _turning_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    matrix, _, shift, is_proved, squares = primals
    vector = _turning(*primals)

    def project(v: Array) -> Array:
        return v - vector * xp.sum(vector.conj() * v)

    pushed = tangents[0]._divided(matrix._scale())._product()(vector)
    return vector, -project(_resolvent(matrix, shift, is_proved, squares)(project(pushed)))
