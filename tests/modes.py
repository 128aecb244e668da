"""A table of calls and of points, with values and derivatives from mpmath, and their comparison.

A call's loss is a weighted sum of its result, as a function of (t, p): the matrix is
scale · (base + t · change), and p is a parameter of f. A row fixes what shapes a program, and all
its points share that program.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
from jax import lax
from oracles import Precise, random_band, toeplitz

import jaxdecay as jd
from jaxdecay import functions as fn

N, STEP, DIGITS = 18, 2.0**-40, 60  # past 16 rows a polynomial does not give way to eigenvectors
COLUMN, ROWS, STEPS = 7, np.array([5, 7, 8]), np.array([1, 0, -1])
# Of the largest of 1 and the exact numbers, for a value, a gradient and a Hessian.
ACCURACY = 1e-9, 1e-8, 1e-5


class Family(NamedTuple):
    """f in the units of the scale s, and the parameters to try; the first is an ordinary one."""

    build: object
    exact: object
    parameters: tuple
    size: object = lambda p, s: 1.0  # of f and its derivatives, beside those at s = 1


FAMILIES = {
    "exp": Family(lambda p, s: fn.exp(-p / s), lambda p, x, s: mp.exp(-p * x / s), (0.7, 0.0)),
    "wave": Family(
        lambda p, s: fn.exp(lax.complex(0.0, -p / s)),
        lambda p, x, s: mp.exp(-1j * p * x / s),
        (0.7, 0.0),
    ),
    # At the second parameter, the eigenvalues 3, 4 and 5 all give f the value 0.
    "sin": Family(lambda p, s: fn.sin(p / s), lambda p, x, s: mp.sin(p * x / s), (0.7, np.pi, 0.0)),
    "multiple": Family(
        lambda p, s: p * fn.power(-0.5),
        lambda p, x, s: p / mp.sqrt(x),
        (0.7, 0.0, 1e-14),
        lambda p, s: s**-0.5,
    ),
    "power": Family(
        lambda p, s: fn.power(p),
        lambda p, x, s: x**p,
        (-0.9, 0.5, 1.0, 0.0),
        lambda p, s: s**p,
    ),
    "log": Family(
        lambda p, s: fn.log().shift(p * s), lambda p, x, s: mp.log(x + p * s), (0.7, 0.0, -1.0)
    ),
    "inverse": Family(
        lambda p, s: s * fn.resolvent(p * s),
        lambda p, x, s: s / (x - p * s),
        (-0.7, 0.0, 12.0),
    ),
    "indefinite": Family(
        lambda p, s: s * fn.resolvent(p * s), lambda p, x, s: s / (x - p * s), (3.53, -0.7)
    ),
    "on range": Family(
        lambda p, s: (p * s * fn.inverse()).on_range(),
        lambda p, x, s: p * s / x if x > 1e-30 * s else 0,
        (0.7, 0.0),
    ),
    "root on range": Family(
        lambda p, s: (p * s**0.5 * fn.power(-0.5)).on_range(),
        lambda p, x, s: p * mp.sqrt(s / x) if x > 1e-30 * s else 0,
        (0.7,),
    ),
    "resolvent": Family(
        lambda p, s: s * fn.resolvent(lax.complex(p * s, 2.0 * s)),
        lambda p, x, s: s / (x - (p + 2j) * s),
        (4.0, 0.0),
    ),
    "temperature": Family(
        lambda p, s: fn.fermi_dirac(4.5 * s, p / s),
        lambda p, x, s: 1 / (1 + mp.exp(p * (x / s - 4.5))),
        (1.5, 0.0),
    ),
    "potential": Family(
        lambda p, s: fn.fermi_dirac(p * s, 1.5 / s),
        lambda p, x, s: 1 / (1 + mp.exp(1.5 * (x / s - p))),
        (4.5, 0.0, -20.0),
    ),
}


def _exactly(matrix):
    """In few enough bits that a step of the differences adds without rounding."""
    return np.round(matrix * 256) / 256


def _bases(n, is_complex):
    generic = _exactly(random_band(0, n, 1, is_complex))
    twice = np.kron(np.eye(2), _exactly(random_band(1, -(-n // 2), 1, is_complex)))[:n, :n]
    return {
        "generic": generic,
        "identity": 2 * np.eye(n),
        "zero entries": np.diag(np.resize([3.0, 4.0, 5.0], n)),
        "equal eigenvalues": twice,
        "nearly the identity": 2 * np.eye(n) + toeplitz([0, 2.0**-22], n),
    }


def _laplacian(weights):
    edges = np.diag(weights, 1) + np.diag(weights, -1)
    return np.diag(edges.sum(axis=0)) - edges


class Point(NamedTuple):
    base: str
    parameter: float
    scale: float = 1.0


def points(family):
    ordinary, *special = FAMILIES[family].parameters
    return [
        *(Point(base, ordinary) for base in _bases(2, False)),
        *(Point(base, p) for p in special for base in ("generic", "zero entries")),
        *(Point("generic", ordinary, scale) for scale in (1e160, 1e-160)),
    ]


class Structure(NamedTuple):
    """The operator's kind. A Kronecker sum varies its first factor, beside a constant second."""

    kind: str
    is_complex: bool = False

    @property
    def n(self):
        return N // 3 if self.kind == "kronecker" else N

    @property
    def change(self):
        change = _exactly(random_band(2, self.n, 1, self.is_complex, (-1.0, 1.0)))
        return _laplacian(change.diagonal(-1)) if self.kind == "laplacian" else change

    def matrix(self, name):
        """A Laplacian takes its weights from the diagonal."""
        matrix = _bases(self.n, self.is_complex)[name]
        return _laplacian(matrix.diagonal()[1:]) if self.kind == "laplacian" else matrix

    def others(self):
        return [toeplitz([0.5, -0.25], 3)] * (self.kind == "kronecker")

    def bands(self, matrix):
        rows = [np.diag(matrix), np.append(np.diag(matrix, -1), 0)]
        return np.array(rows, complex if self.is_complex else float)

    def base(self, name):
        return self.bands(self.matrix(name))

    def operator(self, base, t, scale):
        t, s = (jnp.asarray(x).astype(base.dtype) for x in (t, scale))
        M = jd.Banded(s * (base + t * self.bands(self.change)))
        if self.kind == "kronecker":
            return jd.KroneckerSum(M, jd.Banded(scale * self.bands(self.others()[0]).real))
        if self.kind == "stencil":  # a path is a helix on this grid
            return jd.Stencil.from_matrix(M, (6, 3))
        if self.kind == "line":  # with no stored zeros, which count as edges only if traced
            return jd.Stencil.from_matrix(M, (N, 1))
        if self.kind == "dissected":  # stored zeros give it a pattern of its own
            M = jd.Banded(jnp.pad(M.bands, ((0, 1), (0, 0))))
        return M if self.kind in ("band", "laplacian") else jd.Sparse.from_matrix(M)

    @functools.cache  # noqa: B019
    def precise(self, base, steps):
        matrix = self.matrix(base) + steps * STEP * self.change
        return Precise(matrix, *self.others(), digits=DIGITS)

    @functools.cache  # noqa: B019
    def vectors(self, base, steps):
        with mp.workdps(DIGITS):
            return functools.reduce(np.kron, self.precise(base, steps).vectors)


