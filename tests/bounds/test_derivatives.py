"""The bounds under jit, vmap, grad, jvp and second derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import dense_function, kronecker_sum, quick_if, random_band, random_graph

import jaxdecay as jd
from jaxdecay import functions as fn

BAND = jd.Banded.from_matrix(random_band(0, 12, 2))
CHANGE = jd.Banded.from_matrix(random_band(1, 12, 2))
ROWS = np.array([0, 1, 5, 11])


def moved(A, change, t):
    return jax.tree.map(lambda a, e: a + t * e, A, change)


def on_interval(make, method="best"):
    """A scalar function of (the function's parameter, lo, hi)."""
    return lambda p: jnp.log(jd.envelope(make(p[0]), (p[1], p[2]), ROWS, method=method)).sum()


def on_a_band(row, method):
    return lambda p: jd.log_bound(
        fn.phi1(-p[0]), moved(BAND, CHANGE, p[1] - 1.6), row, 0, method=method
    )


def through_the_spectrum(p):
    A = moved(BAND, CHANGE, p[0] - 0.3)
    return jd.log_bound(fn.power(-0.5), A, ROWS, 0, method="a-priori").sum()


def on_a_graph(p):
    graph = jd.Sparse.from_matrix(random_graph(0, 12))
    A = jax.tree.map(lambda a: p[1] * a, graph).with_spectrum(0.1, p[2] + 9)
    return jd.log_bound(fn.exp(-p[0]), A, ROWS, 0, method="hopping").sum()


def on_a_surface(p):
    M = moved(BAND, CHANGE, p[0] - 0.3).with_spectrum(p[1] - 1, p[2] + 3)
    return jnp.log(
        jd.bound_surface(fn.power(-0.5), jd.KroneckerSum(M, M), 15, method="a-priori")
    ).sum()


LOSSES = {
    "power": on_interval(lambda p: fn.power(-p)),
    "rising power": on_interval(fn.power),
    "phi1": on_interval(lambda p: fn.phi1(-p)),
    "propagator": on_interval(lambda p: fn.exp(-1j * p.astype(complex))),
    "fermi_dirac": on_interval(lambda p: fn.fermi_dirac(3.0 + p, 10 * p)),
    "signed measure": on_interval(fn.exp_sqrt_ratio, "demko"),
    "jumps": on_interval(lambda p: fn.power(-p), "hochbruck-lubich"),
    "through the spectrum": through_the_spectrum,
    "graph": on_a_graph,
    "surface": on_a_surface,
}
SLOW = (
    "power",
    "surface",
    "rising power",
    "propagator",
    "fermi_dirac",
    "signed measure",
    "jumps",
    "phi1",
    "through the spectrum",
)
POINT, STEP = np.array([0.3, 1.6, 5.3]), 1e-6
STENCIL = POINT + STEP * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])


@pytest.mark.parametrize("name", [quick_if(name not in SLOW, name) for name in LOSSES])
def test_gradients_agree_with_finite_differences(name):
    run = jax.jit(jax.value_and_grad(LOSSES[name]))
    values, gradients = map(np.array, zip(*map(run, STENCIL), strict=True))
    differences = (values[1:4] - values[4:]) / (2 * STEP)
    np.testing.assert_allclose(gradients[0], differences, atol=2e-6 * np.abs(differences).max())


@pytest.mark.slow
def test_krylov_has_the_derivative_of_the_entries():
    def exact(t):
        M = moved(BAND, CHANGE, t).to_scipy().toarray()
        return abs(dense_function(lambda x: x**-0.5, kronecker_sum(M, M))[15])

    def bounds(t):
        M = moved(BAND, CHANGE, t).with_spectrum(0.6, 8.3)
        A = jd.KroneckerSum(M, M)
        return jd.bound_surface(fn.power(-0.5), A, 15, method="krylov", degree=127).ravel()

    slopes = (exact(1e-6) - exact(-1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.jacfwd(bounds))(0.0), slopes, atol=1e-8)


@pytest.mark.parametrize(
    "loss",
    [
        on_interval(lambda p: fn.exp(-p), "ellipse"),
        quick_if(False, on_a_band(9, "a-priori")),
        quick_if(False, on_a_band(3, "best")),
    ],
    ids=["ellipse", "a-priori", "best"],
)
def test_second_derivatives(loss):
    direction = np.array([1.0, 0.5, -0.3])
    run = jax.jit(lambda p: jax.jvp(jax.grad(loss), (p,), (direction,)))
    differences = (run(POINT + STEP * direction)[0] - run(POINT - STEP * direction)[0]) / (2 * STEP)
    np.testing.assert_allclose(run(POINT)[1], differences, atol=1e-5 * np.abs(differences).max())


def test_a_propagator_at_time_zero():
    def far(t, hi):
        return jd.envelope(fn.exp(-1j * t.astype(complex)), (1.6, hi), 2, method="chebyshev")

    run = jax.jit(jax.value_and_grad(far))
    for hi in (5.3, 5.6, 5.9):  # half-widths on both sides of a power of two
        value, slope = run(jnp.zeros(()), hi)
        assert 0 < value < 1e-300 and slope == 0


def test_a_bad_batch_element_alone_is_nan():
    def leak(mass, j):
        return jd.log_bound(fn.power(-0.5), jd.Banded.toeplitz([2.0 + mass, -1.0], n=64), 10, j)

    masses, js = jnp.array([0.5, -0.5, np.nan, 0.5, 0.5]), jnp.array([40, 40, 40, 64, -24])
    values, slopes = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(leak)))(masses, js))
    assert np.isnan(values[1:4]).all() and np.isnan(slopes[1:4]).all()
    assert values[0] == values[4] < 0 and slopes[0] == slopes[4] < 0


@pytest.mark.slow
def test_degenerate_matrices_have_finite_gradients():
    def total(bands):
        return jd.bound_surface(fn.power(-0.5) + fn.exp(-1.0), jd.Banded(bands), 1).sum()

    run = jax.jit(jax.value_and_grad(total))
    for diagonal, beside in [([4, 1, 1, 2], 0), ([2, 2, 2, 2], 0), ([4, 4, 4, 4], -1)]:
        value, gradient = run(np.array([diagonal, [beside] * 4, [0] * 4], float))
        assert (
            diagonal[1] ** -0.5 + np.exp(-diagonal[1]) <= value < 5 and np.isfinite(gradient).all()
        )


@pytest.mark.slow
def test_plain_derivatives_of_one_bound_match_the_compiled_ones():
    def leak(mass):
        M = jd.Banded.toeplitz([2.0 + mass, -1.0], n=64).with_spectrum(mass, 4 + mass)
        return jd.log_bound(fn.exp(-2.0), M, 10, 40)

    def both(mass):
        return jax.value_and_grad(leak)(mass), jax.jvp(jax.grad(leak), (mass,), (1.0,))

    np.testing.assert_allclose(both(0.5), jax.jit(both)(0.5), rtol=1e-9, atol=1e-12)
    assert jax.jit(jax.linearize(leak, 0.5)[1])(1.0) == pytest.approx(-2.0)
