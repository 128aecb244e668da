"""Reading a stencil's coefficients: from a mapping, from a matrix, or by probing a function."""

import math
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxdecay._checks import MAX_ENTRIES, as_count, as_inexact, check_size, require
from jaxdecay._numerics import max_or_nan, real_dtype, tiny
from jaxdecay._tracing import (
    all_ok,
    compiled,
    frozen,
    host_value,
    hosted,
    is_traced,
    poison,
    standard_numerics,
)
from jaxdecay._types import AnyArray, Values
from jaxdecay.operators.base import Operator
from jaxdecay.operators.convert import added_at, asymmetry_allowed
from jaxdecay.operators.kronecker import KroneckerSum
from jaxdecay.operators.lattice import Lattice, Offset, forward_offsets, opposite

Coefficients = dict[Offset, Array]

FEW_OFFSETS = 32  # so many always make a stencil
LEAST_FILL = 1 / 8  # of the coefficients' places, for more offsets than that


def as_lattice(grid: Any, periodic: Any) -> Lattice:
    """Return the lattice with no offsets yet, from the caller's grid and flags."""
    if not isinstance(grid, Sequence) or not grid:
        raise TypeError(f"grid must be a tuple with the size of each axis; got {grid!r}.")
    sizes = tuple(as_count(n, "Each size in grid", least=1) for n in grid)
    check_size(math.prod(sizes), "A vector on this grid", "Use a KroneckerSum.")
    flags = periodic if isinstance(periodic, Sequence) else [periodic] * len(sizes)
    if len(flags) != len(sizes) or not all(isinstance(x, bool | np.bool_) for x in flags):
        raise TypeError(
            f"periodic must be True, False, or one of them for each of the {len(sizes)} axes; got "
            f"{periodic!r}."
        )
    return Lattice(sizes, tuple(map(bool, flags)))


def checked_coefficients(coefficients: object, lattice: Lattice) -> Coefficients:
    """Return the caller's coefficients as arrays, by offsets of Python integers."""
    grid = lattice.grid
    if not isinstance(coefficients, Mapping):
        raise TypeError(
            "coefficients must map offsets to values, like {(0, 0): 4.0, (1, 0): -1.0}. For a "
            "matrix use Stencil.from_matrix, and for a function Stencil.from_matvec."
        )
    checked: Coefficients = {}
    for key, value in coefficients.items():
        is_offset = isinstance(key, tuple) and all(isinstance(x, int | np.integer) for x in key)
        if not is_offset or len(key) != len(grid):
            raise TypeError(f"An offset must be a tuple of {len(grid)} integers; got {key!r}.")
        offset = tuple(map(int, key))
        if opposite(offset) in checked:
            raise ValueError(
                f"The offsets {opposite(offset)} and {offset} are opposite. Give only one; the "
                "other is its conjugate."
            )
        array = as_inexact(value, f"The coefficient at {offset}")
        sizes = zip(reversed(array.shape), reversed(grid), strict=False)
        if array.ndim > len(grid) or any(size not in (1, n) for size, n in sizes):
            raise ValueError(
                f"The coefficient at {offset} has shape {array.shape}, which does not broadcast to "
                f"the grid {grid}. Reshape it, or pad it: the places past an open end are ignored."
            )
        checked[offset] = array
    return checked


