"""`jax.scipy.special` on the host."""

import functools
from typing import Any

import scipy.special

from jaxdecay._arrays.host_array import applied


def __getattr__(name: str) -> Any:
    return functools.partial(applied, getattr(scipy.special, name))
