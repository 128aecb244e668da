"""Each verb and route gives the true value and derivatives, under every transformation."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from modes import (
    COLUMN,
    FAMILIES,
    ROWS,
    STEP,
    VERBS,
    Comparisons,
    Point,
    Structure,
    central_differences,
    dense,
    points,
    true_error,
    truth,
    weighted,
)
from nonnormal import diagonals, of_matrix, precise, queue, series, zoo
from oracles import quick_if

import jaxdecay as jd
from jaxdecay import functions as fn

BAND, COMPLEX = Structure("band"), Structure("band", True)
SPARSE, KRONECKER = Structure("sparse"), Structure("kronecker")
DISSECTED, COMPLEX_DISSECTED = Structure("dissected"), Structure("dissected", True)
LAPLACIAN = Structure("laplacian")
STENCIL, COMPLEX_STENCIL = Structure("stencil"), Structure("stencil", True)
# The keywords that lead to each route.
ROUTES = {
    "degree": {"degree": 63},
    "lanczos": {"degree": 16, "method": "lanczos"},
    "full lanczos": {"degree": 17, "method": "lanczos"},
    "poles": {"method": "rational"},
    "solves": {},
    "iterations": {},
    "terms": {"tol": 1e-10, "method": "chebyshev"},
    "relative": {"rtol": 1e-11, "method": "chebyshev"},
    "radius": {"tol": 1e-10, "radius": 17},
    "polynomial": {"tol": 1e-10},
    "eigen": {"tol": 1e-6},
    "sampled": {
        "key": jax.random.key(0),
        "probes": 18,
    },  # a colour for each row, so nothing is random
}
TABLE = [
    ("column", "degree", "power", BAND),
    ("column", "degree", "wave", COMPLEX),
    ("column", "lanczos", "exp", BAND),
    ("column", "full lanczos", "inverse", BAND),
    ("column", "poles", "multiple", BAND),
    ("column", "solves", "temperature", BAND),
    ("column", "terms", "sin", BAND),
    ("column", "eigen", "sin", BAND),
    ("apply", "degree", "log", KRONECKER),
    ("apply", "solves", "resolvent", COMPLEX),
    ("apply", "solves", "potential", SPARSE),
    ("apply", "terms", "multiple", SPARSE),
    ("apply", "relative", "log", BAND),
    ("apply", "solves", "indefinite", COMPLEX_DISSECTED),
    ("apply", "eigen", "power", COMPLEX),
    ("apply", "eigen", "log", Structure("kronecker", True)),
    ("expm_columns", "degree", "exp", KRONECKER),
    ("expm_columns", "lanczos", "wave", COMPLEX),
    ("expm_columns", "terms", "exp", BAND),
    ("expm_columns", "terms", "wave", COMPLEX),
    ("on pattern", "solves", "indefinite", COMPLEX_DISSECTED),
    ("on pattern", "solves", "multiple", SPARSE),
    ("entry", "degree", "sin", SPARSE),
    ("entry", "solves", "inverse", COMPLEX),
    ("entry", "polynomial", "wave", COMPLEX),
    ("entry", "eigen", "temperature", KRONECKER),
    ("diagonal", "degree", "multiple", BAND),
    ("diagonal", "degree", "wave", Structure("kronecker", True)),
    ("diagonal", "solves", "inverse", SPARSE),
    ("diagonal", "polynomial", "power", BAND),
    ("diagonal", "eigen", "resolvent", COMPLEX),
    ("diagonal", "eigen", "sin", KRONECKER),
    ("diagonal", "solves", "indefinite", COMPLEX),
    ("diagonal", "solves", "resolvent", DISSECTED),
    ("trace", "solves", "log", COMPLEX_DISSECTED),
    ("trace", "eigen", "power", Structure("kronecker", True)),
    ("apply", "iterations", "inverse", COMPLEX_DISSECTED),
    ("apply", "solves", "on range", LAPLACIAN),
    ("column", "terms", "root on range", LAPLACIAN),
    ("on pattern", "solves", "on range", LAPLACIAN),
    ("diagonal", "eigen", "root on range", LAPLACIAN),
    ("truncate", "radius", "exp", BAND),
    ("trace", "degree", "log", BAND),
    ("trace", "degree", "log", KRONECKER),
    ("trace", "solves", "log", BAND),
    ("trace", "solves", "multiple", KRONECKER),
    ("trace", "polynomial", "sin", KRONECKER),
    ("trace", "eigen", "log", BAND),
    ("truncate", "degree", "wave", COMPLEX),
    ("truncate", "degree", "log", KRONECKER),
    ("truncate", "polynomial", "power", BAND),
    ("truncate", "polynomial", "multiple", SPARSE),
    ("apply", "terms", "wave", COMPLEX_STENCIL),
    ("trace", "solves", "log", STENCIL),
    ("trace", "sampled", "sin", COMPLEX),
    ("diagonal", "sampled", "multiple", SPARSE),
]
QUICK = [
    ("trace", "solves", "log", BAND),
]
SIZED = ("multiple", "power")  # their tolerance is traced too


def can_be_traced(verb, route, family):
    """A probed polynomial has a shape, and for vectors, eigenvectors only stand in for solves."""
    whole = verb in ("diagonal", "trace", "truncate")
    return not whole if route == "polynomial" else route != "eigen" or whole or family != "sin"


def name(value):
    if isinstance(value, Structure):
        return "complex " * value.is_complex + value.kind
    return value


@pytest.fixture
def comparisons(record_property):
    return Comparisons(record_property)


@pytest.mark.parametrize(
    ("verb", "route", "family", "structure"),
    [quick_if(row in QUICK, *row) for row in TABLE],
    ids=name,
)
def test_approximations(verb, route, family, structure, comparisons, only_route, request):
    if route in ("polynomial", "eigen"):
        only_route(route)
    if route == "solves" and verb in ("diagonal", "trace", "on pattern"):
        only_route("rational")  # a traced matrix this small would be diagonalised
    if route == "iterations":
        request.getfixturevalue("always_iterate")()
    if structure.kind == "dissected":
        request.getfixturevalue("always_dissect")

    def loss(x, base, scale, size):
        keywords = {
            k: v * size if k == "tol" and family in SIZED else v for k, v in ROUTES[route].items()
        }
        f, A = FAMILIES[family].build(x[1], scale), structure.operator(base, x[0], scale)
        value, error = VERBS[verb][1](f, A, **keywords)
        value = dense(value)
        return weighted(value * jnp.asarray(1 / size).astype(value.dtype)), (value, error)

    inputs = {
        point: (
            np.array([0.0, point.parameter]),
            structure.base(point.base),
            point.scale,
            FAMILIES[family].size(*point[1:]),
        )
        for point in points(family)
    }
    truths = {point: truth(verb, structure, family, point) for point in inputs}
    measure = functools.partial(true_error, verb, structure, family)
    comparisons.run(loss, inputs, truths, can_be_traced(verb, route, family), measure)


def differences(function):
    """The value, gradient and Hessian in (t, p) of a function of the steps in t alone."""
    with mp.workdps(60):
        before, here, after = map(function, (-1, 0, 1))
        slope, bend = (after - before) / (2 * STEP), (after + before - 2 * here) / STEP**2
        return float(here), np.array([float(slope), 0]), np.diag([float(bend), 0])


@pytest.mark.parametrize(
    ("verb", "structure"),
    [
        quick_if(False, *row)
        for row in [
            ("spectrum", COMPLEX),
            ("spectrum", KRONECKER),
            ("spectrum", DISSECTED),
            ("gap", COMPLEX_DISSECTED),
            ("gap", BAND),
            ("gap", KRONECKER),
        ]
    ],
    ids=name,
)
def test_ends(verb, structure, comparisons, request):
    if structure.kind == "dissected":
        request.getfixturevalue("always_dissect")
    values = np.sort(structure.precise("generic", 0).values.ravel())
    k = int(np.diff(values).argmax())
    middle, places = float(values[k] + values[k + 1]) / 2, [k, k + 1] if verb == "gap" else [0, -1]

    def loss(x, base, scale):
        A = structure.operator(base, x[0], scale)
        lo, hi = jd.gap(A, middle * scale) if verb == "gap" else jd.spectrum(A)
        return (lo + 2 * hi) * (1 / scale)

    exact = differences(
        lambda steps: np.sort(structure.precise("generic", steps).values.ravel())[places] @ [1, 2]
    )
    inputs = {
        Point("generic", 0.0, scale): (np.zeros(2), structure.base("generic"), scale)
        for scale in (1.0, 1e160, 1e-160)
    }
    comparisons.run(loss, inputs, dict.fromkeys(inputs, exact))


BOUNDS = {
    "log_bound": lambda f, A: jd.log_bound(f, A, ROWS, COLUMN, method="chebyshev").sum(),
    "bound_surface": lambda f, A: jnp.log(jd.bound_surface(f, A, COLUMN, method="chebyshev")).sum(),
    "envelope": lambda f, A: jnp.log(jd.envelope(f, jd.spectrum(A), ROWS)).sum(),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("verb", "family", "structure"),
    [
        ("log_bound", "inverse", BAND),
        ("bound_surface", "exp", KRONECKER),
        ("envelope", "exp", SPARSE),
        ("bound_surface", "exp", Structure("line")),
    ],
    ids=name,
)
def test_bounds(verb, family, structure, comparisons):
    """A bound's derivatives are those of the number returned, and do not depend on the scale."""

    def loss(x, base, scale):
        return BOUNDS[verb](
            FAMILIES[family].build(x[1], scale), structure.operator(base, x[0], scale)
        )

    base, p, step = structure.base("generic"), FAMILIES[family].parameters[0], 2.0**-11
    grid = np.arange(-2, 3) * step
    inputs, truths = {}, {}
    for scale in (1.0, 2.0**532, 2.0**-532):
        table = np.array([[loss(np.array([t, p + q]), base, scale) for q in grid] for t in grid])
        first, second = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / [
            [12 * step],
            [12 * step**2],
        ]
        lines, mixed = np.array([table[:, 2], table[2]]), first @ table @ first
        point = Point("generic", p, scale)
        inputs[point] = np.array([0.0, p]), base, scale
        truths[point] = (
            table[2, 2],
            lines @ first,
            np.diag(lines @ second) + mixed * (1 - np.eye(2)),
        )
    comparisons.run(loss, inputs, truths)


