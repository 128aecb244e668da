"""How far from the diagonal f(A) matters."""

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.kernels import compiled
from jaxdecay._types import AnyArray, Flag
from jaxdecay.bounds.entries import at_entries
from jaxdecay.bounds.kernels.setting import Setting
from jaxdecay.bounds.tails import Extent, beyond_radii
from jaxdecay.functions.base import Function

PROBES = 32  # offsets tried at once, so the search narrows 32-fold a pass
FIRST_STRIDE = 8


@compiled()
def search_radii(
    f: Function, setting: Setting, farthest: AnyArray, passes: int, log_tol: Array | float, ok: Flag
) -> tuple[Array, Array]:
    def narrow(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, _ = state
        spacing = (high - low)[:, None] // PROBES + 1
        tried = low[:, None] + xp.minimum(
            spacing * xp.arange(PROBES, dtype=xp.int32), (high - low)[:, None]
        )
        # A bound is largest where the other factors' offsets are 0, and holds for all beyond it.
        offsets = [
            xp.where(own[:, None], tried + 1, 0) for own in np.eye(len(farthest), dtype=bool)
        ]
        outcome = at_entries(f, setting, offsets, (None,) * len(farthest), "best", True)
        enough = outcome.values <= log_tol
        high = xp.min(xp.where(enough, tried, high[:, None]), axis=1)
        low = xp.max(xp.where(enough, low[:, None], tried + 1), axis=1)
        return xp.minimum(low, high), high, outcome.converged

    start = xp.zeros(len(farthest), xp.int32), farthest, xp.array(True)
    _, radii, converged = lax.fori_loop(0, passes, narrow, start)
    return xp.where(converged & ok, radii, -1), converged


@compiled()
def search_tail_radii(
    f: Function,
    setting: Setting | list[Setting],
    extents: list[Extent],
    log_tol: Array | float,
    ok: Flag,
) -> tuple[Array, Array]:
    """Radii whose tail is within the tolerance, none of which can be lowered; and whether found.

    The first round gives each factor an equal share of the tolerance. The second spends the rest.
    """
    count = len(extents)
    dtype = (setting[0] if isinstance(setting, list) else setting).frame.lo.dtype
    log_shares = np.log(np.append(np.arange(1, count + 1) / count, [1.0] * (count - 1)))

    def lower_one(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        radii, has_bound = state
        axis = turn % count
        allowed = log_tol + xp.asarray(log_shares, dtype)[turn]
        Search = tuple[Array, Array, Array, Array]  # the range, the stride, and `has_bound`

        def narrow(search: Search) -> Search:
            """Strides that double, then bisection; so the cost follows the radius, and not n."""
            low, high, stride, has_bound = search
            tried = low + xp.minimum(stride, (high - low) // 2)
            tail = beyond_radii(f, setting, extents, radii.at[axis].set(tried), logarithm=True)
            enough = tail.values <= allowed
            low, high = xp.where(enough, low, tried + 1), xp.where(enough, tried, high)
            return low, high, 2 * xp.minimum(stride, 2**29), has_bound | tail.converged

        def is_open(search: Search) -> Array:
            low, high, stride, _ = search
            return (low < high) | (stride == FIRST_STRIDE)

        start = xp.int32(0), radii[axis], xp.int32(FIRST_STRIDE), has_bound
        _, found, _, has_bound = lax.while_loop(is_open, narrow, start)
        return radii.at[axis].set(found), has_bound

    farthest = xp.stack([extent.farthest for extent in extents])
    radii, has_bound = lax.fori_loop(0, log_shares.size, lower_one, (farthest, xp.array(False)))
    return xp.where(has_bound & ok, radii, -1), has_bound
