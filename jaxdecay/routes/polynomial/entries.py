"""Single entries of a polynomial of A."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdecay import _costs as costs
from jaxdecay._checks import check_size
from jaxdecay._loops import BLOCK_STEPS, bounded_loop
from jaxdecay._numerics import eps, in_batches, map_in_batches
from jaxdecay._tracing import compiled, poison
from jaxdecay._types import AnyArray, Flag, Index, Interval, Tol, Values
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import admit, widened
from jaxdecay.functions.exponential import as_real_exponential
from jaxdecay.operators import Banded, KroneckerSum, Operator, Sparse
from jaxdecay.routes.entry_columns import EntryColumns
from jaxdecay.routes.polynomial.degrees import needed_degree, shared_degree
from jaxdecay.routes.polynomial.iterate import Expansion, Scheme
from jaxdecay.routes.polynomial.margins import with_margins, with_room
from jaxdecay.routes.polynomial.matrix import budget
from jaxdecay.routes.polynomial.recurrence import (
    Rounding,
    doubling,
    normalised,
    recurrence,
    underflow,
)
from jaxdecay.routes.polynomial.series import ROOMS, Series, series_seconds
from jaxdecay.routes.polynomial.traced import TracedPolynomial
from jaxdecay.routes.polynomial.vectors import product_seconds
from jaxdecay.routes.request import Request
from jaxdecay.routes.result import Approximation, checked
from jaxdecay.routes.route import Route
from jaxdecay.routes.targets import Entries
from jaxdecay.routes.tolerance import MEASURED, UNDROPPED_CUT, to_tolerance

BATCH_ENTRIES, LARGEST_BATCH = 2**20, 32  # in the columns that iterate together, and of them
MAX_WINDOW = 2**26  # rows; a traced degree stays low enough for this
NO_PATH = 2**30  # hops


def routes(request: Request, target: Entries) -> Iterator[Route]:
    A, tolerance, (plan, side) = request.A, request.tolerance, target.fewest
    single = (A._factors()[0] if len(A.grid) == 1 else A)._bare()
    traced = request.degree is None and not request.is_known
    admitted = functools.cache(lambda: _admitted(request, target.shared, traced))

    def run(scheme: Scheme) -> Approximation:
        f, lo, hi, shared = admitted()
        check_size(_window_size(A, scheme.degree), "A column", "Raise tol, or use jd.bound.")
        searches = side != "diagonal" and request.knows_operands
        hops = _known_hops(A, plan, tolerance.rtol is not None) if searches else 0
        expansion = scheme.expansion(f, lo, hi)
        return checked(f, _entries(single, expansion, shared, scheme, plan, hops, side, request.ok))

    def at_degree(degree: int) -> Approximation:
        scheme = Scheme.of("chebyshev", degree, reusable=not request.may_vary)
        return run(dataclasses.replace(scheme, relative=target.shared is None))

    def degree_for(tol: Tol) -> int:
        f, lo, hi, _ = admitted()
        least = budget.degree_for(f, A, lo, hi, tol, UNDROPPED_CUT)
        return shared_degree(least, request.differentiated)

    def seconds(degree: Values) -> Values:
        products = product_seconds(A, degree, plan.sources[0].size, from_units=True)
        return series_seconds(admitted()[0], degree) + products

    if (degree := request.degree) is not None:
        yield Route("polynomials", 0, lambda: at_degree(degree))
    elif traced:
        most = request.max_degree
        while most > ROOMS[0] and _window_size(A, most) > max(MAX_WINDOW, _window_size(A, 0)):
            most //= 2
        needed = functools.partial(needed_degree, *admitted()[:3], may_vary=request.differentiated)
        yield TracedPolynomial(request, run, needed, request.log_size, True, most).route(seconds)
    else:
        yield Route(
            "polynomials",
            costs.COMPILE,
            lambda: to_tolerance(
                lambda t: at_degree(degree_for(t)), tolerance, lambda: request.size
            ),
            lambda: costs.COMPILE + seconds(degree_for(tolerance.first(lambda: request.size))),
        )


def _admitted(
    request: Request, shared: Interval | None, traced: bool
) -> tuple[Function, Array, Array, Interval | None]:
    """f, its interval, and the one that a batch shares; with room if the coefficients need it."""
    f, lo, hi = request.admitted
    if as_real_exponential(f) or not request.may_vary_matrix:
        return f, lo, hi, shared
    if shared is None:
        return *(with_room(request) if traced else (f, lo, hi)), None
    (shared,) = with_margins(f, (lo, hi), [shared], request.degree, shared=True)
    return *admit(f, *shared), shared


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
    expansion: Expansion,
    shared: Interval | None,
    scheme: Scheme,
    plan: EntryColumns,
    hops: AnyArray | int,
    side: str,
    ok: Flag,
) -> Approximation:
    _, lo, hi, series = expansion
    return scheme.in_least_room(
        lambda room: _in_room(
            A, lo, hi, shared, series.cut(room), scheme.steps, plan, hops, side, ok
        ),
        A,
    )


def _in_room(
    A: Operator,
    lo: Array,
    hi: Array,
    shared: Interval | None,
    series: Series,
    steps: int | Array | None,
    plan: EntryColumns,
    hops: AnyArray | int,
    side: str,
    ok: Flag,
) -> Approximation:
    start, end = (lo, hi) if shared is None else widened(*shared)
    (B, rounding), coefficients = normalised(A, start, end), series.coefficients
    horizon = rounding.horizon  # of the shared interval, so that a batch still shares its products
    mismatch = lax.stop_gradient(2 * jnp.maximum(abs(start - lo), abs(end - hi)) / (hi - lo))
    rounding = rounding._replace(mapping=rounding.mapping + MEASURED * mismatch)
    degree = coefficients.size - 1
    size = _window_size(A, degree)

    def from_columns(B: Operator, sources: Array, targets: Array) -> Array:
        """For flat sources of shape (k,) and targets of shape (k, length)."""
        v = (jnp.arange(B.shape[0])[:, None] == sources).astype(B.dtype)
        v = v[:, 0] if sources.size == 1 else v  # an axis of length 1 defeats XLA's vectoriser
        if side == "diagonal":
            return _by_doubling(B._product(), v, coefficients, steps, horizon).reshape(-1, 1)

        def keep(term: Array) -> Array:
            picked = term.reshape(len(v), -1)[targets, jnp.arange(sources.size)[:, None]]
            return picked.conj() if side == "rows" else picked

        return recurrence(B._product(), v, coefficients[None], keep, steps, horizon)[0]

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
    multiply: Callable[[Array], Array],
    v: Array,
    c: Array,
    steps: int | Array | None,
    horizon: Array,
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
        following = doubling(k + 2, horizon, v) * multiply(current) - previous
        even, odd = 2 * inner(current, current) - 1, 2 * inner(current, following) - mean
        return current, following, total + c[2 * k + 2] * even + c[2 * k + 3] * odd

    first, pairs = multiply(v), (c.size - 1) // 2
    mean, c = inner(v, first), jnp.pad(c, (0, 2 * BLOCK_STEPS + 2))
    start: tuple[Array, ...] = (v, first, c[0] + c[1] * mean)
    total = bounded_loop(step, pairs if steps is None else steps // 2, pairs, start)[2]
    return total.astype(jnp.result_type(v, c))


def _errors(series: Series, rounding: Rounding, summing: float | None) -> Array:
    """The error of an entry at each number of hops, which the earlier terms do not reach.

    `summing` is the rounding of a doubled inner product, in units; None if there is none.
    """
    sizes = jnp.abs(lax.stop_gradient(series.coefficients))
    moments, unit = rounding.in_terms(sizes.size - 1), eps(sizes) / 2
    if summing is not None:
        moments = (2 * moments + unit * summing) * (1 + moments) ** 2
    adding = unit * (2 + jnp.sum(sizes > 0)) * (1 + jnp.iscomplexobj(series.coefficients))
    terms = series.noise + jnp.where(sizes == 0, 0, sizes * (moments + adding * (1 + moments)))
    return series.tail + jnp.pad(lax.cumsum(terms, reverse=True), (0, 1))
