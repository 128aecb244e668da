"""XLA's reductions may skip NaN, and JAX's derivative of a maximum may be 0/0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdecay._jax import extremes

CASES = {
    "whole": {},
    "rows": {"axis": 1},
    "masked": {"axis": -2, "where": np.arange(9000).reshape(3, -1) % 7 > 0, "initial": 0.25},
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", ["max", "min"])
@pytest.mark.parametrize("form", ["as on a CPU", "as on a GPU"])
def test_nan_is_kept_in_its_own_element_of_a_batch(form, name, case, monkeypatch):
    if form == "as on a GPU":
        monkeypatch.setattr(extremes._keeping_nan, "bind", extremes._by_one_reduction)
    x = np.random.default_rng(0).normal(size=(2, 3, 3000))
    x[1, 1, 5] = x[1, 0, 7] = np.nan
    ours = getattr(extremes, f"{name}_or_nan")
    found = jax.jit(jax.vmap(lambda y: ours(y, **CASES[case]), 1))(np.moveaxis(x, 0, 1))
    np.testing.assert_array_equal(found, [getattr(y, name)(**CASES[case]) for y in x])
    assert np.isfinite(found[0]).all() and np.isnan(found[1]).any()


def test_a_gpu_gets_one_reduction():
    traced = jax.jit(extremes.max_or_nan).trace(np.ones(9))
    assert "xi1>" in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "xi1>" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_the_slope_is_that_of_the_extreme_entry():
    slopes = jax.grad(lambda x: extremes.max_or_nan(x) + 2 * extremes.min_or_nan(x))
    np.testing.assert_array_equal(slopes(np.array([2.0, 3.0, 1.0])), [0, 1, 2])


def test_a_slope_does_not_rest_on_an_exact_comparison():
    """JAX's own looks for the entries that equal the maximum, and may find none."""
    x = np.array([3.0, 3.0, 1.0])
    np.testing.assert_array_equal(jax.grad(jnp.max)(x), [0.5, 0.5, 0])
    np.testing.assert_array_equal(jax.grad(extremes.greatest)(x), [1, 0, 0])
