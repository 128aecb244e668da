"""Interval arithmetic on the real line, rounded outward. An end may be infinite.

Each rule holds for the part of its range where the function is defined, so it stays useful beside a
branch point or after overflow, where rectangles in the plane give up.
"""

import math
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import jax.scipy.special
from jax import Array

from jaxdecay._core.numerics import LOG_2
from jaxdecay.functions.custom.intervals import DIVISION_ULPS, ELEMENTARY_ULPS, Range, hull


def _outward(ends: Iterable[Array], ulps: float = 1) -> Range:
    """Rounded by a factor, so 0 stays 0: these hold computed values, which underflow alike."""
    lo, hi = ends
    info = jnp.finfo(lo.dtype)
    lo = jnp.minimum(lo, info.max)
    hi = jnp.maximum(hi, -info.max)
    share = ulps * float(info.eps)
    return Range(lo - share * jnp.abs(lo), hi + share * jnp.abs(hi))


def _rising(function: Callable[[Array], Array], start: float = -math.inf) -> Callable[..., Range]:
    return lambda x: _outward((function(jnp.maximum(end, start)) for end in x), ELEMENTARY_ULPS)


def _add(a: Range, b: Range) -> Range:
    return _outward(map(jnp.add, a, b))


def _multiply(a: Range, b: Range) -> Range:
    corners = [jnp.where((x == 0) | (y == 0), 0, x * y) for x in a for y in b]
    return _outward(hull(*corners))


def _reciprocal(x: Range) -> Range:
    lo = jnp.where((x.lo < 0) & (x.hi >= 0), -jnp.inf, 1 / x.hi)
    hi = jnp.where((x.lo <= 0) & (x.hi >= 0), jnp.inf, 1 / x.lo)
    return _outward((lo, hi), DIVISION_ULPS)


def whole_power(x: Range, n: int) -> Range:
    if n < 0:
        return _reciprocal(whole_power(x, -n))
    return _outward((end**n for end in (x if n % 2 else x.moduli())), n)


def _power(x: Range, p: Range) -> Range:
    may_be_whole = jnp.floor(p.hi) >= p.lo
    return RULES["exp"](_multiply(RULES["log"](x), p)).unless((x.lo < 0) & may_be_whole)


def _remainder(x: Range, period: Range) -> Range:
    """It rises with x, until it wraps around."""
    lo, hi = (jnp.fmod(end, period.lo) for end in x)
    most = period.moduli().hi
    rises = (period.lo == period.hi) & (x.hi - x.lo < most) & (lo <= hi) & (x.lo * x.hi >= 0)
    lo = jnp.where(rises, lo, jnp.where(x.lo < 0, -most, 0))
    return Range(lo, jnp.where(rises, hi, jnp.where(x.hi > 0, most, 0)))


RULES: dict[str, Callable[..., Range]] = {
    "add": _add,
    "add_any": _add,
    "sub": lambda a, b: _add(a, b.negated()),
    "mul": _multiply,
    "div": lambda a, b: _multiply(a, _reciprocal(b)),
    "rem": _remainder,
    "square": lambda x: whole_power(x, 2),
    "pow": _power,
    "abs": Range.moduli,
    "max": lambda a, b: Range(*map(jnp.maximum, a, b)),
    "min": lambda a, b: Range(*map(jnp.minimum, a, b)),
    "sqrt": _rising(jnp.sqrt, 0),
    "rsqrt": lambda x: _reciprocal(RULES["sqrt"](x)),
    "log": _rising(jnp.log, 0),
    "log1p": _rising(jnp.log1p, -1),
    "exp": _rising(jnp.exp),
    "exp2": lambda x: RULES["exp"](_outward((end * LOG_2 for end in x), 2)),
    "log2": _rising(jnp.log2, 0),
    "expm1": _rising(jnp.expm1),
    "sinh": _rising(jnp.sinh),
    "cosh": lambda x: _rising(jnp.cosh)(x.moduli()),
    "tanh": _rising(jnp.tanh),
    "logistic": _rising(jax.nn.sigmoid),
    "atan": _rising(jnp.arctan),
    "erf": _rising(jax.scipy.special.erf),
    "sign": lambda x: Range(*map(jnp.sign, x)),
    "sin": lambda x: x.wave(jnp.sin, math.pi / 2),
    "cos": lambda x: x.wave(jnp.cos, 0.0),
    "tan": lambda x: RULES["div"](RULES["sin"](x), RULES["cos"](x)),
}
