"""Bounds for matrices that are not Hermitian."""

import jax
import mpmath as mp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from nonnormal import diagonals, of_matrix, queue, reachable, series, zoo
from oracles import kronecker_sum, quick_if, toeplitz

import jaxdecay as jd
from jaxdecay import functions as fn

N = 14
ZOO, ROWS = zoo(N), np.arange(N)[:, None]


def assert_covers(bounds, exact):
    assert (np.asarray(bounds, object) >= abs(exact) - mp.mpf(10) ** -50).all()


@pytest.mark.parametrize(
    ("name", "median", "reach"),
    [
        ("queue", 56, 33),
        ("advection", 14, 23),
        quick_if(False, "oscillating", 116, 38),
        quick_if(False, "lossy", 29, 24),
    ],
)
def test_the_bound_follows_each_side(name, median, reach):
    matrix = zoo(200)[name]
    A, exact = jd.NonHermitian(matrix), abs(series(matrix, np.eye(200)[100], 4.0)).astype(float)
    ratios = (np.asarray(jd.bound_surface(fn.exp(4.0), A, 100)) / exact.clip(1e-60))[50:161]
    assert ratios[exact[50:161] > 1e-60].min() >= 1 and np.median(ratios) <= 1.5 * median
    assert abs(np.flatnonzero(exact > 1e-8) - 100).max() == reach
    assert reach <= jd.radius(fn.exp(4.0), A, 1e-8) <= 1.2 * reach


@pytest.mark.parametrize("name", [quick_if(name == "jordan", name) for name in ZOO])
def test_entire_functions_and_exact_zeros(name):
    matrix, A = ZOO[name], jd.NonHermitian(ZOO[name])
    cases = [(fn.exp(t), series(matrix, np.eye(N), t)) for t in (2.0, -0.5, 1e-3)]
    if name != "jordan":
        ahead, back = (series(matrix, np.eye(N), t) for t in (1.5j, -1.5j))
        cases += [(fn.phi1(2.0), series(matrix, np.eye(N), 2.0, 1))]
        cases += [(fn.cos(1.5), (ahead + back) / 2), (fn.sin(1.5), (ahead - back) / 2j)]
    for f, exact in cases:
        bounds = np.asarray(jd.bound(f, A, ROWS, ROWS.T))
        assert_covers(bounds, exact)
        np.testing.assert_array_equal(bounds > 0, reachable(matrix))


FUNCTIONS = {
    "inverse": fn.inverse(),
    "inverse root": fn.power(-0.5),
    "root": fn.power(0.5),
    "log": fn.log(),
}
# Diagonally dominant by rows, though its Hermitian part is indefinite.
STAR = 1.125 * np.eye(8) - np.eye(8)[np.maximum(np.arange(8) - 7, 0)] * (np.arange(8) > 0)[:, None]
DEFINITE = {"grcar": zoo(8)["grcar"] + 0.5 * np.eye(8), "star": STAR}


@pytest.mark.slow
@pytest.mark.parametrize("matrix", DEFINITE)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_measures(name, matrix):
    assert np.linalg.eigvalsh(STAR + STAR.T)[0] < 0
    exact, A = of_matrix(name, DEFINITE[matrix]), jd.NonHermitian(DEFINITE[matrix])
    assert_covers(jd.bound(FUNCTIONS[name], A, ROWS[:8], ROWS[:8].T), exact)


@pytest.mark.slow
def test_a_callable_beside_a_tall_numerical_range():
    matrix = diagonals(8, {-1: 2.0, 0: 1.0, 1: -1.5})
    A, f = jd.NonHermitian(matrix), fn.analytic(jax.numpy.log, branch_points=[0.0])
    assert_covers(jd.bound_surface(f, A, 3), of_matrix("log", matrix)[:, 3])
    with pytest.raises(ValueError, match="cannot be bounded"):
        jd.bound_surface(fn.analytic(jax.numpy.log), A, 3)


