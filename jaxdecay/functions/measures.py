"""The measures that write a function as a mixture of exponentials or of resolvents.

Laplace: f(x) = ∫ e^(−τx) dα(τ).   Cauchy: f(x) = ∫ dγ(s) / (x + s).
Bounds need only the total variation, so signs and phases are not kept.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import checkpoint, lax, special, xp
from jaxdecay._core.numerics import LOG_ZERO, eps, log_abs, log_largest, log_size
from jaxdecay._core.quadrature import NEGLIGIBLE, NodeLattice, find_bump, trapezoid
from jaxdecay._jax.batching import in_batches
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._jax.slopes import logaddexp, softplus

BEND_MARGIN = 4  # a power law errs by at most this many times what its last bend suggests
LOG_DOUBT = 9.0  # and by e^9, if nothing is known
PORTIONS, LEAST_PORTION = 16, 32
CONVOLUTION_REACH = 32  # in the log of the ratio of the two parts


class Atoms(NamedTuple):
    """Point masses, at real or complex positions."""

    positions: Array
    log_weights: Array


@dataclasses.dataclass(frozen=True)
class Density:
    """A density at the points start + u, for 0 < u < length (no end if `length` is None).

    Its mass per unit of log u is exp(log_mass(log u) − rate·u). `log_scale` is the log of a u
    near which it changes form, or NaN for none. `kinks` are values of u where it is not smooth.

    A caller's density has `trusted`: the range of the integration variable in which it can be
    evaluated. It is integrated adaptively, and continued as a power law beyond that range.
    `jitter` is the relative rounding of u at either end of it. If it `straddles`, its support may
    hold τ of both signs. One whose start is known to be 0 may say that it is `from_zero`.
    """

    start: Array
    log_mass: Callable[[Array], Array]
    length: Array | None = None
    rate: Array | float = 0.0
    log_scale: Array | float | None = None
    kinks: Array | None = None
    trusted: tuple[Array, Array] | None = None
    jitter: Array | None = None
    straddles: bool = False
    from_zero: bool = False

    @classmethod
    def on_half_line(cls, like: Array, log_mass: Callable[[Array], Array]) -> "Density":
        """Return the density at all u > 0, in the precision of `like`."""
        return cls(xp.zeros_like(like), log_mass, from_zero=True)

    def in_units(self, unit: Array) -> "Density":
        """The same measure, with positions counted in multiples of `unit`."""
        log_unit = xp.log(unit)
        return Density(
            self.start * (1 / unit),
            lambda log_offset: self.log_mass(log_offset + log_unit),
            None if self.length is None else self.length * (1 / unit),
            self.rate * unit,
            None if self.log_scale is None else self.log_scale - log_unit,
            None if self.kinks is None else self.kinks * (1 / unit),
            self.trusted and (self.trusted[0] - log_unit, self.trusted[1] - log_unit),
            self.jitter,
            self.straddles,
            self.from_zero,
        )

    def log_offset(self, w: Array) -> Array:
        """log u at the integration variable w, which is any real: 1/u = e^(−w) + 1/length."""
        return w if self.length is None else -logaddexp(-w, -xp.log(self.length))

    def variable(self, offset: Array) -> Array:
        """The w of an offset u; far out of range for one outside the support."""
        room = 1.0 if self.length is None else 1 - offset / self.length
        w = log_abs(offset) - log_abs(xp.asarray(room, offset.dtype))
        return xp.where((offset > 0) & (room > 0), w, LOG_ZERO)

    def log_measure(self, w: Array) -> tuple[Array, Array]:
        """The log of the mass per unit of w, less the damping, and where it is a mere guess.

        Where a caller's density overflows or is NaN, the guess is the largest float. That is
        harmless only if the rest of the integrand makes it negligible: see `rests_on_guess`.
        """
        if self.trusted is None:
            return self._log_measure(w), xp.zeros(w.shape, bool)
        values, doubt, guessed = self.continued(w)
        return values + doubt, guessed

    def continued(self, w: Array) -> tuple[Array, Array, Array]:
        """A caller's density, by how much its log may err, and where it is a guess.

        Past either end it continues as a power law. Four samples there show how far it bends from
        one, and whether that dies out. If it does not, the continuation must be negligible.
        """
        assert self.trusted is not None and self.jitter is not None
        ends = xp.stack(self.trusted)
        # A long baseline on an unbounded support sees through a density that oscillates.
        inward = np.array([1, -16 if self.length is None else -1], w.dtype)
        anchors = ends[:, None] + inward[:, None] * np.arange(4, dtype=w.dtype)
        values = self._log_measure(xp.concatenate([anchors.ravel(), xp.clip(w, *self.trusted)]))
        guessed = ~(values < xp.inf)
        values = xp.where(guessed, log_largest(w), values)
        at_ends = values[:8].reshape(2, 4)
        beyond = xp.maximum((ends[:, None] - w) / inward[:, None], 0)
        continuation = ((at_ends[:, :1] - at_ends[:, 1:2]) * beyond).sum(axis=0)

        fixed, beyond = lax.stop_gradient((at_ends, beyond))
        noise = 4 * (self.jitter + eps(w) * (4 + xp.abs(ends) + xp.abs(fixed[:, 0])))[:, None]
        outer, inner = xp.split(xp.maximum(xp.abs(xp.diff(fixed, 2)) - noise, 0), 2, axis=1)
        doubt = beyond * (noise + BEND_MARGIN * outer * (1 + beyond))
        doubt = xp.where((outer > inner) & (beyond > 0), LOG_DOUBT, xp.minimum(doubt, LOG_DOUBT))
        return values[8:] + continuation, lax.stop_gradient(doubt.sum(axis=0)), guessed[8:]

    def _log_measure(self, w: Array) -> Array:
        slope = 0.0 if self.length is None else -softplus(w - xp.log(self.length))
        return self.log_mass(self.log_offset(w)) + slope

    def damping(self, log_offset: Array, rate: Array) -> Array:
        """rate·u, which does not overflow on an unbounded support. There the rate must be ≥ 0."""
        if self.length is None:
            return xp.exp(xp.minimum(log_offset + log_abs(rate), 60))
        return rate * xp.exp(log_offset)


class Mixture(NamedTuple):
    """A measure in pieces. If `valid`, it gives the entries at distances greater than `order`.

    A function that grows needs a polynomial of degree ⌊order⌋ added to its mixture, and a
    polynomial has no entries that far out. A Cauchy mixture is `sharpest` if no Laplace kernel
    can improve on it: when the Laplace density is the transform of its total variation. It is
    `in_place` unless masses were moved or averaged in a way that only a falling kernel forgives.
    """

    pieces: tuple[Atoms | Density, ...]
    order: Array | float = -1.0
    valid: Array | bool = True
    sharpest: bool = False
    in_place: bool = True

    @property
    def is_real(self) -> bool:
        """The measure lies on the real axis."""
        return not any(map(xp.iscomplexobj, self.places))

    @property
    def is_atomic(self) -> bool:
        return all(isinstance(piece, Atoms) for piece in self.pieces)

    @property
    def never_grows(self) -> bool:
        """The types alone show that the mixture serves the diagonal too."""
        return isinstance(self.order, float) and self.order < 0

    @property
    def is_always_sharpest(self) -> bool:
        """The types alone show that it is `sharpest`, and `valid`."""
        return self.sharpest and self.valid is True

    def is_nonnegative(self) -> Array:
        """Return whether a measure on the real axis lies in [0, ∞)."""
        return xp.stack([(place >= 0).all() for place in self.places]).all()

    @property
    def places(self) -> list[Array]:
        """These are the positions of the atoms, and the starts of the densities."""
        return [p.positions if isinstance(p, Atoms) else p.start for p in self.pieces]


def rests_on_guess(log_terms: Array, guessed: Array) -> Array:
    """Whether a guessed value of a caller's density matters to a sum over the last axis."""
    worst = max_or_nan(log_terms, axis=-1, where=guessed, initial=-xp.inf)
    return worst > max_or_nan(log_terms, axis=-1) + 2 * NEGLIGIBLE


