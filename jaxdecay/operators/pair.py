"""The result of `truncate` for a function with complex values."""

import equinox as eqx
import numpy as np
import scipy.sparse
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core import costs
from jaxdecay._core.kernels import kernel
from jaxdecay._types import Numbers
from jaxdecay.operators import Matrix


class ComplexPair(eqx.Module):
    """real + i·imag, for two Hermitian operators: f(A) when f takes complex values."""

    real: Matrix
    imag: Matrix

    @property
    def shape(self) -> tuple[int, int]:
        """`(n, n)`."""
        return self.real.shape

    @property
    def grid(self) -> tuple[int, ...]:
        """`(n,)`."""
        return self.real.grid

    @property
    def dtype(self) -> xp.dtype:
        """The complex dtype of the entries."""
        return np.result_type(self.real.dtype, np.complex64)

    def __matmul__(self, v: Numbers) -> Array:
        """The product with a vector of shape `(n,)` or a block of shape `(n, k)`."""
        return _combine(self.real @ v, self.imag @ v)

    def matvec(self, v: Numbers) -> np.ndarray:
        """`A @ v` as a new NumPy array, for SciPy's solvers."""
        return np.array(self @ v)

    def to_dense(self) -> Array:
        """The matrix as an `(n, n)` array."""
        return _combine(self.real.to_dense(), self.imag.to_dense())

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix as an `(n, n)` SciPy CSR array."""
        return self.real.to_scipy() + 1j * self.imag.to_scipy()

    def __repr__(self) -> str:
        return f"{self.real!r} + 1j * {self.imag!r}"


@kernel(seconds=lambda real, _: costs.ELEMENTWISE * real.size)
def _combine(real: Array, imag: Array) -> Array:
    return real + 1j * imag
