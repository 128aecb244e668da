"""The caller's own functions, from a callable and its singularities."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdecay._core.checks import as_scalars
from jaxdecay._core.kernels import NeedsJax
from jaxdecay._core.numerics import LOG_ZERO, binary_scale, eps, log_largest, log_size, tiny
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._jax.loops import when
from jaxdecay._jax.slopes import hypot
from jaxdecay._jax.tracing import frozen
from jaxdecay.functions.base import Function, Moved
from jaxdecay.functions.custom.consistency import SAMPLES, is_consistent, rounding_of
from jaxdecay.functions.custom.hoisted import Hoisted
from jaxdecay.functions.custom.motion import traced_parameters, with_slopes
from jaxdecay.functions.regions import Boxes, Ellipse, Region, Singularity, ellipse_angle

CROWD = 128  # more towards each singularity
# The ellipses θ = widest · sigmoid(z), which crowd towards the interval and the singularity.
RINGS = np.concatenate([np.arange(-14, -8, 1.0), np.arange(-8, -2, 0.2), np.arange(-2, 12, 0.5)])
# In an ellipse thinner than this over the number of its samples, a narrow peak could hide.
THINNEST = 4 * math.pi
DENSE = 64 * SAMPLES
DOUBT = (
    "The callable's values contradict its being analytic up to the listed singularities, or they "
    "are NaN, or overflow inside it. "
    "List the poles and branch points nearest to the spectrum, conjugates included, as in "
    "fn.analytic(jnp.sqrt, branch_points=[0]); abs, real, imag and conj are analytic nowhere, "
    "and may serve only to choose a branch. "
    "Guard a 0/0 by z == 0, or by a series that is accurate to rounding. "
    "Within about 1e-7 of the spectrum's width from a singularity, it must be written in "
    "arithmetic, powers, exp, log and the circular and hyperbolic functions alone."
)


class Survey(NamedTuple):
    """Bounds on log |f| over ellipses around one interval; NaN if f is not analytic in them."""

    ellipses: Ellipse
    log_maxima: Array

    def log_max(self, region: Region) -> Array:
        """By Hadamard's three circles, the chord between two ellipses bounds those between."""
        lo, hi, angles, lift = self.ellipses
        left, right, bottom, top = region.boxes()
        height = jnp.maximum(top - lift, lift - bottom)
        ends = jnp.stack([left, right])
        angle = max_or_nan(ellipse_angle(lo - ends, hi - ends, height, (hi - lo) / 2))
        if isinstance(region, Ellipse):
            same = (region.lo == lo) & (region.hi == hi) & (region.lift == lift)
            angle = jnp.where(same, region.angle, angle)
        k = jnp.clip((angles < angle).sum(), 1, angles.size - 1)
        share = (angle - angles[k - 1]) / jnp.maximum(angles[k] - angles[k - 1], tiny(lo) ** 0.25)
        chord = (1 - share) * self.log_maxima[k - 1] + share * self.log_maxima[k]
        inside = (angle <= angles[-1]) & ((self.log_maxima[k] < -LOG_ZERO) | (share == 0))
        return jnp.where(inside, chord, -LOG_ZERO) + 0 * self.log_maxima[0]


class Analytic(Function, NeedsJax):
    function: Hoisted
    points: Array
    branch_points: Array
    survey: Survey | None = None

    def __repr__(self) -> str:
        return f"analytic({self.function.name})"

    def _value(self, x: Array) -> Array:
        return self.function(x)

    def _rounded(self, x: Array, moved: Moved = lambda _: 0.0) -> tuple[Array, Array]:
        values, error = super()._rounded(x, moved)
        return values, error + rounding_of(*lax.stop_gradient((self.function, x, values)))

    def _singularities(self) -> list[Singularity]:
        cuts = [Singularity(point, cut=True) for point in self.branch_points]
        return [Singularity(point) for point in self.points] + cuts

    def _weights(self) -> Hoisted:
        return self.function

    def _with_slopes(self) -> Function:
        total = with_slopes(self.function, traced_parameters(self.function))
        return Analytic(total, *frozen((self.points, self.branch_points)))

    def _doubts(self) -> list[str]:
        return [DOUBT]

    def _log_max(self, region: Region) -> Array:
        enclosed = _where_finite(_log_enclosed, self.function, region.boxes())
        return (
            enclosed if self.survey is None else jnp.minimum(enclosed, self.survey.log_max(region))
        )

    def _prepared(self, lo: Array, hi: Array) -> Function:
        lift = lo.imag
        lo = lo.real
        hi = hi.real
        widest = jnp.full_like(lo, 0.4 * log_largest(lo))
        for s in self._singularities():
            widest = jnp.minimum(widest, s._replace(point=s.point - 1j * lift).angle(lo, hi))
        angles = widest * np.append(0, 1 / (1 + np.exp(-RINGS))).astype(lo.dtype)
        singular = [*self.points, *self.branch_points]

        def on_ring(angle: Array) -> tuple[Array, Array]:
            ellipse = Ellipse(lo, hi, angle, lift)
            phases = _phases(*lax.stop_gradient((ellipse, singular)), SAMPLES)
            enclosed = _where_finite(_log_enclosed, self.function, ellipse.boxes(phases))
            return enclosed, sampled_on(angle, phases, SAMPLES)

        def sampled_on(angle: Array, phases: Array, count: int) -> Array:
            ellipse = Ellipse(lo, hi, angle, lift)
            sampled = _where_finite(_log_sampled, self.function, ellipse, phases)
            return jnp.where(angle >= THINNEST / count, sampled, -LOG_ZERO)

        def densely(angle: Array) -> Array:
            phases = _phases(*lax.stop_gradient((Ellipse(lo, hi, angle, lift), singular)), DENSE)
            return sampled_on(angle, phases, DENSE)

        enclosed, sampled = jax.vmap(on_ring)(angles)
        missing = enclosed == -LOG_ZERO
        if singular:  # one may leave room only for rings that need more samples
            is_thin = (widest < 2 * THINNEST / SAMPLES) & (missing & (angles > widest / 2)).any()
            sampled = when(is_thin, lambda: lax.map(jax.checkpoint(densely), angles), sampled)
        log_maxima = jnp.where(missing, sampled, enclosed)
        # By the maximum principle, a wider ellipse's bound holds for all inside it.
        wider = np.triu(np.ones((angles.size, angles.size), bool))
        log_maxima = jnp.where(wider, log_maxima, jnp.inf).min(axis=1)
        survey = Survey(Ellipse(lo, hi, angles, lift), log_maxima)
        sound = is_consistent(*lax.stop_gradient((self.function, *survey)))
        survey = survey._replace(log_maxima=jnp.where(sound, log_maxima, jnp.nan))
        return Analytic(self.function, self.points, self.branch_points, survey)


