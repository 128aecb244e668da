"""One call of a verb that approximates, as every route sees it."""

import functools
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxdecay import _costs as costs
from jaxdecay._checks import as_degree
from jaxdecay._tracing import all_ok, frozen, host_value, is_differentiated, is_traced
from jaxdecay._types import Flag, Interval, Values
from jaxdecay.functions.base import Function, as_function
from jaxdecay.functions.domain import admit, check_range, log_norm
from jaxdecay.functions.on_range import range_part
from jaxdecay.operators.base import Operator
from jaxdecay.operators.projection import Projection
from jaxdecay.routes.tolerance import Tolerance
from jaxdecay.spectra.admission import admit_on

TRACED_DEGREE = 4096  # the default `max_degree`
POLYNOMIAL_METHODS, RATIONAL = ("chebyshev", "lanczos"), "rational"


class Request:
    """f, A and the caller's keywords. The spectrum is certified only when a route asks for it.

    Here the mode is decided, once. The call `is_plain` if nothing is traced, so it may go to the
    host. It `is_known` if only `grad` or `jvp` traces what a degree depends on, so that can be an
    integer. `operands` is whatever else the result depends on; those that it is `sized_by` matter
    to the degree. `ok` holds the checks that could not be made yet.

    If the caller's function was `on_range`, f is its part there. A request that the library makes
    for it brings its own positive `ends`, and means a matrix within `slack` of A. If A is
    traced, it also brings the `projection` whose derivatives the result must have.
    """

    def __init__(
        self,
        f: Function,
        A: Operator,
        tolerance: Tolerance,
        *,
        degree: int | None = None,
        max_degree: int = TRACED_DEGREE,
        method: str | None = None,
        progress: bool = False,
        operands: object = (),
        sized_by: object = (),
        ok: Flag = True,
        ends: Callable[[], Interval] | None = None,
        slack: Values = 0.0,
        projection: Projection | None = None,
    ) -> None:
        self.on_range = as_function(f, on_range=True)._mentions_range()
        self.f, self.A = range_part(f) if self.on_range else f, A
        self.tolerance, self.method, self.ends, self.slack = tolerance, method, ends, slack
        self.projection = projection
        self.ok = all_ok(ok, tolerance.checked())
        if method not in (None, RATIONAL, *POLYNOMIAL_METHODS):
            raise ValueError(
                f'Unknown method {method!r}; choose "chebyshev", "lanczos" or "rational".'
            )
        self.degree = None if degree is None else as_degree(degree)
        self.max_degree = as_degree(max_degree, "max_degree")
        asked = tolerance.tol, tolerance.rtol
        sized_by = sized_by if tolerance.rtol is None else operands
        self.may_vary_matrix, self.knows_operands = is_traced(A), not is_traced(operands)
        self.may_vary = self.may_vary_matrix or is_traced(f)
        self.is_plain = self.knows_operands and not (self.may_vary or is_traced(asked))
        self.is_known = self.is_plain or not is_traced(frozen((f, A, asked, sized_by)))
        self.knows_matrix = self.is_known or not is_traced(frozen(A))
        self.differentiated = self.may_vary and is_differentiated(f, A)
        self.traced_parts = f, A, asked, operands
        self.progress = progress and self.is_plain

    @functools.cached_property
    def admitted(self) -> tuple[Function, Array, Array]:
        """f in the precision of A, checked against its spectrum; and the interval to work on."""
        return admit_on(self.f, self.A) if self.ends is None else admit(self.f, *self.ends())

    @property
    def can_fix_degree(self) -> bool:
        """Whether the tolerance does: a traced matrix that carries a known interval allows that."""
        tol, rtol, _ = self.tolerance
        return self.is_known or (rtol is None and not is_traced(frozen((self.admitted, tol))))

    def charge(self, compiling: float) -> float:
        """What so long a compilation adds to a route's cost."""
        return compiling * (1 if self.is_known else costs.TRACED_SHARE)

    @functools.cached_property
    def log_size(self) -> Array:
        """The logarithm of an upper bound on ‖f(A)‖."""
        return log_norm(*frozen(self.admitted))

    @functools.cached_property
    def size(self) -> float:
        """That bound itself, for known values; refused if it overflows."""
        check_range(self.admitted[0], self.log_size, self.admitted[1:])
        return float(np.exp(host_value(self.log_size)))
