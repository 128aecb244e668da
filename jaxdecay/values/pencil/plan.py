"""Planning for a pencil: direct solves for a sum of fractions, and else one series."""

import functools
import math
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import lax, xp
from jaxdecay._core import costs
from jaxdecay._core.kernels import kernel
from jaxdecay._core.numerics import eps, in_precision, log_size
from jaxdecay._jax.tracing import frozen, known, surely
from jaxdecay._types import Interval, Tol, Values
from jaxdecay.factor.host_pair import HostPair
from jaxdecay.functions.base import Function
from jaxdecay.functions.gapped import Gapped
from jaxdecay.functions.inverted import (
    Inverted,
    has_only_cuts,
    inverted,
    is_mixture_of_decays,
    is_stiff_decay,
)
from jaxdecay.functions.terms import parts_of_kind
from jaxdecay.operators.pencil import Pencil, ScaledPair
from jaxdecay.spectra.pencil_ends import mass_interval
from jaxdecay.values.pencil import running
from jaxdecay.values.pencil.running import Polynomial, Times
from jaxdecay.values.pencil.sums import Fraction
from jaxdecay.values.pencil.targets import reading_for
from jaxdecay.values.polynomial.degrees import Approximand
from jaxdecay.values.polynomial.margins import with_margins
from jaxdecay.values.polynomial.planner import Job, Planner
from jaxdecay.values.polynomial.scheme import Scheme
from jaxdecay.values.rational.terms import CauchyTerm, as_terms
from jaxdecay.values.request import Request
from jaxdecay.values.result import Approximation, checked
from jaxdecay.values.route import Route
from jaxdecay.values.targets import Target

SHARE = 1 / 4  # of the tolerance, for the series' truncation


def routes(request: Request, target: Target) -> Iterator[Route]:
    """Offer the one route that suits the function."""
    if request.on_range or request.method not in (None, "chebyshev"):
        request.A._refuse_pencil(
            "f.on_range()" if request.on_range else f"method={request.method!r}"
        )
    work = _Work(request, target)
    terms = as_terms(request.f._specialised())
    is_free = request.degree is None and request.method is None
    if is_free and terms and all(t.is_exact() and (t.is_real or request.is_plain) for t in terms):
        run = functools.partial(work.by_solves, terms)
        yield Route("solves", work.seconds(len(terms)), run, keeps_digits=True)
    else:
        job = Job(
            work.by_series, work.seconds, SHARE, work.approximand, work.log_scale, work.log_norm
        )
        route = Planner(request, job).route(target.accepts_miss)
        yield route._replace(when_run=None, for_digits=None)


