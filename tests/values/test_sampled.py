"""Sampled traces and diagonals: their colourings, their bars, their means and their derivatives."""

import functools
import re

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from oracles import (
    dense_function,
    grid_laplacian,
    quick_if,
    random_band,
    random_coefficients,
    random_graph,
)

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay.operators.ladder import EVERY_HOP, ladder_up_to, widest_within
from jaxdecay.values.sampled.signs import Bar

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 1000)
GRID = (12, 10)


def stencil(grid=GRID, offsets=((1, 0), (0, 1)), periodic=False, is_complex=False):
    return jd.Stencil(random_coefficients(0, grid, offsets, is_complex, mass=0.1), grid, periodic)


def with_hubs(n, mass=1.0):
    laplacian = nx.laplacian_matrix(nx.barabasi_albert_graph(n, 3, seed=0)).astype(float)
    return jd.Sparse.from_matrix(laplacian + mass * scipy.sparse.eye_array(n))


def shuffled(matrix):
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return jd.Sparse.from_matrix(matrix[order][:, order])


OPERATORS = {
    "band": lambda: jd.Banded.from_matrix(random_band(0, 120, 2, True)),
    "stencil": stencil,
    "torus": lambda: stencil((11, 13), [(1, 0), (0, 1), (1, -1)], True, True),
    "cube": lambda: stencil((6, 5, 7), [(1, 0, 0), (0, 1, 0), (0, 0, 1)], (False, True, False)),
    "sum": lambda: jd.KroneckerSum(*(jd.Banded.from_matrix(random_band(k, 11, 1)) for k in (0, 1))),
    "sum of graphs": lambda: jd.KroneckerSum(random_graph(0, 12), random_graph(1, 9)),
    "few diagonals": lambda: jd.Sparse.from_matrix(stencil()),
    "mesh": lambda: shuffled(stencil().to_scipy()),
    "hubs": lambda: with_hubs(120),
}


@pytest.mark.parametrize("name", [name for name in OPERATORS if not name.startswith("sum")])
def test_nodes_of_one_colour_are_far_apart(name):
    matrix = OPERATORS[name]()._flattened()
    hops = scipy.sparse.csgraph.shortest_path(matrix.to_scipy() != 0, unweighted=True)
    np.fill_diagonal(hops, np.inf)
    for ladder in (ladder_up_to(matrix, 256), widest_within(matrix, 40)):
        for rung, (apart, count) in enumerate(zip(ladder.hops, ladder.colours, strict=True)):
            colours = np.asarray(ladder.colouring(rung))
            assert 0 <= colours.min() <= colours.max() < count
            assert hops[colours[:, None] == colours].min() > apart
    assert ladder_up_to(matrix, 256).hops[-1] == EVERY_HOP
    assert ladder.hops[0] >= 3 or name == "hubs"


def test_a_grid_takes_the_fewest_colours_known():
    for axes, colours in [(2, [1, 8, 18, 32]), (3, [1, 12, 38, 92])]:
        offsets = map(tuple, np.eye(axes, dtype=int).tolist())
        matrix = jd.Stencil(dict.fromkeys(offsets, 1.0), (30,) * axes)._flattened()
        assert ladder_up_to(matrix, 100).colours[:4].tolist() == colours


def over_keys(verb, f, A, keys=KEYS, **options):
    program = jax.jit(jax.vmap(lambda key: verb(f, A, key=key, **options)))
    return tuple(map(np.asarray, program(keys)))


def assert_unbiased(samples, exact):
    """The allowance is 5 standard errors, and the series' own error."""
    spread = samples.std(axis=0)
    assert np.max(spread) > 1e-8 * np.max(abs(exact))
    allowed = 5 * spread / len(samples) ** 0.5 + 1e-3 * spread.max()
    assert np.all(abs(samples.mean(axis=0) - exact) <= allowed)


