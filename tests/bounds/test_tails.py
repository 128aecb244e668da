"""`tail_bound` covers the norm of what lies beyond a radius, and `radius(norm=2)` inverts it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.csgraph
from nonnormal import diagonals, digraph
from oracles import (
    dense_function,
    grid_laplacian,
    kronecker_sum,
    quick_if,
    random_band,
    random_graph,
    toeplitz,
)

import jaxdecay as jd
from jaxdecay import functions as fn

FUNCTIONS = {
    "heat": (fn.exp(-4.0), lambda x: np.exp(-4 * x)),
    "growth": (fn.exp(0.5), lambda x: np.exp(x / 2)),
    "wave": (fn.exp(-1j), lambda x: np.exp(-1j * x)),
    "inverse": (fn.inverse(), lambda x: 1 / x),
    "root": (fn.power(-0.5), lambda x: x**-0.5),
    "rising": (fn.power(1.5), lambda x: x**1.5),
    "sum": (fn.log() - 2 * fn.exp(-1.0), lambda x: np.log(x) - 2 * np.exp(-x)),
    "bell": (fn.gaussian(4.0, 1.0), lambda x: np.exp(-((x - 4) ** 2) / 2)),
    "resolvent": (fn.resolvent(4 + 1j), lambda x: 1 / (x - 4 - 1j)),
}
MATRICES = {
    "band": lambda: [random_band(0, 40, 2, True)],
    "toeplitz": lambda: [toeplitz([2.1, -1.0], 40)],
    "graph": lambda: [random_graph(0, 40)],
    "grid": lambda: [toeplitz([2.1, -1.0], 12), toeplitz([3.0, -1.0, -0.25], 9)],
    "mixed": lambda: [random_graph(0, 12), random_band(0, 8, 1), toeplitz([1.0, -0.1], 3)],
}


def is_band(matrix):
    rows, columns = np.nonzero(matrix)
    return abs(rows - columns).max() <= 2


def true_tail(F, factors, radii):
    """The 2-norm of F outside the box."""

    def inside(matrix, radius):
        if is_band(matrix):
            return abs(np.subtract.outer(*[np.arange(len(matrix))] * 2)) <= radius
        return scipy.sparse.csgraph.dijkstra(matrix != 0, unweighted=True) <= radius

    return np.linalg.norm(F * ~functools.reduce(np.kron, map(inside, factors, radii)), 2)


def as_operator(factors):
    parts = [(jd.Banded if is_band(m) else jd.Sparse).from_matrix(m) for m in factors]
    return jd.KroneckerSum(*parts) if parts[1:] else parts[0]


QUICK = [("heat", "grid"), ("inverse", "graph")]


@pytest.mark.parametrize(
    ("function", "name"), [quick_if((f, m) in QUICK, f, m) for f in FUNCTIONS for m in MATRICES]
)
def test_a_tail_bound_covers_the_tail(function, name):
    (f, scalar), factors = FUNCTIONS[function], MATRICES[name]()
    A, F = as_operator(factors).with_spectrum(), dense_function(scalar, kronecker_sum(*factors))
    noise, bounds = 1e-13 * np.linalg.norm(F, 2), []
    for radii in [(0, 0, 0), (1, 3, 0), (2, 2, 1), (7, 4, 2), (10, 50, 2), (50, 50, 50)]:
        radii = radii[: len(factors)]
        bounds.append(float(jd.tail_bound(f, A, radii)))
        assert true_tail(F, factors, radii) - noise <= bounds[-1] < np.inf, radii
    assert bounds[-1] == 0 < bounds[3]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["band", "graph", "grid"])
@pytest.mark.parametrize("function", ["exp", "inverse"])
def test_a_tail_without_symmetry(function, name):
    drifting = diagonals(12, {-1: -1.5, 0: 3.0, 1: 0.5, 2: -0.2})
    graph = 4 * np.eye(20) - digraph(np.random.default_rng(0), 20, 0.08) / 2
    factors = {"band": [drifting], "graph": [graph], "grid": [drifting, drifting[:7, :7].T]}[name]
    parts, matrix = [jd.NonHermitian(m) for m in factors], kronecker_sum(*factors)
    A = jd.KroneckerSum(*parts) if parts[1:] else parts[0]
    f = fn.exp(-0.5) if function == "exp" else fn.inverse()
    F = scipy.linalg.expm(-matrix / 2) if function == "exp" else np.linalg.inv(matrix)
    for radius in (0, 2, 5):
        true = true_tail(F, factors, [radius] * len(factors))
        assert true <= jd.tail_bound(f, A, radius) <= 1e4 * max(true, 1e-4)


@pytest.mark.slow
def test_the_tail_of_a_projector_across_a_gap():
    matrix = toeplitz([0.0, -1.0], 60) + np.diag(np.resize([1.0, -1.0], 60))
    F = dense_function(lambda x: x < 0, matrix)
    for radius in (0, 5, 20):
        true = true_tail(F, [matrix], [radius])
        assert (
            true <= jd.tail_bound(fn.step(0.0), jd.Banded.from_matrix(matrix), radius) < 300 * true
        )


@pytest.mark.slow
def test_the_balls_of_a_large_graph_are_not_undercounted():
    balls = jd.Sparse.from_matrix(grid_laplacian(70))._graph.largest_balls
    hops = np.arange(35)
    assert (balls[:35] >= 2 * hops * (hops + 1) + 1).all()
    assert balls[1] == 5 and balls[-1] == 4900


COLUMNS = {
    "tridiagonal": [4.0, -1.0],
    "pentadiagonal": [4.0, -1.0, -0.5],
    "wide": [3.0, *-np.exp(-1.5 * np.arange(8))],
}


@pytest.mark.parametrize(
    ("function", "name"),
    [quick_if((f, m) == ("heat", "tridiagonal"), f, m) for f in ("heat", "root") for m in COLUMNS],
)
def test_a_radius_in_norm_is_nearly_the_true_one(function, name):
    (f, scalar), matrix = FUNCTIONS[function], toeplitz(COLUMNS[name], 200)
    A, F = jd.Banded.toeplitz(COLUMNS[name], 200), dense_function(scalar, matrix)
    offsets = abs(np.subtract.outer(np.arange(200), np.arange(200)))
    tails = np.array([np.linalg.norm(F * (offsets > r), 2) for r in range(70)])
    for tol in np.linalg.norm(F, 2) * np.array([1e-2, 1e-5, 1e-8, 1e-11]):
        found, true = jd.radius(f, A, tol, norm=2), np.argmax(tails <= tol)
        assert 0 < true <= found <= max(1.1 * true, true + 1)
        assert jd.tail_bound(f, A, found) <= tol < jd.tail_bound(f, A, found - 1)


@pytest.mark.slow
def test_no_radius_of_a_grid_can_be_lowered():
    A = jd.KroneckerSum(
        jd.Banded.toeplitz([2.5, -1.0], 10**6), jd.Banded.toeplitz([0.02, -0.01], 97)
    )
    first, second = radii = jd.radius(fn.inverse(), A, 1e-6, norm=2)
    assert first > 4 * second > 0
    assert jd.tail_bound(fn.inverse(), A, radii) <= 1e-6
    for lowered in [(first - 1, second), (first, second - 1)]:
        assert jd.tail_bound(fn.inverse(), A, lowered) > 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_tails_and_radii_under_every_transformation(x64):
    def grid(mass):
        return jd.KroneckerSum(*(jd.Banded.toeplitz([2 + mass, -1.0], n) for n in (10_000, 64)))

    def log_tail(x, radius):
        return jnp.log(jd.tail_bound(fn.power(-x[0]), grid(x[1]), radius))

    points, radii = (
        np.array([[0.5, 0.3], [0.9, 1.0], [0.5, -3.0], [0.5, 0.3]]),
        np.array([9, 5, 5, -1]),
    )
    step, value = 1e-4, jax.jit(log_tail)
    exact = [
        [(value(x + step * e, r) - value(x - step * e, r)) / (2 * step) for e in np.eye(2)]
        for x, r in zip(points[:2], radii, strict=False)
    ]
    with jax.enable_x64(x64):
        logs, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_tail)))(points, radii)
        search = jax.vmap(lambda mass: jd.radius(fn.inverse(), grid(mass), 1e-4, norm=2))
        found = np.array(jax.jit(search)(np.array([0.25, np.nan])))
        plain = jd.radius(fn.inverse(), grid(0.25), 1e-4, norm=2)
    np.testing.assert_allclose(slopes[:2], exact, rtol=1e-4 if x64 else 1e-2)
    assert np.isnan(logs[2:]).all() and np.isnan(slopes[2:]).all()
    assert tuple(found[:, 0]) == plain and (found[:, 1] == -1).all()


@pytest.mark.slow
def test_a_polynomial_has_no_tail_past_its_reach():
    T = jd.Banded.toeplitz([4.0, -1.0], 30)
    assert jd.tail_bound(fn.power(2), T, 2) == 0
    assert jd.tail_bound(fn.power(2), T, 1) >= 1.9


def test_a_bad_radius_or_norm_is_refused():
    T = jd.Banded.toeplitz([4.0, -1.0], 30)
    with pytest.raises(TypeError, match="radius must hold integers"):
        jd.tail_bound(fn.inverse(), T, 2.5)
    for radius, message in [(-1, "radius must be from 0"), ((1, 2), "one for each")]:
        with pytest.raises(ValueError, match=message):
            jd.tail_bound(fn.inverse(), T, radius)
    with pytest.raises(ValueError, match="Unknown norm"):
        jd.radius(fn.inverse(), T, 1e-6, norm=1)
