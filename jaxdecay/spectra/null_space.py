"""Finding and checking the null space of a semidefinite matrix.

With P the projection off it, every result is that of P M P, which is within `distance` of M.
Doubling the diagonal in one row for each null vector *grounds* the matrix. The grounded one, G, is
definite just if that was the whole null space, and then, with α what was added,

    M⁺ = P G⁻¹ P,     pdet M = det G / (Πα |det Z_g|²),     λ₊(M) ≥ λmin(G).
"""

import contextlib
import functools
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import DTypeLike
from scipy.sparse import csgraph

from jaxdecay._arrays import lax, on_host, xp
from jaxdecay._core.checks import AS_OPERATOR, all_ok, check_size, require
from jaxdecay._core.kernels import compiled, kernel, on_device
from jaxdecay._core.numerics import binary_scale, eps, is_single, real_dtype
from jaxdecay._core.rounding import summing_error, tree_sum, unit_roundoff
from jaxdecay._jax.batching import unbatched_on_cpu
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.double import in_double
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._jax.tracing import frozen, host_value, is_traced
from jaxdecay._types import Flag, Interval, Values
from jaxdecay.factor import assembly
from jaxdecay.functions.base import Function
from jaxdecay.functions.sufficiency import Suffices
from jaxdecay.operators import Banded, KroneckerSum, Matrix, Operator
from jaxdecay.operators.colouring import graph_of
from jaxdecay.operators.subspace import Subspace
from jaxdecay.spectra.attached import interval_of

SUMMING_ULPS = 4  # of the diagonal entry, for each term of a row that counts as summing to 0
SOLVER_ULPS = 32
MAX_SPLIT_BASIS = 2**26
NEARBY = 4  # times ‖MZ‖; half of it reaches P M P, and the rest M less its least eigenvalues


class Grounding(NamedTuple):
    """This holds what the diagonal gains, log(Πα |det Z_g|²) with its error, and the nullity."""

    added: Array
    log_factor: Array
    log_error: Array
    nullity: Array


class NullSpace:
    """This is the null space of an operator, which it holds as one `matrix`.

    It is `ok` if it is null. `ends` shows that it is whole.
    """

    def __init__(self, A: Operator) -> None:
        if not assembly.can_assemble(A):
            raise ValueError(f"{A!r} is past the size limit of on_range(), which assembles it.")
        self.matrix = assembly.assembled(A._bare())
        given = _given(A)
        self.may_move = is_traced(given)
        finite = self.matrix._check_entries()
        summing = assembly.assembly_error(frozen(A._bare()))
        find = _constants if given is None else functools.partial(_spanned, given)
        self.space, rows, pivots, residual, ok = find(self.matrix)
        self.ok = all_ok(finite, ok)
        self.distance = _distance(residual, summing)
        self.grounding: Grounding = _grounding(self.matrix, rows, pivots, self.ok)

    @functools.cached_property
    def grounded(self) -> Matrix:
        total = self.matrix + Banded._unchecked(self.grounding.added)
        assert isinstance(total, Matrix)
        return total

    @functools.cached_property
    def space_for_slopes(self) -> Subspace:
        """The space, with a column for each vector if a stored zero joins two of its groups.

        A derivative in that entry couples them, so they cannot share one.
        """
        labels = np.asarray(self.space.labels)
        if self.space.groups == 1 or is_traced(frozen(self.matrix)):
            return self.space
        graph = graph_of(self.matrix)
        if (labels[graph.rows] == labels[graph.columns]).all():
            return self.space
        basis = host_value(self.space.basis)
        null_groups = np.unique(labels[basis[:, 0] != 0])
        check_size(
            labels.size * null_groups.size,
            "A derivative in the stored zeros between the components",
            "Leave those zeros out, by Sparse.from_matrix(A.to_scipy()).",
            MAX_SPLIT_BASIS,
        )
        columns = basis * (labels[:, None] == null_groups) if null_groups.size else basis
        return Subspace.of(on_device(columns), self.space.defect, np.zeros_like(labels))

    def ends(self, f: Function) -> Interval:
        """Return an interval above 0 for the other eigenvalues, which suits f.

        If there is none: an error, or NaN.
        """
        f, grounded = frozen((f, self.grounded))
        if is_traced(grounded) and is_single(grounded.dtype):
            found = _ends_in_double(grounded, f)
        else:
            found = interval_of(grounded, Suffices(f, grounded.dtype, is_definite=True))
        lo, hi, clear = _moved(found, self.distance)
        ok = require(clear, lambda: refusal(float(lo), float(hi), lo.dtype))
        return Interval(poison(lo, ok), poison(hi, ok))


