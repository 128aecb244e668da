"""Functions on the range of a semidefinite matrix."""

import jax
import mpmath as mp
import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from oracles import Precise, grid_laplacian, path_laplacian, suitesparse

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay.factor import symbolic

PSEUDO_INVERSE, LOG = fn.inverse().on_range(), fn.log().on_range()


def laplacian(weights):
    return np.diag(weights.sum(axis=0)) - weights


def components():
    """Weights that floats hold exactly, on three components and two isolated nodes."""
    parts = [nx.grid_2d_graph(3, 3), nx.empty_graph(2), nx.star_graph(5), nx.path_graph(3)]
    marks = np.tril(nx.to_numpy_array(nx.disjoint_union_all(parts)))
    weights = marks * np.random.default_rng(0).integers(1, 64, marks.shape) / 16
    return laplacian(weights + weights.T), None, 5


def second_differences(n=20):
    D = np.diff(np.eye(n), 2, axis=0)
    return D.T @ D, np.stack([np.ones(n), np.arange(n) + 3.0], axis=1), 2


def magnetic():
    phases = 1j ** np.arange(20)
    return phases[:, None] * path_laplacian(20) * phases.conj(), phases, 1


MATRICES = {"components": components, "differences": second_differences, "complex": magnetic}
FUNCTIONS = {
    "inverse": (2 * fn.inverse(), lambda x: 2 / x),
    "log": (fn.log(), mp.log),
    "root": (fn.power(-0.5), lambda x: x**-0.5),
    "heat": (fn.exp(-1.0), lambda x: mp.exp(-x)),
}


def exactly(matrix, scalar):
    precise = Precise(matrix)
    return precise.columns(lambda x: scalar(x) if x > 1e-30 else 0, range(len(matrix))).T.astype(
        complex
    )


def assert_every_verb(f, A, exact, accuracy, wrap=lambda run: run):
    v, (rows, columns) = np.cos(np.arange(len(exact))).astype(A.dtype), A.to_scipy().nonzero()
    calls = [
        (lambda A: jd.apply(f, A, v), exact @ v, np.linalg.norm),
        (lambda A: jd.column(f, A, 3), exact[:, 3], np.linalg.norm),
        (lambda A: jd.entry(f, A, rows, columns), exact[rows, columns], abs),
        (lambda A: jd.diagonal(f, A), exact.diagonal(), abs),
        (lambda A: jd.trace(f, A), exact.trace(), abs),
    ]
    for call, truth, norm in calls:
        value, error = map(np.asarray, wrap(call)(A))
        assert np.all(norm(value - truth) <= error + 1e-30)
        assert error.max() <= accuracy * abs(exact).sum(axis=0).max()


CASES = [
    ("components", "inverse", "rational"),
    ("differences", "inverse", "rational"),
    ("complex", "inverse", "rational"),
    ("components", "log", "rational"),
    ("differences", "log", "rational"),
    ("components", "root", "rational"),
    ("components", "heat", "polynomial"),
    ("differences", "root", "eigen"),
    ("components", "log", "eigen"),
]


@pytest.mark.parametrize(("name", "function", "route"), CASES)
def test_every_verb(name, function, route, only_route):
    only_route(route)
    (matrix, Z, _), (f, scalar) = MATRICES[name](), FUNCTIONS[function]
    A = jd.Sparse.from_matrix(matrix)
    A = A if Z is None else A.with_null_space(Z)
    assert_every_verb(f.on_range(), A, exactly(matrix, scalar), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dtype"), [("components", np.float32), ("complex", complex)])
def test_every_verb_under_jit(name, dtype):
    matrix, Z, _ = MATRICES[name]()
    A = jd.Sparse.from_matrix(matrix.astype(dtype))
    A = A if Z is None else A.with_null_space(Z)
    assert_every_verb(PSEUDO_INVERSE, A, exactly(matrix, lambda x: 1 / x), 0.1, jax.jit)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["rational", "eigen"])
def test_derivatives_in_the_weights(route, only_route):
    """d log pdet is the effective resistance of an edge, and d L⁺ = −L⁺ dL L⁺."""
    only_route(route)
    base, edge = (
        path_laplacian(20) + laplacian(np.eye(20, k=2) + np.eye(20, k=-2)),
        np.eye(20)[4] - np.eye(20)[6],
    )
    A, E = jd.Sparse.from_matrix(base), jd.Sparse.from_matrix(np.outer(edge, edge))
    inverse, v = np.linalg.pinv(base), np.cos(np.arange(20.0))
    resistance, column = edge @ inverse @ edge, inverse @ edge
    for loss, slope, bend in [
        (lambda t: jd.trace(LOG, A + t * E).value, resistance, -(resistance**2)),
        (
            lambda t: jd.diagonal(PSEUDO_INVERSE, A + t * E).value @ v,
            -(column**2) @ v,
            2 * resistance * column**2 @ v,
        ),
        (
            lambda t: jd.apply(PSEUDO_INVERSE, A + t * E, v).value @ v,
            -((column @ v) ** 2),
            2 * resistance * (column @ v) ** 2,
        ),
    ]:
        assert jax.grad(loss)(0.0) == pytest.approx(slope, 1e-8)
        assert jax.jit(jax.hessian(loss))(0.0) == pytest.approx(bend, 1e-6)


