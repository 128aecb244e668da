"""Pairs (K, M), and f of them from generalised eigenvectors."""

import functools

import mpmath as mp
import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse
import skfem
from oracles import quick_if, random_band, random_coefficients
from skfem.models.poisson import laplace, mass

import jaxdecay as jd
from jaxdecay import functions as fn

FUNCTIONS = {
    "inverse": (fn.inverse(), np.reciprocal),
    "matern": (fn.power(-0.75), lambda x: x**-0.75),
    "heat": (fn.exp(-0.3), lambda x: np.exp(-0.3 * x)),
    "log": (2 * fn.log().shift(1.0), lambda x: 2 * np.log(x + 1)),
    "root": (fn.power(0.5), np.sqrt),
    "steep": (fn.power(-2.5), lambda x: x**-2.5),
    "wave": (fn.exp(0.2j), lambda x: np.exp(0.2j * x)),
    "poles": (fn.resolvent(2 + 1j) - fn.inverse(), lambda x: 1 / (x - 2 - 1j) - 1 / x),
    "fermi_dirac": (fn.fermi_dirac(3.0, 0.5), lambda x: 1 / (1 + np.exp((x - 3) / 2))),
}


KINDS = "band", "complex", "graded", "mesh", "stencil"


def elements(side, shift=400.0):
    """Linear elements on the unit square, with a consistent mass."""
    basis = skfem.Basis(
        skfem.MeshTri.init_tensor(*[np.linspace(0, 1, side)] * 2), skfem.ElementTriP1()
    )
    M = mass.assemble(basis)
    return laplace.assemble(basis) + shift * M, M


@functools.cache
def problem(kind, seed=0):
    if kind == "mesh":
        K, M = elements(8, 100.0)
        return jd.Pencil(K, 50 * M)
    if kind == "stencil":
        grid, offsets = (9, 5), [(1, 0), (0, 1), (1, 1)]
        parts = (random_coefficients(seed + k, grid, offsets[k : k + 2], mass=1.0) for k in (0, 1))
        return jd.Pencil(*(jd.Stencil(each, grid, (True, False)) for each in parts))
    K, M = random_band(seed, 40, 2, kind == "complex"), random_band(seed + 1, 40, 1) / 4
    weights = np.geomspace(1, 1e4 if kind == "graded" else 1, 40)
    return jd.Pencil(*(jd.Banded.from_matrix(weights[:, None] * x * weights) for x in (K, M)))


def dense_pair(P):
    return [x.to_scipy().toarray().astype(np.result_type(x.dtype, float)) for x in (P.K, P.M)]


def exact(scalar, K, M):
    """Return f of the pair, the eigenvalues, and LAPACK's own error."""
    values, vectors = scipy.linalg.eigh(K, M)
    F = (vectors * scalar(values)) @ vectors.conj().T
    return F, values, 4e-15 * np.linalg.norm(vectors, 2) ** 2 * abs(scalar(values)).max()


def pairs():
    for k, kind in enumerate(KINDS):
        for m, name in enumerate(FUNCTIONS):
            yield quick_if(m == k, kind, name, id=f"{kind}-{name}")


@functools.cache
def graded_elements(n=30):
    """A chain whose elements differ a thousandfold in length, with its exact eigenvectors."""
    h = np.diff(np.linspace(0, 1, n + 2) ** 3)
    K = np.diag(1 / h[1:] + 1 / h[:-1]) - sum(np.diag(1 / h[1:-1], k) for k in (1, -1))
    M = np.diag(h[1:] + h[:-1]) / 3 + sum(np.diag(h[1:-1], k) for k in (1, -1)) / 6
    inverse = mp.inverse(mp.cholesky(mp.matrix(M)))
    reduced = inverse * mp.matrix(K) * inverse.T
    values, vectors = mp.eigsy((reduced + reduced.T) / 2)
    return jd.Pencil(K, M), list(values), np.array((inverse.T * vectors).tolist())