def scaled(mixture: Mixture, log_factor: Array) -> Mixture:
    """The mixture of a multiple of the function."""
    return mixture._replace(pieces=tuple(_weighted(piece, log_factor) for piece in mixture.pieces))


def added(first: Mixture, second: Mixture) -> Mixture:
    """The mixture of a sum."""
    order = xp.maximum(first.order, second.order)
    valid = first.valid & second.valid
    in_place = first.in_place and second.in_place
    return Mixture(first.pieces + second.pieces, order, valid, in_place=in_place)


def shifted_laplace(mixture: Mixture, shift: Array) -> Mixture:
    """The Laplace mixture of x ↦ f(x + shift): each mass gains a factor |e^(−τ·shift)|."""

    def damp(piece: Atoms | Density) -> Atoms | Density:
        if isinstance(piece, Atoms):
            return _weighted(piece, -(piece.positions * shift).real)
        moved = dataclasses.replace(piece, rate=piece.rate + shift.real)
        return _weighted(moved, -(piece.start * shift).real)

    return mixture._replace(pieces=tuple(damp(piece) for piece in mixture.pieces))


def shifted_cauchy(mixture: Mixture, shift: Array) -> Mixture:
    """The Cauchy mixture of x ↦ f(x + shift): each mass moves by the shift."""
    pieces = tuple(_moved(piece, shift) for piece in mixture.pieces)
    return mixture._replace(pieces=pieces, sharpest=mixture.sharpest and not xp.iscomplexobj(shift))


