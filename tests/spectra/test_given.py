"""A given interval or gap that is false, and a matrix that only looks semidefinite, are refused."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from oracles import grid_laplacian, path_laplacian, random_band

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay.spectra import ends


def chain(n):
    return jd.Banded.toeplitz([4.0, -1.0], n)


def staggered(n):
    """Its spectrum is ±√(1 + 0.64 cos²φ), so (−1, 1) is a gap."""
    return jd.Banded([np.resize([-1.0, 1.0], n), np.full(n, -0.4)])


# Each has eigenvalues all over [2, 6].
FULL = {
    "short band": lambda: chain(50),
    "long band": lambda: chain(50_000),
    "graph": lambda: jd.Sparse.from_matrix(chain(3000)),
    "stencil": lambda: jd.Stencil({(0, 0): 4.0, (1, 0): -0.5, (0, 1): 0.5j}, (60, 70)),
    "small sum": lambda: jd.KroneckerSum(chain(40) / 2, chain(30) / 2),
    "long sum": lambda: jd.KroneckerSum(chain(400) / 2, chain(30) / 2),
}


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("kind", FULL)
def test_a_false_claim_is_refuted(kind, double):
    with jax.enable_x64(double):
        A = FULL[kind]()
        with pytest.raises(ValueError, match=r"not a gap.*jd\.gap"):
            jd.entry(fn.step(4.0), A.with_gap(3.5, 4.5), 20, 21)
        for lo, hi in [(2.1, 6), (2, 5.9)]:
            with pytest.raises(ValueError, match=r"cannot hold the spectrum.*with_spectrum\(\)"):
                A.with_spectrum(lo, hi)
        assert jd.spectrum(A.with_spectrum(2, 6)) == (2, 6)


def test_traced_ends_that_a_known_matrix_refutes_give_nan():
    A = chain(50)
    found = jax.vmap(lambda lo: jd.spectrum(A.with_spectrum(lo, 6)).lo)(np.array([2.0, 2.1]))
    np.testing.assert_array_equal(found, [2, np.nan])


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
def test_the_tightest_true_claims_stand(scale, double):
    for seed, n in enumerate([1, 2, 7, 40, 300, 700]):
        matrix = scale * random_band(seed, n, min(n - 1, 3), seed % 2 == 1, (-2, 2))
        values = np.linalg.eigvalsh(matrix)
        with jax.enable_x64(double):
            A = jd.Banded.from_matrix(matrix).with_spectrum(values[0], values[-1])
            np.testing.assert_allclose(jd.spectrum(A), values[[0, -1]], rtol=1e-6)
            if n > 1:
                widest = np.diff(values).argmax()
                assert "gap=" in repr(A.with_gap(*values[widest : widest + 2]))
    with jax.enable_x64(double):
        assert "gap=" in repr((scale * staggered(5000)).with_gap(-scale, scale))


def beside_a_large_row(block, large):
    return scipy.linalg.block_diag(large, block)


INDEFINITE = {
    "diagonal": lambda large: np.diag([large, -1, 1]),
    "pair": lambda large: beside_a_large_row([[1, 2], [2, 1]], large),
    "shifted path": lambda large: beside_a_large_row(path_laplacian(40) - np.eye(40) / 10, large),
    "sum": lambda large: jd.KroneckerSum(np.diag([large, -1, 1]), path_laplacian(3)),
}
CALLS = {
    "diagonal": lambda f, A: jd.diagonal(f, A).value,
    "entry": lambda f, A: jd.entry(f, A, 1, 2).value,
    "apply": lambda f, A: jd.apply(f, A, np.ones(A.shape[0])).value,
    "bound": lambda f, A: jd.bound(f, A, 1, 2),
    "sampled": lambda f, A: jd.trace(f, A, key=jax.random.key(0), probes=4, degree=8).value,
}


@pytest.mark.parametrize(("double", "large"), [(False, 1e5), (True, 1e12)])
@pytest.mark.parametrize("kind", INDEFINITE)
def test_a_large_row_does_not_hide_a_negative_eigenvalue(kind, double, large):
    with jax.enable_x64(double):
        A = INDEFINITE[kind](large)
        for call in CALLS.values():
            with pytest.raises(ValueError, match=r"λmin can be certified only down to -[01]"):
                call(fn.power(0.5), A)


def test_the_cure_for_a_hidden_negative_eigenvalue():
    with jax.enable_x64(False):
        A = np.diag([1e5, -1, 1])
        with pytest.raises(ValueError, match=r"f\.shift\(2\)"):
            jd.diagonal(fn.power(0.5), A)
        value, error = jd.diagonal(fn.power(0.5).shift(2), A)
    assert abs(np.asarray(value) - np.sqrt(A.diagonal() + 2)).max() <= float(error) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
def test_only_the_indefinite_member_of_a_batch_is_nan(call):
    # The first is singular, and its discs do not show that it is semidefinite.
    blocks = [np.outer([1, 2], [1, 2]), [[1, 2], [2, 1]], [[2, 1], [1, 2]]]
    with jax.enable_x64(False):
        matrices = np.array([beside_a_large_row(block, 1e5) for block in blocks])
        found = jax.jit(jax.vmap(lambda M: CALLS[call](fn.power(0.5), M)))(matrices)
    assert np.isnan(found[1]).all() and np.isfinite(found[::2]).all()


def test_singular_matrices_with_uneven_rows_stay_semidefinite():
    rng = np.random.default_rng(0)
    scaling = scipy.sparse.diags_array(10 ** rng.uniform(0, 3, 144))
    low_rank = rng.normal(size=(30, 4))
    matrices = [
        scaling @ grid_laplacian(12) @ scaling,
        scipy.sparse.csr_array(np.pad(low_rank @ low_rank.T, (0, 2))),
    ]
    for double in (True, False):
        for matrix in matrices:
            with jax.enable_x64(double):
                found = float(jd.bound(fn.power(0.5), matrix, 3, 3))
            values, vectors = np.linalg.eigh(matrix.toarray())
            assert vectors[3] ** 2 @ np.sqrt(values.clip(0)) <= found < np.inf


def test_a_large_row_does_not_hide_a_vector_that_is_not_null():
    with jax.enable_x64(False):
        A = jd.Banded([[1e5, -1, 100]]).with_null_space([0.0, 1.0, 0.0])
        with pytest.raises(ValueError, match="not in the null space"):
            jd.trace(fn.log().on_range(), A)


@pytest.mark.parametrize(("p", "side"), [(-0.5, 12), (0.5, 300)])
def test_a_given_interval_traces_no_search_that_is_needless_or_large(p, side, monkeypatch):
    monkeypatch.setattr(ends, "certify", lambda *_: pytest.fail("The spectrum was searched."))
    plate = jd.Stencil({(0, 0): np.full((side, side), 5.0), (1, 0): -1, (0, 1): -1}, (side, side))
    product = jax.jit(lambda A: jd.apply(fn.power(p), A, np.ones(side**2), degree=2))
    assert product.eval_shape(plate.with_spectrum(1, 9)).value.shape == (side**2,)


def test_a_huge_matrix_is_not_assembled_to_test_a_claim(monkeypatch):
    monkeypatch.setattr(jd.Operator, "to_scipy", lambda _: pytest.fail("It was assembled."))
    plate = jd.Stencil({(0, 0): 4.0, (1, 0): -0.5, (0, 1): -0.5}, (2048, 2048))
    assert "spectrum=[2, 6], gap=[0, 1]" in repr(plate.with_spectrum(2, 6).with_gap(0, 1))
