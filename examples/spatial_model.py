"""Fit a conditional autoregressive model on a graph, through the exact log-determinant.

Given its neighbours, each node is normal around ρ times their mean. So the precision matrix is
Q = τ (D − ρW), with W the adjacency matrix and D its row sums.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import scipy.sparse
import scipy.spatial

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=1500, help="the number of sites")
parser.add_argument("--out", default="spatial_model.png")
options = parser.parse_args()

rng, n = np.random.default_rng(0), options.size
sites = rng.random((n, 2))
starts, neighbours = scipy.spatial.Delaunay(sites).vertex_neighbor_vertices
W = jd.Sparse.from_matrix(scipy.sparse.csr_array((np.ones(neighbours.size), neighbours, starts)))
D = jd.Banded([np.diff(starts)])


def precision(tau: jax.Array, rho: jax.Array) -> jd.Operator:
    return tau * (D - rho * W)


truth = 2.0, 0.98
field = jd.apply(fn.power(-0.5), precision(*truth), rng.normal(size=n), rtol=1e-8).value
optimiser = optax.adam(0.2, b1=0.7)


def constrained(free: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jnp.exp(free[0]), jax.nn.sigmoid(free[1])


def loss(free: jax.Array) -> jax.Array:
    """The negative log-likelihood for each site."""
    Q = precision(*constrained(free))
    return (field @ (Q @ field) - jd.trace(fn.log(), Q).value) / (2 * n)


@jax.jit
def step(free: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
    update, state = optimiser.update(jax.grad(loss)(free), state)
    return free + update, state


free = jnp.zeros(2)
state = optimiser.init(free)
for _ in range(150):
    free, state = step(free, state)
tau, rho = map(float, constrained(free))
print(f"Fitted τ = {tau:.3f} and ρ = {rho:.4f}; the true ones are {truth[0]} and {truth[1]}")

log_determinant = jd.trace(fn.log(), precision(tau, rho))
variances = jd.diagonal(fn.inverse(), precision(tau, rho))
print(f"log det Q = {log_determinant.value:.8f} ± {log_determinant.error:.0e}")
print(f"Largest variance {variances.value.max():.8f} ± {variances.error:.0e}")

figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for ax, title, values in zip(
    axes, ("The data", "Fitted variances"), (field, variances.value), strict=True
):
    figure.colorbar(ax.tripcolor(*sites.T, np.asarray(values), shading="gouraud"))
    ax.set(title=title, aspect="equal")
figure.savefig(options.out, dpi=100)
