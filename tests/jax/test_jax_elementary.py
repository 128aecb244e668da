"""In JAX 0.10, sinh, cosh and log1p lose more digits on the CPU than the margins allow."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from jaxdecay._jax import elementary

IS_MENDED = jax.__version_info__ >= (0, 11)  # seen in JAX 0.12


def ulps(function, exact, x):
    values = np.asarray(jax.jit(function)(x)).tolist()
    with mp.workdps(30):
        errors = [abs(value / exact(point) - 1) for value, point in zip(values, x, strict=True)]
    return float(max(errors)) / np.finfo(float).eps


@pytest.mark.parametrize("name", ["sinh", "cosh"])
def test_hyperbolic_functions_of_large_arguments(name):
    x = np.linspace(500, 700, 101) + 0.1
    assert ulps(getattr(jnp, name), getattr(mp, name), x) > 50 or IS_MENDED
    assert ulps(getattr(elementary, name), getattr(mp, name), x) < 2


def test_log1p_where_xla_changes_its_formula():
    x = np.linspace(-0.42, -0.4, 101)
    assert ulps(jnp.log1p, mp.log1p, x) > 20 or IS_MENDED
    assert ulps(elementary.log1p, mp.log1p, x) < 3
