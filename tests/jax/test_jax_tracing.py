"""A tracer of `grad` alone still holds its value, and a constant under `jit` can stay known."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdecay._jax.tracing import frozen, is_traced, known


def test_only_jit_and_vmap_hide_a_value():
    seen = []

    def look(x):
        assert is_traced(x)
        seen.append(known(x))
        return x

    jax.grad(look)(2.0)
    jax.jit(look)(2.0)
    jax.vmap(look)(np.ones(2))
    assert seen == [2, None, None]


def test_freezing_a_constant_under_jit_keeps_it_known():
    constant = jnp.ones(2)

    def look():
        assert known(lax.stop_gradient(constant)) is None
        assert frozen(constant) is constant

    jax.eval_shape(look)
