"""Time stencils with variable coefficients: `python benchmarks/stencils.py [case ...]`."""

from collections.abc import Iterator

import jax
import numpy as np
from harness import Row, agree, beside, main, timed
from speed import product_time

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_enable_x64", True)


def diffusion(grid: tuple[int, ...], mass: float) -> jd.Stencil:
    """This is mass − ∇·(k∇), for conductances k between 1/2 and 3/2."""
    conductances = np.random.default_rng(0).uniform(0.5, 1.5, (len(grid), *grid))
    diagonal = mass + sum(k + np.roll(k, 1, axis) for axis, k in enumerate(conductances))
    steps = map(tuple, np.eye(len(grid), dtype=int).tolist())
    couplings = dict(zip(steps, -conductances, strict=True))
    return jd.Stencil({(0,) * len(grid): diagonal, **couplings}, grid)


def product() -> Iterator[Row]:
    A = diffusion((64, 64, 64), 1.0)
    v = jax.random.normal(jax.random.key(0), (A.shape[0],))
    heat = jax.jit(lambda A, v: jd.apply(fn.exp(-1.0), A, v, tol=1e-6).value)
    for name, prepare in [("", lambda A: A.with_spectrum(1, 19)), (", no interval", lambda A: A)]:
        ours, theirs = (timed(heat, prepare(each), v) for each in (A, jd.Sparse.from_matrix(A)))
        agree(ours.value, theirs.value, atol=1e-6)
        yield beside(f"exp(−A) v on a 64³ grid{name}", ours, "as a Sparse", theirs.warm)


def surface() -> Iterator[Row]:
    A = diffusion((1024, 1024), 0.5).with_spectrum(0.5, 12.5)
    for name, f in [("x^(−1/2)", fn.power(-0.5)), ("exp(−x)", fn.exp(-1.0))]:
        ours = timed(
            jax.jit(lambda A, f=f: jd.bound_surface(f, A, (512, 512), method="a-priori")), A
        )
        work = f"1024² surface of {name}, variable coefficients"
        yield beside(work, ours, "one 1024³ product", product_time(np.float64))


if __name__ == "__main__":
    main({"product": product, "surface": surface})
