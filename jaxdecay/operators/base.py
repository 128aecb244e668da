"""What every operator offers, to the user and to the rest of the package."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxdecay._checks import as_inexact, as_interval, check_size, require
from jaxdecay._numerics import eps, in_precision
from jaxdecay._tracing import both, compiled, known, poison
from jaxdecay.linalg.enclosure import Interval
from jaxdecay.operators.certify import certify, certify_scaled


class Triangle(NamedTuple):
    """A Hermitian matrix as its real diagonal and the entries below it; indices are on the host."""

    diagonal: Array
    values: Array
    rows: np.ndarray
    columns: np.ndarray


class Operator(eqx.Module):
    """A Hermitian matrix that is never formed: `Banded`, `Sparse` or `KroneckerSum`.

    Use this class in annotations and `isinstance`; it is not meant to be subclassed.

    >>> M = jd.Banded.toeplitz([4.0, -1.0], n=3)
    >>> isinstance(M, jd.Operator), M.shape, M.grid
    (True, (3, 3), (3,))
    """

    _interval: eqx.AbstractVar[Interval | None]

    @property
    @abc.abstractmethod
    def grid(self) -> tuple[int, ...]:
        """The sizes of the Kronecker factors; `(n,)` for a single matrix."""

    @property
    @abc.abstractmethod
    def dtype(self) -> jnp.dtype:
        """The dtype of the entries."""

    @property
    def shape(self) -> tuple[int, int]:
        """`(n, n)`."""
        n = math.prod(self.grid)
        return n, n

    def __matmul__(self, v: Any) -> Array:
        """The product with a vector of shape `(n,)` or a block of shape `(n, k)`."""
        return _multiply(self, self._as_operand(v))

    def to_dense(self) -> Array:
        """The matrix as an `(n, n)` array.

        >>> jd.Banded.toeplitz([4.0, -1.0], n=2).to_dense().tolist()
        [[4.0, -1.0], [-1.0, 4.0]]
        """
        check_size(self.shape[0] ** 2, "The dense matrix", "Use to_scipy() or A @ v instead.")
        return _densify(*self._triangle())

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix as an `(n, n)` SciPy CSR array. The values must not be traced.

        >>> jd.Banded.toeplitz([4.0, -1.0], n=5).to_scipy().nnz
        13
        """
        triangle = self._triangle()
        diagonal, values = known(triangle.diagonal), known(triangle.values)
        if diagonal is None or values is None:
            raise TypeError("to_scipy() needs concrete values; call it outside jit and vmap.")
        lower = scipy.sparse.csr_array((values, (triangle.rows, triangle.columns)), self.shape)
        return (lower + lower.conj().T + scipy.sparse.diags_array(diagonal)).tocsr()

    def with_spectrum(self, lo: Any = None, hi: Any = None) -> Self:
        """The same operator, carrying an interval that holds its spectrum.

        With two numbers the interval is taken on trust, unless the diagonal contradicts it.
        With none it is certified now. Either way, later calls skip that work.

        >>> M = jd.Banded.toeplitz([4.0, -1.0], n=100).with_spectrum(2, 6)
        >>> print(*jd.spectrum(M))
        2.0 6.0
        """
        if lo is None and hi is None:
            return self._certified()
        if lo is None or hi is None:
            raise TypeError("with_spectrum takes both lo and hi, or neither.")
        given = Interval(*as_interval(lo, hi, self.dtype))
        holds, least, greatest = _holds_diagonal(self, given)
        finite = require(
            _is_finite(self), lambda: "The matrix has NaN or infinite entries; replace them."
        )
        ok = require(
            holds,
            lambda: (
                f"[{known(lo)}, {known(hi)}] cannot hold the spectrum: the diagonal entries span "
                f"[{known(least)}, {known(greatest)}]. Widen it, or call with_spectrum() to have "
                "one certified."
            ),
        )
        return self._with(_interval=Interval(*(poison(end, both(finite, ok)) for end in given)))

    def __repr__(self) -> str:
        parts = [*self._description()]
        if self._interval is not None and all(isinstance(e, Array) for e in self._interval):
            lo, hi = known(self._interval.lo), known(self._interval.hi)
            if lo is not None and hi is not None and lo.ndim == 0:
                parts.append(f"spectrum=[{lo:.6g}, {hi:.6g}]")
        return f"{type(self).__name__}({', '.join(parts)})"

    def _with(self, **fields: Any) -> Self:
        """A copy with these fields replaced, unchecked."""
        changed = object.__new__(type(self))
        for field in dataclasses.fields(self):
            object.__setattr__(
                changed, field.name, fields.get(field.name, getattr(self, field.name))
            )
        return changed

    def _as_operand(self, v: Any) -> Array:
        v = as_inexact(v, "v")
        if v.ndim not in (1, 2) or v.shape[0] != self.shape[0]:
            n = self.shape[0]
            raise ValueError(f"v must have shape ({n},) or ({n}, k); got {v.shape}.")
        return v

    def _in_precision(self, dtype: Any) -> Self:
        return jax.tree.map(lambda leaf: in_precision(leaf, dtype), self)

    def _spectrum(self) -> Interval:
        """The attached interval, or one certified now."""
        return self._enclose() if self._interval is None else self._interval

    @abc.abstractmethod
    def _description(self) -> list[str]:
        """The parts of the printed form."""

    @abc.abstractmethod
    def _enclose(self) -> Interval:
        """Certify an interval."""

    @abc.abstractmethod
    def _certified(self) -> Self:
        """The operator with every interval that a verb may need attached."""

    @abc.abstractmethod
    def _factors(self) -> tuple[Any, ...]:
        """The Kronecker factors; a single matrix is its own."""

    @abc.abstractmethod
    def _triangle(self) -> Triangle:
        """The stored entries."""

    @abc.abstractmethod
    def _product(self) -> Callable[[Array], Array]:
        """The map v ↦ A v along the first axis, with its set-up done once."""

    @abc.abstractmethod
    def _affine(self, shift: Array, scale: Array) -> Self:
        """(A − shift·I) / scale. Shifting the entries, not the product, avoids cancellation."""

    @abc.abstractmethod
    def _row_terms(self) -> int:
        """The most terms that one entry of A v sums."""

    @abc.abstractmethod
    def _row_sum(self) -> Array:
        """An upper bound on the sum of the moduli of those terms, for v of ones."""


