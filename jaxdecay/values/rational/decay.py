"""The error of a solve far from its right-hand side, where the inverse has decayed."""

import numpy as np

from jaxdecay._arrays import namespace_of
from jaxdecay._core.rounding import unit_roundoff
from jaxdecay._jax.extremes import max_or_nan, min_or_nan
from jaxdecay._types import Values

POWERS = 1.01  # covers the rounding of each power, and of the few products after it


def decayed_errors(
    r: Values, hops: Values, ends: tuple[Values, Values], s: Values, slack: Values
) -> Values:
    """Return a bound on each entry of |(M + s)⁻¹| r, or infinity if −s may lie between the `ends`.

    The Chebyshev series of 1/(x + s) shows that entries d hops from the diagonal are at most C qᵈ.
    The `hops`, shaped like r, differ by at most 1 along an edge. So qᵈ ≤ wᵢ/wₖ for the weights
    w = max(q^hops, floor), and entry i is at most C wᵢ Σ rₖ/wₖ. The true shift is within `slack`.
    """
    xp = namespace_of(r)
    lo, hi = ends
    unit = unit_roundoff(r)
    down = 1 - 16 * unit
    to_lo, to_hi = (xp.abs(end + s) * down - slack for end in ends)
    # The ellipse through −s, with the ends as its foci, has the parameter 1/q.
    width = xp.maximum(hi - lo, unit * to_hi)
    cosh = (to_lo / width + to_hi / width) * down
    is_clear = (to_lo > 0) & (to_hi > 0) & (cosh * down > 1)
    cosh = xp.where(is_clear, cosh, 2)
    q = 1 / ((cosh + xp.sqrt((cosh - 1) * (cosh + 1))) * down)
    # Every residual allows for underflow, which smaller weights would magnify.
    floor = xp.maximum(min_or_nan(r, axis=0) / max_or_nan(r, axis=0), np.finfo(r.dtype).tiny)
    weights = xp.maximum(q ** hops.astype(r.dtype), floor)
    total = (r / weights).sum(axis=0) * np.exp(4 * unit * len(r)).item()
    nearest = total * (2 * POWERS / (1 - q)) / (xp.sqrt(to_lo) * xp.sqrt(to_hi))
    return xp.where(is_clear, nearest * weights + np.finfo(r.dtype).tiny, xp.inf)
