"""A subspace with an orthonormal basis, whose vectors may each live on one group of rows."""

from typing import Self

import equinox as eqx
import numpy as np

from jaxdecay._arrays import xp
from jaxdecay._core.rounding import unit_roundoff
from jaxdecay._types import AnyArray, Values

CHUNK = 16  # rows that one stage of a sum adds up, which bounds its rounding


class Subspace(eqx.Module):
    """The span of the pieces of `basis`, of shape (n, k), on the rows of each label.

    Those pieces are orthonormal, or 0, to within the `defect`. So a thousand components of a graph
    take one column; a basis of several columns has one group. Stage s of a sum over each group
    adds row i into row `stages[s][i]`.
    """

    basis: Values
    defect: Values
    labels: AnyArray
    stages: list[AnyArray]
    groups: int = eqx.field(static=True)

    @classmethod
    def of(cls, basis: Values, defect: Values, labels: np.ndarray) -> Self:
        groups = int(labels.max()) + 1
        owners = labels
        stages: list[AnyArray] = []
        while not stages or owners.size > groups:
            order = np.argsort(owners, kind="stable")
            counts = np.bincount(owners)
            chunks = -(-counts // CHUNK)
            ranks = np.empty(owners.size, int)
            ranks[order] = np.arange(owners.size) - np.repeat(np.cumsum(counts) - counts, counts)
            stages.append(((np.cumsum(chunks) - chunks)[owners] + ranks // CHUNK).astype(np.int32))
            owners = np.repeat(np.arange(groups), chunks)
        return cls(basis, defect, labels.astype(np.int32), stages, groups)

    def reordered(self, order: np.ndarray) -> Self:
        """The same subspace, with its rows in this order."""
        stages = [self.stages[0][order], *self.stages[1:]]
        return type(self)(self.basis[order], self.defect, self.labels[order], stages, self.groups)

    def inner_products(self, left: Values, right: Values) -> Values:
        """left* right over the rows of each group; of shape (groups, k, columns of `right`)."""
        if left.shape[1] > 1:
            return _chunked_product(left, right)[None]
        terms = left.conj()[:, :, None] * right[:, None, :]
        counts = [*map(len, self.stages[1:]), self.groups]
        for stage, count in zip(self.stages, counts, strict=True):
            terms = xp.zeros((count, *terms.shape[1:]), terms.dtype).at[stage].add(terms)
        return terms

    def combined(self, vectors: Values, weights: Values) -> Values:
        """The product of each group's rows of `vectors` with that group's matrix of `weights`."""
        if vectors.shape[1] > 1:
            return vectors @ weights[0]
        return vectors * weights[self.labels, 0]

    def coefficients(self, x: Values) -> Values:
        """Z*x for a block; of shape (groups, k, columns)."""
        return self.inner_products(self.basis, x)

    def part_of(self, x: Values) -> Values:
        """ZZ*x, for a block."""
        return self.combined(self.basis, self.coefficients(x))

    @property
    def roundings(self) -> int:
        """x − `part_of`(x) errs by at most so many unit roundoffs of ‖x‖, besides the defect."""
        count = self.basis.shape[1]
        first_stage = max(count, CHUNK)
        return count * (first_stage + CHUNK * (len(self.stages) - 1) + count + 4)

    @property
    def rounding(self) -> Values:
        """All of that error."""
        return self.roundings * unit_roundoff(self.basis) + 2 * self.defect


def _chunked_product(left: Values, right: Values) -> Values:
    """left* right, summed in stages. Its partial sums take no more memory than `right`."""

    def in_chunks(x: Values, rows: int) -> Values:
        padding = [(0, -len(x) % rows)] + [(0, 0)] * (x.ndim - 1)
        return xp.pad(x, padding).reshape(-1, rows, *x.shape[1:])

    rows = max(left.shape[1], CHUNK)
    sums = in_chunks(left, rows).mT.conj() @ in_chunks(right, rows)
    while len(sums) > 1:
        sums = in_chunks(sums, min(len(sums), CHUNK)).sum(axis=1)
    return sums[0]
