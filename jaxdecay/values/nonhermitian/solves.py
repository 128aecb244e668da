"""(A + shift)⁻¹ v: the choice among a dense inverse, elimination, and the Hermitian dilation.

A small matrix is inverted. Otherwise the error is at most the residual over the least singular
value. Known values go to SuperLU. Traced ones are eliminated as they are; where that has no
certificate, the dilation's gap at 0 is that singular value.
"""

import contextlib
import functools
import math

import jax
import numpy as np
import scipy.sparse
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.checks import all_finite
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps, norm
from jaxdecay._jax.derivatives import held_unless, poison
from jaxdecay._jax.loops import planned_either
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._jax.tracing import frozen, host_value, is_traced, surely
from jaxdecay.factor.traced import footprint
from jaxdecay.factor.unsymmetric import UnsymmetricSolver
from jaxdecay.functions.powers import Inverse
from jaxdecay.operators import NonHermitian
from jaxdecay.spectra.known_ends import enclose_sparse
from jaxdecay.values.nonhermitian.traced_solves import (
    REFINEMENTS,
    by_dense_inverse,
    by_elimination,
    inverse_errors,
)
from jaxdecay.values.rational import plan as rational
from jaxdecay.values.rational.running import rounded
from jaxdecay.values.request import Request
from jaxdecay.values.result import Approximation, BlockResult, lengths
from jaxdecay.values.route import cheapest
from jaxdecay.values.targets import Block
from jaxdecay.values.tolerance import MEASURED, OutOfReachError, Tolerance

CURE = "Shift it with fn.resolvent(z), or scale its rows and columns."
ALWAYS_INVERTED = 64  # rows
MOST_INVERTED = 1024  # rows, for a matrix that is dense or that nothing else certifies
DENSE_FILL = 1 / 8
DOMINANT = 1e-7  # of the largest entry; the Gram matrix could not show a smaller singular value


def solved(
    request: Request, A: NonHermitian, shift: Array, shift_error: Array, v: Array
) -> BlockResult:
    """Solve to the working precision. The diagonal that is meant is within `shift_error`."""
    try:
        if is_traced(A, shift, v):
            result = _traced(A, shift, shift_error, v)
        else:
            result = _known(A, shift, float(shift_error), v)
        if surely(lambda errors: not np.isfinite(errors).all(), result.by_column):
            raise ValueError("No certificate holds.")
    except ValueError as cause:
        widen = " Or use float64." if eps(request.A.dtype) > eps(np.float64(1)) else ""
        raise OutOfReachError(
            f"No residual certifies {frozen(request.f)!r} on this matrix: it is singular there, "
            f"too ill-conditioned, or too large to factor. {CURE}{widen}"
        ) from cause
    return result


def _is_small(A: NonHermitian) -> bool:
    n = A.shape[0]
    return n <= ALWAYS_INVERTED or (n <= MOST_INVERTED and A._arcs.size >= DENSE_FILL * n * n)


def _known(A: NonHermitian, shift: Array, shift_error: float, v: Array) -> BlockResult:
    if not _is_small(A):
        try:
            return _on_host(*_factored(A, shift, shift_error), A, shift, v)
        except ValueError:
            if A.shape[0] > MOST_INVERTED:
                raise
    return _inverted_on_host(A, shift, shift_error, v)


def _traced(A: NonHermitian, shift: Array, shift_error: Array, v: Array) -> BlockResult:
    slack = _rounding(*frozen((A._main, shift)), shift_error)
    if _is_small(A):
        return _finished(by_dense_inverse(A, shift, slack, v))
    least = None
    if not is_traced(frozen((A, shift))):
        with contextlib.suppress(ValueError):
            least = _factored(*frozen((A, shift)), float(shift_error))[2] - float(slack)

    def last_resort(A: NonHermitian, shift: Array, v: Array) -> BlockResult:
        if A.shape[0] <= MOST_INVERTED:
            return by_dense_inverse(A, shift, slack, v)
        return _by_dilation(A, shift, slack, v, least)

    if footprint(frozen(A)._hermitian_part()).seconds == math.inf:
        return _finished(last_resort(A, shift, v))
    first = by_elimination(A, shift, slack, v, least)
    failed = _has_failed(frozen(first), A.shape[0] <= MOST_INVERTED, *frozen((A, shift, v)))

    def second() -> BlockResult:
        return _better(failed, last_resort(*held_unless(failed, (A, shift, v))), first)

    with standard_numerics():
        return _finished(planned_either(failed, second, lambda: first))


def _by_dilation(
    A: NonHermitian, shift: Array, slack: Array, v: Array, least: float | None
) -> BlockResult:
    dilation = A._dilation(shift)
    if least is not None and least > 0:
        dilation = dilation.with_gap(-least, least)
    inner = Request(Inverse(), dilation, Tolerance(None, None, abs), operands=v, slack=slack)
    block = Block(lambda: _interleaved(v), v.shape[1], lambda result: result, None)
    return _halved(cheapest(rational.routes(inner, block), CURE, accepts_miss=True))


