"""A stencil's bounds hold, see each axis, and lose nothing beside those of other kinds."""

import functools

import jax
import numpy as np
import pytest
from fuzzing.trials import within_box
from oracles import dense_stencil, quick_if, random_coefficients

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay.bounds import evaluate

GRID = (17, 12)
FIVE_POINT = [(1, 0), (0, 1)]
SHAPES = {
    "five-point": (GRID, FIVE_POINT, False),
    "wide": (GRID, [(1, 0), (-2, 0), (0, -1), (0, 3)], False),
    "nine-point": (GRID, [*FIVE_POINT, (1, 1), (1, -1)], False),
    "torus": (GRID, FIVE_POINT, True),
    "twisted cylinder": (GRID, [(1, 0), (0, 1), (-1, 2)], (False, True)),
    "uncoupled rows": (GRID, [(1, 0)], False),
    "three axes": ((7, 6, 5), [(1, 0, 0), (0, 1, 0), (0, 0, 1)], (False, False, True)),
    "line": ((60,), [(1,), (2,)], False),
}


def characters(grid, offsets):
    """Coefficients with no positive coupling, so that nothing cancels and bounds are close."""
    centre = (0,) * len(grid)
    random = random_coefficients(0, grid, offsets)
    yield random
    even = {o: np.full(grid, x.min() if any(o) else x.max()) for o, x in random.items()}
    yield even
    points = np.indices(grid)
    yield even | {centre: even[centre] + ((points[0] - 3) ** 2 + points[-1] ** 2) / 4}
    yield even | {centre: even[centre] - 0.45 * (points.sum(axis=0) == 6)}
    stiff = np.zeros(grid)
    stiff[(2,) * len(grid)] = 50
    ends = stiff + np.roll(stiff, offsets[0], range(len(grid)))
    yield even | {centre: even[centre] + ends, offsets[0]: even[offsets[0]] - stiff}


def heat(matrix, time):
    """Each entry to relative accuracy, by a series whose terms are all positive."""
    top = matrix.diagonal().max()
    step = time / 1024 * (top * np.eye(len(matrix)) - matrix)
    total = np.eye(len(matrix))
    for k in range(24, 0, -1):
        total = np.eye(len(matrix)) + step @ total / k
    return np.linalg.matrix_power(total * np.exp(-time * top / 1024), 1024)


FUNCTIONS = {
    "inverse": (fn.inverse(), np.linalg.inv),  # an M-matrix's inverse keeps its small entries
    "heat": (fn.exp(-3.0), lambda matrix: heat(matrix, 3.0)),
}


