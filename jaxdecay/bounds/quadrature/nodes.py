"""What a kernel is told of a node: a Laplace measure's time, or a Cauchy measure's pole."""

from typing import NamedTuple

from jax import Array

from jaxdecay._core.numerics import LOG_2, asinh_exp
from jaxdecay._jax import elementary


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
