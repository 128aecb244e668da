"""A file for each inequality; `base` has their shape, and `methods` the lists of them."""

from jaxdecay.bounds.kernels.bernstein import ellipse
from jaxdecay.bounds.kernels.chebyshev_heat import bessel_tail
from jaxdecay.bounds.kernels.methods import METHODS
from jaxdecay.bounds.quadrature.nodes import Time

__all__ = ["METHODS", "Time", "bessel_tail", "ellipse"]
