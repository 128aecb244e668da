"""A function with a Cauchy measure as a sum of fractions w/(x + s), with a proved error.

The poles are Zolotarev's, on the ray that holds the measure. The weights are a least-squares fit,
which nobody needs to trust: its error is enclosed afterwards, panel by panel.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import binary_scale, eps, tiny
from jaxdecay._jax.batching import in_chunks, unbatched_on_cpu
from jaxdecay._jax.derivatives import detached
from jaxdecay._jax.extremes import max_or_nan, min_or_nan
from jaxdecay._jax.slopes import hypot
from jaxdecay._types import Tol
from jaxdecay.functions.base import Function
from jaxdecay.functions.combinations import Shifted
from jaxdecay.functions.domain import largest_angle, log_max_on
from jaxdecay.functions.exponential import FermiDirac
from jaxdecay.functions.regions import Singularity, log_interpolation_error

PANELS = 48
NODES = 32
LEBESGUE = 3.3  # interpolation in NODES Chebyshev points magnifies by less than this
WIDEST_ANGLE = 1.6  # of a panel's ellipse; the interpolation's tail is e^(−NODES · angle)
VALUE_ULPS = 4
THETA_TERMS = 6
FARTHEST_POLE = 16  # in units of the spectrum's size


class Fit(NamedTuple):
    """A fit is leaf(y) ≈ constant + slope · y/unit + Σ weights · unit/(y − poles).

    Here y = x + Re shift.

    In that unit, a power of two, every coefficient has the size of the leaf's values. The error is
    at most `uniform`. For poles on the left it is also at most `relative` times the sum of the
    terms' moduli. `like` has the dtype of the leaf's values.
    """

    unit: Array
    constant: Array
    slope: Array
    poles: Array
    weights: Array
    used: Array
    uniform: Array
    relative: Array
    like: Array


@kernel("capacity", "is_varied")
def fit_on(
    f: Function,
    shifts: tuple[Array, ...],
    lo: Array,
    hi: Array,
    tol: Tol,
    count: int | Array,
    share: float,
    capacity: int,
    is_varied: bool,
) -> Fit:
    """Return the fit of f(x + Σ `shifts`) on [lo, hi], within `tol` or with `count` poles.

    If f `is_varied`, a small size counts as 1, since its slope in a parameter may not be small.
    """
    return in_chunks(lambda: _fit(f, shifts, lo, hi, tol, count, share, capacity, is_varied))()


def _fit(
    f: Function,
    shifts: tuple[Array, ...],
    lo: Array,
    hi: Array,
    tol: Tol,
    count: int | Array,
    share: float,
    capacity: int,
    is_varied: bool,
) -> Fit:
    dtype = lo.dtype
    two_rays = isinstance(f, FermiDirac)
    f = f._in_precision(dtype)
    shift = sum(shifts, xp.zeros_like(lo))
    if xp.iscomplexobj(shift):
        f = Shifted(f, 1j * shift.imag.astype(dtype))._centred()
    moved = [end + shift.real.astype(dtype) for end in (lo, hi)]
    margin = eps(lo) * sum(xp.abs(s).astype(dtype) for s in shifts)
    lo, hi = lax.stop_gradient(
        [
            end + side * (margin + eps(lo) * xp.abs(end))
            for end, side in zip(moved, (-1, 1), strict=True)
        ]
    )
    f = f._prepared(lo, hi)

    def lay_out() -> tuple[Array, ...]:
        # A fit between two rays also covers the step, however far from it the spectrum lies.
        log_size = xp.maximum(log_max_on(f, lo, hi), 0 if two_rays or is_varied else -xp.inf)
        digits = xp.fmin(log_size - xp.log(xp.asarray(tol, dtype)), -math.log(eps(lo)))
        edges, poles, used = _layout(f, lo, hi, margin, digits, count, share, capacity, two_rays)
        left, right = edges[:-1], edges[1:]
        angle = xp.minimum(0.9 * largest_angle(f, left, right), WIDEST_ANGLE)
        sizes, beyond = xp.exp(log_max_on(f, left, right, xp.stack([0 * angle, angle])))
        # Rounding a shift inside f moves it by its slope, which Cauchy's estimate bounds.
        lift = f._argument_shift()
        moved = beyond * (lift / ((right - left) * xp.sinh(angle / 2) ** 2))
        ulps = VALUE_ULPS + xp.iscomplexobj(shift) * xp.abs(xp.log(sizes + tiny(lo)))
        noise = eps(lo) * (ulps * sizes + xp.where(lift > 0, moved, 0))
        missed = xp.fmin(
            xp.exp(log_interpolation_error(xp.log(beyond), angle, NODES)), (1 + LEBESGUE) * sizes
        )
        errors = missed + LEBESGUE * noise + f._relative_error() * sizes
        return edges, poles, used, angle, sizes, errors

    edges, poles, used, angles, sizes, errors = detached(lay_out)
    widths = xp.diff(edges)
    unit = binary_scale(edges)
    sines = np.sin(np.pi * (np.arange(NODES) + 0.5) / (2 * NODES)) ** 2
    y = edges[:-1, None] + widths[:, None] * xp.asarray(sines, dtype)
    values = f._value(y)
    fractions = xp.where(used, 1 / ((y[..., None] - poles) * (1 / unit)), 0)
    basis = xp.concatenate([xp.stack([xp.ones_like(y), y / unit], -1), fractions], axis=-1)
    # Where f falls, the fit is relative; that keeps the small entries of a badly scaled matrix.
    if is_varied:  # a function that vanishes at its parameter has no shape to follow
        sizes = xp.where(sizes.max() > tiny(lo) ** 0.5, sizes, 1)
    height = binary_scale(sizes)
    rows = 1 / xp.maximum(
        lax.cummax(sizes, reverse=True) * (1 / height), 1 if two_rays else eps(lo)
    )
    # A spectrum that ends on the cut makes the nearest solves lose digits, so their weights count.
    losses = xp.where(angles[0] > 0, 0, xp.diff(edges).sum() / xp.abs(edges[0] - poles))
    damping = eps(lo) * (4 + xp.pad(losses, (2, 0)))
    weights = height * _least_squares(basis, values * (1 / height), rows, damping)

    # On each panel, f and the fit are close to their interpolants, whose difference is sampled.
    fixed, sampled = lax.stop_gradient((weights, values))
    moduli = xp.abs(basis) @ xp.abs(fixed)
    to_poles = Singularity(poles[:, None]).angle(edges[:-1], edges[1:])
    to_poles = xp.minimum(min_or_nan(to_poles, axis=0), WIDEST_ANGLE / 0.9)
    growth = 1 + 2 * xp.cosh(0.9 * to_poles) / (xp.cosh(to_poles) - xp.cosh(0.9 * to_poles))
    beyond = growth * (max_or_nan(moduli, axis=1) + xp.abs(fixed[1]) * (widths / unit))
    differences = (
        xp.abs((basis * fixed).sum(axis=-1) - sampled) + 2 * eps(lo) * moduli + capacity * tiny(lo)
    )
    errors += LEBESGUE * max_or_nan(differences, axis=1)
    errors += xp.exp(log_interpolation_error(xp.log(beyond), 0.9 * to_poles, NODES))
    # The points' own rounding must be small beside the gaps between them.
    errors = xp.where(widths > 2 * NODES**2 * eps(lo) * xp.abs(y).max(axis=1), errors, xp.inf)
    relative = 1.01 * max_or_nan(errors / min_or_nan(moduli, axis=1))
    constant = weights[0]
    slope = weights[1]
    weights = xp.where(used, weights[2:], 0)
    return Fit(
        unit, constant, slope, poles, weights, used, max_or_nan(errors), relative, values[0, :0]
    )


def _layout(
    f: Function,
    lo: Array,
    hi: Array,
    margin: Array | float,
    digits: Array,
    count: int | Array,
    share: float,
    capacity: int,
    two_rays: bool,
) -> tuple[Array, Array, Array]:
    """Return the panels' edges, the poles, and which of those are used.

    The edges are graded towards the singularity.

    A spectrum that ends on a cut may overlap it by the `margin` left for rounding.
    """
    singularities = f._singularities()
    tips = xp.stack(xp.broadcast_arrays(*(s.point + 0 * lo for s in singularities)))
    anchor = tips[xp.argmax(tips.real)]
    tips = tips if two_rays else anchor[None]
    centre = anchor.real
    if two_rays:  # nearer poles serve too; a range far past the spectrum would swamp derivatives
        span = xp.maximum(xp.abs(centre), xp.maximum(-lo, hi))
        most = FARTHEST_POLE * xp.where((lo <= 0) & (hi >= 0) & (span < eps(lo)), 1, span)
        tips = centre + 1j * xp.clip(tips.imag, -most, most)
    on_cut = (anchor.imag == 0) & (lo <= centre)
    lo = xp.where(on_cut, xp.where(lo >= centre - 4 * margin, centre, xp.nan), lo)
    distance = hypot(xp.maximum(lo - centre, 0) * (not two_rays), xp.abs(tips.imag).min())
    far = xp.maximum(xp.maximum(hi - centre, centre - lo), 4 * distance)
    closed = xp.stack([xp.asarray(s.closed | s.removable) for s in singularities]).all()
    # No solve can come closer to the spectrum than this; so little of the measure lies within.
    near = xp.maximum(distance, closed * eps(lo) ** 0.8 * far)
    start = -far if two_rays else lo - centre
    grading = xp.linspace(xp.arcsinh(start / near), xp.arcsinh(far / near), PANELS + 1)
    edges = (centre + near * xp.sinh(grading)).at[-1].max(hi)
    edges = edges.at[0].set(xp.minimum(edges[0], lo) if two_rays else lo)

    # Zolotarev's error falls by e^(−π²/log 16κ) with each pole. Poles above and below the
    # spectrum pair up into poles for (x − centre)², and a ray off the axis converges more slowly.
    log_ratio = xp.log(far / near) * tips.size
    slower = 1 if two_rays or not xp.iscomplexobj(anchor) else 2
    needed = slower * share * (log_ratio + math.log(16)) * (xp.maximum(digits, 0) + 5) / np.pi**2
    each = capacity // tips.size
    count = xp.minimum(xp.where(count > 0, -(-count // tips.size), xp.ceil(needed)), each)
    orders = xp.arange(each, dtype=lo.dtype)
    ratios = _sc(xp.minimum(orders + 0.5, count - 0.5) / count, log_ratio)
    if not two_rays:
        return edges, anchor - (near - distance) - near * ratios**2, orders < count
    heights = hypot(tips.imag[:, None], near * ratios * (orders > 0))
    poles = centre + 1j * xp.sign(tips.imag)[:, None] * heights
    return edges, poles.ravel(), xp.tile(orders < count, 2)


def _sc(fraction: Array, log_ratio: Array) -> Array:
    """Return Jacobi's sc(fraction · K), for the modulus with k′² = e^(−log_ratio) ≤ 1/4."""
    root = (1 - xp.exp(-log_ratio)) ** 0.25
    log_small = -log_ratio - xp.log(2 * (1 + root) ** 2 * (1 + root**2))
    log_nome = log_small + xp.log1p(2 * xp.exp(4 * log_small) + 15 * xp.exp(8 * log_small))
    v = -fraction * log_nome / 2
    k = xp.arange(1, THETA_TERMS + 1, dtype=fraction.dtype)[:, None]

    def theta(powers: Array) -> Array:
        return xp.expm1(powers * log_nome + 2 * v) * xp.expm1(powers * log_nome - 2 * v)

    scale = 2 * xp.exp(log_nome / 4 + log_ratio / 4)
    return scale * xp.sinh(v) * xp.prod(theta(2 * k) / theta(2 * k - 1), axis=0)


def _least_squares(basis: Array, values: Array, row_weights: Array, damping: Array) -> Array:
    """Return small weights that fit the values.

    The basis is near singular, so its factors stay apart.
    """
    matrix = (basis * row_weights[:, None, None]).reshape(-1, basis.shape[-1])
    peaks = xp.maximum(xp.abs(matrix).max(axis=0), tiny(matrix) ** 0.5)
    Q, R = unbatched_on_cpu(xp.linalg.qr)(xp.concatenate([matrix / peaks, xp.diag(damping)]))
    target = (values * row_weights[:, None]).ravel()
    weights = xp.zeros(peaks.size, xp.result_type(matrix, target))
    divide = functools.partial(lax.linalg.triangular_solve, left_side=True)
    for _ in range(2):
        rest = Q[: target.size].T.conj() @ (target - matrix @ weights)
        weights += unbatched_on_cpu(divide)(R.astype(rest.dtype), rest[:, None])[:, 0] / peaks
    return weights
