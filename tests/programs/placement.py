"""Results live where their inputs do, and the verbs run inside `shard_map`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)

EVERY = "every" in sys.argv
mesh = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Auto,))
by_rows, second = NamedSharding(mesh, PartitionSpec("x")), jax.devices()[1]
T, v, heat = jd.Banded.toeplitz([4.0, -1.0], 40), np.cos(np.arange(40)), fn.exp(-1.0)
dense = T.to_scipy().toarray()

A, there = jax.device_put((T, v), second)
calls = [
    lambda: jd.apply(fn.inverse(), A, there),
    lambda: jd.apply(fn.inverse(), T, there),
    lambda: jd.trace(fn.log(), A),
    lambda: jd.diagonal(fn.inverse(), A),
    lambda: jd.truncate(heat, A, 1e-6),
    lambda: (jd.spectrum(A), jd.gap(A, 0.0), A.with_spectrum(), 2 * A - A),
    lambda: (jd.Sparse.from_matrix(A), jd.Banded(A.bands), jd.KroneckerSum(A, A)),
]
if EVERY:
    calls += [
        lambda: jd.column(fn.power(-0.5), A, 3),
        lambda: jd.entry(heat, A, 3, 4, rtol=1e-6),
        lambda: jd.expm_columns(A, [1.0], [3]),
        lambda: jd.bound_surface(heat, A, 3),
        lambda: jd.bound(fn.inverse(), A, 3, 9, method="krylov"),
    ]
for k, call in enumerate(calls):
    with jax.transfer_guard("disallow"):
        leaves = jax.tree.leaves(call())
    assert all(leaf.committed and leaf.devices() == {second} for leaf in leaves), k

spread, columns = jax.device_put((v, np.arange(8)), by_rows)
with jax.transfer_guard("disallow"):
    solved, block = jd.apply(fn.inverse(), T, spread), jd.column(fn.inverse(), T, columns)
assert solved.value.sharding == block.value.sharding == block.error.sharding == by_rows
assert len(solved.error.devices()) == 4
np.testing.assert_allclose(solved.value, np.linalg.solve(dense, v), atol=1e-14)


def shifted(t):
    return jd.Banded.toeplitz([4.0 + t, -1.0], 40)


# Each takes a parameter that differs between the devices, and one that they share.
losses = [
    lambda t, c: jd.column(fn.exp(-t), (c * shifted(t)).with_spectrum(1, 12), 20, degree=20).value[
        22
    ]
]
if EVERY:
    losses += [
        lambda t, c: jd.column(fn.exp(-t), T, 20, degree=20).value[22] * c,
        lambda t, c: jd.trace(fn.log(), c * shifted(t)).value,
        lambda t, c: jd.apply(fn.power(-0.5), shifted(t), c * v).value[3],
        lambda t, c: jd.diagonal(fn.exp(-c), shifted(t), degree=20).value[3],
        lambda t, c: jd.entry(fn.exp(-c), shifted(t), 3, 4, degree=20).value,
        lambda t, c: jd.expm_columns(shifted(t).with_spectrum(), c, 3, degree=20).value[4],
        lambda t, c: jd.truncate(fn.exp(-t), c * T, degree=12, radius=3).value.bands[1, 5],
        lambda t, c: jd.log_bound(fn.exp(-c), shifted(t), 3, 9),
        lambda t, c: jd.spectrum(c * shifted(t)).hi + jd.gap(shifted(t), 0.0).hi,
    ]
times = np.linspace(0.5, 1.0, 4)
for k, loss in enumerate(losses):
    mapped = jax.shard_map(
        lambda t, c, loss=loss: loss(t[0], c)[None],
        mesh=mesh,
        in_specs=(PartitionSpec("x"), PartitionSpec()),
        out_specs=PartitionSpec("x"),
    )
    values, (own, shared) = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1)), (0, None)))(
        times, 1.5
    )
    found = jax.jit(jax.value_and_grad(lambda t, c, run=mapped: run(t, c) @ times, (0, 1)))(
        times, 1.5
    )
    expected = values @ times, own * times, shared @ times
    for a, b in zip(jax.tree.leaves(found), expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, err_msg=str(k))
    if k == 0:
        np.testing.assert_allclose(mapped(jnp.asarray(times), 1.5), values, rtol=1e-9)
