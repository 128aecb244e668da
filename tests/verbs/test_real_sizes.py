"""Faults that show only on large matrices, in float32, or inside a caller's transformations."""

import tracemalloc

import jax
import lineax
import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from oracles import grid_laplacian, path_eigenvalues, path_laplacian, suitesparse, toeplitz

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay.factor import symbolic

T = jd.Banded.toeplitz([4.0, -1.0], 200)
VECTOR = np.cos(np.arange(200.0))


def identity(n):
    return scipy.sparse.eye_array(n)


def in_float32(call, matrix):
    with jax.enable_x64(False):
        return jax.tree.map(np.asarray, jax.jit(call)(jd.Sparse.from_matrix(matrix.astype("f4"))))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mesh", "cora"])
def test_a_traced_function_of_a_large_known_matrix(name):
    if name == "mesh":
        matrix = grid_laplacian(150) + 0.2 * identity(150**2)
    else:
        matrix = scipy.sparse.csgraph.laplacian(suitesparse("applications/cora").astype(float))
    A, unit = jd.Sparse.from_matrix(matrix), np.eye(1, matrix.shape[0])[0]
    value, error = jax.jit(lambda t: jd.column(fn.exp(-t), A, 0, tol=1e-8))(1.0)
    exact = scipy.sparse.linalg.expm_multiply(-scipy.sparse.csc_array(matrix), unit)
    assert np.linalg.norm(value - exact) <= error <= 1e-8


@pytest.mark.slow
def test_one_failed_certificate_among_thousands_of_rows_is_not_skipped():
    small = grid_laplacian(2) + 2.0**-13 * identity(4)
    matrix = scipy.sparse.block_diag([grid_laplacian(66) + 4 * identity(66**2), small])
    value, error = in_float32(lambda A: jd.diagonal(fn.inverse(), A), matrix)
    is_refused = np.isnan(error) and np.isnan(value).all()
    assert is_refused or abs(value[-1] - 2048.3125) <= error
    # The same program answers for a better matrix.
    value, error = in_float32(lambda A: jd.diagonal(fn.inverse(), A), matrix + identity(4360))
    assert abs(value[-1] - np.linalg.inv(small.toarray() + np.eye(4))[-1, -1]) <= error < 0.01


def mesh_modes(rows, columns):
    """Return a grid's Laplacian, its positive eigenvalues, and its eigenvectors in the corner."""
    paths = [scipy.sparse.csr_array(path_laplacian(n)) for n in (rows, columns)]
    values = np.add.outer(path_eigenvalues(rows), path_eigenvalues(columns)).ravel()
    ends = [np.linalg.eigh(path.toarray())[1][0] for path in paths]
    return scipy.sparse.kronsum(*paths[::-1]), values[1:], np.outer(*ends).ravel()[1:]


@pytest.mark.slow
@pytest.mark.parametrize("grid", [(50, 50), (60, 60), (40, 70), (100, 100), (2000, 2)])
def test_a_traced_pseudo_determinant_in_float32(grid):
    matrix, values, _ = mesh_modes(*grid)
    value, error = in_float32(lambda A: jd.trace(fn.log().on_range(), A), matrix)
    assert value.dtype == np.float32
    assert abs(value - np.log(values).sum()) <= error < 0.01


@pytest.mark.slow
def test_a_traced_pseudo_determinant_of_a_star_in_float32():
    star = nx.laplacian_matrix(nx.star_graph(1999))
    value, error = in_float32(lambda A: jd.trace(fn.log().on_range(), A), star)
    assert abs(value - np.log(2000)) <= error < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize("verb", ["diagonal", "column"])
@pytest.mark.parametrize("p", [-1, -0.5])
def test_a_traced_range_of_ten_thousand_rows_in_float32(verb, p):
    matrix, values, corner = mesh_modes(100, 100)
    f = (fn.inverse() if p == -1 else fn.power(p)).on_range()
    call = (lambda A: jd.diagonal(f, A)) if verb == "diagonal" else lambda A: jd.column(f, A, 0)
    value, error = in_float32(call, matrix)
    assert abs(value[0] - corner**2 @ values**p) <= error < 0.05 * value[0]


