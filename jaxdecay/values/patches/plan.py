"""The route to a sparse f(A) by solves on patches."""

import functools
import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from jaxdecay._core import costs
from jaxdecay._core.checks import MAX_SPARSE_ENTRIES
from jaxdecay._core.numerics import eps
from jaxdecay._types import Tol
from jaxdecay.factor import assembly
from jaxdecay.operators.neighbourhoods import Geometry
from jaxdecay.values.patches.fractions import Fractions
from jaxdecay.values.patches.solves import Patches
from jaxdecay.values.rational.plan import USUAL_POLES
from jaxdecay.values.rational.terms import CauchyTerm, as_terms
from jaxdecay.values.request import Request
from jaxdecay.values.result import Approximation
from jaxdecay.values.route import Route
from jaxdecay.values.targets import Target, Truncated
from jaxdecay.values.tolerance import DROPPED, OutOfReachError, UnaffordableError, to_tolerance
from jaxdecay.values.trimming import from_sparse

NAME = "solves on patches"
LONGEST_PILOT = 100 * costs.LONG_CALL  # an estimate past this is not refined


def routes(request: Request, target: Target) -> Iterator[Route]:
    """Offer the route, for known values and a tolerance."""
    if not isinstance(target, Truncated) or not request.is_plain or request.tolerance.is_default:
        return
    terms = as_terms(request.f._specialised())
    if not terms or not assembly.can_assemble(request.A):
        return
    tolerance = request.tolerance

    @functools.cache
    def planned(tol: float) -> Patches:
        return patches_for(request, terms, Geometry(request.A), DROPPED * tol, LONGEST_PILOT)

    def seconds() -> float:
        request.certify()  # a singularity is refused here as on any other route
        tol = tolerance.first(lambda: request.size)
        assert tol is not None
        try:
            return planned(float(tol)).seconds() + set_up
        except UnaffordableError:
            return math.inf

    def attempt(tol: Tol) -> Approximation:
        assert tol is not None
        return _assembled(request, planned(float(tol)), target.norm)

    poles = sum(1 if term.is_exact() else USUAL_POLES for term in terms)
    set_up = request.set_up(costs.COMPILE)
    floor = set_up + Patches.least_seconds(request.A.shape[0], poles)
    yield Route(
        NAME, floor, lambda: to_tolerance(attempt, tolerance, lambda: request.size), seconds
    )


def patches_for(
    request: Request,
    terms: list[CauchyTerm],
    geometry: Geometry,
    tol: float,
    budget: float,
) -> Patches:
    """Return the solves for a request's matrix. Any fit takes a share of `tol` too."""
    matrix, diagonal_error = assembly.on_host(request.A)
    fractions = Fractions.of(request, terms, tol / 2, diagonal_error)
    return Patches(matrix, geometry, fractions, tol, budget)


def _assembled(request: Request, patches: Patches, norm: str) -> Approximation:
    for _ in range(2):
        matrix, dropped = _kept(patches, norm)
        if (error := patches.error(in_two_norm=norm == "2")) <= patches.tol:
            break
    rounding = 4 * eps(request.A.dtype) * patches.fractions.norm(patches.sizes, patches.matrix)
    return from_sparse(
        request, norm, matrix, error + patches.fractions.uniform + dropped + rounding
    )


def _kept(patches: Patches, norm: str) -> tuple[scipy.sparse.csr_array, float]:
    """Return the entries that may matter, and the norm of the others."""
    n = patches.matrix.shape[0]
    parts = []
    by_rows = np.zeros(n)
    by_columns = 0.0
    count = 0
    for piece in patches.pieces():
        rows, columns = map(patches.geometry.flat, piece[:2])
        moduli = abs(piece.values)
        is_kept = moduli > patches.tol / (1 if norm == "max" else rows.size)
        left = np.where(is_kept, 0, moduli)
        by_rows[rows] += left.sum(axis=1)
        by_columns = max(by_columns, left.max() if norm == "max" else left.sum(axis=0).max())
        i, j = np.nonzero(is_kept)
        parts.append((piece.values[i, j], rows[i].astype(np.int32), columns[j].astype(np.int32)))
        if (count := count + i.size) > MAX_SPARSE_ENTRIES:
            raise OutOfReachError(f"The result is past the size limit of {MAX_SPARSE_ENTRIES:,}.")
    values, *places = map(np.concatenate, zip(*parts, strict=True))
    dropped = by_columns if norm == "max" else math.sqrt(by_columns * by_rows.max())
    return scipy.sparse.csr_array((values, places), (n, n)), 1.01 * dropped
