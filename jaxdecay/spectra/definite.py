"""`with_cholesky`: one factorisation, and the proof from it that the matrix is definite."""

import math
from typing import Any

from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.checks import all_ok, require
from jaxdecay._core.kernels import compiled, kernel
from jaxdecay._core.numerics import eps, is_single, norm
from jaxdecay._jax.extremes import max_or_nan, min_or_nan
from jaxdecay._jax.loops import either, when
from jaxdecay._jax.tracing import frozen, host_value
from jaxdecay._types import Flag, Interval
from jaxdecay.factor import assembly
from jaxdecay.factor.interface import TRUSTED, Factors
from jaxdecay.factor.stored import Stored, TriangularFactor
from jaxdecay.factor.traced import factorise, footprint, for_factoring, lies_above
from jaxdecay.factor.traced_solver import TracedSolver, as_cholesky
from jaxdecay.operators import Matrix, Operator
from jaxdecay.operators.claims import Claim
from jaxdecay.spectra.attached import attached
from jaxdecay.spectra.traced_ends import gershgorin, start_vector

INVERSE_ITERATIONS = 4
CURE = (
    "Without a factor, apply(fn.power(-0.5), A, noise, rtol=...) gives a draw, and "
    "trace(fn.log(), A, key=..., rtol=...) the log-determinant."
)


def factored(A: Operator) -> Claim:
    """Return the claim that holds A's factorisation, and a rough interval above 0."""
    stored, interval, ok = _proved(A, is_whole=True)
    return Claim.sealed("cholesky", interval, A._bare(), ok, factor=stored)


def triangle_of(A: Operator) -> tuple[TriangularFactor, Flag]:
    """Return only what a draw needs of that factorisation, and whether A is proved definite."""
    triangle, _, ok = _proved(A, is_whole=False)
    return triangle, ok


def _proved(A: Operator, is_whole: bool) -> tuple[Any, Interval, Flag]:
    bare = frozen(A._bare())
    matrix = assembly.assembled(bare) if assembly.can_assemble(A) else None
    if matrix is None or footprint(matrix).seconds == math.inf:
        raise ValueError(f"The Cholesky factor of {bare!r} is past its size limit. {CURE}")
    finite = bare._check_entries()
    given = attached(frozen(A)._flattened())
    stored, interval, has_factor = _factor_and_prove(
        matrix, assembly.assembly_error(bare), given and given.lo, is_whole
    )

    def refusal() -> str:
        if host_value(has_factor):
            wider = " Or use float64." if is_single(A.dtype) else ""
            return (
                f"The matrix is singular, or too nearly so to be proved definite in {A.dtype}. Add "
                f"a multiple of the identity, or use f.on_range() with no factor.{wider}"
            )
        return (
            "The matrix is not positive definite: it has no Cholesky factor. Check its sign; "
            "jd.spectrum(A) gives its least eigenvalue. If it is singular, use f.on_range()."
        )

    return stored, interval, all_ok(finite, require(_is_proved(interval), refusal))


@kernel()
def _is_proved(interval: Interval) -> Array:
    return interval.lo > 0


@compiled("is_whole")
def _factor_and_prove(
    A: Matrix, shift_error: Array, given_lo: Array | None, is_whole: bool
) -> tuple[Stored | TriangularFactor, Interval, Array]:
    """Factor A, and try to prove it definite.

    If t is the weighted slack of `interface`, then H ≥ (1 − t)(H + E). The trace of the inverse of
    H + E bounds its least eigenvalue from below.

    Returns:
        What is stored: unless it `is_whole`, only the triangular factor.
        An interval that is above 0 just if A is proved definite.
        Whether the factorisation went through.
    """
    matrix = for_factoring(A)[0]
    solver = TracedSolver(matrix, 0.0)
    diagonal = matrix._diagonal()
    discs = gershgorin(diagonal, matrix._radii(), matrix._row_terms())
    lo = xp.maximum(discs.lo - shift_error, -xp.inf if given_lo is None else given_lo)
    hi = discs.hi + 2 * shift_error
    weights = 1 / xp.sqrt(diagonal)
    unit = matrix._congruence(weights)
    factors = factorise(unit)
    factors.prepare_to_divide()
    triangle = TriangularFactor(factors.state(), weights)
    zero = xp.zeros_like(lo)
    scaled = solver._scaled(zero, shift_error, (lo, xp.inf), zero + 1, as_cholesky(factors))
    slack = max_or_nan(scaled.factor.slack)

    def by_inverse() -> tuple[Stored, Array]:
        selected = scaled.factor.invert(scaled.top, None)
        bounds = selected.diagonal * (1 + selected.rounding)
        weighted = (scaled.factor.slack * bounds).sum()
        is_sound = (weighted < TRUSTED) & (max_or_nan(selected.rounding) < TRUSTED)
        share = xp.where(is_sound, 0.99 * (1 - 2 * weighted) * (1 - TRUSTED), 0)
        least = xp.fmax(scaled.least, share / bounds.sum())
        # In single precision, the inverse alone cannot prove a large matrix definite.
        if is_single(lo):
            moved = max_or_nan(shift_error / diagonal) + 4 * eps(lo) * unit._row_sum()
            found = either(slack > least / 64, lambda: _least_by_shift(unit, factors), lambda: zero)
            least = xp.fmax(least, found - moved)

        factor = scaled.factor._replace(invert=lambda *_: selected)
        sharper = scaled._replace(factor=factor, least=least)
        log_determinant = solver._logs(sharper, zero, lowers=False)
        inverse = selected.entries._congruence(weights)._entries()
        errors = solver._errors(sharper, selected)
        by_scaling = least * min_or_nan(diagonal) * (1 - 8 * eps(lo))
        lower = xp.fmax(xp.maximum(lo, by_scaling), share / (bounds * weights * weights).sum())
        is_proved = (is_sound | (slack < TRUSTED * least)) & ~xp.isnan(lo)
        stored = Stored(triangle, log_determinant, inverse, *errors, least)
        return stored, xp.where(is_proved, lower, 0)

    if is_whole:
        stored, lower = by_inverse()
        return stored, Interval(lower, hi), ~xp.isnan(slack)
    is_doubtful = ~(slack < TRUSTED * scaled.least) & ~xp.isnan(slack)
    lower = when(is_doubtful, lambda: by_inverse()[1], xp.where(xp.isnan(slack), 0, lo))
    return triangle, Interval(lower, hi), ~xp.isnan(slack)


def _least_by_shift(unit: Matrix, factors: Factors) -> Array:
    """Estimate the least eigenvalue with the factor in hand. One more factorisation proves half."""

    def iterate(_: Array, v: Array) -> Array:
        return factors.divide(v / norm(v))

    image = lax.fori_loop(0, INVERSE_ITERATIONS, iterate, start_vector(unit)[:, None])
    shift = 0.5 / norm(image)
    return xp.where(lies_above(unit, shift), shift, 0)
