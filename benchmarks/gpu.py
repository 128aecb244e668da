"""Compile every verb for an NVIDIA H100 on a machine with no GPU: `make gpu`.

It prints the kernels that each program launches and its workspace, and fails if one is past its
budget. Nothing runs, so nothing is timed.
"""

import multiprocessing
import os
import re
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
import scipy.sparse
from harness import load
from jax.experimental import topologies

import jaxdecay as jd
from jaxdecay import functions as fn

DEVICE = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "cuda_compute_capability": "{ major: 9 }",
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_929_347_584,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
}
TARGET = (
    f"gpu_device_info {{ {' '.join(f'{name}: {value}' for name, value in DEVICE.items())} }} "
    'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
    "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 9 }"
)
# Instructions that only name a buffer.
BOOKKEEPING = re.compile(
    r"parameter|constant|(get-)?tuple(-element)?|bitcast|after-all|opt-barrier|.*-done"
)
EMPTY = re.compile(r"\w+\[(\d+,)*0[,\]]")  # the shape of a mark, whose copy moves nothing


class Program(NamedTuple):
    name: str
    function: Callable[[Any], Any]
    argument: Any
    budget: float = np.inf


class Row(NamedTuple):
    name: str
    launches: int
    workspace: float
    budget: float


def compiled(program: Program) -> jax.stages.Compiled:
    (device,) = topologies.get_topology_desc(
        platform="cuda", target_config=TARGET, topology="1x1x1"
    ).devices
    there = jax.sharding.SingleDeviceSharding(device)
    abstract = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=there), program.argument
    )
    return jax.jit(program.function).lower(abstract).compile()


def launches(text: str) -> int:
    """A loop counts for each of its trips, or once if they are unknown; a branch, its longest."""
    blocks = re.findall(r"^(ENTRY )?%?([\w.-]+) \([^\n]*\{\n(.*?)^\}", text, re.DOTALL | re.M)
    bodies = {name: body for _, name, body in blocks}

    def within(name: str) -> int:
        total = 0
        for shape, kind, rest in re.findall(r" = (.*?) ([a-z][\w-]*)\((.*)", bodies[name]):
            named = re.findall(r"(?:body|to_apply|_computation)=%?([\w.-]+)", rest)
            for listed in re.findall(r"branch_computations=\{(.*?)\}", rest):
                named += re.findall(r"[\w.-]+", listed)
            if kind in ("while", "conditional", "call"):
                trips = re.findall(r'known_trip_count":\{"n":"(\d+)', rest) or [1]
                total += int(trips[0]) * max(map(within, named))
            else:
                total += not (
                    BOOKKEEPING.fullmatch(kind) or (kind == "copy" and EMPTY.match(shape))
                )
        return total

    return within(next(name for is_entry, name, _ in blocks if is_entry))


