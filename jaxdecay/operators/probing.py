"""Reading a stencil's coefficients from the function that multiplies by it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import DTypeLike

from jaxdecay._arrays import lax, vmap, xp
from jaxdecay._core.checks import all_ok, as_count, check_size, require
from jaxdecay._core.kernels import compiled
from jaxdecay._core.numerics import real_dtype, tiny
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.extremes import max_or_nan
from jaxdecay._jax.loops import in_own_program
from jaxdecay._jax.rules import custom_jvp
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._jax.tracing import frozen, host_value, is_traced
from jaxdecay._types import AnyArray, Tree
from jaxdecay.operators.convert import asymmetry_allowed
from jaxdecay.operators.cures import refuse_pytree_operator
from jaxdecay.operators.lattice import Lattice, Offset, forward_offsets, opposite
from jaxdecay.operators.stencil_input import Coefficients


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
    probes = _probes(colours, np.dtype(dtype))
    images_of, captured = _hoisted(multiply, probes)
    images = images_of(captured)
    read = functools.partial(_from_images, lattice=lattice, colours=colours, dtype=probes.dtype)
    found, misfit, asymmetry = read(images)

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

    def fits(slopes: Array) -> Array:
        return read(slopes, pooled=True)[1] <= allowed

    centre = (0,) * len(bare.grid)
    found[centre] = poison(found[centre], ok)
    if captured:
        found[centre] += _zero_while(fits, images_of, captured, 0 * misfit)
    return {o: x for o, x in found.items() if o == centre or is_traced(x) or host_value(x).any()}


def _hoisted(
    multiply: Callable[[Array], Array], probes: Array
) -> tuple[Callable[[list[Array]], Array], list[Array]]:
    """Return the probes' images as a function of the tracers in `multiply`; and those tracers."""
    with standard_numerics():
        program = jax.make_jaxpr(multiply)(jax.ShapeDtypeStruct(probes.shape[1:], probes.dtype))
    jaxpr = program.jaxpr
    constants = [None if is_traced(x) else x for x in program.consts]

    @standard_numerics()
    def images_of(captured: list[Array]) -> Array:
        given = iter(captured)
        merged = [next(given) if x is None else x for x in constants]
        image_of = functools.partial(jax.core.eval_jaxpr, jaxpr, merged)
        return in_own_program(lambda: lax.map(image_of, probes)[0])

    return images_of, [x for x in program.consts if is_traced(x)]


def _zero_while(
    fits: Callable[[Array], Array],
    images_of: Callable[[list[Array]], Array],
    captured: list[Array],
    zero: Array,
) -> Array:
    """Return `zero`, with a NaN derivative in each array where that of the images does not fit.

    A term that is 0 here may reach farther than the rest. Reverse mode never shows the direction
    of a derivative, so each array is tested along one that has no pattern.
    """

    @custom_jvp
    def tied(zero: Array, captured: list[Array]) -> Array:
        return zero

    @functools.partial(tied.defjvp, symbolic_zeros=True)
    @standard_numerics()
    def derivative(primals: tuple[Array, list], tangents: tuple[Any, list]) -> tuple[Array, Array]:
        zero, captured = primals
        moving = [
            k
            for k, change in enumerate(tangents[1])
            if not isinstance(change, SymbolicZero) and jax.typeof(change).dtype.kind in "fc"
        ]

        if not moving:
            return tied(*primals), zero

        def slopes_of(chosen: AnyArray, captured: list[Array]) -> Array:
            def of_moving(varied: dict[int, Array]) -> Array:
                return images_of([varied.get(k, x) for k, x in enumerate(captured)])

            start = {k: xp.asarray(captured[k]) for k in moving}
            directions = {
                k: xp.where(flag, _noise(k + 1, x.shape, x.dtype), xp.zeros_like(x))
                for flag, (k, x) in zip(chosen, start.items(), strict=True)
            }
            return _slope(of_moving, start, directions)

        each = np.eye(len(moving), dtype=bool)
        held = frozen(captured)
        oks = in_own_program(lambda: lax.map(lambda chosen: fits(slopes_of(chosen, held)), each))
        # The same test of the slopes covers the derivatives of higher order.
        higher = _zero_while(
            fits, functools.partial(slopes_of, np.ones(len(moving), bool)), captured, zero
        )
        changes = xp.array([xp.sum(tangents[1][k]).real for k in moving], zero.dtype)
        return tied(*primals), xp.sum(poison(xp.full(oks.shape, higher), oks) * changes)

    return tied(zero, captured)


