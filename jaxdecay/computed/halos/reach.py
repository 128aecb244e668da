"""The a-priori error of a local solve, for a Hermitian matrix.

A block's spectrum lies in the whole matrix's interval. If the patch holds every walk of s steps
from a row, a polynomial of degree s has the same row in both matrices. If it lies within E of f on
the interval, the two rows of f differ by at most 2E in the 2-norm, and 2E√n in their sum.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps
from jaxdecay._jax.tracing import host_value
from jaxdecay._types import Interval, Values
from jaxdecay.bounds.evaluate import at_places
from jaxdecay.bounds.methods import BY_POLYNOMIAL
from jaxdecay.bounds.plan import Plan, plan_for
from jaxdecay.bounds.problem import frame_around
from jaxdecay.bounds.views import Place, View
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import admit
from jaxdecay.operators.neighbourhoods import Geometry

TRIED = 32  # numbers of steps at a time


class Reach(NamedTuple):
    """The errors of polynomials on an interval, for a grid."""

    plan: Plan
    geometry: Geometry

    @classmethod
    def of(cls, f: Function, ends: Interval, geometry: Geometry) -> Self | None:
        """Return None if the interval is known to hold a singularity: a block may have no gap."""
        try:
            f, lo, hi = admit(f, *ends)
        except ValueError:
            return None
        return cls(plan_for(f, [View(frame_around(lo, hi))], BY_POLYNOMIAL), geometry)

    def error(self, widths: Values) -> Array:
        """Return the bound for a pad of these widths, or NaN."""
        geometry = self.geometry
        return self._after(_steps(widths, geometry.strides, geometry.farthest))

    def least(self, tol: float) -> tuple[np.ndarray, float]:
        """Return the least widths whose bound is within `tol`, and that bound."""
        strides, farthest = self.geometry.strides, self.geometry.farthest
        failing, passing, error = -1, int(farthest.max()), 0.0
        while passing - failing > 1:
            spread = np.geomspace(failing + 2, passing, TRIED).round().astype(np.int32) - 1
            errors = host_value(self._after(spread))
            passes = errors <= tol
            if passes.any():
                passing, error = int(spread[passes.argmax()]), float(errors[passes.argmax()])
            failing = int(spread[spread < passing].max(initial=failing))
        widths = np.minimum(passing * strides, farthest)
        return widths, 0.0 if (widths == farthest).all() else error

    def _after(self, steps: Values) -> Array:
        errors = at_places(self.plan, [[Place(_distances(steps))]], (None,), False).values
        return _of_two_rows(errors, math.sqrt(math.prod(self.geometry.grid)))


@kernel()
def _steps(widths: Values, strides: np.ndarray, farthest: np.ndarray) -> Array:
    """No walk leaves along an axis that is covered."""
    return xp.where(widths >= farthest, farthest.max(), widths // strides).min().astype(np.int32)


@kernel()
def _distances(steps: Array) -> Array:
    return steps + 1


@kernel()
def _of_two_rows(errors: Array, root: float) -> Array:
    return errors * (2 * root * (1 + 4 * eps(errors)))
