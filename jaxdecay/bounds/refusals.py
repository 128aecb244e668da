"""Why a method gives no bound, and which would."""

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxdecay._core.kernels import eagerly
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._jax.tracing import frozen, known, surely
from jaxdecay.bounds.kernels import METHODS
from jaxdecay.bounds.kernels.setting import Problem
from jaxdecay.bounds.outcome import NotApplicableError, Outcome, applicable
from jaxdecay.bounds.problems import setting_for
from jaxdecay.spectra.numerical_range import SPECTRAL, added

KRYLOV = "krylov"


def check_method(method: str) -> None:
    """Refuse an unknown name."""
    if not isinstance(method, str) or (method not in METHODS and method != KRYLOV):
        raise ValueError(f"Unknown method {method!r}; choose from {_quoted([*METHODS, KRYLOV])}.")


def explained(run: Callable[[], Outcome], problem: Problem, method: str) -> Array:
    """The values, or an error that says why there are none."""
    try:
        outcome = run()
    except NotApplicableError:
        raise _not_applicable(problem, method) from None
    if not surely(np.logical_not, outcome.converged):
        return outcome.values
    if surely(np.logical_not, outcome.applies):
        raise _not_applicable(problem, method)
    raise ValueError(f"{why_not(problem)} (method={method!r})")


def why_not(problem: Problem) -> str:
    """Why some entry has no bound."""
    if not problem.general:
        return problem.f._divergence_message()
    box = known(eagerly(standard_numerics()(added), frozen(problem.regions)).extents)
    where = ""
    if box is not None:
        right, left, top, bottom = box[SPECTRAL]
        where = f", which lies in [{-left:.4g}, {right:.4g}] + i [{-bottom:.4g}, {top:.4g}]"
    return (
        f"{frozen(problem.f)!r} cannot be bounded on this NonHermitian matrix. It must be analytic "
        f"around the numerical range{where}; or have a Laplace measure, as 1/x and x^(-1/2) do, on "
        "a matrix that is strictly diagonally dominant with a positive diagonal. Shift the "
        f"function with f.shift(c). {' '.join(problem.f._doubts())}"
    ).strip()


def _not_applicable(problem: Problem, method: str) -> ValueError:
    problem = frozen(problem)
    flags = applicable(problem.f, setting_for(problem, *METHODS))
    usable = [name for name in METHODS if name in flags and not surely(np.logical_not, flags[name])]
    usable += [KRYLOV] if problem.factors else []
    if problem.general and not set(usable) - {method}:
        return ValueError(why_not(problem))
    where = "this operator" if problem.factors else "an interval alone"
    where = "a NonHermitian matrix" if problem.general else where
    return ValueError(
        f"The method {method!r} does not apply to {problem.f!r} on {where}. "
        f"Those that do: {_quoted([name for name in usable if name != method])}."
    )


def _quoted(names: list[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)