VECTOR = np.cos(np.arange(N))
# What each verb takes from f(A), and how it is called.
VERBS = {
    "column": (lambda F: F[:, COLUMN], lambda f, A, **k: jd.column(f, A, COLUMN, **k)),
    "apply": (lambda F: F @ VECTOR, lambda f, A, **k: jd.apply(f, A, VECTOR, **k)),
    "expm_columns": (
        lambda F: F[:, COLUMN],
        lambda f, A, **k: jd.expm_columns(A, -f.scale, COLUMN, **k),
    ),
    "on pattern": (
        lambda F: F[ROWS, ROWS + STEPS],
        lambda f, A, **k: jd.entry(f, A, ROWS, ROWS + STEPS, **k),
    ),
    "entry": (lambda F: F[ROWS, COLUMN], lambda f, A, **k: jd.entry(f, A, ROWS, COLUMN, **k)),
    "diagonal": (np.diagonal, lambda f, A, **k: jd.diagonal(f, A, **k)),
    "trace": (np.trace, lambda f, A, **k: jd.trace(f, A, **k)),
    "truncate": (lambda F: F, lambda f, A, **k: jd.truncate(f, A, **k)),
}


def dense(value):
    return value.to_dense() if hasattr(value, "to_dense") else value


def weighted(result):
    """One real number that depends on the real and the imaginary part of every entry."""
    phases = np.arange(1.0, 1 + np.size(result)).reshape(np.shape(result))
    return (result.real * np.cos(phases) + result.imag * np.sin(phases)).sum()


@functools.cache
def _function_of(structure, base, steps, family, parameter, parameter_steps, scale):
    with mp.workdps(DIGITS):
        p, s = mp.mpf(parameter) + parameter_steps * mp.mpf(STEP), mp.mpf(scale)
        values = structure.precise(base, steps).values.ravel()
        vectors = structure.vectors(base, steps)
        at = np.array([FAMILIES[family].exact(p, s * x, s) for x in values], object)
        return (vectors * at) @ np.vectorize(mp.conj, otypes=[object])(vectors).T


