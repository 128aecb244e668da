"""A polynomial of a band matrix at a fixed working width, traceably, in tiles of columns."""

import functools
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import lax, namespace_of, vmap, xp
from jaxdecay._core import costs
from jaxdecay._core.checks import check_size
from jaxdecay._core.kernels import in_a_few_passes, kernel
from jaxdecay._core.numerics import binary_scale
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._jax.loops import scan_down
from jaxdecay._types import Values
from jaxdecay.operators import Banded, Operator
from jaxdecay.operators.colouring import graph_of
from jaxdecay.values.polynomial.matrix.blocks import (
    as_block_diagonals,
    as_diagonals,
    block_shape,
    level_norms,
)
from jaxdecay.values.polynomial.matrix.budget import CURE, real_parts
from jaxdecay.values.polynomial.matrix.sweeps import Work, sweep
from jaxdecay.values.polynomial.rounding import Rounding, clenshaw_error, normalised
from jaxdecay.values.tolerance import MEASURED

# Entries in a tile's array. On the CPU, XLA splits a larger elementwise step over threads, at a
# loss. An accelerator takes all that fits, with a copy for each diagonal of the matrix.
CPU_ENTRIES, CPU_BLOCK_ENTRIES, ACCELERATOR_ENTRIES = 2**13, 2**17, 2**27
LEAST_COLUMNS = 64


Totals: TypeAlias = tuple[list[Array], Array, Array]  # the bands kept; maxima beyond; norms dropped
TileInputs: TypeAlias = tuple[Array, Array, Array | None]  # B's blocks, the coefficients, the steps


class Layout(NamedTuple):
    """B has this bandwidth. The work spans `levels` a side, in tiles of `run` block columns."""

    width: int
    levels: int
    run: int
    kept: int | None


class Bands(NamedTuple):
    """These are the first bands of each real part of a polynomial, and the error before the cut.

    `beyond` bounds the moduli on each further band. `dropped` is the error's share from dropping.
    """

    kept: list[Array]
    beyond: Array
    error: Array
    dropped: Array


def band_form(A: Operator, lo: Array, hi: Array) -> tuple[Array, Rounding, np.ndarray | None]:
    """Return the bands of A on [−1, 1], their rounding, and the places of a `Sparse`'s rows."""
    return *_band_form(A, lo, hi), None if isinstance(A, Banded) else graph_of(A).narrow_order[0]


@kernel(seconds=in_a_few_passes)
def _band_form(A: Operator, lo: Array, hi: Array) -> tuple[Array, Rounding]:
    B, rounding = normalised(A, lo, hi)
    return B._factors()[0]._banded()[0], rounding


