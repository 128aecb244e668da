"""The functions f of f(A). Import as `from jaxdecay import functions as fn`."""

from jaxdecay.functions import on_range  # noqa: F401 (it enters itself for f.on_range)
from jaxdecay.functions.base import Function
from jaxdecay.functions.custom.from_callable import analytic
from jaxdecay.functions.custom.from_measure import cauchy_stieltjes, laplace_stieltjes
from jaxdecay.functions.exponential import cos, exp, fermi_dirac, phi1, sin
from jaxdecay.functions.powers import inverse, log, power, resolvent
from jaxdecay.functions.step import step
from jaxdecay.functions.stieltjes import exp_inverse, exp_sqrt_ratio, log1p_inverse, log1p_ratio
from jaxdecay.functions.window import gaussian

__all__ = [
    "Function",
    "analytic",
    "cauchy_stieltjes",
    "cos",
    "exp",
    "exp_inverse",
    "exp_sqrt_ratio",
    "fermi_dirac",
    "gaussian",
    "inverse",
    "laplace_stieltjes",
    "log",
    "log1p_inverse",
    "log1p_ratio",
    "phi1",
    "power",
    "resolvent",
    "sin",
    "step",
]
