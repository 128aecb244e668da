"""The route by eigenvectors: what it would cost, and whether its result will do."""

from collections.abc import Iterator

import numpy as np

from jaxdecay import _costs as costs
from jaxdecay._tracing import surely
from jaxdecay.functions.domain import check_range
from jaxdecay.operators.base import Operator
from jaxdecay.routes.eigen import kernels
from jaxdecay.routes.request import Request
from jaxdecay.routes.result import Approximation
from jaxdecay.routes.route import Route
from jaxdecay.routes.targets import MAX_DENSE, Diagonal, Target
from jaxdecay.routes.tolerance import OutOfReachError

MAX_EIGENVALUES = 2**26


def routes(request: Request, target: Target) -> Iterator[Route]:
    """Through A's factors, however many there are."""
    A, sizes = request.A, request.A.grid
    if max(sizes) > MAX_DENSE or A.shape[0] > MAX_EIGENVALUES:
        return
    block = target.block(request)
    if not (block or isinstance(target, Diagonal)):
        return

    def run() -> Approximation:
        f, lo, hi = request.admitted
        source = (
            _decomposed(A, request.knows_matrix),
            A._bare() if request.may_vary_matrix else None,
        )
        if isinstance(target, Diagonal):
            result = kernels.on_diagonal(f, lo, hi, *source, request.ok, target.summed)
        elif block:
            result = block.finish(kernels.times_block(f, lo, hi, *source, block.build()))
        if surely(lambda error: not np.isfinite(error).all(), result.error):
            check_range(f, request.log_size, (lo, hi))
            raise OutOfReachError(f._failure_message(result.error))
        return request.tolerance.demand(result)

    factor = (3 if A.dtype.kind == "c" else 1) * (
        costs.DENSE_DERIVATIVE if request.may_vary_matrix else 1
    )
    each_row = costs.EIGEN_VALUE + costs.EIGH_CUBE * (block.columns if block else 1) * sum(sizes)
    yield Route(
        "eigenvectors",
        request.charge(costs.DIAGONALISING) + factor * costs.eigh(sizes) + each_row * A.shape[0],
        run,
    )


def _decomposed(A: Operator, on_host: bool) -> list[kernels.Eigen]:
    distinct = {id(factor): factor for factor in A._factors()}
    decompose = kernels.decompose if on_host else kernels.decompose_in_jax
    eigens = {key: decompose(factor._bare()) for key, factor in distinct.items()}
    return [eigens[id(factor)] for factor in A._factors()]
