"""Choosing a polynomial whose whole error, rounding included, is within the tolerance."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxdecay._checks import MAX_DEGREE, Flag, as_degree, check_tolerance
from jaxdecay._tracing import compiled, known
from jaxdecay.functions.base import Function
from jaxdecay.krylov import degrees
from jaxdecay.krylov.chebyshev import normalised, term_errors, underflow
from jaxdecay.krylov.series import Series, capacity_for, expand
from jaxdecay.krylov.tolerance import OutOfReachError
from jaxdecay.operators import Operator

Result = TypeVar("Result")

SHARES = (1 / 2, 1 / 64)  # of the tolerance, for truncation: the second if rounding needs room


class Polynomial(NamedTuple):
    """p = Σ coefficients[k] T_k(B), within `uniform` of f on the interval.

    Computing one column of p adds `rounding`, in the 2-norm.
    """

    B: Operator
    coefficients: Array
    uniform: Array
    rounding: Array


def series_of(f: Function, lo: Array, hi: Array, degree: int) -> Series:
    """The Chebyshev series of f, cut off at `degree`."""
    return _cut(_padded_series(f, lo, hi, degree, capacity_for(degree)), degree)


def polynomial(f: Function, A: Operator, lo: Array, hi: Array, degree: int) -> Polynomial:
    """The series of f as a polynomial in A."""
    return _in_operator(series_of(f, lo, hi, degree), A, lo, hi)


@compiled("capacity")
def _padded_series(f: Function, lo: Array, hi: Array, degree: Any, capacity: int) -> Series:
    return expand(f._prepared(lo, hi), lo, hi, capacity, degree)


@compiled("degree")
def _cut(series: Series, degree: int) -> Series:
    return series._replace(
        coefficients=series.coefficients[: degree + 1], noise=series.noise[: degree + 1]
    )


@compiled()
def _in_operator(series: Series, A: Operator, lo: Array, hi: Array) -> Polynomial:
    B, rounding = normalised(A, lo, hi)
    errors = term_errors(series, rounding).sum() + underflow(series, A.shape[0])
    return Polynomial(B, series.coefficients, series.tail + series.noise.sum(), errors)


def within_tolerance(
    plan: Callable[[int], tuple[Result, Array]],
    f: Function,
    lo: Array,
    hi: Array,
    tol: Any,
    degree: int | None,
    copies: int = 1,
    least: int = degrees.LEAST_DEGREE,
) -> tuple[Result, Array, Flag]:
    """`plan(degree)`, which returns its error too, at the caller's degree or one that meets `tol`.

    The result sums the errors of `copies` entries. Also returns whether a traced `tol` is valid.
    """
    ok = True if tol is None else check_tolerance(tol)
    if degree is not None:
        return *plan(as_degree(degree)), ok
    for share in SHARES:
        needed = degrees.needed_degree(f, lo, hi, degrees.log_tolerance(tol, share / copies))
        if needed > MAX_DEGREE:
            raise OutOfReachError(str(degrees.too_slow_error(f)))
        result, error = plan(max(needed, least))
        if tol is None or meets(error, tol):
            return result, error, ok
    raise OutOfReachError(
        f"tol = {known(tol):.3g} is impossible in {lo.dtype}: rounding alone can reach "
        f"{known(error):.3g}. Raise tol{'' if lo.dtype == jnp.float64 else ', or use float64'}."
    )


def meets(error: Array, tol: Any) -> bool:
    """Whether the error is within `tol`. One that is traced cannot be refused, only reported."""
    seen, allowed = known(error), known(tol)
    return seen is None or allowed is None or float(seen) <= float(allowed)
