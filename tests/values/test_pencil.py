"""A pencil's values, spectrum and refusals."""

import jax
import mpmath as mp
import numpy as np
import pytest
from oracles import quick_if, toeplitz
from pencils import FUNCTIONS, KINDS, dense_pair, elements, exact, graded_elements, pairs, problem
from watching import compilations

import jaxdecay as jd
from jaxdecay import functions as fn


@pytest.mark.parametrize("dtype", [np.float64, quick_if(False, np.float32)])
@pytest.mark.parametrize(("kind", "name"), list(pairs()))
def test_every_value_is_within_its_error(kind, name, dtype):
    P, (f, scalar) = problem(kind), FUNCTIONS[name]
    if dtype == np.float32:
        P = jax.tree.map(lambda x: x.astype("c8" if x.dtype.kind == "c" else "f4"), P)
    F, values, noise = exact(scalar, *dense_pair(P))
    size, share = np.linalg.norm(F, 2), 1e-9 if dtype == np.float64 else 1e-3
    v, rows = np.cos(np.arange(len(F)), dtype=dtype), np.arange(len(F))
    for (value, error), truth, norm in [
        (jd.column(f, P, 3), F[:, 3], np.linalg.norm),
        (jd.apply(f, P, v, rtol=share), F @ v, np.linalg.norm),
        (jd.entry(f, P, 3, rows, tol=share * size), F[3], abs),
        (jd.diagonal(f, P, share * size), F.diagonal(), abs),
    ]:
        assert np.all(norm(np.asarray(value) - truth) <= np.asarray(error) + noise)
        assert float(np.max(error)) <= 10 * share * size and error.dtype == dtype
    value, error = map(np.asarray, jd.trace(f, P))
    total = abs(scalar(values)).sum()
    assert abs(value - scalar(values).sum()) - 1e-14 * total <= error <= 1e4 * share * total
    for norm in (2, "max"):
        value, error = jd.truncate(f, P, 1e-2 * size, norm=norm)
        misses = value.to_scipy().toarray() - F
        true = abs(misses).max() if norm == "max" else np.linalg.norm(misses, 2)
        assert true <= float(error) <= 1e-2 * size


@pytest.mark.parametrize("degree", [0, 3, 9])
@pytest.mark.parametrize("name", ["matern", "heat"])
def test_the_error_of_a_short_series_is_true_and_close(name, degree):
    P, (f, scalar) = problem("mesh"), FUNCTIONS[name]
    value, error = jd.column(f, P, 27, degree=degree)
    true = np.linalg.norm(value - exact(scalar, *dense_pair(P))[0][:, 27])
    assert true <= error <= 2000 * true


def test_the_error_is_nearly_attained_by_a_pencil():
    P = jd.Pencil(jd.Banded([[2.0, 18.0]]), jd.Banded([[2.0, 2.0]]))
    value, error = jd.column(fn.exp(-1.0), P, 0, degree=5)
    assert 0.55 * error <= abs(value[0] - np.exp(-1) / 2) <= error


@pytest.mark.parametrize("kind", KINDS)
def test_the_spectrum_and_a_gap(kind):
    P = problem(kind)
    F, values, noise = exact(lambda x: 1.0 * (x < np.median(x[1:-2]) + 1e-9), *dense_pair(P))
    lo, hi = map(float, jd.spectrum(P))
    assert 0 <= values[0] - lo <= 1e-5 * lo and 0 <= hi - values[-1] <= 1e-5 * hi
    k = np.diff(values[:-5]).argmax()
    point = values[k : k + 2].mean()
    lo, hi = map(float, jd.gap(P, point))
    assert values[k] <= lo <= values[k] + 1e-3 and values[k + 1] - 1e-3 <= hi <= values[k + 1]
    for f, scalar in [
        (fn.step(point), lambda x: x < point),
        (fn.resolvent(point), lambda x: 1 / (x - point)),
    ]:
        F, _, noise = exact(scalar, *dense_pair(P))
        value, error = jd.column(f, P, 3, tol=1e-6)
        assert np.linalg.norm(value - F[:, 3]) - noise <= error <= 1e-6
    with pytest.raises(ValueError, match="no gap at"):
        jd.gap(P, values[k])


@pytest.mark.slow
def test_a_multiple_of_the_mass_and_a_semidefinite_stiffness():
    K, M = (x.toarray() for x in elements(5, 0.0))
    value, error = jd.column(fn.power(-0.5), jd.Pencil(4 * M, M), 0)
    assert np.linalg.norm(value - np.linalg.inv(M)[0] / 2) <= error <= 1e-8
    value, error = jd.column(fn.power(0.5), jd.Pencil(K, M), 0, rtol=1e-2)
    truth = exact(lambda x: np.sqrt(abs(x)), K, M)[0][0]
    assert np.linalg.norm(value - truth) <= error <= 1e-2 * np.linalg.norm(truth)


def test_a_plain_call_compiles_nothing():
    K, M = elements(7)
    with compilations() as compiled:
        for f in (fn.power(-0.75), fn.exp(-0.01), fn.inverse()):
            jd.column(f, jd.Pencil(K, M), 3)
            jd.bound(f, jd.Pencil(K, M), 3, 9)
    assert not compiled


