"""Seeded attempts to break the first promise. JAXDECAY_FUZZ=long runs over 20,000 cases.

Compiling is the cost, so a test fixes what shapes a program, and varies all the values.
"""

import contextlib
import functools
import itertools
import os

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.csgraph
from fuzzing import (
    BUILT_IN,
    LEAVES,
    STRUCTURES,
    Draw,
    needs_positive,
    random_function,
    random_operator,
    random_shape,
)
from oracles import Precise, random_graph

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay.routes.tolerance import OutOfReachError

LONG = os.environ.get("JAXDECAY_FUZZ") == "long"
CASES, VARIETY = (290, 4) if LONG else (15, 1)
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


class Trial:
    """One function of one operator. Each method runs a verb, and checks what it promises."""

    def __init__(self, rng, shape, structure, x64, setting):
        self.method = self.degree = setting
        self.rng, positive = rng, needs_positive(shape)
        self.A, self.precise, scale = random_operator(rng, structure, positive, x64, VARIETY)
        self.values = self.precise.values.ravel() * scale
        self.draw = Draw(rng, self.values.astype(float))
        self.f, self.exact_f = random_function(shape, self.draw)
        self.scalar, self.n = (lambda x: self.exact_f(x * scale)), self.values.size
        self.j, self.dtype = int(rng.integers(self.n)), np.float64 if x64 else np.float32

    def exact(self, js=None):
        """Columns, as rows; and the noise in them."""
        columns = self.precise.columns(self.scalar, range(self.n) if js is None else js)
        largest = max(abs(self.scalar(x)) for x in self.precise.values.ravel())
        return columns, largest * mp.mpf(10) ** (12 - self.precise.digits)

    def goal(self):
        if self.degree is not None:
            return {"degree": self.degree}
        rtol = self.draw.between(1e-8 if self.dtype == np.float64 else 1e-3, 1e-1)
        return {"rtol": rtol} if self.rng.random() < 0.7 else {}

    def covers(self, bounds):
        (exact,), noise = self.exact([self.j])
        assert all(b >= abs(entry) - noise for b, entry in zip(bounds, exact, strict=True))

    def within(self, value, exact, error, noise, norm=max):
        pairs = zip(np.ravel(value), np.ravel(exact), strict=True)
        assert norm([abs(mp.mpc(complex(v)) - e) for v, e in pairs]) <= float(error) + noise

    def surface(self):
        degree = {"degree": 31} if self.method == "krylov" else {}
        bounds = jd.bound_surface(self.f, self.A, self.j, method=self.method, **degree)
        assert bounds.dtype == self.dtype
        self.covers(np.ravel(bounds).tolist())

    def logs(self):
        logs = np.asarray(jd.log_bound(self.f, self.A, np.arange(self.n), self.j))
        self.covers([mp.exp(log) for log in logs.tolist()])

    def envelope(self):
        hops = scipy.sparse.csgraph.shortest_path(self.A.to_scipy() != 0, unweighted=True)[self.j]
        lo, hi = jd.spectrum(self.A)
        assert float(lo) <= self.values.min() and self.values.max() <= float(hi)
        self.covers(np.asarray(jd.envelope(self.f, (lo, hi), hops.astype(int))).tolist())

    def radius(self):
        (exact,), noise = self.exact([self.j])
        tol = float(abs(self.rng.choice(exact)) + noise) * 0.999
        radii = jd.radius(self.f, self.A, tol, method=str(self.rng.choice(["best", "krylov"])))
        hops = scipy.sparse.csgraph.shortest_path(self.A.to_scipy() != 0, unweighted=True)[self.j]
        assert all(abs(entry) <= tol + noise for entry in exact[hops > np.sum(radii)])

    def column(self, **options):
        value, error = jd.column(self.f, self.A, self.j, **self.goal(), **options)
        exact, noise = self.exact([self.j])
        self.within(value, exact, error, noise, mp.norm)

    def lanczos(self):
        self.column(method="lanczos")

    def rational(self):
        self.column(method="rational")

    def apply(self):
        v = (self.rng.normal(size=self.n) * self.draw.between(1e-9, 1e9)).astype(self.dtype)
        value, error = jd.apply(self.f, self.A, v, **self.goal())
        exact, noise = self.exact()
        self.within(value, v.astype(object) @ exact, error, noise * float(abs(v).sum()), mp.norm)

    def heat(self):
        value, error = jd.expm_columns(self.A, -self.f.scale, self.j, **self.goal())
        exact, noise = self.exact([self.j])
        self.within(value, exact, error, noise, mp.norm)

    def entry(self):
        found = jd.entry(self.f, self.A, np.arange(self.n), self.j, **self.goal())
        (exact,), noise = self.exact([self.j])
        for value, error, entry in zip(*map(np.asarray, found), exact, strict=True):
            self.within(value, entry, error, noise)

    def truncate(self):
        options = {"norm": [2, "max"][self.j % 2], **self.goal()}
        options |= {"radius": 2} if self.degree else {}
        value, error = jd.truncate(self.f, self.A, **options)
        exact, noise = self.exact()
        misses = value.to_scipy().toarray().astype(complex).astype(object) - exact.T
        unit = abs(misses).max() or 1
        order = (
            1
            if options.get("norm") == "max"
            else np.linalg.norm((misses / unit).astype(complex), 2)
        )
        assert unit * order * (1 - 1e-14) <= float(error) + noise or not misses.any()

    def diagonal(self):
        value, error = jd.diagonal(self.f, self.A, **self.goal())
        exact, noise = self.exact()
        self.within(value, exact.diagonal(), error, noise)

    def trace(self):
        value, error = jd.trace(self.f, self.A, **self.goal())
        values = [self.scalar(x) for x in self.precise.values.ravel()]
        self.within(value, sum(values), error, self.exact([])[1])

    def slope(self):
        """A column's derivative along a random matrix of A's pattern, by divided differences."""
        A = jax.tree.map(jnp.asarray, 1.0 * self.A)  # with nothing attached
        change = jax.tree.map(lambda x: x * self.rng.uniform(-1, 1, x.shape).astype(x.dtype), A)
        (_, error), (found, _) = jax.jvp(lambda A: jd.column(self.f, A, self.j), (A,), (change,))
        V, x = functools.reduce(np.kron, self.precise.vectors), self.values
        apart = np.array(x) * (1 + mp.mpf(10) ** -25)
        at, beside = (np.array([self.exact_f(y) for y in ys]) for ys in (x, apart))
        differences = (at[:, None] - beside) / (x[:, None] - apart)
        E, adjoint = change.to_scipy().toarray().astype(object), np.vectorize(mp.conj)(V).T
        exact = V @ (differences * (adjoint @ E @ V)) @ adjoint[:, self.j]
        # The value's own relative error, or the precision, times the size of any derivative.
        size = abs(differences).max() + abs(at).max() / abs(x).max()
        share = max(float(error) / abs(at).max(), np.finfo(self.dtype).eps)
        allowed = 1e4 * share * size * np.linalg.norm(E.astype(complex), 2)
        self.within(found, exact, allowed, np.finfo(self.dtype).tiny ** 0.9, mp.norm)


