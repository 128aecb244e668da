"""Certifying the spectrum of one matrix, as it is and after Jacobi scaling."""

import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np
import scipy.sparse
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core import costs
from jaxdecay._core.kernels import compiled, eagerly, in_a_few_passes, kernel
from jaxdecay._core.numerics import binary_scale, eps, tiny
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.extremes import max_or_nan, min_or_nan
from jaxdecay._jax.loops import batch_maximum, either
from jaxdecay._jax.rules import custom_jvp
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._jax.tracing import frozen, is_traced, surely
from jaxdecay._types import Interval
from jaxdecay.factor.assembly import stored_entries
from jaxdecay.factor.iterative import CONJUGATE_STEPS, conjugate_gradients
from jaxdecay.factor.traced import footprint, is_narrow
from jaxdecay.functions.sufficiency import Suffices
from jaxdecay.functions.terms import complex_poles, single_pole
from jaxdecay.operators import Banded, Matrix, Sparse
from jaxdecay.spectra.known_ends import (
    BAND_WORK,
    FEW_STEPS,
    QUICK_WORK,
    enclose_band,
    enclose_sparse,
)
from jaxdecay.spectra.slopes import end_slopes, without_unused
from jaxdecay.spectra.toeplitz import tridiagonal_ends, was_built_toeplitz
from jaxdecay.spectra.traced_ends import gershgorin, ritz_values, search_ends, start_vector

MOST_SCALED_ROWS = 2**18  # of a mesh that is factored only for its scaled interval, in about 1 GB


def certify(matrix: Matrix, suffices: Suffices | None = None) -> Interval:
    """Return an interval that holds the spectrum of a matrix that carries none.

    A costly search is skipped if `suffices(outer, inner)` accepts a cheap interval, beside one that
    the spectrum spans. With `suffices`, the result has no derivative.
    """
    fixed = frozen(matrix)
    corner = matrix._toeplitz_corner()
    if isinstance(corner, Banded) and corner.bandwidth == 1:
        return tridiagonal_ends(corner.bands, n=matrix.shape[0])[0]
    if was_built_toeplitz(fixed) and fixed.bandwidth == 1:
        found = _by_formula(fixed) if is_traced(fixed) else _known_by_formula(fixed)
        return following(matrix, found) if suffices is None else found
    if suffices is not None and not is_traced(fixed) and is_traced(frozen(suffices.f)):
        return certify(fixed)  # the host cannot ask a traced function, and the search runs once
    if suffices is None and is_traced(matrix):
        if not can_factor(matrix):
            return by_discs(matrix)
        return following(matrix, search_ends(fixed) if is_traced(fixed) else certify(fixed))
    if not is_traced(fixed):
        if isinstance(fixed, Banded):
            return outward(enclose_band(without_unused(fixed.bands), suffices), fixed.dtype)
        return outward(enclose_sparse(fixed.to_scipy(), suffices), fixed.dtype)
    assert suffices is not None
    if suffices.may_solve and (poles := complex_poles(frozen(suffices.f)._specialised())):
        return _beside_poles(fixed, poles)
    work = fixed.shape[0] * fixed._narrow_width() ** 2
    if work <= QUICK_WORK and can_factor(fixed):
        f = frozen(suffices.f)
        is_fixed = suffices.may_solve and not is_traced(f)  # a batch of poles shares one search
        return search_ends(fixed, eagerly(single_pole, f._specialised()) if is_fixed else None)
    outer = by_discs(fixed)
    entire = suffices.is_entire
    # An entire function can do with any interval, and is not worth a large analysis.
    if entire and work > BAND_WORK and isinstance(fixed, Sparse):
        return outer
    inner = by_ritz(fixed)
    if not entire:
        outer, inner = by_lowest_mode(fixed, outer, inner, None, 1e-6)
    return search_unless(suffices(outer, inner), outer, fixed) if can_factor(fixed) else outer


