"""Calls that `vmap` runs a few elements at a time, and calls that are linear in one argument.

Each is a primitive that holds the traced function. JAX's `custom_vmap` has no reverse derivative,
and its `linear_call` cannot be batched.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.export import is_symbolic_dim
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import ad, batching, mlir

from jaxdecay._numerics import map_in_batches
from jaxdecay._tracing import noting_motion
from jaxdecay._types import Result

CHUNK_ENTRIES = 2**21  # in the largest array of the elements that run together


def in_chunks(function: Callable[..., Result]) -> Callable[..., Result]:
    """Wrap the function, so that its memory under `vmap` is that of one chunk of the batch.

    The size of a chunk follows from the function's largest array. As with `jax.checkpoint`, a
    reverse derivative saves only the inputs, and computes the rest again.
    """
    return functools.partial(_bind, _chunked, function, singly=False)


def unbatched_on_cpu(function: Callable[..., Result]) -> Callable[..., Result]:
    """Wrap the function, so that the CPU runs it on one element of a batch at a time.

    A batched LAPACK call of jaxlib waits for the thread pool that it runs in, so two at once can
    hang the process. An accelerator keeps the batch.
    """
    in_turn = functools.partial(_bind, _chunked, function, singly=True)
    return lambda *args: lax.platform_dependent(*args, cpu=in_turn, default=function)


def transposable(function: Callable[[Array], Result], v: Array) -> Result:
    """Return `function(v)`, for a function that is linear in v up to its tolerance.

    Its program may still read v in other ways, to check it or to choose a degree. That stops
    `jax.linear_transpose`, which here gets the reverse derivative instead.
    """
    return _bind(_linear, function, v)


def _bind(primitive: Primitive, function: Callable[..., Result], *args: Any, **params: bool) -> Any:
    """Trace the function, and pass all that it closes over to the primitive as arguments."""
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


def _run(*operands: Array, program: ClosedJaxpr, **_: object) -> list[Array]:
    return jaxpr_as_fun(program)(*operands)


def _as_function_of(
    places: Sequence[int], operands: Sequence[Any], program: ClosedJaxpr
) -> Callable[..., list[Array]]:
    """Return the program as a function of the operands at these places, with the others held."""
    return lambda *given: _run(*replaced(operands, places, given), program=program)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], program: ClosedJaxpr) -> tuple:
    """Return the results, and the tangents of those that move; None for the others."""
    varied = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    function = _as_function_of(varied, primals, program)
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


def _transposed(
    transpose: Callable, cotangents: Sequence[Any], operands: Sequence[Any], program: ClosedJaxpr
) -> list:
    """Return the cotangents of the unknown operands, and None for the known ones.

    `transpose(function, *zeros)` gives the map from the cotangents of a function's results.
    """
    unknown = [k for k, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    used = [k for k, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    function = _as_function_of(unknown, operands, program)

    def used_results(*given: Array) -> list[Array]:
        results = function(*given)
        return [results[k] for k in used]

    zeros = (jnp.zeros(operands[k].aval.shape, operands[k].aval.dtype) for k in unknown)
    pulled_back = transpose(used_results, *zeros)([cotangents[k] for k in used])
    return replaced([None] * len(operands), unknown, pulled_back)


def _chunked_jvp(primals: Sequence, tangents: Sequence, program: ClosedJaxpr, singly: bool) -> Any:
    results = _chunked.bind(*primals, program=program, singly=singly)
    changes = _bind(_chunked, lambda: _jvp(primals, tangents, program)[1], singly=singly)
    return with_zeros(results, changes)


def _chunked_transpose(
    cotangents: Sequence, *operands: Any, program: ClosedJaxpr, singly: bool
) -> Any:
    pull_back = functools.partial(_transposed, jax.linear_transpose, cotangents, operands, program)
    return _bind(_chunked, pull_back, singly=singly)


def _chunked_batch(operands: Sequence, axes: Sequence, program: ClosedJaxpr, singly: bool) -> Any:
    """The loop over chunks is such a call itself, so an outer `vmap` is limited too."""
    batched = [k for k, axis in enumerate(axes) if axis is not None]
    stacks = [jnp.moveaxis(operands[k], axes[k], 0) for k in batched]
    function = _as_function_of(batched, operands, program)

    def whole_batch() -> list[Array]:
        chunk = 1 if singly else CHUNK_ENTRIES // _largest_array(program.jaxpr)
        if chunk <= 1:
            return lax.map(lambda element: function(*element), stacks)
        in_turn = _map_any_count if is_symbolic_dim(stacks[0].shape[0]) else map_in_batches
        return in_turn(lambda element: function(*element), stacks, chunk)

    results = _bind(_chunked, whole_batch, singly=singly)
    return results, [0] * len(results)


def _map_any_count(function: Callable[[list], Result], stacks: list[Array], chunk: int) -> Result:
    """Run `map_in_batches` for a count that `jax.export` leaves open, and that no test can read."""
    count = stacks[0].shape[0]
    rows = jax.core.min_dim(count, chunk)
    firsts = jnp.arange((count + chunk - 1) // chunk, dtype=jnp.int32) * chunk

    def from_row(first: Array) -> Result:
        places = first + jnp.arange(rows, dtype=jnp.int32)
        return jax.vmap(function)([x.at[places].get(mode="clip") for x in stacks])

    places = jnp.divmod(jnp.arange(count, dtype=jnp.int32), chunk)
    return jax.tree.map(lambda y: y[places], lax.map(from_row, firsts))


def _largest_array(program: Jaxpr) -> int:
    """Return the most entries in any array that a program makes. An open size fills a chunk."""
    largest = 1
    waiting = [program]
    seen: set[int] = set()
    while waiting:
        for equation in waiting.pop().eqns:
            sizes = (getattr(x.aval, "size", 1) for x in equation.outvars)
            largest = max([largest, *(CHUNK_ENTRIES if is_symbolic_dim(s) else s for s in sizes)])
            inner = [each for each in jaxprs_in_params(equation.params) if id(each) not in seen]
            seen.update(map(id, inner))
            waiting.extend(inner)
    return largest


def _linear_jvp(primals: Sequence, tangents: Sequence, *, program: ClosedJaxpr) -> Any:
    return with_zeros(*_jvp(primals, tangents, program))


def _linear_transpose(cotangents: Sequence, *operands: Any, program: ClosedJaxpr) -> Any:
    return _transposed(lambda *at: jax.vjp(*at)[1], cotangents, operands, program)


def _linear_batch(operands: Sequence, axes: Sequence, *, program: ClosedJaxpr) -> Any:
    results = _bind(_linear, jax.vmap(jaxpr_as_fun(program), tuple(axes)), *operands)
    return results, [0] * len(results)


def call_primitive(name: str, jvp: Callable, transpose: Callable, batch: Callable) -> Primitive:
    """Return a primitive that runs its `program`, with these rules for transformations."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(_run)
    # JAX 0.12 expands its high-level primitives just before it runs or lowers a program.
    primitive.to_lojax = _run  # type: ignore[method-assign]
    primitive.def_abstract_eval(lambda *_, program, **__: program.out_avals)
    mlir.register_lowering(primitive, mlir.lower_fun(_run))
    ad.primitive_jvps[primitive] = jvp
    ad.primitive_transposes[primitive] = transpose
    batching.primitive_batchers[primitive] = batch
    return primitive


_chunked = call_primitive("in_chunks", _chunked_jvp, _chunked_transpose, _chunked_batch)
_linear = call_primitive("transposable", _linear_jvp, _linear_transpose, _linear_batch)