FUNCTIONS = {
    "log": (fn.log(), np.log),
    "scaled log": (-3 * fn.log().shift(0.25), lambda x: -3 * np.log(x + 0.25)),
    "root": (fn.power(-0.5), lambda x: x**-0.5),
    "wave": (fn.exp(-4j), lambda x: np.exp(-4j * x)),
    "inverse": (fn.inverse(), lambda x: 1 / x),
}
ROWS = [
    ("trace", "log", "stencil", {"probes": 8}),
    ("trace", "log", "hubs", {"probes": 5}),
    ("trace", "scaled log", "cube", {"probes": 3}),
    ("trace", "wave", "torus", {"probes": 20}),
    ("trace", "root", "mesh", {"probes": 12}),
    ("trace", "log", "sum", {"probes": 2}),
    ("trace", "inverse", "sum of graphs", {"probes": 2}),
    ("trace", "log", "hubs", {"rtol": 2e-2}),
    ("trace", "inverse", "stencil", {"tol": 20.0}),
    ("diagonal", "inverse", "stencil", {"probes": 24}),
    ("diagonal", "wave", "band", {"probes": 7}),
    ("diagonal", "root", "hubs", {"rtol": 2.0}),
]


@pytest.mark.parametrize(
    ("verb", "function", "name", "options"),
    [quick_if(k == 0, *row) for k, row in enumerate(ROWS)],
    ids=str,
)
def test_the_mean_is_right_and_the_bar_seldom_fails(verb, function, name, options, only_route):
    only_route("sampled")
    (f, scalar), A = FUNCTIONS[function], OPERATORS[name]()
    exact = getattr(dense_function(scalar, A.to_scipy().toarray()), verb)()
    values, errors = over_keys(getattr(jd, verb), f, A, failure=0.25, **options)
    assert_unbiased(values, exact)
    misses = abs(values - exact).reshape(len(KEYS), -1).max(axis=1)
    assert np.mean(misses <= errors) >= 0.75
    if "probes" not in options:
        assert errors.max() <= options.get("tol", options.get("rtol", 0) * np.max(abs(exact)))


