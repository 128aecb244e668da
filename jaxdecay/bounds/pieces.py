"""A measure as a bound integrates it: point masses, and densities along a real variable w.

Everything is in the frame's unit. A Laplace measure's weights include ‖e^(−τ[lo, hi])‖, so that its
kernels are at most 1.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.numerics import LOG_2, LOG_HUGE, LOG_RANGE, LOG_ZERO, eps, log_abs, log_size
from jaxdecay._core.quadrature import Span
from jaxdecay._core.rounding import round_up
from jaxdecay._jax import elementary
from jaxdecay._jax.slopes import hypot, logaddexp
from jaxdecay.bounds.flags import all_of
from jaxdecay.bounds.points import Frame, Pole, Time, complex_pole, real_pole
from jaxdecay.functions.measures import Atoms, Density, Mixture


class PointMasses(NamedTuple):
    """Times or poles along a first axis, with their weights."""

    points: Any
    log_weights: Array


class Line(NamedTuple):
    """A density along the variable w.

    Attributes:
        density: The density itself.
        at: For an array of w, it gives the times or poles, and the log of the weight per unit of w.
        core: The range of w outside which the integrand is an exponential, or negligible.
        breaks: The w at which the density or a kernel is not smooth, along a first axis.
    """

    density: Density
    at: Callable[[Array], tuple[Any, Array]]
    core: Span
    breaks: Array | None


class Shift(NamedTuple):
    """A real s is value · e^log_excess. The excess is 0 until s dwarfs the matrix."""

    value: Array
    log_excess: Array


def laplace_pieces(
    mixture: Mixture, frame: Frame, distances: Array, jumps: Array | None = None
) -> Iterator[PointMasses | Line]:
    """Yield the pieces for entries at these distances, whose kernels jump at the |τ| in `jumps`."""
    lo, hi = frame.lo * frame.per_unit, frame.hi * frame.per_unit

    def along(density: Density) -> Line:
        def at(w: Array) -> tuple[Time, Array]:
            time, log_norm = _density_terms(density, w, lo, hi)
            return time, round_up(density.log_measure(w)[0], log_norm)

        offsets = None if jumps is None else xp.concatenate([jumps, -jumps]) - density.start.real
        core = xp.broadcast_arrays(*_laplace_core(density, lo, hi, distances), distances)
        return Line(density, at, (core[0], core[1]), _breaks(density, offsets, distances))

    for piece in _one_sided(mixture):
        if isinstance(piece, Atoms):
            yield PointMasses(*_atom_terms(_spread(piece, distances), frame))
        else:
            yield along(piece.in_units(frame.per_unit))


def cauchy_pieces(mixture: Mixture, frame: Frame, distances: Array) -> Iterator[PointMasses | Line]:
    """Yield the pieces for entries at these distances. The weights refer to (M + s)/unit."""
    lo, hi = frame.lo * frame.per_unit, frame.hi * frame.per_unit
    half_width = (frame.hi - frame.lo) / 2 * frame.per_unit

    def at_atoms(s: Array) -> Pole:
        if xp.iscomplexobj(s):
            return complex_pole(lo + s.real, hi + s.real, s.imag, half_width)._replace(point=-s)
        gap = xp.maximum(xp.maximum(lo + s, -(hi + s)), 0)
        return real_pole(log_size(gap), xp.log(half_width))._replace(log_shift=log_abs(s), point=-s)

    def along(density: Density) -> Line:
        near = xp.maximum(lo + density.start.real, 0)
        log_near = log_abs(hypot(near, density.start.imag))

        def pole_at(t: Array) -> Pole:
            if not xp.iscomplexobj(density.start):
                pole = real_pole(elementary.log_add_exp(log_near, t), xp.log(half_width))
                if not density.from_zero:
                    t = elementary.log_add_exp(log_abs(density.start), t)
                return pole._replace(log_shift=t)
            # Far out the pole is as good as real, and its distance would overflow.
            beyond = xp.maximum(t - (xp.maximum(log_near, 0) + 30), 0)
            real = near + xp.exp(t - beyond)
            pole = complex_pole(real, real + 2 * half_width, density.start.imag, half_width)
            growing = ("log_to_lo", "log_to_hi", "log_gap", "angle")
            return pole._replace(**{name: getattr(pole, name) + beyond for name in growing})

        def at(w: Array) -> tuple[Pole, Array]:
            return pole_at(density.log_offset(w)), round_up(density.log_measure(w)[0])

        # At a spectrum that ends on the cut, the kernel's own scale h/d² comes first.
        inner = xp.where(log_near > -LOG_HUGE, log_near, -2 * xp.log1p(distances) - 6)
        left = xp.minimum(inner, 0) - xp.log1p(distances) - 5
        right = (
            xp.maximum(log_near, 0) + 8 if density.length is None else xp.log(density.length) + 5
        )
        core = _including_scales(density, left, right)
        return Line(density, at, core, _breaks(density, None, distances))

    for piece in mixture.pieces:
        if isinstance(piece, Atoms):
            positions, log_weights = _spread(piece, distances)
            yield PointMasses(at_atoms(positions * frame.per_unit), round_up(log_weights))
        else:
            yield along(piece.in_units(frame.unit))


def shift_pieces(mixture: Mixture, frame: Frame, diagonal: Array) -> Iterator[PointMasses | Line]:
    """Yield the pieces of a real Cauchy measure for all entries, with no need of the spectrum.

    The least eigenvalue must lie above the rounding of this `diagonal`, in the frame's unit.
    """

    def along(density: Density) -> Line:
        sizes = xp.abs(diagonal + density.start)
        log_far = xp.maximum(log_size(sizes.max()), 0)

        def at(w: Array) -> tuple[Shift, Array]:
            t = density.log_offset(w)
            excess = xp.maximum(t - (log_far + LOG_RANGE / 2), 0)
            offset = xp.exp(xp.minimum(t, log_far + LOG_RANGE / 2))
            return Shift(density.start + offset, excess), round_up(density.log_measure(w)[0])

        left = log_size(sizes.min()) + math.log(eps(sizes) / sizes.size) - 5
        right = log_far + 8 if density.length is None else xp.log(density.length) + 5
        core = _including_scales(density, left, right)
        return Line(density, at, core, _breaks(density, None, log_far))

    for piece in mixture.pieces:
        if isinstance(piece, Atoms):
            shifts = piece.positions * frame.per_unit
            yield PointMasses(Shift(shifts, xp.zeros_like(shifts)), round_up(piece.log_weights))
        else:
            yield along(piece.in_units(frame.unit))


def laplace_converges(mixture: Mixture, frame: Frame) -> Array:
    """Return whether the mixture represents the function on this spectrum."""
    ends = [p for p in mixture.pieces if isinstance(p, Density) and p.length is None]
    return all_of([mixture.valid, *(frame.lo + p.rate >= 0 for p in ends)])


def cauchy_converges(mixture: Mixture, frame: Frame) -> Array:
    """Return whether every density stays to the left of the spectrum."""
    starts = [p.start.real for p in mixture.pieces if isinstance(p, Density)]
    return all_of([mixture.valid, *(frame.lo + s >= 0 for s in starts)])


def _spread(atoms: Atoms, entries: Array) -> Atoms:
    """Give the atoms an axis of length 1 for each of the entries' axes."""
    return Atoms(*(x.reshape(-1, *(1,) * entries.ndim) for x in atoms))


