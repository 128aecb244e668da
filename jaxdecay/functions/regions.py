"""Regions of the complex plane: where a function is singular, and where it must be bounded."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdecay._elementary import cosh, sinh
from jaxdecay._numerics import eps, hypot
from jaxdecay.quadrature.nodes import ellipse_angle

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
        real = jnp.where(self.cut, jnp.minimum(self.point.real, (lo + hi) / 2), self.point.real)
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
        return jnp.maximum(jnp.maximum(self.bottom, -self.top), 0)

    def greatest_imag(self) -> Array:
        """The greatest |Im z| in each box."""
        return jnp.maximum(self.top, -self.bottom)

    def least_modulus(self) -> Array:
        """The least |z| in each box."""
        return hypot(jnp.maximum(jnp.maximum(self.left, -self.right), 0), self.least_imag())

    def greatest_modulus(self) -> Array:
        """The greatest |z| in each box."""
        return hypot(jnp.maximum(self.right, -self.left), self.greatest_imag())

    def greatest_real(self, factor: Array) -> Array:
        """The greatest Re(factor·z) in each box."""
        along = jnp.where(factor.real > 0, self.right, self.left) * factor.real
        return along - jnp.where(factor.imag > 0, self.bottom, self.top) * factor.imag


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
        outward = width * sinh(self.angle / 2) ** 2 * jnp.cos(phases)
        # Measure from the nearer focus, which keeps relative accuracy at an end near zero.
        real = jnp.where(
            jnp.cos(phases) < 0,
            self.lo + (width * jnp.sin((phases - np.pi) / 2) ** 2 + outward),
            self.hi - (width * jnp.sin(phases / 2) ** 2 - outward),
        )
        height = jnp.sin(jnp.where(jnp.cos(phases) < 0, np.pi - phases, phases))
        return real, self.lift + width / 2 * sinh(self.angle) * height

    def greatest_real(self, factor: Array) -> Array:
        """Upper bounds on Re(factor·z) on each arc; none is above the maximum on the curve."""
        in_boxes = self.boxes().greatest_real(factor)
        if not jnp.iscomplexobj(factor):
            return in_boxes
        lo, hi, angle, lift = self
        swing = hypot(factor.real * cosh(angle), factor.imag * sinh(angle))
        on_curve = factor.real * (lo + hi) / 2 - factor.imag * lift + (hi - lo) / 2 * swing
        return jnp.where(angle > 0, jnp.minimum(in_boxes, on_curve), in_boxes)

    def boxes(self, phases: Array | None = None) -> Boxes:
        """Boxes that cover the curve, one for each arc. Given `phases` hold all of `ARC_ENDS`."""
        if phases is None:
            phases = jnp.asarray(ARC_ENDS, self.lo.dtype)
        real, imag = self.coordinates(phases)
        left, right = jnp.minimum(real[:-1], real[1:]), jnp.maximum(real[:-1], real[1:])
        return Boxes(
            left - eps(real) * jnp.abs(left),
            right + eps(real) * jnp.abs(right),
            jnp.minimum(imag[:-1], imag[1:]),
            jnp.maximum(imag[:-1], imag[1:]),
        )


Region = Ellipse | Boxes


def log_interpolation_error(log_size: Array, angle: Array, nodes: int) -> Array:
    """In N Chebyshev points, 4F e^(−Nθ)/(1 − e^(−θ)), if |f| ≤ F on the ellipse of angle θ."""
    return math.log(4) + log_size - nodes * angle - jnp.log(-jnp.expm1(-angle))
