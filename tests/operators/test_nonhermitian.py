"""`NonHermitian` as an operator, and the calls that must refuse it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from nonnormal import queue, zoo
from oracles import kronecker_sum, quick_if, toeplitz

import jaxdecay as jd
from jaxdecay import functions as fn

N = 20
MATRICES = zoo(N) | {
    "dense": np.random.default_rng(0).normal(size=(N, N)),
    "zero": np.zeros((N, N)),
}


@pytest.mark.parametrize("name", [quick_if(k == "complex digraph", k) for k in MATRICES])
def test_products_and_conversions(name):
    matrix, v = MATRICES[name], np.cos(np.arange(2.0 * N)).reshape(N, 2)
    A = pickle.loads(pickle.dumps(jd.NonHermitian(scipy.sparse.csr_array(matrix))))
    np.testing.assert_array_equal(A.to_dense(), matrix)
    np.testing.assert_array_equal(A.to_scipy().toarray(), matrix)
    np.testing.assert_allclose(A @ v, matrix @ v, atol=1e-13)
    np.testing.assert_allclose(v.T @ A, v.T @ matrix, atol=1e-13)
    np.testing.assert_allclose(A.rmatvec(v), matrix.conj().T @ v, atol=1e-13)


def test_sums_multiples_and_kronecker_sums():
    R, G, T = queue(5), zoo(5)["grcar"], toeplitz([4.0, -1.0], 5)
    A, H = jd.NonHermitian(R), jd.Banded.from_matrix(T)
    K, whole = jd.KroneckerSum(A, H), kronecker_sum(R, T)
    for found, exact in [
        (A + H, R + T),
        (H - A, T - R),
        (jd.Sparse.from_matrix(T) + A, T + R),
        (A - G, R - G),
        (2j * A / 4, 0.5j * R),
        (K, whole),
        (1j * K, 1j * whole),
        (K + jd.KroneckerSum(H, A), whole + kronecker_sum(T, R)),
        (jd.Sparse.from_matrix(np.eye(25)) - K, np.eye(25) - whole),
    ]:
        np.testing.assert_array_equal(found.to_scipy().toarray(), exact)
    v = np.cos(np.arange(25.0))
    np.testing.assert_allclose([K @ v, v @ K], [whole @ v, v @ whole], atol=1e-13)


def test_traced_entries():
    stored = BCOO.fromdense(queue(6))

    @jax.jit
    def dense(data):
        return jd.NonHermitian(BCOO((data, stored.indices), shape=(6, 6))).to_dense()

    np.testing.assert_array_equal(dense(2 * stored.data), 2 * queue(6))
    assert np.isnan(dense(stored.data.at[3].set(jnp.inf)).diagonal()).all()


A, HEAT = jd.NonHermitian(queue(6)), fn.exp(1.0)


@pytest.mark.parametrize("operator", [A, jd.KroneckerSum(jd.Banded([[1.0, 2.0]]), A)], ids=repr)
def test_no_hermitian_formula_reaches_it(operator):
    for words, call in {
        "jd.spectrum": jd.spectrum,
        "jd.gap": lambda A: jd.gap(A, 0.5),
        "jd.degree": lambda A: jd.degree(HEAT, A),
        "jd.diagonal": lambda A: jd.diagonal(HEAT, A),
        "jd.trace": lambda A: jd.trace(HEAT, A),
        "jd.truncate": lambda A: jd.truncate(HEAT, A, 1e-3),
        "with_spectrum": lambda A: A.with_spectrum(-9, 9),
        "with_gap": lambda A: A.with_gap(0, 1),
        "with_null_space": lambda A: A.with_null_space(np.ones(A.shape[0])),
        r"sin\(1.0\)": lambda A: jd.bound(fn.sin(1.0), A, 0, 1, method="krylov"),
        '"krylov"': lambda A: jd.radius(fn.sin(1.0), A, 1e-3, method="krylov"),
        "'lanczos'": lambda A: jd.column(HEAT, A, 0, method="lanczos"),
        r"log\(\)": lambda A: jd.apply(HEAT + fn.log(), A, np.ones(A.shape[0])),
        r"on_range\(\)": lambda A: jd.entry(fn.inverse().on_range(), A, 0, 0),
    }.items():
        with pytest.raises(ValueError, match=f"{words} cannot serve a NonHermitian.*bound"):
            call(operator)
    for read in (jd.Sparse.from_matrix, jd.Banded.from_matrix):
        with pytest.raises(ValueError, match="not Hermitian"):
            read(operator)


def test_bad_input():
    with pytest.raises(ValueError, match=r"not Hermitian.*jd\.NonHermitian"):
        jd.column(HEAT, queue(6), 0)
    with pytest.raises(ValueError, match="NaN or infinite"):
        jd.NonHermitian([[0.0, np.nan], [1.0, 0.0]])
    with pytest.raises(ValueError, match="square"):
        jd.NonHermitian(np.ones((2, 3)))
    with pytest.raises(TypeError, match="number cannot be added"):
        A + 1.0
