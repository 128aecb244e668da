"""The route by the factor that an operator carries: 1/x, log det, and draws."""

import math
from collections.abc import Iterator

import jax
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.checks import all_ok
from jaxdecay._core.kernels import compiled, kernel
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.tracing import frozen
from jaxdecay._types import Flag, Pairs
from jaxdecay.factor.assembly import assembled, assembly_error
from jaxdecay.factor.stored import StoredSolver, TriangularFactor
from jaxdecay.factor.traced import for_factoring
from jaxdecay.operators import Matrix, Operator
from jaxdecay.operators.claims import Claim
from jaxdecay.spectra.definite import triangle_of
from jaxdecay.values.rational import running
from jaxdecay.values.rational.sums import PartialFractions, Selection, Spectrum
from jaxdecay.values.rational.terms import as_terms
from jaxdecay.values.request import Request
from jaxdecay.values.result import Approximation, checked
from jaxdecay.values.route import Route
from jaxdecay.values.targets import Diagonal, Entries, Target
from jaxdecay.values.tolerance import OutOfReachError


def carried(A: Operator) -> Claim | None:
    """Return A's factor, unless an edit has voided it. Under tracing its interval is then NaN."""
    claim = A._claims.get("cholesky")
    return claim and frozen(claim.checked(A._bare()))


def routes(request: Request, target: Target) -> Iterator[Route]:
    """Offer the route if f is a multiple of 1/x, or for a trace of log x."""
    summed = isinstance(target, Diagonal) and target.summed
    terms = as_terms(request.f._specialised()) if "cholesky" in request.A._claims else []
    if not terms or any(term.shifts or not term.is_exact(summed) for term in terms):
        return
    if (claim := carried(request.A)) is None:
        return
    parts = [PartialFractions(t.multipliers, (), None, not t.is_exact()) for t in terms]
    spectrum = Spectrum(*claim.interval, (), claim.factor.scaled_lo)
    bare = request.A._bare()
    pairs = target.on_pattern(request) if isinstance(target, Entries) else None
    block = None if pairs else target.block(request)

    def selected(pairs: Pairs | None) -> Approximation:
        wanted = Selection(pairs, summed, 0.0)
        ok = all_ok(request.ok, _is_whole(claim))
        return running.selected_in_jax(*_system(bare), parts, spectrum, wanted, ok, claim.factor)

    def run() -> Approximation:
        if isinstance(target, Entries) and pairs:
            result = target.shaped(selected(pairs))
        elif block:
            found = running.block_by_stored(
                *_system(bare), parts, spectrum, block.build(), claim.factor
            )
            errors = found.by_entry if block.by_entry else found.by_column
            result = block.finish(Approximation(found.value, errors))
        else:
            result = selected(None)
        try:
            return request.tolerance.demand(checked(request.f, result))
        except OutOfReachError:
            raise
        except ValueError as failure:  # the host may still succeed, in double precision
            raise OutOfReachError(str(failure)) from None

    if pairs or block or isinstance(target, Diagonal):
        yield Route(StoredSolver.name, 0.0, run, stands_alone=not request.is_known)


def draws(key: Array, A: Operator, shape: tuple[int, ...]) -> Array:
    """Return a batch of rows, each a draw from the Gaussian with precision A."""
    claim = carried(A)
    triangle, ok = (claim.factor.triangle, _is_whole(claim)) if claim else triangle_of(A)
    return _draws(key, assembled(A._bare()), triangle, ok, shape)


def _system(A: Operator) -> tuple[Matrix, Array]:
    return assembled(A), assembly_error(frozen(A))


@kernel()
def _is_above_zero(lo: Array) -> Array:
    return lo > 0


def _is_whole(claim: Claim) -> Flag:
    return _is_above_zero(claim.interval.lo)


@compiled("shape")
def _draws(
    key: Array, A: Matrix, triangle: TriangularFactor, ok: Flag, shape: tuple[int, ...]
) -> Array:
    count = math.prod(shape)
    matrix, position = for_factoring(A)
    noise = jax.random.normal(key.reshape(()), (A.shape[0], max(count, 1)), A.dtype)
    block = triangle.draw(matrix, noise)
    rows = (block if position is None else block[position]).T[:count]
    return poison(rows.reshape(*shape, A.shape[0]), xp.asarray(ok))
