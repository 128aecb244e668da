"""A pencil under jit, vmap and grad."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from oracles import toeplitz
from pencils import FUNCTIONS, dense_pair, elements, exact, graded_elements, problem

import jaxdecay as jd
from jaxdecay import functions as fn


@pytest.mark.slow
def test_a_known_pencil_inside_jit():
    P, (f, scalar) = problem("mesh"), FUNCTIONS["matern"]
    F, _, noise = exact(scalar, *dense_pair(P))
    for value, error in jax.jit(
        lambda j, v, p: (jd.column(f, P, j), jd.apply(f, P, v), jd.column(fn.power(p), P, 3))
    )(3, np.eye(64)[3], -0.75):
        assert np.linalg.norm(value - F[3]) - noise <= error <= 1e-9


VERBS = {
    "column": (lambda f, P: jd.column(f, P, 3).value, lambda F: F[:, 3]),
    "entry": (lambda f, P: jd.entry(f, P, 3, 6, tol=1e-11).value, lambda F: F[3, 6]),
    "apply": (
        lambda f, P: jd.apply(f, P, np.ones(P.shape[0]), rtol=1e-10).value,
        lambda F: F.sum(1),
    ),
    "bound": (lambda f, P: jd.log_bound(f, P, 3, 6), lambda F: np.log(abs(F[3, 6]))),
}


TRACED = [
    ("band", "inverse", "column"),
    ("band", "matern", "bound"),
    ("complex", "log", "entry"),
    ("complex", "wave", "column"),
    ("mesh", "matern", "column"),
    ("graded", "heat", "apply"),
    ("stencil", "poles", "entry"),
]


def moved(P, steps):
    """The first step scales K's entries, and the second M's, each by a number of its own."""
    rng = np.random.default_rng(0)

    def scaled(A, step):
        return jax.tree.map(
            lambda x: x * (1 + step * rng.uniform(0.9, 1, x.shape)).astype(x.dtype), A
        )

    return scaled(P.K, steps[0]), scaled(P.M, steps[1])


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "name", "verb"), TRACED)
def test_gradients_in_both_matrices_under_jit_and_vmap(kind, name, verb):
    P, (f, scalar), (ours, picked) = problem(kind), FUNCTIONS[name], VERBS[verb]

    def loss(steps):
        return ours(f, jd.Pencil(*moved(P, steps))).sum().real

    def truth(steps):
        return (
            picked(exact(scalar, *(x.to_scipy().toarray() for x in moved(P, steps)))[0]).sum().real
        )

    batch = np.array([[0.0, 0.0], [0.0, -3.0]])  # the second M is negative definite
    values, slopes = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(loss)))(batch))
    differences = [(truth(step) - truth(-step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert values[0] == pytest.approx(truth(batch[0]), rel=1e-7) and np.isnan(values[1])
    np.testing.assert_allclose(slopes[0], differences, atol=1e-6 * np.abs(differences).max())


@pytest.mark.slow
@pytest.mark.parametrize("run", [lambda g: g, jax.jit], ids=["eager", "jit"])
def test_slopes_of_the_spectrum_the_a_priori_bound_and_an_exponent(run):
    P = problem("band")

    def measures(x):
        moving = jd.Pencil(*moved(P, x))
        bound = jd.log_bound(fn.power(-0.5), moving, 3, 9, method="a-priori")
        value = jd.entry(fn.power(x[0] - 0.75), P, 3, 4).value
        return jnp.stack([*jd.spectrum(moving), bound, value])

    slopes = run(jax.jacfwd(measures))(np.zeros(2))
    differences = [(measures(step) - measures(-step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(slopes.T, differences, rtol=2e-3, atol=1e-7)


@pytest.mark.slow
def test_a_traced_step_and_a_traced_halo():
    K, M = toeplitz([0.0, -0.4], 60) + np.diag(np.resize([-1.0, 1.0], 60)), toeplitz([1.0, 0.2], 60)
    P, tile = jd.Pencil(jd.Banded.from_matrix(K), jd.Banded.from_matrix(M)), np.arange(60) < 5
    F, values, noise = exact(lambda x: x < 0, K, M)
    (value, error), (lo, hi), missed = jax.jit(
        lambda P: (
            jd.column(fn.step(0.0), P, 9, tol=1e-8),
            jd.gap(P, 0.0),
            jd.halo_error(fn.exp(-1.0), P, tile, 4),
        )
    )(P)
    assert np.linalg.norm(value - F[9]) - noise <= error <= 1e-8
    assert values[29] <= lo < 0.5 * values[29] and 0.5 * values[30] < hi <= values[30]
    assert missed == pytest.approx(float(jd.halo_error(fn.exp(-1.0), P, tile, 4)), rel=1e-6)
    assert np.isnan(jax.grad(lambda c: jd.gap(jd.Pencil(c * P.K, P.M), 0.0).lo)(1.0))


@pytest.mark.slow
def test_float32_on_ten_thousand_nodes():
    K, M = (jd.Sparse.from_matrix(x.astype(np.float32)) for x in elements(100, 4000.0))

    def covariance(scale):
        return jd.entry(fn.power(-0.75), jd.Pencil(scale * K, M), 5050, 5052, rtol=1e-3)

    with jax.enable_x64(False):
        (values, errors), slopes = jax.jit(jax.vmap(jax.value_and_grad(covariance, has_aux=True)))(
            np.float32([1, 2])
        )
        truth, small = covariance(1.0)
    assert abs(values[0] - truth) <= errors[0] + small and errors[0] < 0.2 * truth
    np.testing.assert_allclose(slopes, -0.75 * values / np.float32([1, 2]), rtol=2e-3)


@pytest.mark.slow
def test_the_slope_in_time_of_a_stiff_exponential():
    with mp.workdps(50):
        P, values, vectors = graded_elements()
        truth = float(vectors[21] @ ([-x * mp.exp(-1e-3 * x) for x in values] * vectors[20]))
    slope = jax.grad(lambda t: jd.entry(fn.exp(-t), P, 20, 21).value)(1e-3)
    assert slope == pytest.approx(truth, rel=1e-7)


def in_float32(P):
    return [jax.tree.map(np.float32, x) for x in (P.K, P.M)]


@pytest.mark.slow
def test_a_traced_pencil_in_any_units():
    K, M = in_float32(problem("band"))
    truth = exact(lambda x: x**-0.5, *dense_pair(jd.Pencil(K, M)))[0][2, 3]
    scales = np.float32([1e-24, 1e-20, 1, 1e18, 1e21, 1e24])

    def entry(factor, scale):
        """In units of its own size, so that float32 can hold its gradient in K."""
        value, error = jd.entry(fn.power(-0.5), jd.Pencil(factor * (scale * K), M), 2, 3)
        return jnp.sqrt(scale) * value, jnp.sqrt(scale) * error

    with jax.enable_x64(False):
        run = jax.vmap(jax.value_and_grad(entry, has_aux=True), (None, 0))
        (values, errors), slopes = jax.tree.map(np.asarray, jax.jit(run)(1.0, scales))
    assert np.all(abs(values - truth) <= errors) and np.all(errors <= 0.1 * abs(truth))
    np.testing.assert_allclose(slopes, -0.5 * truth, rtol=1e-3)


@pytest.mark.slow
def test_a_gradient_in_the_stiffness_is_right_down_to_underflow():
    K, M = in_float32(problem("band"))
    scales = np.float32([1e-24, 1e-20, 1, 1e18, 1e21, 1e23, 1e24, 1e26])
    (entries,), structure = jax.tree.flatten(K)

    def dense_entry(entries):
        stiffness = structure.unflatten([entries]).to_scipy().toarray()
        return exact(lambda x: x**-0.5, stiffness, M.to_scipy().toarray().astype(float))[0][2, 3]

    def entry(entries):
        return jd.entry(fn.power(-0.5), jd.Pencil(structure.unflatten([entries]), M), 2, 3).value

    steps = 1e-5 * np.eye(entries.size).reshape(-1, *entries.shape)
    slopes = np.array([dense_entry(entries + h) - dense_entry(entries - h) for h in steps]) / 2e-5
    with jax.enable_x64(False):
        batch = scales[:, None, None] * entries
        gradients = np.asarray(jax.jit(jax.vmap(jax.grad(entry)))(batch), float)
        _, forward = jax.jit(jax.vmap(lambda x: jax.jvp(entry, (x,), (x,))))(batch)
    for scale, gradient in zip(scales.astype(float), gradients, strict=True):
        truth = scale**-1.5 * slopes
        allowed = 1e-4 * abs(truth).max() + 2 * np.finfo(np.float32).tiny
        assert abs(gradient.ravel() - truth).max() <= allowed
    along = -0.5 * dense_entry(entries.astype(float))
    np.testing.assert_allclose(np.sqrt(scales) * np.asarray(forward), along, rtol=1e-3)


@pytest.mark.slow
def test_the_a_priori_bound_decays_with_a_traced_exponent():
    def bound(p):
        return jd.log_bound(fn.power(p), problem("band"), 3, 30, method="a-priori")

    exponents = np.array([-0.5, -1.5, 0.5])
    logs, slopes = jax.jit(jax.vmap(jax.value_and_grad(bound)))(exponents)
    np.testing.assert_allclose(logs, list(map(bound, exponents)), atol=0.05)
    differences = [(bound(p + 1e-4) - bound(p - 1e-4)) / 2e-4 for p in exponents]
    np.testing.assert_allclose(slopes, differences, rtol=0.05)
