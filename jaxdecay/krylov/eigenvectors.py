"""The route by eigenvectors: of a small matrix, or of each factor of a Kronecker sum."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

from jaxdecay._numerics import eps, norm
from jaxdecay._tracing import compiled, frozen, is_traced, known, poison
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import largest_angle
from jaxdecay.krylov.degrees import check_range
from jaxdecay.krylov.residual import residual_error
from jaxdecay.krylov.result import Approximation
from jaxdecay.krylov.routes import COMPILE_SECONDS, Route
from jaxdecay.krylov.spectral import apply_dense
from jaxdecay.krylov.task import Task
from jaxdecay.krylov.tolerance import OutOfReachError
from jaxdecay.linalg.solver import summing_error, tree_sum
from jaxdecay.operators import Matrix, Operator
from jaxdecay.operators.kronecker import outer_sum

MAX_DENSE = 4096  # rows of a matrix that may be diagonalised
MAX_EIGENVALUES = 2**26
CUBIC_SECONDS = 3e-10  # LAPACK and the check of its result, on two cores, for each n³
VALUE_SECONDS = 5e-8
DERIVATIVE_COST = 4


class Eigen(NamedTuple):
    """Computed eigenpairs, with the Frobenius norms of MV − VΛ and V*V − I."""

    values: Any
    vectors: Any
    residual: Any
    defect: Any


def for_block(
    task: Task, v: Callable[[], Any], columns: int, finish: Callable[[Approximation], Approximation]
) -> Iterator[Route]:
    """To `finish` of f(A) v, for the block `v()`."""
    return _routes(
        task, columns, lambda f, lo, hi, source: finish(_times_block(f, lo, hi, source, v()))
    )


def for_diagonal(task: Task, summed: bool) -> Iterator[Route]:
    """To the diagonal or the trace of f(A)."""
    return _routes(task, 1, functools.partial(_on_diagonal, ok=task.ok, summed=summed))


def _routes(task: Task, columns: int, finish: Callable[..., Approximation]) -> Iterator[Route]:
    """A matrix that is being differentiated is diagonalised whole, in traced code."""
    A, varied = task.A, is_traced(task.A)
    sizes = A.shape[:1] if varied else A.grid
    if not task.is_known or max(sizes) > MAX_DENSE or A.shape[0] > MAX_EIGENVALUES:
        return
    cubes = sum(float(n) ** 3 for n in sizes) * (3 if A.dtype.kind == "c" else 1)
    work = cubes * (DERIVATIVE_COST if varied else 1) + columns * A.shape[0] * sum(sizes)

    def run() -> Approximation:
        f, lo, hi = task.admitted
        found = {} if varied else {id(factor): factor for factor in A._factors()}
        eigens = {key: _decompose(factor) for key, factor in found.items()}
        result = finish(f, lo, hi, A if varied else [eigens[id(m)] for m in A._factors()])
        error = known(result.error)
        if error is not None and not np.isfinite(error).all():
            check_range(f, task.log_size, (lo, hi))
            raise OutOfReachError(f._failure_message(error))
        return task.goal.demand(result)

    seconds = 1.2 * COMPILE_SECONDS + CUBIC_SECONDS * work + VALUE_SECONDS * A.shape[0]
    yield Route("eigenvectors", seconds, run)


def _decompose(factor: Matrix) -> Eigen:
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
    f, sums = f._prepared(lo, hi), outer_sum([eigen.values for eigen in eigens])
    # √x would turn the noise in a zero eigenvalue into its square root.
    noise = jnp.where(largest_angle(f, lo, hi) == 0, 8 * eps(lo) * (hi - lo), 0)
    values = jnp.where(sums <= lo + noise, lo, jnp.minimum(sums, hi))
    adding = (len(eigens) - 1) * eps(lo) * sum(jnp.abs(e.values).max() for e in eigens)
    residual = sum(e.residual for e in eigens) + norm(values - sums) + adding
    defect = jnp.stack([e.defect for e in eigens]).sum()
    error = residual_error(f, values.ravel(), residual, defect, lo, hi)
    return f._value(values), len(eigens) * error


def _along_axes(matrices: list[Array], x: Array) -> Array:
    for axis, matrix in enumerate(matrices):
        x = jnp.moveaxis(jnp.tensordot(matrix, x, (1, axis)), 0, axis)
    return x


def _dense_product(f: Function, lo: Array, hi: Array, A: Operator, v: Array) -> tuple[Array, Array]:
    matrix = A._product()(jnp.eye(A.shape[0], dtype=A.dtype))
    return apply_dense(f._prepared(lo, hi), matrix, v.astype(jnp.result_type(matrix, v)), lo, hi)


@compiled()
def _times_block(f: Function, lo: Array, hi: Array, source: Any, v: Array) -> Approximation:
    if isinstance(source, Operator):
        value, error = _dense_product(f, lo, hi, source, v)
    else:
        values, error = _values(f, lo, hi, source)
        modes = _along_axes([e.vectors.conj().T for e in source], v.reshape(*values.shape, -1))
        value = _along_axes([e.vectors for e in source], values[..., None] * modes).reshape(v.shape)
    return Approximation(value, lax.stop_gradient(error) * norm(v, axis=0))


@compiled("summed")
def _on_diagonal(
    f: Function, lo: Array, hi: Array, source: Any, ok: Any, summed: bool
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