@pytest.mark.parametrize(("summed", "closest"), [(True, 5), (False, 2)])
def test_the_bar_is_near_the_errors_of_a_hard_matrix(summed, closest):
    """All of the remainder lies off the diagonal, and each of its eigenvalues is ±1."""
    n, draws, failure = 256, 16, 0.2
    hadamard = np.kron([[0, 1], [1, 0]], scipy.linalg.hadamard(n // 2)) / (n / 2) ** 0.5
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (2000, draws, n))
    misses = (signs * (signs @ hadamard)).mean(axis=1)
    misses = abs(misses.sum(axis=1)) if summed else abs(misses).max(axis=1)
    bar = Bar(n, summed, failure, 1)
    width = float(bar.width(jnp.ones(()), draws))
    assert 1 <= width / np.quantile(misses, 1 - failure) <= closest
    assert bar.draws(jnp.ones(()), 1.0001 * width) == draws


@pytest.mark.slow
def test_an_error_is_nearly_attained_by_sampling():
    """T₃ of this matrix is ±1 on its spectrum, and has no diagonal."""
    n = 256
    matrix = np.kron([[0, 1], [1, 0]], scipy.linalg.hadamard(n // 2)) / (n / 2) ** 0.5
    A = jd.Sparse.from_matrix(matrix).with_spectrum(-1, 1)
    cubic = 4 * fn.power(3) - 3 * fn.power(1)
    values, errors = over_keys(jd.diagonal, cubic, A, KEYS[:200], probes=32, failure=0.2)
    assert 1 <= errors[0] / np.quantile(abs(values).max(axis=1), 0.8) <= 1.5


@pytest.mark.parametrize(
    ("verb", "name"),
    [
        quick_if(False, *row)
        for row in [
            ("trace", "stencil"),
            ("trace", "hubs"),
            ("trace", "torus"),
            ("diagonal", "band"),
        ]
    ],
)
def test_the_gradient_is_unbiased(verb, name):
    A = OPERATORS[name]()
    change = jax.tree.map(
        lambda x: x * np.cos(np.arange(x.size)).reshape(x.shape).astype(x.dtype), A
    )
    weights = np.sin(np.arange(A.shape[0])) if verb == "diagonal" else 1.0

    def loss(x, key):
        moved = jax.tree.map(lambda a, b: a + x[0].astype(a.dtype) * b, A, change)
        f = x[1] * fn.log()
        return jnp.sum(weights * getattr(jd, verb)(f, moved, key=key, probes=4).value)

    def exact(t):
        logs = dense_function(np.log, (A.to_scipy() + t * change.to_scipy()).toarray())
        return np.sum(weights * logs.diagonal().real)

    slopes = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))(np.array([0.0, 1.0]), KEYS)
    assert_unbiased(np.asarray(slopes), np.array([(exact(1e-6) - exact(-1e-6)) / 2e-6, exact(0)]))


@pytest.mark.slow
@pytest.mark.parametrize("verb", [jd.trace, jd.diagonal])
def test_with_one_key_the_derivatives_are_those_of_the_value(verb):
    A = stencil()
    B = jd.Stencil({(1, 0): np.random.default_rng(1).normal(size=GRID) / 50}, GRID)

    @jax.jit
    def loss(x):
        moved = (A + x[0] * B).with_spectrum(0.05, 4)
        value = verb(fn.power(x[1]), moved, key=KEY, probes=70, degree=99).value
        return jnp.sin(value * value.size / A.shape[0]).sum()

    x, steps = np.array([0.1, 0.5]), 1e-4 * np.eye(2)
    gradient = jax.jit(jax.grad(loss))
    slopes = [(loss(x + step) - loss(x - step)) / 2e-4 for step in steps]
    bends = [(gradient(x + step) - gradient(x - step)) / 2e-4 for step in steps]
    np.testing.assert_allclose(gradient(x), slopes, rtol=1e-6)
    np.testing.assert_allclose(jax.jacfwd(loss)(x), slopes, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(jax.hessian(loss))(x), bends, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("probes", [3, 20, 200])
@pytest.mark.parametrize("verb", ["trace", "diagonal"])
def test_on_a_range(verb, probes):
    laplacian = scipy.sparse.block_diag([grid_laplacian(7), 2 * grid_laplacian(6)]).toarray()
    exact = dense_function(lambda x: np.log(np.where(x > 1e-9, x, 1)), laplacian)
    A, f = jd.Sparse.from_matrix(laplacian), fn.log().on_range()
    values, errors = over_keys(getattr(jd, verb), f, A, KEYS[:400], probes=probes, failure=0.01)
    misses = abs(values - getattr(exact, verb)()).reshape(400, -1).max(axis=1)
    assert np.all(misses <= errors)
    if probes < len(laplacian):
        assert_unbiased(values, getattr(exact, verb)())
    else:
        assert errors.max() < 1e-6


@pytest.mark.slow
def test_the_gradient_on_a_range_is_the_pseudo_inverse():
    L = jd.Sparse.from_matrix(grid_laplacian(6))

    def log_pdet(k, key):
        A = L + jd.Banded([k * jnp.ones(36)])
        return jd.trace(fn.log().on_range(), A, key=key, probes=9).value

    slopes = jax.jit(jax.vmap(jax.grad(log_pdet), (None, 0)))(0.0, KEYS)
    assert_unbiased(np.asarray(slopes), np.linalg.pinv(grid_laplacian(6).toarray()).trace())


@pytest.mark.slow
def test_a_step_across_a_gap():
    signs = (-1.0) ** np.indices(GRID).sum(axis=0)
    H = jd.Stencil({(0, 0): 2 * signs, (1, 0): -1.0, (0, 1): -0.5}, GRID)
    values, errors = over_keys(jd.trace, fn.step(0.0), H, KEYS[:100], probes=32)
    assert np.all(abs(values - 60) <= errors) and errors.max() < 12


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"probes": 18}, {"rtol": 1e-2}], ids=str)
def test_in_single_precision_at_a_real_size(options, only_route):
    only_route("sampled")
    masses = np.array([1.0, np.nan, 2.0, -5.0], np.float32)
    waves = 2 - 2 * np.cos(np.pi * np.arange(1, 151) / 151)

    def log_det(mass):
        A = jd.Stencil({(0, 0): 4 + mass * jnp.ones((150, 1)), (1, 0): -1, (0, 1): -1}, (150, 150))
        return jd.trace(fn.log(), A, key=KEY, **options)

    with jax.enable_x64(False):
        program = jax.jit(jax.vmap(jax.value_and_grad(log_det, has_aux=True)))
        (values, errors), slopes = jax.tree.map(np.asarray, program(masses))
    assert values.dtype == errors.dtype == np.float32
    assert np.isnan([values[1::2], errors[1::2], slopes[1::2]]).all()
    for k in (0, 2):
        eigenvalues = masses[k] + np.add.outer(waves, waves)
        assert abs(values[k] - np.log(eigenvalues).sum()) <= errors[k] <= 1e-2 * values[k]
        assert slopes[k] == pytest.approx((1 / eigenvalues).sum(), rel=1e-2)


