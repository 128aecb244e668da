"""The resolvent of a tridiagonal matrix, from the pivots of its elimination."""

from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import lax, on_host, vmap, xp
from jaxdecay._core.numerics import eps, is_single, leading, log_size, tiny
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.batching import in_chunks
from jaxdecay._jax.extremes import greatest
from jaxdecay._types import Values
from jaxdecay.bounds.flags import all_of
from jaxdecay.bounds.integrals import total_of
from jaxdecay.bounds.kernels.base import Detail, DirectBound
from jaxdecay.bounds.nodes import (
    KINKED_CORE_STEPS,
    SMOOTH_CORE_STEPS,
    Nodes,
    nodes_over_core,
)
from jaxdecay.bounds.pieces import Shift, shift_pieces
from jaxdecay.bounds.reduction import log_sum_over, sum_of
from jaxdecay.bounds.views import Axis, Place, View
from jaxdecay.functions.base import Function
from jaxdecay.functions.measures import Atoms, Mixture
from jaxdecay.operators.listing import ThreeDiagonals

SPARE_ULPS = 1024  # of the diagonal; a matrix that is definite with these has every pivot
PROBE_SCALES = np.arange(0.0, -37, -4)  # logs of the shifts at which entries may start to fall


class Stretch(NamedTuple):
    """Eliminating some rows takes the pivot p before them to pivot − coupling/(p − lost)."""

    lost: Array
    coupling: Array
    pivot: Array


class LogInverses(NamedTuple):
    """For i ≤ j, entry (i, j) is at most e^(potential[0, j] − potential[0, i] + diagonal[j]).

    Entry (j, i) takes the last potential instead. The nodes lie along the last axis. In single
    precision the potential is the sum of two parts, and each step adds its `rounding`.
    """

    potential_parts: list[Array]
    rounding: Array
    diagonal: Array
    is_definite: Array

    def at_entries(self, place: Place) -> Array:
        """Return the log bounds, with the nodes first."""
        assert place.row is not None and place.column is not None
        first, last = xp.minimum(place.row, place.column), xp.maximum(place.row, place.column)
        side = xp.where(place.row > place.column, len(self.potential_parts[0]) - 1, 0)
        fall = sum_of(part[side, last] - part[side, first] for part in self.potential_parts)
        rounding = (last - first)[..., None].astype(fall.dtype) * self.rounding
        return xp.moveaxis(round_up(fall, self.diagonal[last]) + rounding, -1, 0)

    def beyond(self, offsets: Array) -> Array:
        """Return the same for the greatest entry at each offset, or past it."""
        n = len(self.diagonal)
        potential = sum_of(self.potential_parts)
        rounding = 4 * eps(potential) * xp.abs(lax.stop_gradient(potential)).max(axis=(0, 1))
        potential += xp.arange(n, dtype=potential.dtype)[:, None] * self.rounding
        ahead = lax.cummax(potential + self.diagonal, axis=1, reverse=True)

        def at(offset: Array) -> Array:
            offset = xp.minimum(offset, n - 1)
            logs = xp.roll(ahead, -offset, axis=1) - potential
            inside = (xp.arange(n) < n - offset)[:, None]
            return greatest(xp.where(inside, logs, -xp.inf).reshape(-1, logs.shape[-1]), axis=0)

        logs = vmap(in_chunks(at))(offsets.ravel()) + rounding
        return logs.T.reshape(-1, *offsets.shape)


