"""Every built-in function on matrices of real sizes, against LAPACK: over 100,000 entries in all.

An entry counts only if it lies well above LAPACK's own error.
"""

import functools
import math

import jax
import numpy as np
import pytest
import scipy.linalg
from fuzzing.functions import BUILT_IN, LEAVES, Draw, needs_positive, random_function
from fuzzing.operators import DEFINITE_PROFILES, PROFILES, shaped
from fuzzing.trials import LONG
from oracles import dense_stencil, random_band, random_coefficients, random_graph, toeplitz

import jaxdecay as jd

ROUNDS = 12 if LONG else 1
GRID = (13, 11)
PROFILES_THAT_DECAY_SLOWLY = ["stiff", "stiff", "toeplitz"]


def chain(rng, n):
    """A Toeplitz chain, whose mass may be so small that an endless one would be indefinite."""
    gap = 2 - 2 * np.cos(np.pi / (n + 1))
    mass = gap * rng.uniform(-0.9, 2) if rng.random() < 0.3 else 10 ** rng.uniform(-3, 0)
    return toeplitz([2 + mass, rng.choice([-1, 1])], n).astype(np.float32)


def factors_of(structure, rng, profile):
    def shape(matrix):
        return shaped(matrix, profile, rng, x64=False)

    seed = int(rng.integers(10**6))
    if structure == "chain":
        return [chain(rng, int(rng.integers(100, 200)))]
    if structure == "chains":
        return [chain(rng, 100), chain(rng, 104) / 2 ** int(rng.integers(6))]
    if structure == "band":
        return [shape(random_band(seed, 90, int(rng.integers(1, 4)), rng.random() < 0.3))]
    if structure == "kronecker":
        return [shape(random_band(seed, 40, 1)), shape(random_band(seed + 1, 30, 2))]
    if structure == "graph":
        return [shape(random_graph(seed, 120))]
    offsets = [(1, 0), (0, 1), (1, 1)][: rng.integers(2, 4)]
    periodic = bool(rng.random() < 0.3), False
    return [shape(dense_stencil(random_coefficients(seed, GRID, offsets), GRID, periodic))]


def operator_of(structure, factors):
    if structure == "graph":
        return jd.Sparse.from_matrix(*factors)
    if structure == "stencil":
        return jd.Stencil.from_matrix(*factors, GRID)
    bands = [jd.Banded.from_matrix(factor) for factor in factors]
    return jd.KroneckerSum(*bands) if len(bands) > 1 else bands[0]


def exact_columns(scalar, pairs, columns):
    """Return the moduli of these columns, and a bound on their error."""
    values = functools.reduce(np.add.outer, [w for w, _ in pairs])
    step = 1e-13 * abs(values).max()
    # On a large grid of eigenvalues mpmath would be slow, so it serves only their distinct values.
    distinct, which = np.unique(values, return_inverse=True)
    at = np.array([complex(scalar(x)) for x in distinct.tolist()])
    probed = np.linspace(0, distinct.size - 1, 200).astype(int)
    moved = np.array([complex(scalar(x + step)) for x in distinct[probed].tolist()])
    noise = 1e-13 * abs(at).max() + abs(moved - at[probed]).max()
    found = []
    for j in columns:
        column = at[which].reshape(values.shape)
        for (_, vectors), index in zip(pairs, np.unravel_index(j, values.shape), strict=True):
            column = np.tensordot(column, vectors * vectors[index].conj(), axes=(0, 1))
        found.append(abs(column).ravel())
    return np.array(found), noise


def bounds_of(f, A, columns, method):
    if len(columns) > 10:
        return jd.bound(f, A, np.arange(A.shape[0]), columns[:, None], method=method)
    return [np.ravel(jd.bound_surface(f, A, j, method=method)) for j in columns]


# Each structure's functions, its columns in one case, and the entries that it must count.
STIELTJES = ["inverse", "inverse root", "log", "power", "exp", "log1p_inverse"]
CASES = {
    "chain": (BUILT_IN, 40, 30_000),
    "chains": (STIELTJES, 6, 60_000),
    "band": (BUILT_IN, 2, 700),
    "kronecker": (BUILT_IN, 2, 8000),
    "graph": (BUILT_IN, 3, 900),
    "stencil": (BUILT_IN, 2, 1500),
}


def test_the_cases_count_enough_entries():
    assert sum(least for *_, least in CASES.values()) >= 100_000


@pytest.mark.parametrize("seed", range(ROUNDS))
@pytest.mark.parametrize("structure", CASES)
def test_no_bound_is_below_its_entry(structure, seed, record_property):
    names, count, least = CASES[structure]
    counted = answered = 0
    for case, name in enumerate(names):
        rng = np.random.default_rng([seed, case])
        profiles = DEFINITE_PROFILES if needs_positive(name) else PROFILES
        profile = str(rng.choice([*profiles, *3 * PROFILES_THAT_DECAY_SLOWLY]))
        factors = factors_of(structure, rng, profile)
        doubles = [factor.astype(np.result_type(factor, float)) for factor in factors]
        pairs = [scipy.linalg.eigh(factor, driver="evd") for factor in doubles]
        values = functools.reduce(np.add.outer, [w for w, _ in pairs]).ravel()
        columns = rng.choice(values.size, count, replace=False)
        is_double = (case + seed) % 2 == 0
        with jax.enable_x64(is_double):
            f, scalar = random_function(name, Draw(rng, values))
            A = operator_of(structure, doubles if is_double else factors)
            try:
                methods = ["a-priori", "best"][: 1 + (LONG or case % 4 == 0)]
                bounds = np.min([bounds_of(f, A, columns, m) for m in methods], axis=0)
            except ValueError as refusal:  # a pole that the precision cannot tell from the spectrum
                assert LEAVES[name].positive or "gap" in str(refusal), refusal
                continue
        with np.errstate(all="ignore"):
            exact, noise = exact_columns(scalar, pairs, columns)
        if math.isfinite(noise):
            assert (np.asarray(bounds, float) >= exact - noise).all(), (f, A, profile)
            counted += int((exact > 100 * noise).sum())
            answered += 1
    record_property("entries against LAPACK", counted)
    assert answered >= 0.7 * len(names)
    assert counted >= (least / 4 if seed else least)
