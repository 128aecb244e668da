"""An interval that surely holds the spectrum of a band matrix: estimate, then certify."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdecay._numerics import binary_scale, eps, in_precision, norm, tiny
from jaxdecay._tracing import compiled
from jaxdecay.linalg.bands import as_blocks, band_product, without_tails
from jaxdecay.linalg.cholesky import backward_error, factorise

# Up to this many stored entries the search runs to the last digit, so that the ends are smooth
# functions of the matrix. Past it the search stops at the relative accuracy below.
EXACT_SEARCH_ENTRIES = 2**15
COARSE_ACCURACY = 5e-4
MAX_SEARCH_STEPS = 100
LANCZOS_STEPS = 40
MOST_SHIFTS = 15
BATCH_ENTRIES = 2**23  # in the copies of the bands that are factored at once, at each end


class Interval(NamedTuple):
    """A closed interval of the real line. It unpacks as `lo, hi`."""

    lo: Array
    hi: Array


def gershgorin(diagonal: Array, radii: Array, terms: int) -> Interval:
    """The hull of the discs, rounded outward; each radius is a sum of at most `terms` moduli."""
    rounding = eps(radii) * ((terms + 2) * radii + jnp.where(radii > 0, jnp.abs(diagonal), 0))
    return Interval(jnp.min(diagonal - (radii + rounding)), jnp.max(diagonal + (radii + rounding)))


@compiled()
def search_ends(bands: Array) -> Interval:
    """Both ends of the spectrum, from outside, in traced code. It has no derivative.

    M − σI has a Cholesky factorisation only if σ is below the spectrum.
    """
    scale = binary_scale(without_tails(bands))
    unit = without_tails(bands) / scale
    diagonal = unit[0].real
    radii = band_product(jnp.abs(unit).at[0].set(0))(jnp.ones_like(diagonal))
    signs = jnp.array([1, -1], diagonal.dtype)
    sure = signs * jnp.stack(gershgorin(diagonal, radii, 2 * bands.shape[0] - 2))
    estimates = signs * jnp.stack([diagonal.min(), diagonal.max()])
    ends = lax.platform_dependent(unit, sure, estimates, cpu=one_at_a_time, default=many_at_once)
    # Scaling may have flushed the smallest entries, which the discs of M itself still see.
    ends = (ends - 2 * bands.shape[0] * tiny(ends)) * scale - tiny(ends)
    radii = band_product(jnp.abs(bands).at[0].set(0))(jnp.ones_like(diagonal))
    discs = signs * jnp.stack(gershgorin(bands[0].real, radii, 2 * bands.shape[0] - 2))
    ends = jnp.where(jnp.isfinite(unit).all(), signs * jnp.fmax(ends, discs), jnp.nan)
    return Interval(ends[0], ends[1])


class _Bracket:
    """The search for the least eigenvalue of ±M: when it is over, and where to look next."""

    def __init__(self, bands: Array, width: Array) -> None:
        self.blocks, self.n, self.width = as_blocks(bands), bands.shape[1], width
        self.accuracy = 2 * eps(width) if bands.size <= EXACT_SEARCH_ENTRIES else COARSE_ACCURACY
        sizes = jnp.abs(bands[0])
        least = jnp.min(sizes, where=sizes > 0, initial=1)
        self.floor = eps(width) * jnp.maximum(least, tiny(width) ** 0.5)

    def allowed(self, above: Array, relative: float) -> Array:
        reference = jnp.minimum(jnp.abs(above), self.width)
        return jnp.maximum(relative * reference, 2 * eps(above) * jnp.abs(above) + self.floor)

    def unfinished(self, state: Any) -> Array:
        below, above, steps, *_ = state
        return (above - below > self.allowed(above, self.accuracy)).any() & (
            steps < MAX_SEARCH_STEPS
        )

    def between(self, below: Array, above: Array, share: Any) -> Array:
        """Dividing on a log scale finds an end near zero in a few steps."""
        first, last = jnp.arcsinh(below / self.floor), jnp.arcsinh(above / self.floor)
        geometric = self.floor * jnp.sinh(first + (last - first) * share)
        far_apart = above - below > jnp.maximum(jnp.abs(above), jnp.abs(below)) / 2
        return jnp.where(far_apart, geometric, below + (above - below) * share)

    def is_below(self, sign: Array, shift: Array) -> Array:
        signed = sign * self.blocks[0], sign * self.blocks[1]
        return factorise(*shifted_blocks(signed, self.n, shift, -1)).definite


def one_at_a_time(bands: Array, sure: Array, estimates: Array) -> Array:
    """Raise the lower bounds for M and −M by few factorisations, which Lanczos' values guide."""
    signs, single = jnp.array([1, -1], sure.dtype), in_precision(bands, jnp.float32)
    ritz = ritz_values(band_product(single), start_vector(single[0]))
    estimates = jnp.fmin(estimates, signs * jnp.stack(ritz).astype(sure.dtype))
    bracket = _Bracket(bands, -estimates.sum())

    def one_end(end: tuple[Array, Array, Array]) -> Array:
        sign, sure, estimate = end

        def narrow(state: Any) -> Any:
            below, above, steps, stride = state
            shift = jnp.maximum(bracket.between(below, above, 0.5), above - stride)
            definite = bracket.is_below(sign, shift)
            below, above = jnp.where(definite, shift, below), jnp.where(definite, above, shift)
            return below, above, steps + 1, 8 * stride

        stride = 0.99 * bracket.allowed(estimate, COARSE_ACCURACY)
        return lax.while_loop(bracket.unfinished, narrow, (sure, estimate, jnp.int32(0), stride))[0]

    return lax.map(one_end, (signs, sure, estimates))


