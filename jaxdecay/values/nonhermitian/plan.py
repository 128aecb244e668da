"""From a request to its one route: f is taken apart into exponentials, φ₁ and resolvents."""

import functools
import math

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core import costs
from jaxdecay._core.checks import all_finite, require
from jaxdecay._core.kernels import in_a_few_passes, kernel, on_device
from jaxdecay._core.numerics import eps, norm, real_dtype, tiny
from jaxdecay._core.rounding import product_of
from jaxdecay._jax.tracing import frozen, is_traced, known
from jaxdecay._types import Flag
from jaxdecay.factor.assembly import assembly_error
from jaxdecay.functions.base import Function
from jaxdecay.functions.exponential import Exp, Phi1
from jaxdecay.functions.powers import Inverse
from jaxdecay.operators import NonHermitian, Operator
from jaxdecay.operators.cures import refusal_without_symmetry
from jaxdecay.values.nonhermitian.balancing import balanced
from jaxdecay.values.nonhermitian.exponentials import MOST_KNOWN_STATES, Exponentials
from jaxdecay.values.nonhermitian.solves import solved
from jaxdecay.values.rational.terms import CauchyTerm, unwrapped_terms
from jaxdecay.values.request import RATIONAL, Request
from jaxdecay.values.result import Approximation, BlockResult, finished
from jaxdecay.values.route import Route
from jaxdecay.values.targets import (
    MAX_BLOCK,
    Columns,
    Entries,
    HeatColumns,
    Multiplied,
    Target,
    unit_columns,
)
from jaxdecay.values.tolerance import MEASURED

USUAL_PRODUCTS, USUAL_SQUARINGS = 128, 64


def routes(request: Request, target: Target) -> list[Route]:
    """Offer the route to columns, products and entries."""
    f = request.f._specialised()
    terms = unwrapped_terms(_in_precision(f, request.A.dtype))
    if request.on_range:
        raise refusal_without_symmetry("f.on_range()")
    for term in terms:
        if not isinstance(term.leaf, Exp | Phi1 | Inverse):
            raise refusal_without_symmetry(f"For values, {term.leaf!r}")
        own = RATIONAL if isinstance(term.leaf, Inverse) else "chebyshev"
        if request.method not in (None, own):
            raise refusal_without_symmetry(f"For {term.leaf!r}, method={request.method!r}")
    request.A._check_entries()
    require(all_finite([0.0, f]), lambda: f"A parameter of {f!r} is NaN or infinite.")

    def run() -> Approximation:
        if isinstance(target, HeatColumns):
            result = _heat(request, target)
        else:
            result = _from_block(request, target, terms)
        require(all_finite(result.error), functools.partial(_overflow, request.f))
        return request.tolerance.demand(result)

    seconds = 0.0 if request.budget == math.inf else _rough_seconds(request, target, terms)
    return [Route("steps, squaring and solves", seconds, run)]


def serves(f: Function) -> bool:
    """Return whether f is a sum of the kinds of function that have values without symmetry."""
    return all(
        isinstance(term.leaf, Exp | Phi1 | Inverse) for term in unwrapped_terms(f._specialised())
    )


def _rough_seconds(request: Request, target: Target, terms: list[CauchyTerm]) -> float:
    """A solve, or a traced time, counts as a usual number of products."""
    if (block := target.block(request)) is None:
        return math.inf
    A = request.A
    each = costs.chebyshev(1, A._product_entries() * block.columns)
    n = A.shape[0]
    by_squaring = USUAL_SQUARINGS * costs.dense_product(n) if n <= MOST_KNOWN_STATES else math.inf
    total = 0.0
    for leaf, *_ in terms:
        scale = known(leaf.scale) if isinstance(leaf, Exp | Phi1) and request.is_known else None
        size = 0.0 if scale is None else abs(scale) * float(_row_sum(frozen(A._bare())))
        total += min(each * (USUAL_PRODUCTS + size), by_squaring)
    return total


@kernel(seconds=in_a_few_passes)
def _row_sum(A: Operator) -> Array:
    return A._row_sum()


def _overflow(f: Function) -> str:
    return (
        f"{f!r} overflows on this matrix, or the bound on its norm does. Check the sign of the "
        "time, take a shorter one, or shift the function with f.shift(c)."
    )


