"""The shape of an inequality, and its three kinds.

M is Hermitian with spectrum in [a, b], h = (b − a)/2, and the entry (i, j) lies d steps from the
diagonal: every polynomial in M of degree below d is zero there. Each `log_bound` broadcasts.
"""

import abc
import enum
from collections.abc import Callable
from typing import ClassVar, Self

from jax import Array

from jaxdecay._types import Flag, Module
from jaxdecay.bounds.points import Frame, Pole, Time
from jaxdecay.bounds.views import Axis, Place, View
from jaxdecay.functions.base import Function
from jaxdecay.functions.measures import Mixture


class Detail(enum.IntEnum):
    """How much of a `Place` a bound looks at. The less, the more entries share one evaluation."""

    DISTANCE = 0
    OFFSET = 1
    ENTRY = 2


class Inequality(Module):
    """An inequality along one axis. Its fields are the numbers that it has read off the matrix."""

    axis: Axis

    hermitian: ClassVar[bool | None] = True  # the kind of matrix that it sees; None for both
    detail: ClassVar[Detail] = Detail.DISTANCE
    real_only: ClassVar[bool] = False  # its measure must lie on the real axis

    @classmethod
    def suits(cls, f: Function, view: View, axis: Axis) -> bool:
        """Return whether the types allow it, for one summand of the function."""
        return True

    @classmethod
    def read(cls, f: Function, view: View, axis: Axis) -> Self:
        """Return the inequality for this axis."""
        return cls(axis)

    def work(self) -> float:
        """Return the time of one evaluation, as a multiple of that of the simplest kernels."""
        return 1.0


class LaplaceKernel(Inequality):
    """A bound on |e^(−τM)ᵢⱼ| / ‖e^(−τ[a, b])‖ for one factor. It is at most 1."""

    # Whether it is the least of a few curves that cross steeply, so that it needs more nodes.
    kinked: ClassVar[bool] = False
    rising: ClassVar[bool] = True  # with |τ|; any other falls no faster than a power of |τ|

    @abc.abstractmethod
    def log_bound(self, time: Time, place: Place) -> Array:
        """Return its logarithm, with τ multiplied by `frame.unit`."""

    def at(self, place: Place) -> Callable[[Time], Array]:
        """Return `log_bound` as a function of the time, with any work on the place alone done."""
        return lambda time: self.log_bound(time, place)

    def adapted(self, mixture: Mixture, frame: Frame) -> Mixture:
        """Return the measure with anything that the kernel leaves to its weights."""
        return mixture

    def jumps(self, offset: Array) -> list[Array]:
        """Return the |τ| at which it is discontinuous, each in the shape of `offset`."""
        return []


class CauchyKernel(Inequality):
    """A bound on |(M + s)⁻¹ᵢⱼ|. A Kronecker sum counts as one matrix, with the summed distance."""

    smooth: ClassVar[bool] = False  # in s, on the real axis; a plainer rule then serves
    allows_pole_in_gap: ClassVar[bool] = False

    def holds(self, mixture: Mixture) -> Flag:
        """Return whether the values allow it, given that the integral converges."""
        return True

    @abc.abstractmethod
    def log_bound(self, pole: Pole, place: Place) -> Array:
        """Return its logarithm, with M and s divided by `frame.unit`."""


class DirectBound(Inequality):
    """A bound on |f(M)ᵢⱼ| itself, from the distance or offset. A Kronecker sum counts as one."""

    f: Function
    frame: Frame

    complete: ClassVar[bool] = True  # it bounds every entry, wherever it holds

    @classmethod
    def read(cls, f: Function, view: View, axis: Axis) -> Self:
        return cls(axis, f, view.frame)

    def holds(self) -> Flag:
        """Return whether the values allow it."""
        return True

    @abc.abstractmethod
    def log_bound(self, place: Place) -> Array:
        """Return its logarithm, rounded upward."""
