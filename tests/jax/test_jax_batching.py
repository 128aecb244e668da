"""JAX's `vmap` holds a whole batch at once, and batches LAPACK; these calls do not."""

import jax
import jax.numpy as jnp
import numpy as np
from watching import batched_lapack_calls, exported

from jaxdecay._jax import batching


def test_a_batch_reserves_the_memory_of_one_chunk(monkeypatch):
    monkeypatch.setattr(batching, "CHUNK_ENTRIES", 4000)

    def work(x):
        return jnp.sort(jnp.sin(x * np.arange(1000.0)))[500]

    def reserved(function):
        program = jax.jit(jax.vmap(function)).lower(np.ones(400)).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert reserved(batching.in_chunks(work)) < reserved(work) / 20


def test_lapack_gets_one_matrix_at_a_time():
    def calls(function):
        return batched_lapack_calls(jax.jit(jax.vmap(function)).lower(np.ones((5, 3, 3))))

    assert calls(jnp.linalg.eigvalsh) == [["5", "3", "3"]]
    assert calls(batching.unbatched_on_cpu(jnp.linalg.eigvalsh)) == []


def test_a_call_in_chunks_has_the_values_and_derivatives_of_the_whole(monkeypatch):
    monkeypatch.setattr(batching, "CHUNK_ENTRIES", 12)

    def plain(x, y):
        return jnp.sin(x * y).sum(), jnp.argmax(x)

    def chunked(x, y):
        return batching.in_chunks(lambda x: plain(x, y))(x)

    xs, ys = np.cos(np.arange(66.0)).reshape(2, 11, 3), np.array([0.5, 2.0])

    def results(function):
        batch = jax.vmap(jax.vmap(function, (0, None)))
        return batch(xs, ys), jax.hessian(lambda *a: (batch(*a)[0] ** 2).sum(), (0, 1))(xs, ys)

    for found, exact in zip(*map(jax.tree.leaves, map(results, (chunked, plain))), strict=True):
        np.testing.assert_allclose(found, exact, atol=1e-13)


def test_chunks_cover_a_batch_of_any_size(monkeypatch):
    monkeypatch.setattr(batching, "CHUNK_ENTRIES", 4 * 3)
    batch = np.arange(27.0).reshape(9, 3)
    call = exported(jax.vmap(batching.in_chunks(lambda x: x[::-1] ** 2)), batch)
    for count in (1, 4, 9):
        np.testing.assert_array_equal(call(batch[:count]), batch[:count, ::-1] ** 2)


def test_an_open_batch_may_lie_inside_another():
    batch = np.arange(12.0).reshape(3, 4)
    call = exported(jax.vmap(jax.vmap(batching.in_chunks(lambda x: x**2)), 1), batch)
    np.testing.assert_array_equal(call(batch), batch.T**2)
