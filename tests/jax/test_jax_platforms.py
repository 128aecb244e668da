"""A call cannot be compiled for a platform whose accuracy the margins do not cover."""

import jax
import numpy as np
import pytest

import jaxdecay as jd
from jaxdecay import functions as fn

HEAT = fn.exp(-1.0)
CALLS = {
    "bound": lambda A: jd.bound(HEAT, A, 0, 3),
    "slope": jax.grad(lambda A: jd.log_bound(HEAT, A, 0, 3)),
    "radius": lambda A: jd.radius(HEAT, A, 1e-3),
    "apply": lambda A: jd.apply(HEAT, A, np.ones(8), degree=4),
    "spectrum": jd.spectrum,
}


@pytest.mark.parametrize("call", CALLS)
def test_only_covered_platforms_compile(call):
    A = jd.Banded.toeplitz([4.0, -1.0], 8).with_spectrum(2, 6)
    traced = jax.jit(CALLS[call]).trace(A)
    for platforms in [("tpu",), ("rocm",), ("cpu", "tpu")]:
        with pytest.raises(ValueError, match="CPUs and NVIDIA GPUs only"):
            traced.lower(lowering_platforms=platforms)
    assert "func.func" in traced.lower(lowering_platforms=("cpu",)).as_text()


def test_a_batch_that_numpy_stacked_passes():
    A = jd.Banded.toeplitz([4.0, -1.0], 8)
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf / 2]), A)
    carrying = jax.vmap(lambda B: B.with_spectrum(1, 6))(batch)
    np.testing.assert_array_equal(carrying.bands, batch.bands)