def certify_each(matrices: Sequence[Matrix]) -> list[Interval]:
    """Return `certify` of each. Traced ones of one shape take turns, so one search is compiled."""
    types = [jax.tree.flatten(jax.tree.map(jax.typeof, matrix)) for matrix in matrices]
    are_searched = all(
        is_traced(frozen(matrix)) and matrix._toeplitz_corner() is None and can_factor(matrix)
        for matrix in matrices
    )
    if len(matrices) < 2 or not are_searched or any(each != types[0] for each in types):
        return [certify(matrix) for matrix in matrices]
    return list(map(following, matrices, _certify_in_turn(frozen(list(matrices)))))


@compiled()
def _certify_in_turn(matrices: list[Matrix]) -> list[Interval]:
    ends = lax.map(certify, jax.tree.map(lambda *leaves: xp.stack(leaves), *matrices))
    return list(map(Interval, *ends))


def _beside_poles(matrix: Matrix, poles: list[Array]) -> Interval:
    """Return the discs' interval. A pole's height bounds its distance, unless that height is 0."""
    outer = by_discs(matrix)
    if not can_factor(matrix) or all(surely(np.imag, pole) for pole in poles):
        return outer
    return search_unless(_are_off_axis(poles), outer, matrix)


@kernel()
def _are_off_axis(poles: list[Array]) -> Array:
    return ~batch_maximum(xp.stack([pole.imag == 0 for pole in poles]).any())


def _known_by_formula(matrix: Banded) -> Interval:
    ends, holds = tridiagonal_ends(matrix.bands, n=matrix.shape[0])
    return ends if surely(bool, holds) else certify(matrix._with(_toeplitz=False))


@compiled()
def _by_formula(matrix: Banded) -> Interval:
    """Return the ends of a tridiagonal Toeplitz matrix. Only one that was edited needs a search."""
    ends, holds = tridiagonal_ends(matrix.bands, n=matrix.shape[0])
    searched = either(~holds, lambda: search_ends(matrix), lambda: ends)
    return jax.tree.map(functools.partial(xp.where, holds), ends, searched)


def certify_unless(enough: Array, outer: Interval, matrix: Matrix) -> Interval:
    """Certify the spectrum, unless the sure interval `outer` is `enough`.

    That interval also stands where a traced search would be a large one.
    """
    if surely(bool, enough):
        return outer
    if not is_traced(matrix):
        return certify(matrix)
    small = is_narrow(matrix) and matrix.shape[0] * matrix._narrow_width() ** 2 <= BAND_WORK
    return search_unless(enough, outer, matrix) if small else outer


def can_factor(matrix: Matrix) -> bool:
    """Return whether a search by factorisations is within the time that it may take."""
    return isinstance(matrix, Banded) or footprint(matrix).seconds < costs.OPTIONAL_ENDS


def following(matrix: Matrix, interval: Interval, scaled: bool = False) -> Interval:
    """Return a certified interval, with the derivatives of the matrix's own ends."""
    if not is_traced(matrix):
        return frozen(interval)
    return _following(_jacobi_scaled(matrix) if scaled else matrix, frozen(interval))


@custom_jvp
def _following(matrix: Matrix, interval: Interval) -> Interval:
    return interval


@_following.defjvp
@standard_numerics()
def _following_jvp(
    primals: tuple[Matrix, Interval], tangents: tuple[Matrix, Interval]
) -> tuple[Interval, Interval]:
    matrix, interval = primals
    change = tangents[0]
    if can_factor(matrix):
        slopes = end_slopes(matrix, interval, change)
    else:  # the discs' derivatives, unless the interval came from a sharper search on the host
        cheap, moves = jax.jvp(by_discs, (matrix,), (change,))
        slack = eps(interval.lo) ** 0.5 * (cheap.hi - cheap.lo)
        ends = zip(moves, cheap, interval, strict=True)
        slopes = Interval(*(poison(move, xp.abs(a - b) <= slack) for move, a, b in ends))
    return _following(*primals), slopes


