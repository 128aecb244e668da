"""Time the verbs that use decay beside their peers: `python benchmarks/sparsity.py [case ...]`.

The matrices come from the folder `applications` in JAXDECAY_MATRICES. As in `speed.py`, each case
has its own process, times are in float64 with intervals attached, and both sides must agree first.
"""

import time
from collections.abc import Callable, Iterator

import jax
import numpy as np
import peers
import scipy.fft
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scipy.special
from harness import Row, Timing, agree, beside, load, main, peak_memory, timed

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_enable_x64", True)

ROOT = fn.power(-0.5)
RESTART = 0.15  # PageRank's chance of returning to its source
SAMPLE = 256  # columns from which a slow peer is scaled up
HALF_WIDTH = 3.5  # of the spectrum of graphene, with a disorder of up to 0.5


def once(run: Callable[[], object]) -> Timing:
    """One call, for work so long that compiling and noise are small beside it."""
    start = time.perf_counter()
    value = jax.block_until_ready(run())
    seconds = time.perf_counter() - start
    return Timing(value, seconds, seconds, peak_memory())


def unit_columns(n: int, columns: np.ndarray) -> np.ndarray:
    return (np.arange(n)[:, None] == columns).astype(float)


def long_alkane(n: int) -> jd.Banded:
    """The overlap matrix of a longer chain: away from its ends it repeats every 14 rows."""
    cell = np.asarray(jd.Banded.from_matrix(load("alkane_overlap")).bands)[:, 280:294]
    return jd.Banded(np.tile(cell, (1, n // 14 + 1))[:, :n]).with_spectrum()


def overlap() -> Iterator[Row]:
    S = long_alkane(4000)
    ours, dense = timed(jd.truncate, ROOT, S, 1e-6), S.to_scipy().toarray()
    theirs = once(lambda: scipy.linalg.eigh(dense, driver="evd", check_finite=False))
    values, vectors = theirs.value
    rows = (vectors[::40] * values**-0.5) @ vectors.T
    agree(ours.value.value.to_scipy()[::40].toarray(), rows, atol=1e-6)
    note = f"bandwidth {ours.value.value.bandwidth}; the peer stops at the eigenvectors"
    yield beside("S^(−1/2) of an alkane to 1e-6, n = 4,000", ours, "eigh", theirs.warm, note)


def overlap_growth() -> Iterator[Row]:
    jd.truncate(ROOT, long_alkane(140), 1e-6)
    runtime = peak_memory()
    small, large = (timed(jd.truncate, ROOT, long_alkane(n), 1e-6) for n in (4000, 40_000))
    agree(*(each.value.value.bands[:50, 1400:1414] for each in (small, large)), atol=2e-6)
    growth = (large.peak - runtime) / max(small.peak - runtime, small.value.value.bands.nbytes)
    note = f"{growth:.1f} × the memory of a tenth, past the runtime's"
    yield beside("the same, n = 40,000", large, "10 × a tenth of the size", 10 * small.warm, note)


def tridiagonal() -> Iterator[Row]:
    M = jd.Banded.toeplitz([4.0, -1.0], 10**5).with_spectrum(2, 6)
    ours = timed(jd.truncate, ROOT, M, 1e-10)
    # The peer gets the least degree that is within the tolerance, which it cannot certify.
    tails = np.cumsum(abs(coefficients(lambda x: (4 + 2 * x) ** -0.5, 64))[::-1])
    degree = int(np.sum(tails > 1e-10)) - 1
    theirs = timed(peers.scipy_chebyshev, M.to_scipy(), 2, 6, lambda x: x**-0.5, degree)
    agree(abs(ours.value.value.to_scipy() - theirs.value).max(), 0, atol=2e-10)
    work = "truncate x^(−1/2) to 1e-10, tridiagonal, n = 100,000"
    yield beside(work, ours, "scipy.sparse", theirs.warm, f"peer at degree {degree}")


def diffusion(name: str, kernel: str) -> Iterator[Row]:
    L = scipy.sparse.csr_array(scipy.sparse.csgraph.laplacian(load(name), normed=True))
    n, A, shift = L.shape[0], jd.Sparse.from_matrix(L).with_spectrum(0, 2), RESTART / (1 - RESTART)
    f = fn.exp(-5.0) if kernel == "heat kernel" else shift * fn.resolvent(-shift)
    jd.truncate(f, jd.Banded([[1.0]]).with_spectrum(0, 2), 1e-4)  # compiles the series
    ours = (timed if n < 10**4 else once)(lambda: jd.truncate(f, A, 1e-4, norm="max"))
    columns = np.linspace(0, n - 1, SAMPLE).astype(int)
    blocks = np.hsplit(unit_columns(n, columns), SAMPLE // 32)  # these stay in the cache
    if kernel == "heat kernel":
        peer = "expm_multiply"
        theirs = once(lambda: [scipy.sparse.linalg.expm_multiply(-5 * L, v) for v in blocks])
    else:
        shifted = (L / shift + scipy.sparse.eye_array(n)).tocsc()
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
        peer, factors = "splu's solves", scipy.sparse.linalg.splu(shifted, **options)
        theirs = once(lambda: [factors.solve(v) for v in blocks])
    found, exact = ours.value.value.to_scipy()[columns], np.hstack(theirs.value).T
    agree(found.toarray(), exact, atol=1e-4)
    excess = found.nnz / np.sum(abs(exact) > 1e-4)
    note = f"{excess:.2f} × the entries above 1e-4; peer scaled up from {SAMPLE} columns"
    work = f"{kernel} of {name}, each entry to 1e-4"
    yield beside(work, ours, peer, theirs.warm * n / SAMPLE, note)


def coefficients(function: Callable[[np.ndarray], np.ndarray], degree: int) -> np.ndarray:
    """Of the Chebyshev interpolant on [−1, 1], along the last axis."""
    nodes = np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))
    series = scipy.fft.dct(function(nodes)) / (degree + 1)
    series[..., 0] /= 2
    return series


def moments(H: scipy.sparse.csr_array, site: int, degree: int) -> np.ndarray:
    """The kernel polynomial method's loop, with two moments from each product."""
    twice, previous = H * (2 / HALF_WIDTH), np.zeros(H.shape[0])
    previous[site] = 1
    current = twice @ previous / 2
    found = [1.0, current[site]]
    while len(found) <= degree:
        following = twice @ current
        following -= previous
        found += [2 * (current @ current) - 1, 2 * (current @ following) - found[1]]
        previous, current = current, following
    return np.array(found[: degree + 1])


def graphene(copies: int) -> tuple[list[scipy.sparse.csr_array], list[jd.Sparse]]:
    hopping = load("graphene_72x72")
    disorder = np.random.default_rng(0).uniform(-0.5, 0.5, (copies, hopping.shape[0]))
    matrices = [(hopping + scipy.sparse.diags_array(d)).tocsr() for d in disorder]
    return matrices, [
        jd.Sparse.from_matrix(H).with_spectrum(-HALF_WIDTH, HALF_WIDTH) for H in matrices
    ]


def density_of_states() -> Iterator[Row]:
    (matrices, operators), energies, width = graphene(100), np.linspace(-3, 3, 200), 0.05
    degree = jd.degree(fn.gaussian(0.0, width), operators[0], 1e-6)

    def density(H: jd.Sparse) -> jax.Array:
        return jax.vmap(lambda e: jd.entry(fn.gaussian(e, width), H, 7, 7, degree=degree).value)(
            energies
        )

    def by_scipy(matrices: list[scipy.sparse.csr_array]) -> np.ndarray:
        series = coefficients(
            lambda x: np.exp(-(((HALF_WIDTH * x - energies[:, None]) / width) ** 2) / 2), degree
        )
        return np.array([series @ moments(H, 7, degree) for H in matrices])

    peer = "a SciPy loop that shares its moments"
    ours, theirs = timed(jax.jit(density), operators[0]), timed(by_scipy, matrices[:1])
    agree(ours.value, theirs.value[0], atol=2e-6)
    yield beside("graphene's local density of states, 200 energies", ours, peer, theirs.warm)
    hopping = jd.Sparse.from_matrix(load("graphene_72x72"))

    def disordered(potential: jax.Array) -> jax.Array:
        return density(
            (hopping + jd.Banded(potential[None])).with_spectrum(-HALF_WIDTH, HALF_WIDTH)
        )

    potentials = np.array([H.diagonal() for H in matrices])
    ours, theirs = timed(jax.jit(jax.vmap(disordered)), potentials), timed(by_scipy, matrices)
    agree(ours.value, theirs.value, atol=2e-6)
    yield beside("the same for 100 realisations, by vmap", ours, peer, theirs.warm)


def occupations() -> Iterator[Row]:
    (H,), (A,) = graphene(1)
    ours = timed(jd.diagonal, fn.fermi_dirac(0.0, 5.0), A, 1e-4)
    series = coefficients(lambda x: scipy.special.expit(-5 * HALF_WIDTH * x), 255)
    degree = int(np.sum(np.cumsum(abs(series)[::-1]) > 1e-4)) - 1
    sites = np.linspace(0, H.shape[0] - 1, SAMPLE).astype(int)
    theirs = timed(lambda: [series[: degree + 1] @ moments(H, site, degree) for site in sites])
    agree(ours.value.value[sites], theirs.value, atol=2e-4)
    work, note = "graphene's Fermi–Dirac diagonal to 1e-4", f"peer scaled up from {SAMPLE} sites"
    yield beside(work, ours, "that loop over all sites", theirs.warm * H.shape[0] / SAMPLE, note)


CASES: dict[str, Callable[[], Iterator[Row]]] = {
    "overlap": overlap,
    "overlap_growth": overlap_growth,
    "tridiagonal": tridiagonal,
    "cora_heat": lambda: diffusion("cora", "heat kernel"),
    "cora_pagerank": lambda: diffusion("cora", "PageRank"),
    "pubmed_heat": lambda: diffusion("pubmed", "heat kernel"),
    "pubmed_pagerank": lambda: diffusion("pubmed", "PageRank"),
    "density_of_states": density_of_states,
    "occupations": occupations,
}

if __name__ == "__main__":
    main(CASES)
