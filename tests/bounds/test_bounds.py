"""Tightness, indices, graphs and the edges of the range of floats."""

import formulas
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from oracles import (
    Precise,
    dense_function,
    kronecker_sum,
    path_laplacian,
    quick_if,
    random_band,
    toeplitz,
)

import jaxdecay as jd
from jaxdecay import functions as fn

HEAT, ROOT = fn.exp(-4.0), fn.power(-0.5)
WIDE = [3.0, *(-np.exp(-1.5 * np.arange(8)))]


def positive_series(name, matrix, j, top):
    """A column for a matrix with no positive off-diagonal entry, as a sum of nonnegative terms."""
    rest, term = top * np.eye(len(matrix)) - matrix, np.eye(len(matrix))[j]
    total = term
    for k in range(1, 1500):
        term = rest @ term * (4 / k if name == "heat" else (k - 0.5) / (k * top))
        total = total + term
    return total * (np.exp(-4 * top) if name == "heat" else top**-0.5)


@pytest.mark.parametrize("name", ["heat", "root"])
@pytest.mark.parametrize(
    ("column", "nearest", "worst"),
    [([4.0, -1.0], 16, 3), ([4.0, -1.0, -0.5], 0, 50), (WIDE, 0, 50)],
)
def test_best_follows_the_true_decay(name, column, nearest, worst):
    exact = positive_series(name, toeplitz(column, 200), 100, column[0])
    bounds = jd.bound_surface(
        HEAT if name == "heat" else ROOT, jd.Banded.toeplitz(column, 200), 100
    )
    ratio, offsets = np.asarray(bounds) / exact, np.abs(np.arange(200) - 100)
    assert ratio.min() >= 1
    assert ratio[(offsets >= nearest) & (offsets <= 60)].max() <= worst


@pytest.mark.parametrize("column", [quick_if(False, [4.0, -1.0]), [4.0, -1.0, -0.5]])
def test_krylov_is_within_a_percent_on_the_papers_kronecker_sums(column):
    M, dense = jd.Banded.toeplitz(column, 20), toeplitz(column, 20)
    exact = positive_series("root", kronecker_sum(dense, dense), 93, 8)
    ratio = np.ravel(jd.bound_surface(ROOT, jd.KroneckerSum(M, M), 93, method="krylov")) / exact
    assert np.all((ratio >= 1) & (ratio <= 1.01))


@pytest.mark.slow
def test_krylov_at_listed_entries_of_a_complex_matrix():
    matrix, rows = random_band(0, 12, 2, True), np.arange(12)[:, None]
    exact = np.abs(scipy.linalg.expm(-(0.5 + 1j) * matrix))[:, [2, 9]]
    ratio = (
        np.asarray(jd.bound(fn.exp(-0.5 - 1j), matrix, rows, [2, 9], method="krylov", degree=31))
        / exact
    )
    assert np.all((ratio >= 1) & (ratio <= 1 + 1e-8))


@pytest.mark.slow
def test_far_and_ill_conditioned():
    distances, lo = np.array([0, 1, 1000, 30_000]), 2.0**-25  # the condition number is 1.3e8

    def logs(parameters):
        mass, sigma = parameters
        M = jd.Banded.toeplitz([2 + mass, -1.0], 30_001).with_spectrum(mass, 4 + mass)
        return (jd.log_bound(fn.power(-sigma), M, 0, distances),) * 2

    def on_the_infinite_chain(sigma, d):
        """At least the finite chain's entry. Its heat kernel is e^(−2τ) I_d(2τ)."""

        def log_kernel(tau):
            x = np.minimum(2 * tau, 1e9)  # past SciPy's range, the Gaussian is exact enough
            gaussian = np.exp(-d * d / (4 * tau)) / np.sqrt(4 * np.pi * tau)
            return np.log(np.where(x < 1e9, scipy.special.ive(d, x), gaussian) + 1e-300)

        return formulas.log_laplace_power(sigma, lo, log_kernel, points=4000)

    differentiate = jax.jit(jax.jacfwd(logs, has_aux=True))
    for sigma in (0.05, 0.5, 0.95, 30.0):
        slopes, values = differentiate(jnp.array([lo, sigma]))
        excess = np.asarray(values) - [on_the_infinite_chain(sigma, d) for d in distances]
        assert np.all((excess >= 0) & (excess <= 13)) and np.isfinite(slopes).all()