def programs():
    """A shape of function, a structure, a verb with its method or its degree, and the precision."""
    if not LONG:
        yield "phi1", "kronecker", ("surface", "best"), True
        yield "inverse root", "tridiagonal", ("surface", "best"), False
        yield "exp", "graph", ("column", 12), False
        yield "inverse", "tridiagonal", ("diagonal", None), True
        yield "inverse", "tridiagonal", ("slope", None), True
        return
    rng, best = np.random.default_rng(2015), ("surface", "best")
    fixed = zip(itertools.cycle(AT_A_DEGREE), itertools.cycle([3, 7, 15, 31, 24]))
    methods = sorted({method for leaf in LEAVES.values() for method in leaf.methods.split()})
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
        for method in [*methods[x64::2], "agmon", "krylov"]:
            served = [name for name in BUILT_IN if method in LEAVES[name].methods.split()]
            fitting = {"agmon": [0, 1, 3], "scaled": [0, 1, 2], "cauchy-schwarz": [3]}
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
    for k, shape in enumerate(DIFFERENTIATED):
        yield shape, STRUCTURES[k % 4], ("slope", None), k % 3 > 0


@pytest.mark.parametrize(("seed", "program"), list(enumerate(programs())), ids=str)
def test_no_certificate_is_false(seed, program, spare_mappings, record_property):
    shape, structure, (verb, setting), x64 = program
    answered, refusals = 0, []
    # Every second float32 matrix gets parameters in float64.
    with jax.enable_x64(x64 or seed % 4 > 1):
        for case in range(CASES if shape in BUILT_IN else CASES // 6):
            trial = Trial(np.random.default_rng([seed, case]), shape, structure, x64, setting)
            try:
                with mp.workdps(trial.precise.digits):
                    getattr(trial, verb)()
                answered += 1
            except ValueError as refusal:
                assert is_the_librarys(refusal), refusal
                refusals.append(str(refusal))
            except AssertionError as failure:
                raise AssertionError(f"case {case}: {trial.f!r} on {trial.A!r}") from failure
            spare_mappings()
    record_property(f"answered in float{64 if x64 else 32}", answered)
    record_property("refused", len(refusals))
    # Some shapes are there to be refused; a plain function must be served.
    if shape in BUILT_IN:
        assert answered >= CASES / 5, refusals[0]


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
def test_no_certificate_is_false_on_a_range(name, spare_mappings, record_property):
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
        spare_mappings()
    record_property("answered on a range", answered)
    assert answered >= 2 * CASES


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_certificate_of_conjugate_gradients_is_false(dtype, always_iterate, spare_mappings):
    """They are cut short too, since only the residual may be trusted."""
    for case in range(CASES):
        trial = Trial(np.random.default_rng(case), "log", "graph", dtype == np.float64, None)
        trial.f, scale = fn.inverse(), trial.values[0] / trial.precise.values.ravel()[0]
        trial.scalar, trial.goal = (lambda x, scale=scale: 1 / (x * scale)), dict
        always_iterate(most=[3, 12, 1000][case % 3])
        with mp.workdps(trial.precise.digits), contextlib.suppress(OutOfReachError):
            trial.rational()
            trial.apply()
        spare_mappings()
    assert always_iterate.solves >= CASES
