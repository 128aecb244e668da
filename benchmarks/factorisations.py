"""Time the verbs that factorise beside their peers: `python benchmarks/factorisations.py [case]`.

Q is a graph's Laplacian plus a multiple of I. No interval is attached, and a plain call gets the
SciPy matrix, as `splu` does.
"""

import functools
import itertools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import sparsax
from harness import Row, agree, beside, load, main, timed

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_enable_x64", True)

CHECKED = 64  # columns of the inverse


def precision(name: str, mass: float) -> scipy.sparse.csc_array:
    edges = load(name)
    return (scipy.sparse.diags_array(edges.sum(axis=0) + mass) - edges).tocsc()


def by_cholmod(Q: scipy.sparse.csc_array, verb: str) -> tuple[object, float]:
    """sparsax under jit. It remembers its last factors, so each call gets values of its own."""
    entries, calls = Q.tocoo(), itertools.count()
    run = jax.jit(lambda x: getattr(sparsax, verb)(entries.row, entries.col, x, n=Q.shape[0]))
    timing = timed(lambda: run(entries.data * (1 + 1e-15 * next(calls))))
    value = timing.value if verb == "logdet" else timing.value[entries.row == entries.col]
    return value, timing.warm


def gaussian_field(name: str, mass: float) -> Iterator[Row]:
    Q, label = precision(name, mass), f"{name} + {mass:g} I"
    A, splu = jd.Sparse.from_matrix(Q), timed(scipy.sparse.linalg.splu, Q, budget=1)
    log_determinant = np.log(np.abs(splu.value.U.diagonal())).sum()
    variances = splu.value.solve(np.eye(Q.shape[0], CHECKED)).diagonal()
    for work, verb, f, exact, peer in [
        ("log det", jd.trace, fn.log(), log_determinant, "logdet"),
        ("all variances", jd.diagonal, fn.inverse(), variances, "selinv"),
    ]:
        ways = {
            "": timed(verb, f, Q, budget=1),
            ", under jit": timed(jax.jit(verb), f, A, budget=1),
        }
        value, seconds = by_cholmod(Q, peer)
        agree(np.ravel(value)[:CHECKED], exact, rtol=1e-7)
        for way, ours in ways.items():
            agree(np.ravel(ours.value.value)[:CHECKED], exact, atol=float(ours.value.error))
            note = f"sparsax {seconds * 1e3:.3g} ms; .error {ours.value.error:.0e}"
            yield beside(f"{work}, {label}{way}", ours, "one splu", splu.warm, note)
    ours = timed(jax.jit(jax.value_and_grad(lambda A: jd.trace(fn.log(), A).value)), A, budget=1)
    agree(ours.value[1].to_scipy().diagonal()[:CHECKED], variances, rtol=1e-7)
    yield beside(f"log det and its gradient, {label}, under jit", ours, "one splu", splu.warm)


def lattice(side: int, dimensions: int) -> scipy.sparse.csc_array:
    line = scipy.sparse.csgraph.laplacian(scipy.sparse.eye_array(side, k=1), symmetrized=True)
    grid = functools.reduce(scipy.sparse.kronsum, [line] * dimensions)
    return (grid + 0.01 * scipy.sparse.eye_array(side**dimensions)).tocsc()


def cube() -> Iterator[Row]:
    Q = lattice(24, 3)
    ours = timed(jax.jit(jd.trace), fn.log(), jd.Sparse.from_matrix(Q))
    splu = timed(lambda: scipy.sparse.linalg.splu(Q, "MMD_AT_PLUS_A"), budget=0)
    agree(
        ours.value.value, np.log(abs(splu.value.U.diagonal())).sum(), atol=float(ours.value.error)
    )
    note = f"sparsax {by_cholmod(Q, 'logdet')[1] * 1e3:.3g} ms; .error {ours.value.error:.0e}"
    yield beside("log det, 24³ cube + 0.01 I, under jit", ours, "one splu", splu.warm, note)


def on_pattern() -> Iterator[Row]:
    Q = lattice(70, 2)
    A, (rows, columns) = jd.Sparse.from_matrix(Q), Q.nonzero()
    for way, wrap in (("", lambda f: f), (", under jit", jax.jit)):
        ours = timed(wrap(lambda A: jd.entry(fn.inverse(), A, rows, columns, rtol=1e-6)), A)
        diagonal = timed(wrap(lambda A: jd.diagonal(fn.inverse(), A, rtol=1e-6)), A)
        agree(ours.value.value[rows == columns], diagonal.value.value, rtol=1e-9)
        yield beside(f"inverse on the pattern, 70² grid{way}", ours, "its diagonal", diagonal.warm)


def intrinsic() -> Iterator[Row]:
    L = precision("us_counties", 0.0)
    labels = scipy.sparse.csgraph.connected_components(L)[1]
    kept = np.delete(np.arange(labels.size), np.unique(labels, return_index=True)[1])
    splu = timed(scipy.sparse.linalg.splu, L[kept][:, kept], budget=1)
    ours = timed(jd.diagonal, fn.inverse().on_range(), L, budget=1)
    agree(ours.value.value.sum(), 2091.181369, rtol=1e-9)
    note = f".error {ours.value.error:.0e}"
    yield beside("all variances on the range, us_counties", ours, "splu, grounded", splu.warm, note)


def hubs() -> Iterator[Row]:
    M = nx.laplacian_matrix(nx.barabasi_albert_graph(20_000, 3, seed=0)).astype(float)[1:, 1:]
    v, jacobi = (
        np.random.default_rng(0).normal(size=M.shape[0]),
        scipy.sparse.diags_array(1 / M.diagonal()),
    )
    ours = timed(lambda: jd.apply(fn.inverse(), M, v, rtol=1e-8), budget=1)
    theirs = timed(lambda: scipy.sparse.linalg.cg(M, v, rtol=1e-8, M=jacobi)[0], budget=1)
    agree(ours.value.value, theirs.value, atol=1e-5)
    yield beside("a solve on 20,000 nodes with hubs", ours, "Jacobi-scaled cg", theirs.warm)


def sample() -> Iterator[Row]:
    Q = precision("lucas_houses_delaunay", 1e-4)
    z = np.random.default_rng(0).normal(size=Q.shape[0])
    ours = timed(lambda: jd.apply(fn.power(-0.5), Q, z, rtol=1e-8))
    splu = timed(scipy.sparse.linalg.splu, Q)
    agree(jnp.sum(ours.value.value**2), z @ splu.value.solve(z), rtol=1e-7)
    work = "Q^(−1/2) z to rtol 1e-8, lucas_houses_delaunay + 0.0001 I"
    yield beside(work, ours, "one splu", splu.warm, "`sample` draws far more cheaply")


def mesh_spectrum() -> Iterator[Row]:
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(500, 500))
    mesh = scipy.sparse.kronsum(line, line).tocsc()
    ours = timed(jd.spectrum, mesh)
    theirs = timed(lambda: scipy.sparse.linalg.eigsh(mesh, 1, sigma=0, tol=1e-3)[0][0])
    agree(ours.value.lo, theirs.value, rtol=1e-2)
    yield beside("spectrum, 500 × 500 mesh", ours, "eigsh at shift 0", theirs.warm, "λmin alone")


if __name__ == "__main__":
    main(
        {
            "counties": lambda: gaussian_field("us_counties", 1e-2),
            "houses": lambda: gaussian_field("lucas_houses_delaunay", 1e-4),
            "cube": cube,
            "pattern": on_pattern,
            "intrinsic": intrinsic,
            "hubs": hubs,
            "sample": sample,
            "mesh_spectrum": mesh_spectrum,
        }
    )
