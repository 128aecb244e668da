"""Checking a function against an operator, and finding the gaps that it can use."""

import functools
import math

from jax import Array

from jaxdecay._arrays import xp
from jaxdecay._core import costs
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.tracing import frozen, host_value, is_traced, known
from jaxdecay._types import Interval
from jaxdecay.functions.base import Function, as_function
from jaxdecay.functions.domain import admit
from jaxdecay.functions.exponential import Exp, FermiDirac
from jaxdecay.functions.gapped import gapped, nearest_singularity, with_gaps
from jaxdecay.functions.step import Step
from jaxdecay.functions.sufficiency import Suffices
from jaxdecay.functions.terms import parts_of_kind
from jaxdecay.operators import Operator
from jaxdecay.spectra import gaps
from jaxdecay.spectra.attached import attached, interval_of
from jaxdecay.spectra.semidefinite import check_semidefinite

# A singularity off the axis gains from a gap if it is this low beside the spectrum's width, and
# the gap is this wide beside its height.
LOW, WIDE = 1 / 4, 1 / 4
END_ULPS = 16


def admit_on(f: Function, A: Operator, may_solve: bool = False) -> tuple[Function, Array, Array]:
    """Return f in the precision of A, checked against its spectrum, and the interval to work on."""
    f = as_function(f)
    A = frozen(A)
    return admit_within(f, A, interval_of(A, Suffices(f, A.dtype, may_solve=may_solve)))


def admit_within(f: Function, A: Operator, ends: Interval) -> tuple[Function, Array, Array]:
    """Do the same for a given interval."""
    wrap = functools.partial(_with_its_gap, A=A, ends=frozen(ends))
    return admit_without_gaps(with_gaps(f._specialised(), wrap), A, ends)


def admit_without_gaps(f: Function, A: Operator, ends: Interval) -> tuple[Function, Array, Array]:
    """Do the same, but look for no gap."""
    cast, lo, hi = admit(f, *ends)
    ok = check_semidefinite(f, A, ends.lo, lo)  # only f's own exponents may still be known
    return cast, poison(lo, ok), poison(hi, ok)


def _with_its_gap(f: Function, A: Operator, ends: Interval) -> Function:
    """Return one term, with the gap around its nearest singularity if it may gain from one."""
    point, height = nearest_singularity(frozen(f), *ends)
    if known(height) == math.inf:
        return f
    given = attached(A, "gap")
    choose = _by_types if is_traced(frozen((A, point, given))) else _by_values
    return choose(f, A, ends, given, point, height)


def _by_types(
    f: Function, A: Operator, ends: Interval, given: Interval | None, point: Array, height: Array
) -> Function:
    """Traced values cannot say whether a search pays, so the kinds of f and A do."""
    gap = given
    needed = bool(known(height) == 0)
    off_axis = parts_of_kind(f, FermiDirac) and gaps.is_cheap_to_search(A)
    on_axis = _may_be_on_axis(f) and (
        needed or parts_of_kind(f, Step) or gaps.fits(A, costs.OPTIONAL_GAP)
    )
    if gap is None and (on_axis or off_axis):
        gap = gaps.certify_gap(A, point, _is_wanted(height, ends))
    return f if gap is None else gapped(f, gap, point, needed)


def _by_values(
    f: Function, A: Operator, ends: Interval, given: Interval | None, point: Array, height: Array
) -> Function:
    needed = bool(host_value(height) == 0)
    at = float(point)
    above = float(height)
    width = float(ends.hi) - float(ends.lo)
    if given is not None and float(frozen(given.lo)) < at < float(frozen(given.hi)):
        return gapped(f, given, point, needed)
    if not needed and not (
        above < LOW * width and gaps.may_pay(frozen(A), at, WIDE * above, width)
    ):
        return f
    found = gaps.certify_gap(A, point, f=f if needed else None)
    lo, hi = map(float, frozen(found))
    first, last = map(float, ends)
    noise = END_ULPS * eps(point) * max(-first, last)
    if (lo < first and at - first < noise) or (hi > last and last - at < noise):
        return f  # no gap, but an end that this precision cannot tell from the point
    return gapped(f, found, point, needed) if min(at - lo, hi - at) > WIDE * above else f


def _may_be_on_axis(f: Function) -> bool:
    """Return False if the types show that the singularities lie off the real axis."""
    if isinstance(f, FermiDirac | Exp) or xp.iscomplexobj(getattr(f, "amount", 0.0)):
        return False
    return any(map(_may_be_on_axis, f._parts())) if f._parts() else True


@kernel()
def _is_wanted(height: Array, ends: Interval) -> Array:
    return height < LOW * (ends.hi - ends.lo)
