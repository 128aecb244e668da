"""A disordered insulator: its gap, its projector beside the bound, and time linear in length."""

import argparse
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay import plot

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=400, help="the number of sites, which is even")
parser.add_argument("--doublings", type=int, default=6, help="of the length, for the timing")
parser.add_argument("--out", default="tight_binding.png")
options = parser.parse_args()


def insulator(n: int) -> jd.Banded:
    """Strong and weak bonds alternate, which opens a gap at 0."""
    energies = np.random.default_rng(0).uniform(-0.1, 0.1, n)
    return jd.Banded([energies, np.resize([-1.0, -0.5], n)])


n, centre, occupied = options.size, options.size // 2, fn.step(0.0)
H = insulator(n).with_spectrum()
H = H.with_gap(*jd.gap(H, 0.0))
density, error = jd.truncate(occupied, H, 1e-8)
electrons = jd.trace(occupied, H, 1e-6)
print(f"H is {H}")
print(f"No entry of its projector past {jd.radius(occupied, H, 1e-8)} sites exceeds 1e-8")
print(f"The projector is {density}, within {error:.1e}")
print(f"It holds {electrons.value:.6f} ± {electrons.error:.0e} electrons")

lengths, seconds = n * 2 ** np.arange(1, options.doublings + 1), []
for length in lengths:
    start = time.perf_counter()
    jd.truncate(occupied, insulator(length), 1e-8)
    seconds.append(time.perf_counter() - start)
    print(f"{length:7,} sites: {seconds[-1]:.2f} s, with the search for the gap")

times = np.linspace(0, n / 4, 81)
cone = jax.vmap(lambda scale: jd.bound_surface(fn.exp(scale), H, centre))(jnp.asarray(-1j * times))

figure, axes = plt.subplots(1, 3, figsize=(14, 3.8), layout="constrained")
column, bounds = density @ (np.arange(n) == centre), jd.bound_surface(occupied, H, centre)
plot.column(column, bounds, ax=axes[0], floor=1e-12)
axes[0].set(title="A column of the projector", xlabel="site")
axes[1].loglog(lengths, seconds, "o", lengths, seconds[-1] * lengths / lengths[-1], "k:")
axes[1].set(title="Its cost, beside linear growth", xlabel="sites", ylabel="seconds")
plot.surface(cone, ax=axes[2], floor=1e-16).images[0].set_extent((0, n, times[-1], 0))
axes[2].set(title="The light cone of the propagator", xlabel="site", ylabel="time", aspect="auto")
figure.savefig(options.out, dpi=100)
