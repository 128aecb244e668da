"""What the operations of a caller's program show, before any value is computed."""

import dataclasses
import enum
import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxdecay.functions.custom.enclosure import CALLS

# Analytic, though JAX writes them with a modulus, or treats each part alone.
ANALYTIC_CALLS = {"det", "expm", "nan_to_num"}
# Complex results that are made of moduli.
USE_A_MODULUS = {"sign", "cholesky", "eigh", "geqp3", "geqrf", "hessenberg", "qr", "schur", "svd"}
# Their code is hidden, so nothing shows that it is analytic.
FOREIGN = {"pure_callback", "io_callback", "ffi_call"}
# How `logsumexp` finds the shift that it takes out and puts back.
KEEP_A_SHIFT = {"max", "select_n", "convert_element_type", "broadcast_in_dim"}


class Dependence(enum.Flag):
    """How a value depends on the complex variable z."""

    NONE = 0
    ANALYTIC = 1
    CONJUGATE = 2  # analytic in the conjugate of z
    SHIFT = 4  # the largest of some real parts
    OTHER = 8

    def conjugated(self) -> "Dependence":
        both = Dependence.ANALYTIC | Dependence.CONJUGATE
        return self ^ both if self in (Dependence.ANALYTIC, Dependence.CONJUGATE) else self


@dataclasses.dataclass(frozen=True)
class ComplexPart:
    """A real value of the form Re(i^turns · source) · factors + a piecewise constant.

    JAX computes z + c, c * z and log10 on the real and imaginary parts separately. They join
    into an analytic value again only if they have the same source and factors.
    """

    source: "Value"
    turns: int
    factors: tuple[tuple[str, object], ...] = ()

    def turned(self, turns: int) -> "ComplexPart":
        return dataclasses.replace(self, turns=(self.turns + turns) % 4)


@dataclasses.dataclass(frozen=True)
class Value:
    """An array of the program. Two are equal only if they hold the same numbers."""

    dependence: Dependence = Dependence.NONE
    part: ComplexPart | None = None
    identity: object = dataclasses.field(default_factory=object)


def is_analytic_in_form(jaxpr: Jaxpr) -> bool:
    """Whether the last output could be analytic in the last input, between changes of branch.

    Samples cannot show that: a bump made of abs(z − c) may be far narrower than their spacing.
    """
    inputs = [*(Value() for _ in jaxpr.invars[:-1]), Value(Dependence.ANALYTIC)]
    return _outputs(jaxpr, inputs)[-1].dependence in Dependence.ANALYTIC


def _outputs(jaxpr: Jaxpr, inputs: Sequence[Value]) -> list[Value]:
    found = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Var | Literal) -> Value:
        if isinstance(atom, Literal):
            return Value(identity=repr(np.asarray(atom.val).tolist()))
        return found.setdefault(atom, Value())

    for equation in jaxpr.eqns:
        operands = [*map(read, equation.invars)]
        inner = [*_inner_programs(equation)]
        if equation.params.get("name") in ANALYTIC_CALLS:
            results = [Value(_joined(operands)) for _ in equation.outvars]
        elif equation.primitive.name in CALLS:
            results = _outputs(inner[0], operands)
        else:
            results = [
                Value(_dependence(equation, atom, operands, inner), _part(equation, operands))
                for atom in equation.outvars
            ]
        found.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def _joined(operands: Sequence[Value]) -> Dependence:
    return functools.reduce(operator.or_, (each.dependence for each in operands), Dependence.NONE)


def _dependence(
    equation: JaxprEqn, result: Any, operands: list[Value], inner: list[Jaxpr]
) -> Dependence:
    name, kind, joined = equation.primitive.name, _kind(result), _joined(operands)
    if not joined or kind == "b" or (kind in "iu" and name != "convert_element_type"):
        return Dependence.NONE  # at most it chooses a branch or a pivot
    if name == "complex":
        return _rebuilt(operands[0].part, operands[1].part)
    if name == "reduce_max" and operands[0].part:
        return Dependence.SHIFT
    if joined == Dependence.SHIFT and name == "stop_gradient":
        return Dependence.NONE
    if joined == Dependence.SHIFT and name in KEEP_A_SHIFT:
        return joined
    if kind != "c" or name in USE_A_MODULUS | FOREIGN or not all(map(_keeps_analytic, inner)):
        return Dependence.OTHER
    if name == "eig" and result is not equation.outvars[0]:
        return Dependence.OTHER  # eigenvectors are scaled by their norms
    if name == "triangular_solve" and equation.params["conjugate_a"]:
        return operands[0].dependence.conjugated() | operands[1].dependence
    return joined.conjugated() if name == "conj" else joined


def _rebuilt(real: ComplexPart | None, imag: ComplexPart | None) -> Dependence:
    """How `complex(real, imag)` depends on z. Im w is Re(i³w), and Im conj(w) is Re(iw)."""
    if real and imag == real.turned(3):
        return real.source.dependence
    if real and imag == real.turned(1):
        return real.source.dependence.conjugated()
    return Dependence.OTHER


def _part(equation: JaxprEqn, operands: list[Value]) -> ComplexPart | None:
    """The result as a part of a complex value, if it is one."""
    name = equation.primitive.name
    varying = [each for each in operands if each.dependence]
    if not varying or _kind(equation.outvars[0]) != "f":
        return None
    if name in ("real", "imag"):
        return ComplexPart(varying[0], turns=0 if name == "real" else 3)
    if name == "select_n":
        choices = {each.part for each in operands[1:]}
        return choices.pop() if len(choices) == 1 else None
    part, is_first = varying[0].part, varying[0] is operands[0]
    if part is None or len(varying) > 1:
        return None
    if name == "neg" or (name == "sub" and not is_first):
        return part.turned(2)
    if name == "mul" or (name == "div" and is_first):
        constant = operands[1] if is_first else operands[0]
        return dataclasses.replace(part, factors=(*part.factors, (name, constant.identity)))
    keeps = name in ("add", "sub", "convert_element_type") or (name == "rem" and is_first)
    return part if keeps or _broadcasts_like_numpy(equation) else None


def _broadcasts_like_numpy(equation: JaxprEqn) -> bool:
    """Whether it keeps the last axes last, so that each entry still meets its other part."""
    if equation.primitive.name != "broadcast_in_dim":
        return False
    axes, rank = equation.params["broadcast_dimensions"], len(equation.params["shape"])
    return [*axes] == [*range(rank - len(axes), rank)]


def _keeps_analytic(body: Jaxpr) -> bool:
    """Whether the body of a loop or a branch is analytic in all its complex inputs."""
    inputs = [Value(Dependence(int(_kind(atom) == "c"))) for atom in body.invars]
    return _joined(_outputs(body, inputs)) in Dependence.ANALYTIC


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
