"""The namespace on the host follows JAX's rules, where NumPy's own differ."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from watching import compilations

from jaxdecay._arrays import lax, namespace_of, on_host, running, vmap, xp
from jaxdecay._arrays.host_array import as_host
from jaxdecay._core import costs
from jaxdecay._core.kernels import compiled, kernel

TABLE = np.arange(12.0).reshape(3, 4)
OUTSIDE = np.array([-1, 0, 2, 3, 9])


def assert_as_in_jax(function, *args):
    with compilations() as programs:
        found = kernel()(function)(*args)
    assert not programs
    for mine, theirs in zip(
        *map(jax.tree.leaves, (found, compiled()(function)(*args))), strict=True
    ):
        assert mine.dtype == theirs.dtype and mine.shape == theirs.shape
        np.testing.assert_allclose(mine, theirs, rtol=1e-6, equal_nan=False)


@pytest.mark.parametrize("double", [False, True])
def test_types_are_promoted_as_in_jax(double):
    def combined(operands):
        pairs = list(itertools.product(operands[1:], operands))
        return [(a * b, xp.where(True, a, b), xp.exp(a) + b) for a, b in pairs]

    kinds = np.int32, np.float32, np.float64, np.complex64
    with jax.enable_x64(double):
        assert_as_in_jax(combined, [*(np.ones(2, kind) for kind in kinds), 0.5, 0.5j])


def test_a_count_does_not_widen_single_precision():
    def weighted(x):
        return xp.sqrt(xp.arange(3) + 0.5) * x / xp.arange(1, 4), xp.stack([x[0], 0]), x.mean()

    assert_as_in_jax(weighted, np.ones(3, np.float32))


def test_nothing_changes_in_place():
    @kernel()
    def changed(x):
        y = x
        y += 1
        y *= 2
        return x, y, x.at[0].set(7), x.at[1].add(7)

    given = np.zeros(2)
    np.testing.assert_array_equal(changed(given), [[0, 0], [2, 2], [7, 0], [0, 7]])
    assert not given.any()


@pytest.mark.parametrize(
    "function",
    [
        lambda x, i: (x[i], x[:, i], x[..., i, None], x[i, i]),
        lambda x, i: (x.at[i].get(mode="clip"), x.at[:, i].get(mode="fill", fill_value=-1)),
        lambda x, i: (x.at[i].add(1), x.at[1, i[1:]].set(-1), x.at[:, i].min(2), x.at[i].max(5)),
        lambda x, i: [lax.dynamic_slice(x, [i[k], i[k]], [2, 2]) for k in range(5)],
        lambda x, i: [lax.dynamic_update_slice_in_dim(x, x[:, :2], i[k], 1) for k in range(5)],
    ],
)
def test_an_index_out_of_range_is_clamped_or_dropped(function):
    assert_as_in_jax(function, TABLE, OUTSIDE)


def test_loops_give_what_those_of_jax_do():
    def looped(x):
        return (
            lax.scan(lambda total, row: (total + row, total * row), x[0], x, reverse=True),
            lax.scan(lambda total, row: (total + row, total * row), x[0], x[:0]),
            vmap(lambda column, row: column * row.sum(), (1, None), 1)(x, x[0]),
            lax.associative_scan(xp.multiply, x + 1, axis=1),
            lax.cumsum(x, axis=1, reverse=True),
            lax.cummax(xp.sin(x[1]), reverse=True),
        )

    assert_as_in_jax(looped, TABLE)


def test_a_failed_decomposition_gives_no_number():
    @kernel()
    def decomposed(bad, singular):
        divided = lax.linalg.triangular_solve(singular, xp.ones((2, 1)), left_side=True)
        return *xp.linalg.eigh(bad), xp.linalg.eigvalsh(bad), *xp.linalg.qr(bad), divided

    for part in decomposed(np.array([[1, np.nan], [np.nan, 1]]), np.array([[1.0, 1], [0, 0]])):
        assert not np.isfinite(part).any()


def test_a_complex_log1p_keeps_the_digits_of_a_small_argument():
    z = 1e-12 + 3e-12j
    found = complex(kernel()(lambda z: xp.log1p(z))(np.asarray(z)))
    assert abs(found - mp.log1p(z)) < 4e-16 * abs(z)


def test_ordinary_numpy_arrays_keep_double_precision():
    with jax.enable_x64(False), running(in_numpy=True):
        x = np.ones(2)
        assert namespace_of(x).sqrt(x).dtype == np.float64
        assert namespace_of(as_host(x)).sqrt(x).dtype == np.float32


def test_only_known_and_short_work_runs_in_numpy():
    @kernel(seconds=lambda x: float(x[0]))
    def where_run(x):
        return x * 0 + on_host()

    short, long = (jnp.array([share * costs.LONGEST_ON_HOST]) for share in (0.5, 2))
    assert where_run(short) == 1 and where_run(long) == 0 and jax.jit(where_run)(short) == 0
    assert not on_host()


def test_a_kernel_takes_spread_and_static_arguments():
    @kernel("power")
    def total(first, *others, power):
        local = sum(others, first)
        return local**power

    assert total(np.float64(1), np.float64(2), np.float64(3), power=2) == 36