def many_at_once(bands: Array, sure: Array, estimates: Array) -> Array:
    """The same by few passes, each of which tests several shifts at both ends: a GPU's way."""
    count = min(max(BATCH_ENTRIES // bands.size, 1), MOST_SHIFTS)
    shares = jnp.arange(1, count + 1, dtype=sure.dtype)[:, None] / (count + 1)
    bracket, signs = _Bracket(bands, -sure.sum() / 4), jnp.array([1, -1], sure.dtype)

    def narrow(state: Any) -> Any:
        below, above, steps = state
        shifts = bracket.between(below, above, shares)
        definite = jax.vmap(jax.vmap(bracket.is_below), (None, 0))(signs, shifts)
        below = jnp.where(definite, shifts, below).max(axis=0)
        return below, jnp.where(definite, above, shifts).min(axis=0), steps + 1

    return lax.while_loop(bracket.unfinished, narrow, (sure, estimates, jnp.int32(0)))[0]


def shifted_blocks(
    blocks: tuple[Array, Array], n: int, shift: Array, side: int
) -> tuple[Array, Array]:
    """M − shift·I, its diagonal moved by the factorisation's rounding: down (−1) or up (+1)."""
    diagonal, below = blocks
    count, size = diagonal.shape[:2]
    margin = side * backward_error(count, size, diagonal.dtype)
    underflow = side * tiny(shift) / eps(shift)
    inside = (jnp.arange(count * size) < n).reshape(count, size, 1)
    moved = jnp.where(inside, (diagonal - shift) * (1 + margin) + underflow, 1)
    return jnp.where(jnp.eye(size, dtype=bool), moved, diagonal), below


def start_vector(like: Array) -> Array:
    """A fixed unit vector with no pattern that a matrix is likely to share."""
    index = jnp.arange(1, like.size + 1, dtype=jnp.uint32)
    hashed = (index * index + 40503 * index) * jnp.uint32(2654435761)
    vector = (hashed >> 8).astype(like.dtype) / 2**24 - 0.45
    return vector / norm(vector)


def ritz_values(
    multiply: Callable[[Array], Array], start: Array, steps: int = LANCZOS_STEPS
) -> Interval:
    """Lanczos estimates of both ends, for a matrix of norm near 1. They lie inside the spectrum."""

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

    state = (start, start, jnp.zeros((), start.real.dtype))
    alphas, betas = lax.scan(step, state, length=min(steps, start.size))[1]
    projected = jnp.diag(alphas) + jnp.diag(betas[:-1], -1)
    values = jnp.linalg.eigvalsh(projected, symmetrize_input=False)
    noise = 64 * eps(values) * jnp.abs(values).max()
    return Interval(values[0] + noise, values[-1] - noise)
