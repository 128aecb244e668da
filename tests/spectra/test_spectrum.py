"""The interval encloses the spectrum, closely, and has the eigenvalues' derivatives."""

import jax
import jax.numpy as jnp
import networkx
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from oracles import Precise, random_band, suitesparse, toeplitz

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay._jax.settings import standard_numerics
from jaxdecay.spectra import ends as certifier
from jaxdecay.spectra.traced_ends import many_at_once


def assert_encloses(interval, least, greatest, rtol):
    lo, hi = map(float, interval)
    assert least - rtol * abs(least) <= lo <= least
    assert greatest <= hi <= greatest + rtol * abs(greatest)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.complex128, 1e-11), (np.complex64, 1e-3)])
def test_random_bands_at_every_scale(dtype, rtol):
    for seed, diagonal in enumerate([(3, 5), (-2, 2), (-9, -4)]):
        matrix = random_band(seed, 13, 3, True, diagonal).astype(dtype)
        values = Precise(matrix).values
        for scale in (1.0, 2.0**-70, 2.0**70):
            A = jd.Banded.from_matrix(matrix * scale)
            for interval in (jd.spectrum(A), jax.jit(jd.spectrum)(A)):
                assert interval.lo.dtype == matrix.real.dtype
                assert_encloses(interval, values[0] * scale, values[-1] * scale, rtol)


def test_condition_number_1e9_where_gershgorin_gives_nothing():
    n = 280
    bands = np.tile([[6.0], [-4.0], [1.0]], n)
    bands[0, [0, -1]] = 5  # the square of tridiag(−1, 2, −1)
    values = (2 * np.sin(np.pi * np.array([1, n]) / (2 * n + 2))) ** 4
    assert values[1] / values[0] > 1e9
    assert_encloses(jd.spectrum(jd.Banded(bands)), *values, 1e-3)


def test_a_long_chain():
    n = 50_001
    values = (2 * np.sin(np.pi * np.array([1, n]) / (2 * n + 2))) ** 2
    assert_encloses(jd.spectrum(jd.Banded.toeplitz([2.0, -1.0], n)), *values, 1e-3)


@pytest.mark.parametrize(
    ("bands", "ends"),
    [([[3.0]], (3, 3)), ([[4.0, 1, 1], [0, 0, 0]], (1, 4)), ([[0.0, 0, 0], [0, 0, 0]], (0, 0))],
)
def test_diagonal_matrices_are_exact(bands, ends):
    assert tuple(map(float, jd.spectrum(jd.Banded(bands)))) == ends


@pytest.mark.slow
def test_first_and_second_derivatives():
    matrix, change = random_band(0, 40, 2, True), random_band(1, 40, 2, True)
    values, vectors = np.linalg.eigh(matrix)
    coupling = vectors.conj().T @ change @ vectors
    first = coupling.diagonal().real[[0, -1]]
    second = [
        2 * np.sum(np.abs(np.delete(coupling[k], k)) ** 2 / (values[k] - np.delete(values, k)))
        for k in (0, -1)
    ]
    A, E = jd.Banded.from_matrix(matrix), jd.Banded.from_matrix(change)

    def slopes(t):
        return jax.jacrev(
            lambda t: jnp.stack(jd.spectrum(jd.Banded(A.bands + t.astype(complex) * E.bands)))
        )(t)

    ours = jax.jit(lambda t: jax.jvp(slopes, (t,), (1.0,)))(0.0)
    np.testing.assert_allclose(ours, [first, second], rtol=1e-7)
    np.testing.assert_allclose(
        slopes(jnp.zeros(())), first, rtol=1e-7
    )  # by the host's eigenvectors


def test_a_kronecker_sum_adds_its_factors():
    M = jd.Banded([[4.0, 1, 1], [0, 0, 0]])
    assert_encloses(jd.spectrum(jd.KroneckerSum(M, M.with_spectrum(0.5, 5))), 1.5, 9, 1e-14)


