"""The caller's settings of JAX would reach into the library's own tracing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdecay._jax import settings


def test_strict_promotion_and_fast_products_stay_outside():
    def mixed(matrix, vector):
        return matrix @ matrix + vector

    args = np.eye(2, dtype=np.float32), np.ones(2)
    with jax.default_matmul_precision("bfloat16"):
        with pytest.raises(ValueError, match="promotion"):
            jax.make_jaxpr(mixed)(*args)
        assert "HIGHEST" in str(jax.make_jaxpr(settings.standard_numerics()(mixed))(*args))


def test_nan_passes_between_the_library_s_steps():
    with jax.debug_nans(True):
        with pytest.raises(FloatingPointError):
            jnp.log(-1.0)
        with settings.without_debugging():
            assert jnp.isnan(jnp.log(-1.0))
