"""The gradient of `apply` beside its value: `python benchmarks/gradients.py`.

The matrix is tridiagonal with 100,000 rows, and the tolerance is traced. The gradient is in the
entries, in f's parameter and in v. A vector is 100,000 numbers of the program's work space.
"""

import time

import jax
import numpy as np
from harness import timed

import jaxdecay as jd
from jaxdecay import functions as fn

jax.config.update("jax_enable_x64", True)

N = 100_000
FUNCTIONS = {"exp(−x)": (lambda p: fn.exp(-p), 1.0), "cos(70x)": (fn.cos, 70.0)}


def row(name: str) -> str:
    function, parameter = FUNCTIONS[name]
    random = np.random.default_rng(0)
    bands = np.stack([4 + random.uniform(-0.1, 0.1, N), -np.ones(N)])
    inputs = jax.device_put((bands, parameter, random.normal(size=N) / N**0.5, 1e-10))
    weights = random.normal(size=N)

    def loss(bands: jax.Array, p: jax.Array, v: jax.Array, tol: jax.Array) -> jax.Array:
        A = jd.Banded(bands).with_spectrum(1.9, 6.1)
        return jd.apply(function(p), A, v, tol=tol).value @ weights

    programs = []
    for run in (jax.grad(loss, (0, 1, 2)), loss):
        start = time.process_time()
        program = jax.jit(run).lower(*inputs).compile()
        programs.append((program, time.process_time() - start))
        jax.clear_caches()
    (gradient, first), (value, first_of_value) = programs
    slow = timed(lambda: gradient(*inputs)).warm
    fast = timed(lambda: value(*inputs)).warm
    vectors = gradient.memory_analysis().temp_size_in_bytes / (8 * N)
    times = f"{1e3 * fast:.1f} ms | {1e3 * slow:.1f} ms | {slow / fast:.1f}"
    return f"| {name} | {times} | {vectors:.1f} | {first_of_value:.1f} s | {first:.1f} s |"


if __name__ == "__main__":
    print("| f | Value | Gradient | Ratio | Vectors | Compiling the value | and the gradient |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name in FUNCTIONS:
        print(row(name), flush=True)
