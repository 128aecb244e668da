"""Bad input gets an error that names the cause and the cure; under tracing, NaN."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import path_laplacian, toeplitz

import jaxdecay as jd
from jaxdecay import functions as fn

DENSE = toeplitz([4.0, -1.0], 24)
T, HEAT = jd.Banded.from_matrix(DENSE).with_spectrum(2, 6), fn.exp(-1.0)

# Each verb, with whichever of an index j and a tolerance it takes.
VERBS = {
    "bound": lambda f, A, j=0, **_: jd.bound(f, A, j, 0),
    "log_bound": lambda f, A, j=0, **_: jd.log_bound(f, A, 0, j),
    "bound_surface": lambda f, A, j=0, **_: jd.bound_surface(f, A, j),
    "column": lambda f, A, j=0, tol=1e-6, **k: jd.column(f, A, j, tol=tol, **k),
    "expm_columns": lambda f, A, j=0, tol=1e-6, **k: jd.expm_columns(A, [1.0], j, tol=tol, **k),
    "apply": lambda f, A, j=0, tol=1e-6, **k: jd.apply(f, A, np.ones(24, np.float32), tol=tol, **k),
    "degree": lambda f, A, j=0, tol=1e-6: jd.degree(f, A, tol),
    "radius": lambda f, A, j=0, tol=1e-6, **_: jd.radius(f, A, tol),
    "truncate": lambda f, A, j=0, tol=1e-6, **k: jd.truncate(f, A, tol, **k),
    "diagonal": lambda f, A, j=0, tol=1e-6, **k: jd.diagonal(f, A, tol, **k),
    "trace": lambda f, A, j=0, tol=1e-6, **k: jd.trace(f, A, tol, **k),
}
WITH_INDEX, WITH_TOLERANCE = list(VERBS)[:5], list(VERBS)[3:]
IN_DOUBLE_PRECISION = "bound", "log_bound", "bound_surface", "radius"
NEARLY_SINGULAR = (path_laplacian(24) + 2e-7 * np.eye(24)).astype(np.float32)


def test_a_computed_bound_resolves_what_float32_cannot():
    exact = np.linalg.inv(NEARLY_SINGULAR.astype(float))[0]
    ratio = np.asarray(jd.bound_surface(fn.inverse(), NEARLY_SINGULAR, 0)) / exact
    assert ratio.min() >= 1 and ratio.max() <= 1.001
    assert jd.radius(fn.inverse(), NEARLY_SINGULAR, 1e-6) == 23
    with pytest.raises(ValueError, match="float32 cannot resolve"):
        jd.bound(fn.inverse(), NEARLY_SINGULAR, 0, 1, method="a-priori")


@pytest.mark.parametrize("verb", VERBS)
def test_bad_matrices_and_functions(verb):
    skewed = DENSE + np.eye(24, k=-1) * (np.arange(24) == 7) / 4
    for matrix, message in [
        (np.ones((2, 3)), "square"),
        (skewed, r"not Hermitian: entry \(8, 7\).*by 0\.25"),
        (np.tril(DENSE), "Only one triangle"),
        (np.where(DENSE == 4, np.inf, DENSE), r"NaN or infinite entry .* at \(0, 0\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            VERBS[verb](HEAT, matrix)
    if verb != "expm_columns":
        with pytest.raises(ValueError, match=r"singularity of log\(\).*λmin .* -0\.98"):
            VERBS[verb](fn.log(), DENSE - 3 * np.eye(24))
        if verb not in IN_DOUBLE_PRECISION:
            with pytest.raises(ValueError, match="float32 cannot resolve"):
                VERBS[verb](fn.inverse(), NEARLY_SINGULAR)
        with pytest.raises(TypeError, match=r"fn\.analytic"):
            VERBS[verb](np.exp, T)


@pytest.mark.parametrize("verb", WITH_INDEX)
def test_bad_indices(verb):
    for j, kind in [
        (24, IndexError),
        (-25, IndexError),
        ((0, 1), IndexError),
        (1.0, TypeError),
        (True, TypeError),
    ]:
        with pytest.raises(kind, match=r"out of range|tuple|integers"):
            VERBS[verb](HEAT, T, j=j)


@pytest.mark.parametrize("verb", WITH_TOLERANCE)
def test_bad_tolerances(verb):
    for tol in (0.0, -1e-3, np.nan, np.inf):
        with pytest.raises(ValueError, match="tol must be positive"):
            VERBS[verb](HEAT, T, tol=tol)


@pytest.mark.parametrize("verb", [verb for verb in VERBS if verb != "degree"])
def test_traced_bad_input_gives_nan(verb):
    def run(lo, j, tol):
        result = VERBS[verb](HEAT, T.with_spectrum(lo, 6), j=j, tol=tol, degree=8)
        return [leaf for leaf in jax.tree.leaves(result)]

    outputs = jax.jit(jax.vmap(run))(
        np.array([2.0, 5, 2, 2]), np.array([0, 0, 24, 0]), np.array([1e-3, 1e-3, 1e-3, -1])
    )
    bad = [False, True, verb in WITH_INDEX, verb in WITH_TOLERANCE]
    for output in outputs:
        marked = np.asarray(output == -1 if verb == "radius" else jnp.isnan(output)).reshape(4, -1)
        assert marked.all(axis=1).tolist() == marked.any(axis=1).tolist() == bad


@pytest.mark.parametrize("kind", [jd.Banded, jd.Sparse])
def test_an_interval_does_not_hide_an_entry_that_became_nan(kind):
    # Past a few thousand entries, a maximum on the CPU can skip a NaN.
    A = kind.from_matrix(jd.Banded.toeplitz([4.0, -1.0], 5000))

    def interval(t):
        stepped = jax.tree.map(lambda leaf: leaf.at[..., 77].multiply(t), A)
        return jd.spectrum(stepped.with_spectrum(2, 6))

    assert np.isnan(jax.jit(interval)(np.nan)).all()
    with pytest.raises(ValueError, match="NaN or infinite"):
        interval(np.nan)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: T.with_spectrum(6, 2), ValueError, "swap"),
        (lambda: T.with_spectrum(4.5, 6), ValueError, "diagonal entries span"),
        (lambda: T.with_spectrum(2), TypeError, "both"),
        (lambda: T @ np.ones(3), ValueError, r"shape \(24,\)"),
        (lambda: jd.Banded([[1j, 1]]), ValueError, "not Hermitian"),
        (lambda: jd.Banded([[np.nan, 1]]), ValueError, "NaN"),
        (lambda: jd.Banded([1, 2]), ValueError, "shape"),
        (lambda: jd.Banded.toeplitz([4, -1], 2.5), TypeError, "integer"),
        (lambda: jd.Banded(np.ones((1, 2), np.float16)), TypeError, "float32"),
        (lambda: jd.Sparse(DENSE), TypeError, "from_matrix"),
        (lambda: jd.spectrum("matrix"), TypeError, "numbers"),
        (lambda: jd.KroneckerSum(), ValueError, "at least one"),
        (lambda: fn.exp([1, 2]), ValueError, "vmap"),
        (lambda: fn.exp(np.nan), ValueError, "NaN"),
        (lambda: fn.power(1j), TypeError, "real"),
        (lambda: fn.exp_sqrt_ratio(-1), ValueError, "0 or more"),
        (lambda: fn.cauchy_stieltjes(jnp.exp, (2, 1)), ValueError, "support"),
        (lambda: jd.envelope(HEAT, (6, 2), 1), ValueError, "swap"),
        (lambda: jd.envelope(HEAT, (2, 6), -1), ValueError, "distance"),
        (lambda: jd.envelope(HEAT, (2, 6), 1.5), TypeError, "integers"),
        (lambda: jd.envelope(HEAT, (2, 6), 1, method="hopping"), ValueError, "interval alone"),
        (lambda: jd.bound(HEAT, T, [0, 1], [0, 1, 2]), ValueError, "broadcast"),
        (lambda: jd.bound(HEAT, T, 0, 1, method="taylor"), ValueError, 'Unknown method.*"best"'),
        (
            lambda: jd.bound(HEAT, T, 0, 1, method="demko"),
            ValueError,
            'that do: "best", "a-priori", "chebyshev", "hopping", "walk", "agmon", "symbol", '
            '"ellipse", "hochbruck-lubich"',
        ),
        (lambda: jd.bound(fn.power(-2.0), T, 0, 1, method="demko"), ValueError, "does not apply"),
        (lambda: jd.bound_surface(HEAT, T, [0, 1]), ValueError, "vmap"),
        (lambda: jd.column(HEAT, T, 0, method="arnoldi"), ValueError, "Unknown method"),
        (lambda: jd.column(HEAT, T, 0, degree=-1), ValueError, "at least 0"),
        (lambda: jd.column(fn.exp(1e3), T, 0), ValueError, "overflows"),
        (lambda: jd.apply(HEAT, T, np.full(24, np.nan)), ValueError, "NaN"),
        (lambda: jax.jit(lambda A: jd.truncate(HEAT, A))(T), TypeError, "degree="),
        (lambda: jd.trace(HEAT, T, 1e-20), ValueError, "impossible"),
        (lambda: jd.diagonal(HEAT, T, 1e-20), ValueError, "impossible"),
    ],
)
def test_refusal(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is Linux's")
@pytest.mark.slow
def test_size_limits_hold_under_a_memory_cap():
    subprocess.run(
        [sys.executable, Path(__file__).parents[1] / "programs" / "oversized.py"],
        check=True,
        timeout=300,
    )
