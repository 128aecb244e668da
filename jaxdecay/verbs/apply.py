"""The verb `apply`."""

import math
from typing import Any

import jax
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.boundary import public
from jaxdecay._core.checks import check_finite, check_precision
from jaxdecay._core.kernels import compiled
from jaxdecay._core.numerics import converted, eps, log_size, norm
from jaxdecay._jax.calls import as_one_call
from jaxdecay._jax.derivatives import with_planned_derivative
from jaxdecay._jax.tracing import frozen, is_traced, known
from jaxdecay._types import MatrixLike, Numbers, Tol, Values
from jaxdecay.functions.base import Function
from jaxdecay.operators.banded import Packed
from jaxdecay.operators.base import Operator
from jaxdecay.operators.sparse import as_any_operator
from jaxdecay.values.choice import solve
from jaxdecay.values.polynomial.degrees import log_tolerance
from jaxdecay.values.request import TRACED_DEGREE, Request
from jaxdecay.values.result import Approximation, lengths
from jaxdecay.values.targets import Multiplied
from jaxdecay.values.tolerance import Tolerance


@public
def apply(
    f: Function,
    A: MatrixLike,
    v: Numbers,
    *,
    tol: Tol = None,
    rtol: Tol = None,
    degree: int | None = None,
    max_degree: int = TRACED_DEGREE,
    method: str | None = None,
) -> Approximation:
    """Compute the product f(A) @ v, with a certified error.

    If rounding puts the tolerance out of reach, the result is the best that can be had. So read its
    `.error`. The product is linear in `v` for `jax.linear_transpose`, so iterative solvers can use
    it.

    The error is that of the whole vector, so an entry below it may have the wrong sign. To keep the
    entries of a heat kernel positive, as Sinkhorn's iteration needs, pass a `tol` below the least
    of them.

    Args:
        f: The function, from `jaxdecay.functions`.
        A: Any operator, or a Hermitian NumPy or SciPy matrix.
        v: A vector of shape `(n,)`, or a block of shape `(n, k)`.
        tol: The absolute error allowed in the 2-norm of each product. By default it is the working
            precision times the sizes of f(A) and v. A far smaller one, such as 1e-70, makes tiny
            entries keep their digits.
        rtol: The error allowed, relative to the 2-norm of each product. With `tol` too, either
            suffices.
        degree: Run a polynomial of this degree, whatever the tolerance. With `method="rational"` it
            is the number of poles.
        max_degree: The greatest degree that a polynomial may take under `jit` or `vmap`. Past it
            the result is NaN, unless solves can serve.
        method: `"chebyshev"`, `"lanczos"`, or `"rational"` for shifted solves. By default the
            library takes the cheapest.

    Returns:
        An `Approximation`. Its value has the shape of `v`, and its error the shape `()` or `(k,)`.

    Raises:
        ValueError: If the spectrum meets a singularity of f, or an entry is not finite. Under `jit`
            or `vmap`, such values give NaN.

    Examples:
        >>> T = jd.Banded.toeplitz([4.0, -1.0], n=200)
        >>> x = jd.apply(fn.inverse(), T, jnp.ones(200), tol=1e-10)
        >>> print(f"{x.value[100]:.9f}", x.error <= 1e-10)
        0.500000000 True
    """
    A = as_any_operator(A)
    A, v = _in_one_precision(A, A._as_operand(v))
    tolerance = Tolerance(tol, rtol, lambda value: lengths(value, 0))

    options = {"degree": degree, "max_degree": max_degree, "method": method}
    if not is_traced(frozen(v)):
        return _multiply(f, A, v, tolerance, options)

    def run(inputs: tuple, differentiated: bool) -> Approximation:
        f, packed, v, tolerance = inputs
        A = packed.unpacked()
        if differentiated:  # a gradient need not trace the value's program too
            return _multiply(f, A, v, tolerance, options)
        return as_one_call(lambda v: _multiply(f, A, v, tolerance, options), v)

    return with_planned_derivative(run, (f, Packed.of(A), v, tolerance))


def _multiply(
    f: Function, A: Operator, v: Array, tolerance: Tolerance, options: dict[str, Any]
) -> Approximation:
    sized_by = () if tolerance.is_default else v
    finite = check_finite(v, "v")
    request = Request(f, A, tolerance, operands=v, sized_by=sized_by, checks=finite, **options)
    return solve(request, Multiplied(v, _log_longest(v, tolerance.tol)))


def _in_one_precision(A: Operator, v: Array) -> tuple[Operator, Array]:
    check_precision(v.dtype, "v")
    if jax.typeof(v).weak_type or eps(v) > eps(A.dtype):
        return A, converted(v, A.dtype)
    return A._in_precision(v.dtype) if eps(v) < eps(A.dtype) else A, v


def _log_longest(v: Array, tol: Tol) -> float | Array:
    """The length that a tolerance refers to. The derivative in v is f(A), however short v is."""
    floor: Values = log_tolerance(tol, 1 / eps(v)) if is_traced(v) else None
    if (seen := known(v)) is None or is_traced(floor):
        return _traced_log_longest(v, -math.inf if floor is None else floor)
    length = math.log(float(lengths(seen, 0).max(initial=0)) or 1.0)
    return length if floor is None else max(length, min(0.0, floor))


@compiled()
def _traced_log_longest(v: Array, floor: float | Array) -> Array:
    length = log_size(norm(v, axis=0).max(initial=0))
    return xp.maximum(length, xp.minimum(floor, 0).astype(length.dtype))
