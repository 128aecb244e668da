"""Compiling, and telling known values from traced ones."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxdecay._devices import placed_like
from jaxdecay._programs import PROGRAMS
from jaxdecay._rules import custom_jvp
from jaxdecay._types import AnyArray, Params, Result, Tree

MESH_COMPLAINT = re.compile("ShardingTypeError|not found in mesh|should be sharded the same")
# JAX 0.10 also has an older code generator, which is quicker.
ROUGHLY: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version__.startswith("0.10."):
    ROUGHLY["xla_cpu_use_fusion_emitters"] = False


def is_traced(*trees: object) -> bool:
    """Return whether any leaf is under a transformation, differentiation included."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def frozen(tree: Result) -> Result:
    """Return the same values with no derivative. Known values stay known under `jit`."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def with_planned_derivative(run: Callable[[Tree, bool], Result], inputs: Tree) -> Result:
    """Return `run(inputs, False)`, whose derivative is that of `run(inputs, True)`.

    Under `jit`, JAX may ask for the derivative long after this call has returned. So `run` must not
    close over a tracer. It sees the leaves of `inputs` that are not tracers as they are.
    """
    leaves, structure = jax.tree.flatten(inputs)
    tracers = {id(leaf): leaf for leaf in leaves if is_traced(leaf)}
    places = {k: list(tracers).index(id(x)) for k, x in enumerate(leaves) if is_traced(x)}
    others = [None if k in places else leaf for k, leaf in enumerate(leaves)]

    def call(given: list[Array], differentiated: bool) -> Result:
        merged = [given[places[k]] if k in places else leaf for k, leaf in enumerate(others)]
        with jax.transfer_guard("allow"), without_debugging():
            return run(jax.tree.unflatten(structure, merged), differentiated)

    @custom_jvp
    def value(given: list[Array]) -> Result:
        return call(given, False)

    @functools.partial(value.defjvp, symbolic_zeros=True)
    def derivative(primals: tuple[list], tangents: tuple[list]) -> tuple[Result, Result]:
        changes = {
            k: change
            for k, change in enumerate(tangents[0])
            if not isinstance(change, SymbolicZero) and change.dtype.kind in "fc"
        }

        def of_varied(varied: dict[int, Array]) -> Result:
            return call(list((dict(enumerate(primals[0])) | varied).values()), True)

        return jax.jvp(of_varied, ({k: primals[0][k] for k in changes},), (changes,))

    return value(list(tracers.values()))


def detached(compute: Callable[[], Result]) -> Result:
    """Return `compute()` with all that it closes over held constant,
    so it is never differentiated.
    """
    converted, captured = jax.closure_convert(compute)
    return converted(*frozen(captured))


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
    """Return whether the value is known and passes the test,
    so a known case can take a short cut.
    """
    seen = known(value)
    return seen is not None and bool(test(seen))


def shown(value: object, form: Callable[[np.ndarray], str] = str) -> str:
    """Return an array's value in this form, if it is known."""
    seen = known(value) if isinstance(value, Array) else None
    return repr(value) if seen is None else form(seen)


def eagerly(function: Callable[..., Result], *args: object, **kwargs: object) -> Result:
    """Call `function`; if no argument is traced, run it at once, even inside a caller's `jit`."""
    at_once = contextlib.nullcontext() if is_traced(args, kwargs) else jax.core.eval_context()
    with _explaining_meshes(), at_once, jax.transfer_guard("allow"):
        return function(*args, **kwargs)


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
        _explaining_meshes(),
    ):
        yield


@contextlib.contextmanager
def _explaining_meshes() -> Iterator[None]:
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


