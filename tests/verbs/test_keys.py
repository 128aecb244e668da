"""Under `jax.debug_key_reuse`, a call uses up its key exactly once."""

import jax
import numpy as np
import pytest
from oracles import quick_if

import jaxdecay as jd
from jaxdecay import functions as fn

A = jd.Banded([np.linspace(4, 5, 40), -np.ones(40)]).with_spectrum(2, 7)
HEAT = fn.exp(-1.0)
CALLS = {
    "sample": lambda key, A: jd.sample(key, A)[0],
    "trace": lambda key, A: jd.trace(HEAT, A, key=key, probes=2).value,
    "diagonal": lambda key, A: jd.diagonal(HEAT, A, key=key, rtol=0.1).value[0],
}
MODES = {
    "plain": lambda call: call,
    "jit": jax.jit,
    "grad": lambda call: lambda key, A: jax.grad(call, 1)(key, A).bands,
    "jit of grad": lambda call: jax.jit(lambda key, A: jax.grad(call, 1)(key, A).bands),
}
CASES = [
    quick_if(mode == "plain" and name != "diagonal", CALLS[name], MODES[mode], id=f"{name}-{mode}")
    for name in CALLS
    for mode in MODES
]


@pytest.fixture(autouse=True)
def _sampled(only_route):
    only_route("sampled")


@pytest.mark.parametrize(("call", "wrap"), CASES)
def test_one_use_passes_and_a_second_is_noticed(call, wrap):
    unchecked = wrap(call)(jax.random.key(0), A)
    assert np.isfinite(unchecked).all()
    with jax.debug_key_reuse(True):
        key = jax.random.key(0)
        np.testing.assert_array_equal(wrap(call)(key, A), unchecked)
        with pytest.raises(jax.errors.KeyReuseError):
            wrap(call)(key, A)
        with pytest.raises(jax.errors.KeyReuseError):
            wrap(lambda key, A: call(key, A) + call(key, A))(jax.random.key(1), A)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_keys_that_are_split_pass_in_a_batch_and_in_a_loop(name):
    def call(key):
        return CALLS[name](key, A)

    with jax.debug_key_reuse(True):
        batch = jax.vmap(call)(jax.random.split(jax.random.key(0)))
        in_turn = jax.jit(lambda key: jax.lax.map(call, jax.random.split(key)))(jax.random.key(0))
    assert np.isfinite(batch).all()
    np.testing.assert_allclose(batch, in_turn, rtol=0.2)


@pytest.mark.slow
def test_a_vector_of_keys_is_used_up_and_raw_keys_are_not_tracked():
    with jax.debug_key_reuse(True):
        keys = jax.random.split(jax.random.key(0))
        jd.trace(HEAT, A, key=keys, probes=2)
        with pytest.raises(jax.errors.KeyReuseError):
            jd.sample(keys[1], A)
        raw = jax.random.PRNGKey(0)
        assert (jd.sample(raw, A) == jd.sample(raw, A)).all()
