"""Radii and tails from computed values, against dense matrices."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from everyday import (
    DENSE,
    STRUCTURES,
    WITHOUT_SYMMETRY,
    log_normal_field,
    medium_coefficients,
    offsets_on_grid,
    smoother,
    structure,
    true_radii,
    true_tail,
)
from oracles import quick_if, toeplitz

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay.computed import radii, slab_sums
from jaxdecay.operators.neighbourhoods import Geometry
from jaxdecay.values import choice
from jaxdecay.values.patches import plan
from jaxdecay.values.rational.terms import as_terms
from jaxdecay.values.request import Request
from jaxdecay.values.tolerance import Tolerance

INVERSE = fn.inverse()
NORMS = "max", 2, np.inf


def pairs():
    for k, name in enumerate(STRUCTURES):
        for m, function in enumerate(WITHOUT_SYMMETRY if name in ("drift", "chain") else DENSE):
            yield quick_if(m == k % 3, name, function, id=f"{name}-{function}")


def problem(name, function, seed=0):
    A, offsets = structure(name, seed)
    f, dense = DENSE[function]
    matrix = A.to_scipy().toarray()
    return f, A, dense(matrix), offsets


@pytest.fixture
def as_if_large(monkeypatch):
    """Small matrices then take patches, `truncate`, and slabs that share their vectors."""
    monkeypatch.setattr(radii, "DENSE_ROWS", 0)
    monkeypatch.setattr(slab_sums, "VECTORS", (24,))


@pytest.mark.parametrize("is_large", [quick_if(False, False), True])
@pytest.mark.parametrize(("name", "function"), list(pairs()))
def test_tails_and_radii_hold_in_every_norm(name, function, is_large, request):
    if is_large:
        request.getfixturevalue("as_if_large")
    f, A, F, offsets = problem(name, function)
    for norm in NORMS:
        found = np.atleast_1d(jd.radius(f, A, 1e-5, norm=norm))
        assert true_tail(F, offsets, found, norm) <= 1e-5
        narrower = np.maximum(found - 2 - found // 4, 0)
        true = true_tail(F, offsets, narrower, norm)
        assert true > 1e-5 / (10 if norm == 2 else 1), (norm, found)
        assert true <= jd.tail_bound(f, A, tuple(narrower), norm=norm) <= 30 * true, norm


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["medium", "torus", "signed", "kronecker", "band", "drift"])
@pytest.mark.parametrize("function", ["inverse", "heat"])
def test_slabs_under_jit_and_vmap(name, function, dtype, as_if_large):
    f, A, F, offsets = problem(name, function)
    A, norm = (
        jax.tree.map(
            lambda x: x.astype(np.result_type(dtype, 1j) if x.dtype.kind == "c" else dtype), A
        ),
        np.inf,
    )
    tols = np.array([1e-4, 1e-6], dtype)
    found = jax.jit(jax.vmap(lambda A, tol: jd.radius(f, A, tol, norm=norm), (None, 0)))(A, tols)
    for tol, box in zip(tols, np.atleast_2d(np.array(found)).T, strict=True):
        assert box.min() >= 0 and true_tail(F, offsets, box, norm) <= tol
        if name in ("medium", "torus", "kronecker"):
            assert true_tail(F, offsets, np.maximum(box - 2 - box // 4, 0), norm) > tol


@pytest.mark.slow
@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("norm", NORMS)
def test_the_slope_of_a_tail(norm, is_large, request):
    if is_large:
        request.getfixturevalue("as_if_large")
    A, _ = structure("medium", 0)

    def tail(t):
        return jd.tail_bound(fn.exp(-t), A, (4, 3), norm=norm)

    run = jax.jit(jax.value_and_grad(tail))
    difference = (run(1 + 1e-5)[0] - run(1 - 1e-5)[0]) / 2e-5
    assert run(1.0)[1] == pytest.approx(float(difference), rel=1e-4)
    assert run(1.0)[0] == pytest.approx(float(tail(1.0)), rel=0.2)


@pytest.mark.parametrize(("weight", "true"), [(10.0, 32), (1600.0, 107), (129_600.0, 281)])
def test_a_smoother(weight, true):
    assert (
        true <= jd.radius(INVERSE, jd.Banded.from_matrix(smoother(2000, weight)), 1e-6) <= true + 1
    )


@pytest.mark.parametrize(
    ("taps", "true"), [([4 / 6, 1 / 6], 11), ([66 / 120, 26 / 120, 1 / 120], 18)]
)
def test_splines_with_mirrored_end_rows(taps, true):
    n, reach = 700, len(taps) - 1
    matrix = np.zeros((n, n))
    for offset in range(-reach, reach + 1):
        mirrored = n - 1 - abs(n - 1 - abs(np.arange(n) + offset))
        np.add.at(matrix, (np.arange(n), mirrored), taps[abs(offset)])
    assert true_radii(np.linalg.inv(matrix), offsets_on_grid((n,)), 1e-6) == (true,)
    assert true <= jd.radius(INVERSE, jd.NonHermitian(matrix), 1e-6) <= true + 1


@pytest.mark.slow
def test_a_product_of_splines():
    B = scipy.sparse.csr_array(toeplitz([4 / 6, 1 / 6], 128))
    A = jd.Stencil.from_matrix(scipy.sparse.kron(B, B), (128, 128))
    assert jd.radius(INVERSE, A, 1e-6) == (11, 11)


@pytest.mark.slow
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("function", ["inverse", "heat"])
def test_a_medium_is_within_a_quarter(function, periodic):
    grid = 300, 9
    A = jd.Stencil(medium_coefficients(log_normal_field(grid, 1.5), 1.0, periodic), grid, periodic)
    f, dense = DENSE[function]
    F, offsets = dense(A.to_scipy().toarray()), offsets_on_grid(grid, periodic)
    true = true_radii(F, offsets, 1e-6)[0]
    assert true <= jd.radius(f, A, 1e-6)[0] <= 1.25 * true
    box = jd.radius(f, A, 1e-6, norm=np.inf)
    assert (
        true_tail(F, offsets, box, np.inf)
        <= 1e-6
        < true_tail(F, offsets, (0.8 * box[0], 9), np.inf)
    )


def test_a_radius_that_is_not_affordable_names_the_method_that_computes_it(monkeypatch):
    monkeypatch.setattr(jd._core.costs, "AFFORDABLE", 1e-9)
    A = jd.Banded.from_matrix(smoother(600, 1600.0))
    with pytest.warns(RuntimeWarning, match='whole matrix.*method="krylov"'):
        assert jd.radius(INVERSE, A, 1e-6) == 599
    assert jd.radius(INVERSE, A, 1e-6, method="krylov") in (107, 108)


@pytest.mark.parametrize("norm", ["max", 2])
@pytest.mark.parametrize("function", ["inverse", "pole", quick_if(False, "root")])
def test_truncate_by_patches(function, norm, monkeypatch):
    monkeypatch.setattr(choice, "REGISTRY", [choice.Listing(plan.routes, "rational")])
    A = jd.Banded.from_matrix(smoother(500, 3.0))
    f, dense = DENSE[function]
    value, error = jd.truncate(f, A, 1e-6, norm=norm)
    misses = value.to_scipy().toarray() - dense(A.to_scipy().toarray())
    assert (abs(misses).max() if norm == "max" else np.linalg.norm(misses, 2)) <= error <= 1e-6
    assert value.to_scipy().nnz < 500 * 100


def test_the_error_of_the_patches_is_nearly_attained():
    """On a chain, what a solve loses comes back as the next patch's residual."""
    matrix = toeplitz([2.5, -1.0], 300)
    A, geometry = jd.Banded.from_matrix(matrix), Geometry(jd.Banded.from_matrix(matrix))
    request = Request(INVERSE, A, Tolerance(1e-3, None, abs))
    patches = plan.patches_for(request, as_terms(INVERSE), geometry, 1e-3, np.inf)
    misses = np.linalg.inv(matrix)
    for (rows,), (columns,), values in patches.pieces():
        misses[np.ix_(rows, columns)] -= values
    assert 0.55 * patches.error() <= abs(misses).sum(axis=0).max() <= patches.error()


