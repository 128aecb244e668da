"""The pad of a tile, against f of the dense block."""

import dask.array
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
from everyday import (
    DENSE,
    STRUCTURES,
    WITHOUT_SYMMETRY,
    births_and_deaths,
    log_normal_field,
    medium_coefficients,
    smoother,
    structure,
)
from oracles import dense_function, path_laplacian, quick_if

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay.computed.halos import masked

INVERSE, HEAT = fn.inverse(), fn.exp(-1.0)


def padded(offsets, tile, widths):
    near = [x <= w for x, w in zip(offsets, np.atleast_1d(widths), strict=True)]
    return np.all(near, axis=0)[tile.ravel()].any(axis=0)


def true_error(dense, matrix, tile, patch, whole=None):
    misses = (dense(matrix) if whole is None else whole).copy()
    misses[np.ix_(patch, patch)] -= dense(matrix[np.ix_(patch, patch)])
    return abs(misses[tile.ravel()]).sum(axis=1).max()


def random_labels(grid, seed):
    """A box, which may wrap around; a few scattered points; and a box in a corner."""
    rng, labels = np.random.default_rng(seed), np.full(grid, -1)
    labels[np.ix_(*((rng.integers(n) + np.arange(rng.integers(2, 6))) % n for n in grid))] = 0
    labels[(slice(2),) * (len(grid) - 1) + (slice(1),)] = 2
    labels.flat[rng.choice(np.flatnonzero(labels < 0)[-40:], 2)] = 1
    return labels


def pairs():
    for k, name in enumerate(STRUCTURES):
        for m, function in enumerate(WITHOUT_SYMMETRY if name in ("drift", "chain") else DENSE):
            yield quick_if(m == (k + 1) % 3, name, function, id=f"{name}-{function}")