class Matrix(Operator):
    """One `Banded` or `Sparse` matrix.

    Each places its indices at integer *offsets* from one another. One product with the matrix
    moves by at most `_stride` of them, so an offset of s is a graph distance of ⌈s/stride⌉ or more.
    """

    _scaled_interval: eqx.AbstractVar[Interval | None]

    def _factors(self) -> tuple[Self]:
        return (self,)

    def _enclose(self) -> Interval:
        return certify(self._bare())

    def _certified(self) -> Self:
        fresh = self._with(_interval=self._enclose(), _scaled_interval=None)
        if self._has_constant_diagonal():
            return fresh
        return fresh._with(_scaled_interval=fresh._scaled_spectrum())

    def _scaled_spectrum(self) -> Interval:
        """An interval for D^(−1/2) M D^(−1/2), with D the diagonal of M."""
        if self._scaled_interval is not None:
            return self._scaled_interval
        return certify_scaled(self)

    def _bare(self) -> Self:
        """The entries alone, with nothing attached."""
        return self._with(_interval=None, _scaled_interval=None)

    def _has_constant_diagonal(self) -> bool:
        """Whether the diagonal is constant by construction."""
        return False

    def _row_sum(self) -> Array:
        moduli = jax.tree.map(jnp.abs, self)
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
    def _enclose_entries(self) -> Interval:
        """Certify an interval, traceably."""

    @abc.abstractmethod
    def _window(self, j: Array, degree: int) -> tuple[Self, Array]:
        """A principal submatrix that holds all walks of `degree` steps from j, and its start."""


@compiled()
def _multiply(operator: Operator, v: Array) -> Array:
    return operator._product()(v)


@compiled()
def _densify(diagonal: Array, values: Array, rows: Any, columns: Any) -> Array:
    dense = jnp.diag(diagonal).astype(values.dtype)
    return dense.at[rows, columns].set(values).at[columns, rows].set(values.conj())


@compiled()
def _is_finite(operator: Operator) -> Array:
    """An optimiser's step changes the entries without passing a constructor's checks."""
    bare = [factor._with(_interval=None, _scaled_interval=None) for factor in operator._factors()]
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(bare)]).all()


@compiled()
def _holds_diagonal(operator: Operator, interval: Interval) -> tuple[Array, Array, Array]:
    diagonals = [factor._diagonal() for factor in operator._factors()]
    least, greatest = jnp.array([(d.min(), d.max()) for d in diagonals]).sum(axis=0)
    slack = 2 * eps(least) * sum(jnp.abs(d).max() for d in diagonals) * (len(diagonals) - 1)
    return (interval.lo <= least + slack) & (greatest - slack <= interval.hi), least, greatest