def truth(verb, structure, family, point):
    """The loss, its gradient and its Hessian, by central differences of 60-digit values."""
    base, parameter, scale = point

    def loss(i, j):
        picked = np.ravel(
            VERBS[verb][0](_function_of(structure, base, i, family, parameter, j, scale))
        )
        terms = (mp.re(x) * np.cos(k) + mp.im(x) * np.sin(k) for k, x in enumerate(picked, 1))
        return mp.fsum(terms) / FAMILIES[family].size(parameter, scale)

    return central_differences(loss)


def true_error(verb, structure, family, point, value):
    """The distance of a value from the exact result, as the verb's `.error` measures it."""
    base, parameter, scale = point
    exact = VERBS[verb][0](_function_of(structure, base, 0, family, parameter, 0, scale))
    with mp.workdps(DIGITS):
        misses = np.asarray(value).astype(complex).astype(object) - exact
        # Exact values have noise too, which an error of 0 need not cover.
        noise = 1e-45 * FAMILIES[family].size(parameter, scale)
        unit = np.max(abs(misses)) or 1
        relative = np.array(misses / unit, complex)
    if verb in ("entry", "on pattern"):
        return float(unit) * abs(relative) - noise
    order = np.inf if verb == "diagonal" else 2
    return float(unit) * np.linalg.norm(np.atleast_1d(relative), order) - noise


def central_differences(loss):
    """The value, gradient and Hessian of a function of the numbers of steps in t and in p."""
    with mp.workdps(DIGITS):
        at = {
            (i, j): loss(i, j)
            for i, j in [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)]
        }
        bends = [at[1, 0] + at[-1, 0] - 2 * at[0, 0], at[0, 1] + at[0, -1] - 2 * at[0, 0]]
        mixed = (at[1, 1] + at[-1, -1] - 2 * at[0, 0] - sum(bends)) / 2
        gradient = np.array([at[1, 0] - at[-1, 0], at[0, 1] - at[0, -1]], float) / (2 * STEP)
        hessian = np.array([[bends[0], mixed], [mixed, bends[1]]], float) / STEP**2
        return float(at[0, 0]), gradient, hessian


class Comparisons:
    """Collects the misses, so that one run shows them all."""

    def __init__(self, record):
        self.count, self.misses, self.record = 0, [], record

    def check(self, mode, point, order, found, exact):
        self.count += 1
        miss = np.abs(np.asarray(found) - exact[order]).max() / max(1, np.abs(exact[order]).max())
        if not miss <= ACCURACY[order]:
            self.misses.append(f"{mode} at {tuple(point)}: off by {miss:.1e}")

    def run(self, call, inputs, truths, traced=True, true_error=None):
        """`call(x, *rest)` in every mode, for x = (t, p); `inputs` and `truths` are by point.

        The call gives a loss. If `true_error(point, value)` is given, it also gives the result.
        """
        direction = np.array([0.6, -0.8])
        both = call if true_error else lambda *inputs: (call(*inputs), None)

        def check_value(mode, point, found, result):
            self.check(mode, point, 0, found, truths[point])
            if true_error:
                self.count += 1
                if not np.all(true_error(point, result[0]) <= np.asarray(result[1])):
                    self.misses.append(f"{mode} at {tuple(point)}: the error is too small")

        gradient = jax.value_and_grad(both, has_aux=True)
        second = jax.hessian(lambda *inputs: both(*inputs)[0])
        modes = [("plain", both, gradient)]
        if traced:
            modes.append(("jit", jax.jit(both), jax.jit(gradient)))
            second = jax.jit(second)
        for k, (point, (x, *rest)) in enumerate(inputs.items()):
            exact = truths[point]
            for mode, value_of, gradient_of in modes:
                check_value(mode, point, *value_of(x, *rest))
                found, slopes = gradient_of(x, *rest)
                check_value(f"{mode} grad", point, *found)
                self.check(f"{mode} grad", point, 1, slopes, exact)
            if k < 2:
                slope = jax.jvp(lambda x, rest=rest: both(x, *rest)[0], (x,), (direction,))[1]
                self.check("jvp", point, 1, slope, (None, exact[1] @ direction))
            self.check("hessian", point, 2, second(x, *rest), exact)
        if traced:
            batch = jax.jit(jax.vmap(both))(*map(np.array, zip(*inputs.values(), strict=True)))
            for k, point in enumerate(inputs):
                check_value("vmap", point, *jax.tree.map(lambda x, k=k: np.asarray(x)[k], batch))
        self.record("comparisons of modes", self.count)
        assert not self.misses, "\n".join(self.misses)
