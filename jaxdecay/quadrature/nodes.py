"""What a kernel is told of a node: a Laplace measure's time, or a Cauchy measure's pole."""

from typing import NamedTuple

from jax import Array

from jaxdecay import _elementary as elementary
from jaxdecay._numerics import LOG_2, asinh_exp, log_abs, logarithm, modulus_plus_real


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


def ellipse_angle(to_lo: Array, to_hi: Array, imag: Array, half_width: Array) -> Array:
    """The θ of the Bernstein ellipse through z, given lo − Re z, hi − Re z and Im z."""
    # The distances to the foci exceed the width by 4·half_width·sinh²(θ/2).
    excess = modulus_plus_real(to_lo, imag) + modulus_plus_real(-to_hi, imag)
    return 2 * asinh_exp((log_abs(excess) - logarithm(4 * half_width)) / 2)
