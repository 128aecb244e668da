"""f(A) from the eigenvectors of a small matrix, or of each factor of a Kronecker sum."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core import costs
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps, norm, tiny
from jaxdecay._core.rounding import round_up, summing_error, tree_sum, with_flushing
from jaxdecay._jax.batching import unbatched_on_cpu
from jaxdecay._jax.derivatives import poison, with_derivatives_of
from jaxdecay._jax.tracing import frozen
from jaxdecay._types import AnyArray, Flag, Interval
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import largest_angle, log_max_on
from jaxdecay.operators.base import Operator
from jaxdecay.operators.deflated import Deflated
from jaxdecay.operators.kronecker import outer_sum
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.subspace import Subspace
from jaxdecay.values.eigen import projected
from jaxdecay.values.eigen.perturbation import Perturbed, along_all
from jaxdecay.values.eigen.residual import residual_error
from jaxdecay.values.result import Approximation


class Eigen(NamedTuple):
    """These are computed eigenpairs, with the Frobenius norms of MV − VΛ and V*V − I."""

    values: AnyArray
    vectors: AnyArray
    residual: AnyArray
    defect: AnyArray


class Null(NamedTuple):
    """Eigenvalues up to the `threshold` count as 0, in a matrix within `distance` of A."""

    threshold: Array
    distance: Array
    space: Subspace | None = None  # its claimed basis, if A may vary


@kernel()
def beyond_null(
    eigens: list[Eigen], nullity: Array, distance: Array
) -> tuple[Null, Interval, Array, Array]:
    """Take the least eigenvalues to be those of the null space.

    Returns:
        The threshold that sets them apart.
        An interval for the other eigenvalues.
        Whether that interval is clear of 0.
        The eigenvalue to blame if it is not.
    """
    sums = xp.sort(outer_sum([xp.asarray(eigen.values) for eigen in eigens]).ravel())
    size = sum(xp.abs(eigen.values).max() for eigen in eigens)
    noise = (
        2 * sum(eigen.residual for eigen in eigens) + 8 * len(eigens) * eps(sums) * size + distance
    )
    following = xp.append(sums, xp.maximum(size, 1))[nullity]
    ends = Interval(following - noise, xp.maximum(sums[-1], following) + noise)
    clear = (following > 4 * noise) & (sums[0] >= -noise)
    return (
        Null(following / 2, distance),
        ends,
        clear,
        xp.where(sums[0] < -noise, sums[0], following),
    )


def decompose(factor: Matrix) -> Eigen:
    """Diagonalise on the host in double precision. The norms are those of the rounded result."""
    given = frozen(factor).to_scipy()
    matrix = given.astype(np.result_type(given.dtype, float))
    values, vectors = scipy.linalg.eigh(matrix.toarray(), driver="evd", overwrite_a=True)
    values = values.astype(given.real.dtype)
    vectors = vectors.astype(given.dtype)
    wide = vectors.astype(matrix.dtype, copy=False)
    gram = wide.conj().T @ wide - np.eye(values.size)
    sizes = (scipy.linalg.norm(x.ravel()) for x in (matrix @ wide - wide * values, gram))
    return Eigen(values, vectors, *(values.dtype.type(1.01 * size) for size in sizes))


@kernel(seconds=lambda factor: costs.eigh(factor.grid))
def decompose_in_jax(factor: Matrix) -> Eigen:
    """Diagonalise a matrix whose values may be traced. The result has no derivative."""
    factor = lax.stop_gradient(factor)
    multiply = factor._product()
    identity = xp.eye(factor.shape[0], dtype=factor.dtype)
    values, vectors = unbatched_on_cpu(xp.linalg.eigh)(multiply(identity))
    residual = multiply(vectors) - vectors * values
    gram = vectors.conj().T @ vectors
    return Eigen(values, vectors, norm(residual), norm(gram - identity))


def held_within(f: Function, values: Array, lo: Array, hi: Array) -> Array:
    """Clip the eigenvalues to [lo, hi].

    √x would turn the noise in a zero one into its square root.
    """
    noise = xp.where(largest_angle(lax.stop_gradient(f), lo, hi) == 0, 8 * eps(lo) * (hi - lo), 0)
    return xp.where(values <= lo + noise, lo, xp.minimum(values, hi))


class _Diagonalised:
    """This holds f at the eigenvalues, on the grid, and the `error` of V f(Λ) V* in the 2-norm."""

    def __init__(
        self, f: Function, lo: Array, hi: Array, eigens: list[Eigen], null: Null | None
    ) -> None:
        self.ends = lo, hi = lax.stop_gradient((lo, hi))
        self.f = f = f._prepared(lo, hi)
        self.own = [xp.asarray(eigen.values) for eigen in eigens]
        self.vectors = [xp.asarray(eigen.vectors) for eigen in eigens]
        exact = outer_sum(self.own)
        self.kept = None if null is None else exact > null.threshold
        exact = exact if self.kept is None else xp.where(self.kept, exact, hi)
        self.sums = held_within(f, exact, lo, hi)
        adding = (len(eigens) - 1) * eps(lo) * sum(xp.abs(own).max() for own in self.own)
        residual = sum(e.residual for e in eigens) + norm(self.sums - exact) + adding
        defect = xp.stack([e.defect for e in eigens]).sum()
        self.values = f._value(self.sums)
        residual += 0 if null is None else null.distance
        self.error = len(eigens) * residual_error(f, self.sums, residual, defect, lo, hi)
        if self.kept is not None:  # the divided differences between the range and the null space
            self.values = xp.where(self.kept, self.values, 0)
            size = xp.exp(round_up(log_max_on(lax.stop_gradient(f), lo, hi)))
            self.error += 4 * len(eigens) * (residual / lo) * size

    def perturbed(self, A: Operator, null: Null | None) -> Perturbed:
        """On a range, one matrix is projected. A Kronecker sum cannot be, so its result is."""
        if null is not None and null.space is not None and isinstance(A, Matrix):
            A = Deflated(matrix=A, null=null.space, level=xp.zeros_like(self.ends[0]), _claims={})
        return Perturbed(
            self.f, A._factors(), self.own, self.vectors, self.sums, self.ends, self.kept
        )


def _host_seconds(eigens: list[Eigen], columns: int) -> float:
    sizes = [eigen.values.size for eigen in eigens]
    each_row = costs.HOST_SLOWNESS * costs.EIGEN_VALUE + 2 * costs.IN_BLOCK * columns * sum(sizes)
    return each_row * math.prod(sizes)


@kernel(seconds=lambda f, lo, hi, eigens, varied, v, *_: _host_seconds(eigens, v.shape[1]))
def times_block(
    f: Function,
    lo: Array,
    hi: Array,
    eigens: list[Eigen],
    varied: Operator | None,
    v: Array,
    null: Null | None = None,
) -> Approximation:
    """Return f(A) v. It has derivatives in A if that is given, as `varied`."""
    diagonalised = _Diagonalised(f, lo, hi, eigens, null)
    values = diagonalised.values
    vectors = diagonalised.vectors
    block = v.reshape(*values.shape, v.shape[1])
    value = along_all(vectors, values[..., None] * along_all([V.conj().T for V in vectors], block))
    if varied is not None:
        space = None if null is None else null.space
        moving = projected.times(diagonalised.perturbed(varied, null), space, block)
        value = with_derivatives_of(value, moving if xp.iscomplexobj(value) else moving.real)
    terms = len(v) * sum(values.shape)
    lengths = with_flushing(norm(v, axis=0), terms, v.dtype)
    error = diagonalised.error * lengths + xp.where(lengths > 0, 8 * terms * tiny(lengths), 0)
    return Approximation(poison(value.reshape(v.shape), ~xp.isnan(error)), error)


@kernel("summed", seconds=lambda f, lo, hi, eigens, *_: _host_seconds(eigens, 1))
def on_diagonal(
    f: Function,
    lo: Array,
    hi: Array,
    eigens: list[Eigen],
    varied: Operator | None,
    ok: Flag,
    summed: bool,
    null: Null | None = None,
) -> Approximation:
    """Return the diagonal of f(A), or its sum."""
    diagonalised = _Diagonalised(f, lo, hi, eigens, null)
    value = diagonalised.values
    error = diagonalised.error
    if summed:
        error = value.size * error + summing_error(value) * xp.abs(lax.stop_gradient(value)).sum()
        value = tree_sum(value.ravel())
    else:
        value = along_all([xp.abs(V) ** 2 for V in diagonalised.vectors], value).ravel()
    if varied is not None:
        perturbed = diagonalised.perturbed(varied, null)
        moving = perturbed.diagonal(summed).reshape(value.shape)
        if null is not None and null.space is not None and len(eigens) > 1:
            if summed:
                change = projected.change_of_trace(perturbed, null.space, varied)
            else:
                change = projected.change_of_diagonal(perturbed, null.space)
            moving += change if xp.iscomplexobj(value) else change.real
        value = with_derivatives_of(value, moving)
    ok = ok & ~xp.isnan(error)
    return Approximation(poison(value, ok), poison(error, ok))
