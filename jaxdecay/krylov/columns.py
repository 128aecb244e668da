"""The verbs `column` and `apply`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdecay._checks import (
    Flag,
    check_finite,
    check_size,
)
from jaxdecay._numerics import eps, in_precision, norm
from jaxdecay._tracing import both, compiled, frozen, known, now, poison
from jaxdecay.functions.base import Function
from jaxdecay.krylov import degrees
from jaxdecay.krylov.admission import admit_on
from jaxdecay.krylov.iterate import Family, Scheme
from jaxdecay.krylov.requests import as_columns, checked, choose_scheme, finished, placed
from jaxdecay.krylov.result import Approximation
from jaxdecay.operators import Operator, as_operator


def column(
    f: Function,
    A: Any,
    j: Any,
    *,
    tol: Any = None,
    degree: int | None = None,
    method: str = "chebyshev",
) -> Approximation:
    """The column f(A)[:, j], of shape `(n,)`; an array `j` adds its shape in front.

    `tol` is an absolute error in the 2-norm, by default the precision times the size of f(A).
    A far smaller one resolves tiny entries, each to relative accuracy. Under `jit` or `vmap`,
    pass `degree` instead. `method` is "chebyshev" or "lanczos".

    >>> T = jd.Banded.toeplitz([4.0, -1.0], n=200)
    >>> print(f"{jd.column(fn.exp(-4.0), T, 126, tol=1e-70).value[66]:.8e}")
    2.33553616e-53
    """
    A = as_operator(A)
    j, in_range = as_columns(j, A, "j")
    check_size(j[0].size * A.shape[0], "The columns", "Ask for fewer, or use jd.bound.")
    f, lo, hi = admit_on(f, A)
    scheme, ok = choose_scheme(
        A.shape[:1],
        tol,
        degree,
        method,
        f,
        lambda t: degrees.needed_degree(f, lo, hi, t),
        (f, A, j),
    )
    return checked(f, _columns(f, A, lo, hi, j, both(in_range, ok), scheme))


def apply(
    f: Function,
    A: Any,
    v: Any,
    *,
    tol: Any = None,
    degree: int | None = None,
    method: str = "chebyshev",
) -> Approximation:
    """f(A) @ v, for `v` of shape `(n,)` or `(n, k)`; the error has shape `()` or `(k,)`.

    The keywords are those of `column`; the default `tol` also scales with `v`.

    >>> T = jd.Banded.toeplitz([4.0, -1.0], n=200)
    >>> x = jd.apply(fn.inverse(), T, jnp.ones(200), tol=1e-10)
    >>> print(f"{x.value[100]:.9f}", x.error <= 1e-10)
    0.500000000 True
    """
    A = as_operator(A)
    v = A._as_operand(v)
    if jax.typeof(v).weak_type or eps(v) > eps(A.dtype):
        v = now(in_precision, v, A.dtype)
    elif eps(v) < eps(A.dtype):
        A = now(Operator._in_precision, A, v.dtype)
    finite = check_finite(v, "v")
    f, lo, hi = admit_on(f, A)

    def needed(log_tol: float | None) -> int:
        if log_tol is not None:
            length = known(_longest_column(frozen(v)))
            if length is None:
                raise degrees.traced_degree_error()
            log_tol = log_tol - math.log(length) if length > 0 else None
        return degrees.needed_degree(f, lo, hi, log_tol)

    scheme, ok = choose_scheme(A.shape[:1], tol, degree, method, f, needed, (f, A, v), v.size)
    return checked(f, _apply(f, A, lo, hi, v, both(finite, ok), scheme))


@compiled()
def _longest_column(v: Array) -> Array:
    return norm(v, axis=0).max(initial=0)


@compiled()
def _columns(
    f: Function, A: Operator, lo: Array, hi: Array, j: tuple[Array, ...], ok: Flag, scheme: Scheme
) -> Approximation:
    family = Family(f._prepared(lo, hi), lo, hi, scheme, stacked=False)

    def one(index: tuple[Array, ...]) -> tuple[Array, Array]:
        window, error, corner = family.column(A, index)
        return placed(window[0], corner, A.grid), error[0]

    for _ in j[0].shape:
        one = jax.vmap(one)
    return finished(*one(j), ok)


@compiled()
def _apply(
    f: Function, A: Operator, lo: Array, hi: Array, v: Array, ok: Flag, scheme: Scheme
) -> Approximation:
    family = Family(f._prepared(lo, hi), lo, hi, scheme, stacked=False)
    value, error = family.apply(A, v if v.ndim == 2 else v[:, None])
    ok = ok & ~jnp.isnan(error).any()
    return Approximation(poison(value.reshape(v.shape), ok), poison(error.reshape(v.shape[1:]), ok))