def read(A: Operator, grid: tuple[int, ...]) -> tuple[Coefficients, tuple[bool, ...]] | None:
    """Return a Hermitian operator's coefficients and periodic axes, unless it is no stencil."""
    if A.shape[0] != math.prod(grid):
        raise ValueError(f"The matrix has {A.shape[0]:,} rows, but the grid {grid} does not.")
    if isinstance(A, KroneckerSum) and A.grid == grid and len(grid) > 1:
        check_size(A.shape[0] * A._row_terms(), "This sum as a stencil", "Keep it a KroneckerSum.")
        axes = [found for factor in A.factors if (found := read(factor, factor.grid))]
        if len(axes) < len(grid):
            return None
        return _along_axes([each[0] for each in axes]), tuple(each[1][0] for each in axes)

    diagonal, values, rows, columns = A._triangle()
    kept = np.arange(rows.size) if is_traced(values) else np.flatnonzero(host_value(values))
    rows, columns = rows[kept], columns[kept]
    sizes = np.array(grid)[:, None]
    steps = np.subtract(np.unravel_index(rows, grid), np.unravel_index(columns, grid))
    wrapped = (steps + sizes // 2) % sizes - sizes // 2
    open_reach, ring_reach = (np.abs(x).max(axis=1, initial=0) for x in (steps, wrapped))
    periodic = (ring_reach < open_reach) & (2 * ring_reach < sizes[:, 0])
    steps = np.where(periodic[:, None], wrapped, steps)

    # One number for each offset, which is positive just if the offset is forward.
    spans = tuple(2 * n + 1 for n in grid)
    centre = np.ravel_multi_index(grid, spans)
    keys = np.ravel_multi_index(tuple(steps + sizes), spans) - centre
    distinct, slots = np.unique(np.abs(keys), return_inverse=True)
    places = distinct.size * diagonal.size
    if places > MAX_ENTRIES or (distinct.size > FEW_OFFSETS and rows.size < LEAST_FILL * places):
        return None
    offsets = (np.array(np.unravel_index(distinct + centre, spans)) - sizes).T
    starts = np.where(keys > 0, columns, rows)
    table = _scattered(
        diagonal, values, kept, keys < 0, slots, starts, grid=grid, count=len(offsets)
    )
    names = [(0,) * len(grid), *(tuple(map(int, offset)) for offset in offsets)]
    return dict(zip(names, table, strict=True)), tuple(map(bool, periodic))


@hosted("grid", "count")
def _scattered(
    xp: ModuleType,
    diagonal: Array,
    values: Array,
    kept: AnyArray,
    is_turned: AnyArray,
    slots: AnyArray,
    starts: AnyArray,
    grid: tuple[int, ...],
    count: int,
) -> list[Array]:
    entries = xp.where(is_turned, values[kept].conj(), values[kept])
    table = added_at(xp, xp.zeros((count, diagonal.size), values.dtype), (slots, starts), entries)
    return [diagonal.reshape(grid), *(row.reshape(grid) for row in table)]


@hosted()
def _along_axes(xp: ModuleType, axes: list[Coefficients]) -> Coefficients:
    """Return the coefficients of a Kronecker sum, from those of each factor along its own axis."""
    total: dict[Offset, Values] = {}
    for axis, coefficients in enumerate(axes):
        after = len(axes) - 1 - axis
        for (step,), values in coefficients.items():
            offset = (0,) * axis + (step,) + (0,) * after
            total[offset] = total.get(offset, 0) + values.reshape(-1, *(1,) * after)
    return total


def probed(
    matvec: Callable[[Array], Array],
    bare: Lattice,
    reach: int,
    corners: bool,
    dtype: DTypeLike | None,
) -> Coefficients:
    """Return the coefficients of a linear function, after checking that they reproduce it.

    Points of one colour lie more than twice the reach apart along some axis. So they share no
    neighbour, and one product reads the columns of them all.
    """
    if not callable(matvec):
        raise TypeError(f"matvec must be a function, or a lineax operator's mv; got {matvec!r}.")
    reach = as_count(reach, "reach")
    axes = list(zip(bare.grid, bare.periodic, strict=True))
    # On a short ring, an offset and its opposite may be one.
    rings = tuple(is_ring and n > 2 * reach for n, is_ring in axes)
    reaches = [n - 1 if is_ring and n <= 2 * reach else min(reach, n - 1) for n, is_ring in axes]
    colours = tuple(map(_colours, bare.grid, reaches, rings))
    count = math.prod(max(each) + 1 for each in colours)
    check_size((count + 1) * bare.size, "Probing this function", "Lower the reach.")
    lattice = Lattice(bare.grid, rings, forward_offsets(reaches, corners))

    multiply, dtype = _on_grid(matvec, bare.grid, dtype)
    with standard_numerics():
        probes = _probes(colours, np.dtype(dtype))
        images = lax.map(multiply, probes)
    found, misfit, asymmetry = _from_images(images, probes[-1], lattice, colours)

    def too_wide() -> str:
        return (
            f"The function is wider than reach={reach}, or not linear: a test product differs from "
            f"the stencil's by {float(misfit):.3g} of its terms. Raise the reach; or if the "
            f"function wraps around, pass periodic=True{'' if corners else '; or allow corners'}."
        )

    def not_hermitian() -> str:
        return (
            f"The function is not Hermitian: opposite entries differ by {float(asymmetry):.3g} of "
            "their rows. Check its boundary conditions. If it divides by masses m, pass "
            "lambda u: jnp.sqrt(m) * matvec(u / jnp.sqrt(m))."
        )

    allowed = asymmetry_allowed(images.dtype)
    ok = all_ok(
        require(~(misfit > allowed), too_wide), require(~(asymmetry > allowed), not_hermitian)
    )
    centre = (0,) * len(bare.grid)
    found[centre] = poison(found[centre], ok)
    return {o: x for o, x in found.items() if o == centre or is_traced(x) or host_value(x).any()}


def _colours(n: int, reach: int, is_ring: bool) -> tuple[int, ...]:
    """Return a colour for each point of an axis. A ring is cut into whole runs of them."""
    period = min(2 * reach + 1, n)
    if not is_ring:
        return tuple(point % period for point in range(n))
    runs = np.array_split(np.arange(n), n // period)
    return tuple(colour for run in runs for colour in range(run.size))


def _on_grid(
    matvec: Callable[[Array], Array], grid: tuple[int, ...], dtype: DTypeLike | None
) -> tuple[Callable[[Array], Array], DTypeLike]:
    """Return the function on arrays of the grid's shape, and the dtype that it takes."""
    shape = grid
    if in_structure := getattr(getattr(matvec, "__self__", None), "in_structure", None):
        shape = in_structure().shape  # a lineax operator checks both
        dtype = dtype or in_structure().dtype
    given = jax.ShapeDtypeStruct(shape, dtype or jnp.result_type(float), weak_type=dtype is None)
    with standard_numerics():
        result = jax.eval_shape(lambda u: matvec(u), given)
    if math.prod(shape) != math.prod(grid) or getattr(result, "shape", None) != shape:
        raise ValueError(
            f"matvec must map an array of shape {grid} to another; it maps {shape} to {result}. "
            "For a function of flat vectors, pass lambda u: matvec(u.ravel()).reshape(grid)."
        )
    return lambda u: matvec(u.reshape(shape)).reshape(grid), dtype or result.dtype


def _colour_grid(colours: tuple[tuple[int, ...], ...], offset: Offset) -> Array:
    """Return the colour of the point k + offset, at each k."""
    total = jnp.zeros((), jnp.int32)
    for own, step in zip(colours, offset, strict=True):
        total = total[..., None] * (max(own) + 1) + np.roll(np.array(own, np.int32), -step)
    return total


@compiled("colours", "dtype")
def _probes(colours: tuple[tuple[int, ...], ...], dtype: np.dtype) -> Array:
    """Return the indicator of each colour, and then a test vector with no pattern."""
    grid = _colour_grid(colours, (0,) * len(colours))
    count = math.prod(max(own) + 1 for own in colours)
    combs = jax.vmap(lambda colour: grid == colour)(jnp.arange(count)).astype(dtype)
    real, imag = jax.random.uniform(jax.random.key(0), (2, *grid.shape), real_dtype(dtype), -1, 1)
    test = lax.complex(real, imag) if dtype.kind == "c" else real
    return jnp.concatenate([combs, test[None].astype(dtype)])


@compiled("lattice", "colours")
def _from_images(
    images: Array, test: Array, lattice: Lattice, colours: tuple[tuple[int, ...], ...]
) -> tuple[Coefficients, Array, Array]:
    """Read the coefficients off the images of the probes.

    Returns:
        The coefficients of the Hermitian part.
        The largest misfit of the test product, beside the moduli in its row.
        The largest difference between opposite entries, beside the same.
    """
    centre = (0,) * len(lattice.grid)
    every = [centre, *lattice.offsets, *map(opposite, lattice.offsets)]
    # rows[o][k] is A[k, k + o].
    rows = {
        o: lattice.masked(jnp, jnp.take_along_axis(images, _colour_grid(colours, o)[None], 0)[0], o)
        for o in every
    }
    fixed = frozen(rows)
    sizes = sum(map(jnp.abs, fixed.values())) + tiny(images)
    product = sum(fixed[o] * lattice.shifted(jnp, test, opposite(o)) for o in every)
    misfit = max_or_nan(jnp.abs(frozen(images[-1]) - product) / sizes)

    found = {}
    asymmetry = jnp.zeros_like(misfit)
    for offset in [centre, *lattice.offsets]:
        back = opposite(offset)
        below = lattice.shifted(jnp, rows[back], back)
        gap = rows[offset].conj() - below
        found[offset] = below + gap / 2
        scale = jnp.maximum(sizes, lattice.shifted(jnp, sizes, back))
        asymmetry = jnp.maximum(asymmetry, max_or_nan(jnp.abs(frozen(gap)) / scale))
    found[centre] = found[centre].real + 0 * misfit  # so that a NaN anywhere shows
    return found, misfit, asymmetry