@compiled()
def _ends_in_double(grounded: Matrix, f: Function) -> Interval:
    """The least eigenvalue of a grounded matrix falls with n, below float32's rounding."""

    def certify(matrix: Matrix) -> Interval:
        lo, hi = interval_of(matrix, Suffices(f, grounded.dtype, is_definite=True))
        return Interval(lo.astype(np.float32), hi.astype(np.float32))  # `_moved` rounds outward

    return in_double(certify, grounded)


def refusal(least: float, size: float, dtype: DTypeLike) -> str:
    """Say why the least eigenvalue outside the null space, about `least`, will not do."""
    if least < -(eps(dtype) ** 0.5) * size:
        return (
            f"on_range() needs a semidefinite matrix, but this one is indefinite: it has an "
            f"eigenvalue near {least:.6g} or below. Check its sign, or drop on_range()."
        )
    return (
        f"That is not the whole null space: a further eigenvalue, near {least:.3g}, cannot be told "
        f"from 0 in {np.dtype(dtype)}. Give all of it with A.with_null_space(Z); by default it is "
        f"only the constants on each component whose rows sum to 0. {AS_OPERATOR}"
    )


Found = tuple[Subspace, Values, Values, Values, Flag]  # with its rows to ground, |pivots|², ‖MZ‖


def _given(A: Operator) -> Array | None:
    """Return the caller's vectors.

    Beside those of one Kronecker factor, another's are the constants.
    """
    if "null" in A._claims:
        return A._claims["null"].vectors
    claims = [factor._claims.get("null") for factor in A._factors()]
    if not isinstance(A, KroneckerSum) or not any(claims):
        return None
    return _kronecker(
        [
            np.ones(n, np.float32) if c is None else c.vectors
            for c, n in zip(claims, A.grid, strict=True)
        ]
    )


@kernel()
def _kronecker(bases: list[Values]) -> Array:
    return functools.reduce(xp.kron, [Z.reshape(len(Z), -1) for Z in bases])


def _constants(matrix: Matrix) -> Found:
    """A stored zero is no edge, if that can be seen."""
    n = matrix.shape[0]
    fixed = frozen(matrix)
    edges = graph_of(fixed).adjacency if is_traced(fixed) else fixed.to_scipy() != 0
    labels = csgraph.connected_components(edges, directed=False)[1]
    order = np.lexsort((-np.diff(scipy.sparse.csr_array(edges).indptr), labels))
    hubs = order[np.unique(labels[order], return_index=True)[1]]
    ones = on_device(np.ones((n, 1), real_dtype(matrix.dtype)))
    sums = _traced_row_sums(fixed, ones) if is_traced(fixed) else _image(fixed, ones)
    basis, pivots, residual = _flagged(
        sums, fixed, labels, np.bincount(labels), terms=matrix._row_terms()
    )
    return (
        Subspace.of(basis, on_device(np.asarray(2 * eps(basis), real_dtype(basis))), labels),
        hubs,
        pivots,
        residual,
        True,
    )


