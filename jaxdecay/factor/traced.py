"""Factoring a matrix that may be traced: as a band, or by nested dissection."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core import costs
from jaxdecay._core.numerics import eps, tiny
from jaxdecay.factor import cyclic, fronts, squares
from jaxdecay.factor.dissection import dissect
from jaxdecay.factor.interface import Factors
from jaxdecay.operators import Banded, Matrix, Sparse
from jaxdecay.operators.graph import Graph

NARROW, FEW_ROWS = 16, 256  # up to this bandwidth, or this size, a pattern is not even dissected
MAX_BAND = 2**26  # rows times bandwidth; the factorisation holds about a dozen such arrays
MAX_FRONTS = 2**28  # entries in the fronts of one level
MAX_DISSECTED = 2**21  # rows
USEFUL_MARGIN = (
    1e-4  # of the diagonal; a larger bound on the backward error is replaced by a measure
)
SLACK_MARGIN = 1.1  # lowering the diagonal changes the slack a little


class Footprint(NamedTuple):
    """This is the size of a factorisation's largest array, and its rough time.

    The time is infinite past a size limit.
    """

    entries: float
    seconds: float


def footprint(matrix: Matrix, squared: bool = False) -> Footprint:
    """Return the footprint of the matrix, or of its square. It depends on the pattern alone."""
    if (graph := _dissected(matrix)) is None:
        return _as_band(matrix.shape[0], matrix._narrow_width() * (1 + squared))
    if squared and not squares.fits(graph):
        return Footprint(math.inf, math.inf)
    return _as_fronts(squares.two_hops(graph) if squared else graph)


def is_narrow(matrix: Matrix) -> bool:
    """Return whether the matrix is factored as a band, with no analysis."""
    few = matrix.shape[0] <= FEW_ROWS
    return isinstance(matrix, Banded) or few or matrix._narrow_width() <= NARROW


def for_factoring(matrix: Matrix) -> tuple[Matrix, np.ndarray | None]:
    """Return the matrix in the form that `factorise` takes, and where its rows moved, if so."""
    if isinstance(matrix, Banded) or _dissected(matrix):
        return matrix._bare(), None
    bands, position = matrix._banded()
    return Banded._unchecked(bands), position


def factorise(matrix: Matrix, state: Any = None) -> Factors:
    """Return the Cholesky factors of a matrix in that form. Those from a `state` only divide."""
    if isinstance(matrix, Sparse):
        return fronts.Fronts(matrix, state)
    assert isinstance(matrix, Banded)
    return cyclic.CyclicReduction(matrix, state)


def is_definite(matrix: Matrix) -> Array:
    """Return whether the matrix's Cholesky factorisation succeeds."""
    return (factorise(matrix).roots() > 0).all()


def lies_above(matrix: Matrix, shift: Array) -> Array:
    """Return whether a factorisation proves M − shift·I positive definite, despite its rounding.

    The computed factors are exact for some M + Δ with |x*Δx| ≤ c x*Dx, where D is the diagonal and
    c the `backward_error`. So if the matrix has factors with its diagonal lowered by cD, it is
    definite. Where c is large, the factors' own `slack` takes its place.
    """
    margin = _backward_error(matrix)
    if margin <= USEFUL_MARGIN:
        lowered = (matrix._diagonal() - shift) * (1 - margin) - 2 * tiny(shift) / eps(shift)
        return is_definite(matrix._with_diagonal(lowered))
    sizes = matrix._diagonal() - shift - tiny(shift) / eps(shift)
    weights = 1 / xp.sqrt(sizes)
    State = tuple[Array, Array, Array]  # the passes that remain, the lowering, and the verdict

    def factor_lowered(state: State) -> State:
        passes, lowering, _ = state
        factors = factorise(matrix._with_diagonal(sizes * (1 - lowering))._congruence(weights))
        succeeded = (factors.roots() > 0).all()
        slack = factors.slack() + 4 * eps(sizes)
        proved = succeeded & (slack <= lowering).all()
        return xp.where(succeeded, passes - 1, 0), SLACK_MARGIN * slack, proved

    # The first pass only measures the slack.
    start = xp.int32(2), xp.zeros_like(sizes), xp.array(False)
    return lax.while_loop(lambda state: state[0] > 0, factor_lowered, start)[2]


def divider(matrix: Matrix) -> Callable[[Array], Array]:
    """Return the map b ↦ M⁻¹ b, for a block of shape (n, k) and M positive definite."""
    factors = factorise(matrix)
    factors.prepare_to_divide()
    return by_parts(factors.divide, matrix)


def by_parts(divide: Callable[[Array], Array], matrix: Matrix) -> Callable[[Array], Array]:
    """Extend a division by this matrix to complex blocks, if the matrix is real."""

    def extended(b: Array) -> Array:
        if xp.iscomplexobj(b) and matrix.dtype.kind != "c":
            return lax.complex(*xp.split(divide(xp.hstack([b.real, b.imag])), 2, axis=1))
        return divide(b)

    return extended


def safely_shifted(matrix: Matrix, shift: Array, is_proved: Array) -> Matrix:
    """Return M − shift·I, with its diagonal raised.

    If `lies_above` has accepted the shift, it then has factors. Any other is raised by a few ulps.
    """
    safe = 2 * min(_backward_error(matrix), USEFUL_MARGIN)
    raised = (matrix._diagonal() - shift) * (1 + xp.where(is_proved, safe, 8 * eps(shift)))
    return matrix._with_diagonal(raised + 2 * tiny(shift) / eps(shift))


def _backward_error(matrix: Matrix) -> float:
    return (fronts if isinstance(matrix, Sparse) else cyclic).backward_error(matrix)


def _dissected(matrix: Matrix) -> Graph | None:
    """Return the matrix's graph if dissection is faster than a band, and else None."""
    if is_narrow(matrix) or not isinstance(matrix, Sparse):
        return None
    band = _as_band(matrix.shape[0], matrix._narrow_width())
    return matrix._graph if _as_fronts(matrix._graph).seconds < band.seconds else None


def _as_band(n: int, width: int) -> Footprint:
    entries = n * min(width + 1, n)
    return Footprint(entries, costs.band_cholesky(n, width) if entries <= MAX_BAND else math.inf)


def _as_fronts(graph: Graph) -> Footprint:
    if graph.n > MAX_DISSECTED:
        return Footprint(math.inf, math.inf)
    shapes = dissect(graph).shapes
    entries = [shape.fronts * shape.size**2 for shape in shapes]
    operations = sum(each * shape.own for each, shape in zip(entries, shapes, strict=True))
    seconds = costs.FRONT_ENTRY * sum(entries) + costs.FRONT_OPERATION * operations
    return Footprint(max(entries), seconds if max(entries) <= MAX_FRONTS else math.inf)
