"""What a kernel is told of a node, a time or a pole, and the units that they are counted in."""

from typing import NamedTuple

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.numerics import LOG_2, asinh_exp, binary_scale, log_size
from jaxdecay._jax import elementary
from jaxdecay._jax.slopes import hypot
from jaxdecay.functions.regions import ellipse_angle


class Frame(NamedTuple):
    """The interval of the spectrum, and a power of two near its half-width.

    Kernels work in that unit, so that their logarithms stay small at any scale of the matrix.
    """

    lo: Array
    hi: Array
    unit: Array

    @classmethod
    def around(cls, lo: Array, hi: Array) -> "Frame":
        return cls(lo, hi, binary_scale((hi - lo) / 2))

    @property
    def centre(self) -> Array:
        return self.lo / 2 + self.hi / 2

    @property
    def per_unit(self) -> Array:
        """Multiply by this. XLA merges a chain of quotients, whose denominators may overflow."""
        return 1 / self.unit


class Time(NamedTuple):
    """τ, cut off at e^LOG_RANGE; and in full, log |Re τ| and, unless τ is real, log |Im τ|."""

    value: Array
    log_real: Array
    log_imag: Array | None = None


class Pole(NamedTuple):
    """Where −s lies, seen from the spectrum.

    The logs are of its distances to a and b, to the interval, and of h. The ellipse through it
    has parameter e^angle. A real s comes with log |s|, and an atom with the `point` −s itself.
    """

    log_to_lo: Array
    log_to_hi: Array
    log_gap: Array
    log_half_width: Array
    angle: Array
    is_real: bool
    log_shift: Array | None = None
    point: Array | None = None


def real_pole(log_near: Array, log_half_width: Array) -> Pole:
    """The pole on the real axis at distance e^log_near from the interval."""
    log_far = elementary.log_add_exp(log_near, log_half_width + LOG_2)
    angle = 2 * asinh_exp((log_near - log_half_width - LOG_2) / 2)
    return Pole(log_near, log_far, log_near, log_half_width, angle, is_real=True)


def complex_pole(to_lo: Array, to_hi: Array, imag: Array, half_width: Array) -> Pole:
    """The pole z off the real axis, given lo − Re z, hi − Re z and Im z."""
    gap = xp.maximum(xp.maximum(to_lo, -to_hi), 0)
    log_to_lo, log_to_hi, log_gap = (log_size(hypot(x, imag)) for x in (to_lo, to_hi, gap))
    angle = ellipse_angle(to_lo, to_hi, imag, half_width)
    return Pole(log_to_lo, log_to_hi, log_gap, xp.log(half_width), angle, is_real=False)
