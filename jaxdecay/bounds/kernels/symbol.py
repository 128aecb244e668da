"""Bounds from the tilted symbol of an operator with constant coefficients. They keep its signs.

Conjugating by e^(θx) along one axis gives a section of the operator with the symbol a(φ + iθ), so
the numerical range lies in that curve's convex hull. Each θ then bounds the entries m offsets out
by a constant times e^(−θm). Around a ring, the images of the endless axis are added.
"""

import abc
import math
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.numerics import (
    LOG_HUGE,
    LOG_INFINITY,
    LOG_RANGE,
    eps,
    leading,
    log1mexp,
    log_sum_exp,
    tiny,
)
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.batching import in_chunks
from jaxdecay._jax.derivatives import detached
from jaxdecay._jax.elementary import log_add_exp
from jaxdecay._jax.extremes import greatest, least
from jaxdecay._jax.loops import when
from jaxdecay.bounds.flags import all_of
from jaxdecay.bounds.kernels.base import Detail, DirectBound
from jaxdecay.bounds.kernels.faber import CROUZEIX_PALENCIA
from jaxdecay.bounds.points import Frame
from jaxdecay.bounds.views import Axis, Place, View
from jaxdecay.functions.base import Function
from jaxdecay.functions.custom.from_callable import Analytic
from jaxdecay.functions.custom.from_measure import Stieltjes
from jaxdecay.functions.domain import largest_angle
from jaxdecay.functions.regions import Boxes, ellipse_angle
from jaxdecay.functions.step import Step
from jaxdecay.functions.terms import parts_of_kind
from jaxdecay.spectra.symbols import AxisSymbol

SHARES = 1 / (1 + np.exp(-np.arange(-10, 7.1, 0.25)))  # of the greatest θ; dense at both ends
LOG_LEAST_TILT = -14.0
HALVINGS = 16  # of the range of log θ
DIRECTIONS = np.linspace(0, np.pi, 33)  # of the lines that support the upper half of a hull
EDGE_FRACTIONS = np.linspace(0, 1, 5)  # where each edge is cut into boxes
HULL_ULPS = 64


class Hull(NamedTuple):
    """A polygon, symmetric about the real axis, in units of its half-width and its height.

    Each point (x, y) of it has x cos α + |y| sin α ≤ `supports` for α in `DIRECTIONS`.
    """

    centre: Array
    width: Array
    height: Array
    supports: Array

    @classmethod
    def around(cls, cells: Boxes) -> Self:
        """Return the hull of the boxes along the first axis."""
        left, right = least(cells.left, 0), greatest(cells.right, 0)
        blur = HULL_ULPS * eps(left) * lax.stop_gradient(xp.maximum(-left, right)) + tiny(left)
        centre = (left + right) / 2
        width = (right - left) / 2 + blur
        height = greatest(cells.top, 0) + blur
        cosines, sines = (leading(wave(DIRECTIONS), cells.left) for wave in (np.cos, np.sin))
        across = (xp.where(cosines > 0, cells.right, cells.left) - centre) * (1 / width)
        supports = greatest(cosines * across + sines * (cells.top * (1 / height)), 1)
        return cls(centre, width, height, supports + blur / width)

    def boundary(self) -> Boxes:
        """Return boxes that cover the edges, along a first axis."""
        cosines, sines = (leading(wave(DIRECTIONS), self.width) for wave in (np.cos, np.sin))
        earlier, later = self.supports[:-1], self.supports[1:]
        scale = 1 / math.sin(DIRECTIONS[1])
        x = (earlier * sines[1:] - later * sines[:-1]) * scale
        y = (later * cosines[:-1] - earlier * cosines[1:]) * scale
        fractions = leading(EDGE_FRACTIONS, x)

        def sides(corners: Array, centre: Array | float, size: Array) -> tuple[Array, Array]:
            points = centre + size * (corners + fractions * (xp.roll(corners, -1, 0) - corners))
            pairs = [part.reshape(-1, *size.shape) for part in (points[:-1], points[1:])]
            return xp.minimum(*pairs), xp.maximum(*pairs)

        real = sides(xp.concatenate([x, x[::-1]]), self.centre, self.width)
        return Boxes(*real, *sides(xp.concatenate([y, -y[::-1]]), 0.0, self.height))

    def avoids(self, point: Array, has_cut: Array | bool) -> Array:
        """Return whether one of the lines cuts off the point, and any ray to its left."""
        cosines, sines = (leading(wave(DIRECTIONS), self.width) for wave in (np.cos, np.sin))
        x = (point.real - self.centre) * (1 / self.width)
        y = xp.abs(point.imag) * (1 / self.height)
        reach = (cosines * x + sines * y) - HULL_ULPS * eps(x) * (1 + xp.abs(x) + sines * y)
        return ((reach > self.supports) & ((cosines < 0) | ~xp.asarray(has_cut))).any(axis=0)


