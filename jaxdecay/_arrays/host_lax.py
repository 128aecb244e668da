"""What the kernels use of `jax.lax` and `jax.vmap`, on the host. Its loops are Python's."""

import builtins
import functools
import operator
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
import scipy.linalg

from jaxdecay._arrays import host_numpy as xp
from jaxdecay._arrays.host_array import applied, as_host


def stop_gradient(tree: Any) -> Any:
    return tree


optimization_barrier = stop_gradient


def platform_dependent(*operands: Any, cpu: Callable, default: Callable) -> Any:
    return cpu(*operands)


def cond(flag: Any, if_true: Callable, if_false: Callable, *operands: Any) -> Any:
    return (if_true if flag else if_false)(*operands)


def switch(index: Any, branches: Sequence[Callable]) -> Any:
    return branches[int(index)]()


def fori_loop(start: Any, stop: Any, step: Callable, carry: Any) -> Any:
    carry = jax.tree.map(as_host, carry)
    for k in range(int(start), int(stop)):
        carry = step(as_host(np.int32(k)), carry)
    return carry


def while_loop(goes_on: Callable, step: Callable, carry: Any) -> Any:
    carry = jax.tree.map(as_host, carry)
    while goes_on(carry):
        carry = step(carry)
    return carry


def scan(
    step: Callable,
    carry: Any,
    inputs: Any = None,
    length: int | None = None,
    reverse: bool = False,
    unroll: int = 1,
) -> tuple[Any, Any]:
    carry, inputs = jax.tree.map(as_host, (carry, inputs))
    count = len(jax.tree.leaves(inputs)[0]) if length is None else length
    if count == 0:  # one step on zeros shows the shapes
        zeros = jax.tree.map(lambda x: xp.zeros(x.shape[1:], x.dtype), inputs)
        return carry, jax.tree.map(lambda y: as_host(y)[None][:0], step(carry, zeros)[1])
    outputs = [None] * count
    for k in reversed(range(count)) if reverse else range(count):
        carry, outputs[k] = step(carry, jax.tree.map(operator.itemgetter(k), inputs))
    return carry, jax.tree.map(lambda *each: xp.stack(each), *outputs)


def map(function: Callable, inputs: Any) -> Any:
    return scan(lambda _, x: (None, function(x)), None, inputs)[1]


def vmap(function: Callable, in_axes: Any = 0, out_axes: Any = 0) -> Callable:
    def is_none(x: object) -> bool:
        return x is None

    def to_front(axis: int | None, part: Any) -> Any:
        return None if axis is None else jax.tree.map(lambda x: xp.moveaxis(x, axis, 0), part)

    def from_front(axis: int, part: Any) -> Any:
        return jax.tree.map(lambda x: xp.moveaxis(x, 0, axis), part)

    def mapped(*args: Any) -> Any:
        def one(slices: tuple) -> Any:
            def filled(axis: int | None, whole: Any, piece: Any) -> Any:
                return whole if axis is None else piece

            return function(*jax.tree.map(filled, in_axes, args, slices, is_leaf=is_none))

        stacks = jax.tree.map(to_front, in_axes, args, is_leaf=is_none)
        return jax.tree.map(from_front, out_axes, map(one, stacks))

    return mapped


def _window(shape: Sequence[int], starts: Sequence[Any], sizes: Sequence[int]) -> tuple[slice, ...]:
    """As in XLA, a window that would pass an end is moved inside."""
    window = []
    for start, n, size in zip(builtins.map(int, starts), shape, sizes, strict=True):
        first = min(max(start + n * (start < 0), 0), n - size)
        window.append(slice(first, first + size))
    return tuple(window)


def dynamic_slice(x: Any, starts: Sequence[Any], sizes: Sequence[int]) -> Any:
    return x[_window(x.shape, starts, sizes)]


def dynamic_slice_in_dim(x: Any, start: Any, size: int, axis: int = 0) -> Any:
    return x[(slice(None),) * axis + _window([x.shape[axis]], [start], [size])]


def dynamic_update_slice(x: Any, update: Any, starts: Sequence[Any]) -> Any:
    return x.at[_window(x.shape, starts, update.shape)].set(update)


def dynamic_update_slice_in_dim(x: Any, update: Any, start_index: Any, axis: int) -> Any:
    return dynamic_update_slice(x, update, [start_index if k == axis else 0 for k in range(x.ndim)])


def dynamic_update_index_in_dim(x: Any, update: Any, index: Any, axis: int) -> Any:
    return x.at[(slice(None),) * axis + (min(int(index), x.shape[axis] - 1),)].set(update)


def pad(x: Any, value: Any, padding: Sequence[tuple[int, int, int]]) -> Any:
    """A negative width cuts. The third of each triple must be 0."""
    widths = [(max(before, 0), max(after, 0)) for before, after, _ in padding]
    padded = xp.pad(x, widths, constant_values=value)
    ends = zip(padding, padded.shape, strict=True)
    return padded[tuple(slice(max(-p[0], 0), n + min(p[1], 0)) for p, n in ends)]


def complex(real: Any, imag: Any) -> Any:
    def joined(real: Any, imag: Any) -> np.ndarray:
        """An infinite part must not spoil the other, as it would in real + 1j * imag."""
        z = np.empty(np.broadcast(real, imag).shape, builtins.complex)
        z.real, z.imag = real, imag
        return z

    return applied(joined, real, imag)


def _accumulated(combine: np.ufunc, x: Any, axis: int = 0, reverse: bool = False) -> Any:
    found = combine.accumulate(xp.flip(x, axis) if reverse else as_host(x), axis)
    return xp.flip(found, axis) if reverse else found


cumsum = functools.partial(_accumulated, np.add)
cummax = functools.partial(_accumulated, np.maximum)
cummin = functools.partial(_accumulated, np.minimum)
rem = xp.fmod


def associative_scan(combine: Callable, items: Any, axis: int = 0) -> Any:
    """Join neighbours, scan the pairs, and fill in the places between them."""

    def part(tree: Any, *limits: int | None) -> Any:
        return jax.tree.map(operator.itemgetter(slice(*limits)), tree)

    def woven(first: Any, odd: Any, even: Any) -> Any:
        whole = np.array(first)
        whole[1::2], whole[2::2] = odd, even
        return as_host(whole)

    def scanned(tree: Any) -> Any:
        count = len(jax.tree.leaves(tree)[0])
        if count < 2:
            return tree
        odd = scanned(combine(part(tree, 0, -1, 2), part(tree, 1, None, 2)))
        even = combine(part(odd, (count - 1) // 2), part(tree, 2, None, 2))
        return jax.tree.map(woven, tree, odd, even)

    found = scanned(jax.tree.map(lambda x: xp.moveaxis(x, axis, 0), items))
    return jax.tree.map(lambda x: xp.moveaxis(x, 0, axis), found)


def _triangular_solve(matrix: Any, b: Any, *, left_side: bool) -> Any:
    """Divide by an upper triangle. If that is singular the result is not finite, as in JAX."""
    assert left_side
    solve = scipy.linalg.get_blas_funcs("trsm", (matrix, b))
    return applied(solve, 1, matrix, b)


linalg = SimpleNamespace(triangular_solve=_triangular_solve)


def rsqrt(x: Any) -> Any:
    return 1 / xp.sqrt(x)


def bitcast_convert_type(x: Any, dtype: np.dtype) -> Any:
    return as_host(np.asarray(x).view(dtype))
