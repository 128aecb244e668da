"""The Chebyshev moments μ_k = ⟨V, T_k(B) V⟩ of a block, and their reverse derivative.

With t_j = T_j(B) V, the moments are μ_2j = 2⟨t_j, t_j⟩ − μ₀ and μ_(2j+1) = 2⟨t_(j+1), t_j⟩ − μ₁. So
degree K takes K/2 products. The reverse derivative runs the recurrence backwards, as that of
`polynomial.recurrence` does, and stores no state.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.rounding import summing_error, tree_sum, unit_roundoff
from jaxdecay._jax.loops import BLOCK_STEPS, batch_maximum, reversible_loop
from jaxdecay._jax.reverse import hoisted, with_pull_back
from jaxdecay.values.polynomial.recurrence import Terms, doubling

ORDERS = 4  # in each step of the loop, which takes two products


def moments(
    multiply: Callable[[Array], Array], block: Array, degree: Array, capacity: int, horizon: Array
) -> Array:
    """Return μ₀, …, μ_capacity. Those past the `degree`, or twice the `horizon`, mean nothing."""
    most = -(-capacity // ORDERS)
    steps = batch_maximum(xp.minimum(-(-degree // ORDERS), most).astype(xp.int32))
    multiply, matrix = hoisted(multiply, block)
    sweeps = _MomentSweeps(multiply, most)
    inputs = _MomentInputs(matrix, block, steps, horizon)
    products = with_pull_back(sweeps.forward, sweeps.reversible, sweeps.backward, inputs)[1]
    products = xp.append(inner(block, block), products)
    return 2 * products[: capacity + 1] - xp.resize(products[:2], (capacity + 1,))


def inner(left: Array, right: Array) -> Array:
    """Return the real part of the inner product of two blocks."""
    return tree_sum((left.conj() * right).real.ravel())


def inner_rounding(block: jax.ShapeDtypeStruct) -> float:
    """Return the error of `inner`, relative to the product of the norms."""
    return summing_error(block) + 2 * unit_roundoff(block)


class _MomentInputs(NamedTuple):
    """These are the arrays of one recurrence. The first is what its product closes over."""

    matrix: list[Any]
    block: Any
    steps: Any
    horizon: Any


class _MomentSweeps(NamedTuple):
    """The state is two terms, and the list ⟨t₁, t₀⟩, ⟨t₁, t₁⟩, ⟨t₂, t₁⟩, ⟨t₂, t₂⟩, …"""

    multiply: Callable[..., Array]
    capacity: int

    def neighbour(self, inputs: _MomentInputs, order: Array, term: Array, other: Array) -> Array:
        """Return the term on one side of this order, given the one on the `other` side."""
        factor = doubling(order + 1, inputs.horizon, term)
        return factor * self.multiply(inputs.matrix, term) - other

    def start(self, inputs: _MomentInputs) -> tuple[Terms, Array]:
        products = xp.zeros(ORDERS * (self.capacity + BLOCK_STEPS), inputs.block.real.dtype)
        return (xp.zeros_like(inputs.block), inputs.block), products

    def step(self, inputs: _MomentInputs, p: Array, state: tuple) -> tuple[Terms, Array]:
        (before, last), products = state
        odd = self.neighbour(inputs, 2 * p, last, before)
        found = [inner(odd, last), inner(odd, odd)]
        even = self.neighbour(inputs, 2 * p + 1, odd, last)
        found += [inner(even, odd), inner(even, even)]
        return (odd, even), lax.dynamic_update_slice(products, xp.stack(found), [ORDERS * p])

    def forward(self, inputs: _MomentInputs) -> tuple[Terms, Array]:
        step = functools.partial(self.step, inputs)
        return lax.fori_loop(xp.int32(0), inputs.steps, step, self.start(inputs))

    def reversible(self, inputs: _MomentInputs) -> tuple[Terms, Array]:
        step = functools.partial(self.step, inputs)
        return reversible_loop(step, inputs.steps, self.capacity, self.start(inputs))

    def backward(
        self, inputs: _MomentInputs, result: tuple, cotangent: tuple, varied: _MomentInputs
    ) -> _MomentInputs:
        """The vectors b_j are the conjugates of the terms' cotangents, so they recur with B too."""
        moving, held = eqx.partition(inputs.matrix, varied.matrix)
        is_run = xp.arange(cotangent[1].size) < ORDERS * inputs.steps
        # Entry k + 1 belongs to the product of order k.
        weights = xp.pad(xp.where(is_run, cotangent[1], 0), (2, 1))

        def retreat(order: Array, state: tuple) -> tuple:
            """Go from t_j, t_(j+1), b_(j+1) and b_(j+2) to the same for j − 1."""
            term, later, nearer, farther, on_matrix = state
            earlier = self.neighbour(inputs, order, term, later)
            below, own, above = lax.dynamic_slice(weights, [2 * order], [3])
            source = below * earlier + 2 * own * term + above * later
            pushed = source + self.neighbour(inputs, order, nearer, farther)
            pull_back = jax.vjp(lambda B: self.multiply(eqx.combine(B, held), term), moving)[1]
            (change,) = pull_back(doubling(order + 1, inputs.horizon, term) * nearer.conj())
            return earlier, term, pushed, nearer, jax.tree.map(xp.add, on_matrix, change)

        def two_orders(done: Array, state: tuple) -> tuple:
            order = 2 * (inputs.steps - done) - 1
            return retreat(order - 1, retreat(order, state))

        odd, even = result[0]
        below, own = lax.dynamic_slice(weights, [ORDERS * inputs.steps], [2])
        last = below * odd + 2 * own * even
        state = odd, even, last, xp.zeros_like(last), jax.tree.map(xp.zeros_like, moving)
        _, _, first, _, on_matrix = lax.fori_loop(xp.int32(0), inputs.steps, two_orders, state)
        return _MomentInputs(on_matrix, first.conj(), None, None)
