"""A grid, a smoother, a medium and a mesh, and exact answers for them by SciPy."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial
from scipy.sparse import csgraph

import jaxdecay as jd

BLOCK = 128  # columns in one solve


def smoother(n: int, weight: float = 1600.0) -> jd.Banded:
    """I + λDᵀD, with D the second differences."""
    D = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    return jd.Banded.from_matrix(scipy.sparse.eye_array(n) + weight * D.T @ D)


def field(grid: tuple[int, int], deviation: float = 1.0) -> np.ndarray:
    noise = np.random.default_rng(0).normal(size=grid)
    smooth = scipy.ndimage.gaussian_filter(noise, 4, mode="wrap")
    return deviation * smooth / smooth.std()


def medium(field: np.ndarray, periodic: bool = False) -> jd.Stencil:
    """I plus five-point diffusion, with the harmonic means of exp(field) between neighbours."""
    xp = field.__array_namespace__()
    resistance = xp.exp(-field)
    down, right = (2 / (resistance + xp.roll(resistance, -1, axis)) for axis in (0, 1))
    if not periodic:
        down = down * (np.arange(field.shape[0]) < field.shape[0] - 1)[:, None]
        right = right * (np.arange(field.shape[1]) < field.shape[1] - 1)
    centre = 1 + down + right + xp.roll(down, 1, 0) + xp.roll(right, 1, 1)
    return jd.Stencil({(0, 0): centre, (1, 0): -down, (0, 1): -right}, field.shape, periodic)


def mesh(n: int) -> jd.Sparse:
    """I plus the Laplacian of the short edges in a triangulation of random points."""
    points = np.random.default_rng(0).random((n, 2))
    corners = scipy.spatial.Delaunay(points).simplices
    ends = np.array([corners.ravel(), np.roll(corners, 1, axis=1).ravel()])
    ends = ends[:, np.linalg.norm(points[ends[0]] - points[ends[1]], axis=1) < 4 / np.sqrt(n)]
    edges = scipy.sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (n, n))
    laplacian = csgraph.laplacian(edges.maximum(edges.T))
    return jd.Sparse.from_matrix(laplacian + scipy.sparse.eye_array(n))


def operators() -> dict[str, jd.Operator]:
    chain = jd.Banded.toeplitz([2.5, -1.0], 128)
    return {
        "Toeplitz grid, 128²": jd.KroneckerSum(chain, chain),
        "smoother, 20,000 rows": smoother(20_000),
        "medium, 128²": medium(field((128, 128))),
        "mesh, 5,000 nodes": mesh(5000),
    }


def factors_of(matrix: scipy.sparse.sparray) -> scipy.sparse.linalg.SuperLU:
    options = {"SymmetricMode": True}
    return scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options=options)


def units(n: int, columns: Sequence[int]) -> np.ndarray:
    return np.equal.outer(columns, np.arange(n)).T.astype(float)


def exact_columns(matrix: scipy.sparse.sparray, columns: Sequence[int]) -> np.ndarray:
    return factors_of(matrix).solve(units(matrix.shape[0], columns))


def true_radius(A: jd.Operator, tol: float) -> int | tuple[int, ...]:
    """The radius of A⁻¹ for each entry, from all its columns."""
    matrix, n = A.to_scipy(), A.shape[0]
    factors, radii = factors_of(matrix), np.zeros(len(A.grid), int)
    for columns in np.array_split(np.arange(n), n // BLOCK):
        rows, which = np.nonzero(abs(factors.solve(units(n, columns))) > tol)
        if isinstance(A, jd.Sparse):
            hops = csgraph.dijkstra(abs(matrix), indices=columns, unweighted=True)
            offsets = hops[None, which, rows].astype(int)
        else:
            ends = (np.array(np.unravel_index(x, A.grid)) for x in (rows, columns[which]))
            offsets = abs(np.subtract(*ends))
        radii = np.maximum(radii, offsets.max(axis=1))
    return tuple(radii.tolist()) if len(radii) > 1 else int(radii[0])
