"""`with_cholesky`: one factorisation, and the proof from it that the matrix is definite."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array, lax

from jaxdecay._checks import require
from jaxdecay._loops import either
from jaxdecay._numerics import eps, max_or_nan, min_or_nan, norm
from jaxdecay._tracing import all_ok, compiled, frozen, host_value
from jaxdecay._types import Interval
from jaxdecay.factor import assembly
from jaxdecay.factor.interface import TRUSTED, Factors
from jaxdecay.factor.stored import Stored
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
    bare = frozen(A._bare())
    matrix = assembly.assembled(bare) if assembly.can_assemble(A) else None
    if matrix is None or footprint(matrix).seconds == math.inf:
        raise ValueError(f"The Cholesky factor of {bare!r} is past its size limit. {CURE}")
    finite = bare._check_entries()
    given = attached(frozen(A))
    stored, interval, has_factor = _factor_and_prove(
        matrix, assembly.assembly_error(bare), given and given.lo
    )

    def refusal() -> str:
        if host_value(has_factor):
            wider = "" if eps(A.dtype) < 1e-10 else " Or use float64."
            return (
                f"The matrix is singular, or too nearly so to be proved definite in {A.dtype}. Add "
                f"a multiple of the identity, or use f.on_range() with no factor.{wider}"
            )
        return (
            "The matrix is not positive definite: it has no Cholesky factor. Check its sign; "
            "jd.spectrum(A) gives its least eigenvalue. If it is singular, use f.on_range()."
        )

    ok = all_ok(finite, require(_is_proved(interval), refusal))
    claim = Claim.sealed(interval, (bare, stored), ok)
    return dataclasses.replace(claim, factor=stored)


Operator._factored = factored


@compiled(quick=True)
def _is_proved(interval: Interval) -> Array:
    return interval.lo > 0


@compiled()
def _factor_and_prove(
    A: Matrix, shift_error: Array, given_lo: Array | None
) -> tuple[Stored, Interval, Array]:
    """Return what is stored, an interval that is above 0 just if A is proved definite, and whether
    the factorisation went through.

    If t is the weighted slack of `interface`, then H ≥ (1 − t)(H + E). The trace of the inverse of
    H + E bounds its least eigenvalue from below.
    """
    matrix = for_factoring(A)[0]
    solver = TracedSolver(matrix, 0.0)
    diagonal = matrix._diagonal()
    discs = gershgorin(diagonal, matrix._radii(), matrix._row_terms())
    lo = jnp.fmax(discs.lo - shift_error, -jnp.inf if given_lo is None else given_lo)
    weights = 1 / jnp.sqrt(diagonal)
    unit = matrix._congruence(weights)
    factors = factorise(unit)
    factors.prepare_to_divide()
    zero = jnp.zeros_like(lo)
    scaled = solver._scaled(zero, shift_error, (lo, jnp.inf), zero + 1, as_cholesky(factors))
    slack = max_or_nan(scaled.factor.slack)
    selected = scaled.factor.invert(scaled.top, None)

    bounds = selected.diagonal * (1 + selected.rounding)
    weighted = (scaled.factor.slack * bounds).sum()
    is_sound = (weighted < TRUSTED) & (max_or_nan(selected.rounding) < TRUSTED)
    share = jnp.where(is_sound, 0.99 * (1 - 2 * weighted) * (1 - TRUSTED), 0)
    least = jnp.fmax(scaled.least, share / bounds.sum())
    if (
        eps(lo) > 1e-10
    ):  # in single precision, the inverse alone cannot prove a large matrix definite
        moved = max_or_nan(shift_error / diagonal) + 4 * eps(lo) * unit._row_sum()
        found = either(slack > least / 64, lambda: _least_by_shift(unit, factors), lambda: zero)
        least = jnp.fmax(least, found - moved)

    factor = scaled.factor._replace(invert=lambda *_: selected)
    scaled = scaled._replace(factor=factor, least=least)
    log_determinant = solver._logs(scaled, zero, lowers=False)
    inverse = selected.entries._congruence(weights)._entries()
    stored = Stored(
        factors.state(), weights, log_determinant, inverse, *solver._errors(scaled, selected), least
    )
    by_scaling = least * min_or_nan(diagonal) * (1 - 8 * eps(lo))
    lo = jnp.fmax(jnp.maximum(lo, by_scaling), share / (bounds * weights * weights).sum())
    is_proved = is_sound | (slack < TRUSTED * least)
    interval = Interval(jnp.where(is_proved, lo, 0), discs.hi + 2 * shift_error)
    return stored, interval, ~jnp.isnan(slack)


def _least_by_shift(unit: Matrix, factors: Factors) -> Array:
    """Estimate the least eigenvalue with the factor in hand. One more factorisation proves half."""

    def iterate(_: Array, v: Array) -> Array:
        return factors.divide(v / norm(v))

    image = lax.fori_loop(0, INVERSE_ITERATIONS, iterate, start_vector(unit)[:, None])
    shift = 0.5 / norm(image)
    return jnp.where(lies_above(unit, shift), shift, 0)
