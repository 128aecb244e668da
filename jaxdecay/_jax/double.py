"""Traced work in float64, inside a caller's program that has 64-bit types off.

JAX would round the work's types to 32 bits whenever it batches, differentiates or compiles it. So
it is one primitive, all of whose rules run with 64-bit types on.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxdecay._jax.calls import bind_call, call_primitive
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._types import Result


def in_double(function: Callable[..., Result], *args: Any) -> Result:
    """Return the function of the arguments in float64. It must round its own result to 32 bits.

    As with `jax.checkpoint`, a reverse derivative computes the function again.
    """

    def widened(x: Any) -> Any:
        is_inexact = jnp.issubdtype(x.dtype, jnp.inexact)
        return x.astype(jnp.promote_types(x.dtype, jnp.float64)) if is_inexact else x

    with jax.enable_x64(True), standard_numerics():
        return bind_call(_double, lambda *given: function(*jax.tree.map(widened, given)), *args)


def tables_from(build: Callable[[], Result], dtype: DTypeLike) -> Result:
    """Call a `build` that reads NumPy's float64 tables, and cast its arrays to this dtype.

    While a trace lives, JAX remembers how it rounded each NumPy array, whatever the mode is later.
    So one float32 call would cost every float64 call its digits.
    """
    with jax.enable_x64(True), jax.core.eval_context():
        built = build()
    return jax.tree.map(lambda x: np.array(x, dtype) if eqx.is_array(x) else x, built)


def _with_64_bits(rule: Callable) -> Callable:
    def call(*args: object, **kwargs: object) -> object:
        with jax.enable_x64(True):
            return rule(*args, **kwargs)

    return call


_double = call_primitive("in_double", wrap=_with_64_bits)
