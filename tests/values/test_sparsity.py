"""Dropping entries as the recurrence goes: every error is true, and little is kept."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from oracles import dense_function, kronecker_sum, random_band, random_graph, toeplitz

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay.values.polynomial.matrix import budget, dropping, tiles, widths, windows

ROOT, WAVE = (fn.power(-0.5), lambda x: x**-0.5), (fn.exp(-1j), lambda x: np.exp(-1j * x))


def falling_band(seed, n, width, complex_entries=False):
    """Its entries fall tenfold every third offset, so f(A) is far narrower than a polynomial."""
    offsets = abs(np.subtract.outer(np.arange(n), np.arange(n)))
    return random_band(seed, n, width, complex_entries) * 10.0 ** (-offsets / 3)


def shuffled(matrix):
    order = np.random.default_rng(0).permutation(len(matrix))
    return matrix[order][:, order]


def mesh(side, complex_entries=False):
    """A weakly coupled grid, with a hub and a component of its own."""
    paths = (random_band(seed, side, 1, complex_entries, (1.5, 2.5)) for seed in (0, 1))
    matrix = kronecker_sum(*paths)
    matrix[0, 5::11] = matrix[5::11, 0] = 0.05
    return scipy.linalg.block_diag((matrix + 3 * np.diag(matrix.diagonal())) / 4, [[3.0]])


def operator(build, matrix):
    values = np.linalg.eigvalsh(matrix)
    return build(matrix).with_spectrum(values[0] - 1e-3, values[-1] + 1e-3)


def distance(result, exact, norm):
    difference = result.value.to_scipy() - exact
    return np.linalg.norm(difference, 2) if norm == 2 else np.abs(difference).max()


BAND, SPARSE = jd.Banded.from_matrix, jd.Sparse.from_matrix
MATRICES = {
    "narrow": (BAND, falling_band(0, 300, 3)),
    "wide": (BAND, falling_band(1, 301, 37, True)),
    "shuffled": (SPARSE, shuffled(falling_band(2, 250, 9, True))),
    "mesh": (SPARSE, mesh(18, True)),
    "diagonal": (BAND, np.diag([1.0, 2.0, 4.0])),
    "one": (SPARSE, np.array([[2.0]])),
}


@pytest.fixture
def only_polynomials(only_route):
    """On matrices this small, another route would often be the cheapest."""
    only_route("polynomial")


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize(("f", "scalar"), [ROOT, WAVE])
def test_errors_are_true_in_every_norm(name, f, scalar, monkeypatch, only_polynomials):
    monkeypatch.setattr(windows, "LEAST_COLUMNS", 40)  # so that there are many windows
    monkeypatch.setattr(windows, "CACHED_ENTRIES", 1)
    A, exact = operator(*MATRICES[name]), dense_function(scalar, MATRICES[name][1])
    for tol in (1e-2, 1e-5, 1e-9):
        for norm in (2, "max"):
            result = jd.truncate(f, A, tol, norm=norm)
            assert distance(result, exact, norm) <= result.error <= tol
        assert result.value.to_scipy().nnz <= 2 * np.sum(np.abs(exact) > tol / 10)
        value, error = jd.diagonal(f, A, tol)
        assert np.abs(np.asarray(value) - exact.diagonal()).max() <= error <= tol


@pytest.mark.parametrize("name", ["narrow", "wide", "mesh"])
@pytest.mark.parametrize("norm", ["2", "max"])
def test_what_was_dropped_is_in_the_error(name, norm):
    """With no series error and no trimming to hide behind."""
    matrix = MATRICES[name][1]
    lo, hi = jd.spectrum(A := operator(*MATRICES[name]))
    coefficients = 0.7 ** np.arange(20)
    series = np.polynomial.Chebyshev(coefficients, (float(lo), float(hi)))
    B = dropping.KnownMatrix(A, lo, hi, 19, norm, False)
    if B.is_band:
        bands, error = B.bands(coefficients, 0.1)
        found = jd.Banded(bands).to_scipy()
    else:
        lower, error, lost = B.entries(coefficients, 1.0)
        found, error = lower + scipy.sparse.tril(lower, -1).conj().T, error + lost
    difference = found - dense_function(series, matrix)
    true = np.linalg.norm(difference, 2) if norm == "2" else np.abs(difference).max()
    assert 1e-10 < true <= error


@pytest.mark.parametrize(("name", "radius"), [("narrow", 4), ("wide", 20), ("shuffled", 1)])
def test_under_jit_the_radius_fixes_the_width(name, radius, monkeypatch):
    monkeypatch.setattr(tiles, "CPU_BLOCK_ENTRIES", 1)  # so that there are many tiles
    monkeypatch.setattr(tiles, "CPU_ENTRIES", 1)
    matrix = MATRICES[name][1]
    result = jax.jit(lambda A: jd.truncate(ROOT[0], A, radius=radius, degree=14))(
        operator(*MATRICES[name])
    )
    true = distance(result, dense_function(ROOT[1], matrix), 2)
    assert true <= result.error <= max(10 * true, 1e-5)
    if name == "shuffled":
        assert result.value.to_scipy().nnz == np.count_nonzero(matrix)
    else:
        assert result.value.bandwidth == radius


def test_a_narrow_working_width_is_charged_for():
    matrix = toeplitz([2.05, -1.0], 120)
    A = operator(BAND, matrix)
    result = jd.truncate(fn.exp(-30j), A, radius=5, degree=90)
    assert (
        0.5
        < distance(result, dense_function(lambda x: np.exp(-30j * x), matrix), 2)
        <= result.error
    )


def test_a_band_is_widened_where_the_first_guess_fails(monkeypatch, only_polynomials):
    monkeypatch.setattr(budget, "LONG", 0)
    monkeypatch.setattr(widths, "PILOT_COLUMNS", 20)
    matrix = toeplitz([4.0, -1.0], 200)
    matrix[60:140, 60:140] = toeplitz([4.0, -1e-3], 80)
    result = jd.truncate(ROOT[0], operator(BAND, matrix), 1e-3)
    assert distance(result, dense_function(ROOT[1], matrix), 2) <= result.error <= 1e-3
    assert result.value.bandwidth <= 6


@pytest.mark.parametrize("kind", ["banded", pytest.param("sparse", marks=pytest.mark.slow)])
def test_a_derivative_is_wider_than_a_diagonal_value(kind):
    d, change = np.linspace(2, 3, 40), random_band(0, 40, 2)
    E = BAND(change) if kind == "banded" else SPARSE(shuffled(change))
    change, weights = E.to_scipy().toarray(), np.cos(np.arange(40.0))
    M = jax.tree.map(lambda x: 0 * x, E)
    M = M._with(bands=M.bands.at[0].set(d)) if kind == "banded" else M._with(_main=jnp.array(d))

    def loss(t):
        A = jax.tree.map(lambda m, e: m + t * e, M, E).with_spectrum(1.9, 3.1)
        return weights @ (jd.truncate(fn.inverse(), A, 1e-9).value @ weights)

    np.testing.assert_allclose(jax.grad(loss)(0.0), -(weights / d) @ change @ (weights / d), 1e-7)


@pytest.mark.parametrize("norm", [2, "max"])
def test_rtol_follows_the_size_of_the_result(norm):
    matrix = MATRICES["narrow"][1]
    exact = dense_function(lambda x: np.exp(9 * x), matrix)
    result = jd.truncate(fn.exp(9.0), operator(BAND, matrix), rtol=1e-6, norm=norm)
    size = np.linalg.norm(exact, 2) if norm == 2 else np.abs(exact).max()
    assert 1e-9 * size < distance(result, exact, norm) <= result.error <= 1e-6 * size


@pytest.mark.slow
def test_the_computed_radius():
    for name in ("narrow", "mesh"):
        A, matrix = operator(*MATRICES[name]), MATRICES[name][1]
        hops = scipy.sparse.csgraph.shortest_path(matrix != 0, unweighted=True)
        offsets = hops if name == "mesh" else abs(np.subtract.outer(*[np.arange(300)] * 2))
        sizes = np.abs(dense_function(ROOT[1], matrix))
        found = jd.radius(ROOT[0], A, 1e-6, method="krylov")
        assert isinstance(found, int)
        assert offsets[sizes > 1e-6].max() <= found <= offsets[sizes > 0.8e-6].max()
    A = operator(*MATRICES["narrow"])
    assert jd.radius(ROOT[0], A, 1e-40, method="krylov") == jd.radius(ROOT[0], A, 1e-40)


@pytest.mark.slow
def test_the_computed_radius_under_jit():
    A = operator(*MATRICES["narrow"])
    radius = jax.jit(lambda A, tol: jd.radius(WAVE[0], A, tol, method="krylov", degree=16))
    assert (
        radius(A, 1e-6)
        == jd.radius(WAVE[0], A, 1e-6, method="krylov")
        < jd.radius(WAVE[0], A, 1e-6, method="a-priori")
    )
    assert radius(A, -1.0) == -1


@pytest.mark.parametrize("name", ["wide", "mesh"])
def test_entries_in_any_arrangement(name, only_polynomials):
    A, exact = operator(*MATRICES[name]), dense_function(WAVE[1], MATRICES[name][1])
    rng = np.random.default_rng(0)
    skewed = np.append(np.full(200, 7), np.arange(70))
    for i, j in [(3, np.arange(300)), (rng.permutation(270), skewed), (skewed, skewed)]:
        value, error = jd.entry(WAVE[0], A, i, j, tol=1e-7)
        assert value.shape == error.shape == exact[i, j].shape and error.max() <= 1e-7
        assert np.all(np.abs(np.asarray(value) - exact[i, j]) <= np.asarray(error))


def test_entries_far_out_or_cut_off():
    T = jd.Banded.toeplitz([4.0, -1.0], 200).with_spectrum(2, 6)
    value, error = jd.entry(fn.exp(-4.0), T, 66, 126, rtol=1e-9)
    assert abs(value - 2.3355361569731e-53) <= error <= 2.4e-62
    assert jd.entry(ROOT[0], operator(*MATRICES["mesh"]), 4, -1, rtol=1e-9) == (0, 0)


@pytest.mark.slow
def test_entries_of_a_kronecker_sum_at_traced_indices():
    factors = random_band(0, 40, 1), random_graph(1, 7, True)
    A = jd.KroneckerSum(operator(BAND, factors[0]), operator(SPARSE, factors[1]))
    exact, j = dense_function(ROOT[1], kronecker_sum(*factors)), np.array([[5], [150], [280]])
    value, error = jax.jit(lambda j: jd.entry(ROOT[0], A, np.arange(280), j, degree=12))(j)
    assert np.isnan(value[2]).all() and error[:2].max() < 1e-6
    assert np.all(np.abs(np.asarray(value[:2]) - exact[:, j[:2, 0]].T) <= np.asarray(error[:2]))
    assert jd.entry(ROOT[0], A, [], 0, tol=1e-3).value.shape == (0,)


def test_a_density_of_states_shares_its_products():
    A, matrix, energies = operator(*MATRICES["mesh"]), MATRICES["mesh"][1], np.linspace(3, 5, 23)
    density = jax.jit(jax.vmap(lambda e: jd.entry(fn.gaussian(e, 0.2), A, 9, 9, degree=60)))
    value, error = density(energies)
    levels, vectors = np.linalg.eigh(matrix)
    exact = np.exp(-(np.subtract.outer(energies, levels) ** 2) / 0.08) @ np.abs(vectors[9]) ** 2
    assert np.all(np.abs(np.asarray(value) - exact) <= np.asarray(error)) and error.max() < 1e-6
    program = str(density.trace(energies).jaxpr)
    assert f"[{len(matrix)}]" in program and f"[23,{len(matrix)}" not in program


@pytest.mark.slow
@pytest.mark.parametrize("j", [2, 4])
def test_two_derivatives_of_an_entry(j):
    matrix, change = random_band(0, 9, 1), random_band(1, 9, 1)
    M, E, inverse = SPARSE(matrix), SPARSE(change), np.linalg.inv(matrix)

    def value(t):
        A = jax.tree.map(lambda m, e: m + t * e, M, E).with_spectrum(1, 7)
        return jd.entry(fn.inverse(), A, 2, j, tol=1e-12).value

    exact = 2 * inverse @ change @ inverse @ change @ inverse
    np.testing.assert_allclose(jax.grad(jax.grad(value))(0.0), exact[2, j], rtol=1e-7)


@pytest.mark.parametrize("complex_entries", [False, True])
def test_other_routes_stand_in_for_a_hopeless_polynomial(complex_entries):
    matrix = random_band(0, 30, 1, complex_entries)
    matrix[0, 0] = 1e9
    A, z = operator(BAND, matrix), 1 + 1j
    for f, shift in ((fn.inverse(), 0), (fn.resolvent(z), z)):
        exact = np.linalg.inv(matrix - shift * np.eye(30))
        result = jd.truncate(f, A, 1e-4)
        assert distance(result, exact, 2) <= result.error <= 1e-4
        assert isinstance(result.value, jd.Banded) == (shift == 0)
        assert result.value.to_scipy().nnz < 600
        value, error = map(np.asarray, jd.entry(f, A, 3, np.arange(30), tol=1e-6))
        assert np.all(np.abs(value - exact[3]) <= error) and error.max() <= 1e-6


@pytest.mark.slow
def test_under_jit_an_entry_of_an_inverse_needs_no_degree():
    matrix = random_band(0, 30, 1)
    value, error = jax.jit(lambda A: jd.entry(fn.inverse(), A, 3, 5))(operator(BAND, matrix))
    assert abs(value - np.linalg.inv(matrix)[3, 5]) <= error <= 1e-12


def test_refusals():
    A = operator(*MATRICES["narrow"])
    for kind, words, request in [
        (ValueError, "Unknown norm", lambda: jd.truncate(ROOT[0], A, 1e-3, norm=1)),
        (ValueError, "rtol must be positive", lambda: jd.truncate(ROOT[0], A, rtol=0.0)),
        (ValueError, "Unknown method", lambda: jd.radius(ROOT[0], A, 1e-3, method="taylor")),
        (ValueError, "only to method", lambda: jd.radius(ROOT[0], A, 1e-3, degree=3)),
        (ValueError, "must broadcast", lambda: jd.entry(ROOT[0], A, [1, 2], [1, 2, 3])),
        (IndexError, "out of range", lambda: jd.entry(ROOT[0], A, 300, 0)),
        (
            TypeError,
            "Pass radius=... or degree=",
            lambda: jax.vmap(lambda t: jd.truncate(fn.exp(t), A, 1e-3))(np.ones(2)),
        ),
    ]:
        with pytest.raises(kind, match=words):
            request()
