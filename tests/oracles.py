"""Exact answers, test matrices and test functions. Nothing here calls the library's numerics."""

import functools
import json
import os
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import matrix_market
import mpmath as mp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from jaxdecay import functions as fn

DIGITS = 60
DEFINITE = [
    "494_bus",
    "LFAT5",
    "bcsstk03",
    "gr_30_30",
    "lund_a",
    "nos4_converted",
    "mhd1280b_converted",
]
INDEFINITE = ["Erdos971", "bcspwr06", "dwt_878", "karate", "zenios"]


def quick_if(quick, *values, **options):
    return pytest.param(*values, marks=() if quick else pytest.mark.slow, **options)


def reference(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())["cases"]


@functools.cache
def suitesparse(name):
    folder = os.environ.get("JAXDECAY_MATRICES")
    if not folder:
        pytest.skip("set JAXDECAY_MATRICES to a folder of SuiteSparse matrices")
    return matrix_market.read(Path(folder) / f"{name}.mtx")


def random_band(seed, n, width, complex_entries=False, diagonal=(3.0, 5.0)):
    """A dense Hermitian band matrix whose coefficients vary; definite for the default diagonal."""
    rng = np.random.default_rng(seed)
    matrix = np.zeros((n, n), complex if complex_entries else float)
    for k in range(1, min(width, n - 1) + 1):
        values = rng.uniform(0.3, 1, n - k) / k**2
        turn = (
            np.exp(2j * np.pi * rng.random(n - k))
            if complex_entries
            else rng.choice([-1, 1], n - k)
        )
        matrix += np.diag(values * turn, -k)
    return matrix + matrix.conj().T + np.diag(rng.uniform(*diagonal, n))


