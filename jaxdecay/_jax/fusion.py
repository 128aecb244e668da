"""Keeping XLA's CPU compiler from a fusion that is slow."""

from jax import Array

from jaxdecay._arrays import lax, xp


def stored(x: Array, witness: Array) -> Array:
    """Return `x`, which the CPU writes to memory. The scalar `witness` is NaN only if x is.

    On the CPU, XLA fuses a gather with the arithmetic around it, which then neither vectorises
    nor runs once for each distinct row. It ignores barriers there, but not a conditional.
    """

    def behind_branch(x: Array) -> Array:
        return lax.cond(xp.isnan(witness), lambda x: x * xp.nan, lambda x: x, x)

    return lax.platform_dependent(x, cpu=behind_branch, default=lambda x: x)
