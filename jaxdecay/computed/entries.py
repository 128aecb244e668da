"""Bounds from entries as `entry` computes them: each modulus, plus its error."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.kernels import in_a_few_passes, kernel
from jaxdecay._core.numerics import eps, log_size, tiny
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.tracing import known, surely
from jaxdecay._types import Index
from jaxdecay.computed.budget import solve_within_budget
from jaxdecay.functions.base import Function
from jaxdecay.operators.base import Operator
from jaxdecay.values.choice import offered_routes
from jaxdecay.values.request import Request
from jaxdecay.values.result import Approximation
from jaxdecay.values.route import Route, cheapest
from jaxdecay.values.targets import Entries
from jaxdecay.values.tolerance import OutOfReachError, Tolerance

CLOSE = 0.02  # an error of this share of an entry needs no second route,
MOST = 0.75  # if so many of the entries have it,
RESOLVED = 0.64  # down to this power of the precision beside the largest: 1e-10 in float64
SHARP = 1e-3  # an error of this share of every entry, however small, needs no other bound
HEAD_START = 1.0  # seconds
WORK_ARRAYS = 8  # each as large as the columns


class Computed(NamedTuple):
    """Bounds at the entries, and whether each is known to be close to its entry."""

    bounds: Array
    is_sharp: bool


def by_entry(
    f: Function,
    A: Operator,
    rows: Index,
    columns: Index,
    degree: int | None,
    budget: float = math.inf,
) -> Computed:
    """Return the bounds by the cheapest route that is close, or by a polynomial of this degree.

    It raises `OutOfReachError` if every route is past a size limit, or past the `budget`.
    """
    shape = np.broadcast_shapes(*(part.shape for part in (*rows, *columns)))
    tolerance = Tolerance(None, None, abs)
    request = Request(f, A, tolerance, degree=degree, operands=(rows, columns), budget=budget)
    target = Entries(rows, columns, shape, None, wants_digits=True)
    if request.is_known:
        found = _until_close(request, target)
    else:
        found = [solve_within_budget(request, target, target.fewest[0].sources[0].size)]
    bounds, is_sharp = _with_errors(found)
    return Computed(bounds, surely(bool, is_sharp))


@kernel("logarithm", seconds=in_a_few_passes)
def least_with(a_priori: Array | None, found: list[Array], logarithm: bool) -> Array:
    """Return the least of the bounds. The first, if there is one, is NaN where it has none."""
    least = a_priori
    for bounds in found:
        exists = bounds < xp.inf
        if logarithm:
            logs = round_up(log_size(xp.where(exists, bounds, 1)))
            bounds = xp.where(bounds == 0, -xp.inf, logs)
        bounds = xp.where(exists, bounds, xp.nan)
        least = (
            bounds if least is None else xp.where(xp.isnan(least) | (bounds < least), bounds, least)
        )
    assert least is not None
    return least


def _until_close(request: Request, target: Entries) -> list[Approximation]:
    """Return the result of each route in turn, until one is close or the next is far dearer.

    Direct solves get a head start, since their errors follow the size of each entry.
    """
    found = []

    def demanding(route: Route) -> Route:
        def run() -> Approximation:
            result = route.run()
            found.append(result)
            if _is_blunt(result):
                raise OutOfReachError("Another route may be closer.", result)
            return result

        return route._replace(run=run).delayed(0 if route.keeps_digits else HEAD_START)

    routes = map(demanding, offered_routes(request, target))
    closest = cheapest(routes, target.cure, True, request.budget)
    return found if any(closest is result for result in found) else [*found, closest]


def _is_blunt(result: Approximation) -> bool:
    value, error = map(known, result)
    if value is None or error is None:
        return False
    moduli = np.abs(value)
    is_close = error <= CLOSE * moduli
    return not is_close[~(moduli < eps(error) ** RESOLVED * moduli.max())].mean() >= MOST


@kernel(seconds=in_a_few_passes)
def _with_errors(found: list[Approximation]) -> tuple[Array, Array]:
    moduli = xp.abs(xp.stack([result.value for result in found]))
    errors = xp.stack([xp.broadcast_to(result.error, result.value.shape) for result in found])
    bounds = (moduli + errors) * (1 + 4 * eps(errors))
    bounds = xp.where(bounds == 0, 0, bounds + tiny(errors))
    is_sharp = (errors <= SHARP * lax.stop_gradient(moduli)).any(axis=0).all()
    return xp.where(xp.isnan(bounds), xp.inf, bounds).min(axis=0), is_sharp