def _slope(function: Callable[[Tree], Array], start: Tree, direction: Tree) -> Array:
    """Return the directional derivative. A `custom_vjp` has no forward mode, so is pulled twice."""
    if "custom_vjp" not in str(jax.make_jaxpr(function)(start)):
        return jax.jvp(function, (start,), (direction,))[1]
    value, pull = jax.vjp(function, start)
    return jax.vjp(pull, value)[1]((direction,))[0]


def _noise(seed: int, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Return numbers with no pattern, whose parts lie between −1 and 1."""
    real, imag = jax.random.uniform(jax.random.key(seed), (2, *shape), real_dtype(dtype), -1, 1)
    return lax.complex(real, imag) if dtype.kind == "c" else real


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
        refuse_pytree_operator(matvec.__self__)  # type: ignore[attr-defined]
        shape = in_structure().shape  # a lineax operator checks both
        dtype = dtype or in_structure().dtype
    given = jax.ShapeDtypeStruct(shape, dtype or xp.result_type(float), weak_type=dtype is None)
    cure = "For a function of flat vectors, pass lambda u: matvec(u.ravel()).reshape(grid)."
    try:
        with standard_numerics():
            result = jax.eval_shape(lambda u: matvec(u), given)
    except (TypeError, ValueError) as error:
        error.add_note(f"matvec was called on a traced JAX array of shape {shape}. {cure}")
        raise
    if math.prod(shape) != math.prod(grid) or getattr(result, "shape", None) != shape:
        raise ValueError(
            f"matvec must map an array of shape {grid} to another; it maps {shape} to {result}. "
            + cure
        )
    return lambda u: matvec(u.reshape(shape)).reshape(grid), dtype or result.dtype


def _colour_grid(colours: tuple[tuple[int, ...], ...], offset: Offset) -> Array:
    """Return the colour of the point k + offset, at each k."""
    total = xp.zeros((), xp.int32)
    for own, step in zip(colours, offset, strict=True):
        total = total[..., None] * (max(own) + 1) + np.roll(np.array(own, np.int32), -step)
    return total


@compiled("colours", "dtype")
def _probes(colours: tuple[tuple[int, ...], ...], dtype: np.dtype) -> Array:
    """Return the indicator of each colour, and then a test vector with no pattern."""
    grid = _colour_grid(colours, (0,) * len(colours))
    count = math.prod(max(own) + 1 for own in colours)
    combs = vmap(lambda colour: grid == colour)(xp.arange(count)).astype(dtype)
    return xp.concatenate([combs, _noise(0, grid.shape, dtype)[None]])


@compiled("lattice", "colours", "dtype", "pooled")
def _from_images(
    images: Array,
    lattice: Lattice,
    colours: tuple[tuple[int, ...], ...],
    dtype: np.dtype,
    pooled: bool = False,
) -> tuple[Coefficients, Array, Array]:
    """Read the coefficients off the images of the probes, which had this dtype.

    If `pooled`, each row counts as at least average in size. Along a random direction the terms of
    a few rows nearly cancel, and their rounding would pass for a misfit.

    Returns:
        The coefficients of the Hermitian part.
        The largest misfit of the test product, beside the moduli in its row.
        The largest difference between opposite entries, beside the same.
    """
    centre = (0,) * len(lattice.grid)
    every = [centre, *lattice.offsets, *map(opposite, lattice.offsets)]
    # rows[o][k] is A[k, k + o].
    rows = {
        o: lattice.masked(xp.take_along_axis(images, _colour_grid(colours, o)[None], 0)[0], o)
        for o in every
    }
    fixed = frozen(rows)
    test = _noise(0, lattice.grid, dtype)
    sizes = sum(map(xp.abs, fixed.values())) + tiny(images)
    if pooled:
        sizes = xp.maximum(sizes, xp.mean(sizes))
    product = sum(fixed[o] * lattice.shifted(test, opposite(o)) for o in every)
    misfit = max_or_nan(xp.abs(frozen(images[-1]) - product) / sizes)

    found = {}
    asymmetry = xp.zeros_like(misfit)
    for offset in [centre, *lattice.offsets]:
        back = opposite(offset)
        below = lattice.shifted(rows[back], back)
        gap = rows[offset].conj() - below
        found[offset] = below + gap / 2
        scale = xp.maximum(sizes, lattice.shifted(sizes, back))
        asymmetry = xp.maximum(asymmetry, max_or_nan(xp.abs(frozen(gap)) / scale))
    found[centre] = found[centre].real + 0 * misfit  # so that a NaN anywhere shows
    return found, misfit, asymmetry
