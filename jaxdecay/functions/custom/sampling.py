"""A caller's density as a finite sum, with the checks that stand in for a proof."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdecay._numerics import (
    eps,
    hypot,
    log_abs,
    log_size,
    log_sum_exp,
    max_or_nan,
    min_or_nan,
    tiny,
)
from jaxdecay._tracing import detached
from jaxdecay.functions.custom.hoisted import Hoisted
from jaxdecay.functions.custom.spikes import find_spikes
from jaxdecay.quadrature.measures import Density, rests_on_guess
from jaxdecay.quadrature.rules import GAUSS_POINTS, NEGLIGIBLE, adaptive

PROBES = 8  # values of x at which the sum is made to match the integral
UNDER_SPECTRUM = 96  # panels where a Cauchy density runs beneath a spectrum off the axis
NODE_ULPS = 64  # of an offset, which is the exponential of a rounded logarithm
LOG_FAR = 60.0  # of an offset past which nothing but its logarithm is used


class Sampled(NamedTuple):
    """Nodes, logs of the weights' moduli, their signs or phases, and which are guesses.

    The `error` is a share of the integral of the moduli; NaN if it cannot be believed.
    `spikes` are points where the density may hide more than the nodes show.
    """

    positions: Array
    log_weights: Array
    phases: Array
    guessed: Array
    error: Array
    spikes: Array | None = None


def sample(function: Hoisted, density: Density, is_laplace: bool, lo: Array, hi: Array) -> Sampled:
    """A rule for x from lo to hi, which are real or have one imaginary part."""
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

    def signs(w: Array) -> Array:
        values = function(start + jnp.exp(density.log_offset(jnp.clip(w, *trusted))))
        usable = jnp.isfinite(values) & (values != 0)
        values = jnp.where(usable, values, 1)
        unit = values / jnp.abs(values) if jnp.iscomplexobj(values) else jnp.sign(values)
        return jnp.where(usable, unit, 0)

    def phases(w: Array) -> Array:
        if not is_complex:
            return signs(w)
        u = offsets_at(w)
        turn = lift * (start + u) if is_laplace else jnp.arctan2(lift, probes[:, 0] + u)
        return signs(w) * jnp.exp(-1j * turn)

    breaks = None
    if is_complex and not is_laplace:
        under = jnp.linspace(jnp.maximum(-far, 0), jnp.maximum(-near, 0), UNDER_SPECTRUM)
        breaks = density.variable(under)
    rule = adaptive(
        lambda w: density.continued(w)[0] + log_kernels(w),
        core,
        core,
        max(1e-13, 32 * eps(near)),
        phases,
        breaks,
    )
    log_measure, doubt, guessed = density.continued(rule.nodes)

    def error_and_spikes() -> tuple[Array, Array]:
        kernels = log_kernels(rule.nodes)
        offsets = offsets_at(rule.nodes)
        terms = log_measure + kernels + rule.log_weights
        totals = log_sum_exp(terms)

        def share(logs: Array) -> Array:
            return jnp.exp(max_or_nan(log_sum_exp(logs) - totals))

        ends = share(terms[:, jnp.array([0, -1])])
        error = rule.error + 16 * ends + share(terms + log_abs(jnp.expm1(doubt)))
        inside = start + offsets_at(jnp.clip(rule.nodes, *trusted))
        worth = (kernels - totals[:, None]).max(axis=0)
        worth = jnp.maximum(worth[1:], worth[:-1])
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
        failed = rests_on_guess(terms, guessed).any() | ~(jnp.log(ends) < NEGLIGIBLE)
        failed |= ~(error < max(1e-4, 100 * eps(near) ** 0.5))
        return jnp.where(failed, jnp.nan, error), spikes.points

    # Far out, a Cauchy node matters only through weight/position: pull both in together.
    log_offsets = density.log_offset(rule.nodes)
    beyond = jnp.maximum(log_offsets - (log_far + 40), 0)
    log_weights = log_measure + rule.log_weights - (0 if is_laplace else beyond)
    log_offsets = jnp.minimum(log_offsets, LOG_FAR) if is_laplace else log_offsets - beyond
    positions = start + jnp.exp(log_offsets)
    return Sampled(positions, log_weights, signs(rule.nodes), guessed, *detached(error_and_spikes))