def test_underflow_gives_the_smallest_normal_number():
    T = jd.Banded.toeplitz([4.0, -1.0], 5000).with_spectrum(2, 6)
    bounds = np.asarray(jd.bound_surface(HEAT, T, 0))
    logs = np.asarray(jd.log_bound(HEAT, T, np.arange(0, 5000, 10), 0))
    np.testing.assert_allclose(
        bounds[::10], np.maximum(np.exp(logs), np.finfo(float).tiny), rtol=1e-9
    )
    assert bounds[-1] == np.finfo(float).tiny and -4e4 < logs[-1] < -3e4


def test_zero_means_exactly_zero():
    blocks = scipy.linalg.block_diag(toeplitz([4.0, -1.0], 3), toeplitz([3.0, 1.0], 3))
    same = scipy.linalg.block_diag(np.ones((3, 3)), np.ones((3, 3))) > 0
    index = np.arange(6)
    np.testing.assert_array_equal(jd.bound(HEAT, blocks, index[:, None], index) > 0, same)
    traced = jax.jit(lambda A, i, j: jd.log_bound(HEAT, A, i, j))(
        jd.Sparse.from_matrix(blocks), index[:, None], index
    )
    np.testing.assert_allclose(
        traced, jd.log_bound(HEAT, blocks, index[:, None], index), rtol=1e-12
    )
    np.testing.assert_array_equal(np.isfinite(traced), same)
    surface = jd.bound_surface(HEAT, jd.KroneckerSum(blocks, jd.Banded([[1.0, 2.0]])), (0, 0))
    np.testing.assert_array_equal(surface > 0, np.outer(same[0], [True, False]))


def test_a_polynomial_ends():
    matrix = toeplitz([0.5, -1.0], 24)  # indefinite
    bounds = np.asarray(jd.bound_surface(fn.power(2), matrix, 0))
    assert np.all(bounds[:3] >= np.abs(matrix @ matrix)[0, :3]) and not bounds[3:].any()


def test_indices():
    M = jd.Banded.toeplitz([4.0, -1.0], 2**16).with_spectrum(2, 6)
    A = jd.KroneckerSum(M, M, M)
    expected = jd.log_bound(HEAT, A, (2**16 - 1, 3, 0), (2**16 - 4, 0, 0))
    assert jd.log_bound(HEAT, A, (-1, 3, 0), (-4, 0, 0)) == expected
    assert jd.log_bound(HEAT, A, 2**48 - 2**32 + 3 * 2**16, -(2**34)) == expected
    assert jd.bound(HEAT, M, [], 0).shape == (0,)


@pytest.mark.slow
def test_listed_entries_agree_with_the_surface():
    factors = [jd.Banded.from_matrix(random_band(k, n, k + 1)) for k, n in enumerate((30, 15, 10))]
    A, j = jd.KroneckerSum(*(M.with_spectrum(0.2, 8) for M in factors)), (3, 14, 5)
    surface = np.ravel(jax.jit(lambda A: jd.bound_surface(ROOT, A, j, method="a-priori"))(A))
    every = jd.bound(ROOT, A, np.arange(4500), j, method="a-priori")
    np.testing.assert_allclose(every, surface, rtol=1e-9)
    some = np.random.default_rng(0).integers(0, 4500, 400)
    logs = jd.log_bound(ROOT, A, some, j, method="a-priori")
    np.testing.assert_allclose(np.exp(logs), surface[some], rtol=7e-4)
    exact = np.abs(
        Precise(*(np.asarray(M.to_dense()) for M in factors)).floats(lambda x: x**-0.5, 595)
    )
    assert np.all(surface >= exact)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_scaling_the_matrix_scales_the_bounds(scale):
    plain, scaled = (jd.Banded.toeplitz([4 * c, -c], 200) for c in (1.0, scale))
    np.testing.assert_allclose(
        jd.bound_surface(ROOT, scaled, 100) * scale**0.5,
        jd.bound_surface(ROOT, plain, 100),
        rtol=1e-4,
    )


