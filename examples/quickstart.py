"""Bound a column of A^(-1/2), differentiate it, check it against exact entries, and draw it."""

import argparse
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import matrix_market
import numpy as np

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay import plot

jax.config.update("jax_enable_x64", True)

DENSE_LIMIT = 3000


def report(f: fn.Function, A: jd.Operator, j: int) -> jax.Array:
    surface = jax.jit(lambda A: jd.bound_surface(f, A, j))
    times = []
    for _ in range(2):
        start = time.perf_counter()
        bounds = surface(A).block_until_ready()
        times.append(time.perf_counter() - start)
    print("Spectrum within [{:.6g}, {:.6g}]".format(*jd.spectrum(A)))
    print(f"{bounds.size:,} bounds on column {j} of {f}(A) in {times[1] * 1e3:.0f} ms")
    print(f"  (the first call, which compiles, took {times[0]:.1f} s)")
    print(f"At most {int(jnp.sum(bounds > 1e-10)):,} of the entries can exceed 1e-10")
    slope = jax.grad(lambda c: jnp.log(jd.bound_surface(f.shift(c), A, j).sum()))(0.0)
    print(f"d log(sum of the bounds) / dc, for A + cI at c = 0: {slope:.4g}")
    return bounds


def check(f: fn.Function, A: jd.Operator, j: int) -> tuple[np.ndarray, np.ndarray]:
    """The bounds beside the column from LAPACK, wherever its digits can be trusted."""
    values, vectors = np.linalg.eigh(A.to_dense())
    exact = np.abs(vectors @ (np.asarray(f(values)) * vectors[j].conj()))
    noise = 1e-14 * np.abs(f(values)).max()
    exact[exact < 1000 * noise] = np.nan
    bounds = np.ravel(jd.bound_surface(f, A, j))
    ratio = (bounds / exact)[~np.isnan(exact)]
    if np.any(bounds < exact - noise):
        raise SystemExit("A bound is below its entry.")
    print(f"Against {ratio.size} exact entries of {A.shape[0]} rows, no bound is below its entry:")
    print(f"  bound / entry is {ratio.min():.3g} at least, with a median of {np.median(ratio):.3g}")
    return exact, bounds


def on_a_grid(size: int) -> plt.Figure:
    def grid(n: int) -> jd.KroneckerSum:
        factors = jd.Banded.toeplitz([4.0, -1.0], n), jd.Banded.toeplitz([4.0, -1.0, -0.5], n)
        return jd.KroneckerSum(*factors).with_spectrum()

    f = fn.power(-0.5)
    print(f"A is a Kronecker sum on a {size} x {size} grid")
    bounds = report(f, grid(size), size // 2 * (size + 1))
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    plot.surface(bounds, ax=left, floor=1e-300).set_title(
        f"Bounds on one column of $A^{{-1/2}}$, {size} × {size} grid"
    )
    plot.column(*check(f, grid(14), 63), ax=right).set_title(
        "The same on a 14 × 14 grid, beside the entries"
    )
    return figure


def on_a_file(path: str) -> plt.Figure:
    A = jd.Sparse.from_matrix(matrix_market.read(path)).with_spectrum()
    (lo, hi), j = jd.spectrum(A), int(np.argmax(np.diff(A.to_scipy().indptr)))
    print(f"A is {A}")
    f = fn.power(-0.5) if lo > 0 else fn.exp(-4 / (hi - lo))
    if lo <= 0:
        print("It is not positive definite, so a heat kernel stands in for A^(-1/2)")
    bounds = np.asarray(report(f, A, j))
    exact = check(f, A, j)[0] if A.shape[0] <= DENSE_LIMIT else np.full_like(bounds, np.nan)
    order = np.argsort(-bounds)
    ax = plot.column(exact[order], bounds[order])
    ax.set(title=f"Column {j}", xlabel="rows, in the order of their bounds")
    return ax.figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("matrix", nargs="?", help="a Matrix Market file, in place of the grid")
    parser.add_argument("--size", type=int, default=1024, help="the side of the grid")
    parser.add_argument("--out", default="quickstart.png")
    options = parser.parse_args()
    try:
        figure = on_a_file(options.matrix) if options.matrix else on_a_grid(options.size)
    except (OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from None
    figure.savefig(options.out, dpi=100)
    print(f"Saved {options.out}")
