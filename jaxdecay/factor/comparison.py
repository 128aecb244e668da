"""The error of a solve in each entry, which keeps the digits of tiny ones.

The comparison matrix C has the moduli of M's diagonal, less those of its other entries. If e > 0
and C e > r, then C is an M-matrix and |M⁻¹| r ≤ C⁻¹ r ≤ e, entry by entry (Ostrowski).
"""

from collections.abc import Callable

import numpy as np

from jaxdecay._arrays import namespace_of
from jaxdecay._core.rounding import unit_roundoff
from jaxdecay._types import Values

SPARE = 2.0  # the factor by which e exceeds the solution of C e = r


def errors_by_comparison(
    r: Values,
    divide: Callable[[Values], Values],
    diagonal: Values,
    edges_times: Callable[[Values], Values],
    terms: Values,
) -> Values:
    """Return a bound on |M⁻¹| r for a block r > 0, with infinity in a column that has none.

    Args:
        r: The bounds on the residuals.
        divide: It gives roughly ±C⁻¹ times a block.
        diagonal: A column of numbers below C's diagonal.
        edges_times: The product with the moduli of the entries off the diagonal.
        terms: How many products each row sums.
    """
    xp = namespace_of(r)
    rounding = 2 * (terms + 4) * unit_roundoff(r)
    flushed = (terms + 4) * np.finfo(r.dtype).tiny * (1 + diagonal.max())
    e = SPARE * xp.abs(divide(r + 4 * flushed))
    lead = diagonal * e * (1 - rounding) - edges_times(e) * (1 + rounding)
    return xp.where(((e > 0) & (lead > r + flushed)).all(axis=0), e, xp.inf)
