"""How a polynomial is run: its method, its degree, and which digits it keeps."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import equinox as eqx
from jax import Array

from jaxdecay._core.kernels import compiled
from jaxdecay._jax.forward import in_forward_mode
from jaxdecay._jax.loops import at_least_capacity
from jaxdecay._jax.tracing import frozen
from jaxdecay._types import Flag, Tree
from jaxdecay.functions.base import Function
from jaxdecay.operators import Banded, Operator
from jaxdecay.values.polynomial.series import (
    CAPACITIES,
    Series,
    capacity_for,
    expand,
    padded_series,
)

TINY_MATRIX = 16  # up to this size, a degree that spans the whole space gives the exact result


class Expansion(NamedTuple):
    """An expansion is a function's series on [lo, hi], with the function if the scheme needs it."""

    f: Function | None
    lo: Array
    hi: Array
    series: Series


class Switch(eqx.Module):
    """A switch is a flag that stays static across `jit`, unless it is traced already."""

    fixed: bool = eqx.field(static=True)
    traced: Array | None

    def __init__(self, flag: Flag) -> None:
        self.fixed = flag is True
        self.traced = None if isinstance(flag, bool) else flag

    @property
    def flag(self) -> Flag:
        return self.fixed if self.traced is None else self.traced


class Scheme(eqx.Module):
    """A scheme tells a kernel how to iterate.

    Attributes:
        method: "chebyshev", "lanczos", or "dense" for the eigenvectors of a small matrix.
        capacity: The static length of the series, less 1.
        degree: The last term that is run, which may be traced. None stands for the capacity.
        relative: Whether each coefficient keeps its own digits.
        tiny_entries: Whether the gradient of a tiny entry keeps its digits too.
        is_adaptive: Whether the degree may lie far below the capacity, so the work must follow it.
        varies_weights: Whether a derivative is taken in a weight of f, like p in sin(px).
        spanned: A matrix of up to so many rows is also diagonalised, which costs nothing.
    """

    method: str = eqx.field(static=True)
    capacity: int = eqx.field(static=True)
    degree: int | Array | None = None
    relative: Switch = Switch(True)
    tiny_entries: Switch = Switch(True)
    is_adaptive: bool = eqx.field(static=True, default=False)
    varies_weights: bool = eqx.field(static=True, default=False)
    spanned: int = eqx.field(static=True, default=0)

    @property
    def known_degree(self) -> int:
        """This is the degree of a scheme that is not adaptive, outside its kernel."""
        return self.capacity if self.degree is None else int(self.degree)

    def reusable(self) -> Self:
        """Return the same scheme at a capacity that other degrees share, with their program."""
        if self.method != "chebyshev":
            return self
        return dataclasses.replace(self, capacity=capacity_for(self.capacity), degree=self.capacity)

    def spanning(self, sizes: Iterable[int]) -> Self:
        """Return the same scheme for matrices of these sizes. It may span a tiny one."""
        if self.is_adaptive:
            return self
        most = min(self.known_degree + 1, TINY_MATRIX)
        return dataclasses.replace(self, spanned=max((n for n in sizes if n <= most), default=0))

    def series(self, f: Function, lo: Array, hi: Array) -> Series:
        """Return the series of a prepared function."""
        options = self.relative.flag, self.is_adaptive, self.varies_weights
        return expand(f, lo, hi, self.capacity, self.degree, *options)

    def expansion(self, f: Function, lo: Array, hi: Array) -> Expansion:
        """Return f's expansion. It holds f only if that is needed, so functions share a kernel."""
        if self.is_adaptive:
            return Expansion(None, lo, hi, _adaptive_series(f, lo, hi, self))
        options = self.relative.fixed, self.varies_weights
        series = padded_series(f, lo, hi, self.degree, self.capacity, *options)
        return Expansion(f if self.method != "chebyshev" or self.spanned else None, lo, hi, series)

    def at_least_capacity(self, compute: Callable[[int], Tree], A: Operator) -> Tree:
        """Return `compute(capacity)` with little to spare, where that narrows a band's windows."""
        if not (self.is_adaptive and isinstance(self.degree, Array)):
            return compute(self.capacity)
        crossings = [m.shape[0] // m._stride for m in A._factors() if isinstance(m, Banded)]
        useful = min(self.capacity, max(crossings, default=0) / 8)
        smaller = [capacity for capacity in CAPACITIES if capacity < useful]
        return at_least_capacity(compute, self.degree, [*smaller, self.capacity])

    def method_for(self, A: Operator) -> str:
        """Return the method, or "both" for Chebyshev's with eigenvectors as a second opinion."""
        return "both" if self.method == "chebyshev" and A.shape[0] <= self.spanned else self.method


@compiled()
def _adaptive_series(f: Function, lo: Array, hi: Array, scheme: Scheme) -> Series:
    lo, hi = frozen((lo, hi))
    return in_forward_mode(lambda: scheme.series(f._prepared(lo, hi), lo, hi))
