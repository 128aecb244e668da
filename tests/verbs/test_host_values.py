"""Plain calls compile nothing, and give the same values and errors as their compiled programs."""

import functools

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.special
from oracles import (
    dense_function,
    dense_stencil,
    kronecker_sum,
    path_laplacian,
    quick_if,
    random_band,
    random_graph,
    toeplitz,
)
from watching import compilations

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay._core import costs, kernels

N = 48
# Whether 64-bit types are on, and the precision of the input.
PRECISIONS = {"64": (True, np.float64), "32": (False, np.float32), "32 in 64": (True, np.float32)}
FUNCTIONS = {
    "heat": (lambda: fn.exp(-1.5), lambda x: np.exp(-1.5 * x)),
    "propagator": (lambda: fn.exp(-1.5j), lambda x: np.exp(-1.5j * x)),
    "inverse root": (lambda: fn.power(-0.5), lambda x: x**-0.5),
    "rising power": (lambda: fn.power(1.5), lambda x: x**1.5),
    "square": (lambda: fn.power(2), np.square),
    "inverse": (fn.inverse, np.reciprocal),
    "resolvent": (lambda: fn.resolvent(4 + 1j), lambda x: 1 / (x - 4 - 1j)),
    "log": (fn.log, np.log),
    "sin": (lambda: fn.sin(1.5), lambda x: np.sin(1.5 * x)),
    "phi1": (lambda: fn.phi1(-1.0), lambda x: -np.expm1(-x) / x),
    "fermi_dirac": (lambda: fn.fermi_dirac(4.0, 3.0), lambda x: scipy.special.expit(12 - 3 * x)),
    "gaussian": (lambda: fn.gaussian(4.0, 1.0), lambda x: np.exp(-((x - 4) ** 2) / 2)),
    "log1p_inverse": (fn.log1p_inverse, lambda x: np.log1p(1 / x)),
    "exp_inverse": (fn.exp_inverse, lambda x: np.exp(1 / x)),
    "log1p_ratio": (fn.log1p_ratio, lambda x: np.log1p(x) / x),
    "exp_sqrt_ratio": (lambda: fn.exp_sqrt_ratio(1.5), lambda x: np.expm1(-1.5 * x**0.5) / x),
    "mixed": (
        lambda: 2 * fn.inverse().shift(1.0) - fn.exp(-1.0) * fn.cos(0.5),
        lambda x: 2 / (x + 1) - np.exp(-x) * np.cos(x / 2),
    ),
}
ACROSS_A_GAP = {
    "step": (lambda: fn.step(0.0), lambda x: 1.0 * (x < 0)),
    "cold": (lambda: fn.fermi_dirac(0.0, 64.0), lambda x: scipy.special.expit(-64 * x)),
    "inverse": FUNCTIONS["inverse"],
}
ON_RANGE = {
    "inverse": (lambda: fn.inverse().on_range(), lambda x: (x > 1e-9) / np.maximum(x, 1e-9)),
    "heat": (lambda: fn.exp(-1.0).on_range(), lambda x: (x > 1e-9) * np.exp(-x)),
}
WITHOUT_SYMMETRY = {
    "heat": (lambda: fn.exp(0.5), lambda A: scipy.linalg.expm(A / 2)),
    "propagator": (lambda: fn.exp(0.5j), lambda A: scipy.linalg.expm(0.5j * A)),
    "phi1": (
        lambda: fn.phi1(1.0),
        lambda A: np.linalg.solve(A, scipy.linalg.expm(A) - np.eye(len(A))),
    ),
    "mixed": (
        lambda: 2 * fn.resolvent(1j) + fn.exp(1.0),
        lambda A: 2 * np.linalg.inv(A - 1j * np.eye(len(A))) + scipy.linalg.expm(A),
    ),
}


def stored(matrix, real):
    return np.asarray(matrix).astype(np.result_type(real, 1j) if np.iscomplexobj(matrix) else real)