def weighted_cauchy(
    mixture: Mixture, log_weight: Callable[[Array], Array], degree: Array
) -> Mixture:
    """The Cauchy mixture of P·f, given log_weight(s) ≥ log |P(−s)| for a polynomial P.

    P(x)/(x + s) is P(−s)/(x + s) plus a polynomial of lower degree.
    """

    def weigh(piece: Atoms | Density) -> Atoms | Density:
        if isinstance(piece, Atoms):
            return _weighted(piece, log_weight(piece.positions))

        def log_mass(t: Array) -> Array:
            farthest = 0.9 * log_largest(t)  # past it P is its leading term
            at = log_weight(piece.start + xp.exp(xp.minimum(t, farthest)))
            return piece.log_mass(t) + at + degree * xp.maximum(t - farthest, 0)

        return dataclasses.replace(piece, log_mass=log_mass)

    return Mixture(tuple(map(weigh, mixture.pieces)), mixture.order + degree, mixture.valid)


def convolved(first: Mixture, second: Mixture) -> Mixture | None:
    """The Laplace mixture of a product, or None where that would nest integrals too deeply."""
    pieces = [_convolve(a, b) for a in first.pieces for b in second.pieces]
    if any(part is None for part in pieces):
        return None
    valid = first.valid & second.valid & (first.order < 0) & (second.order < 0)
    return Mixture(tuple(piece for part in pieces for piece in part or ()), valid=valid)


def _weighted(piece: Atoms | Density, log_factor: Array) -> Atoms | Density:
    if isinstance(piece, Atoms):
        return piece._replace(log_weights=piece.log_weights + log_factor)
    return dataclasses.replace(piece, log_mass=lambda t: piece.log_mass(t) + log_factor)


def _moved(piece: Atoms | Density, step: Array) -> Atoms | Density:
    if isinstance(piece, Atoms):
        return piece._replace(positions=piece.positions + step)
    return dataclasses.replace(piece, start=piece.start + step, from_zero=False)


class _Convolution(Density):
    """A density whose every value is itself an integral."""


