"""Inputs on which a sample, a cut tail or an underflow could pass for a proof."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from oracles import Precise, dense_function, toeplitz
from tridiagonal import DENSE, EIGENVALUES, T, check_column

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay._jax.settings import standard_numerics
from jaxdecay.values.polynomial.series import expand

T32 = jd.Banded.from_matrix(DENSE.astype(np.float32)).with_spectrum(2, 6)


def test_lanczos_sees_a_pole_between_its_ritz_values():
    for z in (EIGENVALUES[70] + 1e-6j, EIGENVALUES[3] + 1e-3j):
        check_column(fn.resolvent(z), lambda x, z=z: 1 / (x - z), 2e6, degree=30, method="lanczos")


def test_eigenvectors_give_a_true_and_tight_error():
    matrix = toeplitz([4.0, -1.0], 8)
    A, precise = jd.Banded.from_matrix(matrix).with_spectrum(2, 6), Precise(matrix)
    for z, most in [(4 + 1e-9j, 1e-11), (float(precise.values[2]) + 1e-6j, 1.0), (1j, 1e-13)]:
        value, error = jd.column(fn.resolvent(z), A, 0, degree=8)
        exact = precise.floats(lambda x, z=z: 1 / (x - z), 0)
        assert np.linalg.norm(np.asarray(value) - exact) <= float(error) <= most


@pytest.mark.parametrize("degree", [3, 31])
def test_rounding_does_not_cancel_as_values_do(degree):
    matrix = toeplitz([4096.0, -0.25], 4 if degree == 3 else 40)
    A = jd.Banded.from_matrix(matrix.astype(np.float32)).with_spectrum(4095, 4097)
    a, b = float(np.float32(1.1)), float(np.float32(1.1000004))
    value, error = jd.column(fn.exp(1j * a) * fn.exp(-1j * b), A, 0, degree=degree)
    exact = dense_function(lambda x: np.exp(1j * (a - b) * x), matrix)[:, 0]
    assert np.linalg.norm(np.asarray(value) - exact) <= float(error) <= 0.3


def test_a_multiplier_magnifies_underflow():
    for c, scale in [(np.exp(84), -42.0), (1e-50, 14.0)]:
        f = float(c) * fn.exp(scale)
        check_column(f, lambda x, c=c, scale=scale: c * np.exp(scale * x), 3, T32, degree=60)


@pytest.mark.parametrize("x64", [True, False])
def test_an_exponent_is_not_rounded_to_a_whole_number(x64):
    with jax.enable_x64(x64):
        assert 8.6e-10 <= jd.bound(fn.power(2 + 1e-8), T32, 103, 100, method="demko") <= 1e-6


def test_a_convolution_keeps_its_tails():
    def bound(f):
        return jd.bound(f, T, 101, 100, method="hopping")

    for p, shift in [(-1e-7, 0.0), (-1e-12, 0.0), (-1.0, 1e14)]:
        f = fn.power(p).shift(shift) * fn.inverse()
        assert 1 <= bound(f) / (bound(fn.inverse()) * (4 + shift) ** p) * 1.001 <= 1.3


def test_the_entropy_of_a_singular_density_matrix():
    rho = (toeplitz([2.0, -1.0], 40) - np.eye(40, k=39) - np.eye(40, k=-39)) / 80
    exact = dense_function(lambda x: scipy.special.xlogy(x.clip(0), x.clip(0)), rho)
    f = fn.power(1) * fn.log()
    value, error = jd.trace(f, rho, 1e-6)
    assert (
        abs(value - np.trace(exact)) <= float(error) <= 1e-6 and round(float(value), 5) == -3.38199
    )
    ratios = jd.bound_surface(f, rho, 0) / np.abs(exact[0])
    assert ratios.min() >= 1 and ratios.max() < 8
    assert (-fn.log() * fn.power(0.5))(0.0) == 0


def best_polynomial_error(scalar, terms):
    """From below, on [0, 4]: no bound from the spectrum and the distance alone can be less."""
    t = np.cos(np.pi * np.linspace(1e-4, 1, 600) ** 2)
    basis, ones = np.polynomial.chebyshev.chebvander(t, terms - 1), np.ones((t.size, 1))
    values = np.array([float(scalar(max(2 - 2 * x, 1e-99))) for x in t])
    constraints = np.block([[basis, -ones], [-basis, -ones]]), np.append(values, -values)
    return scipy.optimize.linprog([0] * terms + [1], *constraints, bounds=(None, None)).fun


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "scalar", "most"),
    [
        (fn.power(1).shift(-1.0) * fn.power(0.5), lambda x: (x - 1) * mp.sqrt(x), 0.004),
        (fn.log() * fn.power(0.25), lambda x: x**0.25 * mp.log(x), 1.7),
    ],
)
def test_a_polynomial_times_a_cauchy_mixture_on_a_spectrum_from_zero(f, scalar, most):
    matrix = toeplitz([2.0, -1.0], 20)
    A, exact = jd.Banded.from_matrix(matrix).with_spectrum(0, 4), Precise(matrix).floats(scalar, 0)
    bounds = jd.bound_surface(f, A, 0, method="chebyshev")
    assert np.all(np.abs(exact) <= bounds)
    assert 1 <= bounds[19] / best_polynomial_error(scalar, 19) < 2.5
    value, error = jd.column(f, A, 0, degree=255)
    assert np.linalg.norm(np.asarray(value) - exact) <= error < most


def test_a_series_from_the_interval_alone():
    x = np.linspace(-1, 1, 501)
    for width, most in [(0.1, 1e-11), (0.01, np.inf)]:
        ends = jnp.array(-1.0), jnp.array(1.0)
        with standard_numerics():
            series = jax.jit(expand, static_argnums=(3, 4, 5))(
                fn.gaussian(0.3, width), *ends, 100, None, False
            )
        values = np.polynomial.chebyshev.chebval(x, np.asarray(series.coefficients))
        true = np.abs(values - np.exp(-(((x - 0.3) / width) ** 2) / 2)).max()
        assert true <= series.tail + series.noise.sum() <= most


def test_shared_nodes_serve_negative_times():
    M = jd.Banded.toeplitz([-4.0, 1.0], 100)
    assert (
        8.2e-100 <= jd.bound_surface(fn.phi1(100.0), jd.KroneckerSum(M, M), (0, 0))[83, 83] < 1e-97
    )


@pytest.mark.parametrize("verb", ["column", "apply", "entry", "diagonal", "trace", "truncate"])
def test_an_error_is_nearly_attained_by_a_polynomial(verb):
    """At an end of the interval, all the terms that a series leaves out have one sign."""
    A, f = jd.Banded([np.zeros(20)]).with_spectrum(0, 8), fn.exp(-1.0)
    arguments = {"column": (0,), "apply": (np.eye(20)[0],), "entry": (0, 0)}.get(verb, ())
    value, error = getattr(jd, verb)(f, A, *arguments, degree=4)
    first = np.ravel(value.bands if verb == "truncate" else value)[0]
    assert 0.5 * error < abs(first - (20 if verb == "trace" else 1)) <= error


def test_an_error_is_nearly_attained_by_a_solve(always_iterate):
    """A solve that is cut short leaves a residual near the lowest eigenvector."""
    always_iterate(most=1)
    matrix = toeplitz([2.0, -1.0], 20)
    vectors = np.linalg.eigh(matrix)[1]
    v = vectors[:, -1] + 0.01 * vectors[:, 0]
    value, error = jd.apply(fn.inverse(), matrix, v)
    miss = np.linalg.norm(value - np.linalg.solve(matrix, v))
    assert 0.5 * error < miss <= error
