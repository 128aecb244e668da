"""The nodes at which kernels are summed: an entry's own, or those that many entries share."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.quadrature import (
    NEGLIGIBLE,
    TAIL_STEPS,
    LogIntegrand,
    NodeLattice,
    Rule,
    adaptive,
    find_bump,
    narrowed,
    split_at,
    trapezoid,
    whole_numbers,
)
from jaxdecay._jax.derivatives import detached
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._types import Flag, Values
from jaxdecay.bounds.pieces import Line, PointMasses
from jaxdecay.bounds.points import Frame
from jaxdecay.functions.measures import Density, Mixture, rests_on_guess

QUADRATURE_MARGIN = 3e-4  # covers a kink's error, which the rule's own estimate can miss
ADAPTIVE_TOLERANCE = 2e-5
WORST_ADAPTIVE_ERROR = 0.05  # an estimate past this is not believed
KINKED_STEPS = 176  # over a bump
SMOOTH_CORE_STEPS, KINKED_CORE_STEPS = 128, 256
OWN_NODES = KINKED_STEPS + 2 * TAIL_STEPS + 1
# Shared nodes, tails included; more for kinks, or past this reach, where peaks are narrower.
SHARED_NODES, MOST_SHARED_NODES, LONG_REACH = 384, 640, 4096
ADAPTIVE_NODES = 5000  # about those of a caller's density
WINDOW_SAMPLES = 256

LogKernel = Callable[[Any], Array]  # of times or poles


class Nodes(NamedTuple):
    """An integral as the sum of e^log_weights times the kernels at `points`, along a first axis.

    Attributes:
        points: The times or the poles.
        log_weights: They include every margin that is known beforehand.
        suffice: Whether the nodes can be believed.
        signs: They turn the terms into the change from a rule with half the nodes.
        is_end: The nodes of a density at which the integrand must have died out.
        guessed: The nodes at which a caller's density is a mere guess.
        depth: For shared nodes, how far each lies in the tail towards τ = 0, in log τ.
    """

    points: Any
    log_weights: Array
    suffice: Flag = True
    signs: Values = 0.0
    is_end: Values = None
    guessed: Array | None = None
    depth: Array | None = None

    def for_entries(self, ndim: int) -> Self:
        """Return shared nodes with an axis of length 1 for each of so many axes of the entries."""
        names = "points", "log_weights", "signs", "is_end"
        parts = {name: getattr(self, name) for name in names}
        return self._replace(**jax.tree.map(lambda x: xp.reshape(x, (-1, *(1,) * ndim)), parts))


def on_rule(line: Line, rule: Rule, margin: Values = QUADRATURE_MARGIN) -> Nodes:
    """Return the nodes of one rule."""
    points, log_density = line.at(rule.nodes)
    log_weights = log_density + rule.log_weights + (margin + 2 * rule.error)
    count = len(rule.nodes)
    is_end = np.isin(np.arange(count), [0, count - 1]).reshape(-1, *(1,) * (rule.nodes.ndim - 1))
    nodes = Nodes(points, log_weights, signs=rule.signs, is_end=is_end)
    if line.density.trusted is None:
        return nodes
    guessed = line.density.log_measure(rule.nodes)[1]
    return nodes._replace(suffice=rule.error < WORST_ADAPTIVE_ERROR, guessed=guessed)


def log_integrand_of(line: Line, log_kernel: LogKernel) -> LogIntegrand:
    """Return the log of the weight times the kernel, as a function of w."""

    def log_integrand(w: Array) -> Array:
        points, log_density = line.at(w)
        return log_density + log_kernel(points)

    return log_integrand


def own_nodes(piece: PointMasses | Line, log_kernel: LogKernel, core_steps: int | None) -> Nodes:
    """Return nodes around each entry's own peak.

    A peak that does not narrow with the distance needs no search, but `core_steps` over the whole
    core. A caller's density takes one entry at a time.
    """
    if isinstance(piece, PointMasses):
        return Nodes(*piece)
    log_integrand = log_integrand_of(piece, log_kernel)
    if core_steps and piece.density.trusted is None:
        lattice = NodeLattice(whole_numbers(piece.core), core_steps)
    else:
        lattice = NodeLattice(find_bump(log_integrand, piece.core).span, KINKED_STEPS)
    return on_rule(piece, _rule(piece, lattice, lambda w: log_integrand(w)[None]))


def nodes_over_core(piece: PointMasses | Line, steps: int, probes: LogKernel) -> Nodes:
    """Return even nodes over the whole core. A caller's density is refined on the `probes`."""
    if isinstance(piece, PointMasses):
        return Nodes(*piece)
    lattice = NodeLattice(whole_numbers(piece.core), steps)
    nodes = on_rule(piece, _rule(piece, lattice, log_integrand_of(piece, probes)))
    if nodes.guessed is None:
        return nodes
    terms = nodes.log_weights + probes(nodes.points)
    suffice = nodes.suffice & ~rests_on_guess(terms, nodes.guessed).any()
    return nodes._replace(suffice=suffice, guessed=None)