@pytest.mark.parametrize(
    ("f", "scalar"),
    [
        (fn.power(0.5), lambda x: np.sqrt(np.where(x < 1e-12, 0, x))),
        (fn.exp(-1e6), lambda x: 1.0 * (x < 1e-12)),
        (fn.phi1(-1.0), lambda x: scipy.special.exprel(-x)),
    ],
)
def test_a_singular_laplacian(f, scalar):
    L = path_laplacian(24)
    assert np.all(jd.bound_surface(f, L, 3) >= np.abs(dense_function(scalar, L)[3]) - 1e-15)
    exact = np.abs(dense_function(scalar, kronecker_sum(L, L))[75])
    bounds = np.ravel(jd.bound_surface(f, jd.KroneckerSum(L, L), 75))
    assert np.all((bounds >= exact - 1e-15) & (bounds < 3))


def test_an_imaginary_shift_past_many_poles():
    matrix, shift = toeplitz([0.0, -1.0], 24), (71 * np.pi + 0.3) / 4  # beside the 36th pole
    exact = dense_function(lambda x: 1 / (1 + np.exp(4 * (x + 1j * shift))), matrix)[3]
    bounds = np.asarray(jd.bound_surface(fn.fermi_dirac(0.0, 4.0).shift(1j * shift), matrix, 3))
    assert np.all((bounds >= np.abs(exact)) & (bounds <= 4))


def test_a_negative_definite_matrix():
    matrix = -random_band(0, 24, 1)
    assert np.all(jd.bound_surface(fn.inverse(), matrix, 3) >= np.abs(np.linalg.inv(matrix)[3]))


def test_a_hub_does_not_set_the_hopping_rate():
    star = np.zeros((24, 24))
    star[0, 1:17] = star[np.arange(16, 23), np.arange(17, 24)] = 1
    star += star.T
    exact = scipy.linalg.expm(star)[23, 1]
    bound = float(jd.bound_surface(fn.exp(1.0), star, 1, method="hopping")[23])
    angle = np.arcsinh(9 / 16)  # what the largest row sum, 16, would give
    by_row_sum = np.exp(np.linalg.eigvalsh(star)[-1] - 9 * angle + 16 * (np.cosh(angle) - 1))
    assert exact <= bound <= by_row_sum / 50


def test_float32_stays_float32_under_x64():
    T = jd.Banded.toeplitz(np.float32([4, -1]), 200)
    assert jd.bound_surface(fn.power(np.float64(-0.5)), T, 100).dtype == jnp.float32
    assert jd.envelope(HEAT, np.float32([2, 6]), 1).dtype == jnp.float32


@pytest.mark.slow
def test_hopping_is_skipped_only_where_it_cannot_win():
    """On an interval that is far too wide it does win, in that element of a batch too."""

    def logs(hi, method):
        M = jd.Banded.toeplitz([2.5, -1.0], 300).with_spectrum(0.5, hi)
        return jd.log_bound(fn.power(-0.5), M, np.arange(100, 300, 20), 100, method=method)

    his = np.array([4.5, 4.6, 40.0])
    best, *others = (
        jax.vmap(lambda hi, method=method: logs(hi, method))(his)
        for method in ("best", "chebyshev", "hopping")
    )
    assert (best <= np.minimum(*others) + 1e-3).all() and best[2, -1] < others[0][2, -1] - 10
    # A traced call may integrate the walk on a coarser rule, within the promised 0.1 %.
    np.testing.assert_allclose(logs(4.5, "best"), best[0], rtol=0, atol=1e-3)
