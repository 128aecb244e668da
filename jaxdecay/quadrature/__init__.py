"""Measures, rules, and the integrals of kernels against measures."""

from jaxdecay.quadrature.integrals import (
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
from jaxdecay.quadrature.integrands import ROUNDING_ULPS, Frame, round_up
from jaxdecay.quadrature.shared import SharedNodes, shared_nodes

__all__ = [
    "ROUNDING_ULPS",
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
    "round_up",
    "shared_nodes",
    "suits_coarse_rule",
]
