"""Measures, rules, and the integrals of kernels against measures."""

from jaxdecay.bounds.quadrature.integrals import (
    cauchy_converges,
    cauchy_integral,
    coarse_integral,
    is_nonnegative,
    is_real,
    laplace_converges,
    laplace_integral,
    ray_integral,
    suits_coarse_rule,
)
from jaxdecay.bounds.quadrature.integrands import Frame
from jaxdecay.bounds.quadrature.shared import SharedNodes, shared_nodes

__all__ = [
    "Frame",
    "SharedNodes",
    "cauchy_converges",
    "cauchy_integral",
    "coarse_integral",
    "is_nonnegative",
    "is_real",
    "laplace_converges",
    "laplace_integral",
    "ray_integral",
    "shared_nodes",
    "suits_coarse_rule",
]
