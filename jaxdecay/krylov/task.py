"""One call of a verb that approximates, as every route sees it."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdecay._tracing import compiled, frozen, is_traced, known
from jaxdecay.functions.base import Function, as_function, is_cheap
from jaxdecay.functions.domain import log_max_on
from jaxdecay.krylov.admission import admit_on
from jaxdecay.krylov.degrees import check_range
from jaxdecay.krylov.margins import with_margins
from jaxdecay.krylov.tolerance import Goal
from jaxdecay.operators import Interval, Operator


class Task:
    """f, A and a goal. The spectrum is certified only when a route asks for it.

    `operands` is whatever else the result depends on, and may be traced. Those that it is
    `sized_by` matter to the degree that reaches a tolerance.
    """

    def __init__(
        self, f: Function, A: Operator, goal: Goal, operands: Any = (), sized_by: Any = ()
    ) -> None:
        self.f, self.A, self.goal = as_function(f), A, goal
        self.ok = goal.checked()
        # Plain values may go to the host. Known ones, which `grad` leaves, can still fix a degree.
        self.is_plain = not is_traced(f, A, operands, goal.tol, goal.rtol)
        self.is_known = not is_traced(frozen((f, A, goal[:2], () if goal.is_default else sized_by)))

    @functools.cached_property
    def admitted(self) -> tuple[Function, Array, Array]:
        """f in the precision of A, checked against its spectrum; and the interval to work on."""
        return admit_on(self.f, self.A)

    def with_room(self, degree: int | None = None) -> tuple[Function, Array, Array]:
        """`admitted`, on an interval that suits derivatives if the matrix may be varied."""
        f, lo, hi = self.admitted
        if is_traced(self.A):
            ((lo, hi),) = with_margins(f, (lo, hi), [Interval(lo, hi)], degree)
        return f, lo, hi

    @functools.cached_property
    def log_size(self) -> Array:
        """The logarithm of an upper bound on ‖f(A)‖."""
        return _log_size(*frozen(self.admitted))

    @functools.cached_property
    def size(self) -> Any:
        """That bound; on the host if it is known, and then refused if it overflows."""
        if (seen := known(self.log_size)) is None:
            return jnp.exp(self.log_size)
        check_range(self.admitted[0], self.log_size, self.admitted[1:])
        return float(np.exp(seen))


@compiled(brief=is_cheap)
def _log_size(f: Function, lo: Array, hi: Array) -> Array:
    return log_max_on(f._prepared(lo, hi), lo, hi)
