"""Inputs at which a short cut once gave a false certificate, a wrong derivative or a crash."""

import concurrent.futures

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from oracles import Precise, dense_function, kronecker_sum, quick_if, random_graph, toeplitz

import jaxdecay as jd
from jaxdecay import functions as fn


def stiffness(n):
    return jd.Banded.toeplitz([2.0, -1.0], n)


def identity(n):
    return jd.Banded(np.ones((1, n)))


def test_a_radius_looks_at_both_sides_of_the_diagonal():
    for turn in (0.5j, -0.5j):
        A = jd.Banded.toeplitz([0, 1, turn], 200)
        exact = dense_function(lambda x: np.exp(-5j * x), A.to_scipy().toarray())
        rows, columns = np.nonzero(abs(exact) > 1e-3)
        assert 30 == abs(rows - columns).max() <= jd.radius(fn.exp(-5j), A, 1e-3, method="krylov")


@pytest.mark.parametrize(
    ("dtype", "powers", "scales"),
    [
        (np.float64, [-0.99, 0.99], [1e160, 1e-160]),
        quick_if(False, np.float32, [-0.9], [1e20, 1e-20]),
    ],
)
def test_fractions_work_in_the_units_of_the_matrix(dtype, powers, scales):
    for p, scale in ((float(dtype(p)), scale) for p in powers for scale in scales):
        A = jd.Banded.toeplitz(np.array([4 * scale, -scale], dtype), 50)
        unit = -float(A.bands[1, 0])
        exact = dense_function(lambda x, p=p: x**p, toeplitz([4.0, -1.0], 50))[25]
        value, error = jd.column(fn.power(p), A, 25, method="rational", rtol=1e-3)
        miss = np.linalg.norm(np.asarray(value, float) / unit**p - exact)
        assert miss <= float(error) / unit**p <= 1e-3 * np.linalg.norm(exact)


def test_an_end_that_underflows_beside_the_other():
    def ends(bands):
        return jd.spectrum(jd.Banded(bands))

    for spectrum in (ends, jax.jit(ends)):
        for sign in (1, -1):
            for bands in ([[1e170, -1e-170, 0], [0, 0, 0]], [[1e170, 0, 0], [0, 1e-170, 0]]):
                lo, hi = sorted(sign * float(end) for end in spectrum(sign * np.array(bands)))
                assert lo <= -1e-170 and hi >= 1e170
        assert spectrum(np.array([[-1e247, 0, 0], [1e-146, 0, 0]])).lo < -1e247
        assert spectrum(np.array([[0, 0, 0], [1e-307, 1e-308, 0]])).hi >= 1.005e-307
    blocks = [[[1e170]], -1e-170 * (np.ones((200, 200)) + np.eye(200))]
    wide = scipy.sparse.block_diag([scipy.sparse.coo_array(block) for block in blocks])
    assert jd.spectrum(wide).lo <= -201e-170


def test_double_precision_is_refused_where_it_is_off():
    A, single = stiffness(50), jd.Banded.toeplitz(np.float32([2, -1]), 50)
    v = jnp.ones(50)
    calls = [
        lambda: jd.column(fn.inverse(), A, 25),
        lambda: jd.bound(fn.inverse(), A, 3, 25),
        lambda: jd.spectrum(A),
        A.with_spectrum,
        lambda: jd.apply(fn.inverse(), single, v),
    ]

    def refused(call):
        with jax.enable_x64(False), pytest.raises(ValueError, match=r"jax\.enable_x64\(True\)"):
            call()

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        list(pool.map(refused, calls))


@pytest.mark.parametrize(
    "options", [{"tol": 1e-8}, {"degree": 10}, quick_if(False, {"degree": 2})], ids=str
)
def test_derivatives_at_a_multiple_of_the_identity(options, only_route):
    only_route("polynomial")

    def results(t):
        A, f = identity(50) + t * stiffness(50), fn.log()
        matrix = jd.truncate(f, A, **options).value.to_dense()
        return jd.trace(f, A, **options).value, jd.diagonal(f, A, **options).value, matrix

    trace, diagonal, matrix = jax.jvp(results, (0.0,), (1.0,))[1]
    assert float(trace) == pytest.approx(100, rel=1e-9)
    np.testing.assert_allclose(diagonal, 2, rtol=1e-9)
    np.testing.assert_allclose(matrix, toeplitz([2.0, -1.0], 50), atol=1e-9)


