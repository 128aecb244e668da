"""One rule for the Laplace integrals of a whole surface."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.quadrature import (
    DEPTH,
    NEGLIGIBLE,
    TAIL_STEPS,
    NodeLattice,
    Span,
    adaptive,
    whole_numbers,
)
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.derivatives import detached
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay.bounds.quadrature.integrands import (
    ADAPTIVE_TOLERANCE,
    QUADRATURE_MARGIN,
    Frame,
    atom_terms,
    believed,
    breaks_of,
    density_terms,
    fixed_rule,
    jump_offsets,
    laplace_core,
    length_of,
    one_sided,
)
from jaxdecay.bounds.quadrature.nodes import Time
from jaxdecay.functions.measures import Atoms, Density, Mixture, rests_on_guess

# A surface's nodes, tails included; more for kinks, or past this reach, where peaks are narrower.
SHARED_NODES, MOST_SHARED_NODES, LONG_REACH = 384, 640, 4096
WINDOW_SAMPLES = 256


class SharedNodes(NamedTuple):
    """One rule for a whole surface: Σ_q e^(log_weights[q]) · Π kernels(time[q]).

    `depth[q]` is how far node q lies in the tail towards τ = 0, in log τ.
    """

    time: Time
    log_weights: Array
    depth: Array
    converged: Array


def shared_nodes(
    mixture: Mixture,
    frame: Frame,
    probes: Callable[[Time], Array],
    reach: int,
    floor: Array | float,
    jumps: Array | None = None,
    rising: bool = True,
    kinked: bool = False,
) -> list[SharedNodes]:
    """Nodes that serve every entry up to `reach` steps out and above e^floor, piece by piece.

    `probes` gives the log kernels of a few entries, near and far, to refine a caller's density on.
    The kernels are at most 1. Say whether they are `rising` with |τ|, and whether sharply `kinked`.
    """
    lo, hi = frame.lo * frame.per_unit, frame.hi * frame.per_unit

    def discretise(piece: Atoms | Density) -> SharedNodes:
        if isinstance(piece, Atoms):
            time, log_weights = atom_terms(piece, frame)
            return SharedNodes(time, log_weights, xp.zeros_like(log_weights), xp.array(True))
        density = piece.in_units(frame.per_unit)

        def log_weight(w: Array) -> Array:
            return round_up(density.log_measure(w)[0], density_terms(density, w, lo, hi)[1])

        core = laplace_core(density, lo, hi, xp.full_like(lo, reach))
        start = density.start.real
        may_grow = xp.stack([start < 0, start + length_of(density) > 0]) | (not rising)
        left, right = detached(lambda: _window(log_weight, core, may_grow, floor))
        nodes = MOST_SHARED_NODES if kinked or reach > LONG_REACH else SHARED_NODES
        lattice = NodeLattice((left, right), steps=nodes - 2 * TAIL_STEPS - 1)
        if density.trusted is not None:

            def probed(w: Array) -> Array:
                return log_weight(w) + probes(density_terms(density, w, lo, hi)[0])

            breaks = breaks_of(density, jump_offsets(density, jumps))
            rule = adaptive(probed, core, (left, right), ADAPTIVE_TOLERANCE, breaks=breaks)
        else:
            rule = fixed_rule(density, lattice, jump_offsets(density, jumps))
        terms = log_weight(rule.nodes) + rule.log_weights
        open_left = (terms[0] > max_or_nan(terms) + NEGLIGIBLE) & (mixture.order < 0)
        converged = ~open_left & (terms[-1] <= max_or_nan(terms) + NEGLIGIBLE) & believed(rule)
        converged &= ~rests_on_guess(terms, density.log_measure(rule.nodes)[1])
        # With no estimate for each entry, the margin must grow with a step that is coarse.
        margin = 1.5 * QUADRATURE_MARGIN + xp.maximum(lattice.step**2 - 0.01, 0) / 12
        if not rising and density.trusted is None:
            margin += _aliasing(density, rule.nodes, lo, lattice.step)
        time = density_terms(density, rule.nodes, lo, hi)[0]
        depth = lax.stop_gradient(xp.maximum(left - rule.nodes, 0))
        return SharedNodes(time, terms + margin + 2 * rule.error, depth, converged)

    return [discretise(piece) for piece in one_sided(mixture)]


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


def _window(
    log_weight: Callable[[Array], Array], core: Span, may_grow: Array, floor: Array | float
) -> Array:
    """The part of `core` that some entry needs, as a pair.

    Towards an end where the kernels fall, no entry needs more than the weight alone does. Towards
    one where they `may_grow`, far entries need all that is above the floor.
    """
    first, last = whole_numbers(core)
    fractions = np.linspace(0, 1, WINDOW_SAMPLES, dtype=first.dtype)
    values = log_weight(first + (last - first) * fractions)
    levels = xp.minimum(values.max(), xp.where(may_grow, floor, xp.inf)) - DEPTH
    # One more sample on either side; the right end is found as a minimum too.
    signs = np.array([1, -1], first.dtype)
    reach = signs[:, None] * fractions - fractions[1]
    ends = signs * xp.min(xp.where(values < levels[:, None], 1, reach), axis=1)
    return first + (last - first) * xp.clip(ends, 0, 1)
