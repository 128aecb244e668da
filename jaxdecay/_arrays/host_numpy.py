"""`jax.numpy` on the host: NumPy's own functions, on arrays that follow JAX's rules."""

import functools
from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdecay._arrays.host_array import WeakArray, applied

# These ask about types, and make no array.
broadcast_shapes, finfo, issubdtype = np.broadcast_shapes, jnp.finfo, jnp.issubdtype
iscomplexobj, ndim, shape = np.iscomplexobj, np.ndim, np.shape

fft = SimpleNamespace(fft=functools.partial(applied, np.fft.fft))
linalg = SimpleNamespace(
    **{
        name: functools.partial(applied, getattr(np.linalg, name))
        for name in ("eigh", "eigvalsh", "inv", "norm", "qr", "solve")
    }
)


def result_type(*operands: Any) -> np.dtype:
    """Return JAX's choice, to which a weak array is a Python number."""
    return jnp.result_type(
        *(x.dtype.type(0).item() if isinstance(x, WeakArray) else x for x in operands)
    )


def __getattr__(name: str) -> Any:
    found = getattr(np, name)
    is_function = callable(found) and not isinstance(found, type)
    globals()[name] = functools.partial(applied, found) if is_function else found
    return globals()[name]
