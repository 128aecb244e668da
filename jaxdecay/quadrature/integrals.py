"""Kernels integrated against a function's measure, in logarithms and rounded upward.

All quantities are in units of the interval's half-width, roughly, so that the logarithms stay
small and the result does not depend on the scale of the matrix.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdecay._numerics import (
    LOG_2,
    LOG_HUGE,
    LOG_INFINITY,
    LOG_RANGE,
    LOG_ZERO,
    binary_scale,
    eps,
    hypot,
    log_abs,
    log_size,
    log_sum_exp,
)
from jaxdecay.quadrature.measures import Atoms, Density, Mixture, rests_on_guess
from jaxdecay.quadrature.nodes import Pole, Time, ellipse_angle, real_pole
from jaxdecay.quadrature.rules import (
    Lattice,
    Rule,
    Span,
    adaptive,
    find_bump,
    split_at,
    trapezoid,
    whole_numbers,
)

QUADRATURE_MARGIN = 3e-4  # covers a kink's error, which the rule's own estimate can miss
ROUNDING_ULPS = 24  # allowed for each logarithm, in units of its last place
KINKED_STEPS = 176
SMOOTH_STEPS = 128
LAPLACE_ZOOMS = 5  # the peak narrows like 1/√distance in log τ; in log s it does not
CAUCHY_ZOOMS = 2
ADAPTIVE_TOLERANCE = 2e-5
WORST_ADAPTIVE_ERROR = 0.05  # an estimate past this is not believed


class Frame(NamedTuple):
    """The interval of the spectrum, and a power of two near its half-width."""

    lo: Array
    hi: Array
    unit: Array

    @classmethod
    def around(cls, lo: Array, hi: Array) -> "Frame":
        return cls(lo, hi, binary_scale((hi - lo) / 2))


def round_up(*logs: Any) -> Array:
    """The sum of logarithms, plus an allowance for the rounding in each."""
    sizes = sum(
        jnp.where(jnp.abs(log) < LOG_HUGE, jnp.abs(lax.stop_gradient(log)), 0) for log in logs
    )
    total = jnp.asarray(sum(logs[1:], logs[0]))
    return total + ROUNDING_ULPS * eps(total) * (1 + sizes)


def laplace_converges(mixture: Mixture, frame: Frame) -> Array:
    """Whether the mixture represents the function on this spectrum."""
    ends = [p for p in mixture.pieces if isinstance(p, Density) and p.length is None]
    return jnp.stack([jnp.asarray(mixture.valid), *(frame.lo + p.rate >= 0 for p in ends)]).all()


def cauchy_converges(mixture: Mixture, frame: Frame) -> Array:
    """Whether every density stays to the left of the spectrum."""
    starts = [p.start.real for p in mixture.pieces if isinstance(p, Density)]
    return jnp.stack([jnp.asarray(mixture.valid), *(frame.lo + s >= 0 for s in starts)]).all()


def is_real(mixture: Mixture) -> bool:
    """Whether the measure lies on the real axis."""
    places = (p.positions if isinstance(p, Atoms) else p.start for p in mixture.pieces)
    return not any(jnp.iscomplexobj(place) for place in places)


def is_nonnegative(mixture: Mixture) -> Array:
    """Whether a measure on the real axis lies in [0, ∞)."""
    places = (p.positions if isinstance(p, Atoms) else p.start for p in mixture.pieces)
    return jnp.stack([(place >= 0).all() for place in places]).all()


def laplace_integral(
    mixture: Mixture,
    frame: Frame,
    kernel: Callable[[Time], Array],
    distance: Array,
    jumps: Array | None = None,
) -> Array:
    """log ∫ ‖e^(−τ[lo, hi])‖ kernel(τ) |dα|, for one entry; +inf if it does not converge.

    The kernel's times, and the `jumps` among them, are multiplied by `frame.unit`.
    """
    lo, hi, unit = frame.lo / frame.unit, frame.hi / frame.unit, frame.unit

    def integrate(piece: Atoms | Density) -> Array:
        if isinstance(piece, Atoms):
            time, log_weights = atom_terms(piece, frame)
            return log_sum_exp(round_up(log_weights, kernel(time)))
        density = piece.in_units(1 / unit)

        def log_factor(w: Array) -> Array:
            time, log_norm = density_terms(density, w, lo, hi)
            return round_up(log_norm, kernel(time))

        core = laplace_core(density, lo, hi, distance)
        return _integrate(density, log_factor, core, LAPLACE_ZOOMS, jump_offsets(density, jumps))

    total = _log_sum([integrate(piece) for piece in one_sided(mixture)])
    return _or_infinite(total, laplace_converges(mixture, frame))


def cauchy_integral(
    mixture: Mixture,
    frame: Frame,
    kernel: Callable[[Pole], Array],
    distance: Array,
    smooth: bool,
) -> Array:
    """log ∫ kernel(s) |dγ|, for one entry; +inf if it does not converge.

    The kernel's poles are divided by `frame.unit`.
    """
    unit = frame.unit
    lo, hi, half_width = frame.lo / unit, frame.hi / unit, (frame.hi - frame.lo) / (2 * unit)

    def integrate(piece: Atoms | Density) -> Array:
        if isinstance(piece, Atoms):
            s = piece.positions / unit
            if jnp.iscomplexobj(s):
                pole = _complex_pole(lo + s.real, hi + s.real, s.imag, half_width)
            else:
                gap = jnp.maximum(jnp.maximum(lo + s, -(hi + s)), 0)
                pole = real_pole(log_size(gap), jnp.log(half_width))._replace(log_shift=log_abs(s))
            return log_sum_exp(round_up(piece.log_weights, kernel(pole._replace(point=-s))))
        density = piece.in_units(unit)
        near = jnp.maximum(lo + density.start.real, 0)
        log_near = log_abs(hypot(near, density.start.imag))

        def log_factor(w: Array) -> Array:
            t = density.log_offset(w)
            if not jnp.iscomplexobj(density.start):
                pole = real_pole(jnp.logaddexp(log_near, t), jnp.log(half_width))
                return kernel(pole._replace(log_shift=jnp.logaddexp(log_abs(density.start), t)))
            # Far out the pole is as good as real, and its distance would overflow.
            beyond = jnp.maximum(t - (jnp.maximum(log_near, 0) + 30), 0)
            real = near + jnp.exp(t - beyond)
            pole = _complex_pole(real, real + 2 * half_width, density.start.imag, half_width)
            growing = ("log_to_lo", "log_to_hi", "log_gap", "angle")
            return kernel(pole._replace(**{k: getattr(pole, k) + beyond for k in growing}))

        # At a spectrum that ends on the cut, the kernel's own scale h/d² comes first.
        inner = jnp.where(log_near > -LOG_HUGE, log_near, -2 * jnp.log1p(distance) - 6)
        left, right = jnp.minimum(inner, 0) - jnp.log1p(distance) - 5, jnp.maximum(log_near, 0) + 8
        if density.length is not None:
            right = jnp.log(density.length) + 5
        core = _including_scales(density, left, right)
        plain = smooth and density.kinks is None and density.trusted is None
        return _integrate(density, log_factor, core, 0 if plain else CAUCHY_ZOOMS, None)

    total = _log_sum([integrate(piece) for piece in mixture.pieces])
    return _or_infinite(round_up(total, -jnp.log(unit)), cauchy_converges(mixture, frame))


def ray_integral(kernel: Callable[[Array], Array], log_start: Array, core: Span) -> Array:
    """log ∫ k(t) dt over t > e^log_start, from log k as a function of log t.

    Outside `core`, a range of log t, k must be constant to the left and fall like a power.
    """
    density = Density(jnp.zeros_like(log_start), lambda w: w)
    return _log_sum(
        [
            _integrate(
                density, lambda w: kernel(jnp.logaddexp(log_start, w)), core, CAUCHY_ZOOMS, None
            )
        ]
    )


def one_sided(mixture: Mixture) -> list[Atoms | Density]:
    """The pieces, cut at τ = 0: kernels vanish there, which leaves a bump on either side.

    A caller's density stays whole, since its adaptive rule finds both.
    """
    pieces: list[Atoms | Density] = []
    for piece in mixture.pieces:
        whole = isinstance(piece, Atoms) or piece.trusted or not getattr(piece, "straddles", False)
        pieces += [piece] if whole else _cut_at_zero(piece)  # type: ignore[arg-type]
    return pieces


def _cut_at_zero(density: Density) -> list[Density]:
    length = length_of(density)
    has_before, has_after = density.start.real < 0, density.start.real + length > 0
    cut = jnp.where(has_before, jnp.minimum(-density.start.real, length), 0)

    def before(t: Array) -> Array:
        return density.log_mass(t) + jnp.where(has_before, 0, LOG_ZERO)

    def after(t: Array) -> Array:
        whole = jnp.logaddexp(log_abs(cut), t)
        damped = jnp.where(has_after, -density.rate * cut, LOG_ZERO)
        return density.log_mass(whole) + (t - whole) + damped

    # An empty part has no mass, on any harmless support.
    harmless = 1.0 if density.length is None else length
    rest = None if density.length is None else jnp.where(has_after, length - cut, length)
    kinks = None if density.kinks is None else density.kinks - cut
    return [
        dataclasses.replace(density, log_mass=before, length=jnp.where(has_before, cut, harmless)),
        dataclasses.replace(
            density, start=density.start + cut, log_mass=after, length=rest, kinks=kinks
        ),
    ]


def length_of(density: Density) -> Array | float:
    return math.inf if density.length is None else density.length


def _integrate(
    density: Density,
    log_factor: Callable[[Array], Array],
    core: Span,
    zooms: int,
    jumps: Array | None,
) -> Array:
    def log_integrand(w: Array) -> Array:
        return round_up(density.log_measure(w)[0], log_factor(w))

    bump = find_bump(log_integrand, core, zooms) if zooms else whole_numbers(core)
    if density.trusted is None:
        rule = fixed_rule(density, Lattice(bump, KINKED_STEPS if zooms else SMOOTH_STEPS), jumps)
        return rule.log_total(log_integrand(rule.nodes)) + QUADRATURE_MARGIN
    breaks = breaks_of(density, jumps)
    rule = adaptive(lambda w: log_integrand(w)[None], core, bump, ADAPTIVE_TOLERANCE, breaks=breaks)
    values = log_integrand(rule.nodes)
    guessed = rests_on_guess(values + rule.log_weights, density.log_measure(rule.nodes)[1])
    total = rule.log_total(values) + rule.error + QUADRATURE_MARGIN
    return jnp.where(believed(rule) & ~guessed, total, jnp.inf)


def believed(rule: Rule) -> Array:
    return jnp.asarray(rule.error) < WORST_ADAPTIVE_ERROR


def fixed_rule(density: Density, lattice: Lattice, jumps: Array | None) -> Rule:
    breaks = breaks_of(density, jumps)
    return trapezoid(lattice) if breaks is None else split_at(lattice, breaks)


def breaks_of(density: Density, jumps: Array | None) -> Array | None:
    offsets = [part for part in (density.kinks, jumps) if part is not None]
    return density.variable(jnp.concatenate(offsets)) if offsets else None


def jump_offsets(density: Density, jumps: Array | None) -> Array | None:
    """The offsets at which |τ| takes one of the values `jumps`. The support may hold τ < 0."""
    return None if jumps is None else jnp.concatenate([jumps, -jumps]) - density.start.real


def atom_terms(atoms: Atoms, frame: Frame) -> tuple[Time, Array]:
    tau = atoms.positions
    log_norm = -tau.real * jnp.where(tau.real >= 0, frame.lo, frame.hi)
    log_imag = log_size(tau.imag * frame.unit) if jnp.iscomplexobj(tau) else None
    time = Time(tau * frame.unit, log_size(tau.real * frame.unit), log_imag)
    return time, round_up(atoms.log_weights, log_norm)


def density_terms(density: Density, w: Array, lo: Array, hi: Array) -> tuple[Time, Array]:
    """The time at each node, and the log of ‖e^(−τ[lo, hi])‖ times the density's damping."""
    t, start = density.log_offset(w), density.start.real
    value = density.start + jnp.exp(jnp.minimum(t, LOG_RANGE))
    log_real = jnp.logaddexp(log_abs(start), t)
    log_norm = round_up(-start * lo, -density.damping(t, lo + density.rate))
    if density.length is not None:
        # Below 0, τ = start + u cancels. Count from the nearer end, and allow for the rounding.
        late = t < w - LOG_2
        end = jnp.where(late, start + density.length, start)
        step = jnp.where(late, -density.length * jnp.exp(t - jnp.maximum(w, t)), jnp.exp(t))
        tau, rounding = end + step, 4 * eps(w) * jnp.abs(end)
        exact = round_up(-tau * jnp.where(tau < 0, hi, lo), -density.rate * jnp.exp(t))
        exact += rounding * jnp.maximum(-lo, hi)
        value = jnp.where(start < 0, tau + (density.start - start), value)
        size = jnp.where(start < 0, jnp.abs(tau) + rounding, 1)
        log_real = jnp.where(start < 0, log_size(size), log_real)
        log_norm = jnp.where(start < 0, exact, log_norm)
    elif density.trusted is not None:  # not cut at 0
        far = log_size(start) + LOG_RANGE
        tau = start + jnp.exp(jnp.minimum(t, far))
        crossing = log_size(jnp.abs(tau) - 4 * eps(w) * start) + jnp.maximum(t - far, 0)
        log_real = jnp.where(start < 0, crossing, log_real)
        log_norm = round_up(log_norm, jnp.maximum(-tau, 0) * (hi - lo))
    if not jnp.iscomplexobj(density.start):
        return Time(value, log_real), log_norm
    return Time(value, log_real, jnp.full_like(w, log_size(density.start.imag))), log_norm


