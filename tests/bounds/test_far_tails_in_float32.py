"""Bounds as users meet them: batched, in float32, with nothing attached, on 10,000 rows."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxdecay as jd
from jaxdecay import functions as fn

SIDE = 100
ROWS = SIDE**2
SOURCE = ROWS // 2 + SIDE // 2
SCALES = np.float32([0.5, 1.0, 4.0])  # powers of two, so that scaling rounds nothing


def variable_grid():
    line = scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(SIDE, SIDE))
    diagonal = -4 - np.random.default_rng(0).integers(0, 16, ROWS) / 64
    matrix = scipy.sparse.kronsum(line, line / 4) + scipy.sparse.diags_array(diagonal)
    return matrix, jd.Stencil.from_matrix(matrix.astype(np.float32), (SIDE, SIDE))


def drifting_chain():
    matrix = scipy.sparse.diags_array([1.5, -2.0, 0.5], offsets=[-1, 0, 1], shape=(ROWS, ROWS))
    return matrix, jd.NonHermitian(matrix.astype(np.float32))


def exact_column(matrix):
    """Sum Taylor's series after a shift. No term is negative, so tiny entries keep their digits."""
    shift = -matrix.diagonal().min()
    shifted = (matrix + shift * scipy.sparse.eye_array(ROWS)).tocsr()
    term = np.zeros(ROWS)
    term[SOURCE] = np.exp(-shift)
    total = term
    for k in range(1, 300):
        term = shifted @ term / k
        total = total + term
    return total


@pytest.mark.slow
@pytest.mark.parametrize("build", [variable_grid, drifting_chain])
@pytest.mark.parametrize("method", ["a-priori", "best"])
def test_a_batch_of_surfaces_covers_the_far_tail(method, build):
    def surface_of(c):
        return jd.bound_surface(fn.exp(1.0), c * A, SOURCE, method=method)

    with jax.enable_x64(False):
        matrix, A = build()
        surfaces = jax.jit(jax.vmap(surface_of))(SCALES)
    assert surfaces.dtype == np.float32
    for scale, surface in zip(SCALES, np.asarray(surfaces, np.float64), strict=True):
        exact = exact_column(float(scale) * matrix)
        bounds = surface.ravel()
        assert (bounds >= exact).all()
        is_far = (exact > 1e-35) & (exact < 1e-25) if method == "a-priori" else exact > 1e-12
        assert np.median(bounds[is_far] / exact[is_far]) < 10
