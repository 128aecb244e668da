"""Fit the conductivity of a plate to pictures of heat that has spread through it.

The operator is an ordinary JAX function. `Stencil.from_matvec` reads its coefficients inside the
loss, so the gradient reaches the field that the function closes over.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxdecay as jd
from jaxdecay import functions as fn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=100)
parser.add_argument("--out", default="conductivity.png")
options = parser.parse_args()

GRID = (options.size, options.size)
HEAT = fn.exp(-0.5)
PICTURES, NOISE, STEPS = 4, 0.005, 120


def diffuse(conductivity: jax.Array, u: jax.Array) -> jax.Array:
    """Return −∇·(k∇u), with no flux through the edges of the plate."""
    down = (conductivity[1:] + conductivity[:-1]) / 2 * jnp.diff(u, axis=0)
    across = (conductivity[:, 1:] + conductivity[:, :-1]) / 2 * jnp.diff(u, axis=1)
    from_rows = jnp.diff(down, axis=0, prepend=0.0, append=0.0)
    return -from_rows - jnp.diff(across, axis=1, prepend=0.0, append=0.0)


def operator(log_conductivity: jax.Array) -> jd.Stencil:
    conductivity = jnp.exp(log_conductivity)
    return jd.Stencil.from_matvec(lambda u: diffuse(conductivity, u), GRID, corners=False)


rng = np.random.default_rng(0)
x, y = np.indices(GRID) / options.size
truth = jnp.asarray(np.hypot(x - 0.35, y - 0.4) < 0.2, float) - (abs(x + y - 1.35) < 0.1)
before = rng.normal(size=(x.size, PICTURES))
after = jd.apply(HEAT, operator(truth), before, rtol=1e-4).value + NOISE * rng.normal(
    size=before.shape
)


def loss(log_conductivity: jax.Array) -> jax.Array:
    predicted = jd.apply(HEAT, operator(log_conductivity), before, tol=1e-2).value
    roughness = sum(jnp.sum(jnp.diff(log_conductivity, axis=axis) ** 2) for axis in (0, 1))
    return jnp.sum((predicted - after) ** 2) + 1e-3 * roughness


optimiser = optax.adam(optax.cosine_decay_schedule(0.1, STEPS))


@jax.jit
def step(field: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
    update, state = optimiser.update(jax.grad(loss)(field), state)
    return field + update, state


fitted = jnp.zeros(GRID)
state = optimiser.init(fitted)
for _ in range(STEPS):
    fitted, state = step(fitted, state)
misfit = float(jnp.abs(fitted - truth).mean())
print(f"The fitted log conductivity is off by {misfit:.3f} on average")
print("Halo for an error of 1e-4:", jd.radius(HEAT, operator(fitted), 1e-4, norm=2))

figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for ax, title, field in zip(axes, ("True", "Fitted"), (truth, fitted), strict=True):
    image = ax.imshow(field, vmin=-1.2, vmax=1.2, cmap="RdBu_r")
    ax.set_title(f"{title} log conductivity")
figure.colorbar(image, ax=axes)
figure.savefig(options.out, dpi=100)
