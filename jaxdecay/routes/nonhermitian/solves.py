"""(A + shift)⁻¹ v. It errs by at most its residual over the least singular value.

Known values go to SuperLU. Traced ones go through the Hermitian dilation, whose gap at 0 is that
singular value.
"""

import math
from types import ModuleType

import numpy as np
import scipy.sparse
from jax import Array

from jaxdecay._numerics import eps
from jaxdecay._tracing import frozen, host_value, hosted, is_traced
from jaxdecay.factor.unsymmetric import UnsymmetricSolver
from jaxdecay.functions.powers import Inverse
from jaxdecay.operators import NonHermitian
from jaxdecay.routes.rational import plan as rational
from jaxdecay.routes.rational.running import rounded
from jaxdecay.routes.request import Request
from jaxdecay.routes.result import Approximation, BlockResult, lengths
from jaxdecay.routes.route import cheapest
from jaxdecay.routes.targets import Block
from jaxdecay.routes.tolerance import MEASURED, OutOfReachError, Tolerance
from jaxdecay.spectra.known_ends import enclose_sparse

CURE = "Shift it with fn.resolvent(z), or scale its rows and columns."
DOMINANT = 1e-7  # of the largest entry; the Gram matrix could not show a smaller singular value


def solved(
    request: Request, A: NonHermitian, shift: Array, shift_error: Array, v: Array
) -> BlockResult:
    """Solve to the working precision,
    for every diagonal within `shift_error` of the shifted one.
    """
    slack = _rounding(*frozen((A._main, shift)), shift_error)
    least = None
    try:
        if not is_traced(frozen((A, shift))):
            solver, diagonal_errors, least = _factored(*frozen((A, shift)), float(shift_error))
            if not is_traced(A, shift, v):
                return _on_host(solver, diagonal_errors, least, A, shift, v)
        dilation = A._dilation(shift)
        if least is not None:
            dilation = dilation.with_gap(float(slack) - least, least - float(slack))
        inner = Request(Inverse(), dilation, Tolerance(None, None, abs), operands=v, slack=slack)
        block = Block(lambda: _interleaved(v), v.shape[1], lambda result: result, None)
        return _halved(cheapest(rational.routes(inner, block), CURE, accepts_miss=True))
    except ValueError as cause:
        widen = " Or use float64." if eps(request.A.dtype) > eps(np.float64(1)) else ""
        raise OutOfReachError(
            f"No residual certifies {frozen(request.f)!r} on this matrix: it is singular there, "
            f"too ill-conditioned, or too large to factor. {CURE}{widen}"
        ) from cause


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
    error = lengths(solver.residual(0.0, diagonal_errors[:, None], x, wide), 0) / least
    error = error * given.any(axis=0)
    dtype = np.result_type(A.dtype, shift.dtype, given.dtype)
    return BlockResult(*rounded(x, dtype, (error, lengths(x, 0)), (error[None], abs(x))))


@hosted()
def _rounding(xp: ModuleType, diagonal: Array, shift: Array, shift_error: Array) -> Array:
    """Return the error of adding the shift in the matrix's own precision,
    plus the `shift_error`.
    """
    sizes = xp.minimum(eps(diagonal) * (abs(diagonal).max() + 2 * abs(shift)), 2 * abs(shift))
    return xp.asarray(sizes + shift_error)


@hosted()
def _interleaved(xp: ModuleType, v: Array) -> Array:
    return xp.stack([v, xp.zeros_like(v)], axis=1).reshape(2 * len(v), -1)


@hosted()
def _halved(xp: ModuleType, result: Approximation) -> BlockResult:
    return BlockResult(result.value[1::2], result.error, result.error[None])
