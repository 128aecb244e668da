"""Bounds from entries as `entry` computes them: each modulus, plus its error."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps, tiny
from jaxdecay._jax.tracing import surely
from jaxdecay._types import Index
from jaxdecay.functions.base import Function
from jaxdecay.operators.base import Operator
from jaxdecay.values.choice import solve
from jaxdecay.values.request import Request
from jaxdecay.values.result import Approximation
from jaxdecay.values.targets import Entries
from jaxdecay.values.tolerance import OutOfReachError, Tolerance

SHARP = 1e-3  # an error of this share of every entry, however small, needs no other bound


class Computed(NamedTuple):
    """Bounds at the entries, and whether each is known to be close to its entry."""

    bounds: Array
    is_sharp: bool


def by_entry(
    f: Function, A: Operator, rows: Index, columns: Index, degree: int | None
) -> Computed | None:
    """Return the bounds by the cheapest route, or by a polynomial of this degree.

    There are none if every route is past a size limit.
    """
    shape = np.broadcast_shapes(*(part.shape for part in (*rows, *columns)))
    request = Request(f, A, Tolerance(None, None, abs), degree=degree, operands=(rows, columns))
    try:
        found = solve(request, Entries(rows, columns, shape, None))
    except OutOfReachError:
        return None
    bounds, is_sharp = _with_errors(found)
    return Computed(bounds, surely(bool, is_sharp))


@kernel()
def _with_errors(found: Approximation) -> tuple[Array, Array]:
    moduli, errors = xp.abs(found.value), found.error
    bounds = (moduli + errors) * (1 + 4 * eps(errors)) + tiny(errors)
    return bounds, (errors <= SHARP * lax.stop_gradient(moduli)).all()