@pytest.mark.slow
def test_the_derivative_in_a_constant_kronecker_factor():
    def log_det(t):
        A = jd.KroneckerSum(identity(20) + t * stiffness(20), jd.Banded.toeplitz([4.0, -1.0], 20))
        return jd.trace(fn.log(), A, degree=30).value

    assert float(jax.grad(log_det)(0.0)) == pytest.approx(173.779218, abs=1e-6)


@pytest.mark.slow
def test_equal_values_of_f_are_not_equal_eigenvalues():
    def entry(t):
        A = jd.Banded([[0, 1e-6, 1], [t, 0, 0]])
        return jd.column(fn.sin(2e6 * np.pi).shift(1e-7), A, 0, tol=1e-6).value[1]

    assert abs(jax.grad(entry)(0.0)) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("traced", [False, True])
def test_lanczos_has_the_derivative_of_its_exact_value(traced):
    def corner(mass):
        A = stiffness(40) + mass * identity(40)
        return jd.column(fn.inverse(), A, 0, degree=39, method="lanczos").value[0]

    def coupled(t):  # the basis ends after one step, but the derivative reaches every row
        A = jd.Banded([np.full(40, 2.1), jnp.full(40, -1.0).at[0].set(t)])
        return jd.column(fn.inverse(), A, 0, degree=3, method="lanczos").value

    wrap = jax.jit if traced else lambda function: function
    exact = -(np.linalg.inv(toeplitz([2.0, -1.0], 40))[0] ** 2).sum()
    assert float(wrap(jax.grad(corner))(0.0)) == pytest.approx(exact, rel=1e-9)
    rest = np.linalg.inv(toeplitz([2.1, -1.0], 39))[0]
    np.testing.assert_allclose(wrap(jax.jacfwd(coupled))(0.0)[1:], -rest / 2.1, atol=1e-9)


@pytest.mark.slow
def test_a_traced_fermi_function_far_from_its_step():
    T, dense = jd.Banded.toeplitz([4.0, -1.0], 50), toeplitz([4.0, -1.0], 50)
    run = jax.jit(lambda mu, beta: jd.column(fn.fermi_dirac(mu, beta), T, 25, tol=1e-12))
    exact = dense_function(lambda x: scipy.special.expit(-20 * x), dense)[25]
    value, error = run(0.0, 20.0)
    assert np.linalg.norm(value - exact) <= error <= 1e-12
    slope = jax.jit(jax.grad(lambda beta: jd.entry(fn.fermi_dirac(4.5, beta), T, 25, 25).value))
    assert float(slope(0.0)) == pytest.approx(0.125, rel=1e-9)


@pytest.mark.parametrize("traced", [False, quick_if(False, True)])
def test_a_certified_interval_moves_with_the_entries(traced):
    def top(t, A):
        return jd.spectrum(eqx.tree_at(lambda B: B.bands, A, A.bands.at[0].add(t))).hi

    def scaled(t, A, attach):
        B = A.with_spectrum() if attach else A
        B = eqx.tree_at(lambda B: B._main, B, B._main + t)
        return jd.log_bound(fn.inverse(), B, 0, 5, method="scaled")

    wrap = jax.jit if traced else lambda function: function
    T = jd.Banded.toeplitz([4.0, -1.0], 200).with_spectrum()
    assert float(wrap(jax.grad(top))(0.0, T)) == pytest.approx(1, rel=1e-12)
    if traced:
        G = jd.Sparse.from_matrix(random_graph(0, 12))
        slopes = [jax.grad(scaled)(0.0, G, attach) for attach in (True, False)]
        assert float(slopes[0]) == pytest.approx(float(slopes[1]), rel=1e-8)


