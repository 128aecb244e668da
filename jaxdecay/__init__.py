"""Bounds on the entries of f(A), for Hermitian banded, sparse and Kronecker-sum matrices."""

from jaxdecay import functions
from jaxdecay.approximate import diagonal, entry, radius, trace, truncate
from jaxdecay.bounds import bound, bound_surface, envelope, log_bound
from jaxdecay.krylov import Approximation, apply, column, degree, expm_columns
from jaxdecay.operators import Banded, KroneckerSum, Operator, Sparse, gap, spectrum

__all__ = [
    "Approximation",
    "Banded",
    "KroneckerSum",
    "Operator",
    "Sparse",
    "apply",
    "bound",
    "bound_surface",
    "column",
    "degree",
    "diagonal",
    "entry",
    "envelope",
    "expm_columns",
    "functions",
    "gap",
    "log_bound",
    "radius",
    "spectrum",
    "trace",
    "truncate",
]
