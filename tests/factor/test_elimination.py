"""Traced solves that square nothing: at a complex shift, and without symmetry."""

import jax
import numpy as np
import pytest
import scipy.sparse
from nonnormal import generator, queue
from oracles import grid_laplacian, path_laplacian, random_band

import jaxdecay as jd
from jaxdecay import functions as fn


def drifting(m):
    return scipy.sparse.csr_array(grid_laplacian(m) + 0.3 * scipy.sparse.triu(grid_laplacian(m), 1))


# The operator, the pole, and the greatest error allowed, as a share of the solution.
SYSTEMS = {
    "complex band": (lambda: jd.Banded.from_matrix(random_band(0, 301, 2, True)), 4 + 0.01j, 1e-9),
    "mesh": (lambda: jd.Sparse.from_matrix(grid_laplacian(40)), 3 + 0.01j, 1e-9),
    "drifting mesh": (lambda: jd.NonHermitian(drifting(40)), -1.0, 1e-11),
    # Squaring would lose all the digits of this one.
    "queue": (lambda: jd.NonHermitian(queue(1100)), 1e-9, 1e-3),
    "a pivot of zero": (lambda: jd.NonHermitian(np.roll(np.eye(70), 1, axis=0)), 0.0, 1e-11),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SYSTEMS)
def test_a_traced_solve_and_its_gradient(name):
    build, pole, share = SYSTEMS[name]
    A = build()
    dense, weights = np.asarray(A.to_dense()), np.cos(np.arange(A.shape[0]))

    def loss(c):
        result = jd.column(fn.resolvent(pole), c * A, 5)
        return result.value.real @ weights, result

    slope, (value, error) = jax.jit(jax.grad(loss, has_aux=True))(1.0)
    inverse = np.linalg.inv(dense - pole * np.eye(len(dense)))
    size = np.linalg.norm(inverse[:, 5])
    assert np.linalg.norm(value - inverse[:, 5]) <= error <= share * size
    exact = -(weights @ inverse @ (dense @ inverse[:, 5])).real
    assert abs(slope - exact) <= 100 * share * max(abs(exact), size)


@pytest.mark.parametrize("wrap", [lambda run: run, jax.jit], ids=["plain", "jit"])
def test_a_small_matrix_is_inverted(wrap):
    A = jd.NonHermitian([[-100, 0, 0], [100, -10.001, 1e-3], [0, 10, -1e-3]])
    value, error = wrap(lambda c: jd.apply(fn.inverse(), c * A, [100, 0, 0]))(1.0)
    np.testing.assert_allclose(value, [-1, -1e5, -1e9], rtol=1e-10)
    assert error < 1


@pytest.mark.slow
def test_a_dense_generator_in_single_precision():
    R = np.float32(generator(np.random.default_rng(0).random((30, 30)) * (1 - np.eye(30))))
    with jax.enable_x64(False):
        solve = jax.jit(lambda z: jd.column(fn.resolvent(z), jd.NonHermitian(R), 0))
        value, error = map(np.asarray, solve(0.25))
    exact = np.linalg.inv(R.astype(float) - 0.25 * np.eye(30))[:, 0]
    assert np.linalg.norm(value - exact) <= error < 1e-3 * np.linalg.norm(exact)


@pytest.mark.slow
def test_the_variances_of_a_matern_field():
    L = jd.Sparse.from_matrix(grid_laplacian(70))
    value, error = jax.jit(lambda k: jd.diagonal(fn.power(-2).shift(k**2), L))(0.1)
    values, vectors = np.linalg.eigh(path_laplacian(70))
    exact = vectors**2 @ (0.01 + values[:, None] + values) ** -2 @ (vectors**2).T
    assert abs(value - exact.ravel()).max() <= error < 1e-5 * exact.max()


@pytest.mark.slow
def test_the_gradient_at_a_zero_vector_where_elimination_breaks_down():
    matrix, weights = np.eye(100, k=1) - np.eye(100, k=-1), np.arange(100) / 100
    A = jd.NonHermitian(matrix)
    slope = jax.jit(jax.grad(lambda v: weights @ jd.apply(fn.inverse(), A, v).value))(0 * weights)
    np.testing.assert_allclose(slope, np.linalg.solve(matrix.T, weights), atol=1e-10)


@pytest.mark.slow
def test_a_poor_certificate_gives_way_to_a_dense_inverse():
    matrix, v = np.eye(100, k=1) - np.eye(100, k=-1) + 1e-12 * np.eye(100), np.cos(np.arange(100))
    value, error = jax.jit(lambda A: jd.apply(fn.inverse(), A, v))(jd.NonHermitian(matrix))
    assert np.linalg.norm(value - np.linalg.solve(matrix, v)) <= error < 1e-9
