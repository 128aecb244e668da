"""Derivatives that the value says nothing of: no `.error` would show that they are wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from oracles import dense_function, random_graph, toeplitz

import jaxdecay as jd
from jaxdecay import functions as fn

N = 60
CHAIN, DENSE = jd.Banded.toeplitz([2.05, -1.0], N), toeplitz([2.05, -1.0], N)
V, W = np.cos(np.arange(N) ** 2.0), np.sin(np.arange(N) ** 2.0 + 1)
# f by its parameter, and ∂f/∂p at p = 0.
VANISHING = {
    "sum": (lambda p: fn.exp(-1.0) + p * fn.cos(5.0), lambda x: np.cos(5 * x)),
    "steep sum": (lambda p: fn.exp(-1.0) + p * fn.exp(-30.0), lambda x: np.exp(-30 * x)),
    "product": (lambda p: fn.sin(p) * fn.power(-1.5), lambda x: x**-0.5),
    "ratio": (fn.exp_sqrt_ratio, lambda x: -(x**-0.5)),
    "callable": (
        lambda p: fn.analytic(lambda x: 1 + p * jnp.cos(5 * x), []),
        lambda x: np.cos(5 * x),
    ),
    "density": (
        lambda p: fn.laplace_stieltjes(lambda t: p * jnp.exp(-t / 8)),
        lambda x: 1 / (x + 1 / 8),
    ),
    "late density": (
        lambda p: fn.laplace_stieltjes(lambda t: jnp.exp(-t * t) + p, (0, 30)),
        lambda x: -np.expm1(-30 * x) / x,
    ),
    "atom": (
        lambda p: fn.laplace_stieltjes(atoms=[(0.5, 1.0), (30.0, p)]),
        lambda x: np.exp(-30 * x),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("name", VANISHING)
def test_a_parameter_at_which_a_term_vanishes(name, traced):
    build, slope = VANISHING[name]
    grad = jax.grad(lambda p: W @ jd.apply(build(p), CHAIN, V, tol=1e-10, method="chebyshev").value)
    grad = jax.jit(grad) if traced else grad
    for p in (0.0, 1e-100, 1e-12):
        assert grad(p) == pytest.approx(W @ dense_function(slope, DENSE) @ V, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["polynomial", "rational", "eigen"])
@pytest.mark.parametrize(
    ("build", "slope"),
    [
        (lambda p: fn.cauchy_stieltjes(lambda s: p / np.pi / jnp.sqrt(s)), lambda x: x**-0.5),
        (lambda p: fn.cauchy_stieltjes(atoms=[(0.25, p)]), lambda x: 1 / (x + 0.25)),
        (fn.exp_sqrt_ratio, lambda x: -(x**-0.5)),
    ],
    ids=["density", "atom", "ratio"],
)
def test_a_measure_that_vanishes_on_every_route(build, slope, route, only_route):
    only_route(route)
    grad = jax.jit(jax.grad(lambda p: W @ jd.apply(build(p), CHAIN, V, tol=1e-10).value))
    for p in (0.0, 1e-100, 1e-12):
        assert grad(p) == pytest.approx(W @ dense_function(slope, DENSE) @ V, abs=1e-8)


ACROSS_A_GAP = {
    "sine": (lambda p: fn.sin(p) * fn.inverse() * fn.inverse(), lambda x: 1 / x),
    "step": (lambda p: fn.sin(p) * fn.step(0.0), lambda x: x * (x < 0)),
    "wave": (lambda p: p * fn.cos(25.0) * fn.inverse(), lambda x: np.cos(25 * x) / x),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n", "dtype", "traced"),
    [
        ("sine", 20, np.float64, False),
        ("sine", 20, np.float32, False),
        *((name, 300, np.float64, True) for name in ACROSS_A_GAP),
    ],
)
def test_a_term_that_vanishes_across_a_gap(name, n, dtype, traced, only_route):
    build, slope = ACROSS_A_GAP[name]
    matrix = toeplitz([0.0, -0.4], n) - np.diag((-1.0) ** np.arange(n))
    tol = 1e-8 if dtype == np.float64 else 1e-3
    only_route("polynomial")
    with jax.enable_x64(dtype == np.float64):
        H = jd.Banded.from_matrix(matrix)
        grad = jax.grad(lambda p: jd.entry(build(p), H, 5, 5, tol=tol).value)
        grad = jax.jit(grad) if traced else grad
        for p in (0.0, 1e-12):
            assert grad(p) == pytest.approx(dense_function(slope, matrix)[5, 5], abs=tol)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "slope"),
    [
        (lambda p: fn.sin(p) * fn.cos(2500.0), lambda x: x * np.cos(2500 * x)),
        (
            lambda p: fn.analytic(lambda x: 1 + p * jnp.cos(2500 * x)),
            lambda x: np.cos(2500 * x),
        ),
    ],
    ids=["sine", "callable"],
)
def test_a_vanishing_term_whose_slope_needs_a_degree_of_thousands(build, slope):
    grad = jax.grad(lambda p: W @ jd.apply(build(p), CHAIN, V, tol=1e-8, method="chebyshev").value)
    assert grad(0.0) == pytest.approx(W @ dense_function(slope, DENSE) @ V, abs=1e-7)


@pytest.mark.slow
def test_a_term_that_vanishes_to_second_order():
    def loss(p):
        f = fn.analytic(lambda x: 1 + p * p * jnp.cos(5 * x))
        return W @ jd.apply(f, CHAIN, V, tol=1e-10, method="chebyshev").value

    exact = 2 * W @ dense_function(lambda x: np.cos(5 * x), DENSE) @ V
    assert jax.jacfwd(jax.jacfwd(loss))(0.0) == pytest.approx(exact, abs=1e-7)


def test_a_whole_power_below_and_at_zero():
    for p, x, first, second in [(3.0, -1.5, 6.75, -9), (2.0, 0.0, 0, 2), (1.0, 0.0, 1, 0)]:
        assert jax.jacfwd(fn.power(p))(x) == pytest.approx(first)
        assert jax.jacfwd(jax.jacfwd(fn.power(p)))(x) == pytest.approx(second)
    assert jax.grad(fn.power(0.0))(0.0) == 0 == jax.grad(lambda p: fn.power(p)(0.0))(2.0)


@pytest.mark.slow
def test_a_whole_power_of_an_indefinite_matrix(only_route):
    """The trace of (s + T)³ is n s³ + 3 s tr T², for T with no odd cycles."""
    only_route("eigen")
    grad = jax.grad(lambda s: jd.trace(fn.power(3), jd.Banded.toeplitz([s, -1.0], 20)).value)
    found = jax.jit(lambda s: jax.jvp(grad, (s,), (1.0,)))(0.3)
    np.testing.assert_allclose(found, [60 * 0.3**2 + 3 * 38, 120 * 0.3])


@pytest.mark.slow
def test_a_slope_that_is_not_finite_is_not_taken_for_zero(only_route):
    only_route("eigen")
    slopeless = jax.custom_jvp(jnp.sin)
    slopeless.defjvp(lambda xs, ts: (jnp.sin(xs[0]), ts[0] * jnp.where(xs[0].real > 9, np.nan, 1)))
    A = jd.Banded([[1.0, 2.0, 10.0]])
    slopes = jax.grad(lambda A: jd.trace(fn.analytic(slopeless, []), A).value)(A).bands
    assert np.isnan(slopes[0, 2])


@pytest.mark.slow
def test_a_whole_exponent_has_no_derivative_on_a_spectrum_that_reaches_zero():
    def at_degree(p, lo):
        M = jd.Banded.toeplitz([2.0 + lo, -1.0], N).with_spectrum(lo, 4 + lo)
        return jd.column(fn.power(p), M, 0, degree=40).value[0]

    A = jd.Banded.toeplitz([2.0, -1.0], N).with_spectrum(0.0, 4.0)
    grad = jax.grad(lambda p: W @ jd.apply(fn.power(p), A, V, tol=1e-8, method="chebyshev").value)
    assert np.isnan(grad(2.0)) and np.isnan(jax.jit(grad)(2.0))
    exact = dense_function(lambda x: x**2.001 * np.log(x), toeplitz([2.0, -1.0], N))
    batch = jax.vmap(lambda lo: jax.jacfwd(lambda p: at_degree(p, lo))(2.0))(np.array([0.0, 1.0]))
    exact_above = dense_function(lambda x: x**2 * np.log(x), toeplitz([3.0, -1.0], N))
    np.testing.assert_allclose(batch, [np.nan, exact_above[0, 0]])
    assert grad(2.001) == pytest.approx(W @ exact @ V, rel=1e-7)


@pytest.mark.slow
def test_the_gradient_of_an_ill_conditioned_solve_is_right_or_refused():
    rates, v, w = np.diag(np.full(11, 1.0), 1) + np.diag(np.full(11, 1.5), -1), V[:12], W[:12]

    def miss(leak):
        matrix = np.diag(rates.sum(axis=1) + leak) - rates
        found = jax.grad(lambda v: w @ jd.apply(fn.inverse(), jd.NonHermitian(matrix), v).value)(v)
        exact = np.linalg.solve(matrix.T, w)
        return np.linalg.norm(found - exact) / np.linalg.norm(exact)

    assert miss(1e-3) < 1e-10 and miss(1e-7) < 1e-6 and miss(1e-9) < 1e-6
    with pytest.raises(ValueError, match="ill-conditioned"):
        miss(0.0)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "rational"])
def test_a_pole_beside_the_null_space(method):
    """Solves give NaN where 1/s drowns the derivative, and a small matrix needs none."""
    edges = np.diag(1 + np.arange(7) / 4, 1)
    matrix = np.diag((edges + edges.T).sum(axis=0)) - edges - edges.T
    A, (values, vectors) = jd.Banded.from_matrix(matrix), np.linalg.eigh(matrix)

    def loss(s):
        f = fn.inverse().shift(s).on_range()
        return W[:8] @ jd.apply(f, A, V[:8], tol=1e-8, method=method).value

    grad = jax.jit(jax.grad(loss))
    for s in (0.1, 1e-6, 1e-14, 0.0):
        exact = -(W[:8] @ vectors * (V[:8] @ vectors))[1:] @ (values[1:] + s) ** -2
        expected = np.nan if method and s < 1e-10 else exact
        assert grad(s) == pytest.approx(expected, rel=1e-8, nan_ok=True)


@pytest.mark.slow
def test_variances_with_a_pole_beside_the_null_space(only_route):
    n = 400
    A = jd.Banded([np.r_[1, np.full(n - 2, 2.0), 1], -np.ones(n)])
    values = 4 * np.sin(np.pi * np.arange(1, n) / (2 * n)) ** 2
    only_route("rational")
    grad = jax.jit(jax.grad(lambda x: jd.trace(_ridge(*x), A).value))
    for c, s in [(1.0, 0.1), (1.0, 1e-3), (0.0, 0.1)]:
        exact = [(1 / (values + s)).sum(), -c * ((values + s) ** -2).sum()]
        np.testing.assert_allclose(grad(np.array([c, s])), exact, rtol=1e-7)
    assert np.isnan(grad(np.array([1.0, 1e-11]))).all()


def _ridge(c, s):
    return (c * fn.inverse().shift(s)).on_range()


@pytest.mark.slow
def test_each_end_of_a_gap_follows_its_own_eigenvalue():
    """On so long a chain the search is coarse, beside the distance to the nearer level."""
    n = 20_000
    hops = np.r_[np.zeros(4), np.resize([2.0, 0.5], n - 4)]

    def ends(levels, point):
        sites = jnp.zeros(n).at[:2].set(levels).at[2:4].set(3.0)
        return jnp.stack(jd.gap(jd.Banded(jnp.stack([sites, hops])), point))

    slopes = jax.jit(jax.jacfwd(ends))
    for point in (0.5, 1e-4, 1e-5, 1 - 1e-5):
        np.testing.assert_allclose(slopes(np.array([0.0, 1.0]), point), np.eye(2), atol=1e-9)


@pytest.mark.slow
def test_conjugate_gradients_that_are_cut_short_give_no_derivative(always_iterate):
    matrix = random_graph(5, 21)
    A, v = jd.Sparse.from_matrix(matrix), V[:21]
    always_iterate(most=3)
    grad = jax.grad(lambda A: v @ jd.apply(fn.inverse(), A, v).value)
    assert np.isnan(jax.tree.leaves(jax.jit(grad)(A))[0]).all()


@pytest.mark.slow
def test_a_bound_without_symmetry_whose_arcs_all_vanish():
    places = np.argwhere(toeplitz([1.0, 1.0], 8))
    entries, places = np.diag(np.arange(8) / 3)[*places.T], jnp.asarray(places)

    def log_bound(entries, scale):
        A = jd.NonHermitian(BCOO((entries, places), shape=(8, 8)))
        return jd.log_bound(fn.exp(scale), A, 7, 0)

    value_and_grad, step = jax.jit(jax.value_and_grad(log_bound, (0, 1))), 1e-5
    in_entries, in_scale = value_and_grad(entries, 0.7)[1]
    rise = value_and_grad(entries, 0.7 + step)[0] - value_and_grad(entries, 0.7 - step)[0]
    assert np.isfinite(in_entries).all()
    np.testing.assert_allclose(in_scale, rise / (2 * step), rtol=1e-6)