@pytest.mark.parametrize("case", ["log det", quick_if(False, "variances"), quick_if(False, "mesh")])
def test_hessians_through_a_factorisation(case):
    path = toeplitz([2.0, -1.0], 7)
    dense = kronecker_sum(path, path) if case == "mesh" else toeplitz([6.0, -4.0, 1.0], 200)
    A = (jd.Sparse if case == "mesh" else jd.Banded).from_matrix(dense)
    x = np.linalg.eigvalsh(dense) + 1

    def total(s):
        B = A + s * identity(len(dense))
        if case == "variances":
            return jd.diagonal(fn.inverse(), B).value.sum()
        return jd.trace(fn.power(-0.5) if case == "mesh" else fn.log(), B).value

    exact = {"log det": -(x**-2), "variances": 2 * x**-3, "mesh": 0.75 * x**-2.5}[case].sum()
    assert float(jax.hessian(total)(1.0)) == pytest.approx(exact, rel=1e-8)
    if case == "variances":
        assert float(jax.jit(jax.grad(jax.grad(total)))(1.0)) == pytest.approx(exact, rel=1e-8)


@pytest.mark.slow
def test_the_hessian_of_a_gap_beside_equal_eigenvalues():
    def end(t):
        M = jd.Banded([[-1.0, 1, 4, 4], [t, t, t, 0]])
        return jd.gap(jd.KroneckerSum(M, jd.Banded([[0, 0.1, 0.2]])), 0.0).hi

    assert float(jax.hessian(end)(0.0)) == pytest.approx(1 / 3)


@pytest.mark.slow
def test_a_nan_has_nan_derivatives_in_every_input():
    def leak(p, mass):
        return jd.bound(fn.exp(-p), jd.Banded.toeplitz([2 + mass, -1.0], 30), 3, 9)

    run = jax.vmap(jax.value_and_grad(leak, (0, 1)))
    found = np.array(jax.tree.leaves(run(jnp.array([1, np.nan, 1]), jnp.array([1, 1, np.nan]))))
    assert np.isfinite(found[:, 0]).all() and np.isnan(found[:, 1:]).all()


@pytest.mark.slow
def test_a_complex_pole_inside_a_product():
    x = 2 - 2 * np.cos(np.pi * np.arange(1, 3001) / 3001)
    value, error = jd.trace(fn.power(1.0) * fn.resolvent(1 + 0.01j), stiffness(3000), 1e-6)
    assert abs(complex(value) - (x / (x - 1 - 0.01j)).sum()) <= error <= 1e-6


def test_an_overflow_names_the_shift_that_cures_it():
    W = jd.Banded.toeplitz([0.0, 1.0], 10)
    for options in ({"rtol": 1e-6}, {"tol": 1e-6}, {}):
        with pytest.raises(ValueError, match=r"overflows.*shift\(1\.91898595\).*add 767\.594"):
            jd.trace(fn.exp(-400.0), W, **options)
    rest = jd.trace(fn.exp(-400.0).shift(1.91898595), W, rtol=1e-6).value
    exact = mp.log(mp.fsum(mp.exp(-400 * x) for x in Precise(W.to_dense()).values))
    assert np.log(rest) + 400 * 1.91898595 == pytest.approx(float(exact), abs=1e-6)


