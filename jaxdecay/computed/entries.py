"""For "krylov": entries as computed, plus their errors."""

import contextlib
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdecay._arrays import lax, vmap, xp
from jaxdecay._core import costs
from jaxdecay._core.checks import MAX_ENTRIES
from jaxdecay._core.kernels import compiled
from jaxdecay._core.numerics import eps, tiny
from jaxdecay._jax.tracing import frozen, is_traced, known
from jaxdecay._types import AnyArray, Index, Values
from jaxdecay.functions.base import Function
from jaxdecay.operators import Operator
from jaxdecay.values.eigen import plan as eigen
from jaxdecay.values.polynomial import degrees
from jaxdecay.values.polynomial.iterate import placed, unit_in_window
from jaxdecay.values.polynomial.recurrence import recurrence
from jaxdecay.values.polynomial.rounding import errors_by_distance, normalised
from jaxdecay.values.polynomial.scheme import Expansion, Scheme
from jaxdecay.values.polynomial.slopes import all_weights
from jaxdecay.values.polynomial.vectors import product_seconds
from jaxdecay.values.rational import plan as rational
from jaxdecay.values.request import Request
from jaxdecay.values.result import Approximation
from jaxdecay.values.route import Route, cheapest
from jaxdecay.values.targets import Block, unit_columns
from jaxdecay.values.tolerance import OutOfReachError, Tolerance

TRACED_DEGREE = 256
SHARP = 0.02  # an error of this share of each entry needs no second route,
RESOLVED = 0.64  # down to this power of the precision beside the largest: 1e-10 in float64
SHARP_THROUGHOUT = 1e-3  # one of this share of every entry, however small, needs no other bound
WORK_ARRAYS = 8
CURE = 'Pass degree=..., ask for fewer columns j, or use method="best".'


class Computed(NamedTuple):
    """Bounds at the entries, and whether each is known to be close to its entry."""

    bounds: Array
    is_sharp: bool


def at_entries(
    f: Function,
    A: Operator,
    i: Index,
    j: Index,
    distances: AnyArray,
    degree: int | None,
    optional: bool,
) -> Computed | None:
    """|f(A)[i, j]| plus its error, by the cheapest route that is sharp.

    The entries lie at least `distances` steps apart, and no path joins those at −1.
    If `optional`, a slow result is left out.
    """
    n = A.shape[0]
    if n * WORK_ARRAYS > MAX_ENTRIES:
        return None
    columns, which = _distinct(j, A.grid)
    count = columns[0].size
    if count * n * WORK_ARRAYS > MAX_ENTRIES:
        return None
    xp = jnp if is_traced(i) else np
    rows = xp.ravel_multi_index(tuple(xp.broadcast_arrays(*i)), A.grid, mode="clip")
    request = Request(f, A, Tolerance(None, None, np.abs), operands=j)
    found = []

    def keep(block: Approximation, by_distance: bool = False) -> Approximation:
        found.append(_picked(block, rows, which, distances, by_distance))
        moduli, errors = map(known, found[-1])
        value = known(block.value)
        if moduli is not None and errors is not None and value is not None:
            least = eps(errors) ** RESOLVED * np.abs(value).max(axis=0)[which]
            if not (errors <= SHARP * np.maximum(moduli, least)).all():
                raise OutOfReachError("Another route may be sharper.", block)
        return block

    def polynomial(degree: int) -> Approximation:
        scheme = Scheme("chebyshev", degree, varies_weights=is_traced(all_weights(f)))
        scheme = scheme.reusable() if request.is_plain else scheme
        block = _by_polynomial(scheme.expansion(*request.admitted), A._bare(), columns, scheme)
        return keep(block, by_distance=True)

    def needed() -> int:
        """The far entries are tiny, so the series runs well below the precision."""
        log_tol = max(float(request.log_size), math.log(tiny(A.dtype)))
        log_tol += (2 if optional else 4) * math.log(eps(A.dtype))
        approximand = degrees.Approximand(*request.admitted)
        least = degrees.least_degree(approximand, log_tol, is_traced(f), refuses_overflow=False)
        most = max(16 * TRACED_DEGREE, 2 * sum(A.grid))
        if found and least > most:
            raise OutOfReachError("A polynomial would be no sharper.")
        return min(max(least, degrees.LEAST_DEGREE), most)

    block = Block(lambda: unit_columns(A, columns), count, keep, by_entry=True)
    routes = [] if degree is not None else list(rational.routes(request, block))
    if degree is not None or not request.is_known:
        fixed = TRACED_DEGREE if degree is None else degree
        routes.append(Route("polynomials", costs.OPTIONAL_COLUMNS / 2, lambda: polynomial(fixed)))
    else:
        routes = routes or list(eigen.routes(request, block))
        routes.append(
            Route(
                "polynomials",
                costs.LONG_SERIES,
                lambda: polynomial(needed()),
                lambda: costs.LONG_SERIES + product_seconds(A, needed(), count, from_units=True),
            )
        )
    with contextlib.suppress(OutOfReachError):
        cheapest(
            routes, CURE, accepts_miss=True, limit=costs.OPTIONAL_COLUMNS if optional else math.inf
        )
    if not found:
        return None
    bounds, is_sharp = _least(found)
    return Computed(bounds, bool(known(is_sharp)))


