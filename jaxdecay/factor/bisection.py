"""Halving a graph again and again, so that few edges join the halves. Any halving is valid.

METIS finds the best cuts. It traps signals while it runs and does not restore their handlers
faithfully, so it gets a process of its own. Without it, breadth-first search makes the cuts.
"""

import importlib.util
import io
import os
import subprocess
import sys

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

DENSE_ROW = 10  # a row with this many times √n entries is left out of the search for an order
LEAST_FOR_METIS = 512  # rows; a smaller graph does not repay the start of a process
METIS_PROGRAM = """
import io, sys
import numpy as np, pymetis
given = np.load(io.BytesIO(sys.stdin.buffer.read()))
lists = (given[name].astype(pymetis.zero_copy_dtype()) for name in ("starts", "neighbours"))
found = pymetis.part_graph(int(given["count"]), pymetis.CSRAdjacency(*lists), recursive=True)
sys.stdout.buffer.write(np.asarray(found.vertex_part, np.int64).tobytes())
"""


def halved(edges: scipy.sparse.csr_array, leaf: int) -> np.ndarray:
    """Return each node's part, of up to about `leaf` nodes. Its bits give its side of each cut.

    Only large components are searched for cuts. The nodes of small ones, and the hubs, fill the
    places that remain; METIS takes quadratic time over either.
    """
    n = edges.shape[0]
    ordinary = np.flatnonzero(~is_dense_row(edges))
    labels = csgraph.connected_components(edges[ordinary][:, ordinary], directed=False)[1]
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
    found = _by_metis(edges, depth) if edges.shape[0] >= LEAST_FOR_METIS else None
    return _breadth_first(edges, depth) if found is None else found


def _by_metis(edges: scipy.sparse.csr_array, depth: int) -> np.ndarray | None:
    """Return the parts, or None if pymetis is not installed,
    or no Python process can be started.
    """
    is_bundled = getattr(sys, "frozen", False)  # its executable is the application, not Python
    if is_bundled or not sys.executable or importlib.util.find_spec("pymetis") is None:
        return None
    request = io.BytesIO()
    np.savez(request, starts=edges.indptr, neighbours=edges.indices, count=2**depth)
    try:
        answer = subprocess.run(
            [sys.executable, "-P", "-c", METIS_PROGRAM],
            input=request.getvalue(),
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            capture_output=True,
            check=True,
        ).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    is_whole = len(answer) == edges.shape[0] * np.dtype(np.int64).itemsize
    return np.frombuffer(answer, np.int64) if is_whole else None


def _breadth_first(edges: scipy.sparse.csr_array, depth: int) -> np.ndarray:
    """Cut each part at the median distance from a node on its rim; all parts of a round at once."""
    n = edges.shape[0]
    rows, columns = edges.nonzero()
    parts = np.zeros(n, np.int64)
    for _ in range(depth):
        inside = parts[rows] == parts[columns]
        rows, columns = rows[inside], columns[inside]
        graph = scipy.sparse.csr_array((np.ones(rows.size), (rows, columns)), (n, n))
        components = csgraph.connected_components(graph, directed=False)[1]
        distances = np.zeros(n)
        for _ in range(2):  # the node farthest from any other lies on the rim
            order = np.lexsort((-distances, components))
            farthest = order[np.unique(components[order], return_index=True)[1]]
            distances = csgraph.dijkstra(graph, indices=farthest, min_only=True)
        order = np.lexsort((distances, components, parts))
        sizes = np.bincount(parts)
        ranks = np.empty(n, np.int64)
        ranks[order] = np.arange(n) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        parts = 2 * parts + (2 * ranks >= sizes[parts])
    return parts
