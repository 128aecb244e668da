"""The heat kernel of a NetworkX graph, as a sparse matrix with a certified error."""

import argparse

import jax
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=4000, help="the number of nodes")
parser.add_argument("--out", default="graph_heat_kernel.png")
options = parser.parse_args()

n, f, tol = options.size, fn.exp(-2.0), 1e-6
graph = nx.random_geometric_graph(n, np.sqrt(2.5 / n), seed=0)
L = jd.Sparse.from_matrix(nx.normalized_laplacian_matrix(graph)).with_spectrum(0, 2)

kernel, error = jd.truncate(f, L, tol, progress=True)
matrix = kernel.to_scipy()
print(f"No entry more than {jd.radius(f, L, tol)} hops out exceeds {tol}")
print(f"Kept {matrix.nnz:,} of {n * n:,} entries, with an error of at most {error:.1e}")

points = np.array([graph.nodes[node]["pos"] for node in graph])
source = np.linalg.norm(points - 0.5, axis=1).argmin()
panels = {
    "Bounds, with no kernel computed": jd.bound_surface(f, L, source),
    "The sparse kernel": matrix[[source]].toarray()[0],
}
figure, axes = plt.subplots(1, 2, figsize=(11, 4.8), layout="constrained")
for ax, (title, values) in zip(axes, panels.items(), strict=True):
    nx.draw_networkx_edges(graph, dict(enumerate(points)), ax=ax, edge_color="0.85", width=0.5)
    shown = np.asarray(values) > 1e-12
    dots = ax.scatter(
        *points[shown].T, c=values[shown], s=14, norm="log", vmin=1e-12, vmax=1, zorder=2
    )
    ax.set_title(title)
figure.colorbar(dots, ax=axes)
figure.savefig(options.out, dpi=100)
