"""e^M and φ₁(M) by scaling and squaring, with a bound on the error of each entry.

Steps take ‖M‖ products with a vector, and squaring takes log₂‖M‖ dense ones. So this serves stiff
matrices. docs/certificates.md has the proof of the bound.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.numerics import binary_scale, eps, norm, tiny
from jaxdecay._core.rounding import unit_roundoff
from jaxdecay._jax.derivatives import with_derivatives_of
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._jax.loops import batch_maximum, bounded_loop
from jaxdecay._jax.tracing import frozen, is_traced
from jaxdecay._types import AnyArray
from jaxdecay.operators import NonHermitian
from jaxdecay.values.result import BlockResult
from jaxdecay.values.tolerance import MEASURED

TERMS = 15  # of Taylor's series
SCALED_NORM = 1 / 4
MOST_SQUARINGS = 120
FUSED = 8  # up to so many rows, a product is written as a sum, which a batch can vectorise


class States(NamedTuple):
    """These are some states, the arcs among them, and the ends of those arcs in their order."""

    nodes: AnyArray
    arcs: AnyArray
    rows: AnyArray
    columns: AnyArray


def states_among(A: NonHermitian, nodes: np.ndarray) -> States:
    """Return the part of A's pattern on these nodes, which no arc leaves."""
    rows, columns = A._graph.arcs
    place = np.full(A.shape[0], -1, np.int32)
    place[nodes] = np.arange(nodes.size)
    arcs = np.flatnonzero(place[columns] >= 0).astype(np.int32)
    return States(nodes.astype(np.int32), arcs, place[rows[arcs]], place[columns[arcs]])


def squared_times(
    A: NonHermitian,
    states: States | None,
    scale: Array,
    shift: Array,
    slack: Array,
    v: Array,
    is_phi1: bool,
) -> BlockResult:
    """Return e^M v or φ₁(M) v for M = scale·(A + shift). The error is not finite if that fails.

    The diagonal that is meant lies within `slack` of A's. If `states` are given, v is 0 elsewhere.
    """
    nodes, arcs, rows, columns = states or (slice(None), slice(None), *A._graph.arcs)
    main = scale * (A._main[nodes] + shift)
    M = xp.diag(main).at[rows, columns].set(scale * A._arcs[arcs], unique_indices=True)
    start = v[nodes]
    n = len(M)
    if is_phi1:  # it is the corner of the exponential of [[M, U], [0, 0]], for any block U
        units = binary_scale(norm(start, axis=0), axis=())
        is_narrow = start.shape[1] < n
        border = start * (1 / units) if is_narrow else xp.eye(n, dtype=M.dtype)
        start = xp.diag(units) if is_narrow else start
        M = xp.pad(xp.hstack([M, border]), ((0, border.shape[1]), (0, 0)))
    whole, errors, in_norm = exponential(M, frozen(xp.abs(scale) * slack))
    if is_phi1:
        whole = whole[:n, n:]
        errors = errors[:n, n:]

    value = _times(whole, start)
    moduli = xp.abs(frozen(start))
    rounding = (len(start) + 4) * unit_roundoff(value) * _times(xp.abs(frozen(whole)), moduli)
    rounding += len(start) * tiny(moduli) * (moduli > 0).any(axis=0)
    by_norm = in_norm * norm(start, axis=0)
    by_entry = MEASURED * (xp.minimum(_times(errors, moduli), by_norm) + rounding)
    by_column = MEASURED * xp.minimum(norm(by_entry, axis=0), by_norm + norm(rounding, axis=0))
    if states is not None:
        value, by_entry = (xp.zeros(v.shape, x.dtype).at[nodes].set(x) for x in (value, by_entry))
    return BlockResult(value, by_column, by_entry)


