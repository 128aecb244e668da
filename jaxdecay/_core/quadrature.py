"""Quadrature rules on the whole real line, for integrands given by their logarithms.

The integrands here have one bump, of any width, inside a known *core* interval, and fall off
exponentially beyond it. A rule spaces its nodes evenly over the bump and lets the spacing grow
geometrically on either side. Its nodes are piecewise constant in the integrand's parameters, so
the derivative of the sum is the sum of the derivatives.

The nodes lie along a first axis. Any others are those of the core, with a rule for each place.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import quadax
from jax import Array

from jaxdecay._arrays import lax, vmap, xp
from jaxdecay._core.numerics import eps, leading, log_abs, log_sum_exp
from jaxdecay._jax.derivatives import detached
from jaxdecay._jax.double import tables_from
from jaxdecay._jax.extremes import max_or_nan, min_or_nan
from jaxdecay._types import Values

LogIntegrand = Callable[[Array], Array]
Span = tuple[Array, Array] | Array  # two ends

DEPTH = 11.0  # the evenly spaced part reaches e^(−DEPTH) of the peak
TAIL_STEPS = 36
TAIL_GROWTH = 2.5  # steps over which the spacing of a tail grows e-fold
NEWTON_STEPS = 3
ZOOM_POINTS = 24
MOST_ZOOMS = 5  # a peak narrows like 1/√distance, and each zoom magnifies up to twelve times
NEGLIGIBLE = -13.0  # log of the share below which an end node shows convergence
ADAPTIVE_STEPS = 176
REFINEMENTS = 260
GAUSS_POINTS = 12  # in each panel of an adaptive rule


class Rule(NamedTuple):
    """∫ e^g ≈ Σ e^(g(nodes) + log_weights), with the nodes in increasing order.

    `signs` turns the same terms into the change from a rule with half the nodes, and `error` is a
    relative error that is already known.
    """

    nodes: Array
    log_weights: Array
    signs: Array | float = 0.0
    error: Array | float = 0.0


class NodeLattice(NamedTuple):
    """A smooth map from k to the line: even steps over `window` for 0 ≤ k ≤ `steps`, then tails."""

    window: Span
    steps: Values

    @property
    def step(self) -> Array:
        left, right = self.window
        return xp.maximum(right - left, 8 * eps(left) * (1 + xp.abs(left))) / self.steps

    @property
    def indices(self) -> np.ndarray:
        """These are all the k, for a count of steps that is not traced."""
        left = self.window[0]
        k = np.arange(-TAIL_STEPS, self.steps + TAIL_STEPS + 1, dtype=left.dtype)
        return k.reshape(-1, *(1,) * left.ndim)

    def at(self, k: Values) -> tuple[Array, Array]:
        """Return the point for each k, and the log of the map's derivative there."""
        library = k.__array_namespace__()  # so that constants are worked out before compiling
        rising = library.exp((k - self.steps) / TAIL_GROWTH)
        falling = library.exp(-k / TAIL_GROWTH)
        points = self.window[0] + self.step * (k + TAIL_GROWTH * (rising - falling))
        return points, xp.log(self.step) + library.log(1 + rising + falling)

    def index_of(self, points: Array) -> Array:
        """Return the inverse of `at`, held within the tails."""
        indices = self.indices
        known = self.at(indices)[0]
        points = xp.clip(points, known[0], known[-1])
        k = xp.interp(points, known, indices)
        for _ in range(NEWTON_STEPS):
            reached, log_slopes = self.at(k)
            k -= (reached - points) * xp.exp(-log_slopes)
        return xp.clip(k, indices[0], indices[-1])


class Bump(NamedTuple):
    """The `span` where an integrand matters, its greatest sample, and the samples within."""

    span: Array
    peak: Array
    samples: Array


def whole_numbers(core: Span) -> Span:
    """Return `core` rounded outward, so that it does not move with the parameters."""
    left, right = xp.broadcast_arrays(*lax.stop_gradient(core))
    return xp.floor(left), xp.ceil(right)


def narrowed(
    log_integrand: LogIntegrand, span: Array, count: int, floors: Array | None = None
) -> Bump:
    """Return the part of `span` where `count` samples come within e^(−DEPTH) of their peak.

    On each side, a level among the two `floors` stands in for the peak if it is lower.
    """
    left, right = span
    fractions = leading(np.linspace(0, 1, count), left)
    values = log_integrand(left + (right - left) * fractions)
    peak = values.max(axis=0)
    levels = peak if floors is None else xp.minimum(peak, floors[:, None])
    # One more sample on either side; the right end is found as a minimum too.
    signs = leading(np.array([1, -1]), left)
    reach = signs[:, None] * fractions - 1 / (count - 1)
    ends = signs * xp.where(values < levels - DEPTH, 1, reach).min(axis=1)
    samples = xp.round((ends[1] - ends[0]) * (count - 1)) - 1
    return Bump(left + (right - left) * xp.clip(ends, 0, 1), peak, samples)


