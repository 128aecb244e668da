"""Random functions and operators, each with its exact values."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import scipy.linalg
from jax.tree_util import Partial
from oracles import Precise, dense_stencil, random_band, random_coefficients, random_graph

import jaxdecay as jd
from jaxdecay import functions as fn

N = 10
STRUCTURES = ["tridiagonal", "wide", "graph", "kronecker"]
GRID = (5, 3)
# The offsets of each stencil, whether it is complex, and its periodic axes.
STENCILS = {
    "five-point": ([(1, 0), (0, 1)], False, False),
    "nine-point": ([(1, 0), (0, 1), (1, 1), (1, -1)], False, False),
    "cylinder": ([(1, 0), (0, 1), (0, 2)], True, (True, False)),
}
DEFINITE_PROFILES = [
    "plain",
    "stiff",
    "graded",
    "narrow",
    "disordered",
    "well",
    "faint",
    "toeplitz",
]
PROFILES = [*DEFINITE_PROFILES, "indefinite", "gapped"]


class Draw:
    """Numbers to suit a spectrum."""

    def __init__(self, rng, values):
        self.rng, self.values, self.size = rng, np.sort(values), np.abs(values).max()

    def between(self, least, most):
        return float(least * (most / least) ** self.rng.random())

    def signed(self, least, most):
        return self.between(least, most) * int(self.rng.choice([-1, 1]))

    def turned(self, least, most):
        return self.between(least, most) * complex(np.exp(2j * np.pi * self.rng.random()))

    def inside(self):
        """A point between two eigenvalues, often in the widest gap."""
        gaps = np.diff(self.values)
        k = gaps.argmax() if self.rng.random() < 0.6 else self.rng.integers(gaps.size)
        return float(self.values[k] + gaps[k] * self.rng.uniform(0.05, 0.95))


class Leaf(NamedTuple):
    parameters: object  # from a `Draw` and its size
    build: object
    exact: object
    positive: bool = False  # it needs a positive argument
    methods: str = "ellipse"


def own(make, formula, **options):
    """The parameters are leaves, so that all values share one program."""
    return lambda *p: make(Partial(formula, *map(jnp.asarray, p)), **options)


def gamma_density(a, b, t):
    return t**a * jnp.exp(-b * t)


def two_powers(a, b, s):
    return s**-a + s**-b


def box(left, right, s):
    return jnp.where((s > left) & (s < right), 1.0, 0.0)


def bell(centre, width, z):
    return jnp.exp(-(((z - centre) / width) ** 2) / 2)


def lorentzian(centre, width, z):
    return width**2 / ((z - centre) ** 2 + width**2)


SETTINGS = {}


def reads_a_global(z):
    return jnp.exp(SETTINGS["rate"] * z)


def with_global(rate):
    SETTINGS["rate"] = rate
    return fn.analytic(reads_a_global)


def exact_bell(centre, width, x):
    return mp.exp(-(((x - centre) / width) ** 2) / 2)


def narrow_box(d, s):
    return [left := s * d.between(1e-7, 1), left * (1 + d.between(1e-3, 3))]


def near_whole(d, s):
    return [int(d.rng.integers(-3, 4)) + d.signed(1e-7, 0.5)]


LAPLACE = "chebyshev hopping walk hochbruck-lubich cauchy-schwarz agmon krylov ellipse"
CAUCHY = "chebyshev demko freund scaled krylov hopping walk agmon"
LEAVES = {
    "exp": Leaf(
        lambda d, s: [d.signed(1e-6, 60) / s], fn.exp, lambda c, x: mp.exp(c * x), False, LAPLACE
    ),
    "wave": Leaf(
        lambda d, s: [d.turned(1e-3, 20) / s],
        fn.exp,
        lambda c, x: mp.exp(c * x),
        False,
        "chebyshev hopping krylov",
    ),
    "phi1": Leaf(
        lambda d, s: [d.signed(1e-4, 1e3) / s],
        fn.phi1,
        lambda c, x: mp.expm1(c * x) / (c * x),
        False,
        LAPLACE,
    ),
    "sin": Leaf(lambda d, s: [d.signed(1e-3, 30) / s], fn.sin, lambda c, x: mp.sin(c * x)),
    "cos": Leaf(
        lambda d, s: [d.signed(1e-3, 30) / s], fn.cos, lambda c, x: mp.cos(c * x), False, "hopping"
    ),
    "gaussian": Leaf(
        lambda d, s: [d.inside(), s * d.between(1e-2, 3)], lambda *p: fn.gaussian(*p), exact_bell
    ),
    "fermi_dirac": Leaf(
        lambda d, s: [d.inside(), d.signed(1e-2, 1e4) / s],
        fn.fermi_dirac,
        lambda mu, beta, x: 1 / (1 + mp.exp(beta * (x - mu))),
        methods="chebyshev ellipse freund",
    ),
    "step": Leaf(
        lambda d, s: [d.inside()],
        lambda mu: fn.step(mu),
        lambda mu, x: mp.mpf(mp.re(x) < mu),
        False,
        "krylov",
    ),
    "resolvent": Leaf(
        lambda d, s: [d.inside() + 1j * s * d.signed(1e-7, 10)],
        fn.resolvent,
        lambda z, x: 1 / (x - z),
        methods="freund ellipse chebyshev krylov",
    ),
    "pole in a gap": Leaf(
        lambda d, s: [d.inside()],
        fn.resolvent,
        lambda z, x: 1 / (x - z),
        False,
        "chebyshev hopping krylov",
    ),
    "inverse": Leaf(lambda d, s: [], fn.inverse, lambda x: 1 / x, False, CAUCHY),
    "inverse root": Leaf(
        lambda d, s: [-0.5], fn.power, lambda p, x: x**p, True, "closed-form " + CAUCHY
    ),
    "power": Leaf(near_whole, fn.power, lambda p, x: x**p, True, LAPLACE),
    "log": Leaf(lambda d, s: [], fn.log, mp.log, True, CAUCHY),
    "log1p_inverse": Leaf(
        lambda d, s: [], fn.log1p_inverse, lambda x: mp.log(1 + 1 / x), True, CAUCHY
    ),
    "log1p_ratio": Leaf(lambda d, s: [], fn.log1p_ratio, lambda x: mp.log(1 + x) / x, True, CAUCHY),
    "exp_inverse": Leaf(lambda d, s: [], fn.exp_inverse, lambda x: mp.exp(1 / x), True, LAPLACE),
    "sine measure": Leaf(
        lambda d, s: [d.between(1e-2, 1e2) / s**0.5],
        fn.exp_sqrt_ratio,
        lambda t, x: (mp.exp(-t * mp.sqrt(x)) - 1) / x,
        True,
        CAUCHY,
    ),
    "own gamma": Leaf(
        lambda d, s: [d.rng.uniform(-0.9, 2), s * d.between(1e-3, 3)],
        own(fn.laplace_stieltjes, gamma_density),
        lambda a, b, x: mp.gamma(1 + mp.mpf(a)) * (x + b) ** (-1 - mp.mpf(a)),
        True,
        "hopping",
    ),
    "own powers": Leaf(
        lambda d, s: [1 - d.between(0.01, 0.9), 1 - d.between(0.01, 0.9)],
        own(fn.cauchy_stieltjes, two_powers),
        lambda a, b, x: sum(mp.pi / mp.sinpi(p) * x**-p for p in (a, b)),
        True,
        "demko",
    ),
    "own box": Leaf(
        narrow_box,
        own(fn.cauchy_stieltjes, box),
        lambda left, right, x: mp.log(x + right) - mp.log(x + left),
        True,
        "chebyshev",
    ),
    "own bell": Leaf(
        lambda d, s: [d.inside(), s * d.between(1e-4, 1)], own(fn.analytic, bell), exact_bell
    ),
    "own lorentzian": Leaf(
        lambda d, s: [d.inside(), s * d.between(1e-3, 1)],
        lambda c, w: own(fn.analytic, lorentzian, singularities=[c + 1j * w, c - 1j * w])(c, w),
        lambda c, w, x: mp.mpf(w) ** 2 / ((x - c) ** 2 + mp.mpf(w) ** 2),
    ),
    "own unlisted": Leaf(lambda d, s: [], lambda: fn.analytic(jnp.sqrt), mp.sqrt, True),
    "own global": Leaf(
        lambda d, s: [d.rng.choice([-0.25, 0.5])], with_global, lambda c, x: mp.exp(c * x)
    ),
}
BUILT_IN = [name for name in LEAVES if not name.startswith("own")]


def random_shape(rng, depth):
    """A leaf's name, or a tuple of an operation and its operands."""
    if depth == 0:
        return str(rng.choice(BUILT_IN))
    operation = str(rng.choice(["+", "-", "*", "*", "times", "shift", "complex shift"]))
    other = [random_shape(rng, rng.integers(min(depth, 2)))] * (operation in "+-*")
    return (operation, random_shape(rng, depth - 1), *other)


