"""Random functions, each with its exact values."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
from jax.tree_util import Partial

from jaxdecay import functions as fn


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


LAPLACE = "chebyshev hopping walk hochbruck-lubich cauchy-schwarz agmon krylov ellipse symbol"
CAUCHY = "chebyshev demko freund scaled krylov hopping walk agmon pivots symbol"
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