def _distinct(j: Index, grid: tuple[int, ...]) -> tuple[tuple[Values, ...], np.ndarray]:
    """The columns to compute, and for each element of j its place among them."""
    if is_traced(j):
        parts = xp.broadcast_arrays(*j)
        return tuple(p.ravel() for p in parts), np.arange(parts[0].size).reshape(parts[0].shape)
    flat = np.ravel_multi_index(tuple(np.broadcast_arrays(*j)), grid)
    columns, which = np.unique(flat, return_inverse=True)
    return tuple(p.astype(np.int32) for p in np.unravel_index(columns, grid)), which.reshape(
        flat.shape
    )


@compiled()
def _by_polynomial(
    expansion: Expansion, A: Operator, j: tuple[Array, ...], scheme: Scheme
) -> Approximation:
    """Return the columns, and each one's error at every distance."""
    series = expansion.series
    lo, hi = lax.stop_gradient((expansion.lo, expansion.hi))

    def one(index: tuple[Array, ...]) -> tuple[Array, Array]:
        window, unit, corner = unit_in_window(A, index, scheme.capacity)
        B, rounding = normalised(window, lo, hi)
        value = recurrence(B._product(), unit, series.coefficients[None], degree=scheme.degree)
        errors = errors_by_distance(series, rounding.in_terms(scheme.capacity))
        errors += (scheme.capacity + 1) ** 2 * tiny(lo) * (1 + series.size)
        return placed(value.reshape(window.grid), corner, A.grid), errors

    return Approximation(*vmap(one, out_axes=1)(j))


@compiled("by_distance")
def _picked(
    block: Approximation, rows: AnyArray, which: AnyArray, distances: AnyArray, by_distance: bool
) -> tuple[Array, Array]:
    """The moduli and the errors at the entries."""
    value, error = block
    if by_distance:
        error = error[xp.clip(distances, 0, len(error) - 1), which]
    else:
        error = error[which] if error.ndim == 1 else error[rows, which]
    moduli, error = xp.broadcast_arrays(xp.abs(value[rows, which]), error * (distances >= 0))
    return moduli, error


@compiled()
def _least(found: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    moduli, errors = (xp.stack(each) for each in zip(*found, strict=True))
    bounds = (moduli + errors) * (1 + 4 * eps(errors)) + tiny(errors)
    is_sharp = (errors <= SHARP_THROUGHOUT * frozen(moduli)).any(axis=0).all()
    return xp.where(xp.isnan(bounds), xp.inf, bounds).min(axis=0), is_sharp
