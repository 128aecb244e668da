"""Requests past the size limits are refused before they allocate: memory is capped at 3 GiB."""

import resource

import numpy as np
import pytest
import scipy.sparse

import jaxdecay as jd
from jaxdecay import functions as fn

resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30, 3 * 2**30))

heat, index = fn.exp(-1.0), np.arange(10**5)
M = jd.Banded.toeplitz([4.0, -1.0], 10**5).with_spectrum(2, 6)
grid = jd.KroneckerSum(M, M)
stiff = jd.Banded.toeplitz([2.0, -1.0], 10**6).with_spectrum(1e-4, 4)
links = scipy.sparse.csr_array(
    (
        np.full(3 * 10**5, 0.1),
        (np.tile(index, 3), np.random.default_rng(0).integers(0, 10**5, 3 * 10**5)),
    )
)
small_world = jd.Sparse.from_matrix(links + links.T).with_spectrum(-2, 2)
middling = jd.Banded.toeplitz([4.0, -1.0], 15_000)
plane = jd.KroneckerSum(middling, middling)
plate = jd.Stencil({(0, 0): 4.0, (1, 0): -1.0, (0, 1): -1.0}, plane.grid)
one_entry = [1.0], ([0], [0])
hub = scipy.sparse.coo_array((np.ones(index.size), (0 * index, index)), M.shape)

for request in [
    lambda: jd.kron(M, M),
    lambda: jd.kron(middling, middling),
    lambda: jd.kron(plane, np.eye(2)),
    lambda: grid.congruence(grid),
    lambda: plane.congruence(plane),
    lambda: plate.congruence(plate),
    lambda: M.congruence(hub),
    lambda: M.congruence(scipy.sparse.coo_array(one_entry, (10**5, 10**10))),
    plate.to_scipy,
    lambda: jd.NonHermitian(plate),
    lambda: jd.Sparse.from_matrix(scipy.sparse.coo_array(one_entry, grid.shape)),
    lambda: jd.Stencil.from_matvec(lambda u: u, plane.grid, reach=10**4),
    lambda: jd.Banded.toeplitz([4.0, -1.0], 10**10),
    M.to_dense,
    grid.to_scipy,
    lambda: jd.bound(heat, M, index[:, None], index),
    lambda: jd.bound_surface(heat, grid, (0, 0)),
    lambda: jd.column(heat, grid, (0, 0)),
    lambda: jd.column(heat, M, 0, degree=10**7),
    lambda: jd.apply(heat, stiff, np.ones(10**6), degree=10**4, method="lanczos"),
    lambda: jd.expm_columns(M, np.ones(1000), index[:1000]),
    lambda: jd.degree(fn.sin(1e7), M, 1e-3),
    lambda: jd.diagonal(heat, grid, 1e-3),
    lambda: jd.truncate(heat, grid, 1e-5),
    lambda: jd.truncate(fn.inverse(), stiff, 10.0),
    lambda: jd.truncate(fn.exp(-2j), small_world, 1e-4),
]:
    with pytest.raises(ValueError, match="limit of"):
        request()
