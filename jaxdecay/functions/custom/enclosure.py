"""A traced program run on rectangles: a proof of where its values lie, clear of poles and cuts."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, Var

from jaxdecay._core.numerics import LOG_2, eps, real_dtype
from jaxdecay._types import Tree
from jaxdecay.functions.custom import intervals as iv
from jaxdecay.functions.custom import real_ranges
from jaxdecay.functions.custom.guesses import guess, interpolated, is_interpolation
from jaxdecay.functions.custom.intervals import Range, Rectangle

CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
CALLS |= {"as_one_call"}  # in the built-in functions, which a callable may use
MOVES = {"broadcast_in_dim", "concatenate", "copy", "reshape", "rev", "slice", "squeeze", "stack"}

ANALYTIC: dict[str, Callable[..., Rectangle]] = {
    "add": iv.add,
    "add_any": iv.add,  # the sum of two derivatives
    "sub": lambda a, b: iv.add(a, iv.negate(b)),
    "neg": iv.negate,
    "mul": iv.multiply,
    "div": lambda a, b: iv.multiply(a, iv.reciprocal(b)),
    "square": lambda z: iv.multiply(z, z),
    "polynomial": lambda z, *coefficients: functools.reduce(
        lambda total, c: iv.add(iv.multiply(total, z), c), reversed(coefficients)
    ),
    "pow": lambda z, p: iv.exp(iv.multiply(iv.log(z), p)),
    "sqrt": lambda z: iv.exp(iv.scale(iv.log(z), 0.5)),
    "rsqrt": lambda z: iv.exp(iv.scale(iv.log(z), -0.5)),
    "exp": iv.exp,
    "exp2": lambda z: iv.exp(iv.scale(z, LOG_2)),
    "log2": lambda z: iv.scale(iv.log(z), 1 / LOG_2),
    "expm1": iv.expm1,
    "log": iv.log,
    "log1p": iv.log1p,
    "sin": iv.sin,
    "cos": iv.cos,
    "tan": lambda z: iv.negate(iv.turn(iv.tanh(iv.turn(z)))),
    "sinh": lambda z: iv.negate(iv.turn(iv.sin(iv.turn(z)))),
    "cosh": lambda z: iv.cos(iv.turn(z)),
    "tanh": iv.tanh,
    "logistic": iv.logistic,
}
# A truth value is the Range (surely, possibly). Comparisons with NaN leave it open.
LOGIC: dict[str, Callable[..., Range]] = {
    "and": lambda a, b: Range(a.lo & b.lo, a.hi & b.hi),
    "or": lambda a, b: Range(a.lo | b.lo, a.hi | b.hi),
    "xor": lambda a, b: _differ(a, b),
    "not": lambda a: Range(~a.hi, ~a.lo),
    "lt": lambda a, b: Range(a.real.hi < b.real.lo, ~(a.real.lo >= b.real.hi)),
    "gt": lambda a, b: LOGIC["lt"](b, a),
    "le": lambda a, b: LOGIC["not"](LOGIC["lt"](b, a)),
    "ge": lambda a, b: LOGIC["not"](LOGIC["lt"](a, b)),
    "is_finite": lambda a: Range(
        jnp.isfinite(a.real.hi - a.real.lo), jnp.ones(a.real.lo.shape, bool)
    ),
    "ne": lambda a, b: _differ(a, b),
    "eq": lambda a, b: LOGIC["not"](_differ(a, b)),
}


ON_TRUTH_VALUES = {
    "and",
    "or",
    "xor",
    "not",
    "eq",
    "ne",
    "select_n",
    "convert_element_type",
    *MOVES,
}


class UnsupportedError(Exception):
    """The program does something to its variable that has no rule here."""


def run(
    jaxpr: Any,
    consts: Sequence[Any],
    inputs: Sequence[Any],
    analytic: bool,
    guessing: bool,
) -> list[Any]:
    """The outputs, with a `Rectangle` for each that depends on one among the inputs.

    Where a branch is undecided the result holds both, or is NaN if it must be `analytic`.
    If it is `guessing`, it runs on past what has no rule, and the result is no proof.
    """
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(atom: Var | Literal) -> object:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        params = equation.params
        if _is_sinc(equation) and isinstance(operands[0], Rectangle):
            results = [iv.sinc(operands[0])]
        elif guessing and not analytic and is_interpolation(equation, operands):
            results = interpolated(equation, operands, jax.dtypes.canonicalize_dtype(float))
        elif equation.primitive.name in CALLS:
            inner = params.get("jaxpr") or params.get("call_jaxpr") or params["program"]
            results = _run_inner(inner, operands, analytic, guessing)
        elif not any(isinstance(operand, Rectangle | Range) for operand in operands):
            results = equation.primitive.bind(*operands, **params)
            results = results if equation.primitive.multiple_results else [results]
        elif guessing:
            results = _apply_or_guess(equation, operands, analytic)
        else:
            results = [_apply(equation, operands, analytic)]
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _run_inner(inner: Any, operands: Sequence[Any], analytic: bool, guessing: bool) -> list[Any]:
    consts = getattr(inner, "consts", ())
    return run(getattr(inner, "jaxpr", inner), consts, operands, analytic, guessing)


def _apply_or_guess(equation: Any, operands: list[Any], analytic: bool) -> list[Any]:
    name = equation.primitive.name
    dtype = jax.dtypes.canonicalize_dtype(float)
    try:
        if name == "cond":
            index, *given = operands
            branches = (_run_inner(b, given, analytic, True) for b in equation.params["branches"])
            outputs = zip(*branches, strict=True)
            return [_one_of(index, options, analytic, dtype) for options in outputs]
        if name == "select_n" and isinstance(operands[0], Rectangle):
            return [_one_of(operands[0], operands[1:], analytic, dtype)]
        # Rectangles swell at each step of a loop, which would drown the rounding that they measure.
        if name == "scan" and not analytic:
            return _scan(equation, operands, dtype)
        return [_apply(equation, operands, analytic)]
    except UnsupportedError:
        return guess(equation, operands, dtype)


def _one_of(index: Any, options: Sequence[Any], analytic: bool, dtype: np.dtype) -> Rectangle:
    """The options that a range of whole numbers may pick."""
    first, last = as_rectangle(index, dtype).real
    rectangles = [as_rectangle(option, dtype) for option in options]
    if any(isinstance(option, Range) for option in rectangles):
        raise UnsupportedError
    result = rectangles[-1]
    for k in reversed(range(len(options) - 1)):
        is_picked = Range(last <= k, ~(first > k))
        result = _choose(is_picked, rectangles[k], result, analytic)
    return result


def _scan(equation: Any, operands: list[Any], dtype: np.dtype) -> list[Any]:
    """A loop of known length. Its counters and flags must not depend on the variable."""
    params = equation.params
    shapes = [atom.aval.shape for atom in equation.invars]
    inner_shapes = [aval.shape for aval in params["jaxpr"].in_avals]
    outputs = params["jaxpr"].out_avals
    # A scanned array has one more axis outside than inside. The others are constants, then states.
    held = sum(outer == inner for outer, inner in zip(shapes, inner_shapes, strict=True))
    count = sum(a.aval.shape == b.shape for a, b in zip(equation.outvars, outputs, strict=True))
    consts, start, scanned = (
        operands[: held - count],
        operands[held - count : held],
        operands[held:],
    )

    def as_states(values: list[Any]) -> list[Any]:
        states = []
        for value, aval in zip(values, outputs, strict=False):
            if aval.dtype.kind in "fc":
                value = jax.tree.map(lambda x: x.astype(dtype), as_rectangle(value, dtype))
            elif isinstance(value, Rectangle | Range):
                raise UnsupportedError
            states.append(value)
        return states

    def step(states: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
        results = _run_inner(params["jaxpr"], [*consts, *states, *items], False, True)
        return as_states(results[:count]), results[count:]

    states, stacks = lax.scan(step, as_states(start), scanned, params["length"], params["reverse"])
    return states + stacks


def _is_sinc(equation: Any) -> bool:
    """JAX writes it with a branch at 0, where a box would get no enclosure."""
    if equation.params.get("name") != "sinc" or len(equation.invars) != 1:
        return False
    given = equation.invars[0].aval
    (own,) = jax.make_jaxpr(jnp.sinc)(jax.ShapeDtypeStruct(given.shape, given.dtype)).eqns
    return str(own.params["jaxpr"]) == str(equation.params.get("jaxpr"))


def as_rectangle(value: Array, dtype: np.dtype) -> Any:
    """A constant as a rectangle, or as a truth value."""
    if isinstance(value, Rectangle | Range):
        return value
    value = jnp.asarray(value)
    return Range(value, value) if value.dtype == bool else iv.point(value, dtype)


def _apply(equation: Any, operands: list[Any], analytic: bool) -> Any:
    name = equation.primitive.name.removeprefix("vectorised_")  # the library's own logarithms
    params = equation.params
    if len(equation.outvars) != 1 or not hasattr(equation.outvars[0].aval, "dtype"):
        raise UnsupportedError
    given = equation.invars[-1].aval.dtype
    made = equation.outvars[0].aval.dtype
    inexact = [dtype for dtype in (made, given) if jnp.issubdtype(dtype, jnp.inexact)]
    if jnp.issubdtype(made, jnp.integer):
        raise UnsupportedError
    dtype: Any = real_dtype(inexact[0]) if inexact else None
    z, *others = parts = [as_rectangle(operand, dtype) for operand in operands]
    if isinstance(z, Range) and name not in ON_TRUTH_VALUES:
        raise UnsupportedError
    is_real = not jnp.issubdtype(given, jnp.complexfloating)
    choose = functools.partial(_choose, analytic=analytic)

    def shaped(result: Tree) -> Tree:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, equation.outvars[0].aval.shape), result)

    on_line = made.kind == "f" and is_real and not analytic
    if (n := _whole_exponent(equation, operands)) is not None:
        return _on_axis(real_ranges.whole_power(z.real, n)) if on_line else iv.whole_power(z, n)
    if on_line and name in real_ranges.RULES:
        reals = [part.real for part in parts]
        return shaped(_on_axis(real_ranges.RULES[name](*reals)))
    if name in ANALYTIC or name in LOGIC:
        return shaped((ANALYTIC.get(name) or LOGIC[name])(*parts))
    # JAX 0.12 writes z + c and z / c by parts. So analyticity also needs the caller's cross-check.
    if name in ("real", "imag") or (name == "abs" and not is_real):
        return _on_axis(z.moduli() if name == "abs" else getattr(z, name))
    if name == "complex":
        return shaped(Rectangle(z.real, others[0].real))
    if name == "select_n" and isinstance(z, Range) and made.kind != "b":
        return choose(z, others[1], others[0])
    if name in ("abs", "max", "min") and is_real:
        other = others[0] if others else iv.negate(z)
        return choose(LOGIC["lt" if name == "min" else "gt"](z, other), z, other)
    if name == "convert_element_type" and made.kind != "b":
        if isinstance(z, Range):
            one = jnp.ones(z.lo.shape, dtype)
            return choose(z, iv.point(one, dtype), iv.point(0 * one, dtype))
        if given.kind in "fc" and dtype == real_dtype(given) and (is_real or made == given):
            return z
    if name in MOVES:
        return jax.tree.map(functools.partial(equation.primitive.bind, **params), *parts)
    if name == "reduce_sum":
        return Rectangle(*(_sum(part, params["axes"]) for part in z))
    raise UnsupportedError


def _whole_exponent(equation: JaxprEqn, operands: list[Any]) -> int | None:
    if equation.primitive.name == "integer_pow":
        return equation.params["y"]
    if equation.primitive.name != "pow" or not isinstance(equation.invars[1], Literal):
        return None
    exponent = complex(np.asarray(operands[1]).item())
    return int(exponent.real) if exponent.imag == 0 and exponent.real.is_integer() else None


def _on_axis(part: Range) -> Rectangle:
    return Rectangle(part, jax.tree.map(jnp.zeros_like, part))


def _differ(a: Any, b: Any) -> Range:
    if isinstance(a, Range):  # truth values
        return Range((a.lo & ~b.hi) | (~a.hi & b.lo), (a.hi & ~b.lo) | (~a.lo & b.hi))
    apart = [(x.hi < y.lo) | (y.hi < x.lo) for x, y in zip(a, b, strict=True)]
    if b.real.lo is b.real.hi:  # a constant; no exact value is infinite, even one not enclosed
        apart[0] |= jnp.isinf(b.real.lo)
    return Range(apart[0] | apart[1], jnp.full_like(apart[0], a is not b))


def _choose(truth: Range, yes: Rectangle, no: Rectangle, analytic: bool) -> Rectangle:
    def end(a: Array, b: Array, outer: Callable[[Array, Array], Array]) -> Array:
        either = jnp.nan if analytic else outer(a, b)
        return jnp.where(truth.lo, a, jnp.where(truth.hi, either, b))

    return Rectangle(
        *(
            Range(end(a.lo, b.lo, jnp.minimum), end(a.hi, b.hi, jnp.maximum))
            for a, b in zip(yes, no, strict=True)
        )
    )


def _sum(terms: Range, axes: tuple[int, ...]) -> Range:
    lo, hi, size = (x.sum(axes) for x in (*terms, terms.moduli().hi))
    slack = eps(size) * (terms.lo.size / size.size) * size
    return Range(lo - slack, hi + slack)
