"""A pencil's bounds, radii and halos."""

import jax
import mpmath as mp
import numpy as np
import pytest
from everyday import hops, offsets_on_grid, true_radii, true_tail
from oracles import random_band, toeplitz
from pencils import FUNCTIONS, dense_pair, elements, exact, pairs, problem

import jaxdecay as jd
from jaxdecay import functions as fn


@pytest.mark.parametrize(("kind", "name"), list(pairs()))
def test_bounds_radii_and_halos(kind, name):
    P, (f, scalar) = problem(kind), FUNCTIONS[name]
    K, M = dense_pair(P)
    F, _, noise = exact(scalar, K, M)
    column, tol = abs(F[:, 3]), 1e-3 * abs(F).max()
    offsets = (
        [hops(M)] if kind == "mesh" else offsets_on_grid(P.grid, getattr(P.K, "periodic", False))
    )
    for method in ("a-priori", "best"):
        bounds = jd.bound_surface(f, P, 3, method=method)
        assert bounds.shape == P.grid and np.all(np.ravel(bounds) >= column - noise)
        for norm in ("max", 2, np.inf):
            radii = jd.radius(f, P, tol, method=method, norm=norm)
            assert true_tail(F, offsets, radii, norm) <= tol
            assert jd.tail_bound(f, P, 1, method=method, norm=norm) >= true_tail(
                F, offsets, [1] * len(offsets), norm
            )
    assert np.median((np.ravel(bounds) / column)[column > 1e-8 * column.max()]) <= 1.1
    assert tuple(np.atleast_1d(jd.radius(f, P, tol))) == true_radii(F, offsets, tol)
    tile = np.arange(len(F)) < 2
    pad = np.atleast_1d(jd.halo(f, P, tile.reshape(P.grid), tol))

    def halo_error(widths):
        patch = np.all([x <= w for x, w in zip(offsets, widths, strict=True)], axis=0)[tile].any(
            axis=0
        )
        misses, block = F.copy(), np.ix_(patch, patch)
        misses[block] -= exact(scalar, K[block], M[block])[0]
        return abs(misses[tile]).sum(axis=1).max()

    assert halo_error(pad) <= tol < halo_error(np.maximum(pad - 2, 0))


def test_the_a_priori_bound_decays_on_a_chain_of_elements():
    K, M = toeplitz([2 + 4 / 6, -1 + 1 / 6], 200), toeplitz([4 / 6, 1 / 6], 200)
    P = jd.Pencil(jd.Banded.from_matrix(K), jd.Banded.from_matrix(M))
    column = abs(exact(lambda x: x**-0.5, K, M)[0][100, 100:120])
    bounds = np.asarray(jd.bound_surface(fn.power(-0.5), P, 100, method="a-priori"))[100:]
    assert np.all(bounds[:20] >= column) and bounds[60] < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("method", ["a-priori", "best", "krylov"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("shift", [0, 3])
def test_the_far_tail_of_a_graded_pencil(shift, dtype, method):
    grading = np.geomspace(1, 1e3, 70)
    K, M = (grading[:, None] * random_band(seed, 70, 1) * grading for seed in (4, 5))
    P = jd.Pencil(*(jd.Banded.from_matrix(x.astype(dtype)) for x in (K, M)))
    K, M = dense_pair(P)
    with mp.workdps(120):
        column = mp.lu_solve(mp.matrix(K) + shift * mp.matrix(M), mp.unitvector(70, 1))
        logs = np.array([float(mp.log(abs(x))) for x in column])
    found = jd.log_bound(fn.inverse().shift(shift), P, np.arange(70), 0, method=method)
    assert np.all(np.asarray(found) >= logs) and found[-1] < found[0] - 30


LINE, FAR = jd.Banded.toeplitz([3.0, -1.0], 60), jd.Banded.toeplitz([3.0, 0, 0, 0, -1.0], 60)


MIXED = {
    "a stencil and a band": lambda: (jd.Stencil.from_matrix(LINE, (60,)), FAR),
    "a grid and a band": lambda: (jd.Stencil({(0, 0): 5.0, (1, 0): -1.0}, (30, 2)), FAR),
    "two grids": lambda: (
        jd.Stencil.from_matrix(LINE, (60,)),
        jd.Stencil.from_matrix(FAR, (15, 4)),
    ),
    "a sum and a band": lambda: (jd.KroneckerSum(LINE), FAR),
    "two sums": lambda: (jd.KroneckerSum(LINE), jd.KroneckerSum(FAR)),
}


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("kinds", MIXED)
def test_distance_follows_both_patterns_whatever_their_kinds(kinds, order):
    pair = MIXED[kinds]()[::order]
    P, (K, M) = jd.Pencil(*pair), (x.to_scipy().toarray() for x in pair)
    F = np.linalg.inv(K + 5 * M)
    assert str(jax.tree.structure(P.K)) == str(jax.tree.structure(P.M))
    is_graph = isinstance(P.K, jd.Sparse)
    offsets = (
        [hops(K + M)] if is_graph else offsets_on_grid(P.grid, getattr(P.K, "periodic", False))
    )
    for method in ("best", "a-priori"):
        radii = jd.radius(fn.inverse().shift(5.0), P, 1e-4, method=method)
        assert true_tail(F, offsets, radii, "max") <= 1e-4


@pytest.mark.slow
def test_the_patch_of_a_matern_field():
    K, M = elements(41)
    F = exact(lambda x: x**-0.75, K.toarray(), M.toarray())[0]
    P, tol = jd.Pencil(K, M), 1e-4 * F[840, 840]
    assert (jd.bound_surface(fn.power(-0.75), P, 840) > tol).sum() == (abs(F[840]) > tol).sum()
    (true,) = true_radii(F, [hops(M)], tol)
    assert true <= jd.radius(fn.power(-0.75), P, tol) <= true + 1
