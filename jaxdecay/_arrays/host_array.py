"""NumPy arrays that follow JAX's rules, so that one source gives one result in both.

Plain NumPy differs in three ways that would break a kernel. `x += y` changes the caller's x. An
integer array or a constant widens float32 to float64, and then `eps(x)` understates the rounding
so far. And an index out of range raises, where JAX clamps it.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

BITS = {"f": 32, "F": 32, "d": 64, "D": 64}  # by the codes of the floating dtypes
SINGLE = {"d": np.dtype(np.float32), "D": np.dtype(np.complex64)}


class HostArray(np.ndarray):
    """This NumPy array is never changed in place, and keeps its precision as JAX's would."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return applied(getattr(ufunc, method), *inputs, **options)

    def __getitem__(self, index: Any) -> Any:
        values = self.view(np.ndarray)
        try:
            return np.asarray(values[index]).view(type(self))
        except IndexError:
            return _Indexer(self)[index].get()

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        return self.view(np.ndarray).astype(dtype, copy=False).view(HostArray)

    @property
    def at(self) -> Any:
        """These are JAX's functional updates."""
        return _Indexer(self)

    def _not_in_place(self, _: Any) -> Any:
        return NotImplemented  # so Python falls back on x = x + y

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ifloordiv__ = _not_in_place
    __imod__ = __ipow__ = __iand__ = __ior__ = __ixor__ = _not_in_place


class WeakArray(HostArray):
    """This one came from Python numbers alone, and takes the precision of any other operand."""


def as_host(value: Any) -> Any:
    """Return an array or a number as `jax.jit` would pass it on, but in NumPy."""
    if isinstance(value, HostArray):
        return value
    is_weak = type(value) in (float, complex) or getattr(value, "weak_type", False)
    array = np.asarray(value)
    array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
    return array.view(WeakArray if is_weak else HostArray)


def plain(value: Any) -> Any:
    """Return the value with ordinary NumPy arrays, in lists and tuples too."""
    if isinstance(value, HostArray):
        return value.view(np.ndarray)
    return type(value)(map(plain, value)) if type(value) in (list, tuple) else value


def applied(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Call one of NumPy's functions, and round its result to the precision that JAX's has."""
    result = function(*map(plain, args), **{name: plain(x) for name, x in options.items()})
    bits = _greatest_bits((*args, options.get("dtype")))
    if isinstance(result, list | tuple):
        return [_rounded(part, bits) for part in result]
    return _rounded(result, bits)


def _greatest_bits(operands: Iterable[Any]) -> int:
    """Return the precision of the widest floating array or dtype that is not weak, or 0."""
    bits = 0
    for operand in operands:
        if isinstance(operand, np.ndarray | np.generic):
            code = "" if type(operand) is WeakArray else operand.dtype.char
        elif isinstance(operand, np.dtype | type):
            code = np.dtype(operand).char
        else:
            bits = max(bits, _greatest_bits(operand) if type(operand) in (list, tuple) else 0)
            continue
        bits = max(bits, BITS.get(code, 0))
    return bits


def _rounded(result: Any, bits: int) -> Any:
    result = np.asarray(result)
    code = result.dtype.char
    if code in SINGLE and (bits == 32 or not jax.config.jax_enable_x64):  # type: ignore[attr-defined]
        result = result.astype(SINGLE[code])
    return result.view(WeakArray if bits == 0 and code in BITS else HostArray)


class _Indexer:
    def __init__(self, array: HostArray) -> None:
        self.array = array

    def __getitem__(self, index: Any) -> "_Selection":
        return _Selection(self.array, plain(index if isinstance(index, tuple) else (index,)))


class _Selection(NamedTuple):
    """These are some places in an array. Options that only promise something to XLA are ignored."""

    array: HostArray
    places: tuple

    def get(self, **_: Any) -> Any:
        """Return the entries, with each index clamped to its axis."""
        is_axis = [part is not None and part is not Ellipsis for part in self.places]
        clamped = []
        axis = 0
        for part, counts in zip(self.places, is_axis, strict=True):
            if counts and not isinstance(part, slice):
                part = np.clip(part, -self.array.shape[axis], self.array.shape[axis] - 1)
            axis += self.array.ndim - sum(is_axis) if part is Ellipsis else counts
            clamped.append(part)
        return np.asarray(plain(self.array)[tuple(clamped)]).view(type(self.array))

    def set(self, values: Any, **_: Any) -> Any:
        return self._updated(np.ndarray.__setitem__, values)

    def add(self, values: Any, **_: Any) -> Any:
        return self._updated(np.add.at, values)

    def multiply(self, values: Any, **_: Any) -> Any:
        return self._updated(np.multiply.at, values)

    def max(self, values: Any, **_: Any) -> Any:
        return self._updated(np.maximum.at, values)

    def _updated(self, update: Callable[..., Any], values: Any) -> Any:
        copy = np.array(self.array)
        update(copy, self.places, np.asarray(plain(values), copy.dtype))
        return copy.view(type(self.array))
