"""A plain call for a bound compiles nothing, and agrees with the compiled program."""

import jax
import numpy as np
import pytest
import scipy.sparse
from oracles import random_band, random_coefficients, random_graph
from watching import compilations

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay._core import costs

GRID = (9, 8)


def operator(structure, dtype):
    def chain(mass, n=120):
        return jd.Banded.toeplitz(np.array([2 + mass, -1], dtype), n)

    def stencil(offsets, periodic=False):
        coefficients = random_coefficients(0, GRID, offsets)
        return jd.Stencil({k: x.astype(dtype) for k, x in coefficients.items()}, GRID, periodic)

    drift = scipy.sparse.diags_array([-0.5, 3.0, -1.0], offsets=[-1, 0, 1], shape=(60, 60))
    return {
        "chain": lambda: chain(0.5),
        "chains": lambda: jd.KroneckerSum(chain(0.5), chain(0.01, 100)),
        "band": lambda: jd.Banded.from_matrix(random_band(0, 60, 2).astype(dtype)),
        "sum": lambda: jd.KroneckerSum(operator("band", dtype), chain(1.0, 7)),
        "graph": lambda: scipy.sparse.csr_array(random_graph(0, 60).astype(dtype)),
        "stencil": lambda: stencil([(1, 0), (0, 1)]),
        "cylinder": lambda: stencil([(1, 0), (0, 1), (1, 1)], (True, False)),
        "drift": lambda: jd.NonHermitian(drift.astype(dtype)),
    }[structure]()


FUNCTIONS = {
    "root": lambda: fn.power(-0.5),
    "heat": lambda: fn.exp(-2.0),
    "inverse": lambda: fn.inverse().shift(0.25),
    "log": lambda: fn.log() + 2 * fn.phi1(-1.0),
    "wave": lambda: fn.sin(1.5),
}
VERBS = {
    "bound": lambda f, A: jd.bound(f, A, np.arange(0, 50, 7), 3),
    "log_bound": lambda f, A: jd.log_bound(f, A, np.arange(55), 3),
    "bound_surface": lambda f, A: jd.bound_surface(f, A, 31),
    "radius": lambda f, A: jd.radius(f, A, 1e-4),
    "radius in norm": lambda f, A: jd.radius(f, A, 1e-3, norm=2),
    "tail_bound": lambda f, A: jd.tail_bound(f, A, 3),
    "envelope": lambda f, A: jd.envelope(f, jd.spectrum(A), np.arange(40)),
    "krylov": lambda f, A: jd.bound_surface(f, A, 31, method="krylov", degree=31),
}
STRUCTURES = ["chain", "chains", "band", "sum", "graph", "stencil", "cylinder", "drift"]
PRECISIONS = ["float64", "float32", "float32 under x64"]


def is_served(verb, structure):
    return structure != "drift" or verb not in ("envelope", "krylov")


@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_plain_call_compiles_nothing(structure):
    names = list(FUNCTIONS)[:-1] if structure != "drift" else ["root", "heat"]
    for k, verb in enumerate(verb for verb in VERBS if is_served(verb, structure)):
        turn = k + STRUCTURES.index(structure)
        precision = PRECISIONS[turn % 3]
        name = "heat" if verb == "krylov" else names[turn % len(names)]
        with jax.enable_x64(precision != "float32"), compilations() as programs:
            found = VERBS[verb](FUNCTIONS[name](), operator(structure, precision[:7]))
        assert not programs, (verb, name)
        if "radius" not in verb:
            assert isinstance(found, jax.Array) and found.dtype == precision[:7]
            assert not np.isnan(found).any()


def cases():
    """Each verb in both precisions is quick. Those compile as users do."""
    quick = [
        ("bound", "chains", "root", "float32"),
        ("bound", "graph", "heat", "float64"),
        ("log_bound", "chain", "heat", "float32"),
        ("log_bound", "graph", "root", "float64"),
        ("bound_surface", "chains", "root", "float64"),
        ("bound_surface", "band", "heat", "float32"),
        ("radius", "stencil", "heat", "float32"),
        ("radius", "chain", "root", "float64"),
        ("tail_bound", "graph", "heat", "float32"),
        ("tail_bound", "chain", "heat", "float64"),
        ("envelope", "chain", "root", "float32"),
        ("envelope", "band", "inverse", "float64"),
    ]
    yield from (pytest.param(*case, marks=pytest.mark.optimised) for case in quick)
    for v, verb in enumerate(VERBS):
        for s, structure in enumerate(STRUCTURES):
            name = list(FUNCTIONS)[(v + s) % (2 if structure == "drift" else 5)]
            if is_served(verb, structure) and (v + s) % 2:
                yield pytest.param(verb, structure, name, PRECISIONS[s % 3], marks=pytest.mark.slow)


@pytest.mark.parametrize(("verb", "structure", "name", "precision"), list(cases()))
def test_numpy_and_the_compiled_program_agree(verb, structure, name, precision, monkeypatch):
    with jax.enable_x64(precision != "float32"):
        f, A = FUNCTIONS[name](), operator(structure, precision[:7])
        on_host = VERBS[verb](f, A)
        monkeypatch.setattr(costs, "LONGEST_ON_HOST", -1.0)
        jax.clear_caches()
        with compilations() as programs:
            compiled = VERBS[verb](f, A)
    assert programs
    assert type(on_host) is type(compiled)
    assert np.asarray(on_host).dtype == np.asarray(compiled).dtype
    # Their nodes may differ, within the margin of the quadrature.
    share = 1e-3 if precision == "float64" else 3e-3
    if verb == "log_bound":
        np.testing.assert_allclose(on_host, compiled, atol=share, equal_nan=False)
    else:
        noise = 100 * np.finfo(precision[:7]).eps * float(compiled.max()) if verb == "krylov" else 0
        np.testing.assert_allclose(on_host, compiled, rtol=share, atol=noise, equal_nan=False)