def needs_positive(shape):
    return LEAVES[shape].positive if isinstance(shape, str) else any(map(needs_positive, shape[1:]))


def single(number):
    """The number as JAX holds it."""
    if jax.config.jax_enable_x64:
        return np.asarray(number).item()
    return (np.complex64 if np.iscomplexobj(number) else np.float32)(number).item()


def random_function(shape, draw):
    """A function of this shape, and its exact values."""
    if isinstance(shape, str):
        leaf = LEAVES[shape]
        parameters = [single(p) for p in leaf.parameters(draw, draw.size)]
        return leaf.build(*parameters), functools.partial(leaf.exact, *parameters)
    operation, ((f, first), *others) = shape[0], [random_function(s, draw) for s in shape[1:]]
    if operation == "times":
        c = single(draw.signed(1e-12, 1e12))
        return c * f, lambda x: c * first(x)
    if not others:
        real = draw.between if needs_positive(shape) else draw.signed
        c = single(draw.size * (real(1e-4, 3) if operation == "shift" else draw.turned(1e-3, 30)))
        return f.shift(c), lambda x: first(x + c)
    combine = {"+": lambda a, b: a + b, "-": lambda a, b: a - b, "*": lambda a, b: a * b}[operation]
    g, second = others[0]
    return combine(f, g), lambda x: combine(first(x), second(x))


