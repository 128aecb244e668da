"""The walk kernel lies within a percent of the entries, so nothing may come out low.

The exact entries are those of an endless Toeplitz band. No entry of a finite one is larger, and
the kernel must cover the limit.
"""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from nonnormal import diagonals
from oracles import Precise, quick_if, random_band

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay._jax import elementary
from jaxdecay.bounds.kernels.walk_probability import log_bessel

PRECISIONS = [pytest.param(np.float64, id="float64"), pytest.param(np.float32, id="float32")]
N = 40_001


def chain(column, dtype, n=N):
    return jd.Banded.toeplitz(np.array(column, dtype), n)


def log_ratios(f, A, offsets, exact, **options):
    with jax.enable_x64(A.dtype == np.float64):
        logs = np.asarray(jd.log_bound(f, A, np.array(offsets), 0, **options), float)
    with mp.workdps(30):
        return logs - [float(mp.log(exact(m))) for m in offsets], logs


def assert_touches(ratios, logs, dtype, loss):
    """`loss` is that of the formula itself, in the logarithm."""
    allowed = 2e-3 if dtype == np.float64 else 0.05 + 2e-5 * abs(logs)
    assert (ratios >= 0).all() and (ratios <= loss + allowed).all(), ratios


def bessel_loss(offsets):
    return 0.27 / np.maximum(offsets, 1) * (np.array(offsets) > 0)


def test_the_fit_lies_above_bessels_function():
    s = np.append(0, np.geomspace(1e-8, 1e30, 100_003))
    for dtype in (np.float64, np.float32):
        excess = np.asarray(log_bessel(jnp.asarray(s, dtype))) - np.log(scipy.special.i0e(s))
        assert excess.min() > 0 and excess.max() < 2e-5


def test_the_series_of_elementary_functions_are_accurate():
    rng = np.random.default_rng(0)
    x = np.append(np.exp(rng.uniform(-700, 700, 5000)), rng.uniform(0.5, 2, 5000))
    for ours, exact in [(elementary.log, np.log), (elementary.log1p, np.log1p)]:
        np.testing.assert_allclose(jax.jit(ours)(x), exact(x), rtol=7e-16)
    special = np.array([0, 1, np.inf, -1, np.nan])
    np.testing.assert_array_equal(
        jax.jit(elementary.log)(special), [-np.inf, 0, np.inf, np.nan, np.nan]
    )
    angles = np.append(np.linspace(-np.pi, np.pi, 1001), 1e-9)
    versine, sine = elementary.versine_and_sine(jnp.asarray(angles))
    np.testing.assert_allclose(versine, 2 * np.sin(angles / 2) ** 2, rtol=2e-15)
    np.testing.assert_allclose(sine, np.sin(angles), rtol=2e-15, atol=1e-15)


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_the_walk_touches_an_exponential(dtype):
    offsets = [0, 1, 2, 10, 100, 3000]
    for tau in (2.0**-20, 0.5, -4.0, 64.0, 4096.0):

        def exact(m, tau=tau):
            return mp.exp(-2.25 * mp.mpf(tau)) * mp.besseli(m, 2 * abs(tau), maxterms=10**6)

        found = log_ratios(fn.exp(-tau), chain([2.25, 1], dtype), offsets, exact, method="walk")
        assert_touches(*found, dtype, bessel_loss(offsets))


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("p", [quick_if(p == 0.5, p) for p in (0.05, 0.5, 1.0, 30.0)])
def test_the_walk_touches_a_power_on_the_diagonal_and_far_out(p, dtype):
    offsets = [0, 1, 2, 10, 100, 3000]
    for mass in (2.0**-10, 0.25, 1024.0):

        def exact(m, mass=mass):
            """The Fourier coefficient of (δ − 2 cos φ)^(−p)."""
            q = mp.exp(-mp.acosh(1 + mp.mpf(mass) / 2))
            return q ** (m + p) * mp.binomial(p + m - 1, m) * mp.hyp2f1(p, p + m, m + 1, q * q)

        found = log_ratios(fn.power(-p), chain([2 + mass, -1], dtype), offsets, exact)
        # One ulp of the diagonal moves the entry by this much.
        sensitivity = np.finfo(dtype).eps * (2 + mass) * (p / mass + np.array(offsets) / mass**0.5)
        assert_touches(*found, dtype, bessel_loss(offsets) + 5 * sensitivity)


