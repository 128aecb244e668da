"""Operators with constant coefficients: their symbols' views, and where the walk is sharp."""

import math

import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import real_dtype
from jaxdecay._jax.tracing import frozen, is_traced, surely
from jaxdecay._types import Interval
from jaxdecay.bounds.flags import all_of, any_of
from jaxdecay.bounds.kernels.symbol import TiltedBound
from jaxdecay.bounds.kernels.walk_probability import WIDEST_FOR_NODES
from jaxdecay.bounds.points import Frame
from jaxdecay.bounds.views import View
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import largest_angle, log_max_on, widened
from jaxdecay.operators import KroneckerSum, Operator
from jaxdecay.operators.constants import Constants
from jaxdecay.operators.signs import never_cancels
from jaxdecay.spectra.attached import add_intervals, pinned
from jaxdecay.spectra.symbols import AxisSymbol, symbol_along, symbol_range

EDGE_EFFECT = 0.1  # in the log of max |f|; past it, the endless grid is a poor stand-in


def symbol_views(f: Function, A: Operator, whole: View, by_name: bool) -> list[View]:
    """Return a view along each axis that has a symbol.

    Unless they are asked for `by_name`, there are none if no symbol can beat the walk.
    """
    factors = A._factors()
    if not A._is_hermitian or not (by_name or any(map(_may_cancel, factors))):
        return []
    slabs = A._slabs(together=False)
    views = []
    for k, factor in enumerate(factors):
        if (constants := factor._constants()) is None:
            continue
        others = [ends for m, ends in enumerate(whole.ends) if m != k]
        for axis in np.flatnonzero(constants.lattice.reach):
            symbol = symbol_along(constants, int(axis), add_intervals(others) if others else None)
            band = slabs[axis] if slabs else factor._bare()
            coordinates = (int(k + axis),)
            views.append(
                View(
                    whole.frame,
                    (band,),
                    coordinates=coordinates,
                    only=(TiltedBound,),
                    symbol=symbol,
                )
            )
    if by_name or not views:
        return views
    symbols = [view.symbol for view in views if view.symbol]
    may_win = _may_win(*frozen((f, whole.frame, symbols)))
    if surely(np.logical_not, may_win):
        return []
    return [view.wanting_symbol(may_win) for view in views]


def with_symbol_range(A: Operator) -> Operator:
    """Return A with the range of its symbol on each factor that has one, so none is searched."""

    def with_range(factor: Operator) -> Operator:
        constants = None if "spectrum" in factor._claims else factor._constants()
        has_symbol = constants is not None and any(constants.lattice.reach)
        return pinned(factor, symbol_range(constants)) if constants and has_symbol else factor

    if isinstance(A, KroneckerSum):
        return A._with(factors=tuple(map(with_range, A.factors)), _claims=A._claims)
    return with_range(A)


def is_walk_sharp(f: Function, A: Operator) -> bool:
    """Return whether the a-priori bounds are about the entries. Traced constants count as such."""
    constants = [factor._constants() for factor in A._factors()]
    present = [each for each in constants if each is not None]
    if len(present) < len(constants):
        return False
    f, present = frozen((f._specialised(), present))
    if is_traced(f, present):
        return True
    lattices = [each.lattice for each in present]
    if f._is_callers_own() or any(any(each.periodic) or each.has_corners for each in lattices):
        return False
    if max(max(each.reach) for each in lattices) > WIDEST_FOR_NODES:
        return False
    direction = int(_direction_if_endless(f, present))
    return direction != 0 and never_cancels(A, direction)


def _may_cancel(factor: Operator) -> bool:
    """On open axes with nearest neighbours alone, the symbol has the moduli's bounds."""
    bands = factor._slabs(together=True) or factor._factors()
    return any(band._stride > 1 or getattr(band, "is_ring", False) for band in bands)


@kernel()
def _may_win(f: Function, frame: Frame, symbols: list[AxisSymbol]) -> Array:
    flags = []
    for _, g in f._summands():
        if (direction := g._direction(frame.centre)) is None:
            return xp.asarray(True)
        flags += [direction == 0, *(symbol.may_beat_walk(direction) for symbol in symbols)]
    return any_of(flags)


@kernel()
def _direction_if_endless(f: Function, factors: list[Constants]) -> Array:
    """Return the direction of f's measure, if f hardly sees the grid's edges; and else 0."""
    centre = sum((each.centre for each in factors[1:]), factors[0].centre)
    radius = inset = xp.zeros_like(centre)
    for each in factors:
        waves = np.array(each.lattice.offsets).reshape(-1, len(each.lattice.grid))
        angles = abs(waves / (np.array(each.lattice.grid) + 1)).sum(axis=1) * math.pi
        sizes = 2 * xp.abs(each.couplings)
        radius += sizes.sum()
        inset += (sizes * (1 - np.cos(angles)).astype(real_dtype(centre))).sum()
    (_, g), *others = f._in_precision(centre.dtype)._summands()
    if others or (direction := g._direction(centre)) is None:
        return xp.asarray(0)
    endless, finite = (Interval(*widened(centre - r, centre + r)) for r in (radius, radius - inset))
    change = log_max_on(g, *endless) - log_max_on(g, *finite)
    is_alike = all_of([largest_angle(g, *endless) > 0, change < EDGE_EFFECT])
    return xp.where(is_alike, direction, 0).astype(xp.int32)
