"""Sample the posterior of a conditional autoregressive model with NumPyro's NUTS.

Given its neighbours, each node is normal around ρ times their mean. So the precision matrix is
Q = τ (D − ρW), with W the adjacency matrix and D its row sums. Each step of the sampler takes the
exact log-determinant and its gradient, from one sparse factorisation.
"""

import argparse
import sys

import jax
import matplotlib.pyplot as plt
import matrix_market
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.sparse
import scipy.spatial

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("graph", nargs="?", help="a Matrix Market file, whose nonzeros are the edges")
parser.add_argument("--size", type=int, default=1500, help="the sites of a generated mesh")
parser.add_argument("--draws", type=int, default=300)
parser.add_argument("--out", default="spatial_model.png")
options = parser.parse_args()

rng, sites = np.random.default_rng(0), None
if options.graph:
    try:
        edges = matrix_market.read(options.graph).tocsr() != 0
        edges = scipy.sparse.tril(edges + edges.T, -1).astype(float)
    except (OSError, ValueError) as fault:
        sys.exit(f"{options.graph}: {fault}")
    edges += edges.T
else:
    sites = rng.random((options.size, 2))
    starts, neighbours = scipy.spatial.Delaunay(sites).vertex_neighbor_vertices
    edges = scipy.sparse.csr_array((np.ones(neighbours.size), neighbours, starts))
counts = edges.sum(axis=0)
W, D = jd.Sparse.from_matrix(edges), jd.Banded([np.maximum(counts, 1)])


def precision(tau: jax.Array, rho: jax.Array) -> jd.Operator:
    return tau * (D - rho * W)


def model(field: jax.Array) -> None:
    tau = numpyro.sample("tau", dist.LogNormal(0.0, 2.0))
    rho = numpyro.sample("rho", dist.Uniform(0.0, 1.0))
    Q = precision(tau, rho)
    numpyro.factor("field", (jd.trace(fn.log(), Q).value - field @ (Q @ field)) / 2)


truth = 2.0, 0.95
field = jd.apply(fn.power(-0.5), precision(*truth), rng.normal(size=counts.size), rtol=1e-8).value
sampler = numpyro.infer.MCMC(
    numpyro.infer.NUTS(model), num_warmup=options.draws, num_samples=options.draws
)
sampler.run(jax.random.key(0), field)
taus, rhos = (np.asarray(sampler.get_samples()[name]) for name in ("tau", "rho"))
for name, draws, true in zip("τρ", (taus, rhos), truth, strict=True):
    print(f"{name} = {draws.mean():.3f} ± {draws.std():.3f}; the true one is {true}")

variances, error = jd.diagonal(fn.inverse(), precision(taus.mean(), rhos.mean()))
print(f"Largest variance at the posterior mean {variances.max():.8f} ± {error:.0e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(taus, rhos, ".", alpha=0.4, label="draws")
left.plot(*truth, "k+", markersize=14, label="truth")
left.set(title="Posterior", xlabel="τ", ylabel="ρ")
left.legend()
if sites is None:
    right.plot(counts, variances, ".", alpha=0.4)
    right.set(title="Variances", xlabel="neighbours")
else:
    figure.colorbar(right.tripcolor(*sites.T, np.asarray(variances), shading="gouraud"))
    right.set(title="Variances", aspect="equal")
figure.savefig(options.out, dpi=100)
