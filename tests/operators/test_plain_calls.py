"""Known operators compile nothing, and their methods give the same in NumPy as when compiled."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO
from watching import compilations

import jaxdecay as jd
from jaxdecay._arrays import xp
from jaxdecay._core.kernels import compiled, kernel

N = 36
DTYPES = [np.float32, np.float64, np.complex64]


def random(dtype, *shape):
    real, imag = np.random.default_rng(shape).uniform(-1, 1, (2, *shape))
    return (real + 1j * imag if dtype is np.complex64 else real).astype(dtype)


def hermitian(dtype, n, width):
    lower = np.triu(np.tril(random(dtype, n, n)), -width)
    return lower + lower.conj().T


def thinned(matrix):
    """A few entries of each row stay, and all of the first."""
    kept = np.add.outer(np.arange(N) ** 2, np.arange(N) ** 2) % 7 == 1
    kept[0] = kept[:, 0] = True
    return np.where(kept, matrix, 0)


def kronecker_sum(first, second):
    return np.kron(first, np.eye(len(second))) + np.kron(np.eye(len(first)), second)


def from_dense(build, dense):
    return build(dense), dense


def toeplitz(dtype):
    column = random(dtype, 3)
    column[0] = 4
    dense = scipy.linalg.toeplitz(np.pad(column, (0, N - 3)))
    return jd.Banded.toeplitz(column, N), dense


def mixed_sum(dtype):
    first, second = hermitian(dtype, 4, 1), hermitian(np.float32, 9, 8)
    return jd.KroneckerSum(jd.Banded.from_matrix(first), second), kronecker_sum(first, second)


def stencil(dtype):
    c = random(dtype, 1)[0]
    ring, line = c * np.roll(np.eye(4), 1, 0), np.eye(9, k=-1)
    dense = kronecker_sum(ring + ring.conj().T, 4 * np.eye(9) - line - line.T)
    return jd.Stencil({(0, 0): 4.0, (1, 0): c, (0, 1): -1.0}, (4, 9), (True, False)), dense


def product(build, dtype):
    first, second = hermitian(dtype, 4, 1), hermitian(dtype, 9, 2)
    return jd.kron(build(first), build(second)), np.kron(first, second)


def congruence(build, dtype):
    A, B = hermitian(dtype, N, 1), hermitian(dtype, N, 2)
    return build(A).congruence(build(B)), B @ A @ B


def from_bcoo(dense):
    entries = scipy.sparse.coo_array(dense)
    parts = jax.device_put((entries.data, np.stack(entries.coords, axis=1)))
    return jd.Sparse.from_matrix(BCOO(parts, shape=dense.shape))


BUILDERS = {
    "toeplitz": toeplitz,
    "band": lambda t: from_dense(jd.Banded.from_matrix, hermitian(t, N, 10)),
    "wide band": lambda t: from_dense(jd.Banded.from_matrix, hermitian(t, N, 17)),
    "graph": lambda t: from_dense(jd.Sparse.from_matrix, thinned(hermitian(t, N, N))),
    "BCOO": lambda t: from_dense(from_bcoo, thinned(hermitian(t, N, N))),
    "Kronecker sum": mixed_sum,
    "stencil": stencil,
    "kron of bands": lambda t: product(jd.Banded.from_matrix, t),
    "kron of graphs": lambda t: product(jd.Sparse.from_matrix, t),
    "congruence of bands": lambda t: congruence(jd.Banded.from_matrix, t),
    "congruence of graphs": lambda t: congruence(jd.Sparse.from_matrix, t),
    "drift": lambda t: from_dense(jd.NonHermitian, np.triu(hermitian(t, N, 2), -1)),
    "digraph": lambda t: from_dense(jd.NonHermitian, np.triu(thinned(random(t, N, N)), -3)),
    "full": lambda t: from_dense(jd.NonHermitian, random(t, N, N)),
}


def assert_close(found, expected, dtype):
    assert isinstance(found, jax.Array)
    assert found.dtype == dtype
    scale = np.abs(expected).max()
    np.testing.assert_allclose(found, expected, rtol=0, atol=32 * np.finfo(dtype).eps * scale)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", BUILDERS)
def test_a_known_operator_compiles_nothing(name, dtype):
    v = random(dtype, N, 5)
    two = jax.device_put(2.0)
    with compilations() as names:
        A, dense = BUILDERS[name](dtype)
        assert_close(A.to_dense(), dense, dtype)
        assert_close(A @ v, dense @ v, dtype)
        assert_close(A @ v[:, 0], dense @ v[:, 0], dtype)
        assert_close(v.T @ A, v.T @ dense, dtype)
        assert_close((3 * A - A / two).to_dense(), 2.5 * dense, dtype)
        other, entries = toeplitz(dtype)
        assert_close((A + other).to_dense(), dense + entries, dtype)
        np.testing.assert_allclose(A.rmatvec(v), dense.conj().T @ v, atol=1e-3)
        np.testing.assert_array_equal(A.to_scipy().toarray(), A.to_dense())
        np.testing.assert_allclose(A.diagonal(), np.diag(dense), atol=1e-4)
        if not isinstance(A, jd.NonHermitian):
            carrying = A.with_spectrum(-100, 100).with_gap(200, 300)
            assert "spectrum=[-100, 100], gap=[200, 300]" in repr(carrying)
            assert jd.KroneckerSum(carrying, np.eye(2)).dtype == np.result_type(dtype, float)
    assert not names


def test_a_large_product_is_compiled():
    A = jd.Banded.toeplitz([4.0, -1.0], 10**6 + 3)
    with compilations() as names:
        image = A @ np.ones(A.shape[0])
    assert names
    np.testing.assert_array_equal(np.asarray(image)[:3], [3, 2, 2])


def views_of_a_matrix(M, v, i):
    weights = 1 + xp.abs(v[:, 0])
    return (
        M._product()(v),
        M._transposed()._product()(v[:, 0]),
        M._affine(weights[0], weights[1])._congruence(weights)._entries(),
        M._with_diagonal(weights)._divided(weights[2])._banded()[0],
        M._window(i[3], 1)[0]._entries(),
        M._at(np.array([0, 1, 5]), np.array([1, 0, 5])),
        M._offsets(i, i[2]),
        (M._hopping(), M._radii(), M._row_sum(), M._scale(), M._coordinates().values),
    )


def views_without_symmetry(A, v, i):
    return (
        A._product()(v),
        A._transposed()._affine(v[0, 0], xp.abs(v[1, 0]))._product()(v[:, 0]),
        A._hermitian_part()._entries(),
        A._hermitian_part(imaginary=True)._entries(),
        A._dilation(v[0, 0])._entries(),
        A._by_diagonals(A._graph.diagonals),
        A._offsets(i, i[2]),
        (A._line_sums(xp.abs(A._arcs)), A._line_terms(), A._row_sum(), A._opposites()),
    )


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("name", ["toeplitz", "wide band", "graph", "stencil", "drift", "digraph"])
def test_the_private_views_agree_in_numpy_and_compiled(name, dtype):
    A = BUILDERS[name](dtype)[0]._flattened()
    views = views_without_symmetry if isinstance(A, jd.NonHermitian) else views_of_a_matrix
    args = A, random(dtype, N, 5), np.arange(0, N, 5, dtype=np.int32)
    with compilations() as names:
        in_numpy = kernel()(views)(*args)
    assert not names
    results = in_numpy, compiled()(views)(*args)
    for found, expected in zip(*map(jax.tree.leaves, results), strict=True):
        assert found.dtype == expected.dtype
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5, equal_nan=False)
