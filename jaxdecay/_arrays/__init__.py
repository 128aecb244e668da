"""One namespace for every kernel: JAX's, or NumPy's inside a kernel that runs on the host.

`_core.kernels.kernel` looks at a call's arguments, and chooses. So a kernel is written once, with
`xp` for `jax.numpy`, and with the `lax`, `special` and `vmap` of this module.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import jax.scipy.special
import numpy as np

from jaxdecay._arrays import host_lax, host_numpy, host_special
from jaxdecay._arrays.host_array import HostArray

__all__ = ["checkpoint", "lax", "namespace_of", "on_host", "running", "special", "vmap", "xp"]

_ON_HOST = contextvars.ContextVar("on_host", default=False)


def on_host() -> bool:
    """Return whether the present kernel runs in NumPy, where every value is known."""
    return _ON_HOST.get()


@contextlib.contextmanager
def running(*, in_numpy: bool) -> Iterator[None]:
    """Choose the namespace, for this thread alone."""
    token = _ON_HOST.set(in_numpy)
    try:
        yield
    finally:
        _ON_HOST.reset(token)


def namespace_of(x: object) -> Any:
    """Return `xp`, or NumPy itself for an ordinary NumPy array.

    It is for code that also serves SciPy's solvers, which keep float64 where JAX has it off.
    """
    is_ordinary = isinstance(x, np.ndarray | np.generic) and not isinstance(x, HostArray)
    return np if is_ordinary else xp


class _Namespace:
    def __init__(self, in_jax: ModuleType, in_numpy: ModuleType) -> None:
        self._modules = in_jax, in_numpy

    def __getattribute__(self, name: str) -> Any:
        """Unlike `__getattr__`, this wastes no time on a lookup that fails."""
        return getattr(object.__getattribute__(self, "_modules")[_ON_HOST.get()], name)


if TYPE_CHECKING:
    import jax.numpy as xp
    from jax import checkpoint, lax, vmap
    from jax.scipy import special
else:
    xp = _Namespace(jax.numpy, host_numpy)
    lax = _Namespace(jax.lax, host_lax)
    special = _Namespace(jax.scipy.special, host_special)

    def vmap(*args: Any, **kwargs: Any) -> Any:
        """Return `jax.vmap`. On the host it is a Python loop, so broadcast where speed counts."""
        return (host_lax.vmap if on_host() else jax.vmap)(*args, **kwargs)

    def checkpoint(function: Any, **options: Any) -> Any:
        """Return `jax.checkpoint`. The host takes no derivatives."""
        return function if on_host() else jax.checkpoint(function, **options)
