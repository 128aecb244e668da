"""The hopping kernel for a matrix that is not Hermitian. It differs on the two sides of a band."""

import functools
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from jaxdecay._arrays import checkpoint, lax, vmap, xp
from jaxdecay._core.numerics import LOG_RANGE, eps, log_size, real_dtype
from jaxdecay._core.rounding import ROUNDING_ULPS, round_up
from jaxdecay._jax.derivatives import with_derivatives_of
from jaxdecay._jax.extremes import greatest, least, min_or_nan
from jaxdecay.bounds.kernels.base import Detail, LaplaceKernel
from jaxdecay.bounds.points import Frame, Time
from jaxdecay.bounds.views import Axis, Place, View
from jaxdecay.functions.base import Function
from jaxdecay.functions.measures import Atoms, Density, Mixture
from jaxdecay.operators import NonHermitian
from jaxdecay.spectra.numerical_range import ROWS, SPECTRAL, weights_of

ANGLES = np.append(0, 2.0 ** np.append(np.arange(-20, -4, 1 / 4), np.arange(-4, 5, 1 / 12)))
BLOCKS = 256  # of neighbouring rows; the worst entries of each stand for it
KNOTS = 17  # at which a convex function of e^(−θ) is sampled, and bounded by its chords
MANY_ROWS = 4096


class Growth(NamedTuple):
    """Of one factor, in the frame's units. `table[side, norm, direction, k]` bounds μ(z·C) at
    θ = `angles[side, k]`, for z = 1, −1, −i and i; side 0 lies below the diagonal.

    At θ = 0 they are the `extents`. No row's moduli off the diagonal add up to more than `reach`.
    """

    table: Array
    angles: Array
    extents: Array
    reach: Array


class DirectedHopping(LaplaceKernel):
    """With C_kl = A_kl e^(θ(φ_k − φ_l)) for any φ, and μ a logarithmic norm:

    |e^(−τA)ᵢⱼ| ≤ exp(−θ(φᵢ − φⱼ) + μ(−τC)).

    In a band φ is ± the index, and in a graph the hops to j. The least is taken over a list of
    θ ≥ 0, and over the norms by rows, by columns, and of the Hermitian part.
    """

    growth: Growth

    hermitian = False
    detail = Detail.OFFSET
    kinked = True

    @classmethod
    def suits(cls, f: Function, view: View, axis: Axis) -> bool:
        """A band needs this form, for both sides at once, only to spare a long column some work."""
        if not _has_real_densities(f, view, axis):
            return False
        A = view.factor(axis)
        return not A._is_band or (len(view.factors) == 1 and A.shape[0] > MANY_ROWS)

    @classmethod
    def read(cls, f: Function, view: View, axis: Axis) -> Self:
        assert axis.index is not None
        per_unit = view.frame.per_unit
        extents = view.regions[axis.index].extents * per_unit
        return cls(axis, _growth(view.factor(axis)._times(per_unit), extents))

    def work(self) -> float:
        return 8.0

    def adapted(self, mixture: Mixture, frame: Frame) -> Mixture:
        """The frame knows real times only. What a complex one adds goes into its weight."""

        def weighted(piece: Atoms | Density) -> Atoms | Density:
            if isinstance(piece, Density) or not xp.iscomplexobj(piece.positions):
                return piece
            extra = _excess(self.growth, piece.positions * frame.unit)
            return piece._replace(log_weights=round_up(piece.log_weights, extra))

        return with_clear_ends(mixture._replace(pieces=tuple(map(weighted, mixture.pieces))), frame)

    def log_bound(self, time: Time, place: Place) -> Array:
        growth = self.growth
        offset = place.offset.astype(growth.reach.dtype)
        kernel = _in_complex_time if xp.iscomplexobj(time.value) else _in_real_time
        on_side = functools.partial(kernel, growth, time, offset)
        if len(growth.table) == 1:
            tabulated = on_side(0)
        elif place.row is None or place.column is None:
            tabulated = xp.maximum(on_side(0), on_side(1))
        else:
            tabulated = on_side((place.row < place.column).astype(xp.int32))
        return xp.minimum(xp.minimum(tabulated, _by_hops(growth, time, self.axis.steps(offset))), 0)


class DirectedHoppingOnEachSide(DirectedHopping):
    """The same for a band, on the entry's own side of the diagonal."""

    detail = Detail.ENTRY

    @classmethod
    def suits(cls, f: Function, view: View, axis: Axis) -> bool:
        return _has_real_densities(f, view, axis) and view.factor(axis)._is_band


def _has_real_densities(f: Function, view: View, axis: Axis) -> bool:
    mixture = f._laplace(view.frame.lo)
    assert mixture
    starts = (piece.start for piece in mixture.pieces if isinstance(piece, Density))
    return axis.index is not None and not any(map(xp.iscomplexobj, starts))


def with_clear_ends(mixture: Mixture, frame: Frame) -> Mixture:
    """Return the mixture, valid only if the real parts of the spectrum are clear of its cut."""
    endless = [p for p in mixture.pieces if isinstance(p, Density) and p.length is None]
    flags = [frame.lo + density.rate > 0 for density in endless]
    return mixture._replace(valid=functools.reduce(xp.logical_and, flags, mixture.valid))


