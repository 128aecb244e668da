"""The error of f applied to computed eigenvalues, from their residual."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdecay._numerics import eps, max_or_nan, min_or_nan, tiny
from jaxdecay.functions.base import Function
from jaxdecay.functions.regions import Boxes
from jaxdecay.quadrature import round_up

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
    """Return the error of V f(Λ) V* v for v of norm 1 in the span of V, from ‖AV − VΛ‖ and ‖V*V −
    I‖.

    In A's eigenvectors, f(A) V − V f(Λ) is the residual times the divided differences f[a, λ],
    entry by entry. So its Frobenius norm is at most the residual's times the largest of them. If
    V is `complete`, each eigenvalue a is within the residual of some λ; else it is in [lo, hi].
    """
    f, values, residual, defect, lo, hi = lax.stop_gradient((f, values, residual, defect, lo, hi))
    values = values.ravel()
    rounding = eps(lo) * (4 + values.size**0.5)
    reach = rounding * (jnp.maximum(-lo, hi) + f._argument_shift()) + tiny(lo)
    reach += residual * (1 + defect)
    edges = _edges(f, lo, hi)
    cell = jnp.searchsorted(edges[1:-1], values)
    first = jnp.full_like(edges[1:], jnp.inf).at[cell].min(values)
    last = jnp.full_like(edges[1:], -jnp.inf).at[cell].max(values)
    occupied = first <= last
    if complete:  # an empty cell repeats the first eigenvalue
        left = jnp.maximum(jnp.where(occupied, first, values[0]) - reach, lo)
        right = jnp.minimum(jnp.where(occupied, last, values[0]) + reach, hi)
    else:
        left, right = edges[:-1], edges[1:]

    total = max_or_nan(f._rounded(values)[1]) + 0 * values.sum()  # NaN eigenvalues fill no cell
    for log_factor, g in f._summands():
        moves, sizes = _moves(g, log_factor, left, right, reach)
        # Where f is not smooth, as √x is not at 0, the block of those cells is bounded whole.
        rough = 2 * sizes < moves
        split = max_or_nan(jnp.where(rough, 0, moves)) + 2 * max_or_nan(jnp.where(rough, sizes, 0))
        total += jnp.minimum(split, max_or_nan(jnp.where(occupied, moves, 0)))
        inexact = 2 * (defect + rounding) + g._relative_error()
        total += inexact * max_or_nan(jnp.where(occupied, sizes, 0))
    return total


def _scales(dtype: np.dtype) -> np.ndarray:
    """Return powers of the grading, from 1 down to the precision."""
    return (GRADING ** -np.arange(math.ceil(math.log(1 / eps(dtype), GRADING)))).astype(dtype)


def _edges(f: Function, lo: Array, hi: Array) -> Array:
    """Return cells that cover [lo, hi],
    and shrink towards its ends and towards each singularity.
    """
    steps = (hi - lo) * _scales(lo.dtype)
    parts = [jnp.linspace(lo, hi, EVEN_CELLS + 1), lo + steps, hi - steps]
    for singularity in f._singularities():
        parts += [singularity.point.real - steps, singularity.point.real + steps]
    return jnp.sort(jnp.clip(jnp.concatenate(parts).astype(lo.dtype), lo, hi))


def _moves(
    f: Function, log_factor: Array | float, left: Array, right: Array, reach: Array
) -> tuple[Array, Array]:
    """Return for each cell, bounds on reach · |f[x, y]| with x in it and y in any cell, and on
    |f(x)|.

    If |f| ≤ M within ρ of x, Schwarz's lemma gives |f[x, y]| ≤ (M + |f(x)|)/ρ for y within ρ.
    Further out, it is at most (|f(x)| + |f(y)|)/|x − y|. Both are scaled by e^log_factor.
    """
    clearance = jnp.full_like(left, jnp.inf)
    for point, cut, _, removable, _ in f._singularities():
        along = jnp.maximum(left - point.real, jnp.where(cut, 0, point.real - right))
        distance = jnp.maximum(along, jnp.abs(point.imag))
        clearance = jnp.where(removable, clearance, jnp.minimum(clearance, distance))
    widest = GRADING**2 * jnp.maximum(jnp.maximum(-left, right).max(), reach)
    radii = jnp.minimum(widest * np.append(_scales(left.dtype), 0)[:, None], NEAREST * clearance)
    radii = radii.astype(left.dtype)

    def size(radius: Array, left: Array, right: Array) -> Array:
        box = Boxes(*(x[None] for x in (left - radius, right + radius, -radius, radius)))
        return jnp.exp(round_up(log_factor, max_or_nan(f._log_max(box))))

    maxima = lax.map(lambda row: jax.vmap(size)(row, left, right), radii)
    sizes = maxima[-1]
    apart = jnp.maximum(left[:, None] - right, left - right[:, None])

    def move(radius: Array, maximum: Array) -> Array:
        far = (sizes[:, None] + sizes) * (reach / jnp.maximum(apart, radius[:, None]))
        bound = jnp.maximum((maximum + sizes) * (reach / radius), max_or_nan(far, axis=1))
        return jnp.where((radius > 0) & ~jnp.isnan(bound), bound, jnp.inf)

    return min_or_nan(jax.vmap(move)(radii[:-1], maxima[:-1]), axis=0), sizes
