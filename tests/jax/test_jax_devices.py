"""Inside `shard_map`, JAX refuses a loop whose constant start comes to vary."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, PartitionSpec

from jaxdecay._jax.devices import on_each_shard, placed_like


def cube(x):
    return lax.fori_loop(0, 3, lambda _, power: power * x, jnp.ones(x.shape))


def mapped(function):
    mesh = jax.make_mesh((1,), ("x",), axis_types=(AxisType.Auto,))
    split = PartitionSpec("x")
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split))


def test_a_loop_runs_on_each_shard_as_it_is_written():
    x = np.array([1.0, 2.0])
    with pytest.raises(TypeError, match="varying"):
        mapped(cube)(x)
    ours = mapped(lambda x: on_each_shard(cube, x))
    np.testing.assert_array_equal(ours(x), x**3)
    np.testing.assert_array_equal(jax.grad(lambda x: ours(x).sum())(x), 3 * x**2)


def test_a_result_from_the_host_is_committed_where_its_input_is():
    given = jax.device_put(np.ones(2), jax.devices()[0])
    result = jax.device_put(2 * np.asarray(given))
    assert not result.committed and placed_like(result, [given]).committed
