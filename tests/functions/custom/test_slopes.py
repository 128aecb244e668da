"""Derivatives in the parameters of a caller's measure, against closed forms."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from oracles import quick_if

from jaxdecay import functions as fn

laplace, cauchy = fn.laplace_stieltjes, fn.cauchy_stieltjes
KNOTS = np.linspace(0, 4, 201)


def of_power(a):
    """The Cauchy transform of s^(−a), at 2."""
    return mp.pi / mp.sin(a * mp.pi) * 2**-a


def ramp(c):
    return c / 2 - (1 - mp.exp(-2 * c)) / 4


def box(lo, hi):
    return (mp.exp(-2 * lo) - mp.exp(-2 * hi)) / 2


# f by its parameter, that parameter, f(2), and how many derivatives are due; the others are NaN.
CASES = {
    "zero": (lambda c: laplace(lambda t: c * jnp.exp(-t)), 0.0, lambda c: c / 3, 2),
    "tiny": (lambda c: laplace(lambda t: c * jnp.exp(-t)), 1e-100, lambda c: c / 3, 2),
    "square": (lambda c: laplace(lambda t: c * c * jnp.exp(-t)), 0.0, lambda c: c * c / 3, 2),
    "complex": (lambda c: laplace(lambda t: c * jnp.exp(1j * t)), 0.0, lambda c: c / (2 - 1j), 2),
    "atom": (lambda c: cauchy(atoms=[(1.0, c), (0.0, 1.0)]), 0.0, lambda c: c / 3 + 0.5, 2),
    "heavy tail": (lambda c: cauchy(lambda s: c * s**-0.9), 0.0, lambda c: c * of_power(0.9), 2),
    "heavier tail": (
        lambda c: cauchy(lambda s: s**-0.5 + c * s**-0.9),
        0.0,
        lambda c: of_power(0.5) + c * of_power(0.9),
        2,
    ),
    "exponent": (lambda p: cauchy(lambda s: s**-p), 0.9, of_power, 2),
    "zero in part": (
        lambda c: laplace(lambda t: jnp.where(t < 1.3, 1.0, c)),
        0.0,
        lambda c: box(0, 1.3) + c * box(1.3, mp.inf),
        2,
    ),
    "a jump in the slope alone": (
        lambda c: laplace(lambda t: 1 + jnp.where(t < 1.3, c, 0)),
        0.0,
        lambda c: 0.5 + c * box(0, 1.3),
        2,
    ),
    "table": (
        lambda c: laplace(lambda t: jnp.interp(t, KNOTS, c * KNOTS), (0, 4)),
        0.0,
        lambda c: c * (1 - 9 * mp.exp(-8)) / 4,
        2,
    ),
    "stretched table": (
        lambda c: laplace(lambda t: jnp.interp(c * t, KNOTS, KNOTS), (0, 4)),
        0.75,
        lambda c: c * (1 - 9 * mp.exp(-8)) / 4,
        2,
    ),
    "moving end": (lambda c: laplace(jnp.ones_like, (0, c)), 1.3, lambda c: box(0, c), 2),
    "moving singular end": (
        lambda c: cauchy(lambda s: ((s - c) * (3 - s)) ** -0.5 / np.pi, (c, 3)),
        1.3,
        lambda c: (5 * (2 + c)) ** -0.5,
        2,
    ),
    "moving kink": (lambda c: laplace(lambda t: jnp.maximum(c - t, 0)), 1.3, ramp, 1),
    "moving jump": (
        lambda c: laplace(lambda t: jnp.where(t < c, 1.0, 0)),
        1.3,
        lambda c: box(0, c),
        0,
    ),
    "an end that moves beside a jump": (
        lambda c: laplace(lambda t: jnp.where(t < 1.3, 1.0, 0), (c, np.inf)),
        0.3,
        lambda c: box(c, 1.3),
        0,
    ),
}
IN_FLOAT32 = ["zero", "atom", "zero in part", "moving end", "moving kink", "moving jump"]


@pytest.mark.slow
def test_a_density_that_is_zero():
    slope = jax.grad(lambda c: laplace(lambda t: c * jnp.exp(-t))(2.0))
    assert slope(0.0) == pytest.approx(1 / 3, rel=1e-12)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [quick_if(name == "atom", name, np.float64) for name in CASES]
    + [quick_if(False, name, np.float32) for name in IN_FLOAT32],
)
def test_two_derivatives_are_right_or_nan(name, dtype):
    build, c, exact, orders = CASES[name]
    turn = 1 - 2j if name == "complex" else 1  # so that both parts count
    with jax.enable_x64(dtype == np.float64):
        first = jax.value_and_grad(lambda c: jnp.real(turn * build(c)(2.0)))
        (value, slope), (_, bend) = jax.jit(lambda c: jax.jvp(first, (c,), (1.0,)))(c)
    with mp.workdps(40):
        true = [float(mp.re(turn * mp.diff(exact, c, k))) for k in range(3)]
    expected = np.where(np.arange(3) <= orders, true, np.nan)
    tolerance = 1e-9 if dtype == np.float64 else 1e-4
    np.testing.assert_allclose([value, slope, bend], expected, rtol=tolerance, atol=tolerance)


@pytest.mark.slow
def test_a_batch_in_which_one_slope_hides_a_spike():
    def value(c, width):
        return laplace(lambda t: jnp.exp(-t) + c / width * jnp.exp(-(((t - 1.37) / width) ** 2)))(
            2.0
        )

    widths = np.array([0.1, 1e-6])
    slopes = jax.jit(jax.vmap(jax.grad(value), (None, 0)))(0.0, widths)
    assert slopes[0] == pytest.approx(np.pi**0.5 * np.exp(-2.74 + 0.01), rel=1e-10)
    assert np.isnan(slopes[1])
