"""Under `vmap` JAX runs both sides of a branch, and it cannot reverse a traced count."""

import equinox.internal
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxdecay._jax import loops


def test_a_batch_skips_a_branch_that_none_of_it_needs():
    def keeps_branch(choose):
        batch = jax.vmap(lambda x: choose(x > 0, lambda: jnp.exp(x), lambda: x))
        return "stablehlo.case" in jax.jit(batch).lower(np.ones(3)).as_text()

    assert keeps_branch(loops.either) and not keeps_branch(lax.cond)
    chosen = jax.vmap(lambda x: loops.when(x > 0, lambda: 2 * x, x))(np.array([-1.0, 1.0]))
    np.testing.assert_array_equal(chosen, [-1, 2])


def test_an_empty_batch_has_a_maximum():
    empty = np.zeros(0, np.int32)
    with pytest.raises(ValueError, match="zero-size"):
        jax.vmap(equinox.internal.unvmap_max)(empty)
    assert jax.vmap(loops.batch_maximum, out_axes=None)(empty) == 0


def test_a_traced_count_has_reverse_derivatives_of_second_order():
    def power(loop):
        def of(x, count):
            return loop(lambda k, y: jnp.where(k < count, x * y, y), count, jnp.ones_like(x))

        return jax.jit(jax.grad(jax.grad(of)))(np.float64(2), 5)

    with pytest.raises(ValueError, match="Reverse-mode"):
        power(lambda step, count, start: lax.fori_loop(0, count, step, start))
    assert power(lambda step, count, start: loops.bounded_loop(step, count, 64, start)) == 160


def test_a_short_reversible_loop_reserves_less_than_equinox_s():
    def theirs(step, count, capacity, start):
        return equinox.internal.while_loop(
            lambda state: state[0] < count,
            lambda state: (state[0] + 1, step(*state)),
            (0, start),
            max_steps=capacity,
            kind="bounded",
        )[1]

    def reserved(loop):
        def total(x, count):
            return loop(lambda _, y: jnp.sin(x * y), count, 40, jnp.ones(10_000)).sum()

        program = jax.jit(jax.grad(jax.grad(total))).lower(1.0, 8).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert reserved(loops.reversible_loop) < reserved(theirs) / 2
