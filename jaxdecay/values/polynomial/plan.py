"""The polynomial route to each target."""

from collections.abc import Callable, Iterable
from typing import Any

from jaxdecay.values import targets
from jaxdecay.values.polynomial import entries, vectors
from jaxdecay.values.polynomial.matrix import diagonal, truncation
from jaxdecay.values.request import Request
from jaxdecay.values.route import Route

BY_TARGET: dict[type, Callable[[Request, Any], Iterable[Route]]] = {
    targets.Columns: vectors.for_columns,
    targets.Multiplied: vectors.for_product,
    targets.HeatColumns: vectors.for_heat,
    targets.Entries: entries.routes,
    targets.Diagonal: diagonal.routes,
    targets.Truncated: truncation.routes,
}


def routes(request: Request, target: targets.Target) -> Iterable[Route]:
    """Offer the route at the caller's degree, or at one that meets the tolerance."""
    return BY_TARGET[type(target)](request, target)
