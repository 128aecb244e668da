"""Evaluating a costly bound once for each distinct distance, and only where it is wanted."""

from collections.abc import Callable

import jax
from jax import Array

from jaxdecay._arrays import checkpoint, lax, vmap, xp
from jaxdecay._jax.batching import in_batches
from jaxdecay._types import Tree

FEW = 256  # so few entries are evaluated as they come
SMALLEST_BATCH = 256  # each batch is some twenty launches on a GPU
LARGEST_BATCH = 8192  # each entry takes a few hundred nodes, so this bounds the memory
BATCHES = 64


def where_wanted(
    log_bound: Callable[[Tree], Array],
    inputs: Tree,
    wanted: Array,
    floor: Array | float | None = None,
) -> Array:
    """`log_bound` over the leading axis, in batches; +inf in a batch with nothing wanted.

    With a `floor`, the inputs must be increasing distances. A bound for one distance holds for
    all greater ones, so once it is under the floor it stands for the rest.
    """
    count = wanted.size
    batch = min(max(count // BATCHES, SMALLEST_BATCH), LARGEST_BATCH)
    if count <= FEW:
        return vmap(log_bound)(inputs)
    evaluate = jax.jit(vmap(log_bound))  # traced once, for its shape and for the loop
    batches = in_batches((inputs, wanted), batch)
    result = jax.eval_shape(evaluate, jax.tree.map(lambda x: x[0], batches[0]))

    def step(last: Array, part: tuple[Tree, Array]) -> tuple[Array, Array]:
        done = False if floor is None else last <= floor
        skipped = xp.full(result.shape, xp.where(done, last, xp.inf), result.dtype)
        values = lax.cond(part[1].any() & ~xp.asarray(done), evaluate, lambda _: skipped, part[0])
        return lax.stop_gradient(values[-1]), values

    start = xp.full((), xp.inf, result.dtype)
    return lax.scan(checkpoint(step), start, batches)[1].ravel()[:count]


def table_up_to(
    log_bound: Callable[[Array], Array], span: int, largest: Array, floor: Array | float | None
) -> Array:
    """`log_bound` at the distances 0 … span − 1, of which none past `largest` is wanted."""
    distances = xp.arange(span, dtype=xp.int32)
    return where_wanted(log_bound, distances, distances <= largest, floor)


def per_distance(
    log_bound: Callable[[Array], Array],
    distances: Array,
    span: int | None,
    floor: Array | float | None,
) -> Array:
    """`log_bound` at each of `distances`, of any shape, which are below `span` if it is given."""
    flat = distances.ravel()
    if span is not None and flat.size >= span:
        return table_up_to(log_bound, span, flat.max(), floor)[distances]
    return per_row(lambda row: log_bound(row[0]), flat[:, None], floor).reshape(distances.shape)


def per_row(
    log_bound: Callable[[Array], Array], rows: Array, floor: Array | float | None = None
) -> Array:
    """`log_bound` of each row of integers, evaluated once for each distinct row."""
    count = rows.shape[0]
    if count <= FEW:
        return vmap(log_bound)(rows)
    distinct, which = xp.unique(rows, axis=0, size=count, fill_value=0, return_inverse=True)
    wanted = xp.arange(count) <= which.max()
    distinct = xp.where(wanted[:, None], distinct, distinct[which.max()])
    return where_wanted(log_bound, distinct, wanted, floor)[which.ravel()]
