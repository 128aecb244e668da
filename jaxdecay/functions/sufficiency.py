"""Whether a cheap interval serves a function nearly as well as the spectrum's own."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxdecay._tracing import compiled, frozen
from jaxdecay.functions.base import Function, is_cheap
from jaxdecay.functions.domain import largest_angle, log_max_on, widened

MORE_TERMS = 1.25  # the factor by which the degree may grow
LARGER_VALUES = 2.0  # and the log of that for max |f|, with which rounding scales

Ends = tuple[Array, Array]


def suffices_for(f: Function, dtype: jnp.dtype) -> functools.partial[Array]:
    """A test of a sure interval, given one inside the spectrum."""
    return functools.partial(_suffices, frozen(f), dtype=jnp.finfo(dtype).dtype)


@compiled("dtype", brief=is_cheap)
def _suffices(f: Function, outer: Ends, inner: Ends, dtype: jnp.dtype) -> Array:
    f = f._in_precision(dtype)._centred()

    def measures(ends: Array) -> tuple[Array, Array, Array]:
        lo, hi = widened(*ends)
        return hi - lo, largest_angle(f, lo, hi), log_max_on(f._prepared(lo, hi), lo, hi)

    widths, angles, logs = jax.vmap(measures)(jnp.array([outer, inner], dtype))
    converges = (angles[0] > 0) & (angles[0] * MORE_TERMS >= angles[1])
    return converges & (widths[0] <= MORE_TERMS * widths[1]) & (logs[0] <= logs[1] + LARGER_VALUES)
