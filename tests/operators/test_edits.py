"""After any edit of an operator's leaves, a bound is right or refused."""

import io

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
    assert bound(STRONGER.with_spectrum(0.1, 9)) >= 1.55e-2 and bound(HALVED) >= 4.56e-10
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


def given(kind, n):
    """Return an operator with a true interval, and where its diagonal and its couplings are."""
    T = jd.Banded.toeplitz([4.0, -1.0], n)
    return {
        "band": lambda: T.with_spectrum(2, 6),
        "graph": lambda: jd.Sparse.from_matrix(T).with_spectrum(2, 6),
        "stencil": lambda: jd.Stencil({(0,): 4.0, (1,): -1.0}, (n,)).with_spectrum(2, 6),
        "sum": lambda: jd.KroneckerSum(T, jd.Banded([[0.0]])).with_spectrum(2, 6),
        "factor": lambda: jd.KroneckerSum(given("stencil", n), jd.Banded([[0.0]])),
    }[kind]()


def with_entry_replaced(B, old, new):
    """Edit the entries alone, as `tree_at` would. No other leaf holds a 4 or a −1."""
    return jax.tree.map(lambda leaf: jax.numpy.asarray(np.where(leaf == old, new, leaf)), B)


@pytest.mark.parametrize("n", [50, 61])
@pytest.mark.parametrize("kind", ["band", "graph", "stencil", "sum", "factor"])
def test_an_edit_of_the_entries_voids_a_given_interval(kind, n):
    raised = with_entry_replaced(given(kind, n), 4, 9)
    values, vectors = np.linalg.eigh(raised.to_scipy().toarray())
    np.testing.assert_allclose(jd.spectrum(raised), values[[0, -1]], rtol=1e-9)
    assert np.isnan(jax.jit(jd.spectrum)(raised)).all()
    np.testing.assert_allclose(jax.jit(jd.spectrum)(given(kind, n)), (2, 6))
    if kind == "band" and n == 50:
        value, error = jd.entry(fn.power(-0.5), raised, 20, 20)
        assert abs(value - vectors[20] ** 2 @ values**-0.5) <= error < 1e-12
        stronger = with_entry_replaced(given(kind, n), -1, -1.9)
        assert 0.0317 <= jd.bound(fn.inverse(), stronger, 20, 30) < 0.04


def test_an_interval_can_be_given_again_after_a_traced_edit():
    @jax.jit
    def step(B, change):
        B = eqx.tree_at(lambda B: B.bands, B, B.bands.at[0].add(change))
        return B.with_spectrum(2 + change, 6 + change)

    np.testing.assert_array_equal(jax.jit(jd.spectrum)(step(given("band", 50), 5.0)), (7, 11))


def test_an_edit_of_the_entries_voids_a_given_gap():
    H = jd.Banded([[-1.0, 4.0]]).with_gap(-1, 4)
    assert "gap" in repr(with_entry_replaced(H, 4, 4))
    moved = with_entry_replaced(jd.Banded([[-2.0, 5.0]]).with_gap(-1, 4), 5, 1.6)
    value, error = jd.entry(fn.step(1.5), moved, 1, 1, degree=400)
    assert "gap" not in repr(moved) and abs(value) <= error < 0.1


def reloaded(saved, template):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, saved)
    file.seek(0)
    return eqx.tree_deserialise_leaves(file, template)


def star(centre):
    matrix = 9 * np.eye(4)
    others = np.arange(4) != centre
    matrix[centre, others] = matrix[others, centre] = [1, 2, 3]
    return matrix


def grid(offset, periodic=False):
    return jd.Stencil({(0, 0): 9.0, offset: -1.0}, (4, 4), periodic)


STAR = jd.Sparse.from_matrix(star(0))
MISFITS = {
    "interval into none": lambda: (given("band", 4), jd.Banded.toeplitz([4.0, -1.0], 4)),
    "gap into interval": lambda: (STAR.with_gap(0, 1), STAR.with_spectrum(0, 20)),
    "basis into none": lambda: (CHAIN.with_null_space(np.ones(4)), CHAIN),
    "graphs": lambda: (STAR, jd.Sparse.from_matrix(star(1))),
    "factors": lambda: tuple(jd.KroneckerSum(CHAIN, star(k)) for k in (0, 1)),
    "directed graphs": lambda: (jd.NonHermitian(star(0)), jd.NonHermitian(star(1))),
    "offsets": lambda: (grid((1, 0)), grid((0, 1))),
    "rings": lambda: (grid((1, 0)), grid((1, 0), periodic=True)),
}


@pytest.mark.parametrize("misfit", MISFITS)
def test_leaves_load_only_into_a_template_of_their_kind(misfit):
    saved, template = MISFITS[misfit]()
    mass = jax.numpy.asarray(0.5)
    with pytest.raises(RuntimeError, match=r"changed shape|Error at leaf"):
        reloaded((saved, mass), (template, mass))
    loaded, loaded_mass = reloaded((saved, mass), jax.tree.map(jax.numpy.zeros_like, (saved, mass)))
    assert repr(loaded) == repr(saved) and loaded_mass == 0.5
    np.testing.assert_array_equal(loaded.to_scipy().toarray(), saved.to_scipy().toarray())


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
        jd.Operator.to_dense,
        jd.Operator.to_scipy,
        jd.Operator.diagonal,
    ]
    if kind != "not Hermitian":
        calls += [jd.Operator.with_spectrum, jd.Operator.with_cholesky]
        calls += [lambda B: B.with_spectrum(0, 30), lambda B: B.with_gap(-2, -1)]
    for call in calls:
        with pytest.raises(ValueError, match=r"batch of operators, of shape \(3,\).*jax.vmap"):
            call(batch)
    products = jax.vmap(lambda B: B @ ones)(batch)
    np.testing.assert_allclose(products, np.outer([1, 2, 3], single.to_scipy() @ ones))
