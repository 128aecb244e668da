"""Time jaxdecay beside its peers: `python benchmarks/speed.py [case ...]`.

Each case runs in a process of its own, so first calls are cold and peak memory is its own.
Times are in float64, with intervals attached. Both sides must agree before they are timed.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import peers
import scipy.sparse
import scipy.sparse.linalg
from harness import Row, Timing, agree, beside, main, timed

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_enable_x64", True)

ROOT = fn.power(-0.5)
INTERVALS = [(2.0, 6.0), (1.0, 5.5)]
CENTRE = (512, 512)


def tridiagonal(n: int) -> jd.Banded:
    return jd.Banded.toeplitz([4.0, -1.0], n).with_spectrum(*INTERVALS[0])


def two_factors() -> jd.KroneckerSum:
    second = jd.Banded.toeplitz([4.0, -1.0, -0.5], 1024).with_spectrum(*INTERVALS[1])
    return jd.KroneckerSum(tridiagonal(1024), second)


def product_time(dtype: type = np.float64) -> float:
    x = jax.random.normal(jax.random.key(0), (1024, 1024), dtype)
    return timed(jax.jit(lambda x: jnp.matmul(x, x, precision="highest")), x).warm


def chebyshev_surface() -> Iterator[Row]:
    offsets = np.abs(np.arange(1024) - 512)
    surface = jax.jit(lambda A: jd.bound_surface(ROOT, A, CENTRE, method="chebyshev"))
    ours = timed(surface, two_factors())
    theirs = timed(peers.numpy_surface, INTERVALS, [offsets, -(-offsets // 2)])
    agree(ours.value, theirs.value, rtol=3e-3, atol=1e-300)
    work = '1024² "chebyshev" surface of x^(−1/2)'
    yield beside(work, ours, "the same in NumPy", theirs.warm)


def default_surface() -> Iterator[Row]:
    A, work = two_factors(), "1024² default surface of x^(−1/2)"
    ours = timed(jax.jit(lambda A: jd.bound_surface(ROOT, A, CENTRE)), A)
    yield beside(work, ours, "one 1024³ product", product_time())

    # The peer integrates the Chebyshev kernels alone, which is less work than the default.
    first, second = np.random.default_rng(0).integers(10, 150, (2, 1024))
    reference = jd.bound_surface(ROOT, A, CENTRE, method="chebyshev")[512 + first, 512 + 2 * second]
    by_quadax = timed(
        jax.jit(lambda *d: peers.quadax_entries(INTERVALS, *d)), 1.0 * first, 1.0 * second
    )
    agree(reference, by_quadax.value, rtol=2e-3)
    note = "peer scaled up from 1,024 entries"
    yield beside(work, ours, "vmap of quadax.quadgk", by_quadax.warm * 1024, note)

    def total(f: fn.Function, A: jd.Operator) -> jax.Array:
        return jd.bound_surface(f, A, CENTRE).sum()

    gradient = timed(jax.jit(jax.grad(lambda A: total(ROOT, A))), A)
    yield beside("its gradient, in entries and intervals", gradient, "its value", ours.warm)


def varied_tridiagonal(n: int) -> tuple[jd.Banded, np.ndarray]:
    bands = np.random.default_rng(0).uniform(-0.1, 0.1, (2, n)) + np.array([[4.0], [-1.0]])
    return jd.Banded(bands).with_spectrum(), bands


def heat(
    ours: Timing, work: str, M: jd.Banded, taus: np.ndarray, block: np.ndarray
) -> Iterator[Row]:
    """Compare e^(−τM) block, of shape (τ, columns, n), with both peers at an error of 1e-12."""
    value, scale = (
        np.asarray(ours.value.value).reshape(len(taus), *block.shape),
        np.abs(block).max(),
    )
    matrix, times = -M.to_scipy(), {"start": taus[0], "stop": taus[-1], "num": len(taus)}
    if len(taus) == 1:
        matrix, times = matrix * taus[0], {}
    theirs = timed(
        lambda: scipy.sparse.linalg.expm_multiply(matrix, block.T, traceA=matrix.trace(), **times)
    )
    agree(value, np.swapaxes(theirs.value, -1, -2).reshape(value.shape), atol=1e-12 * scale)
    yield beside(work, ours, "expm_multiply", theirs.warm)

    operands = (M.bands[0], M.bands[1, :-1], jnp.asarray(taus), jnp.asarray(block))
    for steps in range(8, 64):  # the fewest that are as accurate
        run = jax.jit(
            jax.vmap(lambda *a, k=steps: peers.matfree_heat(*a, k), (None, None, None, 0), 1)
        )
        if np.linalg.norm(run(*operands) - value, axis=-1).max() <= 1e-12 * np.linalg.norm(
            block[0]
        ):
            yield beside(
                work, ours, "matfree's Lanczos", timed(run, *operands).warm, f"{steps} steps"
            )
            return
    raise AssertionError("Lanczos did not converge")


def columns() -> Iterator[Row]:
    n, taus, js = 10**5, np.linspace(0.25, 4, 16), np.array([10, 25_000, 50_000, 99_000])
    M, _ = varied_tridiagonal(n)
    degree = max(jd.degree(fn.exp(-tau), M, 1e-12) for tau in taus)
    ours = timed(jax.jit(lambda *a: jd.expm_columns(*a, degree=degree)), M, jnp.asarray(taus), js)
    block = (np.arange(n) == js[:, None]).astype(float)
    work = "16 τ × 4 columns of exp(−τM), n = 1e5"
    yield from heat(ours, work, M, taus, block)


def dense_vector() -> Iterator[Row]:
    M, _ = varied_tridiagonal(10**6)
    f, v = fn.exp(-1.0), np.random.default_rng(1).normal(size=10**6)
    degree = jd.degree(f, M, 1e-13)
    ours = timed(jax.jit(lambda M, v: jd.apply(f, M, v, degree=degree)), M, jnp.asarray(v))
    yield from heat(ours, "exp(−M) v, n = 1e6", M, np.array([1.0]), v[None])


def spectrum() -> Iterator[Row]:
    for width in (1, 8):
        bands = np.random.default_rng(0).uniform(-1, 1, (width + 1, 10**5))
        bands[0] += 2 * width + 1
        M = jd.Banded(bands)
        ours, times = timed(jd.spectrum, M), {}
        for name, run in peers.spectrum_peers(bands, M.to_scipy(), 5e-4).items():
            theirs = timed(run)
            agree(ours.value, theirs.value, rtol=1.5e-3)
            times[name] = theirs.warm
        best = min(times, key=times.__getitem__)
        others = "; ".join(f"{name} {t * 1e3:.0f} ms" for name, t in times.items() if name != best)
        yield beside(f"spectrum, n = 1e5, bandwidth {width}", ours, best, times[best], others)


def memory_note(ours: Timing, before: float, result: float) -> str:
    return (
        f"{(ours.peak - before) / result:.1f} × the result, past {before / 1e6:.0f} MB at a tenth"
    )


def cube() -> Iterator[Row]:
    surface = jax.jit(lambda A, j: jd.bound_surface(ROOT, A, j))
    small = timed(surface, jd.KroneckerSum(*[tridiagonal(119)] * 3), (60, 60, 60))
    ours = timed(surface, jd.KroneckerSum(*[tridiagonal(256)] * 3), (128, 128, 128))
    agree(
        ours.value[128:, 128:, 128:][:50, :50, :50], small.value[60:110, 60:110, 60:110], rtol=1e-3
    )
    note = memory_note(ours, small.peak, ours.value.nbytes)
    yield beside("256³ default surface", ours, "10 × a tenth of the size", 10 * small.warm, note)


def batch() -> Iterator[Row]:
    def leak(mass: jax.Array) -> jax.Array:
        M = jd.Banded.toeplitz([2 + mass, -1.0], 1024).with_spectrum(mass, 4 + mass)
        return jd.log_bound(ROOT, M, 100, jnp.arange(100, 500, 25))

    masses = jnp.geomspace(1e-3, 1, 1000)
    ours, small = (timed(jax.jit(jax.vmap(leak)), part) for part in (masses, masses[::10]))
    agree(ours.value[::10], small.value, atol=1e-6)
    yield beside(
        "1,000 parameter sets × 16 entries", ours, "10 × a tenth of the size", 10 * small.warm
    )


def graph() -> Iterator[Row]:
    def laplacian(side: int) -> scipy.sparse.csr_array:
        """A square grid with a tenth of its edges missing, numbered at random."""
        rng, nodes = np.random.default_rng(0), side * side
        index = rng.permutation(nodes).reshape(side, side)
        pairs = np.hstack([[x[:-1].ravel(), x[1:].ravel()] for x in (index, index.T)])
        pairs = pairs[:, rng.random(pairs.shape[1]) < 0.9]
        edges = scipy.sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (nodes, nodes))
        return scipy.sparse.csgraph.laplacian(edges + edges.T).tocsr()

    graphs = [laplacian(side) for side in (1000, 316)]
    ours, small = (timed(jd.bound_surface, fn.exp(-4.0), L, 7) for L in graphs)
    products = [timed(L.dot, np.ones(L.shape[0]), budget=0.3).warm for L in graphs]
    note = f"no interval attached; SciPy's L @ v grows {products[0] / products[1]:.0f} times"
    work = "one column's bounds for exp(−τL), from a SciPy graph of 1e6 nodes"
    yield beside(work, ours, "10 × a tenth of the size", 10 * small.warm, note)


CASES = {
    case.__name__: case
    for case in (
        chebyshev_surface,
        default_surface,
        columns,
        dense_vector,
        spectrum,
        cube,
        batch,
        graph,
    )
}

if __name__ == "__main__":
    main(CASES)