def certify_scaled(
    matrix: Matrix, unscaled: Callable[[], Interval], suffices: Suffices | None = None
) -> Interval:
    """Return an interval for D⁻¹M, if the diagonal D of M has one sign.

    A traced search heeds `suffices`, as in `certify`. No result needs this interval, so a large
    mesh is not factored for it.
    """
    bare = matrix._bare()
    terms = matrix._row_terms()
    is_large = _is_too_large_to_scale(matrix)
    if not is_traced(matrix):
        return _scaled_on_host(bare, may_factor=not is_large)
    if matrix._has_constant_diagonal():
        return _widen(_divide_by_diagonal(bare, unscaled()), terms)
    if is_large:
        return scaled_by_discs(bare)
    return _widen(certify(_jacobi_scaled(bare), suffices), terms)


def _is_too_large_to_scale(matrix: Matrix) -> bool:
    n = matrix.shape[0]
    return n > MOST_SCALED_ROWS and n * matrix._narrow_width() ** 2 > BAND_WORK


def certify_with_scaled(matrix: Matrix) -> tuple[Interval, Interval] | None:
    """Return `certify` and `certify_scaled` of a bare matrix, if they can share a traced search."""
    is_hidden = is_traced(frozen(matrix))
    if not is_hidden or matrix._has_constant_diagonal() or _is_too_large_to_scale(matrix):
        return None
    own, scaled = certify_each([matrix, _jacobi_scaled(matrix)])
    return own, _widen(scaled, matrix._row_terms())


@kernel(seconds=in_a_few_passes)
def scaled_by_discs(matrix: Matrix) -> Interval:
    """Return a cheap interval for the scaled matrix, from Gershgorin's discs for D⁻¹M."""
    diagonal = matrix._diagonal()
    radii = matrix._radii() / xp.where(diagonal != 0, xp.abs(diagonal), 1)
    return gershgorin(xp.ones_like(diagonal), radii, matrix._row_terms() + 4)


def _scaled_on_host(matrix: Matrix, may_factor: bool) -> Interval:
    matrix = _upright(matrix)

    def weights(diagonal: np.ndarray) -> np.ndarray:
        return np.where(diagonal.real > 0, diagonal.real, 1) ** -0.5

    if isinstance(matrix, Banded):
        bands = np.array(matrix.bands)
        scaling = weights(bands[0])
        n = bands.shape[1]
        for k, band in enumerate(bands):
            band[: n - k] = band[: n - k] * scaling[: n - k] * scaling[k:]
            band[n - k :] = 0
        lo, hi = enclose_band(bands)
    else:
        given = matrix.to_scipy()
        scaling = scipy.sparse.diags_array(weights(given.diagonal()))
        lo, hi = enclose_sparse(scaling @ given @ scaling, may_factor=may_factor)
    margin = _scaling_error(matrix.dtype, matrix._row_terms()) * max(-lo, hi)
    return outward((lo - margin, hi + margin), matrix.dtype)


def _scaling_error(dtype: xp.dtype, terms: int) -> float:
    """Return the rounding of Jacobi scaling, relative to the norm.

    Every entry meets a few roundings, and ‖|M|‖ is at most √terms ‖M‖.
    """
    return 6 * eps(dtype) * terms**0.5


@kernel(seconds=in_a_few_passes)
def by_discs(matrix: Matrix) -> Interval:
    """Return the better ends of Gershgorin's discs and of Weyl's bound from the edges' norm."""
    diagonal = matrix._diagonal()
    terms = matrix._row_terms()
    radii = matrix._radii()
    discs = gershgorin(diagonal, radii, terms)
    weyl = gershgorin(diagonal, 2 * matrix._hopping().sum(), terms)
    finite = xp.where((xp.isfinite(diagonal) & xp.isfinite(radii)).all(), 0, xp.nan)
    return Interval(xp.maximum(discs.lo, weyl.lo) + finite, xp.minimum(discs.hi, weyl.hi) + finite)


def products_seconds(count: int) -> Callable[..., float]:
    """Return the estimate for a kernel that multiplies its first argument by so many vectors."""
    return lambda matrix, *_, **__: costs.host_products(count, stored_entries(matrix))


@kernel(seconds=products_seconds(FEW_STEPS))
def by_ritz(matrix: Matrix) -> Interval:
    """Return an interval that the spectrum spans."""
    multiply = matrix._product()
    scale = binary_scale(matrix._row_sum())
    start = start_vector(matrix)
    lo, hi = ritz_values(lambda v: multiply(v) / scale, start, FEW_STEPS)
    return Interval(lo * scale, hi * scale)


