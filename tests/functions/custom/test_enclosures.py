"""Interval arithmetic holds every value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdecay import functions as fn
from jaxdecay._jax import elementary
from jaxdecay._jax.settings import standard_numerics
from jaxdecay.functions.custom import real_ranges
from jaxdecay.functions.custom.intervals import Range
from jaxdecay.functions.regions import Boxes


@pytest.mark.parametrize(
    "function",
    [
        lambda z: jnp.tanh(z) * jnp.tan(z / 4) - jnp.sinh(z) ** 3 / jnp.cosh(z),
        lambda z: jnp.log1p(z * z) + jnp.expm1(-z) * z**0.3 + jnp.sqrt(z) * z**-2.0,
        lambda z: (
            jnp.sum(jnp.cos(np.arange(3.0) * z + 0j))
            + jnp.where(z == 0, 1, jnp.sin(z) / z)
            + jax.nn.sigmoid(z)
        ),
        jnp.sinc,
        lambda z: elementary.log(z + 2) * elementary.log1p(z * z),
        lambda z: jnp.log2(z + 2) * jnp.exp2(z),
    ],
)
def test_an_enclosure_holds_every_value(function):
    rng = np.random.default_rng(0)
    corners = rng.normal(size=(2, 500)) * 10.0 ** rng.uniform(-6, 0.5, 500)
    sides = np.abs(corners) * 10.0 ** rng.uniform(-6, 0.5, (2, 500))
    x, y = corners[:, None] + sides[:, None] * rng.choice([0, 0.3, 0.6, 1], (2, 20, 500))
    boxes = Boxes(corners[0], corners[0] + sides[0], corners[1], corners[1] + sides[1])
    with standard_numerics():
        own = fn.analytic(function).function
        found, values = jax.jit(lambda: (own.enclose(boxes), own(jnp.asarray(x + 1j * y))))()
    for part, (lo, hi) in zip(
        np.asarray([values.real, values.imag]), np.asarray(found), strict=True
    ):
        assert not np.any((part < lo) | (part > hi)) and np.isfinite(hi - lo).mean() > 0.8


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_real_ranges_hold_every_value_past_overflow_and_beside_branch_points(dtype):
    rng = np.random.default_rng(0)
    starts = (
        rng.normal(size=(2, 400)) * 10.0 ** rng.uniform(-3, 3, (2, 400)) * (rng.random(400) < 0.9)
    )
    ends = starts + 10.0 ** rng.uniform(-5, 2, (2, 400))
    points = (starts + (ends - starts) * rng.choice([0, 0.4, 1], (9, 2, 400))).astype(dtype)
    a, b = (Range(*pair) for pair in zip(points.min(axis=0), points.max(axis=0), strict=True))
    binary = {"add", "sub", "mul", "div", "pow", "rem", "max", "min"}

    @jax.jit
    def ranges_and_values(a, b, x, y):
        def both(name, rule):
            plain = name.removesuffix("_any")
            count = 1 + (plain in binary)
            operation = getattr(jax.lax, plain, None) or getattr(jnp, plain)
            return rule(*(a, b)[:count]), operation(*(x, y)[:count])

        return {name: both(name, rule) for name, rule in real_ranges.RULES.items()}

    for name, found in ranges_and_values(a, b, points[:, 0], points[:, 1]).items():
        (lo, hi), values = jax.tree.map(np.asarray, found)
        assert not np.any((values < lo) | (values > hi)), name
        assert (np.isnan(lo) | np.isnan(hi)).mean() <= 0.3 * (name == "pow"), name
