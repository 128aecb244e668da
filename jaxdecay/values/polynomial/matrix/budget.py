"""The series that meets a tolerance, and the error of summing it while dropping entries.

docs/certificates.md has the proof.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdecay._core.numerics import eps
from jaxdecay._jax.tracing import frozen, host_value, is_traced
from jaxdecay._types import AnyArray, Tol
from jaxdecay.functions.base import Function
from jaxdecay.operators.banded import Banded
from jaxdecay.operators.base import Operator
from jaxdecay.values.polynomial.matrix.blocks import NARROW, width_as_band
from jaxdecay.values.polynomial.series import Series, capacity_for, padded_series
from jaxdecay.values.request import Request
from jaxdecay.values.tolerance import MEASURED, OutOfReachError

LONG = 2**16  # rows, from which a narrow band repays compiling
HOPELESS = 32  # rounding this many times a tolerance is refused before the work, not after
CURE = 'f(A) is not sparse at this tolerance: raise tol, pass norm="max", or use jd.apply.'


def series_of(f: Function, lo: Array, hi: Array, degree: int) -> Series:
    """Return the Chebyshev series of f, cut off at `degree`; on the host if it is not traced."""
    series = padded_series(f, lo, hi, degree, capacity_for(degree), False)
    coefficients, noise, tail, size = series if is_traced(series) else map(np.asarray, series)
    return Series(coefficients[: degree + 1], noise[: degree + 1], tail, size)  # type: ignore[arg-type]


def planned_share(request: Request, share: float) -> float:
    """Return the share of the tolerance to plan for, if `shortened` must leave this share."""
    return share if request.may_vary else share / 4


def shortened(series: Series, tol: float | None, request: Request) -> Series:
    """Return the series without the last terms, as far as its tail stays within `tol`.

    The bound on a tail is loose, so known coefficients are cut further, by their own sizes.
    """
    if tol is None or request.may_vary or is_traced(series):
        return series
    coefficients, noise, tail, size = series
    tails = tail + MEASURED * np.append(np.cumsum(abs(coefficients)[:0:-1])[::-1], 0)
    count = min(int(np.sum(tails > tol)) + 1, tails.size)
    tail = (tails[count - 1] + MEASURED * noise[count:].sum()).astype(tail.dtype)
    return Series(coefficients[:count], noise[:count], tail, size)


def slopes_of(
    f: Function, A: Operator, lo: Array, hi: Array, series: Series
) -> list[np.ndarray] | None:
    """Return the `real_parts` of the series' derivative in each varied parameter of f.

    At a parameter like p = 1 in x^p, f(A) is narrow and its derivative is not. None if neither f
    nor A is being varied.
    """
    if not is_traced(f, A):
        return None
    leaves, structure = jax.tree.flatten(f)
    fixed = frozen(leaves)
    degree = series.coefficients.size - 1
    slopes = []
    for k in (k for k, leaf in enumerate(leaves) if is_traced(leaf)):

        def coefficients(leaf: Array, k: int = k) -> Array:
            g = jax.tree.unflatten(structure, [*fixed[:k], leaf, *fixed[k + 1 :]])
            return series_of(g, *frozen((lo, hi)), degree).coefficients

        step = np.maximum(np.abs(np.asarray(fixed[k])), 1)
        with jax.core.eval_context():
            slope = jax.jvp(coefficients, (fixed[k],), (step.astype(fixed[k].dtype),))[1]
        slopes += real_parts(np.nan_to_num(np.asarray(slope)))
    return slopes


def real_parts(coefficients: AnyArray) -> list[Any]:
    """Return the coefficients of the one or two Hermitian matrices that make up the polynomial."""
    return [coefficients.real, coefficients.imag][: 1 + np.iscomplexobj(coefficients)]


def uniform_error(series: Series) -> Any:
    """Return a bound on |f − the series| over the interval."""
    return series.tail + series.noise.sum()


def remaining(tol: Tol, series: Series, rounding: float) -> float:
    """Return what the series and `rounding` leave of `tol` for entries that are dropped."""
    series = frozen(series)
    least = eps(series.size) * float(series.size)
    spent = float(uniform_error(series)) + rounding
    if tol is None:
        return least
    tol = float(host_value(tol))
    if not spent <= HOPELESS * tol:
        dtype = series.size.dtype
        raise OutOfReachError(
            f"An error of {tol:.3g} is impossible in {dtype}: rounding alone can reach "
            f"{spent:.3g}. Raise the tolerance{'' if dtype == np.float64 else ', or use float64'}."
        )
    return max(tol - spent, 0) / MEASURED or least


def suits_host(f: Function, A: Operator, lo: Array, hi: Array) -> bool:
    """Return whether nothing is traced, and A is not a band that a compiled program does faster."""
    if is_traced(f, A, lo, hi):
        return False
    leaves = [leaf for leaf in jax.tree.leaves(A) if isinstance(leaf, Array)]
    on_cpu = all(device.platform == "cpu" for leaf in leaves for device in leaf.devices())
    width = width_as_band(A)
    return width is None or (
        on_cpu and (width >= NARROW or A.shape[0] < LONG or not isinstance(A, Banded))
    )
