"""Halving a graph again and again, so that few nodes separate the halves. Any halving is valid.

This is spectral bisection. The lowest modes of a graph's Laplacian vary slowly along its edges, so
few edges cross the median of one. All the parts of a round are cut at once.
"""

import itertools

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

DENSE_ROW = 10  # a row with this many times √n entries is left out of the search for an order
MODES = 3  # a cube has three lowest modes, and its best cuts are mixtures of them
INVERSE_ITERATIONS = 3
SHIFT = 1e-8  # makes a Laplacian regular
MOST_FACTORED = 256  # nodes in a component; a larger one is coarsened first
SWEEPS = 10  # in one smoothing
STRAIGHTENINGS = 4  # of each cut
# The 13 directions from the centre of a cube to its faces, edges and corners.
MIXTURES = np.array([x for x in itertools.product((-1, 0, 1), repeat=MODES) if x > (0,) * MODES])


def halved(edges: scipy.sparse.csr_array, leaf: int) -> np.ndarray:
    """Return each node's part, of up to about `leaf` nodes. Its bits give its side of each cut.

    Only large components are searched for cuts. The nodes of small ones need none, and a hub would
    draw all its neighbours together. So they fill the places that remain.
    """
    n = edges.shape[0]
    ordinary = np.flatnonzero(~is_dense_row(edges))
    labels = _components(edges[ordinary][:, ordinary])
    components = np.full(n, n)
    components[ordinary] = labels
    core = ordinary[np.bincount(labels)[labels] > leaf]

    parts = np.zeros(n, np.int64)
    if core.size:
        parts[core] = _bisected(edges[core][:, core], halvings(core.size, leaf))
    count = 2 ** halvings(n, leaf)
    vacancies = np.maximum(-(-n // count) - np.bincount(parts[core], minlength=count), 0)
    rest = np.setdiff1d(np.arange(n), core, assume_unique=True)
    rest = rest[np.argsort(components[rest], kind="stable")]
    parts[rest] = np.repeat(np.arange(count), vacancies)[: rest.size]
    return parts


def halvings(n: int, leaf: int) -> int:
    """Return how often n nodes must be halved to leave at most `leaf` in each part."""
    return ((n - 1) // leaf).bit_length()


def is_dense_row(edges: scipy.sparse.csr_array) -> np.ndarray:
    """Return which nodes are hubs, with so many neighbours that they are best eliminated last."""
    return np.diff(edges.indptr) > DENSE_ROW * edges.shape[0] ** 0.5


def _bisected(edges: scipy.sparse.csr_array, depth: int) -> np.ndarray:
    """Halve every part `depth` times, each time in the graph without the edges that are cut."""
    rng = np.random.default_rng(0)
    rows, columns = edges.nonzero()
    parts = np.zeros(edges.shape[0], np.int64)
    for _ in range(depth):
        inside = parts[rows] == parts[columns]
        rows, columns = rows[inside], columns[inside]
        graph = scipy.sparse.csr_array((np.ones(rows.size), (rows, columns)), edges.shape)
        parts = 2 * parts + _sides(graph, parts, rng)
    return parts


def _sides(
    graph: scipy.sparse.csr_array, parts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return which nodes lie in the upper half of their part. No edge joins two parts."""
    n = parts.size
    components = _components(graph)
    # A part's components are lined up one after another, so that at most one of them is cut.
    places = np.unique(parts * n + components, return_inverse=True)[1]
    sizes = np.bincount(parts)
    ranks = np.arange(n) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    is_late = 2 * ranks >= np.repeat(sizes, sizes)

    def above_median(values: np.ndarray) -> np.ndarray:
        keys = 4 * places + np.arctan(values)  # by place, then value; faster than a lexsort
        side = np.empty(n, bool)
        side[np.argsort(keys, kind="stable")] = is_late
        return side

    def separator_sizes(side: np.ndarray) -> np.ndarray:
        """The nodes along a cut, on either side of it, make a separator."""
        return np.minimum(*(np.bincount(parts, x & (graph @ ~x > 0)) for x in (side, ~side)))

    def best(sides: list[np.ndarray]) -> np.ndarray:
        choices = np.argmin([separator_sizes(side) for side in sides], axis=0)
        return np.choose(choices[parts], sides)

    modes = _lowest_modes(graph, np.ones(n), components, rng)
    sides = [best([above_median(modes @ mixture) for mixture in MIXTURES])]
    for _ in range(STRAIGHTENINGS):  # a cut that is blurred and drawn again loses its bends
        sides.append(above_median(_smoothed(graph, sides[-1])))
    return best(sides)


def _lowest_modes(
    graph: scipy.sparse.csr_array,
    masses: np.ndarray,
    components: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return roughly the lowest modes of each component, after the constant one.

    A small component gets them by inverse iteration. A large one takes those of a coarser graph,
    and smooths them. So the work is nearly linear, even in a graph whose factor is full.
    """
    is_large = np.bincount(components)[components] > MOST_FACTORED
    if is_large.any():
        groups = _groups(graph, masses, is_large, rng)
        merge = scipy.sparse.csr_array((np.ones(groups.size), (groups, np.arange(groups.size))))
        coarse = merge @ graph @ merge.T
        coarse -= scipy.sparse.diags_array(coarse.diagonal())
        modes = _lowest_modes(coarse, merge @ masses, _components(coarse), rng)
        return _smoothed(graph, modes[groups])
    laplacian = scipy.sparse.diags_array(graph.sum(axis=1) + SHIFT * masses) - graph
    factors = splu(laplacian.tocsc(), permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})
    modes = rng.standard_normal((masses.size, MODES))
    for _ in range(INVERSE_ITERATIONS):
        modes = factors.solve(masses[:, None] * _orthonormal(modes, masses, components))
    return _orthonormal(modes, masses, components)


def _groups(
    graph: scipy.sparse.csr_array, masses: np.ndarray, merges: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return each node's group. One that `merges` joins the neighbour that pulls it hardest.

    So those nodes are at least halved in number. A light neighbour pulls harder, which keeps the
    groups alike in mass.
    """
    rows, columns = graph.tocoo().coords
    pulls = graph.data / masses[columns] * rng.uniform(1, 2, rows.size)
    hardest = np.zeros(masses.size)
    np.maximum.at(hardest, rows, pulls)
    chosen = merges[rows] & (pulls == hardest[rows])
    links = pulls[chosen], (rows[chosen], columns[chosen])
    return _components(scipy.sparse.csr_array(links, graph.shape))


def _smoothed(graph: scipy.sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """Move each node's values towards the mean of its neighbours', by damped Jacobi sweeps."""
    means = scipy.sparse.diags_array(1 / np.maximum(graph.sum(axis=1), 1)) @ graph
    for _ in range(SWEEPS):
        values = (values + 2 * (means @ values)) / 3
    return values


def _orthonormal(modes: np.ndarray, masses: np.ndarray, components: np.ndarray) -> np.ndarray:
    """Run Gram–Schmidt within each component, starting from the constant vector."""

    def inner(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.bincount(components, masses * x * y)[components]

    basis: list[np.ndarray] = []
    for x in (np.ones(masses.size), *modes.T):
        for earlier in basis:
            x = x - inner(x, earlier) * earlier
        norms = np.sqrt(inner(x, x))
        basis.append(x / np.where(norms > 0, norms, 1))
    return np.stack(basis[1:], axis=1)


def _components(graph: scipy.sparse.csr_array) -> np.ndarray:
    return csgraph.connected_components(graph, directed=False)[1]
