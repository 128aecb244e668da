"""A function with a Cauchy measure as a sum of fractions w/(x + s), with a proved error.

The poles are Zolotarev's, on the ray that holds the measure. The weights are a least-squares fit,
which nobody needs to trust: its error is enclosed afterwards, panel by panel.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxdecay._batching import in_chunks, unbatched_on_cpu
from jaxdecay._numerics import binary_scale, eps, hypot, max_or_nan, min_or_nan, tiny
from jaxdecay._tracing import compiled, detached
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


@compiled("capacity", "is_varied")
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
    """Return the fit of f(x + the sum of `shifts`) on [lo, hi],
    within `tol` or with `count` poles.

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
    shift = sum(shifts, jnp.zeros_like(lo))
    if jnp.iscomplexobj(shift):
        f = Shifted(f, 1j * shift.imag.astype(dtype))._centred()
    moved = [end + shift.real.astype(dtype) for end in (lo, hi)]
    margin = eps(lo) * sum(jnp.abs(s).astype(dtype) for s in shifts)
    lo, hi = lax.stop_gradient(
        [
            end + side * (margin + eps(lo) * jnp.abs(end))
            for end, side in zip(moved, (-1, 1), strict=True)
        ]
    )
    f = f._prepared(lo, hi)

    def lay_out() -> tuple[Array, ...]:
        # A fit between two rays also covers the step, however far from it the spectrum lies.
        log_size = jnp.maximum(log_max_on(f, lo, hi), 0 if two_rays or is_varied else -jnp.inf)
        digits = jnp.fmin(log_size - jnp.log(jnp.asarray(tol, dtype)), -math.log(eps(lo)))
        edges, poles, used = _layout(f, lo, hi, margin, digits, count, share, capacity, two_rays)
        left, right = edges[:-1], edges[1:]
        angle = jnp.minimum(
            0.9 * jax.vmap(lambda *a: largest_angle(f, *a))(left, right), WIDEST_ANGLE
        )
        on_ellipses = jax.vmap(jax.vmap(lambda *a: log_max_on(f, *a)), (None, None, 0))
        sizes, beyond = jnp.exp(on_ellipses(left, right, jnp.stack([0 * angle, angle])))
        # Rounding a shift inside f moves it by its slope, which Cauchy's estimate bounds.
        lift = f._argument_shift()
        moved = beyond * (lift / ((right - left) * jnp.sinh(angle / 2) ** 2))
        ulps = VALUE_ULPS + jnp.iscomplexobj(shift) * jnp.abs(jnp.log(sizes + tiny(lo)))
        noise = eps(lo) * (ulps * sizes + jnp.where(lift > 0, moved, 0))
        missed = jnp.fmin(
            jnp.exp(log_interpolation_error(jnp.log(beyond), angle, NODES)), (1 + LEBESGUE) * sizes
        )
        errors = missed + LEBESGUE * noise + f._relative_error() * sizes
        return edges, poles, used, angle, sizes, errors

    edges, poles, used, angles, sizes, errors = detached(lay_out)
    widths = jnp.diff(edges)
    unit = binary_scale(edges)
    sines = np.sin(np.pi * (np.arange(NODES) + 0.5) / (2 * NODES)) ** 2
    y = edges[:-1, None] + widths[:, None] * jnp.asarray(sines, dtype)
    values = f._value(y)
    fractions = jnp.where(used, 1 / ((y[..., None] - poles) * (1 / unit)), 0)
    basis = jnp.concatenate([jnp.stack([jnp.ones_like(y), y / unit], -1), fractions], axis=-1)
    # Where f falls, the fit is relative; that keeps the small entries of a badly scaled matrix.
    if is_varied:  # a function that vanishes at its parameter has no shape to follow
        sizes = jnp.where(sizes.max() > tiny(lo) ** 0.5, sizes, 1)
    height = binary_scale(sizes)
    rows = 1 / jnp.maximum(
        lax.cummax(sizes, reverse=True) * (1 / height), 1 if two_rays else eps(lo)
    )
    # A spectrum that ends on the cut makes the nearest solves lose digits, so their weights count.
    losses = jnp.where(angles[0] > 0, 0, jnp.diff(edges).sum() / jnp.abs(edges[0] - poles))
    damping = eps(lo) * (4 + jnp.pad(losses, (2, 0)))
    weights = height * _least_squares(basis, values * (1 / height), rows, damping)

    # On each panel, f and the fit are close to their interpolants, whose difference is sampled.
    fixed, sampled = lax.stop_gradient((weights, values))
    moduli = jnp.abs(basis) @ jnp.abs(fixed)
    to_poles = jax.vmap(lambda pole: Singularity(pole).angle(edges[:-1], edges[1:]))(poles)
    to_poles = jnp.minimum(min_or_nan(to_poles, axis=0), WIDEST_ANGLE / 0.9)
    growth = 1 + 2 * jnp.cosh(0.9 * to_poles) / (jnp.cosh(to_poles) - jnp.cosh(0.9 * to_poles))
    beyond = growth * (max_or_nan(moduli, axis=1) + jnp.abs(fixed[1]) * (widths / unit))
    differences = (
        jnp.abs((basis * fixed).sum(axis=-1) - sampled) + 2 * eps(lo) * moduli + capacity * tiny(lo)
    )
    errors += LEBESGUE * max_or_nan(differences, axis=1)
    errors += jnp.exp(log_interpolation_error(jnp.log(beyond), 0.9 * to_poles, NODES))
    # The points' own rounding must be small beside the gaps between them.
    errors = jnp.where(widths > 2 * NODES**2 * eps(lo) * jnp.abs(y).max(axis=1), errors, jnp.inf)
    relative = 1.01 * max_or_nan(errors / min_or_nan(moduli, axis=1))
    constant = weights[0]
    slope = weights[1]
    weights = jnp.where(used, weights[2:], 0)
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
    tips = jnp.stack(jnp.broadcast_arrays(*(s.point + 0 * lo for s in singularities)))
    anchor = tips[jnp.argmax(tips.real)]
    tips = tips if two_rays else anchor[None]
    centre = anchor.real
    if two_rays:  # nearer poles serve too; a range far past the spectrum would swamp derivatives
        span = jnp.maximum(jnp.abs(centre), jnp.maximum(-lo, hi))
        most = FARTHEST_POLE * jnp.where((lo <= 0) & (hi >= 0) & (span < eps(lo)), 1, span)
        tips = centre + 1j * jnp.clip(tips.imag, -most, most)
    on_cut = (anchor.imag == 0) & (lo <= centre)
    lo = jnp.where(on_cut, jnp.where(lo >= centre - 4 * margin, centre, jnp.nan), lo)
    distance = hypot(jnp.maximum(lo - centre, 0) * (not two_rays), jnp.abs(tips.imag).min())
    far = jnp.maximum(jnp.maximum(hi - centre, centre - lo), 4 * distance)
    closed = jnp.stack([jnp.asarray(s.closed | s.removable) for s in singularities]).all()
    # No solve can come closer to the spectrum than this; so little of the measure lies within.
    near = jnp.maximum(distance, closed * eps(lo) ** 0.8 * far)
    start = -far if two_rays else lo - centre
    grading = jnp.linspace(jnp.arcsinh(start / near), jnp.arcsinh(far / near), PANELS + 1)
    edges = (centre + near * jnp.sinh(grading)).at[-1].max(hi)
    edges = edges.at[0].set(jnp.minimum(edges[0], lo) if two_rays else lo)

    # Zolotarev's error falls by e^(−π²/log 16κ) with each pole. Poles above and below the
    # spectrum pair up into poles for (x − centre)², and a ray off the axis converges more slowly.
    log_ratio = jnp.log(far / near) * tips.size
    slower = 1 if two_rays or not jnp.iscomplexobj(anchor) else 2
    needed = slower * share * (log_ratio + math.log(16)) * (jnp.maximum(digits, 0) + 5) / np.pi**2
    each = capacity // tips.size
    count = jnp.minimum(jnp.where(count > 0, -(-count // tips.size), jnp.ceil(needed)), each)
    orders = jnp.arange(each, dtype=lo.dtype)
    ratios = _sc(jnp.minimum(orders + 0.5, count - 0.5) / count, log_ratio)
    if not two_rays:
        return edges, anchor - (near - distance) - near * ratios**2, orders < count
    heights = hypot(tips.imag[:, None], near * ratios * (orders > 0))
    poles = centre + 1j * jnp.sign(tips.imag)[:, None] * heights
    return edges, poles.ravel(), jnp.tile(orders < count, 2)


def _sc(fraction: Array, log_ratio: Array) -> Array:
    """Return Jacobi's sc(fraction · K), for the modulus with k′² = e^(−log_ratio) ≤ 1/4."""
    root = (1 - jnp.exp(-log_ratio)) ** 0.25
    log_small = -log_ratio - jnp.log(2 * (1 + root) ** 2 * (1 + root**2))
    log_nome = log_small + jnp.log1p(2 * jnp.exp(4 * log_small) + 15 * jnp.exp(8 * log_small))
    v = -fraction * log_nome / 2
    k = jnp.arange(1, THETA_TERMS + 1, dtype=fraction.dtype)[:, None]

    def theta(powers: Array) -> Array:
        return jnp.expm1(powers * log_nome + 2 * v) * jnp.expm1(powers * log_nome - 2 * v)

    scale = 2 * jnp.exp(log_nome / 4 + log_ratio / 4)
    return scale * jnp.sinh(v) * jnp.prod(theta(2 * k) / theta(2 * k - 1), axis=0)


def _least_squares(basis: Array, values: Array, row_weights: Array, damping: Array) -> Array:
    """Return small weights that fit the values.

    The basis is near singular, so its factors stay apart.
    """
    matrix = (basis * row_weights[:, None, None]).reshape(-1, basis.shape[-1])
    peaks = jnp.maximum(jnp.abs(matrix).max(axis=0), tiny(matrix) ** 0.5)
    Q, R = unbatched_on_cpu(jnp.linalg.qr)(jnp.concatenate([matrix / peaks, jnp.diag(damping)]))
    target = (values * row_weights[:, None]).ravel()
    weights = jnp.zeros(peaks.size, jnp.result_type(matrix, target))
    for _ in range(2):
        rest = Q[: target.size].T.conj() @ (target - matrix @ weights)
        weights += unbatched_on_cpu(solve_triangular)(R.astype(rest.dtype), rest) / peaks
    return weights
