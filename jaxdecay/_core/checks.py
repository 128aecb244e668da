"""Checks of the caller's input, and the size limits.

A check raises when it can see the values. Under tracing it returns a flag instead, which the
verb hands to `poison`.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import JAXSparse
from jax.sharding import Sharding
from jax.typing import ArrayLike, DTypeLike

from jaxdecay._arrays import namespace_of, xp
from jaxdecay._core.kernels import eagerly, kernel, on_device
from jaxdecay._core.numerics import eps, in_precision, real_dtype, tiny
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._jax.tracing import is_traced, known
from jaxdecay._types import AnyArray, Flag, Index, Indices, Numbers, Tol, Values

MAX_ENTRIES = 2**30  # numbers in one result or work array: 8 GiB in float64
MAX_SPARSE_ENTRIES = 2**28  # stored entries of a sparse result, which also holds their indices
MAX_DEGREE = 2**20
MAX_DISTANCE = 2**31 - 2
# It follows each cure that calls a method of A.
AS_OPERATOR = "If A is not an operator, first write A = jd.Sparse.from_matrix(A)."


def require(ok: Values, message: Callable[[], str], kind: type[Exception] = ValueError) -> Flag:
    """Raise `kind(message())` if `ok` is known to be false; return `ok` if it is traced."""
    seen = known(ok)
    if seen is None:
        return ok
    if not seen.all():
        raise kind(message())
    return True


def check_size(entries: float, what: str, cure: str, limit: int = MAX_ENTRIES) -> None:
    """Refuse an array past the size limit, before it is allocated."""
    if entries > limit:
        raise ValueError(
            f"{what} would take {entries:.3g} entries ({entries * 8 / 2**30:.3g} GiB in float64), "
            f"past the size limit of {limit:,}. {cure}"
        )


def as_inexact(value: Any, name: str) -> Array:
    """Return the value as a floating or complex JAX array. Python scalars keep their weak type."""
    if scipy.sparse.issparse(value) or isinstance(value, JAXSparse):
        check_size(math.prod(value.shape), f"{name}, made dense,", "Pass fewer columns.")
        value = value.todense()
    if isinstance(value, list | tuple) and is_traced(value):
        with standard_numerics():
            value = jnp.asarray(value)
    if type(value) in (bool, int, float, complex):
        return on_device(value + 0.0)
    array = value if isinstance(value, Array) or is_traced(value) else np.asarray(value)
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        held = f"values of type {array.dtype}" if array.ndim else f"a {type(value).__name__}"
        raise TypeError(f"{name} must hold numbers; got {held}.")
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        array = _to_float(array)
    if array.dtype.char not in "fdFD":
        wanted = "complex128" if array.dtype.kind == "c" else "float64"
        cure = "float32" if array.dtype.itemsize < 4 else wanted
        raise TypeError(f"{name} has dtype {array.dtype}; convert it with .astype(np.{cure}).")
    if isinstance(array, np.ndarray):  # a copy, in native byte order: the caller's may change
        with np.errstate(over="ignore"):
            return on_device(np.array(array, jax.dtypes.canonicalize_dtype(array.dtype.char)))
    return array if isinstance(array, Array) else jnp.asarray(array)


@kernel()
def _to_float(x: Values) -> Array:
    return x.astype(float)


@kernel("dtype")
def to_precision(x: Array, dtype: DTypeLike) -> Array:
    """Return `in_precision`, with nothing compiled for known values."""
    return in_precision(x, dtype)


@kernel()
def all_finite(tree: object) -> Array:
    """Return whether no leaf holds a NaN or an infinity."""
    return xp.stack([xp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def check_finite(value: Array, name: str) -> Flag:
    """Refuse NaN and infinite entries."""
    return require(
        all_finite(value),
        lambda: f"{name} holds NaN or infinite values (in {value.dtype}); replace them.",
    )


def as_scalar(value: object, name: str, *, real: bool = False) -> Array:
    """Return the value as one finite number, or NaN if it is traced and not finite."""
    scalar = as_inexact(value, name)
    if scalar.shape != ():
        raise ValueError(
            f"{name} must be one number; got shape {scalar.shape}. Use jax.vmap for a batch."
        )
    if real and jnp.iscomplexobj(scalar):
        raise TypeError(f"{name} must be real; got {scalar.dtype}.")
    ok = check_finite(scalar, name)
    return poison(scalar, ok)


def as_scalars(numbers: Iterable[ArrayLike], name: str, real: bool = False) -> Array:
    """Return a vector of finite numbers, from any iterable or from one number."""
    listed = numbers if np.iterable(numbers) else [numbers]
    return _stacked([as_scalar(number, name, real=real) for number in listed])


@kernel()
def _stacked(scalars: list[Array]) -> Array:
    return xp.array(scalars)


def as_interval(
    lo: ArrayLike, hi: ArrayLike, dtype: DTypeLike, inward: bool = False
) -> tuple[Array, Array]:
    """Return finite ends in order, in the precision of `dtype`, rounded outward or `inward`.

    They are NaN if traced and bad.
    """
    dtype = real_dtype(dtype)
    ends = []
    exact = []
    for name, given, side in (("lo", lo, 2 * inward - 1), ("hi", hi, 1 - 2 * inward)):
        exact.append(end := as_scalar(given, name, real=True))
        seen = known(given)
        with np.errstate(over="ignore"):
            fits = end.dtype == dtype if seen is None else float(seen) == float(dtype.type(seen))
        ends.append(_rounded(end, dtype=dtype, side=0 if fits else side))
    ok = require(
        is_at_least(exact[1], exact[0]),
        lambda: f"The interval has lo = {known(lo)} above hi = {known(hi)}; swap the ends.",
    )
    return poison(ends[0], ok), poison(ends[1], ok)


@kernel("dtype", "side")
def _rounded(x: Array, dtype: DTypeLike, side: int) -> Array:
    x = x.astype(dtype)
    return x + side * (eps(x) * xp.abs(x) + tiny(x)) if side else x


@kernel()
def is_at_least(x: Array, least: ArrayLike) -> Array:
    """Return the flag x ≥ least, with nothing compiled for known values."""
    return x >= least


@kernel()
def is_positive(x: Array) -> Array:
    return x > 0


def as_count(value: object, name: str, least: int = 0) -> int:
    """Return the value as a Python integer, since it fixes a shape."""
    if is_traced(value):
        raise TypeError(f"{name} fixes a shape, so it cannot be traced; pass a Python integer.")
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer; got {value!r}.")
    count = operator.index(value)
    if count < least:
        raise ValueError(f"{name} must be at least {least}; got {count}.")
    return count


def as_keys(key: Array) -> Array:
    """Return a vector of typed random keys, from one key or several, of either kind."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and dtype == jnp.uint32 and key.ndim:
        key = eagerly(jax.random.wrap_key_data, key)
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(f"key must be a JAX random key, like jax.random.key(0); got {key!r}.")
    if key.ndim > 1 or key.size == 0:
        raise ValueError(f"key must be one key, or a vector of them; got shape {key.shape}.")
    return eagerly(jnp.ravel, key)


