"""Sums whose rounding is bounded, on the host or in JAX."""

import math
from collections.abc import Iterable

import numpy as np
from jax import Array

from jaxdecay._arrays import lax, namespace_of, xp
from jaxdecay._core.numerics import LOG_HUGE, eps
from jaxdecay._types import Values

ROUNDING_ULPS = 24  # allowed for each logarithm, in units of its last place
RADIX = 8  # sums run as a tree of this many branches, which bounds their rounding


def tree_depth(n: int) -> int:
    """Return the number of levels in `tree_sum`."""
    return math.ceil(math.log(max(n, 1), RADIX) - 1e-9)


def tree_sum(x: Values) -> Values:
    """Return the sum of a vector. It errs by at most `summing_error` of the sum of the moduli."""
    xp = namespace_of(x)
    while x.size > 1:
        x = xp.pad(x, (0, -x.size % RADIX)).reshape(-1, RADIX).sum(axis=1)
    return x[0]


def summing_error(x: Values) -> float:
    """Return the relative rounding of `tree_sum`."""
    return (RADIX - 1) * tree_depth(x.size) * unit_roundoff(x)


def unit_roundoff(x: Values) -> float:
    """Return the relative error of one operation; a complex product counts as three."""
    return float(np.finfo(x.dtype).eps) / 2 * (3 if x.dtype.kind == "c" else 1)


def with_flushing(lengths: Values, terms: int, dtype: np.dtype) -> Values:
    """Return vectors' lengths, raised so that an ulp of each covers `terms` flushed products.

    A large f(A) magnifies what a short vector loses in that way.
    """
    info = np.finfo(dtype)
    return lengths + (lengths > 0).astype(lengths.dtype) * (
        16 * terms * float(info.tiny / info.eps)
    )


def product_of(factors: Iterable[Values], one: Values) -> tuple[Values, Values]:
    """Return the product, and what it may have lost as a factor or a part of it underflowed."""
    product = one
    lost = 0 * one
    info = np.finfo(one.dtype)

    def flushed(x: Values) -> Values:
        """Either part of a complex number may go."""
        least = info.tiny / info.eps if np.iscomplexobj(x) else info.tiny
        return (abs(x) < least).astype(one.dtype) * info.tiny

    for factor in factors:
        lost = 2 * (lost * (abs(factor) + flushed(factor)) + abs(product) * flushed(factor))
        product = product * factor
        lost = lost + 4 * flushed(product)
    return product, lost


def round_up(*logs: Array | float) -> Array:
    """The sum of logarithms, plus an allowance for the rounding in each."""
    sizes = sum(xp.where(xp.abs(log) < LOG_HUGE, xp.abs(lax.stop_gradient(log)), 0) for log in logs)
    total = xp.asarray(sum(logs[1:], logs[0]))
    return total + ROUNDING_ULPS * eps(total) * (1 + sizes)
