"""Random operators, each with its exact eigenvectors."""

import functools

import equinox as eqx
import jax
import numpy as np
import scipy.linalg
from oracles import Precise, dense_stencil, random_band, random_coefficients, random_graph

import jaxdecay as jd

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