def as_degree(value: object, name: str = "degree") -> int:
    """Return the value as a polynomial's degree, if it is within the limit."""
    degree = as_count(value, name)
    if degree > MAX_DEGREE:
        raise ValueError(f"{name} {degree:,} is past the limit of {MAX_DEGREE:,}; lower it.")
    return degree


def as_norm(norm: object) -> str:
    """Return "max", "2" or "inf"."""
    names = {"max": "max", "2": "2", 2: "2", "inf": "inf", math.inf: "inf"}
    if not isinstance(norm, str | int | float | np.number) or norm not in names:
        raise ValueError(f'Unknown norm {norm!r}; choose "max", 2 or np.inf.')
    return names[norm]


def check_tolerance(tol: Tol, name: str = "tol") -> Flag:
    """Refuse a tolerance that is not one positive, finite number."""
    seen: Values = tol if (host := known(tol)) is None else host
    if seen.shape != () or seen.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be one real number; got {tol!r}.")
    meaning = "an absolute error" if name == "tol" else "a share"
    return require(
        (seen > 0) & (seen < math.inf),
        lambda: f"{name} must be positive and finite; got {seen}. It is {meaning}, like 1e-8.",
    )


def as_index(index: Indices, grid: tuple[int, ...], name: str) -> tuple[Index, Flag]:
    """Return one non-negative int32 array for each axis of `grid`, and where the index is in range.

    `index` is flat, or a tuple with one part for each axis. Known parts stay NumPy arrays.
    """
    if isinstance(index, tuple):
        if len(index) != len(grid):
            raise IndexError(
                f"{name} is a tuple of {len(index)} indices, but the operator's grid is {grid}. "
                "Give one for each factor, or a list or array of flat indices."
            )
        parts, flags = zip(
            *(_wrap(i, n, name) for i, n in zip(index, grid, strict=True)), strict=True
        )
        ok = all_ok(*flags)
    else:
        flat, ok = _wrap(index, math.prod(grid), name)
        digits = []
        for n in reversed(grid):
            digits.append(flat % n)
            flat = flat // n
        parts = tuple(reversed(digits))
    return tuple(
        p.astype(np.int32) if isinstance(p, Array) else np.asarray(p, np.int32) for p in parts
    ), ok


