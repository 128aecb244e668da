"""An interval that surely holds the spectrum of a band matrix: estimate, then certify."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdecay._numerics import binary_scale, eps, in_precision, norm, tiny
from jaxdecay._tracing import compiled
from jaxdecay._types import Interval
from jaxdecay.factor.cholesky import backward_error, factorise
from jaxdecay.operators.bands import as_blocks, band_product, without_tails
from jaxdecay.spectra.search import (
    COARSE_ACCURACY,
    Bracket,
    Search,
    Trial,
    accuracy_for,
    traced_trial,
)

LANCZOS_STEPS = 40


def gershgorin(diagonal: Array, radii: Array, terms: int) -> Interval:
    """The hull of the discs, rounded outward; each radius is a sum of at most `terms` moduli."""
    rounding = eps(radii) * ((terms + 2) * radii + jnp.where(radii > 0, jnp.abs(diagonal), 0))
    rounding += jnp.where(radii > 0, terms * tiny(radii), 0)  # for entries that are flushed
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
    given = band_product(jnp.abs(bands).at[0].set(0))(jnp.ones_like(diagonal))
    lost = jnp.where(((given > 0) & (radii == 0)).any(), eps(ends) * jnp.abs(ends), 0)
    ends = (ends - lost - 2 * bands.shape[0] * tiny(ends)) * scale - 2 * bands.shape[0] * tiny(ends)
    discs = signs * jnp.stack(gershgorin(bands[0].real, given, 2 * bands.shape[0] - 2))
    ends = jnp.where(jnp.isfinite(unit).all(), signs * jnp.fmax(ends, discs), jnp.nan)
    return Interval(ends[0], ends[1])


def one_at_a_time(bands: Array, sure: Array, estimates: Array) -> Array:
    """Raise the lower bounds for M and −M by few factorisations, which Lanczos' values guide."""
    signs, single = jnp.array([1, -1], sure.dtype), in_precision(bands, jnp.float32)
    ritz = ritz_values(band_product(single), start_vector(single[0]))
    estimates = jnp.fmin(estimates, signs * jnp.stack(ritz).astype(sure.dtype))
    search = _search_for(bands, -estimates.sum())

    def one_end(end: tuple[Array, Array, Array]) -> Array:
        sign, sure, estimate = end
        stride = 0.99 * search._replace(accuracy=COARSE_ACCURACY).allowed(estimate)
        return search.one_at_a_time(_trial(bands, sign), Bracket(sure, estimate, sure, stride)).sure

    return lax.map(one_end, (signs, sure, estimates))


def many_at_once(bands: Array, sure: Array, estimates: Array) -> Array:
    """The same by few passes, each of which tests several shifts at both ends."""
    search = _search_for(bands, -sure.sum() / 4)

    def one_end(sign: Array, sure: Array, estimate: Array) -> Array:
        start = Bracket(sure, estimate, sure)
        return search.many_at_once(_trial(bands, sign), start, bands.size).sure

    return jax.vmap(one_end)(jnp.array([1, -1], sure.dtype), sure, estimates)


def _search_for(bands: Array, spread: Array) -> Search:
    sizes, ulp = jnp.abs(bands[0]), eps(spread)
    floor = ulp * jnp.maximum(jnp.min(sizes, where=sizes > 0, initial=1), tiny(spread) ** 0.5)
    return Search(jnp, ulp, accuracy_for(bands.size, ulp), spread, floor, floor)


def _trial(bands: Array, sign: Array) -> Trial:
    diagonal, below = as_blocks(bands)

    def is_below(shift: Array) -> Array:
        signed = sign * diagonal, sign * below
        return factorise(*shifted_blocks(signed, bands.shape[1], shift, -1)).definite

    return traced_trial(is_below)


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

    def step(
        state: tuple[Array, Array, Array], _: None
    ) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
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
