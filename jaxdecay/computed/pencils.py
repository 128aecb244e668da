"""Bounds and widths for a pencil: computed if that is affordable, and else by distance."""

import contextlib
import math

import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core import costs
from jaxdecay._core.kernels import kernel
from jaxdecay._jax.tracing import is_traced
from jaxdecay._types import Index
from jaxdecay.bounds.methods import A_PRIORI, BEST, KRYLOV
from jaxdecay.bounds.pencil import ByDistance
from jaxdecay.computed.entries import by_entry, least_with
from jaxdecay.computed.precision import in_double_precision
from jaxdecay.computed.profiles import Profile
from jaxdecay.functions.base import Function
from jaxdecay.operators.neighbourhoods import Geometry
from jaxdecay.operators.pencil import Pencil
from jaxdecay.values.tolerance import OutOfReachError


def check_pencil_method(method: str) -> None:
    """Refuse a single inequality."""
    if method not in (BEST, A_PRIORI, KRYLOV):
        raise ValueError(
            f'The method {method!r} does not apply to a Pencil. Those that do: "best", "a-priori", '
            '"krylov".'
        )


def pencil_bounds(
    method: str,
    f: Function,
    A: Pencil,
    entries: tuple[Index, Index],
    logarithm: bool,
    degree: int | None,
) -> Array:
    """Return the bounds at flat entries. Only known values get the far tail beside them."""
    check_pencil_method(method)

    def computed(A: Pencil) -> Array:
        budget = math.inf if method == KRYLOV else costs.AFFORDABLE
        near = by_entry(f, A._flattened(), *entries, degree, budget)
        has_tail = not (near.is_sharp or is_traced(f, A))
        far = ByDistance.of(f, A).at(*entries, logarithm) if has_tail else None
        return least_with(far, [near.bounds], logarithm)

    if method != A_PRIORI:
        with contextlib.suppress(OutOfReachError):
            return in_double_precision(computed, f, A, entries)  # type: ignore[arg-type]
    return ByDistance.of(f, A).at(*entries, logarithm)


def a_priori_profile(f: Function, A: Pencil, by_sums: bool) -> Profile:
    """Return the a-priori tables. An offset along any axis takes at least so many steps."""
    table, geometry = ByDistance.of(f, A), Geometry(A)
    places = [
        np.searchsorted(table.steps, np.arange(farthest) // stride + 1, "right") - 1
        for stride, farthest in zip(geometry.strides, geometry.farthest, strict=True)
    ]
    return Profile(_looked_up(table.beyond(by_sums), places), None)


@kernel()
def _looked_up(bounds: Array, places: list[np.ndarray]) -> list[Array]:
    """Nothing lies beyond the farthest offset. Bad input stays NaN."""
    return [xp.append(bounds[each], 0 * bounds[0]) for each in places]
