"""The routes by shifted solves: what each would cost, and whether its result will do."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxdecay._core import costs
from jaxdecay._core.numerics import eps, is_single, tiny
from jaxdecay._jax.settings import standard_numerics
from jaxdecay._jax.tracing import frozen, host_value, is_traced, known
from jaxdecay._types import Pairs, Tol, Values
from jaxdecay.factor import assembly
from jaxdecay.factor.assembly import System, TooLargeError
from jaxdecay.factor.interface import Solver
from jaxdecay.factor.iterative import IterativeSolver, TracedIterativeSolver
from jaxdecay.factor.superlu import HostSolver
from jaxdecay.factor.traced_solver import TracedSolver, is_narrow_system
from jaxdecay.functions.base import Function
from jaxdecay.functions.gapped import Gapped
from jaxdecay.functions.powers import Inverse, Log
from jaxdecay.functions.sufficiency import Suffices
from jaxdecay.functions.terms import parts_of_kind
from jaxdecay.spectra.attached import attached, scaled_interval
from jaxdecay.values.rational import running
from jaxdecay.values.rational.sums import PartialFractions, Selection, Spectrum
from jaxdecay.values.rational.terms import CauchyTerm, as_terms, fitted, with_inverse_squares
from jaxdecay.values.request import Request
from jaxdecay.values.result import Approximation
from jaxdecay.values.route import Route
from jaxdecay.values.targets import Block, Diagonal, Entries, Target
from jaxdecay.values.tolerance import OutOfReachError, to_tolerance

BADLY_SCALED = 100  # past this spread of the diagonal, errors are weighted by it
DERIVATIVE_SHARE = 1e-3  # of the tolerance, for a fit that may be differentiated
USUAL_POLES = 16  # for a fit whose interval is traced
USELESS = 0.1  # an error of this share of the result's greatest size is not accepted


class Workload(NamedTuple):
    """In a workload, `run(kind, tol)` takes so many factorisations and columns for each pole.

    Its result is at most `scale` times ‖f(A)‖, and is `summed` if it is a trace.
    """

    run: Callable[[type[Solver], Tol], Approximation]
    factorisations: int
    columns: int
    scale: float
    summed: bool = False


def routes(request: Request, target: Target, by_columns: bool = True) -> Iterator[Route]:
    """Offer the routes by SuperLU and in JAX. There are none unless f has a Cauchy measure."""
    # A probed polynomial needs a known degree, so under tracing only solves can give these.
    is_last_resort = isinstance(target, Diagonal) and not (request.is_known or request.ends)
    solves = _Solves(request, with_inverse_squares if is_last_resort else as_terms)
    if not solves.terms or not assembly.can_assemble(request.A):
        return
    if isinstance(target, Diagonal):
        yield from solves.for_diagonal(target.summed, target.null, by_columns)
    if isinstance(target, Entries) and (pairs := target.on_pattern(request)):
        yield from solves.from_factors(pairs, False, target.shaped)
    if by_columns and (block := target.block(request)):
        yield from solves.for_block(block)


class _Solves:
    """The caller's `degree`, if any, is the number of poles that a fitted function gets."""

    def __init__(self, request: Request, split: Callable[[Function], list[CauchyTerm]]) -> None:
        self.request = request
        self.poles = request.degree
        self.terms = split(request.f._specialised())
        self.real_poles = all(term.is_real for term in self.terms)
        self.system = System(
            request.A,
            request.slack,
            request.projection,
            self.real_poles,
            lambda: min(sum(map(float, term.shifts)) for term in self.terms),
            # The least eigenvalue of a grounded matrix falls with n, below float32's rounding.
            needs_double=request.ends is not None and is_single(request.A.dtype),
        )
        self._run_on_host: list[Workload] = []
        self._plain_parts = functools.cache(self._new_parts)

    def for_block(self, block: Block) -> Iterator[Route]:
        build = functools.cache(block.build)

        def run(kind: type[Solver], tol: Tol) -> Approximation:
            parts = self._parts(None if tol is None or block.length is None else tol / block.length)
            # The spectrum after Jacobi scaling could cost the factorisation that iterating avoids.
            is_scaled = (block.by_entry and not block.wants_digits) or None
            spectrum = self._enclosure(False if kind.iterates else is_scaled)
            if self._compares(block) and not kind.iterates:
                parts = [dataclasses.replace(p, keeps_digits=p.fit is None) for p in parts]
            hops = block.hops() if block.hops and self._may_need_digits(block) else None
            inputs = self.system, parts, spectrum, build(), hops
            value, whole, each = running.times_block(kind, *inputs)
            return block.finish(Approximation(value, each if block.by_entry else whole))

        return self._routes(Workload(run, 1, block.columns, block.length or 1.0))

    def _compares(self, block: Block) -> bool:
        """Return whether to solve with the comparison matrix too, for an error in each entry."""
        request = self.request
        is_asked = request.is_plain and not request.tolerance.is_default
        return block.by_entry and (block.wants_digits or is_asked) and not request.ends

    def _may_need_digits(self, block: Block) -> bool:
        """Return whether to bound tiny errors now. A known miss could go on to a polynomial."""
        request = self.request
        is_exact = any(term.is_exact() for term in self.terms)
        is_asked = block.wants_digits or not request.tolerance.is_default
        return is_exact and is_asked and not (request.is_known or request.ends)

    def for_diagonal(
        self, summed: bool, null: Approximation | None, by_columns: bool
    ) -> Iterator[Route]:
        """Offer routes to the diagonal or the trace: from the factors, or from every column."""
        n = self.request.A.shape[0]
        copies = n if summed else 1

        def from_columns(_: type[Solver], tol: Tol) -> Approximation:
            parts = self._parts(None if tol is None else tol / copies)
            return running.diagonal_by_columns(self.system, parts, self._enclosure(), summed)

        yield from self.from_factors(None, summed, lambda result: result, null)
        if null is None and by_columns:
            yield from self._routes(Workload(from_columns, 1, n, copies), in_jax=False)

    def from_factors(
        self,
        pairs: Pairs | None,
        summed: bool,
        finish: Callable[[Approximation], Approximation],
        null: Approximation | None = None,
    ) -> Iterator[Route]:
        """Offer Takahashi's recurrence for entries on the pattern, the diagonal or its sum."""
        request = self.request
        n = self.request.A.shape[0]
        copies = n if summed else 1

        def run(kind: type[Solver], tol: Tol) -> Approximation:
            parts = self._parts(None if tol is None else tol / copies, summed)
            exact = all(part.fit is None for part in parts)
            # In single precision, the inverse alone cannot prove a large matrix definite.
            in_double = kind is HostSolver or self.system.needs_double
            unaided = exact and (in_double or not is_single(request.A.dtype))
            spectrum = Spectrum(-math.inf, math.inf) if unaided else self._enclosure()
            if null is not None:  # the ends hold only on the range
                spectrum = Spectrum(0.0, math.inf)
            enough = n * eps(request.A.dtype) ** 0.4 if tol is None else tol
            wanted = Selection(pairs, summed, enough, self._may_be_indefinite(), null)
            return finish(running.selected(kind, self.system, parts, spectrum, wanted, request.ok))

        logs = summed and all(isinstance(term.leaf, Log) for term in self.terms)
        workload = Workload(run, 1 if logs else costs.INVERSE_DIAGONAL, 0, copies, summed)
        return self._routes(workload, on_host=self.real_poles)

    def _may_be_indefinite(self) -> bool:
        """Return whether a real pole may lie inside the spectrum, for all that is attached."""
        ends = attached(frozen(self.request.A))
        for term in self.terms:
            if isinstance(term.leaf, Inverse) and term.is_real and not self.request.ends:
                seen = [known(x) for x in (*(ends or ()), *term.shifts)]
                numbers = [float(x) for x in seen if x is not None]
                if ends is None or len(numbers) < len(seen):
                    return True
                if numbers[0] <= -sum(numbers[2:]) <= numbers[1]:
                    return True
        return False

    def _routes(
        self, workload: Workload, on_host: bool = True, in_jax: bool = True
    ) -> Iterator[Route]:
        request = self.request
        system = self.system
        fitting = 0 if self._is_exact(workload) else request.set_up(costs.FITTING)

        def seconds(kind: type[Solver], set_up: float) -> float:
            if kind is TracedSolver and workload in self._run_on_host:
                return math.inf  # the host has run and missed, and this would do no better
            try:
                each = kind.pole_seconds(system, workload.factorisations, workload.columns)
            except TooLargeError as refusal:
                raise OutOfReachError(str(refusal)) from None
            return fitting + set_up + self._count_poles(workload) * each

        def route(kind: type[Solver], set_up: float, count: int) -> Route:
            floor = fitting + set_up + count * kind.least_seconds(system)
            run = functools.partial(self._within_tolerance, workload, kind)
            refine = functools.partial(seconds, kind, set_up)
            is_direct = self._is_exact(workload) and not (kind.iterates or request.ends)
            return Route(kind.name, floor, run, refine, keeps_digits=is_direct)

        if on_host and request.is_plain:
            host = route(HostSolver, HostSolver.least_seconds(system), 0)
            yield host._replace(
                refine=lambda: host.seconds + HostSolver.ordering_seconds(system),
                refine_again=host.refine,
            )
        if not in_jax:
            return
        is_narrow = is_narrow_system(system)
        if workload.columns and self.real_poles and not is_narrow:
            if request.is_plain:
                yield route(IterativeSolver, costs.ITERATING, workload.columns)
            else:
                yield route(TracedIterativeSolver, request.charge(costs.COMPILE), workload.columns)
        compiling = costs.COMPILE if is_narrow or not request.is_plain else costs.DISSECTING
        yield route(TracedSolver, request.charge(compiling), workload.factorisations)

    def _is_exact(self, workload: Workload) -> bool:
        return all(term.is_exact(workload.summed) for term in self.terms)

    def _count_poles(self, workload: Workload) -> int:
        if self._is_exact(workload) or not self.request.is_known:
            return len(self.terms) * (1 if self._is_exact(workload) else USUAL_POLES)
        tol = self.request.tolerance.first(lambda: workload.scale * self.request.size)
        parts = frozen(self._parts(None if tol is None else tol / workload.scale, workload.summed))
        return sum(1 if p.fit is None else int(np.asarray(p.fit.used).sum()) for p in parts)

    def _within_tolerance(self, workload: Workload, kind: type[Solver]) -> Approximation:
        tolerance = self.request.tolerance
        attempt = functools.partial(self._attempt, workload, kind)
        if self.poles is not None or not self.request.is_known:
            return attempt(tolerance.tol if tolerance.rtol is None else None)
        if self._is_exact(workload):
            # It is made once. The tolerance only says how well to bound its error.
            return tolerance.demand(attempt(tolerance.first(lambda: 0.0)))
        return to_tolerance(attempt, tolerance, lambda: workload.scale * self.request.size)

    def _attempt(self, workload: Workload, kind: type[Solver], tol: Tol) -> Approximation:
        request = self.request
        result = workload.run(kind, tol)
        if (error := known(result.error)) is None:
            return result
        if not np.isfinite(error).all():
            raise self._unresolved(error)
        if kind is HostSolver:
            self._run_on_host.append(workload)
        # A fit can fail, and squaring the matrix loses digits.
        largest = max(abs(host_value(x)).max(initial=0) for x in jax.tree.leaves(result.value))
        coarse = error.max(initial=0) > eps(error) ** 0.5 * largest
        doubtful = not self._is_exact(workload) or (kind is not HostSolver and coarse)
        if doubtful and request.is_known and self.poles is None:
            share = error.max(initial=0) / (
                workload.scale * request.size + tiny(error) / eps(error) ** 2
            )
            if share > USELESS and (
                request.tolerance.is_default or not request.tolerance.met_by(result)
            ):
                raise self._unresolved(error)
            if share > eps(error) ** 0.5 and request.tolerance.is_default:
                raise OutOfReachError("Another route may be more accurate.", result)
        return result

    def _unresolved(self, error: np.ndarray) -> OutOfReachError:
        if self.request.f._doubts():
            return OutOfReachError(self.request.f._divergence_message())
        f, lo, hi = frozen(self.request.admitted)
        shift = eps(error) ** 0.4 * max(abs(float(lo)), abs(float(hi)))
        cure = "Use float64, or move" if error.dtype == np.float32 else "Move"
        return OutOfReachError(
            f"Shifted solves cannot resolve {f!r} on this matrix in {error.dtype}: the spectrum "
            f"comes too near a singularity. {cure} the singularity away, as f.shift({shift:.0e}) "
            "does for one at 0."
        )

    def _parts(self, tol: Tol, summed: bool = False) -> list[PartialFractions]:
        """A plain call runs with the fits that it made to count the poles."""
        if self.request.is_plain:
            return self._plain_parts(None if tol is None else float(tol), summed)
        return self._new_parts(tol, summed)

    def _new_parts(self, tol: Tol, summed: bool) -> list[PartialFractions]:
        parts = []
        for term in self.terms:
            fit = None
            if not term.is_exact(summed):
                share = (1 if self.request.is_plain else DERIVATIVE_SHARE) / len(self.terms)
                own = None if tol is None else _for_leaf(share * tol, term)
                fit = fitted(term, *frozen(self.request.admitted[1:]), own, self.poles)
            is_log = fit is None and isinstance(term.leaf, Log)
            parts.append(PartialFractions(term.multipliers, term.shifts, fit, is_log))
        return parts

    def _enclosure(self, scaled: bool | None = None) -> Spectrum:
        """Return what is known of the spectrum, with the Jacobi-scaled lower end if `scaled`.

        By default that end is found only if the matrix is badly scaled.
        """
        f, lo, hi = frozen(self.request.admitted)
        matrix, *others = frozen(self.request.A)._factors()
        if self.request.ends:
            return Spectrum(lo, hi)
        if scaled is None and self.request.is_plain:
            diagonal = self.system.on_host[0].diagonal().real
            scaled = 0 < BADLY_SCALED * diagonal.min() < diagonal.max()
        scaled = scaled and not others and any(term.is_real for term in self.terms)
        gaps = tuple(term.gap for term in parts_of_kind(f, Gapped))
        for_solve = Suffices(Inverse(), matrix.dtype, may_solve=True)
        return Spectrum(lo, hi, gaps, scaled_interval(matrix, for_solve).lo if scaled else None)


@standard_numerics()
def _for_leaf(tol: Values, term: CauchyTerm) -> Values:
    """Return the tolerance before the multipliers. A small one that may be varied counts as 1."""
    sizes: list[Values] = [
        abs(c if (seen := known(c)) is None else seen) for c in frozen(term.multipliers)
    ]
    varied = [is_traced(c) for c in term.multipliers]
    floors = (size + (size < 1) * flag for size, flag in zip(sizes, varied, strict=True))
    return tol / (math.prod(floors) + tiny(np.float32))