class TiltedBound(DirectBound):
    """The least over θ of e^(log_constants − θm)."""

    angles: Array
    log_constants: Array
    ring: int = eqx.field(static=True)  # the number of points around a periodic axis, or 0

    detail = Detail.OFFSET

    @classmethod
    def read(cls, f: Function, view: View, axis: Axis) -> Self:
        symbol = view.symbol
        assert symbol
        frame = view.frame

        def lines() -> Array:
            angles = detached(lambda: cls._greatest_tilt(f, frame, symbol))
            angles *= leading(SHARES, angles)
            logs = cls._log_constants(f, frame, symbol.cells(angles))
            return xp.stack([angles, xp.where(logs < LOG_HUGE, logs, LOG_INFINITY)])

        idle = xp.stack([xp.full(SHARES.size, x, frame.lo.dtype) for x in (1, LOG_INFINITY)])
        angles, log_constants = when(symbol.is_wanted, in_chunks(lines), idle)
        return cls(axis, f, frame, lax.stop_gradient(angles), log_constants, symbol.ring)

    def work(self) -> float:
        return SHARES.size / 16

    def holds(self) -> Array:
        return (self.log_constants < LOG_HUGE).any()

    def log_bound(self, place: Place) -> Array:
        offset = place.offset.astype(self.angles.dtype)[..., None]
        falls = -self.angles * offset
        if self.ring:
            around = -self.angles * xp.maximum(self.ring - offset, offset)
            falls = log_add_exp(falls, around) - log1mexp(self.angles * self.ring)
        return least(round_up(self.log_constants, falls), -1)

    @classmethod
    def _greatest_tilt(cls, f: Function, frame: Frame, symbol: AxisSymbol) -> Array:
        """Return a θ up to which the curve is clear of f's singularities, by bisection."""
        most = xp.full_like(frame.lo, math.log(LOG_RANGE / 2 / max(symbol.steps)))
        if not f._singularities():
            return xp.exp(most)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            is_clear = cls._is_clear(f, frame, symbol.cells(xp.exp(middle)))
            return xp.where(is_clear, middle, ends[0]), xp.where(is_clear, ends[1], middle)

        start = xp.full_like(most, LOG_LEAST_TILT), most
        return xp.exp(lax.fori_loop(0, HALVINGS, halve, start)[0])

    @staticmethod
    @abc.abstractmethod
    def _is_clear(f: Function, frame: Frame, cells: Boxes) -> Array:
        """Return whether the inequality holds on the curve that these cells cover."""

    @classmethod
    @abc.abstractmethod
    def _log_constants(cls, f: Function, frame: Frame, cells: Boxes) -> Array:
        """Return the log of the constant; `LOG_INFINITY` where there is none."""


