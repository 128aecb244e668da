"""Why a method gives no bound, and which would."""

from collections.abc import Callable, Sequence

import numpy as np
from jax import Array

from jaxdecay._core.kernels import kernel
from jaxdecay._jax.tracing import frozen, known, surely
from jaxdecay.bounds.evaluate import Outcome
from jaxdecay.bounds.methods import BEST, KRYLOV, METHODS
from jaxdecay.bounds.plan import NotApplicableError, plan_for
from jaxdecay.bounds.problem import Problem, views_for
from jaxdecay.spectra.numerical_range import SPECTRAL, Regions, added


def check_method(method: str, degree: int | None = None) -> None:
    """Refuse an unknown name, or a degree that it does not take."""
    names = [BEST, *METHODS, KRYLOV]
    if not isinstance(method, str) or method not in names:
        raise ValueError(f"Unknown method {method!r}; choose from {_quoted(names)}.")
    if degree is not None and method != KRYLOV:
        raise ValueError(f'degree applies only to method="krylov", not to {method!r}.')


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
    if not problem.whole.regions:
        return problem.f._divergence_message()
    box = known(_box(frozen(problem.whole.regions)))
    where = ""
    if box is not None:
        right, left, top, bottom = box
        where = f", which lies in [{-left:.4g}, {right:.4g}] + i [{-bottom:.4g}, {top:.4g}]"
    return (
        f"{frozen(problem.f)!r} cannot be bounded on this NonHermitian matrix. It must be analytic "
        f"around the numerical range{where}; or have a Laplace measure, as 1/x and x^(-1/2) do, on "
        "a matrix that is strictly diagonally dominant with a positive diagonal. Shift the "
        f"function with f.shift(c). {' '.join(problem.f._doubts())}"
    ).strip()


@kernel()
def _box(regions: tuple[Regions, ...]) -> Array:
    return added(regions).extents[SPECTRAL]


def _applies(problem: Problem, method: Sequence[type]) -> bool:
    try:
        plan = plan_for(problem.f, views_for(problem, method), method)
    except (NotApplicableError, ValueError):  # the latter, past a size limit
        return False
    return not surely(np.logical_not, plan.applies)


def _not_applicable(problem: Problem, method: str) -> ValueError:
    problem = frozen(problem)
    is_hermitian = not problem.whole.regions
    usable = [name for name in METHODS if name != method and _applies(problem, METHODS[name])]
    if not (is_hermitian or usable):
        return ValueError(why_not(problem))
    if not is_hermitian:
        where = "a NonHermitian matrix"
    elif problem.A is None:
        where = "an interval alone"
    else:
        where = "this operator"
        usable.append(KRYLOV)
    usable.insert(0, BEST)
    return ValueError(
        f"The method {method!r} does not apply to {problem.f!r} on {where}. "
        f"Those that do: {_quoted(usable)}."
    )


def _quoted(names: list[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)