@pytest.mark.slow
def test_a_graph_with_hubs():
    graph = networkx.barabasi_albert_graph(5000, 3, seed=0)
    matrix = networkx.to_scipy_sparse_array(graph, dtype=float)
    start = np.cos(np.arange(5000))
    least, greatest = np.sort(scipy.sparse.linalg.eigsh(matrix, 2, which="BE", v0=start)[0])
    assert_encloses(jd.spectrum(matrix), least, greatest, 1e-2)
    shifted = matrix - greatest / 0.99 * scipy.sparse.eye_array(5000)
    katz = jd.apply(fn.resolvent(greatest / 0.99), matrix, np.ones(5000), rtol=1e-8).value
    np.testing.assert_allclose(shifted @ np.asarray(katz), 1, atol=1e-5)
    # Traced, it is too wide to factor; the discs still hold.
    assert_encloses(jax.jit(jd.spectrum)(jd.Sparse.from_matrix(matrix)), least, greatest, 0.5)


@pytest.mark.parametrize("side", [120, pytest.param(500, marks=pytest.mark.slow)])
def test_a_mesh_too_wide_for_a_band(side):
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    mesh = scipy.sparse.kronsum(line, line).tocsr()
    order = np.random.default_rng(0).permutation(side**2)
    values = 8 * np.sin(np.pi * np.array([1, side]) / (2 * side + 2)) ** 2
    assert_encloses(jd.spectrum(mesh[order][:, order]), *values, 1e-2)


def test_the_search_that_a_gpu_runs():
    for seed, diagonal in enumerate([(3, 5), (-2, 2), (-9, -4)]):
        matrix = random_band(seed, 13, 3, True, diagonal) / 16
        with standard_numerics():
            estimates = np.array([matrix.diagonal().real.min(), -matrix.diagonal().real.max()])
            ends = jax.jit(many_at_once)(jd.Banded.from_matrix(matrix), -np.ones(2), estimates)
        assert_encloses((ends[0], -ends[1]), *Precise(matrix).values[[0, -1]], 1e-11)


def test_reordering_keeps_a_shuffled_band_tight():
    matrix, order = toeplitz([4.0, -1.0, 0.7], 300), np.random.default_rng(0).permutation(300)
    assert_encloses(
        jd.spectrum(matrix[order][:, order]), *np.linalg.eigvalsh(matrix)[[0, -1]], 1e-9
    )


@pytest.mark.slow
def test_a_batch_of_lattices_needs_no_factorisation_each():
    hopping = jd.Sparse.from_matrix(suitesparse("applications/graphene_72x72"))

    def column(potential):
        return jd.column(fn.exp(-1j), hopping + jd.Banded([potential]), 7, degree=30)

    potentials = np.random.default_rng(0).uniform(-0.5, 0.5, (100, hopping.shape[0]))
    program = jax.jit(jax.vmap(column)).lower(potentials).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2e9
    value, error = map(np.asarray, program(potentials))
    matrix = hopping.to_scipy() + scipy.sparse.diags_array(potentials[99])
    exact = scipy.sparse.linalg.expm_multiply(-1j * matrix, np.arange(hopping.shape[0]) == 7)
    assert np.linalg.norm(value[99] - exact) <= error[99] <= 1e-11


def test_a_factor_that_appears_twice_is_certified_once(monkeypatch):
    calls, certify = [], certifier.certify
    monkeypatch.setattr(certifier, "certify", lambda *a: calls.append(1) or certify(*a))
    jd.spectrum(jd.KroneckerSum(toeplitz([4.0, -1.0], 9), toeplitz([4.0, -1.0], 9)))
    assert len(calls) == 1


@pytest.mark.slow
@pytest.mark.parametrize("width", [1, 2, 3, 4])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_the_traced_ends_of_thin_bands(width, dtype):
    matrices = [random_band(seed, 30, width, dtype == np.complex128) for seed in range(20)]
    matrices = [
        (matrix - seed % 3 * np.eye(30)).astype(dtype) for seed, matrix in enumerate(matrices)
    ]
    stack = np.stack([jd.Banded.from_matrix(matrix).bands for matrix in matrices])
    lo, hi = jax.jit(jax.vmap(lambda bands: jd.spectrum(jd.Banded(bands))))(stack)
    # The ends are sharper than LAPACK's eigenvalues, so those are refined as Rayleigh quotients.
    vectors = np.linalg.eigh(np.array(matrices, complex))[1].astype(np.clongdouble)
    images = np.array(matrices, np.clongdouble) @ vectors
    values = (vectors.conj() * images).sum(axis=1).real / (abs(vectors) ** 2).sum(axis=1)
    margins = np.array([values[:, 0] - np.asarray(lo), np.asarray(hi) - values[:, -1]])
    assert (margins >= 0).all() and margins.max() < 1e4 * np.finfo(dtype).eps
