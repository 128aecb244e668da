"""Seeded attempts to break the first promise. JAXDECAY_FUZZ=long runs over 20,000 cases.

These use mpmath, so they see the tiniest entries. A test fixes what would shape a program, and
varies all the values.
"""

import collections
import itertools

import jax
import mpmath as mp
import numpy as np
import pytest
import scipy.optimize
from fuzzing.functions import BUILT_IN, LEAVES, random_shape
from fuzzing.operators import STENCILS, STRUCTURES
from fuzzing.running import GaveNaN
from fuzzing.trials import CASES, LONG, Trial
from oracles import Precise, quick_if, random_graph

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay.values.tolerance import OutOfReachError

# The share of its cases that a built-in function must answer, in float64 and otherwise.
LEAST_ANSWERED = {True: 0.8, False: 0.6}
COMPOSITIONS = 4  # in each precision
# With a tolerance the library chooses the route. Only these are quick to compile at every degree.
CHOSEN = {
    "exp": ["truncate", "apply"],
    "inverse": ["diagonal", "entry"],
    "log": ["trace", "rational"],
    "resolvent": ["rational", "truncate"],
    "pole in a gap": ["apply", "trace"],
    "step": ["truncate", "diagonal"],
}
DIFFERENTIATED = ["exp", "wave", "sin", "log", "power", "step", "pole in a gap", "gaussian"]
AT_A_DEGREE = ["column", "entry", "truncate", "apply", "diagonal", "trace"]


def programs():
    """A shape of function, a structure, a verb with its method or its degree, and the precision."""
    if not LONG:
        yield "phi1", "kronecker", ("surface", "a-priori"), True
        yield "inverse root", "tridiagonal", ("surface", "best"), False
        yield "power", "wide", ("logs", "a-priori"), False
        yield "exp", "five-point", ("tail", ("a-priori", np.inf)), True
        yield "inverse root", "graph", ("entry", None), False
        yield "exp", "graph", ("column", 12), False
        yield "inverse", "tridiagonal", ("diagonal", None), True
        return
    rng, best = np.random.default_rng(2015), ("surface", "a-priori")
    fixed = zip(itertools.cycle(AT_A_DEGREE), itertools.cycle([3, 7, 15, 31, 24]))
    methods = sorted({method for leaf in LEAVES.values() for method in leaf.methods.split()})
    methods = [method for method in methods if method not in ("pivots", "symbol")]
    for x64 in (True, False):

        def anywhere(shape, verb, x64=x64):
            return shape, str(rng.choice(STRUCTURES)), verb, x64

        composed = [random_shape(rng, 3) for _ in range(COMPOSITIONS)]
        for k, shape in enumerate([*BUILT_IN, *composed]):
            yield anywhere(shape, best if k % 2 == x64 else next(fixed))
        for shape in [name for name in LEAVES if name not in BUILT_IN][x64::2]:
            yield shape, "tridiagonal", ("column", 24) if "powers" in shape else best, x64
        for shape, verbs in CHOSEN.items():
            yield anywhere(shape, (verbs[x64], None))
        for method in [*methods[x64::2], "agmon", "walk", "krylov"]:
            served = [name for name in BUILT_IN if method in LEAVES[name].methods.split()]
            fitting = {
                "agmon": [0, 1, 3],
                "walk": [0, 1, 3],
                "scaled": [0, 1, 2],
                "cauchy-schwarz": [3],
            }
            structure = STRUCTURES[rng.choice(fitting.get(method, 4))]
            yield str(rng.choice(served)), structure, ("surface", method), x64
        yield anywhere("fermi_dirac", ("envelope" if x64 else "logs", None))
        yield anywhere("exp", ("radius", None))
        yield "wave", "kronecker", ("heat", 15), x64
        yield "step" if x64 else "pole in a gap", "wide", best, x64
    yield "phi1", "kronecker", best, True
    yield "resolvent", "tridiagonal", ("lanczos", 5), True
    yield "inverse", "kronecker", ("column", None), False
    yield ("*", "power", "inverse"), "tridiagonal", best, True
    yield ("complex shift", "own gamma"), "tridiagonal", ("column", 24), True
    yield ("complex shift", "fermi_dirac"), "graph", best, False
    for k, shape in enumerate(["exp", "power", "resolvent", "phi1", "step", "inverse"]):
        yield shape, STRUCTURES[-1 - k % 4], ("tail", ("a-priori", 2)), k % 2 == 0
    for k, shape in enumerate(DIFFERENTIATED):
        yield shape, STRUCTURES[k % 4], ("slope", None), k % 3 > 0
    for k, (structure, shape) in enumerate(itertools.product(STENCILS, ["exp", "power", "wave"])):
        yield shape, structure, best, k % 2 == 0
    everywhere = itertools.cycle([*STRUCTURES, *STENCILS])
    for k, (shape, structure) in enumerate(zip(BUILT_IN, everywhere, strict=False)):
        yield shape, structure, ("surface", "best"), k % 2 == 0
    for k, shape in enumerate(["exp", "inverse", "power", "resolvent", "log", "cos"]):
        method, norm = ["best", "a-priori"][k % 2], [np.inf, 2, "max"][k % 3]
        yield shape, next(everywhere), ("tail", (method, norm)), k > 1
    for k, shape in enumerate(["inverse root", "log", "log1p_ratio"]):
        yield shape, "tridiagonal", ("logs", "pivots"), k == 1


