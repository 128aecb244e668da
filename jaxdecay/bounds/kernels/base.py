"""The shape of an inequality, and its four kinds.

M is Hermitian with spectrum in [a, b], h = (b − a)/2, and the entry (i, j) lies d steps from the
diagonal: every polynomial in M of degree below d is zero there. Each `log_bound` broadcasts.
"""

import abc
import enum
import functools
from typing import Any

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.kernels import by_types
from jaxdecay.bounds import quadrature
from jaxdecay.bounds.kernels.setting import Axis, Hypotheses, Place, Problem, Setting
from jaxdecay.bounds.quadrature.nodes import Pole, Time
from jaxdecay.functions.base import Function
from jaxdecay.functions.measures import Atoms, Mixture


class Detail(enum.IntEnum):
    """How much of a `Place` a bound looks at. The less, the more entries share one evaluation."""

    DISTANCE = 0
    OFFSET = 1
    ENTRY = 2


class Inequality:
    """What it needs to know of A and of f, whether it holds, and in each kind its `log_bound`."""

    hermitian = True  # the kind of matrix that it is for; it never sees the other
    serves_slabs = True  # it holds for the norms of blocks, so for one axis of a stencil
    detail = Detail.DISTANCE
    real_only = False  # its measure must lie on the real axis
    complete = True  # it bounds every entry, so a method that lists it applies wherever it holds

    @property
    def name(self) -> str:
        return type(self).__name__

    def needs(self, problem: Problem, alone: bool) -> object:
        """The arrays or factors to `read`, or None to take no part. Known values show here.

        Unless it is `alone` in its method, it may also stay out where it cannot gain.
        """
        return ()

    def read(self, needed: Any, f: Function, setting: Setting) -> object:
        """The facts, a pytree, for all entries and all summands of f. This is compiled."""
        return needed

    def measure(self, f: Function, like: Array) -> Mixture | None:
        """The measure of f that it integrates against, if any."""
        return None

    def has_measure(self, problem: Problem) -> bool:
        """Whether some summand of f has that measure; ask before costly set-up in `needs`."""
        return by_types(functools.partial(_some_measure, self), problem.f, problem.interval.lo)

    def suits(self, hypotheses: Hypotheses) -> bool:
        """Whether the types allow it."""
        return _accepts(self, hypotheses.mixture)

    def adapted(self, hypotheses: Hypotheses) -> Hypotheses:
        """With any work that is done once for each summand of f."""
        return hypotheses

    def holds(self, hypotheses: Hypotheses) -> Array | bool:
        """Whether the values allow it, given that its measure's integral converges."""
        return True


def _accepts(inequality: Inequality, mixture: Mixture | None) -> bool:
    return mixture is not None and (quadrature.is_real(mixture) or not inequality.real_only)


def _some_measure(inequality: Inequality, f: Function, like: Array) -> bool:
    return any(_accepts(inequality, inequality.measure(g, like)) for _, g in f._summands())


class LaplaceKernel(Inequality, abc.ABC):
    """A bound on |e^(−τM)ᵢⱼ| / ‖e^(−τ[a, b])‖ for one factor. It is at most 1."""

    kinked = False  # it is the least of a few curves that cross steeply, so it needs more nodes
    rising = True  # with |τ|; any other falls no faster than a power of |τ|

    def measure(self, f: Function, like: Array) -> Mixture | None:
        return f._laplace(like)

    @abc.abstractmethod
    def log_bound(self, time: Time, place: Place, axis: Axis, hypotheses: Hypotheses) -> Array:
        """Its logarithm, with τ multiplied by `frame.unit`."""

    def serves(self, axis: Axis, hypotheses: Hypotheses) -> bool:
        """Whether it has anything to say of this factor."""
        return True

    def may_beat_distance(self, axis: Axis, hypotheses: Hypotheses) -> Array | bool:
        """For real τ, whether it can lie below Chebyshev's kernel anywhere."""
        return self.detail > Detail.DISTANCE

    def jumps(self, offset: Array, axis: Axis) -> list[Array]:
        """Vectors of the |τ| at which it is discontinuous."""
        return []


class CauchyKernel(Inequality, abc.ABC):
    """A bound on |(M + s)⁻¹ᵢⱼ|. A Kronecker sum counts as one matrix, with the summed distance."""

    smooth = False  # in s, on the real axis; a plainer rule then serves

    def measure(self, f: Function, like: Array) -> Mixture | None:
        return f._cauchy(like)

    def holds(self, hypotheses: Hypotheses) -> Array | bool:
        """No pole may lie on [a, b], which only a gap makes possible."""
        assert hypotheses.mixture
        frame = hypotheses.setting.frame
        points = [-p.positions for p in hypotheses.mixture.pieces if isinstance(p, Atoms)]
        if hypotheses.setting.gap is None or not points:
            return True
        z = xp.concatenate(points)
        return ((z.imag != 0) | (z.real < frame.lo) | (z.real > frame.hi)).all()

    @abc.abstractmethod
    def log_bound(self, pole: Pole, place: Place, axis: Axis, hypotheses: Hypotheses) -> Array:
        """Its logarithm, with M and s divided by `frame.unit`."""


class DirectBound(Inequality, abc.ABC):
    """A bound on |f(M)ᵢⱼ| itself, from the distance or offset. A Kronecker sum counts as one."""

    def suits(self, hypotheses: Hypotheses) -> bool:
        return True

    @abc.abstractmethod
    def log_bound(self, place: Place, axis: Axis, hypotheses: Hypotheses) -> Array:
        """Its logarithm for one entry, rounded upward."""


class FactorBound(Inequality, abc.ABC):
    """A bound on a Laplace mixture of a Kronecker sum, as a product with one term a factor."""

    detail = Detail.OFFSET

    def measure(self, f: Function, like: Array) -> Mixture | None:
        return f._laplace(like)

    @abc.abstractmethod
    def log_bound(self, place: Place, axis: Axis, hypotheses: Hypotheses) -> Array:
        """The logarithm of this factor's term for one entry, rounded upward."""
