"""The Chebyshev recurrence, and its reverse derivative.

With t_k = T_k(B) v and y = Σ c_k t_k, a cotangent ȳ starts Clenshaw's recurrence
b_k = c_k ȳ + 2Bᵀ b_(k+1) − b_(k+2). Then B̄ = Σ 2 b_(k+1) t_kᵀ, with half of the first term,
c̄_k = ⟨ȳ, t_k⟩ and v̄ = b₀. That needs the t_k in falling order, and t_(k−1) = 2B t_k − t_(k+1) gives
them from the last two. But it leaves the rounding of the largest entry in every entry. So where
tiny entries matter, the t_k come from stored states instead.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.numerics import norm
from jaxdecay._jax.loops import BLOCK_STEPS, SHORT_LOOP, batch_maximum, reversible_loop
from jaxdecay._jax.reverse import hoisted, in_reverse, with_pull_back
from jaxdecay._types import Flag

SPARE_ENTRIES = 2**17  # in the stored states of a call that will seldom need any
MOST_GROWTH = 4  # of the terms, past which running the recurrence backwards is unstable

Terms = tuple[Array, Array]  # those of the orders 2p − 1 and 2p


def recurrence(
    multiply: Callable[[Array], Array],
    v: Array,
    coefficients: Array,
    keep: Callable[[Array], Array] = lambda term: term,
    degree: int | Array | None = None,
    horizon: Array | float = math.inf,
    tiny_entries: Flag = True,
) -> Array:
    """Return Σ_k coefficients[m, k] · keep(T_k(B) v) for every m, from one basis.

    Args:
        multiply: The product with B, which is Hermitian.
        v: A vector or a block, of the product's dtype.
        coefficients: One row for each polynomial.
        keep: A linear map that picks what is wanted of a term.
        degree: The work stops here, if it is given. The coefficients past it must be 0.
        horizon: Past this order the terms stop growing, since a batch runs its longest degree.
        tiny_entries: Whether a reverse derivative must keep the digits of tiny entries.
    """
    capacity = coefficients.shape[1] // 2
    multiply, matrix = hoisted(multiply, v)
    keep, picks = hoisted(keep, v)
    # The order −1 comes first, and the stored loop may run a block past the end.
    padding = 2 * (capacity + BLOCK_STEPS) + 1 - coefficients.shape[1]
    inputs = _Inputs(
        matrix,
        picks,
        v,
        xp.pad(coefficients, ((0, 0), (1, padding))),
        xp.int32(capacity) if degree is None else xp.minimum((degree + 1) // 2, capacity),
        xp.asarray(horizon, v.real.dtype),
        xp.asarray(tiny_entries),
    )
    inputs = inputs._replace(pairs=batch_maximum(inputs.pairs.astype(xp.int32)))
    sweeps = _Sweeps(multiply, keep, capacity, always_stores=tiny_entries is True)
    if tiny_entries is True and degree is None and capacity <= SHORT_LOOP:
        return lax.fori_loop(0, capacity, sweeps.adding(inputs), sweeps.start(inputs))[1]
    return with_pull_back(sweeps.forward, sweeps.reversible, sweeps.backward, inputs)[1]


def doubling(order: Array, horizon: Array | float, like: Array) -> Array:
    """Return the factor of B t_(order − 1) in t_order. A 0 only turns the last terms' signs."""
    return xp.where(order > horizon, 0, xp.clip(order, 0, 2)).astype(like.real.dtype)


class _Inputs(NamedTuple):
    """These are the arrays of one recurrence. The first two are what its functions close over."""

    matrix: list[Any]
    picks: list[Any]
    v: Any
    coefficients: Any
    pairs: Any
    horizon: Any
    tiny_entries: Any


class _Cotangents(NamedTuple):
    """These are Clenshaw's last two vectors, and the sums so far for the matrix and the c_k."""

    nearer: Array
    farther: Array
    matrix: list[Any]
    coefficients: Array