def series_column(column, n, weights):
    """Σ weights[k] N^k e₀ on an endless band, with N the moduli off the diagonal."""
    stencil = np.array([*map(abs, column[:0:-1]), 0, *map(abs, column[1:])], np.longdouble)
    term, total = np.eye(1, 2 * n + 1, n, dtype=np.longdouble)[0], 0
    for weight in weights:
        total, term = total + weight * term, np.convolve(term, stencil, "same")
    return total[n:]


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize(
    "column",
    [
        [4, -1, -0.5],
        pytest.param([4, -(2.0**-6), -1], marks=pytest.mark.slow),
        pytest.param([3, *-(0.25 ** np.arange(8))], marks=pytest.mark.slow),
        pytest.param([3, *-(0.25 ** np.arange(12))], marks=pytest.mark.slow),
    ],
    ids=["two", "weak first", "eight", "twelve"],
)
def test_the_nodes_touch_a_wide_band(column, dtype):
    offsets, k = [0, 1, 2, 3, 10, 11, 60, 200], np.arange(1, 1500, dtype=np.longdouble)
    for tau in (0.125, 4.0, 64.0):
        entries = series_column(
            column, 1500, np.exp(-column[0] * k[0] * tau) * np.cumprod([1, *tau / k])
        )
        ratios, _ = log_ratios(
            fn.exp(-tau), chain(column, dtype), offsets, lambda m, x=entries: mp.mpf(str(x[m]))
        )
        assert (ratios >= 0).all(), ratios
        # A walk of a few long jumps gains little from the nodes.
        assert column[1] != -1 or tau < 1 or np.median(ratios) < 0.1, ratios


@pytest.mark.slow
@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize(("mass", "weak"), [(1.0, 1.0), (2.0**-8, 1.0), (2.0**-20, 2.0**-22)])
def test_no_entry_of_a_surface_comes_out_low(mass, weak, dtype):
    """With one weak factor and a small mass, the peaks in τ are narrow and far apart."""
    # With the intervals of endless bands, the bounds must cover their entries.
    A = jd.KroneckerSum(
        chain([2, -1], dtype, 700).with_spectrum(0, 4),
        chain([2 * weak + mass, -weak], dtype, 700).with_spectrum(mass, mass + 4 * weak),
    )
    with jax.enable_x64(dtype == np.float64):
        surface = np.asarray(jd.bound_surface(fn.inverse(), A, (0, 0), method="a-priori"), float)
    log_times, step = np.linspace(-30, np.log(2000 / mass), 40_001, retstep=True)
    times, offsets = np.exp(log_times), np.array([0, 1, 2, 7, 30, *range(50, 700, 29)])
    first, second = (
        scipy.special.ive(offsets[:, None], np.minimum(2 * w * times, 1e9)) for w in (1, weak)
    )
    first *= np.sqrt(np.minimum(1e9 / (2 * times), 1))
    exact = (first * np.exp(log_times - mass * times) * step) @ second.T
    counted = exact > 1e3 * np.finfo(dtype).tiny
    ratios = surface[np.ix_(offsets, offsets)][counted] / exact[counted]
    assert ratios.min() >= 1
    assert np.median(ratios) < 1.1 or (weak < 1 and dtype == np.float32)


@pytest.mark.slow
def test_the_walk_covers_bands_with_any_signs_and_phases():
    for seed in range(12):
        matrix = random_band(seed, 14, 3, complex_entries=True, diagonal=(3.0, 3.0 + seed / 6))
        precise, A = Precise(matrix), jd.Banded.from_matrix(matrix)
        for tau in (-2.0, 0.01, 1.5):
            exact = abs(precise.floats(lambda x, tau=tau: mp.exp(-tau * x), 5))
            assert (jd.bound_surface(fn.exp(-tau), A, 5, method="walk") >= exact).all()


