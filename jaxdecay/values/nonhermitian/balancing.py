"""Balancing: the similarity D⁻¹AD by powers of two, which undoes the units of the states."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.kernels import in_a_few_passes, kernel
from jaxdecay._core.numerics import binary_scale, eps, tiny
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._jax.loops import either, fold
from jaxdecay._jax.tracing import frozen, surely
from jaxdecay.operators import NonHermitian
from jaxdecay.values.result import BlockResult

SWEEPS = 16
LEAST_GAIN = 4.0  # in the norm; a generator never gains so much, so it stays one


class Balanced(NamedTuple):
    """This is D⁻¹AD, and the diagonal of D. That is at most 1, and None if it is known to be I."""

    A: NonHermitian
    units: Array | None

    def operand(self, v: Array) -> Array:
        return v if self.units is None else _divided(v, self.units)

    def restored(self, result: BlockResult) -> BlockResult:
        """Return the result in the caller's units."""
        return result if self.units is None else _multiplied(result, self.units)


def balanced(A: NonHermitian) -> Balanced:
    """Return A balanced, if that lowers its norm by much. It changes no digit of any entry."""
    fixed = frozen(A)
    may_gain = _may_gain(fixed)
    if surely(np.logical_not, may_gain):
        return Balanced(A, None)
    units = _units(fixed, may_gain)
    if surely(lambda seen: (seen == 1).all(), units):
        return Balanced(A, None)
    return Balanced(_similar(A, units), units)


def _line_sums(A: NonHermitian, moduli: Array) -> list[Array]:
    """Return the sums by rows and by columns, with the diagonal."""
    return [xp.abs(A._main).at[line].add(moduli) for line in A._graph.arcs]


@kernel()
def _may_gain(A: NonHermitian) -> Array:
    rows, columns = _line_sums(A, xp.abs(A._arcs))
    larger = xp.maximum(rows, columns)
    is_uneven = larger > LEAST_GAIN * xp.minimum(rows, columns)
    return (is_uneven & (larger > LEAST_GAIN * xp.abs(A._main).max())).any()


@kernel(seconds=in_a_few_passes)
def _units(A: NonHermitian, may_gain: Array) -> Array:
    """Osborne's iteration, for all rows at once. Half steps keep neighbours from overshooting."""
    rows, columns = A._graph.arcs
    moduli = xp.abs(A._arcs)
    ones = xp.ones(A.shape[0], moduli.dtype)
    least = tiny(moduli) ** 0.25

    def sums_for(units: Array) -> list[Array]:
        return _line_sums(A, moduli * (units[columns] / units[rows]))

    def sweep(_: Array, units: Array) -> Array:
        by_row, by_column = sums_for(units)
        units *= xp.where((by_row > 0) & (by_column > 0), (by_row / by_column) ** 0.25, 1)
        return xp.maximum(units / units.max(), least)

    def found() -> Array:
        units = binary_scale(fold(sweep, 0, SWEEPS, ones), axis=())
        units /= units.max()
        gain = max_or_nan(sum(sums_for(ones))) / max_or_nan(sum(sums_for(units)))
        is_exact = (moduli == 0) | (moduli * units.min() > tiny(moduli) / eps(moduli))
        # An error in the caller's units can grow by the spread of the new ones.
        pays = (gain > LEAST_GAIN) & (gain**3 * units.min() > 1) & is_exact.all()
        return xp.where(pays, units, 1)

    return xp.where(may_gain, either(may_gain, found, lambda: ones), 1)


@kernel(seconds=in_a_few_passes)
def _similar(A: NonHermitian, units: Array) -> NonHermitian:
    rows, columns = A._graph.arcs
    return A._with(_arcs=A._arcs * (units[columns] / units[rows]))


@kernel(seconds=in_a_few_passes)
def _divided(v: Array, units: Array) -> Array:
    return v * (1 / units)[:, None]


@kernel(seconds=in_a_few_passes)
def _multiplied(result: BlockResult, units: Array) -> BlockResult:
    value, by_column, by_entry = result
    lost = tiny(units) * (units < 1).any()
    by_entry = by_entry * units[:, None] + lost
    return BlockResult(value * units[:, None], by_column + lost * units.size, by_entry)
