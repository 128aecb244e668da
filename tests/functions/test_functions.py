"""Values, measures and the caller's own functions."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from oracles import FUNCTIONS, quick_if

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay._jax.settings import standard_numerics
from jaxdecay.functions.measures import Atoms

POINTS = np.array([1e-3, 0.05, 0.7, 4.0, 30.0])


@pytest.mark.parametrize("name", [quick_if(not name.startswith("own"), name) for name in FUNCTIONS])
def test_values(name):
    f, scalar, _ = FUNCTIONS[name]
    points = (
        POINTS[1:] if name == "exp_inverse" else POINTS[2:] if name == "own laplace" else POINTS
    )
    with mp.workdps(40):
        np.testing.assert_allclose(
            f(points), [complex(scalar(mp.mpf(x))) for x in points], rtol=1e-10
        )


def integrate(mixture, kernel):
    """∫ kernel d|μ|, by a trapezoidal rule far finer and wider than the library's."""
    total, steps = 0.0, np.arange(-7, 7, 1 / 64)
    w = np.sinh(steps)
    for piece in mixture.pieces:
        if isinstance(piece, Atoms):
            total += np.sum(np.exp(piece.log_weights) * kernel(np.asarray(piece.positions)))
        else:
            log_measure, t = jax.jit(lambda w, p=piece: (p.log_measure(w)[0], p.log_offset(w)))(w)
            offsets = np.exp(np.asarray(t))
            mass = np.exp(np.minimum(np.asarray(log_measure) - float(piece.rate) * offsets, 600))
            total += np.sum(mass * kernel(float(piece.start) + offsets) * np.cosh(steps)) / 64
    return total


@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        *((name, "LC") for name in ("inverse", "inverse root", "log1p_inverse", "log1p_ratio")),
        *(
            (name, "L")
            for name in (
                "heat",
                "phi1",
                "phi1 rising",
                "steep power",
                "exp_inverse",
                "exp_sqrt_ratio",
            )
        ),
        *((name, "LC") for name in ("root", "log")),
    ],
)
def test_each_measure_reproduces_its_function(name, kinds):
    f, scalar, _ = FUNCTIONS[name]
    like = jnp.zeros(())
    # The measures of functions that grow give them up to a constant, so compare differences.
    exact = abs(float(scalar(mp.mpf(0.75)) - scalar(mp.mpf(3))))
    with standard_numerics():
        laplace = integrate(f._laplace(like), lambda t: np.exp(-0.75 * t) * -np.expm1(-2.25 * t))
        assert abs(laplace) == pytest.approx(exact, rel=1e-10)
        if "C" in kinds:
            cauchy = integrate(f._cauchy(like), lambda s: 2.25 / (0.75 + s) / (3 + s))
            assert cauchy == pytest.approx(exact, rel=1e-10)


def test_the_measure_of_a_product_is_the_convolution():
    f = fn.power(-0.5).shift(1.0) * fn.log1p_inverse() * fn.exp(-0.25)
    with standard_numerics():
        total = integrate(f._laplace(jnp.zeros(())), lambda t: np.exp(-2 * t))
    assert total == pytest.approx(3**-0.5 * np.log(1.5) * np.exp(-0.5), rel=1e-10)


def test_the_signed_cauchy_measure_reproduces_its_function():
    with standard_numerics():
        (density,) = fn.exp_sqrt_ratio(1.5)._cauchy(jnp.zeros(())).pieces
        roots = np.linspace(0.01, 50, 500)  # within the lobes that are kept exactly
        stored = np.exp(density.log_mass(2 * jnp.log(roots)))
    np.testing.assert_allclose(stored, np.abs(np.sin(1.5 * roots)) / np.pi, rtol=1e-10)
    total = mp.quadosc(
        lambda u: 2 * mp.sin(1.5 * u) / (mp.pi * u * (2 + u * u)), [0, mp.inf], omega=1.5
    )
    assert float(fn.exp_sqrt_ratio(1.5)(2.0)) == pytest.approx(-float(total), rel=1e-10)


@pytest.mark.parametrize(
    ("f", "scalar"),
    [
        (
            fn.cauchy_stieltjes(lambda s: (s * (1 - s)) ** -0.5 / np.pi, (0, 1)),
            lambda x: (x * x + x) ** -0.5,
        ),
        (fn.laplace_stieltjes(lambda t: jnp.where(t < 1, 1.0, 0.0)), lambda x: -np.expm1(-x) / x),
        (fn.cauchy_stieltjes(atoms=[(0, 1), (2, -3)]), lambda x: 1 / x - 3 / (x + 2)),
    ],
    ids=["singular ends", "a jump", "atoms"],
)
@pytest.mark.slow
def test_awkward_densities(f, scalar):
    np.testing.assert_allclose(f(POINTS), scalar(POINTS), rtol=1e-10)


@pytest.mark.slow
def test_an_own_density_gives_the_bounds_of_the_built_in_one():
    T = jd.Banded.toeplitz([4.0, -1.0], 200).with_spectrum(2, 6)
    own = fn.laplace_stieltjes(lambda t: jnp.where(t < 1, 1.0, 0.0))
    logs = [jd.log_bound(f, T, 0, [1, 40, 150], method="chebyshev") for f in (own, fn.phi1(-1.0))]
    np.testing.assert_allclose(*logs, rtol=0, atol=2e-4)


@pytest.mark.slow
def test_an_own_cauchy_density_on_a_band_that_varies():
    A = jd.Banded([np.linspace(3, 5, 24), -np.ones(24)])
    own = fn.cauchy_stieltjes(lambda s: s**-0.5 / np.pi)
    logs = [jd.log_bound(f, A, 0, 20) for f in (own, fn.power(-0.5))]
    np.testing.assert_allclose(*logs, rtol=0, atol=1e-3)


@pytest.mark.slow
def test_a_density_may_close_over_traced_parameters():
    def log_bound(c):  # c/x; a NaN density at c < 0
        f = fn.laplace_stieltjes(lambda t: jnp.sqrt(c) ** 2 + 0 * t)
        return jnp.log(jd.envelope(f, (2.0, 6.0), 3, method="ellipse"))

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_bound)))(jnp.array([2.0, -1.0]))
    assert slopes[0] == pytest.approx(0.5) and np.isnan(values[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "density", [lambda t: 1 / t, lambda t: jnp.exp(3 * t), lambda t: jnp.sqrt(1 - t)]
)
def test_a_bad_density_is_an_error(density):
    with pytest.raises(ValueError, match="diverges or does not converge"):
        jd.envelope(fn.laplace_stieltjes(density), (2.0, 6.0), 5, method="ellipse")


def test_functions_print_as_they_were_written():
    f = np.float64(2) * fn.exp(-1) * fn.power(0.5).shift(1j) + fn.fermi_dirac(0, 3)
    assert repr(f) == "(2.0 * exp(-1.0) * power(0.5).shift(1j) + fermi_dirac(0.0, 3.0))"
