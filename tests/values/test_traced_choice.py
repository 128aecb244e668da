"""A traced inverse or resolvent costs a solve, even where tiny entries must keep their digits."""

import jax
import mpmath as mp
import numpy as np
import pytest
import scipy.sparse.csgraph
from jax.extend.core import jaxprs_in_params
from oracles import kronecker_sum, quick_if, random_band, toeplitz

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay._jax.settings import standard_numerics
from jaxdecay.factor import traced_solver
from jaxdecay.spectra import traced_ends
from jaxdecay.values.polynomial.planner import Planner
from jaxdecay.values.rational.decay import decayed_errors

N = 48


@pytest.fixture
def no_polynomial(monkeypatch):
    monkeypatch.setattr(Planner, "_run_traced", lambda _: pytest.fail("a polynomial was traced"))


def solved(matrix, z, j):
    """Column j of (matrix − z)⁻¹, with every entry right to its last digit."""
    with mp.workdps(120):
        shifted = mp.matrix(matrix.tolist()) - z * mp.eye(len(matrix))
        return np.array(mp.lu_solve(shifted, mp.unitvector(len(matrix), j + 1)), complex).ravel()


def shuffled(matrix):
    order = np.random.default_rng(0).permutation(len(matrix))
    return jd.Sparse.from_matrix(matrix[np.ix_(order, order)]), np.argsort(order)


def as_band(matrix):
    return jd.Banded.from_matrix(matrix), np.arange(len(matrix))


def with_disorder(column, seed=0):
    return toeplitz(column, N) + np.diag(np.random.default_rng(seed).uniform(0, 0.3, N))


CASES = {
    "tridiagonal": (with_disorder([4.0, -1.0]), 0.0, as_band),
    "negative definite": (-with_disorder([4.0, -1.0]), 0.0, as_band),
    "signs that cancel": (with_disorder([60.0, -4.0, 1.0]), 0.0, as_band),
    "a real pole": (with_disorder([2.0, -1.0]), 9.0, as_band),
    "a complex pole": (with_disorder([2.0, -1.0]), 2 + 3j, as_band),
    "a complex band": (with_disorder([40.0, 0.3j, 0.2, 0.6 + 0.8j]), 1j, as_band),
    "a graph": (with_disorder([4.0, -1.0]), 0.0, shuffled),
}


@pytest.mark.parametrize("name", [quick_if(name == "tridiagonal", name) for name in CASES])
def test_a_solve_certifies_tiny_entries(name, no_polynomial):
    matrix, z, build = CASES[name]
    A, places = build(matrix)
    f = fn.resolvent(z) if z else fn.inverse()
    value, error = jax.jit(lambda A: jd.entry(f, A, places[[1, 15, 32]], places[2], rtol=1e-3))(A)
    exact = solved(matrix, z, 2)[[1, 15, 32]]
    assert abs(exact[-1]) < 1e-16
    assert np.all(abs(np.asarray(value) - exact) <= error)
    assert np.all(np.asarray(error) <= 1e-3 * abs(exact))