def band_polynomial(
    bands: Array,
    rounding: Rounding,
    coefficients: Array,
    working: int,
    kept: int | None,
    norm: str,
    progress: bool,
    steps: Array | None = None,
) -> Bands:
    """Return Σ c_k T_k(B) up to the offset `kept`, or for None its diagonal.

    Entries past the offset `working` are dropped on the way.
    If `steps` is given, it is the degree, and the coefficients past it are 0.
    """
    width = bands.shape[0] - 1
    n = bands.shape[1]
    size, stride = block_shape(width)
    levels = -(-working // size)
    count = -(-n // size)
    column = (2 * levels + 1) * size * size
    least = -(-LEAST_COLUMNS // size)
    check_size(((kept or 0) + 1) * n, f"f(A) with bandwidth {kept or 0:,}", CURE)
    check_size(column * (2 * stride + 1) * min(least, count), "The work array", CURE)
    on_cpu = (CPU_ENTRIES if size == 1 else CPU_BLOCK_ENTRIES) // column
    runs = on_cpu, ACCELERATOR_ENTRIES // (column * (2 * stride + 1))
    tiles = [-(-count // max(run, least)) for run in runs]
    layouts = [Layout(width, levels, -(-count // number), kept) for number in tiles]
    if progress:
        totals = _swept(bands, coefficients, steps, layouts[jax.default_backend() != "cpu"], True)
    else:
        totals = _on_platform(bands, coefficients, steps, *layouts)
    degree = coefficients.size - 1 if steps is None else steps
    errors = _errors(totals[2], coefficients, rounding, degree, width, n, norm)
    return Bands(totals[0], totals[1], *errors)


def mirroring_growth(reach: Values, norm: str) -> Values:
    """Return how much mirroring a lower triangle of this bandwidth can grow its norm."""
    xp = namespace_of(reach)
    return 3 + 2 * xp.log(xp.maximum(reach, 1)) if norm == "2" else 1.0


def _host_seconds(
    bands: Array, coefficients: Array, steps: object, cpu: Layout, *_: object
) -> float:
    size, stride = block_shape(cpu.width)
    tiles = -(-bands.shape[1] // (cpu.run * size))
    height = 2 * cpu.levels + 1
    entries = height * cpu.run * size * size * (2 * stride + 2)
    calls = (1 + xp.iscomplexobj(coefficients)) * coefficients.size + height
    return tiles * costs.host_products(calls * (stride + 1), entries / (stride + 1))


@kernel("cpu", "accelerator", seconds=_host_seconds)
def _on_platform(
    bands: Array, coefficients: Array, steps: Array | None, cpu: Layout, accelerator: Layout
) -> Totals:
    small, large = (functools.partial(_swept, layout=layout) for layout in (cpu, accelerator))
    if cpu == accelerator:
        return small(bands, coefficients, steps)
    return lax.platform_dependent(bands, coefficients, steps, cpu=small, default=large)


def _swept(
    bands: Array, coefficients: Array, steps: Array | None, layout: Layout, progress: bool = False
) -> Totals:
    n = bands.shape[1]
    columns = layout.run * block_shape(layout.width)[0]
    inputs = *_prepared(bands, coefficients, layout), steps
    work = Work(-(-n // columns), _host_seconds(bands, coefficients, steps, layout))
    kept, beyond, dropped = sweep(_empty, _tile, _store, inputs, layout, work, progress)
    return _cut(kept, n), beyond, dropped


@kernel("n", seconds=in_a_few_passes)
def _cut(parts: list[Array], n: int) -> list[Array]:
    return [part[:, :n] for part in parts]


@kernel("layout", seconds=in_a_few_passes)
def _prepared(bands: Array, coefficients: Array, layout: Layout) -> tuple[Array, Array]:
    blocks = as_block_diagonals(bands, _margin(layout), _margin(layout))
    return xp.asarray(blocks), xp.stack(real_parts(coefficients))


def _margin(layout: Layout) -> int:
    return layout.levels + 2 * block_shape(layout.width)[1]


def _first(number: Array, blocks: Array, layout: Layout) -> Array:
    """Return a tile's first block column. The last tile overlaps the one before it."""
    return xp.minimum(number * layout.run, blocks.shape[1] - 2 * _margin(layout) - layout.run)


@kernel("norm")
def _errors(
    norms: Array,
    coefficients: Array,
    rounding: Rounding,
    degree: Values,
    width: int,
    n: int,
    norm: str,
) -> tuple[Array, Array]:
    reach = xp.minimum(xp.asarray(degree, norms.dtype) * width, n - 1)
    lines = 4 * (reach + 1) if norm == "2" else 1  # two triangles, of reach + 1 entries a row
    parts = xp.stack(real_parts(coefficients))
    dropped = mirroring_growth(reach, norm) * norms.sum(axis=2)
    errors = vmap(lambda c, lost: clenshaw_error(c, lost, rounding, lines))(parts, dropped)
    return lax.stop_gradient((errors, dropped.sum(axis=1)))


def _empty(inputs: TileInputs, layout: Layout) -> Totals:
    blocks, parts, _ = inputs
    rows = (layout.kept or 0) + 1
    size = blocks.shape[-1]
    count = blocks.shape[1] - 2 * _margin(layout)
    further = 0 if layout.kept is None else (layout.levels + 1) * size - rows
    return (
        [xp.zeros((rows, count * size), blocks.dtype) for _ in range(len(parts))],
        xp.zeros((len(parts), further), parts.dtype),
        xp.zeros((*parts.shape, len(blocks) - 1), parts.dtype),
    )


def _tile(number: Array, inputs: TileInputs, layout: Layout) -> Totals:
    blocks, parts, steps = inputs
    width, levels, run, kept = layout
    height = 2 * levels + 1
    size = blocks.shape[-1]
    stride = len(blocks) // 2
    exact = levels * size >= (parts.shape[1] - 1) // (1 + (kept is None)) * width
    rim = 0 if exact else stride  # the levels that each step drops, on either side
    margin, rows = stride + rim, height + 2 * rim  # the state's levels of zeros; a product's levels
    cell = (size, size) if size > 1 else ()  # trailing axes of length 1 defeat XLA's vectoriser
    near = lax.dynamic_slice_in_dim(
        blocks, _first(number, blocks, layout), run + height + 4 * stride - 1, axis=1
    )
    near = near.reshape(len(blocks), -1, *cell)

    def factors_of(s: int) -> Array:
        """Return the blocks of B that move those of the state s − stride levels down."""
        starts = xp.arange(rows) + 3 * stride - rim - s
        return vmap(lambda a: lax.dynamic_slice_in_dim(near[s], a, run))(starts)

    factors = [factors_of(s) for s in range(len(blocks))]
    times = xp.matmul if cell else xp.multiply
    identity = np.zeros((height, 1, size, size), blocks.dtype)
    identity[levels, 0] = np.eye(size)

    def step(
        state: tuple[Array, Array], term: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        current, previous = state
        k, coefficient = term
        terms = (times(B, current[2 * stride - s :][:rows]) for s, B in enumerate(factors))
        product = xp.where(k > 0, 2, 1).astype(parts.dtype) * functools.reduce(xp.add, terms)
        inside = product[rim : rim + height] - previous[margin : margin + height]
        inside += coefficient * identity.reshape(height, 1, *cell)
        # Updating in place is many times faster on the CPU than padding.
        state = lax.dynamic_update_slice_in_dim(previous, inside, margin, axis=0), current
        if exact:
            return state, xp.zeros(0, parts.dtype)
        lost = lax.stop_gradient(xp.concatenate([product[:rim], product[rim + height :]]))
        returns = kept is not None or k * width > levels * size
        return state, xp.where(returns, level_norms(lost.reshape(-1, run, size, size)), 0)

    def polynomial(coefficients: Array) -> tuple[Array, Array, Array]:
        scale = binary_scale(coefficients)
        zero = xp.zeros((height + 2 * margin, run, *cell), blocks.dtype)
        terms = xp.arange(coefficients.size, dtype=parts.dtype), coefficients / scale
        terms = jax.tree.map(lambda x: xp.pad(x, (0, x.size % 2)), terms)
        if steps is None:
            (X, _), dropped = lax.scan(step, (zero, zero), terms, reverse=True, unroll=2)
        else:
            (X, _), dropped = scan_down(step, (zero, zero), terms, steps)
        X = X[margin : margin + height].reshape(height, run, size, size)
        dropped = xp.pad(dropped[: coefficients.size], ((0, 0), (0, 2 * (stride - rim))))
        if kept is None:
            lower = scale * xp.diagonal(X[levels], axis1=1, axis2=2).reshape(1, -1)
        else:
            lower = scale * as_diagonals(X)[(levels + 1) * size - 1 :]
        if xp.iscomplexobj(lower):
            lower = lower.at[0].set(lower[0].real)
        wanted, further = xp.split(lower, [(kept or 0) + 1])
        return (
            wanted,
            MEASURED * max_or_nan(xp.abs(lax.stop_gradient(further)), axis=1),
            scale * dropped,
        )

    bands, beyond, dropped = zip(*map(polynomial, parts), strict=True)
    return list(bands), xp.stack(beyond), xp.stack(dropped)


def _store(
    total: Totals, number: Array, result: Totals, inputs: TileInputs, layout: Layout
) -> Totals:
    first = _first(number, inputs[0], layout) * inputs[0].shape[-1]
    update = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=1)
    beyond, dropped = map(xp.maximum, total[1:], result[1:])
    return list(map(update, total[0], result[0])), beyond, dropped