@pytest.mark.parametrize(
    "entries",
    [
        {-1: 1.5, 0: -2.0, 1: 0.5},
        pytest.param({-2: 0.25, -1: 1.0, 0: -2.0 + 1j, 1: 0.5}, marks=pytest.mark.slow),
        pytest.param({-1: 1.0, 0: -1.0}, marks=pytest.mark.slow),
    ],
    ids=["drift", "wider", "one way"],
)
def test_the_directed_walk_touches_both_sides(entries):
    matrix = diagonals(120, entries)
    moved, term = matrix - entries[0] * np.eye(120), np.eye(120)[60]
    exact = functools.reduce(lambda x, k: term + 4 * (moved @ x) / k, range(200, 0, -1), term)
    exact = abs(exact * np.exp(4 * entries[0]))[30:91]
    for method in ("walk", "best"):
        bounds = jd.bound_surface(fn.exp(4.0), jd.NonHermitian(matrix), 60, method=method)[30:91]
        ratios = np.asarray(bounds)[exact > 0] / exact[exact > 0]
        assert ratios.min() >= 1 and np.median(ratios) < 1.1
    bounds = jd.bound_surface(fn.exp(-1.0), jd.NonHermitian(matrix), 60, method="walk")
    assert (bounds >= abs(scipy.linalg.expm(-matrix)[:, 60]) - 1e-14).all()


