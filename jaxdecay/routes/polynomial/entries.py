"""Single entries of a polynomial of A."""

import math
from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdecay import _costs as costs
from jaxdecay._checks import check_size
from jaxdecay._numerics import eps, in_batches, map_in_batches, with_derivatives_of
from jaxdecay._tracing import compiled, poison
from jaxdecay._types import AnyArray, Flag, Index, Interval, Tol
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import widened
from jaxdecay.operators import Banded, KroneckerSum, Operator, Sparse
from jaxdecay.routes.entry_columns import EntryColumns
from jaxdecay.routes.polynomial.matrix import budget
from jaxdecay.routes.polynomial.recurrence import Rounding, normalised, recurrence, underflow
from jaxdecay.routes.polynomial.series import Series, capacity_for, padded_series
from jaxdecay.routes.polynomial.vectors import product_seconds
from jaxdecay.routes.request import Request
from jaxdecay.routes.result import Approximation, checked
from jaxdecay.routes.route import Route
from jaxdecay.routes.targets import Entries
from jaxdecay.routes.tolerance import MEASURED, UNDROPPED_CUT, to_tolerance

BATCH_ENTRIES, LARGEST_BATCH = 2**20, 32  # in the columns that iterate together, and of them
NO_PATH = 2**30  # hops


def routes(request: Request, target: Entries) -> Iterator[Route]:
    A, tolerance, shared, (plan, side) = request.A, request.tolerance, target.shared, target.fewest
    single = A._factors()[0] if len(A.grid) == 1 else A

    def at_degree(degree: int) -> Approximation:
        f, lo, hi = request.admitted
        # Plain values share one program between degrees: nothing needs a reverse derivative.
        room, steps = (degree, None) if request.may_vary else (capacity_for(degree), degree)
        check_size(_window_size(A, room), "A column", "Raise tol, or use jd.bound.")
        series = padded_series(f, lo, hi, degree, room, shared is None)
        hops = (
            0
            if side == "diagonal" or not request.knows_operands
            else _known_hops(A, plan, tolerance.rtol is not None)
        )

        def summed(series: Series) -> Approximation:
            return _entries(single, lo, hi, shared, series, steps, plan, hops, side, request.ok)

        result = checked(f, summed(series))
        if shared is None or not request.may_vary_matrix:
            return result
        lender = summed(_for_derivatives(f, lo, hi, shared, series)).value
        return result._replace(value=with_derivatives_of(result.value, lender))

    def needed(tol: Tol) -> int:
        f, lo, hi = request.admitted
        return budget.degree_for(f, A, lo, hi, tol, UNDROPPED_CUT)

    def seconds() -> float:
        degree = needed(tolerance.first(lambda: request.size))
        return costs.COMPILE + product_seconds(A, degree, plan.sources[0].size, from_units=True)

    def run() -> Approximation:
        return to_tolerance(lambda tol: at_degree(needed(tol)), tolerance, lambda: request.size)

    if (degree := request.degree) is not None:
        yield Route("polynomials", 0, lambda: at_degree(degree))
    elif request.is_known:
        yield Route("polynomials", costs.COMPILE, run, seconds)


@compiled()
def _for_derivatives(f: Function, lo: Array, hi: Array, shared: Interval, series: Series) -> Series:
    """A shared interval cannot be widened to suit f. If it is narrow, the series must be finer."""
    size = jnp.maximum(jnp.maximum(-shared.lo, shared.hi), 1)
    narrow, degree = shared.hi - shared.lo < size / 16, series.coefficients.size - 1
    return lax.cond(narrow, lambda: padded_series(f, lo, hi, degree, degree, True), lambda: series)


def _known_hops(A: Operator, plan: EntryColumns, needed: bool) -> np.ndarray | int:
    """Hops within the graphs among the factors, if they are `needed` or cheap to find; else 0."""
    if not (needed or plan.sources[0].size <= LARGEST_BATCH):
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
    steps: int | None,
    plan: EntryColumns,
    hops: AnyArray | int,
    side: str,
    ok: Flag,
) -> Approximation:
    start, end = (lo, hi) if shared is None else widened(*shared)
    (B, rounding), coefficients = normalised(A, start, end), series.coefficients
    mismatch = lax.stop_gradient(2 * jnp.maximum(abs(start - lo), abs(end - hi)) / (hi - lo))
    rounding = rounding._replace(mapping=rounding.mapping + MEASURED * mismatch)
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

    def on_window(index: tuple[Index, Index]) -> Array:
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


def _by_doubling(
    multiply: Callable[[Array], Array], v: Array, c: Array, steps: int | Array | None
) -> Array:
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
