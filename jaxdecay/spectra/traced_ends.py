"""An interval that surely holds the spectrum of a traced matrix: estimate, then certify."""

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, vmap, xp
from jaxdecay._core.kernels import compiled
from jaxdecay._core.numerics import eps, norm, tiny
from jaxdecay._core.rounding import unit_roundoff
from jaxdecay._jax.batching import unbatched_on_cpu
from jaxdecay._jax.extremes import max_or_nan, min_or_nan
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
# Up to so many rows and this bandwidth, the CPU factors a band by running down its rows.
SHORT_BAND, THIN_BAND = 2048, 3
ENTRIES_AT_ONCE = 8  # below the diagonal, in each step of that loop
POLE_ACCURACY = 1 / 64  # of an end's distance from a pole, by which a solve's error is divided


def gershgorin(diagonal: Array, radii: Array, terms: int | Array) -> Interval:
    """Return the hull of the discs, rounded outward. Each radius sums at most `terms` moduli."""
    rounding = eps(radii) * ((terms + 2) * radii + xp.where(radii > 0, xp.abs(diagonal), 0))
    rounding += xp.where(radii > 0, terms * tiny(radii), 0)  # for entries that are flushed
    return Interval(
        min_or_nan(diagonal - (radii + rounding)), max_or_nan(diagonal + (radii + rounding))
    )


@compiled()
def search_ends(matrix: Matrix, pole: Array | None = None) -> Interval:
    """Return both ends of the spectrum, from outside, in traced code. It has no derivative.

    M − σI has a Cholesky factorisation only if σ is below the spectrum. For a solve at a `pole`
    the ends are rough, since their last digits would cost a hundred factorisations.
    """
    matrix = for_factoring(matrix)[0]
    scale = matrix._scale()
    terms = matrix._row_terms()
    unit = matrix._divided(scale)
    diagonal = unit._diagonal()
    radii = unit._radii()
    given = matrix._radii()
    signs = xp.array([1, -1], diagonal.dtype)
    sure = signs * xp.stack(gershgorin(diagonal, radii, terms - 1))
    estimates = signs * xp.stack([diagonal.min(), diagonal.max()])
    is_thin = isinstance(unit, Banded) and 0 < unit.bandwidth <= THIN_BAND
    on_cpu = by_pivots if is_thin and diagonal.size <= SHORT_BAND else one_at_a_time
    pole = None if pole is None else pole.astype(scale.dtype) / scale
    ends = lax.platform_dependent(unit, sure, estimates, pole, cpu=on_cpu, default=many_at_once)
    # Scaling may have flushed the smallest entries, which the discs of M itself still see.
    lost = xp.where(((given > 0) & (radii == 0)).any(), eps(ends) * xp.abs(ends), 0)
    ends = (ends - lost - (terms + 1) * tiny(ends)) * scale - (terms + 1) * tiny(ends)
    discs = signs * xp.stack(gershgorin(matrix._diagonal(), given, terms - 1))
    ends = xp.where(xp.isfinite(diagonal + radii).all(), signs * xp.fmax(ends, discs), xp.nan)
    return Interval(ends[0], ends[1])


def one_at_a_time(
    matrix: Matrix, sure: Array, estimates: Array, pole: Array | None = None
) -> Array:
    """Raise the lower bounds for M and −M by few factorisations, which Lanczos' values guide."""
    signs = xp.array([1, -1], sure.dtype)
    single = matrix._in_precision(np.dtype(np.float32))
    ritz = ritz_values(single._product(), start_vector(single))
    estimates = xp.fmin(estimates, signs * xp.stack(ritz).astype(sure.dtype))

    def one_end(end: tuple[Array, Array, Array]) -> Array:
        sign, sure, estimate = end
        search = _search_for(matrix, -estimates.sum(), sign, pole)
        coarse = search._replace(accuracy=max(search.accuracy, COARSE_ACCURACY))
        stride = 0.99 * coarse.allowed(estimate)
        return search.one_at_a_time(
            _trial(matrix, sign), Bracket(sure, estimate, sure, stride)
        ).sure

    return lax.map(one_end, (signs, sure, estimates))


def by_pivots(matrix: Matrix, sure: Array, estimates: Array, pole: Array | None = None) -> Array:
    """Do the same for a thin band, by bisection on the signs of its pivots.

    A row costs a few operations on scalars, each of which under `vmap` serves the whole batch.
    """
    spread = -sure.sum() / 4

    def one_end(end: tuple[Array, Array, Array]) -> Array:
        sign, sure, estimate = end
        signed = matrix._divided(sign)
        trial = traced_trial(lambda shift: _has_positive_pivots(signed, shift))
        search = _search_for(matrix, spread, sign, pole)
        return search.one_at_a_time(trial, Bracket(sure, estimate, sure)).sure

    return lax.map(one_end, (xp.array([1, -1], sure.dtype), sure, estimates))


