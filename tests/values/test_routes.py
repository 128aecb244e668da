"""Shifted solves, factorisations and eigenvectors, and the choice between them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from oracles import (
    FUNCTIONS,
    Precise,
    dense_function,
    kronecker_sum,
    path_laplacian,
    quick_if,
    random_band,
    random_graph,
    suitesparse,
    toeplitz,
)

import jaxdecay as jd
from jaxdecay import functions as fn

CAUCHY = [name for name, case in FUNCTIONS.items() if set(case.kinds) & set("CZ")]
QUICK = ("inverse", "inverse root", "resolvent", "fermi_dirac")
STIFF = path_laplacian(24) + 2.0**-20 * np.eye(24)


def laplacian(name, mass):
    edges = scipy.sparse.csr_array(suitesparse(f"applications/{name}"), dtype=float)
    return (scipy.sparse.diags_array(edges.sum(axis=0) + mass) - edges).tocsc()


def assert_true(result, exact, most, order=np.inf):
    error = np.linalg.norm(np.ravel(np.asarray(result.value) - exact), order)
    assert error <= float(result.error) <= most


@pytest.mark.parametrize("name", [quick_if(name in QUICK, name) for name in CAUCHY])
def test_solves_serve_every_cauchy_function(name):
    f, scalar, _ = FUNCTIONS[name]
    # Fractions cannot grow, so those of x^2.5 cancel.
    on_stiff = 1e-5 if name == "rising power" else 1e-6
    for matrix, most in [(random_graph(2, 24, True), 1e-8), (STIFF, on_stiff)]:
        exact = Precise(matrix).floats(scalar, 3)
        result = jd.column(f, matrix, 3, method="rational")
        assert_true(result, exact, most * max(np.linalg.norm(exact), 1), 2)
        assert jnp.iscomplexobj(result.value) == (
            np.iscomplexobj(matrix) or jnp.iscomplexobj(f(1.0))
        )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_one_factorisation_on_the_host(dtype):
    eps = np.finfo(dtype).eps
    for seed in range(6):
        weights = np.geomspace(1, 10.0**seed, 150)
        matrix = random_graph(seed, 150, seed % 2) * np.outer(weights, weights)
        matrix = matrix.astype(np.result_type(dtype, np.complex64) if seed % 2 else dtype)
        exact = matrix.astype(complex) + 0.5 * np.eye(150)
        inverse = np.linalg.inv(exact / np.outer(weights, weights)) / np.outer(weights, weights)
        logdet = 3 * np.linalg.slogdet(exact)[1]
        variances = jd.diagonal(2 * fn.resolvent(-0.5), matrix)
        assert variances.value.dtype == dtype
        assert_true(variances, 2 * inverse.diagonal(), max(4 * eps, 1e-10))
        assert_true(jd.diagonal(fn.resolvent(0.5), -matrix), -inverse.diagonal(), max(eps, 1e-10))
        assert_true(jd.trace(3 * fn.log().shift(0.5), matrix), logdet, max(4 * eps, 1e-12) * logdet)


def test_a_plain_factorisation_compiles_nothing(caplog):
    matrix, f = scipy.sparse.csr_array(random_graph(0, 77)), fn.log()
    with jax.log_compiles():
        jd.trace(f, matrix), jd.diagonal(fn.inverse(), matrix), jd.spectrum(matrix)
    assert not [record for record in caplog.records if "Compiling" in record.message]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jd.Sparse, jd.Banded])
def test_factorisations_under_jit_vmap_and_second_derivatives(kind):
    matrix = random_graph(0, 40, True)
    A, identity = kind.from_matrix(matrix), np.eye(40)

    def both(c):
        Q = jax.tree.map(lambda leaf: c.astype(leaf.dtype) * leaf, A)
        logdet, variances = (
            jd.trace(fn.log().shift(1.0), Q),
            jd.diagonal(fn.inverse().shift(1.0), Q),
        )
        return jnp.stack([logdet.value, variances.value[7]]), (logdet, variances)

    def up_to_second(c):
        return jax.jvp(jax.jacrev(both, has_aux=True), (c,), (1.0,), has_aux=True)

    scales = np.array([0.5, 2.0, -1.0])
    first, second, results = jax.jit(jax.vmap(up_to_second))(scales)
    for k, c in enumerate(scales[:2]):
        inverse = np.linalg.inv(c * matrix + identity)
        step, (logdet, variances) = inverse @ matrix, jax.tree.map(lambda x, k=k: x[k], results)
        assert_true(logdet, np.linalg.slogdet(c * matrix + identity)[1], 1e-10)
        assert_true(variances, inverse.diagonal(), 1e-10)
        np.testing.assert_allclose(first[k], [step.trace(), -(step @ inverse)[7, 7]], rtol=1e-10)
        exact = [-(step @ step).trace(), 2 * (step @ step @ inverse)[7, 7]]
        np.testing.assert_allclose(second[k], exact, rtol=1e-10)
    assert np.isnan(results[0].value[2]) and np.isnan(first[2, 0])  # indefinite


@pytest.mark.slow
def test_a_traced_root_needs_no_degree():
    matrix, v = STIFF + 1e-3 * np.eye(24), np.cos(np.arange(24.0))
    A = jd.Banded.from_matrix(matrix)

    def energy(bands):
        result = jd.apply(fn.power(-0.5), jd.Banded(bands).with_spectrum(1e-3, 5), v)
        return v @ result.value, result

    slopes, result = jax.jit(jax.grad(energy, has_aux=True))(A.bands)
    assert_true(result, dense_function(lambda x: x**-0.5, matrix) @ v, 1e-9, 2)
    exact = -v @ dense_function(lambda x: x**-1.5, matrix) @ v / 2
    assert slopes[0].sum() == pytest.approx(exact, rel=1e-9)


@pytest.mark.slow
def test_traced_diagonals_of_other_functions_and_complex_poles():
    matrix = random_band(0, 300, 3, True)
    A, v = jd.Banded.from_matrix(matrix), np.cos(np.arange(300.0))
    exact = dense_function(lambda x: np.log(x) - x**0.5, matrix).diagonal()
    assert_true(jax.jit(jd.diagonal)(fn.log() - fn.power(0.5), A), exact, 1e-8)

    def green(energy):
        result = jd.apply(fn.resolvent(energy.astype(complex) + 0.01j), A, v)
        return (v.astype(complex) @ result.value).imag, result

    slope, result = jax.jit(jax.grad(green, has_aux=True))(jnp.asarray(4.0))
    inverse = np.linalg.inv(matrix - (4 + 0.01j) * np.eye(300))
    assert_true(result, inverse @ v, 1e-9, 2)
    assert slope == pytest.approx((v @ inverse @ inverse @ v).imag, rel=1e-8)


def test_a_resolvent_on_a_torus_comes_from_the_factors():
    ring = -np.roll(np.eye(20), 1, axis=0) - np.roll(np.eye(20), -1, axis=0)
    exact = np.linalg.inv(kronecker_sum(ring, ring) - (0.3 + 0.01j) * np.eye(400)).diagonal()
    result = jd.diagonal(fn.resolvent(0.3 + 0.01j), jd.KroneckerSum(ring, ring), 1e-7)
    assert_true(result, exact, 1e-7)
    assert complex(result.value[0]) == pytest.approx(-0.910849 + 0.614642j, abs=1e-6)


def test_variances_on_a_nearly_singular_grid():
    L = path_laplacian(15)
    matrix = scipy.sparse.csr_array(kronecker_sum(L, L) + 6e-8 * np.eye(225))
    for A in (matrix, jd.KroneckerSum(L + 3e-8 * np.eye(15), L + 3e-8 * np.eye(15))):
        value, error = jd.diagonal(fn.inverse(), A, rtol=1e-4)
        assert abs(value[0] - 74075.6) <= 0.1 and error <= 1e-4 * value.max()


def test_rtol_follows_the_size_of_the_result():
    matrix = toeplitz([4.0, -1.0], 200)
    T, exact = jd.Banded.from_matrix(matrix), scipy.linalg.expm(-4 * matrix)
    v = (-1.0) ** np.arange(200) * np.hanning(200)  # e^(−4T) shrinks it a million times more
    for result, true in [
        (jd.apply(fn.exp(-4.0), T, v, rtol=1e-4), exact @ v),
        (jd.column(fn.exp(-4.0), T, 100, rtol=1e-4), exact[100]),
        (jd.expm_columns(T, 4.0, 100, rtol=1e-4), exact[100]),
    ]:
        assert_true(result, true, 1e-4 * np.linalg.norm(true), 2)
    either = jd.column(fn.exp(-4.0), T, 100, tol=1e-6, rtol=1e-12)
    assert 1e-9 < either.error <= 1e-6
    for rtol in (0.0, -1.0, np.nan):
        with pytest.raises(ValueError, match="rtol must be positive"):
            jd.trace(fn.log(), T, rtol=rtol)
    with pytest.raises(ValueError, match=r"rtol = 1e-20 is impossible"):
        jd.trace(fn.log(), T, rtol=1e-20)


def test_a_caller_s_method_rules():
    with pytest.raises(ValueError, match="Cauchy measure"):
        jd.column(fn.exp(-1.0), STIFF, 0, method="rational")
    assert jd.column(fn.inverse(), STIFF, 0, degree=3).value[5] == 0
    few = jd.column(fn.power(-0.5), STIFF, 3, method="rational", degree=4)
    assert_true(few, dense_function(lambda x: x**-0.5, STIFF)[3], 1e3, 2)
    assert few.error > 1e-3


def test_a_long_call_warns_first():
    chain = jd.Banded.toeplitz([0.0, -1.0], 10**6).with_spectrum(-2, 2)
    with pytest.raises(RuntimeWarning, match=r"minutes.*Raise tol"):  # warnings are errors here
        jd.apply(fn.exp(-2e5j), chain, np.ones(10**6), tol=1e-3)


@pytest.mark.parametrize("mass", [1e-2, 1e-4])
def test_the_counties(mass):
    Q = laplacian("us_counties", mass)
    factors = scipy.sparse.linalg.splu(Q)
    assert_true(jd.trace(fn.log(), Q, 1e-8), np.log(np.abs(factors.U.diagonal())).sum(), 1e-8)
    value, error = jd.diagonal(fn.inverse(), Q, rtol=1e-8)
    assert_true(
        jd.Approximation(value[:400], error),
        factors.solve(np.eye(3107, 400)).diagonal(),
        1e-8 / mass,
    )


@pytest.mark.slow
def test_a_sample_on_the_houses():
    Q, z = laplacian("lucas_houses_delaunay", 1e-4), np.random.default_rng(0).normal(size=25357)
    sample = jd.apply(fn.power(-0.5), Q, z, rtol=1e-8)
    assert sample.error <= 1e-8 * np.linalg.norm(sample.value)
    twice = jd.apply(fn.power(-0.5), Q, sample.value, rtol=1e-8)
    exact = scipy.sparse.linalg.splu(Q).solve(z)
    assert np.linalg.norm(twice.value - exact) <= twice.error + 100 * sample.error


@pytest.mark.slow
def test_subgraph_centrality_of_cora():
    matrix = suitesparse("applications/cora")
    exact = dense_function(np.exp, matrix.toarray()).diagonal()
    assert_true(jd.diagonal(fn.exp(1.0), matrix, rtol=1e-8), exact, 1e-8 * exact.max())


@pytest.mark.slow
def test_krylov_serves_a_function_with_no_measure():
    f, scalar, _ = FUNCTIONS["own analytic"]
    matrix = random_band(1, 24, 1, True)
    exact = np.abs(Precise(matrix).floats(scalar, 1))
    logs = jd.log_bound(f, jd.Banded.from_matrix(matrix), np.arange(24), 1, method="krylov")
    assert np.all((exact <= np.exp(logs)) & (np.exp(logs) <= 1.001 * exact))


def test_solves_count_the_rounding_of_a_kronecker_sums_diagonal():
    factors = np.float32(path_laplacian(12) + 1e-4 * np.eye(12)), np.float32(7 * path_laplacian(12))
    A, dense = jd.KroneckerSum(*factors), kronecker_sum(*(m.astype(float) for m in factors))
    assert_true(jd.column(fn.inverse(), A, 0), np.linalg.inv(dense)[0], 1e-3, 2)
    assert_true(jd.trace(fn.log(), A), np.linalg.slogdet(dense)[1], 1e-4)
    factors = np.float32(path_laplacian(4) + 1e-3 * np.eye(4)), np.float32(path_laplacian(4) + 99)
    A, dense = jd.KroneckerSum(*factors), kronecker_sum(*(m.astype(float) for m in factors))
    assert_true(jax.jit(jd.trace)(fn.log(), A), np.linalg.slogdet(dense)[1], 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["chebyshev", "rational"])
def test_the_derivative_in_a_multiplier_of_zero(method):
    matrix = toeplitz([2.5, -1.0], 24)

    def value(c):
        return jd.column(c * fn.power(-0.5), matrix, 3, tol=1e-10, method=method).value[5]

    assert jax.grad(value)(0.0) == pytest.approx(dense_function(lambda x: x**-0.5, matrix)[5, 3])


@pytest.mark.slow
def test_a_squared_solve_gives_way_to_a_more_accurate_route():
    matrix = toeplitz([2.0, -1.0], 40)
    z = np.linalg.eigvalsh(matrix)[10] + 1e-8 * (1 + 1j)

    def value(bands):
        return jd.column(fn.resolvent(z), jd.Banded(bands), 3).value[5].real

    found = jax.value_and_grad(value)(jd.Banded.from_matrix(matrix).bands)[0]
    assert found == pytest.approx(np.linalg.inv(matrix - z * np.eye(40))[5, 3].real, rel=1e-5)


def test_parameters_that_float32_rounds():
    bands = np.float32([100 + np.resize([0.25, -0.25], 40), -np.ones(40)])
    A, z = jd.Banded(bands), 100.261302
    exact = np.linalg.inv(A.to_scipy().toarray().astype(float) - z * np.eye(40))
    assert float(jd.bound(fn.resolvent(z), A, 38, 5, method="krylov")) >= abs(exact[38, 5])
    A = jd.Banded(bands + np.float32([[2900], [0]]))
    dense = A.to_scipy().toarray().astype(float)
    exact = dense_function(lambda x: 1 / (1 + np.exp(0.3 * (x - 3000.50012))), dense)[5]
    result = jd.column(fn.fermi_dirac(3000.50012, 0.3), A, 5, method="rational", degree=8)
    assert_true(result, exact, np.inf, 2)


@pytest.mark.slow
def test_a_fit_that_fails_is_not_settled_for():
    A, shift = jd.Banded.toeplitz([2.0001, -1.0], 5000), -1 + 1e-3j
    assert jd.column(fn.power(-0.5).shift(shift), A, 100).error < 1e-6


@pytest.mark.slow
def test_the_error_of_a_solve_does_not_underflow():
    A, v = jd.Banded.toeplitz(np.float32([4, -1]), 40), np.float32(1e-25 * np.eye(40)[3])
    exact = 1e-10 * np.linalg.solve(toeplitz([4.0, -1.0], 40), v)
    assert_true(jax.jit(jd.apply)(1e-10 * fn.inverse(), A, v), exact, 1e-36, 2)
