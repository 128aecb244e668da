"""Fit a Gaussian field on a three-dimensional grid by maximum likelihood.

Its precision is a mass that varies with depth, plus a Laplacian that is weaker across the layers.
The grid is too large to factor at each step, so the log-determinant is sampled. With one key
throughout, the loss is a smooth function, and L-BFGS can minimise it.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=48)
parser.add_argument("--out", default="field_in_a_cube.png")
options = parser.parse_args()

GRID = (options.size,) * 3
NAMES = "mass at the top", "mass at the bottom", "coupling across layers", "coupling within layers"
truth = np.array([0.3, 3.0, 0.25, 1.0])
depth = np.linspace(0, 1, options.size)[:, None, None]


def precision(parameters: jax.Array) -> jd.Stencil:
    top, bottom, across, within = parameters
    diagonal = top * (bottom / top) ** depth + 2 * across + 4 * within
    couplings = {(1, 0, 0): -across, (0, 1, 0): -within, (0, 0, 1): -within}
    return jd.Stencil({(0, 0, 0): diagonal, **couplings}, GRID)


noise = np.random.default_rng(0).normal(size=options.size**3)
field = jd.apply(fn.power(-0.5), precision(truth), noise, rtol=1e-8).value


def loss(log_parameters: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the negative log-likelihood for each node, and its error."""
    Q = precision(jnp.exp(log_parameters))
    log_det = jd.trace(fn.log(), Q, key=jax.random.key(1), probes=12)
    return (field @ (Q @ field) - log_det.value) / (2 * field.size), log_det.error / (
        2 * field.size
    )


evaluate = jax.jit(jax.value_and_grad(loss, has_aux=True))


def value_and_gradient(log_parameters: np.ndarray) -> tuple[float, np.ndarray]:
    (value, _), gradient = evaluate(log_parameters)
    return float(value), np.asarray(gradient)


path = [np.zeros(4)]
scipy.optimize.minimize(
    value_and_gradient,
    path[0],
    jac=True,
    method="L-BFGS-B",
    bounds=[(-4, 4)] * 4,
    callback=lambda x: path.append(x.copy()),
    tol=1e-8,
)
fitted = np.exp(path[-1])
for name, found, true in zip(NAMES, fitted, truth, strict=True):
    print(f"The {name} is {found:.3f}; the true one is {true}")
(value, error), _ = evaluate(path[-1])
print(f"Loss for each node {value:.4f} ± {error:.0e}, but for a chance of 1e-6")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
figure.colorbar(left.imshow(field.reshape(GRID)[:, :, 0]))
left.set(title="A slice of the field", ylabel="depth")
for name, values, true in zip(NAMES, np.exp(path).T, truth, strict=True):
    (line,) = right.semilogy(values, label=name)
    right.axhline(true, color=line.get_color(), linestyle=":")
right.set(title="The fit", xlabel="step")
right.legend()
figure.savefig(options.out, dpi=100)
