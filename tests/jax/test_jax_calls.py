"""JAX cannot transpose a linear map whose program also inspects its argument."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdecay._jax.calls import as_one_call

MATRIX = np.arange(4.0).reshape(2, 2)


def checked_product(v):
    return jnp.where(jnp.isfinite(v).all(), 1, jnp.nan) * (MATRIX @ v)


def transposed(function):
    return lambda y: jax.linear_transpose(function, y)(y)[0]


def test_one_call_is_transposed_and_batched():
    with pytest.raises((NotImplementedError, AssertionError)):
        transposed(checked_product)(np.ones(2))
    whole = transposed(lambda v: as_one_call(checked_product, v))
    np.testing.assert_array_equal(jax.vmap(whole)(np.eye(2)), MATRIX)
