"""Derivatives of a few bounds outside `jit`, from one small program."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxdecay._tracing import compiled, frozen, is_traced
from jaxdecay.bounds.forward import step_sizes
from jaxdecay.bounds.outcome import Outcome

MOST_VARIED = 16  # numbers, for which forward mode gives the whole Jacobian


def with_known_slopes(core: Callable[..., Outcome], inputs: tuple, static: tuple) -> Outcome:
    """`core(*inputs, *static)`, where `grad` or `jvp` alone may trace a few of the inputs.

    JAX would compile two large programs for that, which cannot be marked as brief.
    """
    leaves, structure = jax.tree.flatten(inputs)
    places = tuple(k for k, leaf in enumerate(leaves) if is_traced(leaf))
    fixed, varied = frozen(leaves), [leaves[k] for k in places]
    few = 0 < sum(x.size for x in varied) <= MOST_VARIED
    if not few or is_traced(fixed) or any(x.dtype.kind != "f" for x in varied):
        return core(*inputs, *static)
    recipe = core, structure, places, static

    @jax.custom_jvp
    def run(varied: list[Array]) -> Outcome:
        return _evaluate(varied, fixed, recipe)

    @run.defjvp
    def run_jvp(
        primals: tuple[list[Array]], tangents: tuple[list[Array]]
    ) -> tuple[Outcome, Outcome]:
        (slopes, units), outcome = _jacobian(primals[0], fixed, recipe)
        zero = jax.custom_derivatives.zero_from_primal(outcome.applies)
        return outcome, Outcome(_contracted(slopes, units, tangents[0]), zero, zero)

    return run(varied)


def _evaluate(varied: list[Array], fixed: list[object], recipe: tuple) -> Outcome:
    core, structure, places, static = recipe
    leaves = dict(enumerate(fixed)) | dict(zip(places, varied, strict=True))
    return core(*jax.tree.unflatten(structure, leaves.values()), *static)


@compiled("recipe", brief=True)
def _jacobian(
    varied: list[Array], fixed: list[object], recipe: tuple
) -> tuple[tuple[Array, Array], Outcome]:
    flat, unflatten = ravel_pytree(varied)
    units = step_sizes(flat)

    def values(step: Array) -> tuple[Array, Outcome]:
        outcome = _evaluate(unflatten(flat + units * step), fixed, recipe)
        return outcome.values, outcome

    slopes, outcome = jax.jacfwd(values, has_aux=True)(jnp.zeros_like(flat))
    return (slopes, units), outcome


@compiled()
def _contracted(slopes: Array, units: Array, changes: list[Array]) -> Array:
    return slopes @ (ravel_pytree(changes)[0] * (1 / units))
