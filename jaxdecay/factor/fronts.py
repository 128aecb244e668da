"""Cholesky factorisation of a sparse matrix by nested dissection: a batch of fronts at each level.

Each front eliminates its own rows, and passes the Schur complement on its boundary to its parent.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdecay._numerics import division_ulps
from jaxdecay._rounding import unit_roundoff
from jaxdecay.factor.dense_blocks import divide_by_adjoint, eliminate, identities, inverse_adjoint
from jaxdecay.factor.dissection import HALVINGS, FrontShape, dissect
from jaxdecay.factor.interface import Factors, takahashi
from jaxdecay.operators import Sparse
from jaxdecay.operators.products import take_rows


class Fronts(Factors):
    """For each level, this holds the factors C of the own blocks, and C⁻¹ times their couplings."""

    def __init__(self, matrix: Sparse) -> None:
        analysis = dissect(matrix._graph)
        self.matrix = matrix
        self.shapes = analysis.shapes
        # Where XLA honours it, the barrier keeps the compiler from folding work on the tables.
        self.tables = tables = lax.optimization_barrier(analysis.tables)
        diagonal, edges = matrix._entries()
        values = jnp.concatenate([diagonal, edges, edges.conj(), jnp.ones(1, edges.dtype)])
        lengths = np.cumsum([shape.fronts * shape.own * shape.size for shape in self.shapes])
        panels = (
            jnp.zeros(lengths[-1], values.dtype)
            .at[tables.slots]
            .add(take_rows(values, tables.sources), indices_are_sorted=True, unique_indices=True)
        )

        self.levels: list[tuple[Array, Array]] = []
        update = jnp.zeros(())
        for k, flat in enumerate(jnp.split(panels, lengths[:-1])):
            count, own, _ = self.shapes[k]
            panel = flat.reshape(count, own, -1)
            rest = jnp.zeros((), flat.dtype)
            if k:
                where = tables.links[k - 1].in_child
                panel += _merged(update, where[..., :own], where)
                rest = _merged(update, where[..., own:], where[..., own:])
            factor, couplings = eliminate(panel[..., :own], panel[..., own:])
            update = rest - couplings.mT.conj() @ couplings
            self.levels.append((factor, couplings))

    def roots(self) -> Array:
        diagonals = (jnp.diagonal(factor, axis1=1, axis2=2) for factor, _ in self.levels)
        return jnp.concatenate([each.real.ravel() for each in diagonals])

    def slack(self) -> Array:
        rows = []
        passed = jnp.zeros(())
        for k, level in enumerate(lax.stop_gradient(self.levels)):
            moduli = jnp.abs(jnp.concatenate([level[0].mT, level[1]], 2))
            own = self.shapes[k].own
            rounding = _roundings(self.shapes, own, moduli.dtype) * unit_roundoff(level[0])
            sums = moduli.mT @ (rounding * moduli.sum(axis=2, keepdims=True))
            sums += self._from_children(k, passed)
            rows.append(sums[:, :own])
            passed = sums[:, own:]
        return self._by_node(rows)[:, 0]

    def divide(self, b: Array) -> Array:
        nodes = self.tables.nodes
        inverses = self._inverses
        lengths = np.cumsum([shape.fronts * shape.own for shape in self.shapes])
        owned = jnp.split(take_rows(jnp.pad(b, ((0, 1), (0, 0))), nodes), lengths[:-1])
        parts = []
        passed = jnp.zeros(())
        for k, (count, own, boundary) in enumerate(self.shapes):
            front = jnp.pad(owned[k].reshape(count, own, -1), ((0, 0), (0, boundary), (0, 0)))
            front += self._from_children(k, passed)
            parts.append(inverses[k].mT.conj() @ front[:, :own])
            passed = front[:, own:] - self.levels[k][1].mT.conj() @ parts[k]
        outer = jnp.zeros_like(passed)
        for k in reversed(range(len(parts))):
            parts[k] = inverses[k] @ (parts[k] - self.levels[k][1] @ outer)
            if k:
                front = jnp.concatenate([parts[k], outer], axis=1)
                outer = take_rows(front.reshape(-1, b.shape[1]), self._in_parents(k - 1))
        return self._by_node(parts)

    def invert(self, top: Array) -> tuple[Sparse, Array]:
        outer = jnp.zeros((1, 1, 1), self.matrix.dtype)
        inherited = jnp.zeros(1, top.dtype)
        panels: list[Array] = []
        errors: list[Array] = []
        for k in reversed(range(len(self.levels))):
            factor, couplings = self.levels[k]
            shape = self.shapes[k]
            solved = divide_by_adjoint(factor, jnp.concatenate([identities(factor), couplings], 2))
            inner, across, rounding = takahashi(jnp, solved, outer, shape.size)
            inherited += lax.stop_gradient(rounding(top))
            panel = jnp.concatenate([inner, across], axis=2)
            panels.insert(0, panel.ravel())
            errors.insert(0, jnp.repeat(inherited, shape.own)[:, None])
            if k:
                below = jnp.concatenate([across.mT.conj(), outer], axis=2)
                whole = jnp.concatenate([panel, below], axis=1).ravel()
                rows, columns = self._in_parents(k - 1), self.tables.links[k - 1].in_parent
                outer = take_rows(whole, rows[:, :, None] * shape.size + columns[:, None])
                inherited = jnp.repeat(inherited, len(outer) // shape.fronts)
        stored = take_rows(jnp.concatenate(panels), self.tables.lower)
        diagonal, edges = jnp.split(stored, self.matrix.grid)
        edges = jnp.where(self.tables.mirrored, edges.conj(), edges)
        return self.matrix._with(_main=diagonal.real, _lower=edges), self._by_node(errors)[:, 0]

    def prepare_to_divide(self) -> None:
        self._inverses = [inverse_adjoint(factor) for factor, _ in self.levels]

    def _from_children(self, level: int, passed: Array) -> Array | int:
        """Return for each row of the fronts, the sum of what their children hold for it."""
        if level == 0:
            return 0
        where = self.tables.links[level - 1].in_child
        flat = passed.reshape(-1, passed.shape[2])
        places = _starts(where, passed.shape[1]) + where
        return functools.reduce(jnp.add, (take_rows(flat, p) for p in jnp.unstack(places, axis=1)))

    def _in_parents(self, level: int) -> Array:
        """Return where the boundaries of a level lie among all the rows of the next one."""
        child, parent = self.shapes[level : level + 2]
        parents = jnp.arange(child.fronts, dtype=jnp.int32) // (child.fronts // parent.fronts)
        return parents[:, None] * parent.size + self.tables.links[level].in_parent

    def _by_node(self, owned: list[Array]) -> Array:
        rows = jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in owned])
        return take_rows(rows, self.tables.places)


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
    return length * jnp.arange(count * children, dtype=jnp.int32).reshape(count, children, 1)


def _merged(updates: Array, rows: Array, columns: Array) -> Array:
    """These rows and columns of the sum of the children's Schur complements."""
    size = updates.shape[-1]
    rows = (_starts(rows, size) + rows) * size
    each = (
        take_rows(updates.ravel(), rows[:, r, :, None] + columns[:, r, None])
        for r in range(rows.shape[1])
    )
    return functools.reduce(jnp.add, each)
