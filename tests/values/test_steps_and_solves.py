"""Values for matrices that are not Hermitian."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats
from nonnormal import diagonals, distance, of_matrix, queue, series, zoo
from oracles import kronecker_sum, toeplitz

import jaxdecay as jd
from jaxdecay import functions as fn

N = 20
ZOO, V = zoo(N), np.cos(np.arange(N))


def assert_true(result, exact, most):
    assert np.linalg.norm(distance(result.value, exact)) <= float(result.error) <= most


@pytest.mark.parametrize("name", ZOO)
def test_the_exponential(name):
    matrix, A = ZOO[name], jd.NonHermitian(ZOO[name])
    for t in (0.0, 1e-9, 0.5, 4.0, -1.0):
        exact = series(matrix, V, t)
        size = max(np.exp(np.linalg.eigvalsh(t * (matrix + matrix.conj().T) / 2)[-1]), 1)
        assert_true(jd.apply(fn.exp(t), A, V), exact, 1e-9 * size)
        assert_true(jd.apply(fn.exp(t), A, V, tol=1e-6 * size), exact, 1e-6 * size)


@pytest.mark.parametrize("name", ["queue", "lossy", "jordan", "chain on a digraph"])
def test_phi1_resolvents_and_their_sums(name):
    matrix, A = ZOO[name], jd.NonHermitian(ZOO[name])
    phi1, solve = series(matrix, V, 2.0, 1), of_matrix("inverse", matrix - 3 * np.eye(N)) @ V
    wave = series(matrix + 0.5 * np.eye(N), V, 0.25 - 1j)
    assert_true(jd.apply(fn.phi1(2.0), A, V, tol=1e-8), phi1, 1e-8)
    assert_true(jd.apply(fn.phi1(0.0), A, V), series(matrix, V, 0.0), 1e-10)
    assert_true(jd.apply(fn.resolvent(3.0), A, V), solve, 1e-12)
    f = 2 * fn.phi1(2.0) - fn.resolvent(3.0) + 1j * fn.exp(0.25 - 1j).shift(0.5)
    with mp.workdps(60):
        assert_true(jd.apply(f, A, V, tol=1e-6), 2 * phi1 - solve + 1j * wave, 1e-6)


def test_an_entry_of_a_queue():
    value, error = jd.entry(fn.exp(4.0), jd.NonHermitian(queue(200)), 100, 92, rtol=1e-11)
    assert abs(value - 0.100185203506) < 1e-12 and error < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("wrap", [lambda run: run, jax.jit], ids=["plain", "jit"])
def test_small_probabilities_keep_their_digits(wrap, transposed):
    """Births alone are a Poisson process; the score in the rate is count/rate − 1."""
    births, counts = queue(400, 1.0, 0.0), np.array([0, 3, 40, 150])
    A = jd.NonHermitian(births.T if transposed else births)
    i, j = (counts, 0) if transposed else (0, counts)

    def logs(rate):
        value, error = jd.entry(fn.exp(1.0), rate * A, i, j)
        return jnp.log(value), error / value

    scores, shares = wrap(jax.jacrev(logs, has_aux=True))(3.0)
    np.testing.assert_allclose(wrap(logs)(3.0)[0], scipy.stats.poisson.logpmf(counts, 3), 1e-12)
    np.testing.assert_allclose(scores, counts / 3 - 1, atol=1e-10)
    assert (shares < 1e-11).all()


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda run: run, jax.jit], ids=["plain", "jit"])
def test_a_long_time_on_a_thousand_states(wrap):
    matrix = queue(1000)
    exact = scipy.linalg.expm(250 * matrix)
    for given, column in ((matrix, exact[:, 400]), (matrix.T, exact[400])):
        call = wrap(lambda A: jd.column(fn.exp(250.0), A, 400, tol=1e-8))
        value, error = call(jd.NonHermitian(given))
        assert np.linalg.norm(value - column) <= error <= 1e-8 and value.min() >= 0


@pytest.mark.slow
def test_stiff_diffusion_takes_an_ellipse_and_the_rest_is_nan(never_dense):
    """Its Poisson series is past the limit, which a batch shows in that element alone."""
    matrix = diagonals(300, {-1: 1.01, 0: -2.0, 1: 0.99})
    A, times = jd.NonHermitian(matrix), np.array([1.0, 4e4, 1e9])
    value, error = jax.vmap(lambda t: jd.column(fn.exp(t), A, 150, tol=1e-7))(times)
    for k in (0, 1):
        exact = scipy.linalg.expm(times[k] * matrix)[:, 150]
        assert np.linalg.norm(value[k] - exact) <= error[k] <= 1e-7
    assert np.isnan(value[2]).all() and np.isnan(error[2])
    assert np.isnan(jax.jit(lambda t: jd.column(fn.exp(t), A, 0, max_degree=8))(4.0).error)
    with pytest.raises(ValueError, match="shorter time"):
        jd.column(fn.exp(1e12), A, 0)


@pytest.mark.slow
def test_a_dense_matrix_gets_its_true_numerical_range():
    """Its discs would allow a growth of e^60."""
    matrix = np.random.default_rng(1).normal(size=(60, 60)) / 8 - 1.5 * np.eye(60)
    exact = scipy.linalg.expm(20 * matrix)[:, 0]
    for wrap in (lambda run: run, jax.jit):
        value, error = wrap(lambda M: jd.column(fn.exp(20.0), jd.NonHermitian(M), 0, tol=1e-9))(
            matrix
        )
        assert np.linalg.norm(value - exact) <= error <= 1e-9


def test_columns_at_many_times_on_a_kronecker_sum():
    first, second = queue(5), toeplitz([-2.0, 1.0], 4)
    A = jd.KroneckerSum(jd.NonHermitian(first), jd.Banded.from_matrix(second))
    taus, js = np.array([0.0, -2.0, 0.5 + 1j]), [3, 19]
    value, error = jd.expm_columns(A, taus, js, tol=1e-8)
    for k, tau in enumerate(taus):
        exact = series(kronecker_sum(first, second), np.eye(20)[:, js], -tau).T
        assert (np.linalg.norm(distance(value[k], exact), axis=1) <= error[k]).all()
    assert error.max() <= 1e-8
    assert jd.expm_columns(A, taus, np.zeros(0, int)).value.shape == (3, 0, 20)
    assert jd.entry(fn.exp(1.0), A, np.zeros(0, int), 0).value.shape == (0,)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda run: run, jax.jit], ids=["plain", "jit"])
def test_hitting_times_and_a_singular_matrix(wrap):
    """Neither discs nor the numerical range keep this absorbing chain from 0."""
    matrix = queue(N + 1)[1:, 1:]
    solve = wrap(lambda A: jd.apply(fn.inverse(), A, -np.ones(N)))
    assert_true(solve(jd.NonHermitian(matrix)), -of_matrix("inverse", matrix).sum(axis=1), 1e-9)
    if wrap is jax.jit:
        assert np.isnan(solve(jd.NonHermitian(queue(N))).value).all()
    else:
        with pytest.raises(ValueError, match="singular"):
            solve(jd.NonHermitian(queue(N)))


def test_float32_a_given_degree_and_overflow():
    with jax.enable_x64(False):
        A = jd.NonHermitian(ZOO["queue"].astype(np.float32))
        result = jd.column(fn.exp(4.0), A, 3, tol=1e-3)
        assert result.value.dtype == np.float32
        exact = series(ZOO["queue"], np.eye(N)[3], 4.0)
        assert_true(result, exact, 1e-3)
        assert_true(jd.column(fn.exp(4.0), A, 3, degree=40), exact, 1e-3)
        with pytest.raises(ValueError, match="overflows"):
            jd.column(fn.exp(-40.0), A, 3)


@pytest.mark.parametrize("wrap", [lambda run: run, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_the_rounding_of_shifts_and_of_an_assembled_diagonal_counts(wrap):
    def chain(below, on, above):
        return (below * np.eye(6, k=-1) + on * np.eye(6) + above * np.eye(6, k=1)).astype("f")

    def check(f, factors, exact_f):
        A = jd.KroneckerSum(*map(jd.NonHermitian, factors))
        exact = exact_f(kronecker_sum(*(m.astype(float) for m in factors)))[:, 0]
        assert_true(wrap(lambda A: jd.column(f, A, 0))(A), exact, np.inf)

    tall, short = chain(-0.1, 1000.3, -0.2), chain(-0.1, 0.3, -0.2)
    check(fn.resolvent(999.9), [tall], lambda m: np.linalg.inv(m - 999.9 * np.eye(6)))
    check(fn.inverse(), [chain(-0.1, 0.1, -0.2), tall, chain(-0.1, -999, 0.3)], np.linalg.inv)
    far = fn.exp(1.0).shift(0.1).shift(1e3 + 0.1).shift(-1e3)
    check(far, [short], lambda m: scipy.linalg.expm(m + 0.2 * np.eye(6)))
    check(fn.exp(1.0), [short, tall, chain(-0.1, -1000, 0.3)], scipy.linalg.expm)
