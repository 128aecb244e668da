"""A Hermitian matrix with its mass or overlap matrix."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn, Self

import jax
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.checks import all_finite, require
from jaxdecay._core.kernels import in_a_few_passes, kernel
from jaxdecay._core.numerics import eps, tiny
from jaxdecay._jax.tracing import frozen, is_traced
from jaxdecay._types import Flag, Index, MatrixLike, Values
from jaxdecay.operators.base import Operator
from jaxdecay.operators.claims import Claim
from jaxdecay.operators.kronecker import KroneckerSum
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.sparse import Sparse, as_given_operator

CHECKED_ROWS = 2**14  # a larger M is proved definite only when a verb needs its spectrum


class Pencil(Operator):
    """A Hermitian K with a positive definite M: a stiffness and a mass, or H and an overlap.

    With KV = MVΛ and V*MV = I, f of it is the Hermitian matrix V f(Λ) V* = f(M⁻¹K) M⁻¹. So
    `fn.inverse()` gives K⁻¹, and `fn.step(mu)` the density matrix. Its `trace` is Σ f(λ), and its
    `spectrum` and `gap` are those of Λ. Distance is that of the two patterns together.

    It serves `spectrum`, `gap`, `column`, `entry`, `apply`, `truncate`, `diagonal`, `trace`, the
    bounds, `radius` and `halo`. It has no arithmetic, and nothing can be attached to it.

    Args:
        K: A Hermitian operator, or a NumPy or SciPy matrix. Its values may be traced.
        M: Another of the same shape. Both are kept on the pattern, and in the kind, of their sum.

    Raises:
        ValueError: If the shapes differ, a matrix is not Hermitian, or M is not positive definite.
            Past 16,384 rows, the first verb finds the last. Under `jit` or `vmap`, bad values make
            every result NaN.

    Examples:
        >>> K, M = jd.Banded.toeplitz([3.0, -1.0], 50), jd.Banded.toeplitz([4 / 6, 1 / 6], 50)
        >>> print(f"{jd.entry(fn.power(-0.5), jd.Pencil(K, M), 20, 22).value:.6f}")
        0.044575
    """

    K: Operator
    M: Operator
    _claims: dict[str, Claim]

    def __init__(self, K: MatrixLike, M: MatrixLike) -> None:
        from jaxdecay.spectra.pencil_ends import check_mass  # a layer above: it factors M

        K, M = as_given_operator(K), as_given_operator(M)
        if K.shape != M.shape:
            raise ValueError(f"K has the shape {K.shape} and M has {M.shape}; make them equal.")
        for matrix in (K, M):
            matrix._refuse_pencil("jd.Pencil")
            matrix._check_usable("jd.Pencil")
        self.K, self.M = _on_one_pattern(K, M)
        self._claims = {}
        if K.shape[0] <= CHECKED_ROWS and not is_traced(frozen((K, M))):
            check_mass(frozen(self))

    @property
    def grid(self) -> tuple[int, ...]:
        """The sizes of a stencil's axes; `(n,)` for any other matrices."""
        return self.K.grid

    @property
    def dtype(self) -> xp.dtype:
        """The dtype of the entries."""
        return self.K.dtype

    @property
    def _has_axes(self) -> bool:  # type: ignore[override]
        return self.K._has_axes

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.K._batch_shape

    @property
    def _pattern_holder(self) -> Operator:
        return self.K

    def _description(self) -> list[str]:
        return [type(self.K).__name__, *self.K._description()]

    def _factors(self) -> tuple[()]:
        return ()

    def _flattened(self) -> Self:
        if isinstance(self.K, Matrix):
            return self
        K, M = _on_one_pattern(self.K._flattened(), self.M._flattened())
        return self._with(K=K, M=M, _claims=self._claims)

    def _flat_index(self, index: Index) -> Index:
        return self.K._flat_index(index)

    def _check_entries(self) -> Flag:
        return require(
            all_finite((self.K, self.M)),
            lambda: "K or M has NaN or infinite entries; replace them.",
        )

    def _refuse_pencil(self, call: str) -> NoReturn:
        raise ValueError(
            f"{call} cannot serve a Pencil. spectrum, gap, column, entry, apply, truncate, "
            "diagonal, trace, the bounds, radius and halo can. Its two matrices are .K and .M."
        )

    def _as_one_matrix(self, *_: Any, **__: Any) -> NoReturn:
        self._refuse_pencil("An operation on one matrix")

    _plus = _times = _triangle = _product = _affine = _row_terms = _row_sum = _as_one_matrix