def shared_nodes(
    piece: PointMasses | Line,
    mixture: Mixture,
    frame: Frame,
    floor: Values,
    probes: LogKernel,
    *,
    count: int,
    rising: bool,
) -> Nodes:
    """Return about `count` nodes that serve every entry above e^floor, for a Laplace measure.

    `probes` gives a row of log kernels for each of a few entries, to refine a caller's density on.
    The kernels are at most 1. Say whether they are `rising` with |τ|.
    """
    if isinstance(piece, PointMasses):
        return Nodes(*piece, depth=xp.zeros_like(piece.log_weights))
    density = piece.density
    # Where the kernels fall, no entry needs more than the weight does. Elsewhere far entries need
    # all that is above the floor.
    start = density.start.real
    end = start + (math.inf if density.length is None else density.length)
    floors = xp.where(xp.stack([start < 0, end > 0]) | (not rising), floor, xp.inf)
    core = xp.stack(whole_numbers(piece.core))
    window = detached(lambda: narrowed(lambda w: piece.at(w)[1], core, WINDOW_SAMPLES, floors).span)
    lattice = NodeLattice(window, count - 2 * TAIL_STEPS - 1)
    rule = _rule(piece, lattice, log_integrand_of(piece, probes))
    # With no estimate for each entry, the margin must grow with a step that is coarse.
    margin = 1.5 * QUADRATURE_MARGIN + xp.maximum(lattice.step**2 - 0.01, 0) / 12
    if not rising and density.trusted is None:
        margin += _aliasing(density, rule.nodes, frame.lo * frame.per_unit, lattice.step)
    nodes = on_rule(piece, rule, margin)
    negligible = max_or_nan(nodes.log_weights) + NEGLIGIBLE
    is_open_left = (nodes.log_weights[0] > negligible) & (mixture.order < 0)
    suffice = nodes.suffice & ~is_open_left & (nodes.log_weights[-1] <= negligible)
    if nodes.guessed is not None:
        suffice &= ~rests_on_guess(nodes.log_weights, nodes.guessed)
    depth = lax.stop_gradient(xp.maximum(window[0] - rule.nodes, 0))
    return nodes._replace(suffice=suffice, signs=0.0, guessed=None, depth=depth)


def _rule(line: Line, lattice: NodeLattice, log_integrands: LogIntegrand) -> Rule:
    if line.density.trusted is not None:
        return adaptive(
            log_integrands, line.core, lattice.window, ADAPTIVE_TOLERANCE, breaks=line.breaks
        )
    return trapezoid(lattice) if line.breaks is None else split_at(lattice, line.breaks)


def _aliasing(density: Density, nodes: Array, lo: Array, step: Array) -> Array:
    """The log of the factor by which the rule can miss a narrow peak at each node.

    At a peak, the logarithm of the integrand bends at most twice as much as that of the damping
    e^(−lo·τ). If that curvature times step² is y, the rule misses at most 2e^(−2π²/y) of a Gaussian
    for small y, and a factor of e^(y/8) for large y.
    """
    t = density.log_offset(nodes)
    curvature = density.damping(t, xp.maximum(lo + density.rate, 0)) * xp.exp(2 * (t - nodes))
    y = lax.stop_gradient(xp.maximum(2 * curvature * xp.minimum(step, 1) ** 2, 0.1))
    return (3 + y / 8) * xp.exp(-2 * np.pi**2 / y)
