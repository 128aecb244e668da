"""The registry of routes, and the one choice between them."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from jaxdecay._jax.derivatives import with_planned_derivative
from jaxdecay.operators.banded import Packed
from jaxdecay.values.eigen import plan as eigen
from jaxdecay.values.nonhermitian import plan as nonhermitian
from jaxdecay.values.on_range import plan as on_range
from jaxdecay.values.patches import plan as patches
from jaxdecay.values.pencil import plan as pencil
from jaxdecay.values.polynomial import plan as polynomial
from jaxdecay.values.rational import factored
from jaxdecay.values.rational import plan as rational
from jaxdecay.values.rational.terms import as_terms
from jaxdecay.values.request import RATIONAL, Kind, Request
from jaxdecay.values.result import Approximation
from jaxdecay.values.route import Route, cheapest, cheapest_when_run, counted
from jaxdecay.values.sampled import plan as sampled
from jaxdecay.values.targets import Diagonal, Target, Truncated


class Listing(NamedTuple):
    """A listing in the registry offers its routes to a target, and does no costly work before then.

    Attributes:
        routes: It yields nothing where it does not apply.
        family: "rational", "polynomial", "eigen" or "sampled", by which `method`, `degree` and
            `probes` choose. A listing with none takes part in every choice, and reads them itself.
        kind: The kind of problem that it serves.
    """

    routes: Callable[[Request, Target], Iterable[Route]]
    family: str | None = None
    kind: Kind = Kind.HERMITIAN


REGISTRY = [
    Listing(factored.routes, "rational"),
    Listing(rational.routes, "rational"),
    Listing(patches.routes, "rational"),
    Listing(polynomial.routes, "polynomial"),
    Listing(eigen.routes, "eigen"),
    Listing(sampled.routes, "sampled"),
    Listing(on_range.by_solves, "rational", Kind.ON_RANGE),
    Listing(on_range.by_polynomials, "polynomial", Kind.ON_RANGE),
    Listing(on_range.by_eigenvectors, "eigen", Kind.ON_RANGE),
    Listing(sampled.routes, "sampled", Kind.ON_RANGE),
    Listing(nonhermitian.routes, None, Kind.NON_HERMITIAN),
    Listing(pencil.routes, None, Kind.PENCIL),
]


def solve(request: Request, target: Target) -> Approximation:
    """Return the target by the cheapest route.

    Under `jit` it shows only later whether a derivative is taken. So the value is planned for
    itself alone, and the rule of differentiation plans again, with the degree and the interval
    that derivatives need.
    """
    shape_follows_plan = isinstance(target, Truncated) and not target.has_fixed_shape
    if request.is_known or not request.may_vary or shape_follows_plan:
        return _run_cheapest(request, target)
    target_type = type(target)

    def run(inputs: tuple, differentiated: bool) -> Approximation:
        request_fields, target_fields = inputs
        changes = {"A": request_fields["A"].unpacked(), "for_value_alone": not differentiated}
        return _run_cheapest(Request(**request_fields | changes), target_type(**target_fields))

    request_fields = _fields(request) | {"A": Packed.of(request.A)}
    return with_planned_derivative(run, (request_fields, _fields(target)))


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def _run_cheapest(request: Request, target: Target) -> Approximation:
    routes = offered_routes(request, target)
    for route in routes:
        if route.when_run:
            others = [other for other in routes if other is not route]
            return cheapest_when_run(route, others, request.budget)
    accepts_miss = target.accepts_miss or request.tolerance.is_default
    return cheapest(routes, target.cure, accepts_miss, request.budget)


def _is_allowed(family: str | None, request: Request, target: Target) -> bool:
    """Return whether the caller's `method` and `degree` leave this family of routes."""
    if family is None:
        return True
    if isinstance(target, Diagonal) and target.sampling and target.sampling.probes:
        return family == "sampled"
    if request.method == RATIONAL:
        return family == "rational"
    if request.method or request.degree is not None or target.has_fixed_shape:
        return family == "polynomial"
    if family != "eigen" or request.is_known or isinstance(target, Diagonal):
        return True
    return bool(as_terms(request.f._specialised()))  # traced, it only stands in for solves


def offered_routes(request: Request, target: Target) -> list[Route]:
    """Return every route that can serve the call. If there is none, raise an error with a cure."""
    routes = []
    for listing in REGISTRY:
        if listing.kind == request.kind and _is_allowed(listing.family, request, target):
            for offered in listing.routes(request, target):
                route = offered._replace(family=listing.family)
                if route.stands_alone:
                    return [route]
                has_no_bar = request.progress and listing.family != "polynomial"
                routes.append(_with_bar(route) if has_no_bar else route)
    if not routes and request.method == RATIONAL:
        raise ValueError(
            'method="rational" needs a function with a Cauchy measure, like fn.power(-0.5), and a '
            f'matrix that can be assembled; got {request.f!r}. Use method="chebyshev".'
        )
    if not routes and request.on_range and (request.is_known or request.degree is not None):
        raise ValueError(
            f"No route gives all of this diagonal for {request.f!r} on a range. Leave out degree=, "
            "ask jd.entry for the entries that you need, or sample with key=... and probes=...."
        )
    if not routes:
        or_sample = (
            " Or sample: pass key=... and probes=...." if isinstance(target, Diagonal) else ""
        )
        raise TypeError(
            "Only a probed polynomial serves here, and its degree fixes a shape; but that depends "
            "on values traced by jit or vmap. Pass degree=..., for instance jd.degree(f, A, tol) "
            f"on typical values outside; .error then tells what it achieved.{or_sample}"
        )
    return routes


def _with_bar(route: Route) -> Route:
    """A route that cannot count its steps shows as one."""

    def run() -> Approximation:
        (result,) = [each() for each in counted([route.run], True)]
        return result

    return route._replace(run=run)
