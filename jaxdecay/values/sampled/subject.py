"""The matrix that is sampled, with its interval: assembled, scaled for log det, or deflated."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.checks import is_positive
from jaxdecay._core.kernels import compiled, kernel
from jaxdecay._core.numerics import eps, tiny
from jaxdecay._core.rounding import summing_error, tree_sum
from jaxdecay._jax.extremes import max_or_nan, min_or_nan
from jaxdecay._jax.tracing import frozen, is_traced, surely
from jaxdecay._types import Interval, Values
from jaxdecay.factor.assembly import assembled, assembly_error
from jaxdecay.functions.base import Function
from jaxdecay.functions.combinations import Multiple
from jaxdecay.functions.powers import Log
from jaxdecay.functions.sufficiency import Suffices
from jaxdecay.operators import Banded, KroneckerSum, Matrix, Operator, Stencil
from jaxdecay.operators.deflated import Deflated, deflated
from jaxdecay.spectra.attached import attached, interval_of
from jaxdecay.spectra.rough_ends import certify_roughly
from jaxdecay.values.on_range.corrections import multiplied
from jaxdecay.values.rational.terms import CauchyTerm, unwrapped_terms
from jaxdecay.values.request import Request
from jaxdecay.values.result import Approximation


class Subject(NamedTuple):
    """The target is that of f(A), plus a known `offset`.

    Attributes:
        f: The function.
        A: One matrix, or for a range a deflated one.
        interval: It holds the spectrum, and has no derivative. A batch of functions shares it.
        slack: The matrix that is meant lies within this distance of A. On a range A is meant, and
            the matrix that it deflates lies so near.
        offset: What scaling takes out of a log-determinant.
    """

    f: Function
    A: Matrix | Deflated
    interval: Interval
    slack: Values
    offset: Approximation | None = None


def pattern_of(request: Request) -> Matrix:
    """Return A as one matrix. A Kronecker sum of bands keeps its grid, for slices and colours."""
    A = request.A._bare()
    if isinstance(A, KroneckerSum) and all(isinstance(factor, Banded) for factor in A.factors):
        return (Stencil._fitted(A, A.grid) or assembled(A))._flattened()  # type: ignore[return-value]
    return assembled(A)


def subject_of(request: Request, matrix: Matrix, summed: bool) -> Subject:
    """Return what to sample for this request, whose operator is that `matrix`."""
    A = request.A
    if request.on_range:
        null = request.null_space
        on_range = deflated(null.matrix, null.space, null.grounded)
        return Subject(request.f, on_range, frozen(request.ends_on_range), null.distance)
    slack = assembly_error(frozen(A._bare()))
    given = interval_of(frozen(A)) if isinstance(A, KroneckerSum) else attached(frozen(A))
    term = _as_logarithm(request.f) if summed and not matrix._has_constant_diagonal() else None
    if term is not None:
        scaled = _scaled_subject(term, matrix, given, slack)
        if not surely(np.logical_not, is_positive(scaled.interval.lo)):
            return scaled
    interval = given or certify_roughly(matrix, Suffices(request.f, A.dtype))
    return Subject(request.f, matrix, _widened(interval, slack), slack)


def _as_logarithm(f: Function) -> CauchyTerm | None:
    """A traced shift stays out of the matrix, so that a batch of shifts shares its moments."""
    first, *others = unwrapped_terms(f._specialised())
    is_logarithm = isinstance(first.leaf, Log) and first.is_real and not others
    return first if is_logarithm and not is_traced(first.shifts) else None


def _scaled_subject(
    term: CauchyTerm, matrix: Matrix, given: Interval | None, slack: Array
) -> Subject:
    """For any weights W, log det M = log det(W M W) − 2 Σ log w. These give a unit diagonal."""
    shifted, given, slack = _shifted(matrix, given, slack, term.shifts)
    weights, guess = _jacobi_weights(shifted)
    scaled, scaled_slack = _scaled(shifted, weights, slack)
    suffices = Suffices(Log(), matrix.dtype)
    interval = _widened(certify_roughly(scaled, suffices, guess, given is None), scaled_slack)
    if given is not None:
        weights, interval = _where_it_helps(weights, interval, given)
        scaled, scaled_slack = _scaled(shifted, weights, slack)
        interval = _widened(interval, scaled_slack)
    f = functools.reduce(Multiple, term.multipliers, term.leaf)
    return Subject(f, scaled, interval, scaled_slack, multiplied(_logs(weights), term.multipliers))


@compiled()
def _shifted(
    matrix: Matrix, given: Interval | None, slack: Array, shifts: tuple[Array, ...]
) -> tuple[Matrix, Interval | None, Array]:
    if not shifts:
        return matrix, given, slack
    amounts = xp.stack([shift.astype(slack.dtype) for shift in shifts])
    diagonal = matrix._diagonal() + amounts.sum()
    rounding = eps(slack) * len(shifts) * xp.abs(amounts).sum()
    moved = given and _widened(Interval(*(end + amounts.sum() for end in given)), rounding)
    return matrix._with_diagonal(diagonal), moved, slack + rounding


@compiled()
def _jacobi_weights(matrix: Matrix) -> tuple[Array, Array]:
    """Return D^(−1/2), and what it makes of a Laplacian's lowest mode."""
    diagonal = matrix._diagonal()
    weights = lax.rsqrt(xp.where(diagonal > 0, diagonal, 1))
    return weights, 1 / frozen(weights)


@compiled()
def _scaled(matrix: Matrix, weights: Array, slack: Array) -> tuple[Matrix, Array]:
    """Return W M W and its error. An entry rounds twice, and a shifted one three times."""
    scaled = matrix._congruence(weights)
    rounding = 2 * eps(slack) * frozen(scaled)._row_sum() + matrix._row_terms() * tiny(slack)
    return scaled, rounding + 2 * slack * max_or_nan(frozen(weights)) ** 2


@compiled()
def _where_it_helps(weights: Array, scaled: Interval, given: Interval) -> tuple[Array, Interval]:
    """Return the weights if they improve the condition number, and else ones; with the interval."""
    squares = frozen(weights) ** 2
    lo = xp.maximum(scaled.lo, given.lo * min_or_nan(squares) * (1 - 2 * eps(squares)))
    hi = xp.minimum(scaled.hi, given.hi * max_or_nan(squares) * (1 + 2 * eps(squares)))
    helps = lo / hi > given.lo / given.hi
    interval = jax.tree.map(functools.partial(xp.where, helps), Interval(lo, hi), given)
    return xp.where(helps, weights, 1), interval


@compiled()
def _logs(weights: Array) -> Approximation:
    logs = -2 * xp.log(weights)
    sizes = xp.abs(frozen(logs)).sum() + 2 * logs.size
    return Approximation(tree_sum(logs), (summing_error(logs) + 2 * eps(logs)) * sizes)


@kernel()
def _widened(interval: Interval, slack: Array) -> Interval:
    lo, hi = interval
    rounding = (slack > 0) * eps(lo)
    return Interval(
        lo - (slack + rounding * abs(lo)).astype(lo.dtype),
        hi + (slack + rounding * abs(hi)).astype(lo.dtype),
    )


def entries_of(A: Operator) -> Matrix:
    """Return the matrix that a subject's operator multiplies by."""
    matrix = A.matrix if isinstance(A, Deflated) else A
    assert isinstance(matrix, Matrix)
    return matrix
