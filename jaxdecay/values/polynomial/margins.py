"""Widening an interval until a polynomial on it has derivatives in the matrix.

Coefficients that come from samples err by the rounding of f, and a derivative divides that by the
interval's width. On a multiple of the identity nothing would be left.
"""

import functools
from typing import Any

import jax
from jax import Array

from jaxdecay._arrays import on_host, vmap, xp
from jaxdecay._core.kernels import kernel
from jaxdecay._core.minimise import minimise_roughly
from jaxdecay._core.numerics import eps
from jaxdecay._jax.tracing import frozen
from jaxdecay._types import Interval
from jaxdecay.bounds.kernels.bernstein import ellipse
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import largest_angle, log_max_on, widened
from jaxdecay.values.request import Request

SHARE = 1 / 16  # of the length over which f is smooth
ORDER = 3.0  # that length is the radius on which Cauchy's estimate of this derivative is least


def with_margins(
    f: Function,
    whole: tuple[Array, Array],
    parts: list[Interval],
    degree: int | None,
    shared: bool = False,
) -> list[Interval]:
    """Return the intervals that add up to the `whole`, each widened if it is narrow.

    At a given `degree`, the margins are too small to cost the value any accuracy. If they are
    `shared`, a batch of functions on one interval all get the least.
    """
    share = SHARE if degree is None else min(SHARE, eps(whole[0]) ** (1 / (degree + 1)))
    return _with_margins(*frozen((f, whole, parts)), share / len(parts), shared)


@kernel("shared")
def _with_margins(
    f: Function, whole: tuple[Array, Array], parts: list[Interval], share: float, shared: bool
) -> list[Interval]:
    f = f._prepared(*whole)
    size = xp.maximum(-whole[0], whole[1])

    def smooth_length(end: Array) -> Array:
        lo, hi = widened(end, end)
        widest = largest_angle(f, lo, hi)
        order = xp.full_like(lo, ORDER)
        log_max = functools.partial(log_max_on, f, lo, hi)
        angle = ellipse(log_max, widest, order, minimise_roughly)[1]
        return xp.minimum(xp.nan_to_num((hi - lo) / 2 * xp.sinh(angle)), xp.maximum(size, 1))

    margins = share * vmap(smooth_length)(xp.stack(whole))
    down, up = _least_in_batch(margins, parts) if shared and not on_host() else margins

    def widen(lo: Array, hi: Array) -> Interval:
        missing = xp.where(hi - lo < down + up, 1 - (hi - lo) / (down + up), 0)
        return Interval(lo - missing * down, hi + missing * up)

    return [widen(*part) for part in parts]


@jax.custom_batching.custom_vmap
def _least_in_batch(margins: Array, parts: list[Interval]) -> Array:
    return margins


@_least_in_batch.def_vmap
def _least_rule(
    _: int, batched: list[Any], margins: Array, parts: list[Interval]
) -> tuple[Array, bool]:
    if any(jax.tree.leaves(batched[1])) or not batched[0]:
        return margins, batched[0]
    least = xp.nanmin(margins, 0, initial=xp.inf)
    return _least_in_batch(xp.where(least < xp.inf, least, 0), parts), False


def admitted_with_margins(
    request: Request, degree: int | None = None
) -> tuple[Function, Array, Array]:
    """Return f and its interval, with margins if the plan serves derivatives in the matrix.

    The value alone gets none, since f may be far larger on a margin.
    """
    f, lo, hi = request.admitted
    if not (request.differentiated and request.may_vary_matrix):
        return f, lo, hi
    return f, *with_margins(f, (lo, hi), [Interval(lo, hi)], degree)[0]
