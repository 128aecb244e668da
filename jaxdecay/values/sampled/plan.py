"""The sampled route: from `probes` or a tolerance to a colouring, a count of draws and a degree."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdecay._arrays import lax, vmap, xp
from jaxdecay._core import costs
from jaxdecay._core.checks import MAX_DEGREE, all_ok
from jaxdecay._core.kernels import compiled, kernel
from jaxdecay._core.numerics import eps, tiny
from jaxdecay._jax.derivatives import poison
from jaxdecay._jax.loops import batch_maximum
from jaxdecay._jax.tracing import frozen, is_traced, known
from jaxdecay._types import Flag, Interval, Tol, Values
from jaxdecay.factor.assembly import can_assemble, stored_entries
from jaxdecay.functions.base import Function
from jaxdecay.functions.domain import admit
from jaxdecay.functions.exponential import as_real_exponential
from jaxdecay.functions.gapped import Gapped
from jaxdecay.functions.terms import parts_of_kind
from jaxdecay.operators import Operator, Sparse
from jaxdecay.operators.ladder import MOST_COLOURS, Ladder, is_greedy, ladder_up_to, widest_within
from jaxdecay.operators.lattice import LatticeGraph
from jaxdecay.spectra.admission import admit_within, admit_without_gaps
from jaxdecay.spectra.rough_ends import may_factor
from jaxdecay.values.polynomial.degrees import Approximand, LogTolerance, too_slow_error
from jaxdecay.values.polynomial.margins import with_margins
from jaxdecay.values.polynomial.matrix.budget import uniform_error
from jaxdecay.values.polynomial.planner import Job, Planner
from jaxdecay.values.polynomial.series import Series, expand
from jaxdecay.values.request import Request
from jaxdecay.values.result import Approximation, checked
from jaxdecay.values.route import Route
from jaxdecay.values.sampled.estimates import EXACT_DEGREE, Expanded, Sample, estimate, sure_error
from jaxdecay.values.sampled.signs import Keys
from jaxdecay.values.sampled.subject import Subject, entries_of, pattern_of, subject_of
from jaxdecay.values.targets import Diagonal, Sampling, Target
from jaxdecay.values.tolerance import OutOfReachError

NAME = "sampling"
MOST_PROBES = 2**16  # that a tolerance may ask for
BLOCK_ENTRIES = 2**22  # in the probes that one key multiplies at a time
WIDEST_BLOCK = 32
LONG_VECTOR = 2**13
PILOT_PROBES = 8
# The series is the only bias. It must stay below the true error, which is far below the bar.
SERIES_SHARE = 2.0**-10  # of a tolerance
REMAINDER_SHARE = 2.0**-14  # of the remainder's norm, for one draw
PLANNED_SHARE = 0.95  # of a tolerance
PILOT_FAILURE = 1e-2  # a pilot only sizes the sample, so its failure makes no error false
USUAL_PRODUCTS = 256  # with one vector, in the least sample


def routes(request: Request, target: Target) -> Iterator[Route]:
    """Offer the route if the caller gave a key, and either `probes` or a tolerance."""
    if not isinstance(target, Diagonal) or target.sampling is None:
        return
    has_probes = target.sampling.probes is not None
    if not can_assemble(request.A) and has_probes:
        raise ValueError(f"{request.A!r} is past the size limit of sampling. Leave out probes=.")
    if not can_assemble(request.A) or (request.tolerance.is_default and not has_probes):
        return
    sampler = _Sampler(request, target.summed, target.sampling)
    floor = request.charge(costs.SAMPLING) + sampler.product_seconds * USUAL_PRODUCTS
    if has_probes:
        yield Route(NAME, 0, sampler.run)
    elif request.is_known:
        yield Route(NAME, floor, sampler.run, sampler.known_seconds)
    else:
        yield Route(NAME, floor, sampler.run, when_run=sampler.seconds, rivals=costs.RIVAL)


class _Expansion(NamedTuple):
    """This is the series with its matrix, and whether the degree fits in the capacity."""

    expanded: Expanded
    fits: Flag


class _Sampler:
    """A sampler does each step of its plan once, and only when that is needed."""

    def __init__(self, request: Request, summed: bool, sampling: Sampling) -> None:
        self.request = request
        self.summed = summed
        self.sampling = sampling
        self.n = request.A.shape[0]
        self.product_seconds = costs.SAMPLED_ENTRY * (stored_entries(request.A) + 2 * self.n)

    def run(self) -> Approximation:
        request = self.request
        expanded, fits = self.expansion
        ok = all_ok(request.ok, fits, request.null_space.ok if request.on_range else True)
        failure = self.sampling.failure
        result = _estimate(expanded, self.sample, self.subject.offset, failure, ok, self.summed)
        result = checked(request.f, result)
        return result if self.sampling.probes else request.tolerance.demand(result)

    def seconds(self) -> Array:
        """Return the rough time of the sample that meets the tolerance; inf if there is none."""
        expanded, fits = self.expansion
        per_term = self.product_seconds / (2 if self.summed else 1)
        return _seconds(self.sample, expanded.degree, fits, per_term)

    def known_seconds(self) -> float:
        seconds = known(self.seconds())
        if seconds is None or np.isfinite(seconds):
            return costs.SAMPLING + (0 if seconds is None else float(seconds))
        raise OutOfReachError(
            f"Sampling cannot meet this tolerance with {MOST_PROBES:,} probes in "
            f"{self.request.A.dtype}. Raise it, or pass probes=... and read .error."
        )

    @functools.cached_property
    def widest(self) -> int:
        """This is the most probes in a block. On a CPU, a long vector is sliced fastest alone."""
        matrix = entries_of(self.subject.A)
        is_sliced = not isinstance(matrix, Sparse) or isinstance(matrix._graph, LatticeGraph)
        if is_sliced and self.n >= LONG_VECTOR and jax.default_backend() == "cpu":
            return 1
        return int(np.clip(BLOCK_ENTRIES // self.n, 1, WIDEST_BLOCK))

    @functools.cached_property
    def subject(self) -> Subject:
        return subject_of(self.request, pattern_of(self.request), self.summed)

    @functools.cached_property
    def admitted(self) -> tuple[Approximand, Interval]:
        """This is f on its interval, and the interval that a batch of functions shares."""
        f, A, shared, *_ = self.subject
        request = self.request
        is_cheap = request.is_known or "gap" in request.A._claims or may_factor(entries_of(A))
        if is_cheap and not request.on_range and self.subject.offset is None:
            f, lo, hi = admit_within(f, frozen(request.A), shared)
        else:
            f, lo, hi = admit_without_gaps(f, frozen(entries_of(A)), shared)
        if request.differentiated and request.may_vary_matrix and not as_real_exponential(f):
            (shared,) = with_margins(f, (lo, hi), [shared], request.degree, shared=True)
            f, lo, hi = admit(f, *shared)
        return Approximand(f, lo, hi), shared

    @functools.cached_property
    def ladder(self) -> Ladder:
        matrix = entries_of(self.subject.A)
        if self.sampling.probes:
            return widest_within(matrix, self.sampling.probes)
        return ladder_up_to(matrix, MOST_COLOURS // (8 if is_greedy(matrix) else 1))

    @functools.cached_property
    def expansion(self) -> _Expansion:
        request = self.request
        approximand, shared = self.admitted
        f, lo, hi = approximand.f, approximand.lo, approximand.hi
        inner = dataclasses.replace(request, function=f, ends=lambda: Interval(lo, hi))
        share = 1.0 if self.sampling.probes else SERIES_SHARE
        log_scale = math.log(self.n) if self.summed and not self.sampling.probes else 0.0
        planner = Planner(inner, Job(_no_kernel, abs, share, lambda: approximand, log_scale))
        degree = request.degree
        if degree is None:
            degree = planner.degree_for(self._log_tolerance(planner))
        if isinstance(degree, int):
            if degree > MAX_DEGREE:
                raise too_slow_error(request.f)
            fits: Flag = True
            scheme = planner.fixed_scheme(max(degree, EXACT_DEGREE), relative=False).reusable()
        else:
            fits = degree <= request.max_degree
            scheme = planner.adaptive_scheme(xp.where(fits, degree, 0), request.max_degree, False)
        series = scheme.expansion(f, lo, hi).series
        _, A, _, slack, _ = self.subject
        best_errors = self._best_errors(approximand)
        parts = A, shared, slack, Interval(lo, hi), series, scheme.degree, best_errors
        return _Expansion(_expanded(*parts), fits)

    def _log_tolerance(self, planner: Planner) -> LogTolerance:
        """With `probes`, the series is cut far below what the signs leave."""
        approximand = self.admitted[0]
        if self.request.differentiated:
            approximand = approximand.for_derivatives(None)
        if not self.sampling.probes:
            log_tol = planner.first_log_tolerance
            return _above_rounding(frozen(approximand), None, log_tol, planner.job)
        draws = self.sampling.probes // int(self.ladder.colours[0])
        hops = max(int(self.ladder.hops[0]), EXACT_DEGREE)
        log_share = math.log(REMAINDER_SHARE / math.sqrt(draws))
        if self.request.differentiated:  # the noise in a derivative is larger too
            log_share += 2 * math.log(4 * (min(hops, 16) + 1))
        return _above_rounding(frozen(approximand), hops, log_share, planner.job)

    def _best_errors(self, approximand: Approximand) -> Values:
        """Across a gap, the leading terms of a long series approximate f badly."""
        if not parts_of_kind(approximand.f, Gapped):
            return math.inf
        hops = np.minimum(self.ladder.hops, MOST_COLOURS)
        return _errors_at(frozen(approximand), hops, capacity=max(int(hops.max()), 1))

    @functools.cached_property
    def sample(self) -> Sample:
        _, probes, failure = self.sampling
        keys = Keys.of(self.sampling.keys)
        if probes:
            draws = 1 if self.ladder.colours[0] >= self.n else probes // int(self.ladder.colours[0])
            each = -(-draws * int(self.ladder.colours[0]) // keys.size)
            blocks = -(-each // self.widest)
            return Sample(keys, self.ladder, 0, draws, -(-each // blocks), blocks)
        width = min(self.widest, PILOT_PROBES)
        capacity = -(-MOST_PROBES // (width * keys.size))
        first = Sample(keys, self.ladder, 0, PILOT_PROBES, width, capacity)
        expanded, offset = frozen((self.expansion.expanded, self.subject.offset))
        tol, rtol, _ = frozen(self.request.tolerance)
        return _sized(expanded, first, offset, tol, rtol, failure, self.summed)


def _no_kernel(*_: object) -> Approximation:
    raise NotImplementedError("The sampler asks the planner for degrees alone.")


def _above_rounding(approximand: Approximand, hops: int | None, log: Values, job: Job) -> Values:
    """Return the log of a tolerance that the precision can reach, in the units of the job."""
    found = _log_goal(approximand, hops, log, job.log_scale - math.log(job.share))
    return found if is_traced(found) else float(found)


@compiled()
def _log_goal(approximand: Approximand, hops: int | None, log: Values, log_unit: float) -> Array:
    """If `hops` is given, `log` is relative to the series' tail past that degree."""
    lo = approximand.lo
    log_size, log_tail_past = approximand.measured()
    goal = log if hops is None else log + log_tail_past(xp.asarray(hops, lo.dtype))
    floor = xp.maximum(log_size + math.log(eps(lo) / 2), math.log(tiny(lo)))
    return xp.maximum(goal, floor + log_unit).astype(lo.dtype)