def programs(dtype: type) -> Iterator[Program]:
    def chain(n: int) -> jd.Banded:
        return jd.Banded.toeplitz(np.array([4, -1], dtype), n)

    heat, root = fn.exp(-1.0), fn.power(-0.5)
    M, long = (chain(n).with_spectrum(2, 6) for n in (1024, 10**6))
    grid, line = jd.KroneckerSum(M, M), chain(48).to_scipy()
    mesh = jd.Sparse.from_matrix(scipy.sparse.kronsum(line, line)).with_spectrum(4, 12)
    ones = np.ones(48**2, dtype)

    def surface(A: jd.Operator) -> jax.Array:
        return jd.bound_surface(root, A, (512, 512), method="a-priori")

    def log_determinant(A: jd.Operator) -> jd.Approximation:
        return jd.trace(fn.log(), A)

    def energy(A: jd.Operator) -> jax.Array:
        return jd.apply(heat, A, ones, rtol=1e-4).value.sum()

    yield Program("bound_surface, 1024²", surface, grid, 170)
    yield Program("its gradient", jax.grad(lambda A: surface(A).sum()), grid)
    yield Program("spectrum, n = 1024", jd.spectrum, jd.Banded(chain(1024).bands), 600)
    yield Program("gap, n = 1024", lambda A: jd.gap(A, 1.0), chain(1024), 600)
    yield Program("bound", lambda A: jd.bound(root, A, 100, 140), M)
    yield Program("log_bound's gradient", jax.grad(lambda A: jd.log_bound(root, A, 100, 140)), M)
    yield Program("envelope", lambda ends: jd.envelope(root, ends, 9), np.array([2, 6], dtype))
    yield Program("radius", lambda A: jd.radius(heat, A, 1e-6), M)
    yield Program("radius in norm", lambda A: jd.radius(heat, A, 1e-6, norm=2), M)
    yield Program("tail_bound's gradient", jax.grad(lambda A: jd.tail_bound(root, A, 9)), grid)
    yield Program("column, degree 16", lambda A: jd.column(heat, A, 5, degree=16), long)
    yield Program("column, to tol", lambda A: jd.column(heat, A, 5, tol=1e-5), long)
    yield Program("entry, degree 16", lambda A: jd.entry(heat, A, 5, 7, degree=16), long)
    yield Program("expm_columns", lambda A: jd.expm_columns(A, [1, 2], [5, 7], degree=16), long)
    yield Program("apply's gradient, to rtol, on a graph", jax.grad(energy), mesh)
    yield Program("apply of 1/x by a solve", lambda A: jd.apply(fn.inverse(), A, ones), mesh)
    yield Program("truncate, n = 1e6", lambda A: jd.truncate(heat, A, degree=16), long, 2000)
    yield Program("diagonal, n = 1e6", lambda A: jd.diagonal(heat, A, degree=16), long, 2000)
    yield Program("variances, n = 1e6", lambda A: jd.diagonal(fn.inverse(), A), long, 2000)
    yield Program("log det, on a graph", log_determinant, mesh)
    yield Program("its gradient", jax.grad(lambda A: log_determinant(A).value), mesh)
    yield Program("trace by factors, 1024²", jax.grad(lambda A: jd.trace(heat, A).value), grid)
    yield Program("truncate to a radius", lambda A: jd.truncate(heat, A, 1e-5, radius=8), M)
    field = np.ones((1024, 1024), dtype)
    plate = jd.Stencil({(0, 0): 5 * field, (1, 0): -field, (0, 1): -field}, field.shape)

    def probed(k: jax.Array) -> jd.Stencil:
        return jd.Stencil.from_matvec(
            lambda u: k * (plate @ (k * u).ravel()).reshape(k.shape), k.shape
        )

    def sampled(A: jd.Operator, **options: float) -> jax.Array:
        return jd.trace(fn.log(), A, key=jax.random.key(0), **options).value

    yield Program("a stencil's surface, 1024²", surface, plate.with_spectrum(1, 9), 1500)
    yield Program(
        "its radii",
        lambda A: jd.radius(heat, A, 1e-6, method="a-priori"),
        plate.with_spectrum(1, 9),
    )
    part = field[:128, :128]
    medium = jd.Stencil({(0, 0): 5 * part, (1, 0): -part, (0, 1): -part}, part.shape)
    yield Program("computed: a surface, 128²", lambda A: jd.bound_surface(heat, A, 9), medium)
    yield Program(
        "computed: log_bound's gradient", jax.grad(lambda A: jd.log_bound(heat, A, 9, 14)), medium
    )
    yield Program("computed: radii by slabs", lambda A: jd.radius(heat, A, 1e-6), medium)
    tile = np.indices(part.shape).max(axis=0) < 8
    yield Program(
        "halo_error's gradient", jax.grad(lambda A: jd.halo_error(heat, A, tile, 9)), medium
    )
    yield Program("halo", lambda A: jd.halo(heat, A, tile, 1e-5), medium)
    pencil = jd.Pencil(mesh, jd.Banded.toeplitz(np.array([4, 1], dtype), 48**2))
    yield Program(
        "a pencil's entry and its gradient",
        jax.grad(lambda P: jd.entry(root, P, 5, 7).value),
        pencil,
    )
    taps, bands = np.array([61, -40, 10], dtype), np.tile(chain(256).bands, (1000, 1, 1))

    def by_symbol(taps: jax.Array) -> jax.Array:
        return jd.bound(fn.inverse(), jd.Banded.toeplitz(taps, 1024), 80, 120, method="symbol")

    def by_pivots(bands: jax.Array) -> jax.Array:
        return jd.bound(fn.inverse(), jd.Banded(bands), 100, 120, method="pivots")

    yield Program("the symbol", by_symbol, taps)
    yield Program("the pivots of 1,000 matrices", jax.vmap(by_pivots), bands)
    yield Program("from_matvec and congruence", lambda k: plate.congruence(probed(k)), field, 200)
    yield Program("kron, of graphs", lambda A: jd.kron(A, chain(8)), mesh, 20)
    yield Program("sampled log det and gradient", jax.grad(lambda A: sampled(A, probes=40)), plate)
    yield Program("sampled log det, to rtol", lambda A: sampled(A, rtol=1e-3), plate)
    drifting = jd.NonHermitian(line + scipy.sparse.eye_array(48, k=1, dtype=dtype) / 2)
    yield Program(
        "not Hermitian: a column's a-priori bounds",
        lambda A: jd.bound_surface(heat, A, 5, method="a-priori"),
        drifting,
    )
    yield Program(
        "not Hermitian: an entry's gradient",
        jax.grad(lambda A: jd.entry(heat, A, 5, 7).value),
        drifting,
    )
    few = jd.NonHermitian(np.array([[-1e4, 1e4], [1, -1]], dtype))

    def likelihood(A: jd.Operator) -> jax.Array:
        Q = A.with_cholesky()
        return jd.trace(fn.log(), Q).value + ones @ jd.apply(fn.inverse(), Q, ones).value

    yield Program("squaring, two states", lambda A: jd.column(fn.exp(9.0), A, 0), few)
    yield Program("a dense inverse", lambda A: jd.column(fn.resolvent(1.0), A, 0), few)
    yield Program("a complex shift", lambda A: jd.column(fn.resolvent(3 + 0.1j), A, 5), M)
    yield Program("log det, a solve and their gradient", jax.grad(likelihood), mesh, 3000)
    yield Program("20 draws", lambda A: jd.sample(jax.random.key(0), A, 20), mesh, 3000)
    if "JAXDECAY_MATRICES" in os.environ:
        edges = load("lucas_houses_delaunay")
        Q = scipy.sparse.diags_array(edges.sum(axis=0) + 0.01) - edges
        houses, slopes = (
            jd.Sparse.from_matrix(Q.astype(dtype)),
            jax.grad(lambda A: log_determinant(A).value),
        )
        yield Program("log det and gradient, 25,357 houses", slopes, houses, 3000)
        yield Program("their variances", lambda A: jd.diagonal(fn.inverse(), A), houses, 3000)


def measure(dtype: type) -> list[Row]:
    rows = []
    with jax.enable_x64(dtype is np.float64):
        for program in programs(dtype):
            executable = compiled(program)
            workspace = executable.memory_analysis().temp_size_in_bytes / 1e6
            rows.append(
                Row(program.name, launches(executable.as_text()), workspace, program.budget)
            )
    return rows


if __name__ == "__main__":
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        single, double = pool.map(measure, (np.float32, np.float64))
    print("| Program | Launches, float32 | Workspace, MB | Launches, float64 | Workspace, MB |")
    print("|---|--:|--:|--:|--:|")
    for pair in zip(single, double, strict=True):
        cells = " | ".join(f"{row.launches:,} | {row.workspace:,.1f}" for row in pair)
        print(f"| {pair[0].name} | {cells} |")
    over = [f"{row.name} ({row.launches})" for row in single + double if row.launches > row.budget]
    sys.exit(f"Past their budgets of launches: {', '.join(over)}" if over else None)
