"""A kernel integrated against a function's measure, on each entry's own nodes.

The results are logarithms, rounded upward, and +inf where the integral does not converge. They have
the shape of `distances`. A kernel gets times or poles with one more axis before those.
"""

import functools
from collections.abc import Callable, Iterable

import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import vmap, xp
from jaxdecay._core.numerics import LOG_HUGE, leading
from jaxdecay._core.quadrature import (
    TAIL_STEPS,
    ZOOM_POINTS,
    NodeLattice,
    Span,
    find_bump,
    trapezoid,
    whole_numbers,
)
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.derivatives import detached
from jaxdecay._jax.loops import bounded_sum
from jaxdecay._jax.slopes import logaddexp
from jaxdecay._types import Tree
from jaxdecay.bounds.nodes import (
    KINKED_CORE_STEPS,
    KINKED_STEPS,
    OWN_NODES,
    SMOOTH_CORE_STEPS,
    LogKernel,
    log_integrand_of,
    on_rule,
    own_nodes,
)
from jaxdecay.bounds.pieces import (
    Line,
    PointMasses,
    cauchy_converges,
    cauchy_pieces,
    laplace_converges,
    laplace_pieces,
)
from jaxdecay.bounds.points import Frame, Pole, Time
from jaxdecay.bounds.reduction import Sums, log_sum_over
from jaxdecay.functions.base import Function
from jaxdecay.functions.measures import Density, Mixture

BLOCK = ZOOM_POINTS  # nodes
SMOOTH_STEP = 0.4  # in log τ; an integrand that is analytic in a strip then errs by under 1e-6
LEAST_SAMPLES = 3  # in a smooth bump, whose span is then at most 19 deviations


def laplace_integral(
    mixture: Mixture,
    frame: Frame,
    log_kernel: Callable[[Time], Array],
    distances: Array,
    jumps: Array | None = None,
    is_smooth_until: Callable[[Time], Array] | None = None,
) -> Array:
    """Return log ∫ ‖e^(−τ[lo, hi])‖ kernel(τ) |dα|.

    The kernel's times, and the `jumps` among them, are multiplied by `frame.unit`. If the kernel
    can tell whether it `is_smooth_until` a time, the work follows that.
    """

    def of_piece(piece: PointMasses | Line) -> Array:
        if is_smooth_until and isinstance(piece, Line) and _is_plain(piece):
            return _in_blocks(piece, log_kernel, distances, is_smooth_until)
        return _on_own_nodes(piece, log_kernel, None)

    logs = map(of_piece, laplace_pieces(mixture, frame, distances, jumps))
    return total_of(logs, laplace_converges(mixture, frame))


def cauchy_integral(
    mixture: Mixture,
    frame: Frame,
    log_kernel: Callable[[Pole], Array],
    distances: Array,
    smooth: bool,
) -> Array:
    """Return log ∫ kernel(s) |dγ|. The kernel's poles are divided by `frame.unit`."""

    def of_piece(piece: PointMasses | Line) -> Array:
        is_plain = smooth and isinstance(piece, Line) and piece.breaks is None
        return _on_own_nodes(
            piece, log_kernel, SMOOTH_CORE_STEPS if is_plain else KINKED_CORE_STEPS
        )

    logs = map(of_piece, cauchy_pieces(mixture, frame, distances))
    return round_up(total_of(logs, cauchy_converges(mixture, frame)), -xp.log(frame.unit))


def ray_integral(log_kernel: Callable[[Array], Array], log_start: Array, core: Span) -> Array:
    """Return log ∫ k(t) dt over t > e^log_start, from log k as a function of log t.

    Outside `core`, a range of log t, k must be constant to the left and fall like a power.
    """
    density = Density(xp.zeros_like(log_start), lambda w: w)
    line = Line(density, lambda w: (logaddexp(log_start, w), round_up(w)), core, None)
    return _on_own_nodes(line, log_kernel, KINKED_CORE_STEPS)


def total_of(logs: Iterable[Array], converges: Array) -> Array:
    """Return the log of the sum over the pieces of a measure, with +inf for `LOG_INFINITY`."""
    total = functools.reduce(logaddexp, logs)
    return xp.where(converges & ~(total > LOG_HUGE), total, xp.inf)


def _on_own_nodes(
    piece: PointMasses | Line, log_kernel: LogKernel, core_steps: int | None
) -> Array:
    nodes = own_nodes(piece, log_kernel, core_steps)
    return log_sum_over(nodes, log_kernel(nodes.points))


def _is_plain(line: Line) -> bool:
    """Return whether it is a smooth density of the library's own, on the half-line from τ = 0."""
    density = line.density
    is_bounded = density.length is not None or density.straddles
    return line.breaks is None and density.trusted is None and not is_bounded


def _in_blocks(
    line: Line, log_kernel: LogKernel, distances: Array, is_smooth_until: Callable[[Time], Array]
) -> Array:
    """Sum as many blocks of nodes as an entry needs: one for a smooth peak, eleven past a kink."""
    core = whole_numbers((line.core[0] + xp.log1p(distances), line.core[1]))  # far peaks come late
    window, peak, _ = find_bump(log_integrand_of(line, log_kernel), core, LEAST_SAMPLES)
    is_smooth = detached(lambda: is_smooth_until(line.at(window[1])[0]))
    fewest = xp.clip(xp.ceil((window[1] - window[0]) / SMOOTH_STEP), BLOCK - 1, KINKED_STEPS)
    lattice = NodeLattice(window, xp.where(is_smooth, fewest, KINKED_STEPS))
    # Beside a smooth peak inside the core, the tails hold nothing.
    first = xp.where(is_smooth & (window[0] > core[0]), 0, -TAIL_STEPS).astype(peak.dtype)
    last = lattice.steps + xp.where(is_smooth & (window[1] < core[1]), 0, TAIL_STEPS)

    def block(number: Array) -> Array:
        k = first + BLOCK * number.astype(peak.dtype) + leading(np.arange(BLOCK), first)
        is_end = (k == -TAIL_STEPS) | (k == lattice.steps + TAIL_STEPS)
        nodes = on_rule(line, trapezoid(lattice, xp.minimum(k, last)))._replace(is_end=is_end)
        terms = nodes.log_weights + round_up(log_kernel(nodes.points))
        return xp.stack(Sums.of(nodes, xp.where(k <= last, xp.exp(terms - peak), 0)))

    blocks = xp.nan_to_num((last - first) // BLOCK).max() + 1
    return Sums(*bounded_sum(block, blocks, -(-OWN_NODES // BLOCK))).log_total(peak, is_smooth)


def each_entry(f: Function, compute: Callable[[Tree], Array], inputs: Tree) -> Array:
    """Return `compute` of arrays of one shape. A caller's own function takes an entry at a time."""
    shape = jax.tree.leaves(inputs)[0].shape
    if not (f._is_callers_own() and shape):
        return compute(inputs)
    return vmap(compute)(jax.tree.map(xp.ravel, inputs)).reshape(shape)