def test_the_truth_is_that_of_a_closed_form():
    """The trace of e^(−p(2 + tE)) has derivatives that need no eigenvalues."""
    change, size = BAND.change, np.cos(1) * np.exp(-1.4)
    value, gradient, hessian = truth("trace", BAND, "exp", Point("identity", 0.7))
    assert value == pytest.approx(18 * size)
    np.testing.assert_allclose(gradient, size * np.array([-0.7 * change.trace(), -36]))
    np.testing.assert_allclose(hessian.diagonal(), size * np.array([0.49 * (change**2).sum(), 72]))


def unsymmetric(kind):
    """A base for each point, and the change that t scales. All have one pattern."""
    rng, pattern = np.random.default_rng(0), diagonals(6, {-1: 1.0, 0: 1.0, 1: 1.0, 2: 1.0})
    random = np.round(rng.normal(size=(2, 6, 6)) * 64) / 64 * pattern
    random = random + 1j * random[::-1] if kind == "complex" else random
    bases = {
        "generic": random[0],
        "queue": queue(6),
        "jordan": diagonals(6, {0: -1.0, 1: 2.0}),
        "identity": -2 * np.eye(6),
        "zero": np.zeros((6, 6)),
    }
    return (
        {name: base.astype(random.dtype) for name, base in bases.items()},
        random[1],
        pattern != 0,
    )


