"""A subspace with an orthonormal basis, whose vectors may each live on one group of rows."""

from types import ModuleType
from typing import Self

import equinox as eqx
import numpy as np

from jaxdecay._rounding import unit_roundoff
from jaxdecay._types import AnyArray, Values
from jaxdecay.operators.convert import added_at

CHUNK = 16  # rows that one stage of a sum adds up, which bounds its rounding


class Subspace(eqx.Module):
    """The span of the pieces of `basis`, of shape (n, k), on the rows of each label.

    Those pieces are orthonormal, or 0, to within the `defect`. So a thousand components of a graph
    take one column. Stage s of a sum over each group adds row i into row `stages[s][i]`.
    """

    basis: Values
    defect: Values
    labels: AnyArray
    stages: list[AnyArray]
    groups: int = eqx.field(static=True)

    @classmethod
    def of(cls, basis: Values, defect: Values, labels: np.ndarray) -> Self:
        groups, owners = int(labels.max()) + 1, labels
        stages: list[AnyArray] = []
        while not stages or owners.size > groups:
            order, counts = np.argsort(owners, kind="stable"), np.bincount(owners)
            chunks, ranks = -(-counts // CHUNK), np.empty(owners.size, int)
            ranks[order] = np.arange(owners.size) - np.repeat(np.cumsum(counts) - counts, counts)
            stages.append(((np.cumsum(chunks) - chunks)[owners] + ranks // CHUNK).astype(np.int32))
            owners = np.repeat(np.arange(groups), chunks)
        return cls(basis, defect, labels.astype(np.int32), stages, groups)

    def coefficients(self, xp: ModuleType, x: Values) -> Values:
        """Z*x for a block; of shape (groups, k, columns)."""
        terms = self.basis.conj()[:, :, None] * x[:, None, :]
        counts = [*map(len, self.stages[1:]), self.groups]
        for stage, count in zip(self.stages, counts, strict=True):
            terms = added_at(xp, xp.zeros((count, *terms.shape[1:]), terms.dtype), stage, terms)
        return terms

    def part_of(self, xp: ModuleType, x: Values) -> Values:
        """ZZ*x, for a block."""
        return (self.basis[:, :, None] * self.coefficients(xp, x)[self.labels]).sum(axis=1)

    @property
    def roundings(self) -> int:
        """x − `part_of`(x) errs by at most so many unit roundoffs of ‖x‖, besides the defect."""
        count = self.basis.shape[1]
        return count * (CHUNK * len(self.stages) + count + 4)

    @property
    def rounding(self) -> Values:
        """All of that error."""
        return self.roundings * unit_roundoff(self.basis) + 2 * self.defect
