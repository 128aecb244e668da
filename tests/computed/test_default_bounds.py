"""By default, a bound on a matrix that is not Toeplitz is its entry plus that entry's error."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from everyday import births_and_deaths, log_normal_field, medium_coefficients, smoother
from oracles import DEFINITE, INDEFINITE, dense_function, quick_if, suitesparse, toeplitz

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay.factor.comparison import errors_by_comparison

INVERSE, HEAT, ROOT = fn.inverse(), fn.exp(-1.0), fn.power(-0.5)
SCALARS = [(INVERSE, np.reciprocal), (HEAT, lambda x: np.exp(-x)), (ROOT, lambda x: x**-0.5)]


def medium(field, xp=np, **options):
    return jd.Stencil(medium_coefficients(field, xp=xp, **options), field.shape)


def assert_close(bounds, exact, noise=1e-14):
    bounds, exact = np.ravel(bounds), abs(exact)
    assert np.all(bounds >= exact - noise * exact.max())
    is_large = exact > 1e-10 * exact.max()
    assert np.median(bounds[is_large] / exact[is_large]) <= 1.1


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("f", "scalar"), SCALARS, ids=["inverse", "heat", "root"])
def test_a_column_of_a_medium(f, scalar, dtype):
    A = medium(log_normal_field((22, 19), 2.0).astype(dtype))
    bounds = jd.bound_surface(f, A, 200)
    assert bounds.dtype == dtype
    assert_close(bounds, dense_function(scalar, A.to_scipy().toarray().astype(float))[200])


@pytest.mark.slow
@pytest.mark.parametrize("name", DEFINITE + INDEFINITE)
def test_a_column_of_a_real_matrix(name):
    matrix = scipy.sparse.csc_array(suitesparse(name))
    j, scale = matrix.shape[0] // 2, 10 / abs(matrix).sum(axis=0).max()
    unit = np.eye(matrix.shape[0])[j]
    heat = scipy.sparse.linalg.expm_multiply(-scale * matrix, unit)
    assert_close(jd.bound_surface(fn.exp(-scale), matrix, j), heat)
    if name in DEFINITE:
        assert_close(
            jd.bound_surface(INVERSE, matrix, j), scipy.sparse.linalg.spsolve(matrix, unit), 1e-9
        )


def test_signs_that_cancel_in_a_band():
    matrix = smoother(400, 1600.0)
    assert_close(
        jd.bound_surface(INVERSE, matrix, 150), np.linalg.inv(matrix.toarray())[150], 1e-12
    )
    far = jd.bound(INVERSE, jd.Banded.toeplitz([61.0, -40.0, 10.0], 200), 80, 120)
    assert far == pytest.approx(2.05e-8, rel=0.01)


def test_a_solve_keeps_the_digits_of_tiny_entries():
    field = np.zeros((60, 8))
    field[20:24] = np.log(1000)
    A = medium(field, mass=8.0)
    exact = np.linalg.inv(A.to_scipy().toarray())[0]  # nothing cancels in an M-matrix's factors
    assert exact.min() < 1e-56
    ratio = np.ravel(jd.bound_surface(INVERSE, A, 0)) / exact
    assert ratio.min() >= 1 - 1e-12 and ratio.max() <= 1 + 1e-6


WALLS = np.eye(40) + (np.eye(40, k=1) + np.eye(40, k=-1)) / 3
WALLS[0, 1] = WALLS[-1, -2] = 2
WALLS[1, [0, 2]] = WALLS[-2, [-1, -3]] = 0.25
TRIANGULAR = np.eye(30) - 1.5 * np.eye(30, k=1) + 0.7 * np.eye(30, k=2)


@pytest.mark.parametrize("matrix", [np.array([[1, 2], [0.25, 1]]), WALLS, TRIANGULAR], ids=len)
def test_an_inverse_whose_numerical_range_holds_zero(matrix):
    j = len(matrix) - 1
    bounds = jd.bound_surface(INVERSE, jd.NonHermitian(matrix), j)
    assert_close(bounds, np.linalg.inv(matrix)[:, j])


def test_a_rare_state_of_a_chain():
    """From 0, the count at time t is Poisson with the mean 1 − e^(−t)."""
    exact = np.exp(-1.0) / scipy.special.factorial(15)
    bound = jd.bound(fn.exp(20.0), jd.NonHermitian(births_and_deaths(60)), 15, 0)
    assert (1 - 1e-7) * exact <= bound <= 1.1 * exact


@pytest.mark.parametrize(
    ("f", "scalar"), [quick_if(False, *pair) for pair in SCALARS], ids=["inverse", "heat", "root"]
)
def test_the_gradient_is_the_entrys(f, scalar):
    field, pair = log_normal_field((12, 12), 1.0), (40, 91)

    def log_entry(field):
        return np.log(dense_function(scalar, medium(field).to_scipy().toarray())[pair])

    slope = jax.jit(jax.grad(lambda x: jd.log_bound(f, medium(x, jnp), *pair)))(field)
    for seed in range(3):
        step = 1e-4 * np.random.default_rng(seed).normal(size=field.shape)
        change = (log_entry(field + step) - log_entry(field - step)) / 2
        assert np.vdot(slope, step) == pytest.approx(change, abs=1e-7 * np.linalg.norm(slope))


@pytest.mark.slow
@pytest.mark.parametrize("f", [INVERSE, HEAT], ids=repr)
def test_a_batch_of_gradients_in_float32_on_ten_thousand_rows(f):
    fields = np.stack([log_normal_field((100, 100), 1.0, seed) for seed in range(2)])
    i, j = 5050, 5353
    run = jax.vmap(jax.value_and_grad(lambda x: jd.log_bound(f, medium(x, jnp), i, j)))
    with jax.enable_x64(False):
        logs, slopes = map(np.asarray, jax.jit(run)(fields.astype(np.float32)))
    solve = scipy.sparse.linalg.spsolve if f is INVERSE else scipy.sparse.linalg.expm_multiply

    def log_entry(field):
        matrix = (1 if f is INVERSE else -1) * medium(field).to_scipy().tocsc()
        return np.log(solve(matrix, np.arange(10_000.0) == j)[i])

    for field, log, slope in zip(fields, logs, slopes, strict=True):
        assert log == pytest.approx(log_entry(field), abs=1e-3)
        change = (log_entry(field + 1e-3 * slope) - log_entry(field - 1e-3 * slope)) / 2e-3
        assert np.vdot(slope, slope) == pytest.approx(change, rel=1e-2)


@pytest.mark.parametrize("run", [quick_if(True, lambda g: g), quick_if(False, jax.jit)])
def test_work_that_is_not_affordable_takes_the_inequalities(run, monkeypatch):
    monkeypatch.setattr(jd._core.costs, "AFFORDABLE", 1e-9)
    A = medium(log_normal_field((14, 14), 1.0))
    default, a_priori = (
        run(lambda A, m=m: jd.bound_surface(HEAT, A, 30, method=m))(A) for m in ("best", "a-priori")
    )
    assert np.all(np.ravel(default) >= scipy.linalg.expm(-A.to_scipy().toarray())[30])
    np.testing.assert_allclose(default, a_priori, rtol=1e-6)


def test_the_comparison_matrix_bounds_an_error_in_each_entry():
    matrix, residual = toeplitz([2.5, -1.0], 50), np.geomspace(1, 1e-20, 50)[:, None]
    edges = 2.5 * np.eye(50) - matrix
    solve = functools.partial(np.linalg.solve, matrix)
    found = errors_by_comparison(residual, solve, matrix.diagonal()[:, None], edges.__matmul__, 3)
    np.testing.assert_allclose(found, 2 * solve(residual), rtol=1e-6)