@pytest.mark.slow
def test_a_batch_of_slopes_on_a_range_in_float32():
    matrix, values, _ = mesh_modes(100, 100)
    rates = np.array([0.3, 1.0, 7.0], np.float32)

    def slopes(A):
        log_det = jax.value_and_grad(lambda c: jd.trace(fn.log().on_range(), c * A).value)
        return jax.vmap(log_det)(rates)

    value, slope = in_float32(slopes, matrix)
    np.testing.assert_allclose(value, np.log(np.outer(rates, values)).sum(axis=1), atol=0.05)
    np.testing.assert_allclose(slope, values.size / rates, rtol=1e-4)


@pytest.mark.parametrize("shift", [1e-3, 1e-6])
def test_the_rounding_of_a_null_vector_is_in_the_error(shift, only_route):
    only_route("rational")
    values, vectors = np.linalg.eigh(path_laplacian(3))
    with jax.enable_x64(False):
        found = jd.diagonal(fn.resolvent(-shift).on_range(), path_laplacian(3))
    value, error = map(np.asarray, found)
    assert (
        abs(value - vectors[:, 1:] ** 2 @ (1 / (values[1:] + shift))).max() <= error < 1e-6 / shift
    )


@pytest.mark.slow
def test_the_traced_ends_of_a_squared_mesh_in_float32():
    root = grid_laplacian(60) + 0.125 * identity(3600)
    lo, hi = in_float32(jd.spectrum, root @ root)
    greatest = (2 * path_eigenvalues(60)[-1] + 0.125) ** 2
    assert 0.5 * 0.125**2 < lo <= 0.125**2
    assert greatest <= hi < 1.01 * greatest


@pytest.mark.slow
def test_a_traced_gap_of_a_lattice_in_float32():
    hopping = scipy.sparse.diags_array([np.ones(59)] * 2, offsets=[-1, 1])
    staggered = 0.1 * (-1.0) ** np.add.outer(np.arange(60), np.arange(60)).ravel()
    matrix = scipy.sparse.kronsum(hopping, hopping) + scipy.sparse.diags_array(staggered)
    lo, hi = in_float32(lambda H: jd.gap(H, 0.0), matrix)
    assert -0.1 <= lo < -0.05
    assert 0.05 < hi <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize("p", [-2.2e-16, 1 - 1e-16, 1e-9])
def test_the_slope_in_an_exponent_beside_a_whole_number(p):
    matrix = toeplitz([2.01, -1.0], 400)
    values, vectors = np.linalg.eigh(matrix)
    exact = (vectors[240] * vectors[200]) @ (values**p * np.log(values))

    def entry(p):
        return jd.column(fn.power(p), matrix, 200, tol=1e-10, method="chebyshev").value[240]

    assert jax.grad(entry)(p) == pytest.approx(exact, abs=1e-10)
    assert jax.jit(jax.grad(entry))(p) == pytest.approx(exact, abs=1e-10)


def test_the_transpose_of_a_product():
    def product(v):
        return jd.apply(fn.exp(-0.5j), T, v, degree=20).value

    v = VECTOR * (1 + 0.5j)
    (found,) = jax.linear_transpose(product, v)(v)
    exact = scipy.linalg.expm(-0.5j * toeplitz([4.0, -1.0], 200)).T @ v
    np.testing.assert_allclose(found, exact, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"degree": 20}, {"tol": 1e-12}], ids=str)
