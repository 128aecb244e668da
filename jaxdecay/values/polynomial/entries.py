"""Single entries of a polynomial of A."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, on_host, xp
from jaxdecay._core.checks import check_size
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps
from jaxdecay._jax.batching import in_batches, map_in_batches
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.loops import BLOCK_STEPS, bounded_loop
from jaxdecay._types import AnyArray, Flag, Index, Interval, Tol
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import admit, widened
from jaxdecay.functions.exponential import as_real_exponential
from jaxdecay.operators import Banded, KroneckerSum, Operator, Sparse
from jaxdecay.values.entry_columns import EntryColumns
from jaxdecay.values.polynomial.degrees import Approximand
from jaxdecay.values.polynomial.margins import admitted_with_margins, with_margins
from jaxdecay.values.polynomial.planner import Job, Planner
from jaxdecay.values.polynomial.recurrence import doubling, recurrence
from jaxdecay.values.polynomial.rounding import errors_by_distance, normalised, underflow
from jaxdecay.values.polynomial.scheme import Expansion, Scheme, Switch
from jaxdecay.values.polynomial.series import CAPACITIES, Series
from jaxdecay.values.polynomial.timing import host_seconds, prefers_block, product_seconds
from jaxdecay.values.request import Request
from jaxdecay.values.result import Approximation, checked
from jaxdecay.values.route import Route
from jaxdecay.values.targets import Entries
from jaxdecay.values.tolerance import MEASURED, UNDROPPED_CUT

BATCH_ENTRIES, LARGEST_BATCH = 2**20, 32  # in the columns that iterate together, and of them
MAX_WINDOW = 2**26  # rows; a traced degree stays low enough for this
NO_PATH = 2**30  # hops


def routes(request: Request, target: Entries) -> Iterator[Route]:
    A = request.A
    plan, side = target.fewest
    single = (A._factors()[0] if len(A.grid) == 1 else A)._bare()
    admitted = functools.cache(lambda: _admitted(request, target.shared))

    def run(scheme: Scheme, _: Tol) -> Approximation:
        f, lo, hi, shared = admitted()
        check_size(_window_size(A, scheme.capacity), "A column", "Raise tol, or use jd.bound.")
        if shared is not None and not scheme.is_adaptive:  # a batch gets the cheap coefficients
            scheme = dataclasses.replace(scheme, relative=Switch(False))
        searches = side != "diagonal" and request.knows_operands
        hops = _known_hops(A, plan, request.tolerance.rtol is not None) if searches else 0
        expansion = scheme.expansion(f, lo, hi)
        return checked(f, _entries(single, expansion, shared, scheme, plan, hops, side, request.ok))

    job = Job(
        run,
        lambda degree: product_seconds(A, degree, plan.sources[0].size, from_units=True),
        UNDROPPED_CUT,
        lambda: Approximand(*admitted()[:3]),
        by_entry=True,
        host_seconds=lambda degree: host_seconds(A, degree, plan.sources[0].size, True),
    )
    most = request.max_degree
    while most > CAPACITIES[0] and _window_size(A, most) > max(MAX_WINDOW, _window_size(A, 0)):
        most //= 2
    yield Planner(request, job, most).route()


def _admitted(
    request: Request, shared: Interval | None
) -> tuple[Function, Array, Array, Interval | None]:
    """Return f, its interval, and the one that a batch shares; with any margins that they need."""
    f, lo, hi = request.admitted
    if as_real_exponential(f) or not (request.differentiated and request.may_vary_matrix):
        return f, lo, hi, shared
    if shared is not None:
        (shared,) = with_margins(f, (lo, hi), [shared], request.degree, shared=True)
        return *admit(f, *shared), shared
    if request.degree is None and not request.is_known:
        return *admitted_with_margins(request), None
    return f, lo, hi, None


def _known_hops(A: Operator, plan: EntryColumns, needed: bool) -> np.ndarray | int:
    """Return the hops within the factors that are graphs; 0 unless `needed`, or cheap to find."""
    if not (needed or plan.sources[0].size <= LARGEST_BATCH):
        return 0
    hops = np.zeros(plan.targets[0].shape, np.int32)
    apart = False
    for factor, sources, targets in zip(A._factors(), *plan[:2], strict=True):
        if isinstance(factor, Sparse):
            offsets = factor._offsets(targets, sources[:, None])
            hops = hops + offsets
            apart = apart | (offsets < 0)
    return np.where(apart, NO_PATH, hops)


def _window_size(A: Operator, degree: int) -> int:
    return math.prod(
        min((2 * degree + 1) * m.bandwidth + 1, n) if isinstance(m, Banded) else n
        for m, n in zip(A._factors(), A.grid, strict=True)
    )


def _host_seconds(
    A: Operator, expansion: object, shared: object, scheme: Scheme, plan: EntryColumns, *_: object
) -> float:
    return host_seconds(A, scheme.known_degree, plan.sources[0].size, True)


@kernel("side", seconds=_host_seconds)
def _entries(
    A: Operator,
    expansion: Expansion,
    shared: Interval | None,
    scheme: Scheme,
    plan: EntryColumns,
    hops: AnyArray | int,
    side: str,
    ok: Flag,
) -> Approximation:
    _, lo, hi, series = expansion
    return scheme.at_least_capacity(
        lambda capacity: _from_series(
            A, lo, hi, shared, series.cut(capacity), scheme, plan, hops, side, ok
        ),
        A,
    )


def _from_series(
    A: Operator,
    lo: Array,
    hi: Array,
    shared: Interval | None,
    series: Series,
    scheme: Scheme,
    plan: EntryColumns,
    hops: AnyArray | int,
    side: str,
    ok: Flag,
) -> Approximation:
    start, end = (lo, hi) if shared is None else widened(*shared)
    B, rounding = normalised(A, start, end)
    coefficients = series.coefficients
    horizon = rounding.horizon  # of the shared interval, so that a batch still shares its products
    mismatch = lax.stop_gradient(2 * xp.maximum(abs(start - lo), abs(end - hi)) / (hi - lo))
    rounding = rounding._replace(mapping=rounding.mapping + MEASURED * mismatch)
    degree = coefficients.size - 1
    count = plan.sources[0].size
    in_blocks = isinstance(B, Sparse) or (on_host() and count > 1 and prefers_block(B, degree))
    size = A.shape[0] if in_blocks else _window_size(A, degree)

    def from_columns(B: Operator, sources: Array, targets: Array) -> Array:
        """Return the entries for flat sources of shape (k,) and targets of shape (k, length)."""
        v = (xp.arange(B.shape[0])[:, None] == sources).astype(B.dtype)
        v = v[:, 0] if sources.size == 1 else v  # an axis of length 1 defeats XLA's vectoriser
        if side == "diagonal":
            return _by_doubling(B._product(), v, coefficients, scheme.degree, horizon).reshape(
                -1, 1
            )

        def keep(term: Array) -> Array:
            picked = term.reshape(len(v), -1)[targets, xp.arange(sources.size)[:, None]]
            return picked.conj() if side == "rows" else picked

        options = keep, scheme.degree, horizon, scheme.tiny_entries.flag
        return recurrence(B._product(), v, coefficients[None], *options)[0]

    def on_window(index: tuple[Index, Index]) -> Array:
        factors, starts = zip(
            *(m._window(j, degree) for m, j in zip(B._factors(), index[0], strict=True)),
            strict=True,
        )
        window = B._with(factors=factors) if isinstance(B, KroneckerSum) else factors[0]
        sources, targets = (
            xp.ravel_multi_index(
                [p - s for p, s in zip(parts, starts, strict=True)], window.grid, mode="clip"
            )
            for parts in index
        )
        return from_columns(window, sources[None], targets[None])[0]

    batch = int(np.clip(BATCH_ENTRIES // size, 1, count if on_host() else LARGEST_BATCH))
    if count == 0:
        values = xp.zeros((0, 1), xp.result_type(B.dtype, coefficients))
    elif in_blocks:
        flat = [xp.ravel_multi_index(index, A.grid, mode="clip") for index in plan[:2]]
        blocks = in_batches(flat, batch)
        values = lax.map(lambda block: from_columns(B, *block), blocks)
        values = values.reshape(-1, values.shape[-1])[:count]
    else:
        values = map_in_batches(on_window, plan[:2], batch)

    hops = xp.broadcast_to(hops, plan.targets[0].shape)
    for factor, sources, targets in zip(A._factors(), *plan[:2], strict=True):
        if isinstance(factor, Banded):
            offsets = factor._offsets(targets, sources[:, None])
            hops = xp.where(
                (offsets < 0) | (hops == NO_PATH), NO_PATH, hops - (-offsets // factor._stride)
            )
    in_terms = rounding.in_terms(degree)
    if side == "diagonal":  # each term is twice an inner product, summed in two stages
        summing = eps(lo) * (2.2 * math.isqrt(size) + 8)
        in_terms = (2 * in_terms + summing) * (1 + in_terms) ** 2
    by_distance = errors_by_distance(series, in_terms) + underflow(series, size)
    errors = by_distance[xp.minimum(hops, degree + 1)]
    values = xp.where(hops > degree, 0, values).ravel()[plan.places]
    errors = (errors * (hops < NO_PATH)).ravel()[plan.places]
    ok = ok & ~xp.isnan(errors)
    return Approximation(poison(values, ok), poison(errors, ok))


def _by_doubling(
    multiply: Callable[[Array], Array],
    v: Array,
    c: Array,
    steps: int | Array | None,
    horizon: Array,
) -> Array:
    """Return Σ c_k ⟨v, T_k(B) v⟩ for unit vectors, in half the products.

    That is by T_(j+k) = 2 T_j T_k − T_(j−k).
    """
    root = math.isqrt(len(v) - 1) + 1
    side = min(range(-(-2 * root // 3), root + 1), key=lambda k: -len(v) % k)  # to pad least

    def inner(x: Array, y: Array) -> Array:  # in two stages, which bounds its rounding
        padding = [(0, -len(v) % side)] + [(0, 0)] * (v.ndim - 1)
        x, y = (xp.pad(z, padding).reshape(-1, side, *v.shape[1:]) for z in (x, y))
        sums = xp.vecdot(x, y, axis=1)
        return lax.optimization_barrier(sums.real).sum(axis=0)

    def step(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        previous, current, total = state
        following = doubling(k + 2, horizon, v) * multiply(current) - previous
        even = 2 * inner(current, current) - 1
        odd = 2 * inner(current, following) - mean
        return current, following, total + c[2 * k + 2] * even + c[2 * k + 3] * odd

    first = multiply(v)
    pairs = (c.size - 1) // 2
    mean = inner(v, first)
    c = xp.pad(c, (0, 2 * BLOCK_STEPS + 2))
    start: tuple[Array, ...] = (v, first, c[0] + c[1] * mean)
    total = bounded_loop(step, pairs if steps is None else steps // 2, pairs, start)[2]
    return total.astype(xp.result_type(v, c))