@kernel("terms")
def _flagged(
    sums: Array, matrix: Matrix, labels: Values, sizes: Values, terms: int
) -> tuple[Array, Array, Array]:
    diagonal = matrix._diagonal()
    off = (sums[:, 0] > SUMMING_ULPS * (terms + 2) * eps(diagonal) * xp.abs(diagonal)).astype(
        sums.dtype
    )
    null = xp.zeros(sizes.size, sums.dtype).at[labels].add(off) == 0
    pivots = xp.where(null, 1 / sizes.astype(sums.dtype), 0).astype(sums.dtype)
    # ‖MZ‖ is the largest root mean square of a null component's row sums.
    sums = xp.where(null[labels], sums[:, 0], 0)
    peak = max_or_nan(sums)
    shares = xp.maximum(sums / xp.where(peak > 0, peak, 1), eps(sums)) ** 2
    mean_squares = xp.zeros_like(pivots).at[labels].add(shares) * pivots
    raised = mean_squares.max() * (1 + 2 * (labels.size + 8) * eps(sums))
    is_summed_well = labels.size * eps(sums) < 1 / 4
    residual = peak * xp.sqrt(xp.minimum(raised, 1)) if is_summed_well else peak
    return xp.sqrt(pivots)[labels, None].astype(matrix.dtype), pivots, residual


def _spanned(Z: Array, matrix: Matrix) -> Found:
    with contextlib.nullcontext() if is_traced(Z) else jax.enable_x64(True):
        basis, defect, rows, pivots, independent = _orthonormal(Z, dtype=matrix.dtype)
    ok = require(independent, lambda: "The columns of Z are dependent, or 0; leave those out.")
    residual, size, null = _is_null(_image(*frozen((matrix, basis))), frozen(matrix))

    def not_null() -> str:
        return (
            f"Z is not in the null space: the residual ‖AZ‖ is {host_value(residual):.3g} for "
            f"orthonormal columns, beside a diagonal of up to {host_value(size):.3g}. Correct Z."
        )

    space = Subspace.of(basis, frozen(defect), np.zeros(len(Z), int))
    return space, rows, pivots, residual, all_ok(ok, require(null, not_null))


@kernel("dtype")
def _orthonormal(Z: Array, dtype: DTypeLike) -> tuple[Array, ...]:
    """Orthonormalise the columns of Z; on the host, in double precision.

    Returns:
        The basis.
        A bound on its departure from orthonormality.
        The rows that pivoting picks.
        Their squared pivots.
        Whether Z has full rank.
    """
    real = real_dtype(dtype)
    dtype = np.result_type(dtype, np.complex64 if Z.dtype.kind == "c" else real)
    wide = np.result_type(dtype, float) if on_host() else dtype
    Z = Z.reshape(len(Z), -1)
    Z = (Z / (xp.abs(Z).max(axis=0) + np.finfo(Z.dtype).tiny)).astype(wide)
    basis, triangle = unbatched_on_cpu(xp.linalg.qr)(Z)
    basis = basis.astype(dtype).astype(wide)
    whole = Subspace.of(basis, 0.0, np.zeros(len(Z), int))
    count = basis.shape[1]
    misfit = xp.abs(frozen(whole.coefficients(basis)[0]) - xp.eye(count, dtype=wide))
    defect = misfit.sum() + whole.rounding
    rows, pivots = _pivoted_rows(basis)
    independent = (xp.abs(triangle.diagonal()) > 64 * eps(Z) * xp.linalg.norm(Z, axis=0)).all()
    return basis.astype(dtype), defect.astype(real), rows, pivots.astype(real), independent


def _pivoted_rows(basis: Values) -> tuple[Values, Values]:
    """Return the rows that Gram–Schmidt with pivoting picks, and their squared pivots."""
    count = basis.shape[1]

    def pick(state: tuple[Values, Values], _: None) -> tuple[tuple, tuple]:
        remaining, projector = state  # the rows' squared lengths off the span of those picked
        row = remaining.argmax()
        direction = basis[row] @ projector @ projector  # twice, against cancellation
        pivot = (direction * direction.conj()).real.sum()
        remaining = remaining - xp.abs(frozen(basis @ direction.conj())) ** 2 / frozen(pivot)
        return (remaining, projector - xp.outer(direction.conj(), direction) / pivot), (row, pivot)

    state = (xp.abs(frozen(basis)) ** 2).sum(axis=1), xp.eye(count, dtype=basis.dtype)
    return lax.scan(pick, state, length=count)[1]


