"""Inside a `scan`, JAX 0.10 differentiates the body of a `custom_jvp` the second time."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxdecay._jax import rules


def bend_in_a_loop(custom_jvp):
    """The body has no slope, and the rule is that of exp."""
    exp = custom_jvp(lambda x: lax.stop_gradient(jnp.exp(x)))
    exp.defjvp(lambda xs, ts: (exp(*xs), exp(*xs) * ts[0]))

    def total(x):
        return lax.scan(lambda y, _: (exp(x * y), None), 1.0, length=2)[0]

    return jax.grad(jax.grad(total))(0.0)


def test_a_rule_holds_inside_a_loop():
    assert (bend_in_a_loop(jax.custom_jvp) != 3) == rules.FORGETS_RULES
    assert bend_in_a_loop(rules.custom_jvp) == 3
