"""The derivatives of a band matrix's extreme eigenvalues."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdecay._numerics import binary_scale, eps, norm
from jaxdecay._tracing import compiled, eagerly, frozen, is_traced, standard_numerics
from jaxdecay._types import Interval
from jaxdecay.factor.cholesky import factorise, inverted, solve
from jaxdecay.operators.bands import as_blocks, band_product, without_tails
from jaxdecay.spectra.known_ends import lowest_vector
from jaxdecay.spectra.traced_ends import shifted_blocks, start_vector

INVERSE_ITERATIONS = 6


def end_slopes(bands: Array, interval: Interval, change: Array) -> Interval:
    """The derivatives of the extreme eigenvalues, which lie just inside the interval."""
    lo, hi = frozen(interval)
    if is_traced(bands, lo):
        return _slopes(list(_traced_vectors(bands, lo, hi)), change)
    ends = (np.asarray(bands), float(lo)), (-np.asarray(bands), -float(hi))
    return _slopes([_iterated_on_host(*end) for end in ends], change)


@compiled()
def _traced_vectors(bands: Array, lo: Array, hi: Array) -> Array:
    at_end = jax.vmap(lambda sign, end: traced_lowest_vector(sign * bands, sign * end))
    return at_end(jnp.array([1, -1], lo.dtype), jnp.stack([lo, hi]))


@compiled()
def _slopes(vectors: list[Array], change: Array) -> Interval:
    block = jnp.stack(vectors, axis=1)
    return Interval(*jnp.sum(block.conj() * band_product(change)(block), axis=0).real)


def without_unused(bands: Array | np.ndarray) -> np.ndarray:
    """The bands, with zeros in their unused tails."""
    host = np.asarray(bands)
    tails = [host[k, host.shape[1] - k :] for k in range(1, len(host))]
    if any(tail.any() for tail in tails):
        return np.where(np.add.outer(*map(np.arange, host.shape)) < host.shape[1], host, 0)
    return host


def _iterated_on_host(bands: np.ndarray, end: float) -> Array:
    return eagerly(jax.device_put, lowest_vector(without_unused(bands), end, INVERSE_ITERATIONS))


def _resolvent(bands: Array, end: Array) -> Callable[[Array], Array]:
    """v ↦ s (M − end·I)⁻¹ v, for an end just below the spectrum and s = `binary_scale(bands)`."""
    n = bands.shape[1]
    scale = binary_scale(without_tails(bands))
    shift = end / scale
    shift = shift - 4 * eps(shift) * jnp.abs(shift) - eps(shift) ** 2
    blocks = shifted_blocks(as_blocks(bands / scale), n, shift, 2)
    factors = inverted(factorise(*blocks))
    count, size = blocks[0].shape[:2]

    def apply(v: Array) -> Array:
        return solve(factors, jnp.pad(v, (0, count * size - n)).reshape(count, size, 1)).ravel()[:n]

    return apply


@jax.custom_jvp
def traced_lowest_vector(bands: Array, end: Array) -> Array:
    """The unit eigenvector of the least eigenvalue, by inverse iteration."""
    resolvent = _resolvent(bands, end)

    def iterate(_: Array, v: Array) -> Array:
        v = resolvent(v)
        return v / norm(v)

    return lax.fori_loop(0, INVERSE_ITERATIONS, iterate, start_vector(bands[0]))


@traced_lowest_vector.defjvp
def _lowest_vector_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    bands, end = primals

    def project(v: Array) -> Array:
        return v - vector * jnp.sum(vector.conj() * v)

    with standard_numerics():
        vector = traced_lowest_vector(bands, end)
        pushed = band_product(tangents[0] / binary_scale(without_tails(bands)))(vector)
        return vector, -project(_resolvent(bands, end)(project(pushed)))
