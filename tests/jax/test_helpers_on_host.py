"""Each helper that a kernel may call compiles nothing in NumPy, and gives the same there."""

import jax
import numpy as np
import pytest
from watching import compilations

from jaxdecay._arrays import xp
from jaxdecay._core.kernels import compiled, kernel
from jaxdecay._jax import batching, derivatives, elementary, extremes, loops, slopes
from jaxdecay._jax.calls import as_one_call
from jaxdecay._jax.double import in_double
from jaxdecay._jax.forward import in_forward_mode
from jaxdecay._jax.fusion import stored
from jaxdecay._jax.reverse import with_pull_back


def horner(carry, x):
    return (2 * carry + x,) * 2


def add_term(x, count):
    return lambda k, total: total + xp.where(k < count, x**k, 0)


def with_nan(x):
    return xp.where(x > 2, xp.nan, x)


HELPERS = {
    "either": lambda x, n: [loops.either(n > k, lambda: x, lambda: -x) for k in (0, 9)],
    "planned_either": lambda x, n: loops.planned_either(n > 0, lambda: x, lambda: -x),
    "when": lambda x, n: [loops.when(n > k, lambda: 2 * x, x) for k in (0, 9)],
    "in_own_program": lambda x, n: loops.in_own_program(lambda: 2 * x, is_detached=True),
    "at_least_capacity": lambda x, n: loops.at_least_capacity(lambda c: c * x, n, [2, 4, 8]),
    "bounded_loop": lambda x, n: loops.bounded_loop(add_term(x, n), n, 99, x),
    "reversible_loop": lambda x, n: loops.reversible_loop(add_term(x, n), n, 99, x),
    "bounded_sum": lambda x, n: loops.bounded_sum(lambda k: xp.where(k < n, x**k, 0), n, 9),
    "scan_down": lambda x, n: loops.scan_down(horner, 0 * x[0], x * (xp.arange(6) <= n), n),
    "fold": lambda x, n: loops.fold(add_term(x, n), 0, 20, x),
    "in_chunks": lambda x, n: batching.in_chunks(xp.exp)(x),
    "unbatched_on_cpu": lambda x, n: batching.unbatched_on_cpu(xp.linalg.eigh)(xp.diag(x))[0],
    "map_in_batches": lambda x, n: batching.map_in_batches(lambda y: y * x, x, batch=4),
    "stored": lambda x, n: stored(x, x[0]),
    "poison": lambda x, n: [derivatives.poison(x, ok) for ok in (x > 1, n > 0)],
    "poison_derivatives": lambda x, n: derivatives.poison_derivatives(x, n > 9),
    "up_to_order": lambda x, n: derivatives.up_to_order(2, x),
    "with_derivatives_of": lambda x, n: derivatives.with_derivatives_of(x, 2 * x),
    "detached": lambda x, n: derivatives.detached(lambda: 2 * x),
    "planned": lambda x, n: derivatives.with_planned_derivative(lambda y, d: y + d, x),
    "as_one_call": lambda x, n: as_one_call(xp.exp, x),
    "in_forward_mode": lambda x, n: in_forward_mode(lambda: 2 * x),
    "with_pull_back": lambda x, n: with_pull_back(xp.exp, xp.exp, None, x),
    "in_double": lambda x, n: in_double(lambda y: ((y + 1e-9) - y).astype(x.dtype), x),
    "extremes": lambda x, n: (extremes.max_or_nan(with_nan(x)), extremes.greatest(x)),
    "elementary": lambda x, n: (elementary.log1p(x), elementary.log_add_exp(x, -x)),
    "slopes": lambda x, n: (slopes.logarithm(x), slopes.hypot(x, x), slopes.softplus(x)),
}


@pytest.mark.parametrize("name", HELPERS)
def test_numpy_and_the_compiled_program_agree(name):
    args = np.linspace(0.5, 3, 6, dtype=np.float32), np.int32(3)
    with compilations() as names:
        in_numpy = kernel()(HELPERS[name])(*args)
    assert not names
    results = in_numpy, compiled()(HELPERS[name])(*args)
    for found, expected in zip(*map(jax.tree.leaves, results), strict=True):
        assert found.dtype == expected.dtype == np.float32
        np.testing.assert_allclose(found, expected, rtol=1e-6)
