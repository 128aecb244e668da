"""A large mesh is not factored for one bound."""

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from oracles import grid_laplacian

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay.factor import superlu, traced

SIDE = 720
MIDDLE = SIDE * (SIDE + 1) // 2


@pytest.mark.slow
@pytest.mark.parametrize(("wrap", "gain"), [(lambda f: f, 10), (jax.jit, 1)], ids=["plain", "jit"])
def test_the_scaled_bound_needs_no_factorisation(wrap, gain, monkeypatch):
    monkeypatch.setattr(superlu, "ldl", lambda *_: pytest.fail("The mesh was factored."))
    monkeypatch.setattr(traced, "dissect", lambda *_: pytest.fail("The mesh was dissected."))
    masses = np.random.default_rng(0).uniform(0.5, 1.5, SIDE**2)
    matrix = grid_laplacian(SIDE) + scipy.sparse.diags_array(masses)
    A = jd.Sparse.from_matrix(matrix).with_spectrum(0.5, 9.5)
    bound = wrap(lambda A: jd.bound(fn.inverse(), A, MIDDLE + 20, MIDDLE, method="a-priori"))(A)
    unit = np.eye(1, SIDE**2, MIDDLE)[0]
    entry = scipy.sparse.linalg.cg(matrix, unit, rtol=1e-14)[0][MIDDLE + 20]
    unscaled = jd.envelope(fn.inverse(), (0.5, 9.5), 20)
    assert 0 < entry < bound <= 1.001 * unscaled / gain


def test_krylov_refuses_heat_kernels_past_the_size_limit():
    M = jd.Banded.toeplitz([2.5, -1.0], 2_000_000)
    with pytest.raises(ValueError, match="size limit"):
        jd.bound(fn.exp(-1.0), jd.KroneckerSum(M, M), (5, 5), (9, 9), method="krylov", degree=2**20)