def test_a_grid_and_a_path():
    np.testing.assert_allclose(
        jd.diagonal(PSEUDO_INVERSE, path_laplacian(3)).value, np.array([5, 2, 5]) / 9
    )
    grid = jd.KroneckerSum(path_laplacian(15), path_laplacian(15))
    scaling = np.exp(np.log(np.asarray(jd.diagonal(PSEUDO_INVERSE, grid).value)).mean())
    assert scaling == pytest.approx(0.715796340, 1e-9)
    assert jd.trace(LOG, grid).value == pytest.approx(240.628303351, 1e-11)


def test_counties():
    edges = suitesparse("applications/us_counties")
    L = scipy.sparse.diags_array(edges.sum(axis=0)) - edges
    assert jd.trace(PSEUDO_INVERSE, L, rtol=1e-6).value == pytest.approx(2091.181369, 1e-9)
    assert jd.trace(LOG, L, 1e-5).value == pytest.approx(4772.846311, 1e-9)


@pytest.mark.parametrize("route", ["rational", "eigen"])
def test_refusals(route, only_route):
    only_route(route)
    matrix, Z, _ = second_differences()
    A, L = jd.Banded.from_matrix(matrix), jd.Banded.from_matrix(path_laplacian(20))
    for operator, message in [
        (A, "not the whole null space: a further eigenvalue"),
        (A.with_null_space(Z[:, 1]), "not the whole null space"),
        (A.with_null_space(Z**2), "not in the null space: the residual"),
        (A.with_null_space(Z[:, [0, 1, 1]]), "dependent"),
        (-L, "indefinite"),
        (-L - jd.Banded([np.ones(20)]), "indefinite"),
        (L - jd.Banded([np.full(20, 0.1)]), "indefinite"),
    ]:
        for call in (jd.diagonal, lambda f, A: jd.column(f, A, 0), lambda _, A: jd.trace(LOG, A)):
            with pytest.raises(ValueError, match=message):
                call(PSEUDO_INVERSE, operator)


def test_other_verbs_and_singular_matrices_name_it():
    L = path_laplacian(3)
    for call in (
        lambda f: jd.bound(f, L, 0, 1),
        lambda f: jd.truncate(f, L),
        lambda f: jd.degree(f, L),
    ):
        with pytest.raises(ValueError, match=r"cannot serve.*on_range"):
            call(PSEUDO_INVERSE)
    for f in (fn.inverse(), fn.log()):
        with pytest.raises(ValueError, match=r"f\.on_range\(\)"):
            jd.diagonal(f, L)
    with pytest.raises(ValueError, match="not 0 on the null space"):
        jd.trace(LOG + fn.exp(1.0), L)


@pytest.mark.parametrize(
    "wrap", [lambda run: run, pytest.param(jax.jit, marks=pytest.mark.slow)], ids=["plain", "jit"]
)
def test_a_solve_on_a_graph_with_hubs_factors_nothing(wrap, monkeypatch):
    monkeypatch.setattr(symbolic, "_analyse", lambda _: pytest.fail("The graph was ordered."))
    M = nx.laplacian_matrix(nx.barabasi_albert_graph(20_000, 3, seed=0)).astype(float)[1:, 1:]
    x = np.random.default_rng(0).integers(-9, 9, M.shape[0]).astype(float)
    value, error = wrap(lambda A: jd.apply(fn.inverse(), A, M @ x, rtol=1e-8))(
        jd.Sparse.from_matrix(M)
    )
    assert np.linalg.norm(value - x) <= error <= 1e-8 * np.linalg.norm(x)


def test_the_error_covers_a_null_space_that_is_given_inexactly():
    weights = np.diag(np.where(np.arange(9) == 4, 2.0**-14, 1), 1)
    matrix, v = laplacian(weights + weights.T), 100 + np.cos(np.arange(10))
    A = jd.Sparse.from_matrix(matrix).with_null_space(1 + np.repeat([1e-7, -1e-7], 5))
    value, error = jd.apply(PSEUDO_INVERSE, A, v)
    assert 0.1 < np.linalg.norm(value - np.linalg.solve(matrix + 1, v - v.mean())) <= error


@pytest.mark.slow
def test_a_sum_that_holds_the_pseudo_inverse():
    matrix = scipy.linalg.block_diag(path_laplacian(9), 0)
    f, A = (fn.inverse() + 2 * fn.resolvent(-1.0)).on_range(), jd.Sparse.from_matrix(matrix)
    inverse = np.linalg.pinv(matrix, hermitian=True, rcond=1e-9)
    exact = inverse + 2 * np.linalg.solve(matrix + np.eye(10), matrix @ inverse)
    for wrap in (lambda run: run, jax.jit):
        value, error = wrap(lambda A: jd.column(f, A, 3))(A)
        assert np.linalg.norm(value - exact[:, 3]) <= error <= 1e-8
    with pytest.raises(ValueError, match="one at a time"):
        jd.column(f, A, 3, method="rational")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "scalar"),
    [(fn.exp(-1.0), lambda x: np.exp(-x)), (fn.resolvent(1j), lambda x: 1 / (x - 1j))],
    ids=["exp", "resolvent"],
)
def test_a_large_traced_mesh_where_any_interval_would_suit_the_function(f, scalar):
    """The interval must still show that the null space is whole."""
    L = jd.Sparse.from_matrix(grid_laplacian(100))
    value, error = jax.jit(lambda c: jd.column(f.on_range(), c * L, 0, tol=1e-6))(1.0)
    values, vectors = np.linalg.eigh(path_laplacian(100))
    weights = scalar(values[:, None] + values) * np.outer(vectors[0], vectors[0])
    weights[0, 0] = 0
    assert np.linalg.norm(value - (vectors @ weights @ vectors.T).ravel()) <= error <= 1e-6
