"""These derivatives are in range, but the rules of JAX 0.10 overflow on the way to them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdecay._jax import slopes

IS_MENDED = jax.__version_info__ >= (0, 11)  # seen in JAX 0.12


def test_a_reciprocal_at_a_tiny_scale():
    def slope(reciprocal):
        return jax.jvp(reciprocal, (jnp.asarray(1e-170),), (jnp.asarray(1e-170),))[1]

    assert IS_MENDED or not np.isfinite(slope(lambda x: 1 / x))
    assert slope(slopes.reciprocal) == pytest.approx(-1e170)


def test_the_bend_of_a_logarithm_at_a_tiny_scale():
    def bend(log):
        return jax.jacfwd(jax.jacfwd(lambda t: log(1e-170 * t)))(1.0)

    assert IS_MENDED or not np.isfinite(bend(jnp.log))
    assert bend(slopes.logarithm) == pytest.approx(-1)


def test_a_modulus_at_a_tiny_scale():
    def slope(hypot):
        return jax.jacfwd(lambda t: 1e170 * hypot(3e-170 * t, 4e-170 * t))(1.0)

    assert IS_MENDED or not np.isfinite(slope(jnp.hypot))
    assert slope(slopes.hypot) == pytest.approx(5)
