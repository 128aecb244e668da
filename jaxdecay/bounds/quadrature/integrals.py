"""Kernels integrated against a function's measure, for one entry, in logs and rounded upward."""

import functools
import math
from collections.abc import Callable

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.numerics import LOG_HUGE, LOG_INFINITY, log_abs, log_size, log_sum_exp
from jaxdecay._core.quadrature import (
    NodeLattice,
    Span,
    adaptive,
    find_bump,
    find_bump_lazily,
    trapezoid,
    whole_numbers,
)
from jaxdecay._core.rounding import round_up
from jaxdecay._jax import elementary
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._jax.slopes import hypot, logaddexp
from jaxdecay.bounds.quadrature.integrands import (
    ADAPTIVE_TOLERANCE,
    QUADRATURE_MARGIN,
    Frame,
    atom_terms,
    believed,
    breaks_of,
    density_terms,
    fixed_rule,
    including_scales,
    jump_offsets,
    laplace_core,
    one_sided,
)
from jaxdecay.bounds.quadrature.nodes import Pole, Time, real_pole
from jaxdecay.functions.measures import Atoms, Density, Mixture, rests_on_guess
from jaxdecay.functions.regions import ellipse_angle

KINKED_STEPS = 176
SMOOTH_STEPS = 128
LAPLACE_ZOOMS = 5  # the peak narrows like 1/√distance in log τ; in log s it does not
CAUCHY_ZOOMS = 2
COARSE_STEPS = 48
COARSE_TAIL_STEPS = 16
GREATEST_SHARE = 0.3  # of a coarse sum in one node; a Gaussian then has 1.3 nodes to its deviation


def laplace_converges(mixture: Mixture, frame: Frame) -> Array:
    """Whether the mixture represents the function on this spectrum."""
    ends = [p for p in mixture.pieces if isinstance(p, Density) and p.length is None]
    return xp.stack([xp.asarray(mixture.valid), *(frame.lo + p.rate >= 0 for p in ends)]).all()


def cauchy_converges(mixture: Mixture, frame: Frame) -> Array:
    """Whether every density stays to the left of the spectrum."""
    starts = [p.start.real for p in mixture.pieces if isinstance(p, Density)]
    return xp.stack([xp.asarray(mixture.valid), *(frame.lo + s >= 0 for s in starts)]).all()


def is_real(mixture: Mixture) -> bool:
    """Whether the measure lies on the real axis."""
    places = (p.positions if isinstance(p, Atoms) else p.start for p in mixture.pieces)
    return not any(xp.iscomplexobj(place) for place in places)


def is_nonnegative(mixture: Mixture) -> Array:
    """Whether a measure on the real axis lies in [0, ∞)."""
    places = (p.positions if isinstance(p, Atoms) else p.start for p in mixture.pieces)
    return xp.stack([(place >= 0).all() for place in places]).all()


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
    lo, hi = frame.lo * frame.per_unit, frame.hi * frame.per_unit

    def integrate(piece: Atoms | Density) -> Array:
        if isinstance(piece, Atoms):
            time, log_weights = atom_terms(piece, frame)
            return log_sum_exp(round_up(log_weights, kernel(time)))
        density = piece.in_units(frame.per_unit)

        def log_factor(w: Array) -> Array:
            time, log_norm = density_terms(density, w, lo, hi)
            return round_up(log_norm, kernel(time))

        core = laplace_core(density, lo, hi, distance)
        return _integrate(density, log_factor, core, LAPLACE_ZOOMS, jump_offsets(density, jumps))

    total = _log_sum([integrate(piece) for piece in one_sided(mixture)])
    return _or_infinite(total, laplace_converges(mixture, frame))


def suits_coarse_rule(mixture: Mixture) -> bool:
    """Whether the measure is one smooth density of the library's own, on a real half-line."""
    density, *others = mixture.pieces
    if others or isinstance(density, Atoms) or not is_real(mixture) or density.straddles:
        return False
    return density.length is None and density.kinks is None and density.trusted is None


