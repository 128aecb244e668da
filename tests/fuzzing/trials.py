"""One case of the fuzz: a verb is run, and its promise is checked against exact values."""

import functools
import os

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import scipy.sparse.csgraph

import jaxdecay as jd
from fuzzing.functions import Draw, needs_positive, random_function
from fuzzing.operators import random_operator
from fuzzing.running import run

LONG = os.environ.get("JAXDECAY_FUZZ") == "long"
CASES, VARIETY = (290, 4) if LONG else (15, 1)


def within_box(A, radii):
    if not isinstance(A, jd.Stencil):
        return functools.reduce(np.kron, map(within_radius, getattr(A, "factors", [A]), radii))
    offsets = [abs(np.subtract.outer(np.arange(n), np.arange(n))) for n in A.grid]
    axes = zip(offsets, A.periodic, radii, strict=True)
    return functools.reduce(np.kron, [(x <= r) | (ring & (len(x) - x <= r)) for x, ring, r in axes])


def within_radius(factor, radius):
    if isinstance(factor, jd.Banded):
        return abs(np.subtract.outer(*[np.arange(factor.shape[0])] * 2)) <= radius
    return scipy.sparse.csgraph.shortest_path(factor.to_scipy() != 0, unweighted=True) <= radius


class Trial:
    """One function of one operator. Each method runs a verb, and checks what it promises."""

    def __init__(self, rng, shape, structure, x64, setting, mode="plain"):
        self.run = functools.partial(run, mode)
        self.method = self.degree = setting
        # 1/x is a mixture of exponentials only for x > 0.
        positive = needs_positive(shape) or (shape == "inverse" and setting in ("walk", "agmon"))
        self.rng = rng
        # Under tracing, an edit that voids an attached interval gives NaN.
        self.A, self.precise, scale = random_operator(
            rng, structure, positive, x64, VARIETY, may_edit=mode == "plain"
        )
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
        bounds = self.run(jd.bound_surface, self.f, self.A, self.j, method=self.method, **degree)
        assert bounds.dtype == self.dtype
        self.covers(np.ravel(bounds).tolist())

    def logs(self):
        rows, method = np.arange(self.n), self.method or "best"
        logs = np.asarray(self.run(jd.log_bound, self.f, self.A, rows, self.j, method=method))
        self.covers([mp.exp(log) for log in logs.tolist()])

    def envelope(self):
        hops = scipy.sparse.csgraph.shortest_path(self.A.to_scipy() != 0, unweighted=True)[self.j]
        lo, hi = jd.spectrum(self.A)
        assert float(lo) <= self.values.min() and self.values.max() <= float(hi)
        self.covers(np.asarray(jd.envelope(self.f, (lo, hi), hops.astype(int))).tolist())

    def radius(self):
        (exact,), noise = self.exact([self.j])
        tol = float(abs(self.rng.choice(exact)) + noise) * 0.999
        method = str(self.rng.choice(["best", "a-priori", "krylov"]))
        radii = jd.radius(self.f, self.A, tol, method=method)
        outside = ~within_box(self.A, np.atleast_1d(radii))[self.j]
        assert all(abs(entry) <= tol + noise for entry in exact[outside])

    def tail(self):
        radii = self.rng.integers(0, 5, len(self.A.grid))
        method, order = self.method or ("best", 2)
        bound = self.run(jd.tail_bound, self.f, self.A, tuple(radii), method=method, norm=order)
        inside = within_box(self.A, radii)
        exact, noise = self.exact()
        outside = np.where(inside, 0, exact)
        unit = abs(outside).max() or 1
        norm = 1.0 * outside.any()
        if order != "max":  # `exact` holds the columns as rows
            norm = np.linalg.norm((outside.T / unit).astype(complex), order)
        assert unit * norm * (1 - 1e-14) <= float(bound) + self.n * noise

    def column(self, **options):
        value, error = self.run(jd.column, self.f, self.A, self.j, **self.goal(), **options)
        exact, noise = self.exact([self.j])
        self.within(value, exact, error, noise, mp.norm)

    def lanczos(self):
        self.column(method="lanczos")

    def rational(self):
        self.column(method="rational")

    def apply(self):
        v = (self.rng.normal(size=self.n) * self.draw.between(1e-9, 1e9)).astype(self.dtype)
        value, error = self.run(jd.apply, self.f, self.A, v, **self.goal())
        exact, noise = self.exact()
        self.within(value, v.astype(object) @ exact, error, noise * float(abs(v).sum()), mp.norm)

    def heat(self):
        value, error = jd.expm_columns(self.A, -self.f.scale, self.j, **self.goal())
        exact, noise = self.exact([self.j])
        self.within(value, exact, error, noise, mp.norm)

    def entry(self):
        found = self.run(jd.entry, self.f, self.A, np.arange(self.n), self.j, **self.goal())
        (exact,), noise = self.exact([self.j])
        for value, error, entry in zip(*map(np.asarray, found), exact, strict=True):
            self.within(value, entry, error, noise)

    def truncate(self):
        options = {"norm": [2, "max"][self.j % 2], **self.goal()}
        options |= {"radius": 2} if self.degree else {}
        value, error = self.run(jd.truncate, self.f, self.A, **options)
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
        value, error = self.run(jd.diagonal, self.f, self.A, **self.goal())
        exact, noise = self.exact()
        self.within(value, exact.diagonal(), error, noise)

    def trace(self):
        value, error = self.run(jd.trace, self.f, self.A, **self.goal())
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
