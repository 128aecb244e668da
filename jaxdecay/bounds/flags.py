"""Joining the flags of conditions."""

import functools
import math
from collections.abc import Iterable

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._types import Flag


def any_of(flags: Iterable[Flag]) -> Array:
    """Return whether any holds. Stacking them would give XLA a reduction to compile."""
    return xp.asarray(functools.reduce(xp.logical_or, flags))


def all_of(flags: Iterable[Flag]) -> Array:
    """Return whether all hold, in the same way."""
    return xp.asarray(functools.reduce(xp.logical_and, flags))


def where_holds(holds: Flag, log: Array, otherwise: float = math.inf) -> Array:
    """Return a log bound, or `otherwise` where its conditions fail."""
    return log if holds is True else xp.where(holds, log, otherwise)