def laplace_core(density: Density, lo: Array, hi: Array, distance: Array) -> Span:
    """A range of log τ outside which the integrand is a power of τ, or negligible."""
    rate = jnp.abs(lo + density.rate)
    left = -jnp.log(rate + (hi - lo)) - 4
    if density.length is not None:
        steepness = 1 + distance + density.length * (rate + hi - lo)
        log_length, outer = jnp.log(density.length), jnp.log(steepness) + 4
        # Far entries peak within length/steepness of the end with the greater |τ|.
        left = jnp.where(density.start.real < 0, jnp.minimum(left, log_length - outer), left)
        return _including_scales(density, left, log_length + outer)
    log_time = -log_size(rate)
    # e^(1/x) peaks at τ = 1/rate², far beyond the others.
    peak = log_time + jnp.maximum(log_time - _scale(density), 0)
    damped = jnp.maximum(log_time + jnp.log(distance + 1e4), peak) + 4
    return _including_scales(
        density, left, jnp.where(rate > 0, damped, 2 * jnp.log1p(distance) + 12)
    )


def _scale(density: Density) -> Array | float:
    return jnp.inf if density.log_scale is None else density.log_scale


def _including_scales(density: Density, left: Array, right: Array) -> Span:
    if density.log_scale is not None:
        left = jnp.minimum(left, jnp.maximum(density.log_scale - 4, left - 60))
        if density.length is None:
            right = jnp.maximum(right, jnp.minimum(density.log_scale + 8, right + 60))
    if density.length is not None:
        left = jnp.minimum(left, jnp.log(density.length) - 4)
    return left, right


def _complex_pole(to_lo: Array, to_hi: Array, imag: Array, half_width: Array) -> Pole:
    gap = jnp.maximum(jnp.maximum(to_lo, -to_hi), 0)
    log_to_lo, log_to_hi, log_gap = (log_size(hypot(x, imag)) for x in (to_lo, to_hi, gap))
    angle = ellipse_angle(to_lo, to_hi, imag, half_width)
    return Pole(log_to_lo, log_to_hi, log_gap, jnp.log(half_width), angle, is_real=False)


def _log_sum(logs: list[Array]) -> Array:
    """The sum of pieces, with +inf as a large number so that derivatives stay finite."""
    return functools.reduce(
        jnp.logaddexp, [jnp.where(log == jnp.inf, LOG_INFINITY, log) for log in logs]
    )


def _or_infinite(log: Array, converges: Array) -> Array:
    return jnp.where(converges & ~(log > LOG_HUGE), log, jnp.inf)
