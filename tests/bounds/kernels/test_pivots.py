"""The pivots of a tridiagonal matrix, and poles on either side of a spectrum."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from everyday import log_normal_field, medium_coefficients, offsets_on_grid, true_radii, true_tail
from oracles import Precise, quick_if, random_band

import jaxdecay as jd
from jaxdecay import functions as fn

INVERSE = fn.inverse()
STIELTJES = {
    "inverse": (INVERSE, lambda x: 1 / x),
    "root": (fn.power(-0.5), lambda x: x**-0.5),
    "log": (fn.log(), mp.log),
    "growing": (fn.power(0.25), lambda x: x**0.25),
    "log1p_ratio": (fn.log1p_ratio(), lambda x: mp.log1p(x) / x),
    "shifted": (fn.resolvent(-0.5), lambda x: 1 / (x + 0.5)),
}


def chain(seed, n, dtype=np.float64):
    """The bands of diffusion with disorder. Some links have the other sign, and one is cut."""
    rng = np.random.default_rng(seed)
    links = np.append(np.exp(1.5 * rng.normal(size=n - 1)), 0) * (np.arange(n) != n - 4)
    diagonal = 10 ** rng.uniform(-2, 0.5, n) + links + np.roll(links, 1)
    return np.array([diagonal, links * rng.choice([-1, 1], n)]).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("seed", [quick_if(seed == 0, seed) for seed in range(5)])
def test_a_measure_of_one_sign_gives_the_entries(seed, dtype):
    A = jd.Banded(chain(seed, 30, dtype) * dtype(2.0 ** (9 * (seed % 3) * (-1) ** seed)))
    precise = Precise(A.to_scipy().toarray())
    for name, (f, scalar) in STIELTJES.items():
        exact = abs(precise.floats(scalar, 9))
        for method in ("pivots", "best"):
            bounds = np.asarray(jd.bound_surface(f, A, 9, method=method))
            assert bounds.dtype == dtype and np.all(bounds >= exact - 1e-50), (name, method)
            is_judged = (exact > 1e-30) & (np.arange(30) != 9)
            assert np.all((bounds <= 1.1 * exact)[is_judged]), (name, method)


@pytest.mark.parametrize("seed", range(6))
def test_a_matrix_without_symmetry(seed):
    rng = np.random.default_rng(seed)
    sides = rng.normal(size=(2, 39)) * (np.exp(2j * rng.random((2, 39))) if seed % 2 else 1)
    sides = -abs(sides) if seed == 0 else sides
    matrix = np.diag(sides[0], 1) + np.diag(sides[1], -1) / 3
    matrix = matrix + np.diag(0.1 + abs(matrix).sum(axis=seed % 2))
    exact, index = abs(np.linalg.inv(matrix)), np.arange(40)
    A = jd.NonHermitian(matrix)
    for method in ("pivots", "best"):
        ratio = jd.bound(INVERSE, A, index[:, None], index, method=method) / exact
        assert ratio.min() >= 1 - 1e-12
        assert ratio.max() <= (1.01 if seed == 0 else np.inf)


def test_the_radius_is_the_true_one():
    A = jd.Banded(chain(0, 700))
    true = true_radii(np.linalg.inv(A.to_scipy().toarray()), offsets_on_grid((700,)), 1e-6)
    assert (jd.radius(INVERSE, A, 1e-6, method="pivots"),) == true


@pytest.mark.parametrize("method", ["best", "a-priori", "pivots"])
def test_the_tail_of_a_stencil_with_one_axis(method):
    A = jd.Stencil({(0,): 4.0, (1,): -1.0}, (50,))
    true = true_tail(np.linalg.inv(A.to_scipy().toarray()), offsets_on_grid((50,)), 3, np.inf)
    assert true <= jd.tail_bound(INVERSE, A, 3, method=method, norm=np.inf) <= 1.1 * true
    assert jd.radius(INVERSE, A, 1.1 * true, method=method, norm=2) == (3,)


def test_an_indefinite_matrix_is_still_served_by_default():
    matrix = random_band(0, 40, 1) + np.diag(np.resize([0.0, -8.0], 40))
    ratio = jd.bound_surface(INVERSE, jd.Banded.from_matrix(matrix), 3) / np.linalg.inv(matrix)[3]
    assert abs(ratio).min() >= 1 - 1e-12 and np.median(abs(ratio)) <= 1.1


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_batch_and_its_gradients(dtype):
    bands = np.stack([chain(seed, 256, dtype) for seed in range(4)])
    bands[3, 0, ::2] *= -1  # indefinite, so it takes the other branch

    def log_bound(bands):
        return jd.log_bound(INVERSE, jd.Banded(bands), 100, 108)

    logs, slopes = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(log_bound)))(bands))
    for each, log, slope in zip(bands, logs, slopes, strict=True):
        inverse = np.linalg.inv(jd.Banded(each.astype(float)).to_scipy().toarray())
        assert -1e-12 <= log - np.log(abs(inverse[100, 108])) <= 0.01
        on_diagonal = -inverse[100] * inverse[108] / inverse[100, 108]
        np.testing.assert_allclose(slope[0], on_diagonal, atol=0.01 * abs(on_diagonal).max())


MIRRORED = {
    "chain": lambda: jd.Banded(chain(1, 60)),
    "band": lambda: jd.Banded.from_matrix(random_band(1, 60, 2)),
    "graph": lambda: jd.Sparse.from_matrix(random_band(1, 60, 2)),
    "toeplitz": lambda: jd.KroneckerSum(*[jd.Banded.toeplitz([2.5, -1.0], 12)] * 2),
    "sum": lambda: jd.KroneckerSum(jd.Banded(chain(1, 12)), jd.Banded(chain(2, 9))),
    "medium": lambda: jd.Stencil(medium_coefficients(log_normal_field((12, 9), 1.0)), (12, 9)),
}


@pytest.mark.parametrize("method", ["best", "a-priori", quick_if(False, "krylov")])
@pytest.mark.parametrize("name", MIRRORED)
def test_a_pole_above_the_spectrum_is_as_one_below(name, method):
    A = MIRRORED[name]()
    below, above = (
        np.ravel(jd.bound_surface(fn.resolvent(sign * -0.25), sign * A, 5, method=method))
        for sign in (1.0, -1.0)
    )
    exact = abs(np.linalg.inv(A.to_scipy().toarray() + np.eye(A.shape[0]) / 4)[5])
    assert np.all(above >= exact * (1 - 1e-12) - 1e-18)
    np.testing.assert_allclose(above, below, rtol=0.01, atol=1e-15)
    radii = [jd.radius(INVERSE, sign * A, 1e-3, method=method) for sign in (1.0, -1.0)]
    assert radii[0] == radii[1]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["best", "a-priori"])
@pytest.mark.parametrize("name", ["chain", "band", "toeplitz", "medium"])
def test_the_side_of_a_pole_may_be_traced(name, method):
    A = MIRRORED[name]()

    def log_bound(scale):
        return jd.log_bound(INVERSE, scale * A, 5, 40, method=method)

    logs, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_bound)))(jnp.array([1.0, -1.0]))
    assert logs[0] >= np.log(abs(np.linalg.inv(A.to_scipy().toarray())[5, 40])) - 1e-12
    assert logs[1] == pytest.approx(float(logs[0]), abs=0.01)
    difference = float(log_bound(1.001) - log_bound(0.999)) / 0.002
    np.testing.assert_allclose(slopes, [difference, -difference], atol=0.02)
