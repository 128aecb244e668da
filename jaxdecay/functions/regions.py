"""Regions of the complex plane: where a function is singular, and where it must be bounded."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.numerics import asinh_exp, eps, leading, log_abs, modulus_plus_real
from jaxdecay._jax.elementary import cosh, sinh
from jaxdecay._jax.slopes import hypot, logarithm

ARCS = 128  # a multiple of 4, so that each arc is monotone and its end points span its box
ARC_ENDS = np.linspace(-np.pi / 2, 3 * np.pi / 2, ARCS + 1)


class Singularity(NamedTuple):
    """A singular point, with a `cut` running left from it or not.

    At a `closed` one the function is continuous, so the spectrum may end there. A `removable`
    one matters only to derivatives with respect to a parameter. One `in_gap` meets no eigenvalue.
    """

    point: Array
    cut: Array | bool = False
    closed: Array | bool = False
    removable: Array | bool = False
    in_gap: Array | bool = False

    def angle(self, lo: Array, hi: Array) -> Array:
        """The θ of the first ellipse around [lo, hi] to touch it."""
        real = xp.where(self.cut, xp.minimum(self.point.real, (lo + hi) / 2), self.point.real)
        return ellipse_angle(lo - real, hi - real, self.point.imag, (hi - lo) / 2)


class Boxes(NamedTuple):
    """Rectangles left ≤ Re z ≤ right, bottom ≤ Im z ≤ top."""

    left: Array
    right: Array
    bottom: Array
    top: Array

    @property
    def lo(self) -> Array:
        return self.left

    @property
    def hi(self) -> Array:
        return self.right

    @property
    def lift(self) -> Array:
        return (self.bottom + self.top) / 2

    def boxes(self) -> "Boxes":
        return self

    def shifted(self, shift: Array) -> "Boxes":
        """The same rectangles, moved by a complex number."""
        real, imag = shift.real, shift.imag
        return Boxes(self.left + real, self.right + real, self.bottom + imag, self.top + imag)

    def least_imag(self) -> Array:
        """The least |Im z| in each box."""
        return xp.maximum(xp.maximum(self.bottom, -self.top), 0)

    def greatest_imag(self) -> Array:
        """The greatest |Im z| in each box."""
        return xp.maximum(self.top, -self.bottom)

    def least_modulus(self) -> Array:
        """The least |z| in each box."""
        return hypot(xp.maximum(xp.maximum(self.left, -self.right), 0), self.least_imag())

    def greatest_modulus(self) -> Array:
        """The greatest |z| in each box."""
        return hypot(xp.maximum(self.right, -self.left), self.greatest_imag())

    def greatest_real(self, factor: Array) -> Array:
        """The greatest Re(factor·z) in each box."""
        along = xp.where(factor.real > 0, self.right, self.left) * factor.real
        return along - xp.where(factor.imag > 0, self.bottom, self.top) * factor.imag


class Ellipse(NamedTuple):
    """The Bernstein ellipse of parameter χ = e^angle with foci lo + i·lift and hi + i·lift.

    At angle 0 it is the interval itself.
    """

    lo: Array
    hi: Array
    angle: Array
    lift: Array | float = 0.0

    def shifted(self, shift: Array) -> "Ellipse":
        """The same ellipse, moved by a complex number."""
        real = shift.real
        return Ellipse(self.lo + real, self.hi + real, self.angle, self.lift + shift.imag)

    def coordinates(self, phases: Array) -> tuple[Array, Array]:
        """The real and imaginary parts of the points at these phases; `lo` is near phase π."""
        width = self.hi - self.lo
        cosines = xp.cos(phases)
        is_left = cosines < 0
        outward = width * sinh(self.angle / 2) ** 2 * cosines
        # Measure from the nearer focus, which keeps relative accuracy at an end near zero.
        real = xp.where(
            is_left,
            self.lo + (width * xp.sin((phases - np.pi) / 2) ** 2 + outward),
            self.hi - (width * xp.sin(phases / 2) ** 2 - outward),
        )
        height = xp.sin(xp.where(is_left, np.pi - phases, phases))
        return real, self.lift + width / 2 * sinh(self.angle) * height

    def greatest_real(self, factor: Array) -> Array:
        """Upper bounds on Re(factor·z) on each arc; none is above the maximum on the curve."""
        in_boxes = self.boxes().greatest_real(factor)
        if not xp.iscomplexobj(factor):
            return in_boxes
        lo, hi, angle, lift = self
        swing = hypot(factor.real * cosh(angle), factor.imag * sinh(angle))
        on_curve = factor.real * (lo + hi) / 2 - factor.imag * lift + (hi - lo) / 2 * swing
        return xp.where(angle > 0, xp.minimum(in_boxes, on_curve), in_boxes)

    def boxes(self, phases: Array | None = None) -> Boxes:
        """Boxes that cover the curve, one for each arc along a first axis.

        Any `phases` that are given must hold all of `ARC_ENDS`.
        """
        if phases is None:
            phases = leading(ARC_ENDS, self.lo + self.angle)
        real, imag = self.coordinates(phases)
        left, right = xp.minimum(real[:-1], real[1:]), xp.maximum(real[:-1], real[1:])
        return Boxes(
            left - eps(real) * xp.abs(left),
            right + eps(real) * xp.abs(right),
            xp.minimum(imag[:-1], imag[1:]),
            xp.maximum(imag[:-1], imag[1:]),
        )


Region = Ellipse | Boxes


def log_interpolation_error(log_size: Array, angle: Array, nodes: int) -> Array:
    """In N Chebyshev points, 4F e^(−Nθ)/(1 − e^(−θ)), if |f| ≤ F on the ellipse of angle θ."""
    return math.log(4) + log_size - nodes * angle - xp.log(-xp.expm1(-angle))


def ellipse_angle(to_lo: Array, to_hi: Array, imag: Array, half_width: Array) -> Array:
    """The θ of the Bernstein ellipse through z, given lo − Re z, hi − Re z and Im z."""
    # The distances to the foci exceed the width by 4·half_width·sinh²(θ/2).
    excess = modulus_plus_real(to_lo, imag) + modulus_plus_real(-to_hi, imag)
    return 2 * asinh_exp((log_abs(excess) - logarithm(4 * half_width)) / 2)
