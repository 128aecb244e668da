"""From the summands' plans to one result, and whether it stands."""

import contextlib
import math
from typing import NamedTuple

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.checks import all_ok
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import log_largest, tiny
from jaxdecay._jax.derivatives import poison
from jaxdecay.bounds.kernels import METHODS
from jaxdecay.bounds.kernels.setting import Setting
from jaxdecay.bounds.plan import BoundPlan
from jaxdecay.functions.base import Function

Summands = list[tuple[Array | float, BoundPlan]]


class NotApplicableError(Exception):
    """Raised while tracing, when a method cannot apply whatever the values."""


class Outcome(NamedTuple):
    """Bounds, NaN where there is none; and why not."""

    values: Array
    applies: Array
    converged: Array


def plans_for(f: Function, setting: Setting, method: str) -> Summands:
    """A plan for each summand of f, with the log of its multiplier."""
    summands = f._prepared(setting.frame.lo, setting.frame.hi)._summands()
    plans = [(log_size, BoundPlan(g, setting, METHODS[method])) for log_size, g in summands]
    if any(plan.applies() is False for _, plan in plans):
        raise NotApplicableError
    return plans


@kernel()
def applicable(f: Function, setting: Setting) -> dict[str, Array]:
    """Whether each method applies, leaving out those that the types alone rule out."""
    flags = {}
    for method in METHODS:
        with contextlib.suppress(NotApplicableError):
            flags[method] = _all_apply(plans_for(f, setting, method))
    return flags


def outcome(values: Array, plans: Summands, converged: Array | bool) -> Outcome:
    """The values, with NaN wherever they cannot be trusted."""
    defined = xp.stack([plan.is_defined & ~xp.isnan(size) for size, plan in plans]).all()
    ok = _all_apply(plans) & defined & converged
    return Outcome(poison(values, ok), _all_apply(plans), ok.all())


def exp_up(log: Array) -> Array:
    """e^log, but never less than the smallest normal number, unless log is −inf."""
    small = log < math.log(tiny(log)) + 1e-3
    large = log > log_largest(log)
    value = xp.where(large, xp.inf, xp.exp(xp.where(small | large, 0, log)))
    return xp.where(small, xp.where(log == -xp.inf, 0, tiny(log)), value)


def _all_apply(plans: Summands) -> Array:
    return xp.asarray(all_ok(*(plan.applies() for _, plan in plans)))