class Pivots(DirectBound):
    """Let p and q be the pivots of T = ±(A + s) from the top and from the bottom, with the real
    part of its diagonal and the moduli of its other entries. If they are positive, then for i ≤ j

    |(A + s)⁻¹ᵢⱼ| ≤ Π_(i ≤ k < j) |A_(k, k+1)|/p_k / (p_j + q_j − T_jj),

    and likewise below the diagonal. It is an equality if the diagonal is real and opposite entries
    have a product of at least 0. It is integrated against a real Cauchy measure.
    """

    nodes: list[Nodes]
    inverses: list[LogInverses]

    hermitian = None
    detail = Detail.ENTRY
    real_only = True

    @classmethod
    def suits(cls, f: Function, view: View, axis: Axis) -> bool:
        return view.is_tridiagonal

    @classmethod
    def read(cls, f: Function, view: View, axis: Axis) -> Self:
        frame = view.frame
        mixture = _mixture(f, frame.lo)
        matrix = jax.tree.map(lambda x: x * frame.per_unit, view.factors[0]._three_diagonals())
        slack = 2 * eps(frame.lo) * lax.stop_gradient(f._argument_shift(real=True)) * frame.per_unit
        steps = SMOOTH_CORE_STEPS if mixture.never_grows else KINKED_CORE_STEPS
        pieces = list(shift_pieces(mixture, frame, matrix.diagonal.real))
        nodes = [nodes_over_core(piece, steps, _probes) for piece in pieces]
        inverses = [
            _log_inverses(matrix, each.points.value, slack, isinstance(piece, Atoms))
            for each, piece in zip(nodes, mixture.pieces, strict=True)
        ]
        return cls(axis, f, frame, nodes, inverses)

    def work(self) -> float:
        return sum(nodes.log_weights.size for nodes in self.nodes) / 2

    def holds(self) -> Array:
        is_valid = _mixture(self.f, self.frame.lo).valid
        return all_of([is_valid, *(inverse.is_definite for inverse in self.inverses)])

    def log_bound(self, place: Place) -> Array:
        d = self.axis.steps(place.offset)

        def of_piece(nodes: Nodes, inverse: LogInverses) -> Array:
            logs = inverse.beyond(place.offset) if place.row is None else inverse.at_entries(place)
            nodes = nodes.for_entries(d.ndim)
            return log_sum_over(nodes, logs - (d + 1) * nodes.points.log_excess)

        serves = d > _mixture(self.f, self.frame.lo).order
        total = total_of(map(of_piece, self.nodes, self.inverses), serves)
        return round_up(total, -xp.log(self.frame.unit))


def are_exact(f: Function, matrix: ThreeDiagonals, per_unit: Array) -> Array:
    """Return whether `Pivots` holds with room to spare, and is an equality at each shift."""
    diagonal, *sides = jax.tree.map(lambda x: x * per_unit, matrix)
    products = sides[0] * sides[1]
    flags = [(diagonal.imag == 0).all(), (products.real >= 0).all()]
    flags.append((xp.abs(products.imag) <= 4 * eps(per_unit) * products.real).all())
    for _, g in f._summands():
        mixture = _mixture(g, xp.ones_like(per_unit))
        slack = SPARE_ULPS * eps(per_unit) * g._argument_shift(real=True) * per_unit
        for piece, shifts in zip(mixture.pieces, mixture.places, strict=True):
            lowered = _moved(diagonal, shifts.ravel() * per_unit, slack, isinstance(piece, Atoms))
            lowered *= 1 - SPARE_ULPS * eps(lowered)
            couplings = xp.pad(xp.abs(products), (1, 0))[:, None]
            flags.append(_is_positive(_pivots(lowered, couplings)).all())
    return all_of(flags)


def _mixture(f: Function, like: Array) -> Mixture:
    mixture = f._cauchy(like)
    assert mixture
    return mixture


def _probes(shift: Shift) -> Array:
    """Return logs that fall as entries do, on which to refine a caller's density."""
    log_shift = log_size(shift.value) + shift.log_excess
    falls = xp.maximum(log_shift - leading(PROBE_SCALES, log_shift), 0)
    return xp.concatenate([-falls[:1], -4 * falls])


