"""What every public call owes to its caller's devices and derivatives."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxdecay._jax.derivatives import nan_with_derivatives
from jaxdecay._jax.devices import is_varying, on_each_shard, placed_like
from jaxdecay._jax.platforms import on_covered_platform
from jaxdecay._jax.settings import without_debugging
from jaxdecay._jax.tracing import frozen, is_traced
from jaxdecay._types import Params, Result


def public(
    function: Callable[Params, Result], grids_fail_whole: bool = False
) -> Callable[Params, Result]:
    """Wrap a public call, so that its result lives where the inputs do.

    A NaN in that result has NaN derivatives in all the inputs. A platform that the margins do not
    cover is refused.

    If `grids_fail_whole`, a result with several axes is NaN throughout or nowhere. A gradient then
    reads one entry of it, where it would otherwise have to form them all.
    """

    @functools.wraps(function)
    def call(*args: Params.args, **kwargs: Params.kwargs) -> Result:
        leaves, structure = jax.tree.flatten((args, kwargs))
        tracers: dict[int, Array] = {
            k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)
        }

        def tied(result: Result, tracers: dict[int, Array]) -> Result:
            inputs = [x for x in tracers.values() if jnp.issubdtype(x.dtype, jnp.inexact)]
            return jax.tree.map(lambda value: _tied(value, inputs, grids_fail_whole), result)

        def on_shard(own: dict[int, Array]) -> Result:
            args, kwargs = jax.tree.unflatten(structure, (dict(enumerate(leaves)) | own).values())
            return tied(function(*args, **kwargs), own)

        # Planning reads known values on the host.
        with jax.transfer_guard("allow"), without_debugging():
            if not tracers:
                result = placed_like(function(*args, **kwargs), leaves)
            elif any(map(is_varying, tracers.values())):
                result = on_each_shard(on_shard, tracers)
            else:
                result = tied(function(*args, **kwargs), tracers)
            return jax.tree.map(on_covered_platform, result)

    return call


def _tied(value: Array, inputs: list[Array], grids_fail_whole: bool) -> Array:
    """Known values have been checked, so only a traced one can be NaN."""
    may_be_nan = is_traced(frozen(value)) and jnp.issubdtype(value.dtype, jnp.inexact)
    if not (may_be_nan and inputs):
        return value
    read = value[(0,) * value.ndim] if grids_fail_whole and value.ndim > 1 else value
    return nan_with_derivatives(value, read, inputs)