@pytest.mark.slow
def test_a_row_of_poles_is_counted_from_the_matrix():
    """The third pole of this Fermi function lies among the eigenvalues."""
    matrix = diagonals(6, {-1: 0.5, 1: 0.25}) + 5j * np.pi * np.eye(6)
    with pytest.raises(ValueError, match="analytic around the numerical range"):
        jd.bound(fn.fermi_dirac(0.0, 1.0), jd.NonHermitian(matrix), 0, 3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heat", "wave", "inverse root", "root"])
def test_a_kronecker_sum_with_factors_of_both_kinds(name):
    first, second = diagonals(4, {-1: -1.5, 0: 2.5, 1: -0.5}), toeplitz([2.0, -1.0], 3)
    A = jd.KroneckerSum(jd.NonHermitian(first), jd.Sparse.from_matrix(second))
    whole, scale = kronecker_sum(first, second), {"heat": -1.0, "wave": 0.5 - 2j}.get(name)
    f = fn.exp(scale) if scale else FUNCTIONS[name]
    exact = series(whole, np.eye(12), scale) if scale else of_matrix(name, whole)
    surface, listed = jd.bound_surface(f, A, (1, 2)), jd.bound(f, A, np.arange(12), 5)
    assert_covers(np.ravel(surface), exact[:, 5])
    assert_covers(listed, exact[:, 5])
    np.testing.assert_allclose(np.ravel(surface), listed, rtol=0.02)
    assert jd.radius(f, A, 1e-30) == (3, 2)


@pytest.mark.slow
def test_a_long_band_whose_rows_are_taken_in_blocks():
    """The inverse of this bidiagonal matrix is known, far below the smallest float."""
    n, rates = 6000, 1 + np.cos(np.arange(5999.0)) / 8
    A = jd.NonHermitian(scipy.sparse.diags_array([np.full(n, 2.0), -rates], offsets=[0, -1]))
    logs = np.asarray(jd.log_bound(fn.inverse(), A, np.arange(n), 1))
    exact = np.cumsum(np.log(np.append(1, rates[1:]) / 2))
    assert logs[0] == -np.inf and (exact <= logs[1:]).all() and logs[-1] < 0.75 * exact[-1]


def test_directed_hopping_is_chernoffs_bound():
    """On a Toeplitz matrix with positive entries, up to the spacing of the θ."""
    A, offsets = jd.NonHermitian(zoo(200)["advection"]), np.arange(-100, 100)

    def chernoff(offset):
        def exponent(angle):
            return 4 * (1.5 * np.exp(angle) - 2 + 0.5 * np.exp(-angle)) - angle * offset

        return scipy.optimize.minimize_scalar(exponent, bounds=(-9, 9), method="bounded").fun

    found = np.log(jd.bound_surface(fn.exp(4.0), A, 100, method="hopping"))
    excess = (found - [chernoff(offset) for offset in offsets])[(offsets > 8) & (offsets < 30)]
    assert excess.min() >= -2e-3 and excess.max() <= 0.1


@pytest.mark.slow
def test_faber_on_a_jordan_block():
    """Its numerical range is a disc, and the bound is then Cauchy's estimate."""
    A, offsets = jd.NonHermitian(diagonals(40, {1: 1.0})), np.arange(5, 40)

    def cauchy(d):
        def log_bound(r):
            return np.log(2) + 2 * r - d * np.log(r) - np.log1p(-1 / r)

        return scipy.optimize.minimize_scalar(log_bound, bounds=(1.001, 99), method="bounded").fun

    found = jd.log_bound(fn.exp(2.0), A, 0, offsets, method="ellipse")
    np.testing.assert_allclose(found, [cauchy(d) for d in offsets], atol=1e-3)


@pytest.mark.parametrize(
    ("method", "dtype"),
    [
        quick_if((method, dtype) == ("hopping", "float32"), method, dtype)
        for method in ("hopping", "ellipse")
        for dtype in ("float32", "float64")
    ],
)
def test_the_far_tail_of_a_poisson_process(method, dtype):
    """The first row of e^(4A) is Poisson's distribution, which falls below 1e-600 here."""
    matrix, counts = diagonals(400, {0: -1.0, 1: 1.0}).astype(dtype), np.arange(400)
    exact = np.array([float(k * mp.log(4) - 4 - mp.loggamma(k + 1)) for k in range(400)])
    with jax.enable_x64(dtype == "float64"):
        found = jd.log_bound(fn.exp(4.0), jd.NonHermitian(matrix), 0, counts, method=method)
    excess = np.asarray(found) - exact
    assert found.dtype == dtype and excess.min() >= 0 and excess.max() <= 10


@pytest.mark.slow
def test_a_pattern_outlives_a_switch_of_precision():
    matrix, found = diagonals(11, {0: -1.0, 1: 1.0}), []
    for x64 in (False, True):
        with jax.enable_x64(x64):
            A = jd.NonHermitian(matrix.astype(np.float64 if x64 else np.float32))
            found.append(float(jd.log_bound(fn.exp(4.0), A, 0, 9, method="hopping")))
    assert found[0] == pytest.approx(found[1], abs=0.05)


@pytest.mark.slow
def test_refusals_and_nan():
    A = jd.NonHermitian(queue(N))
    with pytest.raises(
        ValueError,
        match=r'NonHermitian.*Those that do: "best", "a-priori", "hopping", "walk", "ellipse"',
    ):
        jd.bound(fn.exp(1.0), A, 0, 1, method="chebyshev")
    for call in (lambda f: jd.bound(f, A, 0, 1), lambda f: jd.radius(f, A, 1e-3)):
        with pytest.raises(ValueError, match="analytic around the numerical range"):
            call(fn.inverse())
    poles = np.array([-9.0, -2.0, 2.0])
    a_priori, default = (
        jax.vmap(lambda z, m=method: jd.bound(fn.resolvent(z), A, 0, 1, method=m))(poles)
        for method in ("a-priori", "best")
    )
    np.testing.assert_array_equal(np.isnan(a_priori), [False, True, False])
    exact = [abs(np.linalg.inv(queue(N) - z * np.eye(N))[0, 1]) for z in poles]
    assert np.all(np.asarray(default) >= np.array(exact) * (1 - 1e-14))
