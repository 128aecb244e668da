"""What the kernels are told of the matrix."""

from typing import NamedTuple

import equinox as eqx
from jax import Array


class Axis(eqx.Module):
    """What kernels know of one matrix. A step covers `stride` offsets.

    Twice `hopping[k − 1]` bounds the norm of the moduli of the entries at offset k.
    """

    half_width: Array
    stride: int = eqx.field(static=True, default=1)
    hopping: Array | None = None

    def steps(self, offset: Array) -> Array:
        """The distance d = ⌈offset / stride⌉."""
        return (-(-offset // self.stride)).astype(self.half_width.dtype)

    def fraction(self, offset: Array) -> Array:
        """The paper's distance m = offset / stride, which is at most d."""
        return offset.astype(self.half_width.dtype) / self.stride


class Scaling(NamedTuple):
    """For D the diagonal of M: the spectrum [lo, hi] of D^(−1/2) M D^(−1/2), and max D, Dᵢ, Dⱼ."""

    lo: Array
    hi: Array
    largest: Array
    at_row: Array
    at_column: Array
