"""An interval that surely holds the spectrum of a traced matrix: estimate, then certify."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdecay._batching import unbatched_on_cpu
from jaxdecay._numerics import eps, max_or_nan, min_or_nan, norm, tiny
from jaxdecay._rounding import unit_roundoff
from jaxdecay._tracing import compiled
from jaxdecay._types import Interval
from jaxdecay.factor.traced import footprint, for_factoring, lies_above
from jaxdecay.operators import Banded, Matrix
from jaxdecay.spectra.search import (
    COARSE_ACCURACY,
    Bracket,
    Search,
    Trial,
    accuracy_for,
    traced_trial,
)

LANCZOS_STEPS = 40
SHORT_CHAIN = 2048  # rows up to which the CPU runs down a tridiagonal matrix, row by row
ROWS_AT_ONCE = 8
CHAIN_ROUNDINGS = 12  # the backward error of those pivots, relative to the diagonal


def gershgorin(diagonal: Array, radii: Array, terms: int | Array) -> Interval:
    """The hull of the discs, rounded outward; each radius is a sum of at most `terms` moduli."""
    rounding = eps(radii) * ((terms + 2) * radii + jnp.where(radii > 0, jnp.abs(diagonal), 0))
    rounding += jnp.where(radii > 0, terms * tiny(radii), 0)  # for entries that are flushed
    return Interval(
        min_or_nan(diagonal - (radii + rounding)), max_or_nan(diagonal + (radii + rounding))
    )


@compiled()
def search_ends(matrix: Matrix) -> Interval:
    """Both ends of the spectrum, from outside, in traced code. It has no derivative.

    M − σI has a Cholesky factorisation only if σ is below the spectrum.
    """
    matrix = for_factoring(matrix)[0]
    scale, terms = matrix._scale(), matrix._row_terms()
    unit = matrix._divided(scale)
    diagonal, radii, given = unit._diagonal(), unit._radii(), matrix._radii()
    signs = jnp.array([1, -1], diagonal.dtype)
    sure = signs * jnp.stack(gershgorin(diagonal, radii, terms - 1))
    estimates = signs * jnp.stack([diagonal.min(), diagonal.max()])
    is_short_chain = (
        isinstance(unit, Banded) and unit.bandwidth == 1 and diagonal.size <= SHORT_CHAIN
    )
    on_cpu = by_pivots if is_short_chain else one_at_a_time
    ends = lax.platform_dependent(unit, sure, estimates, cpu=on_cpu, default=many_at_once)
    # Scaling may have flushed the smallest entries, which the discs of M itself still see.
    lost = jnp.where(((given > 0) & (radii == 0)).any(), eps(ends) * jnp.abs(ends), 0)
    ends = (ends - lost - (terms + 1) * tiny(ends)) * scale - (terms + 1) * tiny(ends)
    discs = signs * jnp.stack(gershgorin(matrix._diagonal(), given, terms - 1))
    ends = jnp.where(jnp.isfinite(diagonal + radii).all(), signs * jnp.fmax(ends, discs), jnp.nan)
    return Interval(ends[0], ends[1])


def one_at_a_time(matrix: Matrix, sure: Array, estimates: Array) -> Array:
    """Raise the lower bounds for M and −M by few factorisations, which Lanczos' values guide."""
    signs, single = jnp.array([1, -1], sure.dtype), matrix._in_precision(np.dtype(np.float32))
    ritz = ritz_values(single._product(), start_vector(single))
    estimates = jnp.fmin(estimates, signs * jnp.stack(ritz).astype(sure.dtype))
    search = _search_for(matrix, -estimates.sum())

    def one_end(end: tuple[Array, Array, Array]) -> Array:
        sign, sure, estimate = end
        stride = 0.99 * search._replace(accuracy=COARSE_ACCURACY).allowed(estimate)
        return search.one_at_a_time(
            _trial(matrix, sign), Bracket(sure, estimate, sure, stride)
        ).sure

    return lax.map(one_end, (signs, sure, estimates))


def by_pivots(matrix: Matrix, sure: Array, estimates: Array) -> Array:
    """The same for a tridiagonal matrix, by bisection on the signs of its pivots.

    A pivot costs one division, and under `vmap` each row is one vector operation on the batch.
    """
    search = _search_for(matrix, -sure.sum() / 4)
    diagonal, (below,) = matrix._entries()
    moduli = jnp.roll(jnp.abs(below), 1)  # the unused last entry is 0
    lowering = 1 - CHAIN_ROUNDINGS * unit_roundoff(below)

    def one_end(end: tuple[Array, Array, Array]) -> Array:
        sign, sure, estimate = end

        def lies_below_spectrum(shift: Array) -> Array:
            def next_pivot(pivot: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
                entry, modulus = row
                lowered = (sign * entry - shift) * lowering - 2 * tiny(shift) / eps(shift)
                following = lowered - modulus * (modulus / pivot)
                return jnp.where(following > 0, following, jnp.nan), None

            rows = diagonal, moduli
            return lax.scan(next_pivot, jnp.ones_like(shift), rows, unroll=ROWS_AT_ONCE)[0] > 0

        start = Bracket(sure, estimate, sure)
        return search.one_at_a_time(traced_trial(lies_below_spectrum), start).sure

    return lax.map(one_end, (jnp.array([1, -1], sure.dtype), sure, estimates))


def many_at_once(matrix: Matrix, sure: Array, estimates: Array) -> Array:
    """The same by few passes, each of which tests several shifts at both ends."""
    search, entries = _search_for(matrix, -sure.sum() / 4), int(footprint(matrix).entries)

    def one_end(sign: Array, sure: Array, estimate: Array) -> Array:
        return search.many_at_once(
            _trial(matrix, sign), Bracket(sure, estimate, sure), entries
        ).sure

    return jax.vmap(one_end)(jnp.array([1, -1], sure.dtype), sure, estimates)


def _search_for(matrix: Matrix, spread: Array) -> Search:
    sizes, ulp = jnp.abs(matrix._diagonal()), eps(spread)
    floor = ulp * jnp.maximum(jnp.min(sizes, where=sizes > 0, initial=1), tiny(spread) ** 0.5)
    entries = sizes.size * (matrix._narrow_width() + 1)
    return Search(jnp, ulp, accuracy_for(entries, ulp), spread, floor, floor)


def _trial(matrix: Matrix, sign: Array) -> Trial:
    signed = matrix._divided(sign)
    return traced_trial(lambda shift: lies_above(signed, shift))


def start_vector(matrix: Matrix) -> Array:
    """A fixed unit vector with no pattern that a matrix is likely to share."""
    index = jnp.arange(1, matrix.shape[0] + 1, dtype=jnp.uint32)
    hashed = (index * index + 40503 * index) * jnp.uint32(2654435761)
    vector = (hashed >> 8).astype(matrix.dtype) / 2**24 - 0.45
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
    values = unbatched_on_cpu(lambda x: jnp.linalg.eigvalsh(x, symmetrize_input=False))(projected)
    noise = 64 * eps(values) * jnp.abs(values).max()
    return Interval(values[0] + noise, values[-1] - noise)
