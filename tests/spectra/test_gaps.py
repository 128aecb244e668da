"""Gaps in the spectrum: finding them, and every verb's use of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.special
from oracles import Precise, dense_function, kronecker_sum, quick_if, random_band, suitesparse

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay._jax.settings import standard_numerics
from jaxdecay.spectra import clearance
from jaxdecay.values.polynomial.matrix import budget

N = 600
ONES = np.ones(N)
# The bands, the number of occupied states, the true radius at 1e-8, and the factor allowed.
CHAINS = {
    "dimerised": ([0 * ONES, np.resize([-1, -0.7], N)], N // 2, 83, 1.25),
    "ionic": ([np.resize([0.25, -0.25], N), -ONES], N // 2, 117, 1.25),
    "three sites": ([np.resize([-1.5, 0, 0], N), -ONES], N // 3, 48, 2.3),
    "long range": (
        [np.resize([0.5, -0.5], N), *np.outer([-1, -0.1, -0.03, -0.005], ONES)],
        N // 2,
        56,
        2.3,
    ),
}
SMALL = random_band(0, 24, 1, True, (-0.2, 0.2)) + np.diag(np.resize([1.0, -1.2], 24))
H = jd.Banded.from_matrix(SMALL)
FUNCTIONS = {
    "step": (fn.step(0.1), lambda x: 1.0 * (x < 0.1)),
    "inverse": (fn.inverse(), lambda x: 1 / x),
    "cold": (fn.fermi_dirac(0.1, 1e4), lambda x: scipy.special.expit(1e4 * (0.1 - x))),
    "warm": (fn.fermi_dirac(0.1, 9.0), lambda x: scipy.special.expit(9 * (0.1 - x))),
    "resolvent": (fn.resolvent(0.2 + 1e-5j), lambda x: 1 / (x - 0.2 - 1e-5j)),
    "two gaps": (
        fn.step(0.1) - 2 * fn.step(-1.5) + fn.exp(-1.0),
        lambda x: (x < 0.1) - 2.0 * (x < -1.5) + np.exp(-x),
    ),
    "window": (
        (fn.step(0.1) - fn.step(-1.5)) * fn.power(1),
        lambda x: x * (x < 0.1) * (x > -1.5),
    ),
    "energy": (fn.step(0.0) * fn.power(1), lambda x: x * (x < 0)),
}


def neighbours(matrix, point):
    values = np.linalg.eigvalsh(matrix)
    return values[values < point].max(), values[values > point].min()


def test_a_gap_holds_no_eigenvalue_and_nearly_reaches_them():
    line = jd.Banded([np.resize([0.5, -0.5], 40), -np.ones(40)]).to_scipy()
    mesh = scipy.sparse.kron(line, scipy.sparse.eye_array(12)) + 0.01 * scipy.sparse.kronsum(
        line[:12, :12], line
    )
    pair = jd.KroneckerSum(H, SMALL[:4, :4] / 20)
    for A, matrix, finders in [
        (H, SMALL, (jd.gap, jax.jit(jd.gap))),
        (mesh, mesh.toarray(), (jd.gap,)),
        (pair, kronecker_sum(SMALL, SMALL[:4, :4] / 20), (jd.gap, jax.jit(jd.gap))),
    ]:
        below, above = neighbours(matrix, 0.05)
        for find in finders:
            lo, hi = find(A, 0.05)
            assert below <= lo <= below + 1e-3 and above - 1e-3 <= hi <= above


def test_an_eigenvalue_at_the_point_is_refused():
    odd = jd.Banded.toeplitz([0.0, -1.0], 301)
    for A in (odd, jd.Banded([[-1.0, 0.0, 2.0]])):
        for request in (jd.gap, lambda A, mu: jd.trace(fn.step(mu), A)):
            with pytest.raises(ValueError, match=r"no gap at 0.*nearest eigenvalues"):
                request(A, 0.0)
    assert np.isnan(jax.jit(jd.gap)(H, np.linalg.eigvalsh(SMALL)[3])).all()
    with pytest.raises(ValueError, match="gap="):
        jd.envelope(fn.step(0.0), (-1, 1), 5)
    assert repr(fn.fermi_dirac(0.5, np.inf)) == "step(0.5)"


@pytest.mark.parametrize(
    "name", [quick_if(name in ("step", "inverse"), name) for name in FUNCTIONS]
)
def test_every_verb_uses_a_gap(name):
    f, scalar = FUNCTIONS[name]
    exact = dense_function(scalar, SMALL)
    bounds = np.asarray(jd.bound_surface(f, H, 0))
    assert np.all(bounds >= np.abs(exact[0]))
    if name not in ("two gaps", "window"):
        assert bounds[-1] < (0.2 if name == "energy" else 2e-3) and jd.degree(f, H, 1e-8) < 90
    column, sparse, trace = (
        jd.column(f, H, 3, tol=1e-7),
        jd.truncate(f, H, 1e-7),
        jd.trace(f, H, 1e-7),
    )
    assert np.linalg.norm(np.asarray(column.value) - exact[:, 3]) <= column.error <= 1e-7
    assert np.linalg.norm(sparse.value.to_scipy() - exact, 2) <= sparse.error <= 1e-7
    assert abs(np.asarray(trace.value) - exact.trace()) <= trace.error <= 1e-7


def test_a_narrow_gap_in_a_small_matrix_is_not_worth_a_series(monkeypatch):
    """Across a gap the coefficients take a time that grows with the square of the degree."""
    monkeypatch.setattr(budget, "series_of", lambda *_: pytest.fail("a series was summed"))
    assert jd.degree(fn.step(-1.5), H, 1e-7) > 3000
    value, error = jd.truncate(fn.step(-1.5), H, 1e-7)
    exact = dense_function(lambda x: 1.0 * (x < -1.5), SMALL)
    assert np.linalg.norm(value.to_scipy() - exact, 2) <= error <= 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("name", ["step", "inverse", "cold"])
def test_the_other_verbs_and_methods(name):
    f, scalar = FUNCTIONS[name]
    pair = jd.KroneckerSum(H, SMALL[:4, :4] / 20)
    for A, matrix in [(SMALL, SMALL), (pair, kronecker_sum(SMALL, SMALL[:4, :4] / 20))]:
        exact = dense_function(scalar, matrix)
        ratio = np.ravel(jd.bound_surface(f, A, 0, method="krylov")) / np.abs(exact[0])
        ratio = ratio[np.abs(exact[0]) > 1e-9]
        assert ratio.min() >= 1 - 1e-6 and ratio.max() < 1.05
        for (value, error), true in [
            (jd.diagonal(f, A, 1e-6), exact.diagonal()),
            (jd.diagonal(f, A, degree=63), exact.diagonal()),
            (jd.entry(f, A, 2, 5, tol=1e-6), exact[2, 5]),
            (jd.column(f, A, 2, degree=63, method="lanczos"), exact[:, 2]),
        ]:
            assert np.abs(np.asarray(value) - true).max() - 1e-14 <= error <= 1e-5  # LAPACK's noise


@pytest.mark.slow
@pytest.mark.parametrize("name", ["step", "inverse", "cold"])
def test_a_traced_verb_certifies_its_gap(name):
    f, scalar = FUNCTIONS[name]
    exact = dense_function(scalar, SMALL)[:, 0]

    @jax.jit
    def both(A):
        return jd.bound(f, A, 23, 0), jd.column(f, A, 0, degree=None if name == "inverse" else 63)

    bound, (value, error) = both(H.with_spectrum(-3, 3))
    assert abs(exact[23]) <= bound < 5e-3
    assert np.linalg.norm(np.asarray(value) - exact) <= error <= 1e-6
    if name != "cold":
        closed = H + jd.Banded([np.full(24, 0.1 * (name == "step") - neighbours(SMALL, 0)[1])])
        assert all(np.isnan(x).all() for x in jax.tree.leaves(both(closed.with_spectrum(-4, 3))))


@pytest.mark.parametrize("name", CHAINS)
def test_the_radius_of_a_projector(name):
    bands, states, true, factor = CHAINS[name]
    A = jd.Banded(bands)
    values, vectors = np.linalg.eigh(A.to_scipy().toarray())
    projector = vectors[:, :states] @ vectors[:, :states].T
    found = jd.radius(fn.step(values[states - 1 : states + 1].mean()), A, 1e-8)
    assert np.subtract(*np.nonzero(abs(projector) > 1e-8)).max() <= found <= factor * true


def test_the_envelope_of_an_inverse_across_a_gap():
    d = np.array([0, 1, 2, 7, 40])
    formula = 1 / (0.5 * np.cosh(d // 2 * np.arccosh((4 + 0.25) / (4 - 0.25))))
    ratio = np.asarray(jd.envelope(fn.inverse(), (-2, 2), d, gap=(-0.5, 0.5))) / formula
    assert np.all((ratio >= 1) & (ratio <= 1.001))


def test_the_hopping_bound_across_a_gap():
    A = jd.Banded([np.resize([2.0, -2.0], 24), np.full(24, -0.125)]).with_gap(-2, 2)
    angles = np.linspace(0, np.log(9), 10**5, endpoint=False)
    formula = np.min(np.exp(-20 * angles) / (2 - 0.25 * np.expm1(angles)))
    bound = jd.bound(fn.inverse(), A, 20, 0, method="hopping")
    exact = Precise(A.to_scipy().toarray()).floats(lambda x: 1 / x, 0)[20]
    assert abs(exact) <= 0.99999 * formula <= bound <= 1.001 * formula


def test_the_envelope_of_any_function_across_a_gap():
    angles = np.linspace(0.01, np.log(3), 2000, endpoint=False)
    r = np.sqrt(0.25 - 0.75 * np.sinh(angles / 2) ** 2)  # the least |y|, where y⁻² is greatest
    formula = np.min(2 * r**-2 * (1 + 1 / r) * np.exp(-20 * angles) / -np.expm1(-angles))
    assert 0.999 <= jd.envelope(fn.power(-2), (-1, 1), 40, gap=(-0.5, 0.5)) / formula <= 1.01


def test_the_envelope_of_a_projector():
    t = np.exp(np.arange(-20, 6, 1e-3))
    y = np.clip(t, 0.5, 2)
    kernel = y / (y * y + t * t) / np.cosh(10 * np.arccosh(1 + 2 * (0.25 + t * t) / 3.75))
    formula = np.sum(kernel * t) * 1e-3 / np.pi
    assert 1 <= jd.envelope(fn.step(0.1), (-2, 2), 20, gap=(-0.5, 0.5)) / formula <= 1.001


@pytest.mark.slow
def test_the_density_matrix_of_an_alkane():
    matrix, f = suitesparse("applications/alkane_hamiltonian").toarray(), fn.step(-0.25)
    A, (values, vectors) = jd.Banded.from_matrix(matrix), np.linalg.eigh(matrix)
    full, empty = vectors[:, :241], vectors[:, 241:]
    value, error = jd.truncate(f, A, 1e-6)
    assert np.linalg.norm(value.to_scipy() - full @ full.T, 2) <= error <= 1e-6
    states = jd.trace(f, A, 1e-6)
    assert value.bandwidth <= 133 and abs(states.value - 241) <= states.error

    v = np.cos(np.arange(482.0))
    slopes = jax.grad(lambda b: v @ (jd.truncate(f, jd.Banded(b), 1e-6).value @ v))(A.bands)
    mixing = np.outer(v @ full, v @ empty) / np.subtract.outer(values[:241], values[241:])
    half = full @ mixing @ empty.T
    exact = jd.Banded.from_matrix(np.tril(np.triu(half + half.T, -64), 64)).bands
    np.testing.assert_allclose(slopes, exact * jnp.array([[1]] + [[2]] * 64, float), atol=1e-4)


@pytest.mark.slow
def test_derivatives_beside_a_cut_and_far_from_zero():
    A = jd.Banded([[1, 2, 6, 9] * 10, [-0.2] * 40])

    def value(mu):
        return jd.column(fn.fermi_dirac(mu, 10.0) * fn.power(0.5), A, 3, degree=100).value[4]

    assert jax.grad(value)(1.5) == pytest.approx(float(value(1.5001) - value(1.4999)) / 2e-4, 1e-3)

    def bend(offset):
        def entry(t):
            bands = jnp.array([np.resize([0.5, -0.5], 12) + offset, -np.ones(12)])
            moved = jd.Banded(bands.at[0].add(t * np.cos(np.arange(12))))
            return jd.column(fn.step(offset), moved, 3).value[4]

        return float(jax.grad(jax.grad(entry))(0.0))

    assert bend(1e5) == pytest.approx(bend(0.0), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_bounds_across_a_gap_hold_in_the_far_tail(dtype):
    A = jd.Banded(dtype([np.resize([2.0, -2.0], 24), np.full(24, -0.125)]))
    precise = Precise(A.to_scipy().toarray())
    for f, scalar in [(fn.step(0.0), lambda x: int(x < 0)), (fn.power(-2), lambda x: x**-2)]:
        bounds = np.asarray(jd.bound_surface(f, A, 0))
        assert bounds.dtype == dtype and bounds[-1] < 1e-6
        assert np.all(np.abs(precise.floats(scalar, 0)) <= bounds)


def test_both_searches_for_a_gap_reach_its_edges():
    rng = np.random.default_rng(0)
    searches = jax.jit(
        standard_numerics()(
            lambda b: [s(b, True) for s in (clearance.side_by_side, clearance.all_at_once)]
        )
    )
    for size in (1.0, 1e-3, 30.0):
        bands = np.stack([size * np.resize([1.0, -0.5], 8), rng.normal(size=8)])
        values = scipy.linalg.eigvals_banded(bands, lower=True)
        nearest = np.array([-values[values < 0].max(), values[values > 0].min()])
        for found in searches(jd.Banded(bands)):
            assert np.all(found <= nearest) and np.all(found >= nearest * (1 - 1e-6))
