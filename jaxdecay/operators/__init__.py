"""Operators: their data and their products."""

from jaxdecay.operators.banded import Banded
from jaxdecay.operators.base import Operator, Triangle
from jaxdecay.operators.kronecker import KroneckerSum
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.nonhermitian import NonHermitian
from jaxdecay.operators.sparse import Sparse

__all__ = ["Banded", "KroneckerSum", "Matrix", "NonHermitian", "Operator", "Sparse", "Triangle"]