@pytest.mark.slow
@pytest.mark.parametrize("width", [1, 2])
def test_the_derivatives_of_a_walk(width):
    def loss(x):
        A = jd.Banded.toeplitz(jnp.stack([4 + x[0], -x[1], -x[2] / 2])[: width + 1], 200)
        return jd.log_bound(fn.exp(-x[3]), A, np.array([100, 101, 130]), 100, method="walk").sum()

    x, steps, value = np.array([0.1, 1.1, 0.9, 2.0]), 1e-5 * np.eye(4), jax.jit(loss)
    gradient = jax.jit(jax.grad(loss))
    slopes = [(value(x + e) - value(x - e)) / 2e-5 for e in steps]
    bends = [(gradient(x + e) - gradient(x - e)) / 2e-5 for e in steps]
    np.testing.assert_allclose(gradient(x), slopes, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(loss))(x), slopes, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(jax.jit(jax.hessian(loss))(x), bends, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("column", [[4.0, -1.0], [1.0, 0.6 + 0.8j], [3.5, -1.0, 0.5j]], ids=str)
def test_an_edited_toeplitz_matrix_does_not_get_the_formula(column):
    T = jd.Banded.toeplitz(column, 300)
    edited = jax.tree.map(lambda bands: bands.at[0, 17].set(-3.0), T)

    def ends_and_bound(A):
        return jd.spectrum(A), jd.bound(fn.exp(-1.0), A, 17, 18, method="a-priori")

    for A in (T, edited):
        matrix = A.to_scipy().toarray()
        values, entry = np.linalg.eigvalsh(matrix), abs(scipy.linalg.expm(-matrix)[17, 18])
        plain, traced = ends_and_bound(A), jax.jit(ends_and_bound)(A)
        for (lo, hi), bound in (plain, traced):
            assert -1e-14 <= values[0] - lo < 1e-11 and -1e-14 <= hi - values[-1] < 1e-11
            assert entry <= bound
        assert float(traced[1]) == pytest.approx(float(plain[1]), rel=0.01)
        slope = jax.jit(jax.grad(lambda A: jd.spectrum(A).lo))(A).bands[0].real
        np.testing.assert_allclose(slope, abs(np.linalg.eigh(matrix)[1][:, 0]) ** 2, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", PRECISIONS)
def test_a_batch_of_single_entries_is_as_tight_as_the_surface(dtype):
    n, angles = 64, np.pi * np.arange(1, 65) / 65
    modes = np.sqrt(2 / (n + 1)) * np.sin(np.outer(np.arange(1, n + 1), angles))

    def log_bound(t, rows):
        factors = (jd.Banded.toeplitz(c, n) for c in ([0.5 + 2 * t, -t], [0.5 + t / 5, -t / 10]))
        return jd.log_bound(fn.power(-0.5), jd.KroneckerSum(*factors), tuple(rows), (32, 32))

    times, rows = np.array([0.5, 2, 1, 0.1, 4], dtype), [[40, 32], [44, 33], [32, 32], [33, 32]]
    rows = np.array([*rows, [30, 34]], np.int32)
    with jax.enable_x64(dtype == np.float64):
        logs = np.asarray(jax.jit(jax.vmap(log_bound))(times, rows))
    waves = 2 - 2 * np.cos(angles)
    for t, (i, j), log in zip(times, rows, logs, strict=True):
        values = (1 + t * (waves[:, None] + waves / 10)) ** -0.5
        exact = modes[i] * modes[32] @ values @ (modes[j] * modes[32])
        assert 1 <= np.exp(log) / exact <= 1.3


@pytest.mark.slow
@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("is_attached", [False, quick_if(False, True)])
def test_far_entries_of_a_batch_of_chains_are_tight(is_attached, dtype):
    """Their integrands have thin peaks, and get a single block of nodes."""
    offsets = np.array([0, 3, 30, 275, 375, 1000, 3001])
    masses = (2.0 ** np.linspace(-6, 3, 19) * 1024).round().astype(dtype) / 1024

    def log_bounds(mass):
        chain = jd.Banded.toeplitz([2 + mass, -1.0], n=10_001)
        chain = chain.with_spectrum(mass, 4 + mass) if is_attached else chain
        return jd.log_bound(fn.power(-0.5), chain, 3000, 3000 + offsets)

    with jax.enable_x64(dtype == np.float64):
        logs = np.asarray(jax.jit(jax.vmap(log_bounds))(masses))

    def log_entry(mass, offset):
        """Legendre's Q_(offset − 1/2) over π, since the chain's ends are too far to matter."""
        rate = mp.acosh(1 + mp.mpf(mass) / 2)
        series = mp.hyp2f1(0.5, offset + 0.5, offset + 1, mp.exp(-2 * rate))
        return float(mp.log(series * mp.beta(offset + 0.5, 0.5) / mp.pi) - (offset + 0.5) * rate)

    excess = logs - [[log_entry(float(mass), int(d)) for d in offsets] for mass in masses]
    assert excess.min() >= 0
    rounding = 100 * np.finfo(dtype).eps * (offsets + abs(logs))
    assert np.all((excess <= 0.01 + rounding)[:, 2:])


@pytest.mark.parametrize("axes", [1, 2])
def test_a_traced_chain_stays_one_with_an_interval_attached(axes):
    def factors(mass):
        chain = jd.Banded.toeplitz([2 + mass, -1.0], n=200)
        A = jd.KroneckerSum(chain, 2 * chain) if axes == 2 else chain
        assert all(m._is_surely_toeplitz() for m in A.with_spectrum(0, 30)._factors())

    jax.eval_shape(factors, 0.5)


@pytest.mark.slow
def test_an_interval_on_a_traced_chain_keeps_its_slopes_and_its_checks():
    def log_bound(mass, lo):
        chain = jd.Banded.toeplitz([2 + mass, -1.0], n=200).with_spectrum(lo * mass, 4 + mass)
        return jd.log_bound(fn.inverse(), chain, 90, 110)

    run = jax.jit(jax.vmap(jax.value_and_grad(log_bound), (None, 0)))
    logs, slopes = run(0.5, np.array([1.0, 6.0]))  # the second interval misses the diagonal
    inverse = np.linalg.inv(2.5 * np.eye(200) - np.eye(200, k=1) - np.eye(200, k=-1))
    assert 0 <= logs[0] - np.log(inverse[90, 110]) <= 0.02
    assert slopes[0] == pytest.approx(-(inverse @ inverse)[90, 110] / inverse[90, 110], rel=1e-2)
    assert np.isnan(logs[1]) and np.isnan(slopes[1])
