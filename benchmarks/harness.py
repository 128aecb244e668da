"""Timing, and the table that each benchmark prints."""

import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.io
import scipy.sparse


class Timing(NamedTuple):
    value: Any
    first: float
    warm: float
    peak: float  # bytes that the process, or the accelerator, has held so far


class Row(NamedTuple):
    work: str
    peer: str
    ours: float
    theirs: float
    first: float
    peak: float
    note: str = ""


def peak_memory() -> float:
    statistics = jax.devices()[0].memory_stats()
    if statistics:
        return statistics["peak_bytes_in_use"]
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def timed(run: Callable[..., Any], *args: Any, budget: float = 2.0) -> Timing:
    """The first call, and the fastest of the later ones that fit in `budget` seconds."""
    times: list[float] = []
    while len(times) < 3 or (sum(times[1:]) < budget and len(times) < 50):
        value = None  # so that two results are never held at once
        start = time.perf_counter()
        value = jax.block_until_ready(run(*args))
        times.append(time.perf_counter() - start)
    return Timing(value, times[0], min(times[1:]), peak_memory())


def once(run: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The value of one call, and its seconds."""
    start = time.perf_counter()
    return jax.block_until_ready(run(*args)), time.perf_counter() - start


def beside(work: str, ours: Timing, peer: str, theirs: float, note: str = "") -> Row:
    return Row(work, peer, ours.warm, theirs, ours.first, ours.peak, note)


def agree(ours: Any, theirs: Any, rtol: float = 0.0, atol: float = 0.0) -> None:
    np.testing.assert_allclose(np.asarray(ours), np.asarray(theirs), rtol=rtol, atol=atol)


HEADER = (
    "| Work | Peer | Ours | Peer's | Peer's / ours | First call | Peak memory | Note |\n"
    "|---|---|--:|--:|--:|--:|--:|---|"
)


def seconds(value: float) -> str:
    return f"{value * 1e3:.3g} ms" if value < 0.9995 else f"{value:,.{int(value < 100)}f} s"


def show(row: Row) -> str:
    ratio = row.theirs / row.ours
    cells = [row.work, row.peer, seconds(row.ours), seconds(row.theirs)]
    cells += [f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}", seconds(row.first)]
    return "| " + " | ".join([*cells, f"{row.peak / 1e6:,.0f} MB", row.note]) + " |"


def load(name: str) -> scipy.sparse.csr_array:
    """A matrix from the folder `applications` in JAXDECAY_MATRICES; without it, the case ends."""
    if "JAXDECAY_MATRICES" not in os.environ:
        print(f"Skipped {name}: set JAXDECAY_MATRICES.", file=sys.stderr)
        raise SystemExit
    path = Path(os.environ["JAXDECAY_MATRICES"], "applications", f"{name}.mtx")
    return scipy.sparse.csr_array(scipy.io.mmread(path), dtype=float)


def main(cases: Mapping[str, Callable[[], Iterator[Row]]]) -> None:
    """Run the cases named on the command line, or all. Each gets a process of its own."""
    if sys.argv[1:2] == ["--alone"]:
        for row in cases[sys.argv[2]]():
            print(show(row), flush=True)
        return
    print(f"JAX {jax.__version__}\n\n{HEADER}", flush=True)
    runs = [[sys.executable, sys.argv[0], "--alone", name] for name in sys.argv[1:] or cases]
    raise SystemExit(max(subprocess.run(run).returncode != 0 for run in runs))