@pytest.mark.parametrize(("name", "function"), list(pairs()))
def test_the_pad_meets_the_tolerance_and_a_narrower_one_does_not(name, function):
    (A, offsets), (f, dense), tol = structure(name, 1), DENSE[function], 1e-6
    matrix, labels = A.to_scipy().toarray(), random_labels(A.grid, 0)
    whole, found = dense(matrix), np.asarray(jd.halo(f, A, labels, tol))
    assert found.shape == (3, 2)[: len(A.grid)]
    for k, widths in enumerate(found):
        tile = labels == k

        def error(widths, tile=tile):
            return true_error(dense, matrix, tile, padded(offsets, tile, widths), whole)

        assert error(widths) <= tol
        for step in np.eye(len(A.grid), dtype=int)[np.atleast_1d(widths) > 1]:
            assert error(widths - 2 * step) > tol
    narrow = tuple(np.atleast_1d(widths) // 2)
    assert error(narrow) - 1e-13 <= jd.halo_error(f, A, tile, narrow) <= error(narrow) + 1e-10


@pytest.mark.parametrize(("n", "tile"), [(700, slice(300, 350)), quick_if(False, 1500, slice(900))])
def test_a_smoother_needs_more_than_its_radius(n, tile):
    matrix, mask = smoother(n, 1600.0).toarray(), np.zeros(n, bool)
    mask[tile] = True
    pad = jd.halo(INVERSE, jd.Banded.from_matrix(matrix), mask, 1e-6)
    offsets = [abs(np.subtract.outer(*[np.arange(n)] * 2))]
    errors = [
        true_error(np.linalg.inv, matrix, mask, padded(offsets, mask, pad - k)) for k in (0, 1, 2)
    ]
    assert errors[0] <= 1e-6 < min(errors[1:]) and pad > 108


def test_only_the_rim_of_a_long_tile_is_computed():
    def pad(n):
        A = jd.Banded.toeplitz([66 / 120, 26 / 120, 1 / 120], 3 * n)
        return jd.halo(INVERSE, A, np.arange(3 * n) // n == 1, 1e-6)

    assert pad(100_000) == pad(60)


@pytest.mark.slow
def test_a_layer_widens_only_the_tiles_beside_it():
    field = np.zeros((64, 32))
    field[60:62] = np.log(1e4)
    A = jd.Stencil(medium_coefficients(field, mass=0.0), field.shape)
    rows, columns = np.indices(field.shape) // 8
    widths = np.asarray(jd.halo(HEAT, A, np.where(columns == 0, rows, -1), 1e-6))
    assert widths[:5].max() <= 9 and widths[-1, 1] == 24


def test_the_states_that_a_chain_needs():
    Q = births_and_deaths(80)
    last = jd.halo(fn.exp(5.0), jd.NonHermitian(Q.T), np.arange(80) == 0, 1e-8)
    lost = [1 - scipy.linalg.expm(5 * Q[:k, :k])[:, 0].sum() for k in (last + 1, last)]
    assert lost[0] <= 1e-8 < lost[1]


def test_a_step_in_a_gap_and_a_function_on_a_range():
    matrix, tile = path_laplacian(120), np.arange(120) // 10 == 5
    offsets = [abs(np.subtract.outer(*[np.arange(120)] * 2))]
    gapped = matrix + np.diag(np.resize([-4.0, 0.0], 120))

    def projector(M):
        return dense_function(lambda x: 1.0 * (x < 0), M)

    pad = jd.halo(fn.step(0.0), jd.Banded.from_matrix(gapped), tile, 1e-6)
    errors = [true_error(projector, gapped, tile, padded(offsets, tile, pad - k)) for k in (0, 2)]
    assert errors[0] <= 1e-6 < errors[1]
    assert jd.halo(INVERSE.on_range(), jd.Banded.from_matrix(matrix), tile, 1e-6) == 60


def test_float32_resolves_a_small_tolerance():
    A, _ = structure("medium", 0)
    tile = random_labels(A.grid, 0) == 0
    single = jax.tree.map(lambda x: x.astype(np.float32), A)
    assert jd.halo(INVERSE, single, tile, 1e-9) == jd.halo(INVERSE, A, tile, 1e-9)
    assert jd.halo_error(INVERSE, single, tile, 3).dtype == np.float32


@pytest.mark.parametrize("name", ["medium", "band", "graph"])
def test_work_that_is_not_affordable_gets_an_a_priori_pad(name, monkeypatch):
    (A, offsets), (f, dense) = structure(name, 0), DENSE["heat"]
    tile, matrix = random_labels(A.grid, 0) == 2, A.to_scipy().toarray()
    least = jd.halo(f, A, tile, 1e-6)
    monkeypatch.setattr(jd._core.costs, "AFFORDABLE", 1e-12)
    widths = jd.halo(f, A, tile, 1e-6)
    assert np.max(least) < np.max(widths) < A.grid[0] - 1
    assert true_error(dense, matrix, tile, padded(offsets, tile, widths)) <= 1e-6
    true = true_error(dense, matrix, tile, padded(offsets, tile, [2] * len(A.grid)))
    assert true <= jd.halo_error(f, A, tile, 2) < np.inf


def test_bad_tiles_are_refused():
    A, mask = jd.Banded.toeplitz([4.0, -1.0], 6), np.arange(6) < 2
    labels = np.array([0, 0, 2, 2, -1, 5])
    for kind, message, call in [
        (ValueError, r"shape A.grid, \(6,\); got \(2,\)", lambda: jd.halo(HEAT, A, [1, 2], 1e-3)),
        (ValueError, "empty", lambda: jd.halo(HEAT, A, np.zeros(6, bool), 1e-3)),
        (ValueError, "empty", lambda: jd.halo_error(HEAT, A, np.zeros(6, bool), 1)),
        (ValueError, "No point has the label 1", lambda: jd.halo(HEAT, A, labels, 1e-3)),
        (ValueError, "got -2 to", lambda: jd.halo(HEAT, A, labels - 1, 1e-3)),
        (ValueError, "got -1 to -1", lambda: jd.halo(HEAT, A, np.full(6, -1), 1e-3)),
        (TypeError, "integer labels", lambda: jd.halo(HEAT, A, 1.0 * mask, 1e-3)),
        (TypeError, "labels == k", lambda: jd.halo_error(HEAT, A, labels, 1)),
        (ValueError, "width must be from 0", lambda: jd.halo_error(HEAT, A, mask, -1)),
        (TypeError, "width must hold integers", lambda: jd.halo_error(HEAT, A, mask, 1.5)),
        (ValueError, "tol must be positive", lambda: jd.halo(HEAT, A, mask, 0.0)),
        (ValueError, "singularity", lambda: jd.halo(fn.log(), -A, mask, 1e-3)),
        (ValueError, "singularity", lambda: jd.halo_error(fn.log(), -A, mask | True, 0)),
        (ValueError, "NonHermitian", lambda: jd.halo(fn.log(), jd.NonHermitian(A), mask, 1e-3)),
        (TypeError, "one tile at", lambda: jax.jit(lambda x: jd.halo(HEAT, A, x, 1e-3))(labels)),
    ]:
        with pytest.raises(kind, match=message):
            call()
    cured = np.where(labels < 0, -1, np.searchsorted(np.unique(labels[labels >= 0]), labels))
    assert jd.halo(HEAT, A, cured, 1e-3).shape == (3,)


TRACED = [
    ("medium", "inverse", True),
    ("torus", "heat", True),
    ("kronecker", "root", True),
    ("graph", "heat", True),
    ("chain", "heat", True),
    ("band", "inverse", False),
    ("signed", "cos", False),
    ("drift", "inverse", False),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "function", "is_large"), TRACED)
def test_the_error_and_its_slope_under_jit_and_vmap(name, function, is_large, monkeypatch):
    if is_large:
        monkeypatch.setattr(masked, "DENSE_ROWS", 0)
        monkeypatch.setattr(masked, "FEW_ENTRIES", 0)
    (A, offsets), (f, dense) = structure(name, 1), DENSE[function]
    matrix, labels = A.to_scipy().toarray(), random_labels(A.grid, 0)
    tiles, widths = np.array([labels == k for k in (0, 1, 1, 9)]), np.array([1, 2, -1, 1])
    run = jax.value_and_grad(lambda c, tile, width: jd.halo_error(f, c * A, tile, width))
    errors, slopes = map(np.asarray, jax.jit(jax.vmap(run, (None, 0, 0)))(1.0, tiles, widths))
    assert np.isnan(errors[2:]).all()
    for tile, width, error, slope in zip(tiles[:2], widths, errors, slopes, strict=False):
        patch = padded(offsets, tile, [width] * len(A.grid))
        below, true, above = (
            true_error(dense, c * matrix, tile, patch) for c in (1 - 1e-4, 1, 1 + 1e-4)
        )
        assert true - 1e-13 <= error <= true + 1e-9
        assert slope == pytest.approx((above - below) / 2e-4, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("f", [INVERSE, HEAT], ids=repr)
def test_one_tile_in_float32_on_ten_thousand_rows(f):
    fields = np.stack([log_normal_field((100, 100), 1.0, seed) for seed in range(2)])
    fields[1, 0, 0] = np.nan
    tile = np.zeros((100, 100), bool)
    tile[40:48, 50:58] = True

    def medium(field, xp=jnp):
        return jd.Stencil(medium_coefficients(field, xp=xp), field.shape)

    def run(field, tile):
        error = jax.value_and_grad(lambda x: jd.halo_error(f, medium(x), tile, 8))(field)
        return *error, jd.halo(f, medium(field), tile, 1e-6)

    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(run, (0, None)))(fields.astype(np.float32), tile)
        errors, slopes, widths = map(np.array, found)
    assert np.isnan(errors[1]) and (widths[:, 1] == -1).all()
    assert tuple(widths[:, 0]) == jd.halo(f, medium(fields[0], np), tile, 1e-6)
    step = 1e-3 * slopes[0] / np.linalg.norm(slopes[0])
    below, true, above = (
        float(jd.halo_error(f, medium(fields[0] + k * step, np), tile, 8)) for k in (-1, 0, 1)
    )
    assert errors[0] == pytest.approx(true, rel=1e-4)
    assert np.vdot(slopes[0], step) == pytest.approx((above - below) / 2, rel=1e-2)


def test_a_smoother_on_the_chunks_of_a_dask_array():
    n, chunk, tol = 1200, 300, 1e-6
    matrix, data = smoother(n, 50.0), np.sign(np.random.default_rng(0).normal(size=n))
    depth = int(jd.halo(INVERSE, jd.Banded.from_matrix(matrix), np.arange(n) // chunk, tol).max())

    def solve(part, points):
        return scipy.sparse.linalg.spsolve(matrix[points][:, points], part)

    chunked = (dask.array.from_array(x, chunk) for x in (data, np.arange(n)))
    tiled = dask.array.map_overlap(solve, *chunked, depth=depth, boundary="none", meta=data[:0])
    misses = tiled.compute(scheduler="synchronous") - solve(data, np.arange(n))
    assert tol / 100 < abs(misses).max() <= tol


def test_a_filter_on_chunks_that_are_padded_by_reflection():
    taps, tol = [66 / 120, 26 / 120, 1 / 120], 1e-6
    depth = jd.radius(INVERSE, jd.Banded.toeplitz(taps, 2000), tol / 2, norm=np.inf)
    data = np.sign(np.random.default_rng(0).normal(size=600))

    def prefilter(part):
        return scipy.ndimage.spline_filter1d(part, 5, mode="reflect")

    tiled = dask.array.from_array(data, 100).map_overlap(prefilter, depth, "reflect", meta=data[:0])
    assert tol / 1000 < abs(tiled.compute(scheduler="synchronous") - prefilter(data)).max() <= tol


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_far_and_stiff_states_do_not_widen_the_halo_of_a_queue(sign):
    states = np.arange(1500)
    rates = np.diag(np.full(1499, 55.0), 1) + np.diag(np.minimum(states, 40 + states / 5)[1:], -1)
    Q = rates - np.diag(rates.sum(axis=1))

    def lost(pad):
        """Into an absorbing state, so that nothing cancels."""
        block = Q[: 52 + pad, : 52 + pad].copy()
        block[-1] = 0
        return scipy.linalg.expm(20 * block)[50, -1]

    f, A = fn.exp(sign * 20.0), jd.NonHermitian(scipy.sparse.csr_array(sign * Q))
    pad = jd.halo(f, A, states == 50, 1e-9)
    assert lost(pad) <= jd.halo_error(f, A, states == 50, pad) <= 1e-9 < lost(pad - 3)


@pytest.mark.parametrize(("n", "dtype"), [(200, "f8"), quick_if(False, 10_000, "f4")])
def test_a_halo_counts_what_survives_beyond_an_absorbing_patch(n, dtype):
    points = np.arange(n)
    diagonal = 2.0 + (abs(points - 50) <= 3)
    near = np.diag(diagonal[:200]) - np.eye(200, k=1) - np.eye(200, k=-1)
    misses = scipy.linalg.expm(-5 * near)[50]
    misses[47:54] -= scipy.linalg.expm(-5 * near[47:54, 47:54])[3]
    A = jd.Banded(np.array([diagonal, np.where(points < n - 1, -1.0, 0)], dtype))
    error = float(jd.halo_error(fn.exp(-5.0), A, points == 50, 3))
    assert misses.sum() <= error <= 1.01 * misses.sum()
