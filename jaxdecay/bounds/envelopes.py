"""The bound that knows no matrix."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdecay._checks import as_distance, as_inexact, as_interval
from jaxdecay._numerics import real_dtype
from jaxdecay._tracing import poison
from jaxdecay.bounds.entries import at_entries
from jaxdecay.bounds.outcome import NotApplicableError, Outcome
from jaxdecay.bounds.problems import setting_for
from jaxdecay.bounds.refusals import KRYLOV, check_method, explained
from jaxdecay.functions.base import Function, as_function
from jaxdecay.functions.domain import admit
from jaxdecay.inequalities.setting import Problem
from jaxdecay.operators import Interval


def envelope(
    f: Function, interval: tuple[Any, Any], distance: Any, *, method: str = "best"
) -> Array:
    """The bound for every Hermitian matrix, finite or not, whose spectrum lies in `(lo, hi)`.

    `distance` holds graph distances, integers from 0; the result has its shape.

    >>> print(f"{jd.envelope(fn.inverse(), (2.0, 6.0), 1):.4f}")
    0.1667
    """
    f = as_function(f)
    check_method(method)
    if not hasattr(interval, "__len__") or len(interval) != 2:
        raise TypeError(f"The interval must be a pair (lo, hi); got {interval!r}.")
    numbers = [as_inexact(end, "The interval") for end in interval]
    strong = [x for x in numbers if not jax.typeof(x).weak_type]
    strong = strong or [
        x for x in jax.tree.leaves(f) if x.ndim == 0 and not jax.typeof(x).weak_type
    ]
    dtype = np.result_type(*map(real_dtype, strong or numbers))
    distance, in_range = as_distance(distance)
    f, lo, hi = admit(f, *as_interval(*interval, dtype))
    problem = Problem(f, Interval(lo, hi), ())

    def run() -> Outcome:
        if method == KRYLOV:
            raise NotApplicableError
        return at_entries(f, setting_for(problem, method), [distance], (None,), method, False)

    return poison(explained(run, problem, method), in_range)
