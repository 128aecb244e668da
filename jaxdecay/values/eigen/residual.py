"""The error of f applied to computed eigenvalues, from their residual."""

import math

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, vmap, xp
from jaxdecay._core.numerics import eps, tiny
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.batching import in_chunks
from jaxdecay._jax.extremes import max_or_nan, min_or_nan
from jaxdecay.functions.base import Function
from jaxdecay.functions.regions import Boxes

EVEN_CELLS = 32
GRADING = 4.0  # the ratio between cells near an end or a singularity, and between radii
NEAREST = 0.5  # how far a radius may go towards a singularity


def residual_error(
    f: Function,
    values: Array,
    residual: Array,
    defect: Array,
    lo: Array,
    hi: Array,
    complete: bool = True,
) -> Array:
    """Return the error of V f(Λ) V* v for a unit v in V's span, from ‖AV − VΛ‖ and ‖V*V − I‖.

    In A's eigenvectors, f(A) V − V f(Λ) is the residual times the divided differences f[a, λ],
    entry by entry. So its Frobenius norm is at most the residual's times the largest of them. If
    V is `complete`, each eigenvalue a is within the residual of some λ; else it is in [lo, hi].
    """
    f, values, residual, defect, lo, hi = lax.stop_gradient((f, values, residual, defect, lo, hi))
    values = values.ravel()
    rounding = eps(lo) * (4 + values.size**0.5)
    reach = rounding * (xp.maximum(-lo, hi) + f._argument_shift()) + tiny(lo)
    reach += residual * (1 + defect)
    edges = _edges(f, lo, hi)
    cell = xp.searchsorted(edges[1:-1], values)
    first = xp.full_like(edges[1:], xp.inf).at[cell].min(values)
    last = xp.full_like(edges[1:], -xp.inf).at[cell].max(values)
    occupied = first <= last
    if complete:  # an empty cell repeats the first eigenvalue
        left = xp.maximum(xp.where(occupied, first, values[0]) - reach, lo)
        right = xp.minimum(xp.where(occupied, last, values[0]) + reach, hi)
    else:
        left, right = edges[:-1], edges[1:]

    total = max_or_nan(f._rounded(values)[1]) + 0 * values.sum()  # NaN eigenvalues fill no cell
    for log_factor, g in f._summands():
        moves, sizes = _moves(g, log_factor, left, right, reach)
        # Where f is not smooth, as √x is not at 0, the block of those cells is bounded whole.
        rough = 2 * sizes < moves
        split = max_or_nan(xp.where(rough, 0, moves)) + 2 * max_or_nan(xp.where(rough, sizes, 0))
        total += xp.minimum(split, max_or_nan(xp.where(occupied, moves, 0)))
        inexact = 2 * (defect + rounding) + g._relative_error()
        total += inexact * max_or_nan(xp.where(occupied, sizes, 0))
    return total


def _scales(dtype: np.dtype) -> np.ndarray:
    """Return powers of the grading, from 1 down to the precision."""
    return (GRADING ** -np.arange(math.ceil(math.log(1 / eps(dtype), GRADING)))).astype(dtype)


def _edges(f: Function, lo: Array, hi: Array) -> Array:
    """Return cells that cover [lo, hi], and shrink towards its ends and each singularity."""
    steps = (hi - lo) * _scales(lo.dtype)
    parts = [xp.linspace(lo, hi, EVEN_CELLS + 1), lo + steps, hi - steps]
    for singularity in f._singularities():
        parts += [singularity.point.real - steps, singularity.point.real + steps]
    return xp.sort(xp.clip(xp.concatenate(parts).astype(lo.dtype), lo, hi))


def _moves(
    f: Function, log_factor: Array | float, left: Array, right: Array, reach: Array
) -> tuple[Array, Array]:
    """Bound reach · |f[x, y]| and |f(x)| for each cell, with x in it and y in any cell.

    If |f| ≤ M within ρ of x, Schwarz's lemma gives |f[x, y]| ≤ (M + |f(x)|)/ρ for y within ρ.
    Further out, it is at most (|f(x)| + |f(y)|)/|x − y|. Both are scaled by e^log_factor.
    """
    clearance = xp.full_like(left, xp.inf)
    for point, cut, _, removable, _ in f._singularities():
        along = xp.maximum(left - point.real, xp.where(cut, 0, point.real - right))
        distance = xp.maximum(along, xp.abs(point.imag))
        clearance = xp.where(removable, clearance, xp.minimum(clearance, distance))
    widest = GRADING**2 * xp.maximum(xp.maximum(-left, right).max(), reach)
    radii = xp.minimum(widest * np.append(_scales(left.dtype), 0)[:, None], NEAREST * clearance)
    radii = radii.astype(left.dtype)

    def size(radius: Array, left: Array, right: Array) -> Array:
        box = Boxes(*(x[None] for x in (left - radius, right + radius, -radius, radius)))
        return xp.exp(round_up(log_factor, f._log_max(box).reshape(radius.shape)))

    if f._is_callers_own():
        maxima = lax.map(lambda row: vmap(size)(row, left, right), radii)
    else:
        maxima = size(radii, left, right)
    return in_chunks(_least_moves)(radii, maxima, left, right, reach), maxima[-1]


def _least_moves(radii: Array, maxima: Array, left: Array, right: Array, reach: Array) -> Array:
    """Return each cell's least bound over the radii.

    Its arrays have radii × cells × cells entries, so a batch must run it in chunks.
    """
    sizes = maxima[-1]
    apart = xp.maximum(left[:, None] - right, left - right[:, None])

    def move(radius: Array, maximum: Array) -> Array:
        far = (sizes[:, None] + sizes) * (reach / xp.maximum(apart, radius[:, None]))
        bound = xp.maximum((maximum + sizes) * (reach / radius), max_or_nan(far, axis=1))
        return xp.where((radius > 0) & ~xp.isnan(bound), bound, xp.inf)

    return min_or_nan(vmap(move)(radii[:-1], maxima[:-1]), axis=0)