def find_bump(
    log_integrand: LogIntegrand, core: Span, least_samples: int = ZOOM_POINTS // 2
) -> Bump:
    """Return where in `core` the integrand is near its peak.

    Each place zooms in until its bump holds so many samples. The result has no derivative.
    """

    def is_open(state: tuple[Array, Bump]) -> Array:
        zooms, bump = state
        return (zooms < MOST_ZOOMS) & (bump.samples < least_samples).any()

    def zoom(state: tuple[Array, Bump]) -> tuple[Array, Bump]:
        zooms, bump = state
        keep = functools.partial(xp.where, bump.samples >= least_samples)
        return zooms + 1, jax.tree.map(keep, bump, narrowed(log_integrand, bump.span, ZOOM_POINTS))

    def search() -> Bump:
        span = xp.stack(whole_numbers(core))
        zeros = xp.zeros_like(span[0])
        return lax.while_loop(is_open, zoom, (xp.int32(0), Bump(span, zeros, zeros)))[1]

    return detached(search)


def trapezoid(lattice: NodeLattice, k: Values = None) -> Rule:
    """Return the trapezoidal rule, or its part at these k.

    Its error falls exponentially with the step, or like step² if there is a kink.
    """
    k = lattice.indices if k is None else k
    return Rule(*lattice.at(k), signs=2 * (k % 2) - 1)


def split_at(lattice: NodeLattice, breaks: Array) -> Rule:
    """Return Gauss panels between the lattice's points and `breaks`, which may be jumps."""
    points = lattice.at(lattice.indices)[0]
    inside = (breaks > points[0]) & (breaks < points[-1])
    edges = xp.sort(xp.concatenate([points, xp.where(inside, breaks, points[TAIL_STEPS])]), axis=0)
    return Rule(*_gauss_panels(edges[:-1], edges[1:], order=3))


def adaptive(
    log_integrands: LogIntegrand,
    core: Span,
    bump: Span,
    rtol: float,
    phases: Callable[[Array], Array] | None = None,
    breaks: Array | None = None,
) -> Rule:
    """A rule refined by quadax until each of several integrands is within `rtol`.

    `log_integrands` maps nodes of shape (q,) to values of shape (p, q). The panels start out
    dense over `core`, and denser over `bump`. If the integrands change sign, as `phases` says,
    the error is relative to the integrals of their moduli.
    """
    lattice = NodeLattice(whole_numbers(core), ADAPTIVE_STEPS)
    first, last = ((end - lattice.window[0]) / lattice.step for end in bump)
    parts = [xp.asarray(lattice.indices[::2]), xp.linspace(first, last, 17)]
    if breaks is not None:
        parts.append(lattice.index_of(lax.stop_gradient(breaks)))
    edges = lax.stop_gradient(xp.sort(xp.concatenate(parts)))
    panels = edges.size + REFINEMENTS

    def log_values(k: Array) -> Array:
        points, log_slopes = lattice.at(k)
        return log_integrands(points) + log_slopes

    # quadax controls the error of a vector by its norm, so each component is scaled to 1.
    trial, trial_weights = _gauss_panels(edges[:-1], edges[1:], GAUSS_POINTS)
    log_sizes = detached(lambda: log_sum_exp(log_values(trial) + trial_weights))

    def scaled(k: Array) -> Array:
        sizes = xp.exp(xp.minimum(log_values(k[None])[:, 0] - log_sizes, 30))
        return sizes if phases is None else sizes * phases(lattice.at(k)[0])

    # A closed rule, since an open one is blind to a jump near the edge of a panel.
    panel_rule = tables_from(lambda: quadax.ClenshawCurtisRule(order=16), edges.dtype)
    totals, outcome = detached(
        lambda: quadax.adaptive_quadrature(
            panel_rule,
            scaled,
            edges,
            full_output=True,
            epsabs=0.0,
            epsrel=rtol,
            max_ninter=panels,
            extrapolate=False,
        )
    )
    used = xp.arange(panels) < outcome.info["ninter"]
    # quadax may translate the interval. Unused panels shrink to a point in the middle.
    moved = edges[0] - xp.min(outcome.info["a_arr"], where=used, initial=xp.inf)
    left, right = (
        xp.sort(xp.where(used, outcome.info[side] + moved, 0)) for side in ("a_arr", "b_arr")
    )
    k, log_weights = _gauss_panels(left, right, GAUSS_POINTS)
    nodes, log_slopes = lattice.at(k)
    if phases is None:
        error = outcome.err / min_or_nan(totals)
    else:  # these nodes are not quadax's, and may have met a spike that it missed
        again = detached(lambda: xp.exp(log_weights).astype(totals.dtype) @ vmap(scaled)(k))
        error = outcome.err + max_or_nan(xp.abs(again - totals))
    return Rule(nodes, log_weights + log_slopes, error=error)


def _gauss_panels(left: Array, right: Array, order: int) -> tuple[Array, Array]:
    points, weights = (leading(x, left[0]) for x in np.polynomial.legendre.leggauss(order))
    half = (right - left)[:, None] / 2
    nodes, log_weights = left[:, None] + half * (1 + points), log_abs(half) + xp.log(weights)
    return nodes.reshape(-1, *left.shape[1:]), log_weights.reshape(-1, *left.shape[1:])
