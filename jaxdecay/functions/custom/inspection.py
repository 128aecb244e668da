"""What the operations of a caller's program show, before any value is computed."""

import enum
import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxdecay.functions.custom.enclosure import CALLS, MOVES

# These keep a real or imaginary part affine, or piecewise so. JAX writes z + c and log2 with them.
AFFINE = {"add", "add_any", "sub", "neg", "select_n", "convert_element_type", "complex", *MOVES}
BY_A_CONSTANT = {"mul", "div", "rem"}


class Dependence(enum.Flag):
    """How a value depends on the complex variable z."""

    NONE = 0
    ANALYTIC = 1
    CONJUGATE = 2  # analytic in the conjugate of z
    REAL = 4  # affine in the real parts of some values, whose ANALYTIC or CONJUGATE flag it keeps
    IMAG = 8
    PARTS = REAL | IMAG
    OTHER = 16


def is_analytic_in_form(jaxpr: Jaxpr) -> bool:
    """Whether the last output could be analytic in the last input, between changes of branch.

    Samples cannot show that: a bump made of abs(z − c) may be far narrower than their spacing.
    """
    inputs = [Dependence.NONE] * (len(jaxpr.invars) - 1) + [Dependence.ANALYTIC]
    return _dependences(jaxpr, inputs)[-1] in Dependence.ANALYTIC


def _dependences(jaxpr: Jaxpr, inputs: Sequence[Dependence]) -> list[Dependence]:
    found = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Var | Literal) -> Dependence:
        return Dependence.NONE if isinstance(atom, Literal) else found.get(atom, Dependence.NONE)

    for equation in jaxpr.eqns:
        operands = [*map(read, equation.invars)]
        inner = [*_inner_programs(equation)]
        if equation.params.get("name") in ("det", "expm") and len(operands) == 1:
            results = operands  # analytic, though JAX goes through a modulus
        elif equation.primitive.name in CALLS:
            results = _dependences(inner[0], operands)
        else:
            results = [_of_result(equation, atom, operands, inner) for atom in equation.outvars]
        found.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def _of_result(
    equation: JaxprEqn, result: Any, operands: list[Dependence], inner: list[Jaxpr]
) -> Dependence:
    name = equation.primitive.name
    kind = _kind(result)
    joined = functools.reduce(operator.or_, operands, Dependence.NONE)
    if kind == "b" or name == "stop_gradient" or (kind in "iu" and name != "convert_element_type"):
        return Dependence.NONE  # it only chooses a branch, a pivot or a scale
    if not joined or Dependence.OTHER in joined:
        return joined
    if inner:  # a loop or a branch: any complex input of its bodies may be the variable
        plain = kind == "c" and all(map(_keeps_analytic, inner))
        return joined if plain and not joined & Dependence.PARTS else Dependence.OTHER
    if joined & Dependence.PARTS:
        if name == "complex" and Dependence.PARTS in joined and all(operands):
            return joined ^ Dependence.PARTS
        scaled = name in BY_A_CONSTANT and (not operands[1] or (name == "mul" and not operands[0]))
        return joined if (name in AFFINE or scaled) and kind in "fc" else Dependence.OTHER
    if name == "conj":
        return joined ^ (Dependence.ANALYTIC | Dependence.CONJUGATE) or joined
    if name in ("real", "imag"):
        return joined | Dependence[name.upper()]
    return joined if kind == "c" and name != "sign" else Dependence.OTHER


def _keeps_analytic(body: Jaxpr) -> bool:
    inputs = [Dependence(int(_kind(atom) == "c")) for atom in body.invars]
    return all(each in Dependence.ANALYTIC for each in _dependences(body, inputs))


def _kind(atom: Var | Literal) -> str:
    return getattr(getattr(atom.aval, "dtype", None), "kind", "b")


def _inner_programs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    for value in equation.params.values():
        for inner in value if isinstance(value, Sequence) else [value]:
            if isinstance(inner, ClosedJaxpr | Jaxpr):
                yield inner.jaxpr if isinstance(inner, ClosedJaxpr) else inner


def without_prints(program: Any) -> Any:
    """The program less its `jax.debug` calls, which would fire at each of many thousand samples."""
    if isinstance(program, tuple) and any(isinstance(p, ClosedJaxpr | Jaxpr) for p in program):
        return tuple(map(without_prints, program))
    if not isinstance(program, ClosedJaxpr | Jaxpr) or not program.effects:
        return program
    if not isinstance(program, Jaxpr):
        return ClosedJaxpr(without_prints(program.jaxpr), program.consts)

    def others(effects: Any) -> frozenset[Any]:
        return frozenset(each for each in effects if "Debug" not in type(each).__name__)

    equations = [
        each.replace(
            params={name: without_prints(value) for name, value in each.params.items()},
            effects=others(each.effects),
        )
        for each in program.eqns
        if not each.primitive.name.startswith("debug_")
    ]
    return program.replace(eqns=equations, effects=others(program.effects))