@kernel("accuracy", seconds=products_seconds(CONJUGATE_STEPS))
def by_lowest_mode(
    matrix: Matrix, outer: Interval, inner: Interval, guess: Array | None, accuracy: float
) -> tuple[Interval, Interval]:
    """Improve both intervals by a step of inverse iteration, if the matrix is like a Laplacian."""
    diagonal = matrix._diagonal()
    edges = matrix._edge_moduli()
    start = (xp.ones_like(diagonal) if guess is None else guess)[:, None]
    weights = conjugate_gradients(
        lambda x: diagonal[:, None] * x - edges(x), diagonal, start, CONJUGATE_STEPS, accuracy
    )[0][:, 0]
    return by_weights(matrix, outer, inner, weights)


def by_weights(
    matrix: Matrix, outer: Interval, inner: Interval, weights: Array
) -> tuple[Interval, Interval]:
    """Narrow the sure interval by the discs of W⁻¹MW. Widen the other by Rayleigh's quotient."""
    weights /= weights.max()
    usable = min_or_nan(weights) > tiny(weights) ** 0.25
    radii = (matrix._edge_moduli()(weights) + matrix._row_terms() * tiny(weights)) / weights
    lo, hi = gershgorin(matrix._diagonal(), radii, matrix._row_terms() + 3)
    estimate = (weights @ matrix._product()(weights)).real / (weights @ weights)
    narrowed = Interval(
        xp.where(usable & (lo > outer.lo), lo, outer.lo),
        xp.where(usable & (hi < outer.hi), hi, outer.hi),
    )
    return narrowed, inner._replace(lo=xp.where(usable & (estimate < inner.lo), estimate, inner.lo))


@compiled()
def search_unless(enough: Array, outer: Interval, matrix: Matrix) -> Interval:
    """Return the `outer` interval if it is `enough`, and else search in traced code."""

    @jax.custom_batching.sequential_vmap  # a batch then holds one factorisation, or none
    def search(enough: Array, outer: Interval, matrix: Matrix) -> Interval:
        return lax.cond(enough, lambda: outer, lambda: search_ends(matrix))

    return search(enough, outer, matrix)


@kernel(seconds=in_a_few_passes)
def _upright(matrix: Matrix) -> Matrix:
    """Return ±M, with a first diagonal entry of at least 0."""
    return matrix._times(xp.where(matrix._diagonal()[0] < 0, -1.0, 1.0))


@kernel(seconds=in_a_few_passes)
def _jacobi_scaled(matrix: Matrix) -> Matrix:
    matrix = _upright(matrix)
    diagonal = matrix._diagonal()
    return matrix._congruence(lax.rsqrt(xp.where(diagonal > 0, diagonal, 1)))


@kernel(seconds=in_a_few_passes)
def _divide_by_diagonal(matrix: Matrix, interval: Interval) -> Interval:
    diagonal = matrix._diagonal()
    ends = xp.stack(interval)[:, None] / xp.where(diagonal != 0, diagonal, 1)
    return Interval(min_or_nan(ends), max_or_nan(ends))


@kernel("terms")
def _widen(interval: Interval, terms: int) -> Interval:
    margin = _scaling_error(interval.hi.dtype, terms) * xp.maximum(-interval.lo, interval.hi)
    return Interval(interval.lo - margin, interval.hi + margin)


def outward(ends: tuple[float, float], dtype: np.dtype) -> Interval:
    """Return ends from the host, rounded outward to normal numbers of this precision."""
    info = np.finfo(dtype)
    rounded = []
    for end, side in zip(ends, (-1, 1), strict=True):
        with np.errstate(over="ignore", under="ignore"):
            near = info.dtype.type(end)
            near = (
                near
                if side * (float(near) - end) >= 0
                else np.nextafter(near, side * np.inf, dtype=info.dtype)
            )
        rounded.append(info.dtype.type(side * info.tiny) if 0 < abs(near) < info.tiny else near)
    return Interval(*eagerly(jax.device_put, rounded))
