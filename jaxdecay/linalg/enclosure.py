"""An interval that surely holds the spectrum of a band matrix: estimate, then certify."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdecay._numerics import binary_scale, eps, in_precision, norm, tiny
from jaxdecay._tracing import house_rules
from jaxdecay.linalg.bands import as_blocks, band_product, without_tails
from jaxdecay.linalg.cholesky import backward_error, factorise, solve

# Up to this many stored entries the search runs to the last digit, so that the ends are smooth
# functions of the matrix. Past it the search stops at the relative accuracy below.
EXACT_SEARCH_ENTRIES = 2**15
COARSE_ACCURACY = 5e-4
MAX_SEARCH_STEPS = 100
LANCZOS_STEPS = 40
INVERSE_ITERATIONS = 6


class Interval(NamedTuple):
    """A closed interval of the real line. It unpacks as `lo, hi`."""

    lo: Array
    hi: Array


def gershgorin(diagonal: Array, radii: Array, terms: int) -> Interval:
    """The hull of the discs, rounded outward; each radius is a sum of at most `terms` moduli."""
    rounding = eps(radii) * ((terms + 2) * radii + jnp.where(radii > 0, jnp.abs(diagonal), 0))
    return Interval(jnp.min(diagonal - (radii + rounding)), jnp.max(diagonal + (radii + rounding)))


@jax.custom_jvp
def enclose(bands: Array) -> Interval:
    """Both ends of the spectrum, from outside. The derivatives are those of the eigenvalues."""
    scale = binary_scale(without_tails(bands))
    unit = without_tails(bands) / scale
    diagonal = unit[0].real
    radii = band_product(jnp.abs(unit).at[0].set(0))(jnp.ones_like(diagonal))
    outer = gershgorin(diagonal, radii, 2 * bands.shape[0] - 2)
    inner = _ritz_values(unit)
    inner = Interval(jnp.fmin(inner.lo, diagonal.min()), jnp.fmax(inner.hi, diagonal.max()))
    blocks = as_blocks(unit)

    def one_end(end: tuple[Array, Array, Array]) -> Array:
        sign, sure, estimate = end
        signed = (sign * blocks[0], sign * blocks[1])
        return _search(signed, unit, sure, estimate, inner.hi - inner.lo)

    signs = jnp.array([1, -1], diagonal.dtype)
    ends = signs * lax.map(one_end, (signs, signs * jnp.stack(outer), signs * jnp.stack(inner)))
    ends = jnp.where(jnp.isfinite(unit).all(), ends * scale, jnp.nan)
    return Interval(ends[0], ends[1])


@enclose.defjvp
def _enclose_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Interval, Interval]:
    (bands,), (change,) = primals, tangents
    with house_rules():
        interval = enclose(bands)
        signs = jnp.array([1, -1], interval.lo.dtype)
        ends = lax.stop_gradient(signs * jnp.stack(interval))
        vectors = jax.vmap(lambda sign, end: _lowest_vector(sign * bands, end))(signs, ends).T
        slopes = jnp.sum(vectors.conj() * band_product(change)(vectors), axis=0).real
    return interval, Interval(slopes[0], slopes[1])


def _search(
    blocks: tuple[Array, Array], bands: Array, sure: Array, estimate: Array, width: Array
) -> Array:
    """Raise `sure`, a lower bound on the least eigenvalue, towards `estimate`, which is above it.

    M − σI has a Cholesky factorisation only if σ is below the spectrum.
    """
    accuracy = 2 * eps(sure) if bands.size <= EXACT_SEARCH_ENTRIES else COARSE_ACCURACY
    sizes = jnp.abs(bands[0])
    floor = eps(sure) * jnp.maximum(jnp.min(sizes, where=sizes > 0, initial=1), tiny(sure) ** 0.5)

    def gap_allowed(above: Array, relative: float) -> Array:
        reference = jnp.minimum(jnp.abs(above), width)
        return jnp.maximum(relative * reference, 2 * eps(sure) * jnp.abs(above) + floor)

    def unfinished(state: Any) -> Array:
        below, above, _, steps = state
        return (above - below > gap_allowed(above, accuracy)) & (steps < MAX_SEARCH_STEPS)

    def narrow(state: Any) -> Any:
        below, above, stride, steps = state
        # Halving on a log scale finds an end near zero in a few steps.
        geometric = floor * jnp.sinh((jnp.arcsinh(below / floor) + jnp.arcsinh(above / floor)) / 2)
        far_apart = above - below > jnp.maximum(jnp.abs(above), jnp.abs(below)) / 2
        middle = jnp.where(far_apart, geometric, (below + above) / 2)
        shift = jnp.maximum(middle, above - stride)
        definite = factorise(*_shifted(blocks, bands.shape[1], shift, -1)).definite
        below, above = jnp.where(definite, shift, below), jnp.where(definite, above, shift)
        return below, above, 8 * stride, steps + 1

    stride = 0.99 * gap_allowed(estimate, COARSE_ACCURACY)
    return lax.while_loop(unfinished, narrow, (sure, estimate, stride, jnp.int32(0)))[0]


def _shifted(blocks: tuple[Array, Array], n: int, shift: Array, side: int) -> tuple[Array, Array]:
    """M − shift·I, its diagonal moved by the factorisation's rounding: down (−1) or up (+1)."""
    diagonal, below = blocks
    count, size = diagonal.shape[:2]
    margin = side * backward_error(count, size, diagonal.dtype)
    underflow = side * tiny(shift) / eps(shift)
    inside = (jnp.arange(count * size) < n).reshape(count, size, 1)
    moved = jnp.where(inside, (diagonal - shift) * (1 + margin) + underflow, 1)
    return jnp.where(jnp.eye(size, dtype=bool), moved, diagonal), below


