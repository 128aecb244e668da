"""How far the spectrum surely stays from a point, on each side."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import lax, namespace_of, vmap, xp
from jaxdecay._core.numerics import binary_scale, eps, real_dtype
from jaxdecay._jax.batching import unbatched_on_cpu
from jaxdecay._jax.derivatives import up_to_order
from jaxdecay._jax.rules import custom_jvp
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._jax.tracing import frozen, is_traced
from jaxdecay._types import AnyArray, Flag, SciPyMatrix, Values
from jaxdecay.factor import superlu
from jaxdecay.factor.squares import with_square
from jaxdecay.factor.traced import footprint, lies_above
from jaxdecay.operators import Matrix
from jaxdecay.spectra.known_ends import MANY_STEPS, ritz_estimates
from jaxdecay.spectra.search import Bracket, Search, Trial, accuracy_for, traced_trial
from jaxdecay.spectra.slopes import Squares, nearest_vector, quadratic

RETREATS = (1e-9, 1e-5, 3e-4, 3e-3, 3e-2, 0.3, 0.9)  # from an estimate, as shares of its distance
FILTER_STEPS = 1000


class Clearance(NamedTuple):
    """These are distances from the point, down and up: `sure` ones, and those to the eigenvalues.

    A sure distance that is not positive means that none could be certified.
    """

    sure: AnyArray
    nearest: AnyArray


def by_eigenvalues(factors: list[Values], terms: int, point: Values) -> Clearance:
    """Find the clearance for a Kronecker sum of dense matrices, with at most `terms` entries a row.

    If MV − VΛ = R, the eigenvalues of M are those of Λ to within 2‖R‖/σmin(V) (Kahan).
    """
    xp = namespace_of(factors[0])
    spectra = []
    error = 0.0
    size = xp.abs(frozen(point))
    for matrix in factors:
        if is_traced(matrix):
            values, vectors = unbatched_on_cpu(xp.linalg.eigh)(frozen(matrix))
            spectra.append(_perturbed(values, vectors, matrix))
        else:
            values, vectors = xp.linalg.eigh(matrix)
            spectra.append(values)
        matrix = frozen(matrix)
        n = len(matrix)
        row_sum = xp.abs(matrix).sum(axis=0).max() + xp.finfo(values.dtype).tiny
        residual = xp.linalg.norm((matrix @ vectors - vectors * values) / row_sum)
        defect = xp.linalg.norm(vectors.conj().T @ vectors - xp.eye(n, dtype=vectors.dtype))
        rounding = (terms + 4) * eps(values) * n**0.5
        error += xp.where(defect < 0.25, 3 * row_sum * (residual + rounding), xp.inf)
        size += row_sum
    sums = -point[None]
    for values in spectra[:-1]:
        sums = (sums[:, None] + values).ravel()
    far = 4 * size[None]  # stands in for the neighbour on a side that has none
    last = xp.concatenate([-far, spectra[-1], far])
    above = xp.searchsorted(last, -sums)
    nearest = xp.stack([-(sums + last[above - 1]).max(), (sums + last[above]).min()])
    return Clearance(nearest - (error + (len(factors) + 1) * eps(size) * size), nearest)


def _perturbed(values: Array, vectors: Array, matrix: Array) -> Array:
    """Return the eigenvalues to second order in the matrix; finite where some are equal."""
    unit = binary_scale(values)
    matrix = up_to_order(2, matrix)
    change = vectors.conj().T @ ((matrix - lax.stop_gradient(matrix)) * (1 / unit)) @ vectors
    gaps = (values[:, None] - values) * (1 / unit)
    pushes = xp.where(xp.abs(gaps) > 4 * values.size * eps(values), 1 / gaps, 0)
    return values + unit * (change.diagonal() + (pushes * change * change.conj()).sum(axis=1)).real


def by_counts(matrix: SciPyMatrix, point: float) -> Clearance:
    """Find the clearance for a SciPy matrix: estimate it by Lanczos, then count at both ends."""
    solver = superlu.HostSolver(matrix)
    far = 2 * (abs(matrix).sum(axis=0).max() + abs(point))

    def solve(v: np.ndarray) -> np.ndarray:
        return far * solver.solve(-point, v, False)

    probe = solve(np.ones(matrix.shape[0], solver.matrix.dtype))
    if not np.abs(probe).max() < 1 / eps(probe):
        return Clearance(np.zeros(2), np.zeros(2))
    extremes, uncertainties = ritz_estimates(
        solve, matrix.shape[0], solver.matrix.dtype, MANY_STEPS
    )
    nearest = far / np.maximum(-extremes, 1)
    least = np.minimum(uncertainties * nearest / far / 64, RETREATS[-2])
    count_below = functools.partial(superlu.count_below, matrix)
    return counted(count_below, point, nearest, [x for x in RETREATS if x >= least.max()])


def counted(
    count_below: Callable[[float], tuple[int, float]],
    point: float,
    nearest: np.ndarray,
    retreats: Sequence[float] = RETREATS,
) -> Clearance:
    """Retreat from the estimated distances, until as many eigenvalues lie below each end."""
    for retreat in retreats:
        tried = nearest * (1 - retreat)
        ends = point + np.array([-1, 1]) * tried
        counts, errors = np.transpose([count_below(end) for end in ends])
        if counts[0] == counts[1] and (errors <= max(retreat, RETREATS[2]) * tried).all():
            return Clearance(tried - errors - 2 * eps(ends) * np.abs(ends), nearest)
    return Clearance(np.zeros(2), nearest)


def seems_clear(matrix: SciPyMatrix, point: float, distance: float, radius: float) -> bool:
    """Return False if a few products show an eigenvalue within `distance` of the point.

    All the eigenvalues lie within `radius` of it.

    The Chebyshev polynomials in (M − point)² are at most 1 on the eigenvalues farther away.
    """
    shifted = superlu.moved(matrix, -point) / radius
    delta = distance / radius
    current = previous = np.random.default_rng(0).choice([-1.0, 1.0], matrix.shape[0])
    for k in range(min(int(np.log(current.size) / delta) + 1, FILTER_STEPS)):
        image = (2 * (shifted @ (shifted @ current)) - (1 + delta**2) * current) / (1 - delta**2)
        previous, current = current, 2 * image - previous if k else image
        if np.vdot(current, current).real > 1.1 * current.size:
            return False
    return True


@custom_jvp
def by_cholesky(matrix: Matrix, wanted: Flag) -> Array:
    """Return the sure distances from 0 for a matrix N, whose diagonal may have been rounded once.

    N² − tN is positive definite just if no eigenvalue lies between 0 and t. Unless `wanted`,
    nothing is factored and they are 0. Their derivatives are those of the nearest eigenvalues.
    """
    return lax.platform_dependent(matrix, wanted, cpu=side_by_side, default=all_at_once)


def side_by_side(matrix: Matrix, wanted: Flag) -> Array:
    """Search by one factorisation at a time, which is the least work."""
    return lax.map(_one_side(matrix, wanted, Search.one_at_a_time), _signs(matrix))


def all_at_once(matrix: Matrix, wanted: Flag) -> Array:
    """Search by several shifts on both sides in each pass, which is the fewest launches."""
    run = functools.partial(Search.many_at_once, entries=int(footprint(matrix, True).entries))
    return vmap(_one_side(matrix, wanted, run))(_signs(matrix))


def _signs(matrix: Matrix) -> Array:
    return xp.array([-1, 1], real_dtype(matrix.dtype))


def _one_side(
    matrix: Matrix, wanted: Flag, run: Callable[[Search, Trial, Bracket], Bracket]
) -> Callable[[Array], Array]:
    """Return the search on the side of a given sign."""
    scale, squares, row_sum = _squared(matrix)
    ulp = eps(scale)
    entries = matrix.shape[0] * (matrix._narrow_width() + 1)
    margin = (2 * matrix._row_terms() + 18) * ulp * row_sum**2  # the rounding in N² − tN
    near = xp.sqrt(margin) / 4
    search = Search(ulp, accuracy_for(entries, ulp), math.inf, near, 0.0)
    start = Bracket(near, xp.where(wanted, 2 * row_sum, near), xp.zeros_like(near))

    def distance(sign: Array) -> Array:
        trial = traced_trial(lambda t: lies_above(quadratic(squares, sign * t), margin))
        return scale * run(search, trial, start).sure

    return distance


@by_cholesky.defjvp
@standard_numerics()
def _by_cholesky_jvp(
    primals: tuple[Matrix, Array], tangents: tuple[Matrix, Array]
) -> tuple[Array, Array]:
    distances = by_cholesky(*primals)
    scale, (same, square), row_sum = _squared(primals[0])

    def slope(sign: Array, t: Array) -> Array:
        at_eigenvalue = (t > 0) & (t <= row_sum)

        def or_identity(matrix: Matrix) -> Matrix:
            kept = jax.tree.map(lambda x: xp.where(at_eigenvalue, x, 0), matrix)
            return kept._with_diagonal(kept._diagonal() + ~at_eigenvalue)

        # The quadratic's own lowest vector may belong to an eigenvalue just across 0.
        signed = primals[0]._divided(sign * scale), same._divided(sign), square
        unit, first, second = map(or_identity, signed)
        vector = nearest_vector(unit, xp.where(at_eigenvalue, t, 0), (first, second))
        vector = xp.where(at_eigenvalue, vector, 0)
        return sign * xp.sum(vector.conj() * tangents[0]._product()(vector)).real

    return distances, vmap(slope)(_signs(primals[0]), distances / scale)


def _squared(matrix: Matrix) -> tuple[Array, Squares, Array]:
    """Return a scale s, the matrix U = N/s beside U², and the largest row sum of U."""
    scale = matrix._scale()
    unit = matrix._divided(scale)
    return scale, with_square(unit), unit._row_sum()
