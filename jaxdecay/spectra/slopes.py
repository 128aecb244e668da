"""The derivatives of a matrix's extreme eigenvalues."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdecay._loops import either
from jaxdecay._numerics import eps, norm
from jaxdecay._tracing import compiled, eagerly, frozen, is_traced, standard_numerics
from jaxdecay._types import Interval
from jaxdecay.factor.traced import divider, for_factoring, safely_shifted
from jaxdecay.operators import Banded, Matrix
from jaxdecay.spectra.known_ends import lowest_vector
from jaxdecay.spectra.toeplitz import is_toeplitz, tridiagonal_lowest_vector, was_built_toeplitz
from jaxdecay.spectra.traced_ends import start_vector

INVERSE_ITERATIONS = 6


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
    at_end = jax.vmap(lambda sign, end: nearest_vector(matrix._divided(sign), sign * end, None))
    return at_end(jnp.array([1, -1], lo.dtype), jnp.stack([lo, hi]))


@compiled()
def _slopes(vectors: list[Array], change: Matrix) -> Interval:
    block = jnp.stack(vectors, axis=1)
    return Interval(*jnp.sum(block.conj() * change._product()(block), axis=0).real)


def without_unused(bands: Array | np.ndarray) -> np.ndarray:
    """Return the bands, with zeros in their unused tails."""
    host = np.asarray(bands)
    tails = [host[k, host.shape[1] - k :] for k in range(1, len(host))]
    if any(tail.any() for tail in tails):
        return np.where(np.add.outer(*map(np.arange, host.shape)) < host.shape[1], host, 0)
    return host


def _resolvent(matrix: Matrix, end: Array, quadratic: Matrix | None) -> Callable[[Array], Array]:
    """Return the map v ↦ s (M − end·I)⁻¹ v, with s the matrix's `_scale`.

    Either the end is just below the spectrum, or the `quadratic` M (M − end·I) is definite.
    """
    if quadratic is not None:
        inner = _resolvent(quadratic, jnp.zeros_like(end), None)
        multiply = matrix._product()
        return lambda v: inner(multiply(v)) * (matrix._scale() / quadratic._scale())
    shift = end / matrix._scale()
    shift = shift - 4 * eps(shift) * jnp.abs(shift) - eps(shift) ** 2
    divide = divider(safely_shifted(matrix._divided(matrix._scale()), shift))
    return lambda v: divide(v[:, None])[:, 0]


@jax.custom_jvp
def nearest_vector(matrix: Matrix, end: Array, quadratic: Matrix | None) -> Array:
    """Return the unit eigenvector of the eigenvalue nearest to the end."""

    def by_inverse_iteration() -> Array:
        resolvent = _resolvent(matrix, end, quadratic)

        def iterate(_: Array, v: Array) -> Array:
            v = resolvent(v)
            return v / norm(v)

        return lax.fori_loop(0, INVERSE_ITERATIONS, iterate, start_vector(matrix))

    if quadratic is None and was_built_toeplitz(matrix) and matrix.bandwidth == 1:
        is_edited = ~is_toeplitz(jnp, matrix.bands)
        return either(
            is_edited, by_inverse_iteration, lambda: tridiagonal_lowest_vector(matrix.bands)
        )
    return by_inverse_iteration()


@nearest_vector.defjvp
@standard_numerics()
def _nearest_vector_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    vector = nearest_vector(*primals)

    def project(v: Array) -> Array:
        return v - vector * jnp.sum(vector.conj() * v)

    pushed = tangents[0]._divided(primals[0]._scale())._product()(vector)
    return vector, -project(_resolvent(*primals)(project(pushed)))