@pytest.mark.parametrize(
    ("name", "function"),
    [quick_if((s, f) == ("five-point", "heat"), s, f) for s in SHAPES for f in FUNCTIONS],
)
def test_a_surface_covers_the_entries_and_is_no_looser_than_a_graphs(name, function):
    (grid, offsets, periodic), (f, dense) = SHAPES[name], FUNCTIONS[function]
    for coefficients in characters(grid, offsets):
        A, matrix = (
            jd.Stencil(coefficients, grid, periodic),
            dense_stencil(coefficients, grid, periodic),
        )
        exact = dense(matrix)
        for j in (0, len(matrix) // 2 + 3):
            assert np.all(np.ravel(jd.bound_surface(f, A, j)) >= exact[j] * (1 - 1e-11))
            found, of_graph = (
                np.ravel(jd.bound_surface(f, B, j, method="a-priori"))
                for B in (A, jd.Sparse.from_matrix(matrix))
            )
            assert np.all((found >= exact[j] * (1 - 1e-11)) & (found <= 1.001 * of_graph))


@pytest.mark.slow
@pytest.mark.parametrize("name", SHAPES)
def test_entries_radii_and_tails(name):
    (grid, offsets, periodic), (f, dense) = SHAPES[name], FUNCTIONS["heat"]
    for coefficients in characters(grid, offsets):
        A = jd.Stencil(coefficients, grid, periodic)
        exact = dense(dense_stencil(coefficients, grid, periodic))
        rows, columns = np.random.default_rng(0).integers(len(exact), size=(2, 50))
        assert np.all(jd.bound(f, A, rows, columns) >= exact[rows, columns] * (1 - 1e-11))
        for tol in exact.max() * np.array([1e-1, 1e-3, 1e-6]):
            assert np.where(within_box(A, jd.radius(f, A, tol)), 0, exact).max() <= tol
            radii = jd.radius(f, A, tol, norm=2)
            tail = np.linalg.norm(np.where(within_box(A, radii), 0, exact), 2)
            assert tail <= jd.tail_bound(f, A, radii) <= tol


@pytest.mark.slow
@pytest.mark.parametrize("f", [fn.inverse(), fn.exp(-4.0), fn.power(-0.5)], ids=repr)
def test_a_kronecker_sum_keeps_its_bounds(f):
    K = jd.KroneckerSum(jd.Banded.toeplitz([2.2, -1.0], 65), jd.Banded.toeplitz([0.2, -0.1], 40))
    A = jd.Stencil.from_matrix(K, K.grid)
    ratios = jd.bound_surface(f, A, (30, 20)) / jd.bound_surface(f, K, (30, 20))
    assert ratios.max() <= 2


@pytest.mark.slow
def test_the_radius_sees_each_axis():
    potential = np.random.default_rng(0).uniform(0, 0.05, (129, 129))
    A = jd.Stencil({(0, 0): 2.22 + potential, (1, 0): -1.0, (0, 1): -0.01}, (129, 129))
    along, across = jd.radius(fn.inverse(), A, 1e-6)
    assert 28 <= along <= 31 and 3 <= across <= 5
    assert jax.jit(lambda A: jd.radius(fn.inverse(), A, 1e-6))(A) == (along, across)


@pytest.mark.slow
@pytest.mark.parametrize("grid", [(129, 129), (1000,)])
def test_one_stiff_edge_costs_little(grid):
    steps = [tuple(row) for row in np.eye(len(grid), dtype=int).tolist()]
    edge = np.zeros(grid)
    edge[(60,) * len(grid)] = 99
    diagonal = 2 * len(grid) + 0.5 + edge + np.roll(edge, 1, axis=0)
    coefficients = dict.fromkeys(steps, -1.0) | {(0,) * len(grid): diagonal, steps[0]: -1 - edge}
    A = jd.Stencil(coefficients, grid)
    assert all(16 <= r <= 26 for r in jd.radius(fn.inverse(), A, 1e-6))
    if len(grid) == 1:
        assert jd.radius(fn.inverse(), jd.Banded.from_matrix(A), 1e-6) <= 26


@pytest.mark.slow
def test_the_table_of_a_large_grid_covers_the_bounds_that_it_stands_for(monkeypatch):
    rng = np.random.default_rng(0)
    weights = np.exp(rng.normal(size=GRID))
    A = jd.Stencil({(0, 0): 4.3, (1, 0): -1.0, (0, 1): -1.0}, GRID)
    A = A.congruence(jd.Banded([weights.ravel()]))
    each = jd.bound_surface(fn.power(-0.5), A, 70)
    monkeypatch.setattr(evaluate, "LARGE_GRID", 0)
    ratios = jd.bound_surface(fn.power(-0.5), A, 70) / each
    assert 1 - 1e-3 <= ratios.min() <= ratios.max() < 2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["walk", "agmon", "hopping", "scaled", "chebyshev", "krylov"])
def test_each_method(method):
    *_, coefficients, _, _ = characters(GRID, FIVE_POINT)
    exact = np.linalg.inv(dense_stencil(coefficients, GRID))[:, 40]
    A = jd.Stencil(coefficients, GRID)
    found = jd.bound_surface(fn.inverse(), A, 40, method=method)
    assert found.shape == GRID and np.all(found.ravel() >= exact * (1 - 1e-9))
    assert exact[100] <= jd.bound(fn.inverse(), A, 100, 40, method=method) < exact[40]


def test_a_far_offset_takes_no_memory_for_those_before_it():
    n = 10**4
    A = jd.Stencil({(0,): 4.5, (1,): -1.0, (1000,): -1.0}, (n,))
    (slabs,) = jax.eval_shape(lambda A: A._slabs(together=False), A)
    assert sum(leaf.size for leaf in jax.tree.leaves(slabs)) < 6 * n


@pytest.mark.slow
@pytest.mark.parametrize(
    "offsets", [[(1,), (50,)], [(7,), (40,), (41,)], [(1, 0), (40, 0), (0, 1)]]
)
@pytest.mark.parametrize("method", ["hopping", "walk", "agmon"])
def test_far_offsets_bound_as_they_do_with_zeros_between_them(offsets, method):
    grid = (200, 2)[: len(offsets[0])]
    f, dense = FUNCTIONS["heat"]
    coefficients = random_coefficients(0, grid, offsets)
    zeros = {(k, *(0,) * len(grid[1:])): 0.0 for k in range(1, 40)}
    exact = dense(dense_stencil(coefficients, grid))[3]

    def log_bounds(scale, coefficients):
        A = scale * jd.Stencil(coefficients, grid)
        return jd.log_bound(f, A, np.arange(exact.size), 3, method=method)

    found, filled = (
        jax.jvp(functools.partial(log_bounds, coefficients=each), (1.0,), (1.0,))
        for each in (coefficients, zeros | coefficients)
    )
    assert np.all(np.exp(found[0]) >= exact * (1 - 1e-11))
    # A stored zero is an edge under differentiation, so it can only loosen the bound of the graph.
    assert np.all(found[0] <= filled[0] + 1e-3) and np.isfinite(found[1]).all()
    if method != "hopping":
        np.testing.assert_allclose(found, filled, rtol=1e-3, atol=1e-3)