class SymbolOfPoles(TiltedBound):
    """For a real s with Re a(φ + iθ) + s > 0, and so for a sum of such fractions:

    |(T + s)⁻¹ᵢⱼ| ≤ e^(−θm) · mean over φ of 1/(Re a(φ + iθ) + s).
    """

    @classmethod
    def suits(cls, f: Function, view: View, axis: Axis) -> bool:
        return view.symbol is not None and _has_real_poles(f, view.frame)

    @staticmethod
    def _is_clear(f: Function, frame: Frame, cells: Boxes) -> Array:
        return (_distances(f, frame, cells)[1] > eps(frame.lo) ** 2).all(axis=(0, 1))

    @classmethod
    def _log_constants(cls, f: Function, frame: Frame, cells: Boxes) -> Array:
        log_weights, distances = _distances(f, frame, cells)
        is_clear = cls._is_clear(f, frame, cells)
        means = (1 / xp.where(is_clear, distances, 1)).mean(axis=1)
        logs = log_sum_exp(xp.log(means).T + log_weights) + len(cells.left) * eps(means)
        return xp.where(is_clear, round_up(logs, -xp.log(frame.unit)), LOG_INFINITY)


class SymbolOnHull(TiltedBound):
    """For f analytic on the hull of a(φ + iθ) and a(φ − iθ), by Crouzeix and Palencia:

    |f(T)ᵢⱼ| ≤ (1 + √2) e^(−θm) · max |f| on that hull.

    For a sum of exponentials, the sum of their maxima serves without the factor.
    """

    @classmethod
    def suits(cls, f: Function, view: View, axis: Axis) -> bool:
        """A step's jump is no point to avoid, and a caller's measure is sampled for the axis."""
        is_served = view.symbol is not None and not _has_real_poles(f, view.frame)
        return is_served and not parts_of_kind(f, Step | Stieltjes)

    @staticmethod
    def _is_clear(f: Function, frame: Frame, cells: Boxes) -> Array:
        hull = Hull.around(cells)
        flags = [hull.avoids(s.point, s.cut) for s in f._singularities()]
        if parts_of_kind(f, Analytic):  # which lists only the singularities that ellipses meet
            lo, hi, _ = frame
            left, right, _, top = hull.boundary()
            ends = xp.stack([left, right])
            angles = ellipse_angle(lo - ends, hi - ends, top, (hi - lo) / 2)
            flags.append((angles < largest_angle(f, lo, hi)).all(axis=(0, 1)))
        return all_of([True, *flags])

    @classmethod
    def _log_constants(cls, f: Function, frame: Frame, cells: Boxes) -> Array:
        mixture = f._laplace(frame.lo)
        if mixture and mixture.is_atomic and mixture.valid is True:
            terms = [
                round_up(log_weight, greatest(cells.greatest_real(-time), 0))
                for atoms in mixture.pieces
                for time, log_weight in zip(*atoms, strict=True)  # type: ignore[misc]
            ]
            return round_up(log_sum_exp(xp.stack(terms, axis=-1)))
        edges = Hull.around(cells).boundary()
        if f._is_callers_own():  # each box then takes the better of its enclosure and an ellipse
            logs = xp.vectorize(lambda *box: f._log_max(Boxes(*box)))(*edges)
        else:
            logs = f._log_max(edges)
        largest = round_up(greatest(logs, 0), CROUZEIX_PALENCIA)
        return xp.where(cls._is_clear(f, frame, cells), largest, LOG_INFINITY)


def _has_real_poles(f: Function, frame: Frame) -> bool:
    mixture = f._cauchy(frame.lo)
    is_plain = mixture and mixture.never_grows and mixture.valid is True
    return bool(mixture and is_plain and mixture.is_atomic and mixture.is_real)


def _distances(f: Function, frame: Frame, cells: Boxes) -> tuple[Array, Array]:
    """Return the poles' log weights, and how far each lies to the left of each cell."""
    mixture = f._cauchy(frame.lo)
    assert mixture
    shifts, log_weights = map(xp.concatenate, zip(*mixture.pieces, strict=True))
    shifts -= 2 * eps(shifts) * lax.stop_gradient(xp.abs(shifts) + f._argument_shift(real=True))
    return log_weights, (shifts.reshape(-1, *(1,) * cells.left.ndim) + cells.left) * frame.per_unit
