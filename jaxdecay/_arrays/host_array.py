"""NumPy arrays that follow JAX's rules, so that one source gives one result in both.

Plain NumPy differs in three ways that would break a kernel. `x += y` changes the caller's x. An
integer array or a constant widens float32 to float64, and then `eps(x)` understates the rounding
so far. And an index out of range raises, where JAX clamps it or drops the update.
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
        function = ufunc if method == "__call__" else getattr(ufunc, method)
        return applied(function, *inputs, **options)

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
    operands, bits = _unwrapped(args)
    if options:
        bits = max(bits, _unwrapped([options.get("dtype")])[1])
        options = {name: plain(x) for name, x in options.items()}
    result = function(*operands, **options)
    if isinstance(result, (list, tuple)):
        return [_rounded(part, bits) for part in result]
    return _rounded(result, bits)


def _unwrapped(operands: Iterable[Any]) -> tuple[list[Any], int]:
    """Return the `plain` operands, and the precision of the widest that is not weak, or 0.

    Every operation passes through here, so the usual types come first.
    """
    found = []
    greatest = 0
    for operand in operands:
        kind = type(operand)
        bits = 0
        if kind is HostArray:
            operand = operand.view(np.ndarray)
            bits = BITS.get(operand.dtype.char, 0)
        elif kind is float or kind is int:
            pass
        elif kind is WeakArray:
            operand = operand.view(np.ndarray)
        elif kind is list or kind is tuple:
            parts, bits = _unwrapped(operand)
            operand = kind(parts)
        elif isinstance(operand, (np.ndarray, np.generic)):
            bits = BITS.get(operand.dtype.char, 0)
        elif isinstance(operand, (np.dtype, type)):
            bits = BITS.get(np.dtype(operand).char, 0)
        found.append(operand)
        if bits > greatest:
            greatest = bits
    return found, greatest


def _rounded(result: Any, bits: int) -> Any:
    result = np.asarray(result)
    code = result.dtype.char
    if code in SINGLE and (bits == 32 or not jax.enable_x64.value):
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

    def get(self, mode: str | None = None, fill_value: Any = np.nan, **_: Any) -> Any:
        """Return the entries. An index out of range is clamped, or gives the `fill_value`."""
        values = plain(self.array)
        try:
            found = values[self.places]
        except IndexError:
            if mode == "fill":
                padded, places = self._with_spare_places(fill_value)
                found = padded[places]
            else:
                found = values[self._moved(lambda index, n: np.clip(index, -n, n - 1))[0]]
        return np.asarray(found).view(type(self.array))

    def set(self, values: Any, **_: Any) -> Any:
        return self._updated(np.ndarray.__setitem__, values)

    def add(self, values: Any, **_: Any) -> Any:
        return self._updated(np.add.at, values)

    def multiply(self, values: Any, **_: Any) -> Any:
        return self._updated(np.multiply.at, values)

    def max(self, values: Any, **_: Any) -> Any:
        return self._updated(np.maximum.at, values)

    def min(self, values: Any, **_: Any) -> Any:
        return self._updated(np.minimum.at, values)

    def _updated(self, update: Callable[..., Any], values: Any) -> Any:
        """An update out of range is dropped."""
        copy = np.array(self.array)
        values = np.asarray(plain(values), copy.dtype)
        try:
            update(copy, self.places, values)
        except IndexError:
            padded, places = self._with_spare_places(0)
            update(padded, places, values)
            copy = padded[tuple(map(slice, copy.shape))]
        return copy.view(type(self.array))

    def _with_spare_places(self, filler: Any) -> tuple[np.ndarray, tuple]:
        """Return a copy with a place at the end of each indexed axis, for all that miss it."""

        def redirected(index: Any, n: int) -> np.ndarray:
            return np.where((-n <= index) & (index < n), np.mod(index, max(n, 1)), n)

        places, axes = self._moved(redirected)
        widths = [(0, int(axis in axes)) for axis in range(self.array.ndim)]
        return np.pad(plain(self.array), widths, constant_values=filler), places

    def _moved(self, move: Callable[[Any, int], Any]) -> tuple[tuple, list[int]]:
        """Return the places with `move(index, length)` for each integer index, and their axes."""
        named = sum(part is not None and part is not Ellipsis for part in self.places)
        places = []
        axes = []
        axis = 0
        for part in self.places:
            if part is Ellipsis:
                axis += self.array.ndim - named
            elif part is not None:
                if not isinstance(part, slice):
                    part = move(np.asarray(part), self.array.shape[axis])
                    axes.append(axis)
                axis += 1
            places.append(part)
        return tuple(places), axes
