"""Choose a time step and a halo together, for diffusion on a grid that is split into tiles.

A step multiplies by e^(−τM), cut off at the halo. A longer step needs a wider halo, but fewer
exchanges between tiles. `tail_bound` limits what the cut loses, and its gradient finds the step.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.special

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--sets", type=int, default=10_000)
parser.add_argument("--out", default="halo.png")
options = parser.parse_args()

SIDE, TILE = 256, 16
BUDGET = 1e-8  # the error allowed in each unit of time
EXCHANGE = 2_000  # the cost of one exchange, in updates of a point
HALOS = np.arange(12, 41, 2)


def diffusion(diffusivities: jax.Array) -> jd.KroneckerSum:
    return jd.KroneckerSum(*(jd.Banded.toeplitz([2 * d, -d], SIDE) for d in diffusivities))


def log_overspend(log_step: jax.Array, halo: jax.Array, diffusivities: jax.Array) -> jax.Array:
    """The log of one step's error over its share of the budget."""
    tail = jd.tail_bound(fn.exp(-jnp.exp(log_step)), diffusion(diffusivities), halo)
    return jnp.log(tail / BUDGET) - log_step


def longest_step(halo: jax.Array, diffusivities: jax.Array) -> jax.Array:
    """By Newton's method. The function is concave, so the steps rise and stay within the budget."""

    def newton(_: jax.Array, log_step: jax.Array) -> jax.Array:
        excess, slope = jax.value_and_grad(log_overspend)(log_step, halo, diffusivities)
        return log_step - (excess + 1e-3) / slope

    return jnp.exp(jax.lax.fori_loop(0, 4, newton, jnp.log(1e-3 * halo / diffusivities.max())))


def best_plan(diffusivities: jax.Array) -> tuple[jax.Array, jax.Array]:
    steps = jax.vmap(longest_step, (0, None))(HALOS, diffusivities)
    work = (TILE + 2 * HALOS) ** 2 * (2 * HALOS + 1)
    best = jnp.argmin((EXCHANGE + work) / steps)
    return jnp.asarray(HALOS)[best], steps[best]


sets = np.exp(np.random.default_rng(0).uniform(np.log(0.01), np.log(10), (options.sets, 2)))
halos, steps = jax.jit(lambda sets: jax.lax.map(best_plan, sets, batch_size=100))(sets)
halo, step, first = int(halos[0]), float(steps[0]), sets[0]
print(f"Diffusivities {first.round(3)}: a halo of {halo} and a step of {step:.3g}")
print(f"Over {options.sets:,} sets: halos from {halos.min()} to {halos.max()}")

# Far from the boundary, the tail's norm is the heat that leaves the box.
radii = np.arange(halo + 8)
tail_at = jax.vmap(lambda radius: jd.tail_bound(fn.exp(-step), diffusion(first), radius))
bounds = np.asarray(jax.jit(tail_at)(radii))
kernels = scipy.special.ive(np.arange(1, SIDE), 2 * step * first[:, None])
across, along = 2 * np.cumsum(kernels[:, ::-1], axis=1)[:, ::-1][:, radii]
tails = across + along - across * along
print(f"At that halo the bound is {bounds[halo] / tails[halo]:.3f} times the true tail")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.semilogy(radii, tails, "o", label="true tail")
left.semilogy(radii, bounds, label="tail_bound")
left.axhline(BUDGET * step, color="grey", linestyle=":", label="budget for one step")
left.set(title=f"One step of {step:.3g}", xlabel="halo", ylabel="2-norm beyond the halo")
left.legend()
points = right.scatter(*sets.T, c=np.log10(steps), s=4)
right.set(title="The best time step", xscale="log", yscale="log")
right.set(xlabel="diffusivity along x", ylabel="diffusivity along y")
figure.colorbar(points, label="log₁₀ step")
figure.savefig(options.out, dpi=100)
