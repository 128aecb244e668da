"""Where JAX gives a plausible derivative that is false, these give the true one or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxdecay._jax import derivatives


def test_a_result_that_is_nan_has_nan_derivatives():
    def masked(x):
        return jnp.where(x > 0, x, jnp.nan)

    def poisoned(x):
        return derivatives.poison(x, x > 0)

    def tied(x):
        return derivatives.nan_with_derivatives(masked(x), masked(x), [x])

    points = np.array([-1.0, 1.0])
    np.testing.assert_array_equal(jax.vmap(jax.grad(masked))(points), [0, 1])
    for function in (poisoned, tied):
        np.testing.assert_array_equal(jax.vmap(jax.grad(function))(points), [np.nan, 1])


def test_an_expansion_has_no_derivative_past_its_order():
    def exp_near_zero(x):
        return 1 + x + x * x / 2

    def slopes(function):
        found = []
        for _ in range(3):
            function = jax.grad(function)
            found.append(function(0.0))
        return found

    np.testing.assert_array_equal(slopes(exp_near_zero), [1, 1, 0])
    cut = slopes(lambda x: exp_near_zero(derivatives.up_to_order(2, x)))
    np.testing.assert_array_equal(cut, [1, 1, np.nan])


def test_a_derivative_that_is_asked_after_jit_gets_its_own_plan():
    @jax.jit
    def planned(x):
        return derivatives.with_planned_derivative(lambda y, more: (3 if more else 2) * y, x)

    assert planned(1.0) == 2 and jax.grad(planned)(1.0) == 3


def test_a_detached_loop_needs_no_reverse_derivative():
    def searched(x):
        return lax.while_loop(lambda y: y < 5, lambda y: y + x, 0 * x)

    with pytest.raises(ValueError, match="Reverse-mode"):
        jax.grad(searched)(2.0)
    assert jax.grad(lambda x: x * derivatives.detached(lambda: searched(x)))(2.0) == 6
