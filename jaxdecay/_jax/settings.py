"""The settings of JAX under which the library traces, whatever the caller's are."""

import contextlib
import re
from collections.abc import Iterator

import jax

MESH_COMPLAINT = re.compile("ShardingTypeError|not found in mesh|should be sharded the same")


@contextlib.contextmanager
def without_debugging() -> Iterator[None]:
    """Compile as usual, and let NaN pass between the library's own steps, where it is a signal."""
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        yield


@contextlib.contextmanager
def standard_numerics() -> Iterator[None]:
    """Trace with full-precision products and NumPy's promotion, however strict the caller is."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),
        jax.disable_jit(False),
        explaining_meshes(),
    ):
        yield


@contextlib.contextmanager
def explaining_meshes() -> Iterator[None]:
    """Add the cure to JAX's complaints about explicit mesh axes, whose types are not public."""
    try:
        yield
    except Exception as error:
        if not MESH_COMPLAINT.search(f"{type(error).__name__} {error}"):
            raise
        raise ValueError(
            "This call cannot be sharded over explicit mesh axes. Let the compiler place the "
            "work: jax.make_mesh(shape, names, axis_types=(jax.sharding.AxisType.Auto, ...))."
        ) from error
