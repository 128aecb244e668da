"""Time first calls, each group in a new process: `python benchmarks/first_calls.py [group ...]`.

With `--beside folder`, another checkout's times stand beside these. All is in float32.
"""

import argparse
import collections
import functools
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from harness import load, timed

import jaxdecay as jd
from jaxdecay import functions as fn

PHASES = {
    "jaxpr_trace_duration": "tracing",
    "jaxpr_to_mlir_module_duration": "lowering",
    "backend_compile_duration": "compiling",
}
UNDER_JIT = ["entry", "its gradient", "radius", "given radius", "jit surface", "its slope"]
GROUPS = ["twenty", *UNDER_JIT, "chain", "gradient", "batch", "density", "surface", "column"]
GROUPS += ["counties"] * ("JAXDECAY_MATRICES" in os.environ)


def twenty_plain_calls() -> None:
    """Explore as a newcomer would. Each call has another size, function or verb."""

    def band(n: int, *column: float) -> jd.Banded:
        return jd.Banded.toeplitz(column or (4.0, -1.0), n)

    def graph(m: int) -> scipy.sparse.csr_array:
        line = scipy.sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(m, m))
        return scipy.sparse.kronsum(line, line).tocsr()

    root, heat, inverse = fn.power(-0.5), fn.exp(-1.0), fn.inverse()
    results = [
        jd.bound(root, band(200), 100, 120),
        jd.bound(root, band(500), 100, np.arange(500)),
        jd.log_bound(fn.log(), band(300, 4.0, -1.0, -0.5), 0, 250),
        jd.radius(inverse, band(1000), 1e-6),
        jd.radius(heat, band(400, 6.0, -2.0, 0.5), 1e-6, norm=2),
        jd.spectrum(band(350, 4.0, -1.0, -0.5)),
        jd.column(root, band(250), 125, tol=1e-4),
        jd.truncate(heat, band(600), 1e-4),
        jd.bound_surface(root, jd.KroneckerSum(band(30), band(40)), (15, 20)),
        jd.tail_bound(inverse, jd.KroneckerSum(band(32), band(32)), 6),
        jd.entry(fn.phi1(-1.0), jd.KroneckerSum(band(20), band(25)), 40, 43),
        jd.expm_columns(jd.KroneckerSum(band(24), band(24)), [0.5, 1.0, 2.0], 300),
        jd.bound_surface(heat, medium(32), (16, 16)),
        jd.radius(root, medium(24), 1e-5),
        jd.apply(fn.exp(-2.0), medium(28), np.ones(28**2), tol=1e-3),
        jd.bound(fn.sin(1.0), medium(20), (3, 3), (9, 12)),
        jd.bound_surface(inverse, graph(30), 7),
        jd.radius(heat, graph(25), 1e-6),
        jd.column(fn.fermi_dirac(4.0, 2.0), graph(22), 5, tol=1e-4),
        jd.envelope(fn.power(-0.25), (0.2, 8.2), np.arange(60)),
    ]
    jax.block_until_ready(results)


def medium(m: int) -> jd.Stencil:
    """This is 1 − ∇·(k∇) on an m × m grid, for conductances k between 1/2 and 3/2."""
    down, across = np.random.default_rng(0).uniform(0.5, 1.5, (2, m, m))
    diagonal = 1 + down + across + np.roll(down, 1, 0) + np.roll(across, 1, 1)
    return jd.Stencil({(0, 0): diagonal, (1, 0): -down, (0, 1): -across}, (m, m))


def under_jit(group: str) -> dict[str, Callable[[], object]]:
    def grid(t: jax.Array, n: int) -> jd.KroneckerSum:
        columns = [1 + 2 * t, -t], [0.2 * t, -0.1 * t]
        return jd.KroneckerSum(*(jd.Banded.toeplitz(column, n) for column in columns))

    def entry(t: jax.Array) -> jax.Array:
        return jd.log_bound(fn.power(-0.5), grid(t, 256), (144, 128), (128, 128))

    def surface(t: jax.Array) -> jax.Array:
        return jd.bound_surface(fn.power(-0.5), grid(t, 1024), (512, 512))

    def radius(A: jd.Stencil) -> object:
        return jd.radius(fn.power(-0.5), A, 1e-6, method="a-priori")

    name, function, argument = {
        "entry": ("one entry on a Kronecker sum", entry, 1.0),
        "its gradient": ("its gradient", jax.grad(entry), 1.0),
        "radius": ("the radii of a 64² medium", radius, medium(64)),
        "given radius": ("those with an interval attached", radius, medium(64).with_spectrum()),
        "jit surface": ("a 1024² surface", surface, 1.0),
        "its slope": ("the gradient of its sum", jax.grad(lambda t: surface(t).sum()), 1.0),
    }[group]
    return {f"under jit: {name}": functools.partial(jax.jit(function), argument)}


