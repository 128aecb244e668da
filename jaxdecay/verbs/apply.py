"""The verb `apply`."""

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxdecay._boundary import public
from jaxdecay._checks import check_finite, check_precision
from jaxdecay._numerics import eps, in_precision
from jaxdecay._tracing import eagerly, is_traced, known
from jaxdecay._types import MatrixLike, Numbers, Tol
from jaxdecay.functions.base import Function
from jaxdecay.operators.base import Operator
from jaxdecay.operators.sparse import as_operator
from jaxdecay.routes.choice import plan
from jaxdecay.routes.request import Request
from jaxdecay.routes.result import Approximation, lengths
from jaxdecay.routes.targets import Multiplied
from jaxdecay.routes.tolerance import Tolerance


@public
def apply(
    f: Function,
    A: MatrixLike,
    v: Numbers,
    *,
    tol: Tol = None,
    rtol: Tol = None,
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
    A, v = _in_one_precision(A, A._as_operand(v))
    tolerance = Tolerance(tol, rtol, lambda value: lengths(value, 0))
    sized_by, ok = () if tolerance.is_default else v, check_finite(v, "v")
    request = Request(
        f, A, tolerance, degree=degree, method=method, operands=v, sized_by=sized_by, ok=ok
    )
    return plan(request, Multiplied(v, _longest(v, tol))).run()


def _in_one_precision(A: Operator, v: Array) -> tuple[Operator, Array]:
    check_precision(v.dtype, "v")
    if jax.typeof(v).weak_type or eps(v) > eps(A.dtype):
        return A, eagerly(in_precision, v, A.dtype)
    return eagerly(Operator._in_precision, A, v.dtype) if eps(v) < eps(A.dtype) else A, v


def _longest(v: Array, tol: ArrayLike | None) -> float | None:
    """The length that a tolerance refers to. The derivative in v is f(A), however short v is."""
    if (seen := known(v)) is None:
        return None
    length = float(lengths(seen, 0).max(initial=0)) or 1.0
    if is_traced(v) and tol is not None and (asked := known(tol)) is not None:
        return max(length, min(1.0, float(asked) / eps(v)))
    return length
