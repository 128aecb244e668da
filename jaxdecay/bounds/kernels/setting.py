"""What an inequality is told: of the matrix, of the function, and of the entry."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
from jax import Array

from jaxdecay._types import Interval
from jaxdecay.bounds.quadrature import Frame
from jaxdecay.functions.base import Function
from jaxdecay.functions.gapped import Gapped
from jaxdecay.functions.measures import Mixture
from jaxdecay.functions.terms import parts_of_kind
from jaxdecay.operators import Matrix, NonHermitian
from jaxdecay.spectra.numerical_range import Regions


class Problem(NamedTuple):
    """A function in its domain, with the factors of the matrix, each carrying its interval.

    With no factors it stands for every matrix that has this spectrum. A matrix that is not
    Hermitian has `general` factors instead, with their `regions`; the interval is then that of
    `Regions.real`. If `only` some kinds of inequality hold for the factors, it lists those.
    """

    f: Function
    interval: Interval
    factors: tuple[Matrix, ...]
    general: tuple[NonHermitian, ...] = ()
    regions: tuple[Regions, ...] = ()
    only: tuple[type, ...] = ()

    @property
    def patterns(self) -> Sequence[Matrix | NonHermitian]:
        """The factors of either kind, for their sizes and offsets."""
        return self.general or self.factors

    @property
    def has_gap(self) -> bool:
        """Whether some summand of f comes with a gap in the spectrum."""
        return bool(parts_of_kind(self.f, Gapped))


class Place(NamedTuple):
    """One entry of one factor. With no indices, it stands for all at that offset or beyond."""

    offset: Array
    row: Array | None = None
    column: Array | None = None


class Axis(eqx.Module):
    """Factor number `index`, or the matrix taken as one. A step covers `stride` offsets.

    Where one step may move along several axes, only one of them `counts` in the distance.
    """

    half_width: Array
    stride: int = eqx.field(static=True, default=1)
    index: int = eqx.field(static=True, default=0)
    counts: bool = eqx.field(static=True, default=True)

    def steps(self, offset: Array) -> Array:
        """The distance d = ⌈offset / stride⌉."""
        return self.whole_steps(offset).astype(self.half_width.dtype)

    def whole_steps(self, offset: Array) -> Array:
        """The same as an integer."""
        return -(-offset // self.stride) if self.counts else 0 * offset

    def fraction(self, offset: Array) -> Array:
        """The paper's distance m = offset / stride, which is at most d."""
        return offset.astype(self.half_width.dtype) / self.stride


class Setting(NamedTuple):
    """What is known of a matrix. Axes are in `frame.unit`s.

    `facts` holds what each inequality has read, by name; one that is absent takes no part. The
    `gap` holds no eigenvalue, and is that of the summand at hand. Only a matrix that is not
    Hermitian has `regions`.
    """

    frame: Frame
    axes: tuple[Axis, ...]
    factor_frames: tuple[Frame, ...]
    facts: dict[str, Any]
    gap: Interval | None = None
    regions: Regions | None = None

    def steps(self, offsets: Sequence[Array]) -> list[Array]:
        """The distance in each factor."""
        return [axis.whole_steps(offset) for offset, axis in zip(offsets, self.axes, strict=True)]

    def span(self, sizes: Sequence[int]) -> int:
        """One more than the greatest distance, if each factor's offsets are below its size."""
        return 1 + sum(-(-(n - 1) // axis.stride) for n, axis in zip(sizes, self.axes, strict=True))

    def whole(self, stride: int = 1) -> Axis:
        """The matrix taken as one."""
        return Axis((self.frame.hi - self.frame.lo) / 2 * self.frame.per_unit, stride)


class Hypotheses(NamedTuple):
    """One summand of f, the measure that an inequality asked for, and the facts that it read."""

    f: Function
    mixture: Mixture | None
    setting: Setting
    facts: Any