def shaped(matrix, profile, rng, x64):
    """The matrix with the given character, in numbers that float32 holds exactly."""
    n, least, diagonal = len(matrix), np.linalg.eigvalsh(matrix)[0], np.diag(matrix.diagonal())
    weights = np.geomspace(1, 10 ** rng.uniform(0.5, 2), n)
    faint = 10 ** -(rng.uniform(25, 36) if x64 else rng.uniform(3, 7))  # far entries underflow
    matrix = {
        "plain": matrix,
        "stiff": matrix - (least - 10 ** rng.uniform(-4, -1)) * np.eye(n),
        "graded": weights[:, None] * matrix * weights,
        "narrow": matrix * 10 ** rng.uniform(-3, -1) + np.eye(n),
        "disordered": matrix + np.diag(rng.exponential(30, n)),
        "well": matrix + np.diag((np.arange(n) - rng.uniform(0, n)) ** 2),
        "faint": diagonal + faint * (matrix - diagonal),
        "toeplitz": scipy.linalg.toeplitz(matrix[:, 0]) + 2 * np.eye(n),  # the walk is then tight
        "indefinite": matrix - rng.uniform(3, 6) * np.eye(n),
        "gapped": matrix - diagonal + np.diag(np.resize([1, -1], n) * rng.uniform(0.2, 4)),
    }[profile]
    lower = np.tril(matrix).astype(np.complex64 if np.iscomplexobj(matrix) else np.float32)
    return lower + np.tril(lower, -1).conj().T


