"""The verbs `column` and `apply`."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdecay._boundary import public
from jaxdecay._checks import MAX_ENTRIES, Flag, check_finite, check_precision, check_size
from jaxdecay._numerics import eps, in_precision, log_size, norm, real_dtype
from jaxdecay._tracing import both, compiled, is_traced, known, now, poison
from jaxdecay.functions.base import Function
from jaxdecay.krylov import degrees, eigenvectors
from jaxdecay.krylov.iterate import Expansion, Family, Scheme
from jaxdecay.krylov.requests import (
    RATIONAL,
    Iteration,
    as_columns,
    by_best_route,
    finished,
    lengths,
    placed,
    product_seconds,
)
from jaxdecay.krylov.result import Approximation
from jaxdecay.krylov.routes import Route
from jaxdecay.krylov.solves import Solves
from jaxdecay.krylov.task import Task
from jaxdecay.krylov.tolerance import Goal
from jaxdecay.operators import Operator, as_operator


@public
def column(
    f: Function,
    A: Any,
    j: Any,
    *,
    tol: Any = None,
    rtol: Any = None,
    degree: int | None = None,
    method: str | None = None,
) -> Approximation:
    """The column f(A)[:, j], of shape `(n,)`; an array `j` adds its shape in front.

    `tol` is an absolute error in the 2-norm, by default the precision times the size of f(A).
    A far smaller one resolves tiny entries, each to relative accuracy. `rtol` is relative to the
    column's norm. `method` is "chebyshev", "lanczos" or "rational", or left to the library. Under
    `jit` or `vmap`, a polynomial needs `degree`.

    >>> T = jd.Banded.toeplitz([4.0, -1.0], n=200)
    >>> print(f"{jd.column(fn.exp(-4.0), T, 126, tol=1e-70).value[66]:.8e}")
    2.33553616e-53
    """
    A = as_operator(A)
    j, in_range = as_columns(j, A, "j")
    count, n = j[0].size, A.shape[0]
    check_size(count * n, "The columns", "Ask for fewer, or use jd.bound.")
    task = Task(f, A, Goal(tol, rtol, lambda value: lengths(value, -1)), j)
    ok = both(in_range, task.ok)

    def iterate(scheme: Scheme) -> Approximation:
        return _columns(scheme.expansion(*task.admitted), A._bare(), j, ok, scheme)

    def reshaped(block: Approximation) -> Approximation:
        if not is_traced(block, ok):
            value, error = (np.asarray(x).T.reshape(j[0].shape + x.shape[:-1]) for x in block)
            return Approximation(*jax.device_put((value, error)))
        return _as_rows(block, ok, j[0].shape)

    iteration = Iteration(
        iterate,
        lambda log_tol: degrees.needed_degree(*task.admitted, log_tol, varied=A),
        lambda degree: product_seconds(A, degree, count, from_units=True),
        lambda: task.size,
        (n,),
    )
    poles = degree if method == RATIONAL else None
    others = block_routes(task, lambda: unit_columns(A, j), count, 1.0, reshaped, poles)
    return by_best_route(task, method, degree, iteration, *others)


@public
def apply(
    f: Function,
    A: Any,
    v: Any,
    *,
    tol: Any = None,
    rtol: Any = None,
    degree: int | None = None,
    method: str | None = None,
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
    check_precision(v.dtype, "v")
    if jax.typeof(v).weak_type or eps(v) > eps(A.dtype):
        v = now(in_precision, v, A.dtype)
    elif eps(v) < eps(A.dtype):
        A = now(Operator._in_precision, A, v.dtype)
    task = Task(f, A, Goal(tol, rtol, lambda value: lengths(value, 0)), v, sized_by=v)
    ok, seen, count = both(check_finite(v, "v"), task.ok), known(v), v.size // v.shape[0]
    length = (1.0 if seen is None else float(lengths(seen, 0).max(initial=0))) or 1.0
    if is_traced(v) and (asked := known(tol) if tol is not None else None) is not None:
        length = max(length, min(1.0, float(asked) / eps(v)))  # the derivative in v is f(A) itself

    def iterate(scheme: Scheme) -> Approximation:
        return _apply(scheme.expansion(*task.admitted), A._bare(), v, ok, scheme)

    def needed(log_tol: Any) -> Any:
        longest = math.log(length) if seen is not None else log_size(norm(v, axis=0).max(initial=0))
        per_unit = None if log_tol is None else log_tol - longest
        return degrees.needed_degree(*task.admitted, per_unit, varied=A)

    def reshaped(block: Approximation) -> Approximation:
        if not is_traced(block, ok):
            value, error = (np.asarray(x).reshape(x.shape[:-1] + v.shape[1:]) for x in block)
            return Approximation(*jax.device_put((value, error)))
        return _as_operand(block, ok, v.shape)

    def block() -> Any:
        return (v if is_traced(v) else np.asarray(v)).reshape(v.shape[0], count)

    iteration = Iteration(
        iterate,
        needed,
        lambda degree: product_seconds(A, degree, count),
        lambda: task.size * length,
        A.shape[:1],
        v.size,
    )
    others = block_routes(
        task, block, count, length, reshaped, degree if method == RATIONAL else None
    )
    return by_best_route(task, method, degree, iteration, *others)


def block_routes(
    task: Task,
    block: Callable[[], Any],
    count: int,
    length: float,
    finish: Callable[[Approximation], Approximation],
    poles: int | None = None,
) -> tuple[Iterable[Route], Iterable[Route]]:
    """The routes to f(A) @ block() by solves, and by eigenvectors; lazily.

    The block has `count` columns of at most this `length`. `finish` turns the product, whose error
    has shape `(count,)`, into the verb's result, which is then held to the task's goal.
    """
    if not 0 < count * task.A.shape[0] <= MAX_ENTRIES:
        return (), ()
    block = functools.cache(block)

    def solves() -> Iterator[Route]:
        yield from Solves(task, poles).for_block(block, count, length, finish)

    return solves(), eigenvectors.for_block(task, block, count, finish)


def unit_columns(A: Operator, j: tuple[Any, ...]) -> Any:
    """The columns j of the identity, of shape `(n, j[0].size)`."""
    xp = jnp if is_traced(j) else np
    flat = xp.ravel_multi_index(tuple(xp.ravel(part) for part in j), A.grid, mode="clip")
    return (xp.arange(A.shape[0], dtype=flat.dtype)[:, None] == flat[None]).astype(
        real_dtype(A.dtype)
    )


@compiled("shape")
def _as_rows(block: Approximation, ok: Flag, shape: tuple[int, ...]) -> Approximation:
    return finished(block.value.T.reshape(*shape, -1), block.error.reshape(shape), ok)


@compiled("shape")
def _as_operand(block: Approximation, ok: Flag, shape: tuple[int, ...]) -> Approximation:
    value, error = block
    ok = ok & ~jnp.isnan(error).any()
    return Approximation(poison(value.reshape(shape), ok), poison(error.reshape(shape[1:]), ok))


@compiled()
def _columns(
    expansion: Expansion, A: Operator, j: tuple[Array, ...], ok: Flag, scheme: Scheme
) -> Approximation:
    family = Family.of_one(expansion, scheme)

    def one(index: tuple[Array, ...]) -> tuple[Array, Array]:
        window, error, corner = family.column(A, index)
        return placed(window[0], corner, A.grid), error[0]

    for _ in j[0].shape:
        one = jax.vmap(one)
    return finished(*one(j), ok)


@compiled()
def _apply(expansion: Expansion, A: Operator, v: Array, ok: Flag, scheme: Scheme) -> Approximation:
    family = Family.of_one(expansion, scheme)
    return _as_operand(
        Approximation(*family.apply(A, v if v.ndim == 2 else v[:, None])), ok, v.shape
    )
