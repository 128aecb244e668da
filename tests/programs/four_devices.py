"""Sharded calls on four CPU devices give the single-device values."""

import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)

mesh = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Auto,))
automatic = NamedSharding(mesh, PartitionSpec("x"))
explicit = NamedSharding(
    jax.make_mesh((4,), ("x",), axis_types=(AxisType.Explicit,)), PartitionSpec("x")
)

M = jd.Banded.toeplitz([4.0, -1.0], 600).with_spectrum(2, 6)
heat, numbers, indices = fn.exp(-1.0), np.linspace(0.1, 1, 8), np.arange(8) * 7


def leak(mass):
    return jd.log_bound(heat, jd.Banded.toeplitz([2 + mass, -1.0], 64), 3, 9)


for call, batch in [
    (jax.jit(jax.vmap(leak)), numbers),
    (lambda taus: jd.expm_columns(M, taus, [3], degree=20).value, numbers),
    (lambda i: jd.bound(heat, M, i, 3), indices),
    (lambda j: jd.column(heat, M, j, degree=20).value, indices),
]:
    result = call(jax.device_put(batch, automatic))
    assert [len(shard.data) for shard in result.addressable_shards] == [2] * 4
    np.testing.assert_allclose(result, call(batch), rtol=1e-10)

with pytest.raises(ValueError, match=r"AxisType\.Auto"):
    jax.jit(jax.vmap(leak))(jax.device_put(numbers, explicit))
with pytest.raises(ValueError, match=r"AxisType\.Auto"):
    jd.column(heat, M, jax.device_put(indices, explicit), degree=20)


def surface(A):
    return jd.bound_surface(fn.power(-0.5), A, (5, 5))


A = jd.KroneckerSum(M, M)
by_rows = jax.jit(surface, out_shardings=automatic).lower(A).compile()
assert "[150,600]" in by_rows.as_text() and "[600,600]" not in by_rows.as_text()
np.testing.assert_allclose(by_rows(A), jax.jit(surface)(A), rtol=1e-10)


def exchanges(compiled):
    """The kind and the size of each transfer between the devices."""
    found = re.findall(
        r"= \(?f64\[([\d,]*)\]\S* (all-[a-z-]+|collective-permute)\S*\(", compiled.as_text()
    )
    return [(kind, np.prod([int(n) for n in shape.split(",") if n])) for shape, kind in found]


GRID = (64, 20)
fields = np.random.default_rng(0).uniform(-1, 0, (4, *GRID))
for periodic in (False, True):
    coefficients = {(0, 0): 7 + fields[0], (1, 0): fields[1], (0, 1): fields[2], (1, 1): fields[3]}
    whole, v = jd.Stencil(coefficients, GRID, periodic), np.cos(np.arange(1280.0))
    parts = jd.Stencil(jax.device_put(coefficients, automatic), GRID, periodic)
    spread = jax.device_put(v, automatic)
    product = jax.jit(lambda A, v: A @ v).lower(parts, spread).compile()
    kinds, sizes = zip(*exchanges(product), strict=True)
    assert set(kinds) == {"collective-permute"} and max(sizes) <= GRID[1], (kinds, sizes)
    assert (parts @ spread).sharding.is_equivalent_to(automatic, 1)
    np.testing.assert_allclose(parts @ spread, whole @ v, atol=1e-14)
    for A in (parts, parts.with_spectrum(0, 13)):
        found = jax.jit(lambda A, v: jd.apply(heat, A, v, tol=1e-10).value)(A, spread)
        np.testing.assert_allclose(found, jd.apply(heat, whole, v).value, atol=1e-10)

keys = jax.random.split(jax.random.key(0), 4)
log_det = jax.jit(lambda A, keys: jd.trace(fn.log(), A, key=keys, probes=36).value)
shared = log_det.lower(whole, jax.device_put(keys, automatic)).compile()
assert "f64[1,1280," in shared.as_text() and "f64[4,1280," not in shared.as_text()
np.testing.assert_allclose(shared(whole, jax.device_put(keys, automatic)), log_det(whole, keys))