def _breaks(density: Density, jumps: Array | None, entries: Array) -> Array | None:
    kinks = None if density.kinks is None else density.kinks.reshape(-1, *(1,) * entries.ndim)
    offsets = [
        xp.broadcast_to(x, (len(x), *entries.shape)) for x in (kinks, jumps) if x is not None
    ]
    return density.variable(xp.concatenate(offsets)) if offsets else None


def _one_sided(mixture: Mixture) -> list[Atoms | Density]:
    """The pieces, cut at τ = 0: kernels vanish there, which leaves a bump on either side.

    A caller's density stays whole, since its adaptive rule finds both.
    """
    pieces: list[Atoms | Density] = []
    for piece in mixture.pieces:
        if isinstance(piece, Density) and piece.straddles and not piece.trusted:
            pieces += _cut_at_zero(piece)
        else:
            pieces.append(piece)
    return pieces


def _cut_at_zero(density: Density) -> list[Density]:
    length = math.inf if density.length is None else density.length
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


def _atom_terms(atoms: Atoms, frame: Frame) -> tuple[Time, Array]:
    tau = atoms.positions
    log_norm = -tau.real * xp.where(tau.real >= 0, frame.lo, frame.hi)
    log_imag = log_size(tau.imag * frame.unit) if xp.iscomplexobj(tau) else None
    time = Time(tau * frame.unit, log_size(tau.real * frame.unit), log_imag)
    return time, round_up(atoms.log_weights, log_norm)


def _density_terms(density: Density, w: Array, lo: Array, hi: Array) -> tuple[Time, Array]:
    """The time at each node, and the log of ‖e^(−τ[lo, hi])‖ times the density's damping."""
    t = density.log_offset(w)
    start = density.start.real
    value = density.start + xp.exp(xp.minimum(t, LOG_RANGE))
    log_real = t if density.from_zero else elementary.log_add_exp(log_abs(start), t)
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


def _laplace_core(density: Density, lo: Array, hi: Array, distance: Array) -> Span:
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
        return _including_scales(density, left, log_length + outer)
    log_time = -log_size(rate)
    # e^(1/x) peaks at τ = 1/rate², far beyond the others.
    peak = log_time + xp.maximum(log_time - _scale(density), 0)
    damped = xp.maximum(log_time + xp.log(distance + 1e4), peak) + 4
    return _including_scales(density, left, xp.where(rate > 0, damped, 2 * xp.log1p(distance) + 12))


def _scale(density: Density) -> Array | float:
    return xp.inf if density.log_scale is None else density.log_scale


def _including_scales(density: Density, left: Array, right: Array) -> Span:
    if density.log_scale is not None:
        left = xp.fmin(left, xp.maximum(density.log_scale - 4, left - 60))
        if density.length is None:
            right = xp.fmax(right, xp.minimum(density.log_scale + 8, right + 60))
    if density.length is not None:
        left = xp.minimum(left, xp.log(density.length) - 4)
    return left, right
