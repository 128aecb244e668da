"""Columns and products: values, error bounds and derivatives."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.linalg
from oracles import (
    dense_function,
    kronecker_sum,
    path_laplacian,
    random_band,
    random_graph,
    toeplitz,
)

import jaxdecay as jd
from jaxdecay import functions as fn

T_DENSE = toeplitz([4.0, -1.0], 200)
T, L = jd.Banded.from_matrix(T_DENSE), jd.Banded.from_matrix(path_laplacian(200))
METHODS = ["chebyshev", "lanczos"]


def assert_covered(result, exact, most):
    error = np.linalg.norm(np.asarray(result.value) - exact, axis=-1)
    assert np.all(error <= np.asarray(result.error) + 3e-15 * np.linalg.norm(exact, axis=-1))
    assert np.all(np.asarray(result.error) <= most)


@pytest.mark.parametrize("method", METHODS)
def test_tiny_entries_keep_their_digits(method):
    value = jd.expm_columns(T, [4.0], [126], tol=1e-70, method=method).value[0, 0, 66]
    assert value == pytest.approx(2.3355361569731e-53, rel=1e-10, abs=0)


def test_extreme_times():
    result = jd.expm_columns(T, [0.0, 1e-12, -3.0, 1e6], [100], degree=60)
    value = np.asarray(result.value)[:, 0]
    np.testing.assert_array_equal(value[0], np.eye(200)[100])
    np.testing.assert_allclose(
        value[1, 100:104], [1 - 4e-12, 1e-12, 1e-24 / 2, 1e-36 / 6], rtol=1e-10
    )
    np.testing.assert_allclose(value[2], scipy.linalg.expm(3 * T_DENSE)[100], atol=1e-6)
    assert not value[3].any() and 0 < result.error[3, 0] < 1e-300
    assert jd.degree(fn.exp(-1e6), T) == 3
    assert_covered(jd.expm_columns(L, [1e6], [0]), np.full(200, 1 / 200), 1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_a_degree_far_too_low_is_reported(method):
    result = jd.expm_columns(L, [1000.0], [100], degree=5, method=method)
    assert_covered(result, scipy.linalg.expm(-1000 * path_laplacian(200))[100], 3)


def test_degree_reaches_the_tolerance_and_no_more():
    f, exact = fn.exp(-4.0), scipy.linalg.expm(-4 * T_DENSE)[100]
    degree = jd.degree(f, T, 1e-10)
    assert_covered(jd.column(f, T, 100, degree=degree), exact, 1e-10)
    assert np.linalg.norm(np.asarray(jd.column(f, T, 100, degree=degree - 3).value) - exact) > 1e-10


@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_degree_past_the_size_is_exact(n):
    matrix = random_band(0, n, 2) + np.diag([0, 1e4, 1e2][:n])
    A = jd.Banded.from_matrix(matrix).with_spectrum(1, 2e4)
    assert_covered(jd.column(fn.inverse(), A, -1, degree=30), np.linalg.inv(matrix)[-1], 1e-10)


def test_lanczos_is_exact_on_two_eigenvalues():
    diagonal, v = np.tile([1.0, 1e4], 20), np.arange(40.0)
    result = jd.apply(fn.inverse(), jd.Banded(diagonal[None]), v, degree=20, method="lanczos")
    assert_covered(result, v / diagonal, 1e-6)


@pytest.mark.slow
def test_kronecker_sums_work_from_the_factors():
    factors = random_band(0, 40, 1, True) + 900 * np.eye(40), random_graph(1, 17) - 900 * np.eye(17)
    A, dense = (
        jd.KroneckerSum(jd.Banded.from_matrix(factors[0]), factors[1]),
        kronecker_sum(*factors),
    )
    taus, js = [1.0, -0.1], [0, 345]
    exact = np.array([dense_function(lambda x, t=t: np.exp(-t * x), dense)[:, js].T for t in taus])
    result = jd.expm_columns(A, taus, js, tol=1e-8)
    assert np.all(np.linalg.norm(np.asarray(result.value) - exact, axis=-1) <= result.error)
    assert result.error.max() <= 1e-8
    assert_covered(
        jd.column(fn.log(), A, (20, 5), tol=1e-7), dense_function(np.log, dense)[:, 345], 1e-7
    )


def test_a_block_of_vectors():
    matrix, block = (
        random_graph(0, 30, True),
        np.random.default_rng(0).normal(size=(30, 3)) * [1e3, 1, 0],
    )
    value, error = jd.apply(fn.exp(-2j), matrix, block, tol=1e-8)
    assert_covered(
        jd.Approximation(value.T, error), (scipy.linalg.expm(-2j * matrix) @ block).T, 1e-8
    )
    assert error[2] == 0


def test_the_error_counts_the_rounding_of_an_imaginary_shift():
    with mp.workdps(40):
        phase = complex(mp.expj(mp.mpf(0.3) * 10**9))
    result = jd.column(fn.exp(0.3).shift(1e9j), T, 100)
    assert_covered(result, phase * scipy.linalg.expm(0.3 * T_DENSE)[100], 1e-4)


def test_the_root_of_a_singular_laplacian():
    exact = dense_function(lambda x: np.sqrt(np.where(x < 1e-12, 0, x)), path_laplacian(200))[100]
    assert_covered(jd.column(fn.power(0.5), L, 100), exact, 1e-5)
    assert_covered(jd.column(fn.power(0.5), L, 100, tol=0.02), exact, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_derivatives_at_repeated_eigenvalues(method):
    change, v = random_band(0, 3, 2), np.array([1.0, 2, 3])

    @jax.jit
    def up_to_second(matrix):
        def product(t):
            A = jd.Banded.from_matrix(matrix + t * change)
            return jd.apply(fn.exp(-1.0), A, v, degree=20, method=method).value

        return product(0.0), *jax.jvp(jax.jacrev(product), (0.0,), (1.0,))

    for matrix in (np.eye(3), np.diag([4.0, 1, 1])):
        # The exponential of this block matrix holds the first derivative, and half the second.
        blocks = scipy.linalg.expm(-np.kron(np.eye(3), matrix) - np.kron(np.eye(3, k=1), change))
        exact = [blocks[:3, :3] @ v, blocks[:3, 3:6] @ v, 2 * blocks[:3, 6:] @ v]
        np.testing.assert_allclose(up_to_second(matrix), exact, rtol=1e-9)


@pytest.mark.slow
def test_derivatives_through_eigenvectors():
    matrix, change, v = np.diag([1e-3, 1e-3, 50.0]), random_band(0, 3, 2), np.array([1.0, 2, 3])

    def product(t):
        return jd.apply(fn.inverse(), jd.Banded.from_matrix(matrix + t * change), v, degree=5).value

    inverse = np.linalg.inv(matrix)
    first = -inverse @ change @ inverse @ v
    ours = jax.jit(lambda t: jax.jvp(jax.jacrev(product), (t,), (1.0,)))(0.0)
    np.testing.assert_allclose(ours, [first, -2 * inverse @ change @ first], rtol=1e-8)


@pytest.mark.slow
def test_gradient_on_a_kronecker_sum_of_equal_factors():
    matrix, change = toeplitz([4.0, -1.0], 8), random_band(0, 8, 1, True)
    M, E = jd.Banded.from_matrix(matrix + 0j), jd.Banded.from_matrix(change)

    def entries(t, tau):
        A = jd.KroneckerSum(jd.Banded(M.bands + t.astype(complex) * E.bands), M)
        return jd.expm_columns(A, tau, 27, degree=25).value

    A = kronecker_sum(matrix, matrix)
    value, slope = scipy.linalg.expm_frechet(-A / 2, -np.kron(change, np.eye(8)) / 2)
    ours = jax.jit(jax.jacfwd(entries, (0, 1)))(0.0, 0.5)
    np.testing.assert_allclose(ours, [slope[:, 27], -A @ value[:, 27]], atol=1e-13)


@pytest.mark.slow
def test_derivatives_in_a_functions_parameters():
    matrix, v = random_band(0, 24, 2, True), np.ones(24)
    A = jd.Banded.from_matrix(matrix).with_spectrum()

    def energy(p):
        return jnp.sum(jd.apply(fn.power(p), A, v, tol=1e-12).value).real

    # At a whole number the series ends, but that of its derivative does not.
    exact = v @ dense_function(lambda x: x * np.log(x), matrix) @ v
    assert jax.grad(energy)(1.0) == pytest.approx(exact.real, rel=1e-9)


def test_zero_and_tiny_vectors_in_float32():
    with jax.enable_x64(False):
        M, v = jd.Banded.toeplitz([4.0, -1.0], 50).with_spectrum(2, 6), np.linspace(1, 2, 50)

        def loss(bands, v, weight):
            value, error = jd.apply(
                fn.exp(-1.0), jd.Banded(bands).with_spectrum(2, 6), v, degree=15
            )
            return weight * value.sum(), (value, error)

        run = jax.jit(jax.vmap(jax.grad(loss, has_aux=True), (None, 0, 0)))
        outputs = run(M.bands, np.outer([1, 0, 1e-25, 1], v), np.array([1, 1, 1, 1e-25]))
    slopes, values, errors = (np.asarray(x, float) for x in jax.tree.leaves(outputs))
    assert not slopes[1].any() and not values[1].any()
    np.testing.assert_allclose(slopes[2:] * 1e25, slopes[[0, 0]], rtol=1e-4)
    exact = np.outer([1, 0, 1e-25, 1], scipy.linalg.expm(-toeplitz([4.0, -1.0], 50)) @ v)
    assert_covered(jd.Approximation(values, errors), exact, np.array([1, 0, 1e-25, 1]) * 1e-5)
