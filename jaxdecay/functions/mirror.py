"""Turning a pole that lies above the spectrum into one below it: |g(A)| = |h(−A)|."""

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._types import Interval
from jaxdecay.functions.base import Function
from jaxdecay.functions.combinations import Shifted
from jaxdecay.functions.gapped import Gapped
from jaxdecay.functions.powers import Inverse, Power


def side_of_pole(g: Function, centre: Array) -> Array | None:
    """Return −1 if g is a whole power of x − z with Re z above `centre`, and else 1.

    It is None if the types rule that out.
    """
    if isinstance(g, Gapped):
        return side_of_pole(g.function, centre)
    if isinstance(g, Shifted):
        return side_of_pole(g.function, centre + g.amount.real)
    if type(g) is Power:
        return xp.where((centre < 0) & (g.p == xp.round(g.p)), -1, xp.ones_like(centre))
    return xp.where(centre < 0, -1, xp.ones_like(centre)) if type(g) is Inverse else None


def mirrored(g: Function, side: Array) -> Function:
    """Return h with |h(side · x)| = |g(x)|, given the `side_of_pole`."""
    if isinstance(g, Gapped):
        gap = mirrored_interval(g.gap, side)
        return Gapped(mirrored(g.function, side), gap, side * g.point, g.needed)
    if isinstance(g, Shifted):
        return Shifted(mirrored(g.function, side), side.astype(g.amount.dtype) * g.amount)
    return g


def mirrored_interval(interval: Interval, side: Array) -> Interval:
    """Return the interval times ±1."""
    lo, hi = interval
    return Interval(xp.where(side < 0, -hi, lo), xp.where(side < 0, -lo, hi))