@pytest.mark.slow
def test_each_matrix_of_a_batch_has_its_own_errors(no_polynomial):
    """The indices are traced too. An indefinite matrix has no decay to lean on."""
    matrices = [with_disorder([4.0, -1.0]), with_disorder([9.0, 1.0], 1), toeplitz([0.0, 1.0], N)]
    bands = np.array([jd.Banded.from_matrix(matrix).bands for matrix in matrices])

    def entry(b, j):
        return jd.entry(fn.inverse(), jd.Banded(b), 45, j, tol=1e-30)

    value, error = map(np.asarray, jax.jit(jax.vmap(entry))(bands, np.array([0, 4, 2])))
    exact = [solved(matrix, 0, j)[45] for matrix, j in zip(matrices, [0, 4, 2], strict=True)]
    assert np.all(abs(value - exact) <= error)
    assert np.all(error <= [1e-30, 1e-30, 1e-10])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_kronecker_sum_is_not_left_to_eigenvectors(dtype, no_polynomial):
    factors = [toeplitz([10.0, -1.0], n).astype(dtype) for n in (4, 20)]
    A = jd.KroneckerSum(*map(jd.Banded.from_matrix, factors))
    value, error = jax.jit(lambda A: jd.entry(fn.inverse(), A, (3, 18), (0, 1), rtol=1e-2))(A)
    exact = solved(kronecker_sum(*factors).astype(float), 0, 1)[3 * 20 + 18]
    assert abs(complex(value) - exact) <= float(error) <= 1e-2 * abs(exact) < 1e-20


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_solved_column_keeps_its_digits(name, no_polynomial):
    matrix, z, build = CASES[name]
    A, places = build(matrix)
    f = fn.resolvent(z) if z else fn.inverse()
    value, _ = jax.jit(lambda A: jd.column(f, A, places[2], tol=1e-70))(A)
    np.testing.assert_allclose(np.asarray(value)[places], solved(matrix, z, 2), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "pole"), [(53, 0.0), (59, -3.0), (61, 0.999)])
def test_a_solve_does_not_search_for_the_last_digits_of_the_spectrum(n, pole, monkeypatch):
    """Each case has a size of its own, so that it is traced anew."""
    trials = []

    def counted(matrix, shift, factor=traced_ends.lies_above):
        jax.debug.callback(trials.append, shift)
        return factor(matrix, shift)

    monkeypatch.setattr(traced_ends, "lies_above", counted)
    matrix = random_band(0, n, 4)
    matrix += (1 - np.linalg.eigvalsh(matrix)[0]) * np.eye(n)
    entry = jax.jit(lambda A: jd.entry(fn.resolvent(pole), A, 9, 2))
    value, error = jax.block_until_ready(entry(jd.Banded.from_matrix(matrix)))
    jax.effects_barrier()
    assert abs(complex(value) - solved(matrix, pole, 2)[9]) <= error < 1e-10
    assert 0 < len(trials) < 25


def test_only_an_indefinite_matrix_is_squared(monkeypatch):
    """XLA moves work out of a loop that never runs, so it must lie behind a branch."""

    def marked(matrix, lift, square=traced_solver._squared):
        return square(matrix, jax.lax.cbrt(lift))

    def always_run(program):
        for equation in program.eqns:
            yield equation.primitive.name
            if equation.primitive.name != "cond":
                for inner in jaxprs_in_params(equation.params):
                    yield from always_run(inner)

    def divide(A, definite):
        return traced_solver._divider_on_axis(A, definite)(np.ones((N, 1)))

    monkeypatch.setattr(traced_solver, "_squared", marked)
    A = jd.Banded.from_matrix(with_disorder([4.0, -1.0]))
    with standard_numerics():
        program = jax.make_jaxpr(jax.vmap(divide, (None, 0)))(A, np.ones(2, bool))
    assert "cbrt" in str(program) and "cbrt" not in always_run(program.jaxpr)


@pytest.mark.parametrize("s", [0.0, -0.9, -9.0, -4 + 0.5j, -4.0])
@pytest.mark.parametrize("width", [1, 3])
def test_decayed_errors_cover_any_residual(s, width):
    rng = np.random.default_rng(width)
    matrix = random_band(width, N, width, diagonal=(4.0, 4.0))
    ends = np.linalg.eigvalsh(matrix)[[0, -1]] + [-1e-12, 1e-12]
    hops = scipy.sparse.csgraph.shortest_path(matrix != 0)[:, :6].clip(max=[0, 3, 6, 9, 12, 12])
    r = np.exp(-rng.uniform(0, 3, 6) * hops) * rng.uniform(size=hops.shape) ** 8
    bound = decayed_errors(r, hops.astype(int), tuple(ends), np.asarray(s), 0.0)
    assert np.all(abs(np.linalg.inv(matrix + s * np.eye(N))) @ r <= bound)
    assert np.isinf(bound).all() == (np.isreal(s) and ends[0] < -s < ends[1])