class _Work:
    """The scaled pair, and the variable of the series."""

    def __init__(self, request: Request, target: Target) -> None:
        assert isinstance(request.A, Pencil)
        self.request = request
        self.reading = reading_for(request, target)
        self.pair, self.mass = ScaledPair.of(request.A), mass_interval(request.A)
        request.certify()

    def seconds(self, solves: Values) -> Values:
        K = self.pair.K
        return solves * self.reading.columns * costs.pencil_step(K.shape[0], K._product_entries())

    @functools.cached_property
    def expanded(self) -> tuple[Function, Array, Array]:
        """The function of the series, and its interval. Only in x may that end on a cut."""
        f, lo, hi = self.request.admitted
        decays = self.request.is_known and (is_mixture_of_decays(f) or is_stiff_decay(f, lo, hi))
        if decays or has_only_cuts(f):
            turned = inverted(f, lo, hi)
            f, lo, hi = (f, lo, hi) if surely(np.isnan, turned[1]) else turned
        if self.request.differentiated and self.request.may_vary_matrix:
            lo, hi = with_margins(f, (lo, hi), [Interval(lo, hi)], self.request.degree)[0]
        return f, *frozen((lo, hi))

    def approximand(self) -> Approximand:
        return Approximand(*self.expanded)

    def log_norm(self) -> Array:
        """The log of the result's size, less `log_scale`. A second attempt would cost far more
        than a cautious first one, so for `rtol` it is that of a column which holds 1/n of it.
        """
        f, _, hi = self.expanded
        log_size, n = self.request.log_size, self.request.A.shape[0]
        caution = 0.0 if self.request.tolerance.rtol is None else math.log(n) / 2
        return _lowered(log_size, hi if isinstance(f, Inverted) else 1.0, caution)

    @property
    def log_scale(self) -> Values:
        """From the series' error to the result's."""
        f, _, hi = self.expanded
        own = _log_factor(
            frozen(self.pair.weights), self.mass, hi if isinstance(f, Inverted) else None
        )
        return (own if known(own) is None else float(own)) + self.reading.log_scale

    def by_series(self, scheme: Scheme, tol: Tol) -> Approximation:
        f, lo, hi = self.expanded
        offset = frozen(f.offset) if isinstance(f, Inverted) else None
        degree = scheme.capacity if scheme.degree is None else scheme.degree
        if self.request.is_plain and not f._is_callers_own():  # as precise as the host's solves
            with jax.enable_x64(True):
                series = scheme.expansion(*_in_double(f, lo, hi)).series
        else:
            series = scheme.expansion(f, lo, hi).series
        return self._read(Polynomial(series, Interval(lo, hi), offset, degree), tol)

    def by_solves(self, terms: list[CauchyTerm]) -> Approximation:
        f, lo, hi = frozen(self.request.admitted)
        gaps = [term.gap for term in parts_of_kind(f, Gapped)]
        fractions = [_fraction(t.multipliers, t.shifts, Interval(lo, hi), gaps) for t in terms]
        tolerance = self.request.tolerance
        return tolerance.demand(self._read(fractions, None if tolerance.rtol else tolerance.tol))

    def _read(self, f: Polynomial | list[Fraction], tol: Tol) -> Approximation:
        request = self.request
        times: Times = functools.partial(running.in_jax, self.pair, self.mass, f)
        if request.is_plain:
            times = running.on_host(self._on_host, self.mass, f, request.A.dtype)
        return checked(request.f, self.reading.read(times, tol))

    @functools.cached_property
    def _on_host(self) -> HostPair:
        return HostPair(self.pair)


@kernel()
def _log_factor(weights: Array, mass: Interval, greatest: Array | None) -> Array:
    """The log of ‖W‖² ‖P⁻¹‖, where P is M, or has `greatest` as the upper end of y."""
    return (
        2 * xp.log(weights.max())
        - xp.log(mass.lo)
        + (0 if greatest is None else log_size(greatest))
    )


@kernel()
def _in_double(f: Function, lo: Array, hi: Array) -> tuple[Function, Array, Array]:
    return f._in_precision(np.float64), lo.astype(np.float64), hi.astype(np.float64)


@kernel()
def _lowered(log_size: Array, factor: Values, more: float) -> Array:
    return log_size - xp.log(factor) - more


@kernel()
def _fraction(multipliers: tuple, shifts: tuple, ends: Interval, gaps: list[Interval]) -> Fraction:
    """Summing the shifts moves the pole a little, which the solve's residual must cover too."""
    lo, hi = ends
    weight = math.prod((in_precision(c, lo.dtype) for c in multipliers), start=xp.ones_like(lo))
    amounts = [in_precision(amount, lo.dtype) for amount in shifts]
    shift = sum(amounts, xp.zeros_like(lo))
    pole = -lax.stop_gradient(shift)
    beside = xp.maximum(lo - pole.real, pole.real - hi)
    within = [xp.minimum(pole.real - gap.lo, gap.hi - pole.real) for gap in gaps]
    distance = xp.hypot(functools.reduce(xp.maximum, within, xp.maximum(beside, 0)), pole.imag)
    moved = eps(lo) * len(amounts) * lax.stop_gradient(sum(map(xp.abs, amounts), 0 * lo))
    distance = distance * (1 - 8 * eps(lo)) - moved
    is_definite = (beside > 0) if gaps else True
    return Fraction(weight, shift, xp.where(distance > 0, distance, xp.nan), is_definite, moved)