def _from_block(request: Request, target: Target, terms: list[CauchyTerm]) -> Approximation:
    A = NonHermitian(request.A)
    block = target.block(request)
    if block is None:
        return _without_block(request, target)
    balance = balanced(A._transposed() if block.of_transpose else A)
    A = balance.A
    v = balance.operand(block.build())
    log_length = target.log_length if isinstance(target, Multiplied) else 0.0
    scales = [term.leaf.scale for term in terms if isinstance(term.leaf, Exp | Phi1)]
    exponentials = Exponentials(request, A, v, scales)
    parts = []
    factors = []
    for leaf, multipliers, shifts in terms:
        (factor, vanished), shift, log_factor = _folded(multipliers, shifts, _zero(A), len(terms))
        slack = _slack(request, shifts)
        if isinstance(leaf, Exp | Phi1):
            # The derivative in a multiplier is the rest of the term, however small it is.
            log_factor = _at_least_one(log_factor) if is_traced(factor) else log_factor
            is_phi1 = type(leaf) is Phi1
            part = exponentials.times(leaf.scale, shift, slack, log_factor, log_length, is_phi1)
        else:
            part = solved(request, A, shift, slack, v)
        parts.append(part)
        factors.append((factor, vanished))
    plain = len(terms) == 1 and not terms[0].multipliers
    ulps = len(terms) + 4 + 2 * max(len(term.multipliers) for term in terms)
    total = parts[0] if plain else _combined(parts, factors, ulps)
    value, by_column, by_entry = balance.restored(total)
    return block.finish(Approximation(value, by_entry if block.by_entry else by_column))


def _without_block(request: Request, target: Target) -> Approximation:
    """Return the result if it is empty. Otherwise it is too large, and is refused."""
    n = request.A.shape[0]
    shapes: tuple[tuple[int, ...], tuple[int, ...]] | None = None
    if isinstance(target, Columns):
        shapes = (*target.j[0].shape, n), target.j[0].shape
    elif isinstance(target, Multiplied):
        shapes = target.v.shape, target.v.shape[1:]
    elif isinstance(target, Entries):
        shapes = target.shape, target.shape
    if shapes is None or 0 not in shapes[0]:
        raise ValueError(
            f"The columns that hold these values are past the size limit of {MAX_BLOCK:,} entries. "
            "Ask for fewer at a time, or use jd.bound."
        )
    dtypes = request.A.dtype, real_dtype(request.A.dtype)
    return Approximation(*on_device([np.zeros(*each) for each in zip(shapes, dtypes, strict=True)]))


def _heat(request: Request, target: HeatColumns) -> Approximation:
    A = NonHermitian(request.A)
    shape = target.taus.shape + target.j[0].shape
    if not math.prod(shape):
        return _without_block(request, Columns((np.zeros(shape, np.int32),)))
    scales = _negated(target.taus)
    balance = balanced(A)
    v = balance.operand(unit_columns(request.A, target.j))
    exponentials = Exponentials(request, balance.A, v, [scales])
    product = exponentials.times(scales, _zero(A), _slack(request, ()), 0.0, 0.0, False)
    return _as_heat(balance.restored(product), request.ok, shape=shape)


def _zero(A: Operator) -> Array:
    return on_device(np.zeros((), real_dtype(A.dtype)))


def _slack(request: Request, shifts: tuple[Array, ...]) -> Array:
    """Return how far the diagonal moves by rounding the shifts and the sums on it."""
    return assembly_error(frozen(request.A._bare()), _shift_error(frozen(shifts), _zero(request.A)))


@kernel("dtype")
def _in_precision(f: Function, dtype: np.dtype) -> Function:
    return f._in_precision(dtype)


@kernel()
def _shift_error(shifts: tuple[Array, ...], zero: Array) -> Array:
    return len(shifts) * eps(zero) * sum(map(abs, shifts), zero)


@kernel()
def _folded(
    multipliers: tuple[Array, ...],
    shifts: tuple[Array, ...],
    zero: Array,
    count: int,
) -> tuple[tuple[Array, Array], Array, Array]:
    """Multiply out a term's multipliers, and add up its shifts.

    Returns:
        The multiplier, with what it may have lost to underflow.
        The shift.
        The log of the factor by which the term's error enters the result.
    """
    factor, vanished = product_of(multipliers, zero + 1)
    log_factor = xp.log(count * abs(factor) + tiny(zero)).astype(zero.dtype)
    return (factor, vanished), sum(shifts, zero), log_factor


@kernel()
def _at_least_one(log_factor: Array) -> Array:
    return xp.maximum(log_factor, 0)


@kernel()
def _negated(taus: Array) -> Array:
    return -taus.ravel()


@kernel(seconds=in_a_few_passes)
def _combined(
    parts: list[BlockResult], factors: list[tuple[Array, Array]], ulps: int
) -> BlockResult:
    terms = [factor * part.value for (factor, _), part in zip(factors, parts, strict=True)]
    moduli = functools.reduce(xp.add, map(xp.abs, terms))
    by_entry = ulps * eps(moduli) * moduli + len(terms) * tiny(moduli)
    by_column = norm(by_entry, axis=0)
    for (factor, vanished), part in zip(factors, parts, strict=True):
        size = MEASURED * xp.abs(factor) + vanished
        gone = vanished * xp.abs(part.value)
        by_column += size * part.by_column + norm(gone, axis=0)
        by_entry += size * part.by_entry + gone
    return BlockResult(sum(terms[1:], terms[0]), *lax.stop_gradient((by_column, by_entry)))


@kernel("shape")
def _as_heat(product: BlockResult, ok: Flag, shape: tuple[int, ...]) -> Approximation:
    value = xp.swapaxes(product.value, 1, 2).reshape(*shape, -1)
    return finished(value, product.by_column.reshape(shape), ok)