def compiled(
    *static: str, quick: Callable[..., bool] | bool = False
) -> Callable[[Callable[Params, Result]], Callable[Params, Result]]:
    """Compile a kernel by `jax.jit`, under the `standard_numerics`, and run it `eagerly`.

    The arguments that are named here are static.

    A call that is `quick`, always or for its arguments, does too little work to repay optimising.
    """

    def decorate(function: Callable[Params, Result]) -> Callable[Params, Result]:
        standardised = standard_numerics()(function)

        @functools.wraps(function)
        def call(*args: Params.args, **kwargs: Params.kwargs) -> Result:
            # Only an outermost program may have options.
            plain = quick and jax.default_backend() == "cpu" and not is_traced(args, kwargs)
            is_quick = plain and (quick is True or quick(*args, **kwargs))  # type: ignore[operator]
            jitted = PROGRAMS.jitted(standardised, static, ROUGHLY if is_quick else None)
            return eagerly(jitted, *args, **kwargs)

        return call

    return decorate


def on_device(value: object) -> Any:
    """Return host values as JAX arrays. It compiles nothing, and they stay known under `jit`."""
    return eagerly(jax.device_put, value)


def hosted(*static: str) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Run `function(xp, ...)` with NumPy if nothing is traced, which compiles nothing.

    Otherwise it is `compiled`, with `jax.numpy`. Static arguments go by keyword. Floating results
    are JAX arrays either way.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        on_tracers = compiled("xp", *static)(function)

        def result(x: AnyArray) -> AnyArray:
            return on_device(np.asarray(x)) if np.asarray(x).dtype.kind in "fc" else x

        @functools.wraps(function)
        def call(*args: object, **kwargs: object) -> Result:
            arrays = [leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, Array)]
            if is_traced(args) or not all(leaf.is_fully_replicated for leaf in arrays):
                return on_tracers(jnp, *args, **kwargs)
            host = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, Array) else x, args)
            with np.errstate(all="ignore"):
                return placed_like(jax.tree.map(result, function(np, *host, **kwargs)), arrays)

        return call

    return decorate


def all_ok(*flags: Array | bool) -> Array | bool:
    """Return the conjunction of the checks, broadcast, or plain True if all passed outright."""
    traced = [flag for flag in flags if flag is not True]
    return functools.reduce(jnp.logical_and, jnp.broadcast_arrays(*traced)) if traced else True


def poison(value: Array, ok: Array | bool) -> Array:
    """Return `value` where `ok`, and elsewhere NaN with NaN derivatives."""
    if ok is True:
        return value
    factor = jnp.where(ok, 1.0, jnp.nan).astype(value.dtype)
    return value * jnp.broadcast_to(factor, value.shape)


@custom_jvp
def poison_derivatives(value: Array, ok: Array) -> Array:
    """Return `value`, with NaN derivatives unless `ok`."""
    return jnp.where(ok, value, value)  # so that a batch of flags gives a batch of values


poison_derivatives.defjvp(lambda xs, ts: (poison_derivatives(*xs), poison(ts[0], xs[1])))


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def up_to_order(order: int, x: Array) -> Array:
    """Return `x`, with NaN derivatives past this order, for an expansion that stops there."""
    return x


@up_to_order.defjvp
def _up_to_order_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return up_to_order(order, *primals), tangents[0] * _constant(1, order - 1, *primals)


@functools.partial(custom_jvp, nondiff_argnums=(0, 1))
def _constant(value: int, order: int, x: Array) -> Array:
    """Return the value, as a function of x whose derivatives are 0 up to this order, then NaN."""
    return jnp.where(x == 0, value, value).astype(x.dtype)  # so that a batch gives a batch


@_constant.defjvp
def _constant_jvp(value: int, order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    slope = _constant(0, order - 1, *primals) if order else jnp.nan
    return _constant(value, order, *primals), tangents[0] * slope


def holds_by_types(
    test: Callable[..., bool], *args: object, static: tuple[object, ...] = ()
) -> bool:
    """Return `test(*static, *args)`, which looks at types only.

    It is traced once, never compiled.
    """
    return _verdict.eval_shape(test, static, args).size == 1


@functools.partial(jax.jit, static_argnums=(0, 1))
@standard_numerics()
def _verdict(
    test: Callable[..., bool], static: tuple[object, ...], args: tuple[object, ...]
) -> Array:
    return jnp.zeros(int(test(*static, *args)))