def _in_real_time(growth: Growth, time: Time, offset: Array, side: Array | int) -> Array:
    """It never counts on a fall with τ, since the rules of integration take a kernel to rise."""
    base = least(growth.extents[:, :2], 0)
    rates = xp.maximum(least(growth.table[:, :, :2], 1) - base[:, None], 0)
    size = xp.exp(xp.minimum(time.log_real, LOG_RANGE))
    weights = xp.stack([time.value < 0, time.value >= 0], axis=-1) * size[..., None]
    kernel = _least_exponent(weights, rates, growth.angles, offset, side)
    return xp.where(time.log_real < LOG_RANGE, kernel, 0)


def _in_complex_time(growth: Growth, time: Time, offset: Array, side: Array | int) -> Array:
    rates = xp.moveaxis(_above_base(growth, growth.table), 1, 2).reshape(len(growth.table), 4, -1)
    angles = xp.tile(growth.angles, 3)
    kernel = _least_exponent(weights_of(-time.value), rates, angles, offset, side)
    return round_up(kernel, -_excess(growth, time.value))


def _above_base(growth: Growth, table: Array) -> Array:
    """Less what the frame accounts for."""
    return table - xp.pad(least(growth.extents[:, :2], 0), (0, 2))[:, None]


def _excess(growth: Growth, tau: Array) -> Array:
    """μ(−τA), less that for Re τ alone."""
    rates = _above_base(growth, growth.extents[..., None])[..., 0]
    weights = weights_of(-tau)
    rounding = 8 * eps(rates) * lax.stop_gradient(weights @ xp.abs(growth.extents).max(axis=0))
    return least(weights @ rates.T, -1) + rounding


def _least_exponent(
    weights: Array, rates: Array, angles: Array, offset: Array, side: Array | int
) -> Array:
    """The least over k of weights · rates[side, :, k] − angles[side, k] · offset, rounded up."""
    share = ROUNDING_ULPS * eps(rates)
    rates = rates + share * xp.abs(rates)
    angles = angles * (1 - share)
    w, r, a, o = lax.stop_gradient((weights, rates, angles, offset))
    costs = sum(w[..., k, None] * r[side, k] for k in range(r.shape[1])) - a[side] * o[..., None]
    best = costs.argmin(axis=-1)
    chosen = (weights * rates.mT[side, best]).sum(axis=-1) - a[side, best] * o
    return with_derivatives_of(min_or_nan(costs, axis=-1), chosen)


def _by_hops(growth: Growth, time: Time, hops: Array) -> Array:
    """By rows, with the hops for φ and the best θ. Unlike a table, it falls as τ^hops towards 0."""
    if xp.iscomplexobj(time.value):
        log_time = log_size(time.value)
        weights = weights_of(-time.value)
        rates = _above_base(growth, growth.extents[..., None])[ROWS, :, 0]
        lead = round_up(weights @ rates, -_excess(growth, time.value))
        lead += 8 * eps(lead) * lax.stop_gradient(weights @ xp.abs(rates))
    else:
        log_time = time.log_real
        rates = _above_base(growth, growth.extents[..., None])[ROWS, :, 0]
        lead = xp.where(time.value < 0, rates[0], rates[1]) * xp.exp(xp.minimum(log_time, 80))
    log_rate = log_time + log_size(growth.reach)
    count = xp.maximum(hops, 1)
    angle = xp.maximum(xp.log(count) - log_rate, 0)
    kernel = round_up(lead, -count * angle, -count * xp.expm1(-angle))
    kernel += ROUNDING_ULPS * eps(kernel) * count * lax.stop_gradient(abs(log_rate))
    return xp.where((hops > 0) & (time.log_real < 80), kernel, 0)


def _growth(A: NonHermitian, extents: Array) -> Growth:
    dtype = real_dtype(A.dtype)
    radii = A._line_sums(xp.abs(A._arcs))
    terms = lax.stop_gradient(A._line_terms())
    diagonal = xp.stack([A._main.real, -A._main.real, A._main.imag, -A._main.imag])
    blur = (terms + 8) * eps(dtype)
    levels = diagonal + radii[:, None]
    levels += blur * lax.stop_gradient(xp.abs(diagonal) + radii[:, None])
    if A._is_band and A._graph.rows.size:
        table, angles = _in_band(A, levels, extents[SPECTRAL], blur)
    else:
        table, angles = _in_graph(A, levels, radii, extents[SPECTRAL], blur)
    # A θ that would overflow gives way to 0.
    table = xp.where(angles[:, None, None] > 0, table, extents[..., None])
    table += 4 * eps(dtype) * lax.stop_gradient(xp.abs(table) + xp.abs(extents)[..., None])
    flushed = terms * xp.finfo(dtype).tiny  # entries that vanished in these units
    table += flushed * np.exp(LOG_RANGE).astype(dtype)
    reach = greatest(radii[ROWS])  # at 0, its logarithm's slope would overflow
    return Growth(table, angles, extents, xp.where(reach == 0, 0, reach * (1 + blur)) + flushed)


