"""Keeping results on their inputs' devices, and running inside `shard_map`."""

from collections.abc import Callable, Iterable
from typing import TypeGuard

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from jaxdecay._types import Result, Tree


def placed_like(result: Tree, inputs: Iterable[object]) -> Tree:
    """Return the result on the devices of the committed inputs, if there are any.

    An array whose leading axes are those of a sharded input is sharded in the same way.
    """
    committed = [x for x in inputs if _is_concrete(x) and x.committed]
    if not committed:
        return result
    spread = [x for x in committed if not x.is_fully_replicated]
    home = max((x.sharding for x in committed), key=lambda s: s.num_devices)
    if isinstance(home, NamedSharding):
        home = NamedSharding(home.mesh, PartitionSpec())

    def place(x: Array) -> Array:
        if not _is_concrete(x) or not x.is_fully_replicated:
            return x
        like = next((y for y in spread if x.shape[: y.ndim] == y.shape), None)
        if like is None and x.committed and x.sharding.device_set == home.device_set:
            return x
        with jax.core.eval_context():
            return jax.device_put(x, home if like is None else like.sharding)

    return jax.tree.map(place, result)


def _is_concrete(x: object) -> TypeGuard[Array]:
    return isinstance(x, Array) and not isinstance(x, jax.core.Tracer)


def is_varying(x: Array) -> bool:
    """Return whether `shard_map` has typed the array as different on each device."""
    return bool(jax.typeof(x).manual_axis_type.varying)


def on_each_shard(function: Callable[[Tree], Result], inputs: Tree) -> Result:
    """Return `function(inputs)` inside `shard_map`, for a function that does not communicate.

    Each of its loops would have to declare which of its constants come to vary. Instead it runs
    on inputs that are typed as the same everywhere. No value of that type may leave it, since
    JAX would keep one device's copy: hence one program, whose derivative saves only its inputs.
    """
    types = [jax.typeof(x).manual_axis_type for x in jax.tree.leaves(inputs)]
    axes = frozenset().union(*(each.varying for each in types))

    def varied(x: Array) -> Array:
        missing = tuple(axes - jax.typeof(x).manual_axis_type.varying)
        return lax.pcast(x, missing, to="varying") if missing else x

    inputs = jax.tree.map(varied, inputs)
    varying = jax.typeof(jax.tree.leaves(inputs)[0]).manual_axis_type
    same = jax.typeof(0.0).manual_axis_type

    @jax.jit
    @jax.checkpoint
    def run(inputs: Tree) -> Result:
        result = function(jax.tree.map(lambda x: _retype.bind(x, old=varying, new=same), inputs))
        return jax.tree.map(
            lambda x: x if _is_concrete(x) else _retype.bind(x, old=same, new=varying), result
        )

    return run(inputs)


_retype = Primitive("retype")  # the identity
_retype.def_abstract_eval(lambda x, old, new: x.update(manual_axis_type=new))
mlir.register_lowering(_retype, lambda _, x, old, new: [x])
ad.deflinear2(_retype, lambda y, _, old, new: [_retype.bind(y, old=new, new=old)])
batching.defvectorized(_retype)
