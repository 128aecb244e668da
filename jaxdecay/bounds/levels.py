"""The `"scaled"` bound on a column of a large grid, from a table of a few diagonal entries.

The bound depends on a row only through its distance and its diagonal entry D. It falls with D, and
no faster than D^(−1/2). So the table's two nearest levels each give a bound.
"""

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.numerics import eps
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.extremes import max_or_nan, min_or_nan
from jaxdecay.bounds.listed import log_bounds
from jaxdecay.bounds.plan import Terms
from jaxdecay.bounds.reduction import exp_up
from jaxdecay.bounds.views import Place

LEVELS = 3


def by_levels(terms: Terms, diagonal: Array, place: Place, span: int) -> Array:
    """Return the bounds at all the rows of one column, whose offsets are below `span`."""
    assert place.column is not None
    diagonal = xp.abs(diagonal)  # the terms may be those of −A
    rows = _level_rows(lax.stop_gradient(diagonal))
    levels = diagonal[rows]
    distances = xp.arange(span, dtype=xp.int32)[:, None]
    logs = log_bounds(
        terms, [Place(distances, rows, place.column[0])], [span], above_underflow=True
    )
    bounds = exp_up(round_up(logs)).ravel()
    lower = sum((diagonal >= level).astype(xp.int32) for level in levels[1:-1])
    at = place.offset * LEVELS + lower
    is_scaled = (levels[0] > 0) & (bounds[at + 1] < bounds[at])
    rise = xp.sqrt(xp.where(is_scaled, levels[lower + 1], 1) / xp.where(is_scaled, diagonal, 1))
    from_above = bounds[at + 1] * rise * (1 + 4 * eps(rise))
    return xp.where(is_scaled & (from_above < bounds[at]), from_above, bounds[at])


def _level_rows(diagonal: Array) -> Array:
    """Return rows whose diagonal entries rise from the least to the greatest, in equal ratios."""
    least = min_or_nan(diagonal)
    ratio = max_or_nan(diagonal) / least
    shares = np.arange(1, LEVELS - 1) / (LEVELS - 1)
    levels = (xp.where(least > 0, least * ratio ** float(share), least) for share in shares)
    inner = [xp.abs(diagonal - level).argmin() for level in levels]
    return xp.stack([diagonal.argmin(), *inner, diagonal.argmax()]).astype(xp.int32)
