"""One pure function for each inequality. Each returns a logarithm, and broadcasts.

M is Hermitian with spectrum in [a, b], h = (b − a)/2, and the entry (i, j) lies d steps from the
diagonal: every polynomial in M of degree below d is zero there.

A Laplace kernel bounds |e^(−τM)ᵢⱼ| / ‖e^(−τ[a, b])‖, so it is the same for τ and −τ.
A Cauchy kernel bounds |(M + s)⁻¹ᵢⱼ|.
"""

from jaxdecay.inequalities.arguments import Axis, Scaling
from jaxdecay.inequalities.cauchy import chebyshev_resolvent, demko, freund, jacobi_scaled
from jaxdecay.inequalities.combes_thomas import hopping
from jaxdecay.inequalities.direct import ellipse, inverse_sqrt
from jaxdecay.inequalities.laplace import (
    bessel_tail,
    chebyshev_heat,
    hochbruck_lubich,
    hochbruck_lubich_jumps,
)
from jaxdecay.quadrature.nodes import Pole, Time, real_pole

__all__ = [
    "Axis",
    "Pole",
    "Scaling",
    "Time",
    "bessel_tail",
    "chebyshev_heat",
    "chebyshev_resolvent",
    "demko",
    "ellipse",
    "freund",
    "hochbruck_lubich",
    "hochbruck_lubich_jumps",
    "hopping",
    "inverse_sqrt",
    "jacobi_scaled",
    "real_pole",
]
