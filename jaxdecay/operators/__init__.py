"""Operators: their data and their products."""

from jaxdecay.operators.algebra import kron
from jaxdecay.operators.banded import Banded
from jaxdecay.operators.base import Operator
from jaxdecay.operators.kronecker import KroneckerSum
from jaxdecay.operators.listing import Triangle
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.nonhermitian import NonHermitian
from jaxdecay.operators.pencil import Pencil
from jaxdecay.operators.sparse import Sparse
from jaxdecay.operators.stencil import Stencil

__all__ = [
    "Banded",
    "KroneckerSum",
    "Matrix",
    "NonHermitian",
    "Operator",
    "Pencil",
    "Sparse",
    "Stencil",
    "Triangle",
    "kron",
]
