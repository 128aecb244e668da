"""A Matérn field on a grid: its variances, its log-determinant, and a fit of its range.

The field solves (κ² + L) x = white noise, with L the grid's Laplacian; its range is √8/κ.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=128)
parser.add_argument("--out", default="matern_field.png")
options = parser.parse_args()

side, true_range = options.size, 6.0
line = jd.Banded.toeplitz([2.0, -1.0], side).with_spectrum(0, 4)
L, kappa2 = jd.KroneckerSum(line, line), 8 / true_range**2

noise = jax.random.normal(jax.random.key(0), (side * side,))
field = jd.apply(fn.inverse().shift(kappa2), L, noise, tol=1e-8).value
variances = jd.diagonal(fn.power(-2).shift(kappa2), L, 1e-6)
log_determinant = jd.trace(2 * fn.log().shift(kappa2), L, 1e-6)
print(f"Largest variance {variances.value.max():.5f} ± {variances.error:.0e}")
print(f"log det of the precision {log_determinant.value:.5f} ± {log_determinant.error:.0e}")

optimiser = optax.adam(0.1, b1=0.7)


def loss(log_range: jax.Array) -> jax.Array:
    """The negative log-likelihood for each node."""
    kappa2 = 8 * jnp.exp(-2 * log_range)
    misfit = jnp.sum((L @ field + kappa2 * field) ** 2) / 2
    return (misfit - jd.trace(fn.log().shift(kappa2), L).value) / side**2


@jax.jit
def step(log_range: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
    update, state = optimiser.update(jax.grad(loss)(log_range), state)
    return log_range + update, state


path = [jnp.log(jnp.array(2.0, float))]
state = optimiser.init(path[0])
for _ in range(80):
    log_range, state = step(path[-1], state)
    path.append(log_range)
fitted_range = float(jnp.exp(path[-1]))
print(f"Fitted range {fitted_range:.2f}; the true one is {true_range}")

figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
for ax, title, values in zip(
    axes, ("A sample", "Marginal variance"), (field, variances.value), strict=False
):
    figure.colorbar(ax.imshow(values.reshape(L.grid)))
    ax.set_title(title)
axes[2].plot(jnp.exp(jnp.stack(path)))
axes[2].axhline(true_range, color="k", linestyle=":")
axes[2].set(title="The fit", xlabel="step", ylabel="range")
figure.savefig(options.out, dpi=100)
