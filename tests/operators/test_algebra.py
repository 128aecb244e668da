"""Congruences, Kronecker products and diagonals: their entries, their kinds and their slopes."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from oracles import (
    dense_stencil,
    kronecker_sum,
    quick_if,
    random_band,
    random_coefficients,
    random_graph,
)

import jaxdecay as jd
from jaxdecay import functions as fn

GRID = (4, 5)
COEFFICIENTS = random_coefficients(0, GRID, [(1, 0), (-1, 1)], True)
FACTORS = random_band(0, 4, 1), random_band(1, 5, 2, True)
BAND, GRAPH = random_band(2, 20, 2, True), random_graph(3, 20, True)
WEIGHTS = np.linspace(1, 2, 20)
OPERATORS = {
    "band": (lambda: jd.Banded.from_matrix(BAND), BAND),
    "diagonal": (lambda: jd.Banded([WEIGHTS]), np.diag(WEIGHTS)),
    "graph": (lambda: jd.Sparse.from_matrix(GRAPH), GRAPH),
    "sum": (lambda: jd.KroneckerSum(*map(jd.Banded.from_matrix, FACTORS)), kronecker_sum(*FACTORS)),
    "stencil": (lambda: jd.Stencil(COEFFICIENTS, GRID), dense_stencil(COEFFICIENTS, GRID)),
    "torus": (
        lambda: jd.Stencil(COEFFICIENTS, GRID, True),
        dense_stencil(COEFFICIENTS, GRID, True),
    ),
    "general": (lambda: jd.NonHermitian(np.triu(GRAPH)), np.triu(GRAPH)),
}


@pytest.mark.parametrize(
    ("inner", "outer", "kind"),
    [
        ("band", "band", jd.Banded),
        ("diagonal", "band", jd.Banded),
        ("diagonal", "stencil", jd.Stencil),
        ("sum", "diagonal", jd.Stencil),
        ("stencil", "sum", jd.Stencil),
        ("torus", "stencil", jd.Stencil),
        ("torus", "torus", jd.Stencil),
        ("graph", "band", jd.Sparse),
        ("stencil", "general", jd.Sparse),
    ],
)
def test_congruence(inner, outer, kind):
    (A, a), (B, b) = OPERATORS[inner], OPERATORS[outer]
    found = A().congruence(B())
    assert type(found) is kind
    np.testing.assert_allclose(found.to_scipy().toarray(), b.conj().T @ a @ b, atol=1e-12)


@pytest.mark.parametrize("form", [scipy.sparse.csc_array, np.asarray, BCOO.fromdense])
def test_a_galerkin_projection(form):
    prolongation = np.kron(np.eye(10), [[1], [0.5j]])
    for name, kind in [("band", jd.Banded), ("graph", jd.Sparse)]:
        A, a = OPERATORS[name]
        found = A().congruence(form(prolongation))
        assert type(found) is kind
        exact = prolongation.conj().T @ a @ prolongation
        np.testing.assert_allclose(found.to_scipy().toarray(), exact, atol=1e-13)


@pytest.mark.parametrize(
    ("left", "right", "kind"),
    [("band", "torus", jd.Stencil), ("stencil", "sum", jd.Stencil), ("graph", "band", jd.Sparse)],
)
def test_kron(left, right, kind):
    (A, a), (B, b) = OPERATORS[left], OPERATORS[right]
    found = jd.kron(A(), B())
    assert type(found) is kind
    np.testing.assert_allclose(found.to_scipy().toarray(), np.kron(a, b), atol=1e-13)


@pytest.mark.parametrize("name", OPERATORS)
def test_diagonal(name):
    A, a = OPERATORS[name]
    np.testing.assert_allclose(A().diagonal(), a.diagonal())


@pytest.mark.parametrize("name", [quick_if(False, "band"), "graph", quick_if(False, "stencil")])
def test_traced_values(name):
    A, a = OPERATORS[name]
    v = np.cos(np.arange(400)) + 0j

    def loss(t):
        B = t * A() + jd.Banded([WEIGHTS])
        return jnp.real(v @ (jd.kron(A().congruence(B), B) @ v))

    def exact(t):
        b = t * a + np.diag(WEIGHTS)
        return np.real(v @ np.kron(b @ a @ b, b) @ v)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(np.array([0.0, 0.7]))
    cubic = np.polynomial.Polynomial.fit(range(4), list(map(exact, range(4))), 3)
    np.testing.assert_allclose(values, cubic(np.array([0, 0.7])), rtol=1e-10)
    np.testing.assert_allclose(slopes, cubic.deriv()(np.array([0, 0.7])), rtol=1e-10)


def long_rows(n, k, reach, is_complex):
    """A matrix with one empty column, whose other entries lie within this reach of the diagonal."""
    real, imag = np.random.default_rng(n).normal(size=(2, n, k))
    near = abs(np.arange(n)[:, None] - np.arange(k) * (n / k)) <= reach
    return np.where(near & (np.arange(k) != 2), real + 1j * imag if is_complex else real, 0)


def test_a_congruence_with_long_rows_takes_the_memory_of_its_result():
    a, b = random_graph(0, 300), long_rows(300, 300, 100, False)
    A = jd.Sparse.from_matrix(a)
    tracemalloc.start()
    found = A.congruence(b)
    traced = jax.jit(lambda A: A.congruence(b)).trace(A)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * b.nbytes  # a table of all the multiplications takes over 500 times b
    for result in (found, traced.lower().compile()(A)):
        np.testing.assert_allclose(result.to_dense(), b.T @ a @ b, atol=1e-11)


@pytest.mark.parametrize(
    ("n", "k", "reach"),
    [quick_if(n == 203, n, k, r) for n, k, r in [(203, 150, 30), (70, 70, 70), (500, 40, 500)]],
)
def test_the_slopes_of_a_congruence_with_long_rows(n, k, reach):
    a = long_rows(n, n, 20, True)
    a, b = a + a.conj().T, long_rows(n, k, reach, True)
    A, B = jd.Sparse.from_matrix(a), BCOO.fromdense(b)

    def formed(t):
        return A.congruence(BCOO((B.data * (1 + t * 1j), B.indices), shape=B.shape))

    t = jnp.complex128(0.5)
    value, slope = jax.jit(lambda t: jax.jvp(formed, (t,), (jnp.ones_like(t),)))(t)
    exact = b.conj().T @ a @ b  # times 1 + t²
    assert jax.tree.structure(value) == jax.tree.structure(formed(t))
    np.testing.assert_allclose(value.to_dense(), 1.25 * exact, atol=1e-10)
    np.testing.assert_allclose(slope.to_dense(), exact, atol=1e-10)


def test_refusals():
    A = OPERATORS["band"][0]()
    with pytest.raises(TypeError, match=r"A\.congruence\(B\)"):
        A @ A
    with pytest.raises(ValueError, match="conjugate transpose of B"):
        A.congruence(np.ones((3, 20)))
    with pytest.raises(ValueError, match="NaN"):
        A.congruence(np.full((20, 2), np.nan))
    for call in (jd.kron, lambda general, A: general.congruence(A)):
        with pytest.raises(ValueError, match="NonHermitian"):
            call(OPERATORS["general"][0](), A)


@pytest.mark.slow
@pytest.mark.parametrize("is_mesh", [False, True])
def test_the_log_determinant_of_a_matern_precision(is_mesh):
    rng, grid = np.random.default_rng(0), (12, 11)
    laplacian = {(0, 0): 4.0, (1, 0): -1.0, (0, 1): -1.0}
    G, g = jd.Stencil(laplacian, grid), dense_stencil(laplacian, grid)
    G = jd.Sparse.from_matrix(g) if is_mesh else G
    masses, kappa = rng.uniform(0.5, 1.5, (2, 132))

    def log_det(kappa):
        K = G + jd.Banded([kappa**2 * masses])
        return jd.trace(fn.log(), jd.Banded([1 / masses]).congruence(K)).value

    value, gradient = jax.jit(jax.value_and_grad(log_det))(kappa)
    k = g + np.diag(kappa**2 * masses)
    assert value == pytest.approx(np.linalg.slogdet(k / masses @ k)[1], rel=1e-11)
    np.testing.assert_allclose(gradient, 4 * kappa * masses * np.linalg.inv(k).diagonal(), 1e-9)
