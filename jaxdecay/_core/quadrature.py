"""Quadrature rules on the whole real line, for integrands given by their logarithms.

The integrands here have one bump, of any width, inside a known *core* interval, and fall off
exponentially beyond it. A rule spaces its nodes evenly over the bump and lets the spacing grow
geometrically on either side. Its nodes are piecewise constant in the integrand's parameters, so
the derivative of the sum is the sum of the derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import quadax
from jax import Array

from jaxdecay._arrays import lax, vmap, xp
from jaxdecay._core.numerics import LOG_ZERO, eps, log_abs, log_sum_exp
from jaxdecay._jax.derivatives import detached
from jaxdecay._jax.extremes import max_or_nan, min_or_nan

LogIntegrand = Callable[[Array], Array]
Span = tuple[Array, Array]

DEPTH = 11.0  # the evenly spaced part reaches e^(−DEPTH) of the peak
TAIL_STEPS = 36
TAIL_GROWTH = 2.5  # steps over which the spacing of a tail grows e-fold
NEWTON_STEPS = 3
ZOOM_POINTS = 24
THIN_SPAN = 3.5  # spacings; `narrow` returns k + 1 of them around a bump of k samples
NEGLIGIBLE = -13.0  # log of the share below which an end node shows convergence
ADAPTIVE_STEPS = 176
REFINEMENTS = 260
GAUSS_POINTS = 12  # in each panel of an adaptive rule


class Rule(NamedTuple):
    """∫ e^g ≈ Σ e^(g(nodes) + log_weights), with the nodes in increasing order.

    `signs` turns the same terms into an estimate of the error, and `error` is a relative error
    already known.
    """

    nodes: Array
    log_weights: Array
    signs: np.ndarray | float = 0.0
    error: Array | float = 0.0

    def log_total(self, log_values: Array) -> Array:
        """The log of the sum plus its estimated error; +inf if a tail has not died out."""
        terms = log_values + self.log_weights
        peak = lax.stop_gradient(terms.max())
        readings = np.stack(np.broadcast_arrays(np.ones(terms.size), self.signs), axis=1)
        plain, estimate = xp.exp(terms - peak) @ readings.astype(terms.dtype)
        total = plain * (1 + self.error) + xp.abs(estimate)
        open_ended = (xp.maximum(terms[0], terms[-1]) > peak + NEGLIGIBLE) & (peak > LOG_ZERO / 2)
        return xp.where(open_ended, xp.inf, peak + xp.log(total))


class NodeLattice(NamedTuple):
    """A smooth map from k to the line: even steps over `window` for 0 ≤ k ≤ `steps`, then tails."""

    window: Span
    steps: int
    tail_steps: int = TAIL_STEPS

    @property
    def step(self) -> Array:
        left, right = self.window
        return xp.maximum(right - left, 8 * eps(left) * (1 + xp.abs(left))) / self.steps

    @property
    def indices(self) -> np.ndarray:
        return np.arange(
            -self.tail_steps, self.steps + self.tail_steps + 1, dtype=self.window[0].dtype
        )

    def at(self, k: Array | np.ndarray) -> tuple[Array, Array]:
        """The point for each k, and the log of the map's derivative there."""
        rising = xp.exp((k - self.steps) / TAIL_GROWTH)
        falling = xp.exp(-k / TAIL_GROWTH)
        points = self.window[0] + self.step * (k + TAIL_GROWTH * (rising - falling))
        return points, xp.log(self.step) + xp.log1p(rising + falling)

    def index_of(self, points: Array) -> Array:
        """The inverse of `at`, held within the tails."""
        known = self.at(self.indices)[0]
        indices = self.indices
        points = xp.clip(points, known[0], known[-1])
        k = xp.interp(points, known, indices)
        for _ in range(NEWTON_STEPS):
            reached, log_slopes = self.at(k)
            k -= (reached - points) * xp.exp(-log_slopes)
        return xp.clip(k, indices[0], indices[-1])


def whole_numbers(core: Span) -> Span:
    """`core` rounded outward, so that it does not move with the parameters."""
    return xp.floor(lax.stop_gradient(core[0])), xp.ceil(lax.stop_gradient(core[1]))


def narrow(log_integrand: LogIntegrand, span: Array, count: int) -> Array:
    """The part of `span`, a pair, where `count` samples come within e^(−DEPTH) of their peak."""
    fractions = np.linspace(0, 1, count, dtype=span.dtype)
    values = log_integrand(span[0] + (span[1] - span[0]) * fractions)
    # One more sample on either side; the right end is found as a minimum too.
    reach = np.stack([fractions - fractions[1], -fractions - fractions[1]])
    low = values < values.max() - DEPTH
    signs = np.array([1, -1], span.dtype)
    ends = signs * xp.min(xp.where(low, 1, reach), axis=1)
    return span[0] + (span[1] - span[0]) * xp.clip(ends, 0, 1)


def find_bump(log_integrand: LogIntegrand, core: Span, zooms: int) -> Span:
    """Where in `core` the integrand is near its peak. Each zoom magnifies up to twelve times."""

    def search() -> Array:
        start = xp.stack(whole_numbers(core))
        return lax.fori_loop(
            0, zooms, lambda _, span: narrow(log_integrand, span, ZOOM_POINTS), start
        )

    left, right = detached(search)
    return left, right


def find_bump_lazily(log_integrand: LogIntegrand, core: Span, zooms: int) -> Span:
    """Return where in `core` the integrand is near its peak, after at most so many zooms.

    It zooms again only while the bump holds fewer than three samples. So the span is rougher than
    that of `find_bump`, and a wide bump costs one zoom.
    """

    def is_too_thin(state: tuple[Array, Array, Array]) -> Array:
        done, spacing, span = state
        return (done < zooms) & (span[1] - span[0] < THIN_SPAN * spacing)

    def zoom(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, _, span = state
        spacing = (span[1] - span[0]) / (ZOOM_POINTS - 1)
        return done + 1, spacing, narrow(log_integrand, span, ZOOM_POINTS)

    def search() -> Array:
        start = xp.stack(whole_numbers(core))
        return lax.while_loop(is_too_thin, zoom, (xp.int32(0), start[1] - start[0], start))[2]

    left, right = detached(search)
    return left, right


def trapezoid(lattice: NodeLattice) -> Rule:
    """The trapezoidal rule. Its error falls exponentially, or like step² if there is a kink."""
    k = lattice.indices
    # Halving the step quarters a kink's error: a third of the change estimates what is left.
    return Rule(*lattice.at(k), signs=(2 * (k % 2) - 1) / 3)


def split_at(lattice: NodeLattice, breaks: Array) -> Rule:
    """Gauss panels between the lattice's points and `breaks`, where the integrand may jump."""
    points = lattice.at(lattice.indices)[0]
    inside = (breaks > points[0]) & (breaks < points[-1])
    edges = xp.sort(xp.concatenate([points, xp.where(inside, breaks, points[lattice.tail_steps])]))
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
    totals, outcome = detached(
        lambda: quadax.quadcc(
            scaled,
            edges,
            full_output=True,
            epsabs=0.0,
            epsrel=rtol,
            max_ninter=panels,
            order=16,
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
    points, weights = (xp.asarray(x, left.dtype) for x in np.polynomial.legendre.leggauss(order))
    half = (right - left)[:, None] / 2
    return (left[:, None] + half * (1 + points)).ravel(), (log_abs(half) + xp.log(weights)).ravel()
