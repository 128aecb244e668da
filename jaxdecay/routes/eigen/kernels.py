"""f(A) from the eigenvectors of a small matrix, or of each factor of a Kronecker sum."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxdecay._numerics import eps, norm
from jaxdecay._rounding import summing_error, tree_sum
from jaxdecay._tracing import compiled, frozen, poison
from jaxdecay._types import AnyArray, Flag
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import largest_angle
from jaxdecay.operators.base import Operator
from jaxdecay.operators.kronecker import outer_sum
from jaxdecay.operators.matrix import Matrix
from jaxdecay.routes.eigen.dense import apply_dense
from jaxdecay.routes.eigen.residual import residual_error
from jaxdecay.routes.result import Approximation


class Eigen(NamedTuple):
    """Computed eigenpairs, with the Frobenius norms of MV − VΛ and V*V − I."""

    values: AnyArray
    vectors: AnyArray
    residual: AnyArray
    defect: AnyArray


def decompose(factor: Matrix) -> Eigen:
    """On the host in double precision; the norms are those of the rounded result."""
    given = frozen(factor).to_scipy()
    matrix = given.astype(np.result_type(given.dtype, float))
    values, vectors = scipy.linalg.eigh(matrix.toarray(), driver="evd", overwrite_a=True)
    values, vectors = values.astype(given.real.dtype), vectors.astype(given.dtype)
    wide = vectors.astype(matrix.dtype, copy=False)
    gram = wide.conj().T @ wide - np.eye(values.size)
    sizes = (scipy.linalg.norm(x.ravel()) for x in (matrix @ wide - wide * values, gram))
    return Eigen(values, vectors, *(values.dtype.type(1.01 * size) for size in sizes))


def _values(f: Function, lo: Array, hi: Array, eigens: list[Eigen]) -> tuple[Array, Array]:
    """f at the eigenvalues, on the grid; and the error of V f(Λ) V* in the 2-norm."""
    lo, hi = lax.stop_gradient((lo, hi))
    f, sums = f._prepared(lo, hi), outer_sum([jnp.asarray(eigen.values) for eigen in eigens])
    # √x would turn the noise in a zero eigenvalue into its square root.
    noise = jnp.where(largest_angle(f, lo, hi) == 0, 8 * eps(lo) * (hi - lo), 0)
    values = jnp.where(sums <= lo + noise, lo, jnp.minimum(sums, hi))
    adding = (len(eigens) - 1) * eps(lo) * sum(jnp.abs(e.values).max() for e in eigens)
    residual = sum(e.residual for e in eigens) + norm(values - sums) + adding
    defect = jnp.stack([e.defect for e in eigens]).sum()
    error = residual_error(f, values.ravel(), residual, defect, lo, hi)
    return f._value(values), len(eigens) * error


def _along_axes(matrices: list[AnyArray], x: Array) -> Array:
    for axis, matrix in enumerate(matrices):
        x = jnp.moveaxis(jnp.tensordot(matrix, x, (1, axis)), 0, axis)
    return x


def _dense_product(f: Function, lo: Array, hi: Array, A: Operator, v: Array) -> tuple[Array, Array]:
    matrix = A._product()(jnp.eye(A.shape[0], dtype=A.dtype))
    return apply_dense(f._prepared(lo, hi), matrix, v.astype(jnp.result_type(matrix, v)), lo, hi)


@compiled()
def times_block(
    f: Function, lo: Array, hi: Array, source: Operator | list[Eigen], v: Array
) -> Approximation:
    if isinstance(source, Operator):
        value, error = _dense_product(f, lo, hi, source, v)
    else:
        values, error = _values(f, lo, hi, source)
        modes = _along_axes([e.vectors.conj().T for e in source], v.reshape(*values.shape, -1))
        value = _along_axes([e.vectors for e in source], values[..., None] * modes).reshape(v.shape)
    return Approximation(value, lax.stop_gradient(error) * norm(v, axis=0))


@compiled("summed")
def on_diagonal(
    f: Function, lo: Array, hi: Array, source: Operator | list[Eigen], ok: Flag, summed: bool
) -> Approximation:
    if isinstance(source, Operator):
        whole, error = _dense_product(f, lo, hi, source, jnp.eye(source.shape[0], dtype=lo.dtype))
        is_complex = jnp.iscomplexobj(f._prepared(lo, hi)._value(lo[None]))
        values = whole.diagonal() if is_complex else whole.diagonal().real
    else:
        values, error = _values(f, lo, hi, source)
        if not summed:
            values = _along_axes([jnp.abs(e.vectors) ** 2 for e in source], values)
    values = values.ravel()
    if summed:
        error = math.prod(values.shape) * error + summing_error(values) * jnp.abs(values).sum()
        values = tree_sum(jnp, values)
    return Approximation(poison(values, ok), poison(lax.stop_gradient(error), ok))
