"""Matrices as people have them, and the true widths of their functions."""

import functools

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.sparse
import scipy.sparse.csgraph
from oracles import dense_function, random_band

import jaxdecay as jd
from jaxdecay import functions as fn

# Each function, and its value at a dense matrix.
DENSE = {
    "inverse": (fn.inverse(), np.linalg.inv),
    "heat": (fn.exp(-1.0), lambda M: scipy.linalg.expm(-M)),
    "root": (3 * fn.power(-0.5), lambda M: 3 * dense_function(lambda x: x**-0.5, M)),
    "log": (fn.log(), functools.partial(dense_function, np.log)),
    "pole": (fn.resolvent(1 + 2j), lambda M: np.linalg.inv(M - (1 + 2j) * np.eye(len(M)))),
    "cos": (fn.cos(0.7), lambda M: scipy.linalg.cosm(0.7 * M)),
}
WITHOUT_SYMMETRY = "inverse", "heat", "pole"
STRUCTURES = "medium", "torus", "signed", "kronecker", "band", "graph", "drift", "chain"


def smoother(n, weight):
    """I + λDᵀD, with D the second differences."""
    D = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    return (scipy.sparse.eye_array(n) + weight * D.T @ D).tocsr()


def log_normal_field(grid, deviation, seed=0):
    """The logarithm of a smooth conductivity."""
    noise = np.random.default_rng(seed).normal(size=grid)
    smooth = scipy.ndimage.gaussian_filter(noise, 4, mode="wrap")
    return deviation * (smooth - smooth.mean()) / smooth.std()


def medium_coefficients(field, mass=1.0, periodic=False, xp=np):
    """Five-point diffusion, with the harmonic means of exp(field) between neighbours."""
    resistance = xp.exp(-field)
    down, right = (2 / (resistance + xp.roll(resistance, -1, axis)) for axis in (0, 1))
    if not periodic:
        rows, columns = np.indices(field.shape)
        down = xp.where(rows < rows.max(), down, 0)
        right = xp.where(columns < columns.max(), right, 0)
    centre = mass + down + right + xp.roll(down, 1, 0) + xp.roll(right, 1, 1)
    return {(0, 0): centre, (1, 0): -down, (0, 1): -right}


def births_and_deaths(n):
    """A generator with births at rate 1 and deaths at rate x, in its columns."""
    Q = np.diag(np.ones(n - 1), -1) + np.diag(np.arange(1.0, n), 1)
    return Q - np.diag(Q.sum(axis=0))


def offsets_on_grid(grid, periodic=False):
    """For each axis, the offset between any two points."""
    rings = np.broadcast_to(periodic, len(grid))
    tables = []
    for x, n, is_ring in zip(np.indices(grid).reshape(len(grid), -1), grid, rings, strict=True):
        apart = abs(x[:, None] - x)
        tables.append(np.minimum(apart, n - apart) if is_ring else apart)
    return tables


def hops(matrix):
    return scipy.sparse.csgraph.shortest_path(scipy.sparse.csr_array(matrix != 0), unweighted=True)


def true_tail(F, offsets, radii, norm):
    is_outside = np.any([x > r for x, r in zip(offsets, np.atleast_1d(radii), strict=True)], axis=0)
    tail = np.where(is_outside, F, 0)
    return abs(tail).max() if norm == "max" else np.linalg.norm(tail, norm)


def true_radii(F, offsets, tol):
    """For each entry."""
    return tuple(int(x[abs(F) > tol].max()) for x in offsets)


def structure(name, seed):
    """An operator with a few hundred rows, and the offsets between its points."""
    rng = np.random.default_rng(seed)
    if name in ("medium", "torus", "signed"):
        grid, periodic = (41, 7), name == "torus"
        parts = medium_coefficients(log_normal_field(grid, 1.0, seed), 5.0, periodic)
        parts[1, 0] = parts[1, 0] * (rng.choice([-1, 1], grid) if name == "signed" else 1)
        return jd.Stencil(parts, grid, periodic), offsets_on_grid(grid, periodic)
    if name == "kronecker":
        factors = [jd.Banded([rng.uniform(3, 5, n), -rng.random(n)]) for n in (33, 9)]
        return jd.KroneckerSum(*factors), offsets_on_grid((33, 9))
    if name == "band":
        return jd.Banded.from_matrix(random_band(seed, 200, 2, True)), offsets_on_grid((200,))
    arcs = sum(np.diag(rng.random(200 - k) * (rng.random(200 - k) < 0.8), k) for k in (1, 2, 5))
    if name == "graph":
        matrix = np.diag(1 + 2 * (arcs + arcs.T).sum(axis=0)) - arcs - arcs.T
        return jd.Sparse.from_matrix(matrix), [hops(matrix)]
    if name == "drift":
        matrix = 4 * np.eye(200) - arcs + np.diag(rng.normal(size=199), -1) / 4
        return jd.NonHermitian(matrix), offsets_on_grid((200,))
    rates = arcs + np.diag(rng.random(191), -9)
    matrix = np.diag(1 + rates.sum(axis=1)) - rates
    return jd.NonHermitian(matrix), [hops(matrix)]
