"""What the default costs on matrices that are not Toeplitz: `python benchmarks/defaults.py`."""

from collections.abc import Iterator

import inputs
import jax
import jax.numpy as jnp
import numpy as np
from harness import Row, beside, main, once, timed

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_enable_x64", True)

INVERSE = fn.inverse()
FUNCTIONS = {"1/x": INVERSE, "exp(−x)": fn.exp(-1.0), "x^(−1/2)": fn.power(-0.5)}


def columns() -> Iterator[Row]:
    for name, A in inputs.operators().items():
        for label, f in FUNCTIONS.items():
            ours, theirs = (timed(verb, f, A, 2500) for verb in (jd.bound_surface, jd.column))
            yield beside(f"bounds on a column of {label}; {name}", ours, "`column`", theirs.warm)


def radii() -> Iterator[Row]:
    for name, small, large in [
        ("smoother, 20,000 rows", inputs.smoother(20_000), inputs.smoother(200_000)),
        ("medium, 128²", *(inputs.medium(inputs.field((m, 128))) for m in (128, 1280))),
    ]:
        ours = timed(jd.radius, INVERSE, small, 1e-6)
        true, theirs = once(inputs.true_radius, small, 1e-6)
        radius, later = once(jd.radius, INVERSE, large, 1e-6)
        note = f"{ours.value} for {true}; at ten times the size {radius}, in {later:.1f} s"
        yield beside(f"radius of 1/x; {name}", ours, "all columns, by SuperLU", theirs, note)


def chains() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    bands = jnp.stack([rng.uniform(2.2, 4, (1000, 256)), -rng.uniform(0.3, 1, (1000, 256))], 1)

    def bound(bands: jax.Array) -> jax.Array:
        return jd.bound(INVERSE, jd.Banded(bands), 100, 120)

    def entry(bands: jax.Array) -> jax.Array:
        above, unit = bands[1].at[-1].set(0), jnp.zeros((256, 1)).at[120].set(1)
        return jax.lax.linalg.tridiagonal_solve(jnp.roll(above, 1), bands[0], above, unit)[100, 0]

    ours, theirs = (timed(jax.jit(jax.vmap(run)), bands) for run in (bound, entry))
    note = f"at most {(ours.value / theirs.value).max():.9f} times the entry"
    yield beside("1,000 tridiagonal matrices", ours, "`tridiagonal_solve`", theirs.warm, note)


def gradient() -> Iterator[Row]:
    f, field = fn.exp(-2.0), jnp.asarray(inputs.field((32, 32)))

    def log_bound(field: jax.Array) -> jax.Array:
        return jd.log_bound(f, inputs.medium(field), (12, 12), (18, 17))

    def log_entry(field: jax.Array) -> jax.Array:
        return jnp.log(jd.entry(f, inputs.medium(field), (12, 12), (18, 17)).value)

    ours, theirs = (timed(jax.jit(jax.grad(run)), field) for run in (log_bound, log_entry))
    cosine = jnp.vdot(*(x.value / jnp.linalg.norm(x.value) for x in (ours, theirs)))
    note = f"cosine {cosine:.4f}"
    yield beside("gradient of `log_bound`; medium, 32²", ours, "that of `entry`", theirs.warm, note)


if __name__ == "__main__":
    main({case.__name__: case for case in (columns, radii, chains, gradient)})
