"""Hermitian operators and their spectra."""

from jaxdecay.linalg.enclosure import Interval
from jaxdecay.operators.banded import Banded
from jaxdecay.operators.base import Operator, Triangle
from jaxdecay.operators.gaps import gap
from jaxdecay.operators.kronecker import KroneckerSum, as_operator, spectrum
from jaxdecay.operators.matrix import Matrix
from jaxdecay.operators.sparse import Sparse

__all__ = [
    "Banded",
    "Interval",
    "KroneckerSum",
    "Matrix",
    "Operator",
    "Sparse",
    "Triangle",
    "as_operator",
    "gap",
    "spectrum",
]
