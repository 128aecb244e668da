"""Running a kernel: in NumPy if its values are known and its work is small, and else compiled."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import on_host, running
from jaxdecay._arrays.host_array import HostArray, WeakArray, as_host
from jaxdecay._core import costs
from jaxdecay._jax.devices import placed_like
from jaxdecay._jax.programs import PROGRAMS
from jaxdecay._jax.settings import explaining_meshes, standard_numerics
from jaxdecay._jax.tracing import is_traced
from jaxdecay._types import Params, Result


class NeedsJax:
    """A kernel is compiled if an argument holds one of these, such as a caller's own function."""


def kernel(
    *static: str, seconds: Callable[..., float] | None = None
) -> Callable[[Callable[Params, Result]], Callable[Params, Result]]:
    """Run a function of `xp` in NumPy if its arguments are known, and else as `compiled` does.

    Floating results are JAX arrays either way. From NumPy, integers and flags stay on the host.

    Args:
        *static: The arguments that are no arrays.
        seconds: For work that can far outgrow the arguments, it takes them and estimates NumPy's
            time. Such a kernel is compiled if that is long, or if it is on an accelerator.
    """

    def decorate(function: Callable[Params, Result]) -> Callable[Params, Result]:
        in_jax = compiled(*static)(function)
        signature = inspect.signature(function)

        @functools.wraps(function)
        def call(*args: Params.args, **kwargs: Params.kwargs) -> Result:
            if on_host():
                return function(*args, **kwargs)
            given = signature.bind(*args, **kwargs)
            arrays = {name: x for name, x in given.arguments.items() if name not in static}
            leaves, structure = _flattened(arrays)
            if not _can_run_on_host(leaves) or (seconds and not _are_on_cpu(leaves)):
                return in_jax(*args, **kwargs)
            if seconds and seconds(*args, **kwargs) > costs.LONGEST_ON_HOST:
                return in_jax(*args, **kwargs)
            with running(in_numpy=True), np.errstate(all="ignore"):
                given.arguments.update(jax.tree.unflatten(structure, map(as_host, leaves)))
                result = function(*given.args, **given.kwargs)
            return placed_like(jax.tree.map(_from_host, result), leaves)

        return call

    return decorate


def in_a_few_passes(*args: object, **kwargs: object) -> float:
    """Return the `seconds` of a kernel that reads arrays which may be too large to move."""
    entries = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves((args, kwargs)))
    return costs.host_products(costs.FEW_PASSES, entries)


def suits_numpy(*args: object) -> bool:
    """Return whether a kernel with `seconds` would run in NumPy on these, if its work is small."""
    leaves = _flattened(args)[0]
    return _can_run_on_host(leaves) and _are_on_cpu(leaves)


def _flattened(tree: object) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, lambda node: isinstance(node, NeedsJax))


def _can_run_on_host(leaves: list[Any]) -> bool:
    if any(isinstance(leaf, jax.core.Tracer | NeedsJax) for leaf in leaves):
        return False
    return all(leaf.is_fully_replicated for leaf in leaves if isinstance(leaf, Array))


def _are_on_cpu(leaves: list[Any]) -> bool:
    arrays = (leaf for leaf in leaves if isinstance(leaf, Array))
    return all(device.platform == "cpu" for array in arrays for device in array.devices())


def _from_host(value: Any) -> Any:
    array = np.asarray(value)
    if array.dtype.kind not in "fc":
        return array
    is_number = isinstance(value, WeakArray) or type(value) in (float, complex)
    return on_device(array.item() if is_number and array.ndim == 0 else array)


def compiled(*static: str) -> Callable[[Callable[Params, Result]], Callable[Params, Result]]:
    """Compile a function by `jax.jit`, under the `standard_numerics`, and run it `eagerly`.

    The arguments that are named here are static.
    """

    def decorate(function: Callable[Params, Result]) -> Callable[Params, Result]:
        standardised = standard_numerics()(function)

        @functools.wraps(function)
        def call(*args: Params.args, **kwargs: Params.kwargs) -> Result:
            assert not on_host(), f"{function.__name__} cannot run inside NumPy"
            return eagerly(PROGRAMS.jitted(standardised, static), *args, **kwargs)

        return call

    return decorate


def eagerly(function: Callable[..., Result], *args: object, **kwargs: object) -> Result:
    """Call `function`; if no argument is traced, run it at once, even inside a caller's `jit`."""
    at_once = contextlib.nullcontext() if is_traced(args, kwargs) else jax.core.eval_context()
    with explaining_meshes(), at_once, jax.transfer_guard("allow"):
        return function(*args, **kwargs)


def on_device(value: object) -> Any:
    """Return host values as a kernel takes them. It compiles nothing, and they stay known."""
    return jax.tree.map(as_host, value) if on_host() else eagerly(jax.device_put, value)


def by_types(ask: Callable[..., Result], *args: object) -> Result:
    """Return `ask(*args)`, which looks at types only, and so may be given any values."""
    leaves, structure = _flattened(args)
    if any(isinstance(leaf, NeedsJax) for leaf in leaves):
        return _traced_answer.eval_shape(ask, args).value
    with running(in_numpy=True), np.errstate(all="ignore"):
        return ask(*jax.tree.unflatten(structure, map(_stand_in, leaves)))


def _stand_in(leaf: Any) -> HostArray:
    kind = jax.typeof(leaf)
    return np.ones(kind.shape, kind.dtype).view(WeakArray if kind.weak_type else HostArray)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Answer:
    value: Any


@functools.partial(jax.jit, static_argnums=0)
@standard_numerics()
def _traced_answer(ask: Callable[..., Any], args: tuple[object, ...]) -> _Answer:
    return _Answer(ask(*args))