def test_iterative_solvers_differentiate_through_a_product(options):
    def product(t):
        return lambda v: jd.apply(fn.exp(-t), T, v, **options).value

    def by_gmres(t):
        return jax.scipy.sparse.linalg.gmres(product(t), VECTOR, tol=1e-11)[0] @ VECTOR

    def by_lineax(t):
        operator = lineax.FunctionLinearOperator(product(t), jax.eval_shape(lambda: VECTOR))
        solver = lineax.GMRES(rtol=1e-10, atol=1e-10)
        return lineax.linear_solve(operator, VECTOR, solver).value @ VECTOR

    dense = toeplitz([4.0, -1.0], 200)
    exact = VECTOR @ dense @ scipy.linalg.expm(0.1 * dense) @ VECTOR
    assert jax.grad(by_gmres)(0.1) == pytest.approx(exact, rel=1e-8)
    assert jax.jit(jax.grad(by_lineax))(0.1) == pytest.approx(exact, rel=1e-8)


def test_a_trace_where_jit_is_disabled():
    with jax.disable_jit():
        value, error = jd.trace(fn.exp(-1.0), jd.KroneckerSum(T, T), degree=20)
    exact = np.exp(-np.linalg.eigvalsh(toeplitz([4.0, -1.0], 200))).sum() ** 2
    assert abs(value - exact) <= error < 1e-7


@pytest.mark.slow
def test_the_gradient_of_an_indefinite_solve_raises_no_false_alarm():
    with jax.debug_nans():
        slope = jax.grad(lambda z: jd.apply(fn.resolvent(z), T, VECTOR).value @ VECTOR)(4.0)
    solved = np.linalg.solve(toeplitz([0.0, -1.0], 200), VECTOR)
    assert slope == pytest.approx(solved @ solved, rel=1e-9)


@pytest.mark.slow
def test_a_heat_kernel_keeps_its_sign_as_the_docstring_advises():
    assert "positive" in jd.apply.__doc__
    value = jd.apply(fn.exp(-0.5), grid_laplacian(25), np.eye(1, 625)[0], tol=1e-70).value
    assert (value > 0).all()
    assert value[-1] == pytest.approx(1.379e-63, rel=1e-3, abs=0)


@pytest.mark.slow
def test_a_null_space_of_many_vectors_takes_memory_like_its_basis():
    block = nx.laplacian_matrix(nx.path_graph(10)).astype(float)
    A = jd.Sparse.from_matrix(scipy.sparse.block_diag([block] * 600))
    Z = np.kron(np.eye(600), np.ones((10, 1)))
    tracemalloc.start()
    value, error = jd.diagonal(fn.inverse().on_range(), A.with_null_space(Z))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * Z.nbytes
    exact = np.tile(np.linalg.pinv(block.toarray(), hermitian=True).diagonal(), 600)
    assert abs(value - exact).max() <= error < 1e-3


@pytest.mark.slow
def test_the_cure_for_a_matrix_past_float64_works():
    n = 5000
    D = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    Z = np.linalg.qr(np.vander(np.arange(n, dtype=float), 2))[0]
    A = jd.Banded.from_matrix(D.T @ D).with_null_space(Z)
    with pytest.raises(ValueError, match=r"f\.shift\(") as refusal:
        jd.diagonal(fn.inverse().on_range(), A)
    assert "Use float64" not in str(refusal.value)
    shift = float(str(refusal.value).split("f.shift(")[1].split(")")[0])
    value, error = jd.diagonal(fn.inverse().shift(shift).on_range(), A)
    unit = np.eye(1, n, 2500)[0]
    solved = scipy.sparse.linalg.spsolve((D.T @ D + shift * identity(n)).tocsc(), unit)
    assert abs(value[2500] - (solved[2500] - Z[2500] @ Z[2500] / shift)) <= error
    assert error < 1e-2 * value[2500]


@pytest.mark.slow
def test_a_hopeless_determinant_warns_before_any_long_work(monkeypatch):
    monkeypatch.setattr(symbolic, "_analyse", lambda _: pytest.fail("The graph was ordered."))
    graph = nx.barabasi_albert_graph(100_000, 3, seed=0)
    Q = nx.laplacian_matrix(graph).astype(float) + identity(100_000)
    with pytest.raises(RuntimeWarning, match=r"minutes.*degree="):
        jd.trace(fn.log(), Q, rtol=1e-2)
