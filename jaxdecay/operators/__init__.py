"""Hermitian operators: their data and their products."""

from jaxdecay.operators.banded import Banded
from jaxdecay.operators.base import Operator, Triangle
from jaxdecay.operators.kronecker import KroneckerSum
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.sparse import Sparse, as_operator

__all__ = ["Banded", "KroneckerSum", "Matrix", "Operator", "Sparse", "Triangle", "as_operator"]