def _in_band(A: NonHermitian, levels: Array, box: Array, blur: Array) -> tuple[Array, Array]:
    below, above = A._graph.widths
    width = max(below, above)
    dtype = box.dtype
    steps = np.append(np.arange(-width, 0), np.arange(1, width + 1))  # row − column
    by_rows = A._by_diagonals(steps)
    by_columns = A._transposed()._by_diagonals(steps)[::-1]
    moduli = xp.abs(xp.stack([by_rows, by_columns]))
    # Row k of the transpose holds the entries opposite those of row k.
    own = by_rows
    opposite = by_columns[::-1].conj()
    knots = np.linspace(0, 1, KNOTS, dtype=dtype)

    def sizes_at(knot: Array) -> Array:
        return xp.stack([greatest(xp.abs(own - sign * knot * opposite)) for sign in (1, -1)])

    sizes = lax.map(checkpoint(sizes_at), knots)
    sizes += 4 * eps(dtype) * lax.stop_gradient(moduli.max(axis=(0, 2)) + moduli.max((0, 2))[::-1])

    def on_side(sign: int) -> tuple[Array, Array]:
        phases = np.outer(ANGLES, sign * steps)
        rises = np.expm1(np.minimum(phases, LOG_RANGE)).astype(dtype)
        stored = lax.stop_gradient(moduli).max(axis=(0, 2)) > 0
        fits = ~(((phases > LOG_RANGE) & (stored | stored[::-1])).any(axis=1))
        lines = vmap(functools.partial(_by_lines, rises=rises, blur=blur))(levels, moduli)
        # Each pair of entries adds (e^(mθ) − 1) |a − e^(−mθ) b̄| to a row of the Hermitian part.
        place = np.exp(-np.abs(phases)) * (KNOTS - 1)
        hats = np.maximum(1 - np.abs(place[..., None] - np.arange(KNOTS)), 0)
        shares = (np.maximum(rises, 0)[..., None] * hats).astype(dtype)
        added = xp.einsum("amk,kpm->pa", shares, sizes) * (1 + 2 * blur + 2 * width * eps(dtype))
        spectral = box[:, None] + xp.repeat(added, 2, axis=0)
        return xp.vstack([lines, spectral[None]]), xp.where(fits, ANGLES.astype(dtype), 0)

    tables, angles = zip(on_side(1), on_side(-1), strict=True)
    return xp.stack(tables), xp.stack(angles)


def _by_lines(levels: Array, moduli: Array, rises: np.ndarray, blur: Array) -> Array:
    """The greatest of level + Σ modulus · rise over the rows, for each direction and each θ.

    In a block, the entries that shrink with θ count either at their least, or apart from the level.
    """
    shrinking = (rises.min(axis=0) < 0)[:, None]
    largest = _in_blocks(moduli)
    smallest = -_in_blocks(-moduli)
    growing = np.maximum(rises, 0) @ largest * (1 + blur)
    first = _in_blocks(levels)[:, None] + np.minimum(rises, 0) @ smallest * (1 - blur)
    without = _in_blocks(levels - (1 - blur) * xp.where(shrinking, moduli, 0).sum(axis=0))
    second = without[:, None] + np.where(shrinking.T, rises + 1, 0) @ largest * (1 + blur)
    return greatest(xp.minimum(first, second) + growing)


def _in_blocks(x: Array) -> Array:
    """The greatest in each block of the last axis."""
    size = -(-x.shape[-1] // BLOCKS)
    padded = xp.pad(x, ((0, 0), (0, -x.shape[-1] % size)), mode="edge")
    return greatest(padded.reshape(len(x), -1, size))


def _in_graph(
    A: NonHermitian, levels: Array, radii: Array, box: Array, blur: Array
) -> tuple[Array, Array]:
    """No entry grows by more than e^θ; if each has its opposite, none shrinks by more."""
    angles = ANGLES.astype(box.dtype)
    rises = np.expm1(ANGLES).astype(box.dtype)[:, None]
    lines = vmap(functools.partial(_by_lines, rises=rises, blur=blur))(levels, radii[:, None])
    parts = (A._hermitian_part(imaginary=k) for k in (False, True))
    norms = xp.stack([2 * part._hopping().sum() for part in parts])
    norms = norms * (1 + blur) + blur * lax.stop_gradient(norms.sum())
    if A._graph.is_two_way:
        bends, swings = np.array([2 * np.sinh(ANGLES / 2) ** 2, np.sinh(ANGLES)], box.dtype)
        added = norms[:, None] * bends + norms[::-1, None] * swings
        spectral = box[:, None] + xp.repeat(added, 2, axis=0)
    else:
        diagonal = xp.stack([A._main.real, -A._main.real, A._main.imag, -A._main.imag])
        spectral = greatest(diagonal)[:, None] + norms.sum() * (1 + rises.T)
    return xp.vstack([lines, spectral[None]])[None], xp.asarray(angles)[None]
