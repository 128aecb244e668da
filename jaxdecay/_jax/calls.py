"""Primitives that hold a traced function, and the parts from which their rules are made."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxdecay._arrays import on_host
from jaxdecay._types import Result, Tree


def as_one_call(function: Callable[..., Result], *args: Any) -> Result:
    """Return `function(*args)`, as one operation that JAX does not take apart.

    If it is linear up to a tolerance, its program may still read the argument in other ways, to
    check it or to choose a degree. That would stop `jax.linear_transpose`, which here gets the
    reverse derivative instead. JAX's own `linear_call` cannot be batched.
    """
    return bind_call(_whole, function, *args)


def bind_call(
    primitive: Primitive, function: Callable[..., Result], *args: Any, **params: bool
) -> Any:
    """Trace the function, and pass all that it closes over to the primitive as arguments."""
    if on_host():
        return function(*args)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    program = traced.jaxpr

    def explicit(constants: list[Array], *leaves: Array) -> list[Array]:
        return jax.core.eval_jaxpr(program, constants, *leaves)

    leaves = jax.tree.leaves(args)
    hoisted = [k for k, x in enumerate(traced.consts) if isinstance(x, jax.core.Tracer)]
    operands = [*(traced.consts[k] for k in hoisted), *leaves]
    if hoisted:
        traced = jax.make_jaxpr(
            lambda *given: explicit(replaced(traced.consts, hoisted, given), *given[len(hoisted) :])
        )(*operands)
    results = primitive.bind(*operands, program=traced, **params)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def replaced(values: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list[Any]:
    """Return the values, with the first of `new` at these places."""
    return list((dict(enumerate(values)) | dict(zip(places, new, strict=False))).values())


def run_program(*operands: Array, program: ClosedJaxpr, **_: object) -> list[Array]:
    return jaxpr_as_fun(program)(*operands)


def as_function_of(
    places: Sequence[int], operands: Sequence[Any], program: ClosedJaxpr
) -> Callable[..., list[Array]]:
    """Return the program as a function of the operands at these places, with the others held."""
    return lambda *given: run_program(*replaced(operands, places, given), program=program)


def program_jvp(primals: Sequence[Array], tangents: Sequence[Any], program: ClosedJaxpr) -> tuple:
    """Return the results, and the tangents of those that move; None for the others."""
    varied = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    function = as_function_of(varied, primals, program)
    moving: set[int] = set()
    results, changes = jax.jvp(
        lambda *given: noting_motion(function(*given), moving),
        [primals[k] for k in varied],
        [tangents[k] for k in varied],
    )
    return results, [change if k in moving else None for k, change in enumerate(changes)]


def with_zeros(results: Sequence[Array], changes: Sequence[Array | None]) -> tuple:
    """Return the results and their tangents, with a symbolic zero for each None."""
    zeros = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
    return results, [zero if x is None else x for x, zero in zip(changes, zeros, strict=True)]


def transposed(
    transpose: Callable, cotangents: Sequence[Any], operands: Sequence[Any], program: ClosedJaxpr
) -> list:
    """Return the cotangents of the unknown operands, and None for the known ones.

    `transpose(function, *zeros)` gives the map from the cotangents of a function's results.
    """
    unknown = [k for k, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    used = [k for k, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    function = as_function_of(unknown, operands, program)

    def used_results(*given: Array) -> list[Array]:
        results = function(*given)
        return [results[k] for k in used]

    zeros = (jnp.zeros(operands[k].aval.shape, operands[k].aval.dtype) for k in unknown)
    pulled_back = transpose(used_results, *zeros)([cotangents[k] for k in used])
    return replaced([None] * len(operands), unknown, pulled_back)


def noting_motion(result: Tree, moving: set[int]) -> Tree:
    """Return the result, and add to `moving` the places of its leaves that have a derivative.

    An array of zeros in place of no derivative would make JAX differentiate all that follows it.
    """

    @jax.custom_jvp
    def identity(result: Tree) -> Tree:
        return result

    @functools.partial(identity.defjvp, symbolic_zeros=True)
    def note(primals: tuple[Tree], tangents: tuple[Tree]) -> tuple[Tree, Tree]:
        for k, change in enumerate(jax.tree.leaves(tangents)):
            if not isinstance(change, SymbolicZero) and change.dtype.kind in "fc":
                moving.add(k)
        return primals[0], tangents[0]

    return identity(result)


def _jvp_inside(primitive: Primitive, primals: Sequence, tangents: Sequence, **params: Any) -> Any:
    results = primitive.bind(*primals, **params)
    program = params.pop("program")
    changes = bind_call(primitive, lambda: program_jvp(primals, tangents, program)[1], **params)
    return with_zeros(results, changes)


def _transpose_inside(
    primitive: Primitive, cotangents: Sequence, *operands: Any, program: ClosedJaxpr, **params: Any
) -> Any:
    pull_back = functools.partial(transposed, jax.linear_transpose, cotangents, operands, program)
    return bind_call(primitive, pull_back, **params)


def _batch_inside(
    primitive: Primitive, operands: Sequence, axes: Sequence, program: ClosedJaxpr, **params: Any
) -> Any:
    mapped = jax.vmap(jaxpr_as_fun(program), tuple(axes))
    results = bind_call(primitive, mapped, *operands, **params)
    return results, [0] * len(results)


def call_primitive(
    name: str,
    *,
    jvp: Callable | None = None,
    transpose: Callable | None = None,
    batch: Callable | None = None,
    wrap: Callable[[Callable], Callable] = lambda rule: rule,
) -> Primitive:
    """Return a primitive that runs its `program`, with these rules, each put through `wrap`.

    A rule that is left out transforms the program, and puts the result inside another such call.
    A reverse derivative then saves only the inputs.
    """
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(wrap(run_program))
    # JAX 0.12 would expand a call that holds a high-level primitive, such as `frexp`, and lower
    # its parts outside `wrap`. Running or lowering the call expands them in time.
    primitive.is_high = lambda *_, **__: False  # type: ignore[method-assign]
    primitive.def_abstract_eval(lambda *_, program, **__: program.out_avals)
    mlir.register_lowering(primitive, wrap(mlir.lower_fun(run_program)))

    def rule(given: Callable | None, default: Callable) -> Callable:
        return wrap(given or functools.partial(default, primitive))

    ad.primitive_jvps[primitive] = rule(jvp, _jvp_inside)
    ad.primitive_transposes[primitive] = rule(transpose, _transpose_inside)
    batching.primitive_batchers[primitive] = rule(batch, _batch_inside)
    return primitive


def _whole_jvp(primals: Sequence, tangents: Sequence, *, program: ClosedJaxpr) -> Any:
    return with_zeros(*program_jvp(primals, tangents, program))


def _whole_transpose(cotangents: Sequence, *operands: Any, program: ClosedJaxpr) -> Any:
    return transposed(lambda *at: jax.vjp(*at)[1], cotangents, operands, program)


_whole = call_primitive("as_one_call", jvp=_whole_jvp, transpose=_whole_transpose)