@functools.cache
def problem(structure, profile, number, x64):
    rng = np.random.default_rng(number)
    digits = 400 if profile == "faint" else 60
    if structure in STENCILS:
        offsets, is_complex, periodic = STENCILS[structure]
        coefficients = random_coefficients(number, GRID, offsets, is_complex, mass=2)
        if profile == "toeplitz":
            coefficients = {offset: values[2, 1] for offset, values in coefficients.items()}
            profile = "stiff"
        matrix = shaped(dense_stencil(coefficients, GRID, periodic), profile, rng, x64)
        return [matrix], Precise(matrix, digits=digits)
    pattern = random_graph(0, N) != 0
    factors = {
        "tridiagonal": lambda: [random_band(number, N, 1)],
        "wide": lambda: [random_band(number, N, 3, True)],
        "graph": lambda: [
            (lambda x: x + x.T + 5 * np.eye(N))(rng.uniform(-0.5, 0.5, (N, N)) * pattern)
        ],
        "kronecker": lambda: [random_band(number, 6, 1), random_band(number + 1, 3, 2)],
    }[structure]()
    factors = [shaped(factor, profile, rng, x64) for factor in factors]
    return factors, Precise(*factors, digits=digits)


def entry_leaves(A):
    if isinstance(A, jd.Stencil):
        return list(A.coefficients.values())
    parts = getattr(A, "factors", [A])
    return [x for M in parts for x in ([M.bands] if hasattr(M, "bands") else [M._main, M._lower])]


def random_operator(rng, structure, positive, x64, variety, may_edit=True):
    """An operator, which may have been edited; its `Precise`; and the factor between the two."""
    profile = str(rng.choice(DEFINITE_PROFILES if positive else PROFILES))
    factors, precise = problem(structure, profile, int(rng.integers(variety)), x64)
    scale = 2.0 ** int(rng.integers(-20, 21) * (rng.random() < 0.5) * (profile != "faint"))
    scale *= 1 if positive else int(rng.choice([-1, 1]))
    build = jd.Sparse.from_matrix if structure == "graph" else jd.Banded.from_matrix
    if structure in STENCILS:
        build = functools.partial(jd.Stencil.from_matrix, grid=GRID)

    def operator(factors, scale):
        parts = [
            build(m.astype(np.result_type(m, float if x64 else np.float32)) * scale)
            for m in factors
        ]
        return jd.KroneckerSum(*parts) if structure == "kronecker" else parts[0]

    A, edit = operator(factors, scale), rng.integers(6)
    if may_edit and edit == 0:
        A = jax.tree.map(
            lambda leaf: np.asarray(leaf) * 4, operator(factors, scale / 4).with_spectrum()
        )
        A = jax.device_put(A)
    elif may_edit and edit == 1:
        narrow = [(np.eye(len(m)) + (m != 0) / 256).astype(m.dtype) for m in factors]
        other = operator(narrow, scale).with_spectrum()
        A = eqx.tree_at(entry_leaves, other, entry_leaves(A))
    return A, precise, scale


class GaveNaN(Exception):
    """A traced call's refusal."""


@functools.cache
def _program(verb, mode, static):
    def call(f, A, arguments, options):
        return verb(f, A, *arguments, **options, **dict(static))

    return jax.jit(call if mode == "jit" else jax.vmap(call, (None, 0, None, None)))


def run(mode, verb, f, A, *arguments, **options):
    """`verb(f, A, ...)`: "plain", under "jit", or under "vmap" beside a matrix that holds NaN."""
    if mode == "plain":
        return verb(f, A, *arguments, **options)
    traced = {name: options.pop(name) for name in ("tol", "rtol") if name in options}
    program = _program(verb, mode, tuple(options.items()))
    if mode == "jit":
        result = program(f, A, arguments, traced)
    else:
        first = entry_leaves(A)[0]
        bad = eqx.tree_at(lambda A: entry_leaves(A)[0], A, first.at[(0,) * first.ndim].set(np.nan))
        both = program(f, jax.tree.map(lambda *x: np.stack(x), A, bad), arguments, traced)
        assert all(np.isnan(x[1]).any() for x in jax.tree.leaves(both))
        result = jax.tree.map(lambda x: x[0], both)
    has_nan = [np.isnan(x).any() for x in jax.tree.leaves(result)]
    if any(has_nan):
        assert all(has_nan), "A value and its error are NaN together, or not at all."
        raise GaveNaN
    return result
