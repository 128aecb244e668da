"""`jax.numpy` on the host: NumPy's own functions, on arrays that follow JAX's rules."""

import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from jaxdecay._arrays.host_array import WeakArray, applied

# These ask about types, and make no array.
broadcast_shapes, finfo, issubdtype = np.broadcast_shapes, jnp.finfo, jnp.issubdtype
iscomplexobj, ndim, shape = np.iscomplexobj, np.ndim, np.shape


def _or_nan(decompose: Callable[..., Any]) -> Callable[..., Any]:
    """Where NumPy would raise for a matrix that is not finite, JAX gives NaN."""

    def call(matrix: np.ndarray) -> Any:
        if np.isfinite(matrix).all():
            return decompose(matrix)
        found = decompose(np.zeros_like(matrix))
        return [x * np.nan for x in found] if isinstance(found, tuple) else found * np.nan

    return functools.partial(applied, call)


fft = SimpleNamespace(fft=functools.partial(applied, np.fft.fft))
linalg = SimpleNamespace(
    eigh=_or_nan(np.linalg.eigh),
    eigvalsh=_or_nan(np.linalg.eigvalsh),
    qr=_or_nan(np.linalg.qr),
    norm=functools.partial(applied, np.linalg.norm),
)


def log1p(x: Any) -> Any:
    """NumPy's own forms 1 + x for a complex x, and so loses the digits of a small one."""
    return applied(scipy.special.log1p if iscomplexobj(x) else np.log1p, x)


def result_type(*operands: Any) -> np.dtype:
    """Return JAX's choice, to which a weak array is a Python number."""
    seen = (x.dtype.type(0).item() if isinstance(x, WeakArray) else x for x in operands)
    with jax.numpy_dtype_promotion("standard"):  # however strict the caller is
        return jnp.result_type(*seen)


def __getattr__(name: str) -> Any:
    found = getattr(np, name)
    is_function = callable(found) and not isinstance(found, type)
    globals()[name] = functools.partial(applied, found) if is_function else found
    return globals()[name]
