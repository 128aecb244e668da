"""How the inequalities see a matrix: as one or more axes, with an offset along each."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.numerics import eps
from jaxdecay._types import Interval, Module, Values
from jaxdecay.bounds.points import Frame
from jaxdecay.functions.domain import widened
from jaxdecay.functions.mirror import mirrored_interval
from jaxdecay.operators.slabs import Slabs
from jaxdecay.spectra.numerical_range import Regions
from jaxdecay.spectra.symbols import AxisSymbol


class Place(NamedTuple):
    """Entries of one factor. With no indices, each stands for all at that offset or beyond."""

    offset: Array
    row: Array | None = None
    column: Array | None = None


class Axis(Module):
    """This is factor number `index` of a view, or with None the matrix taken as one.

    A step covers `stride` offsets. Where one step may move along several axes, only one of them
    `counts` in the distance. The `half_width` of its spectrum is in the frame's unit.
    """

    half_width: Array
    index: int | None = eqx.field(static=True, default=None)
    stride: int = eqx.field(static=True, default=1)
    counts: bool = eqx.field(static=True, default=True)

    def steps(self, offset: Array) -> Array:
        """Return the distance d = ⌈offset / stride⌉."""
        return self.whole_steps(offset).astype(self.half_width.dtype)

    def whole_steps(self, offset: Values) -> Values:
        """Return the same as an integer."""
        return -(-offset // self.stride) if self.counts else 0 * offset

    def fraction(self, offset: Array) -> Array:
        """Return the paper's distance m = offset / stride, which is at most d."""
        return offset.astype(self.half_width.dtype) / self.stride


class View(Module):
    """A view is one way to see a matrix: by its Kronecker factors, as a graph, or by its slabs.

    Attributes:
        frame: It holds the whole spectrum; without symmetry, the interval of `Regions.real`.
        factors: One for each axis. With none, the view stands for every matrix with this spectrum.
        ends: An interval for each Hermitian factor.
        regions: Those of each factor, if the matrix is not Hermitian.
        scaled: For a single matrix, the interval of D^(−1/2) M D^(−1/2), if it may gain.
        coordinates: The axes of the operator's grid that index the factors; None for a flat index.
        only: The inequalities that hold in this view, if not all do.
        chains: The factors that are long tridiagonal Toeplitz matrices.
        wells: The factors that are open bands, and whose rows may differ.
        is_tridiagonal: Whether the one factor is, and its pivots are affordable.
        symbol: That along the one axis, if the coefficients are constant.
    """

    frame: Frame
    factors: tuple[Any, ...] = ()
    ends: tuple[Interval, ...] = ()
    regions: tuple[Regions, ...] = ()
    scaled: Interval | None = None
    coordinates: tuple[int, ...] | None = eqx.field(static=True, default=None)
    only: tuple[type, ...] = eqx.field(static=True, default=(object,))
    chains: tuple[int, ...] = eqx.field(static=True, default=())
    wells: tuple[int, ...] = eqx.field(static=True, default=())
    is_tridiagonal: bool = eqx.field(static=True, default=False)
    symbol: AxisSymbol | None = None

    @property
    def is_by_slabs(self) -> bool:
        return any(isinstance(factor, Slabs) for factor in self.factors)

    def axes(self) -> tuple[Axis, ...]:
        """Return an axis for each factor. A single one is also the matrix taken as one."""
        if not self.factors:
            return (self.whole(),)
        shares_steps = self.is_by_slabs and self.factors[0].shares_steps
        first_counted = len(self.factors) - 1 if shares_steps else 0
        return tuple(
            Axis(self._half_width(*self.ends_of(k)), k, factor._stride, k >= first_counted)
            for k, factor in enumerate(self.factors)
        )

    def factor(self, axis: Axis) -> Any:
        """Return the factor along an axis; None for the matrix taken as one."""
        return None if axis.index is None else self.factors[axis.index]

    def whole(self) -> Axis:
        """Return the axis of the summed distance."""
        return Axis(self._half_width(*self.frame[:2]))

    def ends_of(self, index: int) -> Interval:
        """Return a factor's interval. It is the whole one, unless this is a Kronecker sum."""
        return Interval(*(widened(*self.ends[index]) if self.ends[1:] else self.frame[:2]))

    def slack(self) -> Array:
        """Return how far the factors' intervals together pass the whole one, down and up.

        The weights of a measure refer to the whole one, which a caller may have given.
        """
        whole = xp.stack([self.frame.lo, -self.frame.hi])
        if not self.ends[1:]:
            return xp.zeros_like(whole)
        ends = xp.stack(
            [xp.stack([lo, -hi]) for lo, hi in map(self.ends_of, range(len(self.ends)))]
        )
        rounding = (len(ends) - 1) * eps(whole) * lax.stop_gradient(xp.abs(ends).sum(axis=0))
        return xp.maximum(whole - ends.sum(axis=0) + rounding, 0)

    def wanting_symbol(self, flag: Array) -> "View":
        """Return the view with its symbol left idle, unless the flag is set."""
        assert self.symbol
        is_wanted = self.symbol.is_wanted & flag
        return dataclasses.replace(
            self, symbol=dataclasses.replace(self.symbol, is_wanted=is_wanted)
        )

    def mirrored(self, sign: Array) -> "View":
        """Return the view of the matrix times ±1."""
        return dataclasses.replace(
            self,
            frame=Frame(*mirrored_interval(Interval(*self.frame[:2]), sign), self.frame.unit),
            factors=tuple(factor._times(sign) for factor in self.factors),
            ends=tuple(mirrored_interval(ends, sign) for ends in self.ends),
            regions=tuple(regions.mirrored(sign) for regions in self.regions),
            symbol=self.symbol and self.symbol.mirrored(sign),
        )

    def _half_width(self, lo: Array, hi: Array) -> Array:
        return (hi - lo) / 2 * self.frame.per_unit