def in_portions(log_mass: Callable[[Array], Array], t: Array) -> Array:
    """Return `log_mass` of an array, a flat portion at a time, since each value is a long sum."""
    portions = in_batches(t.ravel(), max(t.size // PORTIONS, LEAST_PORTION))
    return lax.map(checkpoint(log_mass), portions).ravel()[: t.size].reshape(t.shape)


def _convolve(first: Atoms | Density, second: Atoms | Density) -> list[Atoms | Density] | None:
    if isinstance(second, Atoms):
        if isinstance(first, Density):
            first = dataclasses.replace(first, straddles=True)
        masses = zip(second.positions, second.log_weights, strict=True)
        return [_weighted(_moved(first, position), log_weight) for position, log_weight in masses]
    if isinstance(first, Atoms):
        return _convolve(second, first)
    if any(isinstance(p, _Convolution) or p.trusted is not None for p in (first, second)):
        return None
    return [_convolve_densities(first, second)]


def _log_tails(nodes: Array, log_values: Array) -> Array:
    """The integrals past the first and last node, where the integrand is an exponential.

    For x^(−σ) with a tiny σ they hold nearly all the mass.
    """
    outer = np.array([0, -1])
    inner = np.array([1, -2])
    drop = log_values[inner] - log_values[outer] - 8 * eps(nodes) * xp.abs(log_values[outer])
    log_length = log_abs(nodes[outer] - nodes[inner]) - log_size(xp.maximum(drop, 0))
    return log_values[outer] + log_length


def _convolve_densities(first: Density, second: Density) -> Density:
    factors = (first, second)
    lengths = [factor.length for factor in factors if factor.length is not None]
    # The slowest damping of an unbounded factor comes out; the rest stays inside the integral.
    rates = [xp.asarray(p.rate, p.start.real.dtype) for p in factors if p.length is None]
    rate = xp.stack(rates).min() if rates else 0.0

    log_fastest = log_abs(xp.abs(first.rate - rate) + xp.abs(second.rate - rate))

    def log_mass_at(t: Array) -> Array:
        # u splits into two parts, each between `least` (what the other cannot hold) and its
        # length. They share the slack in the ratio e^w.
        offset = xp.exp(xp.minimum(t, 0.9 * log_largest(t)))
        least = [
            xp.zeros_like(t) if other.length is None else xp.maximum(offset - other.length, 0)
            for other in factors[::-1]
        ]
        log_slack = t
        for length in lengths:
            log_slack = xp.minimum(log_slack, xp.log(length))
        if len(lengths) == 2:
            room = sum(lengths) - offset + eps(t) * sum(lengths)
            log_slack = xp.minimum(log_slack, log_abs(room))

        def log_integrand(w: Array) -> Array:
            total = t - log_slack
            for factor, floor, side in zip(factors, least, (w, -w), strict=True):
                log_share = log_slack - softplus(-side)
                log_part = logaddexp(log_abs(floor), log_share)
                left_over = xp.asarray(factor.rate - rate, t.dtype)
                total += factor.log_mass(log_part) - factor.damping(log_part, left_over)
                total += log_share - log_part
            return total

        # A factor that is damped faster than the other keeps a share of about 1/(rate·u).
        reach = CONVOLUTION_REACH + xp.maximum(log_slack + log_fastest.astype(t.dtype), 0)
        rule = trapezoid(NodeLattice(find_bump(log_integrand, (-reach, reach)).span, steps=112))
        values = log_integrand(rule.nodes)
        terms = xp.concatenate([values + rule.log_weights, _log_tails(rule.nodes, values)])
        return special.logsumexp(terms, axis=0)

    scales = [p.log_scale for p in factors if p.log_scale is not None] + [*map(xp.log, lengths)]
    return _Convolution(
        first.start + second.start,
        functools.partial(in_portions, log_mass_at),
        lengths[0] + lengths[1] if len(lengths) == 2 else None,
        rate,
        xp.stack([xp.asarray(s, first.start.real.dtype) for s in scales]).min() if scales else None,
        xp.stack(lengths) if lengths else None,
        straddles=True,
    )
