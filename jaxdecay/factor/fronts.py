"""Cholesky factorisation of a sparse matrix by nested dissection: a batch of fronts at each level.

Each front eliminates its own rows, and passes the Schur complement on its boundary to its parent.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.numerics import division_ulps
from jaxdecay._core.rounding import unit_roundoff
from jaxdecay.factor.dense_blocks import divide_by_adjoint, eliminate, identities, inverse_adjoint
from jaxdecay.factor.dissection import HALVINGS, FrontShape, dissect
from jaxdecay.factor.interface import Factors, takahashi
from jaxdecay.operators import Sparse
from jaxdecay.operators.graph import Graph
from jaxdecay.operators.products import take_rows


class FrontTree:
    """This is the tree of fronts of a pattern. It moves entries and vectors between its levels."""

    def __init__(self, graph: Graph) -> None:
        analysis = dissect(graph)
        self.shapes = analysis.shapes
        # Where XLA honours it, the barrier keeps the compiler from folding work on the tables.
        self.tables = lax.optimization_barrier(analysis.tables)

    def panels(self, diagonal: Array, below: Array, above: Array) -> list[Array]:
        """Return each level's own rows of the matrix with these entries on the edges."""
        values = xp.concatenate([diagonal, below, above, xp.ones(1, below.dtype)])
        lengths = np.cumsum([shape.fronts * shape.own * shape.size for shape in self.shapes])
        entries = take_rows(values, self.tables.sources)
        flat = xp.zeros(lengths[-1], values.dtype)
        flat = flat.at[self.tables.slots].add(entries, indices_are_sorted=True, unique_indices=True)
        pieces = zip(xp.split(flat, lengths[:-1]), self.shapes, strict=True)
        return [piece.reshape(shape.fronts, shape.own, -1) for piece, shape in pieces]

    def sweep(
        self,
        b: Array,
        down: Callable[[int, Array], tuple[Array, Array]] | None,
        up: Callable[[int, Array, Array], Array],
    ) -> Array:
        """Substitute a block from the leaves to the root, and back.

        Args:
            b: The block.
            down: From a level and its own rows, it gives what they keep and what the boundary
                loses. With None, every row keeps what b holds.
            up: From a level, what it kept and the solution on its boundary, it gives its own.
        """
        lengths = np.cumsum([shape.fronts * shape.own for shape in self.shapes])
        owned = xp.split(take_rows(xp.pad(b, ((0, 1), (0, 0))), self.tables.nodes), lengths[:-1])
        parts = [x.reshape(*shape[:2], -1) for x, shape in zip(owned, self.shapes, strict=True)]
        passed = xp.zeros(())
        for k, (_, own, boundary) in enumerate(self.shapes):
            if down is not None:
                front = xp.pad(parts[k], ((0, 0), (0, boundary), (0, 0)))
                front += self.from_children(k, passed)
                parts[k], lost = down(k, front[:, :own])
                passed = front[:, own:] - lost
        root = self.shapes[-1]
        outer = xp.zeros((root.fronts, root.size - root.own, b.shape[1]), b.dtype)
        for k in reversed(range(len(parts))):
            parts[k] = up(k, parts[k], outer)
            if k:
                front = xp.concatenate([parts[k], outer], axis=1)
                outer = take_rows(front.reshape(-1, b.shape[1]), self.in_parents(k - 1))
        return self.by_node(parts)

    def from_children(self, level: int, passed: Array) -> Array | int:
        """Return for each row of the fronts, the sum of what their children hold for it."""
        if level == 0:
            return 0
        where = self.tables.links[level - 1].in_child
        flat = passed.reshape(-1, passed.shape[2])
        places = _starts(where, passed.shape[1]) + where
        return functools.reduce(xp.add, (take_rows(flat, p) for p in xp.unstack(places, axis=1)))

    def in_parents(self, level: int) -> Array:
        """Return where the boundaries of a level lie among all the rows of the next one."""
        child, parent = self.shapes[level : level + 2]
        parents = xp.arange(child.fronts, dtype=xp.int32) // (child.fronts // parent.fronts)
        return parents[:, None] * parent.size + self.tables.links[level].in_parent

    def by_node(self, owned: list[Array]) -> Array:
        """Return in the order of the nodes what the fronts hold for their own rows."""
        rows = xp.concatenate([part.reshape(-1, part.shape[-1]) for part in owned])
        return take_rows(rows, self.tables.places)


