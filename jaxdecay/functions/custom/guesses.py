"""Ranges for an operation that interval arithmetic has no rule for, so that it can run on.

They come from the operation's values at the ends of its operands. That is exact for one that is
monotone, as most special functions are, and else a guess. No bound may rest on it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdecay.functions.custom.intervals import ELEMENTARY_ULPS, Range, Rectangle, hull

TURNING_POINTS = {"bessel_i0e": [0.0], "bessel_i1e": [-1.5451, 1.5451], "lgamma": [1.4616]}
LOOK_UPS = {"gather", "dynamic_slice"}


def guess(equation: Any, operands: list[Any], dtype: np.dtype) -> list[Any]:
    """The results: a `Range` for a truth value, and a `Rectangle` of `dtype` for any number."""
    name = equation.primitive.name
    pairs = list(zip(operands, (atom.aval for atom in equation.invars), strict=True))
    samples = [[_end(operand, aval, side) for operand, aval in pairs] for side in (0, 1)]
    for point in TURNING_POINTS.get(name, ()):
        samples.append([jnp.clip(point, samples[0][0], samples[1][0])])
    if name in LOOK_UPS and pairs[0][1].dtype.kind in "fc":
        results: list[Any] = [_looked_up(equation, samples[0], samples[1], dtype)]
    else:
        values = zip(*(_bind(equation, sample) for sample in samples), strict=True)
        results = [_holding(each, dtype) for each in values]
    ends = jax.tree.leaves([operand for operand in operands if isinstance(operand, Rectangle)])
    unknown = jnp.array([jnp.isnan(end).any() for end in ends], bool).any()
    return [_unless(result, unknown) for result in results]


def is_interpolation(equation: Any, operands: list[Any]) -> bool:
    """Whether this is `jnp.interp` or its derivative, in a fixed real table with no period."""
    if equation.params.get("name") != "_interp" or "remainder" in str(equation.params["jaxpr"]):
        return False
    is_real = all(atom.aval.dtype.kind == "f" for atom in equation.outvars)
    varies = [isinstance(operand, Rectangle) for operand in operands[:3]]
    return is_real and varies == [True, False, False]


def interpolated(equation: Any, operands: list[Any], dtype: np.dtype) -> list[Rectangle]:
    """Its extremes lie at the ends or at knots. Step by step, a knot would divide by about 0."""
    x, knots = operands[0].real, jnp.asarray(operands[1])
    first, last = jnp.searchsorted(knots, x.lo), jnp.searchsorted(knots, x.hi, "right") - 1
    shapes = [atom.aval for atom in equation.invars]

    def at_knot(knot: Array) -> list[Array]:
        """Any other operand that varies is a change of x, which adds no peak of its own."""
        others = (
            jnp.zeros(aval.shape, aval.dtype) if isinstance(operand, Rectangle) else operand
            for operand, aval in zip(operands[1:], shapes[1:], strict=True)
        )
        results = _bind(equation, [jnp.full(shapes[0].shape, knot, shapes[0].dtype), *others])
        return [result.ravel()[0].astype(dtype) for result in results]

    def highest(end: Array, table: Array) -> Array:
        inside = _greatest_between(table, jnp.minimum(first, last), last)
        return jnp.where(first <= last, jnp.maximum(end, inside), end)

    pairs = zip(guess(equation, operands, dtype), jax.vmap(at_knot)(knots), strict=True)
    return [
        Rectangle(Range(-highest(-real.lo, -heights), highest(real.hi, heights)), imag)
        for (real, imag), heights in pairs
    ]


def _bind(equation: Any, operands: list[Any]) -> list[Array]:
    results = equation.primitive.bind(*operands, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def _end(operand: Any, aval: Any, side: int) -> Any:
    """The lower or upper end, as a finite value: a caller's loop might not stop on another."""
    if not isinstance(operand, Rectangle):
        return operand[side] if isinstance(operand, Range) else operand
    real, imag = (jnp.nan_to_num(part[side]) for part in operand)
    return (lax.complex(real, imag) if aval.dtype.kind == "c" else real).astype(aval.dtype)


def _holding(values: tuple[Array, ...], dtype: np.dtype) -> Range | Rectangle:
    kind = values[0].dtype.kind
    if kind == "b":
        return hull(*values)
    real = hull(*(value.real.astype(dtype) for value in values))
    imag = hull(*(value.imag.astype(dtype) for value in values))
    if kind == "c":
        return Rectangle(real.padded(ELEMENTARY_ULPS), imag.padded(ELEMENTARY_ULPS))
    return Rectangle(real, imag)


def _unless(result: Range | Rectangle, unknown: Array) -> Range | Rectangle:
    if isinstance(result, Range):
        return Range(result.lo & ~unknown, result.hi | unknown)
    return Rectangle(*(part.unless(unknown) for part in result))


def _looked_up(equation: Any, lower: list[Any], upper: list[Any], dtype: np.dtype) -> Rectangle:
    """A table may peak anywhere between two indices, so this reads all of that stretch."""
    low, high = jnp.asarray(lower[0]), jnp.asarray(upper[0])
    places = jnp.arange(low.size).astype(low.dtype).reshape(low.shape)
    first, last = hull(*(_bind(equation, [places, *end[1:]])[0].real for end in (lower, upper)))

    def greatest(table: Array) -> Array:
        found = _greatest_between(table.ravel(), first.astype(jnp.int32), last.astype(jnp.int32))
        return found.astype(dtype)

    parts = (jnp.real, jnp.imag)
    return Rectangle(*(Range(-greatest(-part(low)), greatest(part(high))) for part in parts))


def _greatest_between(table: Array, first: Array, last: Array) -> Array:
    """Row k holds the maxima of runs of 2^k entries, and two runs cover any stretch."""
    rows = [table]
    for k in range(table.size.bit_length() - 1):
        rows.append(jnp.maximum(rows[-1], jnp.roll(rows[-1], -(2**k))))
    runs = jnp.stack(rows)
    row = 31 - lax.clz(last - first + 1)
    return jnp.maximum(runs[row, first], runs[row, last + 1 - (1 << row)])
