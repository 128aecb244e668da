"""What `vmap` makes of each verb: no program that can hang, modest memory, and isolated faults."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
from oracles import path_laplacian, quick_if, random_graph
from watching import batched_lapack_calls, largest_array

import jaxdecay as jd
from jaxdecay import functions as fn

N = 256
GRAPH = jd.Sparse.from_matrix(random_graph(0, N))
LAPLACIAN = jd.Banded.from_matrix(path_laplacian(N))
VECTOR = np.cos(np.arange(N))


def band(t):
    return jd.Banded.toeplitz([1 + 2 * t, -t], N)


def grid(t):
    return jd.KroneckerSum(band(t), jd.Banded.toeplitz([0.2 * t, -0.1 * t], N))


def staggered(t):
    return jd.Banded(jnp.stack([t * (-1.0) ** np.arange(N), jnp.ones(N)]))


def one_bound(f):
    return lambda t: jd.log_bound(f, grid(t), (144, 128), (128, 128))


def with_basis(t):
    return (t * LAPLACIAN).with_null_space(t * np.ones(N))


# Each call, and the entries that one element of a batch must hold: its operator's, its result's,
# or for many bounds a share of their quadrature nodes.
CALLS = {
    "inverse bound": (one_bound(fn.inverse()), 4 * N),
    "root bound": (one_bound(fn.power(-0.5)), 4 * N),
    "gap of a grid": (lambda t: jd.gap(grid(t), 0.5).lo, 4 * N),
    "gap": (lambda t: jd.gap(staggered(t), 0.0).lo, 2 * N),
    "spectrum": (lambda t: jd.spectrum(t * GRAPH).lo, 8 * N),
    "bound_surface": (lambda t: jd.bound_surface(fn.power(-0.5), grid(t), (5, 5)), N * N),
    "envelope": (lambda t: jd.envelope(fn.power(-0.5), (1.0, 1 + t), np.arange(N)), 8 * N),
    "radius": (lambda t: t * jd.radius(fn.inverse(), band(t), 1e-8).astype(float), 4 * N),
    "tail_bound": (lambda t: jd.tail_bound(fn.exp(-1.0), grid(t), 8), 4 * N),
    "column": (lambda t: jd.column(fn.exp(-1.0), band(t), 5, tol=1e-8), 2 * N),
    "lanczos": (lambda t: jd.column(fn.exp(-1.0), band(t), 5, degree=12, method="lanczos"), 13 * N),
    "solve": (lambda t: jd.apply(fn.inverse(), band(t), VECTOR), 2 * N),
    "fit": (lambda t: jd.apply(fn.power(-t / 4), band(t), VECTOR), 2 * N),
    "entry": (lambda t: jd.entry(fn.resolvent(0.3 + 0.1j), band(t), 5, 9, rtol=1e-8), 4 * N),
    "expm_columns": (lambda t: jd.expm_columns(band(t), 1.0, 5, tol=1e-8), 2 * N),
    "diagonal": (lambda t: jd.diagonal(fn.inverse(), t * GRAPH), 8 * N),
    "trace": (lambda t: jd.trace(fn.log(), band(t)), 2 * N),
    "sampled": (lambda t: jd.trace(fn.log(), t * GRAPH, key=jax.random.key(0), probes=8), 16 * N),
    "eigenvectors": (lambda t: jd.trace(fn.exp(-1.0), grid(t)), N * N),
    "on a range": (lambda t: jd.trace(fn.log().on_range(), with_basis(t)), 2 * N),
    "truncate": (lambda t: jd.truncate(fn.exp(-1.0), band(t), degree=8), 9 * N),
    "without symmetry": (
        lambda t: jd.column(fn.exp(-1.0), t * jd.NonHermitian(GRAPH.to_scipy()), 5),
        4 * N,
    ),
}
COPIES = 64  # of those entries, in the memory that is planned for each element


@pytest.mark.parametrize("name", [quick_if(name == "lanczos", name) for name in CALLS])
def test_no_lapack_call_is_batched(name):
    def loss(t):
        return jnp.real(jax.tree.leaves(CALLS[name][0](t))[0]).sum()

    program = jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(loss))))
    assert not batched_lapack_calls(program.lower(np.ones((3, 2))))


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_planned_memory_grows_as_the_inputs_do(name):
    (call, entries), batch = CALLS[name], 10_000
    program = jax.jit(jax.vmap(call)).lower(np.ones(batch)).compile()
    copies = program.memory_analysis().temp_size_in_bytes / (8 * entries * batch)
    assert copies < COPIES


@pytest.mark.slow
def test_the_error_of_a_basis_holds_no_array_far_larger_than_the_basis():
    """The tests' settings can fuse away an array for which a user's program plans memory."""
    (call, entries), batch = CALLS["lanczos"], 10_000
    assert largest_array(jax.jit(jax.vmap(call)).lower(np.ones(batch))) < 4 * entries * batch


@pytest.mark.slow
@pytest.mark.parametrize("power", [-1.0, -0.5])
def test_a_sweep_of_bounds_covers_the_entries(power):
    ts = np.linspace(0.1, 2, 500)
    logs = jax.jit(jax.vmap(one_bound(fn.power(power))))(ts)
    waves = 2 - 2 * np.cos(np.pi * np.arange(1, N + 1) / (N + 1))
    modes = scipy.fft.dst(np.eye(N), type=1, norm="ortho")
    for t, log in zip(ts[300::20], logs[300::20], strict=True):
        values = 1 + t * np.add.outer(waves, 0.1 * waves)
        exact = (modes[144] * modes[128]) @ values**power @ modes[128] ** 2
        assert 0 <= log - np.log(exact) < 3


@pytest.mark.parametrize(
    "name",
    [
        quick_if(name == "trace", name)
        for name in CALLS
        if name not in ("bound_surface", "eigenvectors", "gap of a grid")
    ],
)
def test_one_bad_element_is_nan_and_spoils_no_other(name):
    """The batch holds over 4,096 numbers, from which size XLA's `max` may skip NaN."""
    ts = np.linspace(0.5, 1.5, 20)
    program = jax.jit(jax.vmap(CALLS[name][0]))
    good, mixed = program(ts), program(np.where(np.arange(20) == 7, np.nan, ts))
    for before, after in zip(*map(jax.tree.leaves, (good, mixed)), strict=True):
        assert np.isfinite(before).all()
        assert np.isnan(after[7]).any() if name == "truncate" else np.isnan(after[7]).all()
        np.testing.assert_allclose(np.delete(after, 7, 0), np.delete(before, 7, 0), 1e-6, 1e-8)
