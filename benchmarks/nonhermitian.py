"""Time matrices that are not Hermitian beside their peers: `python benchmarks/nonhermitian.py`."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from harness import Row, agree, beside, main, timed

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_enable_x64", True)


def drifting(drift: float, side: int = 200) -> scipy.sparse.csr_array:
    entries = [1 + drift, -2.0, 1 - drift]
    line = scipy.sparse.diags_array(entries, offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(line, line).tocsr()


def grids() -> Iterator[Row]:
    v = np.random.default_rng(0).normal(size=200**2) / 200
    for time, drift in [(10, 0.3), (50, 0.05), (50, 0.3), (50, 0.9)]:
        matrix = drifting(drift)
        A, scaled = jd.NonHermitian(matrix), time * matrix
        ours = timed(lambda A=A, t=time: jd.apply(fn.exp(t), A, v, tol=1e-10), budget=1)
        theirs = timed(
            lambda M=scaled: scipy.sparse.linalg.expm_multiply(M, v, traceA=M.trace()), budget=1
        )
        agree(ours.value.value, theirs.value, atol=1e-10)
        work = f"e^({time}A) v to 1e-10, 200² grid, drift {drift}"
        yield beside(work, ours, "expm_multiply", theirs.warm, f".error {ours.value.error:.0e}")


def likelihood() -> Iterator[Row]:
    """The peer is what JAX offers for this: the dense exponential."""
    jumps = [np.eye(1000, k=k) for k in (1, -1)]
    dense = [x - np.diag(x.sum(axis=1)) for x in jumps]
    up, down = map(jd.NonHermitian, dense)

    def ours(rates: jax.Array) -> jax.Array:
        A = rates[0] * up + rates[1] * down
        return jnp.log(jd.entry(fn.exp(250.0), A, 700, 200, tol=1e-12).value)

    def theirs(rates: jax.Array) -> jax.Array:
        matrix = 250 * (rates[0] * dense[0] + rates[1] * dense[1])
        return jnp.log(jax.scipy.linalg.expm(matrix)[700, 200])

    rates = jnp.array([1.0, 3.0])
    found, peer = (timed(jax.jit(jax.value_and_grad(f)), rates, budget=0) for f in (ours, theirs))
    agree(found.value[1], peer.value[1], atol=1e-6)
    work = "a log-likelihood and its gradient, 1,000 states, rate × time = 1,000"
    yield beside(
        work, found, "jax.scipy.linalg.expm", peer.warm, f"its first call {peer.first:.1f} s"
    )


def solve() -> Iterator[Row]:
    matrix, v = (
        (drifting(0.3, 100) - 0.01 * scipy.sparse.eye_array(100**2)).tocsc(),
        np.ones(100**2),
    )
    ours = timed(jd.apply, fn.inverse(), jd.NonHermitian(matrix), v, budget=1)
    theirs = timed(scipy.sparse.linalg.spsolve, matrix, v, budget=1)
    agree(ours.value.value, theirs.value, rtol=1e-9)
    yield beside(
        "a solve, 100² grid", ours, "spsolve", theirs.warm, f".error {ours.value.error:.0e}"
    )


if __name__ == "__main__":
    main({"grids": grids, "likelihood": likelihood, "solve": solve})
