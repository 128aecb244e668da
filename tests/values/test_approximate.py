"""radius, truncate, diagonal and trace against dense results."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from oracles import dense_function, kronecker_sum, random_band, random_graph, toeplitz

import jaxdecay as jd
from jaxdecay import functions as fn

HEAT, ROOT = (fn.exp(-4.0), lambda x: np.exp(-4 * x)), (fn.power(-0.5), lambda x: x**-0.5)


def check_all(f, A, exact, tol):
    """True error ≤ reported error ≤ tol, for each verb. Returns the truncation."""
    sparse, diagonal, trace = (verb(f, A, tol) for verb in (jd.truncate, jd.diagonal, jd.trace))
    assert np.linalg.norm(sparse.value.to_scipy() - exact, 2) <= sparse.error <= tol
    assert np.abs(np.asarray(diagonal.value) - exact.diagonal()).max() <= diagonal.error <= tol
    assert abs(np.asarray(trace.value) - exact.trace()) <= trace.error <= tol
    return sparse.value


@pytest.mark.parametrize("column", [[4.0, -1.0], [4.0, -1.0, -0.5]])
@pytest.mark.parametrize(("f", "scalar"), [HEAT, ROOT])
def test_the_papers_matrices(column, f, scalar):
    A, exact = jd.Banded.toeplitz(column, 200), dense_function(scalar, toeplitz(column, 200))
    sparse = check_all(f, A, exact, 1e-8)
    assert isinstance(sparse, jd.Banded) and sparse.to_scipy().nnz <= 2 * np.sum(
        np.abs(exact) > 1e-10
    )
    radius, true = (
        jd.radius(f, A, 1e-8),
        np.abs(np.subtract(*np.nonzero(np.abs(exact) > 1e-8))).max(),
    )
    assert isinstance(radius, int) and true <= radius <= 1.3 * true
    bounds = jd.bound_surface(f, A, 0)
    assert bounds[radius] > 1e-8 >= bounds[radius + 1]


def test_many_tiles_of_a_complex_band_and_a_complex_function(capsys):
    matrix, f = random_band(0, 700, 1, True), fn.exp(-1j)
    A, exact = jd.Banded.from_matrix(matrix), dense_function(lambda x: np.exp(-1j * x), matrix)
    pair = check_all(f, A, exact, 1e-6)
    np.testing.assert_allclose(pair @ np.ones(700), exact.sum(axis=1), atol=1e-6)
    np.testing.assert_allclose(pair.to_dense(), exact, atol=1e-6)
    np.testing.assert_allclose(
        jd.diagonal(f, A, 1e-6, progress=True).value, exact.diagonal(), atol=1e-6
    )
    assert "100%" in capsys.readouterr().err


def test_a_wide_band_is_trimmed_by_the_bounds():
    column = [3.0, *(-np.exp(-1.5 * np.arange(8)))]
    exact = dense_function(ROOT[1], toeplitz(column, 200))
    value, error = jd.truncate(ROOT[0], jd.Banded.toeplitz(column, 200), 1e-4)
    assert np.linalg.norm(value.to_scipy() - exact, 2) <= error <= 1e-4 and value.bandwidth < 40


def test_a_graph():
    matrix = random_graph(0, 120, True)
    exact = dense_function(ROOT[1], matrix)
    assert isinstance(check_all(ROOT[0], scipy.sparse.csr_array(matrix), exact, 1e-4), jd.Sparse)
    hops = scipy.sparse.csgraph.shortest_path(matrix != 0, unweighted=True)
    assert np.abs(exact[hops > jd.radius(ROOT[0], matrix, 1e-4)]).max() <= 1e-4
    assert jd.radius(ROOT[0], matrix, 1e-200) == hops.max()


@pytest.mark.slow
def test_a_kronecker_sum_of_three():
    factors = random_band(0, 14, 1), random_graph(1, 6), random_band(2, 3, 2, True)
    A = jd.KroneckerSum(
        jd.Banded.from_matrix(factors[0]), factors[1], jd.Banded.from_matrix(factors[2])
    )
    exact = dense_function(ROOT[1], kronecker_sum(*factors))
    check_all(ROOT[0], A, exact, 1e-6)
    radii = jd.radius(ROOT[0], A, 1e-6)
    rows, columns = np.nonzero(np.abs(exact) > 1e-6)
    assert len(radii) == 3 and np.abs(rows // 18 - columns // 18).max() <= radii[0] < 13


def test_the_log_determinant_of_a_billion_rows():
    M, values = (
        jd.Banded.toeplitz([4.0, -1.0], 1000),
        4 - 2 * np.cos(np.pi * np.arange(1, 1001) / 1001),
    )
    value, error = jd.trace(fn.log(), jd.KroneckerSum(M, M, M), 1e-3)
    # The product over the third factor is a determinant in closed form, sinh(1001 θ) / sinh θ.
    angles = np.arccosh((np.add.outer(values, values) + 4) / 2)
    exact = math.fsum((1001 * angles - np.log(2 * np.sinh(angles))).ravel())
    assert abs(float(value) - exact) <= error <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["banded", "sparse", "kronecker"])
def test_gradients_agree_with_dense_differentiation(kind):
    matrix, change = random_band(0, 9, 1), random_band(1, 9, 1)
    build = jd.Sparse.from_matrix if kind == "sparse" else jd.Banded.from_matrix
    M, E = build(matrix), build(change)
    if kind == "kronecker":
        matrix, change = kronecker_sum(matrix, matrix), kronecker_sum(change, change)
    weights = np.linspace(1, 2, len(matrix))

    def results(t):
        A = jax.tree.map(lambda m, e: m + t * e, M, E).with_spectrum(1, 7)
        A = jd.KroneckerSum(A, A) if kind == "kronecker" else A
        product = jd.truncate(fn.inverse(), A, degree=40).value @ weights
        verbs = (
            jd.trace(fn.inverse(), A, degree=40).value,
            weights @ jd.diagonal(fn.inverse(), A, degree=40).value,
        )
        return jnp.stack([*verbs, weights @ product])

    slope = -np.linalg.solve(matrix, change) @ np.linalg.inv(matrix)
    exact = [slope.trace(), weights @ slope.diagonal(), weights @ slope @ weights]
    np.testing.assert_allclose(jax.jit(jax.jacrev(results))(0.0), exact, rtol=1e-9)


@pytest.mark.slow
def test_under_jit_the_caller_gives_the_radius():
    column = [4.0, -1.0, -0.5]
    A, exact = (
        jd.Banded.toeplitz(column, 200).with_spectrum(1, 5.5),
        dense_function(HEAT[1], toeplitz(column, 200)),
    )
    radius, (value, error) = jax.jit(
        lambda A, tol: (jd.radius(HEAT[0], A, tol), jd.truncate(HEAT[0], A, radius=20))
    )(A, 1e-8)
    assert radius == jd.radius(HEAT[0], A, 1e-8) and value.bandwidth == 20
    true = np.linalg.norm(value.to_scipy() - exact, 2)
    assert true <= error <= 3 * true


def test_float32():
    with jax.enable_x64(False):
        matrix = random_band(0, 60, 1).astype(np.float32)
        A, exact = jd.Banded.from_matrix(matrix), dense_function(ROOT[1], matrix.astype(float))
        assert check_all(ROOT[0], A, exact, 1e-3).dtype == np.float32
        with pytest.raises(ValueError, match="impossible in float32"):
            jd.truncate(ROOT[0], A, 1e-8)
