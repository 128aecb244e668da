"""Empty leaves, whose shapes stand for the static parts of an operator.

Equinox saves leaves alone, and loads them by position into a template. It compares their shapes,
so a template with another pattern, or with other claims, fails at the mark. An edit of the values
cannot disturb a mark, and it costs no arithmetic.
"""

import zlib

import numpy as np
from jax import Array

from jaxdecay._core.kernels import on_device

# The leading axes are empty too, so that any sharding of a grid divides them.
EMPTY_AXES = (0, 0, 0)


def mark_of(key: object, dtype: np.dtype, batch: tuple[int, ...] = ()) -> Array:
    """Return the mark of a key, whose `repr` must be the same in every process."""
    with np.printoptions(legacy="1.25"):  # NumPy's numbers then print as Python's do
        code = zlib.crc32(repr(key).encode()) >> 2
    return on_device(np.zeros((*batch, *EMPTY_AXES, code), np.finfo(dtype).dtype))
