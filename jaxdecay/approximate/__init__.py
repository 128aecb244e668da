"""From bounds to answers: how wide f(A) is, a sparse f(A), its entries and its trace."""

from jaxdecay.approximate.diagonals import diagonal, trace
from jaxdecay.approximate.entries import entry
from jaxdecay.approximate.reach import radius
from jaxdecay.approximate.truncation import truncate

__all__ = ["diagonal", "entry", "radius", "trace", "truncate"]