def random_graph(seed, n, complex_entries=False):
    """A definite matrix on a path with a few chords, its nodes shuffled."""
    rng = np.random.default_rng(seed)
    matrix = random_band(seed, n, 1, complex_entries)
    for i in rng.choice(n - 3, n // 6, replace=False):
        matrix[i, i + 3] = matrix[i + 3, i] = rng.uniform(-0.4, 0.4)
    order = rng.permutation(n)
    return matrix[order][:, order]


def toeplitz(column, n):
    return scipy.linalg.toeplitz(np.pad(column, (0, n))[:n])


def path_laplacian(n):
    matrix = toeplitz([2.0, -1.0], n)
    matrix[0, 0] = matrix[-1, -1] = 1
    return matrix


def path_eigenvalues(n):
    return 4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2


def grid_laplacian(m):
    path = scipy.sparse.csr_array(path_laplacian(m))
    return scipy.sparse.csr_array(scipy.sparse.kronsum(path, path))


def kronecker_sum(*factors):
    def add(a, b):
        return np.kron(a, np.eye(len(b))) + np.kron(np.eye(len(a)), b)

    return functools.reduce(add, factors)


def dense_stencil(coefficients, grid, periodic=False):
    """The matrix with A[k + o, k] = coefficients[o][k], entry by entry."""
    matrix = np.zeros((*grid, *grid), np.result_type(float, *coefficients.values()))
    for offset, values in coefficients.items():
        for point in np.ndindex(*grid):
            ahead = np.where(periodic, np.add(point, offset) % grid, np.add(point, offset))
            if ((ahead >= 0) & (ahead < grid)).all():
                value = np.broadcast_to(values, grid)[point]
                matrix[(*ahead, *point)] += value
                matrix[(*point, *ahead)] += np.conj(value) * any(offset)
    return matrix.reshape(np.prod(grid), -1)


def random_coefficients(seed, grid, offsets, complex_entries=False, mass=0.5):
    """Those of a definite stencil, with signs or phases, and a size of its own for each offset."""
    rng = np.random.default_rng(seed)
    coefficients = {}
    for offset in offsets:
        turns = np.exp(2j * np.pi * rng.random(grid)) if complex_entries else -1
        coefficients[offset] = rng.uniform(0.5, 1, grid) * turns * 10 ** rng.uniform(-1.5, 0)
    reach = 2 * sum(abs(x).max() for x in coefficients.values())
    return {(0,) * len(grid): reach + mass * rng.uniform(1, 2, grid), **coefficients}


def dense_function(scalar, matrix):
    """f(matrix) by LAPACK, to about 1e-15 of its norm."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * scalar(values)) @ vectors.conj().T


class Precise:
    """Columns of f of a small matrix, or of a Kronecker sum of them, from 60-digit eigenvectors."""

    def __init__(self, *factors, digits=DIGITS):
        self.digits = digits
        with mp.workdps(digits):
            pairs = [mp.eigh(mp.matrix(np.asarray(m).tolist())) for m in factors]
            self.values = functools.reduce(
                np.add.outer, [np.array(list(w), object) for w, _ in pairs]
            )
        self.vectors = [np.array(v.tolist(), object) for _, v in pairs]

    def column(self, scalar, j):
        """The column as mpmath numbers, flat; accurate to 1e-55 of the norm."""
        return self.columns(scalar, [j])[0]

    def columns(self, scalar, js):
        with mp.workdps(self.digits):
            values = np.vectorize(scalar, otypes=[object])(self.values)
        return np.array([self._column(values, j) for j in js])

    def _column(self, result, j):
        with mp.workdps(self.digits):
            for vectors, index in zip(
                self.vectors, np.unravel_index(j, self.values.shape), strict=True
            ):
                weighted = vectors * np.array([mp.conj(x) for x in vectors[index]], object)
                result = np.tensordot(result, weighted, axes=(0, 1))
            return result.ravel()

    def floats(self, scalar, j):
        return np.array([complex(x) for x in self.column(scalar, j)])


class Case(NamedTuple):
    """A function, its exact values, and the kinds of measure that it has."""

    f: fn.Function
    exact: object
    kinds: str  # L: real Laplace, W: complex Laplace, C: real Cauchy, Z: complex Cauchy


def tent(s):
    return jnp.maximum(0, 1 - jnp.abs(s - 1))


def tent_transform(x):
    return x * mp.log(x) - 2 * (x + 1) * mp.log(x + 1) + (x + 2) * mp.log(x + 2)


FUNCTIONS = {
    "heat": Case(fn.exp(-1.5), lambda x: mp.exp(-1.5 * x), "L"),
    "communicability": Case(fn.exp(0.75), lambda x: mp.exp(0.75 * x), "L"),
    "propagator": Case(fn.exp(-1.5j), lambda x: mp.exp(-1.5j * x), "W"),
    "damped wave": Case(fn.exp(-0.5 + 1j), lambda x: mp.exp((-0.5 + 1j) * x), "W"),
    "phi1": Case(fn.phi1(-1.0), lambda x: -mp.expm1(-x) / x, "L"),
    "phi1 rising": Case(fn.phi1(2.0), lambda x: mp.expm1(2 * x) / (2 * x), "L"),
    "inverse": Case(fn.inverse(), lambda x: 1 / x, "LC"),
    "inverse root": Case(fn.power(-0.5), lambda x: x**-0.5, "LC"),
    "steep power": Case(fn.power(-2.5), lambda x: x**-2.5, "L"),
    "root": Case(fn.power(0.25), lambda x: x**0.25, "LC"),
    "rising power": Case(fn.power(2.5), lambda x: x**2.5, "LC"),
    "log": Case(fn.log(), mp.log, "LC"),
    "log1p_inverse": Case(fn.log1p_inverse(), lambda x: mp.log1p(1 / x), "LC"),
    "exp_inverse": Case(fn.exp_inverse(), lambda x: mp.exp(1 / x), "L"),
    "log1p_ratio": Case(fn.log1p_ratio(), lambda x: mp.log1p(x) / x, "LC"),
    "exp_sqrt_ratio": Case(fn.exp_sqrt_ratio(1.5), lambda x: mp.expm1(-1.5 * mp.sqrt(x)) / x, "LC"),
    "resolvent": Case(fn.resolvent(4 + 1j), lambda x: 1 / (x - 4 - 1j), "Z"),
    "sin": Case(fn.sin(1.5), lambda x: mp.sin(1.5 * x), "W"),
    "cos": Case(fn.cos(0.5), lambda x: mp.cos(0.5 * x), "W"),
    "fermi_dirac": Case(fn.fermi_dirac(4.0, 3.0), lambda x: 1 / (1 + mp.exp(3 * (x - 4))), "Z"),
    "imaginary shift": Case(fn.power(-0.5).shift(-2j), lambda x: (x - 2j) ** -0.5, "LZ"),
    "sum": Case(
        2 * fn.inverse().shift(1.0) - fn.exp(-1.0), lambda x: 2 / (x + 1) - mp.exp(-x), "L"
    ),
    "product": Case(fn.inverse() * fn.phi1(-1.0), lambda x: -mp.expm1(-x) / x**2, "L"),
    "own laplace": Case(
        fn.laplace_stieltjes(jnp.cos, atoms=[(0.5, -2.0)]),
        lambda x: x / (x * x + 1) - 2 * mp.exp(-x / 2),
        "L",
    ),
    "own cauchy": Case(fn.cauchy_stieltjes(tent), tent_transform, "LC"),
    "own analytic": Case(
        fn.analytic(lambda z: 1 / (1 + (z - 4) ** 2), [4 + 1j, 4 - 1j]),
        lambda x: 1 / (1 + (x - 4) ** 2),
        "",
    ),
}

REFERENCE_FUNCTIONS = {
    "exp(-0.1x)": fn.exp(-0.1),
    "exp(-4x)": fn.exp(-4.0),
    "exp(-100x)": fn.exp(-100.0),
    "1/x": fn.inverse(),
    "x^(-1/2)": fn.power(-0.5),
    "(1-exp(-x))/x": fn.phi1(-1.0),
}


def methods_for(name, factors, banded=False):
    """The methods that must apply to a function of a definite matrix with so many factors."""
    kinds = set(FUNCTIONS[name].kinds)
    needs = {
        "chebyshev": "LWCZ",
        "hopping": "LW",
        "krylov": "LW",
        "walk": "L" if banded else "",
        "hochbruck-lubich": "L",
        "cauchy-schwarz": "L" if factors > 1 else "",
        "demko": "C",
        "scaled": "C" if factors == 1 else "",
        "freund": "CZ",
    }
    methods = [
        "best",
        "a-priori",
        "ellipse",
        *(method for method, any_of in needs.items() if kinds & set(any_of)),
    ]
    return methods + ["closed-form"] * (name == "inverse root")
