"""Fit a queue's rates to observed counts, and draw its law beside the one-sided bound."""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay import plot

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=200, help="the number of states")
parser.add_argument("--queues", type=int, default=2000, help="how many are observed")
parser.add_argument("--out", default="queue_rates.png")
options = parser.parse_args()

n, start, wait, truth = options.size, options.size // 2, 4.0, np.array([1.0, 3.0])


def moves(step: int) -> jd.NonHermitian:
    """The transposed generator of one kind of event, so that a column is a law."""
    jumps = np.eye(n, k=-step)
    return jd.NonHermitian(jumps - np.diag(jumps.sum(axis=0)))


arrivals, departures = moves(1), moves(-1)


def generator(rates: jax.Array) -> jd.Operator:
    return rates[0] * arrivals + rates[1] * departures


def simulate(rng: np.random.Generator) -> int:
    length = start
    for is_arrival in rng.random(rng.poisson(wait * truth.sum())) < truth[0] / truth.sum():
        length = min(length + 1, n - 1) if is_arrival else max(length - 1, 0)
    return length


rng = np.random.default_rng(0)
lengths, counts = np.unique([simulate(rng) for _ in range(options.queues)], return_counts=True)


@jax.jit
@jax.value_and_grad
def surprise(log_rates: jax.Array) -> jax.Array:
    """Far from the fit the probabilities are tiny, and their logarithms still have their digits."""
    chances = jd.entry(fn.exp(wait), generator(jnp.exp(log_rates)), lengths, start).value
    return -(counts @ jnp.log(chances)) / options.queues


fitted = np.exp(scipy.optimize.minimize(surprise, np.log([5.0, 0.1]), jac=True).x)
print(f"Arrivals {fitted[0]:.2f} and departures {fitted[1]:.2f}; the true rates are 1 and 3")

A = generator(fitted)
law, bounds = jd.column(fn.exp(wait), A, start).value, jd.bound_surface(fn.exp(wait), A, start)
print(f"No length more than {jd.radius(fn.exp(wait), A, 1e-8)} away has a chance above 1e-8")
ax = plot.column(law, bounds, floor=1e-40)
ax.semilogy(lengths, counts / options.queues, "r+", label="observed")
ax.set(xlabel="length of the queue", title=f"After a time of {wait:g}, from a length of {start}")
ax.legend()
plt.savefig(options.out, dpi=100)
