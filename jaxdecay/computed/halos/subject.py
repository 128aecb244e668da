"""What all the tiles of one call share. Each part is worked out when it is first needed."""

import contextlib
import dataclasses
import functools

import numpy as np
import scipy.sparse

from jaxdecay._core import costs
from jaxdecay._jax.tracing import is_traced
from jaxdecay._types import Interval, Tol
from jaxdecay.computed.halos.differences import columns_of
from jaxdecay.computed.halos.reach import Reach
from jaxdecay.computed.majorant import Majorant
from jaxdecay.functions.base import Function
from jaxdecay.functions.on_range import range_part
from jaxdecay.functions.sufficiency import Suffices
from jaxdecay.operators.base import Operator
from jaxdecay.operators.blocks import Blocks
from jaxdecay.operators.neighbourhoods import Geometry
from jaxdecay.operators.pencil import Pencil
from jaxdecay.spectra.attached import interval_of, pinned
from jaxdecay.values.request import Request
from jaxdecay.values.result import Approximation
from jaxdecay.values.tolerance import Tolerance


@dataclasses.dataclass
class Local:
    """f and A, for local solves."""

    f: Function
    A: Operator

    @functools.cached_property
    def turned(self) -> Operator:
        """Its columns are the rows of A."""
        return self.A._turned()

    @functools.cached_property
    def geometry(self) -> Geometry:
        return Geometry(self.turned)

    @property
    def of_block(self) -> Function:
        """A block has no null space."""
        return range_part(self.f) if self.f._mentions_range() else self.f

    @functools.cached_property
    def is_exact(self) -> bool:
        """Known values show that nothing cancels."""
        return (
            not self.f._mentions_range()
            and Majorant.is_exact(self.f, self.A)
            and bool(self.majorant)
        )

    @functools.cached_property
    def majorant(self) -> Majorant | None:
        if not self.f._mentions_range() and Majorant.exists(self.f, self.A):
            with contextlib.suppress(ValueError):
                return Majorant.of(self.f, self.A)
        return None

    @functools.cached_property
    def ends(self) -> Interval:
        """For a Hermitian A. Where nothing cancels, the comparison matrix is similar to it."""
        if self.is_exact and self.majorant and not is_traced(self.A):
            return interval_of(self.majorant.C)
        suffices = Suffices(self.of_block, self.A.dtype, may_solve=True)
        return interval_of(self.A._flattened(), None if is_traced(self.A) else suffices)

    @functools.cached_property
    def reach(self) -> Reach | None:
        if not self.A._is_hermitian or self.f._mentions_range() or isinstance(self.A, Pencil):
            return None
        return Reach.of(self.f, self.ends, self.geometry)

    def within_ends(self, block: Operator) -> Operator:
        """Return a block with the whole matrix's interval, if f allows all of that."""
        return pinned(block, self.ends) if self.reach else block

    @functools.cached_property
    def rows(self) -> scipy.sparse.csr_array:
        """The pattern of a known A."""
        return sum(map(abs, self._matrices))

    @functools.cached_property
    def _matrices(self) -> list[scipy.sparse.csr_array]:
        parts = [self.A.K, self.A.M] if isinstance(self.A, Pencil) else [self.A]
        return [part.to_scipy() for part in parts]

    @functools.cached_property
    def size(self) -> float:
        """A bound on ‖f(A)‖, for known values that have a `reach`."""
        A = self.within_ends(self.A._flattened())
        return Request(self.f, A, Tolerance(None, None, abs)).size

    def check(self) -> None:
        """Refuse a known f that A does not allow."""
        self.columns(np.arange(self.A.shape[0]), np.zeros(1, int), None)

    def columns(self, points: np.ndarray, own: np.ndarray, tol: Tol) -> Approximation:
        """Return some rows of f of the known block on these points."""
        places = np.searchsorted(points, own)
        if points.size == self.A.shape[0]:
            return columns_of(self.f, self.turned._flattened(), places, tol, costs.AFFORDABLE)
        parts = [Blocks.of(matrix, points).transposed().like(self.A) for matrix in self._matrices]
        block = Pencil(*parts) if parts[1:] else parts[0]
        return columns_of(self.of_block, self.within_ends(block), places, tol, costs.AFFORDABLE)