@kernel()
def _has_failed(result: BlockResult, can_invert: bool, *inputs: object) -> Array:
    """Return whether there is no certificate, or a poor one that a dense inverse may improve.

    Bad input is NaN by any route, and must not slow its batch.
    """
    errors = result.by_column
    is_poor = can_invert & (errors > eps(errors) ** 0.5 * norm(result.value, axis=0))
    return (~xp.isfinite(errors) | is_poor).any() & all_finite(inputs)


@kernel()
def _better(is_offered: Array, offered: BlockResult, first: BlockResult) -> BlockResult:
    """Return for each column the result with the smaller error."""
    is_better = is_offered & (offered.by_column < first.by_column)
    return jax.tree.map(functools.partial(xp.where, is_better), offered, first)


@kernel()
def _finished(result: BlockResult) -> BlockResult:
    ok = xp.isfinite(result.by_column) & xp.isfinite(result.value).all(axis=0)
    return jax.tree.map(lambda x: poison(x, ok), result)


@np.errstate(all="ignore")
def _inverted_on_host(A: NonHermitian, shift: Array, shift_error: float, v: Array) -> BlockResult:
    given = host_value(v)
    wide = np.result_type(A.dtype, shift.dtype, given.dtype, float)
    dense = A.to_scipy().toarray().astype(wide) + host_value(shift).astype(wide) * np.eye(
        len(given)
    )
    per_row = 2.0 ** -np.frexp(abs(dense).max(axis=1))[1]
    X = np.linalg.inv(dense * per_row[:, None]) * per_row
    x = X @ given
    for _ in range(REFINEMENTS):
        x += X @ (given - dense @ x)
    errors = inverse_errors(dense, X, shift_error, x, given) * given.any(axis=0)
    dtype = np.result_type(A.dtype, shift.dtype, given.dtype)
    return BlockResult(*rounded(x, dtype, (lengths(errors, 0), lengths(x, 0)), (errors, abs(x))))


@np.errstate(all="ignore")
def _factored(
    A: NonHermitian, shift: Array, shift_error: float
) -> tuple[UnsymmetricSolver, np.ndarray, float]:
    """Return the solver, each diagonal entry's error, and a number below the singular values."""
    moved = np.full(A.shape[0], host_value(shift), np.result_type(shift.dtype, float))
    solver = UnsymmetricSolver(A.to_scipy() + scipy.sparse.diags_array(moved))
    if not np.isfinite(solver.divide(0.0, np.zeros(A.shape[0]), False)).all():
        raise ValueError("The matrix has no LU factors.")
    least = solver.dominance()
    size = 2.0 ** math.frexp(solver.moduli.max())[1]
    if least < DOMINANT * size:
        unit = solver.matrix / size
        ones = np.ones(A.shape[0])
        gram = unit.conj().T @ unit
        spread = (abs(unit).T @ (abs(unit) @ ones)).max()
        lowest = enclose_sparse((gram + gram.conj().T) / 2)[0]
        least = max(least, size * max(lowest - 2 * solver.terms * eps(ones) * spread, 0) ** 0.5)
    diagonal_errors = shift_error + np.minimum(
        eps(moved) * solver.moduli.diagonal(), 2 * abs(moved)
    )
    if not (least := least / MEASURED - diagonal_errors.max()) > 0:
        raise ValueError("No number above 0 is surely below the singular values.")
    return solver, diagonal_errors, float(least)


@np.errstate(all="ignore")
def _on_host(
    solver: UnsymmetricSolver,
    diagonal_errors: np.ndarray,
    least: float,
    A: NonHermitian,
    shift: Array,
    v: Array,
) -> BlockResult:
    given = host_value(v)
    wide = given.astype(np.result_type(given, float))
    x = solver.solve(0.0, wide, definite=False)
    r = solver.residual(0.0, diagonal_errors[:, None], x, wide)
    error = lengths(r, 0) / least * given.any(axis=0)
    each = np.minimum(error, solver.errors_in_entries(0.0, diagonal_errors[:, None], r))
    dtype = np.result_type(A.dtype, shift.dtype, given.dtype)
    return BlockResult(*rounded(x, dtype, (error, lengths(x, 0)), (each, abs(x))))


@kernel()
def _rounding(diagonal: Array, shift: Array, shift_error: Array) -> Array:
    """Return the error of adding the shift in the matrix's precision, plus the `shift_error`."""
    sizes = xp.minimum(eps(diagonal) * (abs(diagonal).max() + 2 * abs(shift)), 2 * abs(shift))
    return xp.asarray(sizes + shift_error)


@kernel()
def _interleaved(v: Array) -> Array:
    return xp.stack([v, xp.zeros_like(v)], axis=1).reshape(2 * len(v), -1)


@kernel()
def _halved(result: Approximation) -> BlockResult:
    return BlockResult(result.value[1::2], result.error, result.error[None])