def from_dense(build, matrix, real):
    matrix = stored(matrix, real)
    return build(matrix), matrix


def constant_band(real):
    column = stored([4, -1, 0.25], real)
    return jd.Banded.toeplitz(column, N), toeplitz(column, N)


def two_factors(real):
    factors = [stored(random_band(n, n, 1, diagonal=(2, 3)), real) for n in (4, N // 4)]
    exact = kronecker_sum(*(factor.astype(float) for factor in factors))
    return jd.KroneckerSum(*map(jd.Banded.from_matrix, factors)), exact


def stencil(periodic, real):
    coefficients = {(0, 0): real(5), (1, 0): real(-1), (0, 1): real(-0.5)}
    grid = 6, N // 6
    return jd.Stencil(coefficients, grid, periodic), dense_stencil(coefficients, grid, periodic)


def band(matrix):
    return functools.partial(from_dense, jd.Banded.from_matrix, matrix)


OPERATORS = {
    "toeplitz": constant_band,
    "band": band(random_band(0, N, 2)),
    "complex band": band(random_band(1, N, 1, complex_entries=True)),
    "sum": two_factors,
    "stencil": functools.partial(stencil, False),
    "torus": functools.partial(stencil, True),
    "graph": functools.partial(from_dense, scipy.sparse.csr_array, random_graph(2, N)),
    "dimers": band(toeplitz([0, -1], N) + np.diag(np.resize([1, -1], N))),
    "laplacian": band(path_laplacian(8)),
    "drift": functools.partial(
        from_dense, jd.NonHermitian, np.eye(N, k=-1) - 2 * np.eye(N) + np.eye(N, k=1) / 4
    ),
    "uneven": functools.partial(from_dense, jd.NonHermitian, [[-1, 128], [1 / 1024, -2]]),
}


def lengths(x):
    return np.linalg.norm(x, axis=-1)


def largest(x):
    return abs(x).max()


def operand(n):
    return (np.arange(2 * n) % 7 / 8 - 0.25).reshape(n, 2)


# Each verb's call, the same part of a dense f(A), and the norm in which its error is stated.
VERBS = {
    "column": (lambda f, A, _, **k: jd.column(f, A, 1, **k), lambda F: F[:, 1], lengths),
    "columns": (lambda f, A, _, **k: jd.column(f, A, [1, 0], **k), lambda F: F.T[[1, 0]], lengths),
    "apply": (
        lambda f, A, real, **k: jd.apply(f, A, operand(A.shape[0]).astype(real), **k),
        lambda F: F @ operand(len(F)),
        lambda x: lengths(x.T),
    ),
    "entry": (
        lambda f, A, _, **k: jd.entry(f, A, [0, 1, 1], [1, 1, 0], **k),
        lambda F: F[[0, 1, 1], [1, 1, 0]],
        abs,
    ),
    "own entries": (
        lambda f, A, _, **k: jd.entry(f, A, [0, 1], [0, 1], **k),
        lambda F: F.diagonal()[:2],
        abs,
    ),
    "truncate": (
        lambda f, A, _, **k: jd.truncate(f, A, **k),
        lambda F: F,
        lambda x: np.linalg.norm(x, 2),
    ),
    "diagonal": (lambda f, A, _, **k: jd.diagonal(f, A, **k), np.diagonal, largest),
    "trace": (lambda f, A, _, **k: jd.trace(f, A, **k), np.trace, abs),
}
TIMES = [0.0, 0.5, 2.0]


def values_of(result):
    value = result.value
    return np.asarray(value if isinstance(value, jax.Array) else value.to_scipy().toarray())


def in_numpy(call):
    with compilations() as programs:
        result = call()
    assert not programs
    return result


def compiled(call):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "_can_run_on_host", lambda _: False)
        return call()


def checked(run, precision, verb, operator, function, **options):
    """Return the verb's result, if LAPACK's lies within its error, and that error is small.

    A tolerance that is named gets a value that suits the precision.
    """
    double, real = PRECISIONS[precision]
    call, part, norm = VERBS[verb]
    make_f, exact_f = function
    small = 1e-8 if real is np.float64 else 1e-2
    options |= {name: small for name in ("tol", "rtol") if name in options}
    with jax.enable_x64(double):
        A, dense = in_numpy(lambda: OPERATORS[operator](real))
        f = in_numpy(make_f)
        result = run(lambda: call(f, A, real, **options))
    dense = dense.astype(np.result_type(dense, float))
    is_hermitian = (dense == dense.conj().T).all()
    whole = dense_function(exact_f, dense) if is_hermitian else exact_f(dense)
    exact = part(whole)
    assert isinstance(result.error, jax.Array) and result.error.dtype == real
    assert np.finfo(result.value.dtype).dtype == real
    error = np.asarray(result.error)
    of_lapack = len(dense) * np.finfo(float).eps * np.maximum(norm(exact), largest(whole))
    assert np.all(norm(values_of(result) - exact) <= error + of_lapack)
    most = 1 if "degree" in options or "radius" in options else small
    assert np.all(error <= most * np.maximum(norm(exact), 1))
    return result


def assert_alike(plain, program, factor=1.1):
    assert type(plain.value) is type(program.value) and plain.value.dtype == program.value.dtype
    assert jax.typeof(plain.error) == jax.typeof(program.error)
    first, second = values_of(plain), values_of(program)
    rounding = 128 * np.finfo(first.dtype).eps * largest(second)
    assert first.shape == second.shape and largest(first - second) <= rounding
    errors = np.asarray(plain.error), np.asarray(program.error)
    assert np.all(errors[0] <= factor * errors[1]) and np.all(errors[1] <= factor * errors[0])


def in_turn(*columns):
    """Each row in every precision. One precision of each is quick, and they take turns."""
    return [
        quick_if(k % len(PRECISIONS) == turn, precision, *row)
        for k, row in enumerate(zip(*columns, strict=True))
        for turn, precision in enumerate(PRECISIONS)
    ]


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_built_and_evaluated(name, precision):
    double, real = PRECISIONS[precision]
    make_f, exact_f = FUNCTIONS[name]
    x = np.array([0.5, 3.75], real)
    with jax.enable_x64(double):
        values = in_numpy(lambda: make_f()(x))
    assert isinstance(values, jax.Array) and np.finfo(values.dtype).dtype == real
    np.testing.assert_allclose(values, exact_f(x.astype(float)), rtol=64 * np.finfo(real).eps)


@pytest.mark.parametrize("route", ["polynomial", "eigen"])
@pytest.mark.parametrize(("precision", "name"), in_turn(FUNCTIONS))
def test_every_function(name, precision, route, only_route):
    only_route(route)
    checked(in_numpy, precision, "entry", "complex band", FUNCTIONS[name], tol=...)


@pytest.mark.parametrize(
    ("precision", "name"), in_turn(["inverse root", "log", "inverse", "resolvent", "fermi_dirac"])
)
def test_solves(name, precision):
    checked(in_numpy, precision, "apply", "graph", FUNCTIONS[name], method="rational")


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize(("precision", "operator"), in_turn(list(OPERATORS)[:7]))
def test_every_verb_on_every_operator(operator, precision, verb, only_route):
    only_route("polynomial")
    checked(in_numpy, precision, verb, operator, FUNCTIONS["heat"], tol=...)


@pytest.mark.parametrize("operator", ["toeplitz", quick_if(False, "sum"), "graph"])
@pytest.mark.parametrize(
    ("precision", "verb", "options"),
    in_turn(
        ["column", "columns", "apply", "own entries", "truncate", "truncate", "trace", "diagonal"],
        [
            {},
            {"method": "lanczos", "rtol": ...},
            {"method": "chebyshev", "rtol": ...},
            {"degree": 9},
            {"degree": 9},
            {"radius": 12},
            {"degree": 9},
            {"rtol": ...},
        ],
    ),
)
def test_keywords(operator, precision, verb, options):
    checked(in_numpy, precision, verb, operator, FUNCTIONS["propagator"], **options)


@pytest.mark.parametrize(("precision", "name"), in_turn(ACROSS_A_GAP))
def test_across_a_gap(name, precision):
    checked(in_numpy, precision, "column", "dimers", ACROSS_A_GAP[name], method="chebyshev")


@pytest.mark.parametrize("verb", ["apply", "diagonal"])
@pytest.mark.parametrize(("precision", "name"), in_turn(ON_RANGE))
def test_on_a_range(name, precision, verb):
    checked(in_numpy, precision, verb, "laplacian", ON_RANGE[name])


@pytest.mark.parametrize("operator", ["drift", "uneven"])
@pytest.mark.parametrize(("precision", "name"), in_turn(WITHOUT_SYMMETRY))
def test_without_symmetry(name, precision, operator):
    checked(in_numpy, precision, "columns", operator, WITHOUT_SYMMETRY[name])


def test_a_degree_without_symmetry_or_signs():
    checked(in_numpy, "64", "column", "drift", WITHOUT_SYMMETRY["propagator"], degree=12)


def test_many_columns_of_a_long_band_each_take_a_window():
    n, js = 40_000, np.array([3, 20_000])
    A = jd.Banded.toeplitz([4.0, -1.0], n)
    steps = abs(np.arange(n) - js[:, None]), np.arange(n) + js[:, None] + 2
    exact = np.exp(-4) * np.subtract(*(scipy.special.iv(np.minimum(k, 99), 2.0) for k in steps))
    value, error = in_numpy(lambda: jd.column(fn.exp(-1.0), A, js, tol=1e-9))
    assert (lengths(np.asarray(value) - exact) <= error).all() and error.max() <= 1e-9
    value, error = in_numpy(lambda: jd.entry(fn.exp(-1.0), A, js + 2, js, tol=1e-9))
    assert (abs(value - exact[[0, 1], js + 2]) <= error).all() and error.max() <= 1e-9


def test_long_work_is_compiled(monkeypatch):
    A = jd.Banded.toeplitz([4.0, -1.0], 37)
    monkeypatch.setattr(costs, "LONGEST_ON_HOST", 100 * costs.HOST_STEP)
    in_numpy(lambda: jd.apply(fn.cos(1.0), A, np.ones(37), degree=20))
    with compilations() as programs:
        jd.apply(fn.cos(1.0), A, np.ones(37), degree=200)
    assert programs == ["jit(iterate_product)"]


def heat_columns(run, precision, operator, method=None):
    double, real = PRECISIONS[precision]
    with jax.enable_x64(double):
        A, dense = OPERATORS[operator](real)
        result = run(lambda: jd.expm_columns(A, TIMES, [0, 5], method=method))
    exact = [scipy.linalg.expm(-tau * dense.astype(complex)).T[[0, 5]] for tau in TIMES]
    error = np.asarray(result.error)
    assert error.dtype == real and np.all(lengths(values_of(result) - exact) <= error + 1e-15)
    assert np.all(error <= np.finfo(real).eps ** 0.5 * 10 * np.maximum(lengths(exact), 1))
    return result


@pytest.mark.parametrize(
    ("precision", "operator", "method"),
    in_turn(["band", "sum", "torus", "drift", "graph"], [None, None, None, None, "lanczos"]),
)
def test_expm_columns(precision, operator, method):
    heat_columns(in_numpy, precision, operator, method)


def spectral_facts(run, precision, operator):
    """Return the spectrum, a gap and a degree, if LAPACK's eigenvalues bear out the first two."""
    double, real = PRECISIONS[precision]
    with jax.enable_x64(double):
        A, dense = OPERATORS[operator](real)
        values = np.linalg.eigvalsh(dense.astype(complex))
        k = np.diff(values).argmax()
        point = float(values[k] + values[k + 1]) / 2
        ends, gap = run(lambda: (jd.spectrum(A), jd.gap(A, point)))
        degree = run(lambda: jd.degree(fn.resolvent(1j), A, 1e-4))
    assert all(isinstance(end, jax.Array) and end.dtype == real for end in (*ends, *gap))
    inner = np.array([values[0], -values[-1], -values[k], values[k + 1]])
    outer = np.array([*ends, *gap], float) * [1, -1, -1, 1]
    assert np.all(outer <= inner + 1e-14) and np.all(inner - outer < 1e-2)
    return outer, degree


@pytest.mark.parametrize(("precision", "operator"), in_turn(list(OPERATORS)[:8]))
def test_spectrum_gap_and_degree(precision, operator):
    spectral_facts(in_numpy, precision, operator)


@pytest.mark.parametrize("precision", ["64", quick_if(False, "32")])
def test_spectral_facts_agree_with_the_compiled(precision):
    plain, program = (spectral_facts(run, precision, "toeplitz") for run in (in_numpy, compiled))
    eps = np.finfo(PRECISIONS[precision][1]).eps
    np.testing.assert_allclose(plain[0], program[0], rtol=4 * eps)
    assert plain[1] == program[1]


# A route, a verb, an operator, a function, keywords, and the precision that is quick, if any.
AGREEMENTS = [
    ("polynomial", "columns", "toeplitz", FUNCTIONS["heat"], {"tol": ...}, "32"),
    ("polynomial", "apply", "graph", FUNCTIONS["inverse root"], {"rtol": ...}, None),
    ("polynomial", "entry", "sum", FUNCTIONS["propagator"], {"tol": ...}, None),
    ("polynomial", "own entries", "torus", FUNCTIONS["heat"], {"tol": ...}, "32 in 64"),
    ("polynomial", "truncate", "band", FUNCTIONS["heat"], {"degree": 9}, "32"),
    ("polynomial", "truncate", "graph", FUNCTIONS["sin"], {"degree": 9}, None),
    ("polynomial", "column", "band", FUNCTIONS["log"], {"method": "lanczos", "degree": 8}, None),
    ("polynomial", "column", "dimers", ACROSS_A_GAP["step"], {"tol": ...}, None),
    ("polynomial", "trace", "sum", FUNCTIONS["gaussian"], {"degree": 24}, None),
    ("eigen", "apply", "complex band", FUNCTIONS["fermi_dirac"], {}, "64"),
    ("eigen", "diagonal", "sum", FUNCTIONS["mixed"], {}, None),
    ("rational", "column", "graph", FUNCTIONS["log"], {}, None),
    ("rational", "diagonal", "laplacian", ON_RANGE["inverse"], {}, None),
    (None, "columns", "drift", WITHOUT_SYMMETRY["propagator"], {}, None),
    (None, "columns", "uneven", WITHOUT_SYMMETRY["phi1"], {}, None),
]


@pytest.mark.parametrize(
    ("precision", "route", "case", "options"),
    [
        quick_if(precision == quick, precision, route, case, options, id=f"{k}-{precision}")
        for k, (route, *case, options, quick) in enumerate(AGREEMENTS)
        for precision in PRECISIONS
    ],
)
def test_numpy_agrees_with_the_compiled_program(precision, route, case, options, only_route):
    only_route(route)
    results = (checked(run, precision, *case, **options) for run in (in_numpy, compiled))
    assert_alike(*results, factor=2 if route == "rational" else 1.1)  # a fit's error is rounding


@pytest.mark.parametrize("precision", ["32", quick_if(False, "64")])
def test_expm_columns_agrees_with_the_compiled_program(precision):
    assert_alike(*(heat_columns(run, precision, "band") for run in (in_numpy, compiled)))