def coarse_integral(
    mixture: Mixture, frame: Frame, kernel: Callable[[Time], Array], distance: Array
) -> tuple[Array, Array]:
    """`laplace_integral` from a quarter of the samples, and the latest time that matters to it.

    The integral is +inf unless the nodes resolve its peak.
    """
    (piece,) = mixture.pieces
    lo = frame.lo * frame.per_unit
    hi = frame.hi * frame.per_unit
    assert isinstance(piece, Density)
    density = piece.in_units(frame.per_unit)

    def log_integrand(w: Array) -> Array:
        time, log_norm = density_terms(density, w, lo, hi)
        return round_up(density.log_measure(w)[0], log_norm, kernel(time))

    core = laplace_core(density, lo, hi, distance)
    left, right = find_bump_lazily(log_integrand, core, LAPLACE_ZOOMS)
    rule = trapezoid(NodeLattice((left, right), COARSE_STEPS, COARSE_TAIL_STEPS))
    values = log_integrand(rule.nodes)
    total = rule.log_total(values)
    is_resolved = max_or_nan(values + rule.log_weights) <= total + math.log(GREATEST_SHARE)
    is_trusted = is_resolved & (density.start >= 0) & laplace_converges(mixture, frame)
    return _or_infinite(total + QUADRATURE_MARGIN, is_trusted), density.start + xp.exp(right)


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
    lo = frame.lo * frame.per_unit
    hi = frame.hi * frame.per_unit
    half_width = (frame.hi - frame.lo) / 2 * frame.per_unit

    def integrate(piece: Atoms | Density) -> Array:
        if isinstance(piece, Atoms):
            s = piece.positions * frame.per_unit
            if xp.iscomplexobj(s):
                pole = _complex_pole(lo + s.real, hi + s.real, s.imag, half_width)
            else:
                gap = xp.maximum(xp.maximum(lo + s, -(hi + s)), 0)
                pole = real_pole(log_size(gap), xp.log(half_width))._replace(log_shift=log_abs(s))
            return log_sum_exp(round_up(piece.log_weights, kernel(pole._replace(point=-s))))
        density = piece.in_units(unit)
        near = xp.maximum(lo + density.start.real, 0)
        log_near = log_abs(hypot(near, density.start.imag))

        def log_factor(w: Array) -> Array:
            t = density.log_offset(w)
            if not xp.iscomplexobj(density.start):
                pole = real_pole(elementary.log_add_exp(log_near, t), xp.log(half_width))
                return kernel(
                    pole._replace(log_shift=elementary.log_add_exp(log_abs(density.start), t))
                )
            # Far out the pole is as good as real, and its distance would overflow.
            beyond = xp.maximum(t - (xp.maximum(log_near, 0) + 30), 0)
            real = near + xp.exp(t - beyond)
            pole = _complex_pole(real, real + 2 * half_width, density.start.imag, half_width)
            growing = ("log_to_lo", "log_to_hi", "log_gap", "angle")
            return kernel(pole._replace(**{k: getattr(pole, k) + beyond for k in growing}))

        # At a spectrum that ends on the cut, the kernel's own scale h/d² comes first.
        inner = xp.where(log_near > -LOG_HUGE, log_near, -2 * xp.log1p(distance) - 6)
        left, right = xp.minimum(inner, 0) - xp.log1p(distance) - 5, xp.maximum(log_near, 0) + 8
        if density.length is not None:
            right = xp.log(density.length) + 5
        core = including_scales(density, left, right)
        plain = smooth and density.kinks is None and density.trusted is None
        return _integrate(density, log_factor, core, 0 if plain else CAUCHY_ZOOMS, None)

    total = _log_sum([integrate(piece) for piece in mixture.pieces])
    return _or_infinite(round_up(total, -xp.log(unit)), cauchy_converges(mixture, frame))


def ray_integral(kernel: Callable[[Array], Array], log_start: Array, core: Span) -> Array:
    """log ∫ k(t) dt over t > e^log_start, from log k as a function of log t.

    Outside `core`, a range of log t, k must be constant to the left and fall like a power.
    """
    density = Density(xp.zeros_like(log_start), lambda w: w)
    return _log_sum(
        [_integrate(density, lambda w: kernel(logaddexp(log_start, w)), core, CAUCHY_ZOOMS, None)]
    )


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
        rule = fixed_rule(
            density, NodeLattice(bump, KINKED_STEPS if zooms else SMOOTH_STEPS), jumps
        )
        return rule.log_total(log_integrand(rule.nodes)) + QUADRATURE_MARGIN
    breaks = breaks_of(density, jumps)
    rule = adaptive(lambda w: log_integrand(w)[None], core, bump, ADAPTIVE_TOLERANCE, breaks=breaks)
    values = log_integrand(rule.nodes)
    guessed = rests_on_guess(values + rule.log_weights, density.log_measure(rule.nodes)[1])
    total = rule.log_total(values) + rule.error + QUADRATURE_MARGIN
    return xp.where(believed(rule) & ~guessed, total, xp.inf)


def _complex_pole(to_lo: Array, to_hi: Array, imag: Array, half_width: Array) -> Pole:
    gap = xp.maximum(xp.maximum(to_lo, -to_hi), 0)
    log_to_lo, log_to_hi, log_gap = (log_size(hypot(x, imag)) for x in (to_lo, to_hi, gap))
    angle = ellipse_angle(to_lo, to_hi, imag, half_width)
    return Pole(log_to_lo, log_to_hi, log_gap, xp.log(half_width), angle, is_real=False)


def _log_sum(logs: list[Array]) -> Array:
    """The sum of pieces, with +inf as a large number so that derivatives stay finite."""
    return functools.reduce(logaddexp, [xp.where(log == xp.inf, LOG_INFINITY, log) for log in logs])


def _or_infinite(log: Array, converges: Array) -> Array:
    return xp.where(converges & ~(log > LOG_HUGE), log, xp.inf)