def calls(group: str) -> dict[str, Callable[[], object]]:
    def chain(mass: float = 2.0) -> jd.Banded:
        return jd.Banded.toeplitz([2.0 + mass, -1.0], n=1024)

    def leak(mass: float) -> jax.Array:
        return jd.log_bound(fn.power(-0.5), chain(mass), 100, 140)

    def surface() -> jax.Array:
        return jd.bound_surface(fn.power(-0.5), jd.KroneckerSum(*[chain()] * 2), (512, 512))

    def total(M: jd.Banded) -> jax.Array:
        return jd.bound_surface(fn.power(-0.5), jd.KroneckerSum(M, M), (512, 512)).sum()

    def leaks(mass: jax.Array) -> jax.Array:
        M = chain(mass).with_spectrum(mass, 4 + mass)
        return jd.log_bound(fn.power(-0.5), M, 100, np.arange(100, 500, 25))

    if group == "twenty":
        return {"twenty plain calls": twenty_plain_calls}
    if group in UNDER_JIT:
        return under_jit(group)
    if group == "density":
        f, M = fn.laplace_stieltjes(lambda tau: tau * jnp.exp(-tau)), chain().with_spectrum(2, 6)
        return {"a bound with a caller's density": lambda: jd.bound(f, M, 100, 140)}
    if group == "gradient":
        M, slopes = chain().with_spectrum(2, 6), jax.jit(jax.grad(total))
        return {"the gradient of a 1024² surface": lambda: slopes(M)}
    if group == "batch":
        masses, batched = np.geomspace(1e-3, 1, 1000, dtype=np.float32), jax.jit(jax.vmap(leaks))
        return {"1,000 matrices × 16 bounds": lambda: batched(masses)}
    line = scipy.sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(50, 50))
    order = np.random.default_rng(0).permutation(2500)
    graph = scipy.sparse.kronsum(line, line).tocsr()[order][:, order]
    if group == "counties":
        edges = load("us_counties")
        Q = (scipy.sparse.diags_array(edges.sum(axis=0) + 1) - edges).astype(np.float32)
        return {
            "bound_surface of 1/x, us_counties + I": lambda: jd.bound_surface(fn.inverse(), Q, 7),
            "then column of x^(−1/2)": lambda: jd.column(fn.power(-0.5), Q, 7),
        }
    return {
        "chain": {
            "bound_surface, 1024² grid": surface,
            "then truncate": lambda: jd.truncate(fn.exp(-1.0), chain(), tol=1e-5),
            "then grad of log_bound": lambda: jax.grad(leak)(0.5),
        },
        "surface": {"bound_surface, SciPy graph": lambda: jd.bound_surface(fn.exp(-1.0), graph, 7)},
        "column": {"column, SciPy graph": lambda: jd.column(fn.exp(-1.0), graph, 7)},
    }[group]


def measure(group: str) -> dict[str, dict[str, float]]:
    spans: list[tuple[float, float, str]] = []
    jax.monitoring.register_event_time_span_listener(
        lambda event, start, end, **_: spans.append((start, end, event.rsplit("/")[-1]))
    )
    results, named = {}, calls(group)
    for name, call in named.items():
        spans.clear()
        begun, covered = time.perf_counter(), 0.0
        jax.block_until_ready(call())
        seconds = collections.Counter({"all": time.perf_counter() - begun})
        for start, end, event in sorted(spans):
            if event in PHASES and start >= covered:  # a nested trace counts once
                seconds[PHASES[event]] += end - start
                covered = end
        results[name] = dict(seconds)
    for name, call in named.items():
        results[name]["warm"] = timed(call, budget=0.5).warm
    return results


def in_new_process(group: str, checkout: Path) -> dict[str, dict[str, float]]:
    environment = os.environ | {"PYTHONPATH": str(checkout), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, __file__, "--alone", group]
    return json.loads(subprocess.check_output(command, env=environment))


def show(groups: list[str], checkouts: list[Path]) -> None:
    head = ["First call, s", "Tracing", "Lowering", "Compiling", "Warm, ms"]
    head += [f"{path.name}: {column}" for path in checkouts for column in ("first", "warm")]
    print(f"| Call | {' | '.join(head)} |\n|---|{'--:|' * len(head)}")
    for group in groups:
        ours, *others = (in_new_process(group, p) for p in [Path(__file__).parents[1], *checkouts])
        for name, seconds in ours.items():
            cells = [seconds.get(key, 0) for key in ("all", *PHASES.values())]
            cells += [1e3 * seconds["warm"]]
            for other in others:
                cells += [other[name]["all"], 1e3 * other[name]["warm"]]
            print(f"| {name} | {' | '.join(f'{cell:.2f}' for cell in cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=GROUPS)
    parser.add_argument("--beside", type=Path, action="append", default=[])
    parser.add_argument("--alone", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.alone:
        print(json.dumps(measure(options.alone)))
    else:
        show(options.groups, options.beside)