@compiled("capacity")
def _errors_at(approximand: Approximand, degrees: Values, capacity: int) -> Array:
    lo = approximand.lo
    hi = approximand.hi
    f: Function = approximand.f._prepared(lo, hi)
    return lax.map(lambda k: uniform_error(expand(f, lo, hi, capacity, k, False)), degrees)


@compiled()
def _expanded(
    A: Operator,
    shared: Interval,
    slack: Array,
    own: Interval,
    series: Series,
    degree: Values,
    best_errors: Values,
) -> Expanded:
    return Expanded.of(A, shared, slack, own, series, degree, best_errors)


@compiled("summed")
def _estimate(
    expanded: Expanded,
    sample: Sample,
    offset: Approximation | None,
    failure: Values,
    ok: Flag,
    summed: bool,
) -> Approximation:
    value, error = estimate(expanded, sample, summed, failure)
    if offset is not None:
        value = value + offset.value
        error = error + offset.error + eps(error) * xp.abs(frozen(value))
    ok = ok & sample.is_enough & ~xp.isnan(error)
    return Approximation(poison(value, ok), poison(error, ok))


def _sized(
    expanded: Expanded,
    first: Sample,
    offset: Approximation | None,
    tol: Tol,
    rtol: Tol,
    failure: Values,
    summed: bool,
) -> Sample:
    """Return the least sample that meets the tolerance.

    For `rtol`, a pilot with signs of its own gives the size of the result. So the sample does not
    depend on the signs that it draws, which keeps its bar true and its mean unbiased.
    """
    pilot = None
    if rtol is not None:
        own_signs = dataclasses.replace(first, keys=_other_keys(first.keys))
        pilot = _estimate(expanded, own_signs, offset, PILOT_FAILURE, True, summed)
    rung, draws, is_enough = _least_sample(
        expanded, first, offset, pilot, tol, rtol, failure, summed
    )
    return dataclasses.replace(first, rung=rung, draws=draws, is_enough=is_enough)


