"""Arithmetic on operators, other forms of input, and the cures that the messages name."""

import jax
import jax.numpy as jnp
import lineax
import networkx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from oracles import (
    dense_function,
    kronecker_sum,
    random_band,
    random_graph,
    toeplitz,
)
from scipy.sparse import linalg

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay.factor import symbolic, traced

DENSE = toeplitz([4.0, -1.0], 24)
T, HEAT, V = jd.Banded.from_matrix(DENSE), fn.exp(-1.0), np.cos(np.arange(24.0))


def test_sums_and_multiples_of_every_kind():
    small = random_band(3, 4, 1), random_graph(4, 6)
    pairs = [
        (jd.Banded.from_matrix(band := random_band(0, 24, 2, True)), band),
        (T.with_spectrum(2, 6), DENSE),
        (jd.Banded([V]), np.diag(V)),
        (jd.Sparse.from_matrix(graph := random_graph(1, 24, True)), graph),
        (jd.Sparse.from_matrix(graph := random_graph(2, 24)), graph),
        (jd.KroneckerSum(jd.Banded.from_matrix(small[0]), small[1]), kronecker_sum(*small)),
    ]
    for A, a in pairs:
        for B, b in pairs:
            result = np.float64(2) * A - B / 4 + (-A) * jnp.asarray(0.5)
            np.testing.assert_allclose(result.to_scipy().toarray(), 1.5 * a - b / 4, atol=1e-14)
            assert type(result) is (type(A) if type(A) is type(B) else jd.Sparse)
            assert "spectrum" not in repr(result)
    total = scipy.sparse.eye_array(24) - sum([T, T])
    np.testing.assert_array_equal(total.to_scipy().toarray(), np.eye(24) - 2 * DENSE)
    assert (np.float64(3) * jd.Banded(np.float32([[1, 2]]))).dtype == np.float32


def test_a_spatial_model_under_jit_vmap_and_grad():
    edges = 1.0 * (random_graph(0, 24) != 0) - np.eye(24)
    W, alphas, degrees = jd.Sparse.from_matrix(edges), np.array([0, 0.5]), edges.sum(axis=0)

    def energy(alpha, d):
        return V @ (jd.Banded([d]) - alpha * W) @ V

    run = jax.jit(jax.vmap(jax.value_and_grad(energy, (0, 1)), (0, None)))
    values, (slopes, by_site) = run(alphas, degrees)
    np.testing.assert_allclose(values, degrees @ V**2 - alphas * (V @ edges @ V))
    np.testing.assert_allclose(slopes, -V @ edges @ V)
    np.testing.assert_allclose(by_site, [V**2] * 2)


def test_products_from_the_left_and_with_sparse_blocks():
    matrix = random_band(0, 24, 2, True)
    A, block = jd.Banded.from_matrix(matrix), np.eye(24, 3)
    for left in (V + 1j, jnp.asarray(block.T), V.tolist()):
        np.testing.assert_allclose(left @ A, np.asarray(left) @ matrix, atol=1e-14)
    for right in (scipy.sparse.csr_array(block), BCOO.fromdense(block)):
        np.testing.assert_allclose(A @ right, matrix[:, :3], atol=1e-14)
        found = jd.apply(fn.inverse(), T, right).value
        np.testing.assert_allclose(found, np.linalg.inv(DENSE)[:, :3], atol=1e-14)
    np.testing.assert_array_equal(jd.Sparse.from_matrix(BCSR.fromdense(DENSE)).to_dense(), DENSE)


def test_an_operator_goes_into_scipys_solvers():
    for solve in (linalg.cg, linalg.minres, linalg.gmres, linalg.bicg):
        x = solve(T, V, rtol=1e-12, M=jd.Banded([np.full(24, 0.25)]))[0]
        np.testing.assert_allclose(DENSE @ x, V, atol=1e-9)
    np.testing.assert_allclose(DENSE @ linalg.lsqr(T, V, atol=0, btol=1e-12)[0], V, atol=1e-9)
    largest = linalg.lobpcg(T, V[:, None].copy(), tol=1e-6, maxiter=300)[0]
    np.testing.assert_allclose(largest, np.linalg.eigvalsh(DENSE)[-1])
    np.testing.assert_allclose(linalg.eigsh(T, 1, v0=V)[0], np.linalg.eigvalsh(DENSE)[-1])


