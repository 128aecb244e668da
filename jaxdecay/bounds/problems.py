"""From a function and an operator to the checked input of the compiled bounds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdecay._numerics import eps
from jaxdecay._tracing import compiled
from jaxdecay.bounds.methods import METHODS, Setting
from jaxdecay.functions.base import Function, as_function
from jaxdecay.functions.domain import admit, widened
from jaxdecay.inequalities import Axis, Scaling, hopping
from jaxdecay.operators import Interval, Matrix, Operator
from jaxdecay.operators.kronecker import add_intervals
from jaxdecay.quadrature import Frame, is_real


class Problem(NamedTuple):
    """A function in its domain, with the factors of the matrix, each carrying its interval.

    With no factors it stands for every matrix that has this spectrum.
    """

    f: Function
    interval: Interval
    factors: tuple[Matrix, ...]


def pose(f: Function, A: Operator) -> Problem:
    """Certify the spectra that the bounds need, and check f against them."""
    f, whole = as_function(f), A._interval
    factors = A._factors()
    if len(factors) == 1 and whole is not None:
        factors = (factors[0]._with(_interval=whole),)
    factors = tuple(factor._with(_interval=factor._spectrum()) for factor in factors)
    intervals = [factor._spectrum() for factor in factors]
    f, lo, hi = admit(f, *(whole or (add_intervals(intervals) if factors[1:] else intervals[0])))
    return Problem(f, Interval(lo, hi), factors)


def setting_for(problem: Problem, method: str, entries: tuple[Any, Any] | None = None) -> Setting:
    """What `method` needs to know, for the entries (i, j) of a single matrix, or for any entry."""
    f, interval, factors = problem
    scaled = method == "scaled" or (
        # On a constant diagonal "scaled" is "chebyshev" again.
        METHODS[method].scaled and not all(factor._has_constant_diagonal() for factor in factors)
    )
    scaled = scaled and len(factors) == 1 and _has_real_poles(f, interval.lo) is not None
    spectrum = factors[0]._scaled_spectrum() if scaled else None
    factors = tuple(factor._with(_scaled_interval=None) for factor in factors)
    return _describe(
        interval, factors, spectrum, entries if scaled else None, hopping in METHODS[method].laplace
    )


@compiled()
def _has_real_poles(f: Function, like: Array) -> tuple[()] | None:
    """() if a summand has a real Cauchy mixture. The answer is a pytree's structure, so static."""
    mixtures = (g._cauchy(like) for _, g in f._summands())
    return () if any(mixture and is_real(mixture) for mixture in mixtures) else None


@compiled("with_hopping")
def _describe(
    interval: Interval,
    factors: tuple[Matrix, ...],
    scaled: Interval | None,
    entries: tuple[Array, Array] | None,
    with_hopping: bool,
) -> Setting:
    frame = Frame.around(*interval)
    if not factors:
        return Setting(frame, (Axis((frame.hi - frame.lo) / (2 * frame.unit)),), (frame,), None)
    axes, frames = [], []
    for factor in factors:
        lo, hi = interval if len(factors) == 1 else widened(*factor._spectrum())
        weights = factor._hopping() / frame.unit if with_hopping else None
        axes.append(Axis((hi - lo) / (2 * frame.unit), factor._stride, weights))
        frames.append(Frame.around(lo, hi))
    scaling = scaled and _scaling(frame, factors[0]._diagonal() / frame.unit, scaled, entries)
    return Setting(frame, tuple(axes), tuple(frames), scaling)


def _scaling(
    frame: Frame, diagonal: Array, scaled: Interval, entries: tuple[Array, Array] | None
) -> Scaling:
    """Its `lo` is negative where the scaled bound does not hold."""
    least, largest = diagonal.min(), diagonal.max()
    # x*Mx ≥ a x*x ≥ (a/D₊) x*Dx, which keeps a semidefinite matrix semidefinite.
    implied = frame.lo / frame.unit / jnp.where(largest > 0, largest, 1) * (1 - 2 * eps(largest))
    lo = jnp.where(frame.lo >= 0, jnp.maximum(scaled.lo, implied), scaled.lo)
    local = (least, least) if entries is None else (diagonal[entries[0]], diagonal[entries[1]])
    return Scaling(jnp.where(least > 0, lo, -1), scaled.hi, largest, *local)
