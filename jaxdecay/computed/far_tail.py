"""The one cheap inequality that serves below the error of a computed entry."""

import math
from typing import NamedTuple, Self

from jax import Array

from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import log_largest
from jaxdecay._jax.derivatives import held_unless
from jaxdecay._jax.tracing import frozen, is_traced
from jaxdecay._types import Interval
from jaxdecay.bounds.kernels.agmon import Agmon
from jaxdecay.bounds.kernels.pivots import Pivots
from jaxdecay.bounds.kernels.walk import Walk
from jaxdecay.bounds.methods import BY_POLYNOMIAL, DIRECTED
from jaxdecay.bounds.problem import Problem, pose
from jaxdecay.computed.budget import has_only_poles
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import admit, log_norm
from jaxdecay.functions.gapped import Gapped
from jaxdecay.functions.sufficiency import Suffices
from jaxdecay.functions.terms import parts_of_kind
from jaxdecay.operators import Banded, KroneckerSum, Operator
from jaxdecay.operators.claims import Claim
from jaxdecay.spectra.attached import interval_of, pinned, pinned_factors
from jaxdecay.spectra.ends import by_discs

SHORT_BANDS = 2048  # rows in all; up to so many, bounds that see wells cost less than a column


class FarTail(NamedTuple):
    """The `method` and the `problem` of the tail; and f and A for the routes, which share its work.

    Without symmetry they share nothing, and the problem is posed only when it is wanted.
    """

    f: Function
    A: Operator
    method: list[type]
    problem: Problem | None

    @classmethod
    def of(cls, f: Function, A: Operator) -> Self:
        if not A._is_hermitian:
            return cls(f, A, DIRECTED, None)
        suffices = Suffices(f, A.dtype, may_solve=True)
        if _takes_discs(f, A, suffices.is_entire):
            problem = _on_discs(f, A)
        else:
            A = _with_interval(A, suffices)
            problem = pose(f, A, BY_POLYNOMIAL)
            gaps = [term.gap for term in parts_of_kind(problem.f, Gapped)]
            A = A._carrying(gap=Claim(frozen(gaps[0]))) if len(gaps) == 1 else A
        if suffices.is_entire and is_traced(frozen((f, A))):
            f, A = held_unless(_fits(*frozen((problem.f, *problem.whole.frame[:2]))), (f, A))
        method = [*BY_POLYNOMIAL, *[Agmon, Pivots] * _is_short(f, A)]
        return cls(f, A, [*method, *[Walk] * _needs_walk(f, A)], problem)

    def posed(self) -> Problem:
        return self.problem or pose(self.f, self.A)


def _is_short(f: Function, A: Operator) -> bool:
    rows = [M.shape[0] if isinstance(M, Banded) else math.inf for M in A._factors()]
    return sum(rows) <= SHORT_BANDS and not is_traced(f, A)


def _needs_walk(f: Function, A: Operator) -> bool:
    """Return whether f is the caller's own, and the coefficients are constant.

    A built-in f gets the walk there by default. Theirs may change sign, so its entries are
    computed; but far out, the walk is still the tighter.
    """
    return f._is_callers_own() and all(M._constants() is not None for M in A._factors())


def _takes_discs(f: Function, A: Operator, is_entire: bool) -> bool:
    """Return whether Gershgorin's discs stand in for a search, whose derivative is slow to compile.

    They may reach a pole. But the error of a traced solve falls with the distance by itself.
    """
    if isinstance(A, KroneckerSum) or A._claims or not is_traced(A):
        return False
    return is_entire or (is_traced(frozen(A)) and has_only_poles(f, A))


def _on_discs(f: Function, A: Operator) -> Problem:
    """The problem is NaN where they reach a singularity, which must spoil no derivative."""
    (matrix,) = A._flattened()._factors()
    discs = by_discs(matrix)
    f, discs = held_unless(_is_number(admit(*frozen((f, *discs)))[1]), (f, discs))
    return pose(f, pinned(A, Interval(*discs)), BY_POLYNOMIAL, finds_gaps=False)


def _with_interval(A: Operator, suffices: Suffices) -> Operator:
    """A rough interval has no derivative, so it serves only a matrix that is not traced."""
    if isinstance(A, KroneckerSum):
        return A._with(factors=pinned_factors(A), _claims=A._claims)
    return pinned(A, interval_of(A._flattened(), None if is_traced(A) else suffices))


@kernel()
def _is_number(x: Array) -> Array:
    return x == x


@kernel()
def _fits(f: Function, lo: Array, hi: Array) -> Array:
    """If f(A) overflows, only the tail's logarithm has a value, and a derivative."""
    return log_norm(f, lo, hi) < log_largest(lo) - 1
