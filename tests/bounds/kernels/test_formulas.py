"""A result lies between its formula and 1.001 times that; in float32, 1.05 times."""

import formulas
import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from oracles import quick_if, random_band

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay.bounds.kernels.chebyshev_heat import BESSEL_FIT

DISTANCES = [1, 2, 7, 60, 1000, 30_000]
INTERVALS = [(2.0, 6.0), (2.0**-27, 1.0), (2.0**-41, 2.0**-30)]


@pytest.fixture(params=[True, False], ids=["float64", "float32"])
def close_above(request):
    def check(logs, expected):
        excess, expected = np.asarray(logs, float) - expected, np.asarray(expected)
        # A float32 logarithm in the thousands is itself rounded by more than that.
        allowed = np.log(1.001) if request.param else np.maximum(np.log(1.05), 2e-5 * -expected)
        assert np.all((excess >= 0) & (excess <= allowed)), excess

    with jax.enable_x64(request.param):
        yield check


def chain(lo, hi):
    return jd.Banded.toeplitz([(lo + hi) / 2, (hi - lo) / 4], 30_001).with_spectrum(lo, hi)


def logs(f, A, method, distances=DISTANCES):
    return jd.log_bound(f, A, 0, distances, method=method)


def test_bessel_fit_lies_just_above_the_function():
    s = np.geomspace(1, 1e12, 100_001)
    ratio = np.polyval(BESSEL_FIT[::-1], 2 / s - 1) / (
        np.sqrt(2 * np.pi * s) * scipy.special.i0e(s)
    )
    assert np.all((ratio >= 1) & (ratio <= 1 + 4e-5))


@pytest.mark.slow
def test_chebyshev_laplace(close_above):
    for lo, hi in INTERVALS:
        for sigma in (1.5, 30.0):
            expected = [
                formulas.log_laplace_power(
                    sigma, lo, lambda t, d=d, h=(hi - lo) / 2: formulas.log_heat(t * h, d)
                )
                for d in DISTANCES
            ]
            close_above(logs(fn.power(-sigma), chain(lo, hi), "chebyshev"), expected)


@pytest.mark.parametrize(
    ("method", "kernel"), [("chebyshev", formulas.log_resolvent), ("demko", formulas.log_demko)]
)
def test_real_cauchy_kernels(close_above, method, kernel):
    for lo, hi in INTERVALS:
        for sigma in (0.0625, 0.5, 0.9375):
            expected = [
                formulas.log_cauchy_power(sigma, lambda s, at=(lo, hi), d=d: kernel(*at, s, d))
                for d in DISTANCES
            ]
            close_above(logs(fn.power(-sigma), chain(lo, hi), method), expected)


def test_freund(close_above):
    expected = [
        formulas.log_cauchy_power(0.5, lambda s, d=d: formulas.log_freund(2, 6, s - 3j, d))
        for d in DISTANCES
    ]
    close_above(logs(fn.power(-0.5).shift(-3j), chain(2.0, 6.0), "freund"), expected)


def test_chebyshev_at_a_complex_pole(close_above):
    d = np.array(DISTANCES)
    for z in (4 + 0.25j, 1 + 0.5j):
        alpha = (abs(2 - z) + abs(6 - z)) / 4
        R = alpha + np.sqrt(alpha**2 - 1)
        tail = np.log(2 / (1 - 1 / R) / np.sqrt(abs((2 - z) * (6 - z)))) - d * np.log(R)
        gap = abs(np.clip(z.real, 2, 6) - z)
        expected = np.minimum(np.minimum(tail, formulas.log_freund(2, 6, -z, d)), -np.log(gap))
        close_above(logs(fn.resolvent(z), chain(2.0, 6.0), "chebyshev"), expected)


def test_chebyshev_for_a_propagator(close_above):
    def formula(d):  # |τ| h = 3
        tail = scipy.optimize.minimize_scalar(
            lambda a: np.log(2 / -np.expm1(-a)) + 3 * np.sinh(a) - d * a, bounds=(1e-3, 20)
        )
        return min(0, tail.fun, 3 + formulas.log_heat(3.0, d) if d > 3 else 0)

    close_above(logs(fn.exp(-1.5j), chain(2.0, 6.0), "chebyshev"), [formula(d) for d in DISTANCES])


@pytest.mark.slow
def test_total_variation_of_a_signed_measure(close_above):
    def formula(d):
        def log_integrand(s):
            return np.log(abs(np.sin(3 * np.sqrt(s))) / np.pi) + formulas.log_demko(2, 6, s, d)

        return formulas.log_integral(log_integrand, -60, 25, 2_000_000)

    distances = [0, *DISTANCES[:-1]]
    close_above(
        logs(fn.exp_sqrt_ratio(3.0), chain(2.0, 6.0), "demko", distances),
        [formula(d) for d in distances],
    )


