"""Split a medium into tiles, give each the halo that it needs, and take one implicit step on them.

Each tile solves on its own padded block, and knows nothing of the rest. The result is checked
against one solve on the whole grid.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage
import scipy.sparse.linalg

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--tiles", type=int, default=8, help="along each axis")
parser.add_argument("--out", default="tiles.png")
options = parser.parse_args()

TILE, TOL = 16, 1e-6
grid = (options.tiles * TILE,) * 2
rng = np.random.default_rng(0)
field = scipy.ndimage.gaussian_filter(rng.normal(size=grid), 8, mode="wrap")
conductivity = np.exp(1.5 * (field - field.mean()) / field.std() - 2)

# I + τ(−div k grad) on a torus, with harmonic means between neighbours.
down, right = (2 / (1 / conductivity + 1 / np.roll(conductivity, -1, axis)) for axis in (0, 1))
centre = 1 + down + right + np.roll(down, 1, 0) + np.roll(right, 1, 1)
A = jd.Stencil({(0, 0): centre, (1, 0): -down, (0, 1): -right}, grid, periodic=True)

rows, columns = np.indices(grid) // TILE
halos = np.asarray(jd.halo(fn.inverse(), A, rows * options.tiles + columns, TOL))
print(f"Halos from {halos.min()} to {halos.max()}, with a median of {np.median(halos):.0f}")

matrix, points = A.to_scipy(), np.arange(A.shape[0]).reshape(grid)
temperatures = rng.uniform(0.5, 1, A.shape[0])
tiled = np.empty_like(temperatures)


def padded(corner: tuple[int, ...], widths: np.ndarray) -> np.ndarray:
    """The flat points of a tile with its pad, which wraps around."""
    spans = (
        np.arange(k * TILE - w, (k + 1) * TILE + w) for k, w in zip(corner, widths, strict=True)
    )
    return np.unique(points[np.ix_(*(span % grid[0] for span in spans))])


for corner, widths in zip(np.ndindex(options.tiles, options.tiles), halos, strict=True):
    tile, patch = padded(corner, 0 * widths), padded(corner, widths)
    local = scipy.sparse.linalg.spsolve(matrix[patch][:, patch], temperatures[patch])
    tiled[tile] = local[np.searchsorted(patch, tile)]

errors = abs(tiled - scipy.sparse.linalg.spsolve(matrix, temperatures)).reshape(grid)
print(f"The tiled step errs by {errors.max():.2e} at most; {TOL} was allowed")

figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
pictures = {
    "log₁₀ conductivity": np.log10(conductivity),
    "halo, along the wider axis": halos.max(axis=1)[rows * options.tiles + columns],
    "log₁₀ error of the tiled step": np.log10(errors.clip(1e-12)),
}
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    figure.colorbar(ax.imshow(picture), ax=ax)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig(options.out, dpi=100)