@pytest.mark.parametrize("verb", [jd.trace, quick_if(False, jd.diagonal)])
@pytest.mark.parametrize("is_traced", [False, quick_if(False, True)])
def test_a_batch_of_functions_shares_its_products(verb, is_traced):
    A = with_hubs(101)

    def batch(times, given):
        return jax.vmap(lambda t: verb(fn.exp(-t), given or A, key=KEY, probes=7))(times)

    text = jax.jit(batch).lower(np.ones(23), A if is_traced else None).as_text()
    gathered = set(re.findall(r"stablehlo.gather.* -> tensor<([\dx]+)xf64>", text))
    assert "101x7" in gathered and not {"23x101x7", "101x7x23", "101x23x7"} & gathered


def test_a_key_changes_nothing_where_a_sure_route_is_cheap():
    A = stencil()
    assert jd.trace(fn.log(), A, key=KEY) == jd.trace(fn.log(), A)
    assert jd.trace(fn.log(), A, rtol=1e-3, key=KEY).error < 1e-9


@pytest.mark.slow
def test_a_large_grid_is_sampled_by_cost():
    A = jd.Stencil({(0, 0, 0): 7.0, (1, 0, 0): -1, (0, 1, 0): -1, (0, 0, 1): -1}, (48,) * 3)
    waves = 2 * np.cos(np.pi * np.arange(1, 49) / 49)
    exact = np.log(7 + functools.reduce(np.add.outer, [waves] * 3)).sum()
    for call in (lambda f: f, jax.jit):
        value, error = call(lambda A: jd.trace(fn.log(), A, rtol=2e-3, key=KEY))(A)
        assert 1e-3 < abs(value - exact) <= error <= 2e-3 * exact


@pytest.mark.slow
def test_keys_of_either_kind_and_vectors_of_them():
    A = stencil()
    exact = np.linalg.slogdet(A.to_scipy().toarray())[1]
    legacy, typed = (jd.trace(fn.log(), A, key=k, probes=8) for k in (jax.random.PRNGKey(0), KEY))
    assert legacy == typed
    values, _ = over_keys(jd.trace, fn.log(), A, KEYS[:900].reshape(300, 3), probes=8)
    assert_unbiased(values, exact)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"probes": 4}, TypeError, "pass key="),
        ({"key": 0, "probes": 4}, TypeError, "JAX random key"),
        ({"key": KEY, "probes": 0}, ValueError, "at least 1"),
        ({"key": KEY, "probes": 4, "failure": 1.0}, ValueError, "between 0 and 1"),
        ({"key": KEYS.reshape(10, -1), "probes": 4}, ValueError, "a vector of them"),
    ],
)
def test_bad_keywords_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        jd.trace(fn.log(), stencil(), **options)


def test_a_refusal_names_the_key():
    with pytest.raises(TypeError, match="key="):
        jax.eval_shape(lambda A: jd.trace(fn.sin(1.0), A), stencil((70, 70)))
    with pytest.raises(ValueError, match="singularity"):
        jd.trace(fn.log(), stencil() - jd.Banded([0.9 * stencil().diagonal()]), key=KEY, probes=4)


@pytest.mark.slow
def test_an_error_covers_underflow():
    masses = np.float32([88.0, 89.0, 90.0, 91.0, 92.0, 110.0])

    def sampled(mass):
        return jd.trace(fn.exp(-1.0), jd.Banded.toeplitz([mass, -1.0], 50), key=KEY, probes=8)

    with jax.enable_x64(False):
        values, errors = map(np.asarray, jax.jit(jax.vmap(sampled))(masses))
    exact = np.exp(-masses.astype(float)) * np.exp(2 * np.cos(np.arange(1, 51) * np.pi / 51)).sum()
    assert (abs(values - exact) <= errors).all() and errors.max() < 1e-33
