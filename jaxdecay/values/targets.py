"""What a verb wants of f(A). Most of it can be read off the product of f(A) with one block."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxdecay._arrays import xp
from jaxdecay._core.checks import MAX_ENTRIES
from jaxdecay._core.kernels import kernel, on_device
from jaxdecay._core.numerics import real_dtype
from jaxdecay._jax.tracing import is_traced
from jaxdecay._types import AnyArray, Flag, Index, Interval, Pairs, Values
from jaxdecay.operators.base import Operator
from jaxdecay.operators.sparse import Sparse
from jaxdecay.values.entry_columns import EntryColumns, planned
from jaxdecay.values.request import Request
from jaxdecay.values.result import Approximation, as_operand, as_rows
from jaxdecay.values.tolerance import DROPPED
from jaxdecay.values.trimming import from_dense

MAX_DENSE = 4096  # rows of a matrix that may be held, or diagonalised, whole
MAX_BLOCK = 2**26  # entries in the columns that `entry` holds at once
NO_PATH = 2**29  # hops, such that a sum of two fits in 32 bits


class Target:
    """A target is what a verb wants. It has the `cure` for a slow call.

    A verb that `accepts_miss` returns its best result even if that misses the tolerance.
    """

    cure = "Raise tol, pass degree=... and read .error, or improve the conditioning."
    accepts_miss = False
    has_fixed_shape = False

    def block(self, request: Request) -> "Block | None":
        """Return the product that holds the target, unless there is none or it is too large."""
        return None


@dataclasses.dataclass
class Block(Target):
    """A block is `finish` of f(A) @ build(), for so many `columns` of at most this `length`.

    The product has an error for each column; a route may give one for each entry if `by_entry`.
    A block of rows is that `of_transpose`. For unit vectors, `hops()` counts each row's distance
    from each of them, up to that of the farthest entry that is wanted. If it `wants_digits`, tiny
    entries should keep theirs, whatever the tolerance.
    """

    build: Callable[[], Array]
    columns: int
    finish: Callable[[Approximation], Approximation]
    length: float | None = 1.0
    by_entry: bool = False
    of_transpose: bool = False
    hops: Callable[[], AnyArray] | None = None
    wants_digits: bool = False

    def block(self, request: Request) -> "Block | None":
        return self if 0 < self.columns * request.A.shape[0] <= MAX_ENTRIES else None


@dataclasses.dataclass
class Columns(Target):
    """This target is f(A)[:, j], for indices of any shape."""

    j: Index
    accepts_miss = True

    def block(self, request: Request) -> Block | None:
        finish = functools.partial(_finished, as_rows, request, self.j[0].shape)
        return Block(lambda: unit_columns(request.A, self.j), self.j[0].size, finish).block(request)


@dataclasses.dataclass
class Multiplied(Target):
    """This target is f(A) @ v. The tolerance refers to a length, that of the longest column."""

    v: Array
    log_length: float | Array
    accepts_miss = True

    def block(self, request: Request) -> Block | None:
        finish = functools.partial(_finished, as_operand, request, self.v.shape)
        count = self.v.size // len(self.v)
        length = None if isinstance(self.log_length, Array) else math.exp(self.log_length)
        return Block(lambda: _as_block(self.v), count, finish, length).block(request)


@dataclasses.dataclass
class HeatColumns(Target):
    """This target is the columns j of e^(−τA) for each τ, with the `intervals` of A's factors."""

    taus: Array
    j: Index
    intervals: list[Interval]
    accepts_miss = True


@dataclasses.dataclass
class Entries(Target):
    """This target is f(A)[rows, columns]. A batch of functions may have one `shared` interval."""

    rows: Index
    columns: Index
    shape: tuple[int, ...]
    shared: Interval | None
    wants_digits: bool = False
    cure = "Raise tol, or ask for entries in fewer columns."

    @functools.cached_property
    def fewest(self) -> tuple[EntryColumns, str]:
        """These are the fewest columns or rows that hold the entries, and which of the two."""
        return planned(self.rows, self.columns, self.shape, True)

    def on_pattern(self, request: Request) -> Pairs | None:
        """Return the flat positions, if they are known and A stores them all."""
        if (
            not request.knows_operands
            or not math.prod(self.shape) > 0
            or request.A.shape[0] > MAX_ENTRIES
        ):
            return None
        rows, columns = (
            [np.broadcast_to(part, self.shape).ravel() for part in index]
            for index in (self.rows, self.columns)
        )
        factors = list(zip(request.A._factors(), rows, columns, strict=True))
        moves = np.sum([i != j for _, i, j in factors], axis=0)
        if (moves > 1).any() or not all(factor._stores(i, j).all() for factor, i, j in factors):
            return None
        flat = (np.ravel_multi_index(tuple(index), request.A.grid) for index in (rows, columns))
        return next(flat), next(flat)

    def shaped(self, flat: Approximation) -> Approximation:
        """Return the result in its shape, from one with an entry for each of those positions."""
        return _reshaped(flat, shape=self.shape)

    def block(self, request: Request) -> Block | None:
        A = request.A
        chosen, side = self.fewest
        of_transpose = side == "rows" and not A._is_hermitian
        if side == "rows" and A.dtype.kind == "c" and A._is_hermitian:  # a row is not a column
            chosen = planned(self.rows, self.columns, self.shape, False)[0]
        count = chosen.sources[0].size
        if not 0 < count * A.shape[0] <= MAX_BLOCK:
            return None

        def finish(block: Approximation) -> Approximation:
            return Approximation(*_picked(block, chosen, request.ok, grid=A.grid))

        build = functools.partial(unit_columns, A, chosen.sources)
        hops = functools.partial(_hops, A, chosen)
        return Block(build, count, finish, 1.0, True, of_transpose, hops, self.wants_digits)


