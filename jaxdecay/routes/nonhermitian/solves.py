"""(A + shift)⁻¹ v, from the Hermitian dilation of A + shift.

Its gap at 0 is the least singular value, which turns the residual into a bound on the error.
"""

from types import ModuleType

from jax import Array

from jaxdecay._numerics import eps
from jaxdecay._tracing import frozen, hosted
from jaxdecay.functions.powers import Inverse
from jaxdecay.operators import NonHermitian
from jaxdecay.routes.nonhermitian.stepping import Product
from jaxdecay.routes.rational import plan as rational
from jaxdecay.routes.request import Request
from jaxdecay.routes.result import Approximation
from jaxdecay.routes.route import cheapest
from jaxdecay.routes.targets import Block
from jaxdecay.routes.tolerance import OutOfReachError, Tolerance

CURE = "Shift it with fn.resolvent(z), scale its rows and columns, or use float64."


def solved(request: Request, A: NonHermitian, shift: Array, v: Array) -> Product:
    """To the working precision, as any factorisation is."""
    inner = Request(
        Inverse(),
        A._dilation(shift),
        Tolerance(None, None, abs),
        operands=v,
        slack=_rounding(*frozen((A._main, shift))),
    )
    block = Block(lambda: _interleaved(v), v.shape[1], lambda result: result, None)
    try:
        return _halved(cheapest(rational.routes(inner, block), CURE, settle=True))
    except ValueError as cause:
        raise OutOfReachError(
            f"No residual certifies {request.f!r} on this matrix: it is singular there, too "
            f"ill-conditioned, or too large to factor. {CURE}"
        ) from cause


@hosted()
def _rounding(xp: ModuleType, diagonal: Array, shift: Array) -> Array:
    """That of adding the shift."""
    sizes = xp.minimum(eps(diagonal) * (abs(diagonal).max() + 2 * abs(shift)), 2 * abs(shift))
    return xp.asarray(sizes)


@hosted()
def _interleaved(xp: ModuleType, v: Array) -> Array:
    return xp.stack([v, xp.zeros_like(v)], axis=1).reshape(2 * len(v), -1)


@hosted()
def _halved(xp: ModuleType, result: Approximation) -> Product:
    return Product(result.value[1::2], result.error, result.error[None])
