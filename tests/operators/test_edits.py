"""After any edit of an operator's leaves, a bound is right or refused."""

import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import jaxdecay as jd
from jaxdecay import functions as fn

A = jd.Banded([np.linspace(4, 5, 200), [-0.5] * 200]).with_spectrum()


def entry(B):
    return abs(np.linalg.inv(B.to_scipy().toarray())[20, 10])


def bound(B):
    return jd.bound(fn.inverse(), B, 20, 10)


def stepped(B):
    slopes = jax.tree.map(lambda leaf: np.sign(np.asarray(leaf)), B)
    optimiser = optax.sgd(0.3)
    return optax.apply_updates(B, optimiser.update(slopes, optimiser.init(B))[0])


STRONGER = eqx.tree_at(lambda B: B.bands, A, A.bands * np.array([[1], [3.8]]))
HALVED = jax.tree.map(lambda leaf: leaf / 2, A)


def test_known_values_are_certified_again():
    assert bound(STRONGER.with_spectrum(0.1, 9)) >= 1.55e-2 and bound(HALVED) >= 4.6e-10
    for B in (STRONGER, HALVED, stepped(A), stepped(A.with_spectrum(2, 7))):
        assert entry(B) <= bound(B) <= 1e3 * entry(B)


def test_traced_values_give_nan_until_they_are_certified_again():
    traced = jax.jit(jd.spectrum)
    np.testing.assert_array_equal(traced(A), jd.spectrum(A))
    for B in (STRONGER, HALVED, stepped(A)):
        assert np.isnan(traced(B)).all()
        np.testing.assert_array_equal(traced(B.with_spectrum()), jd.spectrum(B))


def test_the_factors_of_a_kronecker_sum():
    K = eqx.tree_at(
        lambda K: K.factors[1].bands, jd.KroneckerSum(A, A).with_spectrum(), HALVED.bands
    )
    values = sum(np.linalg.eigvalsh(B.to_scipy().toarray())[[0, -1]] for B in (A, HALVED))
    np.testing.assert_allclose(jd.spectrum(K), values, rtol=1e-10)


def test_an_interval_that_the_caller_gave_stays_on_trust():
    given = eqx.tree_at(lambda B: B.bands, A.with_spectrum(1, 9), HALVED.bands)
    assert jd.spectrum(given) == (1, 9)


def test_an_edit_voids_a_gap():
    H = jd.Banded([[-1.0, 3.0]]).with_gap(-1, 3)
    with pytest.raises(ValueError, match="nearest eigenvalues"):
        jd.trace(fn.step(1.5), jax.tree.map(lambda leaf: leaf / 2, H))
    assert "gap" not in repr(H + H) and "gap" in repr(H.with_spectrum())


CHAIN = jd.Banded.toeplitz([4.0, -1.0], n=4)
KINDS = {
    "band": CHAIN,
    "graph": jd.Sparse.from_matrix(CHAIN),
    "sum": jd.KroneckerSum(CHAIN, CHAIN),
    "stencil": jd.Stencil({(0, 0): 5.0, (1, 0): -1.0, (0, 1): -1.0}, (4, 4)),
    "not Hermitian": jd.NonHermitian(np.triu(np.ones((4, 4)))),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_without_vmap_is_refused_with_its_cure(kind):
    single, heat = KINDS[kind], fn.exp(-1.0)
    batch = jax.tree.map(lambda leaf: np.stack([leaf, 2 * leaf, 3 * leaf]), single)
    ones = np.ones(single.shape[0])
    calls = [
        lambda B: jd.bound(heat, B, 0, 3),
        lambda B: jd.radius(heat, B, 1e-3),
        lambda B: jd.apply(heat, B, ones),
        lambda B: jd.trace(heat, B),
        jd.spectrum,
        lambda B: B @ ones,
        lambda B: ones @ B,
    ]
    if kind != "not Hermitian":
        calls += [jd.Operator.with_spectrum, jd.Operator.with_cholesky]
    for call in calls:
        with pytest.raises(ValueError, match=r"batch of operators, of shape \(3,\).*jax.vmap"):
            call(batch)
    products = jax.vmap(lambda B: B @ ones)(batch)
    np.testing.assert_allclose(products, np.outer([1, 2, 3], single.to_scipy() @ ones))
