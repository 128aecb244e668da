"""Time definite solves, draws, resolvents and stiff exponentials: `python benchmarks/solves.py`."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial
from harness import Row, agree, beside, load, main, timed

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_enable_x64", True)


def laplacian_of(edges: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array(scipy.sparse.diags_array(edges.sum(axis=0)) - edges)


def likelihood() -> Iterator[Row]:
    """A field with the prior precision Q, seen with noise at every node of a mesh."""
    rng = np.random.default_rng(0)
    starts, neighbours = scipy.spatial.Delaunay(rng.random((3600, 2))).vertex_neighbor_vertices
    laplacian = laplacian_of(scipy.sparse.csr_array((np.ones(neighbours.size), neighbours, starts)))
    L, y = jd.Sparse.from_matrix(laplacian), jnp.asarray(rng.normal(size=3600))

    def shifted(c: jax.Array) -> jd.Operator:
        return L + jd.Banded([jnp.full(3600, c)])

    def log_likelihood(x: jax.Array) -> jax.Array:
        prior, posterior = shifted(x[0]).with_cholesky(), shifted(x.sum()).with_cholesky()
        mean = jd.apply(fn.inverse(), posterior, x[1] * y).value
        logs = jd.trace(fn.log(), prior).value - jd.trace(fn.log(), posterior).value
        return (logs + y.size * jnp.log(x[1]) - x[1] * y @ (y - mean)) / 2

    x = jnp.array([0.1, 2.0])
    jax.eval_shape(lambda c: jd.trace(fn.log(), shifted(c)), 1.0)  # both share the ordering
    ours = timed(jax.jit(jax.value_and_grad(log_likelihood)), x)
    one = timed(jax.jit(jax.value_and_grad(lambda c: jd.trace(fn.log(), shifted(c)).value)), x[0])
    covariance = np.linalg.inv(laplacian.toarray() + 0.1 * np.eye(3600)) + np.eye(3600) / 2
    exact = -(np.linalg.slogdet(covariance)[1] + y @ np.linalg.solve(covariance, y)) / 2
    agree(ours.value[0], exact, rtol=1e-10)
    work, note = "a likelihood and its gradient, 3,600 nodes", f"its first call {one.first:.1f} s"
    yield beside(work, ours, "one log det and its gradient", one.warm, note)


def draws() -> Iterator[Row]:
    laplacian = laplacian_of(load("lucas_houses_delaunay"))
    matrix = scipy.sparse.csc_array(laplacian + 1e-4 * scipy.sparse.eye_array(laplacian.shape[0]))
    options = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    theirs = timed(lambda: scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", **options).nnz)
    Q, key = jd.Sparse.from_matrix(matrix), jax.random.key(0)
    for name, call, A in [
        ("", jd.sample, Q),
        (", under jit", jax.jit(jd.sample, static_argnums=2), Q),
        (", the factor attached", jd.sample, Q.with_cholesky()),
    ]:
        ours = timed(call, key, A, (20,))
        agree(np.mean(ours.value.T * (matrix @ ours.value.T)), 1, atol=0.01)
        yield beside(f"20 draws, lucas_houses_delaunay{name}", ours, "one splu", theirs.warm)


def resolvents() -> Iterator[Row]:
    z, unit = 0.3 + 0.01j, np.eye(2000)[1020]
    bands = np.random.default_rng(0).uniform(-0.2, 0.2, (200, 2, 2000)) + np.array([[0], [-1]])

    def entry(bands: jax.Array) -> jd.Approximation:
        return jd.entry(fn.resolvent(z), jd.Banded(bands), 1000, 1020, rtol=1e-8)

    def by_scipy() -> list[complex]:
        return [
            scipy.linalg.solve_banded((1, 1), [np.roll(b, 1), d - z, b], unit, check_finite=False)[
                1000
            ]
            for d, b in bands
        ]

    ours, theirs = timed(jax.jit(jax.vmap(entry)), jnp.asarray(bands)), timed(by_scipy)
    agree(ours.value.value, theirs.value, rtol=1e-10)
    note = f".error {np.max(ours.value.error / abs(ours.value.value)):.0e} of the entry"
    yield beside("200 tridiagonal resolvents, n = 2,000", ours, "solve_banded", theirs.warm, note)


def panel() -> Iterator[Row]:
    """A chain of four states, seen 1,000 times at uneven intervals."""
    rng = np.random.default_rng(0)
    times, (starts, ends) = rng.exponential(size=1000), rng.integers(4, size=(2, 1000))

    def generator(log_rates: jax.Array) -> jax.Array:
        rates = jnp.exp(log_rates) * (1 - jnp.eye(4))
        return rates - jnp.diag(rates.sum(axis=1))

    def ours(log_rates: jax.Array) -> jax.Array:
        A = jd.NonHermitian(generator(log_rates))
        chance = jax.vmap(lambda t, i, j: jd.entry(fn.exp(t), A, i, j).value)
        return jnp.log(chance(times, starts, ends)).sum()

    def dense(log_rates: jax.Array, squarings: int) -> jax.Array:
        R = generator(log_rates)
        chances = jax.vmap(lambda t: jax.scipy.linalg.expm(t * R, max_squarings=squarings))(times)
        return jnp.log(chances[np.arange(1000), starts, ends]).sum()

    program = jax.jit(jax.value_and_grad(ours))
    for fastest, squarings in [(1.0, 16), (1e4, 16), (1e8, 32)]:
        log_rates = jnp.asarray(rng.normal(size=(4, 4)) / 3).at[0, 1].add(np.log(fastest))
        found = timed(program, log_rates)
        theirs = timed(jax.jit(jax.value_and_grad(dense), static_argnums=1), log_rates, squarings)
        agree(found.value[1], theirs.value[1], rtol=1e-5, atol=1e-4)
        work = f"a panel likelihood and its gradient, rates up to {fastest:.0e}"
        yield beside(work, found, "jax.scipy.linalg.expm", theirs.warm)


if __name__ == "__main__":
    main({"likelihood": likelihood, "draws": draws, "resolvents": resolvents, "panel": panel})
