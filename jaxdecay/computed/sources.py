"""Profiles of a computed f(A): from all its columns, from solves on patches, or from `truncate`.

Each gives that of the columns. They raise `OutOfReachError` where they cannot serve.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.kernels import kernel
from jaxdecay._jax.tracing import is_traced
from jaxdecay._types import Tol, Values
from jaxdecay.bounds.reduction import sum_of
from jaxdecay.computed.entries import by_entry
from jaxdecay.computed.profiles import Profile, greatest_of, of_block, of_entries
from jaxdecay.functions.base import Function
from jaxdecay.operators import KroneckerSum, Operator
from jaxdecay.operators.neighbourhoods import Box, Geometry
from jaxdecay.operators.pair import ComplexPair
from jaxdecay.values.choice import solve
from jaxdecay.values.patches.plan import NAME, patches_for
from jaxdecay.values.patches.solves import CLUSTER
from jaxdecay.values.rational.terms import as_terms
from jaxdecay.values.request import Request
from jaxdecay.values.route import warn_if_long
from jaxdecay.values.targets import Truncated
from jaxdecay.values.tolerance import Tolerance

BLOCK_ENTRIES = 2**22
OVERRUN = 3  # work that has begun is dropped only past this multiple of the budget
CURE = 'Raise tol, or use method="a-priori".'


def by_columns(
    f: Function, A: Operator, geometry: Geometry, by_sums: bool, budget: float
) -> Profile:
    """Compute every entry, with its own error. Traced values must fit one block."""
    n = A.shape[0]
    clusters = (
        [geometry.whole] if n * n <= BLOCK_ENTRIES else geometry.clusters(-(-BLOCK_ENTRIES // n))
    )

    def of_cluster(columns: Box) -> list[Array]:
        spread = np.ix_(*(part.astype(np.int32) for part in (*geometry.whole, *columns)))
        entries = A._flat_index(spread[: len(columns)]), A._flat_index(spread[len(columns) :])
        bounds = by_entry(f, A._flattened(), *entries, None, budget / len(clusters)).bounds
        return _tables(bounds, geometry, geometry.whole, columns, by_sums)

    return Profile(greatest_of(map(of_cluster, clusters)), None)


def by_patches(
    f: Function, A: Operator, geometry: Geometry, by_sums: bool, tol: float, budget: float
) -> Profile:
    """Solve for a sum of fractions, a patch at a time, so that f(A) is never held."""
    request = Request(f, A._flattened(), Tolerance(tol, None, abs))
    patches = patches_for(request, as_terms(f._specialised()), geometry, tol, budget)
    warn_if_long(NAME, patches.seconds(), CURE)
    patches.budget *= OVERRUN
    for _ in range(2):
        pieces = patches.pieces()
        beyond = greatest_of(
            _tables(p.values, geometry, p.rows, p.columns, by_sums) for p in pieces
        )
        if patches.error() <= tol:
            break
    return Profile(beyond, patches.error())


def by_truncating(
    f: Function,
    A: Operator,
    geometry: Geometry,
    by_sums: bool,
    tol: Tol,
    budget: float,
    degree: int | None = None,
) -> Profile:
    """Read it off a sparse f(A). A line's sum errs by at most √n times the 2-norm's error."""
    flat = A._flattened()
    if isinstance(flat, KroneckerSum) and len(flat.factors) == 1:
        flat = flat.factors[0]._carrying(**flat._claims)
    spread = math.sqrt(A.shape[0]) if by_sums else 1.0
    tolerance = Tolerance(None if tol is None else tol / spread, None, abs)
    request = Request(f, flat, tolerance, degree=degree, needs_polynomial=True, budget=budget)
    target = Truncated("2" if by_sums else "max", None)
    target.cure = CURE
    value, error = solve(request, target)
    if is_traced(value):
        return Profile(_of_traced(value, A, by_sums), _scaled(error, spread))
    blocks = _blocks(scipy.sparse.csc_array(value.to_scipy()), geometry)
    beyond = greatest_of(
        _tables(x, geometry, rows, columns, by_sums) for x, rows, columns in blocks
    )
    return Profile(beyond, _scaled(error, spread))


def _tables(
    values: Values, geometry: Geometry, rows: Box, columns: Box, by_sums: bool
) -> list[Array]:
    offsets = geometry.offsets(rows, columns)
    return of_block(values, offsets, tuple(int(table.max()) + 1 for table in offsets), by_sums)


def _blocks(matrix: scipy.sparse.csc_array, geometry: Geometry) -> Iterator[tuple]:
    """Yield each cluster's columns, dense on a box around it, where a graph is searched."""
    for columns in geometry.clusters(CLUSTER):
        block = matrix[:, geometry.flat(columns)].tocoo()
        rows = geometry.reaching(columns, np.unravel_index(np.unique(block.row), geometry.grid))
        points = geometry.flat(rows)
        dense = np.zeros((points.size, block.shape[1]), block.dtype)
        dense[np.searchsorted(points, block.row), block.col] = block.data
        yield dense, rows, columns


def _of_traced(value: Operator | ComplexPair, A: Operator, by_sums: bool) -> list[Array]:
    """The pattern is static. Both parts of a complex result have it."""
    parts = [value.real, value.imag] if isinstance(value, ComplexPair) else [value]
    listed = [part._coordinates() for part in parts]
    n, rows, columns, _ = listed[0]
    moduli = sum_of(xp.abs(each.values) for each in listed)
    ends = (np.unravel_index(end, A.grid) for end in (rows, columns))
    axes = A._slabs(together=False) or A._factors()
    offsets = [np.maximum(axis._offsets(i, j), 0) for axis, i, j in zip(axes, *ends, strict=True)]
    return [of_entries(moduli, columns, x, n, int(x.max()) + 1, by_sums) for x in offsets]


@kernel()
def _scaled(error: Array, factor: float) -> Array:
    return error * (1.001 * factor)
