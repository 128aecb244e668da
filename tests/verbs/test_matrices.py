"""Real matrices, as `scipy.io.mmread` returns them."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scipy.special
from oracles import DEFINITE, INDEFINITE, quick_if, suitesparse

import jaxdecay as jd
from jaxdecay import functions as fn

ROWS = 256  # the same number for every matrix, so that they share compiled code


def functions_for(values):
    """Every function whose domain holds this spectrum, with parameters to suit its size."""
    size, middle = np.abs(values).max(), np.median(values)
    c, z = 4 / size, middle + 0.1j * size
    yield fn.exp(-c), lambda x: np.exp(-c * x)
    yield fn.exp(c), lambda x: np.exp(c * x)
    yield fn.exp(-1j * c), lambda x: np.exp(-1j * c * x)
    yield fn.phi1(-c), lambda x: scipy.special.exprel(-c * x)
    yield fn.sin(c), lambda x: np.sin(c * x)
    yield fn.cos(c), lambda x: np.cos(c * x)
    yield fn.resolvent(z), lambda x: 1 / (x - z)
    yield fn.fermi_dirac(middle, 5 * c), lambda x: scipy.special.expit(5 * c * (middle - x))
    if values[0] > 0:
        yield fn.inverse(), lambda x: 1 / x
        yield fn.power(-0.5), lambda x: x**-0.5
        yield fn.power(0.5), np.sqrt
        yield fn.log(), np.log
        yield fn.log1p_inverse(), lambda x: np.log1p(1 / x)
        yield fn.log1p_ratio(), lambda x: np.log1p(x) / x
        yield fn.exp_sqrt_ratio(1.0), lambda x: np.expm1(-np.sqrt(x)) / x
        yield fn.exp_inverse(), (lambda x: np.exp(1 / x)) if values[0] > 2e-3 else None


@pytest.mark.slow
def test_every_matrix_with_every_function():
    for name in DEFINITE + INDEFINITE:
        matrix = suitesparse(name)
        values, vectors = np.linalg.eigh(matrix.toarray())
        A, noise = jd.Sparse.from_matrix(matrix).with_spectrum(), 1e-15 * np.abs(values).max()
        lo, hi = map(float, jd.spectrum(A))
        assert values[0] - 1e-3 * abs(values[0]) - noise <= lo <= values[0] + noise, name
        assert values[-1] - 10 * noise <= hi <= 1.001 * values[-1] and (lo > 0) == (
            name in DEFINITE
        )
        j = np.abs(vectors[:, -1]).argmax()
        rows = np.append(j, np.linspace(0, len(values) - 1, ROWS - 1).astype(int))
        # Between components LAPACK leaves noise where the entries are exactly zero.
        labels = scipy.sparse.csgraph.connected_components(matrix != 0)[1]
        joined = vectors[rows] * (labels[rows] == labels[j])[:, None]
        for f, scalar in functions_for(values):
            logs = np.asarray(jd.log_bound(f, A, rows, j))
            assert np.all(logs < np.inf), (name, f)
            if scalar:  # else the entries overflow
                exact = np.abs(joined @ (scalar(values) * vectors[j].conj()))
                noise = 1e-12 * np.abs(scalar(values)).max()
                assert np.all(np.exp(logs) >= exact - noise), (name, f)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gr_30_30", "lund_a", "nos4_converted", "bcsstk03"])
def test_as_band_matrices(name):
    matrix = suitesparse(name)
    A, dense = jd.Banded.from_matrix(matrix).with_spectrum(), matrix.toarray()
    j, scale = len(dense) // 3, 4 / dense.max()
    for f, exact in [
        (fn.inverse(), np.linalg.inv(dense)),
        (fn.exp(-scale), scipy.linalg.expm(-scale * dense)),
    ]:
        assert np.all(jd.bound_surface(f, A, j) >= np.abs(exact[j]))


def exact_columns(name, matrix, js):
    """Pairs (f, its columns), with digits to spare in entries down to 1e-10 of the largest."""
    dense, units = matrix.toarray(), np.eye(matrix.shape[0])[:, js]
    if name in INDEFINITE:  # no term of this series is negative
        shift, term, total = max(-dense.diagonal().min(), 0), units, units
        for k in range(1, 150):
            term = (matrix @ term + shift * term) / k
            total = total + term
        return [(fn.exp(1.0), total * np.exp(-shift))]

    def solved(shift):
        weights = (dense.diagonal().real[:, None] + shift) ** -0.5
        moved = matrix + shift * scipy.sparse.eye_array(len(dense))
        scaled = scipy.sparse.csc_array(moved.multiply(weights).multiply(weights.T))
        return weights * scipy.sparse.linalg.splu(scaled).solve(weights * units.astype(dense.dtype))

    root = sum(np.exp(t / 2) * solved(np.exp(t)) for t in np.arange(-100, 100, 0.5)) / (2 * np.pi)
    return [(fn.inverse(), solved(0.0)), (fn.power(-0.5), root)]


@pytest.mark.parametrize(
    "name", [quick_if(name == "lund_a", name) for name in DEFINITE + INDEFINITE]
)
def test_krylov_is_close_to_the_entry(name):
    matrix = scipy.sparse.csr_array(suitesparse(name)) * 1.0
    rows, A = np.arange(matrix.shape[0])[:, None], jd.Sparse.from_matrix(matrix).with_spectrum()
    js = np.array([0, rows.size // 3, np.diff(matrix.indptr).argmax()])
    for f, exact in exact_columns(name, matrix, js):
        bounds, exact = np.asarray(jd.bound(f, A, rows, js, method="krylov")), np.abs(exact)
        resolved = exact > 1e-10 * exact.max(axis=0)
        ratio = bounds[resolved] / exact[resolved]
        assert ratio.min() >= 1 - 1e-7 and ratio.max() <= 1.05, f  # the reference's own error


@pytest.mark.slow
def test_a_badly_scaled_inverse():
    matrix = suitesparse("mhd1280b_converted")
    weights = matrix.diagonal().real ** -0.5
    exact = np.abs(np.linalg.inv(weights[:, None] * matrix.toarray() * weights)) * np.outer(
        weights, weights
    )
    index = np.arange(1280)
    resolved = exact > 1e-12 * exact.max()
    bounds = np.asarray(jd.bound(fn.inverse(), matrix, index[:, None], index, method="a-priori"))
    assert np.all(bounds >= exact) and np.median(bounds[resolved] / exact[resolved]) <= 1e4


@pytest.mark.parametrize("name", ["zenios", "LFAT5", "Erdos971"])
def test_bounds_are_zero_between_components(name):
    matrix = suitesparse(name)
    labels = scipy.sparse.csgraph.connected_components(matrix != 0)[1]
    j = np.argmax(labels == np.bincount(labels).argmax())
    np.testing.assert_array_equal(
        jd.bound_surface(fn.exp(-1.0), matrix, j) > 0, labels == labels[j]
    )


@pytest.mark.parametrize(
    ("name", "f", "scalar"),
    [
        pytest.param("nos4_converted", fn.log(), np.log, marks=pytest.mark.slow),
        ("gr_30_30", fn.exp(-0.5), lambda x: np.exp(-x / 2)),
        ("bcspwr06", fn.exp(1.0), np.exp),
        ("karate", fn.exp(1.0), np.exp),
    ],
)
def test_certified_answers(name, f, scalar):
    matrix, tol = suitesparse(name), 1e-5
    values, vectors = np.linalg.eigh(matrix.toarray())
    exact = (vectors * scalar(values)) @ vectors.T
    A = (jd.Banded if name == "nos4_converted" else jd.Sparse).from_matrix(matrix).with_spectrum()
    sparse, trace = jd.truncate(f, A, tol), jd.trace(f, A, tol)
    assert np.abs(np.linalg.eigvalsh(sparse.value.to_scipy() - exact)).max() <= sparse.error <= tol
    assert abs(float(trace.value) - exact.trace()) <= trace.error <= tol