def test_a_double_pole_below_a_stiff_spectrum():
    values = np.geomspace(1, 1e10, 12)
    P = jd.Pencil(jd.Banded([2 * values]), jd.Banded([np.full(12, 2.0)]))
    value, error = jd.column(fn.power(-2.0), P, 1, rtol=1e-3)
    assert abs(value[1] - values[1] ** -2 / 2) <= error <= 1e-3 * value[1]


def test_refusals():
    P, f = problem("band"), fn.inverse()
    K, M = dense_pair(P)
    for message, call in {
        r"shape \(40, 40\) and M has \(39, 39\)": lambda: jd.Pencil(K, M[1:, 1:]),
        "M is not positive definite": lambda: jd.Pencil(K, toeplitz([1.0, 0.6], 40)),
        "M is not positive definite,": lambda: jd.Pencil(K, np.diag(np.arange(40.0))),
        "not Hermitian.*Pencil": lambda: jd.column(f, np.linalg.solve(M, K), 0),
        "jd.Pencil cannot serve a NonHermitian": lambda: jd.Pencil(jd.NonHermitian(K), M),
        "jd.Pencil cannot serve a Pencil": lambda: jd.Pencil(P, M),
        "jd.degree cannot": lambda: jd.degree(f, P),
        "jd.sample cannot": lambda: jd.sample(jax.random.key(0), P),
        "jd.expm_columns cannot": lambda: jd.expm_columns(P, [1.0], 0),
        "with_spectrum cannot": P.with_spectrum,
        "with_cholesky cannot": P.with_cholesky,
        r"on_range\(\) cannot": lambda: jd.column(f.on_range(), P, 0),
        "'lanczos' cannot": lambda: jd.column(f, P, 0, method="lanczos"),
        "Leave out key=": lambda: jd.trace(f, P, key=jax.random.key(0), probes=3),
        "'walk' does not apply": lambda: jd.bound(f, P, 0, 1, method="walk"),
        "singularity of log": lambda: jd.column(fn.log(), jd.Pencil(-K, M), 0),
        "singularity of power": lambda: jd.column(fn.power(0.5), jd.Pencil(K - 4 * M, M), 0),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    for call in [
        *(P.to_dense, P.to_scipy, P.diagonal, lambda: P @ np.ones(40), lambda: 2 * P),
        *(lambda: P + P, lambda: P.K + P, lambda: jd.kron(P, P.K), lambda: P.congruence(P.K)),
        *(lambda: P.K.congruence(P), lambda: jd.KroneckerSum(P, P.K), lambda: jd.NonHermitian(P)),
        *(lambda: jd.Sparse.from_matrix(P), lambda: jd.Banded.from_matrix(P)),
    ]:
        with pytest.raises(ValueError, match="cannot serve a Pencil"):
            call()


@pytest.mark.parametrize(
    ("f", "scalar", "share"),
    [
        (fn.resolvent(-1e3), lambda x: 1 / (x + 1000), 1e-11),
        (fn.exp(-1e-3), lambda x: mp.exp(-1e-3 * x), 1e-7),
        quick_if(False, fn.phi1(-1e-3), lambda x: -mp.expm1(-1e-3 * x) / (1e-3 * x), 1e-7),
        quick_if(
            False,
            fn.exp(-1e-2).shift(5.0) - 3 * fn.exp(-1e-4),
            lambda x: mp.exp(-1e-2 * (x + 5)) - 3 * mp.exp(-1e-4 * x),
            1e-7,
        ),
    ],
    ids=["euler", "heat", "phi1", "sum"],
)
def test_small_elements_do_not_spoil_the_error_of_a_time_step(f, scalar, share):
    with mp.workdps(50):
        P, values, vectors = graded_elements()
        truth = vectors @ (np.array(list(map(scalar, values))) * vectors[20])
        value, error = jd.column(f, P, 20)
        assert mp.norm(np.asarray(value).astype(object) - truth) <= float(error)
        assert float(error) <= share * mp.norm(truth)


@pytest.mark.parametrize("unit", [2.0**-40, 2.0**40])
def test_a_shift_that_cancels_most_of_the_spectrum_in_any_units(unit):
    gaps = np.array([1, 2, 5.25, 40])
    P = jd.Pencil(jd.Banded([unit * (1e8 + gaps)]), jd.Banded([np.ones(4)]))
    value, error = jd.apply(fn.power(-0.5).shift(-1e8 * unit), P, np.ones(4))
    assert np.linalg.norm(value - (unit * gaps) ** -0.5) <= error <= 1e-4 / unit**0.5


@pytest.mark.slow
@pytest.mark.parametrize("run", [lambda g: g, jax.jit], ids=["plain", "jit"])
def test_a_time_step_on_small_elements_in_float32(run):
    P = jax.tree.map(np.float32, graded_elements()[0])
    with mp.workdps(50):
        K, M = map(mp.matrix, dense_pair(P))
        truth = np.array((mp.expm(-1e-3 * M**-1 * K) * M**-1).tolist(), float)[20]
    with jax.enable_x64(False):
        value, error = run(lambda v: jd.apply(fn.exp(-1e-3), P, v))(np.eye(30, dtype="f4")[20])
    true = np.linalg.norm(np.asarray(value) - truth)
    assert true <= float(error) < np.inf and true <= 1e-3 * np.linalg.norm(truth)
