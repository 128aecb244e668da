"""The products that a caller asks of any operator: in NumPy if they are small, else compiled."""

from typing import Any

from jax import Array

from jaxdecay._core import costs
from jaxdecay._core.kernels import kernel

REPEATS = 1000  # of a product, among which a compilation is shared


def _product_seconds(operator: Any, v: Array) -> float:
    """A product is seldom alone, so it is charged as a step of an iteration."""
    return REPEATS * costs.ELEMENTWISE * operator._product_entries() * (v.size / operator.shape[0])


@kernel(seconds=_product_seconds)
def multiply(operator: Any, v: Array) -> Array:
    """Return A v."""
    return operator._product()(v)


@kernel(seconds=_product_seconds)
def multiply_from_left(operator: Any, v: Array) -> Array:
    """Return v A."""
    return operator._transposed()._product()(v.T).T


@kernel(seconds=_product_seconds)
def multiply_by_adjoint(operator: Any, v: Array) -> Array:
    """Return A* v."""
    return operator._transposed()._product()(v.conj()).conj()
