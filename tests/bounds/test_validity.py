"""Every function, under every method that applies, on every kind of operator."""

import functools

import mpmath as mp
import numpy as np
import pytest
from oracles import FUNCTIONS, Precise, methods_for, quick_if, random_band, random_graph, toeplitz

import jaxdecay as jd
from jaxdecay import functions as fn

QUICK = ("phi1 rising", "sin", "fermi_dirac")


@functools.cache
def problem(kind):
    """An operator, its exact columns, and the column to test."""
    if kind == "kronecker":
        factors = random_band(3, 6, 2, True, (2.2, 3)), random_graph(4, 6) - np.eye(6)
        return (
            jd.KroneckerSum(jd.Banded.from_matrix(factors[0]), factors[1]).with_spectrum(),
            Precise(*factors),
            1,
        )
    matrix = random_band(1, 24, 1, True) if kind == "banded" else random_graph(2, 24, True)
    A = jd.Banded.from_matrix(matrix) if kind == "banded" else jd.Sparse.from_matrix(matrix)
    return A.with_spectrum(), Precise(matrix), 1


def combinations():
    """All of them. A quick run has "best" for some functions, and every method for a few."""
    single, on_sums = ("banded", "sparse"), ("heat", "inverse root", "resolvent")
    for name in FUNCTIONS:
        typical = name in (*on_sums, "propagator")
        if not typical:
            quick = name in QUICK
            yield quick_if(quick, name, single, ["best"], id=f"{name}-best")
        yield quick_if(name == "heat", name, single, methods_for(name, 1), id=f"{name}-single")
        if "walk" in methods_for(name, 1, banded=True):
            yield quick_if(
                name in on_sums, name, ["banded"], ["a-priori", "walk"], id=f"{name}-walk"
            )
        yield quick_if(
            name == "inverse root", name, ["kronecker"], methods_for(name, 2), id=f"{name}-sum"
        )


@pytest.mark.parametrize(("name", "kinds", "methods"), list(combinations()))
def test_no_bound_is_below_the_entry_and_a_priori_is_least(name, kinds, methods):
    f, scalar, _ = FUNCTIONS[name]
    for kind in kinds:
        A, precise, j = problem(kind)
        exact = np.abs(precise.floats(scalar, j))
        for method in methods:
            options = {"degree": 31} if method == "krylov" else {}
            bounds = np.ravel(jd.bound_surface(f, A, j, method=method, **options))
            assert np.all((exact <= bounds) & (bounds < np.inf)), (kind, method)
            if method == "a-priori":
                least = bounds
            elif method == "krylov":
                assert np.all(bounds <= least), kind
            elif method != "best":
                assert np.all(least <= 1.001 * bounds), (kind, method)


@pytest.mark.parametrize("name", [quick_if(name in QUICK, name) for name in FUNCTIONS])
def test_columns_have_true_errors_and_accurate_tails(name):
    f, scalar, _ = FUNCTIONS[name]
    A, precise, j = problem("banded")
    exact = precise.floats(scalar, j)
    value, error = jd.column(f, A, j, degree=127)
    assert np.linalg.norm(np.asarray(value) - exact) <= error <= 1e-8 * np.linalg.norm(exact)
    np.testing.assert_allclose(value, exact, rtol=1e-7)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.slow
def test_ellipses_off_the_axis_hold_in_the_tail(dtype):
    matrix, shift = toeplitz([4.0, -1.0], 40), -1.5 + 1j
    A, precise = jd.Banded.from_matrix(matrix.astype(dtype)).with_spectrum(2, 6), Precise(matrix)
    for f, scalar in [
        *(FUNCTIONS[name][:2] for name in ("log", "log1p_inverse", "log1p_ratio")),
        (fn.cauchy_stieltjes(atoms=[(0.5, 2.0)]), lambda x: 2 / (x + 0.5)),
        (fn.fermi_dirac(1.0, 0.5), lambda x: 1 / (1 + mp.exp((x - 1) / 2))),
    ]:
        exact = np.abs(precise.floats(lambda x, scalar=scalar: scalar(x + shift), 0))
        bounds = np.asarray(jd.bound_surface(f.shift(shift), A, 0, method="ellipse"))
        assert bounds.dtype == dtype and np.all(exact <= bounds) and bounds[-1] < 1e-12, f