def test_a_band_is_read_by_a_few_products():
    matrix, calls = random_band(0, 24, 2, True), []
    hidden = linalg.LinearOperator((24, 24), lambda v: calls.append(1) or matrix @ v, dtype=complex)
    with pytest.raises(TypeError, match=r"LinearOperator.*bandwidth="):
        jd.spectrum(hidden)
    A = jd.Banded.from_matrix(hidden, bandwidth=2)
    assert len(calls) == 6 and A.bandwidth == 2
    for B in (
        A,
        jd.Banded.from_matrix(hidden, bandwidth=99),
        jd.Banded.from_matrix(A, bandwidth=3),
    ):
        np.testing.assert_array_equal(B.to_scipy().toarray(), matrix)
    faint = linalg.aslinearoperator(np.float32(toeplitz([1e5, -1, 0.2], 24)))
    for source in (hidden, matrix, A, faint):
        with pytest.raises(ValueError, match="bandwidth"):
            jd.Banded.from_matrix(source, bandwidth=1)
    with pytest.raises(ValueError, match="not Hermitian"):
        jd.Banded.from_matrix(linalg.aslinearoperator(np.tril(DENSE)), bandwidth=1)


def test_a_bandwidth_keeps_a_traced_array_narrow():
    stack = np.stack([DENSE, random_band(0, 24, 2)])
    bands = jax.jit(jax.vmap(lambda x: jd.Banded.from_matrix(x, bandwidth=1).bands))(stack)
    np.testing.assert_array_equal(bands[0], T.bands)
    assert np.isnan(bands[1]).all()
    far = jd.Sparse.from_matrix([[2.0, 0, 1], [0, 2, 0], [1, 0, 2]])
    assert np.isnan(jax.jit(lambda A: jd.Banded.from_matrix(A, bandwidth=0).bands)(far)).all()


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_a_tangent_outside_the_bandwidth_is_nan(dtype):
    matrix, real = DENSE.astype(dtype), np.finfo(dtype).dtype.type

    def trace(x):
        return jd.Banded.from_matrix(x, bandwidth=1).diagonal().sum()

    far = 1e-30 * (np.eye(24, k=2) + np.eye(24, k=-2))
    along = jax.vmap(lambda change: jax.jvp(trace, (matrix,), (change,))[1])
    slopes = jax.jit(along)(np.array([DENSE, DENSE + far], dtype))
    np.testing.assert_array_equal(slopes, [96, np.nan])
    assert jax.jit(jax.grad(lambda t: trace(t.astype(dtype) * matrix)))(real(1)) == 96
    slope = jax.jvp(lambda t: jd.Banded.from_matrix(t * T, bandwidth=0).bands, (0.0,), (1.0,))[1]
    assert np.isnan(slope).all()


def test_the_zeros_of_a_traced_array_are_entries():
    v, w = np.array([1.0, 2, 3]), np.array([3.0, 2, 1])
    slopes = jax.grad(lambda a: w @ jd.apply(HEAT, (a + a.T) / 2, v).value)(jnp.eye(3))
    np.testing.assert_allclose(slopes[0], [-1.1036, -1.4715, -1.8394], atol=1e-4)


@pytest.mark.parametrize(
    ("given", "kind", "message", "cure"),
    [
        (DENSE.astype(np.longdouble), TypeError, "astype.np.float64", lambda x: x.astype(float)),
        (DENSE.astype(jnp.bfloat16), TypeError, "bfloat16.*np.float32", np.float32),
        (np.stack([DENSE] * 3), ValueError, r"\(3, 24, 24\).*one at a time", lambda x: x[0]),
        (
            networkx.from_numpy_array(DENSE),
            TypeError,
            "NetworkX Graph.*adjacency_matrix",
            networkx.adjacency_matrix,
        ),
        (
            DENSE.dot,
            TypeError,
            "callable.*LinearOperator",
            lambda x: jd.Banded.from_matrix(linalg.LinearOperator((24, 24), x), bandwidth=1),
        ),
        (np.tril(DENSE), ValueError, "one triangle", lambda x: x + x.T - np.diag(np.diag(x))),
    ],
    ids=["longdouble", "bfloat16", "stack", "networkx", "callable", "triangle"],
)
def test_other_kinds_of_input_and_their_cures(given, kind, message, cure):
    with pytest.raises(kind, match=message):
        jd.spectrum(given)
    np.testing.assert_allclose(jd.spectrum(cure(given)), np.linalg.eigvalsh(DENSE)[[0, -1]], 1e-4)


