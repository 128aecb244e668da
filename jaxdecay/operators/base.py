"""What every operator offers, to the user and to the rest of the package."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self, cast

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike

from jaxdecay._arrays import xp
from jaxdecay._core.boundary import public
from jaxdecay._core.checks import (
    all_finite,
    all_ok,
    as_inexact,
    as_interval,
    as_scalar,
    check_finite,
    check_precision,
    check_size,
    require,
)
from jaxdecay._core.kernels import kernel, on_device
from jaxdecay._core.numerics import real_dtype
from jaxdecay._jax.tracing import known
from jaxdecay._types import Flag, Index, Interval, MatrixLike, Numbers
from jaxdecay.operators.carrier import Carrier, attaching
from jaxdecay.operators.claims import Claim
from jaxdecay.operators.constants import Constants
from jaxdecay.operators.cures import refusal_without_symmetry
from jaxdecay.operators.listing import (
    Coordinates,
    Triangle,
    both_sides,
    dense_from_coordinates,
    dense_from_triangle,
    flat_diagonal,
)
from jaxdecay.operators.marks import mark_of
from jaxdecay.operators.multiplying import multiply, multiply_by_adjoint, multiply_from_left


class Operator(Carrier):
    """Any operator: a `Banded`, `Sparse`, `Stencil`, `NonHermitian`, `KroneckerSum` or `Pencil`.

    `c * A`, `A / c`, `-A`, `A + B` and `A - B` are operators too, with nothing attached; for a
    Hermitian A, c is real. Use this class in annotations and `isinstance`; it is not meant to be
    subclassed.

    Examples:
        >>> M = jd.Banded.toeplitz([4.0, -1.0], n=3)
        >>> isinstance(M, jd.Operator), M.shape, M.grid
        (True, (3, 3), (3,))
    """

    _has_axes: ClassVar[bool] = False  # a radius is then a tuple, even for one axis
    _absorbs_summands: ClassVar[bool] = False  # a sum then takes its kind, in either order

    __array_ufunc__ = None  # lets a NumPy array on the left reach __rmul__ and __rmatmul__

    @property
    @abc.abstractmethod
    def grid(self) -> tuple[int, ...]:
        """The sizes of the Kronecker factors or of a stencil's axes; `(n,)` for a single matrix."""

    @property
    @abc.abstractmethod
    def dtype(self) -> xp.dtype:
        """The dtype of the entries."""

    @property
    def shape(self) -> tuple[int, int]:
        """`(n, n)`."""
        n = math.prod(self.grid)
        return n, n

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a stack of operators, such as `vmap` returns."""
        return ()

    @property
    def _is_hermitian(self) -> bool:
        """By its kind, whatever the values."""
        return True

    def __matmul__(self, v: Numbers) -> Array:
        """The product with a vector of shape `(n,)` or a block of shape `(n, k)`."""
        if isinstance(v, Operator):
            raise TypeError(
                "A product of two operators is not Hermitian in general. For B A B, write "
                "A.congruence(B); for A², that with A = Banded([jnp.ones(n)]). For A ⊗ B write "
                "jd.kron(A, B), and for the product with a vector, A @ (B @ v)."
            )
        return multiply(self, self._as_operand(v))

    def __rmatmul__(self, v: Numbers) -> Array:
        """The product of a vector of shape `(n,)`, or a block of shape `(k, n)`, with A."""
        self._check_single()
        v = as_inexact(v, "v")
        n = self.shape[0]
        if v.ndim not in (1, 2) or v.shape[-1] != n:
            raise ValueError(f"In v @ A, v must have shape ({n},) or (k, {n}); got {v.shape}.")
        return multiply_from_left(self, v)

    def matvec(self, v: Numbers) -> np.ndarray:
        """Multiply on the host, so that SciPy's solvers take an operator as it is.

        Args:
            v: A vector of shape `(n,)`, or a block of shape `(n, k)`.

        Returns:
            `A @ v`, as a new NumPy array.

        Examples:
            >>> jd.Banded.toeplitz([4.0, -1.0], n=2).matvec([1.0, 0.0]).tolist()
            [4.0, -1.0]
        """
        return np.array(self @ v)

    def rmatvec(self, v: Numbers) -> np.ndarray:
        """Multiply by the conjugate transpose on the host, for SciPy's solvers.

        Args:
            v: A vector of shape `(n,)`, or a block of shape `(n, k)`.

        Returns:
            The product, as a new NumPy array.

        Examples:
            >>> jd.NonHermitian([[0.0, 2.0], [0.0, 0.0]]).rmatvec([1.0, 0.0]).tolist()
            [0.0, 2.0]
        """
        return np.array(multiply_by_adjoint(self, self._as_operand(v)))

    matmat = __call__ = matvec  # lobpcg calls it
    rmatmat = rmatvec

    def __mul__(self, c: ArrayLike) -> Self:
        if isinstance(c, Operator) or np.ndim(c) > 0 or scipy.sparse.issparse(c):
            raise TypeError("An operator takes * with one number; for a product write A @ v.")
        if xp.iscomplexobj(c) and self._is_hermitian:
            raise TypeError(
                "A complex multiple is not Hermitian. Move the factor into the function: "
                "e^(-itA) is fn.exp(-1j * t) of A. For a sum, write c * NonHermitian(A)."
            )
        return self._times(as_scalar(c, "The multiplier"))

    __rmul__ = __mul__

    def __truediv__(self, c: ArrayLike) -> Self:
        return self * (_reciprocal(c) if isinstance(c, Array) else 1 / c)

    def __neg__(self) -> Self:
        return self * -1.0

    def __add__(self, other: object) -> "Operator":
        if isinstance(other, Operator) and other._absorbs_summands > self._absorbs_summands:
            return other._plus(self, 1)
        return self._plus(other, 1)

    def __radd__(self, other: object) -> "Operator":
        return self if isinstance(other, int) and other == 0 else self + other  # as `sum` starts

    def __sub__(self, other: object) -> "Operator":
        if isinstance(other, Operator) and other._absorbs_summands > self._absorbs_summands:
            return (-other)._plus(self, 1)
        return self._plus(other, -1)

    def __rsub__(self, other: object) -> "Operator":
        return -self + other

    @public
    def diagonal(self) -> Array:
        """The diagonal of the matrix itself. For that of f(A), call `jd.diagonal`.

        Returns:
            A flat array of shape `(n,)`. It is real if the operator is Hermitian.

        Examples:
            >>> jd.Banded([[4.0, 5.0], [-1.0, 0.0]]).diagonal().tolist()
            [4.0, 5.0]
        """
        self._refuse_pencil("diagonal()")
        self._check_single()
        check_size(self.shape[0], "The diagonal", "Take the diagonal of each factor.")
        return flat_diagonal([factor._bare() for factor in self._factors()])

    @public
    def congruence(self, B: MatrixLike) -> "Operator":
        """Form the Hermitian operator Bᴴ A B, such as G C⁻¹ G or a Galerkin projection.

        The values of both may be traced. The pattern is worked out once, and then kept.

        Args:
            B: An operator, or a SciPy matrix, `BCOO` or dense array of shape `(n, k)`.

        Returns:
            An operator of k rows, with nothing attached. It is a `Banded` if A is, and the result
            fills half of a band. It is a `Stencil` if both are stencils, Kronecker sums of bands or
            diagonal matrices on one grid. Otherwise it is a `Sparse`.

        Raises:
            ValueError: If A is not Hermitian, or B does not have n rows.

        Examples:
            >>> G = jd.Banded.toeplitz([2.0, -1.0], n=100)
            >>> jd.Banded([jnp.full(100, 0.5)]).congruence(G)
            Banded(n=100, bandwidth=2, dtype=float64)
        """
        from jaxdecay.operators.algebra import congruence  # it needs every subclass

        return congruence(self, B)

    def to_dense(self) -> Array:
        """Form the whole matrix. Its values may be traced.

        Returns:
            A JAX array of shape `(n, n)`.

        Examples:
            >>> jd.Banded.toeplitz([4.0, -1.0], n=2).to_dense().tolist()
            [[4.0, -1.0], [-1.0, 4.0]]
        """
        self._check_single()
        check_size(self.shape[0] ** 2, "The dense matrix", "Use to_scipy() or A @ v instead.")
        if self._is_hermitian:
            return dense_from_triangle(*self._triangle())
        return dense_from_coordinates(*self._coordinates()[1:], n=self.shape[0])

    def to_scipy(self) -> scipy.sparse.csr_array:
        """Convert the operator for SciPy. Its values must not be traced.

        Returns:
            A CSR array of shape `(n, n)`.

        Examples:
            >>> jd.Banded.toeplitz([4.0, -1.0], n=5).to_scipy().nnz
            13
        """
        self._check_single()
        _, *places, values = self._coordinates()
        if (data := known(values)) is None:
            raise TypeError("to_scipy() needs concrete values; call it outside jit and vmap.")
        matrix = scipy.sparse.csr_array(
            (data, tuple(p.astype(np.int32) for p in places)), self.shape
        )
        matrix.eliminate_zeros()
        return matrix

    @attaching
    def with_spectrum(self, lo: ArrayLike | None = None, hi: ArrayLike | None = None) -> Self:
        """Attach an interval that holds the spectrum, so that later calls need not find one.

        With no numbers the interval is certified now. With two it is taken on trust, unless the
        diagonal, or for known entries a few Lanczos steps, refute it. An edit of the operator's
        leaves voids it. A verb then certifies one, or under `jit` and `vmap` gives NaN.

        Args:
            lo: A number at or below the least eigenvalue. It may be traced.
            hi: A number at or above the greatest.

        Returns:
            The same operator, carrying the interval.

        Raises:
            ValueError: If `lo > hi`, or the interval is refuted. Under `jit` or
                `vmap`, bad values make every result NaN.

        Examples:
            >>> M = jd.Banded.toeplitz([4.0, -1.0], n=100).with_spectrum(2, 6)
            >>> print(*jd.spectrum(M))
            2.0 6.0
        """
        from jaxdecay.spectra import attached, refutation  # a layer above: it searches operators

        self._refuse_pencil("with_spectrum")
        self._check_usable("with_spectrum")
        self._check_single()
        if lo is None and hi is None:
            others = {name: self._claims.get(name) for name in ("gap", "null", "cholesky")}
            return cast(Self, attached.certified(self))._carrying(**others)
        if lo is None or hi is None:
            raise TypeError("with_spectrum takes both lo and hi, or neither.")
        given = Interval(*as_interval(lo, hi, self.dtype))
        ok = all_ok(
            self._check_entries(),
            refutation.check_diagonal(self, given, shown=(lo, hi)),
            refutation.check_interval(self, given),
        )
        claim = Claim.sealed("spectrum", given, self._bare(), ok, is_certified=False)
        return self._carrying(spectrum=claim, scaled=None)

    @attaching
    def with_gap(self, lo: ArrayLike, hi: ArrayLike) -> Self:
        """Attach an open interval that holds no eigenvalue. `jd.gap` finds one.

        It is taken on trust, unless the values are known and a few Lanczos steps refute it. An edit
        of the operator's leaves voids it, as for `with_spectrum`.

        Args:
            lo: The lower end of the gap. It may be traced.
            hi: The upper end.

        Returns:
            The same operator, carrying the gap.

        Raises:
            ValueError: If `lo > hi`, or the gap is refuted. Under `jit` or `vmap`, bad values make
                every result NaN.

        Examples:
            >>> jd.Banded([[-1.0, 2.0]]).with_gap(-1, 2)
            Banded(n=2, bandwidth=0, dtype=float64, gap=[-1, 2])
        """
        from jaxdecay.spectra import refutation  # a layer above, since it iterates on operators

        self._refuse_pencil("with_gap")
        self._check_usable("with_gap")
        self._check_single()
        given = Interval(*as_interval(lo, hi, self.dtype, inward=True))
        ok = all_ok(self._check_entries(), refutation.check_gap(self, given))
        return self._carrying(gap=Claim.sealed("gap", given, self._bare(), ok, is_certified=False))

    @attaching
    def with_null_space(self, Z: Numbers) -> Self:
        """Attach a basis of the null space, for `f.on_range()`.

        Args:
            Z: Independent columns that span the null space, of shape `(n,)` or `(n, k)`. They need
                not be orthonormal. Each verb checks them.

        Returns:
            The same operator, carrying the basis.

        Raises:
            ValueError: If `Z` does not have n rows.

        Examples:
            >>> A = jd.Banded([[4.0, 1.0], [-2.0, 0.0]]).with_null_space([1.0, 2.0])
            >>> print(f"{jd.trace(fn.inverse().on_range(), A).value:.6f}")
            0.200000
        """
        self._refuse_pencil("with_null_space")
        self._check_usable("with_null_space")
        Z = as_inexact(Z, "Z")
        n = self.shape[0]
        if Z.ndim not in (1, 2) or len(Z) != n or not 0 < Z.size <= n * n:
            raise ValueError(f"Z must have shape ({n},) or ({n}, k), with k ≤ {n}; got {Z.shape}.")
        check_finite(Z, "Z")
        zero = on_device(np.zeros((), real_dtype(Z)))
        kind = mark_of("null", zero.dtype)
        return self._carrying(null=Claim(Interval(zero, zero), vectors=Z, kind=kind))

    @attaching
    def with_cholesky(self) -> Self:
        """The same operator, carrying its Cholesky factorisation, which proves it definite.

        Solves, log det, variances, covariances on the pattern and `jd.sample` then share that
        factor. They compile no other route, and no search for the spectrum. An edit of the leaves
        voids the factor: a verb then does without it, or under `jit` and `vmap` gives NaN.

        Returns:
            The operator, with anything else that it carried.

        Raises:
            ValueError: If the matrix is not positive definite, or its factor is past the size
                limit. Under `jit` or `vmap`, the first makes every use of the factor NaN.

        Examples:
            >>> Q = jd.Banded.toeplitz([4.0, -1.0], n=100).with_cholesky()
            >>> print(f"{jd.trace(fn.log(), Q).value:.6f}")
            131.770294
        """
        from jaxdecay.spectra import definite  # a layer above, since it factors operators

        self._refuse_pencil("with_cholesky")
        self._check_usable("with_cholesky")
        self._check_single()
        return self._carrying(cholesky=definite.factored(self))

    def __repr__(self) -> str:
        parts = [*self._description(), *["cholesky"] * ("cholesky" in self._claims)]
        leaves = jax.tree.leaves(self)
        if all(isinstance(leaf, Array) and known(leaf) is not None for leaf in leaves):
            for name in ("spectrum", "gap"):
                if (ends := self._claimed(name)) is not None:
                    parts.append(f"{name}=[{ends.lo:.6g}, {ends.hi:.6g}]")
        return f"{type(self).__name__}({', '.join(parts)})"

    def _flattened(self) -> "Operator":
        """Return the operator whose `grid` is the sizes of its Kronecker factors."""
        return self

    def _as_graph(self) -> "Operator":
        """Return the same, as the bounds by distance view it."""
        return self

    def _slabs(self, together: bool) -> tuple[Any, ...]:
        """Return the further view that a stencil has: one band for each axis of its grid."""
        return ()

    def _is_tridiagonal(self) -> bool:
        """Whether it is one matrix, whose entries off the diagonal all lie beside it."""
        return False

    def _constants(self) -> Constants | None:
        """Return the coefficients, if they are known to be constant or were built so.

        A derivative may leave constant values, so under one only the way of building counts.
        """
        return None

    def _comparison(self, sign: Array) -> Self:
        """Return the real part of the diagonal, with −sign times the other entries' moduli."""
        raise NotImplementedError  # a caller's operators all have it

    def _flat_index(self, index: Index) -> Index:
        """Return an index on this operator's grid as one on that operator's."""
        return index

    def _check_usable(self, call: str) -> None:
        """For a call that needs a Hermitian matrix."""
        check_precision(self.dtype, "The operator")
        if not self._is_hermitian:
            raise refusal_without_symmetry(call)

    def _refuse_pencil(self, call: str) -> None:
        """For a call that needs one matrix."""

    @property
    def _pattern_holder(self) -> "Operator":
        """One matrix with the pattern that distances follow."""
        return self

    def _check_single(self) -> None:
        if self._batch_shape:
            raise ValueError(
                f"This is a batch of operators, of shape {self._batch_shape}, but the call takes "
                "one. Wrap it in jax.vmap, as in jax.vmap(lambda A: jd.bound(f, A, i, j))(batch)."
            )

    def _product_entries(self) -> float:
        """The entries that a product with one vector reads, for an estimate of its time."""
        return self.shape[0] * self._row_terms()

    def _transposed(self) -> Self:
        return jax.tree.map(xp.conj, self._bare())

    def _turned(self) -> Self:
        """Return the transpose; a real symmetric matrix is its own, with all that it carries."""
        return self if self._is_hermitian and self.dtype.kind != "c" else self._transposed()

    def _coordinates(self) -> Coordinates:
        """All the stored entries, on both sides of the diagonal."""
        diagonal, values, rows, columns = self._triangle()
        every = np.arange(diagonal.size)
        # In this order each row's columns rise, which spares SciPy a sort.
        places = np.concatenate([rows, every, columns]), np.concatenate([columns, every, rows])
        return Coordinates(diagonal.size, *places, both_sides(diagonal, values))

    def _check_entries(self) -> Flag:
        """An optimiser's step changes the entries without passing a constructor's checks."""
        return require(
            all_finite([factor._bare() for factor in self._factors()]),
            lambda: "The matrix has NaN or infinite entries; replace them.",
        )

    def _as_operand(self, v: Numbers) -> Array:
        self._check_single()
        v = as_inexact(v, "v")
        if v.ndim not in (1, 2) or v.shape[0] != self.shape[0]:
            n = self.shape[0]
            raise ValueError(f"v must have shape ({n},) or ({n}, k); got {v.shape}.")
        return v

    @abc.abstractmethod
    def _plus(self, other: object, sign: int) -> "Operator":
        """self ± other, in the narrowest kind that holds it, with nothing attached."""

    @abc.abstractmethod
    def _description(self) -> list[str]:
        """The parts of the printed form."""

    @abc.abstractmethod
    def _factors(self) -> tuple[Any, ...]:
        """The Kronecker factors; a single matrix is its own."""

    @abc.abstractmethod
    def _triangle(self) -> Triangle:
        """The stored entries of a Hermitian matrix; any other refuses."""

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


@kernel()
def _reciprocal(c: Array) -> Array:
    return 1 / c
