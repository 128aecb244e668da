"""JAX's `enable_x64` ends with its block, so a later transformation rounds to 32 bits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdecay._jax.double import in_double, tables_from
from jaxdecay._jax.extremes import max_or_nan


def nudge(x):
    """In float64 this is 1e-10 x, and in float32 it is 0."""
    return (jnp.stack([1 + 1e-10 * x, jnp.cos(0 * x)]) @ jnp.array([1.0, -1.0])).astype(np.float32)


def test_transformations_keep_the_work_in_float64():
    def theirs(x):
        with jax.enable_x64(True):
            return nudge(x.astype(np.float64)) ** 2

    def ours(x):
        return in_double(lambda y: nudge(y) ** 2, x)

    def transformed(function):
        return jax.jit(jax.vmap(jax.value_and_grad(jax.jit(function))))(x)

    x = np.array([1, 2], np.float32)
    with jax.enable_x64(False):
        with pytest.raises(UserWarning, match="truncated to dtype float32"):
            transformed(theirs)
        values, slopes = transformed(ours)
    assert values.dtype == slopes.dtype == np.float32
    np.testing.assert_allclose([values, slopes], [1e-20 * x**2, 2e-20 * x], rtol=1e-5)


def test_operations_that_jax_expands_late_stay_in_float64():
    """On JAX 0.12 these are `frexp` and `ldexp`."""

    def work(y):
        rebuilt = jnp.ldexp(*jnp.frexp(1 + 1e-10 * jnp.stack([y, 0 * y])))
        return (max_or_nan(rebuilt) - 1).astype(np.float32)

    x = np.array([1, 2], np.float32)
    with jax.enable_x64(False):
        plain = in_double(work, x[0])
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: in_double(work, x))))(x)
    np.testing.assert_allclose([plain, *values], [1e-10, 1e-10, 2e-10], rtol=1e-5)
    np.testing.assert_allclose(slopes, 1e-10, rtol=1e-5)


def test_a_table_keeps_its_digits_after_a_call_in_float32():
    def in_both_modes(read):
        table = np.array([1 / 3, 0.1])
        scaled = jax.jit(lambda x: x * read(lambda: jnp.asarray(table), x.dtype))
        with jax.enable_x64(False):
            scaled(np.ones(2, np.float32))
        return np.asarray(scaled(np.ones(2)))[0]

    assert in_both_modes(tables_from) == 1 / 3
    assert in_both_modes(lambda build, dtype: build().astype(dtype)) == float(np.float32(1 / 3))