class _Sweeps(NamedTuple):
    """Each sweep takes two terms a step, so that each overwrites the one before the last."""

    multiply: Callable[..., Array]
    keep: Callable[..., Array]
    capacity: int
    always_stores: bool

    def weighted(self, inputs: _Inputs, column: Array, term: Array) -> Array:
        kept = self.keep(inputs.picks, term)
        return column.reshape((-1,) + (1,) * kept.ndim) * kept

    def start(self, inputs: _Inputs) -> tuple[Terms, Array]:
        terms = xp.zeros_like(inputs.v), inputs.v
        return terms, self.weighted(inputs, inputs.coefficients[:, 1], inputs.v)

    def neighbour(self, inputs: _Inputs, order: Array, term: Array, other: Array) -> Array:
        """Return the term on one side of this order, given the one on the `other` side."""
        factor = doubling(order + 1, inputs.horizon, term)
        return factor * self.multiply(inputs.matrix, term) - other

    def advance(self, inputs: _Inputs, p: Array, terms: Terms) -> Terms:
        odd = self.neighbour(inputs, 2 * p, terms[1], terms[0])
        return odd, self.neighbour(inputs, 2 * p + 1, odd, terms[1])

    def adding(self, inputs: _Inputs) -> Callable[[Array, tuple], tuple[Terms, Array]]:
        def step(p: Array, state: tuple[Terms, Array]) -> tuple[Terms, Array]:
            odd, even = self.advance(inputs, p, state[0])
            total = state[1] + self.weighted(inputs, inputs.coefficients[:, 2 * p + 2], odd)
            return (odd, even), total + self.weighted(
                inputs, inputs.coefficients[:, 2 * p + 3], even
            )

        return step

    def forward(self, inputs: _Inputs) -> tuple[Terms, Array]:
        return lax.fori_loop(xp.int32(0), inputs.pairs, self.adding(inputs), self.start(inputs))

    def reversible(self, inputs: _Inputs) -> tuple[Terms, Array]:
        return reversible_loop(self.adding(inputs), inputs.pairs, self.capacity, self.start(inputs))

    def backward(
        self, inputs: _Inputs, result: tuple[Terms, Array], cotangent: tuple, varied: _Inputs
    ) -> _Inputs:
        """Only the sum has a cotangent, since the last terms serve this sweep alone."""
        moving, held = eqx.partition(inputs.matrix, varied.matrix)

        def visit_term(order: Array, term: Array, sums: _Cotangents) -> _Cotangents:
            column = inputs.coefficients[:, order + 1]
            on_column, source = jax.vjp(functools.partial(self.weighted, inputs), column, term)[1](
                cotangent[1]
            )
            later = doubling(order + 1, inputs.horizon, term) * sums.nearer
            (on_matrix,) = jax.vjp(lambda B: self.multiply(eqx.combine(B, held), term), moving)[1](
                later
            )
            pushed = self.neighbour(inputs, order, sums.nearer.conj(), sums.farther.conj()).conj()
            return _Cotangents(
                source + pushed,
                sums.nearer,
                jax.tree.map(xp.add, sums.matrix, on_matrix),
                sums.coefficients.at[:, order + 1].set(on_column),
            )

        def visit(p: Array, terms: Terms, sums: _Cotangents) -> _Cotangents:
            return visit_term(2 * p - 1, terms[0], visit_term(2 * p, terms[1], sums))

        def retreat(done: Array, state: tuple[Terms, _Cotangents]) -> tuple[Terms, _Cotangents]:
            p = inputs.pairs - done
            (odd, even), sums = state
            earlier = self.neighbour(inputs, 2 * p - 1, odd, even)
            return (self.neighbour(inputs, 2 * p - 2, earlier, odd), earlier), visit(
                p, state[0], sums
            )

        zero = xp.zeros_like(inputs.v)
        sums = _Cotangents(zero, zero, *jax.tree.map(xp.zeros_like, (moving, inputs.coefficients)))
        count = inputs.pairs + 1
        slots = self.capacity.bit_length() + 1
        if not self.always_stores:
            has_grown = norm(result[0][1]) > MOST_GROWTH * norm(inputs.v)
            stores = batch_maximum(inputs.tiny_entries | has_grown)
            backwards = xp.where(stores, 0, count)
            sums = lax.fori_loop(xp.int32(0), backwards, retreat, (result[0], sums))[1]
            count = count - backwards
            slots = min(slots, max(SPARE_ENTRIES // max(inputs.v.size, 1), 1))
        advance = functools.partial(self.advance, inputs)
        sums = in_reverse(advance, (zero, inputs.v), count, self.capacity, slots, visit, sums)
        no_picks = [None] * len(inputs.picks)
        on_coefficients = sums.coefficients.at[:, 0].set(0)
        return _Inputs(sums.matrix, no_picks, sums.farther, on_coefficients, None, None, None)
