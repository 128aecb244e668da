"""Time sampled traces beside stochastic Lanczos: `python benchmarks/sampling.py [case ...]`.

Nothing is attached to any operator, and every call runs under `jit`, in float64.
"""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import scipy.sparse
from harness import Row, beside, load, main, timed
from matfree import decomp, funm
from stencils import diffusion

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_enable_x64", True)

KEYS = jax.random.split(jax.random.key(0), 6)
VECTORS = 40


def stochastic_lanczos(A: jd.Operator, steps: int) -> tuple[float, np.ndarray]:
    """Return matfree's time for log det, and its value for each vector.

    It uses our product and no reorthogonalisation, at the best of a few batch sizes.
    """
    quadrature = funm.monte_carlo_funm_sym_logdet(decomp.tridiag_sym(steps, reortho="none"))

    def estimates(batch: int | None, A: jd.Operator, key: jax.Array) -> jax.Array:
        multiply: Callable = A._product()

        def one(key: jax.Array) -> jax.Array:
            return quadrature(multiply, jax.random.rademacher(key, (A.shape[0],), float))

        return jax.lax.map(one, jax.random.split(key, VECTORS), batch_size=batch)

    runs = [timed(jax.jit(functools.partial(estimates, each)), A, KEYS[0]) for each in (None, 8)]
    best = min(runs, key=lambda run: run.warm)
    return best.warm, np.asarray(best.value)


def grid() -> Iterator[Row]:
    A = diffusion((100, 100, 100), 1.0)
    log_det = jax.jit(lambda A, key: jd.trace(fn.log(), A, key=key, probes=VECTORS))
    ours = timed(log_det, A, KEYS[0])
    slopes = jax.jit(jax.value_and_grad(lambda A, key: log_det(A, key).value))
    gradient = timed(slopes, A, KEYS[0])
    planned = slopes.lower(A, KEYS[0]).compile().memory_analysis().temp_size_in_bytes
    spread = np.std([log_det(A, key).value for key in KEYS], ddof=1)
    seconds, values = stochastic_lanczos(A, 8)
    standard_error = values.std(ddof=1) / VECTORS**0.5
    assert abs(values.mean() - ours.value.value) < 4 * standard_error
    note = (
        f"errors {spread:.2g} and {standard_error:.0f}; "
        f".error is {ours.value.error / ours.value.value:.1e} of the value"
    )
    yield beside("log det, 100³ grid, 40 probes", ours, "matfree, 8 steps", seconds, note)
    yield beside("with its gradient", gradient, "its value", ours.warm, f"{planned / 1e6:,.0f} MB")


def hubs() -> Iterator[Row]:
    laplacian = nx.laplacian_matrix(nx.barabasi_albert_graph(100_000, 3, seed=0))
    A = jd.Sparse.from_matrix(laplacian + scipy.sparse.eye_array(100_000))

    def log_det(A: jd.Operator, key: jax.Array) -> jd.Approximation:
        return jd.trace(fn.log(), A, rtol=1e-3, key=key)

    runs = {"": timed(log_det, A, KEYS[0]), ", under jit": timed(jax.jit(log_det), A, KEYS[0])}
    seconds, values = stochastic_lanczos(A, 50)
    for name, ours in runs.items():
        value, error = ours.value
        assert abs(values.mean() - value) < error <= 1e-3 * value
        work = f"log det to rtol 1e-3, 100,000 nodes with hubs{name}"
        yield beside(
            work, ours, "matfree, 50 steps", seconds, f".error {error:.0f} of {value:,.0f}"
        )


def signature() -> Iterator[Row]:
    edges = load("pubmed")
    scaling = scipy.sparse.diags_array(edges.sum(axis=0) ** -0.5)
    L = jd.Sparse.from_matrix(scipy.sparse.eye_array(edges.shape[0]) - scaling @ edges @ scaling)
    times = jnp.geomspace(0.1, 10, 32)
    for verb in (jd.trace, jd.diagonal):

        def heat(t: jax.Array, key: jax.Array, verb: Callable = verb) -> jd.Approximation:
            return verb(fn.exp(-t), L, key=key, probes=VECTORS)

        one = timed(jax.jit(heat), times[-1], KEYS[0])
        ours = timed(jax.jit(jax.vmap(heat, (0, None))), times, KEYS[0])
        yield beside(f"PubMed's heat {verb.__name__} at 32 times", ours, "the last alone", one.warm)


if __name__ == "__main__":
    main({"grid": grid, "hubs": hubs, "signature": signature})
