"""Solves without symmetry that square nothing: by a dense inverse, or by elimination.

Each gives a result with a finite error only where its certificate holds.
"""

import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import lax, namespace_of, xp
from jaxdecay._core.kernels import compiled
from jaxdecay._core.numerics import binary_scale, eps, norm, tiny
from jaxdecay._core.rounding import unit_roundoff
from jaxdecay._jax.batching import unbatched_on_cpu
from jaxdecay._jax.extremes import max_or_nan, min_or_nan
from jaxdecay._jax.loops import batch_maximum
from jaxdecay._jax.tracing import frozen
from jaxdecay._types import Values
from jaxdecay.factor.comparison import errors_by_comparison
from jaxdecay.factor.elimination import TwoSided, eliminated
from jaxdecay.factor.refinement import refined
from jaxdecay.factor.traced import for_factoring
from jaxdecay.operators import Banded, NonHermitian
from jaxdecay.operators.convert import pack_bands
from jaxdecay.spectra import ends
from jaxdecay.spectra.traced_ends import start_vector
from jaxdecay.values.result import BlockResult
from jaxdecay.values.tolerance import MEASURED

REFINEMENTS = 2


def inverse_errors(A: Values, X: Values, slack: Values, x: Values, v: Values) -> Values:
    """Return a bound on each entry of A⁻¹v − x, or inf. X is any approximate inverse.

    With R = |I − XA| and y = |X||v − Ax|, the error e has e ≤ y + Re. So if Rw ≤ θw for some w > 0
    and θ < 1, then e ≤ y + Rw · max(y/w)/(1 − θ). The diagonal of A may be off by `slack`.
    """
    xp = namespace_of(A)
    n = len(A)
    rounding = (n + 6) * unit_roundoff(x)
    lost = 4 * n * np.finfo(x.dtype).tiny
    moduli = rounding * xp.abs(A) + slack * xp.eye(n, dtype=x.real.dtype)
    R = xp.abs(xp.eye(n, dtype=A.dtype) - X @ A) + xp.abs(X) @ moduli + lost
    residual = xp.abs(v - A @ x) + rounding * xp.abs(v) + moduli @ xp.abs(x) + lost
    y = MEASURED * (xp.abs(X) @ residual) + lost

    def by_weights(weights: Values) -> Values:
        image = MEASURED * (R @ weights) + lost
        contraction = max_or_nan(image / weights, axis=0)
        bound = y + image * (max_or_nan(y / weights, axis=0) / (1 - contraction))
        return xp.where((contraction < 1) & ~xp.isnan(bound), bound, xp.inf)

    own = y + R @ y
    general = xp.abs(X).sum(axis=1, keepdims=True)
    return MEASURED * xp.minimum(by_weights(own), by_weights(general / general.max()))


@compiled()
def by_dense_inverse(A: NonHermitian, shift: Array, slack: Array, v: Array) -> BlockResult:
    """Return (A + shift)⁻¹ v, for a matrix that is small enough to invert."""
    rows, columns = A._graph.arcs
    dense = xp.diag(A._main + shift).at[rows, columns].set(A._arcs, unique_indices=True)
    fixed = frozen(dense)
    per_row = 1 / binary_scale(fixed, axis=1)
    X = unbatched_on_cpu(xp.linalg.inv)(fixed * per_row[:, None]) * per_row
    X = xp.where(xp.isfinite(X), X, 0)

    def dividing(matrix: Array, inverse: Array) -> Callable[[object, Array], Array]:
        def divide(_: object, b: Array) -> Array:
            x = inverse @ b
            for _ in range(REFINEMENTS):
                x += inverse @ (b - matrix @ x)
            return x

        return divide

    b = v.astype(xp.result_type(dense, v))
    x = lax.custom_linear_solve(lambda x: dense @ x, b, dividing(fixed, X), dividing(fixed.T, X.T))
    by_entry = inverse_errors(fixed, X, slack, *frozen((x, b)))
    by_entry = xp.where((frozen(b) == 0).all(axis=0) & xp.isfinite(by_entry), 0, by_entry)
    by_column = xp.where(xp.isfinite(by_entry).all(axis=0), norm(by_entry, axis=0), xp.inf)
    return BlockResult(x, MEASURED * by_column, by_entry)


