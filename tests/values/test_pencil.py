"""A pair (K, M), against LAPACK's generalised eigenvectors."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
import skfem
from everyday import hops, offsets_on_grid, true_radii, true_tail
from oracles import quick_if, random_band, random_coefficients, toeplitz
from skfem.models.poisson import laplace, mass
from watching import compilations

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


@pytest.mark.parametrize("dtype", [np.float64, quick_if(False, np.float32)])
@pytest.mark.parametrize(("kind", "name"), list(pairs()))
def test_every_value_is_within_its_error(kind, name, dtype):
    P, (f, scalar) = problem(kind), FUNCTIONS[name]
    if dtype == np.float32:
        P = jax.tree.map(lambda x: x.astype("c8" if x.dtype.kind == "c" else "f4"), P)
    F, values, noise = exact(scalar, *dense_pair(P))
    size, share = np.linalg.norm(F, 2), 1e-9 if dtype == np.float64 else 1e-3
    v, rows = np.cos(np.arange(len(F)), dtype=dtype), np.arange(len(F))
    for (value, error), truth, norm in [
        (jd.column(f, P, 3), F[:, 3], np.linalg.norm),
        (jd.apply(f, P, v, rtol=share), F @ v, np.linalg.norm),
        (jd.entry(f, P, 3, rows, tol=share * size), F[3], abs),
        (jd.diagonal(f, P, share * size), F.diagonal(), abs),
    ]:
        assert np.all(norm(np.asarray(value) - truth) <= np.asarray(error) + noise)
        assert float(np.max(error)) <= 10 * share * size and error.dtype == dtype
    value, error = map(np.asarray, jd.trace(f, P))
    total = abs(scalar(values)).sum()
    assert abs(value - scalar(values).sum()) - 1e-14 * total <= error <= 1e4 * share * total
    for norm in (2, "max"):
        value, error = jd.truncate(f, P, 1e-2 * size, norm=norm)
        misses = value.to_scipy().toarray() - F
        true = abs(misses).max() if norm == "max" else np.linalg.norm(misses, 2)
        assert true <= float(error) <= 1e-2 * size


@pytest.mark.parametrize("degree", [0, 3, 9])
@pytest.mark.parametrize("name", ["matern", "heat"])
def test_the_error_of_a_short_series_is_true_and_close(name, degree):
    P, (f, scalar) = problem("mesh"), FUNCTIONS[name]
    value, error = jd.column(f, P, 27, degree=degree)
    true = np.linalg.norm(value - exact(scalar, *dense_pair(P))[0][:, 27])
    assert true <= error <= 2000 * true


def test_the_error_is_nearly_attained_by_a_pencil():
    P = jd.Pencil(jd.Banded([[2.0, 18.0]]), jd.Banded([[2.0, 2.0]]))
    value, error = jd.column(fn.exp(-1.0), P, 0, degree=5)
    assert 0.55 * error <= abs(value[0] - np.exp(-1) / 2) <= error


@pytest.mark.parametrize("kind", KINDS)
def test_the_spectrum_and_a_gap(kind):
    P = problem(kind)
    F, values, noise = exact(lambda x: 1.0 * (x < np.median(x[1:-2]) + 1e-9), *dense_pair(P))
    lo, hi = map(float, jd.spectrum(P))
    assert 0 <= values[0] - lo <= 1e-5 * lo and 0 <= hi - values[-1] <= 1e-5 * hi
    k = np.diff(values[:-5]).argmax()
    point = values[k : k + 2].mean()
    lo, hi = map(float, jd.gap(P, point))
    assert values[k] <= lo <= values[k] + 1e-3 and values[k + 1] - 1e-3 <= hi <= values[k + 1]
    for f, scalar in [
        (fn.step(point), lambda x: x < point),
        (fn.resolvent(point), lambda x: 1 / (x - point)),
    ]:
        F, _, noise = exact(scalar, *dense_pair(P))
        value, error = jd.column(f, P, 3, tol=1e-6)
        assert np.linalg.norm(value - F[:, 3]) - noise <= error <= 1e-6
    with pytest.raises(ValueError, match="no gap at"):
        jd.gap(P, values[k])


@pytest.mark.parametrize(("kind", "name"), list(pairs()))
def test_bounds_radii_and_halos(kind, name):
    P, (f, scalar) = problem(kind), FUNCTIONS[name]
    K, M = dense_pair(P)
    F, _, noise = exact(scalar, K, M)
    column, tol = abs(F[:, 3]), 1e-3 * abs(F).max()
    offsets = (
        [hops(M)] if kind == "mesh" else offsets_on_grid(P.grid, getattr(P.K, "periodic", False))
    )
    for method in ("a-priori", "best"):
        bounds = jd.bound_surface(f, P, 3, method=method)
        assert bounds.shape == P.grid and np.all(np.ravel(bounds) >= column - noise)
        for norm in ("max", 2, np.inf):
            radii = jd.radius(f, P, tol, method=method, norm=norm)
            assert true_tail(F, offsets, radii, norm) <= tol
            assert jd.tail_bound(f, P, 1, method=method, norm=norm) >= true_tail(
                F, offsets, [1] * len(offsets), norm
            )
    assert np.median((np.ravel(bounds) / column)[column > 1e-8 * column.max()]) <= 1.1
    assert tuple(np.atleast_1d(jd.radius(f, P, tol))) == true_radii(F, offsets, tol)
    tile = np.arange(len(F)) < 2
    pad = np.atleast_1d(jd.halo(f, P, tile.reshape(P.grid), tol))

    def halo_error(widths):
        patch = np.all([x <= w for x, w in zip(offsets, widths, strict=True)], axis=0)[tile].any(
            axis=0
        )
        misses, block = F.copy(), np.ix_(patch, patch)
        misses[block] -= exact(scalar, K[block], M[block])[0]
        return abs(misses[tile]).sum(axis=1).max()

    assert halo_error(pad) <= tol < halo_error(np.maximum(pad - 2, 0))


def test_the_a_priori_bound_decays_on_a_chain_of_elements():
    K, M = toeplitz([2 + 4 / 6, -1 + 1 / 6], 200), toeplitz([4 / 6, 1 / 6], 200)
    P = jd.Pencil(jd.Banded.from_matrix(K), jd.Banded.from_matrix(M))
    column = abs(exact(lambda x: x**-0.5, K, M)[0][100, 100:120])
    bounds = np.asarray(jd.bound_surface(fn.power(-0.5), P, 100, method="a-priori"))[100:]
    assert np.all(bounds[:20] >= column) and bounds[60] < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("method", ["a-priori", "best", "krylov"])
@pytest.mark.parametrize("shift", [0, 3])
def test_the_far_tail_of_a_graded_pencil(shift, method):
    grading = np.geomspace(1, 1e3, 70)
    K, M = (grading[:, None] * random_band(seed, 70, 1) * grading for seed in (4, 5))
    P = jd.Pencil(jd.Banded.from_matrix(K), jd.Banded.from_matrix(M))
    K, M = dense_pair(P)
    with mp.workdps(120):
        column = mp.lu_solve(mp.matrix(K) + shift * mp.matrix(M), mp.unitvector(70, 1))
        logs = np.array([float(mp.log(abs(x))) for x in column])
    found = jd.log_bound(fn.inverse().shift(shift), P, np.arange(70), 0, method=method)
    assert np.all(found >= logs) and found[-1] < found[0] - 30


@pytest.mark.slow
def test_a_multiple_of_the_mass_and_a_semidefinite_stiffness():
    K, M = (x.toarray() for x in elements(5, 0.0))
    value, error = jd.column(fn.power(-0.5), jd.Pencil(4 * M, M), 0)
    assert np.linalg.norm(value - np.linalg.inv(M)[0] / 2) <= error <= 1e-8
    value, error = jd.column(fn.power(0.5), jd.Pencil(K, M), 0, rtol=1e-2)
    truth = exact(lambda x: np.sqrt(abs(x)), K, M)[0][0]
    assert np.linalg.norm(value - truth) <= error <= 1e-2 * np.linalg.norm(truth)


def test_a_plain_call_compiles_nothing():
    K, M = elements(7)
    with compilations() as compiled:
        for f in (fn.power(-0.75), fn.exp(-0.01), fn.inverse()):
            jd.column(f, jd.Pencil(K, M), 3)
            jd.bound(f, jd.Pencil(K, M), 3, 9)
    assert not compiled


@pytest.mark.slow
def test_a_known_pencil_inside_jit():
    P, (f, scalar) = problem("mesh"), FUNCTIONS["matern"]
    F, _, noise = exact(scalar, *dense_pair(P))
    for value, error in jax.jit(
        lambda j, v, p: (jd.column(f, P, j), jd.apply(f, P, v), jd.column(fn.power(p), P, 3))
    )(3, np.eye(64)[3], -0.75):
        assert np.linalg.norm(value - F[3]) - noise <= error <= 1e-9


LINE, FAR = jd.Banded.toeplitz([3.0, -1.0], 60), jd.Banded.toeplitz([3.0, 0, 0, 0, -1.0], 60)
MIXED = {
    "a stencil and a band": lambda: (jd.Stencil.from_matrix(LINE, (60,)), FAR),
    "a grid and a band": lambda: (jd.Stencil({(0, 0): 5.0, (1, 0): -1.0}, (30, 2)), FAR),
    "two grids": lambda: (
        jd.Stencil.from_matrix(LINE, (60,)),
        jd.Stencil.from_matrix(FAR, (15, 4)),
    ),
    "a sum and a band": lambda: (jd.KroneckerSum(LINE), FAR),
    "two sums": lambda: (jd.KroneckerSum(LINE), jd.KroneckerSum(FAR)),
}


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("kinds", MIXED)
def test_distance_follows_both_patterns_whatever_their_kinds(kinds, order):
    pair = MIXED[kinds]()[::order]
    P, (K, M) = jd.Pencil(*pair), (x.to_scipy().toarray() for x in pair)
    F = np.linalg.inv(K + 5 * M)
    assert str(jax.tree.structure(P.K)) == str(jax.tree.structure(P.M))
    is_graph = isinstance(P.K, jd.Sparse)
    offsets = (
        [hops(K + M)] if is_graph else offsets_on_grid(P.grid, getattr(P.K, "periodic", False))
    )
    for method in ("best", "a-priori"):
        radii = jd.radius(fn.inverse().shift(5.0), P, 1e-4, method=method)
        assert true_tail(F, offsets, radii, "max") <= 1e-4


def test_a_double_pole_below_a_stiff_spectrum():
    values = np.geomspace(1, 1e10, 12)
    P = jd.Pencil(jd.Banded([2 * values]), jd.Banded([np.full(12, 2.0)]))
    value, error = jd.column(fn.power(-2.0), P, 1, rtol=1e-3)
    assert abs(value[1] - values[1] ** -2 / 2) <= error <= 1e-3 * value[1]


def test_refusals():
    P, f = problem("band"), fn.inverse()
    K, M = dense_pair(P)
    for message, call in {
        r"shape \(40, 40\) and M has \(39, 39\)": lambda: jd.Pencil(K, M[1:, 1:]),
        "M is not positive definite": lambda: jd.Pencil(K, toeplitz([1.0, 0.6], 40)),
        "M is not positive definite,": lambda: jd.Pencil(K, np.diag(np.arange(40.0))),
        "not Hermitian.*Pencil": lambda: jd.column(f, np.linalg.solve(M, K), 0),
        "jd.Pencil cannot serve a NonHermitian": lambda: jd.Pencil(jd.NonHermitian(K), M),
        "jd.Pencil cannot serve a Pencil": lambda: jd.Pencil(P, M),
        "jd.degree cannot": lambda: jd.degree(f, P),
        "jd.sample cannot": lambda: jd.sample(jax.random.key(0), P),
        "jd.expm_columns cannot": lambda: jd.expm_columns(P, [1.0], 0),
        "with_spectrum cannot": P.with_spectrum,
        "with_cholesky cannot": P.with_cholesky,
        r"on_range\(\) cannot": lambda: jd.column(f.on_range(), P, 0),
        "'lanczos' cannot": lambda: jd.column(f, P, 0, method="lanczos"),
        "Leave out key=": lambda: jd.trace(f, P, key=jax.random.key(0), probes=3),
        "'walk' does not apply": lambda: jd.bound(f, P, 0, 1, method="walk"),
        "singularity of log": lambda: jd.column(fn.log(), jd.Pencil(-K, M), 0),
        "singularity of power": lambda: jd.column(fn.power(0.5), jd.Pencil(K - 4 * M, M), 0),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    for call in [
        *(P.to_dense, P.to_scipy, P.diagonal, lambda: P @ np.ones(40), lambda: 2 * P),
        *(lambda: P + P, lambda: P.K + P, lambda: jd.kron(P, P.K), lambda: P.congruence(P.K)),
        *(lambda: P.K.congruence(P), lambda: jd.KroneckerSum(P, P.K), lambda: jd.NonHermitian(P)),
        *(lambda: jd.Sparse.from_matrix(P), lambda: jd.Banded.from_matrix(P)),
    ]:
        with pytest.raises(ValueError, match="cannot serve a Pencil"):
            call()


VERBS = {
    "column": (lambda f, P: jd.column(f, P, 3).value, lambda F: F[:, 3]),
    "entry": (lambda f, P: jd.entry(f, P, 3, 6, tol=1e-11).value, lambda F: F[3, 6]),
    "apply": (
        lambda f, P: jd.apply(f, P, np.ones(P.shape[0]), rtol=1e-10).value,
        lambda F: F.sum(1),
    ),
    "bound": (lambda f, P: jd.log_bound(f, P, 3, 6), lambda F: np.log(abs(F[3, 6]))),
}
TRACED = [
    ("band", "inverse", "column"),
    ("band", "matern", "bound"),
    ("complex", "log", "entry"),
    ("complex", "wave", "column"),
    ("mesh", "matern", "column"),
    ("graded", "heat", "apply"),
    ("stencil", "poles", "entry"),
]


def moved(P, steps):
    """The first step scales K's entries, and the second M's, each by a number of its own."""
    rng = np.random.default_rng(0)

    def scaled(A, step):
        return jax.tree.map(
            lambda x: x * (1 + step * rng.uniform(0.9, 1, x.shape)).astype(x.dtype), A
        )

    return scaled(P.K, steps[0]), scaled(P.M, steps[1])


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "name", "verb"), TRACED)
def test_gradients_in_both_matrices_under_jit_and_vmap(kind, name, verb):
    P, (f, scalar), (ours, picked) = problem(kind), FUNCTIONS[name], VERBS[verb]

    def loss(steps):
        return ours(f, jd.Pencil(*moved(P, steps))).sum().real

    def truth(steps):
        return (
            picked(exact(scalar, *(x.to_scipy().toarray() for x in moved(P, steps)))[0]).sum().real
        )

    batch = np.array([[0.0, 0.0], [0.0, -3.0]])  # the second M is negative definite
    values, slopes = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(loss)))(batch))
    differences = [(truth(step) - truth(-step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert values[0] == pytest.approx(truth(batch[0]), rel=1e-7) and np.isnan(values[1])
    np.testing.assert_allclose(slopes[0], differences, atol=1e-6 * np.abs(differences).max())


@pytest.mark.slow
@pytest.mark.parametrize("run", [lambda g: g, jax.jit], ids=["eager", "jit"])
def test_slopes_of_the_spectrum_the_a_priori_bound_and_an_exponent(run):
    P = problem("band")

    def measures(x):
        moving = jd.Pencil(*moved(P, x))
        bound = jd.log_bound(fn.power(-0.5), moving, 3, 9, method="a-priori")
        value = jd.entry(fn.power(x[0] - 0.75), P, 3, 4).value
        return jnp.stack([*jd.spectrum(moving), bound, value])

    slopes = run(jax.jacfwd(measures))(np.zeros(2))
    differences = [(measures(step) - measures(-step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(slopes.T, differences, rtol=2e-3, atol=1e-7)


@pytest.mark.slow
def test_a_traced_step_and_a_traced_halo():
    K, M = toeplitz([0.0, -0.4], 60) + np.diag(np.resize([-1.0, 1.0], 60)), toeplitz([1.0, 0.2], 60)
    P, tile = jd.Pencil(jd.Banded.from_matrix(K), jd.Banded.from_matrix(M)), np.arange(60) < 5
    F, values, noise = exact(lambda x: x < 0, K, M)
    (value, error), (lo, hi), missed = jax.jit(
        lambda P: (
            jd.column(fn.step(0.0), P, 9, tol=1e-8),
            jd.gap(P, 0.0),
            jd.halo_error(fn.exp(-1.0), P, tile, 4),
        )
    )(P)
    assert np.linalg.norm(value - F[9]) - noise <= error <= 1e-8
    assert values[29] <= lo < 0.5 * values[29] and 0.5 * values[30] < hi <= values[30]
    assert missed == pytest.approx(float(jd.halo_error(fn.exp(-1.0), P, tile, 4)), rel=1e-6)
    assert np.isnan(jax.grad(lambda c: jd.gap(jd.Pencil(c * P.K, P.M), 0.0).lo)(1.0))


@pytest.mark.slow
def test_float32_on_ten_thousand_nodes():
    K, M = (jd.Sparse.from_matrix(x.astype(np.float32)) for x in elements(100, 4000.0))

    def covariance(scale):
        return jd.entry(fn.power(-0.75), jd.Pencil(scale * K, M), 5050, 5052, rtol=1e-3)

    with jax.enable_x64(False):
        (values, errors), slopes = jax.jit(jax.vmap(jax.value_and_grad(covariance, has_aux=True)))(
            np.float32([1, 2])
        )
        truth, small = covariance(1.0)
    assert abs(values[0] - truth) <= errors[0] + small and errors[0] < 0.2 * truth
    np.testing.assert_allclose(slopes, -0.75 * values / np.float32([1, 2]), rtol=2e-3)


@pytest.mark.slow
def test_the_patch_of_a_matern_field():
    K, M = elements(41)
    F = exact(lambda x: x**-0.75, K.toarray(), M.toarray())[0]
    P, tol = jd.Pencil(K, M), 1e-4 * F[840, 840]
    assert (jd.bound_surface(fn.power(-0.75), P, 840) > tol).sum() == (abs(F[840]) > tol).sum()
    (true,) = true_radii(F, [hops(M)], tol)
    assert true <= jd.radius(fn.power(-0.75), P, tol) <= true + 1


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


@pytest.mark.parametrize(
    ("f", "scalar", "share"),
    [
        (fn.resolvent(-1e3), lambda x: 1 / (x + 1000), 1e-11),
        (fn.exp(-1e-3), lambda x: mp.exp(-1e-3 * x), 1e-7),
        quick_if(False, fn.phi1(-1e-3), lambda x: -mp.expm1(-1e-3 * x) / (1e-3 * x), 1e-7),
        quick_if(
            False,
            fn.exp(-1e-2).shift(5.0) - 3 * fn.exp(-1e-4),
            lambda x: mp.exp(-1e-2 * (x + 5)) - 3 * mp.exp(-1e-4 * x),
            1e-7,
        ),
    ],
    ids=["euler", "heat", "phi1", "sum"],
)
def test_small_elements_do_not_spoil_the_error_of_a_time_step(f, scalar, share):
    with mp.workdps(50):
        P, values, vectors = graded_elements()
        truth = vectors @ (np.array(list(map(scalar, values))) * vectors[20])
        value, error = jd.column(f, P, 20)
        assert mp.norm(np.asarray(value).astype(object) - truth) <= float(error)
        assert float(error) <= share * mp.norm(truth)


@pytest.mark.slow
def test_the_slope_in_time_of_a_stiff_exponential():
    with mp.workdps(50):
        P, values, vectors = graded_elements()
        truth = float(vectors[21] @ ([-x * mp.exp(-1e-3 * x) for x in values] * vectors[20]))
    slope = jax.grad(lambda t: jd.entry(fn.exp(-t), P, 20, 21).value)(1e-3)
    assert slope == pytest.approx(truth, rel=1e-7)


@pytest.mark.slow
def test_a_traced_pencil_in_any_units():
    K, M = (jax.tree.map(np.float32, x) for x in (problem("band").K, problem("band").M))
    truth = exact(lambda x: x**-0.5, *dense_pair(jd.Pencil(K, M)))[0][2, 3]
    scales = np.float32([1e-24, 1e-20, 1, 1e18, 1e21])  # past that, ∂F/∂K itself underflows

    def entry(factor, scale):
        return jd.entry(fn.power(-0.5), jd.Pencil(factor * (scale * K), M), 2, 3)

    with jax.enable_x64(False):
        run = jax.vmap(jax.value_and_grad(entry, has_aux=True), (None, 0))
        (values, errors), slopes = jax.tree.map(
            lambda x: np.sqrt(scales) * np.asarray(x), jax.jit(run)(1.0, scales)
        )
    assert np.all(abs(values - truth) <= errors) and np.all(errors <= 0.1 * abs(truth))
    np.testing.assert_allclose(slopes, -0.5 * truth, rtol=1e-3)


@pytest.mark.slow
def test_the_a_priori_bound_decays_with_a_traced_exponent():
    def bound(p):
        return jd.log_bound(fn.power(p), problem("band"), 3, 30, method="a-priori")

    exponents = np.array([-0.5, -1.5, 0.5])
    logs, slopes = jax.jit(jax.vmap(jax.value_and_grad(bound)))(exponents)
    np.testing.assert_allclose(logs, list(map(bound, exponents)), atol=0.05)
    differences = [(bound(p + 1e-4) - bound(p - 1e-4)) / 2e-4 for p in exponents]
    np.testing.assert_allclose(slopes, differences, rtol=0.05)


@pytest.mark.parametrize("unit", [2.0**-40, 2.0**40])
def test_a_shift_that_cancels_most_of_the_spectrum_in_any_units(unit):
    gaps = np.array([1, 2, 5.25, 40])
    P = jd.Pencil(jd.Banded([unit * (1e8 + gaps)]), jd.Banded([np.ones(4)]))
    value, error = jd.apply(fn.power(-0.5).shift(-1e8 * unit), P, np.ones(4))
    assert np.linalg.norm(value - (unit * gaps) ** -0.5) <= error <= 1e-4 / unit**0.5
