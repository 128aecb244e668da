"""A `custom_vjp` forbids forward mode; a loop with a pull-back of its own has both."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxdecay._jax.reverse import in_reverse, with_pull_back
from jaxdecay._jax.settings import standard_numerics


def cube(x):
    return lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * x), (0, x**0))[1]


def test_a_pull_back_leaves_every_other_derivative():
    theirs = jax.custom_vjp(cube)
    theirs.defvjp(lambda x: (cube(x), x), lambda x, cotangent: (3 * x * x * cotangent,))
    with pytest.raises(TypeError, match="forward-mode"):
        jax.jacfwd(theirs)(2.0)

    def ours(x):
        return with_pull_back(cube, lambda x: x**3, lambda x, _, y, __: 3 * x * x * y, x)

    for mode in (jax.jacfwd, jax.jacrev):
        assert mode(ours)(2.0) == 12
        assert mode(jax.grad(ours))(2.0) == mode(jax.jacfwd(ours))(2.0) == 12


def test_a_few_stored_states_give_all_in_reverse():
    def visit(k, state, found):
        return found[0] + 1, found[1].at[found[0]].set(state)

    @standard_numerics()
    def sweep(count):
        return in_reverse(lambda k, s: s + k, jnp.int32(0), count, 50, 3, visit, start)[1]

    start = 0, jnp.zeros(37, np.int32)
    np.testing.assert_array_equal(jax.jit(sweep)(np.int32(37)), np.cumsum([0, *range(36)])[::-1])