def as_entries(
    i: Indices, j: Indices, grid: tuple[int, ...]
) -> tuple[Index, Index, tuple[int, ...], Flag]:
    """Return `as_index` of both, the shape to which they broadcast, and where they are in range."""
    rows, rows_ok = as_index(i, grid, "i")
    columns, columns_ok = as_index(j, grid, "j")
    shapes = [part.shape for part in (*rows, *columns)]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"The indices must broadcast; their shapes are {shapes}.") from None
    check_size(math.prod(shape), "The result", "Ask for fewer entries at a time.")
    return rows, columns, shape, all_ok(rows_ok, columns_ok)


def as_distance(distance: Numbers, name: str = "distance") -> tuple[Values, Flag]:
    """Return graph distances as int32, and where they are in range."""
    host = known(distance)
    distance = jnp.asarray(distance) if host is None else host
    if distance.dtype.kind not in "iu" and distance.size:
        raise TypeError(f"{name} must hold integers, a number of steps; got {distance.dtype}.")
    ok = require(
        (distance >= 0) & (distance <= min(np.iinfo(distance.dtype).max, MAX_DISTANCE))
        if distance.size
        else True,
        lambda: (
            f"{name} must be from 0 to {MAX_DISTANCE:,}; got {distance.min()} to {distance.max()}."
        ),
    )
    return distance.astype(np.int32), ok


def as_radii(radius: Any, count: int, name: str) -> tuple[Values, Flag]:
    """Return one int32 for each of so many axes, and whether all are in range."""
    is_listed = isinstance(radius, tuple | list) or np.ndim(radius) > 0
    given = list(radius) if is_listed else [radius] * count
    if len(given) != count or any(np.ndim(each) for each in given):
        raise ValueError(
            f"{name} must be one integer, or one for each of the {count} axes; got {radius!r}. "
            "Use jax.vmap for several."
        )
    radii, flags = zip(*(as_distance(each, name) for each in given), strict=True)
    return _as_one_array(list(radii)), all_ok(*flags)


@kernel()
def _as_one_array(radii: list[Array]) -> Array:
    return xp.maximum(xp.stack(radii), 0)


def _wrap(index: Any, n: int, name: str) -> tuple[AnyArray, Flag]:
    """Count negative indices from the end. JAX would clamp one that is out of range."""
    host = known(index)
    spread = _sharding_across_devices(index)
    index = jnp.asarray(index) if host is None else host
    if index.dtype.kind not in "iu" and index.size:
        raise TypeError(f"{name} must hold integers of at most 64 bits; got {index.dtype}.")
    widest = np.int64 if host is not None else jax.dtypes.canonicalize_dtype(np.int64)
    if n > np.iinfo(widest).max:
        raise IndexError(f"A flat {name} cannot address {n:,} rows; pass a tuple, one per factor.")
    signed = index.astype(widest)
    ok = (signed >= (0 if index.dtype.kind == "u" else -n)) & (signed < n)
    flag = require(
        ok,
        lambda: (
            f"{name} = {index[~ok].flat[0]} is out of range for size {n}; "
            f"indices are zero-based, from {-n} to {n - 1}."
        ),
        IndexError,
    )
    return (signed % n if spread is None else jax.device_put(signed % n, spread)), flag


def _sharding_across_devices(value: Any) -> Sharding | None:
    """Return the sharding of a known array that is spread out, to restore after a check."""
    concrete = isinstance(value, Array) and not is_traced(value)
    return value.sharding if concrete and not value.is_fully_replicated else None


def check_precision(dtype: DTypeLike, name: str) -> None:
    """Refuse 64-bit values where JAX would round them, and every result, to 32 bits."""
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise ValueError(
            f"{name} holds {dtype} values, but 64-bit types are off here; a thread does not "
            "inherit jax.enable_x64. Call inside `with jax.enable_x64(True):`, or build it again "
            "here, in 32 bits."
        )


def as_columns(j: Indices, grid: tuple[int, ...], name: str) -> tuple[Index, Flag]:
    """Return `as_index`, with the parts broadcast."""
    parts, in_range = as_index(j, grid, name)
    shape = np.broadcast_shapes(*(part.shape for part in parts))
    return tuple(namespace_of(part).broadcast_to(part, shape) for part in parts), in_range


def all_ok(*flags: Array | bool) -> Array | bool:
    """Return the conjunction of the checks, broadcast, or plain True if all passed outright."""
    traced = [flag for flag in flags if flag is not True]
    return functools.reduce(jnp.logical_and, jnp.broadcast_arrays(*traced)) if traced else True
