"""What a caller's `tol` and `rtol` ask for, and how a route gets there."""

import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxdecay._arrays import lax, xp
from jaxdecay._core.checks import all_ok, check_tolerance
from jaxdecay._core.kernels import on_device
from jaxdecay._core.numerics import eps, log_size, real_dtype, tiny
from jaxdecay._jax.tracing import frozen, is_traced, known
from jaxdecay._types import Flag, Tol, Values
from jaxdecay.values.result import Approximation

FIRST_GUESS = 1 / 16  # of its ceiling, for the size of a result not yet computed
ATTEMPTS = 8
# Shares of the tolerance. A cut series leaves a wide remainder of the size of its last
# coefficient, so the cut must lie below what is dropped. Trimming the result takes the rest.
CUT, DROPPED = 1 / 32, 1 / 8
UNDROPPED_CUT = 1 / 8  # where nothing is dropped
MEASURED = 1.01  # covers the rounding in a measured norm


class OutOfReachError(ValueError):
    """One route cannot meet the tolerance; another may. `result` is the best that it gave."""

    def __init__(self, message: str, result: Approximation | None = None) -> None:
        super().__init__(message)
        self.result = result


class UnaffordableError(OutOfReachError):
    """The work would pass its budget, and take about so many `seconds` or more."""

    def __init__(self, seconds: float) -> None:
        super().__init__(f"This would take about {seconds:,.0f} seconds or more.")
        self.seconds = seconds


class Tolerance(NamedTuple):
    """A tolerance allows an error of `tol`, or `rtol` times the size of the exact result.

    Either may be None.

    `size(value)` gives that size, in the norm and the shape of `.error`. It may err downward.
    """

    tol: Tol
    rtol: Tol
    size: Callable[[Any], Values]

    def checked(self) -> Flag:
        """Refuse tolerances that are not positive numbers; a flag for those that are traced."""
        return all_ok(*(check_tolerance(tol, name) for name, tol in self._given().items()))

    def _given(self) -> dict[str, float | Array]:
        return {k: x for k, x in (("tol", self.tol), ("rtol", self.rtol)) if x is not None}

    @property
    def is_default(self) -> bool:
        """The caller left it at the working precision, which is never refused."""
        return self.tol is None and self.rtol is None

    @property
    def is_traced(self) -> bool:
        return is_traced(frozen((self.tol, self.rtol)))

    def absolute(self, size: float | np.ndarray) -> np.ndarray:
        """Return the error allowed in a result of this size."""
        tol, rtol = (0.0 if x is None else float(frozen(x)) for x in (self.tol, self.rtol))
        return np.maximum(tol, rtol * size)

    def first(self, ceiling: Callable[[], float]) -> Tol:
        """Return the absolute tolerance to try first, given a rough bound on the result's size."""
        if self.rtol is None or self.is_traced:
            return self.tol if self.rtol is None else self.rtol
        info = np.finfo(float)
        return float(np.clip(self.absolute(FIRST_GUESS * ceiling()), info.tiny, info.max))

    def allowed(self, result: Approximation) -> Any:
        """Return the error allowed in this result; None if there is no telling, or no demand."""
        error = known(result.error)
        if self.is_default or self.is_traced or error is None:
            return None
        if self.rtol is None:
            return self.absolute(np.zeros_like(error, float))
        size = np.asarray(self.size(_seen(result.value)), float)
        return self.absolute(np.maximum(size - error, 0))

    def met_by(self, result: Approximation) -> bool:
        """Return whether the error is small enough. One that is traced can only be reported."""
        allowed = self.allowed(result)
        return allowed is None or bool((known(result.error) <= allowed).all())

    def demand(self, result: Approximation) -> Approximation:
        """Return the result if it is good enough, and else raise `OutOfReachError`."""
        if self.met_by(result):
            return result
        error = np.asarray(frozen(result.error))
        asked = " or ".join(f"{k} = {float(x):.3g}" for k, x in self._given().items())
        raise OutOfReachError(
            f"{asked} is impossible in {error.dtype}: rounding alone can reach {error.max():.3g}. "
            f"Raise the tolerance{'' if error.dtype == np.float64 else ', or use float64'}"
            f"{'; for a result near 0, pass tol too' * (self.tol is None)}.",
            result,
        )


def _seen(value: Any) -> Any:
    """Return a known operator as it is, and a known array on the host, where no size compiles."""
    value = frozen(value)
    return np.asarray(value) if isinstance(value, Array) and not is_traced(value) else value


def to_tolerance(
    run: Callable[[Tol], Approximation], tolerance: Tolerance, ceiling: Callable[[], float]
) -> Approximation:
    """Repeat `run(tol)`, for an absolute `tol` or None, until the tolerance is met.

    The size of a result is known only afterwards. `ceiling()` bounds it roughly from above.
    """
    tol = tolerance.first(ceiling)
    if tolerance.rtol is None:
        return tolerance.demand(run(tol))
    last = np.inf
    for _ in range(ATTEMPTS):
        try:
            result = run(tol)
        except OutOfReachError as miss:
            if miss.result is None:
                raise
            result = miss.result
        if tolerance.met_by(result):
            break
        error = np.asarray(frozen(result.error))
        allowed = tolerance.allowed(result)
        if error.max() > last / 2:  # rounding rules
            break
        # A result that is lost in its error has shown only that it is smaller than that.
        share = np.minimum(
            float(frozen(tolerance.rtol)), error.astype(float) / max(ceiling(), sys.float_info.min)
        )
        wanted = np.where(allowed > 0, allowed, share * error)
        last = error.max()
        tol = max(
            min(float(tol or 0), float(wanted[error > allowed].min())) / 2, sys.float_info.min
        )
    return tolerance.demand(result)


def to_traced_tolerance(
    run: Callable[[Array], Approximation], tolerance: Tolerance, first: Array, log_ceiling: Values
) -> tuple[Approximation, Array]:
    """Do the same in a traced loop, for `run(log_tol)` and a tolerance that has an `rtol`.

    Returns:
        The result that meets the tolerance, or the best that rounding allows.
        The log of the absolute tolerance that gave it.
    """
    tol, rtol, size = tolerance
    assert rtol is not None
    # The result, its tolerance and the next one; the attempts that are left.
    State = tuple[Approximation, Array, Array, Array]

    def attempt(state: State) -> State:
        last, _, log_tol, left = state
        result = run(log_tol)
        value, error = result
        allowed = xp.maximum(0 if tol is None else tol, rtol * (size(value) - error))
        missed = error > allowed
        # A result that is lost in its error has shown only that it is smaller than that.
        share = xp.minimum(xp.log(rtol), log_size(error) - log_ceiling)
        lost = xp.maximum(log_size(error) + share, math.log(tiny(error)))
        wanted = xp.where(allowed > 0, log_size(allowed), lost).astype(first.dtype)
        following = xp.min(wanted, where=missed, initial=log_tol) - math.log(2)
        gains = (missed & (error > tiny(error)) & (error <= last.error / 2)).any()
        return result, log_tol, following, xp.where(gains, left - 1, 0)

    empty = jax.tree.map(lambda x: xp.full_like(x, xp.inf), jax.eval_shape(run, first))
    start = empty, first, first, xp.int32(ATTEMPTS)
    return lax.while_loop(lambda state: state[-1] > 0, attempt, start)[:2]


def as_error(error: float, dtype: DTypeLike) -> Array:
    """Return an error that was summed on the host, rounded up to the precision of `dtype`."""
    return on_device(np.asarray(error * (1 + 8 * eps(np.float32)), real_dtype(dtype)))