def _where_finite(compute: Callable[..., Array], *args: object) -> Array:
    """`compute(*args)` if it is finite; else a huge number, with no NaN in any derivative."""
    finite = jnp.isfinite(compute(*lax.stop_gradient(args)))
    guarded = jax.tree.map(lambda x: jnp.where(finite, x, lax.stop_gradient(x)), args)
    value = compute(*guarded)
    return jnp.where(jnp.isfinite(value), value, -LOG_ZERO)


@jax.jit
def _log_enclosed(function: Hoisted, boxes: Boxes) -> Array:
    found = function.enclose(boxes)
    if found is None:
        return jnp.full((), jnp.inf, boxes.left.dtype)
    sizes = found.moduli().hi
    return jnp.where(jnp.isfinite(sizes).all(), log_size(sizes.max()), jnp.inf)


@jax.jit
def _log_sampled(function: Hoisted, ellipse: Ellipse, phases: Array) -> Array:
    """Samples of |f|, raised by |f′| times the gap to the next; infinite unless they resolve f."""
    z = lax.complex(*ellipse.coordinates(phases))
    values, slopes = jax.jvp(function, (z,), (jnp.ones_like(z),))
    gaps = jnp.pad(hypot(jnp.diff(z.real), jnp.diff(z.imag)), 1)
    sizes = hypot(values.real, values.imag)
    rises = hypot(slopes.real, slopes.imag) * jnp.maximum(gaps[1:], gaps[:-1])
    resolved = jnp.isfinite(sizes + rises).all() & (rises.max() <= 2 * sizes.max())
    return jnp.where(resolved, log_size((sizes + rises).max()), jnp.inf)


def _phases(ellipse: Ellipse, singular: list[Array], count: int) -> Array:
    """Increasing phases around the ellipse, which crowd towards each singular point."""
    lo, hi, angle, lift = ellipse
    parts = [jnp.asarray(np.linspace(-np.pi / 2, 3 * np.pi / 2, count + 1), lo.dtype)]
    for point in singular:
        where = jnp.arccosh((point - (lo + hi) / 2 - 1j * lift) / ((hi - lo) / 2))
        # Rounded, so that the phases stand still under a small change, as derivatives assume.
        gap = binary_scale(jnp.clip(jnp.abs(where.real - angle), eps(lo), 1)) / 2
        centre = jnp.round(16 * where.imag / gap) * gap / 16
        steps = jnp.arcsinh(0.5 / gap) * jnp.linspace(-1, 1, CROWD + 1, dtype=lo.dtype)
        parts.append((centre + gap * jnp.sinh(steps) + np.pi / 2) % (2 * np.pi) - np.pi / 2)
    return jnp.sort(jnp.concatenate(parts)) if singular else parts[0]


def analytic(
    function: Callable[[Array], Array],
    singularities: Iterable[ArrayLike] = (),
    *,
    branch_points: Iterable[ArrayLike] = (),
) -> Function:
    """Wrap any function that is analytic but for the given points.

    Its bounds come from its size on ellipses, so a measure gives far tighter ones. `function` is
    traced here, once, so later changes to its globals do not reach the result.

    Args:
        function: A JAX function from one complex number to one.
        singularities: Its poles and other singular points, conjugates included. Those nearest to
            the spectrum suffice.
        branch_points: The singular points with a cut running left from them, as `sqrt` and `log`
            have at 0.

    Returns:
        A `Function`, for a spectrum that is clear of those points.

    Raises:
        ValueError: If the function's values contradict those lists. That shows when the function is
            used.

    Examples:
        >>> f = fn.analytic(lambda z: 1 / (1 + z * z), [1j, -1j])
        >>> float(f(1.0))
        0.5
    """
    hoisted = Hoisted(function, complex, "function")
    points, cuts = (as_scalars(group, "A singularity") for group in (singularities, branch_points))
    return Analytic(hoisted, points, cuts)
