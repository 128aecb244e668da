"""How far from the diagonal f(A) matters."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdecay._tracing import compiled
from jaxdecay._types import AnyArray, Flag
from jaxdecay.bounds.entries import at_entries
from jaxdecay.functions.base import Function
from jaxdecay.inequalities.setting import Setting

PROBES = 32  # offsets tried at once, so the search narrows 32-fold a pass


@compiled()
def search_radii(
    f: Function, setting: Setting, farthest: AnyArray, passes: int, log_tol: Array | float, ok: Flag
) -> tuple[Array, Array]:
    def narrow(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, _ = state
        spacing = (high - low)[:, None] // PROBES + 1
        tried = low[:, None] + jnp.minimum(
            spacing * jnp.arange(PROBES, dtype=jnp.int32), (high - low)[:, None]
        )
        # A bound is largest where the other factors' offsets are 0, and holds for all beyond it.
        offsets = [
            jnp.where(own[:, None], tried + 1, 0) for own in np.eye(len(farthest), dtype=bool)
        ]
        outcome = at_entries(f, setting, offsets, (None,) * len(farthest), "best", True)
        enough = outcome.values <= log_tol
        high = jnp.min(jnp.where(enough, tried, high[:, None]), axis=1)
        low = jnp.max(jnp.where(enough, low[:, None], tried + 1), axis=1)
        return jnp.minimum(low, high), high, outcome.converged

    start = jnp.zeros(len(farthest), jnp.int32), farthest, jnp.array(True)
    _, radii, converged = lax.fori_loop(0, passes, narrow, start)
    return jnp.where(converged & ok, radii, -1), converged