def _has_positive_pivots(band: Matrix, shift: Array) -> Array:
    """Return whether M − shift·I is surely definite.

    Its diagonal is lowered by the backward error.
    """
    diagonal, below = band._entries()
    width = len(below)
    lowering = 1 - (2 * width + 1) * (width + 3) * unit_roundoff(below)
    # `taken[i, j]` is what the earlier pivots take from that entry, counted from the current one.
    Taken = dict[tuple[int, int], Array]

    def eliminate(taken: Taken, entries: tuple[Array, list[Array]]) -> tuple[Taken, None]:
        lowered = (entries[0] - shift) * lowering - 2 * tiny(shift) / eps(shift)
        pivot = lowered - taken[0, 0].real
        pivot = xp.where(pivot > 0, pivot, xp.nan)
        column = [entry - taken.get((i + 1, 0), 0) for i, entry in enumerate(entries[1])]
        return {
            (i, j): taken.get((i + 1, j + 1), 0) + column[i] * (column[j].conj() / pivot)
            for i, j in taken
        }, None

    start = {(i, j): xp.zeros((), below.dtype) for i in range(width) for j in range(i + 1)}
    rows_at_once = max(ENTRIES_AT_ONCE // width**2, 1)
    end = lax.scan(eliminate, start, (diagonal, list(below)), unroll=rows_at_once)[0]
    return ~xp.isnan(end[0, 0])


def many_at_once(matrix: Matrix, sure: Array, estimates: Array, pole: Array | None = None) -> Array:
    """Do the same by few passes, each of which tests several shifts at both ends."""
    spread = -sure.sum() / 4
    entries = int(footprint(matrix).entries)

    def one_end(sign: Array, sure: Array, estimate: Array) -> Array:
        return (
            _search_for(matrix, spread, sign, pole)
            .many_at_once(_trial(matrix, sign), Bracket(sure, estimate, sure), entries)
            .sure
        )

    return vmap(one_end)(xp.array([1, -1], sure.dtype), sure, estimates)


def _search_for(matrix: Matrix, spread: Array, sign: Array, pole: Array | None) -> Search:
    sizes = xp.abs(matrix._diagonal())
    ulp = eps(spread)
    floor = ulp * xp.maximum(xp.min(sizes, where=sizes > 0, initial=1), tiny(spread) ** 0.5)
    if pole is not None:
        return Search(ulp, POLE_ACCURACY, spread, floor, floor, sign * pole)
    entries = sizes.size * (matrix._narrow_width() + 1)
    return Search(ulp, accuracy_for(entries, ulp), spread, floor, floor)


def _trial(matrix: Matrix, sign: Array) -> Trial:
    signed = matrix._divided(sign)
    return traced_trial(lambda shift: lies_above(signed, shift))


def start_vector(matrix: Matrix) -> Array:
    """Return a fixed unit vector with no pattern that a matrix is likely to share."""
    index = xp.arange(1, matrix.shape[0] + 1, dtype=xp.uint32)
    hashed = (index * index + 40503 * index) * xp.uint32(2654435761)
    vector = (hashed >> 8).astype(matrix.dtype) / 2**24 - 0.45
    return vector / norm(vector)


def ritz_values(
    multiply: Callable[[Array], Array], start: Array, steps: int = LANCZOS_STEPS
) -> Interval:
    """Return Lanczos estimates of both ends, for a matrix of norm near 1.

    They lie inside the spectrum.
    """

    def step(
        state: tuple[Array, Array, Array], _: None
    ) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        previous, current, beta = state
        image = multiply(current) - beta * previous
        alpha = xp.vdot(current, image).real
        image = image - alpha * current
        beta = xp.sqrt(xp.vdot(image, image).real)
        alive = beta > eps(beta) ** 0.5
        following = xp.where(alive, image / beta, current)
        beta = xp.where(alive, beta, 0)
        return (current, following, beta), (alpha, beta)

    state = (start, start, xp.zeros((), start.real.dtype))
    alphas, betas = lax.scan(step, state, length=min(steps, start.size))[1]
    projected = xp.diag(alphas) + xp.diag(betas[:-1], -1)
    values = unbatched_on_cpu(xp.linalg.eigvalsh)(projected + xp.diag(betas[:-1], 1))
    noise = 64 * eps(values) * xp.abs(values).max()
    return Interval(values[0] + noise, values[-1] - noise)