class _Power(NamedTuple):
    """This is a matrix X. Its diagonal is held twice, so that neither 1 + y nor a tiny x is lost.

    The entry that is meant is 1 + y where |y| < 1/2, and x elsewhere.
    """

    off_diagonal: Array
    x: Array
    y: Array

    def squared(self) -> "_Power":
        paths = _times(self.off_diagonal, self.off_diagonal)
        returns = _diagonal(paths)
        far = self.x * self.x + returns
        near = self.y * (2 + self.y) + returns
        is_near = xp.abs(frozen(near)) < 1 / 2
        others = _without_diagonal(paths) + self.off_diagonal * (self.x[:, None] + self.x)
        return _Power(others, xp.where(is_near, 1 + near, far), xp.where(is_near, near, far - 1))

    def dense(self) -> Array:
        return self.off_diagonal + _diagonal_matrix(self.x)


def exponential(M: Array, slack: Array) -> tuple[Array, Array, Array]:
    """Return e^M, a bound on each entry's error, and one on the error's 2-norm.

    Each entry of M may have been rounded a few times, and its diagonal may be off by `slack` too.
    """
    n = len(M)
    size = xp.maximum(*_norms(xp.abs(frozen(M)))) + slack
    # An entry d arcs out keeps its digits only if there are about d factors.
    least = math.ceil(math.log2(2 * n)) if n > FUSED else 0
    needed = xp.maximum(xp.frexp(size * (MEASURED / SCALED_NORM))[1], least)
    fits = xp.isfinite(size) & (needed <= MOST_SQUARINGS)
    count = batch_maximum(xp.where(fits, needed, 0).astype(xp.int32))
    share = xp.where(fits, xp.ldexp(xp.ones_like(size), -count), 0)
    Z = M * share

    def first_power(Z: Array) -> _Power:
        Y = _series(Z)[0]
        return _Power(_without_diagonal(Y), 1 + _diagonal(Y), _diagonal(Y))

    def square(k: Array, power: _Power) -> _Power:
        squared = power.squared()
        return _Power(*(xp.where(k < count, *pair) for pair in zip(squared, power, strict=True)))

    fixed = frozen(Z)
    errors = _series_errors(xp.abs(fixed), unit_roundoff(Z), slack * share)
    start = first_power(fixed), errors, _two_norm(errors), _growth(fixed, slack * share)
    power, errors, in_norm, _ = lax.fori_loop(0, count, _square_with_errors, start)
    last = unit_roundoff(Z) * xp.abs(power.x)
    failed = xp.where(fits, 0, xp.inf)
    value = power.dense()
    if is_traced(Z):
        differentiable = bounded_loop(square, count, MOST_SQUARINGS, first_power(Z))
        value = with_derivatives_of(value, differentiable.dense())
    return value, errors + _diagonal_matrix(last) + failed, in_norm + max_or_nan(last) + failed


def _series(Z: Array) -> tuple[Array, Array]:
    """Return Σ Z^k/k! for k = 1, …, 15, by Paterson and Stockmeyer's rule; and Z⁴."""
    second = _times(Z, Z)
    powers = xp.eye(len(Z), dtype=Z.dtype), Z, second, _times(second, Z)
    fourth = _times(second, second)

    def four_terms(first: int) -> Array:
        orders = reversed(range(max(first, 1), first + 4))
        return functools.reduce(
            xp.add, (powers[k - first] * (1 / math.factorial(k)) for k in orders)
        )

    total = four_terms(12)
    for first in (8, 4, 0):
        total = four_terms(first) + _times(fourth, total)
    return total, fourth


