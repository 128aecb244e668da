"""Agmon's distance: wells on the diagonal, and hopping that varies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from oracles import dense_function, kronecker_sum, random_band

import jaxdecay as jd
from jaxdecay import functions as fn

HEAT, ROOT = fn.exp(-4.0), fn.power(-0.5)
INDEX = np.arange(200)
WELL = ((INDEX - 100) / 15) ** 2
CONDUCTANCES = np.append(np.exp(1.5 * np.random.default_rng(0).normal(size=199)), 0)
BANDS = {
    "harmonic": [3 + WELL, -np.ones(200)],
    "pentadiagonal": [4 + WELL, -np.ones(200), np.full(200, -0.5)],
    "random": [0.5 + CONDUCTANCES + np.roll(CONDUCTANCES, 1), -CONDUCTANCES],
}


def exact_column(f, A, j):
    """With no positive off-diagonal entry, no term of these series cancels."""
    matrix = A.to_scipy()
    top = matrix.diagonal().max()
    rest = top * np.eye(A.shape[0]) - matrix.toarray()
    if f is HEAT:
        power = term = np.eye(A.shape[0])
        for k in range(1, 30):
            term = term @ rest * (4 / 4096 / k)
            power = power + term
        return np.linalg.matrix_power(power * np.exp(-4 * top / 4096), 4096)[j]
    total = term = np.eye(A.shape[0])[j]
    for k in range(1, 5000):
        term = rest @ term * (k - 0.5) / (k * top)
        total = total + term
    return total / np.sqrt(top)


@pytest.mark.parametrize(
    ("name", "f", "worst"),
    [
        ("harmonic", HEAT, 100),
        ("harmonic", ROOT, 300),
        pytest.param("pentadiagonal", HEAT, 500, marks=pytest.mark.slow),
        pytest.param("pentadiagonal", ROOT, 500, marks=pytest.mark.slow),
        ("random", HEAT, 1000),
    ],
)
def test_best_sees_wells_and_disorder(name, f, worst):
    A = jd.Banded(BANDS[name])
    ratio = (np.asarray(jd.bound_surface(f, A, 100)) / exact_column(f, A, 100))[40:161]
    assert ratio.min() >= 1 and ratio.max() <= worst


@pytest.mark.slow
def test_a_peak_is_a_well_for_the_growing_exponential():
    bands = np.array(BANDS["harmonic"])
    mirrored = jd.bound_surface(fn.exp(4.0), jd.Banded(-bands), 100)
    np.testing.assert_allclose(mirrored, jd.bound_surface(HEAT, jd.Banded(bands), 100), rtol=1e-6)


def test_agmon_is_hopping_on_a_uniform_chain():
    M, rows = jd.Banded.toeplitz([4.0, -1.0], 200).with_spectrum(2, 6), np.array([1, 3, 10, 30])
    agmon, hopping = (
        jd.log_bound(HEAT, M, 100 + rows, 100, method=m) for m in ("agmon", "hopping")
    )
    assert np.all((agmon >= hopping - 1e-9) & (agmon <= hopping + 0.5))


@pytest.mark.slow
def test_the_radius_sees_the_well():
    A = jd.Banded(BANDS["harmonic"])
    entries = np.array([exact_column(HEAT, A, j) for j in range(86, 101, 2)])
    offsets = np.abs(INDEX - np.arange(86, 101, 2)[:, None])
    true = offsets[entries > 1e-12].max()
    assert true <= jd.radius(HEAT, A, 1e-12) <= true + 3


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_random_bands_of_either_sign(dtype):
    rng, index = np.random.default_rng(1), np.arange(16)
    for seed in range(30):
        matrix = random_band(seed, 16, 3) * np.exp(rng.normal(size=(16, 16)))
        matrix = matrix * (rng.random((16, 16)) < 0.7)
        matrix = (matrix + matrix.T + np.diag(rng.normal(size=16) * rng.choice([0, 9]))).astype(
            dtype
        )
        A = jd.Banded(np.array([np.pad(matrix.diagonal(-k), (0, k)) for k in range(4)]))
        t = float(rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 0))
        exact = np.abs(scipy.linalg.expm(t * matrix.astype(float)))
        bounds = np.asarray(jd.bound(fn.exp(t), A, index[:, None], index, method="agmon"))
        assert np.all(bounds >= exact - 1e-15 * exact.max())


def test_a_kronecker_sum_whose_factors_have_loose_intervals():
    M = jd.Banded([3 + (np.arange(24) - 12) ** 2 / 4, -np.ones(24)]).with_spectrum(-3, 50)
    exact = np.outer(*[exact_column(HEAT, M, 12)] * 2)
    least = 2 * np.linalg.eigvalsh(M.to_dense())[0] - 1e-9
    A = jd.KroneckerSum(M, M).with_spectrum(least, 100)
    assert np.all(np.asarray(jd.bound_surface(HEAT, A, (12, 12))) >= exact)
    M = M.with_spectrum()
    ratio = np.asarray(jd.bound_surface(HEAT, jd.KroneckerSum(M, M), (12, 12))) / exact
    alone = np.max(jd.bound_surface(HEAT, M, 12, method="agmon") / exact_column(HEAT, M, 12))
    assert ratio.min() >= 1 and ratio.max() <= 1.01 * alone**2


@pytest.mark.slow
def test_an_integral_on_a_kronecker_sum():
    M = jd.Banded([3 + (np.arange(70) - 35) ** 2 / 40, -np.ones(70)]).with_spectrum()
    A, rows = jd.KroneckerSum(M, M), np.arange(4900)
    surface = np.ravel(jd.bound_surface(ROOT, A, (35, 30)))
    np.testing.assert_allclose(jd.bound(ROOT, A, rows, (35, 30)), surface, rtol=1e-9)
    np.testing.assert_allclose(jd.bound(ROOT, A, rows[::49], (35, 30)), surface[::49], rtol=2e-2)
    small = jd.Banded([3 + (np.arange(12) - 6.0) ** 2, -np.ones(12)])
    exact = dense_function(lambda x: x**-0.5, kronecker_sum(*[np.asarray(small.to_dense())] * 2))
    bounds = jd.bound_surface(ROOT, jd.KroneckerSum(small, small), 78, method="agmon")
    assert np.all(np.ravel(bounds) >= np.abs(exact[78]) - 1e-15)


def test_derivatives_in_a_well():
    def leak(stiffness):
        bands = jnp.array(BANDS["pentadiagonal"]).at[0].add(stiffness * WELL)
        return jd.log_bound(HEAT, jd.Banded(bands).with_spectrum(1, 200), 100, 140, method="agmon")

    run = jax.jit(jax.value_and_grad(leak))
    difference = float(run(0.3 + 1e-6)[0] - run(0.3 - 1e-6)[0]) / 2e-6
    assert difference < -1 and run(0.3)[1] == pytest.approx(difference, rel=1e-5)
