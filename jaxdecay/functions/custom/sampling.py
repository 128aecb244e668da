"""A caller's density as a finite sum, with the checks that stand in for a proof."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdecay._core.numerics import LOG_ZERO, eps, log1mexp, log_abs, log_size, log_sum_exp, tiny
from jaxdecay._core.quadrature import GAUSS_POINTS, NEGLIGIBLE, adaptive
from jaxdecay._jax.derivatives import detached
from jaxdecay._jax.extremes import max_or_nan, min_or_nan
from jaxdecay._jax.slopes import hypot
from jaxdecay.functions.custom.density_slope import DensitySlope
from jaxdecay.functions.custom.hoisted import Hoisted
from jaxdecay.functions.custom.jumps import Pointwise, misses_jumps
from jaxdecay.functions.custom.motion import Motion
from jaxdecay.functions.custom.spikes import find_spikes
from jaxdecay.functions.measures import Density, rests_on_guess

PROBES = 8  # values of x at which the sum is made to match the integral
UNDER_SPECTRUM = 96  # panels where a Cauchy density runs beneath a spectrum off the axis
NODE_ULPS = 64  # of an offset, which is the exponential of a rounded logarithm
LOG_FAR = 60.0  # of an offset past which nothing but its logarithm is used


class Sampled(NamedTuple):
    """Nodes with their weights, each of which is its amount times its unit.

    Attributes:
        positions: The nodes.
        log_weights: The logs of the weights' moduli.
        log_units: The same, but where a weight's slope is larger, the log of that.
        amounts: Signs or phases; less where the unit is a slope. So a weight of 0 has a derivative.
        guessed: Which weights are guesses.
        error: A share of the integral of the moduli; NaN if it cannot be believed.
        spikes: Points where the density may hide more than the nodes show.
        smoothness: How many derivatives of the sum are those of the integral, up to 2.
    """

    positions: Array
    log_weights: Array
    log_units: Array
    amounts: Array
    guessed: Array
    error: Array
    spikes: Array | None = None
    smoothness: Array | None = None


def sample(
    function: Hoisted,
    as_density: Callable[[Pointwise], Density],
    is_laplace: bool,
    lo: Array,
    hi: Array,
    motion: Motion | None = None,
) -> Sampled:
    """A rule for x from lo to hi, which are real or have one imaginary part.

    Given the `motion` of a derivative, the rule serves the density's slope too.
    """
    density = as_density(function)
    start = density.start
    trusted = density.trusted
    is_complex = jnp.iscomplexobj(lo)
    assert trusted is not None
    origin = 0.0 if is_laplace else start
    near, far, lift = lax.stop_gradient((lo.real + origin, hi.real + origin, lo.imag))
    log_far = log_size(jnp.maximum(jnp.maximum(-near, far), jnp.abs(lift)))
    log_near = jnp.where(near > 0, log_size(near), log_far - 12)
    probes = jnp.exp(jnp.linspace(log_near, log_size(far), PROBES))
    probes = jnp.where(near > 0, probes, jnp.linspace(near, far, PROBES))[:, None]
    core = (-log_far - 6, 8 - log_near) if is_laplace else (log_near - 16, log_far + 24)
    if density.length is not None:
        log_length = jnp.log(density.length)
        core = (jnp.minimum(core[0], log_length - 6), log_length + 12)

    def offsets_at(w: Array) -> Array:
        return jnp.exp(jnp.minimum(density.log_offset(w), LOG_FAR))

    def log_kernels(w: Array) -> Array:
        if is_laplace:
            return -probes * (start + offsets_at(w))
        beyond = jnp.maximum(density.log_offset(w) - LOG_FAR, 0)
        return -log_size(hypot(probes + offsets_at(w), lift)) - beyond

    def points_at(w: Array) -> Array:
        return start + jnp.exp(density.log_offset(jnp.clip(w, *trusted)))

    slope = None
    if motion and any(motion.parameters):
        slope = DensitySlope(function, as_density, motion)

    def log_integrands(w: Array) -> Array:
        rows = [density.continued(w)[0], *([slope.log_measure_to_fit(w)] if slope else [])]
        return jnp.concatenate([row + log_kernels(w) for row in rows])

    def phases(w: Array) -> Array:
        turns = jnp.ones(PROBES, near.dtype)
        if is_complex:
            u = offsets_at(w)
            turn = lift * (start + u) if is_laplace else jnp.arctan2(lift, probes[:, 0] + u)
            turns = turns * jnp.exp(-1j * turn)
        parts: list[Pointwise] = [function, *([slope.leading] if slope else [])]
        return jnp.concatenate([_signs(part(points_at(w))) * turns for part in parts])

    breaks = None
    if is_complex and not is_laplace:
        under = jnp.linspace(jnp.maximum(-far, 0), jnp.maximum(-near, 0), UNDER_SPECTRUM)
        breaks = density.variable(under)
    rule = adaptive(log_integrands, core, core, max(1e-13, 32 * eps(near)), phases, breaks)
    log_measure, doubt, guessed = density.continued(rule.nodes)
    values = function(points_at(rule.nodes))
    log_units, amounts = log_measure, _signs(values)
    if slope:
        log_units, amounts, slope_doubt = slope.as_units(rule.nodes, values, log_measure, amounts)

    def worth_of(log_measure: Array) -> tuple[Callable[[Array], Array], Array]:
        """The greatest share of an integral in a measure on the nodes, and in a unit of a gap."""
        kernels = log_kernels(rule.nodes)
        totals = log_sum_exp(log_measure + kernels + rule.log_weights)
        worth = (kernels - totals[:, None]).max(axis=0)

        def share(logs: Array) -> Array:
            return jnp.exp(max_or_nan(log_sum_exp(logs + kernels + rule.log_weights) - totals))

        return share, jnp.maximum(worth[1:], worth[:-1])

    offsets = offsets_at(rule.nodes)
    inside = start + offsets_at(jnp.clip(rule.nodes, *trusted))
    at_ends = jnp.full_like(offsets, LOG_ZERO).at[jnp.array([0, -1])].set(0)

    def error_and_spikes() -> tuple[Array, Array]:
        share, worth = worth_of(log_measure)
        log_tails = jnp.where(values == 0, LOG_ZERO, log_measure)  # 0 is continued as 0
        ends = share(log_tails + at_ends)
        error = rule.error + 16 * ends + share(log_tails + log_abs(jnp.expm1(doubt)))
        if slope:  # a tail that follows the slope's law departs from its own
            log_used = log_units + log_abs(amounts)
            log_departure = jnp.maximum(log_used, log_tails) + log1mexp(abs(log_used - log_tails))
            error += share(jnp.where(doubt > 0, log_departure, LOG_ZERO))
        spikes = find_spikes(function, inside, worth)
        error += spikes.share
        # A node is rounded too, which moves a jump or a steep edge.
        displacements = eps(near) * (NODE_ULPS * (inside - start) + start)
        rises = jnp.nan_to_num(jnp.abs(jnp.diff(function(inside))), posinf=0)
        error += jnp.exp(log_abs(rises) + log_size(displacements[:-1]) + worth).sum()
        if breaks is not None:  # between the probes, a pole may come closer to a panel
            middles = (offsets[1:] + offsets[:-1]) / 2
            spacing = jnp.diff(offsets) + tiny(near)
            along = jnp.maximum(jnp.maximum(near + middles, -far - middles), 0)
            angles = jnp.arcsinh(hypot(along, lift) / (4 * spacing))
            close = (along < far - near) & (near < 0)
            error += 16 * jnp.exp(
                -2 * GAUSS_POINTS * min_or_nan(angles, where=close, initial=jnp.inf)
            )
        terms = log_measure + log_kernels(rule.nodes) + rule.log_weights
        failed = rests_on_guess(terms, guessed).any() | ~(jnp.log(ends) < NEGLIGIBLE)
        failed |= ~(error < max(1e-4, 100 * eps(near) ** 0.5))
        return jnp.where(failed, jnp.nan, error), spikes.points

    error, spikes = detached(error_and_spikes)

    def smoothness() -> Array:
        assert motion
        share, worth = worth_of(log_units)
        first, second = misses_jumps(
            function, slope.first if slope else None, motion, inside, worth
        )
        if slope:
            missed = share(log_units + log_abs(jnp.expm1(slope_doubt)))
            missed += 16 * share(jnp.where(slope_doubt > 0, log_units + at_ends, LOG_ZERO))
            missed += find_spikes(slope.first, inside, worth).share
            first |= ~(missed < 10 * jnp.maximum(error, eps(near) ** 0.5))
        return jnp.where(first, 0, jnp.where(second, 1, 2)).astype(jnp.int32)

    # Far out, a Cauchy node matters only through weight/position: pull both in together.
    log_offsets = density.log_offset(rule.nodes)
    beyond = jnp.maximum(log_offsets - (log_far + 40), 0)
    log_steps = rule.log_weights - (0 if is_laplace else beyond)
    log_offsets = jnp.minimum(log_offsets, LOG_FAR) if is_laplace else log_offsets - beyond
    return Sampled(
        start + jnp.exp(log_offsets),
        log_measure + log_steps,
        log_units + log_steps,
        amounts,
        guessed,
        error,
        spikes,
        detached(smoothness) if motion else jnp.int32(2),
    )


def _signs(values: Array) -> Array:
    """Or phases; 0 for a value that is not finite."""
    usable = jnp.isfinite(values) & (values != 0)
    values = jnp.where(usable, values, 1)
    unit = values / jnp.abs(values) if jnp.iscomplexobj(values) else jnp.sign(values)
    return jnp.where(usable, unit, 0)
