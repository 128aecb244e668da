"""Refusing a platform whose arithmetic the margins do not cover.

Only the compiler knows where traced code will run. So each result passes through a primitive that
is the identity on the covered platforms, and that cannot be compiled for any other.
"""

import functools
from typing import Any, NoReturn

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

COVERED = ("cpu", "cuda")


def on_covered_platform(result: Array) -> Array:
    """Return the result, or refuse the platform that has computed it or will."""
    return _covered.bind(result) if isinstance(result, jax.core.Tracer) else _checked(result)


def _checked(result: Array) -> Array:
    if isinstance(result, Array):  # a NumPy array of the caller's may just pass through
        device: Any = next(iter(result.sharding.addressable_devices))
        if device.platform != "cpu":
            _compile_for(device)
    return result


@functools.cache
def _compile_for(device: Any) -> None:
    """A device calls itself a "gpu", whoever made it, so ask the compiler."""
    sharding = jax.sharding.SingleDeviceSharding(device)
    jax.jit(_covered.bind).lower(jax.ShapeDtypeStruct((), np.float32, sharding=sharding))


def _refuse(*_: object) -> NoReturn:
    raise ValueError(
        "jaxdecay certifies results on CPUs and NVIDIA GPUs only. Elsewhere, as on a TPU, exp and "
        "log err by more than its margins allow. Build the operator and call it inside "
        '`with jax.default_device(jax.devices("cpu")[0]):`.'
    )


_covered = Primitive("on_covered_platform")
_covered.def_impl(_checked)
_covered.def_abstract_eval(lambda x: x)
mlir.register_lowering(_covered, _refuse)
for _platform in COVERED:
    mlir.register_lowering(_covered, lambda _, x: [x], _platform)
ad.deflinear2(_covered, lambda y, _: [_covered.bind(y)])
batching.defvectorized(_covered)
