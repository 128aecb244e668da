"""Measure the rates in `jaxdecay/_core/costs.py` again: `python benchmarks/costs.py`."""

import functools
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from harness import timed

import jaxdecay as jd
from jaxdecay import functions as fn
from jaxdecay._core import costs
from jaxdecay.bounds.nodes import OWN_NODES
from jaxdecay.factor.dissection import dissect
from jaxdecay.factor.iterative import conjugate_gradients
from jaxdecay.factor.superlu import HostSolver, ldl
from jaxdecay.factor.symbolic import Pattern
from jaxdecay.values import choice
from jaxdecay.values.eigen.kernels import decompose
from jaxdecay.values.polynomial.matrix.windows import BandWindows, clenshaw

jax.config.update("jax_enable_x64", True)


def chain(n: int, width: int = 1) -> jd.Banded:
    return jd.Banded.toeplitz([4.0] + [-1 / width] * width, n).with_spectrum(2, 6)


def grid(side: int, dimensions: int) -> HostSolver:
    matrix = functools.reduce(scipy.sparse.kronsum, [chain(side).to_scipy()] * dimensions).tocsr()
    return HostSolver(matrix)


def by_route(name: str, verb: Callable[..., object], *args: object) -> object:
    with mock.patch.object(choice, "REGISTRY", [x for x in choice.REGISTRY if x.family == name]):
        return verb(*args)


def compiling(work: Callable[[], object]) -> Callable[[], object]:
    """The same work, with no loop left to NumPy."""
    return mock.patch.object(costs, "LONGEST_ON_HOST", -1.0)(work)


def workloads() -> Iterator[tuple[str, Callable[[], object], float]]:
    """The name of a rate, the work that measures it, and how many units that holds."""
    heat, small, long, ones = fn.exp(-1.0), chain(32), chain(10**6), jnp.ones(10**6)
    short = functools.partial(jd.apply, fn.cos(1.0), small, np.ones(32), degree=4000)
    yield "STEP", compiling(short), 4000
    yield "PRODUCT_ENTRY", compiling(lambda: jd.apply(heat, long, ones, degree=30)), 30 * 5e6
    yield "HOST_STEP", short, 4000
    middling = functools.partial(jd.apply, heat, chain(10**5), np.ones(10**5), degree=100)
    yield "HOST_ENTRY", middling, 100 * 5e5
    far = functools.partial(jd.log_bound, fn.power(-1.5), chain(1000), 0, np.arange(1000))
    yield "HOST_KERNEL", lambda: far(method="chebyshev"), 1000 * 2 * OWN_NODES
    yield "HOST_SERIES", lambda: jd.column(fn.inverse(), small, 0, degree=31), 1
    x, blocks = np.ones(2**14), np.ones((64, 32, 32))
    yield "ELEMENTWISE", lambda: x * x + x, x.size
    yield "IN_BLOCK", lambda: blocks @ blocks, 32 * blocks.size
    square, cube, columns = grid(200, 2), grid(24, 3), np.ones((40_000, 64))
    yield "IN_SPARSE", lambda: square.matrix @ columns, 64 * square.matrix.nnz
    pair = jd.KroneckerSum(*[chain(200)] * 2)
    yield "MOMENT_ENTRY", compiling(lambda: jd.trace(heat, pair, degree=60)), 2 * 200 * 61**3
    gapped = jd.Banded([[-1.0, 1.0] * 16]).with_spectrum(-1, 1).with_gap(-0.01, 0.01)
    yield "GAP_SERIES", compiling(lambda: jd.column(fn.step(0.0), gapped, 0, degree=4095)), 4096**2
    digits = jax.jit(lambda A: jd.column(fn.inverse(), A, 0, tol=1e-70, method="chebyshev"))
    yield "CONTOURS", lambda: digits(small), 1
    (window,) = BandWindows(np.asarray(small.bands) / 8, 1000, 0)
    yield "WINDOW_STEP", lambda: clenshaw(window, np.ones(1001), 0.0, False), 1000
    tiny = grid(32, 1)
    yield "SUPERLU_CALL", lambda: ldl(tiny.ordered), 1
    path = chain(10**5).to_scipy()
    yield "SUPERLU_ROW", lambda: Pattern(path).elimination, 10**5
    fill, counts = square.elimination.counts.sum(), cube.elimination.counts.astype(float)
    yield "SUPERLU_ENTRY", lambda: ldl(square.ordered), fill
    yield "SUPERLU_OPERATION", lambda: ldl(cube.ordered), counts @ counts
    v = columns[:, :8]
    yield "SOLVE_ENTRY", lambda: square.residual(0.0, 0.0, square.solve(0.0, v, True), v), 8 * fill
    steps = functools.partial(conjugate_gradients, square.multiply, square.diagonal, v[:, :1], 10)
    yield "CONJUGATE_ENTRY", steps, 10 * (square.matrix.nnz + costs.RESIDUAL_ENTRIES * 200**2)
    log_det = jax.jit(lambda A: jd.trace(fn.log(), A))
    narrow, wide, dense = chain(10**5), chain(4096, 128), chain(1500)
    yield "BAND_ENTRY", lambda: log_det(narrow), 2e5
    yield "BAND_OPERATION", lambda: log_det(wide), 4096 * 128**2
    for name, solver in (("FRONT_ENTRY", square), ("FRONT_OPERATION", cube)):
        mesh = jd.Sparse.from_matrix(solver.matrix)
        weight = (lambda s: 1) if solver is square else (lambda s: s.own)
        units = sum(s.fronts * s.size**2 * weight(s) for s in dissect(mesh._graph).shapes)
        yield name, functools.partial(log_det, mesh), units
    yield "FRONT_ROW", functools.partial(log_det, jd.Sparse.from_matrix(square.matrix)), 200**2
    yield "EIGH_CUBE", lambda: decompose(dense), 1500**3
    yield "DENSE_PRODUCT", functools.partial(jax.jit(jnp.dot), *jnp.ones((2, 1000, 1000))), 1e9
    lattice = jd.KroneckerSum(*[chain(100)] * 3)
    yield (
        "EIGEN_VALUE",
        compiling(lambda: by_route("eigen", jd.trace, fn.cos(100.0), lattice)),
        10**6,
    )


if __name__ == "__main__":
    print("| Rate | In use | Measured |\n|---|--:|--:|")
    for name, work, units in workloads():
        measured = timed(work, budget=0.5).warm / units
        print(f"| {name} | {getattr(costs, name):.0e} | {measured:.1e} |", flush=True)