def test_hochbruck_lubich(close_above):
    for lo, hi in INTERVALS:
        expected = [
            formulas.log_laplace_power(
                0.5, lo, lambda t, d=d, h=(hi - lo) / 2: formulas.log_paper_heat(t * h, d)
            )
            for d in DISTANCES
        ]
        close_above(logs(fn.power(-0.5), chain(lo, hi), "hochbruck-lubich"), expected)


def test_ellipse(close_above):
    def formula(d):
        def cost(a):
            return np.log(2 / -np.expm1(-a)) - 4 * (4 - 2 * np.cosh(a)) - d * a

        return scipy.optimize.minimize_scalar(cost, bounds=(1e-3, 20), options={"xatol": 1e-9}).fun

    close_above(logs(fn.exp(-4.0), chain(2.0, 6.0), "ellipse"), [formula(d) for d in DISTANCES])


@pytest.mark.parametrize(
    ("f", "scalar", "singularity"),
    [
        (fn.fermi_dirac(3.7, 8.0), lambda z: 1 / (1 + np.exp(8 * (z - 3.7))), 3.7 + np.pi / 8 * 1j),
        (fn.log().shift(-2.2 + 1j), lambda z: np.log(z - 2.2 + 1j), 2.2 - 1j),
        (fn.log1p_ratio().shift(-2 + 1j), lambda z: np.log(z - 1 + 1j) / (z - 2 + 1j), 1 - 1j),
    ],
    ids=["fermi_dirac", "log", "log1p_ratio"],
)
def test_the_best_ellipse_is_found_beside_a_singularity_off_the_axis(f, scalar, singularity):
    d = np.array([1, 5, 50])
    widest = np.arccosh((singularity - 4) / 2).real
    angles = widest * np.linspace(0.01, 0.999, 400)[:, None]
    curves = 4 + 2 * np.cosh(angles + 1j * np.linspace(0, 2 * np.pi, 2001))
    largest = np.abs(scalar(curves)).max(axis=1, keepdims=True)
    formula = np.min(2 * largest * np.exp(-d * angles) / -np.expm1(-angles), axis=0)
    ratio = np.asarray(jd.envelope(f, (2.0, 6.0), d, method="ellipse")) / formula
    assert np.all((ratio >= 0.999) & (ratio <= 5)), ratio  # boxes cover the curve with room


@pytest.mark.parametrize("scale", [-4.0, -0.5 + 2j])
def test_hopping(close_above, scale):
    weights, offsets = [1, 0.125, 2.0**-6], [1, 2, 7, 60, 300, 1000]
    M = jd.Banded.toeplitz([3, *(-w for w in weights)], 1001).with_spectrum(0.5, 6)
    real, imag = -scale.real, abs(scale.imag)
    expected = [formulas.log_hopping(weights, o, real, imag) - real * 0.5 for o in offsets]
    close_above(logs(fn.exp(scale), M, "hopping", offsets), expected)


def test_scaled():
    matrix = random_band(0, 40, 1)
    weights = np.geomspace(1, 1e3, 40)
    matrix = weights[:, None] * matrix * weights
    D = matrix.diagonal()
    alpha, beta = np.linalg.eigvalsh(matrix / np.sqrt(np.outer(D, D)))[[0, -1]]

    def formula(i, j):
        def kernel(s):
            top = D.max() + s
            inner = formulas.log_resolvent(alpha * D.max(), beta * D.max(), s, abs(i - j))
            return inner + np.log(top / np.sqrt((D[i] + s) * (D[j] + s)))

        return formulas.log_cauchy_power(0.5, kernel)

    rows = [0, 5, 21, 39]
    excess = np.asarray(jd.log_bound(fn.power(-0.5), matrix, rows, 20, method="scaled")) - [
        formula(i, 20) for i in rows
    ]
    assert np.all((excess >= 0) & (excess <= 1e-3))


@pytest.mark.parametrize("lo", [quick_if(False, 2.0), quick_if(False, 2.0**-10), 2.0**-24])
def test_a_whole_surface_down_to_underflow(close_above, lo):
    M = jd.Banded.toeplitz([lo + 2, -1.0], 600).with_spectrum(lo, lo + 4)
    lo, h = float(jd.spectrum(M).lo), float(np.diff(np.array(jd.spectrum(M), float))[0]) / 2
    surface = np.asarray(
        jd.bound_surface(fn.power(-0.5), jd.KroneckerSum(M, M), (0, 0), method="chebyshev")
    )
    for d1, d2 in [(1, 0), (1, 1), (3, 2), (20, 5), (40, 0), (120, 150), (0, 340), (599, 599)]:
        product = formulas.log_laplace_power(
            0.5,
            2 * lo,
            lambda t, d=(d1, d2): formulas.log_heat(t * h, d[0]) + formulas.log_heat(t * h, d[1]),
        )
        plain = formulas.log_cauchy_power(
            0.5, lambda s, d=d1 + d2: formulas.log_resolvent(2 * lo, 2 * lo + 4 * h, s, d)
        )
        floor = np.log(float(np.finfo(surface.dtype).tiny))
        close_above(np.log(float(surface[d1, d2])), max(min(product, plain), floor))
