"""Checking a function against an operator."""

from jax import Array

from jaxdecay._tracing import frozen
from jaxdecay.functions.base import Function, as_function
from jaxdecay.functions.domain import admit
from jaxdecay.functions.sufficiency import suffices_for
from jaxdecay.operators import Operator


def admit_on(f: Function, A: Operator) -> tuple[Function, Array, Array]:
    """f in the precision of A, checked against its spectrum; and the interval to work on."""
    return admit(as_function(f), *frozen(A)._spectrum(suffices_for(f, A.dtype)))
