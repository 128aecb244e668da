"""A function as a sum of terms with a Cauchy measure, and the fractions that stand for each."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core.kernels import by_types, kernel
from jaxdecay._core.numerics import eps, is_single
from jaxdecay._jax.tracing import frozen, is_traced, known
from jaxdecay._types import Tol
from jaxdecay.functions.base import Function
from jaxdecay.functions.combinations import Multiple, Shifted
from jaxdecay.functions.exponential import FermiDirac
from jaxdecay.functions.gapped import Gapped
from jaxdecay.functions.powers import Inverse, Log, Power
from jaxdecay.functions.terms import parts_of_kind, terms_of
from jaxdecay.values.rational.fractions import Fit, fit_on

MOST_POLES = 128


class CauchyTerm(NamedTuple):
    """A term is the product of `multipliers` times leaf(x + the sum of `shifts`)."""

    leaf: Function
    multipliers: tuple[Array, ...] = ()
    shifts: tuple[Array, ...] = ()

    @property
    def is_real(self) -> bool:
        """All of the term's poles lie on the real axis."""
        inner = [part.amount for part in parts_of_kind(self.leaf, Shifted)]
        lifted = any(map(xp.iscomplexobj, (*self.shifts, *inner)))
        return not (lifted or parts_of_kind(self.leaf, FermiDirac))

    def is_exact(self, summed: bool = False) -> bool:
        """Return whether one factorisation gives the term: an inverse, or a logarithm's trace."""
        return isinstance(self.leaf, (Inverse, Log) if summed and self.is_real else Inverse)


def as_terms(f: Function) -> list[CauchyTerm]:
    """Return f as a sum of shifted multiples of functions with a Cauchy measure, or else []."""
    terms = unwrapped_terms(f)
    return terms if all(_can_be_fitted(term.leaf) for term in terms) else []


def with_inverse_squares(f: Function) -> list[CauchyTerm]:
    """Return f as `as_terms` does, but allow x⁻² at real shifts too."""
    terms = unwrapped_terms(f)
    return terms if all(_can_be_fitted(t.leaf) or _is_inverse_square(t) for t in terms) else []


def _is_inverse_square(term: CauchyTerm) -> bool:
    leaf = term.leaf
    return (
        isinstance(leaf, Power)
        and term.is_real
        and not is_traced(leaf)
        and bool(known(leaf.p) == -2)
    )


def unwrapped_terms(f: Function) -> list[CauchyTerm]:
    """Return f as a sum of shifted multiples of any functions."""
    return [_unwrapped(term) for term in terms_of(f, through=(Multiple, Shifted))]


def _unwrapped(f: Function) -> CauchyTerm:
    if not isinstance(f, Multiple | Shifted | Gapped):
        return CauchyTerm(f)
    inner = _unwrapped(f.function)
    if isinstance(f, Multiple):
        return inner._replace(multipliers=(*inner.multipliers, f.factor))
    return inner._replace(shifts=(*inner.shifts, f.amount)) if isinstance(f, Shifted) else inner


def _can_be_fitted(f: Function) -> bool:
    if isinstance(f, Power) and (p := known(f.p)) is not None:
        return bool(p >= -1 and (p < 0 or p % 1))
    return isinstance(f, Inverse | Log) or by_types(_has_measure, f)


def _has_measure(f: Function) -> bool:
    return f._cauchy(xp.zeros(())) is not None


def fitted(term: CauchyTerm, lo: Array, hi: Array, tol: Tol, poles: int | None) -> Fit:
    """Return the fit on [lo, hi] within about `tol` (None for the precision), or with `poles`.

    For x^(−1/2), Zolotarev's poles are those of the best approximation, and half as many do.
    """
    leaf = term.leaf
    if (exact := _divided_out(term, lo)) is not None:
        return exact
    if _is_inverse_square(term):
        return _by_differences(*frozen((term.shifts, lo, hi)))
    halved = isinstance(leaf, Power) and not is_traced(leaf) and known(leaf.p) == -0.5
    capacity = MOST_POLES // 2 if is_single(lo) else MOST_POLES
    if is_traced(lo, hi) and term.is_real:  # a batch pays for every pole, used or not
        capacity //= 2
    return fit_on(
        leaf,
        term.shifts,
        lo,
        hi,
        math.nan if tol is None else tol,
        0 if poles is None else min(max(poles, 1), capacity),
        0.5 if halved and term.is_real else 1.0,
        capacity,
        is_traced(leaf),
    )


def _divided_out(term: CauchyTerm, like: Array) -> Fit | None:
    """Return the exact fit of x or x² times a complex resolvent, and else None.

    That is a line plus one fraction, which no ray of poles finds.
    """
    factors = term.leaf._factors()
    powers = [float(g.p) for g in factors if isinstance(g, Power) and not is_traced(g)]
    shifts = [g.amount for g in factors if isinstance(g, Shifted) and type(g.function) is Inverse]
    if term.is_real or term.shifts or len(factors) != 2 or powers not in ([1], [2]) or not shifts:
        return None
    return _line_and_fraction(shifts[0], like, squared=powers == [2])


@kernel("squared")
def _line_and_fraction(shift: Array, like: Array, squared: bool) -> Fit:
    z = -xp.asarray(shift, np.result_type(like.dtype, np.complex64))[None]
    one = xp.ones_like(like)
    line, weights = ((z[0], one), z * z) if squared else ((one, 0 * one), z)
    return Fit(one, *line, z, weights, xp.ones(1, bool), 0 * one, 0 * one, z[:0])


@kernel()
def _by_differences(shifts: tuple[Array, ...], lo: Array, hi: Array) -> Fit:
    """Return y⁻² as the derivative of a resolvent, by differences at the poles ±h and ±2h.

    They give (y² − 5h²)/((y² − h²)(y² − 4h²)). For h ≤ y/4 that is within 6h⁴/y⁶. Since h is a
    power of two, only the factor 1/12 is rounded.
    """
    shift = sum(shifts, 0 * lo).astype(lo.dtype)
    rounding = 2 * eps(lo) * (sum(map(abs, shifts)) + xp.maximum(-lo, hi))
    nearest = xp.maximum(lo + shift, -hi - shift) - rounding
    nearest = xp.where(nearest > 0, nearest, xp.nan).astype(lo.dtype)
    share = xp.minimum((4 * eps(lo) * (1 + (hi - lo) / nearest)) ** 0.2, 1 / 4)
    step = xp.ldexp(xp.ones_like(lo), xp.frexp(share * nearest)[1] - 1)
    poles = step * xp.asarray([1, -1, 2, -2], lo.dtype)
    weights = xp.asarray([8, -8, -1, 1], lo.dtype) / 12 / step / step
    relative = 6 * (step / nearest) ** 4 + 4 * eps(lo)
    uniform = relative / nearest / nearest
    return Fit(step, 0 * lo, 0 * lo, poles, weights, xp.ones(4, bool), uniform, relative, poles[:0])
