"""The one choice between polynomials, shifted solves and eigenvectors."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxdecay.routes.eigen import plan as eigen
from jaxdecay.routes.nonhermitian import plan as nonhermitian
from jaxdecay.routes.on_range import plan as on_range
from jaxdecay.routes.polynomial import plan as polynomial
from jaxdecay.routes.progress import counted
from jaxdecay.routes.rational import plan as rational
from jaxdecay.routes.rational.terms import as_terms
from jaxdecay.routes.request import RATIONAL, Request
from jaxdecay.routes.result import Approximation
from jaxdecay.routes.route import Route, cheapest, cheapest_when_run
from jaxdecay.routes.targets import Diagonal, Target

# Each gives its ways to a target, if it has any, and does no costly work until one is run.
PLANNERS: dict[str, Callable[[Request, Target], Iterable[Route]]] = {
    "rational": rational.routes,
    "polynomial": polynomial.routes,
    "eigen": eigen.routes,
}


class Plan(NamedTuple):
    """The routes that can serve a call, what to tell the caller, and whether a miss will do."""

    routes: list[Route]
    cure: str
    settles: bool

    def run(self) -> Approximation:
        for route in self.routes:
            if route.when_run:
                return cheapest_when_run(route, [r for r in self.routes if r is not route])
        return cheapest(self.routes, self.cure, self.settles)


def plan(request: Request, target: Target) -> Plan:
    """Every route, or those that the caller's `method` or `degree` leaves."""
    names = list(PLANNERS)
    if request.method == RATIONAL:
        names = ["rational"]
    elif request.method or request.degree is not None or target.has_fixed_shape:
        names = ["polynomial"]
    elif not (
        request.is_known or isinstance(target, Diagonal) or as_terms(request.f._specialised())
    ):
        names = [name for name in names if name != "eigen"]  # it only stands in for factorisations
    if not request.A._is_hermitian:
        routes = nonhermitian.routes(request, target)
    elif request.on_range:
        routes = list(on_range.routes(request, target, names))
    else:
        routes = [
            _with_bar(route) if request.progress and name != "polynomial" else route
            for name in names
            for route in PLANNERS[name](request, target)
        ]
    if not routes and request.method == RATIONAL:
        raise ValueError(
            'method="rational" needs a function with a Cauchy measure, like fn.power(-0.5), and a '
            f'matrix that can be assembled; got {request.f!r}. Use method="chebyshev".'
        )
    if not routes and request.on_range and (request.is_known or request.degree is not None):
        raise ValueError(
            f"No route gives all of this diagonal for {request.f!r} on a range. Leave out degree=, "
            "or ask jd.entry for the entries that you need."
        )
    if not routes:
        raise TypeError(
            "Only a probed polynomial serves here, and its degree fixes a shape; but that depends "
            "on values traced by jit or vmap. Pass degree=..., for instance jd.degree(f, A, tol) "
            "on typical values outside; .error then tells what it achieved."
        )
    return Plan(routes, target.cure, target.settles or request.tolerance.is_default)


def _with_bar(route: Route) -> Route:
    """A route that cannot count its steps shows as one."""

    def run() -> Approximation:
        (result,) = [each() for each in counted([route.run], True)]
        return result

    return route._replace(run=run)
