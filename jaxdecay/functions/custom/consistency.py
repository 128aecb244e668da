"""Checks of a caller's values against the claim that the function is analytic."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdecay._core.numerics import LOG_ZERO, eps, real_dtype, tiny
from jaxdecay._jax.extremes import min_or_nan
from jaxdecay._jax.slopes import hypot
from jaxdecay._types import Values
from jaxdecay.functions.custom.hoisted import Hoisted
from jaxdecay.functions.custom.intervals import Rectangle
from jaxdecay.functions.regions import Boxes, Ellipse, log_interpolation_error

SAMPLES = 512  # evenly around each ellipse; a multiple of 4, so that each arc is monotone
NUDGE = 37  # ulps, by which a second value lies far enough away to be rounded afresh
ALIASES = 4  # a sampled coefficient and its aliases are at most this many times its own bound
LEBESGUE = 5  # interpolation in SAMPLES / 2 Chebyshev points magnifies by less than this
SWITCHES, HALVINGS = 16, 32  # cells of the interval in which a branch may change; steps in each


def rounding_of(function: Hoisted, z: Array, values: Array) -> Array:
    """How far the computed values lie from the exact ones.

    This sees cancellation and underflow inside the callable, and any error of XLA's functions.
    """
    found, guessed = _ranges(function, Boxes(z.real, z.real, z.imag, z.imag), z)
    parts = zip(found, (values.real, values.imag), strict=True)
    farthest = hypot(*(jnp.maximum(part.hi - x, x - part.lo) for part, x in parts))
    return jnp.where(jnp.isfinite(farthest), farthest + guessed, _rounding_estimate(function, z))


def _ranges(function: Hoisted, boxes: Boxes, z: Array) -> tuple[Rectangle, Array | float]:
    """Its values in the boxes, and the rounding at z that operations with no rule may add."""
    if (found := function.enclose(boxes)) is not None:
        return found, 0.0
    return function.guess_ranges(boxes, analytic=True), _rounding_estimate(function, z)


def _rounding_estimate(function: Hoisted, z: Array) -> Array:
    """An estimate of the rounding in the values: their bend over a few ulps of z."""
    steps = NUDGE * eps(z) * np.array([-1, 0, 1], real_dtype(z)).reshape(3, *[1] * z.ndim)
    before, here, after = function(z + steps * z)
    return 4 * jnp.nan_to_num(jnp.abs((before - here) + (after - here)), posinf=0)


def is_consistent(function: Hoisted, ellipses: Ellipse, log_maxima: Array) -> Array:
    """Whether the Chebyshev coefficients, read off each ellipse, fall as the wider ones claim.

    The first ellipse is the interval itself. A singularity that was not listed breaks the claim.
    """
    lo, hi, angles, lift = ellipses
    # Half a step on, no sample is an end or the middle, where a 0/0 is most likely.
    phases = jnp.asarray(2 * np.pi * (np.fft.fftfreq(SAMPLES) + 0.5 / SAMPLES), lo.dtype)
    z = lax.complex(*Ellipse(lo, hi, angles[:, None], lift).coordinates(phases))
    values = function(z)
    seen = jnp.abs(jnp.fft.fft(values / SAMPLES))[:, : SAMPLES // 2]
    decays = angles[:, None] * jnp.arange(SAMPLES // 2, dtype=lo.dtype)
    claimed = lax.cummin(log_maxima[:, None] - decays, reverse=True) + decays
    slopes = jnp.abs(jnp.roll(values, 1, 1) - values) / (jnp.abs(jnp.roll(z, 1, 1) - z) + tiny(lo))
    noise = eps(lo) ** (2 / 3) * jnp.exp(log_maxima) + SAMPLES * tiny(lo)
    noise += 16 * eps(lo) * (slopes * jnp.abs(z)).mean(axis=1)
    noise += _rounding_estimate(function, z).mean(axis=1)
    contradicted = seen > ALIASES * jnp.exp(claimed) + noise[:, None]
    sound = ~contradicted.any() & (log_maxima[0] < -LOG_ZERO) & function.program.may_be_analytic
    if not function.program.has_pieces:
        return sound
    nodes = SAMPLES // 2
    missed = jnp.exp(min_or_nan(log_interpolation_error(log_maxima, angles, nodes)[1:]))
    weights = (-1) ** np.arange(nodes) * jnp.sin(phases[:nodes])
    points, radii = _towards_switches(function, lo, hi, lift)
    terms = weights / (points[:, None] - z[0, :nodes].real)
    interpolated = (terms * values[0, :nodes]).sum(axis=1) / terms.sum(axis=1)
    strayed = jnp.abs(function(points + 1j * lift) - interpolated)
    return sound & ~(strayed > missed + radii + LEBESGUE * noise[0]).any()


def _towards_switches(function: Hoisted, lo: Array, hi: Array, lift: Values) -> tuple[Array, Array]:
    """Points that close in, from both sides, on where a branch changes; and f's rounding there."""

    def radii(left: Array, right: Array) -> Array:
        found, guessed = _ranges(function, Boxes(left, right, lift, lift), right + 1j * lift)
        return hypot(*(part.hi - part.lo for part in found)) + guessed

    def halve(
        span: tuple[Array, Array], _: None
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        start, end = span
        middle = (span[0] + span[1]) / 2
        before, there = radii(jnp.stack([start, middle]), middle)
        earlier = jnp.isnan(before)
        span = jnp.where(earlier, start, middle), jnp.where(earlier, middle, end)
        return span, (middle, there)

    edges = jnp.linspace(lo, hi, SAMPLES)
    whole = radii(edges[:-1], edges[1:])
    cells = lax.top_k(jnp.isnan(whole).astype(lo.dtype), SWITCHES)[1]
    points, rounding = lax.scan(halve, (edges[cells], edges[cells + 1]), length=HALVINGS)[1]
    return points.ravel(), rounding.ravel()
