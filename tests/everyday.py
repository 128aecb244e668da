"""Matrices as people have them, built with SciPy alone, and the true widths of their functions."""

import numpy as np
import scipy.ndimage
import scipy.sparse
import scipy.sparse.csgraph


def smoother(n, weight):
    """I + λDᵀD, with D the second differences."""
    D = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    return (scipy.sparse.eye_array(n) + weight * D.T @ D).tocsr()


def log_normal_field(grid, deviation, seed=0):
    """The logarithm of a smooth conductivity."""
    noise = np.random.default_rng(seed).normal(size=grid)
    smooth = scipy.ndimage.gaussian_filter(noise, 4, mode="wrap")
    return deviation * smooth / smooth.std()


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