def _series_errors(moduli: Array, unit: float, slack: Array) -> Array:
    """Return a bound on the error in each entry of that sum, as a value of e^Z − I."""
    n = len(moduli)
    majorant, fourth = _series(moduli)
    eighth = _times(fourth, fourth)
    first_left_out = _times(eighth, eighth) * (MEASURED / math.factorial(TERMS + 1))
    # The terms left out are at most this one, and a geometric series in its row or its column.
    sums = xp.minimum(first_left_out.sum(axis=1)[:, None], first_left_out.sum(axis=0))
    by_norm = first_left_out + sums * (2 * SCALED_NORM / (TERMS + 2))
    ratios = xp.where(first_left_out > 0, first_left_out / majorant, 0)
    share = (TERMS + 2) * max_or_nan(ratios)
    left_out = xp.fmin(by_norm, xp.where(share < 1, share * majorant, xp.inf))
    # A term of order k passes k products, and its entries were rounded k times over.
    rounding = (n + 16) * unit * (moduli + _times(moduli, majorant) + majorant)
    shifted = xp.expm1(slack) * (xp.eye(n, dtype=moduli.dtype) + majorant + left_out)
    return MEASURED * (left_out + rounding + shifted) + 4 * TERMS * n * tiny(moduli)


def _growth(Z: Array, slack: Array) -> Array:
    """Return a bound on log ‖e^Z‖₂, from the discs of the Hermitian part."""
    radii = xp.abs(_without_diagonal(Z + Z.T.conj())).sum(axis=1) / 2
    rounding = (len(Z) + 8) * eps(radii) * (xp.abs(Z).sum(axis=0) + xp.abs(Z).sum(axis=1))
    return max_or_nan(_diagonal(Z).real + radii + rounding) + slack + len(Z) * tiny(radii)


def _square_with_errors(_: Array, state: tuple) -> tuple:
    """If X errs by at most E, its square errs by at most |X|E + E|X| + E², and by its rounding."""
    power, errors, in_norm, growth = state
    n = len(errors)
    rounding = (n + 8) * unit_roundoff(power.x)
    others = xp.abs(power.off_diagonal)
    x = xp.abs(power.x)
    y = xp.abs(power.y)
    squared = power.squared()
    own = xp.where(
        xp.abs(squared.y) < 1 / 2, y * (2 + y), xp.maximum(x * x, y * (2 + y) * (y < 1 / 2))
    )
    own = 8 * unit_roundoff(power.x) * own
    moduli = others + _diagonal_matrix(x)
    raised = errors + rounding * others
    errors = _times(moduli + errors, raised) + _times(raised, moduli) + _diagonal_matrix(own)
    errors = errors * (1 + 2 * rounding) + 4 * n * tiny(x)

    largest = xp.minimum(xp.exp(growth) * (1 + rounding), _two_norm(moduli) + in_norm)
    fresh = 2 * rounding * _two_norm(others) * _two_norm(moduli) + max_or_nan(own)
    in_norm = ((2 * largest + in_norm) * in_norm + fresh) * (1 + rounding) + 4 * n * n * tiny(x)
    in_norm = xp.fmin(in_norm, _two_norm(errors))
    return squared, xp.fmin(errors, in_norm), in_norm, 2 * growth


def _times(left: Array, right: Array) -> Array:
    if len(right) > FUSED:
        return left @ right
    return sum((left[:, k, None] * right[k] for k in range(1, len(right))), left[:, :1] * right[0])


def _norms(moduli: Array) -> tuple[Array, Array]:
    return max_or_nan(moduli.sum(axis=0)), max_or_nan(moduli.sum(axis=1))


def _two_norm(moduli: Array) -> Array:
    by_columns, by_rows = _norms(moduli)
    return xp.sqrt(by_columns) * xp.sqrt(by_rows) * (1 + (len(moduli) + 4) * eps(moduli))


def _diagonal(matrix: Array) -> Array:
    return xp.where(xp.eye(len(matrix), dtype=bool), matrix, 0).sum(axis=1)


def _diagonal_matrix(diagonal: Array) -> Array:
    return xp.where(xp.eye(diagonal.size, dtype=bool), diagonal, 0)


def _without_diagonal(matrix: Array) -> Array:
    return xp.where(xp.eye(len(matrix), dtype=bool), 0, matrix)
