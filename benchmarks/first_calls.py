"""Time first calls, each group in a new process: `python benchmarks/first_calls.py [checkout]`.

With the folder of another checkout, its times stand beside these.
"""

import collections
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

PHASES = {
    "jaxpr_trace_duration": "tracing",
    "jaxpr_to_mlir_module_duration": "lowering",
    "backend_compile_duration": "compiling",
}


def calls(group: str) -> dict[str, Callable[[], object]]:
    import jax
    import numpy as np
    import scipy.sparse

    import jaxdecay as jd
    from jaxdecay import functions as fn

    def chain(mass: float = 2.0) -> jd.Banded:
        return jd.Banded.toeplitz([2.0 + mass, -1.0], n=1024)

    def leak(mass: float) -> jax.Array:
        return jd.log_bound(fn.power(-0.5), chain(mass), 100, 140)

    def surface() -> jax.Array:
        return jd.bound_surface(fn.power(-0.5), jd.KroneckerSum(*[chain()] * 2), (512, 512))

    line = scipy.sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(50, 50))
    order = np.random.default_rng(0).permutation(2500)
    graph = scipy.sparse.kronsum(line, line).tocsr()[order][:, order]
    if group == "counties":
        from harness import load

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
    import jax

    spans: list[tuple[float, float, str]] = []
    jax.monitoring.register_event_time_span_listener(
        lambda event, start, end, **_: spans.append((start, end, event.rsplit("/")[-1]))
    )
    results = {}
    for name, call in calls(group).items():
        spans.clear()
        begun, covered = time.perf_counter(), 0.0
        jax.block_until_ready(call())
        seconds = collections.Counter({"all": time.perf_counter() - begun})
        for start, end, event in sorted(spans):
            if event in PHASES and start >= covered:  # a nested trace counts once
                seconds[PHASES[event]] += end - start
                covered = end
        results[name] = dict(seconds)
    return results


def in_new_process(group: str, checkout: Path) -> dict[str, dict[str, float]]:
    environment = os.environ | {"PYTHONPATH": str(checkout), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, __file__, "--alone", group]
    return json.loads(subprocess.check_output(command, env=environment))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--alone"]:
        print(json.dumps(measure(sys.argv[2])))
        raise SystemExit
    print(
        "| First call | Seconds | Tracing | Lowering | Compiling |" + " Other |" * len(sys.argv[1:])
    )
    print("|---|" + "--:|" * (3 + len(sys.argv)))
    for group in (
        "chain",
        "surface",
        "column",
        *["counties"] * ("JAXDECAY_MATRICES" in os.environ),
    ):
        ours, *others = (
            in_new_process(group, Path(p)) for p in [Path(__file__).parent.parent, *sys.argv[1:]]
        )
        for name, seconds in ours.items():
            cells = [seconds.get(key, 0) for key in ("all", *PHASES.values())]
            cells += [other[name]["all"] for other in others]
            print(f"| {name} | {' | '.join(f'{cell:.2f}' for cell in cells)} |", flush=True)
