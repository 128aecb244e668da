"""Seeing what JAX compiles."""

import contextlib
import re

import jax
import numpy as np

LAPACK_CALL = re.compile(r"custom_call @lapack_\w+\(.*: \(tensor<((?:\d+x)*)")


def batched_lapack_calls(lowered):
    shapes = [found.split("x")[:-1] for found in LAPACK_CALL.findall(lowered.as_text())]
    return [shape for shape in shapes if np.prod(np.array(shape[:-2], int)) > 1]


def largest_array(lowered):
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", lowered.as_text()))
    return max(np.prod(np.array(shape.split("x")[:-1], int)) for shape in shapes)


def exported(function, batch):
    shape = jax.export.symbolic_shape("b") + batch.shape[1:]
    return jax.export.export(jax.jit(function))(jax.ShapeDtypeStruct(shape, batch.dtype)).call


@contextlib.contextmanager
def compilations():
    """Yield the list of the programs that are compiled meanwhile."""
    names = []

    def note(event, _, fun_name=None, **__):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
