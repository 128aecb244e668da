"""Upper bounds on the entries of f(A)."""

from jaxdecay.bounds.envelopes import envelope
from jaxdecay.bounds.verbs import bound, bound_surface, log_bound

__all__ = ["bound", "bound_surface", "envelope", "log_bound"]
