"""Computing values for a bound, within a time that follows from the shapes."""

import contextlib
import dataclasses
import math

from jaxdecay._core import costs
from jaxdecay.factor.assembly import can_assemble
from jaxdecay.functions.base import Function
from jaxdecay.operators.banded import Banded
from jaxdecay.operators.base import Operator
from jaxdecay.operators.pencil import Pencil
from jaxdecay.values.choice import solve
from jaxdecay.values.nonhermitian.plan import serves
from jaxdecay.values.polynomial.timing import product_seconds
from jaxdecay.values.rational.terms import as_terms
from jaxdecay.values.request import RATIONAL, Request
from jaxdecay.values.result import Approximation
from jaxdecay.values.targets import Target
from jaxdecay.values.tolerance import OutOfReachError, UnaffordableError

LEAST_DEGREE = 256  # a traced polynomial is affordable if this one is
MOST_ORDERED = 2**17  # rows; ordering a larger mesh for traced solves would pass the budget


def solve_within_budget(request: Request, target: Target, columns: int) -> Approximation:
    """Return the target, for so many columns; or raise `UnaffordableError`.

    A traced call cannot know its degree. Past the one that it can afford, the result is NaN.
    """
    if request.is_known or request.degree is not None or not request.A._is_hermitian:
        return solve(request, target)
    if isinstance(request.A, Pencil):
        step = columns * costs.pencil_step(request.A.shape[0], request.A.K._product_entries())
    else:
        step = product_seconds(request.A, 1, columns)
    if request.A.shape[0] > MOST_ORDERED and not isinstance(request.A, Banded):
        request = dataclasses.replace(request, method="chebyshev")
    elif has_only_poles(request.f, request.A) and target.block(request):
        with contextlib.suppress(OutOfReachError):  # solves keep the digits of tiny entries
            return solve(dataclasses.replace(request, method=RATIONAL), target)
    if LEAST_DEGREE * step > request.budget:
        raise UnaffordableError(LEAST_DEGREE * step)
    most = math.floor(min(request.max_degree, request.budget / step))
    return solve(dataclasses.replace(request, max_degree=most), target)


def has_only_poles(f: Function, A: Operator) -> bool:
    """Return whether f is a sum of fractions, and A can be assembled for their solves."""
    terms = as_terms(f._specialised())
    return bool(terms) and all(term.is_exact() for term in terms) and _can_factor(A)


def _can_factor(A: Operator) -> bool:
    return not isinstance(A, Pencil) and can_assemble(A)


def has_values(f: Function, A: Operator) -> bool:
    """Return whether any route serves this kind of function on this kind of matrix."""
    return A._is_hermitian or serves(f)
