"""A reverse derivative runs each loop twice; a Jacobian in a few numbers runs it once."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdecay._jax.forward import in_forward_mode


def iterated(x):
    return lax.fori_loop(0, 20, lambda _, y: jnp.sin(x[0] * y) + x[1], x[0])


def test_a_gradient_runs_one_loop():
    x = np.array([0.9, 0.2])
    functions = iterated, lambda x: in_forward_mode(lambda: iterated(x))
    theirs, ours = (jax.jit(jax.grad(function)) for function in functions)
    assert [each.lower(x).as_text().count("stablehlo.while") for each in (theirs, ours)] == [2, 1]
    np.testing.assert_allclose(ours(x), theirs(x), rtol=1e-13)
