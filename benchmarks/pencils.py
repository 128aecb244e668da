"""A column of x^(−0.75) for linear elements and their mass: `python benchmarks/pencils.py`."""

from collections.abc import Iterator

import jax
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
import skfem
from harness import Row, beside, main, timed
from skfem.models.poisson import laplace, mass

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_enable_x64", True)


def elements(side: int) -> tuple[scipy.sparse.csc_array, scipy.sparse.csc_array]:
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, side)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    M = mass.assemble(basis)
    return (laplace.assemble(basis) + 400 * M).tocsc(), M.tocsc()


def column(K: scipy.sparse.csc_array, M: scipy.sparse.csc_array) -> jd.Approximation:
    return jd.column(fn.power(-0.75), jd.Pencil(K, M), K.shape[0] // 2, rtol=1e-8)


def small() -> Iterator[Row]:
    K, M = elements(41)
    ours, theirs = timed(column, K, M), timed(scipy.linalg.eigh, K.toarray(), M.toarray())
    yield beside("a pencil's column; 1,681 nodes", ours, "`eigh(K, M)`", theirs.warm)


def large() -> Iterator[Row]:
    K, M = elements(317)
    ours, theirs = timed(column, K, M), timed(lambda: scipy.sparse.linalg.splu(K).nnz)
    yield beside("the same; 100,489 nodes", ours, "one `splu` of K", theirs.warm)


if __name__ == "__main__":
    main({"small": small, "large": large})