def test_indices_from_numpy_inside_jit_and_their_cure():
    indices, data = np.argwhere(DENSE), DENSE[DENSE != 0]

    def product(indices):
        return jax.jit(lambda x: jd.Sparse.from_matrix(BCOO((x, indices), shape=(24, 24))) @ V)(
            data
        )

    with pytest.raises(TypeError, match=r"Outside jit, write indices = jnp\.asarray"):
        product(indices)
    np.testing.assert_allclose(product(jnp.asarray(indices)), DENSE @ V)


def test_a_skew_matrix_keeps_its_problem():
    with pytest.raises(ValueError, match=r"H = 1j \* A.*fn\.exp\(-1j \* t\)"):
        jd.apply(fn.exp(1.0), -1j * DENSE, V)
    with pytest.raises(TypeError, match=r"fn\.exp\(-1j \* t\)"):
        -1j * T
    found = jd.apply(fn.exp(-1j), 1j * (-1j * DENSE), V).value
    np.testing.assert_allclose(found, scipy.linalg.expm(-1j * DENSE) @ V, atol=1e-13)


def test_reversible_matrices_keep_their_problems():
    rates = np.diag(np.full(23, 2.0), 1) + np.diag(np.ones(23), -1)
    edges, masses = np.abs(DENSE - 4 * np.eye(24)), np.linspace(1, 3, 24)
    for A, w in [
        (rates - np.diag(rates.sum(axis=1)), 2.0 ** np.arange(24)),
        (edges / edges.sum(axis=1)[:, None], edges.sum(axis=1)),
        (DENSE / masses[:, None], masses),
    ]:
        with pytest.raises(ValueError, match=r"S = s\[:, None\] \* A / s"):
            jd.apply(HEAT, A, V)
        s = np.sqrt(w)
        found = jd.apply(HEAT, s[:, None] * A / s, s * V).value / s
        np.testing.assert_allclose(found, scipy.linalg.expm(-A) @ V, atol=1e-9)
    with pytest.raises(ValueError, match="If its Hermitian part is what you mean"):
        jd.spectrum(np.random.default_rng(0).random((4, 4)))


def test_a_number_is_added_as_a_diagonal_or_a_shift():
    with pytest.raises(TypeError, match=r"Banded\(\[c \* jnp\.ones\(n\)\]\).*f\.shift"):
        T + 2.0
    exact = dense_function(lambda x: 1 / (x + 2), DENSE).trace()
    for f, A in [(fn.inverse(), T + jd.Banded([2.0 * jnp.ones(24)])), (fn.inverse().shift(2.0), T)]:
        assert jd.trace(f, A).value == pytest.approx(exact, rel=1e-13)
    with pytest.raises(ValueError, match="shapes"):
        T + jd.Banded([[1.0]])


def test_other_stand_ins_for_a_matrix_name_the_call_that_works():
    K = scipy.sparse.csr_array(toeplitz([2.0, -1.0], 5))
    with pytest.raises(TypeError, match=r"A = jd\.Sparse\.from_matrix\(matrix\), and pass A"):
        jax.jit(lambda A: jd.spectrum(A))(BCOO.from_scipy_sparse(K))
    for pair in ((K, K), [K.toarray(), K.toarray()]):
        with pytest.raises(TypeError, match=r"pair of matrices.*jd\.Pencil\(K, M\)"):
            jd.spectrum(pair)
    A = lineax.TridiagonalLinearOperator(jnp.full(5, 2.0), -jnp.ones(4), -jnp.ones(4))
    with pytest.raises(TypeError, match=r"A\.as_matrix\(\).*lineax\.tridiagonal"):
        jd.spectrum(A)
    d, below, _ = lineax.tridiagonal(A)
    assert (jd.Banded([d, jnp.append(below, 0)]).to_dense() == A.as_matrix()).all()


def test_the_size_limit_of_a_sparse_factorisation(monkeypatch):
    monkeypatch.setattr(symbolic, "MAX_ROWS", 10)
    monkeypatch.setattr(traced, "MAX_BAND", 10)
    with pytest.raises(ValueError, match=r"size limit.*degree="):
        jd.apply(fn.inverse(), toeplitz([4.0, -1.0], 11), np.ones(11), method="rational")


@pytest.mark.slow
def test_a_factorisation_of_twelve_million_rows():
    n = 12_000_000
    value, error = jd.trace(fn.log(), jd.Banded.toeplitz([2.5, -1.0], n))
    assert abs(float(value) - (n * np.log(2) + np.log(4 / 3))) <= error < 1e-3
