"""Running the sums of shifted solves: in double precision on the host, or compiled."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxdecay._arrays import lax, xp
from jaxdecay._core import costs
from jaxdecay._core.kernels import compiled
from jaxdecay._core.numerics import in_precision, norm, real_dtype
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.double import in_double
from jaxdecay._types import AnyArray, Flag, Tree, Values
from jaxdecay.factor.assembly import System
from jaxdecay.factor.interface import Solver
from jaxdecay.factor.projected_solver import ProjectedSolver
from jaxdecay.factor.stored import Stored, StoredSolver
from jaxdecay.factor.superlu import HostSolver
from jaxdecay.factor.traced import footprint, for_factoring
from jaxdecay.factor.traced_solver import TracedSolver
from jaxdecay.operators import Matrix, Operator
from jaxdecay.operators.graph import Graph
from jaxdecay.operators.projection import Projection
from jaxdecay.values.rational import sums
from jaxdecay.values.rational.sums import PartialFractions, Selection, Spectrum
from jaxdecay.values.result import Approximation, BlockResult

BLOCK_ENTRIES = 2**22


def times_block(
    kind: type[Solver],
    system: System,
    parts: list[PartialFractions],
    spectrum: Spectrum,
    v: AnyArray,
    hops: AnyArray | None,
) -> BlockResult:
    """Return f(A) v by a solver of this kind."""
    if not issubclass(kind, HostSolver):
        inputs = *system.in_jax, system.projection, parts, spectrum, v, hops, None
        return (
            _block_in_double(inputs, kind) if system.needs_double else _traced_block(*inputs, kind)
        )
    solver = kind(*system.on_host)
    value, whole, each = _on_host(sums.times_block, solver, parts, spectrum, v, hops)
    dtype = np.result_type(_dtype(system.A, parts), v.dtype)
    lengths = np.hypot.reduce(abs(value), initial=0)
    return BlockResult(*rounded(value, dtype, (whole, lengths), (each, abs(value))))


def block_by_stored(
    A: Matrix,
    shift_error: Array,
    parts: list[PartialFractions],
    spectrum: Spectrum,
    v: AnyArray,
    stored: Stored,
) -> BlockResult:
    """Return f(A) v by the factor that A carries."""
    return _traced_block(A, shift_error, None, parts, spectrum, v, None, stored, StoredSolver)


def selected(
    kind: type[Solver],
    system: System,
    parts: list[PartialFractions],
    spectrum: Spectrum,
    wanted: Selection,
    ok: Flag,
) -> Approximation:
    """Return entries on the pattern, or the trace, from the factors."""
    if issubclass(kind, HostSolver):  # known values have passed `ok`
        wanted = wanted._replace(enough=float(wanted.enough))
        found = _on_host(sums.selected, kind(*system.on_host), parts, spectrum, wanted)
        value, error = map(np.asarray, found)
        if wanted.pairs is None:
            return _as_diagonal(system.A, parts, value, error)
        return Approximation(*rounded(value, _dtype(system.A, parts), (error, np.abs(value))))
    matrix, shift_error = system.in_jax
    may_square = wanted.may_be_indefinite and footprint(matrix, True).seconds < costs.OPTIONAL_GAP
    inputs = matrix, shift_error, parts, spectrum, wanted, ok
    return selected_in_jax(*inputs, None, system.projection, may_square, system.needs_double)


def selected_in_jax(
    A: Matrix,
    shift_error: Array,
    parts: list[PartialFractions],
    spectrum: Spectrum,
    wanted: Selection,
    ok: Flag,
    stored: Stored | None,
    projection: Projection | None = None,
    may_square: bool = False,
    needs_double: bool = False,
) -> Approximation:
    """Return the same by a factorisation in JAX, which may be `stored`."""
    pairs = None if wanted.pairs is None else Graph(A.shape[0], *wanted.pairs)
    inputs = A, shift_error, projection, stored, parts, spectrum, wanted.enough, wanted.null, ok
    if needs_double:
        return _selection_in_double(inputs, pairs, wanted.summed, may_square)
    return _traced_selection(*inputs, pairs, wanted.summed, may_square)


def diagonal_by_columns(
    system: System, parts: list[PartialFractions], spectrum: Spectrum, summed: bool
) -> Approximation:
    """Return the diagonal or the trace from every column, which serves complex poles and gaps."""
    solver = HostSolver(*system.on_host)
    n = system.A.shape[0]
    width = max(BLOCK_ENTRIES // n, 1)
    values = []
    errors = []
    for first in range(0, n, width):
        units = np.eye(n, min(width, n - first), -first)
        block, _, each = _on_host(sums.times_block, solver, parts, spectrum, units)
        values.append(block.diagonal(-first).copy())
        errors.append(each.diagonal(-first).copy())
    value = np.concatenate(values)
    error = np.concatenate(errors)
    if summed:
        total = np.array(math.fsum(value.real) + 1j * math.fsum(value.imag))
        return _as_diagonal(system.A, parts, total, error.sum())
    return _as_diagonal(system.A, parts, value, error.max())


def _as_diagonal(
    A: Operator, parts: list[PartialFractions], value: np.ndarray, error: AnyArray
) -> Approximation:
    dtype = _dtype(A, parts, on_diagonal=True)
    return Approximation(*rounded(value, dtype, (error, np.abs(value).max())))


def _on_host(compute: Callable[..., Tree], solver: Solver, *inputs: object) -> Tree:
    def widened(x: object) -> object:
        if isinstance(x, Array) and x.dtype.kind in "fc":
            return np.asarray(x, np.result_type(x.dtype, float))
        return x

    with np.errstate(all="ignore"):
        return compute(solver, *jax.tree.map(widened, inputs))


def _dtype(A: Operator, parts: list[PartialFractions], on_diagonal: bool = False) -> np.dtype:
    """Poles come in conjugate pairs, so the result is real unless f or A is not."""
    numbers = [(p.multipliers, p.shifts, p.fit and p.fit.like) for p in parts]
    plain = real_dtype(A.dtype) if on_diagonal else A.dtype
    is_complex = any(map(xp.iscomplexobj, jax.tree.leaves(numbers)))
    return np.result_type(plain, np.complex64) if is_complex else plain


def _narrowed(value: AnyArray, dtype: DTypeLike) -> Values:
    return (value if np.dtype(dtype).kind == "c" else value.real).astype(dtype)


def rounded(value: np.ndarray, dtype: np.dtype, *errors: tuple[Values, Values]) -> list[Array]:
    """Round a result from the host to the caller's precision.

    Each error comes with the value's size.
    """
    info = np.finfo(dtype)
    with np.errstate(over="ignore", under="ignore"):
        bounds = [_raised(error, size, value.size, dtype) for error, size in errors]
        value = _narrowed(value, dtype)
        overflow = 0 if np.isfinite(value).all() else np.inf
        return jax.device_put([value, *(np.asarray(b + overflow, info.dtype) for b in bounds)])


def _in_order(projection: Projection | None, position: np.ndarray | None) -> Projection | None:
    """Return the projection for a matrix whose rows have moved to these positions, if they have."""
    if projection is None or position is None:
        return projection
    return projection.reordered(np.argsort(position))


@compiled("kind")
def _traced_block(
    A: Matrix,
    shift_error: Array,
    projection: Projection | None,
    parts: list[PartialFractions],
    spectrum: Spectrum,
    v: AnyArray,
    hops: AnyArray | None,
    stored: Stored | None,
    kind: Any,
) -> BlockResult:
    matrix, position = (A, None) if kind.iterates else for_factoring(A)
    if stored is None:
        solver = kind(matrix, shift_error, projection=_in_order(projection, position))
    else:
        solver = StoredSolver(matrix, shift_error, stored)
    order = slice(None) if position is None else np.argsort(position)
    moved = jax.tree.map(lambda block: block[order], (v, hops))
    value, whole, each = sums.times_block(solver, parts, spectrum, *moved)
    if position is not None:
        value = value[position]
        each = each[position]
    value = _narrowed(value, xp.result_type(_dtype(A, parts), v))
    ok = xp.isfinite(whole) & xp.isfinite(value).all(axis=0)
    return BlockResult(poison(value, ok), poison(whole, ok), poison(each, ok))


@compiled("listed", "summed", "may_square")
def _traced_selection(
    A: Matrix,
    shift_error: Array,
    projection: Projection | None,
    stored: Stored | None,
    parts: list[PartialFractions],
    spectrum: Spectrum,
    enough: float | Array,
    null: Approximation | None,
    ok: Flag,
    listed: Graph | None,
    summed: bool,
    may_square: bool,
) -> Approximation:
    """The pairs are static, as the edges of a graph."""
    matrix, position = for_factoring(A)
    pairs = None if listed is None else (listed.rows, listed.columns)
    if pairs and position is not None:
        pairs = position[pairs[0]], position[pairs[1]]
    if null is not None and pairs is None and position is not None:
        null = jax.tree.map(lambda x: x[np.argsort(position)], null)
    solver: TracedSolver
    if stored is not None:
        solver = StoredSolver(matrix, shift_error, stored)
    elif (projection := _in_order(projection, position)) is None:
        solver = TracedSolver(matrix, shift_error, may_square)
    else:
        solver = ProjectedSolver(matrix, shift_error, projection)
    value, error = sums.selected(
        solver, parts, spectrum, Selection(pairs, summed, enough, null=null)
    )
    if not (summed or pairs or position is None):
        value = value[position]
    value = _narrowed(value, _dtype(A, parts, on_diagonal=pairs is None))
    ok = ok & xp.isfinite(error).all() & xp.isfinite(value).all()
    return Approximation(poison(value, ok), poison(error, ok))


@compiled("kind")
def _block_in_double(inputs: tuple, kind: Any) -> BlockResult:
    def run(inputs: tuple) -> BlockResult:
        value, whole, each = _traced_block(*inputs, kind)  # type: ignore[call-arg]
        return BlockResult(*_in_single(value, (whole, norm(value, 0)), (each, xp.abs(value))))

    return in_double(run, inputs)


@compiled("listed", "summed", "may_square")
def _selection_in_double(
    inputs: tuple, listed: Graph | None, summed: bool, may_square: bool
) -> Approximation:
    def run(inputs: tuple) -> Approximation:
        value, error = _traced_selection(*inputs, listed, summed, may_square)  # type: ignore[call-arg]
        sizes = xp.abs(value) if listed else xp.abs(value).max()
        return Approximation(*_in_single(value, (error, sizes)))

    return in_double(run, inputs)


def _in_single(value: Array, *errors: tuple[Array, Array]) -> list[Array]:
    """Do as `rounded` does, in traced code. A result that overflows is NaN."""
    single = in_precision(value, np.float32)
    bounds = [_raised(*pair, value.size, single.dtype) for pair in lax.stop_gradient(errors)]
    fits = ~xp.isinf(single).any()
    return [poison(x, fits) for x in (single, *(bound.astype(np.float32) for bound in bounds))]


def _raised(error: Values, size: Values, count: int, dtype: np.dtype) -> Values:
    """Return the error of so many numbers of this size, once both are rounded to the dtype."""
    info = np.finfo(dtype)
    lost = float(info.tiny) * count**0.5
    return (error + float(info.eps) * size + lost * (error > 0)) * (1 + 2 * float(info.eps))
