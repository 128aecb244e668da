"""Time a traced `tol` beside the call with its degree: `python benchmarks/traced.py [case]`."""

from collections.abc import Callable, Iterator

import jax
import numpy as np
from harness import Row, agree, beside, main, timed

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_enable_x64", True)

N, TOL = 10**5, 1e-10
VECTOR = np.cos(np.arange(N)) / (N / 2) ** 0.5


def chain() -> jd.Banded:
    return jd.Banded.toeplitz([4.0, -1.0], N).with_spectrum(2, 6)


def compared(
    name: str, call: Callable[..., jd.Approximation], build: Callable[..., fn.Function], p: float
) -> Iterator[Row]:
    """The matrix and f's parameter are both arguments of `jit`."""
    degree = jd.degree(build(p), chain(), TOL)
    for label, transform in (("", lambda f: f), (", its gradient", jax.grad)):

        def timing(transform: Callable = transform, **keywords: float) -> object:
            loss = transform(lambda p, A: call(build(p), A, **keywords).value.sum())
            return timed(jax.jit(loss), p, chain(), budget=0.5)

        ours, given = timing(tol=TOL), timing(degree=degree)
        agree(ours.value, given.value, atol=1e-5)
        note = f"the peer's first call {given.first:.1f} s"
        yield beside(name + label, ours, f"degree={degree}", given.warm, note)


def product(f: fn.Function, A: jd.Operator, **keywords: float) -> jd.Approximation:
    return jd.apply(f, A, VECTOR, **keywords)


def column(f: fn.Function, A: jd.Operator, **keywords: float) -> jd.Approximation:
    return jd.column(f, A, 500, **keywords)


def memory() -> Iterator[Row]:
    def loss(A: jd.Operator, v: jax.Array) -> jax.Array:
        return jd.apply(fn.exp(-1.0), A, v, degree=3200).value.sum()

    slopes = jax.jit(jax.grad(loss, (0, 1)))
    held = slopes.lower(chain(), VECTOR).compile().memory_analysis().temp_size_in_bytes / (8 * N)
    ours, value = (timed(each, chain(), VECTOR, budget=0) for each in (slopes, jax.jit(loss)))
    yield beside(
        "gradient of apply, degree 3,200", ours, "its value", value.warm, f"{held:.0f} vectors"
    )


if __name__ == "__main__":
    main(
        {
            "heat": lambda: compared("apply of exp(−4x)", product, lambda t: fn.exp(-t), 4.0),
            "wave": lambda: compared("apply of cos(100x)", product, fn.cos, 100.0),
            "root": lambda: compared("apply of x^(−1/2)", product, fn.power, -0.5),
            "column": lambda: compared("column of exp(−4x)", column, lambda t: fn.exp(-t), 4.0),
            "memory": memory,
        }
    )
