"""What a single matrix offers beyond any operator."""

import abc
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdecay.linalg.enclosure import Interval
from jaxdecay.operators.base import Operator
from jaxdecay.operators.certify import certify, certify_scaled, following
from jaxdecay.operators.claims import Claim


class Matrix(Operator):
    """One `Banded` or `Sparse` matrix.

    Each places its indices at integer *offsets* from one another. One product with the matrix
    moves by at most `_stride` of them, so an offset of s is a graph distance of ⌈s/stride⌉ or more.
    """

    def _factors(self) -> tuple[Self]:
        return (self,)

    def _pinned_factors(self, suffices: Any = None) -> tuple[Self]:
        return (self._carrying(spectrum=Claim(self._spectrum(suffices)), gap=None),)

    def _enclose(self, suffices: Any = None) -> Interval:
        return certify(self._bare(), suffices)

    def _certified(self) -> Self:
        bare = self._bare()
        fresh = bare._carrying(spectrum=Claim.sealed(self._enclose(), bare))
        if self._has_constant_diagonal():
            return fresh
        return fresh._carrying(scaled=Claim.sealed(certify_scaled(fresh), bare))

    def _attached(self, name: str = "spectrum") -> Interval | None:
        """What the library certified depends on the entries, whatever was done to its leaves."""
        ends = super()._attached(name)
        if ends is None or self._claims[name].given or self._claims[name].seal is None:
            return ends
        return following(self._bare(), ends, scaled=name == "scaled")

    def _scaled_spectrum(self) -> Interval:
        """An interval for D^(−1/2) M D^(−1/2), with D the diagonal of M."""
        return self._attached("scaled") or certify_scaled(self)

    def _has_constant_diagonal(self) -> bool:
        """Whether it was built so. The leaves may have been edited since, so this is a hint."""
        return False

    def _row_sum(self) -> Array:
        moduli = jax.tree.map(jnp.abs, self._bare())
        return jnp.max(moduli._product()(jnp.ones_like(self._diagonal())))

    @property
    @abc.abstractmethod
    def _stride(self) -> int:
        """The largest offset of a stored entry, and at least 1."""

    @abc.abstractmethod
    def _offsets(self, i: Any, j: Any) -> Any:
        """The offsets between broadcast indices; −1 where no path joins them."""

    @abc.abstractmethod
    def _greatest_offset(self) -> int:
        """No two indices that a path joins are farther apart than this."""

    @abc.abstractmethod
    def _hopping(self) -> Array:
        """Numbers w[k−1], for k = 1…stride: twice w[k−1] bounds the norm of |M| at offset k."""

    @abc.abstractmethod
    def _diagonal(self) -> Array:
        """The real diagonal."""

    @abc.abstractmethod
    def _congruence(self, weights: Array) -> Self:
        """diag(weights) M diag(weights)."""

    @abc.abstractmethod
    def _narrow_width(self) -> int:
        """The bandwidth of `_banded`."""

    @abc.abstractmethod
    def _banded(self) -> tuple[Array, np.ndarray | None]:
        """The bands in a narrow order; and each index's position in it, if that is another."""

    @abc.abstractmethod
    def _window(self, j: Array, degree: int) -> tuple[Self, Array]:
        """A principal submatrix that holds all walks of `degree` steps from j, and its start."""