@pytest.mark.slow
def test_a_bad_member_of_a_batch_gets_no_radius():
    def radius(scale):
        bands = scale * np.array([np.linspace(5, 6, 30), np.ones(30), np.ones(30)])
        return jd.radius(fn.log(), jd.Banded(bands), 1e-3, norm=2)

    good, *bad = jax.jit(jax.vmap(radius))(np.array([1.0, np.nan, -1.0])).tolist()
    assert good == radius(1.0) and bad == [-1, -1]


def on_a_medium(seed):
    parts = medium_coefficients(log_normal_field((100, 100), 0.5, seed), 4.0)
    return jd.Stencil({k: x.astype(np.float32) for k, x in parts.items()}, (100, 100))


def on_a_chain(seed):
    couplings = np.random.default_rng(seed).uniform(0.1, 1, 10_000).astype(np.float32)
    return jd.Banded([1 + couplings + np.roll(couplings, 1), -couplings])


def on_a_smoother(seed):
    weight = np.float32(2 + seed)
    return jd.Banded.toeplitz([1 + 6 * weight, -4 * weight, weight], 10_000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "method"),
    [
        (on_a_medium, "best"),
        (on_a_chain, "best"),
        (on_a_chain, "pivots"),
        (on_a_smoother, "symbol"),
    ],
)
def test_a_batch_of_widths_in_float32_on_ten_thousand_rows(build, method):
    def run(A):
        def log_tail(scale):
            return jax.numpy.log(jd.tail_bound(INVERSE, scale * A, 5, method=method))

        return jd.radius(INVERSE, A, 1e-5, method=method), *jax.value_and_grad(log_tail)(1.0)

    with jax.enable_x64(False):
        batch = [build(seed) for seed in (0, 1)]
        found = jax.jit(jax.vmap(run))(jax.tree.map(lambda *x: np.stack(x), *batch))
        boxes, log_tails, slopes = map(np.asarray, found)
    np.testing.assert_allclose(slopes, -1, rtol=0.02)
    for A, box, log_tail in zip(batch, np.atleast_2d(boxes).T, log_tails, strict=True):
        columns = np.arange(0, 10_000, 37)
        units = scipy.sparse.eye_array(10_000, format="csc")[:, columns].toarray()
        F = scipy.sparse.linalg.splu(A.to_scipy().astype(float).tocsc()).solve(units)
        offsets = [abs(x[:, None] - x[columns]) for x in np.indices(A.grid).reshape(-1, 10_000)]
        true = np.array(true_radii(F, offsets, 1e-5))
        assert np.all(true <= box) and np.all(box <= 1.5 * true + 2)
        assert np.exp(log_tail) >= true_tail(F, offsets, [5] * len(offsets), "max")
