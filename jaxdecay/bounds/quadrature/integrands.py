"""The integrand of one piece of a measure: its terms, its range and its breaks.

All quantities are in units of the interval's half-width, roughly, so that the logarithms stay
small and the result does not depend on the scale of the matrix.
"""

import dataclasses
import math
from typing import NamedTuple

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.numerics import (
    LOG_2,
    LOG_RANGE,
    LOG_ZERO,
    binary_scale,
    eps,
    log_abs,
    log_size,
)
from jaxdecay._core.quadrature import (
    NodeLattice,
    Rule,
    Span,
    split_at,
    trapezoid,
)
from jaxdecay._core.rounding import round_up
from jaxdecay._jax import elementary
from jaxdecay._jax.slopes import logaddexp
from jaxdecay.bounds.quadrature.nodes import Time
from jaxdecay.functions.measures import Atoms, Density, Mixture

QUADRATURE_MARGIN = 3e-4  # covers a kink's error, which the rule's own estimate can miss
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

    @property
    def per_unit(self) -> Array:
        """Multiply by this. XLA merges a chain of quotients, whose denominators may overflow."""
        return 1 / self.unit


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
    has_before = density.start.real < 0
    has_after = density.start.real + length > 0
    cut = xp.where(has_before, xp.minimum(-density.start.real, length), 0)

    def before(t: Array) -> Array:
        return density.log_mass(t) + xp.where(has_before, 0, LOG_ZERO)

    def after(t: Array) -> Array:
        whole = logaddexp(log_abs(cut), t)
        damped = xp.where(has_after, -density.rate * cut, LOG_ZERO)
        return density.log_mass(whole) + (t - whole) + damped

    # An empty part has no mass, on any harmless support.
    harmless = 1.0 if density.length is None else length
    rest = None if density.length is None else xp.where(has_after, length - cut, length)
    kinks = None if density.kinks is None else density.kinks - cut
    return [
        dataclasses.replace(density, log_mass=before, length=xp.where(has_before, cut, harmless)),
        dataclasses.replace(
            density, start=density.start + cut, log_mass=after, length=rest, kinks=kinks
        ),
    ]


def length_of(density: Density) -> Array | float:
    return math.inf if density.length is None else density.length


def atom_terms(atoms: Atoms, frame: Frame) -> tuple[Time, Array]:
    tau = atoms.positions
    log_norm = -tau.real * xp.where(tau.real >= 0, frame.lo, frame.hi)
    log_imag = log_size(tau.imag * frame.unit) if xp.iscomplexobj(tau) else None
    time = Time(tau * frame.unit, log_size(tau.real * frame.unit), log_imag)
    return time, round_up(atoms.log_weights, log_norm)


def density_terms(density: Density, w: Array, lo: Array, hi: Array) -> tuple[Time, Array]:
    """The time at each node, and the log of ‖e^(−τ[lo, hi])‖ times the density's damping."""
    t = density.log_offset(w)
    start = density.start.real
    value = density.start + xp.exp(xp.minimum(t, LOG_RANGE))
    log_real = elementary.log_add_exp(log_abs(start), t)
    log_norm = round_up(-start * lo, -density.damping(t, lo + density.rate))
    if density.length is not None:
        # Below 0, τ = start + u cancels. Count from the nearer end, and allow for the rounding.
        late = t < w - LOG_2
        end = xp.where(late, start + density.length, start)
        step = xp.where(late, -density.length * xp.exp(t - xp.maximum(w, t)), xp.exp(t))
        tau = end + step
        rounding = 4 * eps(w) * xp.abs(end)
        exact = round_up(-tau * xp.where(tau < 0, hi, lo), -density.rate * xp.exp(t))
        exact += rounding * xp.maximum(-lo, hi)
        value = xp.where(start < 0, tau + (density.start - start), value)
        size = xp.where(start < 0, xp.abs(tau) + rounding, 1)
        log_real = xp.where(start < 0, log_size(size), log_real)
        log_norm = xp.where(start < 0, exact, log_norm)
    elif density.trusted is not None:  # not cut at 0
        far = log_size(start) + LOG_RANGE
        tau = start + xp.exp(xp.minimum(t, far))
        crossing = log_size(xp.abs(tau) - 4 * eps(w) * start) + xp.maximum(t - far, 0)
        log_real = xp.where(start < 0, crossing, log_real)
        log_norm = round_up(log_norm, xp.maximum(-tau, 0) * (hi - lo))
    if not xp.iscomplexobj(density.start):
        return Time(value, log_real), log_norm
    return Time(value, log_real, xp.full_like(w, log_size(density.start.imag))), log_norm


def laplace_core(density: Density, lo: Array, hi: Array, distance: Array) -> Span:
    """A range of log τ outside which the integrand is a power of τ, or negligible."""
    rate = xp.abs(lo + density.rate)
    width = xp.maximum(hi - lo, 1)
    left = -xp.log(rate + width) - 4
    if density.length is not None:
        steepness = 1 + distance + density.length * (rate + width)
        log_length = xp.log(density.length)
        outer = xp.log(steepness) + 4
        # Far entries peak within length/steepness of the end with the greater |τ|.
        left = xp.where(density.start.real < 0, xp.minimum(left, log_length - outer), left)
        return including_scales(density, left, log_length + outer)
    log_time = -log_size(rate)
    # e^(1/x) peaks at τ = 1/rate², far beyond the others.
    peak = log_time + xp.maximum(log_time - _scale(density), 0)
    damped = xp.maximum(log_time + xp.log(distance + 1e4), peak) + 4
    return including_scales(density, left, xp.where(rate > 0, damped, 2 * xp.log1p(distance) + 12))


def _scale(density: Density) -> Array | float:
    return xp.inf if density.log_scale is None else density.log_scale


def including_scales(density: Density, left: Array, right: Array) -> Span:
    if density.log_scale is not None:
        left = xp.fmin(left, xp.maximum(density.log_scale - 4, left - 60))
        if density.length is None:
            right = xp.fmax(right, xp.minimum(density.log_scale + 8, right + 60))
    if density.length is not None:
        left = xp.minimum(left, xp.log(density.length) - 4)
    return left, right


def jump_offsets(density: Density, jumps: Array | None) -> Array | None:
    """The offsets at which |τ| takes one of the values `jumps`. The support may hold τ < 0."""
    return None if jumps is None else xp.concatenate([jumps, -jumps]) - density.start.real


def breaks_of(density: Density, jumps: Array | None) -> Array | None:
    offsets = [part for part in (density.kinks, jumps) if part is not None]
    return density.variable(xp.concatenate(offsets)) if offsets else None


def fixed_rule(density: Density, lattice: NodeLattice, jumps: Array | None) -> Rule:
    breaks = breaks_of(density, jumps)
    return trapezoid(lattice) if breaks is None else split_at(lattice, breaks)


def believed(rule: Rule) -> Array:
    return xp.asarray(rule.error) < WORST_ADAPTIVE_ERROR
