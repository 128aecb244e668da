"""Telling known values from traced ones."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxdecay._types import Result


def is_traced(*trees: object) -> bool:
    """Return whether any leaf is under a transformation, differentiation included."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def frozen(tree: Result) -> Result:
    """Return the same values with no derivative. Known values stay known under `jit`."""
    if not is_traced(tree):
        return tree
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def known(value: object) -> np.ndarray | None:
    """Return the value on the host, or None under `jit` or `vmap`. `grad` alone hides nothing."""
    value = frozen(value)
    if is_traced(value) or not getattr(value, "is_fully_addressable", True):
        return None
    return np.asarray(jax.device_get(value) if isinstance(value, Array) else value)


def host_value(value: object) -> np.ndarray:
    """Return a value that must be known, on the host."""
    return np.asarray(frozen(value))


def surely(test: Callable[[np.ndarray], object], value: object) -> bool:
    """Return whether the value is known and passes the test."""
    seen = known(value)
    return seen is not None and bool(test(seen))


def shown(value: object, form: Callable[[np.ndarray], str] = str) -> str:
    """Return an array's value in this form, if it is known."""
    seen = known(value) if isinstance(value, Array) else None
    return repr(value) if seen is None else form(seen)