def _moved(diagonal: Array, shifts: Array, slack: Values, may_negate: bool) -> Array:
    """Return numbers below the real part of ±(diagonal + shift), with a column for each shift."""
    moved = diagonal.real[:, None] + shifts
    if may_negate:
        moved = xp.where(moved[0] < 0, -moved, moved)
    return (moved - (slack + 2 * eps(moved) * xp.abs(shifts))) * (1 - 2 * eps(moved))


def _log_inverses(
    matrix: ThreeDiagonals, shifts: Array, slack: Array, may_negate: bool
) -> LogInverses:
    diagonal = _moved(matrix.diagonal, shifts, slack, may_negate)
    sides = xp.abs(xp.stack([matrix.above, matrix.below]))
    products = sides[0] * sides[1] * (1 + 4 * eps(sides)) + tiny(sides)
    before = xp.pad(xp.stack([products, products[::-1]], axis=1), ((1, 0), (0, 0)))
    both_ways = _pivots(xp.stack([diagonal, diagonal[::-1]], axis=1), before[..., None])
    from_top, from_bottom = both_ways[:, 0], both_ways[::-1, 1]
    twisted = _after(from_bottom[1:], products[:, None], from_top[:-1])
    twisted = xp.concatenate([twisted, from_top[-1:]])
    is_definite = _is_positive(from_top).all() & _is_positive(twisted).all()
    log_pivots, log_twisted = (xp.log(xp.where(is_definite, x, 1)) for x in (from_top, twisted))
    steps = round_up(log_size(sides)[..., None], -log_pivots[:-1])
    return LogInverses(*_running_sums(steps), -log_twisted, is_definite)


def _running_sums(steps: Array) -> tuple[list[Array], Array]:
    """Return the parts of the sums along the rows, and what a step of them may have lost."""
    parts = []
    for _ in range(2 if is_single(steps) else 1):
        parts.append(xp.pad(xp.cumsum(steps, axis=1), ((0, 0), (1, 0), (0, 0))))
        steps = lax.stop_gradient(steps - xp.diff(lax.optimization_barrier(parts[-1]), axis=1))
    return parts, xp.abs(steps).max(axis=(0, 1))


def _pivots(diagonal: Array, couplings: Array) -> Array:
    """Return numbers below the pivots along the first axis; −1 from the first that fails.

    A pivot falls with the diagonal and with any earlier pivot. So each rounding is directed, and
    the stretches may be joined in any order.
    """
    couplings = xp.broadcast_to(couplings, diagonal.shape)

    def in_turn() -> Array:
        def step(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return (_after(last, *row),) * 2

        return lax.scan(step, xp.ones_like(diagonal[0]), (couplings, diagonal))[1]

    def by_halves() -> Array:
        rows = Stretch(xp.zeros_like(diagonal), couplings, diagonal)
        return lax.associative_scan(_joined, rows).pivot

    # Each step of a loop costs NumPy and a GPU far more than its arithmetic.
    return by_halves() if on_host() else lax.platform_dependent(cpu=in_turn, default=by_halves)


def _joined(first: Stretch, second: Stretch) -> Stretch:
    up = 1 + 2 * eps(first.pivot)
    middle = first.pivot - second.lost
    left, right = (_quotient(stretch.coupling, middle) for stretch in (first, second))
    pivot = _after(middle, second.coupling, second.pivot)
    return Stretch((first.lost + left) * up, left * right * up + tiny(left), pivot)


def _after(last: Array, coupling: Array, diagonal: Array) -> Array:
    """Return the pivot that follows the `last`."""
    pivot = (diagonal - _quotient(coupling, last)) * (1 - 2 * eps(last))
    return xp.where(_is_positive(last), pivot, -1)


def _quotient(coupling: Array, pivot: Array) -> Array:
    return coupling / xp.where(_is_positive(pivot), pivot, 1) * (1 + 4 * eps(pivot))


def _is_positive(pivot: Array) -> Array:
    """An ulp of such a pivot covers any underflow, and a quotient's derivative stays finite."""
    return pivot > tiny(pivot) ** 0.45