def _image(matrix: Matrix, Z: Array) -> Array:
    """Return a bound on |MZ|, entry by entry. On the host, its own rounding is next to nothing."""
    if is_traced(matrix, Z):
        return _traced_image(matrix, Z)
    M = matrix.to_scipy()
    wide = np.asarray(Z).astype(np.result_type(Z.dtype, np.longdouble))
    rounding = (np.diff(M.indptr)[:, None] + 2) * unit_roundoff(wide) * (abs(M) @ abs(wide))
    return on_device((1.001 * (abs(M @ wide) + rounding)).astype(real_dtype(matrix.dtype)))


@compiled()
def _traced_image(matrix: Matrix, Z: Array) -> Array:
    sizes = matrix._edge_moduli()(xp.abs(Z)) + xp.abs(matrix._diagonal()[:, None] * Z)
    image = matrix._product()(Z)
    return xp.abs(image) + (matrix._row_terms() + 1) * unit_roundoff(image) * sizes


@compiled()
def _traced_row_sums(matrix: Matrix, ones: Array) -> Array:
    """Return a bound on |M1| whose rounding does not grow with a hub's degree.

    The entries are split into multiples of one small unit, which add exactly, and remainders.
    """
    unit = 2 * eps(ones) * binary_scale(matrix._row_sum())
    coarse = jax.tree.map(lambda x: xp.round(x / unit) * unit, matrix)
    remainder = jax.tree.map(xp.subtract, matrix, coarse)
    sizes = remainder._edge_moduli()(ones) + xp.abs(remainder._diagonal())[:, None]
    sums = lax.optimization_barrier(coarse._product()(ones)) + remainder._product()(ones)
    flushed = 2 * matrix._row_terms() * np.finfo(ones.dtype).tiny * (matrix._radii() > 0)[:, None]
    split = 1.001 * xp.abs(sums) + (matrix._row_terms() + 1) * unit_roundoff(sums) * sizes
    return xp.fmin(split + flushed, _traced_image(matrix, ones))


@kernel()
def _is_null(image: Array, matrix: Matrix) -> tuple[Array, Array, Array]:
    peak = max_or_nan(image) + np.finfo(image.dtype).tiny
    size = max_or_nan(xp.abs(matrix._diagonal()))
    residual = 1.001 * peak * xp.sqrt(((image / peak) ** 2).sum())
    # A small row may miss 0 by a share of itself, and by an eigensolver's rounding of the largest.
    share = 4 * eps(size) ** (2 / 3)
    by_row = share * xp.abs(matrix._diagonal()) + SOLVER_ULPS * eps(size) * size
    return residual, size, (residual <= share * size) & (image <= by_row[:, None]).all()


@kernel()
def _distance(residual: Array, summing: Array) -> Array:
    return (NEARBY * (residual + summing)).astype(residual.dtype)


@kernel()
def _grounding(matrix: Matrix, rows: Array, pivots: Array, ok: Flag) -> Grounding:
    """A zero pivot marks a group that is not null. Each sum on the diagonal is exact."""
    diagonal = frozen(matrix._diagonal())
    used = pivots > 0
    largest = xp.where((diagonal != 0).any(), xp.abs(diagonal).max(), 1)
    amounts = xp.where(diagonal[rows] > 0, diagonal[rows], largest).astype(diagonal.dtype)
    logs = xp.where(used, xp.log(amounts) + xp.log(xp.where(used, pivots, 1)), 0)
    sizes = xp.where(used, xp.abs(xp.log(amounts)) + xp.abs(logs) + 8, 0)
    added = xp.zeros_like(diagonal).at[rows].add(xp.where(used, amounts, 0))
    error = (summing_error(logs) + 4 * eps(logs)) * frozen(sizes).sum()
    spoiled = xp.where(ok, 0, xp.nan).astype(diagonal.dtype)
    return Grounding((added + spoiled)[None], tree_sum(logs), error, used.sum())


@kernel()
def _moved(ends: Interval, distance: Array) -> tuple[Array, Array, Array]:
    lo = ends.lo * (1 - 2 * eps(ends.lo)) - distance
    hi = ends.hi * (1 + 2 * eps(ends.lo)) + distance
    return lo, hi, lo > 0
