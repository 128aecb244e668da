"""Derivatives of results that depend on a few numbers, from their whole Jacobian by forward mode.

Reverse mode would compile a kernel for each sum onto a scalar, and run each loop twice.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree

from jaxdecay._calls import noting_motion
from jaxdecay._numerics import binary_scale, real_dtype
from jaxdecay._rules import custom_jvp
from jaxdecay._tracing import compiled, frozen, is_traced, standard_numerics
from jaxdecay._types import Tree

# Past so many varied numbers, reverse mode is faster. Outside `jit`, compiling is what counts.
MOST_VARIED_WHEN_TRACED, MOST_VARIED_WHEN_KNOWN = 4, 16


class _Program(NamedTuple):
    """A program is a function of a flat list of arrays.

    Equal programs share their compiled code.
    """

    function: Callable[..., Any]
    structure: Any
    static: tuple = ()

    def __call__(self, leaves: list[Array]) -> Any:
        return self.function(*jax.tree.unflatten(self.structure, leaves), *self.static)

    def of_varied(self, leaves: list[Array], places: tuple[int, ...]) -> Callable[..., Any]:
        """Return the program as a function of the leaves at these places, with the others held."""

        def run(varied: list[Array]) -> Any:
            merged = dict(enumerate(leaves)) | dict(zip(places, varied, strict=True))
            return self(list(merged.values()))

        return run


class _Jacobian(NamedTuple):
    """This is a result, with each leaf's slopes for a step of one unit in each varied number.

    The slopes of a leaf that depends on none of those numbers are None.
    """

    result: Any
    slopes: list[Array | None]
    units: Array


def in_forward_mode(compute: Callable[[], Tree]) -> Tree:
    """Return `compute()` in traced code, with a Jacobian in the few numbers that it reads."""
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    constants, structure = jax.tree.flatten((traced.consts,))
    program = _Program(functools.partial(jax.core.eval_jaxpr, traced.jaxpr), structure)
    return jax.tree.unflatten(jax.tree.structure(shapes), _run(program, constants))


def with_known_jacobian(function: Callable[..., Tree], inputs: tuple, static: tuple) -> Tree:
    """Return `function(*inputs, *static)`, where `grad` or `jvp` alone may trace a few inputs.

    JAX would compile two large programs for that. This compiles one, and without optimisation.
    """
    leaves, structure = jax.tree.flatten(inputs)
    varied = [leaf for leaf in leaves if is_traced(leaf)]
    if is_traced(frozen(leaves)) or not _are_few(varied, MOST_VARIED_WHEN_KNOWN):
        return function(*inputs, *static)
    return _run(_Program(function, structure, static), leaves)


def _are_few(varied: list[Array], most: int) -> bool:
    precisions = {real_dtype(x) for x in varied}
    count = sum(x.size * (2 if jnp.iscomplexobj(x) else 1) for x in varied)
    return len(precisions) == 1 and 0 < count <= most


def _as_reals(arrays: list[Array]) -> tuple[Array, Callable[[Array], list[Array]]]:
    """Return all the real and imaginary parts as one vector, and the map back from it."""
    numbers, unflatten = ravel_pytree(
        [(x.real, x.imag) if jnp.iscomplexobj(x) else x for x in arrays]
    )

    def restore(numbers: Array) -> list[Array]:
        return [lax.complex(*x) if isinstance(x, tuple) else x for x in unflatten(numbers)]

    return numbers, restore


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _run(program: _Program, leaves: list[Array]) -> Any:
    return program(leaves)


@functools.partial(_run.defjvp, symbolic_zeros=True)
@standard_numerics()
def _run_jvp(program: _Program, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    (leaves,) = primals
    (all_changes,) = tangents
    places = tuple(k for k, x in enumerate(all_changes) if not isinstance(x, SymbolicZero))
    varied = [leaves[k] for k in places]
    changes = [all_changes[k] for k in places]
    if not is_traced(leaves):
        jacobian = _known_jacobian(leaves, program, places)
    elif _are_few(varied, MOST_VARIED_WHEN_TRACED):
        jacobian = _jacobian(leaves, program, places)
    else:
        return jax.jvp(program.of_varied(leaves, places), (varied,), (changes,))

    results, structure = jax.tree.flatten(jacobian.result)
    moves = [
        zero_from_primal(result, symbolic_zeros=True) if move is None else move
        for result, move in zip(
            results, _contracted(jacobian.slopes, jacobian.units, changes), strict=True
        )
    ]
    return jacobian.result, jax.tree.unflatten(structure, moves)


def _jacobian(leaves: list[Array], program: _Program, places: tuple[int, ...]) -> _Jacobian:
    numbers, unflatten = _as_reals([leaves[k] for k in places])
    # In these units no slope leaves the range of floats.
    units = binary_scale(jnp.sqrt(jnp.abs(frozen(numbers))), axis=())
    moving: set[int] = set()

    def run(numbers: Array) -> Any:
        return noting_motion(program.of_varied(leaves, places)(unflatten(numbers)), moving)

    def along(step: Array) -> tuple[Any, list[Array | None]]:
        result, slopes = jax.jvp(run, (numbers,), (step,))
        return result, [x if k in moving else None for k, x in enumerate(jax.tree.leaves(slopes))]

    return _Jacobian(*jax.vmap(along, out_axes=(None, 0))(jnp.diag(units)), units)


_known_jacobian = compiled("program", "places", quick=True)(_jacobian)


@compiled()
def _contracted(
    slopes: list[Array | None], units: Array, changes: list[Array]
) -> list[Array | None]:
    steps = _as_reals(changes)[0] * (1 / units)
    return jax.tree.map(lambda slope: jnp.tensordot(steps, slope, 1).astype(slope.dtype), slopes)
