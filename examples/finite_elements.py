"""A fractional Matérn covariance on an L-shaped mesh from scikit-fem, and the patch that it needs.

The field solves (κ² − Δ)^(α/2) u = white noise. With a stiffness K and a consistent mass M, its
covariance is x^(−α) of the pencil (K + κ²M, M).
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
import skfem
from skfem.models.poisson import laplace, mass

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--refinements", type=int, default=5)
parser.add_argument("--out", default="finite_elements.png")
options = parser.parse_args()

KAPPA, ALPHA, SHARE = 16.0, 1.25, 1e-4
mesh = skfem.MeshTri.init_lshaped().refined(options.refinements)
basis = skfem.Basis(mesh, skfem.ElementTriP1())
K, M = laplace.assemble(basis), mass.assemble(basis)
pencil, matern = jd.Pencil(K + KAPPA**2 * M, M), fn.power(-ALPHA)

node = int(np.argmin(np.hypot(*(mesh.p + 0.15))))
covariance, error = map(np.asarray, jd.column(matern, pencil, node, rtol=1e-9))
patch = np.asarray(jd.bound_surface(matern, pencil, node)) > SHARE * covariance[node]
print(f"A column of the covariance on {mesh.nvertices:,} nodes, within {error:.1e}")
print(f"Outside {patch.sum():,} of them, it is surely below {SHARE} of the variance")

figure, ax = plt.subplots(figsize=(5.6, 4.4), layout="constrained")
logs = np.log10(abs(covariance / covariance[node]).clip(1e-8))
figure.colorbar(ax.tripcolor(*mesh.p, mesh.t.T, logs, shading="gouraud"), label="log₁₀ share")
ax.tricontour(*mesh.p, mesh.t.T, 1.0 * patch, [0.5], colors="white")
ax.set(title=f"Matérn covariance, α = {ALPHA}, and its patch", aspect="equal")
figure.savefig(options.out, dpi=100)