WITHOUT_SYMMETRY = {
    "exp": (lambda p, s: fn.exp(p / s), lambda M, p, v: series(M, v, p)),
    "phi1": (lambda p, s: fn.phi1(p / s), lambda M, p, v: series(M, v, p, 1)),
    "multiple": (lambda p, s: p * fn.exp(1 / s), lambda M, p, v: p * series(M, v, 1)),
    "resolvent": (
        lambda p, s: s * fn.resolvent((p + 4) * s),
        lambda M, p, v: of_matrix("inverse", M - (p + 4) * np.eye(6, dtype=object)) @ v,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("verb", "family", "kind", "keywords", "is_dense"),
    [
        ("apply", "exp", "real", {"tol": 1e-10}, False),
        ("entry", "phi1", "real", {}, False),
        ("apply", "multiple", "complex", {"tol": 1e-10}, False),
        ("expm_columns", "exp", "real", {"rtol": 1e-9}, False),
        ("apply", "resolvent", "complex", {}, False),
        ("expm_columns", "exp", "complex", {}, True),
        ("entry", "phi1", "real", {}, True),
        ("apply", "resolvent", "real", {}, True),
    ],
)
def test_without_symmetry(verb, family, kind, keywords, is_dense, comparisons, request):
    if not is_dense:
        request.getfixturevalue("never_dense")
    (bases, change, pattern), (build, exact) = unsymmetric(kind), WITHOUT_SYMMETRY[family]
    places = jnp.asarray(np.argwhere(pattern))
    v = np.cos(np.arange(6.0)) if verb == "apply" else np.eye(6)[2]
    call = {
        "apply": lambda f, A: jd.apply(f, A, v, **keywords),
        "entry": lambda f, A: jd.entry(f, A, np.arange(6), 2, **keywords),
        "expm_columns": lambda f, A: jd.expm_columns(A, -f.scale, 2, **keywords),
    }[verb]

    def loss(x, base, scale):
        t, s = (jnp.asarray(each).astype(base.dtype) for each in (x[0], scale))
        A = jd.NonHermitian(BCOO((s * (base + t * change[pattern]), places), shape=(6, 6)))
        return weighted(call(build(x[1], scale), A).value)

    def truth_at(base, p):
        def exact_loss(i, j):
            matrix = precise(bases[base]) + i * STEP * precise(change)
            found = exact(matrix, mp.mpf(p) + j * STEP, v)
            return mp.fsum(x.real * np.cos(k) + x.imag * np.sin(k) for k, x in enumerate(found, 1))

        return central_differences(exact_loss)

    every = [Point(base, 0.7) for base in bases] + [Point("generic", 0.0), Point("queue", 9.0)]
    every += [Point("generic", 0.7, scale) for scale in (1e160, 1e-160)]
    inputs = {p: (np.array([0.0, p.parameter]), bases[p.base][pattern], p.scale) for p in every}
    comparisons.run(loss, inputs, {point: truth_at(*point[:2]) for point in every})


@pytest.mark.slow
@pytest.mark.parametrize("family", ["exp", "inverse"])
def test_the_gradient_of_a_bound_without_symmetry(family):
    """It is that of the number returned, in every mode."""
    base, change = jd.NonHermitian(-queue(9) + np.eye(9)), jd.NonHermitian(zoo(9)["oscillating"])

    def loss(x):
        A = base + x[0] * change
        return jd.log_bound(FAMILIES[family].build(x[1], 1.0), A, np.array([0, 4, 8]), 3).sum()

    x, step = np.array([0.05, 0.3]), 1e-6
    compiled = jax.jit(loss)
    slopes = [(compiled(x + step * e) - compiled(x - step * e)) / (2 * step) for e in np.eye(2)]
    np.testing.assert_allclose(compiled(x), loss(x), rtol=1e-3)
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(x), slopes, rtol=1e-3)
    np.testing.assert_allclose(jax.jacfwd(loss)(x), slopes, rtol=1e-2)
