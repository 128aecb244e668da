"""Building, multiplying and converting operators."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from oracles import kronecker_sum, random_band, random_graph, toeplitz

import jaxdecay as jd

CLEAN = toeplitz([4.0, -1.0, 0.0, 2.0], 6)


def with_duplicates():
    rows, columns = np.nonzero(CLEAN)
    order = np.random.default_rng(0).permutation(2 * rows.size)
    halves = np.tile(CLEAN[rows, columns] / 2, 2)[order]
    return scipy.sparse.coo_array((halves, (np.tile(rows, 2)[order], np.tile(columns, 2)[order])))


def numpy_matrix():
    with pytest.warns(PendingDeprecationWarning):
        return np.matrix(CLEAN)


FORMS = {
    "list": CLEAN.tolist,
    "integers": lambda: CLEAN.astype(int),
    "numpy.matrix": numpy_matrix,
    "jax": lambda: jnp.asarray(CLEAN),
    "padded BCOO": lambda: BCOO.fromdense(CLEAN, nse=30),
    "duplicates": with_duplicates,
    "csr_matrix": lambda: scipy.sparse.csr_matrix(CLEAN),
    "operator": lambda: jd.Banded.toeplitz([4, -1, 0, 2], 6),
    **{
        name: lambda name=name: scipy.sparse.coo_array(CLEAN).asformat(name)
        for name in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
    },
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", [jd.Banded, jd.Sparse])
def test_every_form_of_matrix(kind, form):
    A = kind.from_matrix(FORMS[form]())
    assert (A.shape, A.grid, A.dtype) == ((6, 6), (6,), np.float64)
    np.testing.assert_array_equal(A.to_dense(), CLEAN)


def test_boolean_entries_and_stored_zeros():
    pattern = scipy.sparse.coo_array(
        ([True, True, True, False, False], ([0, 0, 1, 0, 2], [1, 1, 0, 2, 0]))
    )
    A = jd.Sparse.from_matrix(pattern)
    assert repr(A) == "Sparse(n=3, edges=1, dtype=float64)"
    np.testing.assert_array_equal(A.to_dense(), [[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    assert pattern.nnz == 5  # the caller's matrix is untouched


def test_asymmetry_at_rounding_level_is_accepted():
    noisy = CLEAN * (1 + 4e-16 * np.random.default_rng(0).normal(size=CLEAN.shape))
    noisy[0, 2] = 1e-16
    np.testing.assert_allclose(jd.Sparse.from_matrix(noisy).to_dense(), CLEAN, atol=1e-14)


def test_tails_and_surplus_bands_are_ignored():
    A = jd.Banded([[4, 5], [-1, np.nan], [7, 7], [7, 7]])
    np.testing.assert_array_equal(A.to_dense(), [[4, -1], [-1, 5]])


@pytest.mark.parametrize("kind", ["narrow", "wide", "sparse", "kronecker"])
def test_products_and_conversions(kind):
    narrow, wide, graph = (
        random_band(0, 5, 2, True),
        random_band(1, 14, 11),
        random_graph(2, 6, True),
    )
    A, dense = {
        "narrow": lambda: (jd.Banded.from_matrix(narrow), narrow),
        "wide": lambda: (jd.Banded.from_matrix(wide), wide),
        "sparse": lambda: (jd.Sparse.from_matrix(graph), graph),
        "kronecker": lambda: (
            jd.KroneckerSum(
                jd.KroneckerSum(jd.Banded.from_matrix(narrow), graph), [[2, 1], [1, 3]]
            ),
            kronecker_sum(narrow, graph, np.array([[2, 1], [1, 3]])),
        ),
    }[kind]()
    block = np.random.default_rng(0).normal(size=(len(dense), 3))
    np.testing.assert_allclose(A @ block, dense @ block, atol=1e-13)
    np.testing.assert_allclose(
        jax.jit(lambda A, v: A @ v)(A, block[:, 0]), dense @ block[:, 0], atol=1e-13
    )
    np.testing.assert_allclose(A.to_dense(), dense, atol=1e-14)
    np.testing.assert_allclose(A.to_scipy().toarray(), dense, atol=1e-14)


def test_values_are_differentiable_through_construction():
    entries, v = BCOO.fromdense(CLEAN), np.arange(6.0)

    def energy(data):
        return v @ (jd.Sparse.from_matrix(BCOO((data, entries.indices), shape=(6, 6))) @ v)

    rows, columns = np.asarray(entries.indices).T
    np.testing.assert_allclose(jax.jit(jax.grad(energy))(entries.data), v[rows] * v[columns])
    gradient = jax.jit(jax.grad(lambda x: v @ (jd.Banded.from_matrix(x) @ v)))(CLEAN)
    np.testing.assert_allclose(gradient, np.outer(v, v))


def test_operators_are_immutable_and_keep_their_dtype():
    A = jd.Banded.toeplitz(np.float32([4, -1]), 5)
    assert A.dtype == (A @ np.ones(5, np.float32)).dtype == np.float32
    assert jd.KroneckerSum(A, CLEAN).dtype == np.float64
    assert repr(A.with_spectrum(2, 6)) == "Banded(n=5, bandwidth=1, dtype=float32, spectrum=[2, 6])"
    with pytest.raises(AttributeError):
        A.bands = None


def test_an_interval_is_rounded_outward():
    lo, hi = jd.spectrum(
        jd.Banded.toeplitz(np.float32([4, -1]), 5).with_spectrum(2.0000002, 6.0000001)
    )
    assert float(lo) <= 2.0000002 and float(hi) >= 6.0000001


def test_a_public_method_is_a_pytree():
    A, call = jd.Banded.toeplitz([4.0, -1.0], n=3), jax.jit(lambda method: method())
    np.testing.assert_array_equal(call(A.to_dense).sum(axis=1), [3, 2, 3])
