"""A file for each inequality; `base` has their shape, and `methods` the lists of them."""

from jaxdecay.inequalities.bernstein import ellipse
from jaxdecay.inequalities.chebyshev_heat import bessel_tail
from jaxdecay.inequalities.methods import METHODS
from jaxdecay.quadrature.nodes import Time

__all__ = ["METHODS", "Time", "bessel_tail", "ellipse"]
