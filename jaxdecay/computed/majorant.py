"""f of the comparison matrix, whose entries off the diagonal bound those of f(A)."""

import math
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.kernels import by_types, in_a_few_passes, kernel
from jaxdecay._core.numerics import eps, real_dtype, tiny
from jaxdecay._core.rounding import round_up
from jaxdecay._jax.tracing import frozen, known
from jaxdecay._types import Tol, Values
from jaxdecay.computed.budget import has_values, solve_within_budget
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import admit
from jaxdecay.functions.sufficiency import Suffices, is_entire
from jaxdecay.operators.banded import Banded
from jaxdecay.operators.base import Operator
from jaxdecay.operators.pencil import Pencil
from jaxdecay.operators.signs import never_cancels
from jaxdecay.spectra.attached import interval_of, pinned
from jaxdecay.values.request import Request
from jaxdecay.values.result import Approximation, lengths
from jaxdecay.values.targets import Multiplied
from jaxdecay.values.tolerance import Tolerance


class Majorant(NamedTuple):
    """For f = c·g, |f(A)| ≤ |c g(C)| off the diagonal, where g(C) has one sign.

    Attributes:
        log_size: log |c|.
        g: A function whose Laplace measure has one sign.
        C: The comparison matrix for the sign of its times, as the routes take it.
        direction: That sign; 0 where the values rule all this out.
        method: That of the products, as for `apply`.
    """

    log_size: Values
    g: Function
    C: Operator
    direction: Array
    method: str | None = None

    @staticmethod
    def exists(f: Function, A: Operator) -> bool:
        """Return whether the types allow one."""
        like = np.ones((), real_dtype(A.dtype))
        if isinstance(A, Pencil):
            return False
        return not f._is_callers_own() and has_values(f, A) and by_types(_has_one_sign, f, like)

    @staticmethod
    def is_exact(f: Function, A: Operator) -> bool:
        """Return whether one exists, and known values show that it is an equality."""
        if not Majorant.exists(f, A):
            return False
        direction = known(_direction(*frozen((_split(f)[1], A._bare()))))
        return direction is not None and direction != 0 and never_cancels(A, int(direction))

    @classmethod
    def of(cls, f: Function, A: Operator) -> Self:
        """With known values, it is refused if C's spectrum holds a singularity."""
        log_size, g = _split(f)
        direction = _direction(*frozen((g, A._bare())))
        C = _compared(A._bare(), direction)._flattened()
        if C._is_hermitian:
            ends = interval_of(frozen(C), Suffices(g, C.dtype, may_solve=True))
            direction = _unless_nan(direction, admit(frozen(g), *ends)[1])
            C = pinned(C, ends)
        return cls(log_size, g, C, direction)

    def on_slowest_row(self) -> Self:
        """Return the majorant with one number m in place of C: the row sum that decays slowest.

        That is C's least row sum if the times τ are positive, and else its greatest. Then
        e^(−τC) 1 ≤ e^(−τm) 1, so no row sum of |g(C)| is above |g(m)|.
        """
        return self._replace(C=_slowest_row(self.C._bare(), self.direction))

    def times(self, v: Array, longest: float, tol: Tol, budget: float) -> Approximation:
        """Return |c| g(C) v, with an infinite error where the inequality may fail.

        The columns of v are indicators, which cover all points equally often.
        """
        size = known(self.log_size)
        own_tol = None if tol is None or size is None else tol * math.exp(min(-float(size), 600))
        tolerance = Tolerance(own_tol, None, lambda value: lengths(value, 0))
        request = Request(self.g, self.C, tolerance, method=self.method, operands=v, budget=budget)
        found = solve_within_budget(request, Multiplied(v, math.log(longest)), v.shape[1])
        is_proved = self.C._is_hermitian or is_entire(self.g)
        return _scaled(found, self.log_size, self.direction, is_proved)


def _has_one_sign(f: Function, like: Array) -> bool:
    (_, g), *others = f._in_precision(like.dtype)._summands()
    return not others and g._direction(like) is not None


def _split(f: Function) -> tuple[Values, Function]:
    return _only_summand(f._specialised())


@kernel()
def _only_summand(f: Function) -> tuple[Values, Function]:
    return f._summands()[0]


@kernel(seconds=in_a_few_passes)
def _direction(g: Function, A: Operator) -> Array:
    """A diagonal entry lies between the ends of the spectrum."""
    centre = xp.stack([factor._diagonal()[0].real for factor in A._factors()]).sum()
    direction = g._in_precision(centre.dtype)._direction(centre)
    assert direction is not None
    return direction


@kernel(seconds=in_a_few_passes)
def _compared(A: Operator, direction: Array) -> Operator:
    return A._comparison(direction)


@kernel(seconds=in_a_few_passes)
def _slowest_row(C: Operator, direction: Array) -> Operator:
    sums = C._product()(xp.ones((C.shape[0], 1), C.dtype)).real
    rounding = (C._row_terms() + 2) * (eps(sums) * C._row_sum() + tiny(sums))
    return Banded((direction * ((direction * sums).min() - rounding)).reshape(1, 1))


@kernel()
def _unless_nan(direction: Array, lo: Array) -> Array:
    return xp.where(xp.isnan(lo), 0, direction)


@kernel("is_proved", seconds=in_a_few_passes)
def _scaled(
    found: Approximation, log_size: Values, direction: Array, is_proved: bool
) -> Approximation:
    """With no spectrum, a solution of one sign for the vector of ones shows an M-matrix."""
    value, error = found
    holds = (direction != 0) & xp.isfinite(error).all()
    if not is_proved:
        holds &= (direction * value.sum(axis=1) > 2 * error.sum()).all()
    size = xp.exp(round_up(xp.asarray(log_size, error.dtype)))
    return Approximation(xp.where(holds, size * value, 0), xp.where(holds, size * error, xp.inf))