class Fronts(Factors):
    """For each level, this holds the factors C of the own blocks, and C⁻¹ times their couplings."""

    def __init__(self, matrix: Sparse, state: Any = None) -> None:
        self.matrix = matrix
        self.tree = tree = FrontTree(matrix._graph)
        self.shapes = tree.shapes
        self.tables = tables = tree.tables
        if state is not None:
            self._inverted = state
            return
        diagonal, edges = matrix._entries()
        self.levels: list[tuple[Array, Array]] = []
        update = xp.zeros(())
        for k, panel in enumerate(tree.panels(diagonal, edges, edges.conj())):
            own = self.shapes[k].own
            rest = xp.zeros((), panel.dtype)
            if k:
                where = tables.links[k - 1].in_child
                panel += merged(update, where[..., :own], where)
                rest = merged(update, where[..., own:], where[..., own:])
            factor, couplings = eliminate(panel[..., :own], panel[..., own:])
            update = rest - couplings.mT.conj() @ couplings
            self.levels.append((factor, couplings))

    def roots(self) -> Array:
        diagonals = (xp.diagonal(factor, axis1=1, axis2=2) for factor, _ in self.levels)
        return xp.concatenate([each.real.ravel() for each in diagonals])

    def slack(self) -> Array:
        rows = []
        passed = xp.zeros(())
        for k, level in enumerate(lax.stop_gradient(self.levels)):
            moduli = xp.abs(xp.concatenate([level[0].mT, level[1]], 2))
            own = self.shapes[k].own
            rounding = _roundings(self.shapes, own, moduli.dtype) * unit_roundoff(level[0])
            sums = moduli.mT @ (rounding * moduli.sum(axis=2, keepdims=True))
            sums += self.tree.from_children(k, passed)
            rows.append(sums[:, :own])
            # Fused into one GPU kernel, these gathers from children would multiply at each level.
            passed = lax.optimization_barrier(sums[:, own:])
        return self.tree.by_node(rows)[:, 0]

    def divide(self, b: Array) -> Array:
        return self.tree.sweep(b, self._down, self._up)

    def divide_by_adjoint(self, b: Array) -> Array:
        return self.tree.sweep(b, None, self._up)

    def _down(self, level: int, own: Array) -> tuple[Array, Array]:
        inverse, couplings = self._inverted[level]
        kept = inverse.mT.conj() @ own
        return kept, couplings.mT.conj() @ kept

    def _up(self, level: int, kept: Array, outer: Array) -> Array:
        inverse, couplings = self._inverted[level]
        return inverse @ (kept - couplings @ outer)

    def invert(self, top: Array) -> tuple[Sparse, Array]:
        outer = xp.zeros((1, 1, 1), self.matrix.dtype)
        inherited = xp.zeros(1, top.dtype)
        panels: list[Array] = []
        errors: list[Array] = []
        for k in reversed(range(len(self.levels))):
            factor, couplings = self.levels[k]
            shape = self.shapes[k]
            solved = divide_by_adjoint(factor, xp.concatenate([identities(factor), couplings], 2))
            inner, across, rounding = takahashi(solved, outer, shape.size)
            inherited += lax.stop_gradient(rounding(top))
            panel = xp.concatenate([inner, across], axis=2)
            panels.insert(0, panel.ravel())
            errors.insert(0, xp.repeat(inherited, shape.own)[:, None])
            if k:
                below = xp.concatenate([across.mT.conj(), outer], axis=2)
                whole = xp.concatenate([panel, below], axis=1).ravel()
                rows, columns = self.tree.in_parents(k - 1), self.tables.links[k - 1].in_parent
                outer = take_rows(whole, rows[:, :, None] * shape.size + columns[:, None])
                inherited = xp.repeat(inherited, len(outer) // shape.fronts)
        stored = take_rows(xp.concatenate(panels), self.tables.lower)
        diagonal, edges = xp.split(stored, self.matrix.grid)
        edges = xp.where(self.tables.mirrored, edges.conj(), edges)
        return self.matrix._with(_main=diagonal.real, _lower=edges), self.tree.by_node(errors)[:, 0]

    def prepare_to_divide(self) -> None:
        self._inverted = [(inverse_adjoint(factor), couplings) for factor, couplings in self.levels]

    def state(self) -> Any:
        return self._inverted


def backward_error(matrix: Sparse) -> float:
    """Return the share of the diagonal that bounds the backward error.

    No column of the factor has more entries than the largest front has rows.
    """
    shapes = dissect(matrix._graph).shapes
    roundings = _roundings(shapes, max(shape.own for shape in shapes), matrix.dtype)
    return max(shape.size for shape in shapes) * roundings * unit_roundoff(matrix)


def _roundings(shapes: list[FrontShape], own: int, dtype: np.dtype) -> float:
    """Count the roundings that a product meets in its front, in each merge, and in scaling."""
    return own + (2**HALVINGS + 1) * len(shapes) + 14 + 4 * division_ulps(dtype)


def _starts(where: Array, length: int) -> Array:
    """Return where each child begins, if it has so many rows."""
    count, children = where.shape[:2]
    return length * xp.arange(count * children, dtype=xp.int32).reshape(count, children, 1)


def merged(updates: Array, rows: Array, columns: Array) -> Array:
    """Return these rows and columns of the sum of the children's Schur complements."""
    size = updates.shape[-1]
    rows = (_starts(rows, size) + rows) * size
    each = (
        take_rows(updates.ravel(), rows[:, r, :, None] + columns[:, r, None])
        for r in range(rows.shape[1])
    )
    return functools.reduce(xp.add, each)
