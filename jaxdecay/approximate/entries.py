"""Single entries of f(A)."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdecay._boundary import public
from jaxdecay._checks import Flag, as_degree, as_entries, check_size
from jaxdecay._numerics import eps, in_batches, map_in_batches
from jaxdecay._tracing import both, compiled, frozen, hosted, is_traced, poison
from jaxdecay.approximate import budget
from jaxdecay.approximate.entry_plan import Plan, planned
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import widened
from jaxdecay.krylov import Approximation, eigenvectors
from jaxdecay.krylov.chebyshev import Rounding, normalised, recurrence, underflow
from jaxdecay.krylov.columns import unit_columns
from jaxdecay.krylov.degrees import traced_degree_error
from jaxdecay.krylov.requests import checked, product_seconds
from jaxdecay.krylov.routes import COMPILE_SECONDS, Route, cheapest
from jaxdecay.krylov.series import Series, capacity_for, padded_series
from jaxdecay.krylov.solves import Solves
from jaxdecay.krylov.task import Task
from jaxdecay.krylov.tolerance import Goal, to_tolerance
from jaxdecay.operators import Banded, Interval, KroneckerSum, Operator, Sparse, as_operator
from jaxdecay.operators.claims import Claim

BATCH_ENTRIES, LARGEST_BATCH = 2**20, 32  # in the columns that iterate together, and of them
MAX_BLOCK = 2**26  # entries in the columns of a route that holds them all at once
NO_PATH = 2**30  # hops


@public
def entry(
    f: Function,
    A: Any,
    i: Any,
    j: Any,
    *,
    tol: Any = None,
    rtol: Any = None,
    degree: int | None = None,
) -> Approximation:
    """The values f(A)[i, j], in the shape to which `i` and `j` broadcast, each with its `.error`.

    Indices are as in `bound`. `rtol` is relative to each entry. Under `jit` or `vmap`, a
    polynomial needs `degree`; a `vmap` over functions then shares the products with A.

    >>> T = jd.Banded.toeplitz([4.0, -1.0], n=200)
    >>> print(f"{jd.entry(fn.exp(-4.0), T, 66, 126, rtol=1e-9).value:.8e}")
    2.33553616e-53
    """
    A = as_operator(A)
    rows, columns, shape, in_range = as_entries(i, j, A.grid)
    # An admitted interval depends on f, so a batch of functions would not share the products.
    shared = None
    if degree is not None and is_traced(frozen(f)):
        shared, whole = frozen(A)._checked_apart()
        A, in_range = A._carrying(spectrum=Claim(shared)), both(in_range, whole)
    task = Task(f, A, Goal(tol, rtol, np.abs), (rows, columns))
    ok, (plan, side) = both(task.ok, in_range), planned(rows, columns, shape, True)
    single = A._factors()[0] if len(A.grid) == 1 else A

    def at_degree(degree: int) -> Approximation:
        f, lo, hi = task.admitted
        # Plain values share one program between degrees: nothing needs a reverse derivative.
        room, steps = (degree, None) if is_traced(f, A) else (capacity_for(degree), degree)
        check_size(_window_size(A, room), "A column", "Raise tol, or use jd.bound.")
        series = padded_series(f, lo, hi, degree, room, shared is None or is_traced(A))
        hops = 0 if side == "diagonal" else _known_hops(A, plan, rtol is not None)
        return checked(f, _entries(single, lo, hi, shared, series, steps, plan, hops, side, ok))

    if degree is not None:
        return at_degree(as_degree(degree))

    def needed(tol: Any) -> int:
        f, lo, hi = task.admitted
        return budget.degree_for(f, A, lo, hi, tol, budget.UNDROPPED_CUT)

    def seconds() -> float:
        degree = needed(task.goal.first(lambda: task.size))
        return COMPILE_SECONDS + product_seconds(A, degree, plan.sources[0].size, from_units=True)

    def by_polynomial() -> Approximation:
        return to_tolerance(lambda tol: at_degree(needed(tol)), task.goal, lambda: task.size)

    routes = [Route("polynomials", COMPILE_SECONDS, by_polynomial, seconds)] * task.is_known
    symmetric = side != "rows" or A.dtype.kind != "c"  # else a row is not a column
    routes += _block_routes(
        task, plan if symmetric else planned(rows, columns, shape, False)[0], ok
    )
    if not routes:
        raise traced_degree_error()
    return cheapest(routes, "Raise tol, or ask for entries in fewer columns.", task.goal.is_default)


def _block_routes(task: Task, plan: Plan, ok: Flag) -> Iterator[Route]:
    """By shifted solves and by eigenvectors, which give whole columns."""
    count = plan.sources[0].size
    if not 0 < count * task.A.shape[0] <= MAX_BLOCK:
        return

    def finish(block: Approximation) -> Approximation:
        return Approximation(*_picked(block, plan, ok, grid=task.A.grid))

    units = functools.partial(unit_columns, task.A, plan.sources)
    yield from Solves(task).for_entries(units, count, finish)
    yield from eigenvectors.for_block(task, units, count, finish)


@hosted("grid")
def _picked(xp: Any, block: Approximation, plan: Plan, ok: Any, grid: tuple[int, ...]) -> Any:
    at = (
        xp.ravel_multi_index(plan.targets, grid, mode="clip"),
        xp.arange(len(plan.targets[0]))[:, None],
    )
    value, error = (xp.broadcast_to(x, block.value.shape)[at].ravel()[plan.places] for x in block)
    factor = xp.where(ok, 1, xp.nan).astype(error.dtype)
    return value * factor, error * factor


def _known_hops(A: Operator, plan: Plan, needed: bool) -> Any:
    """Hops within the graphs among the factors, if they are `needed` or cheap to find; else 0."""
    if is_traced(plan) or not (needed or plan.sources[0].size <= LARGEST_BATCH):
        return 0
    hops, apart = np.zeros(plan.targets[0].shape, np.int32), False
    for factor, sources, targets in zip(A._factors(), *plan[:2], strict=True):
        if isinstance(factor, Sparse):
            offsets = factor._offsets(targets, sources[:, None])
            hops, apart = hops + offsets, apart | (offsets < 0)
    return np.where(apart, NO_PATH, hops)


def _window_size(A: Operator, degree: int) -> int:
    return math.prod(
        min((2 * degree + 1) * m.bandwidth + 1, n) if isinstance(m, Banded) else n
        for m, n in zip(A._factors(), A.grid, strict=True)
    )


@compiled("side")
def _entries(
    A: Operator,
    lo: Array,
    hi: Array,
    shared: Interval | None,
    series: Series,
    steps: Any,
    plan: Plan,
    hops: Any,
    side: str,
    ok: Flag,
) -> Approximation:
    start, end = (lo, hi) if shared is None else widened(*shared)
    (B, rounding), coefficients = normalised(A, start, end), series.coefficients
    mismatch = lax.stop_gradient(2 * jnp.maximum(abs(start - lo), abs(end - hi)) / (hi - lo))
    rounding = rounding._replace(mapping=rounding.mapping + budget.MEASURED * mismatch)
    degree = coefficients.size - 1
    size = _window_size(A, degree)

    def from_columns(B: Operator, sources: Array, targets: Array) -> Array:
        """For flat sources of shape (k,) and targets of shape (k, length)."""
        v = (jnp.arange(B.shape[0])[:, None] == sources).astype(B.dtype)
        v = v[:, 0] if sources.size == 1 else v  # an axis of length 1 defeats XLA's vectoriser
        if side == "diagonal":
            return _by_doubling(B._product(), v, coefficients, steps).reshape(-1, 1)

        def keep(term: Array) -> Array:
            picked = term.reshape(len(v), -1)[targets, jnp.arange(sources.size)[:, None]]
            return picked.conj() if side == "rows" else picked

        return recurrence(B._product(), v, coefficients[None], keep, steps)[0]

    def on_window(index: Any) -> Array:
        factors, starts = zip(
            *(m._window(j, degree) for m, j in zip(B._factors(), index[0], strict=True)),
            strict=True,
        )
        window = B._with(factors=factors) if isinstance(B, KroneckerSum) else factors[0]
        sources, targets = (
            jnp.ravel_multi_index(
                [p - s for p, s in zip(parts, starts, strict=True)], window.grid, mode="clip"
            )
            for parts in index
        )
        return from_columns(window, sources[None], targets[None])[0]

    count, batch = plan.sources[0].size, int(np.clip(BATCH_ENTRIES // size, 1, LARGEST_BATCH))
    if count == 0:
        values = jnp.zeros((0, 1), jnp.result_type(B.dtype, coefficients))
    elif isinstance(B, Sparse):
        blocks = in_batches((plan.sources[0], plan.targets[0]), batch)
        values = lax.map(lambda block: from_columns(B, *block), blocks)
        values = values.reshape(-1, values.shape[-1])[:count]
    else:
        values = map_in_batches(on_window, plan[:2], batch)

    hops = jnp.broadcast_to(hops, plan.targets[0].shape)
    for factor, sources, targets in zip(A._factors(), *plan[:2], strict=True):
        if isinstance(factor, Banded):
            offsets = factor._offsets(targets, sources[:, None])
            hops = jnp.where(
                (offsets < 0) | (hops == NO_PATH), NO_PATH, hops - (-offsets // factor._stride)
            )
    summing = 2 * (2.2 * math.isqrt(size) + 8) if side == "diagonal" else None
    errors = _errors(series, rounding, summing)[jnp.minimum(hops, degree + 1)] + underflow(
        series, size
    )
    values = jnp.where(hops > degree, 0, values).ravel()[plan.places]
    errors = (errors * (hops < NO_PATH)).ravel()[plan.places]
    ok = ok & ~jnp.isnan(errors)
    return Approximation(poison(values, ok), poison(errors, ok))


def _by_doubling(multiply: Callable[[Array], Array], v: Array, c: Array, steps: Any) -> Array:
    """Σ c_k ⟨v, T_k(B) v⟩ for unit vectors, in half the products: T_(j+k) = 2 T_j T_k − T_(j−k)."""
    root = math.isqrt(len(v) - 1) + 1
    side = min(range(-(-2 * root // 3), root + 1), key=lambda k: -len(v) % k)  # to pad least

    def inner(x: Array, y: Array) -> Array:  # in two stages, which bounds its rounding
        padding = [(0, -len(v) % side)] + [(0, 0)] * (v.ndim - 1)
        x, y = (jnp.pad(z, padding).reshape(-1, side, *v.shape[1:]) for z in (x, y))
        sums = jnp.vecdot(x, y, axis=1)
        return lax.optimization_barrier(sums.real).sum(axis=0)

    def step(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        previous, current, total = state
        following = 2 * multiply(current) - previous
        even, odd = 2 * inner(current, current) - 1, 2 * inner(current, following) - mean
        return current, following, total + c[2 * k] * even + c[2 * k + 1] * odd

    first, pairs = multiply(v), (c.size + 1) // 2
    mean, c = inner(v, first), jnp.pad(c, (0, 2))
    start = v, first, c[0] + c[1] * mean
    if steps is None:
        return lax.fori_loop(1, pairs, step, start, unroll=2)[2].astype(jnp.result_type(v, c))
    return lax.fori_loop(1, steps // 2 + 1, step, start)[2].astype(jnp.result_type(v, c))


def _errors(series: Series, rounding: Rounding, summing: float | None) -> Array:
    """The error of an entry at each number of hops, which the earlier terms do not reach.

    `summing` is the rounding of a doubled inner product, in units; None if there is none.
    """
    sizes = jnp.abs(lax.stop_gradient(series.coefficients))
    moments, unit = rounding.in_terms(sizes.size - 1), eps(sizes) / 2
    if summing is not None:
        moments = (2 * moments + unit * summing) * (1 + moments) ** 2
    adding = unit * (2 + jnp.sum(sizes > 0)) * (1 + jnp.iscomplexobj(series.coefficients))
    terms = series.noise + sizes * (moments + adding * (1 + moments))
    return series.tail + jnp.pad(lax.cumsum(terms, reverse=True), (0, 1))
