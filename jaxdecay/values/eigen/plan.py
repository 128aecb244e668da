"""The route by eigenvectors: what it would cost, and whether its result will do."""

from collections.abc import Iterator

import numpy as np

from jaxdecay._core import costs
from jaxdecay._core.checks import all_ok, require
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.tracing import frozen, surely
from jaxdecay.functions.domain import admit, check_range, log_norm
from jaxdecay.operators.base import Operator
from jaxdecay.spectra.null_space import NullSpace, refusal
from jaxdecay.values.eigen import kernels
from jaxdecay.values.request import Request
from jaxdecay.values.result import Approximation
from jaxdecay.values.route import Route
from jaxdecay.values.targets import MAX_DENSE, Diagonal, Target
from jaxdecay.values.tolerance import OutOfReachError

MAX_EIGENVALUES = 2**26


def routes(
    request: Request, target: Target, null_space: NullSpace | None = None
) -> Iterator[Route]:
    """Offer the route through the eigenvectors of A's factors, however many there are.

    Their eigenvalues also show a `null_space` to be whole.
    """
    A = request.A
    if null_space and null_space.may_move and request.differentiated:
        A = null_space.matrix  # its basis may turn in a way that no change of the factors does
    sizes = A.grid
    if max(sizes) > MAX_DENSE or A.shape[0] > MAX_EIGENVALUES:
        return
    block = target.block(request)
    if not (block or isinstance(target, Diagonal)):
        return

    def run() -> Approximation:
        eigens = _decomposed(A, request.knows_matrix)
        null = None
        ok = request.ok
        varied = A._bare() if request.may_vary_matrix else None
        if null_space is None:
            f, lo, hi = request.admitted
        else:
            nullity = null_space.grounding.nullity
            distance = null_space.distance
            null, ends, clear, culprit = kernels.beyond_null(eigens, nullity, distance)
            if varied is not None:
                null = null._replace(
                    space=null_space.space_for_slopes if A.grid[1:] else null_space.space
                )
            whole = require(
                clear, lambda: refusal(float(culprit), abs(float(ends.hi)), culprit.dtype)
            )
            f, lo, hi = admit(
                request.f, *(poison(end, all_ok(whole, null_space.ok)) for end in ends)
            )
        if isinstance(target, Diagonal):
            result = kernels.on_diagonal(f, lo, hi, eigens, varied, ok, target.summed, null)
        elif block:
            result = block.finish(
                kernels.times_block(f, lo, hi, eigens, varied, block.build(), null)
            )
        if surely(lambda error: not np.isfinite(error).all(), result.error):
            check_range(f, log_norm(*frozen((f, lo, hi))), (lo, hi))
            raise OutOfReachError(f._failure_message(result.error))
        return request.tolerance.demand(result)

    factor = (3 if A.dtype.kind == "c" else 1) * (
        costs.DENSE_DERIVATIVE if request.may_vary_matrix else 1
    )
    each_row = costs.EIGEN_VALUE + costs.EIGH_CUBE * (block.columns if block else 1) * sum(sizes)
    set_up = request.set_up(costs.DIAGONALISING)
    if not request.is_known and null_space is None:
        set_up += costs.UNRETRIED
    yield Route("eigenvectors", set_up + factor * costs.eigh(sizes) + each_row * A.shape[0], run)


def _decomposed(A: Operator, on_host: bool) -> list[kernels.Eigen]:
    distinct = {id(factor): factor for factor in A._factors()}
    decompose = kernels.decompose if on_host else kernels.decompose_in_jax
    eigens = {key: decompose(factor._bare()) for key, factor in distinct.items()}
    return [eigens[id(factor)] for factor in A._factors()]