@compiled()
def _other_keys(keys: Keys) -> Keys:
    """No probe has this number."""
    return Keys.of(vmap(lambda key: key.folded(2**31 - 1))(keys))


@compiled("summed")
def _least_sample(
    expanded: Expanded,
    first: Sample,
    offset: Approximation | None,
    pilot: Approximation | None,
    tol: Tol,
    rtol: Tol,
    failure: Values,
    summed: bool,
) -> tuple[Array, Array, Array]:
    """Return the rung, the draws, and whether they are enough. A batch shares the first two."""
    allowed = xp.asarray(0 if tol is None else tol, expanded.slack.dtype)
    if pilot is not None and rtol is not None:
        size = xp.maximum(xp.abs(pilot.value).max() - pilot.error, xp.abs(pilot.value.mean()) / 2)
        allowed = xp.maximum(allowed, size * rtol / (1 + 2 * rtol)).astype(allowed.dtype)
    hops = xp.asarray(first.ladder.hops)
    colours = xp.asarray(first.ladder.colours)
    spent = vmap(lambda k: sure_error(expanded, dataclasses.replace(first, rung=k), summed))
    left = PLANNED_SHARE * allowed - spent(xp.arange(hops.size)) - (offset.error if offset else 0)
    draws = expanded.bar(summed, failure).draws(expanded.remainders(hops), left)
    is_within = (draws * colours <= MOST_PROBES) & (left > 0)
    draws = xp.where(is_within, draws, MOST_PROBES + 1).astype(xp.int32)
    is_enough = is_within.any()
    draws = batch_maximum(xp.where(is_enough, draws, 0))
    rung = xp.argmin(xp.where(draws * colours <= MOST_PROBES, draws * colours, MOST_PROBES + 1))
    is_enough &= draws[rung] * colours[rung] <= MOST_PROBES
    return rung, xp.where(draws[rung] * colours[rung] <= MOST_PROBES, draws[rung], 0), is_enough


@kernel()
def _seconds(sample: Sample, degree: Array, fits: Flag, per_term: float) -> Array:
    terms = (sample.blocks * sample.width * sample.keys.size).astype(float) * degree
    return xp.where(sample.is_enough & fits, terms * per_term, xp.inf)
