"""Time batches and surfaces of bounds: `python benchmarks/bounds.py [case ...]`.

Nothing is attached to any operator, and every call runs under `jit`, in float64.
"""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from harness import Row, beside, main, timed
from speed import product_time

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_enable_x64", True)

N, SETS = 256, 4000
ROW, COLUMN = (144, 128), (128, 128)
FUNCTIONS = {
    "x^(−1/2)": (fn.power(-0.5), lambda x: 1 / jnp.sqrt(x)),
    "1/x": (fn.inverse(), lambda x: 1 / x),
}
COLUMNS = {"tridiagonal": [4.0, -1.0], "pentadiagonal": [4.0, -1.0, -0.5]}


def grid(t: jax.Array) -> jd.KroneckerSum:
    first = jd.Banded.toeplitz([1 + 2 * t, -t], N)
    return jd.KroneckerSum(first, jd.Banded.toeplitz([0.2 * t, -0.1 * t], N))


def exact_entries(scalar: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    """By the sine transform, with the modes worked out once, in chunks that fit the cache."""
    angles = np.pi * np.arange(1, N + 1) / (N + 1)
    first, second = (
        2 / (N + 1) * np.sin((i + 1) * angles) * np.sin((j + 1) * angles)
        for i, j in zip(ROW, COLUMN, strict=True)
    )
    waves = 2 - 2 * np.cos(angles)

    def entry(t: jax.Array) -> jax.Array:
        return first @ scalar(1 + t * (waves[:, None] + 0.1 * waves)) @ second

    return jax.jit(lambda ts: jax.lax.map(entry, ts, batch_size=8))


def sweep() -> Iterator[Row]:
    ts = jnp.linspace(0.5, 2, SETS)
    for name, (f, scalar) in FUNCTIONS.items():

        def log_bound(t: jax.Array, f: fn.Function = f) -> jax.Array:
            return jd.log_bound(f, grid(t), ROW, COLUMN)

        ours, theirs = timed(jax.jit(jax.vmap(log_bound)), ts), timed(exact_entries(scalar), ts)
        ratios = np.exp(ours.value) / theirs.value
        assert ratios.min() >= 1
        work, note = f"{SETS:,} grids, one entry of {name}", f"bound / entry ≤ {ratios.max():.3f}"
        yield beside(work, ours, "the exact entries, by sines", theirs.warm, note)
        gradient = timed(jax.jit(jax.vmap(jax.grad(log_bound))), ts)
        yield beside("its gradient", gradient, "its value", ours.warm)


def surfaces(name: str, dtype: type = np.float64) -> Iterator[Row]:
    def surface(p: jax.Array | float, column: jax.Array) -> jax.Array:
        factors = (jd.Banded.toeplitz(scale * column, 1024) for scale in (1, 0.75))
        return jd.bound_surface(fn.power(p), jd.KroneckerSum(*factors), (512, 512))

    column, weights = (
        jnp.array(COLUMNS[name], dtype),
        jnp.asarray(np.random.rand(1024, 1024), dtype),
    )
    ours = timed(jax.jit(lambda column: surface(-0.5, column)), column)
    work = f"1024² surface of x^(−1/2), {name}, {np.dtype(dtype)}"
    yield beside(work, ours, "one 1024³ product", product_time(dtype))
    slopes = jax.jit(jax.grad(lambda column, weights: (weights * surface(-0.5, column)).sum()))
    yield beside(
        "its gradient in the entries", timed(slopes, column, weights), "its value", ours.warm
    )
    value = timed(jax.jit(surface), dtype(-0.5), column)
    slopes = jax.jit(jax.grad(lambda p, column, weights: (weights * surface(p, column)).sum()))
    gradient = timed(slopes, dtype(-0.5), column, weights)
    yield beside("its gradient in the exponent", gradient, "its value, p traced", value.warm)


def radii() -> Iterator[Row]:
    def search(n: int) -> Callable[[jax.Array], jax.Array]:
        def radius(column: jax.Array) -> jax.Array:
            return jd.radius(fn.power(-0.5), jd.Banded.toeplitz(column, n), 1e-8, norm=2)

        return jax.jit(radius)

    column = jnp.array(COLUMNS["tridiagonal"])
    small, large = (timed(search(n), column) for n in (1000, 100_000))
    yield beside("radius in the 2-norm, n = 100,000", large, "n = 1,000", small.warm)


CASES = {
    "sweep": sweep,
    "tridiagonal": lambda: surfaces("tridiagonal"),
    "pentadiagonal": lambda: surfaces("pentadiagonal"),
    "single": lambda: surfaces("tridiagonal", np.float32),
    "radii": radii,
}

if __name__ == "__main__":
    main(CASES)