def _start_vector(bands: Array) -> Array:
    """A fixed unit vector with no pattern that a matrix is likely to share."""
    index = jnp.arange(1, bands.shape[1] + 1, dtype=jnp.uint32)
    hashed = (index * index + 40503 * index) * jnp.uint32(2654435761)
    vector = (hashed >> 8).astype(bands.dtype) / 2**24 - 0.45
    return vector / norm(vector)


def _ritz_values(bands: Array) -> Interval:
    """Lanczos estimates of both ends, for entries of at most 1. They lie inside the spectrum.

    They only guide the search, so single precision will do.
    """
    dtype, bands = bands.real.dtype, in_precision(bands, jnp.float32)
    multiply = band_product(bands)

    def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        previous, current, beta = state
        image = multiply(current) - beta * previous
        alpha = jnp.vdot(current, image).real
        image = image - alpha * current
        beta = jnp.sqrt(jnp.vdot(image, image).real)
        alive = beta > eps(beta) ** 0.5
        following = jnp.where(alive, image / beta, current)
        beta = jnp.where(alive, beta, 0)
        return (current, following, beta), (alpha, beta)

    start = _start_vector(bands)
    state = (start, start, jnp.zeros((), start.real.dtype))
    alphas, betas = lax.scan(step, state, length=min(LANCZOS_STEPS, bands.shape[1]))[1]
    projected = jnp.diag(alphas) + jnp.diag(betas[:-1], -1)
    values = jnp.linalg.eigvalsh(projected, symmetrize_input=False)
    noise = 64 * eps(values) * jnp.abs(values).max()
    return Interval((values[0] + noise).astype(dtype), (values[-1] - noise).astype(dtype))


def _resolvent(bands: Array, end: Array) -> Callable[[Array], Array]:
    """v ↦ s (M − end·I)⁻¹ v, for an end just below the spectrum and s = `binary_scale(bands)`."""
    n = bands.shape[1]
    scale = binary_scale(without_tails(bands))
    shift = end / scale
    shift = shift - 4 * eps(shift) * jnp.abs(shift) - eps(shift) ** 2
    blocks = _shifted(as_blocks(bands / scale), n, shift, 2)
    factors = factorise(*blocks)
    count, size = blocks[0].shape[:2]

    def apply(v: Array) -> Array:
        return solve(factors, jnp.pad(v, (0, count * size - n)).reshape(count, size, 1)).ravel()[:n]

    return apply


@jax.custom_jvp
def _lowest_vector(bands: Array, end: Array) -> Array:
    """The unit eigenvector of the least eigenvalue, by inverse iteration."""
    resolvent = _resolvent(bands, end)

    def iterate(_: Array, v: Array) -> Array:
        v = resolvent(v)
        return v / norm(v)

    return lax.fori_loop(0, INVERSE_ITERATIONS, iterate, _start_vector(bands))


@_lowest_vector.defjvp
def _lowest_vector_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    bands, end = primals

    def project(v: Array) -> Array:
        return v - vector * jnp.sum(vector.conj() * v)

    with house_rules():
        vector = _lowest_vector(bands, end)
        pushed = band_product(tangents[0] / binary_scale(without_tails(bands)))(vector)
        return vector, -project(_resolvent(bands, end)(project(pushed)))
