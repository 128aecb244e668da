"""Nested dissection factors any pattern, in traced code, with true errors."""

import functools
import subprocess

import jax
import jax.numpy as jnp
import mpmath as mp
import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from oracles import quick_if, suitesparse

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay._jax.settings import standard_numerics
from jaxdecay.factor import bisection, symbolic
from jaxdecay.factor.dissection import Dissection, dissect
from jaxdecay.factor.fronts import Fronts, backward_error

GRAPHS = {
    "mixed": lambda: nx.disjoint_union_all(
        [nx.grid_2d_graph(4, 4), nx.star_graph(9), nx.empty_graph(3), nx.complete_graph(5)]
    ),
    "hubs": lambda: nx.barabasi_albert_graph(61, 2, seed=0),
    "tree": lambda: nx.balanced_tree(3, 3),
    "complete": lambda: nx.complete_graph(14),
    "no edges": lambda: nx.empty_graph(23),
    "one node": lambda: nx.empty_graph(1),
}


def on_graph(name, dtype, mass=0.05, seed=0):
    """A definite matrix with random phases and weights on the edges."""
    rng, marks = np.random.default_rng(seed), np.tril(nx.to_numpy_array(GRAPHS[name]()), -1)
    edges = marks * rng.uniform(0.2, 2, marks.shape)
    if np.dtype(dtype).kind == "c":
        edges = edges * np.exp(1j * rng.uniform(0, 6, marks.shape))
    edges = edges + edges.conj().T
    return (np.diag(abs(edges).sum(axis=0) + mass) - edges).astype(dtype)


def lattice(side, dimensions, mass):
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    values = 4 * np.sin(np.pi * np.arange(1, side + 1) / (2 * side + 2)) ** 2
    matrix = functools.reduce(scipy.sparse.kronsum, [line] * dimensions)
    sums = functools.reduce(np.add.outer, [values] * dimensions)
    return (matrix + mass * scipy.sparse.eye_array(side**dimensions)).tocsr(), sums + mass


@pytest.mark.parametrize("name", GRAPHS)
def test_no_edge_joins_two_fronts_side_by_side(name, always_dissect):
    graph = jd.Sparse.from_matrix(on_graph(name, float))._graph
    analysis = dissect(graph)
    level, front = analysis._level, analysis._front
    for a, b in zip(graph.rows, graph.columns, strict=True):
        low, high = sorted((a, b), key=level.__getitem__)
        assert front[low] >> 2 * (level[high] - level[low]) == front[high]
    assert sorted(set(analysis.tables.nodes) - {graph.n}) == list(range(graph.n))


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        quick_if(name == "mixed", name, dtype)
        for name, dtype in zip(GRAPHS, [np.complex64, float, np.float32] * 2, strict=True)
    ],
)
def test_factors_solve_and_invert(name, dtype, always_dissect):
    @jax.jit
    @standard_numerics()
    def run(A, b):
        factors = Fronts(A)
        factors.prepare_to_divide()
        return (
            factors.roots(),
            factors.divide(b),
            factors.invert(jnp.abs(b[0, 0]))[0],
            factors.slack(),
        )

    matrix = on_graph(name, dtype, mass=1.0)
    A, wide, ulp = jd.Sparse.from_matrix(matrix), matrix.astype(complex), float(np.finfo(dtype).eps)
    roots, solved, selected, slack = run(A, np.eye(len(matrix), dtype=dtype))
    inverse = np.linalg.inv(wide)
    assert 2 * np.log(np.asarray(roots)).sum() == pytest.approx(
        np.linalg.slogdet(wide)[1], 50 * ulp
    )
    np.testing.assert_allclose(solved, inverse, atol=50 * ulp)
    np.testing.assert_allclose(
        selected.to_scipy().toarray(), inverse * (matrix != 0), atol=50 * ulp
    )
    # |L||L*| is at least |M|, entry by entry.
    assert np.all(slack >= 7 * ulp * abs(matrix).sum(axis=0)) and backward_error(A) > 7 * ulp
    assert np.isnan(run(-A, np.eye(len(matrix), dtype=dtype))[0]).any()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_every_certificate_holds_as_the_matrix_nears_singularity(dtype, always_dissect, only_route):
    only_route("rational")
    rows, columns = np.nonzero(on_graph("hubs", dtype))

    @jax.jit
    def run(A):
        inverse = fn.inverse()
        results = (
            jd.trace(fn.log(), A),
            jd.entry(inverse, A, rows, columns),
            jd.column(inverse, A, 3),
        )
        return results, jd.spectrum(A), jd.gap(A, 0.0)

    answered = np.zeros(3, int)
    for seed, mass in enumerate([1.0, 1e-2, 1e-3, 1e-5, 1e-9, 1e-13, -0.7, -2.5]):
        matrix = on_graph("hubs", dtype, 0.0, seed).astype(np.result_type(dtype, float))
        matrix += (mass - np.linalg.eigvalsh(matrix)[0]) * np.eye(61)
        matrix = matrix.astype(dtype).astype(complex)
        given = matrix.astype(dtype) if np.dtype(dtype).kind == "c" else matrix.real.astype(dtype)
        results, (lo, hi), (below, above) = run(jd.Sparse.from_matrix(given))
        with mp.workdps(30):
            precise = mp.matrix(matrix.tolist())
            inverse = np.array((precise**-1).tolist(), complex)
            log_det = float(mp.log(abs(mp.det(precise))))
        values = np.linalg.eigvalsh(matrix)
        assert float(lo) <= values[0] and values[-1] <= float(hi)
        assert not ((float(below) < values) & (values < float(above))).any()
        misses = (
            abs(float(results[0].value) - log_det),
            abs(np.asarray(results[1].value) - inverse[rows, columns]),
            np.linalg.norm(np.asarray(results[2].value) - inverse[:, 3]),
        )
        for k, (miss, (_, error)) in enumerate(zip(misses, results, strict=True)):
            assert (
                not (miss > np.asarray(error)).any() and (np.isnan(miss) == np.isnan(error)).all()
            )
            answered[k] += np.isfinite(error).all()
        assert mass > 0 or np.isnan(results[0].value)
    assert (answered >= ([2, 1, 2] if dtype == np.float32 else [5, 7, 7])).all(), answered