def attempts(seed, program, mode, record_property):
    """Run a program's cases. Some shapes are there to be refused; a built-in one must be served."""
    shape, structure, (verb, setting), x64 = program
    answered, refusals = 0, []
    # Every second float32 matrix gets parameters in float64.
    with jax.enable_x64(x64 or seed % 4 > 1):
        for case in range(CASES if shape in BUILT_IN else CASES // 6):
            trial = Trial(np.random.default_rng([seed, case]), shape, structure, x64, setting, mode)
            try:
                with mp.workdps(trial.precise.digits):
                    getattr(trial, verb)()
                answered += 1
            except GaveNaN:
                refusals.append(f"case {case} gave NaN: {trial.f!r} on {trial.A!r}")
            except ValueError as refusal:
                assert is_the_librarys(refusal), refusal
                refusals.append(str(refusal))
            except AssertionError as failure:
                raise AssertionError(f"case {case}: {trial.f!r} on {trial.A!r}") from failure
    record_property(f"answered in float{64 if x64 else 32}", answered)
    record_property("refused", len(refusals))
    if shape in BUILT_IN:
        assert answered >= LEAST_ANSWERED[x64] * CASES, (answered, refusals[:3])


@pytest.mark.parametrize(("seed", "program"), list(enumerate(programs())), ids=str)
def test_no_certificate_is_false(seed, program, record_property):
    attempts(seed, program, "plain", record_property)


TRACED = [
    ("inverse", "tridiagonal", ("diagonal", None), False, "vmap"),
    ("inverse", "graph", ("entry", None), True, "jit"),
    ("inverse", "kronecker", ("logs", None), False, "vmap"),
    ("inverse root", "wide", ("surface", "best"), True, "vmap"),
    ("inverse root", "tridiagonal", ("column", None), False, "jit"),
    ("exp", "kronecker", ("surface", "best"), False, "jit"),
    ("exp", "graph", ("apply", None), False, "vmap"),
    ("exp", "tridiagonal", ("truncate", 15), True, "vmap"),
    ("wave", "wide", ("column", None), True, "vmap"),
    ("log", "graph", ("trace", None), False, "vmap"),
    ("log", "kronecker", ("trace", None), True, "jit"),
    ("power", "tridiagonal", ("lanczos", 5), False, "vmap"),
    ("resolvent", "wide", ("apply", None), False, "jit"),
    ("resolvent", "tridiagonal", ("diagonal", None), True, "vmap"),
    ("pole in a gap", "tridiagonal", ("logs", None), True, "vmap"),
    ("fermi_dirac", "graph", ("diagonal", 31), False, "jit"),
    ("step", "wide", ("column", 31), True, "jit"),
    ("phi1", "wide", ("surface", "walk"), False, "vmap"),
    ("inverse root", "kronecker", ("tail", None), False, "jit"),
    ("exp", "graph", ("tail", None), True, "vmap"),
    ("inverse root", "five-point", ("surface", "best"), False, "vmap"),
    ("exp", "five-point", ("surface", "best"), True, "jit"),
    ("phi1", "five-point", ("surface", "agmon"), True, "plain"),
    ("exp", "nine-point", ("surface", "best"), True, "plain"),
    ("inverse", "cylinder", ("logs", None), True, "plain"),
    ("exp", "cylinder", ("tail", None), False, "jit"),
    ("power", "nine-point", ("tail", None), True, "plain"),
    ("exp", "five-point", ("radius", None), True, "plain"),
    ("inverse root", "nine-point", ("radius", None), True, "plain"),
    ("wave", "cylinder", ("apply", None), False, "vmap"),
    ("log", "nine-point", ("trace", None), True, "jit"),
    ("exp", "cylinder", ("slope", None), True, "plain"),
    ("inverse", "kronecker", ("logs", "a-priori"), False, "vmap"),
    ("inverse root", "wide", ("surface", "a-priori"), True, "vmap"),
    ("exp", "five-point", ("surface", "a-priori"), False, "jit"),
    ("inverse", "tridiagonal", ("surface", "best"), False, "vmap"),
    ("inverse root", "tridiagonal", ("surface", "pivots"), True, "jit"),
    ("inverse root", "kronecker", ("tail", ("a-priori", np.inf)), False, "jit"),
    ("inverse", "nine-point", ("tail", ("best", np.inf)), True, "vmap"),
]


@pytest.mark.parametrize(
    ("seed", "program"), [quick_if(k == 0, k, row) for k, row in enumerate(TRACED)], ids=str
)
def test_no_traced_certificate_is_false(seed, program, record_property):
    attempts(seed, program[:-1], program[-1], record_property)


def is_the_librarys(error):
    last = error.__traceback__
    while last.tb_next:
        last = last.tb_next
    return last.tb_frame.f_globals["__name__"].startswith("jaxdecay")


def attaining_matrix(scalar, lo, hi, d):
    """The Jacobi matrix whose corner entry is the error of the best polynomial of degree d − 1."""
    points = [lo + (hi - lo) * mp.sin(mp.pi * k / (2 * d)) ** 2 for k in range(d + 1)]
    for _ in range(7):  # Remez's exchange
        system = mp.matrix([[x**k for k in range(d)] + [(-1) ** i] for i, x in enumerate(points)])
        solution = list(mp.lu_solve(system, [scalar(x) for x in points]))

        def error(x, solution=solution):
            return scalar(x) - sum(c * x**k for k, c in enumerate(solution[:d]))

        def root(g, bracket):
            return mp.mpf(
                scipy.optimize.brentq(lambda t: float(g(mp.mpf(t))), *bracket, xtol=1e-14)
            )

        zeros = [root(error, pair) for pair in itertools.pairwise(points)]
        points = [
            lo,
            *(root(lambda x: mp.diff(error, x), pair) for pair in itertools.pairwise(zeros)),
            hi,
        ]
    weights = [1 / abs(mp.fprod(x - y for y in points if y != x)) for x in points]
    current, previous, beta = np.array([mp.sqrt(w / sum(weights)) for w in weights]), 0, 0
    matrix = np.zeros((d + 2, d + 2))
    for k in range(d + 1):  # Lanczos on the diagonal matrix of the points
        matrix[k, k] = alpha = np.sum(current**2 * points)
        following = (np.array(points) - alpha) * current - previous * beta
        matrix[k, k + 1] = matrix[k + 1, k] = beta = mp.norm(following)
        current, previous = following / (beta or 1), current
    return matrix[:-1, :-1]


@pytest.mark.parametrize("d", [1, 2, 5])
def test_matrices_that_attain_the_limit(d):
    cases = [
        (fn.inverse(), lambda x: 1 / x, 1 + 1e-9),
        (fn.power(-0.5), lambda x: x**-0.5, 1.05),
        (fn.exp(-4.0), lambda x: mp.exp(-4 * x), 3),
    ]
    for f, scalar, most in cases:
        for lo in np.geomspace(0.05, 2, 12 if LONG else 2):
            with mp.workdps(40):
                matrix = attaining_matrix(scalar, mp.mpf(lo), mp.mpf(lo + 4), d)
            for dtype in (np.float64, np.float32):
                precise = Precise(matrix.astype(dtype))
                # The tightest interval that floats allow leaves rounding no room to hide.
                ends = np.nextafter(
                    precise.values[[0, -1]].astype(float).astype(dtype), dtype([0, 9])
                )
                ratio = float(jd.envelope(f, ends, d)) / abs(precise.column(scalar, 0)[d])
                assert 1 <= ratio <= most * (1 if dtype == np.float64 else 1.001)


@pytest.mark.parametrize(
    "name", ["inverse", *(pytest.param(n, marks=pytest.mark.slow) for n in ("log", "inverse root"))]
)
def test_no_certificate_is_false_on_a_range(name, record_property):
    """Laplacians of random components, with weights over many orders, in both precisions."""
    leaf, n, answered = LEAVES[name], 12, 0
    parameters = leaf.parameters(None, None)
    f, marks = leaf.build(*parameters).on_range(), np.tril(random_graph(0, n) != 0, -1)
    for case in range(CASES):
        rng, dtype = np.random.default_rng(case), (np.float64, np.float32)[case % 2]
        weights = marks * (rng.random((n, n)) < rng.uniform(0.3, 1.5))
        weights = weights * 2.0 ** (
            rng.integers(rng.integers(1, 16), size=(n, n)) + rng.integers(-30, 30)
        )
        matrix = np.diag((weights + weights.T).sum(axis=0)) - weights - weights.T
        precise, A = Precise(matrix), jd.Banded.from_matrix(matrix.astype(dtype), bandwidth=n - 1)
        exact = precise.columns(lambda x: leaf.exact(*parameters, x) if x > 1e-35 else 0, range(n))
        exact, v = exact.astype(float), rng.normal(size=n).astype(dtype)
        for verb, extra, truth, norm in [
            (jd.apply, (v,), exact @ v, np.linalg.norm),
            (jd.diagonal, (), exact.diagonal(), abs),
            (jd.trace, (), exact.trace(), abs),
        ]:
            try:
                value, error = map(np.asarray, verb(f, A, *extra))
            except ValueError as refusal:
                assert is_the_librarys(refusal) and dtype == np.float32, refusal
                continue
            assert np.all(norm(value - truth) <= error + 1e-40), (case, verb)
            answered += 1
    record_property("answered on a range", answered)
    assert answered >= 2 * CASES


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_certificate_of_conjugate_gradients_is_false(dtype, always_iterate):
    """They are cut short too, since only the residual may be trusted."""
    answered = collections.Counter()
    for case in range(CASES):
        trial = Trial(np.random.default_rng(case), "log", "graph", dtype == np.float64, None)
        trial.f, scale = fn.inverse(), trial.values[0] / trial.precise.values.ravel()[0]
        trial.scalar, trial.goal = (lambda x, scale=scale: 1 / (x * scale)), dict
        always_iterate(most=(most := [3, 12, 1000][case % 3]))
        try:
            with mp.workdps(trial.precise.digits):
                trial.rational()
                trial.apply()
            answered[most] += 1
        except OutOfReachError:
            assert most < 1000, case
    assert answered[3] + answered[12] >= CASES / 3
    assert always_iterate.solves >= CASES
