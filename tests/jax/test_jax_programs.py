"""The library releases its own programs, all of them, and nobody else's."""

import jax
import jax.extend
import numpy as np
import pytest
import scipy.sparse

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay._core import kernels
from jaxdecay._jax import programs
from jaxdecay.values.nonhermitian import solves


@pytest.fixture
def is_released_at(monkeypatch):
    """Call it with the share of the maps in use, and with the share that a release would leave."""
    kept = programs.Programs()
    monkeypatch.setattr(programs, "COUNTING_INTERVAL", 0.0)
    monkeypatch.setattr(programs.gc, "collect", lambda: 0)
    monkeypatch.setattr(jax, "clear_caches", lambda: pytest.fail("JAX's caches were cleared"))

    def is_released(share, left):
        def function(x):
            return x

        shares = iter([share, left, left])
        monkeypatch.setattr(programs, "share_of_maps", lambda: next(shares))
        jitted = kept.jitted(function, ())
        jitted.eval_shape(0.0)
        return kept.jitted(function, ()) is not jitted

    return is_released


def test_a_release_that_frees_little_stops_no_later_one(is_released_at):
    assert not is_released_at(0.4, 0.1)
    assert is_released_at(0.93, 0.92)
    assert not is_released_at(0.925, 0.92)  # or every call would compile again
    assert is_released_at(0.96, 0.92)


def test_maps_that_the_caller_frees_bring_the_next_release_forward(is_released_at):
    assert is_released_at(0.69, 0.68)
    assert not is_released_at(0.1, 0.1)
    assert is_released_at(0.55, 0.1)


def chains(n):
    return np.array([[np.linspace(4, top, n), -np.ones(n)] for top in (5, 6)])


def over_chains(call):
    def run(n):
        return jax.vmap(call)(jax.tree.map(lambda *x: np.stack(x), *map(jd.Banded, chains(n))))

    return run


def over_shifts(n):
    A = jd.NonHermitian(scipy.sparse.diags_array([4.0, -1.0], offsets=[0, 1], shape=(n, n)))
    return jax.vmap(lambda s: jd.column(fn.inverse().shift(s), A, 0))(np.ones(2))


HEAT = fn.exp(-1.0)
CALLS = {
    "draws": lambda n: jd.sample(jax.random.key(0), jd.Banded(chains(n)[0]), (2, 3)),
    "a column": lambda n: jd.column(HEAT, jd.Banded(chains(n)[0]), 0),
    "a bound": lambda n: jd.bound(HEAT, jd.Banded(chains(n)[0]), 0, 5),
    "a loop to an rtol": over_chains(lambda A: jd.entry(HEAT, A, 0, 3, rtol=1e-3)),
    "a choice of routes": over_chains(lambda A: jd.column(fn.power(-0.5), A, 0, tol=1e-70)),
    "probing": lambda n: jd.Stencil.from_matvec(lambda u: 2 * u, (12,)).to_dense(),
    "a last resort": over_shifts,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_a_new_size_leaves_no_program_behind(name, monkeypatch):
    def left_after(n):
        assert np.isfinite(jax.tree.leaves(CALLS[name](n))[0]).all()
        programs.PROGRAMS.release()
        return len(jax.extend.backend.get_backend().live_executables())

    monkeypatch.setattr(kernels, "_can_run_on_host", lambda _: False)  # as for large work
    monkeypatch.setattr(solves, "ALWAYS_INVERTED", 0)
    first = left_after(37)
    assert left_after(38) <= first
