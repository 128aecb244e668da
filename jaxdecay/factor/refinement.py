"""Iterative refinement in traced code."""

from collections.abc import Callable

from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.numerics import eps, tiny
from jaxdecay._jax.extremes import max_or_nan

MOST_REFINEMENTS = 100


def refined(
    residual: Callable[[Array], Array],
    correction: Callable[[Array], Array],
    b: Array,
    row_sum: Array,
    terms: int,
    fewest: int,
) -> tuple[Array, Array]:
    """Add corrections until the residual is rounding alone. Return x, and for each column whether.

    A gradient has no `.error`, so the caller must not use an x that fell short.
    """
    State = tuple[Array, Array, Array]

    def excess(x: Array, r: Array) -> Array:
        x, r, given = (max_or_nan(xp.abs(each), axis=0) for each in (x, r, b))
        return r / ((terms + 4) * (eps(b) * (row_sum * x + given) + tiny(b) / eps(b)))

    def unfinished(state: State) -> Array:
        count, x, r = state
        return (count < fewest) | ((count < MOST_REFINEMENTS) & (excess(x, r) > 1).any())

    def refine(state: State) -> State:
        x = state[1] + correction(state[2])
        return state[0] + 1, x, residual(x)

    _, x, r = lax.while_loop(unfinished, refine, (xp.int32(0), xp.zeros_like(b), b))
    return x, excess(x, r) <= 4
