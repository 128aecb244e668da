"""What every verb that approximates returns."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.checks import all_finite, require
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import norm
from jaxdecay._jax.tracing import is_traced, shown
from jaxdecay._types import AnyArray, Flag, Values
from jaxdecay.functions.base import Function


class Approximation(NamedTuple):
    """An approximation is a value, with an upper bound on its distance from the truth.

    The pair is a pytree, and unpacks as `value, error`.

    Attributes:
        value: The array or the operator that was computed.
        error: The bound, in the 2-norm for vectors and operators. It includes rounding, and has no
            derivative.

    Examples:
        >>> jd.column(fn.exp(-1.0), jd.Banded.toeplitz([4.0, -1.0], n=100), 50, tol=1e-6)
        Approximation(value=float64[100], error=...e-07)
    """

    value: Any
    error: Array

    def __repr__(self) -> str:
        value = self.value
        if isinstance(value, Array):
            value = f"{value.dtype}{list(value.shape)}" if value.ndim else shown(value)
        sign = "<=" if getattr(self.error, "ndim", 0) and self.error.size else "="
        error = shown(
            self.error, lambda errors: f"{errors.max():.2e}" if errors.size else str(errors)
        )
        return f"Approximation(value={value}, error{sign}{error})"


class BlockResult(NamedTuple):
    """This is a block, with bounds on the error of each column and of each entry."""

    value: Array
    by_column: Array
    by_entry: Array


def lengths(value: AnyArray, axis: int) -> Values:
    """Return the 2-norms of vectors, free of overflow, and on the host if they are known."""
    if is_traced(value):
        return norm(xp.asarray(value), axis)
    moduli = np.abs(np.asarray(value)).astype(float)
    peak = np.maximum(moduli.max(axis, keepdims=True, initial=0), np.finfo(float).tiny)
    return peak.squeeze(axis) * np.linalg.norm(moduli / peak, axis=axis)


def checked(f: Function, result: Approximation) -> Approximation:
    """Return the result, or refuse it if it is known to be infinite or NaN."""
    require(all_finite(result.error), lambda: f._failure_message(result.error))
    return result


def finished(value: Array, error: Array, ok: Flag) -> Approximation:
    """Put NaN in each vector whose flag or error is bad. The flags have the shape of `error`."""
    factor = xp.where(ok & ~xp.isnan(error), 1, xp.nan).astype(error.dtype)
    return Approximation(value * factor[..., None], error * factor)


@kernel("shape")
def as_rows(block: Approximation, ok: Flag, shape: tuple[int, ...]) -> Approximation:
    """Return the columns of a block, along leading axes of this shape."""
    value, error = block
    return finished(value.T.reshape(*shape, len(value)), error.reshape(shape), ok)


@kernel("shape")
def as_operand(block: Approximation, ok: Flag, shape: tuple[int, ...]) -> Approximation:
    """Return a block in the shape of the operand, with NaN throughout if any of it is NaN."""
    value, error = block
    factor = xp.where(ok & ~xp.isnan(error).any(), 1, xp.nan).astype(error.dtype)
    return Approximation(value.reshape(shape) * factor, error.reshape(shape[1:]) * factor)