def test_a_singular_matrix_is_called_so():
    with pytest.raises(ValueError, match=r"is singular.*pseudo-inverse") as refusal:
        jd.diagonal(fn.inverse(), [[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    assert "-16" not in str(refusal.value)


def test_a_traced_truncation_names_what_must_be_static():
    for options in ({"rtol": 1e-6}, {"tol": 1e-6}):
        with pytest.raises(TypeError, match=r"must be static.*radius="):
            jax.jit(lambda A, options=options: jd.truncate(fn.exp(-1.0), A, **options))(
                stiffness(20)
            )


def test_the_derivative_of_a_high_power():
    assert float(jax.grad(fn.power(1100.0))(1.0)) == pytest.approx(1100)
    assert float(jax.grad(fn.power(200.0))(np.float32(1.001))) == pytest.approx(244.01, rel=1e-4)


@pytest.mark.parametrize(
    ("route", "singular"),
    [("polynomial", False), quick_if(False, "eigen", False), quick_if(False, "polynomial", True)],
)
def test_a_large_function_magnifies_what_a_short_vector_loses(route, singular, only_route):
    only_route(route)
    matrix = toeplitz([3.0, -1.0], 24)
    matrix -= singular * np.diag(matrix.sum(axis=1))
    f, v = fn.exp(20.0), 1.5 + np.cos(np.arange(24)) / 2
    exact = dense_function(lambda x: np.exp(20 * x) * (x > 1e-9), matrix) @ v
    shares = []
    for length in (2.0**-1021, 2.0**-1000, 2.0**-900, 1.0):
        value, error = jd.apply(f.on_range() if singular else f, matrix, length * v)
        shares.append(float(error) / length)
        assert np.linalg.norm(np.asarray(value) / length - exact) <= shares[-1]
    assert shares[-2] == pytest.approx(shares[-1], rel=0.01)


@pytest.mark.slow
def test_a_value_that_overflows_has_no_finite_error():
    growing, small = jd.NonHermitian([[712.0, 1.0], [0.0, 711.0]]), 1e-3 * stiffness(2)
    huge, v = 1e306 * fn.inverse(), np.ones(2)
    for call, A in [
        (lambda A: jd.apply(fn.exp(1.0), A, v), growing),
        (lambda A: jd.apply(huge, A, v, method="rational"), small),
        (lambda A: jd.diagonal(huge, A, 1e306), small),
    ]:
        assert np.isnan(jax.jit(call)(A).error)
        with pytest.raises(ValueError, match=r"overflows|cannot resolve"):
            call(A)

    def on_range(A):
        return jd.diagonal(huge.on_range(), A)

    edge = jd.Banded([[1e-4, 1e-4], [-1e-4, 0]]).with_null_space(np.ones((2, 1)))
    assert not np.isfinite(jax.jit(on_range)(edge).error)
    with pytest.raises(ValueError, match="overflows"):
        on_range(edge)


@pytest.mark.slow
def test_multipliers_that_underflow_count_in_the_error():
    def restored(f):
        return 1e30 * (1e30 * (1e-30 * (1e-30 * f)))

    one, small = (jd.Banded(np.full((1, 2), size, np.float32)) for size in (1, 2.0**-100))
    shear = jd.NonHermitian(np.array([[0, 1], [0, 0]], np.float32))
    edge = jd.Banded(np.array([[1, 1], [-1, 0]], np.float32)).with_null_space(np.ones((2, 1)))
    for call, A, exact in [
        (lambda A: jd.column(restored(fn.exp(1.0)), A, 1), shear, [1, 1]),
        (lambda A: jd.column(restored(fn.inverse()), A, 0, method="rational"), one, [1, 0]),
        (lambda A: jd.diagonal(restored(fn.inverse()), A), one, [1, 1]),
        (lambda A: jd.trace(restored(fn.log()), A), small, -200 * np.log(2)),
        (lambda A: jd.trace(1e-46 * fn.inverse(), A), small, 1e-46 * 2.0**101),
        (lambda A: jd.diagonal((1e36 * (1e-40 * fn.inverse())).on_range(), A), edge, 2.5e-5),
    ]:
        value, error = jax.jit(call)(A)
        assert np.abs(np.asarray(value, float) - exact).max() <= float(error)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["best", "hopping"])
def test_an_arc_that_is_not_finite_spoils_a_traced_bound(method):
    stored = jd.NonHermitian(np.array([[-1.0, 1.0], [0.0, -1.0]]))

    @jax.jit
    def corner(arc):
        A = jax.tree.map(lambda entries: jnp.where(entries > 0, arc, entries), stored)
        return jd.bound(fn.exp(1.0), A, 0, 1, method=method)

    assert 2 / np.e <= corner(2.0) < np.inf
    assert np.isnan([corner(np.nan), corner(np.inf)]).all()
