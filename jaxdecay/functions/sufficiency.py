"""Whether a cheap interval serves a function nearly as well as the spectrum's own."""

from typing import NamedTuple

from jax import Array

from jaxdecay._arrays import vmap, xp
from jaxdecay._core.kernels import by_types, kernel
from jaxdecay._jax.tracing import frozen
from jaxdecay._types import Values
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import largest_angle, log_max_on, widened

MORE_TERMS = 1.25  # the factor by which the degree may grow
LARGER_VALUES = 2.0  # and the log of that for max |f|, with which rounding scales

Ends = tuple[Values, Values]


class Suffices(NamedTuple):
    """A test of a sure interval, given one inside the spectrum.

    Attributes:
        f: The function that the interval must suit.
        dtype: That of the matrix.
        more_terms: The factor by which a polynomial's degree may grow.
        is_definite: Whether the interval must lie above 0, whatever f allows.
        may_solve: Whether solves can serve, which need no interval for a complex pole.
    """

    f: Function
    dtype: xp.dtype
    more_terms: float = MORE_TERMS
    is_definite: bool = False
    may_solve: bool = False

    def __call__(self, outer: Ends, inner: Ends) -> Array:
        options = self.more_terms, self.is_definite, xp.finfo(self.dtype).dtype
        return _suffices(frozen(self.f), outer, inner, *options)

    @property
    def is_entire(self) -> bool:
        return not self.is_definite and is_entire(self.f)


def is_entire(f: Function) -> bool:
    """Return whether f has no singularity, whatever its parameters."""
    return by_types(_has_no_singularity, frozen(f))


def _has_no_singularity(f: Function) -> bool:
    return not f._singularities()


@kernel("is_definite", "dtype")
def _suffices(
    f: Function, outer: Ends, inner: Ends, more_terms: float, is_definite: bool, dtype: xp.dtype
) -> Array:
    f = f._in_precision(dtype)._centred()

    def measures(ends: Array) -> tuple[Array, Array, Array]:
        lo, hi = widened(*ends)
        return hi - lo, largest_angle(f, lo, hi), log_max_on(f._prepared(lo, hi), lo, hi)

    widths, angles, logs = vmap(measures)(xp.array([outer, inner], dtype))
    converges = (angles[0] > 0) & (angles[0] * more_terms >= angles[1])
    if is_definite:
        converges &= outer[0] > 0
    return converges & (widths[0] <= more_terms * widths[1]) & (logs[0] <= logs[1] + LARGER_VALUES)
