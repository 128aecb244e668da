"""The sampled trace and diagonal of a Chebyshev series, with their errors.

The terms up to the colouring's hops come out exactly, and those up to degree 2 are read off the
entries. Only the remainder is random, and the sum of its coefficients bounds its norm.
"""

import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
from jax import Array

from jaxdecay._arrays import lax, vmap, xp
from jaxdecay._core.numerics import eps, real_dtype, tiny
from jaxdecay._core.rounding import summing_error, tree_sum
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._jax.loops import bounded_sum
from jaxdecay._jax.tracing import frozen
from jaxdecay._types import Interval, Values
from jaxdecay.functions.domain import widened
from jaxdecay.operators import Matrix, Operator
from jaxdecay.operators.deflated import Deflated
from jaxdecay.operators.ladder import EVERY_HOP, Ladder
from jaxdecay.values.on_range.corrections import null_weights
from jaxdecay.values.polynomial.matrix.budget import real_parts, uniform_error
from jaxdecay.values.polynomial.recurrence import recurrence
from jaxdecay.values.polynomial.rounding import Rounding, normalised, underflow
from jaxdecay.values.polynomial.series import Series
from jaxdecay.values.result import Approximation
from jaxdecay.values.sampled.moments import inner_rounding, moments
from jaxdecay.values.sampled.signs import Bar, Keys, sign_block
from jaxdecay.values.tolerance import MEASURED

EXACT_DEGREE = 2  # up to this one, a diagonal of T_k(B) needs only the entries of its own row


class Expanded(eqx.Module):
    """This is a series, with the matrix B in it. It holds all that an estimate needs of f and A.

    Attributes:
        B: The matrix, mapped to [−1, 1].
        series: The series.
        degree: Its last term.
        rounding: The errors of a step of the recurrence, and of B.
        horizon: The order past which a batch of functions stops its terms from growing.
        zero: On a range, where 0 is mapped to.
        slack: On a range, how far the matrix that B deflates lies from the singular one.
        best_errors: For each rung, the error of some other polynomial of degree `hops`.
    """

    B: Operator
    series: Series
    degree: Array
    rounding: Rounding
    horizon: Array
    zero: Array
    slack: Array
    best_errors: Values

    @classmethod
    def of(
        cls,
        A: Operator,
        shared: Interval,
        slack: Array,
        own: Interval,
        series: Series,
        degree: Values,
        best_errors: Values,
    ) -> Self:
        """Map A by the `shared` interval. The series is on its `own`, which differs by rounding."""
        start, end = widened(*shared)
        B, rounding = normalised(A, start, end)
        half_width = (end - start) / 2
        moved = xp.maximum(abs(start - own.lo), abs(end - own.hi))
        moved += 0 if isinstance(A, Deflated) else slack
        mapping = rounding.mapping + MEASURED * frozen(moved / half_width)
        zero = -(start + end) / 2 / half_width
        errors = rounding._replace(mapping=mapping)
        parts = xp.asarray(degree), errors, rounding.horizon, zero, frozen(slack / half_width)
        return cls(B, series, *parts, best_errors)

    @property
    def orders(self) -> Array:
        return xp.arange(self.series.coefficients.size)

    @property
    def sizes(self) -> Array:
        return xp.abs(frozen(self.series.coefficients))

    def bar(self, summed: bool, failure: Values) -> Bar:
        return Bar(self.B.shape[0], summed, failure, len(real_parts(self.series.coefficients)))

    def remainders(self, hops: Array) -> Array:
        """Return for each rung a bound on the norm of the part that is random."""

        def at(hops: Array) -> Array:
            if not isinstance(self.B, Deflated):
                return self.sizes @ (self.orders > xp.maximum(hops, EXACT_DEGREE))
            # A polynomial of P M P reaches farther than one of M, but is near it.
            slopes = xp.square(self.orders.astype(self.slack.dtype)) * self.slack
            return self.sizes @ ((self.orders > hops) + slopes * self.growth_at_zero(hops))

        parts = len(real_parts(self.series.coefficients))
        by_others = parts**0.5 * (self.best_errors + uniform_error(self.series))
        by_others = xp.where(hops >= EXACT_DEGREE, by_others, xp.inf)
        return MEASURED * xp.fmin(vmap(at)(hops), by_others)

    def at_zero(self, hops: Array) -> Array:
        """Return T_k at the image of 0, for the terms that the colouring makes exact."""
        return self._beyond(-self.zero, hops) * (1 - 2 * (self.orders % 2))

    def growth_at_zero(self, hops: Array) -> Array:
        """Return a bound on those, and on the norms of T_k of the singular matrix."""
        farthest = xp.maximum(-self.zero, 1) + self.slack + self.rounding.mapping
        return self._beyond(farthest, hops)

    def _beyond(self, x: Array, hops: Array) -> Array:
        is_used = (self.orders <= xp.minimum(hops, self.degree)) & (hops < EVERY_HOP)
        k = xp.where(is_used, self.orders, 0).astype(x.dtype)
        outside = xp.cosh(k * xp.arccosh(xp.maximum(x, 1)))
        inside = xp.cos(k * xp.arccos(xp.minimum(x, 1)))
        return xp.where(is_used, xp.where(x > 1, outside, inside), 0)