@pytest.mark.slow
@pytest.mark.parametrize(("side", "dimensions"), [(24, 3), (300, 2)])
def test_the_log_determinant_of_a_lattice_and_its_gradient(side, dimensions):
    matrix, values = lattice(side, dimensions, 0.01)
    A, ones = jd.Sparse.from_matrix(matrix), np.ones((1, matrix.shape[0]))

    def log_det(mass):
        return tuple(jd.trace(fn.log(), A + jd.Banded(mass * ones)))

    (value, error), slope = jax.jit(jax.value_and_grad(log_det, has_aux=True))(0.0)
    assert abs(value - np.log(values).sum()) <= error < 1e-4
    assert slope == pytest.approx((1 / values).sum(), 1e-10)


@pytest.mark.slow
def test_a_real_mesh_in_a_batch_with_a_bad_element():
    edges = suitesparse("applications/us_counties")
    W, D = jd.Sparse.from_matrix(edges), jd.Banded([edges.sum(axis=0) + 0.01])
    values, errors = jax.jit(jax.vmap(lambda rho: jd.trace(fn.log(), D - rho * W)))(
        np.array([0.9, 1.5, 1.0])
    )
    for k, rho in ((0, 0.9), (2, 1.0)):
        factors = scipy.sparse.linalg.splu((D - rho * W).to_scipy().tocsc())
        assert abs(values[k] - np.log(abs(factors.U.diagonal())).sum()) <= errors[k] < 1e-6
    assert np.isnan(values[1]) and np.isnan(errors[1])


def entries_in_fronts(matrix):
    graph = jd.Sparse.from_matrix(scipy.sparse.csr_array(matrix, dtype=float))._graph
    return sum(shape.fronts * shape.size**2 for shape in Dissection(graph).shapes)


def adjacency(graph):
    return nx.to_scipy_sparse_array(graph)


# Each pattern, and the entries in its fronts when METIS (pymetis 2025.2) makes the cuts.
WITH_METIS = {
    "counties": (lambda: suitesparse("applications/us_counties"), 542_730),
    "houses": (lambda: suitesparse("applications/lucas_houses_delaunay"), 5_352_993),
    "cube": (lambda: lattice(24, 3, 0.1)[0], 19_392_699),
    "square": (lambda: lattice(128, 2, 0.1)[0], 4_346_163),
    "path": (lambda: lattice(50_000, 1, 0.1)[0], 1_630_166),
    "binary tree": (lambda: adjacency(nx.balanced_tree(2, 13)), 967_660),
    "star of stars": (lambda: adjacency(nx.balanced_tree(140, 2)), 841_656),
    "ring of cliques": (lambda: adjacency(nx.connected_caveman_graph(100, 50)), 1_242_445),
    "many squares": (
        lambda: scipy.sparse.block_diag([lattice(side, 2, 0.1)[0] for side in range(3, 40)]),
        3_973_301,
    ),
}


@pytest.mark.parametrize("name", [quick_if(name == "cube", name) for name in WITH_METIS])
def test_fronts_are_about_as_small_as_those_of_metis_with_no_other_process(name, monkeypatch):
    build, entries = WITH_METIS[name]
    matrix = build()
    monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: pytest.fail("started a process"))
    assert entries_in_fronts(matrix) <= 1.2 * entries


def test_a_tangled_graph_is_halved_evenly_and_alike_each_time_from_small_factors(monkeypatch):
    edges, sizes = adjacency(nx.random_regular_graph(6, 2048, seed=0)), []

    def measured(laplacian, **options):
        factors = scipy.sparse.linalg.splu(laplacian, **options)
        sizes.append(factors.L.nnz)
        return factors

    monkeypatch.setattr(bisection, "splu", measured)
    parts = bisection.halved(edges, 32)
    np.testing.assert_array_equal(np.bincount(parts), np.full(64, 32))
    np.testing.assert_array_equal(bisection.halved(edges, 32), parts)
    assert max(sizes) < 20 * 2048  # the whole graph's factor has 200 entries to a row


def test_hubs_and_isolated_rows_stay_out_of_the_searches_that_they_would_slow(monkeypatch):
    star = nx.laplacian_matrix(nx.star_graph(20_000)).astype(float)
    parts = [lattice(30, 2, 0.1)[0], scipy.sparse.eye_array(20_000), star]
    matrix, searched = scipy.sparse.block_diag(parts, "csr"), []
    bisect, order = bisection._bisected, symbolic.spilu

    def counted_bisection(edges, depth):
        searched.append(edges.shape[0])
        return bisect(edges, depth)

    def checked_order(edges, **options):
        searched.append(np.diff(edges.indptr).max())
        return order(edges, **options)

    monkeypatch.setattr(bisection, "_bisected", counted_bisection)
    monkeypatch.setattr(symbolic, "spilu", checked_order)
    shapes = Dissection(jd.Sparse.from_matrix(matrix)._graph).shapes
    assert symbolic.Pattern(matrix).fill < 2 * matrix.shape[0]
    assert searched == [900, 5]
    assert max(shape.size for shape in shapes) < 100