class ScaledPair(NamedTuple):
    """W K W and W M W for a flat pencil, where the `weights` W bring M's diagonal near 1.

    They are powers of two, so nothing is rounded. f of the pencil is W times f of this, times W.
    """

    K: Matrix
    M: Matrix
    weights: Array

    @classmethod
    def of(cls, pencil: Pencil) -> "ScaledPair":
        return _scaled(pencil.K, pencil.M)  # type: ignore[arg-type]

    def combined(self, a: Values, b: Values) -> Matrix:
        """Return aK + bM."""
        return _combined(self.K, self.M, a, b)

    def row_sums(self) -> list[Array]:
        """Return bounds on the norms of |K| and |M|."""
        return [_row_sum(matrix) for matrix in frozen((self.K, self.M))]

    def sizes(self) -> Callable[[Values, Values], Values]:
        """Return a bound on the norm of |a||K| + |b||M|, as a function of a and b."""
        of_K, of_M = self.row_sums()
        return lambda a, b: abs(a) * of_K + abs(b) * of_M

    def local_sizes(self) -> list[Array]:
        """Return for N = K and M a column s, with ‖|N| |x|‖ ≤ ‖s x‖ and ‖x‖_N ≤ ‖√s x‖ for any x.

        On a graded mesh, most of its entries lie far below the norm of N.
        """
        return [_local_sizes(matrix) for matrix in frozen((self.K, self.M))]


def _on_one_pattern(K: Operator, M: Operator) -> tuple[Operator, Operator]:
    """A stencil reads only the nonzeros of a summand, so the pattern comes from the true sum."""
    if isinstance(total := K + M, KroneckerSum | Sparse):
        K, M = _as_graph(K), _as_graph(M)
        total = K + M
    zero = 0.0 * total
    return (zero + K)._bare(), (zero + M)._bare()


def _as_graph(matrix: Operator) -> Sparse:
    """A band's known zeros must not become edges, which would shorten the distances."""
    if isinstance(matrix, Sparse):
        return matrix
    return Sparse.from_matrix(matrix if is_traced(matrix) else matrix.to_scipy())


@kernel(seconds=in_a_few_passes)
def _scaled(K: Matrix, M: Matrix) -> ScaledPair:
    diagonal = lax.stop_gradient(M._diagonal())
    weights = xp.ldexp(xp.ones_like(diagonal), -(xp.frexp(diagonal)[1] // 2))
    return ScaledPair(K._congruence(weights), M._congruence(weights), weights)


@kernel(seconds=in_a_few_passes)
def _combined(K: Matrix, M: Matrix, a: Values, b: Values) -> Matrix:
    return jax.tree.map(lambda k, m: (a * k + b * m).astype(k.dtype), K, M)


def _flushed(like: Array) -> float:
    """Return a floor for sizes, whose rounding covers the entries that the scaling flushed."""
    return tiny(like) / math.sqrt(eps(like)) ** 3


@kernel(seconds=in_a_few_passes)
def _row_sum(N: Matrix) -> Array:
    greatest = N._row_sum()
    return greatest + _flushed(greatest)


@kernel(seconds=in_a_few_passes)
def _local_sizes(N: Matrix) -> Array:
    """With r the row sums, (|N| |x|)ᵢ² ≤ rᵢ Σⱼ |Nᵢⱼ| |xⱼ|², and N ≤ diag(r)."""
    greatest = _row_sum(N)
    times = jax.tree.map(lambda x: xp.abs(x) / greatest, N)._product()
    sums = times(xp.ones((N.shape[0], 1), greatest.dtype))
    shares = xp.maximum(xp.sqrt(times(sums)), sums) + eps(sums)  # which covers any underflow
    return 1.01 * greatest * shares + _flushed(sums)
