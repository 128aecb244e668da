"""Interval arithmetic in rectangles of the complex plane, rounded outward. NaN means unknown."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdecay._core.numerics import eps, tiny
from jaxdecay._jax import elementary
from jaxdecay._jax.slopes import hypot

DIVISION_ULPS = 3
ELEMENTARY_ULPS = 8  # exp, log, sin and the like


class Range(NamedTuple):
    """The real numbers from `lo` to `hi`."""

    lo: Array
    hi: Array

    def padded(self, ulps: float = 1) -> "Range":
        below, above = (ulps * eps(end) * jnp.abs(end) + tiny(end) for end in self)
        return Range(self.lo - below, self.hi + above)

    def negated(self) -> "Range":
        return Range(-self.hi, -self.lo)

    def plus(self, other: "Range") -> "Range":
        return Range(self.lo + other.lo, self.hi + other.hi).padded()

    def times(self, other: "Range") -> "Range":
        ends = other[:1] if other.lo is other.hi else other
        return hull(*(a * b for a in self for b in ends)).padded()

    def moduli(self) -> "Range":
        least = jnp.maximum(jnp.maximum(self.lo, -self.hi), 0)
        return Range(least, jnp.maximum(self.hi, -self.lo))

    def through(self, rising: Callable[[Array], Array]) -> "Range":
        """The image under a function that does not fall."""
        return Range(rising(self.lo), rising(self.hi)).padded(ELEMENTARY_ULPS)

    def wave(self, wave: Callable[[Array], Array], crest: float) -> "Range":
        """The image under sin or cos, which is 1 at `crest`."""

        def reaches(phase: float) -> Array:
            turns = Range(*((end - phase) / (2 * math.pi) for end in self)).padded(ELEMENTARY_ULPS)
            return jnp.floor(turns.hi) >= turns.lo

        lo, hi = hull(wave(self.lo), wave(self.hi)).padded(ELEMENTARY_ULPS)
        return Range(jnp.where(reaches(crest + math.pi), -1, lo), jnp.where(reaches(crest), 1, hi))

    def within(self, other: "Range") -> "Range":
        return Range(jnp.maximum(self.lo, other.lo), jnp.minimum(self.hi, other.hi))

    def meeting(self, other: "Range") -> "Range":
        """`within`, where either may be unknown."""
        lo, hi = jnp.fmax(self.lo, other.lo), jnp.fmin(self.hi, other.hi)
        return Range(lo, hi).unless(jnp.isinf(lo) | jnp.isinf(hi))

    def unless(self, unknown: Array) -> "Range":
        return Range(*(jnp.where(unknown, jnp.nan, end) for end in self))


class Rectangle(NamedTuple):
    """The complex numbers with these real and imaginary parts."""

    real: Range
    imag: Range

    def moduli(self) -> Range:
        ends = zip(self.real.moduli(), self.imag.moduli(), strict=True)
        return Range(*(hypot(*corner) for corner in ends)).padded(ELEMENTARY_ULPS)


def point(z: Array | complex, dtype: jnp.dtype) -> Rectangle:
    """The rectangle that holds z alone."""
    real, imag = (jnp.asarray(part, dtype) for part in (z.real, z.imag))
    return Rectangle(Range(real, real), Range(imag, imag))


def add(a: Rectangle, b: Rectangle) -> Rectangle:
    return Rectangle(a.real.plus(b.real), a.imag.plus(b.imag))


def negate(z: Rectangle) -> Rectangle:
    return Rectangle(z.real.negated(), z.imag.negated())


def multiply(a: Rectangle, b: Rectangle) -> Rectangle:
    if a is b:
        x, y = (part.moduli().through(jnp.square) for part in a)
        return Rectangle(x.plus(y.negated()), Range(*(2 * end for end in a.real.times(a.imag))))
    if a.real.lo is a.real.hi:  # a constant takes half the products when it comes second
        a, b = b, a
    real = a.real.times(b.real).plus(a.imag.times(b.imag).negated())
    return Rectangle(real, a.real.times(b.imag).plus(a.imag.times(b.real)))


def scale(z: Rectangle, factor: float) -> Rectangle:
    return Rectangle(*(hull(factor * lo, factor * hi).padded(2) for lo, hi in z))


def offset(z: Rectangle, amount: float) -> Rectangle:
    return Rectangle(Range(z.real.lo + amount, z.real.hi + amount).padded(), z.imag)


def turn(z: Rectangle) -> Rectangle:
    """iz."""
    return Rectangle(z.imag.negated(), z.real)


def reciprocal(z: Rectangle) -> Rectangle:
    least, greatest = z.moduli()
    inverse = Range(1 / greatest, 1 / least).padded(DIVISION_ULPS).unless(least <= 0)
    parts = (part.times(inverse).times(inverse) for part in (z.real, z.imag.negated()))
    return Rectangle(*(part.within(Range(-inverse.hi, inverse.hi)) for part in parts))


def whole_power(z: Rectangle, n: int) -> Rectangle:
    if n < 0:
        return whole_power(reciprocal(z), -n)
    if n <= 1:
        return z if n else point(jnp.ones_like(z.real.lo), z.real.lo.dtype)
    even = whole_power(multiply(z, z), n // 2)
    return multiply(even, z) if n % 2 else even


def exp(z: Rectangle) -> Rectangle:
    size = z.real.through(jnp.exp)
    return Rectangle(size.times(_cos(z.imag)), size.times(_sin(z.imag)))


def log(z: Rectangle) -> Rectangle:
    on_cut = (z.real.lo <= 0) & (z.imag.lo <= 0) & (z.imag.hi >= 0)
    args = hull(*(jnp.arctan2(y, x) for x in z.real for y in z.imag)).padded(ELEMENTARY_ULPS)
    return Rectangle(z.moduli().through(jnp.log).unless(on_cut), args.unless(on_cut))


def expm1(z: Rectangle) -> Rectangle:
    return _near_zero(offset(exp(z), -1), z)


def log1p(z: Rectangle) -> Rectangle:
    return _near_zero(log(offset(z, 1)), z)


def sin(z: Rectangle) -> Rectangle:
    cosh = z.imag.moduli().through(elementary.cosh)
    sinh = z.imag.through(elementary.sinh)
    return Rectangle(_sin(z.real).times(cosh), _cos(z.real).times(sinh))


def cos(z: Rectangle) -> Rectangle:
    cosh = z.imag.moduli().through(elementary.cosh)
    sinh = z.imag.through(elementary.sinh)
    return Rectangle(_cos(z.real).times(cosh), _sin(z.real).times(sinh).negated())


def sinc(z: Rectangle) -> Rectangle:
    """sin(w)/w at w = πz. Near 0 it is within |w|⁶/4000 of 1 − w²/6 + w⁴/120."""
    w = scale(z, math.pi)
    size = w.moduli().hi
    square = multiply(w, w)
    series = offset(multiply(square, offset(scale(square, 1 / 120), -1 / 6)), 1)
    rest = size**6 / 4000 + eps(size)
    return Rectangle(
        *(
            Range(
                jnp.where(size < 1, near.lo - rest, -jnp.inf),
                jnp.where(size < 1, near.hi + rest, jnp.inf),
            ).meeting(far)
            for near, far in zip(series, multiply(sin(w), reciprocal(w)), strict=True)
        )
    )


def tanh(z: Rectangle) -> Rectangle:
    return _near_zero(offset(scale(logistic(scale(z, 2)), 2), -1), z)


def logistic(z: Rectangle) -> Rectangle:
    return reciprocal(offset(exp(negate(z)), 1))


def _near_zero(values: Rectangle, z: Rectangle) -> Rectangle:
    """Restore the relative accuracy of a function that is within |z|² of z for |z| ≤ 1/2."""
    size = z.moduli().hi
    slack = jnp.where(size <= 0.5, size * size, jnp.inf)
    near = (Range(part.lo - slack, part.hi + slack).padded() for part in z)
    return Rectangle(*(part.within(other) for part, other in zip(values, near, strict=True)))


def _sin(x: Range) -> Range:
    return x.wave(jnp.sin, math.pi / 2)


def _cos(x: Range) -> Range:
    return x.wave(jnp.cos, 0.0)


def hull(*values: Array) -> Range:
    return Range(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))
