"""A-priori bounds for a pencil, by distance.

With M's spectrum in [m, m′] and the pencil's in [a, b], that of K + sM lies in
[m(a + s), m′(b + s)] for a real s beyond −a, and likewise on the other side. It has the pattern of
both, so Chebyshev's kernel for that interval bounds its inverse. f of the pencil is the integral of
those inverses against f's Cauchy measure. Any f has the bound max|f|/m.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import LOG_2, eps, log1mexp, log_sum_exp
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.extremes import greatest
from jaxdecay._jax.tracing import frozen, is_traced
from jaxdecay._types import Index, Interval, Values
from jaxdecay.bounds.integrals import cauchy_integral
from jaxdecay.bounds.kernels.chebyshev_resolvent import real_pole_constant
from jaxdecay.bounds.points import Frame, Pole, real_pole
from jaxdecay.bounds.reduction import exp_up
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import log_norm
from jaxdecay.functions.gapped import Gapped
from jaxdecay.functions.terms import parts_of_kind
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.pencil import Pencil, ScaledPair
from jaxdecay.spectra.admission import admit_within
from jaxdecay.spectra.attached import interval_of
from jaxdecay.spectra.ends import certify
from jaxdecay.spectra.pencil_ends import mass_interval

SPACING = 1.03  # of the tabulated distances, past the first few dozen


class ByDistance(NamedTuple):
    """The log bounds for the scaled pair at these `steps` and beyond, and its weights."""

    steps: np.ndarray
    logs: Array
    weights: Array
    pattern: Matrix

    @classmethod
    def of(cls, f: Function, pencil: Pencil) -> Self:
        flat = pencil._flattened()
        pair, mass = ScaledPair.of(flat), mass_interval(flat)
        if is_traced(pair.M):  # a rough interval has no derivative
            mass = certify(pair.M)
        count = int(np.log(flat.shape[0]) / np.log(SPACING)) + 2
        steps = np.unique(np.append(0, (SPACING ** np.arange(count)).astype(np.int32)))
        logs = _logs(*admit_within(f, flat, interval_of(flat)), mass, steps)
        return cls(steps, logs, pair.weights, frozen(pair.K))

    def at(self, rows: Index, columns: Index, logarithm: bool) -> Array:
        """Return the bounds at flat entries."""
        offsets = self.pattern._offsets(rows[0], columns[0])
        return _at(*self[:3], rows[0], columns[0], offsets, self.pattern._stride, logarithm)

    def beyond(self, by_sums: bool) -> Array:
        """Return for each of the `steps` a bound on an entry so far out, or on n of them."""
        return _beyond(self.logs, self.weights, by_sums)


@kernel()
def _logs(f: Function, lo: Array, hi: Array, mass: Interval, steps: np.ndarray) -> Array:
    frame, distances = Frame.around(lo, hi), xp.asarray(steps, lo.dtype)
    log_least, log_most = xp.log(mass.lo), xp.log(mass.hi) + 4 * eps(lo)

    def log_kernel(pole: Pole) -> Array:
        near = log_least + pole.log_gap
        far = log_most + xp.maximum(pole.log_to_lo, pole.log_to_hi)
        inner = real_pole(near, far + log1mexp(xp.maximum(far - near, eps(lo))) - LOG_2)
        return xp.where(distances == 0, -near, real_pole_constant(inner) - distances * inner.angle)

    summands = []
    for log_weight, g in f._summands():
        logs = xp.broadcast_to(round_up(log_norm(g, lo, hi), -log_least), distances.shape)
        mixture = g._cauchy(lo)
        is_real = mixture is not None and mixture.is_real and not parts_of_kind(g, Gapped)
        # What a growing f has beside its measure is a polynomial, and dense for a pencil.
        falls = mixture.order < 0 if mixture and is_real else False
        if mixture and falls is not False:  # else the types alone rule it out
            decayed = cauchy_integral(mixture, frame, log_kernel, distances, smooth=False)
            logs = xp.where(falls & (decayed < logs), decayed, logs)
        summands.append(round_up(logs, log_weight))
    return round_up(log_sum_exp(xp.stack(summands, axis=-1)))


@kernel("stride", "logarithm")
def _at(
    steps: np.ndarray,
    logs: Array,
    weights: Array,
    rows: Values,
    columns: Values,
    offsets: Values,
    stride: int,
    logarithm: bool,
) -> Array:
    own = logs[xp.searchsorted(steps, -(-xp.maximum(offsets, 0) // stride), side="right") - 1]
    own = round_up(own, xp.log(weights[rows]), xp.log(weights[columns]))
    own = xp.where((offsets < 0) & ~xp.isnan(own), -xp.inf, own)
    return own if logarithm else exp_up(own)


@kernel("by_sums")
def _beyond(logs: Array, weights: Array, by_sums: bool) -> Array:
    return exp_up(
        round_up(logs, 2 * xp.log(greatest(weights, 0)), by_sums * math.log(weights.size))
    )
