"""Bounds on the entries of f(A), for banded, sparse and Kronecker-sum matrices."""

from jaxdecay import functions
from jaxdecay.operators import (
    Banded,
    KroneckerSum,
    NonHermitian,
    Operator,
    Pencil,
    Sparse,
    Stencil,
    kron,
)
from jaxdecay.values.result import Approximation
from jaxdecay.verbs.apply import apply
from jaxdecay.verbs.bound import bound, bound_surface, log_bound
from jaxdecay.verbs.column import column
from jaxdecay.verbs.degree import degree
from jaxdecay.verbs.diagonal import diagonal, trace
from jaxdecay.verbs.entry import entry
from jaxdecay.verbs.envelope import envelope
from jaxdecay.verbs.expm_columns import expm_columns
from jaxdecay.verbs.halo import halo, halo_error
from jaxdecay.verbs.radius import radius
from jaxdecay.verbs.sample import sample
from jaxdecay.verbs.spectrum import gap, spectrum
from jaxdecay.verbs.tail_bound import tail_bound
from jaxdecay.verbs.truncate import truncate

__version__ = "0.2.0"

__all__ = [
    "Approximation",
    "Banded",
    "KroneckerSum",
    "NonHermitian",
    "Operator",
    "Pencil",
    "Sparse",
    "Stencil",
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
    "halo",
    "halo_error",
    "kron",
    "log_bound",
    "radius",
    "sample",
    "spectrum",
    "tail_bound",
    "trace",
    "truncate",
]