class Sample(eqx.Module):
    """A sample is so many draws on one rung of a ladder.

    Attributes:
        keys: A vector of random keys. Each draws its own share of the probes.
        ladder: The colourings.
        rung: The one to use.
        draws: The number of probes for each colour.
        width: The probes that one key multiplies at a time.
        capacity: The most blocks of that width that one key may need.
        is_enough: False if no sample could meet the tolerance.
    """

    keys: Keys
    ladder: Ladder
    rung: Values
    draws: Values
    width: int = eqx.field(static=True)
    capacity: int = eqx.field(static=True)
    is_enough: Values = True

    @property
    def hops(self) -> Array:
        return xp.asarray(self.ladder.hops)[self.rung]

    @property
    def colours(self) -> Array:
        return xp.asarray(self.ladder.colours)[self.rung]

    @property
    def blocks(self) -> Array:
        return -(-self.colours * self.draws // (self.width * self.keys.size))

    def mean(self, of_block: Callable[[Array], Array], dtype: xp.dtype) -> Array:
        """Return the sum of `of_block` over all the probes, divided by the number of draws."""
        colouring = self.ladder.colouring(self.rung)
        total = self.colours * self.draws

        def of_key(key: Keys, place: Array) -> Array:
            def term(number: Array) -> Array:
                probes = (number * self.width + xp.arange(self.width)) * self.keys.size + place
                return of_block(sign_block(key, colouring, self.colours, probes, total, dtype))

            return bounded_sum(term, self.blocks, self.capacity)

        if self.keys.size == 1:
            sums = of_key(jax.tree.map(lambda words: words[0], self.keys), xp.int32(0))
        else:
            sums = vmap(of_key)(self.keys, xp.arange(self.keys.size, dtype=xp.int32)).sum(0)
        return sums / xp.maximum(self.draws, 1).astype(real_dtype(dtype))

    def rounding(self, like: Array) -> Array:
        """Return the error of that mean, relative to the mean of the moduli."""
        return (self.blocks + self.keys.size + 4).astype(like.dtype) * eps(like)


def estimate(expanded: Expanded, sample: Sample, summed: bool, failure: Values) -> Approximation:
    """Return the trace or the diagonal. Its error holds but for the probability `failure`."""
    value = (_trace if summed else _diagonal)(expanded, sample)
    remainder = expanded.remainders(xp.asarray(sample.ladder.hops))[sample.rung]
    bar = expanded.bar(summed, failure).width(remainder, sample.draws)
    error = bar + sure_error(expanded, sample, summed)
    copies = expanded.B.shape[0] if summed else 1
    largest = expanded.series.size + 4 * tiny(error)  # the size of f may have underflowed
    trivial = MEASURED * (max_or_nan(xp.abs(value).ravel()) + copies * largest)
    return Approximation(value, frozen(xp.minimum(error, trivial)))


def sure_error(expanded: Expanded, sample: Sample, summed: bool) -> Array:
    """Return the error that does not fall with the draws: the series' own, and all rounding."""
    B = expanded.B
    n = B.shape[0]
    sizes = expanded.sizes
    in_terms = expanded.rounding.in_terms(sizes.size - 1)
    projecting = 2 * B.null.rounding if isinstance(B, Deflated) else 0
    adding = sample.rounding(sizes) + (expanded.degree + 4).astype(sizes.dtype) * eps(sizes)
    if summed:
        adding += 3 * inner_rounding(jax.ShapeDtypeStruct((n, sample.width), B.dtype))
        later = in_terms[(expanded.orders + 1) // 2] + projecting
        errors = 4 * later + 2 * later * later + in_terms[1] + adding * (1 + later) ** 2
        length: Values = 1.0
    else:
        adding += sample.width * eps(sizes)
        errors = in_terms + projecting + adding * (1 + in_terms)
        # The error in one entry of a term is at most that in its whole vector.
        counts = xp.bincount(sample.ladder.colouring(sample.rung), length=n)
        length = xp.sqrt(counts.max().astype(sizes.dtype))
    if isinstance(B, Deflated):
        slopes = xp.square(expanded.orders.astype(sizes.dtype) + 2) * expanded.rounding.mapping
        errors += expanded.growth_at_zero(sample.hops) * (slopes + adding + 2 * projecting)
    else:
        from_entries = in_terms + adding + summing_error(jax.ShapeDtypeStruct((n,), sizes.dtype))
        errors = xp.where(expanded.orders <= EXACT_DEGREE, from_entries / length, errors)
    parts = len(real_parts(expanded.series.coefficients))
    each = math.sqrt(parts) * length * xp.where(sizes > 0, sizes * errors, 0).sum()
    each += uniform_error(expanded.series) + underflow(expanded.series, n)
    return MEASURED * each * (n if summed else 1)


def _low_diagonals(B: Matrix) -> Array:
    """Return the diagonals of T₀(B), T₁(B) and T₂(B)."""
    diagonal = B._diagonal()
    ones = xp.ones_like(diagonal)
    squares = jax.tree.map(lambda x: (x * x.conj()).real, B._bare())._product()(ones)
    return xp.stack([ones, diagonal, 2 * squares - 1])


def _start(B: Operator, block: Array) -> Array:
    return block - B.null.part_of(block) if isinstance(B, Deflated) else block


def _squeezed(block: Array) -> Array:
    """A trailing axis of length 1 defeats XLA's vectoriser."""
    return block[:, 0] if block.shape[1] == 1 else block


def _trace(expanded: Expanded, sample: Sample) -> Array:
    """The moments do not depend on f, so a batch of functions shares them."""
    B = expanded.B
    coefficients = expanded.series.coefficients
    multiply = B._product()

    def of_block(block: Array) -> Array:
        start = _squeezed(_start(B, block))
        return moments(multiply, start, expanded.degree, coefficients.size - 1, expanded.horizon)

    found = sample.mean(of_block, B.dtype)
    if isinstance(B, Deflated):
        rank = tree_sum(1 - null_weights(B.null).value)
        found += expanded.at_zero(sample.hops) * (rank - found[0])
    else:
        assert isinstance(B, Matrix)
        exact = vmap(lambda row: tree_sum(row))(_low_diagonals(B))
        found = found.at[: EXACT_DEGREE + 1].set(exact)
    return (coefficients * found).sum()


def _diagonal(expanded: Expanded, sample: Sample) -> Array:
    B = expanded.B
    parts = xp.stack(real_parts(expanded.series.coefficients))
    multiply = B._product()
    if isinstance(B, Deflated):
        sampled = parts
        at_zero = (parts * expanded.at_zero(sample.hops)).sum(axis=1, keepdims=True)
        known = -at_zero * null_weights(B.null).value
    else:
        assert isinstance(B, Matrix)
        sampled = parts.at[:, : EXACT_DEGREE + 1].set(0)
        known = parts[:, : EXACT_DEGREE + 1] @ _low_diagonals(B)

    def of_block(block: Array) -> Array:
        def keep(term: Array) -> Array:
            return (block.real * term.real.reshape(block.shape)).sum(axis=1)

        start = _start(B, block)
        rows = recurrence(
            multiply, _squeezed(start), sampled, keep, expanded.degree, expanded.horizon, False
        )
        return rows + at_zero * keep(block - start) if isinstance(B, Deflated) else rows

    rows = known + sample.mean(of_block, B.dtype)
    return rows[0] if len(rows) == 1 else lax.complex(*rows)