class Sampling(NamedTuple):
    """These are the caller's keywords for sampling. The `keys` are a vector."""

    keys: Array
    probes: int | None
    failure: float | Array


@dataclasses.dataclass
class Diagonal(Target):
    """This target is the diagonal of f(A), or if it is `summed` the trace.

    For a fit on the range alone, `null` is the diagonal of the projection on the null space.
    """

    summed: bool
    null: Approximation | None = None
    sampling: Sampling | None = None

    def __post_init__(self) -> None:
        key = "" if self.sampling else "key=jax.random.key(0), with rtol=1e-3 or with "
        self.cure = (
            f"Raise tol, or sample: pass {key}probes=40. Or pass degree=... and read .error."
        )


@dataclasses.dataclass
class Truncated(Target):
    """This target is a sparse f(A), with its error in the `norm` "2" or "max".

    It reaches out to `radius`, if that is given.
    """

    norm: str
    radius: tuple[int, ...] | None

    def __post_init__(self) -> None:
        self.has_fixed_shape = self.radius is not None
        looser = "Raise tol" if self.norm == "max" else 'Raise tol, pass norm="max"'
        self.cure = f"{looser}, or compute only the columns that you need, by jd.column."

    def block(self, request: Request) -> Block | None:
        n = request.A.shape[0]
        dtype = real_dtype(request.A.dtype)
        if not request.is_plain or n > MAX_DENSE:
            return None
        # The columns' errors add up to a Frobenius norm, and leave most of `tol` for trimming.
        spread = (n**0.5 if self.norm == "2" else 1) / DROPPED
        finish = functools.partial(from_dense, request, self.norm)
        return Block(lambda: on_device(np.eye(n, dtype=dtype)), n, finish, spread)


def unit_columns(A: Operator, j: Index) -> Array:
    """Return the columns j of the identity, of shape `(n, j[0].size)`."""
    return _unit_columns(j, grid=A.grid, dtype=real_dtype(A.dtype))


@kernel("grid", "dtype")
def _unit_columns(j: Index, grid: tuple[int, ...], dtype: DTypeLike) -> Array:
    flat = xp.ravel_multi_index(tuple(xp.ravel(part) for part in j), grid, mode="clip")
    return (xp.arange(math.prod(grid), dtype=flat.dtype)[:, None] == flat[None]).astype(dtype)


def _hops(A: Operator, plan: EntryColumns) -> AnyArray:
    """A graph would need a search in traced code for traced indices, so there it counts none."""
    steps = []
    for factor, sources in zip(A._factors(), plan.sources, strict=True):
        rows = np.arange(factor.shape[0], dtype=np.int32)[:, None]
        if isinstance(factor, Sparse) and is_traced(sources):
            steps.append(np.zeros_like(rows))
        else:
            steps.append(factor._offsets(rows, sources[None]))
    strides = tuple(factor._stride for factor in A._factors())
    return _added_hops(steps, plan.targets, strides=strides)


@kernel("strides")
def _added_hops(offsets: list[Values], targets: Index, strides: tuple[int, ...]) -> Array:
    """The offset −1, where no path leads, counts as very far."""
    grid = tuple(len(each) for each in offsets)
    total = xp.zeros((1, len(targets[0])), np.int32)
    for each, stride in zip(offsets, strides, strict=True):
        steps = xp.where(each < 0, NO_PATH, -(-each // stride))
        total = xp.minimum(total[:, None] + steps, NO_PATH).reshape(-1, total.shape[1])
    wanted = xp.take_along_axis(total, xp.ravel_multi_index(targets, grid, mode="clip").T, axis=0)
    return xp.minimum(total, wanted.max(axis=0))


@kernel()
def _as_block(v: Array) -> Array:
    return v.reshape(len(v), -1)


@kernel("shape")
def _reshaped(flat: Approximation, shape: tuple[int, ...]) -> Approximation:
    return Approximation(*(x.reshape(shape) for x in flat))


def _finished(
    reshape: Callable[..., Approximation],
    request: Request,
    shape: tuple[int, ...],
    block: Approximation,
) -> Approximation:
    return reshape(block, request.ok, shape=shape)


@kernel("grid")
def _picked(
    block: Approximation, plan: EntryColumns, ok: Flag, grid: tuple[int, ...]
) -> tuple[Array, Array]:
    at = (
        xp.ravel_multi_index(plan.targets, grid, mode="clip"),
        xp.arange(len(plan.targets[0]))[:, None],
    )
    value, error = (xp.broadcast_to(x, block.value.shape)[at].ravel()[plan.places] for x in block)
    factor = xp.where(ok, 1, xp.nan).astype(error.dtype)
    return value * factor, error * factor