@compiled()
def by_elimination(
    A: NonHermitian, shift: Array, slack: Array, v: Array, least: Array | float | None
) -> BlockResult:
    """Return (A + shift)⁻¹ v. A number below the `least` singular value may be known.

    Otherwise it comes from diagonal dominance, or from a definite Hermitian part.
    """
    main = A._main + shift
    M = A._with(_main=main, _arcs=A._arcs.astype(main.dtype))
    fixed = frozen(M)
    divide = _divider(fixed)
    sides = fixed, fixed._transposed()
    row_sum = xp.maximum(*(side._row_sum() for side in sides))
    terms = max(side._row_terms() for side in sides)

    def solving(transposed: bool) -> Callable[[object, Array], tuple[Array, Array]]:
        product = sides[transposed]._product()

        def solve(_: object, b: Array) -> tuple[Array, Array]:
            def correction(r: Array) -> Array:
                return divide(r, transposed)

            return refined(lambda x: b - product(x), correction, b, row_sum, terms, REFINEMENTS)

        return solve

    def kept_finite(transposed: bool) -> Callable[[object, Array], Array]:
        """Another route may take over, so a failure here must not put NaN in its gradient."""
        return lambda _, b: xp.nan_to_num(solving(transposed)(_, b)[0], posinf=0, neginf=0)

    b = v.astype(xp.result_type(main, v))
    x = lax.custom_linear_solve(M._product(), b, kept_finite(False), kept_finite(True))
    given, found = frozen((b, x))
    moduli = jax.tree.map(xp.abs, fixed)._product()
    rounding = (terms + 4) * unit_roundoff(found) * (xp.abs(given) + moduli(xp.abs(found)))
    computed = xp.abs(given - fixed._product()(found))
    has_converged = max_or_nan(computed, axis=0) <= 8 * max_or_nan(rounding, axis=0)
    # Derivatives solve for other vectors, and v = 0 converges whatever the factors are.
    generic = start_vector(fixed._hermitian_part()).astype(main.dtype)[:, None]
    for transposed in (False, True):
        has_converged &= solving(transposed)(None, generic)[1]
    lost = (terms + 4) * tiny(row_sum) * (1 + row_sum) * (given != 0).any(axis=0)
    residual = computed + rounding + slack * xp.abs(found) + lost
    if least is None:
        ones = xp.ones((len(v), 1), main.dtype)
        weights = [xp.abs(divide(ones, transposed))[:, 0] for transposed in (False, True)]
        least = _least_singular_value(sides, weights, terms, row_sum) - slack
    error = xp.where((least > 0) & has_converged, MEASURED * norm(residual, 0) / least, xp.inf)
    edges = jax.tree.map(xp.abs, fixed._with(_main=0 * fixed._main))._product()
    diagonal = (xp.abs(fixed._main) * (1 - 4 * eps(row_sum)) - slack)[:, None]
    each = errors_by_comparison(
        residual, lambda r: divide(r.astype(main.dtype), False), diagonal, edges, terms
    )
    return BlockResult(x, error, xp.where(error < xp.inf, xp.minimum(error, each), error))


def _divider(M: NonHermitian) -> Callable[[Array, bool], Array]:
    """Return the map (b, transposed) ↦ M⁻¹b or M⁻ᵀb, roughly."""
    graph = M._graph.undirected[0]
    zeros = xp.zeros(graph.n, M._main.real.dtype)
    below, above = M._opposites()
    lower, upper = (M._as_hermitian(graph, zeros, side) for side in (below, above))
    position = for_factoring(lower)[1]
    order = slice(None) if position is None else np.argsort(position)
    if position is not None:
        rows = position[graph.rows]
        columns = position[graph.columns]
        places = np.maximum(rows, columns), np.minimum(rows, columns)
        width = lower._narrow_width()
        lower, upper = (
            Banded._unchecked(
                pack_bands(zeros, xp.where(rows > columns, *pair), *places, width=width)
            )
            for pair in ((below, above), (above, below))
        )
    factors = eliminated(TwoSided(M._main[order], lower, upper))

    def divide(b: Array, transposed: bool) -> Array:
        if xp.iscomplexobj(b) and M.dtype.kind != "c":
            return lax.complex(*xp.split(divide(xp.hstack([b.real, b.imag]), transposed), 2, 1))
        x = factors.divide(b[order], transposed)
        return x if position is None else x[position]

    return divide


def _least_singular_value(
    sides: tuple[NonHermitian, NonHermitian], weights: list[Array], terms: int, row_sum: Array
) -> Array:
    """Return a number below it, or 0. The `sides` are a matrix and its transpose.

    Dominance is as in `UnsymmetricSolver`. Besides, |x*Ax| is at least |x*Hx| and |x*Kx|.
    """
    M = sides[0]
    allowance = 2 * (terms + 4) * unit_roundoff(M._main)

    def margin(side: NonHermitian, weights: Array) -> Array:
        block = xp.stack([xp.ones_like(weights), weights / weights.max()], axis=1)
        own = (2 - allowance) * xp.abs(side._main)[:, None] * block
        lead = own - (1 + allowance) * jax.tree.map(xp.abs, side)._product()(block)
        return xp.fmax(xp.fmax(*min_or_nan(lead, axis=0)) - terms * tiny(lead), 0)

    rows, columns = map(margin, sides, weights)
    both = xp.sqrt(rows) * xp.sqrt(columns)
    dominance = xp.maximum(both, xp.maximum(rows, columns) / math.sqrt(M.shape[0]))
    H = M._hermitian_part()
    discs = [ends.by_discs(H), ends.by_discs(M._hermitian_part(imaginary=True))]
    least = xp.stack([xp.maximum(lo, -hi) for lo, hi in discs]).max() - 2 * eps(rows) * row_sum
    least = xp.fmax(dominance, least)
    if ends.can_factor(H):
        is_enough = ~batch_maximum(~(least > eps(least) ** 0.5 * row_sum) & ~xp.isnan(row_sum))
        lo, hi = ends.search_unless(is_enough, discs[0], H)
        least = xp.fmax(least, xp.maximum(lo, -hi) - 2 * eps(least) * row_sum)
    return 0.999 * least
